"""Products with a transition matrix, at the cost of its non-zero entries.

The entries are ``values[when, e]`` at ``(rows[e], columns[e])``. Swapping ``rows`` and ``columns``
gives the product with the transpose, which is all that an adjoint needs.
"""

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, helper, step
from bayes_gest.kernels.linalg.rows import add_row


@helper
def nonzeros(transition: Stack) -> tuple[Indices, Indices, Matrix]:
    """List the entries that are not zero at every time, as rows, columns and values."""
    times = transition.shape[0]
    size = transition.shape[1]
    rows = np.empty(size * size, np.int64)
    columns = np.empty(size * size, np.int64)
    count = 0
    for i in range(size):
        for j in range(size):
            for t in range(times):
                if transition[t, i, j] != 0.0:
                    rows[count] = i
                    columns[count] = j
                    count += 1
                    break
    values = np.empty((times, count))
    for t in range(times):
        for e in range(count):
            values[t, e] = transition[t, rows[e], columns[e]]
    return rows, columns, values


@step
def clear(matrix: Matrix) -> None:
    """Set a matrix to zero."""
    flat = matrix.flat
    for i in range(matrix.size):
        flat[i] = 0.0


@step
def advance(
    rows: Indices,
    columns: Indices,
    values: Matrix,
    when: int,
    vectors: Matrix,
    first: int,
    last: int,
    work: Matrix,
) -> None:
    """Replace each x in ``vectors[first:last]`` by T x. ``work`` has a row that is left zero."""
    for j in range(first, last):
        for e in range(values.shape[1]):
            work[0, np.uintp(rows[e])] += values[when, e] * vectors[j, np.uintp(columns[e])]
        for k in range(vectors.shape[1]):
            vectors[j, k] = work[0, k]
            work[0, k] = 0.0


@step
def sandwich(
    rows: Indices, columns: Indices, values: Matrix, when: int, matrix: Matrix, half: Matrix
) -> None:
    """Replace a symmetric P by T P T', leaving P T' in ``half``."""
    size = matrix.shape[0]
    clear(half)
    for e in range(values.shape[1]):
        add_row(half, (rows[e],), values[when, e], matrix, (columns[e],))
    for i in range(size):
        for j in range(i):
            half[i, j], half[j, i] = half[j, i], half[i, j]
    clear(matrix)
    for e in range(values.shape[1]):
        add_row(matrix, (rows[e],), values[when, e], half, (columns[e],))


@step
def symmetrise(matrix: Matrix) -> None:
    """Replace P by (P + P') / 2. Unit roots would let rounding's asymmetry grow."""
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@step
def at(count: int, t: int) -> int:
    """Index time t in a stack of ``count`` matrices: one, if the matrix is constant."""
    return t if count > 1 else 0
