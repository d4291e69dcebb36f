"""T P T' where T leaves most states as they are, as it does a spline's coefficients or walks."""

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, helper, inlined, step
from bayes_gest.kernels.linalg.rows import add_row, copy_row
from bayes_gest.kernels.linalg.sparse import sandwich

_FEWEST_STATES = 8

type MovingPart = tuple[Indices, Indices, Indices, Matrix]
"""The states that a transition changes or reads, and its entries among them."""


@helper
def moving_part(
    rows: Indices, columns: Indices, values: Matrix, size: int, free: Indices
) -> MovingPart:
    """Leave out each state that T only copies, unless it is ``free`` or little would be saved."""
    is_moving = np.ones(size, np.bool_)
    for e in range(values.shape[1]):
        is_moving[rows[e]] = False
    for e in range(values.shape[1]):
        for t in range(len(values)):
            if rows[e] != columns[e] or values[t, e] != 1.0:
                is_moving[rows[e]] = is_moving[columns[e]] = True
                break
    for state in free:
        is_moving[state] = True
    moving = np.empty(size, np.int64)
    count = 0
    for state in range(size):
        moving[count] = state
        count += is_moving[state]
    if size < _FEWEST_STATES or 2 * count > size:
        return moving, rows, columns, values
    kept_rows = rows.copy()
    kept_columns = columns.copy()
    kept_values = values.copy()
    kept = 0
    for e in range(values.shape[1]):
        kept_rows[kept] = rows[e]
        kept_columns[kept] = columns[e]
        for t in range(len(values)):
            kept_values[t, kept] = values[t, e]
        kept += is_moving[rows[e]]
    return moving[:count], kept_rows[:kept], kept_columns[:kept], kept_values


@step
def _sandwich_some(
    moving: Indices,
    rows: Indices,
    columns: Indices,
    values: Matrix,
    when: int,
    matrix: Matrix,
    half: Matrix,
) -> None:
    for i in moving:
        copy_row(half, (i,), matrix, (i,))
        for k in moving:
            half[i, k] = 0.0
        for e in range(len(rows)):
            half[i, rows[e]] += values[when, e] * matrix[i, columns[e]]
        for k in range(len(matrix)):
            matrix[i, k] = 0.0
    for e in range(len(rows)):
        add_row(matrix, (rows[e],), values[when, e], half, (columns[e],))
    for i in moving:
        for k in range(len(matrix)):
            matrix[k, i] = matrix[i, k]


@inlined
def move_cov(part: MovingPart, flip: bool, when: int, matrix: Matrix, half: Matrix) -> None:
    """Do as `sandwich` does, with T' for T if ``flip``. ``half`` gets only the moving rows."""
    moving, rows, columns, values = part
    if flip:
        rows, columns = columns, rows
    if len(moving) == len(matrix):
        sandwich(rows, columns, values, when, matrix, half)
    else:
        _sandwich_some(moving, rows, columns, values, when, matrix, half)
