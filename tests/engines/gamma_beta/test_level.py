"""The gamma-beta recursion, against a loop written from its definition."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bayes_gest.kernels.gamma_beta import sum_backwards
from bayes_gest.processes.recursions.gamma_level import UNOBSERVED, Level, Terms, filter_levels
from tests.support.kernels import GAPS, RNGS, SCALES, assert_close, few

TIMES = st.integers(1, 20)


@few
@given(RNGS, TIMES, GAPS, SCALES)
def test_gamma_beta(rng, n, gaps, scale):
    seen, power = 1.0 * (rng.random(n) >= gaps), 0.5 * rng.poisson(2.0, n)
    exposure, predictor = scale * rng.exponential(size=n), rng.normal(size=n)
    discount, shape, rate = rng.uniform(0.3, 1.0, n), 2.0, 3.0 * scale
    terms = Terms(0.0, seen * power, np.where(seen, np.log(exposure), UNOBSERVED))
    start, is_first = Level(*np.log([shape, rate])), np.eye(n)[0]
    found = filter_levels(terms.of_level(predictor), np.log(discount), start, is_first)
    density, before, after = np.zeros(n), [], []
    for t in range(n):
        shape, rate = discount[t] * shape, discount[t] * rate
        before.append((shape, rate))
        if seen[t]:
            # The ratio of the gamma distributions' normalising constants.
            density[t] = power[t] * predictor[t] + shape * np.log(rate) - special.gammaln(shape)
            shape, rate = shape + power[t], rate + exposure[t] * np.exp(predictor[t])
            density[t] -= shape * np.log(rate) - special.gammaln(shape)
        after.append((shape, rate))
    assert_close(found.log_density, density)
    assert_close(np.array(found.before), np.log(before).T)
    assert_close(np.array(found.after), np.log(after).T)


@few
@given(RNGS, TIMES, SCALES)
def test_sum_backwards(rng, n, scale):
    weights, parts = rng.uniform(0.1, 1.0, n), scale * rng.exponential(size=n)
    expected = np.linalg.solve(np.eye(n) - np.diag(weights[1:], 1), parts)
    np.testing.assert_allclose(np.exp(sum_backwards(np.log(weights), np.log(parts))), expected)
