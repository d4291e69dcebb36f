import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov

from bayes_gest.kernels.whitening.covariances import whitened_covariances
from bayes_gest.kernels.whitening.scalar import whiten_scalar
from bayes_gest.kernels.whitening.whiten import whiten
from bayes_gest.ops.states import CHOLESKY, PROPAGATE, STATIONARY_COV, WHITEN, WHITEN_SCALAR
from tests.support.gradients import check_gradient


def problem(n=7, k=2, m=5, r=2, s=4):
    rng = np.random.default_rng(n + m)
    root = rng.normal(size=(n, k, k))
    root[2] = 0.0  # a missing time
    return {
        "z": rng.normal(size=s + (n - 1) * r),
        "shift": rng.normal(size=(n, k)),
        "weight": root @ root.swapaxes(1, 2),
        "design": rng.normal(size=(n, k, m)),
        "transition": 0.4 * rng.normal(size=(1, m, m)),
        "loading": rng.normal(size=(m, r)),
        "start": rng.normal(size=(m, s)),
        "start_precision": np.arange(s) % 2.0,
        "free": np.arange(m),
    }


@pytest.mark.parametrize("shape", [{}, {"k": 1, "m": 2, "r": 0, "s": 2}, {"m": 7, "r": 7, "s": 1}])
def test_whitening_maps_standard_normals_to_the_dense_posterior(shape):
    inputs = problem(**shape)
    z, shift, weight, design, transition, loading, start, precision, _ = inputs.values()
    n, r, s = len(shift), loading.shape[1], len(precision)
    reach = [np.pad(start, ((0, 0), (0, len(z) - s)))]
    for t in range(1, n):
        reach.append(transition[0] @ reach[-1])
        reach[-1][:, s + (t - 1) * r : s + t * r] += loading
    view = block_diag(*design) @ np.concatenate(reach)
    prior = np.r_[precision, np.ones(len(z) - s)]
    cov = np.linalg.inv(np.diag(prior) + view.T @ block_diag(*weight) @ view)

    def shocks(z):
        return whiten(*(inputs | {"z": z}).values())[2]

    centre = shocks(0 * z)
    slope = np.stack([shocks(unit) - centre for unit in np.eye(len(z))], axis=1)
    np.testing.assert_allclose(centre, cov @ view.T @ shift.ravel(), atol=1e-10)
    np.testing.assert_allclose(slope @ slope.T, cov, atol=1e-10)
    signal, terms, u, _, pivots, gains, *_ = whiten(*inputs.values())
    np.testing.assert_allclose(signal.ravel(), view @ u, atol=1e-10)
    np.testing.assert_allclose(terms, [-0.5 * prior @ u**2, np.linalg.slogdet(slope)[1]])
    variances = whitened_covariances(n, design, transition, loading, start, pivots, gains)
    np.testing.assert_allclose(
        np.einsum("tii->ti", variances).ravel(), np.diag(view @ cov @ view.T)
    )


def test_whitening_gradient():
    inputs = problem(n=20)
    weights = np.random.default_rng(1).normal(size=inputs["shift"].shape)

    def cost(**variables):
        signal, terms, *_ = WHITEN(*(inputs | variables).values())
        return (weights * signal).sum() + 0.7 * terms[0] + 1.3 * terms[1]

    check_gradient(cost, {name: inputs[name] for name in WHITEN.gradients}, symmetric=["weight"])


def test_scalar_whitening_equals_the_general_one_and_has_its_gradient():
    rng = np.random.default_rng(0)
    (z, shift, weights), weight = rng.normal(size=(3, 900)), 5 * rng.exponential(size=900)
    system = np.array([0.8, 0.6, 1.7])
    phi, sd, first = system
    general = whiten(
        z, shift[:, None], weight[:, None, None], [[[1]]], [[[phi]]], [[sd]], [[first]], [1], []
    )
    for found, expected in zip(whiten_scalar(z, shift, weight, system)[:3], general, strict=False):
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-10)

    def cost(z, shift, weight, system):
        states, terms, *_ = WHITEN_SCALAR(z, shift, weight, system)
        return (weights * states).sum() + 0.7 * terms[0] + 1.3 * terms[1]

    check_gradient(cost, {"z": z, "shift": shift, "weight": weight, "system": system})


@pytest.mark.parametrize("times", [1, 6])
def test_propagation_and_its_gradient(times):
    rng = np.random.default_rng(0)
    transition, (push, weights) = rng.normal(size=(times, 3, 3)), rng.normal(size=(2, 6, 3))
    states = [push[0]]
    for t in range(1, 6):
        states.append(transition[(t - 1) % times] @ states[-1] + push[t])
    np.testing.assert_allclose(PROPAGATE.run(transition, push), states)
    check_gradient(
        lambda transition, push: (weights * PROPAGATE(transition, push)).sum(),
        {"transition": transition, "push": push},
    )


def test_stationary_factor_and_its_gradient():
    turn, root, weights = np.random.default_rng(0).normal(size=(3, 5, 5))
    transition, cov = 0.95 * turn / np.abs(np.linalg.eigvals(turn)).max(), root @ root.T
    np.testing.assert_allclose(
        CHOLESKY.run(STATIONARY_COV.run(transition, cov)),
        np.linalg.cholesky(solve_discrete_lyapunov(transition, cov)),
    )
    check_gradient(
        lambda transition, cov: (weights * CHOLESKY(STATIONARY_COV(transition, cov))).sum(),
        {"transition": transition, "cov": cov},
        symmetric=["cov"],
    )
    assert np.isnan(STATIONARY_COV.run([[1.0]], [[1.0]])).all()
    singular = CHOLESKY.run(root[:, :2] @ root[:, :2].T)
    np.testing.assert_allclose(singular @ singular.T, root[:, :2] @ root[:, :2].T, atol=1e-12)
