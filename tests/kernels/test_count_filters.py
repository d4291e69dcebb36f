"""The GLARMA and gamma-beta recursions, against loops written from their definitions."""

from collections import defaultdict

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats

from bayes_gest.engines.gamma_beta.engine import GAMMA_BETA_FILTER
from bayes_gest.engines.glarma import GLARMA_FILTER
from bayes_gest.kernels.gamma_beta import sum_backwards
from bayes_gest.kernels.glarma import glarma_residuals
from tests.support.kernels import GAPS, RNGS, SCALES, assert_close, check_adjoint, few, with_gaps

TIMES = st.integers(1, 20)
LAGS = st.lists(st.integers(1, 12), max_size=3, unique=True).map(sorted)


@few
@given(
    RNGS,
    TIMES,
    LAGS,
    LAGS,
    st.sampled_from(["poisson", "negative_binomial", "binomial"]),
    st.sampled_from([0.5, 0.8, 1.0]),
    GAPS,
    st.sampled_from([0.3, 4.0, 60.0]),
)
def test_glarma(rng, n, ar, ma, family, power, gaps, size):
    binomial, dispersion = family == "binomial", 0.3 * (family == "negative_binomial")
    trials = 1.0 + rng.poisson(size, n)
    predictor = 0.1 * rng.normal(size=n) + (0.0 if binomial else np.log(size))
    y = rng.binomial(trials.astype(int), 0.5) if binomial else rng.poisson(size, n)
    y, phi, theta = with_gaps(rng, y, gaps), *(rng.uniform(-0.05, 0.05, len(k)) for k in (ar, ma))

    state, error, density = defaultdict(float), defaultdict(float), np.zeros(n)
    for t in range(n):
        state[t] = phi @ [state[t - k] + error[t - k] for k in ar]
        state[t] += theta @ [error[t - k] for k in ma]
        linked = predictor[t] + state[t]
        assume(abs(linked) < 20)
        if np.isnan(y[t]):
            continue

        def log_mass(linked, t=t):
            if binomial:
                return stats.binom.logpmf(y[t], trials[t], special.expit(linked))
            if dispersion:
                return stats.nbinom.logpmf(y[t], 1 / dispersion, 1 / (1 + 0.3 * np.exp(linked)))
            return stats.poisson.logpmf(y[t], np.exp(linked))

        # The kernel leaves out the terms that are free of the mean: these, at linked = 0.
        kept = -(y[t] + 1 / dispersion) * np.log1p(dispersion) if dispersion else -1.0
        density[t] = (
            log_mass(linked) - log_mass(0.0) + (-trials[t] * np.log(2) if binomial else kept)
        )
        mean = trials[t] * special.expit(linked) if binomial else np.exp(linked)
        variance = mean * (special.expit(-linked) if binomial else 1 + dispersion * mean)
        error[t] = (y[t] - mean) / variance**power

    shapes = np.array([dispersion, power, power])
    arguments = y, trials, predictor, phi, theta, shapes, ar, ma, binomial
    found = GLARMA_FILTER.run(*arguments)
    assert_close(found[0], density)
    assert_close(found[1], [state[t] for t in range(n)])
    assert_close(found[2], [error[t] for t in range(n)])
    last = glarma_residuals(y[-1:], trials[-1], [linked], *shapes[:, None], binomial)
    assert_close(last, [error[n - 1]])
    check_adjoint(GLARMA_FILTER, arguments, rng)


@few
@given(RNGS, TIMES, GAPS, SCALES)
def test_gamma_beta(rng, n, gaps, scale):
    seen, power = 1.0 * (rng.random(n) >= gaps), 0.5 * rng.poisson(2.0, n)
    exposure, predictor = scale * rng.exponential(size=n), rng.normal(size=n)
    discount, shape, rate = rng.uniform(0.3, 1.0, n), 2.0, 3.0 * scale
    arguments = seen, power, np.log(exposure), predictor, np.log(discount), *np.log([shape, rate])
    density, before, after = np.zeros(n), [], []
    for t in range(n):
        shape, rate = discount[t] * shape, discount[t] * rate
        before.append((shape, rate))
        if seen[t]:
            # The ratio of the gamma laws' normalising constants.
            density[t] = power[t] * predictor[t] + shape * np.log(rate) - special.gammaln(shape)
            shape, rate = shape + power[t], rate + exposure[t] * np.exp(predictor[t])
            density[t] -= shape * np.log(rate) - special.gammaln(shape)
        after.append((shape, rate))
    found = GAMMA_BETA_FILTER.run(*arguments)
    for own, expected in zip(found, [density, np.log(before).T, np.log(after).T], strict=True):
        assert_close(own, expected)
    check_adjoint(GAMMA_BETA_FILTER, arguments, rng)


@few
@given(RNGS, TIMES, SCALES)
def test_sum_backwards(rng, n, scale):
    weights, parts = rng.uniform(0.1, 1.0, n), scale * rng.exponential(size=n)
    expected = np.linalg.solve(np.eye(n) - np.diag(weights[1:], 1), parts)
    np.testing.assert_allclose(np.exp(sum_backwards(np.log(weights), np.log(parts))), expected)
