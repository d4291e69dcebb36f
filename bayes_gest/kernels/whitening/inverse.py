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
    m, later = loading.shape
    first = start.shape[1]
    n = 1 + (len(change) - first) // max(later, 1)
    rows, columns, values = nonzeros(transition)
    factors = np.zeros((first + later, m))
    stack_columns(start, loading, factors)
    state = np.zeros((1, m))
    work = np.zeros((1, m))
    result = np.empty(len(change))
    for t in range(n):
        advance(rows, columns, values, 0, state, 0, 1, work)
        base, count = locate(t, first, later)
        for j in range(count - 1, -1, -1):
            total = pivots[base + j] * change[base + j]
            for i in range(m):
                total += gains[base + j, i] * state[0, i]
                state[0, i] += change[base + j] * factors[first + j if t else j, i]
            result[base + j] = total
    return result
