"""The Kalman filter's relatives, against the dense joint Gaussian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, solve_discrete_lyapunov

from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.interventions import intervention_statistics
from bayes_gest.kernels.robust import robust_filter
from bayes_gest.ops.kalman import _FILTER, _SCALAR, filter_density, quick_density, scalar_density
from bayes_gest.ops.matrices import read_matrices
from bayes_gest.ops.states import STATIONARY_COV
from tests.support.dense import dense_posterior, random_problem, rescaled
from tests.support.gradients import check_gradient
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
    with_gaps,
)

SERIES = st.integers(1, 3)
DIFFUSE = st.lists(st.booleans(), min_size=1, max_size=5)


@few
@given(RNGS, SERIES, DIFFUSE, st.booleans(), st.booleans(), GAPS, SCALES)
def test_kalman_adjoint(rng, p, diffuse, varying, keep_all, gaps, scale):
    y, matrices = rescaled(*random_problem(rng, 18, p, len(diffuse), varying, gaps), scale)
    y, system, _ = read_matrices(y, diffuse=diffuse, **matrices)
    arguments = [y, *system, np.arange(len(system.start_mean)), keep_all]
    without = [] if keep_all else ["design"]
    check_adjoint(_FILTER, arguments, rng, symmetric=["state_cov", "start_cov"], without=without)


@given(RNGS, st.booleans(), st.booleans(), GAPS, SCALES, st.sampled_from([None, "noise", "design"]))
def test_the_scalar_filter_is_the_dense_one(rng, diffuse, varying, gaps, scale, without):
    y, matrices = rescaled(*random_problem(rng, 18, 1, 1, varying, gaps), scale)
    y[3], matrices["diffuse"] = scale, [diffuse]
    if without == "design":
        matrices["design"] = matrices["design"] * (np.arange(18) > 1)[:, None, None]
    expected = dense_posterior(y, **matrices)[0]
    y, system, _ = read_matrices(y, **matrices)
    assert scalar_density(y, system).sum() == pytest.approx(expected, rel=1e-9)
    if without == "noise":
        system = system._replace(obs_var=0 * system.obs_var)
    assert_close(scalar_density(y, system), filter_density(y, system, np.arange(0)))
    check_adjoint(_SCALAR, [y, *system], rng)


def test_the_scalar_filter_gives_no_density_where_nothing_varies():
    still = {"design": [[1]], "obs_cov": [[0]], "transition": [[1]], "state_cov": [[0]]}
    y, system, _ = read_matrices([1.0, 2.0], **still)
    assert list(scalar_density(y, system)) == [0, -np.inf]


@few
@given(RNGS, SERIES, DIFFUSE, st.booleans(), GAPS, SCALES)
def test_intervention_statistics_are_those_of_generalised_least_squares(
    rng, p, diffuse, varying, gaps, scale
):
    y, matrices = rescaled(*random_problem(rng, 18, p, len(diffuse), varying, gaps), scale)
    y[:6], matrices["diffuse"] = np.nan_to_num(y[:6]), diffuse
    found = intervention_statistics(*read_matrices(y, **matrices)[:2])
    assert (np.isnan(found) == np.isnan(y)).all()
    t, i = rng.choice(np.argwhere(~np.isnan(y)))
    for kind, rows in enumerate([t, slice(t, None)]):
        change = np.zeros(y.shape)
        change[rows, i] = scale
        # The log-likelihood is quadratic in the size of the change.
        low, middle, high = (dense_posterior(y - c * change, **matrices)[0] for c in (-1, 0, 1))
        expected = 0.5 * (high - low) / np.sqrt(2 * middle - high - low)
        assert found[kind, t, i] == pytest.approx(expected, abs=1e-6)


def level_and_stationary_part(rng, n, m, level, gaps, scale):
    """Return a series that may be missing at its end, and a system that suits `quick_density`."""
    y = scale * rng.normal(size=(n, 1))
    y[n - int(gaps * (n - 7)) :] = np.nan
    transition, cov = stable(rng, m), scale**2 * covariance(rng, m)
    walk = np.eye(int(level))
    return y, LinearSystem(
        rng.uniform(0.5, 1.5, size=(1, 1, m + level)),
        np.array([[scale**2]]),
        block_diag(walk, transition)[None],
        block_diag(0.1 * scale**2 * walk, cov)[None],
        scale * rng.normal(size=(rng.choice([1, n]), m + level)),
        np.zeros(m + level),
        block_diag(0 * walk, solve_discrete_lyapunov(transition, cov)),
        np.arange(int(level)),
    )


RANK_ONE = given(RNGS, st.integers(8, 70), STATES, st.booleans(), st.integers(2, 6), GAPS, SCALES)


@few
@RANK_ONE
def test_the_rank_one_filter(rng, n, m, level, handover, gaps, scale):
    y, system = level_and_stationary_part(rng, n, m, level, gaps, scale)
    expected = dense_posterior(
        y,
        design=system.design,
        obs_cov=system.obs_var,
        transition=system.transition,
        state_cov=system.state_cov,
        state_intercept=system.drift,
        initial_cov=system.start_cov,
        diffuse=np.arange(m + level) < level,
    )[0]
    found = quick_density(y, system, np.arange(0), handover)
    assert found.sum() == pytest.approx(expected, abs=1e-7)


@settings(max_examples=10)
@RANK_ONE
def test_the_rank_one_adjoint(rng, n, m, level, handover, gaps, scale):
    y, system = level_and_stationary_part(rng, n, m, level, gaps, scale)
    weights, own = rng.normal(size=n), np.eye(m + level)[int(level) :]

    def cost(shift, noise, phi, cov, drift):
        start_cov = own.T @ STATIONARY_COV(phi, scale**2 * cov) @ own
        moved = system._replace(
            obs_var=scale**2 * noise,
            transition=system.transition * (1 - own.T @ np.ones((m, m)) @ own) + own.T @ phi @ own,
            state_cov=system.state_cov + scale**2 * own.T @ (cov - first["cov"]) @ own,
            drift=scale * drift,
            start_cov=start_cov,
        )
        free = np.arange(int(level), m + level)
        return (weights * quick_density(y + scale * shift, moved, free, handover)).sum()

    first = {
        "shift": np.zeros((n, 1)),
        "noise": [[1.0]],
        "phi": own @ system.transition[0] @ own.T,
        "cov": own @ system.state_cov[0] @ own.T / scale**2,
        "drift": system.drift / scale,
    }
    check_gradient(cost, first, symmetric=["cov"])


@pytest.mark.parametrize("gap", [[2], [20], slice(8), slice(4, None)], ids=str)
def test_the_rank_one_filter_refuses_gaps(gap):
    y, system = level_and_stationary_part(np.random.default_rng(0), 30, 2, True, 0.0, 1.0)
    y[gap] = np.nan
    with pytest.raises(ValueError, match="gaps"):
        quick_density(y, system, np.arange(0), 5)


def test_the_rank_one_filter_leaves_an_infinite_coefficient_to_the_sampler():
    y, system = level_and_stationary_part(np.random.default_rng(0), 30, 2, True, 0.0, 1.0)
    with np.errstate(invalid="ignore"):
        y = y - np.inf * (np.arange(30) % 3)[:, None]
    assert not np.isfinite(quick_density(y, system, np.arange(0), 5).sum())


@few
@given(RNGS, st.integers(1, 15), STATES, st.booleans(), GAPS, SCALES)
def test_the_robust_filter_with_normal_shocks_is_gaussian(rng, n, m, varying, gaps, scale):
    y, times = with_gaps(rng, scale * rng.normal(size=n), gaps), n if varying else 1
    design, drift = rng.normal(size=(times, m)), scale * rng.normal(size=(times, m))
    transition, (state_cov, start_cov) = stable(rng, m), scale**2 * covariance(rng, 2, m)
    system = design, transition, state_cov, drift, start_cov, scale**2
    laws, states, _ = robust_filter(y, *system, np.inf, np.inf, 1.0, False, np.zeros(0))
    loglik, mean, cov = dense_posterior(
        y,
        design=design[:, None],
        obs_cov=[[scale**2]],
        transition=transition,
        state_cov=state_cov,
        state_intercept=drift,
        initial_cov=start_cov,
    )
    assert laws[0].sum() == pytest.approx(loglik, abs=1e-8)
    assert_close(states[0, :m], cov[-m:, -m:])
    assert_close(states[0, m], mean[-1])


@few
@given(RNGS, st.integers(1, 15), st.sampled_from([1.0, 3.0, 30.0]), GAPS, SCALES)
def test_the_robust_filter_with_known_states_has_student_errors(rng, n, degrees, gaps, scale):
    y, zero = with_gaps(rng, scale * rng.standard_t(degrees, n), gaps), np.zeros((1, 1))
    laws = robust_filter(y, *[zero] * 5, scale**2, degrees / 2, np.inf, 1.0, True, np.zeros(0))[0]
    law, seen = stats.t(degrees, scale=scale), ~np.isnan(y)
    # The integral over the errors' scale is by quadrature.
    np.testing.assert_allclose(laws[0], np.nan_to_num(law.logpdf(y)), atol=1e-3)
    np.testing.assert_allclose(laws[3, seen], law.cdf(y[seen]), atol=1e-3)
