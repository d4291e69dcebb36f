"""Outside the linear Gaussian model, the integral over missing values against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayes_gest as bg
from bayes_gest.draws import as_draw
from bayes_gest.filtering.accuracy import tolerance
from tests.support.imputing import ar_covariance, conditional
from tests.support.stated import estimate_at

COVARIATE = {"x_intercept": 0.0, "x_sigma": 1.0}
STATIC = {
    "counts": (
        "y ~ x",
        {"family": "poisson"},
        {"mu_intercept": 2.0, "mu_x": 0.8},
        lambda x: stats.poisson(np.exp(2 + 0.8 * x)),
    ),
    "heavy tails": (
        "y ~ x",
        {"family": "student_t"},
        {"mu_intercept": 0.0, "mu_x": 2.0, "sigma": 0.5, "nu": 3.0},
        lambda x: stats.t(3, 2 * x, 0.5),
    ),
    "a square, with two modes": (
        "y ~ I(x**2)",
        {},
        {"mu_intercept": 0.0, "mu_I(x ** 2)": 1.0, "sigma": 0.5},
        lambda x: stats.norm(x**2, 0.5),
    ),
    "the scale": (
        "y ~ x",
        {"sigma": "x"},
        {"mu_intercept": 0.0, "mu_x": 1.0, "sigma_intercept": 0.0, "sigma_x": 0.4},
        lambda x: stats.norm(x, np.exp(0.4 * x)),
    ),
}


def checked_densities(model, params):
    draws = as_draw(model.engine.parameters.complete(params))
    resolved = model.engine.resolved(draws)
    assert resolved.problem is None
    return resolved.engine.one_step_density(draws)[0]


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k == "counts" else pytest.mark.slow) for k in STATIC]
)
def test_independent_rows_against_quadrature(name):
    formula, options, params, law = STATIC[name]
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = law(x).rvs(random_state=rng)
    is_missing = np.arange(100) % 5 == 2
    data = pd.DataFrame({"x": np.where(is_missing, np.nan, x), "y": y})
    model = bg.GEST(formula, data, impute={"x": "1"}, **options)

    def log_density(x):
        return law(x).logpmf(y) if name == "counts" else law(x).logpdf(y)

    grid = np.linspace(-7, 7, 1401)[:, None]
    integrals = logsumexp(log_density(grid), b=0.01 * stats.norm.pdf(grid), axis=0)
    expected = np.where(is_missing, integrals, log_density(x))
    densities = checked_densities(model, params | COVARIATE)
    np.testing.assert_allclose(densities[~is_missing], expected[~is_missing], atol=1e-9)
    assert densities.sum() == pytest.approx(expected.sum(), abs=0.5 * tolerance(100))
    assert model.log_likelihood(params | COVARIATE) == pytest.approx(densities.sum(), abs=1e-6)
    if name == "counts":
        step = model.engine.one_step(as_draw(model.engine.parameters.complete(params | COVARIATE)))
        cdf = 0.01 * (stats.norm.pdf(grid) * law(grid).cdf(y)).sum(axis=0)
        np.testing.assert_allclose(step.cdf[0, is_missing, 0], cdf[is_missing], atol=0.03)
        np.testing.assert_allclose(step.mean[0, is_missing, 0], np.exp(2 + 0.8**2 / 2), rtol=1e-4)


@pytest.mark.slow
def test_mle_is_refused_where_a_missing_value_has_two_modes():
    """The expansion's maximum has `sigma` three standard errors from that of a quadrature."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=150)
    data = pd.DataFrame({"x": x, "y": x**2 + 0.5 * rng.normal(size=150)})
    data.loc[::4, "x"] = np.nan
    with pytest.raises(bg.NumericalError, match=r"nearly normal.*Use `fit\(\)`"):
        bg.GaussianSSM("y ~ I(x**2)", data, impute={"x": "1"}).mle()


def glarma_densities(x, y, rng=None):
    """Score Poisson counts for each row of x, or simulate y in place."""
    memory = np.zeros(len(x))
    densities = np.empty(x.shape)
    for t in range(x.shape[1]):
        mean = np.exp(1.5 + 0.5 * x[:, t] + memory)
        if rng:
            y[t] = rng.poisson(mean[0])
        densities[:, t] = stats.poisson.logpmf(y[t], mean)
        memory = 0.1 * (memory + (y[t] - mean) / np.sqrt(mean))
    return densities


def test_a_glarma_with_a_run_of_missing_values_against_monte_carlo():
    n = 24
    missing = [4, 10, 11, 12, 19]
    rng = np.random.default_rng(0)
    cov = ar_covariance(n, 0.7, 0.6) + 0.2**2 * np.eye(n)
    x = rng.multivariate_normal(np.zeros(n), cov)
    y = np.zeros(n)
    glarma_densities(x[None], y, rng)
    x[missing] = np.nan
    draws = np.tile(x, (50_000, 1))
    draws[:, missing] = rng.multivariate_normal(*conditional(0 * y, cov, x, missing), len(draws))
    totals = glarma_densities(draws, y).cumsum(axis=1)
    expected = np.diff(logsumexp(totals, axis=0) - np.log(len(draws)), prepend=0.0)

    data = pd.DataFrame({"x": x, "y": y})
    model = bg.GLARMA("y ~ x", data, family="poisson", ar=[1], impute={"x": "ar(1)"})
    params = {"mu_intercept": 1.5, "mu_x": 0.5, "phi": 0.1, "x_intercept": 0.0}
    params |= {"x_ar_phi": 0.7, "x_ar_sd": 0.6, "x_sigma": 0.2}
    np.testing.assert_allclose(checked_densities(model, params), expected, atol=0.05)
    weights = np.exp(totals[:, -1] - logsumexp(totals[:, -1]))
    imputed = estimate_at(model, params).states()["x"][missing]
    np.testing.assert_allclose(imputed, weights @ draws[:, missing], atol=0.05)
