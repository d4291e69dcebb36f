"""The sampler that divides its steps, against posteriors that are known."""

import arviz as az
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.special import digamma
from scipy.stats import gamma, norm

from bayes_gest.compiler.recording import NotRecordableError
from bayes_gest.inference.nuts import walnuts
from bayes_gest.inference.nuts.walnuts import Interleaving, run_walnuts
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target


def sample(log_density, size, draws, cores=1, latent=0, interleaving=None, **settings):
    def start(seed):
        return np.random.default_rng(seed).normal(size=size + latent)

    sampling = Sampling(draws, 400, 4, cores, 1, False)._replace(**settings)
    target = Target(lambda x, _: log_density(x), size + latent)
    return run_walnuts(target, size, latent, start, sampling, interleaving=interleaving)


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


def test_it_draws_states_that_are_far_from_normal():
    """Each state is x plus the log of a gamma variable of shape 2, and x is normal."""

    def skewed(x):
        return -2 * (x[0] - 1) ** 2 + (2 * (x[1:] - x[0]) - pt.exp(x[1:] - x[0])).sum()

    run = sample(skewed, 1, 3000, latent=40)
    logs = np.stack(run.z) - run.x
    assert_within_four_errors(run.x[..., 0], 1.0)
    assert_within_four_errors((run.x[..., 0] - 1) ** 2, 0.25)
    assert_within_four_errors(logs.mean(axis=-1), digamma(2))
    assert_within_four_errors((logs < -1).mean(axis=-1), 1 - np.exp(-1 / np.e) * (1 + 1 / np.e))


def test_steps_do_not_shrink_as_normal_states_grow_in_number():
    scales = np.linspace(0.5, 2, 3001)
    run = sample(lambda x: -0.5 * (((x - 0.3) / scales) ** 2).sum(), 1, 200, latent=3000)
    assert run.stats["n_steps"].mean() < 5  # the usual leapfrog steps would need 15
    assert_within_four_errors((((np.stack(run.z) - 0.3) / scales[1:]) ** 2).mean(axis=-1), 1.0)


def test_cores_do_not_change_the_draws():
    one, two = (sample(lambda x: -(x**4).sum(), 2, 50, cores).x for cores in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_it_leaves_a_start_whose_density_is_far_below_the_rest():
    target = Target(lambda x, _: (-50 - pt.exp(-2 * x) - 3 * x).sum(), 1)
    sampling = Sampling(2000, 400, 8, 1, 1, False)
    x = run_walnuts(target, 1, 0, lambda _: np.array([-6.0]), sampling).x
    assert_within_four_errors(np.exp(-2 * x[..., 0]), 1.5)


@pytest.mark.parametrize(
    ("shape", "target_accept", "depth"),
    [(200.0, None, 1), (2.0, None, 2), (2.0, 0.2, 1)],
    ids=["nearly normal", "far from it", "far from it, with a low target"],
)
def test_orbits_are_one_quarter_turn_where_enough_are_accepted(shape, target_accept, depth):
    def log_density(x, _):
        return (shape * (x / shape**0.5 - pt.exp(x / shape**0.5))).sum()

    target = Target(log_density, 3)
    sampling = Sampling(5000, 200, 4, 1, 1, False, target_accept)
    run = run_walnuts(target, 3, 0, lambda _: np.full(3, -2.0), sampling)
    drawn = shape * np.exp(run.x[..., 0] / shape**0.5)
    assert_within_four_errors(drawn, shape)
    assert_within_four_errors(drawn < gamma.ppf(0.05, shape), 0.05)
    assert not run.stats["reached_max_treedepth"].any()
    assert np.median(run.stats["tree_depth"]) == depth


def quartic(x):
    return -(x**4).sum()


def test_target_accept_sets_the_step_size():
    # A thinned run takes orbits alone.
    runs = [sample(quartic, 20, 250, target_accept=x, thin=2).stats for x in (0.7, None, 0.98)]
    rates = [stats["acceptance_rate"].mean() for stats in runs]
    np.testing.assert_allclose(rates, [0.7, 0.85, 0.98], atol=0.05)
    assert (np.diff([stats["step_size"].mean() for stats in runs]) < 0).all()


def log_gammas(x):
    return (4 * (x / 2 - pt.exp(x / 2))).sum()


def test_turns_replace_most_orbits_in_a_round_posterior():
    run = sample(log_gammas, 5, 5000)
    assert np.mean(run.stats["n_steps"] == 3) > 0.9
    for drawn in np.moveaxis(4 * np.exp(run.x / 2), -1, 0):
        assert az.ess(drawn) > 1.25 * drawn.size  # orbits give about as many as there are draws
        assert_within_four_errors(drawn, 4.0)
        assert_within_four_errors(drawn < gamma.ppf(0.01, 4), 0.01)
        assert_within_four_errors(drawn > gamma.ppf(0.99, 4), 0.01)


def test_turns_take_shorter_steps_for_a_higher_target():
    usual, careful = (sample(log_gammas, 5, 200, target_accept=x).stats for x in (None, 0.995))
    assert careful["step_size"].mean() < 0.6 * usual["step_size"].mean()
    assert careful["acceptance_rate"].mean() > 0.985


def test_turns_leave_a_long_ridge_to_the_orbits():
    """With states there are no proposals, and a turn would cover a tenth of this ridge."""

    def ridge(x):
        return -50 * (x[0] - x[1]) ** 2 - 0.5 * x[1] ** 2

    run = sample(ridge, 1, 1000, latent=1)
    assert az.ess(run.x[..., 0]) > 400
    assert_within_four_errors(run.x[..., 0] ** 2, 1.01)


def test_proposals_reach_along_a_curved_arm(monkeypatch):
    def banana(x):
        return -0.5 * x[0] ** 2 - 8 * (x[1] - x[0] ** 2) ** 2

    run = sample(banana, 2, 4000)
    first, second = np.moveaxis(run.x, -1, 0)
    assert np.mean(run.stats["tree_depth"] == 0) >= 0.75
    assert_within_four_errors(second, 1.0)
    assert_within_four_errors(first > 2.3, norm.sf(2.3))
    assert_within_four_errors((second - first**2) ** 2, 1 / 16)
    np.testing.assert_allclose(run.stats["lp"], banana([first, second]), atol=1e-9)
    monkeypatch.setattr(walnuts, "_MOST_PROPOSED", 0)
    orbits = sample(banana, 2, 4000)
    assert az.ess(second) > az.ess(orbits.x[..., 1])
    assert run.stats["n_steps"].sum() < orbits.stats["n_steps"].sum()


def test_proposals_give_modes_their_shares_and_keep_within_the_support():
    def two_modes(x):
        peaks = 0.2 * pt.exp(-0.5 * (x[0] + 8) ** 2) + 0.8 * pt.exp(-0.5 * (x[0] - 8) ** 2)
        return pt.log(peaks) + pt.log(x[1]) * 3 - x[1]

    starts = iter([-8.0, -8.0, -8.0, 8.0])
    target = Target(lambda x, _: two_modes(x), 2)
    sampling = Sampling(2000, 200, 4, 1, 1, False)
    x = run_walnuts(target, 2, 0, lambda _: np.array([next(starts), 3.0]), sampling).x
    assert_within_four_errors(x[..., 0] > 0, 0.8)
    assert_within_four_errors(x[..., 1], 4.0)


def test_the_default_target_gives_the_same_draws_when_it_is_named():
    default, named = (sample(quartic, 2, 50, target_accept=rate).x for rate in (None, 0.85))
    np.testing.assert_array_equal(default, named)


@pytest.mark.parametrize("tune", [0, 1, 7])
def test_it_needs_no_warm_up(tune):
    x = sample(quartic, 2, 3000, tune=tune).x[..., 0]
    assert_within_four_errors(x**4, 0.25)


def test_the_statistics_describe_the_draws():
    run = sample(quartic, 2, 200, thin=3)
    np.testing.assert_allclose(run.stats["lp"], -(run.x**4).sum(axis=-1))
    assert {values.shape for values in run.stats.values()} == {(4, 200)}


@pytest.mark.parametrize("moving", [1, 35], ids=["half turns", "orbits"])
def test_orbits_take_turns_with_another_move(moving):
    """The last coordinate is the first plus a standard normal, and only the move changes it."""

    def log_density(x):
        return -0.5 * (x[:-1] ** 2).sum() - 0.5 * (x[-1] - x[0]) ** 2

    def make_move(rng):
        return lambda x: np.r_[x[:-1], x[0] + rng.normal()]

    interleaving = Interleaving(np.arange(moving), make_move)
    run = sample(log_density, 1, 600, latent=moving, interleaving=interleaving, tune=100)
    first = run.x[..., 0]
    assert_within_four_errors(first**2, 1.0)
    assert_within_four_errors(first * np.stack(run.z)[..., -1], 1.0)


def test_an_interrupt_stops_the_chains(monkeypatch):
    chains = []

    def interrupt(walkers, tune):
        chains.extend(walkers)
        raise KeyboardInterrupt

    monkeypatch.setattr(walnuts, "_report", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sample(quartic, 2, 1, cores=2, thin=10**6)
    assert len(chains) == 4
    assert not any(chain.stats[-1].any() for chain in chains)


def test_the_bar_counts_draws_and_divergences(capsys):
    run = sample(lambda x: (pt.log(x > -1) - x**2 / 2).sum(), 1, 100, progressbar=True)
    diverged = run.stats["diverging"].sum()
    assert diverged
    assert f"2000/2000 {diverged} diverged" in capsys.readouterr().err


@pytest.mark.slow
def test_the_draws_are_the_same_on_a_tape_and_compiled(monkeypatch):
    """The data have several types and ranks."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(5, 3, 2))
    is_used = rng.random((5, 3)) < 0.7

    def log_density(x, hold):
        fitted = (hold("design", design) * x[hold("order", np.array([1, 0]))]).sum(axis=-1)
        squares = pt.switch(hold("used", is_used), fitted**2, fitted**4)
        return -hold("weight", np.array(0.1)) * squares.sum()

    def refuse(*_):
        raise NotRecordableError

    def draws():
        sampling = Sampling(10, 10, 1, 1, 1, False)
        return run_walnuts(Target(log_density, 2), 2, 0, lambda _: np.ones(2), sampling).x

    on_tape = draws()
    monkeypatch.setattr("bayes_gest.inference.target.TapeRecording", refuse)
    np.testing.assert_allclose(draws(), on_tape, atol=1e-6)
