"""Ranges of lags, `max` and `min`, and `distributed`."""

import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline

import bayes_gest as bg
from bayes_gest.arrays import interpret
from tests.support.shared import reference_data

ROWS = 200


def simulated(rows=ROWS):
    rng = np.random.default_rng(0)
    x = 20 + np.convolve(rng.normal(0, 4, rows), 0.6 ** np.arange(9))[:rows]
    y = np.convolve(x, 0.1 * 0.7 ** np.arange(7))[:rows] + rng.normal(0, 0.5, rows)
    return pd.DataFrame({"x": x, "y": y, "z": rng.normal(size=rows)})


def model_of(right, frame=None, **options):
    return bg.GaussianSSM(f"y ~ {right}", simulated() if frame is None else frame, **options)


def design_of(model):
    return model.engine.parts["mu"].predictor.design


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("lag(x, 0:2)", "x + lag(x, 1) + lag(x, 2)"),
        ("lag(x, [1, 12])", "lag(x, 1) + lag(x, 12)"),
        ("lag(log(x), k=[1:2, 5, 2])", "lag(log(x)) + lag(log(x), 2) + lag(log(x), 5)"),
        ("lag(x, 0:1):z", "x:z + lag(x):z"),
        ("lag(y, 1:3) - lag(y, 2)", "lag(y) + lag(y, 3)"),
        ("sparse(z, lag(x, 1:2))", "sparse(z, lag(x), lag(x, 2))"),
    ],
)
def test_a_range_is_its_lags_written_out(short, long):
    found, wanted = (design_of(model_of(right)) for right in (short, long))
    assert found.names == wanted.names
    assert_allclose(found.matrix, wanted.matrix)


def test_max_and_min_are_taken_in_each_row():
    frame = simulated()
    design = design_of(model_of("0 + max(x, 20) + min(z, -0.5) + lag(max(x - 20, z))"))
    wanted = [frame.x.clip(20), frame.z.clip(None, -0.5), np.maximum(frame.x - 20, frame.z).shift()]
    assert design.names[:2] == ("max(x, 20)", "min(z, -0.5)")
    assert_allclose(design.matrix[1:], np.transpose(wanted)[1:])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("lag(x, 3:1)", "shorter lag comes first"),
        ("lag(x, -1:1)", "from 0 to"),
        ("lag(x, [])", "has 0 lags"),
        ("lag(x, 0:999999)", "1,000,000 lags, and may have 1 to 1,000"),
        ("log(lag(x, 0:2))", r"several columns.*lag\(log\(x\), 0:7\)"),
        ("lag(x:z)", "goes between two lags"),
        ("max(x)", r"form max\(x, c\)"),
        ("lag(x, 0:200)", r"`lag\(x, 200\)` reaches back 200 steps, and the series has only 200"),
        ("varying(lag(x, 300))", "reaches back 300 steps"),
        ("distributed(x, 200)", r"`distributed\(x, 200\)` reaches back 200 steps"),
        ("distributed(x, 1001)", "to 1,000"),
        ("distributed(x, 1)", "too few lags"),
        ("distributed(x, 0:7)", "its longest lag"),
        ("distributed(x, 7, curve=3)", "True or False"),
        ("distributed(x, 7):z", "term of its own"),
        ("lag(x, 2) + distributed(x, 7)", "cannot be given again"),
        ("distributed(I(x > 20), 7, curve=True)", "only two values"),
        ("distributed(I(x > 99), 7)", "never changes"),
        ("distributed(y, 7)", "cannot explain itself"),
    ],
)
def test_a_bad_lag_is_named(right, message):
    with pytest.raises((bg.FormulaError, bg.DataError), match=message):
        model_of(right)


def test_what_a_smooth_prior_cannot_do_is_refused():
    with pytest.raises(bg.FormulaError, match=r"write lag\(x, 0:7\)"):
        model_of("distributed(x, 7)").mle()
    with pytest.raises(bg.FormulaError, match="all of them or none"):
        model_of("distributed(x, 7)", priors={"mu_distributed_x_lag7": 0})


def test_terms_that_differ_only_in_a_symbol_are_numbered():
    priors = model_of("distributed(I(z > 1), 2) + distributed(I(z < -1), 2)").priors
    assert {"mu_distributed_I_z_1_1_lag_sd", "mu_distributed_I_z_1_2_lag_sd"} <= priors.keys()


@pytest.mark.parametrize("x", [simulated().x, np.arange(ROWS) ** 2 // 7 % 4], ids=["many", "few"])
def test_a_late_row_moves_the_prior_with_the_knots(x):
    """With no bend in x, a draw of the prior is a straight line through the new knots."""
    frame = simulated().assign(x=x, t=np.arange(ROWS))
    priors = {f"mu_distributed_x_{bend}_sd": 1e-12 for bend in ("curve", "interaction")}
    first = model_of("distributed(x, 2, curve=True)", frame, time="t", priors=priors)
    late = {"t": [50], "x": [2.0 * x.max()]}
    model = first.restated(first.inputs.append(first.engine.observations.table, late))
    design = design_of(model)
    ((basis, columns),) = design.cross_bases
    assert basis.knots[-1] == 2 * x.max()
    draws = model.engine.parameters.draw(1, np.random.default_rng(0))
    coefficients = np.reshape([draws[f"mu_{name}"] for name in design.names[columns]], (-1, 3))
    curves = basis.curves(np.linspace(x.min(), 2 * x.max(), 9)) @ coefficients
    assert_allclose(np.diff(curves, 2, axis=0), 0, atol=1e-8)
    assert str(model.priors["sigma"]) == str(first.priors["sigma"])


def test_a_coefficient_is_the_surface_at_its_knots_within_each_series():
    frame = simulated().assign(g=np.arange(ROWS) % 2, t=np.arange(ROWS) // 2)
    model = model_of("0 + distributed(x, 20, curve=True)", frame, group="g", time="t")
    design = design_of(model)
    ((basis, _),) = design.cross_bases
    coefficients = np.random.default_rng(1).normal(size=64)
    at_knots = np.insert(coefficients.reshape(8, 8), 4, 0.0, axis=0)
    by_lag = CubicSpline(np.sqrt(basis.lag_knots), at_knots.T, bc_type="natural")
    wanted = sum(
        CubicSpline(basis.knots, by_lag(np.sqrt(lag)), bc_type="natural")(
            frame.groupby("g")["x"].shift(lag)
        )
        for lag in range(21)
    )
    assert (design.usable == (frame.t >= 20)).all()
    assert_allclose((design.matrix @ coefficients)[design.usable], wanted[design.usable], atol=1e-9)


def test_a_curve_is_straight_beyond_its_knots_as_an_array_and_as_a_graph():
    ((basis, _),) = design_of(model_of("distributed(x, 3, curve=True)")).cross_bases
    beyond = basis.knots[[0, -1]][:, None] + np.outer([-1, 1], [0.0, 5.0, 10.0])
    assert_allclose(np.diff(basis.curves(beyond), 2, axis=1), 0, atol=1e-9)
    x = pt.dmatrix()
    assert_allclose(interpret([x], basis.curves(x))(beyond), basis.curves(beyond), atol=1e-9)


@pytest.mark.parametrize("curve", [False, True])
def test_the_prior_of_the_predictor_follows_the_units(curve):
    frame = simulated()
    effects = []
    for rows, size in (frame, 1), (frame.assign(x=1e4 * (frame.x + 273), y=frame.y / 50), 1 / 50):
        model = pickle.loads(pickle.dumps(model_of(f"distributed(x, 9, curve={curve})", rows)))
        design = design_of(model)
        draws = model.engine.parameters.draw(5, np.random.default_rng(0))
        coefficients = np.array([draws[f"mu_{name}"] for name in design.names])
        effects.append(design.matrix @ coefficients / size)
    assert_allclose(*effects, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("right", ["distributed(x, 7)", "distributed(x, 3, curve=True)"])
def test_the_sampled_density_is_that_of_the_prior_draws(right):
    """Given its sds the prior is normal, so its covariance follows from draws of it."""
    sds = [name for name in model_of(right).priors if name.endswith("_sd")]
    priors = dict(zip(sds, [0.02, 0.1, 0.05], strict=False)) | {"sigma": 1}
    parameters = model_of(f"0 + {right}", priors=priors).engine.parameters
    draws = parameters.draw(20_000, np.random.default_rng(0))
    (shrinking,) = parameters.shrinkings
    density = shrinking.shrinkage.log_density
    peak = density(np.zeros(parameters.size), None, parameters.fixed, lambda _, data: data).sum()
    squares = 2 * (peak - density(shrinking.stack(draws), None, draws, lambda _, x: x).sum(axis=1))
    assert stats.kstest(squares, stats.chi2(parameters.size).cdf).pvalue > 1e-3


def test_the_posterior_is_the_one_found_by_quadrature():
    frame = simulated()
    model = model_of("0 + distributed(x, 7)", priors={"sigma": 0.5})
    prior = model.engine.parameters["mu_distributed_x_lag0"].prior.joint
    columns = np.transpose([frame.x.shift(lag)[7:] for lag in range(8)])
    y = frame.y[7:].to_numpy()
    width = model.priors["mu_distributed_x_lag_sd"].arguments["sigma"]
    grid = (np.arange(300) + 0.5) / 300 * 3 * width
    logs = []
    means = []
    for sd in grid:
        root = prior.directions * np.where(prior.kinds, sd, prior.large)
        loadings = columns @ root / 0.5
        precision = np.eye(8) + loadings.T @ loadings
        z = np.linalg.solve(precision, loadings.T @ y / 0.5)
        logs.append((z @ precision @ z - np.linalg.slogdet(precision)[1] - (sd / width) ** 2) / 2)
        means.append([sd, *root @ z])
    wanted = np.average(means, axis=0, weights=np.exp(logs - np.max(logs)))
    summary = model.fit(random_seed=1, cores=1, progressbar=False).summary()
    assert (np.abs(summary["mean"] - wanted) < 4 * summary["mcse_mean"]).all()


def test_a_forecast_reads_the_last_rows_and_then_its_own():
    frame = simulated()
    slopes = 0.1 * 0.7 ** np.arange(4)
    priors = {f"mu_distributed_x_lag{lag}": slope for lag, slope in enumerate(slopes)}
    model = model_of("0 + distributed(x, 3)", frame[:-5], priors=priors | {"sigma": 1e-6})
    fit = model.fit(method="laplace", random_seed=1, progressbar=False)
    found = fit.forecast(5, data=frame[["x"]][-5:], random_seed=1)["y"].mean(["chain", "draw"])
    assert_allclose(found, np.convolve(frame.x, slopes)[ROWS - 5 : ROWS], atol=1e-5)


def free_lag_regression(counts, others, lagged):
    """Fit a quasi-Poisson GLM. Returns the coefficients of ``lagged``, and their covariance."""
    columns = np.column_stack([lagged, others])
    predictor = np.log(counts)
    for _ in range(6):
        mean = np.exp(predictor)
        information = columns.T @ (columns * mean[:, None])
        estimate = np.linalg.solve(information, columns.T @ (mean * predictor + counts - mean))
        predictor = columns @ estimate
    dispersion = ((counts - mean) ** 2 / mean).sum() / (len(counts) - len(estimate))
    kept = slice(lagged.shape[1])
    return estimate[kept], dispersion * np.linalg.inv(information)[kept, kept]


@pytest.mark.slow
def test_heat_acts_at_once_and_cold_for_weeks_in_chicago():
    days = reference_data("chicago_deaths")
    days = days.assign(year=days.index.year, weekday=days.index.day_of_week)
    term = "distributed(temperature, 21, curve=True)"
    formula = f"deaths ~ C(year) + fourier('year', 3) + C(weekday) + {term}"
    model = bg.GEST(formula, days, family="negative_binomial")
    fit = model.fit(random_seed=1, cores=1, progressbar=False)  # A warning would fail the test.
    design = design_of(model)
    ((basis, columns),) = design.cross_bases
    draws = np.array([fit.source.sample.draws[f"mu_{name}"] for name in design.names[columns]])

    def spline(x):
        """Another basis than the term's: hinges, at the same knots."""
        return np.maximum(np.asarray(x, float)[..., None] - basis.knots[:-1], 0)

    lagged = np.stack([spline(days.temperature.shift(lag)[21:]) for lag in range(22)], axis=-1)
    counts = days.deaths[21:].to_numpy(float)
    others = design.matrix[21:, : design.plain]
    free, cov = free_lag_regression(counts, others, lagged.reshape(len(counts), -1))
    by_lag = {}
    for name, value in {"cold": -15.0, "heat": 30.0}.items():
        change = np.subtract(*basis.curves(np.array([value, 20.0])))
        by_lag[name] = np.einsum("i,ijs,lj->sl", change, draws.reshape(8, 8, -1), basis.weights)
        total = np.repeat(spline(value) - spline(20), 22)
        assert abs(by_lag[name].sum(axis=1).mean() - total @ free) < 2 * np.sqrt(
            total @ cov @ total
        )
    heat, cold = by_lag["heat"], by_lag["cold"]
    assert np.quantile(heat[:, :3].sum(axis=1) - heat[:, 7:].sum(axis=1), 0.01) > 0.1
    assert np.quantile(cold[:, 0], 0.99) < 0 < np.quantile(cold[:, 2:14], 0.01, axis=0).min()
