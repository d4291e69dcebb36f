"""Kernels whose transition leaves most states as they are, against the same model in another basis.

A rotation of the states fills the transition in, so that no state can be left out.
"""

import numpy as np
import pytensor.tensor as pt
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.whitening.covariances import whitened_covariances
from bayes_gest.ops.kalman import filter_density
from bayes_gest.ops.states import WHITEN
from tests.support.gradients import check_gradient

N, M = 30, 11
RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(N, 1, M))
Y = RNG.normal(size=(N, 1))
FREE = np.array([7, 8])
ROTATION = ortho_group.rvs(M, random_state=0)
# A trend in states 2 and 3, and two free states. The second of those happens to be a walk.
FIXED = np.diag(~np.isin(np.arange(M), FREE)) + np.eye(M, k=1) * (np.arange(M) == 3)
BLOCK = np.diag([0.6, 1.0])
LOADING = np.eye(M)[:, [0, 3, 7, 8]] * 0.3


def transition_of(block):
    return FIXED + np.eye(M)[:, FREE] @ block @ np.eye(M)[FREE]


def densities(block, loading, basis):
    loading = basis @ loading
    system = LinearSystem(
        DESIGN @ basis.T,
        np.ones((1, 1)),
        (basis @ transition_of(block) @ basis.T)[None],
        (loading @ loading.T)[None],
        np.zeros((1, M)),
        np.zeros(M),
        np.eye(M),
        FREE[:0],
    )
    return filter_density(Y, system, FREE)


def whitened(block, loading, basis):
    system = (basis @ transition_of(block) @ basis.T)[None], basis @ loading, basis
    z = np.cos(np.arange(M + 4 * (N - 1)))
    design = DESIGN @ basis.T
    return WHITEN.run(z, Y, np.ones((N, 1, 1)), design, *system, np.ones(M), FREE), design, system


def test_the_filter_and_the_whitening_ignore_the_basis():
    results = []
    for basis in np.eye(M), ROTATION:
        (signal, terms, _, _, pivots, gains, *_), design, system = whitened(BLOCK, LOADING, basis)
        variances = whitened_covariances(N, design, *system, pivots, gains)
        results.append((densities(BLOCK, LOADING, basis), signal, terms, variances))
    for found, wanted in zip(*results, strict=True):
        assert_allclose(found, wanted, atol=1e-9)


def test_adjoints():
    def total(block, loading):
        block, loading = pt.as_tensor(block), pt.as_tensor(loading)
        signal, terms, *_ = whitened(block, loading, np.eye(M))[0]
        return densities(block, loading, np.eye(M)).sum() + (signal * Y).sum() + terms.sum()

    check_gradient(total, {"block": BLOCK, "loading": LOADING})
