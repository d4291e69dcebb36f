"""The exact diffuse Kalman filter along the chains of `chain`, and its adjoint.

With M = P z, F = z'M + noise and a gain K, an observation gives

    a += K v,    P -= K M' + M K' - F K K'.

K is M / F, unless the observation reveals a flat shock. The directions that are still flat are
the columns of A, and with e = A'z the gain is then A e / e'e, which no parameter affects.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import (
    Indices,
    Matrix,
    Places,
    Stack,
    Vector,
    inlined,
    kernel,
    step,
)
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.panel.chain import END, FLAT, KIND, WIDTH, move, multiply

ERROR, VARIANCE, PRECISION = range(3)


@step
def _reveal(
    flat: Matrix, sizes: Vector, design: Matrix, row: int, gains: Stack, e: Matrix
) -> float:
    """If a row sees a flat direction, write its gain, remove the direction, and return e'e."""
    m = len(flat)
    square = 0.0
    scale = 0.0
    for c in range(flat.shape[1]):
        e[0, c] = 0.0
        for i in range(m):
            e[0, c] += design[row, i] * flat[i, c]
        square += e[0, c] ** 2
    for i in range(m):
        scale += design[row, i] ** 2 * sizes[i]
    if square <= 1e-20 * scale:
        return 0.0
    for i in range(m):
        gains[row, 1, i] = 0.0
        for c in range(flat.shape[1]):
            gains[row, 1, i] += flat[i, c] * e[0, c] / square
        for c in range(flat.shape[1]):
            flat[i, c] -= gains[row, 1, i] * e[0, c]
    return square


@inlined
def _update(
    m: int, x: Matrix, gains: Stack, row: int, error: float, variance: float, sign: float
) -> None:
    """Make an observation's update of (P; a), or with a sign of -1 undo it."""
    for i in range(m):
        gain = sign * gains[row, 1, i]
        x[m, i] += gain * error
        rest = sign * gains[row, 0, i] - variance * gain
        for c in range(m):
            x[i, c] -= gain * gains[row, 0, c] + rest * gains[row, 1, c]


@inlined
def _filter(m: int, y: Vector, noise: Vector, chain: tuple, results: tuple, scratch: tuple) -> None:  # type: ignore[type-arg]
    design, transition, loading, layout, rows = chain
    log_density, scalars, gains, filtered = results
    x, work, flat, other, sizes = scratch
    first = n_flat = 0
    for j in range(len(layout)):
        k = layout[j, KIND]
        move(m, transition, k, False, x, work)
        for e in range(layout[j, FLAT], layout[j, WIDTH]):
            for i in range(m):
                for c in range(m):
                    x[i, c] += loading[k, i, e] * loading[k, c, e]
        if layout[j, FLAT] or n_flat:
            multiply(m, transition, k, False, flat, other)
            n_flat = layout[j, FLAT] if layout[j, FLAT] else n_flat
            for i in range(m):
                sizes[i] = 0.0 if layout[j, FLAT] else sizes[i]
                for e in range(m):
                    flat[i, e] = loading[k, i, e] if e < layout[j, FLAT] else other[i, e]
                    sizes[i] = max(sizes[i], flat[i, e] ** 2)
        for place in range(first, layout[j, END]):
            row = rows[place]
            if math.isnan(y[row]):
                continue
            error = y[row]
            variance = noise[row]
            for i in range(m):
                total = 0.0
                for c in range(m):
                    total += x[i, c] * design[row, c]
                gains[row, 0, i] = total
                error = error - design[row, i] * x[m, i]
                variance = variance + design[row, i] * total
            square = _reveal(flat, sizes, design, row, gains, other) if n_flat else 0.0
            if square > 0.0:
                n_flat = n_flat - 1
                log_density[row] = -0.5 * math.log(square)
            elif 0.0 < variance < math.inf:
                scalars[row, PRECISION] = precision = 1.0 / variance
                log_density[row] = -0.5 * (LOG_2PI + math.log(variance) + error * error * precision)
                for i in range(m):
                    gains[row, 1, i] = gains[row, 0, i] * precision
            else:
                log_density[row] = -math.inf
            scalars[row, ERROR] = error
            scalars[row, VARIANCE] = variance
            _update(m, x, gains, row, error, variance, 1.0)
        first = layout[j, END]
        for i in range(m + 1 if len(filtered) else 0):
            for c in range(m):
                filtered[j, i, c] = x[i, c]


@kernel
def chain_filter(
    y: Vector,
    noise: Vector,
    free: bool,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
) -> tuple[Vector, Matrix, Stack, Stack]:
    """Return each row's log-density given the earlier ones of its chain, and a record.

    That is v, F and 1 / F (N, 3); M and K (N, 2, m); and if the design or the transition is
    ``free``, each step's filtered (P; a). A missing row has zeros, and so has a diffuse 1 / F.
    """
    n, m = design.shape
    results = (
        np.zeros(n),
        np.zeros((n, 3)),
        np.zeros((n, 2, m)),
        np.empty((len(layout) * free, m + 1, m)),
    )
    scratch = (
        np.zeros((m + 1, m)),
        np.zeros((m + 1, m)),
        np.zeros((m, m)),
        np.zeros((m, m)),
        np.zeros(m),
    )
    chain = design, transition, loading, layout, rows
    if m == 1:  # the same code, with its loops over states compiled away
        _filter(1, y, noise, chain, results, scratch)
    else:
        _filter(m, y, noise, chain, results, scratch)
    return results


@inlined
def _adjoint(
    m: int, weights: Vector, chain: tuple, record: tuple, bars: tuple, scratch: tuple
) -> None:  # type: ignore[type-arg]
    design, transition, loading, layout, rows = chain
    scalars, gains, filtered = record
    bar, x, work = scratch
    y_bar, noise_bar, design_bar, transition_bar, loading_bar = bars
    free = len(filtered) > 0
    for j in range(len(layout) - 1, -1, -1):
        k = layout[j, KIND]
        for i in range(m + 1 if free else 0):
            for c in range(m):
                x[i, c] = filtered[j, i, c]
        for place in range(layout[j, END] - 1, (layout[j - 1, END] if j else 0) - 1, -1):
            row = rows[place]
            error = scalars[row, ERROR]
            precision = scalars[row, PRECISION]
            score = error * precision
            error_bar = 0.0
            variance_bar = 0.0
            for i in range(m):
                total = 0.0
                for c in range(m):
                    total += bar[i, c] * gains[row, 1, c]
                error_bar += bar[m, i] * gains[row, 1, i]
                variance_bar += total * gains[row, 1, i]
                work[0, i] = bar[m, i] * score - 2.0 * total
            variance_bar += 0.5 * weights[row] * (score * score - precision) - error_bar * score
            y_bar[row] = error_bar - weights[row] * score
            noise_bar[row] = variance_bar
            for i in range(m):
                work[0, i] += variance_bar * design[row, i]
            if free:
                _update(m, x, gains, row, error, scalars[row, VARIANCE], -1.0)
                for i in range(m):
                    design_bar[row, i] = variance_bar * gains[row, 0, i] - y_bar[row] * x[m, i]
                    for c in range(m):
                        design_bar[row, i] += x[i, c] * work[0, c]
            for i in range(m):
                bar[m, i] -= y_bar[row] * design[row, i]
                for c in range(m):
                    bar[i, c] += 0.5 * (work[0, i] * design[row, c] + design[row, i] * work[0, c])
        for e in range(layout[j, FLAT], layout[j, WIDTH]):
            for i in range(m):
                for c in range(m):
                    loading_bar[k, i, e] += 2.0 * bar[i, c] * loading[k, c, e]
        for i in range(m):
            x[m, i] = bar[m, i]
        move(m, transition, k, True, bar, work)
        for i in range(m if free and j else 0):
            for c in range(m):
                total = x[m, i] * filtered[j - 1, m, c]
                for e in range(m):
                    total += 2.0 * work[e, i] * filtered[j - 1, e, c]
                transition_bar[k, i, c] += total


@kernel
def chain_filter_adjoint(
    log_density_bar: Vector,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
    scalars: Matrix,
    gains: Stack,
    filtered: Stack,
) -> tuple[Vector, Vector, Matrix, Stack, Stack]:
    """Return the gradients for y, noise, design, transition and the loading's proper columns."""
    n, m = design.shape
    bars = (
        np.zeros(n),
        np.zeros(n),
        np.zeros((n, m)),
        np.zeros(transition.shape),
        np.zeros(loading.shape),
    )
    scratch = np.zeros((m + 1, m)), np.zeros((m + 1, m)), np.zeros((m + 1, m))
    chain = (design, transition, loading, layout, rows)
    record = (scalars, gains, filtered)
    if m == 1:
        _adjoint(1, log_density_bar, chain, record, bars, scratch)
    else:
        _adjoint(m, log_density_bar, chain, record, bars, scratch)
    return bars


@kernel
def precision_times(
    columns: Matrix,
    scalars: Matrix,
    gains: Stack,
    design: Matrix,
    transition: Stack,
    layout: Places,
    rows: Indices,
) -> Matrix:
    """Multiply columns (N, C) by the precision of the observations that `chain_filter` recorded."""
    m = design.shape[1]
    count = columns.shape[1]
    first = 0
    result = columns.copy()
    state = np.zeros((m, count))
    other = np.zeros((m, count))
    for j in range(len(layout)):
        multiply(m, transition, layout[j, KIND], False, state, other)
        state, other = other, state
        for place in range(first, layout[j, END]):
            row = rows[place]
            for i in range(m):
                for c in range(count):
                    result[row, c] -= design[row, i] * state[i, c]
            for i in range(m):
                for c in range(count):
                    state[i, c] += gains[row, 1, i] * result[row, c]
        first = layout[j, END]
    state = np.zeros((m, count))
    for j in range(len(layout) - 1, -1, -1):
        for place in range(layout[j, END] - 1, (layout[j - 1, END] if j else 0) - 1, -1):
            row = rows[place]
            for c in range(count):
                result[row, c] *= scalars[row, PRECISION]
            for i in range(m):
                for c in range(count):
                    result[row, c] -= gains[row, 1, i] * state[i, c]
            for i in range(m):
                for c in range(count):
                    state[i, c] += design[row, i] * result[row, c]
        multiply(m, transition, layout[j, KIND], True, state, other)
        state, other = other, state
    return result
