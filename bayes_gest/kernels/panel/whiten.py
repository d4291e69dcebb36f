"""`kernels.whitening.whiten` along the chains of `chain`, and its adjoint.

The recursions are the same. Here the matrices change by step, a step has any number of sites, and
the design may depend on the parameters. The matrix W and the vector w are stacked as (W; w).
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Places, Stack, Vector, inlined, kernel
from bayes_gest.kernels.panel.chain import END, FLAT, KIND, WIDTH, move


@inlined
def _eliminate(m: int, x: Matrix, gains: Matrix, shock: int, sign: float) -> None:
    """Integrate a shock out of (W; w), or with a sign of -1 put it back."""
    for i in range(m + 1):
        for c in range(m):
            x[i, c] -= sign * gains[shock, i] * gains[shock, c]


@inlined
def _gather(
    m: int, sites: tuple, chain: tuple, gains: Matrix, kept: Stack, scratch: tuple
) -> float:  # type: ignore[type-arg]
    """Run the backward pass. Returns the log Jacobian."""
    shift, weight = sites
    design, transition, loading, layout, rows = chain
    x, work = scratch
    shock = len(gains)
    total = 0.0
    product = 1.0
    for j in range(len(layout) - 1, -1, -1):
        k = layout[j, KIND]
        shock = shock - layout[j, WIDTH]
        for place in range(layout[j - 1, END] if j else 0, layout[j, END]):
            row = rows[place]
            for i in range(m):
                x[m, i] += shift[row] * design[row, i]
                for c in range(m):
                    x[i, c] += weight[row] * design[row, i] * design[row, c]
        for e in range(layout[j, WIDTH]):
            square = 0.0 if e < layout[j, FLAT] else 1.0
            for i in range(m + 1):
                work[i, 0] = 0.0
                for c in range(m):
                    work[i, 0] += x[i, c] * loading[k, c, e]
            for i in range(m):
                square += work[i, 0] * loading[k, i, e]
            gains[shock + e, m + 1] = inverse = (
                1.0 / math.sqrt(square) if square > 0.0 else math.nan
            )
            for i in range(m + 1):
                gains[shock + e, i] = work[i, 0] * inverse
            _eliminate(m, x, gains, shock + e, 1.0)
            product *= inverse
            if not 1e-100 < product < 1e100:  # one logarithm serves many shocks
                total = total + math.log(product)
                product = 1.0
        for i in range(m + 1):
            for c in range(m):
                kept[j, i, c] = x[i, c]
        move(m, transition, k, True, x, work)
    return total + math.log(product)


@inlined
def _scatter(m: int, z: Vector, chain: tuple, gains: Matrix, results: tuple) -> float:  # type: ignore[type-arg]
    """Run the forward pass. Returns the shocks' log prior."""
    design, transition, loading, layout, rows = chain
    signal, shocks, states = results
    shock = 0
    first = 0
    total = 0.0
    for j in range(len(layout)):
        k = layout[j, KIND]
        for i in range(m):
            for c in range(m):
                states[j + 1, i] += transition[k, i, c] * states[j, c]
        for e in range(layout[j, WIDTH] - 1, -1, -1):
            gap = gains[shock + e, m] + z[shock + e]
            for i in range(m):
                gap -= gains[shock + e, i] * states[j + 1, i]
            shocks[shock + e] = own = gap * gains[shock + e, m + 1]
            total -= 0.0 if e < layout[j, FLAT] else 0.5 * own * own
            for i in range(m):
                states[j + 1, i] += own * loading[k, i, e]
        for place in range(first, layout[j, END]):
            for i in range(m):
                signal[rows[place]] += design[rows[place], i] * states[j + 1, i]
        shock = shock + layout[j, WIDTH]
        first = layout[j, END]
    return total


@kernel
def chain_whiten(
    z: Vector,
    shift: Vector,
    weight: Vector,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
) -> tuple[Vector, float, Vector, Matrix, Matrix, Stack]:
    """Map z to the signals (N,). Also returns the log prior of z and the shocks, and a record.

    That is the states after a row of zeros; each shock's K, h and 1 / pivot; and each step's
    (W; w) once its shocks are integrated out.
    """
    n, m = design.shape
    steps = len(layout)
    results = np.zeros(n), np.empty(len(z)), np.zeros((steps + 1, m))
    gains = np.empty((len(z), m + 2))
    kept = np.empty((steps, m + 1, m))
    chain = (design, transition, loading, layout, rows)
    scratch = (np.zeros((m + 1, m)), np.zeros((m + 1, m)))
    if m == 1:  # the same code, with its loops over states compiled away
        total = _gather(1, (shift, weight), chain, gains, kept, scratch)
        total += _scatter(1, z, chain, gains, results)
    else:
        total = _gather(m, (shift, weight), chain, gains, kept, scratch)
        total += _scatter(m, z, chain, gains, results)
    return results[0], total, results[1], results[2], gains, kept


@inlined
def _unscatter(
    m: int,
    signal_bar: Vector,
    total_bar: float,
    chain: tuple,
    record: tuple,
    bars: tuple,
    x: Matrix,
) -> None:  # type: ignore[type-arg]
    """Undo the forward pass. The rows of x are a state, its cotangent, and room for the next."""
    design, transition, loading, layout, rows = chain
    shocks, states, gains, _ = record
    z_bar, _, _, design_bar, transition_bar, loading_bar, gains_bar = bars
    shock = len(shocks)
    for j in range(len(layout) - 1, -1, -1):
        k = layout[j, KIND]
        shock = shock - layout[j, WIDTH]
        for i in range(m):
            x[0, i] = states[j + 1, i]
        for place in range(layout[j - 1, END] if j else 0, layout[j, END]):
            row = rows[place]
            for i in range(m):
                x[1, i] += signal_bar[row] * design[row, i]
                design_bar[row, i] = signal_bar[row] * x[0, i]
        for e in range(layout[j, WIDTH]):
            own = shocks[shock + e]
            pull = 0.0 if e < layout[j, FLAT] else -total_bar * own
            for i in range(m):
                pull += x[1, i] * loading[k, i, e]
            z_bar[shock + e] = pull = pull * gains[shock + e, m + 1]
            for i in range(m):
                x[0, i] -= own * loading[k, i, e]
                loading_bar[k, i, e] += own * x[1, i]
                gains_bar[shock + e, i] = -pull * x[0, i]
                x[1, i] -= pull * gains[shock + e, i]
        for c in range(m):
            x[2, c] = 0.0
            for i in range(m):
                transition_bar[k, i, c] += x[1, i] * states[j, c]
                x[2, c] += transition[k, i, c] * x[1, i]
        for c in range(m):
            x[1, c] = x[2, c]


@inlined
def _ungather(
    m: int, total_bar: float, sites: tuple, chain: tuple, record: tuple, bars: tuple, scratch: tuple
) -> None:  # type: ignore[type-arg]
    """Undo the backward pass. ``bar`` is the cotangent of (W; w)."""
    shift, weight = sites
    design, transition, loading, layout, rows = chain
    shocks, _, gains, kept = record
    bar, x, work = scratch
    z_bar, shift_bar, weight_bar, design_bar, transition_bar, loading_bar, gains_bar = bars
    shock = first = 0
    for j in range(len(layout)):
        k = layout[j, KIND]
        for i in range(m):
            for c in range(m):
                transition_bar[k, i, c] += kept[j, m, i] * bar[m, c]
        move(m, transition, k, False, bar, work)
        for i in range(m):
            x[m, i] = kept[j, m, i]
            for e in range(m):
                x[i, e] = kept[j, i, e]
                for c in range(m):
                    transition_bar[k, i, c] += 2.0 * kept[j, i, e] * work[e, c]
        for e in range(layout[j, WIDTH] - 1, -1, -1):
            at = shock + e
            _eliminate(m, x, gains, at, -1.0)
            target = gains[at, m]
            inverse = gains[at, m + 1]
            target_bar = z_bar[at]
            pivot_bar = total_bar + z_bar[at] * shocks[at] / inverse
            for i in range(m):
                work[0, i] = gains_bar[at, i] - target * bar[m, i]
                for c in range(m):
                    work[0, i] -= 2.0 * bar[i, c] * gains[at, c]
                target_bar -= gains[at, i] * bar[m, i]
                pivot_bar += work[0, i] * gains[at, i]
            square_bar = -0.5 * (pivot_bar + target_bar * target) * inverse * inverse
            for i in range(m):  # the cotangent of W b
                work[0, i] = work[0, i] * inverse + square_bar * loading[k, i, e]
            for i in range(m):
                own = target_bar * inverse * x[m, i] + square_bar * gains[at, i] / inverse
                bar[m, i] += target_bar * inverse * loading[k, i, e]
                for c in range(m):
                    own += x[i, c] * work[0, c]
                    bar[i, c] += 0.5 * (
                        work[0, i] * loading[k, c, e] + loading[k, i, e] * work[0, c]
                    )
                loading_bar[k, i, e] += own
        for place in range(first, layout[j, END]):
            row = rows[place]
            for i in range(m):
                own = 0.0
                for c in range(m):
                    own += bar[i, c] * design[row, c]
                shift_bar[row] += bar[m, i] * design[row, i]
                weight_bar[row] += own * design[row, i]
                design_bar[row, i] += shift[row] * bar[m, i] + 2.0 * weight[row] * own
        shock = shock + layout[j, WIDTH]
        first = layout[j, END]


@kernel
def chain_whiten_adjoint(
    signal_bar: Vector,
    total_bar: float,
    shift: Vector,
    weight: Vector,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
    shocks: Vector,
    states: Matrix,
    gains: Matrix,
    kept: Stack,
) -> tuple[Vector, Vector, Vector, Matrix, Stack, Stack]:
    """Return the gradients for z, shift, weight, design, transition and loading."""
    n, m = design.shape
    size = len(shocks)
    bars = (
        np.empty(size),
        np.zeros(n),
        np.zeros(n),
        np.zeros((n, m)),
        np.zeros(transition.shape),
        np.zeros(loading.shape),
        np.empty((size, m)),
    )
    chain = (design, transition, loading, layout, rows)
    record = (shocks, states, gains, kept)
    x = np.zeros((3, m))
    scratch = (np.zeros((m + 1, m)), np.zeros((m + 1, m)), np.zeros((m + 1, m)))
    if m == 1:
        _unscatter(1, signal_bar, total_bar, chain, record, bars, x)
        _ungather(1, total_bar, (shift, weight), chain, record, bars, scratch)
    else:
        _unscatter(m, signal_bar, total_bar, chain, record, bars, x)
        _ungather(m, total_bar, (shift, weight), chain, record, bars, scratch)
    return bars[:6]
