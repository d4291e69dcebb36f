"""The filters that a sweep resumes: each is an ``advance`` of `regime_likelihood`.

There are p series, m states, k covariates and e known inputs to the states, and q states start
diffuse. Constant noise is GARCH(1, 1) with alpha = beta = 0. A state stands after the update at
one time, so the step into time t, like its noise, belongs to the regime of t.

    layout: p, m, k, e, q, the q diffuse states, the state that each input pushes
    data:   y (p), covariates (k), design (p, m), inputs (e)
    row:    the two priors, omega (p), alpha (p), beta (p), coefficients (k, p), effects (e),
            transition (m, m), state_cov (m, m), start_cov (m, m), and corr (p, p) if p > 1
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, routine
from bayes_gest.kernels.kalman import steps
from bayes_gest.kernels.kalman.diffuse import average, fold, is_well_conditioned
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.sparse import advance, clear, nonzeros, sandwich, symmetrise
from bayes_gest.kernels.regimes.likelihood import HEAD, describe

SCALAR_STATE = 5


def matrix_state(p: int, m: int, q: int) -> int:
    """Return the length of `advance_matrix`'s state."""
    return 1 + 2 * p + (m + p + q + 1) * (m + p) + q * (q + 1)


@routine
def advance_graph(
    row: Vector,
    constants: Vector,
    data: Matrix,
    layout: Indices,
    state: Vector,
    start: int,
    stop: int,
    density: Vector,
) -> None:
    """With no states the graph at ``layout[0]`` ends in the densities; a row holds its input."""
    result = np.empty(len(row) + stop - start)
    describe(layout[0], row[HEAD:], constants, data[start:stop], result)
    for t in range(start, stop):
        density[t] = result[t - start]


@routine
def advance_scalar(
    row: Vector,
    constants: Vector,
    data: Matrix,
    layout: Indices,
    state: Vector,
    start: int,
    stop: int,
    density: Vector,
) -> None:
    """Filter one series with at most one state and no inputs, all in registers."""
    m = layout[1]
    k = layout[2]
    omega = row[HEAD]
    alpha = row[HEAD + 1]
    beta = row[HEAD + 2]
    offset = HEAD + 3 + k
    transition, shock_variance, start_variance = (
        (row[offset], row[offset + 1], row[offset + 2]) if m else (0.0, 0.0, 0.0)
    )
    flat = state[0]
    mean = state[1]
    cov = state[2]
    variance = state[3]
    square = state[4]
    for t in range(np.uintp(start), np.uintp(stop)):
        if t == 0:
            flat = float(layout[4])
            cov = start_variance
            variance = omega / (1.0 - alpha - beta)
        else:
            mean = transition * mean
            cov = transition * transition * cov + shock_variance
            variance = omega + alpha * square + beta * variance if alpha or beta else omega
        error = data[t, 0]
        design = data[t, 1 + k] if m else 0.0
        square = variance
        for j in range(k):
            error -= data[t, 1 + j] * row[HEAD + 3 + j]
        if math.isnan(error):
            density[t] = 0.0
        elif flat and design:
            flat = 0.0
            mean = error / design
            cov = variance / design**2
            density[t] = -math.log(abs(design))
        else:
            error -= design * mean
            mean, cov, innovation_var, precision = steps.update_scalar(
                mean, cov, design, variance, error
            )
            density[t] = -0.5 * (LOG_2PI + math.log(innovation_var) + error * error * precision)
            square = (variance * precision * error) ** 2 + design * design * cov
    state[0] = flat
    state[1] = mean
    state[2] = cov
    state[3] = variance
    state[4] = square


@routine
def advance_matrix(
    row: Vector,
    constants: Vector,
    data: Matrix,
    layout: Indices,
    state: Vector,
    start: int,
    stop: int,
    density: Vector,
) -> None:
    """Filter any system. The noise is p more states, so a row is taken an element at a time."""
    p = layout[0]
    m = layout[1]
    k = layout[2]
    e = layout[3]
    q = layout[4]
    size = m + p
    slopes_at = HEAD + 3 * p
    transition_at = slopes_at + k * p + e
    state_cov_at = transition_at + m * m
    start_cov_at = transition_at + 2 * m * m
    corr_at = transition_at + 3 * m * m
    rows, columns, values = nonzeros(row[transition_at:state_cov_at].reshape((1, m, m)))
    # state: whether the diffuse states are still to be folded in, h, E z^2, cov, means, root
    variance = state[1 : 1 + p]
    square = state[1 + p : 1 + 2 * p]
    offset = 1 + 2 * p + size * size
    cov = state[1 + 2 * p : offset].reshape((size, size))
    means = state[offset : offset + (q + 1) * size].reshape((q + 1, size))
    root = state[offset + (q + 1) * size :].reshape((q, q + 1))
    half = np.zeros((size, size))
    work = np.zeros((1, size))
    element = (0, 0, 0, 0)
    design = np.zeros((1, 1, size))
    gain = np.zeros((1, 1, size))
    errors = np.zeros(q + 1)
    tape = np.zeros((1, 1, 3, q + 1))

    for t in range(start, stop):
        if state[0] and is_well_conditioned(root):
            fold(root, means, cov, np.zeros((q, size)))
            clear(root)
            clear(means[:q])
            state[0] = 0.0
        first = 0 if state[0] else q
        advance(rows, columns, values, 0, means, first, q + 1, work)
        sandwich(rows, columns, values, 0, cov, half)
        for i in range(m):
            for j in range(m):
                cov[i, j] += row[(state_cov_at if t else start_cov_at) + i * m + j]
        for j in range(e):
            means[q, layout[5 + q + j]] += data[t, p + k + p * m + j] * row[slopes_at + k * p + j]
        for j in range(0 if t else q):
            state[0] = 1.0
            first = 0
            means[j, layout[5 + j]] = 1.0
            # A flat prior stays flat under this, which keeps F positive where there is no noise.
            for i in range(0 if row[HEAD : HEAD + p].all() else m):
                cov[layout[5 + j], layout[5 + j]] += row[state_cov_at + i * m + i]
        for i in range(p):
            omega = row[HEAD + i]
            alpha = row[HEAD + p + i]
            beta = row[HEAD + 2 * p + i]
            if t:
                variance[i] = omega + alpha * square[i] + beta * variance[i]
            else:
                variance[i] = omega / (1.0 - alpha - beta)
            cov[m + i, m + i] = variance[i]
            for j in range(i):
                between = row[corr_at + i * p + j] * math.sqrt(variance[i] * variance[j])
                cov[m + i, m + j] = cov[m + j, m + i] = between
        if t % 16 == 0:
            symmetrise(cov)

        total = 0.0
        for i in range(p):
            y = data[t, i]
            if math.isnan(y):
                continue
            for j in range(k):
                y -= data[t, p + j] * row[slopes_at + j * p + i]
            for j in range(size):
                design[0, 0, j] = data[t, p + k + i * m + j] if j < m else 1.0 * (j == m + i)
            innovation_var = steps.project(cov, design, gain, element)
            steps.update_cov(cov, gain, element, 1.0 / innovation_var)
            steps.update_means(
                means, (first, q, q + 1), y, design, gain, element, 1.0 / innovation_var, errors
            )
            if first == q:
                total -= 0.5 * (
                    LOG_2PI + math.log(innovation_var) + errors[q] ** 2 / innovation_var
                )
            else:
                total += steps.diffuse_update(
                    root, errors, innovation_var, design, m, tape, element
                )[0]
        density[t] = total
        for i in range(p):
            square[i] = variance[i]
            if row[HEAD + p + i] and not math.isnan(data[t, i]):
                mean_shift, added_var = average(root[: q - first], means, m + i, errors)
                square[i] = (means[q, m + i] + mean_shift) ** 2 + cov[m + i, m + i] + added_var

    # What is left of the noise is rounding, which would keep two filters from ever agreeing.
    for i in range(m, size):
        for j in range(size):
            cov[i, j] = cov[j, i] = 0.0
