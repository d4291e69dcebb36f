"""No stand-in for a missing lag or covariate is shown, and a missing lag ends no forecast."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import INTERPRETED
from tests.support.fits import quietly
from tests.support.stated import estimate_at, fit_at

N = 40
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.poisson(500, N).astype(float), "x": RNG.uniform(1, 2, N)})
DATA["z"] = DATA["y"] + RNG.normal(size=N)
FEW = {"draws": 30, "chains": 1, "random_seed": 0, "progressbar": False}

LAG, LOG_LAG = "mu_lag(y, 1)", "mu_log(lag(y, 1))"
LINEAR = {"mu_intercept": 250, LAG: 0.5}
LOGGED = {"mu_intercept": np.log(500) / 2, LOG_LAG: 0.5}
GARCH = {"omega": 100, "alpha": 0.1, "beta": 0.5}
WALK = {LAG: 0.5, "mu_rw_sd": 1, "sigma": 20}
MODELS = {
    "gaussian": (bg.GaussianSSM, "y ~ lag(y, 1)", {}, LINEAR | {"sigma": 20}),
    "level": (bg.GaussianSSM, "y ~ rw() + lag(y, 1)", {}, WALK),
    "several": (bg.GaussianSSM, "y + z ~ lag(y, 1)", {}, LINEAR | {"sigma": 20, "sigma_corr": 0}),
    "robust": (bg.GaussianSSM, "y ~ rw() + lag(y, 1)", {"family": "student_t"}, WALK | {"nu": 9}),
    "garch": (bg.GarchSSM, "y ~ lag(y, 1)", {}, LINEAR | GARCH),
    "regimes": (bg.RegimeSSM, "y ~ lag(y, 1)", {"breaks": [20]}, LINEAR | {"sigma": [20, 10]}),
    "counts": (
        bg.GEST,
        "y ~ rw() + log(lag(y, 1))",
        {"family": "poisson"},
        {LOG_LAG: 0.5, "mu_rw_sd": 0.005},
    ),
    "identity link": (
        bg.GEST,
        "y ~ lag(y, 1)",
        {"family": "gamma", "links": {"mu": "identity"}},
        LINEAR | {"sigma": 0.04},
    ),
    "glarma": (
        bg.GLARMA,
        "y ~ log(lag(y, 1))",
        {"family": "poisson", "ma": [1]},
        LOGGED | {"theta": 0.01},
    ),
    "gamma_beta": (
        bg.GammaBetaSSM,
        "y ~ log(lag(y, 1))",
        {"family": "poisson"},
        {LOG_LAG: 0.5, "discount": 0.95},
    ),
}


def without(*times):
    return DATA.assign(y=DATA["y"].drop(list(times)))


def model_and_fit(name, data):
    builder, formula, options, params = MODELS[name]
    if name in ("robust", "counts"):
        model = builder(formula, data, priors=params, **options)
        return model, quietly(model.fit, **FEW, method="laplace" if name == "counts" else None)
    model = builder(formula, data, **options)
    return model, fit_at(model, params, 30)


def assert_near_500_or_unknown(array, unknown):
    others = [dim for dim in array.dims if dim != "time"]
    assert_array_equal(array["time"][array.isnull().any(others)], unknown)
    assert not (abs(array - 500) >= 200).any()


@pytest.mark.parametrize("name", MODELS)
def test_a_time_without_its_lag_is_nan_in_every_output(name):
    model, fit = model_and_fit(name, without(30))
    estimate = estimate_at(model, MODELS[name][3])
    for result in (fit, estimate) if name != "robust" else (fit,):
        assert_near_500_or_unknown(result.states()["mu"], [0, 31])
        lines = result.plot().axes[0].lines
        assert all(np.nanmin(line.get_ydata()) > 300 for line in lines)
    if name == "level":
        assert_array_equal(np.flatnonzero(estimate.states()["mu_se"].isnull()), [0, 31])
        assert estimate.states()["mu_rw"].notnull().all()
    tree = fit.posterior_predictive()
    assert_near_500_or_unknown(tree.predictions["y"], [0, 31])
    assert_near_500_or_unknown(tree.posterior_predictive["y"], [])
    assert tree.posterior_predictive["y"].dtype == tree.observed_data["y"].dtype


@pytest.mark.parametrize("name", MODELS)
def test_a_simulation_starts_from_the_observed_lags(name):
    builder, formula, options, params = MODELS[name]
    series = builder(formula, without(30), **options).simulate(params, draws=5, random_seed=0)
    assert (series["y"][:, 0] == DATA["y"][0]).all()
    assert_near_500_or_unknown(series["y"], [])
    assert_near_500_or_unknown(series["mu"], [0])


@pytest.mark.parametrize(
    ("term", "params", "hidden"),
    [
        ("lag(x, 2)", {"mu_lag(x, 2)": 1}, {"mu"}),
        ("varying(lag(x, 2), name='b')", {"mu_b_sd": 0.1}, {"mu"}),
        ("spline(lag(x, 2), name='b')", {"mu_b_sd": 0.1}, {"mu", "mu_b"}),
    ],
)
def test_only_the_paths_that_need_a_lagged_covariate_are_hidden(term, params, hidden):
    model, params = bg.GaussianSSM(f"y ~ rw() + {term}", DATA), params | {"mu_rw_sd": 1, "sigma": 9}
    simulated = model.simulate(params)
    for paths, names in (fit_at(model, params, 3).states(), hidden), (simulated, hidden | {"y"}):
        assert {name for name, path in paths.items() if path.isnull().any()} == names
        for name in names:
            assert_array_equal(paths[name].isnull().values.reshape(-1, N)[0], np.arange(N) < 2)


def test_the_lag_of_one_parameter_hides_that_parameter_and_the_response():
    model = bg.GEST("y ~ 1", DATA, sigma="lag(x, 1)")
    fit = fit_at(model, {"mu_intercept": 500, "sigma_intercept": 3, "sigma_lag(x, 1)": 0}, 3)
    assert fit.states()["mu"].notnull().all()
    assert_allclose(fit.states()["sigma"][0, 0, :2], [np.nan, np.exp(3)])
    assert fit.posterior_predictive().predictions["y"].isnull().all()


@pytest.mark.parametrize(
    ("term", "unknown"), [("x", [12]), ("lag(x, 1)", [0, 13]), ("step(20)", [])]
)
def test_a_covariate_is_not_shown_as_carried_into_an_inserted_period(term, unknown):
    with pytest.warns(bg.DataWarning):
        model = bg.GaussianSSM(f"y ~ rw() + {term}", DATA.drop(12))
    fit = fit_at(model, {f"mu_{term}": 1, "mu_rw_sd": 1, "sigma": 20}, 3)
    assert_near_500_or_unknown(fit.states()["mu"], unknown)
    assert_near_500_or_unknown(fit.posterior_predictive().predictions["y"], unknown)


@pytest.mark.parametrize(
    ("builder", "options"), [(bg.GEST, {"family": "TF"}), (bg.GarchSSM, {"likelihood": "exact"})]
)
@pytest.mark.slow
def test_a_built_models_path_is_nan_without_its_lag(builder, options):
    built = builder("y ~ rw() + lag(y, 1)", without(30), **options).build()
    path = pm.draw(built["mu"], random_seed=0, mode=INTERPRETED)
    assert_array_equal(np.flatnonzero(np.isnan(path)), [0, 31])


def test_no_shock_leads_to_the_first_time():
    model = bg.GaussianSSM("y ~ rw()", DATA, shocks="student_t")
    series = model.simulate({"mu_rw_sd": 1, "sigma": 20, "mu_shock_nu": 5})
    assert_array_equal(series["shock_inflation"][0].isnull(), np.arange(N) == 0)


def assert_normal(draws, mean, variance):
    draws = np.ravel(draws)
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / len(draws))
    assert abs(draws.var() / variance - 1) < 4 * np.sqrt(2 / len(draws))


@pytest.mark.parametrize(
    ("lag", "missing", "steps"),
    [(1, [39], 2), (1, [38, 39], 3), (1, [38], 1), (4, [36], 2), (4, [32, 36], 3), (4, [37], 1)],
)
def test_an_autoregression_is_forecast_from_its_last_observed_lag(lag, missing, steps):
    model = bg.GaussianSSM(f"y ~ lag(y, {lag})", without(*missing))
    estimate = estimate_at(model, {"mu_intercept": 50, f"mu_lag(y, {lag})": 0.9, "sigma": 2})
    mean = 500 + 0.9**steps * (DATA["y"][N - lag * steps] - 500)
    variance = 4 * (0.81 ** np.arange(steps)).sum()
    assert_normal(estimate.forecast(5, random_seed=0)["y"].sel(time=N), mean, variance)


def test_a_gap_at_the_end_shares_its_level_with_the_forecast():
    params = {LAG: 0.8, "mu_rw_sd": 20, "sigma": 5}
    estimate = estimate_at(bg.GaussianSSM("y ~ rw() + lag(y, 1)", without(39)), params)
    level = estimate.states().sel(time=39)
    # y[40] = level[39] + shock + 0.8 (level[39] + 0.8 y[38] + noise) + noise
    mean = 1.8 * level["mu_rw"].item() + 0.64 * DATA["y"][38]
    variance = (1.8 * level["mu_rw_se"].item()) ** 2 + 20**2 + 1.64 * 5**2
    assert_normal(estimate.forecast(1, random_seed=0)["y"], mean, variance)


@pytest.mark.parametrize("name", MODELS)
def test_every_builder_forecasts_past_a_missing_lag(name):
    forecast = model_and_fit(name, without(38, 39))[1].forecast(3, random_seed=0)
    assert_array_equal(forecast["time"], [40, 41, 42])
    assert_near_500_or_unknown(forecast["y"], [])


def test_a_volatility_is_unknown_ahead_where_its_variance_is():
    # The second series has one row, so its first forecast lags to before its start.
    data = DATA.assign(y=DATA["z"] - 500, g=np.arange(N) // 39, t=np.minimum(np.arange(N), 38))
    model = bg.GarchSSM("y ~ 1", data, variance_drivers="lag(x, 2)", time="t", group="g")
    parameters = model.engine.parameters
    estimate = estimate_at(model, parameters.constrain(parameters.start())[0])
    with pytest.warns(bg.DataWarning, match="before the first row of its series"):
        forecast = estimate.forecast(2, random_seed=0)
    is_unknown = forecast["volatility"].isnull().all(["chain", "draw"]).transpose("time", "group")
    assert_array_equal(is_unknown, [[False, True], [False, False]])


def test_a_gap_that_nothing_precedes_is_named():
    data = without(*range(0, N, 4))
    estimate = estimate_at(
        bg.GaussianSSM("y ~ 0 + lag(y, 4)", data), {"mu_lag(y, 4)": 1, "sigma": 1}
    )
    with pytest.raises(bg.DataError, match="missing response at 0, .* before the start"):
        estimate.forecast(1)


def test_a_backtest_passes_a_missing_lag():
    model = bg.GaussianSSM("y ~ lag(y, 1)", without(35), priors=LINEAR | {"sigma": 20})
    result = bg.backtest(model, 33, 2, **FEW).forecasts.query("horizon == 1").set_index("time")
    expected = stats.norm.logpdf(without(35)["y"], 250 + 0.5 * without(35)["y"].shift(), 20)
    assert_allclose(result["log_score"], expected[33:])
    assert result["mean"].between(400, 600).all()


def test_a_backtest_forecasts_no_period_whose_covariate_was_carried():
    with pytest.warns(bg.DataWarning):
        priors = {"mu_intercept": 500, "mu_x": 1, "sigma": 20}
        model = bg.GaussianSSM("y ~ x", DATA.drop(38), priors=priors)
    forecasts = bg.backtest(model, 37, **FEW).forecasts
    assert_array_equal(forecasts["mean"].isna(), [False, True, False])
