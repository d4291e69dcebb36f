"""The inverse of `whiten`, which is linear: z = pivot u + K'a - h."""

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, kernel
from bayes_gest.kernels.linalg.sparse import advance, nonzeros
from bayes_gest.kernels.whitening.whiten import locate, stack_columns


@kernel
def whitened_change(
    change: Vector, pivots: Vector, gains: Matrix, transition: Stack, loading: Matrix, start: Matrix
) -> Vector:
    """Return the change in z that makes this change in the shocks u."""
    m, r = loading.shape
    s = start.shape[1]
    n = 1 + (len(change) - s) // max(r, 1)
    rows, columns, values = nonzeros(transition)
    factors = np.zeros((s + r, m))
    stack_columns(start, loading, factors)
    state = np.zeros((1, m))
    work = np.zeros((1, m))
    result = np.empty(len(change))
    for t in range(n):
        advance(rows, columns, values, 0, state, 0, 1, work)
        base, count = locate(t, s, r)
        for j in range(count - 1, -1, -1):
            total = pivots[base + j] * change[base + j]
            for i in range(m):
                total += gains[base + j, i] * state[0, i]
                state[0, i] += change[base + j] * factors[s + j if t else j, i]
            result[base + j] = total
    return result
