"""Several series, replicates, limits and weights, around change points that they share."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_gest as bg
from bayes_gest.arrays import evaluate as evaluate_graph
from bayes_gest.draws import as_draw
from bayes_gest.engines.regimes.integrated import IntegratedLinear, integrated
from bayes_gest.engines.regimes.nodes import RegimeQuadrature
from bayes_gest.kernels.regimes.likelihood import evaluate
from tests.support.fits import quietly
from tests.support.posteriors import assert_mean
from tests.support.regimes import (
    enumerate_prior,
    ragged_panel,
    sample,
    weighted_autoregression_density,
)
from tests.support.stated import estimate_at

pytestmark = pytest.mark.filterwarnings("ignore:.* no row:bayes_gest.DataWarning")
PANEL = {"time": "t", "group": "g", "replicates": True, "weights": "w", "min_length": 2}
EACH = {"mu_intercept": [-1.0, 1.5], "mu_ar_phi": [0.3, 0.8], "mu_ar_sd": [1.0, 0.3]}
EACH |= {"sigma": [0.7, 1.3]}


def assert_likelihood(model, params, expected):
    assert model.log_likelihood(params) == pytest.approx(expected, abs=1e-9)
    values = {k: pt.as_tensor(x) for k, x in model.engine.parameters.complete(params).items()}
    assert evaluate_graph(model.engine.total(values)) == pytest.approx(expected, abs=1e-9)


def censored_counts(frame, log_rate):
    law = stats.poisson(np.exp(log_rate))
    terms = np.where(frame["count"] >= 4, law.logsf(3), law.logpmf(frame["count"]))
    return np.nan_to_num(frame["w"].to_numpy() * terms)


def test_rows_are_independent_given_the_breaks():
    frame = ragged_panel(8)
    model = bg.RegimeSSM("count ~ 1", frame, breaks=[4], family="poisson", censor_above=4, **PANEL)
    expected = censored_counts(frame, np.where(frame["t"] < 4, 0.5, 1.4)).sum()
    assert_likelihood(model, {"mu_intercept": [0.5, 1.4]}, expected)


def test_series_share_a_state_across_the_break():
    frame = ragged_panel(8)
    model = bg.RegimeSSM("y ~ ar(1)", frame, breaks=[3], switching=list(EACH), **PANEL)
    path = (np.arange(8) >= 3).astype(int)

    def log_density(rows):
        return weighted_autoregression_density(rows, path, *map(np.array, EACH.values()))

    assert_likelihood(model, EACH, log_density(frame))
    draw = as_draw(model.engine.parameters.complete(EACH))
    by_time = model.engine.density_by_time(draw)[0]
    variance = model.engine.one_step(draw).variance[0, :, 0]
    for row in frame.dropna().index:
        earlier = frame[frame["t"] < frame["t"][row]]
        expected = log_density(pd.concat([earlier, frame.loc[[row]]])) - log_density(earlier)
        assert by_time[row] == pytest.approx(expected, abs=1e-9)
        # A row is predicted at a weight of 1, where its log density is a parabola.
        at = [pd.concat([frame[:row], frame.loc[[row]].assign(y=y, w=1.0)]) for y in (-1, 0, 1)]
        assert -1 / np.diff(list(map(log_density, at)), 2)[0] == pytest.approx(variance[row])


def test_a_shared_diffuse_trend_has_the_likelihood_of_a_panel_with_no_break():
    frame = ragged_panel(12)
    options = {"time": "t", "group": "g", "replicates": True}
    params = {"mu_trend_level_sd": 0.3, "mu_trend_slope_sd": 0.1, "mu_seasonal_sd": 0.2}
    params |= {"mu_x": 0.4, "sigma": 0.8}
    formula = "y ~ trend() + seasonal(3) + x"
    plain = bg.GaussianSSM(formula, frame, **options)
    model = bg.RegimeSSM(formula, frame, breaks=[6], switching="sigma", **options)
    assert model.log_likelihood(params) == pytest.approx(plain.log_likelihood(params), abs=1e-6)
    assert (model.engine.scored == plain.engine.scored).all()


GARCH = {"mu_intercept": [0.2, 0.6], "omega": [0.3, 1.0], "alpha": [0.3, 0.1], "beta": [0.5, 0.6]}


def test_each_series_has_its_own_garch_variance():
    frame = ragged_panel(8)
    model = bg.RegimeSSM("y ~ 1", frame, breaks=[4], errors="garch", censor_below=0, **PANEL)
    ahead = estimate_at(model, GARCH).forecast(2, random_seed=0)["volatility"] ** 2
    expected = 0.0
    for name, rows in frame.groupby("g"):
        variance = square = 0.3 / (1 - 0.3 - 0.5)
        for time in range(rows["t"].min(), 9):
            mean, omega, alpha, beta = (values[time >= 4] for values in GARCH.values())
            variance = omega + alpha * square + beta * variance
            now = rows[rows["t"] == time].dropna()
            law = stats.norm(mean, variance**0.5)
            expected += now["w"] @ np.where(now["y"] <= 0, law.logcdf(0), law.logpdf(now["y"]))
            errors = now["y"].clip(lower=0) - mean
            square = np.average(errors**2, weights=now["w"]) if len(now) else variance
        first, second = np.moveaxis(ahead.sel(group=name).values, -1, 0)
        assert_allclose(first, variance)
        square = law.expect(lambda y: (y - 0.6) ** 2, lb=0) + law.cdf(0) * 0.6**2
        assert_mean(second, omega + alpha * square + beta * variance)
    assert_likelihood(model, GARCH, expected)
    # With the first regime's values throughout, no change point matters.
    unknown = bg.RegimeSSM(
        "y ~ 1", frame, regimes=2, errors="garch", censor_below=0, **PANEL
    ).engine
    first = {name: np.full(2, values[0]) for name, values in GARCH.items()}
    draw = as_draw(unknown.parameters.complete(first | {"change_points": [4]}))
    one_node = SimpleNamespace(rule=lambda nodes, values: (first, np.array([-np.inf, 0.0])))
    found = IntegratedLinear(unknown, one_node, None).one_step_density(draw)
    assert_allclose(found, unknown.one_step_density(draw), atol=1e-10)


SWEEPS = [
    pytest.param("count ~ x", {"family": "poisson", "censor_above": 4}, marks=pytest.mark.slow),
    ("y ~ rw() + x", {}),
    ("y ~ x", {"errors": "garch", "censor_below": 0}),
    pytest.param("y ~ 1", {"family": "student_t", "censor_below": 0}, marks=pytest.mark.slow),
    pytest.param("y ~ trend() + varying(x)", {}, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("formula", "options"), SWEEPS)
def test_the_sweep_has_the_density_of_each_times_rows(formula, options):
    frame = ragged_panel(40)
    engine = bg.RegimeSSM(formula, frame, regimes=2, **PANEL | options).engine
    posterior = engine.posterior()
    state = posterior.jumps.empty()
    state.n_regimes[0] = 2
    state.edges[:] = 0, 17, 40
    state.free[1, : posterior.n_switching] += 0.3
    evaluate(posterior.jumps.problem, state)
    values = engine.parameters.complete(posterior.values(state.free) | {"change_points": [17]})
    by_row = engine.one_step_density(as_draw(values))[0]
    assert_allclose(state.density, np.bincount(frame["t"], by_row), atol=1e-8)


CONSTANT = {"omega": 0.81, "alpha": 0.0, "beta": 0.0}


def censored_normal(frame, mean):
    law = stats.norm(mean, 0.9)
    terms = np.where(frame["y"] <= 0, law.logcdf(0), law.logpdf(frame["y"]))
    return np.nan_to_num(frame["w"].to_numpy() * terms)


def weighted_normal(frame, mean):
    return np.nan_to_num(frame["w"].to_numpy() * stats.norm.logpdf(frame["y"], mean, 0.9))


@pytest.mark.parametrize(
    ("formula", "options", "priors", "log_density"),
    [
        ("y ~ 1", {"censor_below": 0}, {"sigma": 0.9}, censored_normal),
        ("y ~ 1", {"errors": "garch", "censor_below": 0}, CONSTANT, censored_normal),
        ("y ~ ar(1)", {}, {"mu_ar_sd": 1e-6, "mu_ar_phi": 0.5, "sigma": 0.9}, weighted_normal),
    ],
)
def test_scores_sum_over_the_change_points(formula, options, priors, log_density):
    frame = ragged_panel(7)
    priors = priors | {"mu_intercept": bg.Prior("Normal", mu=0.5, sigma=1.0)}
    given = bg.RegimeSSM(formula, frame, max_regimes=3, priors=priors, **PANEL | options).engine
    grid = np.linspace(-6, 7, 131)
    on_grid = log_density(frame, grid[:, None])
    log_prior = stats.norm.logpdf(grid, 0.5) + np.log(0.1)

    def log_evidence(marks):
        terms = []
        for cut, weight in enumerate_prior(7, [1, 2, 3], 2).items():
            regime = np.searchsorted(cut, frame["t"], "right")
            later = [logsumexp(log_prior + on_grid @ (marks & (regime == r))) for r in (1, 2)]
            terms.append(
                np.log(weight) + log_density(frame, -0.2) @ (marks & (regime == 0)) + sum(later)
            )
        return logsumexp(terms)

    parameters = given.parameters
    quadrature = RegimeQuadrature(parameters, parameters.draw(20, np.random.default_rng(0)))
    engine = integrated(given, quadrature, 512)
    draw = as_draw(parameters.complete({"change_points": [], "mu_intercept": [-0.2]}))
    rows = np.arange(len(frame))
    in_turn = np.diff([log_evidence(rows < count) for count in range(len(frame) + 1)])
    assert_allclose(engine.one_step_density(draw)[0], in_turn, atol=3e-3)
    earlier = frame["t"].to_numpy() < frame["t"].to_numpy()[:, None]
    by_time = [log_evidence(x | (rows == row)) - log_evidence(x) for row, x in enumerate(earlier)]
    assert_allclose(engine.density_by_time(draw)[0], by_time, atol=3e-3)


def test_series_together_date_a_change_that_each_would_miss(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.repeat(np.arange(30), 40), "g": np.tile(np.arange(40), 30)})
    frame["y"] = rng.normal(1.0 * (frame["t"] >= 18))
    model = bg.RegimeSSM(
        "y ~ 1", frame[frame["t"] < 29], time="t", group="g", switching="mu_intercept"
    )
    fit = quietly(sample(model, 50, 2, tune=50).update, frame[frame["t"] == 29])
    assert fit.regimes()["change_probability"].sel(time=18) > 0.95
    ahead = fit.forecast(40, random_seed=0)["mu_intercept"]
    assert (ahead == ahead.isel(group=0)).all()
    assert (ahead.isel(time=0) != ahead.isel(time=-1)).any()
    fit.save(tmp_path / "fit.nc")
    assert bg.load(tmp_path / "fit.nc").regimes().identical(fit.regimes())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ rw()", {"censor_above": 1}, "`censor_above`.*states are not normal"),
        ("y ~ rw()", {"errors": "garch"}, "`group`.*grows exponentially"),
        ("y + x ~ 1", {"group": None, "replicates": False}, "`weights` is for one response"),
    ],
)
def test_a_refusal_gives_its_reason(formula, options, message):
    with pytest.raises(bg.FormulaError, match=message):
        bg.RegimeSSM(formula, ragged_panel(12), **PANEL | options)


def test_one_regime_of_a_panel_follows_the_calendar_as_gest_does():
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", periods=100).repeat(2)
    data = pd.DataFrame({"t": times, "g": ["a", "b"] * 100, "y": rng.normal(size=200)})
    formula = "y ~ trend() + seasonal('month', 1)"
    plain = bg.GEST(formula, data, time="t", group="g")
    switching = bg.RegimeSSM(formula, data, time="t", group="g", regimes=1, switching=["sigma"])
    params = dict.fromkeys(plain.priors, 0.1)
    found = switching.log_likelihood(params | {"sigma": [1.0]})
    assert found == pytest.approx(plain.log_likelihood(params | {"sigma": 1.0}), abs=1e-5)
