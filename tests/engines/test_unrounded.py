"""Sampling and scoring a moving mean and a moving scale behind rounded values."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayes_gest as bg
from tests.support.shared import reference_data

OPTIONS = {"random_seed": 1, "progressbar": False, "cores": 1}
FIXED = {"mu_intercept": 0.0, "mu_ar_phi": 0.9, "sigma_intercept": -1.5, "sigma_ar_phi": 0.8}
FIXED |= {"sigma_ar_sd": 0.8}


def autoregressions(phi, sd, shape, rng):
    paths = sd * rng.standard_normal(shape)
    paths[0] /= np.sqrt(1 - phi**2)
    for t in range(1, len(paths)):
        paths[t] += phi * paths[t - 1]
    return paths


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("y", "sd", "is_panel"),
    [
        ([0, 1, 1, np.nan, 0, 0], 0.5, False),
        pytest.param([0, 1, 1, 2, 0, 0], 0.5, True, marks=pytest.mark.slow, id="panel"),
        pytest.param([0] * 14 + [1, 1], 0.15, False, marks=pytest.mark.slow, id="long run"),
    ],
)
def test_the_posterior_is_that_of_prior_draws_weighted_by_their_intervals(y, sd, is_panel):
    y, rng = np.array(y, float), np.random.default_rng(0)
    mu = autoregressions(0.9, sd, (len(y), 200_000), rng)
    log_sigma = -1.5 + autoregressions(0.8, 0.8, mu.shape, rng)
    law = stats.norm(mu, np.exp(log_sigma))
    weights = np.nanprod(law.cdf(y[:, None] + 0.5) - law.cdf(y[:, None] - 0.5), axis=0)
    weights /= weights.sum()
    priors = FIXED | {"mu_ar_sd": sd}
    options = {"priors": priors, "resolution": 1}
    if is_panel:  # with an unrelated second series
        data = {"y": np.r_[y, -y], "g": np.repeat(["a", "b"], 6), "t": np.tile(np.arange(6), 2)}
        terms = "ar(1, by=g)"
        model = bg.GEST(f"y ~ {terms}", data, sigma=terms, group="g", time="t", **options)
    else:
        model = bg.GEST("y ~ ar(1)", {"y": y}, sigma="ar(1)", **options)
    states = model.fit(draws=1000, chains=2, **OPTIONS).states()
    if is_panel:
        states = states.sel(group="a")
    pairs = (states["mu"], mu), (states["mu"] ** 2, mu**2), (np.log(states["sigma"]), log_sigma)
    for found, known in pairs:
        for draws, row in zip(np.moveaxis(found.values, -1, 0), known, strict=True):
            mean = row @ weights
            error = np.hypot(az.mcse(draws), np.linalg.norm(weights * (row - mean)))
            assert abs(draws.mean() - mean) < 4 * error


def simulated(seed, n=400):
    """Return noise whose log scale is a walk with steps of 0.1, pinned near 0.5 at both ends."""
    rng = np.random.default_rng(seed)
    walk = np.cumsum(0.1 * rng.standard_normal(n))
    walk -= np.linspace(walk[0], walk[-1], n)
    return 0.5 * np.exp(walk) * rng.standard_normal(n), np.cumsum(0.1 * rng.standard_normal(n))


@pytest.mark.study
@pytest.mark.parametrize("terms", ["1", "rw()"])
def test_rounding_does_not_inflate_the_movement_of_the_scale(terms):
    noise, level = simulated(0)
    y = 20 + noise + (level if terms == "rw()" else 0.0)
    exact, rounded = (
        bg.GEST(f"y ~ {terms}", {"y": values}, sigma="rw()").fit(**OPTIONS).summary()
        for values in (y, np.round(y))
    )
    gap = rounded.loc["sigma_rw_sd", "mean"] - exact.loc["sigma_rw_sd", "mean"]
    assert abs(gap) < 2 * exact.loc["sigma_rw_sd", "sd"]


@pytest.mark.study
@pytest.mark.filterwarnings("error::bayes_gest.BayesGestWarning")
def test_the_river_converges_at_default_settings():
    river = reference_data("river_flow")
    model = bg.GEST("flow ~ rw() + spline(temperature)", river, family="gamma", sigma="rw()")
    summary = model.fit(random_seed=1, progressbar=False).summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
