import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import logsumexp
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from bayes_gest.data import with_rows
from bayes_gest.workflows.log_scores import density_given_paths, log_scores
from tests.support.fits import CASES, SAMPLING, data_of, fit_of, quietly, simulate
from tests.support.markov import at

FLOW = bg.datasets.load("nile")["flow"].astype(float).set_axis(pd.RangeIndex(1871, 1971))
FEW = {"draws": 25, "chains": 1, "progressbar": False}


def local_level(flow=FLOW):
    return bg.GaussianSSM("flow ~ rw()", flow, priors={"sigma": 120.0, "mu_rw_sd": 40.0})


def test_scores_at_known_parameters_are_those_of_statsmodels_forecasts():
    flow = FLOW.where(FLOW.index != 1968)
    options = {"draws": 500, "chains": 2, "progressbar": False, "random_seed": 0}
    result = bg.backtest(local_level(flow), 1966, 3, **options)
    assert result.summary()["n"].tolist() == [4, 3, 2]
    for origin, rows in result.forecasts.groupby("origin"):
        peer = UnobservedComponents(flow.loc[:origin].to_numpy(), "llevel", use_exact_diffuse=True)
        forecast = peer.filter([120.0**2, 40.0**2]).get_forecast(len(rows))
        mean, sd, y = forecast.predicted_mean, forecast.se_mean, flow[rows["time"]].to_numpy()
        assert_allclose(rows["time"], origin + rows["horizon"])
        assert_allclose(rows["observed"], y)
        assert_allclose(rows["log_score"], stats.norm.logpdf(y, mean, sd))
        z = (y - mean) / sd
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        assert_allclose(rows["crps"], crps, rtol=2e-3)
        assert_allclose(rows[["mean", "sd", "2.5%"]].T, [mean, sd, mean - 1.959964 * sd])
    one_step = result.forecasts.query("horizon == 1").dropna()
    assert_allclose(result.lfo.elpd_i, one_step["log_score"])
    assert result.lfo.n_data_points == 4
    assert_allclose(az.compare({"a": result.lfo, "b": result.lfo})["weight"], 0.5)


def test_the_general_forecast_density_agrees_with_the_exact_one():
    engine, rng = fit_of("multivariate").model.engine, np.random.default_rng(0)
    actual = engine.observations.table.head(42)
    earlier = engine.on(actual.head(39))
    values = engine.parameters.complete(CASES["multivariate"].truth)
    draws = {name: np.broadcast_to(v, (600, *v.shape)) for name, v in values.items()}
    paths = earlier.forecast(draws, actual.hiding(39), rng)[1]
    exact = logsumexp(earlier.forecast_density(draws, actual), axis=0) - np.log(600)
    general = np.exp(density_given_paths(earlier, draws, actual, paths))
    assert (abs(general.mean(axis=0) - np.exp(exact)) < 4 * stats.sem(general) + 1e-12).all()


@pytest.mark.parametrize(
    "name",
    [name if name == "gaussian" else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_changing_the_data_after_an_origin_changes_nothing_in_its_forecast(name):
    frame = data_of(name)
    changed = frame.copy()
    changed.iloc[77:, changed.columns != "x"] = 3 * frame.drop(columns="x").iloc[77:].abs() + 20
    changed.iloc[79, changed.columns == "x"] = 4.0
    first, second = (
        quietly(bg.backtest, CASES[name].build(data), 75, 2, **SAMPLING, random_seed=1)
        for data in (frame, changed)
    )
    before = first.forecasts["origin"] <= frame.index[76]
    left, right = (result.forecasts.loc[:, :"97.5%"] for result in (first, second))
    assert left["origin"][before].nunique() == 3
    assert left[before].equals(right[before])
    assert not left[~before].equals(right[~before])
    assert second.refits[-1] >= frame.index[77]
    assert np.isfinite(first.summary()).all(axis=None)


@pytest.mark.slow
def test_reweighting_between_origins_agrees_with_sampling_at_each():
    frame, options = simulate("gaussian", 60), {"chains": 2, "cores": 1, "progressbar": False}
    result = quietly(bg.backtest, CASES["gaussian"].build(frame), 52, random_seed=1, **options)
    assert len(result.refits) < 4
    for origin in range(52, 60):
        fit = quietly(CASES["gaussian"].build(frame[:origin]).fit, **options, random_seed=origin)
        later = fit.model.on(with_rows(fit.model.engine.observations.table, frame[origin:])).engine
        density = np.exp(later.one_step_density(fit.source.sample.draws)[:, origin])
        # Each side has at least 400 effective draws.
        error = density.std() / density.mean() * np.sqrt(2 / 400)
        for score in result.forecasts["log_score"], result.lfo.elpd_i.values:
            assert abs(score[origin - 52] - np.log(density.mean())) < 4 * error


def test_a_far_count_two_steps_ahead_has_the_log_score_of_quadrature():
    priors = {"mu_intercept": np.log(500), "mu_ar_phi": 0.0, "mu_ar_sd": 0.3}
    model = bg.GEST("y ~ ar(1)", {"y": [480, 610, 450, 2500]}, family="poisson", priors=priors)
    result = at(model.on(model.engine.observations.table.head(2)), {})
    actual, rng = model.engine.observations.table, np.random.default_rng(0)
    source = result.source
    found = log_scores(source.engine, source.sample, source.resolved, actual, rng).values[1]
    rates = np.linspace(2000, 3000, 2001)
    terms = stats.poisson.pmf(2500, rates) * stats.lognorm.pdf(rates, 0.3, scale=500)
    assert found == pytest.approx(np.log(np.trapezoid(terms, rates)), abs=0.01)


def test_a_garch_log_score_two_steps_ahead_takes_paths_until_it_is_precise():
    priors = {"mu_intercept": 0.0, "omega": 0.5, "alpha": 0.5, "beta": 0.0}
    model = bg.GarchSSM("y ~ 1", {"y": [0.3, -0.8, 1.0, 0.2, 7.0]}, priors=priors)
    actual, rng = model.engine.observations.table, np.random.default_rng(0)
    result = at(model.on(actual.head(3)), {})
    source = result.source
    found, errors = log_scores(source.engine, source.sample, source.resolved, actual, rng)
    between = np.linspace(-12, 12, 4001)
    terms = stats.norm.pdf(between) * stats.norm.pdf(7.0, 0, np.sqrt(0.5 + 0.5 * between**2))
    assert errors[1] <= 0.05
    assert found[1] == pytest.approx(np.log(np.trapezoid(terms, between)), abs=4 * 0.05)


def test_censored_outcomes_stay_in_every_score():
    y = np.array([0.4, 1.2, -0.3, 0.8, -2.0, 1.5, -0.1])
    priors = {"mu_intercept": 0.5, "sigma": 1.0}
    model = bg.GEST("y ~ 1", {"y": y}, family="normal", censor_below=0.0, priors=priors)
    result = bg.backtest(model, 4, **FEW)

    def crps(value):
        def error(x):
            return (stats.norm.cdf(x, 0.5) - (x >= value)) ** 2

        return integrate.quad(error, 0, 10, points=[value])[0]

    assert_allclose(result.forecasts["crps"], [crps(0), crps(1.5), crps(0)], rtol=2e-3)
    assert result.summary()["n"].item() == 3
    row = result.exceedances(0.1).iloc[0]
    assert (row["n"], row["count"]) == (3, pytest.approx(2 * 0.1 / stats.norm.cdf(-0.5)))


def test_start_is_a_time_or_a_number_of_rows():
    dated = local_level(FLOW.set_axis(pd.date_range("1871", periods=100, freq="YS")))
    for model, start in [(local_level(), 1969), (local_level(), 98), (dated, "1969"), (dated, 98)]:
        assert len(bg.backtest(model, start, **FEW).forecasts) == 2
    assert len(bg.backtest(local_level(FLOW[:15]), **FEW).forecasts) == 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"start": 1871}, bg.DataError, "no rows to fit"),
        ({"start": 2020}, bg.DataError, "outside the data"),
        ({"start": 1872}, bg.DataError, "data up to 1871.*later `start`"),
        ({"start": 1969, "horizon": 3}, bg.DataError, "only 2 times are left"),
        ({"horizon": 0}, ValueError, "`horizon` must be a whole number"),
        ({"draws": 4}, ValueError, "needs 25 draws"),
        ({"tuen": 5}, TypeError, "Did you mean `tune`"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        bg.backtest(local_level(), **FEW | arguments)


def test_a_fit_is_not_a_model():
    with pytest.raises(ValueError, match="Pass `fit.model`"):
        bg.backtest(fit_of("gaussian"))
