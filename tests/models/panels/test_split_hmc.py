"""An estimate's draws of the states, against posteriors on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg

DRAWS = 8000
EFFECTIVE = 1000
"""The sampler stops at 1,024 effective draws, and the paths are picked from among them."""


def assert_drawn_from(draws, grid, weights):
    """Compare the distribution functions at five quantiles, within four standard errors."""
    cdf = (weights.cumsum() - weights / 2) / weights.sum()
    levels = np.array([0.025, 0.2, 0.5, 0.8, 0.975])
    found = np.mean(np.ravel(draws)[:, None] < np.interp(levels, cdf, grid), axis=0)
    errors = np.sqrt(levels * (1 - levels) * (1 / EFFECTIVE + 1 / DRAWS))
    assert np.abs((found - levels) / errors).max() < 4


def next_level(grid, sd, likelihoods):
    """Filter a random walk from a flat start, and take one more step."""
    move = stats.norm.pdf(grid[:, None], grid, sd)
    weights = np.ones(len(grid))
    for likelihood in likelihoods:
        weights = move @ (weights * likelihood)
        weights /= weights.sum()
    return weights


def forecast_of(model):
    return model.mle().forecast(1, random_seed=0, draws=DRAWS)


@pytest.mark.parametrize("sigma", [0.2, pytest.param(0.03, marks=pytest.mark.slow)])
def test_a_level_after_a_run_of_values_below_the_limit(sigma):
    y = np.r_[1.5, 1.1, 1.3, 0.8, 0.4, np.zeros(15)]
    priors = {"mu_rw_sd": 0.5, "sigma": sigma}
    frame = pd.DataFrame({"y": y})
    model = bg.GEST("y ~ rw()", frame, censor_below=0.0, spacing="continuous", priors=priors)
    grid = np.linspace(-12, 4, 1601)
    law = stats.norm(grid, sigma)
    weights = next_level(grid, 0.5, [law.pdf(value) if value else law.cdf(0) for value in y])
    assert_drawn_from(forecast_of(model)["mu"], grid, weights)


def test_the_levels_of_series_of_counts_that_die_out():
    counts = {"a": [3, 1, *[0] * 12], "b": [4, 2, 5, 9, 7, 6, 8, 3, 2, 4, 1, 0, 2, 3]}
    frame = pd.DataFrame(counts).rename_axis("t").reset_index().melt("t", None, "g", "y")
    priors = {"mu_rw_sd": 0.8}
    model = bg.GEST("y ~ rw(by=g)", frame, family="poisson", time="t", group="g", priors=priors)
    mu = forecast_of(model)["mu"]
    grid = np.linspace(-20, 6, 801)
    for name, y in counts.items():
        weights = next_level(grid, 0.8, [stats.poisson.pmf(value, np.exp(grid)) for value in y])
        assert_drawn_from(np.log(mu.sel(group=name)), grid, weights)


def test_a_level_that_may_or_may_not_have_followed_an_outlier():
    y = np.r_[0.1, -0.2, 0.0, 0.3, 0.1, 2.0]
    priors = {"mu_rw_sd": 0.5, "sigma": 0.2, "nu": 3.0}
    frame = pd.DataFrame({"y": y})
    model = bg.GEST("y ~ rw()", frame, family="TF", spacing="continuous", priors=priors)
    grid = np.linspace(-4, 6, 801)
    weights = next_level(grid, 0.5, [stats.t.pdf(value, 3, grid, 0.2) for value in y])
    assert_drawn_from(forecast_of(model)["mu"], grid, weights)


def test_crossed_effects_on_the_mean_and_an_effect_on_the_scale():
    """Given the two scales the model is Gaussian, so the posterior is a sum over their grid."""
    frame = pd.DataFrame({"t": [0, 1, 2] * 2, "g": np.repeat(["a", "b"], 3)})
    frame["y"] = y = np.array([0.9, 1.0, 1.2, -2.0, 1.5, 0.3])
    priors = {"mu_intercept": 0.0, "mu_g_sd": 1.0, "mu_t_sd": 0.3}
    priors |= {"sigma_intercept": 0.0, "sigma_g_sd": 0.8}
    formula = "y ~ (1 | g) + (1 | t)"
    model = bg.GEST(formula, frame, sigma="(1 | g)", time="t", group="g", priors=priors)
    grid = np.linspace(-4, 4, 161)
    effects = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    cov = np.kron(np.eye(2), np.ones((3, 3))) + 0.3**2 * np.kron(np.ones((2, 2)), np.eye(3))
    cov = cov + np.exp(2 * np.repeat(effects, 3, axis=-1))[..., None] * np.eye(6)
    squares = np.linalg.solve(cov, y) @ y + (effects**2).sum(axis=-1) / 0.8**2
    weights = np.exp(-0.5 * (squares + np.linalg.slogdet(cov)[1]))
    sigma = forecast_of(model)["sigma"]
    assert_drawn_from(np.log(sigma.sel(group="a")), grid, weights.sum(axis=1))
    assert_drawn_from(np.log(sigma.sel(group="b")), grid, weights.sum(axis=0))
