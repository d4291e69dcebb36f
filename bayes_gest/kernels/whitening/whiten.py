"""Whitened states: a map from standard normals to a Gaussian approximation of their posterior.

    a[0] = start u[0],   a[t] = transition a[t - 1] + loading u[t],   signal[t] = design[t] a[t]

Each signal has a Gaussian site, exp(shift' signal - signal' weight signal / 2). A backward pass
gathers the sites from t onwards into exp(w' a - a' W a / 2) and integrates the shocks out one at a
time. For a shock that loads by b,

    pivot = sqrt(1 + b'W b),   K = W b / pivot,   h = w'b / pivot,   W -= K K',   w -= h K.

The forward pass then sets u = (h - K'a + z) / pivot and a += u b.

Vectors over shocks are flat: the start's s shocks, then r for each later time.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, kernel, step
from bayes_gest.kernels.linalg.moving import move_cov, moving_part
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, clear, nonzeros, symmetrise


@step
def locate(t: int, start: int, later: int) -> tuple[int, int]:
    """Locate the shocks of time t in a flat vector: their first index and their number."""
    return (start + (t - 1) * later, later) if t else (0, start)


@step
def stack_columns(start: Matrix, loading: Matrix, columns: Matrix) -> None:
    """Write the columns of both factors as rows, the start's first."""
    for k in range(start.shape[0]):
        for j in range(start.shape[1]):
            columns[j, k] = start[k, j]
        for j in range(loading.shape[1]):
            columns[start.shape[1] + j, k] = loading[k, j]


@kernel
def whiten(
    z: Vector,
    shift: Matrix,
    weight: Stack,
    design: Stack,
    transition: Stack,
    loading: Matrix,
    start: Matrix,
    start_precision: Vector,
    free: Indices,
) -> tuple[Matrix, Vector, Vector, Matrix, Vector, Matrix, Vector, Stack]:
    """Map z to states.

    ``start_precision`` is 1 for a standard normal starting shock and 0 for a flat one. The
    transition is a stack of one; the adjoint differentiates it in the rows and columns ``free``.

    Returns
    -------
    signal : (n, k)
    terms : (2,)
        The shocks' log prior without its constant, and the log Jacobian of the map. NaN if the
        weights are so negative that a precision is not positive definite.
    shocks, states
        u, flat, and a, (n, m).
    pivots, gains, targets, information
        Each shock's pivot, K and h; and (W; w) at each time.
    """
    n, k = shift.shape
    m, r = loading.shape
    s = start.shape[1]
    size = z.shape[0]
    rows, columns, values = nonzeros(transition)
    moving = moving_part(rows, columns, values, m, free)
    factors = np.zeros((s + r, m))
    stack_columns(start, loading, factors)
    pivots = np.empty(size)
    gains = np.zeros((size, m))
    targets = np.zeros(size)
    information = np.zeros((n, m + 1, m))
    matrix = np.zeros((m, m))
    vector = np.zeros((1, m))
    half = np.zeros((m, m))
    work = np.zeros((1, m))
    terms = np.zeros(2)

    for t in range(n - 1, -1, -1):
        tz = at(len(design), t)
        for i in range(k):
            add_row(vector, (0,), shift[t, i], design, (tz, i))
            for a in range(m):
                if design[tz, i, a] != 0.0:
                    for j in range(k):
                        scale = design[tz, i, a] * weight[t, i, j]
                        if scale != 0.0:
                            add_row(matrix, (a,), scale, design, (tz, j))
        add_row(information, (t, m), 1.0, vector, (0,))
        for a in range(m):
            add_row(information, (t, a), 1.0, matrix, (a,))
        base, count = locate(t, s, r)
        offset = s if t else 0
        for j in range(count):
            for a in range(m):
                if factors[offset + j, a] != 0.0:
                    add_row(gains, (base + j,), factors[offset + j, a], matrix, (a,))
            prior = 1.0 if t else start_precision[j]
            pivot = prior + dot_rows(gains, (base + j,), factors, (offset + j,))
            pivot = math.sqrt(pivot) if pivot > 0.0 else math.nan
            pivots[base + j] = pivot
            terms[1] -= math.log(pivot)
            for a in range(m):
                gains[base + j, a] *= 1.0 / pivot
            targets[base + j] = dot_rows(vector, (0,), factors, (offset + j,)) / pivot
            add_row(vector, (0,), -targets[base + j], gains, (base + j,))
            for a in range(m):
                add_row(matrix, (a,), -gains[base + j, a], gains, (base + j,))
        advance(columns, rows, values, 0, vector, 0, 1, work)
        move_cov(moving, True, 0, matrix, half)
        if t % 16 == 0:
            symmetrise(matrix)

    signal = np.empty((n, k))
    shocks = np.empty(size)
    states = np.zeros((n, m))
    clear(vector)
    for t in range(n):
        advance(rows, columns, values, 0, vector, 0, 1, work)
        base, count = locate(t, s, r)
        offset = s if t else 0
        for j in range(count - 1, -1, -1):
            gap = targets[base + j] - dot_rows(gains, (base + j,), vector, (0,))
            shock = (gap + z[base + j]) / pivots[base + j]
            shocks[base + j] = shock
            terms[0] -= 0.5 * (1.0 if t else start_precision[j]) * shock * shock
            add_row(vector, (0,), shock, factors, (offset + j,))
        add_row(states, (t,), 1.0, vector, (0,))
        for i in range(k):
            signal[t, i] = dot_rows(vector, (0,), design, (at(len(design), t), i))
    return signal, terms, shocks, states, pivots, gains, targets, information


@kernel
def whiten_adjoint(
    signal_bar: Matrix,
    terms_bar: Vector,
    design: Stack,
    transition: Stack,
    loading: Matrix,
    start: Matrix,
    start_precision: Vector,
    free: Indices,
    shocks: Vector,
    states: Matrix,
    pivots: Vector,
    gains: Matrix,
    targets: Vector,
    information: Stack,
) -> tuple[Vector, Matrix, Stack, Stack, Matrix, Matrix]:
    """Return the gradients for z, shift, weight, transition (where ``free``), loading and start."""
    n, k = signal_bar.shape
    m, r = loading.shape
    s = start.shape[1]
    size = shocks.shape[0]
    rows, columns, values = nonzeros(transition)
    moving = moving_part(rows, columns, values, m, free)
    factors = np.zeros((s + r, m))
    factors_bar = np.zeros((s + r, m))
    stack_columns(start, loading, factors)
    z_bar = np.empty(size)
    shift_bar = np.empty((n, k))
    transition_bar = np.zeros((1, m, m))
    gains_bar = np.zeros((size, m))
    weight_bar = np.zeros((n, k, k))
    matrix_bar = np.zeros((m, m))
    vector_bar = np.zeros((1, m))
    state = np.zeros((1, m))
    half = np.zeros((m, m))
    work = np.zeros((1, m))

    for t in range(n - 1, -1, -1):  # the adjoint of the forward pass
        for i in range(k):
            add_row(vector_bar, (0,), signal_bar[t, i], design, (at(len(design), t), i))
        clear(state)
        add_row(state, (0,), 1.0, states, (t,))
        base, count = locate(t, s, r)
        offset = s if t else 0
        for j in range(count):
            shock = shocks[base + j]
            gap_bar = dot_rows(vector_bar, (0,), factors, (offset + j,))
            gap_bar -= terms_bar[0] * (1.0 if t else start_precision[j]) * shock
            z_bar[base + j] = gap_bar = gap_bar / pivots[base + j]
            add_row(factors_bar, (offset + j,), shock, vector_bar, (0,))
            add_row(state, (0,), -shock, factors, (offset + j,))
            add_row(gains_bar, (base + j,), -gap_bar, state, (0,))
            add_row(vector_bar, (0,), -gap_bar, gains, (base + j,))
        if t:
            for a in free:
                for b in free:
                    transition_bar[0, a, b] += vector_bar[0, a] * states[t - 1, b]
        advance(columns, rows, values, 0, vector_bar, 0, 1, work)

    clear(vector_bar)
    for t in range(n):  # the adjoint of the backward pass
        base, count = locate(t, s, r)
        offset = s if t else 0
        move_cov(moving, False, 0, matrix_bar, half)
        if t % 16 == 0:
            symmetrise(matrix_bar)
        for a in free:
            for b in free:
                total = 2.0 * dot_rows(half, (b,), information, (t, a))
                total += information[t, m, a] * vector_bar[0, b]
                for j in range(base, base + count):
                    eliminated = (
                        2.0 * dot_rows(half, (b,), gains, (j,)) + targets[j] * vector_bar[0, b]
                    )
                    total -= gains[j, a] * eliminated
                transition_bar[0, a, b] += total
        advance(rows, columns, values, 0, vector_bar, 0, 1, work)
        for j in range(count - 1, -1, -1):
            e = base + j
            inverse_pivot = 1.0 / pivots[base + j]
            for a in range(m):
                add_row(gains_bar, (e,), -2.0 * gains[e, a], matrix_bar, (a,))
            add_row(gains_bar, (e,), -targets[e], vector_bar, (0,))
            target_bar = z_bar[e] - dot_rows(gains, (e,), vector_bar, (0,))
            pivot_bar = terms_bar[1] + dot_rows(gains_bar, (e,), gains, (e,))
            pivot_bar = (
                -z_bar[e] * shocks[e] - (pivot_bar + target_bar * targets[e]) * inverse_pivot
            )
            # From here on, gains_bar[e] / pivot is the cotangent of W b.
            add_row(gains_bar, (e,), 0.5 * pivot_bar, factors, (offset + j,))
            add_row(factors_bar, (offset + j,), 0.5 * pivot_bar, gains, (e,))
            add_row(factors_bar, (offset + j,), target_bar * inverse_pivot, information, (t, m))
            for a in range(m):
                add_row(
                    factors_bar, (offset + j,), gains_bar[e, a] * inverse_pivot, information, (t, a)
                )
            for i in range(base, e):
                eliminated = dot_rows(gains, (i,), gains_bar, (e,)) + target_bar * targets[i]
                add_row(factors_bar, (offset + j,), -eliminated * inverse_pivot, gains, (i,))
            add_row(vector_bar, (0,), target_bar * inverse_pivot, factors, (offset + j,))
            for a in range(m):
                share = 0.5 * factors[offset + j, a] * inverse_pivot
                if share != 0.0:
                    add_row(matrix_bar, (a,), share, gains_bar, (e,))
                    for b in range(m):
                        matrix_bar[b, a] += share * gains_bar[e, b]
        tz = at(len(design), t)
        for i in range(k):
            shift_bar[t, i] = dot_rows(vector_bar, (0,), design, (tz, i))
            for a in range(m):
                if design[tz, i, a] != 0.0:
                    for j in range(k):
                        weight_bar[t, i, j] += design[tz, i, a] * dot_rows(
                            matrix_bar, (a,), design, (tz, j)
                        )

    start_bar = np.empty((m, s))
    loading_bar = np.empty((m, r))
    for a in range(m):
        for j in range(s):
            start_bar[a, j] = factors_bar[j, a]
        for j in range(r):
            loading_bar[a, j] = factors_bar[s + j, a]
    return z_bar, shift_bar, weight_bar, transition_bar, loading_bar, start_bar
