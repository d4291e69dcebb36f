"""The spread of whitened states about their mean, from the record that `whiten` made."""

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, kernel
from bayes_gest.kernels.linalg.moving import move_cov, moving_part
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import at, clear, nonzeros, symmetrise
from bayes_gest.kernels.whitening.whiten import locate, stack_columns


@kernel
def whitened_covariances(
    n: int,
    views: Stack,
    transition: Stack,
    loading: Matrix,
    start: Matrix,
    pivots: Vector,
    gains: Matrix,
) -> Stack:
    """Return the covariance (n, k, k) of ``views[t] @ a[t]`` when z is standard normal."""
    m, r = loading.shape
    s = start.shape[1]
    k = views.shape[1]
    rows, columns, values = nonzeros(transition)
    moving = moving_part(rows, columns, values, m, rows[:0])
    factors = np.zeros((s + r, m))
    stack_columns(start, loading, factors)
    result = np.zeros((n, k, k))
    cov = np.zeros((m, m))
    half = np.zeros((m, m))
    cross = np.zeros(m)
    for t in range(n):
        move_cov(moving, False, 0, cov, half)
        symmetrise(cov)
        base, count = locate(t, s, r)
        offset = s if t else 0
        for j in range(count - 1, -1, -1):
            # V = (I - b K' / pivot) V (I - b K' / pivot)' + b b' / pivot^2
            inverse = 1.0 / pivots[base + j]
            for a in range(m):
                cross[a] = dot_rows(cov, (a,), gains, (base + j,)) * inverse
            middle = (inverse + dot_rows(cross, (), gains, (base + j,))) * inverse
            for a in range(m):
                entry = factors[offset + j, a]
                add_row(cov, (a,), middle * entry - cross[a], factors, (offset + j,))
                if entry != 0.0:
                    add_row(cov, (a,), -entry, cross, ())
        tz = at(len(views), t)
        for i in range(k):
            cross[:] = 0.0
            for a in range(m):
                if views[tz, i, a] != 0.0:
                    add_row(cross, (), views[tz, i, a], cov, (a,))
            for j in range(k):
                result[t, i, j] = dot_rows(cross, (), views, (tz, j))
    return result


@kernel
def whitened_deviations(
    n: int,
    z: Matrix,
    design: Stack,
    transition: Stack,
    loading: Matrix,
    start: Matrix,
    pivots: Vector,
    gains: Matrix,
) -> Stack:
    """Return the signals (k, n, draws) less their mean, for each column of z."""
    m, r = loading.shape
    s = start.shape[1]
    k = design.shape[1]
    n_draws = z.shape[1]
    rows, columns, values = nonzeros(transition)
    factors = np.zeros((s + r, m))
    stack_columns(start, loading, factors)
    result = np.zeros((k, n, n_draws))
    state = np.zeros((m, n_draws))
    last = np.zeros((m, n_draws))
    shock = np.zeros((1, n_draws))
    for t in range(n):
        state, last = last, state
        clear(state)
        for e in range(values.shape[1]):
            add_row(state, (rows[e],), values[0, e], last, (columns[e],))
        base, n_shocks = locate(t, s, r)
        for j in range(n_shocks - 1, -1, -1):
            clear(shock)
            add_row(shock, (0,), 1.0 / pivots[base + j], z, (base + j,))
            for a in range(m):
                add_row(shock, (0,), -gains[base + j, a] / pivots[base + j], state, (a,))
            for a in range(m):
                if factors[(s if t else 0) + j, a] != 0.0:
                    add_row(state, (a,), factors[(s if t else 0) + j, a], shock, (0,))
        for i in range(k):
            for a in range(m):
                if design[at(len(design), t), i, a] != 0.0:
                    add_row(result, (i, t), design[at(len(design), t), i, a], state, (a,))
    return result
