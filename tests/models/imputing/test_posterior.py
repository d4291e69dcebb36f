"""The joint posterior against a grid over the dense normal, and what a fit then does."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import halfnorm, norm

import bayes_gest as bg
from tests.support import imputing
from tests.support.imputing import FORMULA, IMPUTE, TRUTH, conditional, joint_normal, one_step
from tests.support.posteriors import assert_converged, assert_mean

pytestmark = pytest.mark.slow

DATA = imputing.simulated()
N = len(DATA)
VALUES = np.r_[DATA["x"], DATA["y"]]
GRID = {
    "mu_x": np.linspace(0.6, 2.4, 16),
    "sigma": np.linspace(0.025, 1.225, 16),
    "x_intercept": np.linspace(0.0, 4.0, 13),
}
PRIORS = TRUTH | {
    "mu_x": bg.Prior("Normal", mu=0, sigma=2),
    "sigma": bg.Prior("HalfNormal", sigma=0.7),
    "x_intercept": bg.Prior("Normal", mu=2, sigma=1),
}
SHOWN = [0, 12, 13, 39]
"""Missing at the start, in a run, where the response is missing too, and at the end."""


def fitted(data):
    model = bg.GaussianSSM(FORMULA, data, impute=IMPUTE, priors=PRIORS)
    return model.fit(chains=2, cores=1, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def fit():
    return fitted(DATA)


@pytest.fixture(scope="module")
def grid():
    """Return each point's weight, parameters, moments of the imputed values, and scores."""
    points = np.array(list(itertools.product(*GRID.values())))
    log_weights = norm.logpdf(points[:, 0], 0, 2) + halfnorm.logpdf(points[:, 1], scale=0.7)
    log_weights += norm.logpdf(points[:, 2], 2, 1)
    moments = np.empty((len(points), 2, len(SHOWN)))
    densities = np.empty((len(points), 2 * N))
    for index, point in enumerate(points):
        normal = joint_normal(N, TRUTH | dict(zip(GRID, point, strict=True)))
        densities[index] = one_step(*normal, VALUES, 0)[0]
        mean, cov = conditional(*normal, VALUES, SHOWN)
        moments[index] = mean, np.diag(cov) + mean**2
    weights = softmax(log_weights + np.nansum(densities, axis=1))
    return weights, points, moments, densities[:, N:][:, DATA["y"].notna()]


def assert_is_the_posterior(fit, grid):
    weights, points, moments, _ = grid
    for name, values in zip(GRID, points.T, strict=True):
        draws = fit.source.trace.parameters[name]
        assert_mean(draws, weights @ values, label=name)
        assert_mean((draws - weights @ values) ** 2, np.cov(values, aweights=weights, ddof=0))
    imputed = fit.states()["x"].values
    for place, row in enumerate(SHOWN):
        for power in (1, 2):
            assert_mean(imputed[..., row] ** power, weights @ moments[:, power - 1, place])


def test_the_posterior_is_that_of_the_dense_normal(fit, grid):
    assert_converged(fit)
    assert_is_the_posterior(fit, grid)


def test_waic_integrates_the_missing_values_out(fit, grid):
    weights, *_, densities = grid
    variances = weights @ (densities - weights @ densities) ** 2
    expected = logsumexp(densities, b=weights[:, None], axis=0) - variances
    # The penalty, of about 2, is a variance over about a thousand effective draws.
    assert fit.waic().elpd == pytest.approx(expected.sum(), abs=0.4)


def test_an_update_by_rows_with_and_without_the_covariate_is_a_refit(grid):
    updated = fitted(DATA[:-2]).update(DATA[-2:])
    assert "pareto_k" in updated.source.trace.attrs
    assert_is_the_posterior(updated, grid)


def test_a_saved_fit_reopens_with_its_imputed_values(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert str(loaded.model) == str(fit.model)
    assert loaded.states().equals(fit.states())
    pd.testing.assert_frame_equal(*(x.forecast_table(2, random_seed=1) for x in (loaded, fit)))
