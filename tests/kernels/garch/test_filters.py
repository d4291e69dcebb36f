"""The filters with GARCH errors, against plain loops and the dense joint Gaussian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayes_gest.engines.garch.filters import ExactFilter, ParticleSettings, variances_of
from bayes_gest.engines.garch.resolution import LADDER
from bayes_gest.kernels.garch.problem import StateEquation
from bayes_gest.kernels.regimes import filters as regime_filters
from bayes_gest.ops.garch import _GENERAL, _SCALAR, at_rest, garch_filter, no_states
from tests.support.dense import dense_posterior
from tests.support.garch import dense_filter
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

TIMES, SERIES = st.integers(2, 8), st.integers(1, 3)
ORDERS = st.tuples(st.integers(1, 3), st.integers(0, 2), st.booleans())


def random_weights(rng, p, orders):
    """Return the arguments of `dense_filter` that set the errors' law, in units of 1."""
    error_lags, variance_lags, asymmetric = orders
    cov = covariance(rng, p) + np.eye(p)
    return {
        "omega": rng.uniform(0.2, 1.0, p),
        "alpha": rng.uniform(0.0, 0.1, (p, error_lags)),
        "gamma": rng.uniform(0.0, 0.1, (p, error_lags * asymmetric)),
        "beta": rng.uniform(0.0, 0.25, (p, variance_lags)),
        "corr": cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))),
    }


def in_units(weights, scale):
    scaled = weights | {"omega": scale**2 * weights["omega"]}
    return at_rest(**{name: value[None] for name, value in scaled.items()})


def random_model(rng, n, p, m, orders, diffuse, gaps, scale, design=None):
    """Return y, the matrices, the weights, and their log-likelihood once y is times ``scale``."""
    y, weights = with_gaps(rng, rng.normal(size=(n, p)), gaps), random_weights(rng, p, orders)
    y[0] = np.r_[rng.normal(), np.full(p - 1, np.nan)]  # all that a diffuse state needs
    matrices = {
        "design": rng.uniform(0.5, 1.5, (n, p, m)) if design is None else design,
        "transition": np.eye(1) if diffuse and m == 1 else stable(rng, m),
        "state_cov": covariance(rng, m),
        "initial_cov": covariance(rng, m),
        "diffuse": np.arange(m) < diffuse,
    }
    loglik = dense_filter(y, **weights, **matrices, first=int(diffuse))
    return y, matrices, weights, loglik - (np.isfinite(y).sum() - diffuse) * np.log(scale)


def by_time(rng, n, weights, scale):
    """Return the arguments of `at_rest`, with coefficients that change at every time."""
    given = {name: value[None] for name, value in weights.items()}
    given["omega"] = scale**2 * given["omega"] * rng.uniform(0.5, 1.5, (n, 1))
    return given | {k: given[k] * rng.uniform(0.5, 1.5, (n, 1, 1)) for k in ("alpha", "beta")}


def plain_variances(z, omega, alpha, gamma, beta, corr):
    """Return the variances (n, p), by the recursion as it is usually written."""
    rest = omega[0] / (1 - alpha[0].sum(1) - gamma[0].sum(1) / 2 - beta[0].sum(1))
    past = [np.array([rest, rest / 2, rest])] * 3
    for t, row in enumerate(z):
        variance = omega[t] + sum(
            weights[t % len(weights), :, j] * past[-1 - j][kind]
            for kind, weights in enumerate([alpha, gamma, beta])
            for j in range(weights.shape[2])
        )
        known, expected = [row**2, row**2 * (row < 0), variance], [variance, variance / 2, variance]
        past.append(np.where(np.isnan(row), expected, known))
    return np.array(past)[3:, 2]


@few
@given(RNGS, TIMES, SERIES, ORDERS, GAPS, SCALES)
def test_with_no_states_the_filter_is_the_plain_recursion(rng, n, p, orders, gaps, scale):
    z = with_gaps(rng, scale * rng.normal(size=(n, p)), gaps)
    given = by_time(rng, n, random_weights(rng, p, orders), scale)
    found = garch_filter(z, no_states(p), at_rest(**given), asymmetric=True)
    assert_close(found.volatility**2, plain_variances(z, **given))


@few
@given(RNGS, TIMES, SERIES, STATES, ORDERS, st.booleans(), GAPS, SCALES)
def test_the_general_filter(rng, n, p, m, orders, diffuse, gaps, scale):
    y, matrices, weights, loglik = random_model(rng, n, p, m, orders, diffuse, gaps, scale)
    design, transition, state_cov, start_cov, _ = matrices.values()
    system = design, transition[None], scale**2 * state_cov[None], np.zeros((1, m))
    start = np.zeros(m), scale**2 * start_cov, np.arange(int(diffuse))
    arguments = scale * y, *system, *start, *in_units(weights, scale)[:4], True, np.arange(m), True
    assert _GENERAL.run(*arguments)[0].sum() == pytest.approx(loglik, abs=1e-7)
    check_adjoint(_GENERAL, arguments, rng, symmetric=["state_cov", "start_cov", "corr"])


@few
@given(RNGS, TIMES, ORDERS, st.booleans(), GAPS, SCALES)
def test_the_scalar_filter(rng, n, orders, diffuse, gaps, scale):
    y, matrices, weights, loglik = random_model(
        rng, n, 1, 1, orders, diffuse, gaps, scale, np.eye(1)
    )
    system = [matrices["transition"].item(), 0.0, scale**2 * matrices["initial_cov"].item()]
    garch, state_cov = in_units(weights, scale), scale**2 * matrices["state_cov"][None]
    arguments = scale * y, system, state_cov, diffuse, *garch[:3], True
    assert _SCALAR.run(*arguments)[0].sum() == pytest.approx(loglik, abs=1e-7)
    check_adjoint(_SCALAR, arguments, rng)


@few
@given(RNGS, TIMES, SERIES, STATES, st.integers(0, 2), st.booleans(), GAPS, SCALES)
def test_the_regime_filters_resume_anywhere(rng, n, p, m, k, diffuse, gaps, scale):
    filters = [
        (regime_filters.advance_scalar, 1, 1, regime_filters.SCALAR_STATE),
        (regime_filters.advance_matrix, p, m, regime_filters.matrix_state(p, m, int(diffuse))),
    ]
    for advance, p, m, size in filters:
        y, matrices, weights, loglik = random_model(rng, n, p, m, (1, 1, 0), diffuse, gaps, scale)
        design, transition, state_cov, start_cov, _ = matrices.values()
        x, slopes = rng.normal(size=(n, k)), scale * rng.normal(size=(k, p))
        parts = [
            np.zeros(2),
            scale**2 * weights["omega"],
            weights["alpha"],
            weights["beta"],
            slopes,
        ]
        parts += [transition, scale**2 * state_cov, scale**2 * start_cov, weights["corr"]]
        row = np.concatenate([part.ravel() for part in parts])
        data = np.hstack([scale * y + x @ slopes, x, design.reshape(n, -1)])
        layout = np.array([p, m, k, 0, diffuse] + [0] * diffuse)
        state, density, cut = np.zeros(size), np.zeros(n), int(rng.integers(1, n))
        for span in (0, cut), (cut, n):
            advance(row, np.zeros(0), data, layout, state, *span, density)
        assert density.sum() == pytest.approx(loglik, abs=1e-7)


def exact_filter(y, garch, design, transition, state_cov, start_mean, start_cov):
    start = np.vstack([start_cov, start_mean])
    drift = np.zeros((1, len(start_mean)))
    equation = StateEquation(design, transition[None].copy(), state_cov[None].copy(), drift, start)
    return ExactFilter(np.array(y), equation, variances_of(garch))


@few
@given(RNGS, TIMES, SERIES, STATES, ORDERS, GAPS, SCALES)
def test_the_exact_filters_with_known_states_are_plain_garch(rng, n, p, m, orders, gaps, scale):
    z = with_gaps(rng, scale * rng.normal(size=(n, p)), gaps)
    garch = at_rest(**by_time(rng, n, random_weights(rng, p, orders), scale))
    design, transition = rng.normal(size=(n, p, m)), stable(rng, m)
    start, zero = scale * rng.normal(size=m), np.zeros((m, m))
    states = np.array([np.linalg.matrix_power(transition, t) @ start for t in range(n)])
    y = z + np.einsum("tpm,tm->tp", design, states)
    expected = garch_filter(z, no_states(p), garch, asymmetric=True)
    for resolution in (LADDER[0], LADDER[2], ParticleSettings(3)):
        filter_ = exact_filter(y, garch, design, transition, zero, start, zero)
        found = filter_.run(resolution, in_full=True)[0]
        assert_allclose(found.log_density, expected.log_density, rtol=1e-6, atol=1e-6)
        assert_allclose(found.error_variance, expected.volatility**2, rtol=1e-6)
        cdf = stats.norm.cdf(expected.innovation / np.sqrt(expected.variance))
        assert_allclose(found.cdf[~np.isnan(y)], cdf[~np.isnan(y)], atol=1e-6)


@few
@given(RNGS, TIMES, SERIES, STATES, GAPS, SCALES)
def test_one_cell_with_constant_variances_is_gaussian(rng, n, p, m, gaps, scale):
    y = with_gaps(rng, scale * rng.normal(size=(n, p)), gaps)
    garch = in_units(random_weights(rng, p, (1, 0, False)) | {"alpha": np.zeros((p, 1))}, scale)
    design, transition = rng.normal(size=(n, p, m)), stable(rng, m)
    state_cov, start_cov = scale**2 * covariance(rng, 2, m)
    filter_ = exact_filter(y, garch, design, transition, state_cov, np.zeros(m), start_cov)
    expected = dense_posterior(
        y,
        design=design,
        obs_cov=garch.corr[0] * np.sqrt(np.outer(garch.level, garch.level)),
        transition=transition,
        state_cov=state_cov,
        initial_cov=start_cov,
    )[0]
    assert filter_.total(LADDER[0]) == pytest.approx(expected, abs=1e-7)
