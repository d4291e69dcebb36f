"""Each state term against statsmodels or a dense formula."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.interpolate import BSpline
from statsmodels.tsa.statespace.initialization import Initialization

import bayes_gest as bg
from bayes_gest.arrays import interpret
from bayes_gest.draws import take
from bayes_gest.inference.likelihood import objective_of
from tests.support.dense import dense_posterior
from tests.support.posteriors import assert_mean

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.normal(size=120).cumsum() / 3, "x": RNG.normal(2, 1, 120)})
GAPPY = DATA.assign(y=DATA["y"].mask(DATA.index.isin([2, 30, 31, 32, 77])))
both = pytest.mark.parametrize("data", [DATA, GAPPY], ids=["whole", "gappy"])


def ours(terms, data, **params):
    params = {(name if name == "sigma" else f"mu_{name}"): v for name, v in params.items()}
    return bg.GaussianSSM(f"y ~ {terms}", data).log_likelihood(params)


def theirs(model, params, diffuse):
    """statsmodels keeps the 2 pi term of each diffuse step."""
    return model.smooth(params).llf_obs.sum() + 0.5 * diffuse * np.log(2 * np.pi)


def components(data, **options):
    return sm.tsa.UnobservedComponents(data["y"], use_exact_diffuse=True, **options)


@both
@pytest.mark.parametrize("period", [2, 12])
def test_dummy_season(data, period):
    expected = theirs(components(data, level="llevel", seasonal=period), [0.5, 0.1, 0.01], period)
    found = ours(
        f"rw() + seasonal({period})", data, sigma=0.5**0.5, rw_sd=0.1**0.5, seasonal_sd=0.1
    )
    assert found == pytest.approx(expected, abs=1e-6)


@both
def test_two_trigonometric_seasons_and_a_second_order_walk(data):
    waves = [{"period": 7, "harmonics": 3}, {"period": 5.5, "harmonics": 1}]
    expected = theirs(
        components(data, level="strend", freq_seasonal=waves), [1, 0.01, 0.04, 0.09], 10
    )
    terms = "rw(2) + seasonal(7, harmonics=3) + seasonal(5.5, harmonics=1)"
    found = ours(terms, data, sigma=1, rw_sd=0.1, seasonal_7_sd=0.2, seasonal_5_5_sd=0.3)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("period", "harmonics"), [(2, 1), (12, 6), (7, 3)])
def test_saturated_waves_span_the_dummy_season(period, harmonics):
    def season(terms):
        model = bg.GaussianSSM(f"y ~ rw() + {terms}", GAPPY, priors={"sigma": 1, "mu_rw_sd": 0.3})
        return model.mle().states()[["mu_seasonal", "mu_seasonal_se"]].to_dataarray()

    waves = season(f"seasonal({period}, harmonics={harmonics}, fixed=True)")
    np.testing.assert_allclose(waves, season(f"seasonal({period}, fixed=True)"), atol=1e-9)


def test_a_yearly_season_in_daily_data_is_the_regression_on_its_waves():
    data = pd.DataFrame({"y": np.random.default_rng(1).normal(size=800)})
    angles = 2 * np.pi * np.outer(np.arange(800), np.arange(1, 7)) / 365.25
    ols = sm.OLS(data["y"], np.c_[np.ones(800), np.cos(angles), np.sin(angles)]).fit()
    formula = "y ~ rw() + seasonal(365.25, harmonics=6)"
    estimate = bg.GaussianSSM(formula, data, priors={"mu_rw_sd": 0, "mu_seasonal_sd": 0}).mle()
    assert estimate.params["sigma"] ** 2 == pytest.approx(ols.scale, rel=1e-5)
    np.testing.assert_allclose(estimate.states()["mu"], ols.fittedvalues, atol=1e-8)


def test_a_longer_season_leaves_shared_waves_to_the_shorter():
    model = bg.GaussianSSM("y ~ rw() + seasonal(4) + seasonal(12, harmonics=6)", DATA)
    assert [term.size for term in model.engine.mu.terms] == [1, 3, 8]
    with pytest.raises(bg.FormulaError, match="Give it `harmonics`"):
        bg.GaussianSSM("y ~ seasonal(4) + seasonal(12)", DATA)


@both
def test_cycle(data):
    peer = components(data, level="llevel", cycle=True, stochastic_cycle=True, damped_cycle=True)
    peer.ssm.initialization = start = Initialization(3)
    start.set(0, "diffuse")
    start.set((1, 3), "stationary")
    params = {
        "sigma": 0.5,
        "rw_sd": 0.1,
        "cycle_sd": 0.3,
        "cycle_period": 9.0,
        "cycle_damping": 0.8,
    }
    expected = theirs(peer, [0.25, 0.01, 0.09, 2 * np.pi / 9, 0.8], 1)
    assert ours("rw() + cycle()", data, **params) == pytest.approx(expected, abs=1e-6)


def test_a_cycle_is_found_whatever_its_period():
    params = {"mu_intercept": 0, "sigma": 1, "mu_cycle_sd": 0.4, "mu_cycle_damping": 0.97}
    model = bg.GaussianSSM("y ~ cycle()", DATA)
    for period in (3.0, 40.0):
        y = model.simulate(params | {"mu_cycle_period": period}, 600, random_seed=1)["y"][0]
        row = bg.GaussianSSM("y ~ cycle()", y.to_series()).mle().summary().loc["mu_cycle_period"]
        assert abs(row["estimate"] - period) < 4 * row["se"] < 0.3 * period


@both
@pytest.mark.parametrize(
    ("order", "seasonal", "coefficients"),
    [
        ((0, 0, 0), None, {}),
        ((0, 1, 0), None, {}),
        ((1, 0, 1), None, {"phi": 0.6, "theta": 0.3}),
        ((3, 2, 2), None, {"phi": [0.4, -0.2, 0.1], "theta": [-0.5, 0.2]}),
        ((0, 1, 1), (0, 1, 1, 12), {"theta": -0.4, "seasonal_theta": -0.6}),
        ((2, 0, 0), (2, 1, 0, 4), {"phi": [0.5, 0.2], "seasonal_phi": [0.3, -0.2]}),
    ],
)
def test_arima(data, order, seasonal, coefficients):
    season = seasonal or (0, 0, 0, 0)
    peer = sm.tsa.SARIMAX(data["y"], order=order, seasonal_order=season, use_exact_diffuse=True)
    expected = theirs(
        peer, np.hstack([*coefficients.values(), 0.49]), order[1] + season[1] * season[3]
    )
    term = f"0 + arima({str(order)[1:-1]}, seasonal={seasonal and list(seasonal)})"
    params = {f"arima_{name}": value for name, value in coefficients.items()}
    assert ours(term, data, sigma=0, arima_sd=0.7, **params) == pytest.approx(expected, abs=1e-6)


def test_a_free_autoregression_conditions_on_its_first_values():
    y, phi = DATA["y"].to_numpy(), [1.2, -0.1]
    expected = stats.norm.logpdf(y[2:] - phi[0] * y[1:-1] - phi[1] * y[:-2], scale=0.4).sum()
    found = ours("0 + ar(2, stationary=False)", DATA, sigma=0, ar_sd=0.4, ar_phi=phi)
    assert found == pytest.approx(expected)
    with pytest.raises(bg.DataError, match="first 3 responses"):
        bg.GaussianSSM("y ~ ar(3, stationary=False)", GAPPY)


@both
def test_drivers_leverage_a_damped_slope_and_a_varying_coefficient(data):
    y, x = data["y"].to_numpy(), data["x"].to_numpy()
    scale = np.sqrt(np.pi / 2) * np.nanmean(np.abs(y))
    seen, last = ~np.isnan(y), np.r_[np.nan, np.arcsinh(y[:-1] / scale)]
    inputs = np.c_[x, np.minimum(last, 0), np.maximum(last, 0)]
    push = np.nan_to_num(inputs - np.nanmean(inputs[seen], axis=0)) @ [0.2, -0.3, 0.1]
    expected = dense_posterior(
        y,
        design=np.c_[np.ones(120), np.zeros(120), np.ones(120), x][:, None, :],
        transition=np.diag([1, 0.8, 0.6, 1]) + np.outer([1, 0, 0, 0], [0, 1, 0, 0]),
        obs_cov=[[0.25]],
        state_cov=np.diag([0.1, 0.05, 0.3, 0.02]) ** 2,
        state_intercept=np.outer(np.roll(push, -1), [0, 0, 1, 0]),
        initial_cov=np.diag([0, 0.05**2 / 0.36, 0.3**2 / 0.64, 0]),
        diffuse=[True, False, False, True],
    )[0]
    params = {"trend_level_sd": 0.1, "trend_slope_sd": 0.05, "trend_phi": 0.8, "varying_sd": 0.02}
    params |= {"ar_sd": 0.3, "ar_phi": 0.6, "ar_drivers": [0.2], "ar_leverage": [-0.3, 0.1]}
    terms = "trend(damped=True) + ar(leverage=True, drivers=[x]) + varying(x)"
    assert ours(terms, data, sigma=0.5, **params) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("unit", [0.01, 7.3])
def test_leverage_does_not_depend_on_the_units(unit):
    returns = bg.datasets.load("sp500").loc["2008-09":"2008-12"].reset_index(drop=True)
    params = {"sigma_ar_sd": 0.1, "sigma_ar_phi": 0.9, "sigma_ar_leverage": [-0.2, -0.1]}

    def log_likelihood(unit):
        model = bg.GEST("returns ~ 0", unit * returns, sigma="ar(1, leverage=True)")
        value = model.log_likelihood(params | {"sigma_intercept": np.log(3 * unit)})
        return value + len(returns) * np.log(unit)

    assert log_likelihood(unit) == pytest.approx(log_likelihood(1), abs=1e-5)


def test_a_leverage_scale_needs_leverage():
    with pytest.raises(bg.FormulaError, match="needs leverage=True"):
        bg.GaussianSSM("y ~ ar(leverage_scale=1)", DATA)


def test_simulation_feeds_responses_back():
    formula = "y ~ ar(leverage=True, drivers=[x], leverage_scale=2) + lag(y, 1)"
    model = bg.GaussianSSM(formula, DATA)
    params = {"sigma": 1, "mu_intercept": 0.5, "mu_lag(y, 1)": 0.3, "mu_ar_sd": 0, "mu_ar_phi": 0.6}
    params |= {"mu_ar_drivers": [0.2], "mu_ar_leverage": [-0.3, 0.1]}
    simulated = model.simulate(params, draws=2, random_seed=1)
    y, state = simulated["y"].values, simulated["mu_ar"].values
    np.testing.assert_allclose(simulated["mu"][:, 1:], 0.5 + 0.3 * y[:, :-1] + state[:, 1:])
    last = np.arcsinh(y[:, :-1] / 2)
    push = 0.2 * DATA["x"].to_numpy()[1:] - 0.3 * np.minimum(last, 0) + 0.1 * np.maximum(last, 0)
    assert np.ptp(state[:, 1:] - 0.6 * state[:, :-1] - push) < 1e-12


def test_correlated_autoregressions_start_in_their_stationary_law():
    model = bg.GaussianSSM("y + x ~ 0 + ar()", DATA)
    params = {"sigma": 0, "sigma_corr": 0, "mu_ar_sd": [1, 2], "mu_ar_phi": [0.9, -0.5]}
    first = model.simulate(params | {"mu_ar_corr": 0.6}, 1, 2000, random_seed=1).isel(time=0)
    assert_mean((first["y"] * first["x"]).values[None], 0.6 * 2 / (1 + 0.45))
    assert_mean(first["y"].values[None] ** 2, 1 / 0.19)


def test_spline_is_penalised_least_squares():
    x = DATA["x"].to_numpy()
    data = DATA.assign(y=np.sin(2 * x) + np.random.default_rng(1).normal(0, 0.2, 120))
    knots = x.min() + np.ptp(x) * np.arange(-3, 24) / 20
    basis = BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray()
    differences = np.diff(np.eye(23), 2, axis=0)
    penalty = (0.2 / 0.1) ** 2 * differences.T @ differences
    expected = basis @ np.linalg.solve(basis.T @ basis + penalty, basis.T @ data["y"])
    estimate = bg.GaussianSSM(
        "y ~ spline(x)", data, priors={"sigma": 0.2, "mu_spline_sd": 0.1}
    ).mle()
    np.testing.assert_allclose(estimate.states()["mu"], expected, atol=1e-6)
    far = estimate.forecast(3, {"x": [10, 11, 12]}, random_seed=1, draws=2)["mu_spline"]
    np.testing.assert_allclose(far.diff("time", 2), 0, atol=1e-9)


@pytest.mark.parametrize("responses", ["y", "y + z"])
@pytest.mark.parametrize(
    "terms",
    [
        "trend(damped=True) + ar(2, leverage=True, drivers=[x]) + varying(x) + pulse(9)",
        "arima(2, 1, 1, seasonal=[1, 0, 1, 3]) + cycle() + step(50) + x",
        "spline(x) + seasonal(4, harmonics=2) + seasonal(3, fixed=True)",
    ],
)
def test_graphs_agree_with_numbers_and_have_their_gradients(responses, terms):
    engine = bg.GaussianSSM(f"{responses} ~ {terms}", GAPPY.assign(z=DATA["y"].values[::-1])).engine
    objective = objective_of(engine.parameters, engine.likelihoods["exact"]())
    basis = np.diag(engine.parameters.scale())
    x = engine.parameters.start() + basis @ np.random.default_rng(0).normal(0, 0.2, len(basis))
    value, slopes = objective.along(x, basis)
    expected = objective._replace(with_gradient=None).along(x, basis)
    assert value == pytest.approx(expected[0], abs=1e-8)
    np.testing.assert_allclose(slopes, expected[1], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "rw() + seasonal(2) + x",
        "rw() + seasonal(24, harmonics=4) + seasonal(168, harmonics=6)",
        "rw() + seasonal(7) + seasonal(365.25, harmonics=3)",
        "trend() + seasonal(12)",
        "trend(damped=True) + ar(2, drivers=[x]) + seasonal(7, harmonics=2, fixed=True)",
        "arima(1, 1, 1, seasonal=[1, 0, 0, 4]) + cycle()",
        "ar(3) + lag(y, 2)",
    ],
)
@pytest.mark.parametrize("size", [1.0, 1e-4])
def test_the_rank_one_filter_equals_the_full_one(terms, size):
    """So does its gradient, also where the state variances are next to nothing."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=6000).cumsum() * size + rng.normal(size=6000)})
    data.iloc[[0, -2, -1]] = np.nan
    model = bg.GaussianSSM(f"y ~ {terms}", data.assign(x=rng.normal(size=6000)))
    quick, full = model.engine, model.on(model.engine.observations.table).engine
    full._handover = None
    assert quick._handover < 400
    parameters, basis = quick.parameters, np.diag(quick.parameters.scale())
    values = parameters.constrain(parameters.start())[0]
    x = parameters.unconstrain({k: v * size ** k.endswith("_sd") for k, v in values.items()})
    found, expected = (
        objective_of(parameters, engine.likelihoods["exact"]()).along(x, basis)
        for engine in (quick, full)
    )
    assert found[0] == pytest.approx(expected[0], abs=1e-7)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6, atol=1e-6)


def test_the_rank_one_filter_refuses_other_observations_with_gaps():
    model = bg.GaussianSSM("y ~ rw() + seasonal(12)", DATA).build()
    with pytest.raises(ValueError, match="Make a new model"):
        other = pm.observe(model, {"y": GAPPY["y"].to_numpy()})
        interpret(other.value_vars, other.observedlogp)(**other.initial_point())


@pytest.mark.parametrize("responses", ["y", "y + z"])
def test_draws_prepared_together_equal_each_alone(responses):
    terms = (
        "arima(2, 1, 1, seasonal=[2, 0, 1, 3]) + cycle() + spline(x) + ar() + seasonal(4) + step(9)"
    )
    engine = bg.GaussianSSM(f"{responses} ~ {terms}", GAPPY.assign(z=DATA["y"].values[::-1])).engine
    draws = engine.parameters.draw(3, np.random.default_rng(0))
    alone = [engine.density(take(draws, i), engine.observations.values) for i in range(3)]
    np.testing.assert_allclose(engine.one_step_density(draws), alone, atol=1e-8)
