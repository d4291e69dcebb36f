"""With no `method`, a likelihood that fails its check gives way to one that passes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayes_gest as bg
from bayes_gest.inference.stencil import newton_on_stencils
from tests.support import hard_settings as hard

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")


def flat_walk(y, sd, density, grid):
    """Return the log-likelihood of a random walk with a flat start, on an even grid."""
    step = grid[1] - grid[0]
    kernel = step * stats.norm.pdf(
        step * np.arange(-(half := int(25 * sd / step)), half + 1), 0, sd
    )
    mass, total = np.full(len(grid), step), 0.0
    for value in y:
        mass = mass * density(value, grid)
        total += np.log(mass.sum())
        mass = np.convolve(mass / mass.sum(), kernel)[half : half + len(grid)]
    return total


@pytest.mark.slow
def test_binary_responses_have_the_estimate_and_the_error_of_a_grid():
    setting = hard.bernoulli(3.0, n=150)
    model = bg.GEST("y ~ rw()", pd.DataFrame({"y": setting.y}), family="bernoulli")

    def loss(log_sd):
        return -setting.flat({"mu_rw_sd": np.exp(log_sd)})

    best, estimate = optimize.minimize_scalar(loss, bounds=(-1, 1.2)), model.mle()
    sd, error = estimate.summary().loc["mu_rw_sd", ["estimate", "se"]]
    assert "(gaussian_sum)" in repr(estimate)
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=0.2)
    assert loss(np.log(sd)) - best.fun < 0.02
    curvature = (loss(best.x - 0.1) + loss(best.x + 0.1) - 2 * best.fun) / 0.01
    assert error / sd == pytest.approx(curvature**-0.5, rel=0.2)
    with pytest.warns(bg.ConvergenceWarning, match="Laplace's approximation.*Leave `method` out"):
        assert "(laplace)" in repr(model.mle("laplace"))


def test_a_start_far_beyond_the_wide_one_is_still_flat():
    """After 45 zeros, the first level may lie far below anything that a sampler's start allows."""
    y = hard.SETTINGS["Poisson, bursts among zeros"]().y[:100]
    model = bg.GEST("y ~ rw()", pd.DataFrame({"y": y}), family="poisson")
    grid = np.arange(-250, 9, 0.05)
    expected = flat_walk(y, 3.0, lambda count, x: stats.poisson.pmf(count, np.exp(x)), grid)
    assert model.log_likelihood({"mu_rw_sd": 3.0}) == pytest.approx(expected, abs=0.5)


def test_an_easy_model_keeps_laplace_s_method():
    model = bg.GEST("van_killed ~ rw()", bg.datasets.load("seatbelts"), family="poisson")
    assert model.mle().params == model.mle("laplace").params
    assert "(laplace)" in repr(model.mle())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("builder", "family", "shapes", "law"),
    [
        (bg.GEST, "TF", {"nu": 3}, stats.t(3)),
        (bg.GaussianSSM, "student_t", {"nu": 3}, stats.t(3)),
        (bg.GEST, "PE", {"nu": 1}, stats.laplace(0, 0.5**0.5)),
    ],
    ids=["t", "robust", "kink"],
)
def test_heavy_tails_and_a_shift_have_the_estimates_of_a_grid(builder, family, shapes, law):
    y = hard.level(0.5, 0.5, 3.0, n=100, shift=8.0).y
    grid = np.arange(y.min() - 15, y.max() + 15, 0.03)

    def loss(logs):
        sd, sigma = np.exp(logs)
        return -flat_walk(y, sd, lambda value, mu: law.pdf((value - mu) / sigma) / sigma, grid)

    estimate = builder("y ~ rw()", pd.DataFrame({"y": y}), family=family, priors=shapes).mle()
    found = np.log([estimate.params["mu_rw_sd"], estimate.params["sigma"]])
    best = optimize.minimize(loss, found, method="Nelder-Mead", options={"fatol": 0.01, "xatol": 1})
    assert estimate.log_likelihood == pytest.approx(-loss(found), abs=0.6)
    assert loss(found) - best.fun < 0.2
    low, high = estimate.profile("mu_rw_sd").iloc[0, 1:]
    assert low < np.exp(best.x[0]) < high < 2 * low


@pytest.mark.parametrize("noise", [0.005, 0.2])
def test_the_search_finds_a_noisy_maximum_and_its_curvature(noise):
    rng, root = np.random.default_rng(0), np.array([[2.0, 0, 0], [30, 10, 0], [0, 0.01, 0.02]])

    def heights(points):
        squares = (np.linalg.solve(root, points.T) ** 2).sum(axis=0)
        return -0.5 * squares + noise * rng.normal(size=len(points))

    summit = newton_on_stencils(
        heights, root @ [4, -3, 5], 0.7 * root, noise=noise, cost=1.0, longest=np.full(3, 1e6)
    )
    assert summit.converged
    assert np.linalg.norm(np.linalg.solve(root, summit.x)) < 0.02 + 3 * noise
    errors = np.linalg.norm(summit.basis, axis=1)
    np.testing.assert_allclose(errors, np.linalg.norm(root, axis=1), rtol=0.1 + noise)
