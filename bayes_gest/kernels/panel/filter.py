"""The exact diffuse Kalman filter along the chains of `chain`, and its adjoint.

With M = P z, F = z'M + noise and K = M / F, an observation gives a += K v and P -= K M'.

A chain's q flat shocks are the unknowns of a regression, as in `kernels.kalman.diffuse`. The state
is stacked as (P; a; A), where A has the extra mean of each. The regression is folded into the state
once it is well conditioned. Or else it is `LASTING`, to the chain's end, so that the record is that
of a proper filter, which other columns can be run through.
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
    fold,
    fold_adjoint,
    is_well_conditioned,
)
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.panel.chain import END, FLAT, KIND, WIDTH, add, move, multiply

ERROR, PRECISION, DIFFUSE_PRECISION = range(3)
FIXED, FREE, FREE_TRANSITION, LASTING = range(4)
"""What a record is for. The adjoint covers the design and the transition if they are `FREE`, the
transition alone if `FREE_TRANSITION`, and otherwise neither."""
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
        add(m, x, (i,), -sign * gains[row, 1, i], gains, (row, 0))
    add(m, x, (m,), sign * error, gains, (row, 1))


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


@step
def _exchange(x: Matrix, means: Matrix) -> None:
    """Exchange the rows (a; A) of x with ``means``, which has them as `fold` does: (A; a)."""
    m = x.shape[1]
    for e in range(len(means)):
        row = m + (e + 1) % len(means)
        for i in range(m):
            x[row, i], means[e, i] = means[e, i], x[row, i]


@inlined
def _filter(
    m: int, y: Vector, noise: Vector, folds: bool, chain: tuple, results: tuple, scratch: tuple
) -> None:  # type: ignore[type-arg]
    design, transition, loading, layout, rows = chain
    log_density, scalars, gains, filtered, tape, roots, folded, fold_steps = results
    x, work, sizes, root, innovations, means = scratch
    q = len(root)
    is_diffuse = False
    first = 0
    unit = 0
    for j in range(len(layout)):
        k = layout[j, KIND]
        move(m, transition, k, False, x, work)
        for e in range(layout[j, FLAT], layout[j, WIDTH]):
            for i in range(m):
                if m == 1 or loading[k, i, e] != 0.0:
                    for c in range(m):
                        x[i, c] += loading[k, i, e] * loading[k, c, e]
        if layout[j, FLAT]:
            _begin(x, sizes, loading, k, root)
            is_diffuse = True
        elif is_diffuse:
            _move_extra(m, q, transition, k, False, x, work)
            if folds and is_well_conditioned(root):
                _exchange(x, means)
                fold(root, means, x, folded[unit])
                _exchange(x, means)
                fold_steps[unit] = j
                is_diffuse = False
        for place in range(first, layout[j, END]):
            row = rows[place]
            if math.isnan(y[row]):
                continue
            error = y[row]
            variance = noise[row]
            for i in range(m):
                if m == 1 or design[row, i] != 0.0:
                    add(m, gains, (row, 0), design[row, i], x, (i,))
                    error = error - design[row, i] * x[m, i]
            for i in range(m):
                variance = variance + design[row, i] * gains[row, 0, i]
            if not 0.0 < variance < math.inf:
                log_density[row] = -math.inf
                continue
            precision = 1.0 / variance
            scalars[row, ERROR] = error
            scalars[row, PRECISION] = precision
            for i in range(m):
                gains[row, 1, i] = gains[row, 0, i] * precision
            _update(m, x, gains, row, error, 1.0)
            if is_diffuse:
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
    purpose: int,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
) -> tuple[Vector, Matrix, Stack, Stack, Stacks, Stack, Stack, Indices]:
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
        Each step's (P; a; A), if the ``purpose`` has anything free.
    tape, roots
        The regression's rotations, and each chain's [R | r], if there are flat shocks.
    folded, fold_steps
        What each chain's `fold` records, and its step: past the last, if there is none.
    """
    n, m = design.shape
    q = layout[0, FLAT]
    units = 0
    for j in range(len(layout)):
        units += layout[j, FLAT] > 0
    is_free = purpose in (FREE, FREE_TRANSITION)
    results = (
        np.zeros(n),
        np.zeros((n, 3)),
        np.zeros((n, 2, m)),
        np.empty((len(layout) * is_free, m + 1 + q, m)),
        np.zeros((n if q else 0, 1, 3, q + 1)),
        np.empty((units, q, q + 1)),
        np.zeros((units, q, m)),
        np.full(units, len(layout)),
    )
    scratch = (
        np.zeros((m + 1 + q, m)),
        np.zeros((m + 1 + q, m)),
        np.zeros(m),
        np.zeros((q, q + 1)),
        np.zeros(q + 1),
        np.zeros((q + 1, m)),
    )
    chain = design, transition, loading, layout, rows
    if m == 1:  # the same code, with its loops over states compiled away
        _filter(1, y, noise, purpose != LASTING, chain, results, scratch)
    else:
        _filter(m, y, noise, purpose != LASTING, chain, results, scratch)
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
    m: int,
    weights: Vector,
    free_design: bool,
    chain: tuple,
    record: tuple,
    bars: tuple,
    scratch: tuple,
) -> None:  # type: ignore[type-arg]
    """``bar`` is the cotangent of (P; a; A), and the first row of ``work`` that of M."""
    design, transition, loading, layout, rows = chain
    scalars, gains, filtered, tape, roots, folded, fold_steps = record
    bar, x, work, root, root_bar, vectors, means_bar = scratch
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
        extra = q if q and j < fold_steps[unit] else 0
        for i in range(m + 1 + q if free_design else 0):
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
            if extra:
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
            for e in range(extra):
                innovation = tape[row, 0, INNOVATIONS, e]
                innovation_bar = 0.0
                for i in range(m):
                    innovation_bar += bar[m + 1 + e, i] * gains[row, 1, i]
                    work[0, i] += bar[m + 1 + e, i] * innovation * precision
                variance_bar -= (innovation_bar + 0.5 * slopes[e]) * innovation * precision
                innovation_bar += slopes[e]
                for i in range(m):
                    bar[m + 1 + e, i] -= innovation_bar * design[row, i]
                for i in range(m if free_design else 0):
                    x[m + 1 + e, i] -= gains[row, 1, i] * innovation
                    design_bar[row, i] -= innovation_bar * x[m + 1 + e, i]
            noise_bar[row] = variance_bar
            for i in range(m):
                work[0, i] += variance_bar * design[row, i]
            if free_design:
                _update(m, x, gains, row, error, -1.0)
                for i in range(m):
                    design_bar[row, i] += variance_bar * gains[row, 0, i] - y_bar[row] * x[m, i]
                    for c in range(m):
                        design_bar[row, i] += x[i, c] * work[0, c]
            for i in range(m):
                if m == 1 or design[row, i] != 0.0:
                    bar[m, i] -= y_bar[row] * design[row, i]
                    for c in range(m):
                        half = 0.5 * design[row, i] * work[0, c]
                        bar[i, c] += half
                        bar[c, i] += half
        if q and j == fold_steps[unit]:
            extra = q
            _exchange(bar, means_bar)
            fold_adjoint(root, root_bar, means_bar, bar, folded[unit])
            _exchange(bar, means_bar)
        for e in range(layout[j, FLAT], layout[j, WIDTH]):
            for c in range(m):
                if m == 1 or loading[k, c, e] != 0.0:
                    for i in range(m):
                        loading_bar[k, i, e] += 2.0 * bar[c, i] * loading[k, c, e]
        for e in range(m, m + 1 + extra if free and j else 0):
            for i in range(m):
                add(m, transition_bar, (k, i), bar[e, i], filtered, (j - 1, e))
        if extra:
            _move_extra(m, q, transition, k, True, bar, work)
        move(m, transition, k, True, bar, work)
        for i in range(m if free and j else 0):
            for e in range(m):
                add(m, transition_bar, (k, i), 2.0 * work[e, i], filtered, (j - 1, e))


@kernel
def chain_filter_adjoint(
    log_density_bar: Vector,
    purpose: int,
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
    folded: Stack,
    fold_steps: Indices,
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
        np.zeros((q + 1, m)),
    )
    chain = (design, transition, loading, layout, rows)
    record = (scalars, gains, filtered, tape, roots, folded, fold_steps)
    if m == 1:
        _adjoint(1, log_density_bar, purpose == FREE, chain, record, bars, scratch)
    else:
        _adjoint(m, log_density_bar, purpose == FREE, chain, record, bars, scratch)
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
