"""Simulated data with a missing covariate, and the dense normal that they come from."""

import numpy as np
import pandas as pd
from scipy.stats import norm

TRUTH = {
    "mu_intercept": 1.0,
    "mu_x": 1.5,
    "mu_lag(x, 1)": -0.7,
    "mu_ar_phi": 0.6,
    "mu_ar_sd": 0.4,
    "sigma": 0.5,
    "x_intercept": 2.0,
    "x_ar_phi": 0.8,
    "x_ar_sd": 0.6,
    "x_sigma": 0.3,
}
FORMULA = "y ~ ar(1) + x + lag(x, 1)"
IMPUTE = {"x": "ar(1)"}


def ar_covariance(n, phi, sd):
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return sd**2 * phi**lags / (1 - phi**2)


def joint_normal(n, params=TRUTH):
    """Return the mean and covariance of (x, y) under `FORMULA` and `IMPUTE`. y[0] lacks its lag."""
    x_cov = ar_covariance(n, params["x_ar_phi"], params["x_ar_sd"])
    x_cov += params["x_sigma"] ** 2 * np.eye(n)
    errors = ar_covariance(n, params["mu_ar_phi"], params["mu_ar_sd"])
    errors += params["sigma"] ** 2 * np.eye(n)
    effects = params["mu_x"] * np.eye(n) + params["mu_lag(x, 1)"] * np.eye(n, k=-1)
    x_mean = np.full(n, params["x_intercept"])
    mean = np.r_[x_mean, params["mu_intercept"] + effects @ x_mean]
    loading = np.vstack([np.eye(n), effects])
    cov = loading @ x_cov @ loading.T
    cov[n:, n:] += errors
    return mean, cov


def simulated(n=40, missing=(0, 5, 11, 12, 13, 14, 22, 30, 39), seed=0):
    mean, cov = joint_normal(n)
    x, y = np.random.default_rng(seed).multivariate_normal(mean, cov).reshape(2, n)
    x[list(missing)] = np.nan
    y[[0, 13, 25]] = np.nan
    return pd.DataFrame({"x": x, "y": y})


def conditional(mean, cov, values, wanted):
    """Return the moments of some elements, given the other values that are not NaN."""
    seen = np.setdiff1d(np.flatnonzero(~np.isnan(values)), wanted)
    weights = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, wanted)]).T
    centre = mean[wanted] + weights @ (values[seen] - mean[seen])
    return centre, cov[np.ix_(wanted, wanted)] - weights @ cov[np.ix_(seen, wanted)]


def one_step(mean, cov, values, first):
    """Return each value's log density and standardised error, from ``first`` on; NaN if missing."""
    seen = np.flatnonzero(~np.isnan(values))
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    errors = np.linalg.solve(root, values[seen] - mean[seen])
    result = np.full((2, len(values)), np.nan)
    result[:, seen] = norm.logpdf(errors) - np.log(np.diag(root)), errors
    return result[:, first:]
