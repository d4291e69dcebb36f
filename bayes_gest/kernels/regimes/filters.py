"""The filters that a sweep resumes: each is an ``advance`` of `likelihood`, on a `layout`.

A state stands after the update at one time, so the step into time t, like its noise, belongs to
the regime of t.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, inlined, routine
from bayes_gest.kernels.kalman import steps
from bayes_gest.kernels.kalman.diffuse import average, fold, is_well_conditioned
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.sparse import advance, clear, nonzeros, sandwich, symmetrise
from bayes_gest.kernels.markov.noise import log_upper_tail, log_weighting
from bayes_gest.kernels.regimes.layout import (
    DIFFUSE_AT,
    IS_FIRST,
    ROW_MARKS,
    SERIES,
    SIDE,
    WEIGHT,
    garch_coefficients,
    less_fixed_effects,
    next_variance,
    read_layout,
    with_square,
)
from bayes_gest.kernels.regimes.likelihood import HEAD, describe

SCALAR_STATE = 5


def matrix_state(p: int, m: int, q: int, series: int = 1) -> int:
    """Return the length of `advance_matrix`'s state, with a variance for each of some series."""
    return 1 + 2 * p * series + (m + p + q + 1) * (m + p) + q * (q + 1)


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
    places = read_layout(layout)
    m = places.states
    k = places.covariates
    garch = garch_coefficients(row, 1, 0)
    omega, alpha, beta = garch
    transition = row[places.transition_at] if m else 0.0
    shock_variance = row[places.state_cov_at] if m else 0.0
    start_variance = row[places.start_cov_at] if m else 0.0
    flat = state[0]
    mean = state[1]
    cov = state[2]
    variance = state[3]
    square = state[4]
    for t in range(np.uintp(start), np.uintp(stop)):
        if t == 0:
            flat = float(places.diffuse)
            cov = start_variance
            variance = next_variance(0, garch, square, variance)
        else:
            mean = transition * mean
            cov = transition * transition * cov + shock_variance
            # Under constant noise, this time need not wait for the last one's error.
            variance = next_variance(1, garch, square, variance) if alpha or beta else omega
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


@inlined
def _forget_noise(cov: Matrix, means: Matrix, m: int) -> None:
    """Clear the states after the first m, which hold the noise."""
    for i in range(m, len(cov)):
        for j in range(len(cov)):
            cov[i, j] = cov[j, i] = 0.0
        for j in range(len(means)):
            means[j, i] = 0.0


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
    places = read_layout(layout)
    p = places.series
    m = places.states
    q = places.diffuse
    size = m + p
    has_marks = data.shape[1] > places.data_size
    width = places.data_size + ROW_MARKS if has_marks else places.data_size
    transition = row[places.transition_at : places.state_cov_at].reshape((1, m, m))
    rows, columns, values = nonzeros(transition)
    # state: whether the diffuse states are still to be folded in, h, E z^2, cov, means, root
    root_at = len(state) - q * (q + 1)
    means_at = root_at - (q + 1) * size
    cov_at = means_at - size * size
    series = (cov_at - 1) // (2 * p)
    variance = state[1 : 1 + p * series].reshape((series, p))
    square = state[1 + p * series : cov_at].reshape((series, p))
    seen = np.zeros((series, p))
    cov = state[cov_at:means_at].reshape((size, size))
    means = state[means_at:root_at].reshape((q + 1, size))
    root = state[root_at:].reshape((q, q + 1))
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
        added_at = places.state_cov_at if t else places.start_cov_at
        for i in range(m):
            for j in range(m):
                cov[i, j] += row[added_at + i * m + j]
        for j in range(places.inputs):
            push = data[t, places.inputs_at + j] * row[places.effects_at + j]
            means[q, layout[places.pushed_at + j]] += push
        for j in range(0 if t else q):
            state[0] = 1.0
            first = 0
            flat = layout[DIFFUSE_AT + j]
            means[j, flat] = 1.0
            # A flat prior stays flat under this, which keeps F positive where there is no noise.
            for i in range(0 if row[HEAD : HEAD + p].all() else m):
                cov[flat, flat] += row[places.state_cov_at + i * m + i]
        if t % 16 == 0:
            symmetrise(cov)

        for s in range(series):
            for i in range(p):
                garch = garch_coefficients(row, p, i)
                variance[s, i] = next_variance(t, garch, square[s, i], variance[s, i])
                square[s, i] = variance[s, i]
                seen[s, i] = 0.0

        total = 0.0
        for block_at in range(0, data.shape[1], width):
            block = data[t, block_at:]
            weight = block[places.data_size + WEIGHT] if has_marks else 1.0
            side = block[places.data_size + SIDE] if has_marks else 0.0
            s = int(block[places.data_size + SERIES]) if has_marks else 0
            if has_marks and block[places.data_size + IS_FIRST]:
                variance[s, 0] = next_variance(0, garch_coefficients(row, 1, 0), 0.0, 0.0)
                square[s, 0] = square[s, 0] if seen[s, 0] else variance[s, 0]
            if block_at:
                _forget_noise(cov, means, m)
            for i in range(p):
                cov[m + i, m + i] = variance[s, i] / weight
                for j in range(i):
                    product = math.sqrt(variance[s, i] * variance[s, j])
                    cov[m + i, m + j] = row[places.corr_at + i * p + j] * product
                    cov[m + j, m + i] = cov[m + i, m + j]
            for i in range(p):
                if math.isnan(block[i]):
                    continue
                y = less_fixed_effects(row, block, places, i)
                for j in range(size):
                    is_own_noise = j == m + i
                    design[0, 0, j] = block[places.design_at + i * m + j] if j < m else is_own_noise
                innovation_var = steps.project(cov, design, gain, element)
                precision = 1.0 / innovation_var
                steps.update_cov(cov, gain, element, precision)
                steps.update_means(
                    means, (first, q, q + 1), y, design, gain, element, precision, errors
                )
                if side:  # which only a model with no states can have
                    total += weight * log_upper_tail(side * y / math.sqrt(variance[s, i]))
                    continue
                total += log_weighting(variance[s, i], weight)
                if first == q:
                    total -= 0.5 * (LOG_2PI + math.log(innovation_var) + errors[q] ** 2 * precision)
                else:
                    total += steps.diffuse_update(
                        root, errors, innovation_var, design, m, tape, element
                    )[0]
            for i in range(p):
                if row[HEAD + p + i] and not math.isnan(block[i]):
                    mean_shift, added_var = average(root[: q - first], means, m + i, errors)
                    error = means[q, m + i] + mean_shift
                    expected = error**2 + cov[m + i, m + i] + added_var
                    square[s, i] = with_square(square[s, i], seen[s, i], expected, weight)
                    seen[s, i] += weight
        density[t] = total

    # What is left of the noise is rounding, which would keep two filters from ever agreeing.
    _forget_noise(cov, means, m)
