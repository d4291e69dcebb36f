import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_gest.engines.markov.family import HAMILTON
from bayes_gest.kernels.markov.hamilton import follow_ranks, ranks_of
from bayes_gest.priors import Prior
from bayes_gest.processes.switching.markov_chain import Stochastic, stationary
from tests.support import markov
from tests.support.gradients import check_gradient


@pytest.mark.parametrize(("count", "order", "times"), [(2, 0, 1), (3, 1, 7), (2, 2, 7)])
def test_the_adjoint(count, order, times):
    rng, place = np.random.default_rng(0), np.array([-1, 0, 1, -1, 2, 3, 4])
    weights = rng.normal(size=7)
    check_gradient(
        lambda emission, transitions, start: (
            HAMILTON(emission, place, transitions, start)[0] @ weights
        ),
        {
            "emission": rng.normal(size=(5, count ** (order + 1))),
            "transitions": rng.dirichlet(np.ones(count), (times, count)),
            "start": rng.dirichlet(np.ones(count)),
        },
    )


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_stationary_law_is_the_limit_of_the_chain(count):
    matrices = np.random.default_rng(count).dirichlet(np.ones(count), (4, count))
    assert_allclose(stationary(matrices, count), list(map(markov.stationary, matrices)), rtol=1e-9)


def test_it_stays_exact_for_a_chain_that_seldom_moves():
    assert_allclose(stationary(np.array([[1, 1e-18], [3e-18, 1]]), 2), [0.75, 0.25])


@pytest.mark.parametrize("count", [2, 4])
def test_the_map_to_a_transition_matrix_has_its_inverse_and_its_jacobian(count):
    domain = Stochastic(count).under(Prior("Uniform", lower=0.3, upper=0.9), "transition")
    shape, gaps = (count, count), []
    # A row is fixed by its chance of staying and all but one of the shares of the rest.
    others = ~np.eye(count, dtype=bool)

    def coordinates(free):
        matrix = domain.constrain(free, shape, {})[0]
        shares = matrix[others].reshape(count, -1) / (1 - np.diag(matrix))[:, None]
        return np.c_[np.diag(matrix), shares[:, :-1]].ravel()

    for free in np.random.default_rng(0).normal(size=(3, domain.size(shape))):
        matrix, jacobian = domain.constrain(free, shape, {})
        assert domain.contains(matrix, shape, {})
        assert_allclose(domain.unconstrain(matrix, {}), free)
        steps = 1e-6 * np.eye(len(free))
        slopes = [(coordinates(free + h) - coordinates(free - h)) / 2e-6 for h in steps]
        gaps.append(np.linalg.slogdet(slopes)[1] - jacobian)
    assert np.ptp(gaps) < 1e-6


def test_ranks_give_back_their_regimes_and_are_uniform():
    rng = np.random.default_rng(0)
    transitions, start = rng.dirichlet(np.ones(3), (20_000, 3)), np.array([0.2, 0.3, 0.5])
    regimes = follow_ranks(rng.random(20_000), transitions, start)
    ranks = ranks_of(regimes, transitions, start, rng.random(20_000))
    assert (follow_ranks(ranks, transitions, start) == regimes).all()
    assert np.abs(np.sort(ranks) - np.linspace(0, 1, 20_000)).max() < 1.95 / np.sqrt(20_000)
