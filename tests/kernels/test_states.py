"""The kernels that start, build and whiten state paths, against dense linear algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_discrete_lyapunov

from bayes_gest.compiler.pick import PICK
from bayes_gest.kernels.mixture.moments import advance_moments
from bayes_gest.kernels.whitening.covariances import whitened_covariances, whitened_deviations
from bayes_gest.ops.states import CHOLESKY, PROPAGATE, STATIONARY_COV, WHITEN, WHITEN_SCALAR
from tests.support.dense import time_blocks
from tests.support.kernels import (
    GAPS,
    RNGS,
    SCALES,
    STATES,
    assert_close,
    check_adjoint,
    covariance,
    few,
    stable,
)

TIMES = st.integers(1, 20)


@few
@given(RNGS, TIMES, STATES, st.booleans(), SCALES)
def test_propagate(rng, n, m, varying, scale):
    transition, push = stable(rng, n if varying else 1, m), scale * rng.normal(size=(n, m))
    states = [push[0]]
    for t in range(1, n):
        states.append(transition[(t - 1) * varying] @ states[-1] + push[t])
    assert_close(PROPAGATE.run(transition, push), states)
    check_adjoint(PROPAGATE, [transition, push], rng)


@few
@given(RNGS, TIMES, STATES, SCALES)
def test_pick(rng, n, m, scale):
    source, places = scale * rng.normal(size=(n, m)), rng.integers(-3, n * m + 3, (m, 4))
    assert_close(PICK.run(source, places), np.pad(source.ravel(), 3)[places + 3], 0.0)
    check_adjoint(PICK, [source, places], rng)


@few
@given(RNGS, STATES, SCALES)
def test_stationary_cov(rng, m, scale):
    transition, cov = stable(rng, m), scale**2 * covariance(rng, m)
    assert_close(STATIONARY_COV.run(transition, cov), solve_discrete_lyapunov(transition, cov))
    check_adjoint(STATIONARY_COV, [transition, cov], rng, symmetric=["state_cov"])


@few
@given(RNGS, STATES, GAPS, SCALES)
def test_cholesky_with_states_of_no_variance(rng, m, gaps, scale):
    cov, kept = scale**2 * covariance(rng, m), rng.random(m) >= gaps
    cov, expected = cov * np.outer(kept, kept), np.zeros((m, m))
    expected[np.ix_(kept, kept)] = np.linalg.cholesky(cov[np.ix_(kept, kept)])
    assert_close(CHOLESKY.run(cov), expected)
    check_adjoint(CHOLESKY, [cov], rng, symmetric=["cov"])


def dense_shocks(shift, weight, design, transition, loading, start, start_precision):
    """Return the map from shocks to signals, and the shocks' prior precision and posterior."""
    n, r, s = len(shift), loading.shape[1], start.shape[1]
    reach = [np.pad(start, ((0, 0), (0, (n - 1) * r)))]
    for t in range(1, n):
        reach.append(transition[0] @ reach[-1])
        reach[-1][:, s + (t - 1) * r : s + t * r] += loading
    view = np.concatenate([design[t % len(design)] @ reach[t] for t in range(n)])
    prior = np.r_[start_precision, np.ones((n - 1) * r)]
    cov = np.linalg.inv(np.diag(prior) + view.T @ block_diag(*weight) @ view)
    return view, prior, cov @ view.T @ shift.ravel(), cov


@few
@given(RNGS, TIMES, st.integers(1, 3), STATES, st.integers(0, 3), st.booleans(), GAPS, SCALES)
def test_whiten_and_its_spread(rng, n, k, m, r, varying, gaps, scale):
    s, seen = rng.integers(1, m + 1), np.r_[True, rng.random(n - 1) >= gaps]
    shift = seen[:, None] * rng.normal(size=(n, k)) / scale
    weight = seen[:, None, None] * covariance(rng, n, k) / scale**2
    design, transition = rng.normal(size=(n if varying else 1, k, m)), stable(rng, 1, m)
    factors = scale * rng.normal(size=(m, r)), scale * rng.normal(size=(m, s))
    start_precision = np.r_[rng.integers(2), np.ones(s - 1)]
    system = shift, weight, design, transition, *factors, start_precision
    view, prior, centre, cov = dense_shocks(*system)

    z, free = rng.normal(size=len(cov)), np.arange(m)
    signal, terms, shocks, _, pivots, gains, *_ = WHITEN.run(z, *system, free)
    slope = np.stack([WHITEN.run(z + e, *system, free)[2] - shocks for e in np.eye(len(z))], 1)
    assert_close(shocks, centre + slope @ z)
    assert_close(slope @ slope.T, cov)
    assert_close(signal.ravel(), view @ shocks)
    assert_close(terms, [-0.5 * prior @ shocks**2, 0.5 * np.linalg.slogdet(cov)[1]])
    check_adjoint(WHITEN, [z, *system, free], rng, symmetric=["weight"])

    record = design, transition, *factors, pivots, gains
    assert_close(whitened_covariances(n, *record), time_blocks(view @ cov @ view.T, k))
    noise = rng.normal(size=(len(z), rng.integers(1, 8)))
    found = whitened_deviations(n, noise, *record).swapaxes(0, 1)
    assert_close(found.reshape(n * k, -1), view @ slope @ noise)


@few
@given(RNGS, TIMES, st.sampled_from([-0.7, 0.0, 0.9, 1.0]), GAPS, SCALES)
def test_whiten_scalar(rng, n, phi, gaps, scale):
    seen, z, (sd, first) = rng.random(n) >= gaps, rng.normal(size=n), scale * rng.uniform(0.1, 2, 2)
    shift, weight = seen * rng.normal(size=n) / scale, seen * rng.exponential(size=n) / scale**2
    matrices = map(np.array, ([[[1.0]]], [[[phi]]], [[sd]], [[first]], [1.0]))
    view, _, centre, cov = dense_shocks(shift, weight, *matrices)
    arguments = z, shift, weight, np.array([phi, sd, first])
    states, terms, shocks, _ = WHITEN_SCALAR.run(*arguments)
    root = np.linalg.cholesky(cov)
    assert_close(shocks, centre + root @ z)
    assert_close(states, view @ shocks)
    assert_close(terms, [-0.5 * shocks @ shocks, np.log(np.diag(root)).sum()])
    check_adjoint(WHITEN_SCALAR, arguments, rng)


@few
@given(RNGS, st.integers(1, 4), st.integers(1, 3), STATES, st.booleans(), SCALES)
def test_advance_moments(rng, draws, k, m, varying, scale):
    k, own = min(k, m), draws if varying else 1
    mean, push, gains = (scale * rng.normal(size=(*at, m)) for at in ([draws], [own], [draws, k]))
    cov, state_cov = scale**2 * covariance(rng, 2, draws, m)
    x_mean, x_cov = rng.normal(size=(draws, k)), covariance(rng, draws, k)
    transition, design = stable(rng, own, m), rng.normal(size=(own, k, m))
    found = advance_moments(
        mean, cov, gains, x_mean.T, x_cov.T, transition, state_cov, push, design
    )

    mean = (transition @ (mean + (x_mean[:, None] @ gains)[:, 0])[..., None])[..., 0] + push
    cov = transition @ (cov + gains.mT @ x_cov @ gains) @ transition.mT + state_cov
    root = np.linalg.cholesky(design @ cov @ design.mT)
    gains = np.linalg.solve(root, design @ cov)
    assert_close(found[0], mean)
    assert_close(found[1] + gains.mT @ gains, cov)
    assert_close(found[2], gains)
    assert_close(np.moveaxis(found[3], -1, 0), root)
    assert_close(found[4], np.matvec(design, mean).T)
