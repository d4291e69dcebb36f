"""Forecast tables against closed forms, dense algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import bayes_gest as bg
from bayes_gest.results.forecasting.mixture import Components, Mixture
from bayes_gest.results.forecasting.predictive import Predictive, Simulated, simulate
from bayes_gest.results.sample import Sample
from bayes_gest.structure.forecasting.common_numbers import stratified
from bayes_gest.structure.forecasting.emissions import Emission, UncheckedNormal
from tests.support.fits import CASES, fit_of
from tests.support.markov import at

LEVELS = [0.025, 0.1, 0.5, 0.9, 0.975]
COUNTS = {"y": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3]}


def quantiles(table):
    return table.loc[:, "2.5%":].to_numpy()


def dense_autoregression(y, steps):
    """The mean and covariance of the future of y = ar(1) state + 0.6 lag 1 - 0.3 lag 3 + noise.

    The first three responses are given, and the state is stationary.
    """
    size = len(y) - 3 + steps
    lags = 0.6 * np.eye(size + 3, k=-1) - 0.3 * np.eye(size + 3, k=-3)
    solve = np.linalg.inv(np.eye(size) - lags[3:, 3:])
    mean = solve @ (0.5 + lags[3:, :3] @ y[:3])
    state = 0.8 ** np.abs(np.subtract.outer(range(size), range(size))) * 0.7**2 / (1 - 0.8**2)
    cov = solve @ (state + np.eye(size)) @ solve.T
    seen = np.flatnonzero(~np.isnan(y[3:]))
    gain = cov[-steps:, seen] @ np.linalg.inv(cov[seen][:, seen])
    future = mean[-steps:] + gain @ (y[3:] - mean[:-steps])[seen]
    return future, cov[-steps:, -steps:] - gain @ cov[seen, -steps:]


@pytest.mark.parametrize("gaps", [[], [17], [14, 16, 19]])
def test_a_gaussian_forecast_with_lags_and_gaps_is_the_dense_conditional(gaps):
    y = 3 * np.random.default_rng(0).normal(size=20)
    y[gaps] = np.nan
    model = bg.GaussianSSM("y ~ ar(1) + lag(y, 1) + lag(y, 3)", {"y": y})
    first, third = (name for name in model.engine.parameters if "lag" in name)
    values = {"mu_intercept": 0.5, "mu_ar_phi": 0.8, "mu_ar_sd": 0.7, "sigma": 1.0}
    estimate = at(model, values | {first: 0.6, third: -0.3})
    mean, cov = dense_autoregression(y, 5)
    sd = np.sqrt(np.diag(cov))

    table = estimate.forecast_table(5)
    assert_allclose(table[["mean", "sd"]].T, [mean, sd])
    assert_allclose(quantiles(table).T, stats.norm.ppf(np.c_[LEVELS], mean, sd), atol=1e-6)
    limit = estimate.risk(0.05, steps=5)["value_at_risk"]
    assert_allclose(limit, stats.norm.ppf(0.05, mean.sum(), cov.sum() ** 0.5))

    draws = estimate.forecast(5, random_seed=0)["y"].values[0]
    assert (abs(draws.mean(axis=0) - mean) < 4 * sd / len(draws) ** 0.5).all()
    assert_allclose(draws.std(axis=0), sd, rtol=4 / (2 * len(draws)) ** 0.5)


def test_a_lag_that_is_not_linear_is_simulated():
    model = bg.GaussianSSM("y ~ 0 + abs(lag(y, 1))", {"y": [1.0, -2.0, 0.5, 0.0]})
    (slope,) = set(model.engine.parameters) - {"sigma"}
    mean = at(model, {slope: 1.0, "sigma": 1.0}).forecast_table(2, random_seed=0)["mean"]
    assert_allclose(mean, [0, np.sqrt(2 / np.pi)], atol=4 * 0.6 / np.sqrt(4000))


@pytest.mark.parametrize("name", ["gaussian", "multivariate", "gamma_beta", "glarma", "egarch"])
def test_one_step_owes_nothing_to_the_seed(name):
    first, second = (fit_of(name).forecast_table(1, {"x": 0.5}, seed) for seed in (1, 2))
    assert_allclose(first.loc[:, "mean":], second.loc[:, "mean":], atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_responses_are_drawn_from_the_distributions_that_are_mixed(name):
    source, rng = fit_of(name).source, np.random.default_rng(0)
    future = source.model.inputs.future(source.engine.observations.table, 3, {"x": 0.5})
    responses, (distribution, parameters), *_ = simulate(source.engine, source.sample, future, rng)
    below, cdf = (f(responses, **parameters) for f in (distribution.cdf_below, distribution.cdf))
    assert stats.kstest(rng.uniform(below, cdf)[..., 0].ravel(), "uniform").pvalue > 1e-4


def test_one_step_of_garch_is_a_scaled_t():
    y = np.random.default_rng(0).normal(size=60)
    values = {"mu_intercept": 0.1, "omega": 0.2, "alpha": 0.15, "beta": 0.7, "nu": 5.0}
    estimate = at(bg.GarchSSM("y ~ 1", {"y": y}, family="student_t"), values)
    variance = 0.2 / 0.15
    for error in y - 0.1:
        variance = 0.2 + 0.15 * error**2 + 0.7 * variance
    law = stats.t(5, 0.1, np.sqrt(variance * 3 / 5))
    row = estimate.forecast_table(1).loc[0, "mean":].to_numpy(float)
    assert_allclose(row, [0.1, law.std(), *law.ppf(LEVELS)], atol=1e-6)
    shortfall = law.expect(ub=law.ppf(0.01), conditional=True)
    assert_allclose(estimate.risk(0.01).iloc[0], [law.ppf(0.01), shortfall], rtol=1e-4)


@pytest.mark.parametrize(("nu", "exists"), [(0.9, 0), (1.5, 1), (2.0, 1), (2.5, 2)])
def test_a_moment_is_given_if_and_only_if_it_exists(nu, exists):
    model = bg.GEST("y ~ 1", {"y": [0.0, 1.0, -3.0]}, family="student_t")
    estimate = at(model, {"mu_intercept": 2.0, "sigma": 1.0, "nu": nu})
    expected = np.where(np.arange(2) < exists, [2.0, stats.t.std(nu)], np.nan)
    assert_allclose(estimate.forecast_table(2)[["mean", "sd"]], [expected] * 2)
    assert estimate.risk(0.05)["expected_shortfall"].isna().item() == (nu <= 1)
    assert nu > 1 or estimate.risk(0.05, steps=2)["expected_shortfall"].isna().item()


@pytest.mark.parametrize(("lacking", "sd"), [(1, stats.t.std(6)), (40, np.nan)])
def test_a_stray_draw_with_no_variance_leaves_the_sd(lacking, sd):
    nu = np.where(np.arange(1000) < lacking, 1.9, 6.0)[:, None]
    found = Emission.of_family(bg.families.get("student_t"), {"mu": 0.0, "sigma": 1.0, "nu": nu})
    responses = np.random.default_rng(0).standard_t(nu)[..., None]
    moments = Predictive([Simulated(responses, found, np.arange(1000))]).moments()
    assert_allclose(moments.sd, sd)


def test_a_count_under_a_wide_log_normal_mean_has_its_exact_moments():
    model = bg.GEST("y ~ ar(1)", COUNTS, family="poisson")
    table = at(model, {"mu_intercept": 1.0, "mu_ar_phi": 0.5, "mu_ar_sd": 2.0}).forecast_table(25)
    rate = stats.lognorm(2 / np.sqrt(0.75), scale=np.e)  # the data are forgotten by then
    expected = [rate.mean(), np.sqrt(rate.mean() + rate.var())]
    assert_allclose(table[["mean", "sd"]].iloc[-1], expected, rtol=1e-4)


def test_what_is_nan_does_not_depend_on_the_seed():
    model = bg.GEST("y ~ 1", COUNTS, family="normal", sigma="ar(1)")
    values = {"mu_intercept": 4.0, "sigma_intercept": 0.0, "sigma_ar_phi": 0.95, "sigma_ar_sd": 0.7}
    estimate = at(model, values)
    first, second = (estimate.forecast_table(30, random_seed=seed) for seed in (1, 2))
    assert_array_equal(first["sd"].isna(), second["sd"].isna())
    assert np.isfinite(first["sd"].iloc[0]) and np.isnan(first["sd"].iloc[-1])
    assert_allclose(first["mean"], 4.0)


def test_one_wild_posterior_draw_decides_a_mean_however_many_paths_it_has():
    values = np.random.default_rng(0).normal(size=(100, 400))
    starts = np.arange(0, values.size, 400)

    def mean(values):
        return Predictive([Simulated(values.reshape(-1, 1, 1), None, starts)]).moments().mean.item()

    assert mean(values) == pytest.approx(values.mean())
    values[0] += 1000
    assert np.isnan(mean(values))


def test_a_mixture_with_two_modes_has_the_quantiles_tail_and_crps_of_quadrature():
    parameters = {"mu": np.array([0.0, 9.0]), "sigma": np.array([1.0, 0.3])}
    weights, rng = np.array([0.8, 0.2]), np.random.default_rng(0)
    chosen = rng.choice(2, 1000, p=weights)
    draws = rng.normal(parameters["mu"][chosen], parameters["sigma"][chosen])
    mixture = Mixture([Components(UncheckedNormal(), parameters, weights)], draws)
    law = stats.norm(*parameters.values())

    levels = [1e-5, 0.5, 0.79, 0.81, 0.999]
    roots = [optimize.brentq(lambda y, p=p: law.cdf(y) @ weights - p, -9, 20) for p in levels]
    assert_allclose(mixture.quantiles(np.array(levels)), roots, atol=1e-6)
    values, shares = mixture.tail(0.19, 1)
    beyond = integrate.quad(lambda y: y * law.pdf(y) @ weights, roots[3], 20)[0] / 0.19
    assert values @ shares == pytest.approx(beyond, abs=2e-3)
    errors = integrate.quad(lambda y: (law.cdf(y) @ weights - (y > 1)) ** 2, -9, 20, points=[1, 9])
    assert mixture.crps(1.0, -np.inf, np.inf) == pytest.approx(errors[0], rel=2e-3)


def test_a_quantile_on_a_point_mass_is_that_point():
    model = bg.GEST("y ~ 1", {"y": [0.0, 1.0, 0.0, 2.5]}, family="zero_adjusted_gamma")
    estimate = at(model, {"mu_intercept": 0.0, "sigma": 1.0, "nu": 0.4})
    expected = stats.expon.ppf(np.maximum(np.array(LEVELS) - 0.4, 0) / 0.6)
    assert_allclose(quantiles(estimate.forecast_table(1))[0], expected, rtol=1e-6)


def test_only_the_axis_of_paths_is_stratified():
    def strata(paths, times):
        def draw(draws, rng):
            return rng.random((len(draws["x"]), 2)), rng.random(times)

        chunks = [Sample.repeat({"x": np.zeros(())}, paths).draws]
        ((by_path, by_time),) = stratified(draw, chunks, np.random.default_rng(0))
        return [len(set((len(u) * u).astype(int))) for u in (by_path[:, 0], by_time)]

    assert strata(200, 300)[0] == 200
    assert strata(200, 200)[1] < 150


def test_a_panel_and_a_binomial_take_their_future_rows():
    frame = pd.DataFrame({"t": [0, 1, 0, 1], "g": list("aabb"), "n": 9, "y": [0, 1, 2, 4]})
    model = bg.GEST("y ~ 1", frame, time="t", group="g", family="binomial", trials="n")
    table = at(model, {"mu_intercept": 0.0}).forecast_table(2, {"n": 16})
    assert_allclose(table[["mean", "sd", "97.5%"]], [[8, 2, stats.binom.ppf(0.975, 16, 0.5)]] * 4)
