"""The sampler that divides its steps, against posteriors that are known."""

import arviz as az
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.special import digamma
from scipy.stats import gamma, norm

from bayes_gest.inference.nuts.walnuts import run_walnuts
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target


def sample(log_density, size, draws, cores=1, latent=0):
    def start(seed):
        return np.random.default_rng(seed).normal(size=size + latent)

    sampling = Sampling(draws, 400, 4, cores, 1, False, 0.8)
    target = Target(lambda x, _: log_density(x), size + latent)
    return run_walnuts(target, size, latent, start, sampling)


def assert_within_four_errors(draws, wanted):
    draws = draws.astype(float)
    assert abs(draws.mean() - wanted) < 4 * az.mcse(draws) < 0.25 * draws.std()


def test_it_draws_a_normal_whose_scales_differ():
    scales = np.array([0.05, 1.0, 20.0])
    x = sample(lambda x: -0.5 * ((x / scales) ** 2).sum(), 3, 4000).x / scales
    for own in np.moveaxis(x, -1, 0):
        assert_within_four_errors(own, 0.0)
        assert_within_four_errors(own**2, 1.0)


def test_it_goes_down_the_neck_of_a_funnel():
    def funnel(x):
        return -(x[0] ** 2) / 18 - 0.5 * (x[1:] ** 2).sum() * pt.exp(-x[0]) - 1.5 * x[0]

    run = sample(funnel, 4, 30_000)
    assert_within_four_errors(run.x[..., 0], 0.0)
    assert_within_four_errors(run.x[..., 0] < -5, norm.cdf(-5 / 3))
    assert run.stats["diverging"].mean() < 1e-4


def test_split_steps_draw_states_that_are_far_from_their_normal_law():
    """Each state is x plus the log of a gamma variable of shape 2, and x is normal."""

    def skewed(x):
        return -2 * (x[0] - 1) ** 2 + (2 * (x[1:] - x[0]) - pt.exp(x[1:] - x[0])).sum()

    run = sample(skewed, 1, 3000, latent=40)
    logs = np.stack(run.z) - run.x
    assert_within_four_errors(run.x[..., 0], 1.0)
    assert_within_four_errors((run.x[..., 0] - 1) ** 2, 0.25)
    assert_within_four_errors(logs.mean(axis=-1), digamma(2))
    assert_within_four_errors((logs < -1).mean(axis=-1), 1 - np.exp(-1 / np.e) * (1 + 1 / np.e))


def test_split_steps_do_not_shrink_as_normal_states_grow_in_number():
    scales = np.linspace(0.5, 2, 3001)
    run = sample(lambda x: -0.5 * (((x - 0.3) / scales) ** 2).sum(), 1, 200, latent=3000)
    assert run.stats["n_steps"].mean() < 5  # leapfrog steps would need 15
    assert_within_four_errors((((np.stack(run.z) - 0.3) / scales[1:]) ** 2).mean(axis=-1), 1.0)


def test_cores_do_not_change_the_draws():
    one, two = (sample(lambda x: -(x**4).sum(), 2, 50, cores).x for cores in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_it_leaves_a_start_whose_density_is_far_below_the_rest():
    target = Target(lambda x, _: (-50 - pt.exp(-2 * x) - 3 * x).sum(), 1)
    sampling = Sampling(2000, 400, 8, 1, 1, False, 0.8)
    x = run_walnuts(target, 1, 0, lambda _: np.array([-6.0]), sampling).x
    assert_within_four_errors(np.exp(-2 * x[..., 0]), 1.5)


@pytest.mark.parametrize("shape", [50.0, 2.0], ids=["nearly normal", "far from it"])
def test_only_a_nearly_normal_posterior_takes_one_gradient_for_a_draw(shape):
    def log_density(x, _):
        return (shape * (x / shape**0.5 - pt.exp(x / shape**0.5))).sum()

    target, sampling = Target(log_density, 3), Sampling(5000, 200, 4, 1, 1, False, 0.8)
    run = run_walnuts(target, 3, 0, lambda _: np.full(3, -2.0), sampling)
    drawn = shape * np.exp(run.x[..., 0] / shape**0.5)
    assert_within_four_errors(drawn, shape)
    assert_within_four_errors(drawn < gamma.ppf(0.05, shape), 0.05)
    assert not run.stats["reached_max_treedepth"].any()
    assert (run.stats["n_steps"].mean() < 1.1) == (shape > 10)
