"""A Gaussian model at fixed parameters, beside statsmodels and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from tests.support.fits import CASES, known, simulate

NILE = bg.datasets.load("nile")
PRIORS = {"sigma": np.sqrt(15098.5), "mu_rw_sd": np.sqrt(1469.2)}


@pytest.fixture(scope="module")
def ours():
    return bg.GaussianSSM("flow ~ rw()", NILE, priors=PRIORS).mle()


@pytest.fixture(scope="module")
def theirs():
    model = UnobservedComponents(NILE["flow"].to_numpy(float), "llevel", use_exact_diffuse=True)
    return model.smooth([15098.5, 1469.2])


@pytest.mark.parametrize("kind", ["quantile", "pearson", "standardised"])
def test_residuals(ours, theirs, kind):
    assert np.isnan(ours.residuals(kind).iloc[0])
    assert_allclose(ours.residuals(kind)[1:], theirs.standardized_forecasts_error[0, 1:], 1e-7)


def test_tests(ours, theirs):
    table = ours.diagnose(lags=9)[["statistic", "p_value"]]
    assert_allclose(table.loc["Ljung-Box"], theirs.test_serial_correlation(None, lags=9)[0, :, -1])
    assert_allclose(table.loc["normality"], theirs.test_normality(None)[0, :2])
    assert_allclose(table.loc["heteroscedasticity"], theirs.test_heteroskedasticity(None)[0])
    squares = theirs.standardized_forecasts_error[0, 1:] ** 2
    assert_allclose(table.loc["Ljung-Box on squares"], acorr_ljungbox(squares, [9]).iloc[0])


def test_states(ours, theirs):
    assert_allclose(ours.states()["mu"], theirs.smoothed_state[0])
    assert_allclose(ours.states()["mu_se"] ** 2, theirs.smoothed_state_cov[0, 0])


def test_forecasts(ours, theirs):
    table, expected = ours.forecast_table(10, random_seed=0), theirs.get_forecast(10)
    error = expected.se_mean / np.sqrt(4000)
    assert (np.abs(table["mean"] - expected.predicted_mean) < 4 * error).all()
    assert (np.abs(table["sd"] - expected.se_mean) < 4 * error / np.sqrt(2)).all()
    quantile_error = error * np.sqrt(0.025 * 0.975) / stats.norm.pdf(1.96)
    assert (np.abs(table["97.5%"] - expected.conf_int()[:, 1]) < 4 * quantile_error).all()


def test_auxiliary_residuals_find_the_niles_outlier_and_break(ours, theirs):
    found = ours.residuals("auxiliary")
    noise = theirs.smoothed_measurement_disturbance[0]
    assert_allclose(
        found["outlier"],
        noise / np.sqrt(15098.5 - theirs.smoothed_measurement_disturbance_cov[0, 0]),
    )
    shock = theirs.smoothed_state_disturbance[0, :-1]
    spread = np.sqrt(1469.2 - theirs.smoothed_state_disturbance_cov[0, 0, :-1])
    assert_allclose(found["break"], np.r_[np.nan, shock / spread])
    assert found.abs().idxmax().astype(str).str[:4].tolist() == ["1913", "1899"]


def assert_dense_statistics(found, y, cov, flat):
    """Generalised least squares for each pulse and step in y (n, p), beside flat effects."""
    n, p = y.shape
    seen = ~np.isnan(y.ravel())
    weight, flat = np.linalg.inv(cov[seen][:, seen]), flat[seen]
    weight -= weight @ flat @ np.linalg.solve(flat.T @ weight @ flat, flat.T @ weight)
    for kind, shape in {"outlier": np.eye(n), "break": np.tri(n)}.items():
        x = np.kron(shape, np.eye(p))[seen]
        information = np.diag(x.T @ weight @ x)
        information = np.where(seen & (information > 1e-8), information, np.nan)
        expected = y.ravel()[seen] @ weight @ x / np.sqrt(information)
        assert_allclose(found[kind].to_numpy().ravel(), expected, rtol=1e-6, atol=1e-8)


def test_auxiliary_residuals_of_several_series_with_gaps():
    frame, truth = simulate("multivariate", 25), CASES["multivariate"].truth
    frame.iloc[5, 1] = frame.iloc[9, 1:] = np.nan
    steps, noise = (
        np.outer(truth[sd], truth[sd]) * truth[corr]
        for sd, corr in [("mu_rw_sd", "mu_rw_corr"), ("sigma", "sigma_corr")]
    )
    cov = np.kron(np.tri(25) @ np.tri(25).T, steps) + np.kron(np.eye(25), noise)
    y = frame[["y", "z"]].to_numpy() - np.outer(frame["x"], truth["mu_x"])
    found = known("multivariate", frame).residuals("auxiliary")
    assert_dense_statistics(found, y, cov, np.tile(np.eye(2), (25, 1)))


@pytest.mark.parametrize("season", ["", " + seasonal(4, fixed=True)"])
def test_auxiliary_residuals_without_a_level_state(season):
    y = pd.Series(np.random.default_rng(0).normal(size=30), name="y")
    priors = {"mu_ar_phi": 0.6, "mu_ar_sd": 0.8, "sigma": 0.5, "mu_intercept": 0.0}
    estimate = bg.GaussianSSM(f"y ~ ar(){season}", y, priors=priors).mle()
    cov = 0.6 ** np.abs(np.subtract.outer(range(30), range(30))) + 0.25 * np.eye(30)
    flat = np.vstack([np.eye(3), -np.ones(3)])[np.arange(30) % 4, : 3 if season else 0]
    assert_dense_statistics(estimate.residuals("auxiliary"), y.to_numpy()[:, None], cov, flat)
