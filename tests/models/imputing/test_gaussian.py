"""A linear Gaussian model with an imputed covariate is one dense normal."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import bayes_gest as bg
from bayes_gest.draws import as_draw
from tests.support import imputing
from tests.support.imputing import FORMULA, IMPUTE, TRUTH, conditional, joint_normal, one_step
from tests.support.stated import estimate_at

DATA = imputing.simulated()
N = len(DATA)
VALUES = np.r_[DATA["x"], DATA["y"]]
MISSING = np.flatnonzero(DATA["x"].isna())


@pytest.fixture(scope="module")
def estimate():
    return estimate_at(bg.GaussianSSM(FORMULA, DATA, impute=IMPUTE), TRUTH)


def densities_of(model, params):
    return model.engine.one_step_density(as_draw(model.engine.parameters.complete(params)))[0]


def test_parameters_start_with_the_covariates_name(estimate):
    assert set(estimate.model.priors) == set(TRUTH)
    assert "x ~ normal(" in str(estimate.model)


def test_scores_and_residuals_are_those_of_the_response_given_the_observed_covariate(estimate):
    densities, errors = one_step(*joint_normal(N), VALUES, N)
    seen = ~np.isnan(densities)
    np.testing.assert_allclose(densities_of(estimate.model, TRUTH)[seen], densities[seen])
    assert estimate.model.log_likelihood(TRUTH) == pytest.approx(densities[seen].sum())
    np.testing.assert_allclose(estimate.residuals(), errors, atol=1e-7)
    np.testing.assert_allclose(estimate.residuals("pearson"), errors, atol=1e-7)


def test_states_show_the_imputed_values(estimate):
    mean, cov = conditional(*joint_normal(N), VALUES, MISSING)
    states = estimate.states()
    np.testing.assert_allclose(states["x"][MISSING], mean)
    np.testing.assert_allclose(states["x_se"][MISSING], np.sqrt(np.diag(cov)))
    np.testing.assert_array_equal(np.delete(states["x"].values, MISSING), DATA["x"].dropna())
    assert not np.delete(states["x_se"].values, MISSING).any()
    # A response that is missing is mu plus noise that nothing has seen.
    (mean,), ((variance,),) = conditional(*joint_normal(N), VALUES, [N + 13])
    assert states["mu"][13] == pytest.approx(mean)
    assert states["mu_se"][13] ** 2 == pytest.approx(variance - TRUTH["sigma"] ** 2)


@pytest.mark.parametrize("given", [None, [3.0, 2.5, 1.0], [np.nan, 4.0, np.nan]])
def test_a_forecast_integrates_out_the_future_values_that_it_is_not_given(estimate, given):
    future = [np.nan] * 3 if given is None else given
    values = np.r_[DATA["x"], future, DATA["y"], [np.nan] * 3]
    mean, cov = joint_normal(N + 3)
    if given is not None:  # A scenario says nothing of the past, whose last value is missing.
        values[N - 1] = 2.2
    data = DATA.assign(x=values[:N])
    model = estimate.model if given is None else bg.GaussianSSM(FORMULA, data, impute=IMPUTE)
    draws = 2000
    forecast = estimate_at(model, TRUTH).forecast(3, given and {"x": given}, 1, draws)
    wanted = np.r_[N + np.flatnonzero(np.isnan(future)), len(values) - 3 : len(values)]
    drawn = np.c_[forecast["x"][0][:, np.isnan(future)], forecast["y"][0]]
    centre, spread = conditional(mean, cov, values, wanted)
    standardised = np.linalg.solve(np.linalg.cholesky(spread), (drawn - centre).T)
    assert np.abs(standardised.mean(axis=1)).max() < 4 / np.sqrt(draws)
    assert np.abs(np.cov(standardised) - np.eye(len(wanted))).max() < 4 * np.sqrt(2 / draws)


def test_a_simulation_keeps_the_observed_values_and_draws_the_others(estimate):
    drawn = estimate.model.simulate(TRUTH, draws=2000, random_seed=1)
    values = np.r_[DATA["x"], np.full(N, np.nan)]
    wanted = np.r_[MISSING, N + 1 : 2 * N]
    mean, cov = conditional(*joint_normal(N), values, wanted)
    z = (np.c_[drawn["x"][:, MISSING], drawn["y"][:, 1:]] - mean) / np.sqrt(np.diag(cov))
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(2000)
    assert np.abs(z.std(axis=0) - 1).max() < 4.5 / np.sqrt(4000)
    assert (drawn["x"][:, 1] == DATA["x"][1]).all()


def test_mle_maximises_the_joint_likelihood_and_reports_the_responses():
    free = ["mu_x", "x_intercept"]
    priors = {name: value for name, value in TRUTH.items() if name not in free}
    estimate = bg.GaussianSSM(FORMULA, DATA, impute=IMPUTE, priors=priors).mle()

    def densities(point, first):
        params = TRUTH | dict(zip(free, point, strict=True))
        return np.nansum(one_step(*joint_normal(N, params), VALUES, first)[0])

    best = minimize(lambda point: -densities(point, 0), [1.0, 1.0]).x
    np.testing.assert_allclose([estimate.params[name] for name in free], best, atol=1e-3)
    assert estimate.log_likelihood == pytest.approx(densities(best, N), abs=1e-3)
    assert estimate.aic == pytest.approx(-2 * estimate.log_likelihood + 2)


def test_a_diffuse_level_and_a_long_series_of_gaps():
    """There are more missing values than colours, and the first row only starts the level."""
    n = 300
    rng = np.random.default_rng(1)
    params = {"mu_x": 1.5, "mu_rw_sd": 0.3, "sigma": 0.5, "x_rw_sd": 0.4, "x_sigma": 0.2}
    walk = np.minimum.outer(np.arange(n), np.arange(n))
    x_cov = 0.4**2 * walk + 0.2**2 * np.eye(n)
    errors = 0.3**2 * walk + 0.5**2 * np.eye(n)
    loading = np.block([[np.eye(n), np.zeros((n, n))], [1.5 * np.eye(n), np.eye(n)]])
    values = (
        loading @ np.r_[[rng.multivariate_normal(np.zeros(n), c) for c in (x_cov, errors)]].ravel()
    )
    values[rng.choice(n, 60, replace=False)] = np.nan
    data = pd.DataFrame({"x": values[:n], "y": values[n:]})
    model = bg.GaussianSSM("y ~ rw() + x", data, impute={"x": "rw()"})
    cov = loading @ block_diag(x_cov + 1e7, errors + 1e7) @ loading.T
    expected = one_step(np.zeros(2 * n), cov, values, n)[0]
    np.testing.assert_allclose(densities_of(model, params)[1:], expected[1:], atol=1e-4)


def test_one_imputed_covariate_may_explain_another():
    n = 30
    params = {"mu_intercept": 0.0, "mu_a": 1.0, "mu_b": -2.0, "sigma": 0.5, "b_a": 0.8}
    params |= {"a_intercept": 0.0, "a_ar_phi": 0.7, "a_ar_sd": 0.6, "a_sigma": 0.2}
    params |= {"b_intercept": 0.0, "b_sigma": 0.4}
    mixing = np.array([[1, 0, 0], [0.8, 1, 0], [1 - 2 * 0.8, -2, 1]])
    loading = np.kron(mixing, np.eye(n))
    a_cov = imputing.ar_covariance(n, 0.7, 0.6) + 0.2**2 * np.eye(n)
    cov = loading @ block_diag(a_cov, 0.4**2 * np.eye(n), 0.5**2 * np.eye(n)) @ loading.T
    values = np.random.default_rng(2).multivariate_normal(np.zeros(3 * n), cov)
    values[[3, 4, 9, 20, n + 4, n + 5, n + 15, n + 20]] = np.nan
    data = pd.DataFrame(values.reshape(3, n).T, columns=["a", "b", "y"])
    model = bg.GaussianSSM("y ~ a + b", data, impute={"b": "a", "a": "ar(1)"})
    expected = one_step(np.zeros(3 * n), cov, values, 2 * n)[0]
    np.testing.assert_allclose(densities_of(model, params), expected)


@pytest.mark.parametrize("sharing", ["row", "time", "series"])
def test_a_panels_covariate_may_be_shared_by_a_time_or_a_series(sharing):
    times, count = 8, 6
    frame = pd.DataFrame(
        {"t": np.repeat(np.arange(times), count), "g": np.tile(range(count), times)}
    )
    n = len(frame)
    own = np.kron(imputing.ar_covariance(times, 0.8, 0.6), np.eye(count))
    cells, x_cov, formula, hidden = {
        "row": (np.arange(n), own, "ar(1, by=g)", [0, 7, 13, 19, 20, 47]),
        "time": (frame["t"], imputing.ar_covariance(times, 0.8, 0.6), "ar(1)", [2, 3, 7]),
        "series": (frame["g"], np.zeros((count, count)), "1", [1, 4]),
    }[sharing]
    size = len(x_cov)
    loading = np.vstack([np.eye(size), 1.5 * np.eye(size)[cells]])
    cov = loading @ (x_cov + 0.3**2 * np.eye(size)) @ loading.T
    cov[size:, size:] += 0.5**2 * np.eye(n) + 0.7**2 * np.kron(
        np.ones((times, times)), np.eye(count)
    )
    values = np.random.default_rng(3).multivariate_normal(np.zeros(len(cov)), cov)
    values[hidden] = np.nan
    frame = frame.assign(x=values[:size][cells], y=values[size:])
    if sharing != "row":  # Other rows of its cell give this value.
        frame.loc[0, "x"] = np.nan
    model = bg.GaussianSSM("y ~ x + (1 | g)", frame, time="t", group="g", impute={"x": formula})
    params = TRUTH | {"mu_intercept": 0.0, "x_intercept": 0.0, "mu_g_sd": 0.7}
    params = {name: params[name] for name in model.priors}
    expected = one_step(np.zeros(len(cov)), cov, values, size)[0]
    np.testing.assert_allclose(densities_of(model, params), expected, rtol=1e-6)

    # By time, a row is not given the others of its time.
    by_time = model.engine.density_by_time(as_draw(model.engine.parameters.complete(params)))[0]
    for row in (15, 21, 47):
        earlier = np.where(np.r_[np.zeros(size), frame["t"]] < frame["t"][row], values, np.nan)
        mean, variance = conditional(np.zeros(len(cov)), cov, earlier, [size + row])
        assert by_time[row] == pytest.approx(
            multivariate_normal.logpdf(frame["y"][row], mean, variance)
        )


def test_with_nothing_missing_the_estimate_is_that_of_the_two_models_apart():
    data = imputing.simulated(missing=())
    estimate = bg.GaussianSSM("y ~ x", data, impute={"x": "1"}).mle()
    plain = bg.GaussianSSM("y ~ x", data).mle()
    expected = plain.params | {"x_intercept": data["x"].mean(), "x_sigma": data["x"].std(ddof=0)}
    assert estimate.params == pytest.approx(expected, abs=1e-3)
    assert estimate.aic == pytest.approx(plain.aic, abs=1e-4)


def test_with_nothing_missing_the_response_is_as_it_was():
    data = imputing.simulated(missing=())
    plain = bg.GaussianSSM(FORMULA, data)
    model = bg.GaussianSSM(FORMULA, data, impute=IMPUTE)
    params = {name: TRUTH[name] for name in plain.priors}
    assert str(plain.priors) == str({name: model.priors[name] for name in plain.priors})
    assert model.log_likelihood(TRUTH) == pytest.approx(plain.log_likelihood(params), rel=1e-12)
    forecasts = [
        estimate_at(*stated).forecast(2, {"x": 1.0}, 1, 10)["y"]
        for stated in ((plain, params), (model, TRUTH))
    ]
    np.testing.assert_array_equal(*forecasts)
