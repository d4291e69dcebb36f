"""The exact diffuse Kalman filter along the chains of `chain`, and its adjoint.

With M = P z, F = z'M + noise and K = M / F, an observation gives a += K v and P -= K M'.

A chain's q flat shocks are the unknowns of a regression, as in `kernels.kalman.diffuse`. The state
is stacked as (P; a; A), where A has the extra mean of each. The regression lasts to the chain's
end, so that the record is that of a proper filter, which other columns can be run through.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import (
    Indices,
    Matrix,
    Places,
    Stack,
    Stacks,
    Vector,
    inlined,
    kernel,
    step,
)
from bayes_gest.kernels.kalman.diffuse import (
    COSINES,
    INNOVATIONS,
    RANK_TOLERANCE,
    absorb,
    absorb_adjoint,
)
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.panel.chain import END, FLAT, KIND, WIDTH, move, multiply

ERROR, PRECISION, DIFFUSE_PRECISION = range(3)
_PROPER_SHARE = 1e-6
"""A flat shock also has this variance. That leaves it flat, and keeps F above 0 with no noise."""
_NEGLIGIBLE = 1e-150
"""An extra mean decays, and is set to 0 here: arithmetic on subnormal numbers is slow."""


@inlined
def _move_extra(
    m: int, q: int, transition: Stack, k: int, flip: bool, x: Matrix, work: Matrix
) -> None:
    """Multiply each extra mean by T, or with ``flip`` by T'."""
    for i in range(m):
        for e in range(q):
            work[m + 1 + e, i] = 0.0
        for j in range(m):
            entry = transition[k, j, i] if flip else transition[k, i, j]
            if entry != 0.0:
                for e in range(q):
                    work[m + 1 + e, i] += entry * x[m + 1 + e, j]
    for e in range(m + 1, m + 1 + q):
        for i in range(m):
            x[e, i] = work[e, i]


@inlined
def _update(m: int, x: Matrix, gains: Stack, row: int, error: float, sign: float) -> None:
    """Make an observation's update of (P; a), or with a sign of -1 undo it."""
    for i in range(m):
        gain = sign * gains[row, 1, i]
        x[m, i] += gain * error
        for c in range(m):
            x[i, c] -= gain * gains[row, 0, c]


@step
def _regress(
    x: Matrix,
    sizes: Vector,
    design: Matrix,
    row: int,
    scalars: Matrix,
    gains: Stack,
    root: Matrix,
    innovations: Vector,
    tape: Stacks,
) -> float:
    """Update the extra means, take a row into their regression, and return its log density."""
    m = x.shape[1]
    q = len(root)
    scale = math.sqrt(scalars[row, PRECISION])
    for e in range(q):
        innovation = 0.0
        for i in range(m):
            innovation -= design[row, i] * x[m + 1 + e, i]
        for i in range(m):
            updated = x[m + 1 + e, i] + gains[row, 1, i] * innovation
            x[m + 1 + e, i] = updated if abs(updated) > _NEGLIGIBLE else 0.0
        tape[row, 0, INNOVATIONS, e] = innovation
        innovations[e] = innovation * scale
    innovations[q] = scalars[row, ERROR] * scale
    length = 0.0
    for i in range(m):
        length += abs(design[row, i]) * sizes[i]
    factor, is_new = absorb(root, innovations, RANK_TOLERANCE * length * scale, tape, row, 0)
    factor *= scale
    if is_new:
        scalars[row, DIFFUSE_PRECISION] = 0.0
        return math.log(factor)
    scalars[row, DIFFUSE_PRECISION] = factor * factor
    tape[row, 0, COSINES, q] = innovations[q]
    return math.log(factor) - 0.5 * (LOG_2PI + innovations[q] * innovations[q])


@step
def _begin(x: Matrix, sizes: Vector, loading: Stack, k: int, root: Matrix) -> None:
    """Start the regression of a chain. ``sizes`` gets the largest loading of each state."""
    m = x.shape[1]
    q = len(root)
    for i in range(m):
        sizes[i] = 0.0
        for e in range(q):
            x[m + 1 + e, i] = loading[k, i, e]
            sizes[i] = max(sizes[i], abs(loading[k, i, e]))
            for c in range(m):
                x[i, c] += _PROPER_SHARE * loading[k, i, e] * loading[k, c, e]
    for e in range(q):
        for c in range(q + 1):
            root[e, c] = 0.0


@inlined
def _filter(m: int, y: Vector, noise: Vector, chain: tuple, results: tuple, scratch: tuple) -> None:  # type: ignore[type-arg]
    design, transition, loading, layout, rows = chain
    log_density, scalars, gains, filtered, tape, roots = results
    x, work, sizes, root, innovations = scratch
    q = len(root)
    first = 0
    unit = 0
    for j in range(len(layout)):
        k = layout[j, KIND]
        move(m, transition, k, False, x, work)
        for e in range(layout[j, FLAT], layout[j, WIDTH]):
            for i in range(m):
                for c in range(m):
                    x[i, c] += loading[k, i, e] * loading[k, c, e]
        if layout[j, FLAT]:
            _begin(x, sizes, loading, k, root)
        elif q:
            _move_extra(m, q, transition, k, False, x, work)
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
            if not 0.0 < variance < math.inf:
                log_density[row] = -math.inf
                continue
            precision = 1.0 / variance
            scalars[row, ERROR] = error
            scalars[row, PRECISION] = precision
            for i in range(m):
                gains[row, 1, i] = gains[row, 0, i] * precision
            _update(m, x, gains, row, error, 1.0)
            if q:
                log_density[row] = _regress(
                    x, sizes, design, row, scalars, gains, root, innovations, tape
                )
            else:
                scalars[row, DIFFUSE_PRECISION] = precision
                log_density[row] = -0.5 * (LOG_2PI + math.log(variance) + error * error * precision)
        first = layout[j, END]
        for i in range(m + 1 + q if len(filtered) else 0):
            for c in range(m):
                filtered[j, i, c] = x[i, c]
        if q and (j + 1 == len(layout) or layout[j + 1, FLAT]):
            for e in range(q):
                for c in range(q + 1):
                    roots[unit, e, c] = root[e, c]
            unit += 1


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
) -> tuple[Vector, Matrix, Stack, Stack, Stacks, Stack]:
    """Return each row's log-density given the earlier ones of its chain, and a record.

    Returns
    -------
    log_density : (N,)
    scalars : (N, 3)
        v and 1 / F, and the row's precision with the flat shocks unknown: 0 if it reveals one. A
        missing row has zeros.
    gains : (N, 2, m)
        M and K.
    filtered
        Each step's (P; a; A), if the design or the transition is ``free``.
    tape, roots
        The regression's rotations, and each chain's [R | r], if there are flat shocks.
    """
    n, m = design.shape
    q = layout[0, FLAT]
    units = 0
    for j in range(len(layout)):
        units += layout[j, FLAT] > 0
    results = (
        np.zeros(n),
        np.zeros((n, 3)),
        np.zeros((n, 2, m)),
        np.empty((len(layout) * free, m + 1 + q, m)),
        np.zeros((n if q else 0, 1, 3, q + 1)),
        np.empty((units, q, q + 1)),
    )
    scratch = (
        np.zeros((m + 1 + q, m)),
        np.zeros((m + 1 + q, m)),
        np.zeros(m),
        np.zeros((q, q + 1)),
        np.zeros(q + 1),
    )
    chain = design, transition, loading, layout, rows
    if m == 1:  # the same code, with its loops over states compiled away
        _filter(1, y, noise, chain, results, scratch)
    else:
        _filter(m, y, noise, chain, results, scratch)
    return results


@step
def _regress_adjoint(
    weight: float,
    row: int,
    scalars: Matrix,
    tape: Stacks,
    root: Matrix,
    root_bar: Matrix,
    vectors: tuple[Vector, Vector, Vector],
) -> None:
    """Take a row out of the regression, and find its density's slope in each innovation."""
    innovations, slopes, later_weights = vectors
    q = len(root)
    for e in range(q):
        innovations[e] = 0.0
        slopes[e] = 0.0
    innovations[q] = tape[row, 0, COSINES, q]
    slopes[q] = -weight * innovations[q]
    absorb_adjoint(root, root_bar, innovations, slopes, later_weights, weight, tape, row, 0)
    scale = math.sqrt(scalars[row, PRECISION])
    for e in range(q + 1):
        slopes[e] *= scale


@inlined
def _adjoint(
    m: int, weights: Vector, chain: tuple, record: tuple, bars: tuple, scratch: tuple
) -> None:  # type: ignore[type-arg]
    """``bar`` is the cotangent of (P; a; A), and the first row of ``work`` that of M."""
    design, transition, loading, layout, rows = chain
    scalars, gains, filtered, tape, roots = record
    bar, x, work, root, root_bar, vectors = scratch
    _, slopes, later_weights = vectors
    y_bar, noise_bar, design_bar, transition_bar, loading_bar = bars
    free = len(filtered) > 0
    q = len(root)
    unit = len(roots)
    for j in range(len(layout) - 1, -1, -1):
        k = layout[j, KIND]
        if q and (j + 1 == len(layout) or layout[j + 1, FLAT]):
            unit -= 1
            for e in range(q):
                later_weights[e] = 0.0
                for c in range(q + 1):
                    root[e, c] = roots[unit, e, c]
                    root_bar[e, c] = 0.0
        for i in range(m + 1 + q if free else 0):
            for c in range(m):
                x[i, c] = filtered[j, i, c]
        for place in range(layout[j, END] - 1, (layout[j - 1, END] if j else 0) - 1, -1):
            row = rows[place]
            precision = scalars[row, PRECISION]
            if precision == 0.0:
                continue
            error = scalars[row, ERROR]
            score = error * precision
            slope = -weights[row] * score
            if q:
                _regress_adjoint(weights[row], row, scalars, tape, root, root_bar, vectors)
                slope = slopes[q]
            error_bar = 0.0
            variance_bar = -0.5 * weights[row] * precision
            for i in range(m):
                total = 0.0
                for c in range(m):
                    total += bar[i, c] * gains[row, 1, c]
                error_bar += bar[m, i] * gains[row, 1, i]
                variance_bar += total * gains[row, 1, i]
                work[0, i] = bar[m, i] * score - 2.0 * total
            variance_bar -= (error_bar + 0.5 * slope) * score
            y_bar[row] = error_bar + slope
            for e in range(q):
                innovation = tape[row, 0, INNOVATIONS, e]
                innovation_bar = 0.0
                for i in range(m):
                    innovation_bar += bar[m + 1 + e, i] * gains[row, 1, i]
                    work[0, i] += bar[m + 1 + e, i] * innovation * precision
                variance_bar -= (innovation_bar + 0.5 * slopes[e]) * innovation * precision
                innovation_bar += slopes[e]
                for i in range(m):
                    bar[m + 1 + e, i] -= innovation_bar * design[row, i]
                for i in range(m if free else 0):
                    x[m + 1 + e, i] -= gains[row, 1, i] * innovation
                    design_bar[row, i] -= innovation_bar * x[m + 1 + e, i]
            noise_bar[row] = variance_bar
            for i in range(m):
                work[0, i] += variance_bar * design[row, i]
            if free:
                _update(m, x, gains, row, error, -1.0)
                for i in range(m):
                    design_bar[row, i] += variance_bar * gains[row, 0, i] - y_bar[row] * x[m, i]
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
        for e in range(m, m + 1 + q if free and j else 0):
            for i in range(m):
                for c in range(m):
                    transition_bar[k, i, c] += bar[e, i] * filtered[j - 1, e, c]
        if q:
            _move_extra(m, q, transition, k, True, bar, work)
        move(m, transition, k, True, bar, work)
        for i in range(m if free and j else 0):
            for c in range(m):
                for e in range(m):
                    transition_bar[k, i, c] += 2.0 * work[e, i] * filtered[j - 1, e, c]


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
    tape: Stacks,
    roots: Stack,
) -> tuple[Vector, Vector, Matrix, Stack, Stack]:
    """Return the gradients for y, noise, design, transition and the loading's proper columns."""
    n, m = design.shape
    q = roots.shape[1]
    bars = (
        np.zeros(n),
        np.zeros(n),
        np.zeros((n, m)),
        np.zeros(transition.shape),
        np.zeros(loading.shape),
    )
    scratch = (
        np.zeros((m + 1 + q, m)),
        np.zeros((m + 1 + q, m)),
        np.zeros((m + 1 + q, m)),
        np.zeros((q, q + 1)),
        np.zeros((q, q + 1)),
        (np.zeros(q + 1), np.zeros(q + 1), np.zeros(q)),
    )
    chain = (design, transition, loading, layout, rows)
    record = (scalars, gains, filtered, tape, roots)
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
    """Multiply columns (N, C) by the observations' precision, were the flat shocks known."""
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
