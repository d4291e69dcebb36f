"""The Chandrasekhar recursions, a Kalman filter that updates only vectors, and their adjoint.

Take one series with no gaps, constant matrices, and a start that is diffuse or stationary. One more
observation then changes the predicted covariance by a matrix of rank one, -F w w', and w has a
recursion of its own (Morf, Sidhu and Kailath's). With M = P z' and c = z w:

    M -= F c w,    F *= 1 - c^2,    w = T (w - M c / F).

The recursion never forgets the rounding in its first w, so it takes over from the ordinary filter
only after a while. Its gradient holds for changes that keep the start diffuse or stationary.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, helper, kernel, step
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import at, nonzeros, sandwich

# The rows of the working array: a, w, M, and two for the next a and w.
MEAN = 0
CHANGE = 1
GAIN = 2
NEXT = 3


@helper
def _by_rows(transition: Stack, transposed: bool) -> tuple[Indices, Indices, Vector]:
    """List the non-zero entries row by row: where each row ends, their columns and values."""
    m = transition.shape[1]
    ends = np.empty(m, np.int64)
    columns = np.empty(m * m, np.int64)
    values = np.empty(m * m)
    count = 0
    for i in range(m):
        for j in range(m):
            value = transition[0, j, i] if transposed else transition[0, i, j]
            if value != 0.0:
                columns[count] = j
                values[count] = value
                count += 1
        ends[i] = count
    return ends, columns, values


@step
def _advance_both(ends: Indices, columns: Indices, values: Vector, work: Matrix, side: int) -> None:
    """Multiply the pair of rows at ``side`` by the transition, into the other pair."""
    e = 0
    other = NEXT - side
    for i in range(len(ends)):
        first = second = 0.0
        while e < ends[i]:
            j = np.uintp(columns[np.uintp(e)])
            first += values[np.uintp(e)] * work[side, j]
            second += values[np.uintp(e)] * work[side + 1, j]
            e += 1
        work[other, i] = first
        work[other + 1, i] = second


@step
def _has_gaps(y: Matrix, begin: int) -> bool:
    """Tell whether the observed values are other than one unbroken run through ``begin``.

    A sampler's extreme coefficients can make y infinite or wholly NaN, which is not a gap.
    """
    runs = 0
    missing = True
    infinite = False
    for t in range(len(y)):
        runs += missing & (not math.isnan(y[t, 0]))
        missing = math.isnan(y[t, 0])
        infinite |= math.isinf(y[t, 0])
    return not infinite and (runs > 1 or (runs == 1 and math.isnan(y[begin, 0])))


@kernel
def continue_filter(
    head: Vector,
    final: Matrix,
    y: Matrix,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    free: Indices,
) -> tuple[Vector, Matrix, Matrix, Matrix, Matrix, Indices]:
    """Extend the log-densities ``head`` and the ``final`` state of `kalman_filter` to all of y.

    The observed values of y must be one unbroken run, which goes on past ``head``.

    Returns
    -------
    log_density : (n,)
    scalars : (n, 3)
        v, F and c at each time.
    gains, changes : (n, m)
        M and w at each time, while w lasts.
    updated : (n, 2 free)
        The free elements of a and w, just before the transition.
    marks : (3,)
        The time at which w died out, the end of the data, and the column that gave the first w.
    """
    n = len(y)
    m = final.shape[1]
    begin = len(head)
    if max(len(design), len(obs_var), len(transition), len(state_cov)) > 1:
        raise ValueError("The rank-one filter needs matrices that never change.")
    if _has_gaps(y, begin):
        raise ValueError(
            "These observations have gaps that the model's own data do not have. "
            "Make a new model from them."
        )
    log_density = np.zeros(n)
    scalars = np.empty((n, 3))
    gains = np.empty((n + 1, m))
    changes = np.empty((n, m))
    updated = np.empty((n, 2 * len(free)))
    marks = np.zeros(3, np.int64)
    work = np.zeros((5, m))
    for t in range(begin):
        log_density[t] = head[t]

    # One ordinary step of the covariance shows how it is changing.
    cov = np.zeros((m, m))
    half = np.zeros((m, m))
    add_row(work, (MEAN,), 1.0, final, (m,))
    for k in range(m):
        add_row(work, (GAIN,), design[0, 0, k], final, (k,))
    variance = dot_rows(work, (GAIN,), design, (0, 0)) + obs_var[0, 0]
    for k in range(m):
        add_row(cov, (k,), 1.0, final, (k,))
        add_row(cov, (k,), -work[GAIN, k] / variance, work, (GAIN,))
    rows, columns, entries = nonzeros(transition)
    sandwich(rows, columns, entries, 0, cov, half)
    pivot = -1
    largest = 1e-15 * variance
    for k in range(m):
        add_row(cov, (k,), 1.0, state_cov, (0, k))
        add_row(cov, (k,), -1.0, final, (k,))
        if -cov[k, k] > max(largest, 1e-14 * final[k, k]):
            pivot = k
            largest = -cov[k, k]
    if pivot >= 0:
        add_row(work, (CHANGE,), -1.0 / math.sqrt(-cov[pivot, pivot] * variance), cov, (pivot,))
    floor = 1e-22 * dot_rows(work, (CHANGE,), work, (CHANGE,))

    ends, columns, values = _by_rows(transition, False)
    side = MEAN
    steady_from = n
    end = begin
    precision = 1.0 / variance
    constant = -0.5 * (LOG_2PI + math.log(variance))
    for t in range(begin, n):
        if math.isnan(y[t, 0]):
            break
        end = t + 1
        error = y[t, 0] - dot_rows(work, (side,), design, (0, 0))
        log_density[t] = constant - 0.5 * error * error * precision
        scalars[t, 0] = error
        scalars[t, 1] = variance
        add_row(work, (side,), error * precision, work, (GAIN,))
        if t < steady_from:
            scalars[t, 2] = c = dot_rows(work, (side + 1,), design, (0, 0))
            for k in range(m):
                gains[t, k] = work[GAIN, k]
                changes[t, k] = work[side + 1, k]
            add_row(work, (GAIN,), -variance * c, work, (side + 1,))
            variance *= 1.0 - c * c
            precision = 1.0 / variance
            if c * c < 1e-6:
                constant += 0.5 * c * c * (1.0 + 0.5 * c * c)
            else:
                constant = -0.5 * (LOG_2PI + math.log(variance))
            add_row(work, (side + 1,), -c * precision, work, (GAIN,))
            if t % 16 == 0 and dot_rows(work, (side + 1,), work, (side + 1,)) <= floor:
                steady_from = t + 1
                for k in range(m):
                    work[side + 1, k] = 0.0
        for f in range(len(free)):
            updated[t, 2 * f] = work[side, free[f]]
            updated[t, 2 * f + 1] = work[side + 1, free[f]]
        _advance_both(ends, columns, values, work, side)
        side = NEXT - side
        add_row(work, (side,), 1.0, drift, (at(len(drift), t),))
    marks[0] = min(steady_from, end)
    marks[1] = end
    marks[2] = pivot
    for k in range(m):
        gains[marks[0], k] = work[GAIN, k]
    return log_density, scalars, gains, changes, updated, marks


@kernel
def continue_filter_adjoint(
    log_density_bar: Vector,
    head: Vector,
    final: Matrix,
    design: Stack,
    transition: Stack,
    drift: Matrix,
    free: Indices,
    scalars: Matrix,
    gains: Matrix,
    changes: Matrix,
    updated: Matrix,
    marks: Indices,
) -> tuple[Vector, Matrix, Matrix, Matrix, Stack, Stack, Matrix]:
    """Return the gradients for head, final, y, obs_var, transition, state_cov and drift."""
    n = len(scalars)
    m = final.shape[1]
    begin = len(head)
    steady_from = marks[0]
    end = marks[1]
    pivot = marks[2]
    head_bar = np.empty(begin)
    final_bar = np.zeros((m + 1, m))
    y_bar = np.zeros((n, 1))
    obs_var_bar = np.zeros((1, 1))
    drift_bar = np.zeros((len(drift), m))
    transition_bar = np.zeros((1, m, m))
    state_cov_bar = np.zeros((1, m, m))
    for t in range(begin):
        head_bar[t] = log_density_bar[t]
    ends, columns, values = _by_rows(transition, True)
    work = np.zeros((5, m))
    side = MEAN
    variance_bar = 0.0
    for t in range(end - 1, begin - 1, -1):
        add_row(drift_bar, (at(len(drift), t),), 1.0, work, (side,))
        for f in range(len(free)):
            for k in free:
                transition_bar[0, k, free[f]] += (
                    work[side, k] * updated[t, 2 * f] + work[side + 1, k] * updated[t, 2 * f + 1]
                )
        _advance_both(ends, columns, values, work, side)
        side = NEXT - side
        error = scalars[t, 0]
        variance = scalars[t, 1]
        now = min(t, steady_from)
        precision = 1.0 / variance
        if t < steady_from:
            c = scalars[t, 2]
            variance_ratio = 1.0 - c * c
            next_precision = precision / variance_ratio
            pull = dot_rows(work, (side + 1,), gains, (t + 1,)) * next_precision
            variance_bar += pull * c * next_precision
            add_row(work, (GAIN,), -c * next_precision, work, (side + 1,))
            through = dot_rows(work, (GAIN,), changes, (t,))
            c_bar = -pull - variance * (2.0 * c * variance_bar + through)
            variance_bar = variance_bar * variance_ratio - through * c
            add_row(work, (side + 1,), -variance * c, work, (GAIN,))
            add_row(work, (side + 1,), c_bar, design, (0, 0))
        score = error * precision
        weight = log_density_bar[t]
        through = dot_rows(work, (side,), gains, (now,)) * precision
        variance_bar += 0.5 * weight * (score * score - precision) - through * score
        add_row(work, (GAIN,), score, work, (side,))
        y_bar[t, 0] = through - weight * score
        add_row(work, (side,), -y_bar[t, 0], design, (0, 0))

    add_row(final_bar, (m,), 1.0, work, (side,))
    variance = scalars[begin, 1]
    pull = 0.0
    cov_bar = np.zeros((m, m))
    half = np.zeros((m, m))
    cov = np.zeros((m, m))
    if pivot >= 0:
        # w = -D[:, pivot] / sqrt(-D[pivot, pivot] F), where D is the change in the covariance.
        scale = 1.0 / (variance * changes[begin, pivot])
        through = dot_rows(work, (side + 1,), changes, (begin,))
        variance_bar -= 0.5 * through / variance
        for k in range(m):
            cov_bar[pivot, k] -= 0.5 * scale * work[side + 1, k]
            cov_bar[k, pivot] -= 0.5 * scale * work[side + 1, k]
        cov_bar[pivot, pivot] += 0.5 * through * scale / changes[begin, pivot]
    for k in range(m):
        add_row(state_cov_bar, (0, k), 1.0, cov_bar, (k,))
        add_row(final_bar, (k,), -1.0, cov_bar, (k,))
        add_row(cov, (k,), 1.0, final, (k,))
        add_row(cov, (k,), -gains[begin, k] / variance, gains, (begin,))
    rows, columns, entries = nonzeros(transition)
    sandwich(rows, columns, entries, 0, cov, half)
    for i in free:
        for j in free:
            transition_bar[0, i, j] += 2.0 * dot_rows(cov_bar, (i,), half, (j,))
    sandwich(columns, rows, entries, 0, cov_bar, half)
    for k in range(m):
        pull = dot_rows(cov_bar, (k,), gains, (begin,)) / variance
        work[GAIN, k] -= 2.0 * pull
        variance_bar += pull * gains[begin, k] / variance
    obs_var_bar[0, 0] = variance_bar
    add_row(work, (GAIN,), variance_bar, design, (0, 0))
    for k in range(m):
        add_row(final_bar, (k,), 1.0, cov_bar, (k,))
        add_row(final_bar, (k,), 0.5 * design[0, 0, k], work, (GAIN,))
        add_row(final_bar, (k,), 0.5 * work[GAIN, k], design, (0, 0))
    return head_bar, final_bar, y_bar, obs_var_bar, transition_bar, state_cov_bar, drift_bar
