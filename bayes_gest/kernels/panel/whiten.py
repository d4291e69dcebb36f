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
def _backward_pass(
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
def _forward_pass(m: int, z: Vector, chain: tuple, gains: Matrix, results: tuple) -> float:  # type: ignore[type-arg]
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
            shocks[shock + e] = u = gap * gains[shock + e, m + 1]
            total -= 0.0 if e < layout[j, FLAT] else 0.5 * u * u
            for i in range(m):
                states[j + 1, i] += u * loading[k, i, e]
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
        total = _backward_pass(1, (shift, weight), chain, gains, kept, scratch)
        total += _forward_pass(1, z, chain, gains, results)
    else:
        total = _backward_pass(m, (shift, weight), chain, gains, kept, scratch)
        total += _forward_pass(m, z, chain, gains, results)
    return results[0], total, results[1], results[2], gains, kept


@inlined
def _forward_pass_adjoint(
    m: int,
    signal_bar: Vector,
    total_bar: float,
    chain: tuple,
    record: tuple,
    bars: tuple,
    x: Matrix,
) -> None:  # type: ignore[type-arg]
    """Differentiate the forward pass. The rows of x are a state, its cotangent, and workspace."""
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
            u = shocks[shock + e]
            gap_bar = 0.0 if e < layout[j, FLAT] else -total_bar * u
            for i in range(m):
                gap_bar += x[1, i] * loading[k, i, e]
            z_bar[shock + e] = gap_bar = gap_bar * gains[shock + e, m + 1]
            for i in range(m):
                x[0, i] -= u * loading[k, i, e]
                loading_bar[k, i, e] += u * x[1, i]
                gains_bar[shock + e, i] = -gap_bar * x[0, i]
                x[1, i] -= gap_bar * gains[shock + e, i]
        for c in range(m):
            x[2, c] = 0.0
            for i in range(m):
                transition_bar[k, i, c] += x[1, i] * states[j, c]
                x[2, c] += transition[k, i, c] * x[1, i]
        for c in range(m):
            x[1, c] = x[2, c]


@inlined
def _backward_pass_adjoint(
    m: int, total_bar: float, sites: tuple, chain: tuple, record: tuple, bars: tuple, scratch: tuple
) -> None:  # type: ignore[type-arg]
    """Differentiate the backward pass. ``bar`` is the cotangent of (W; w)."""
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
            index = shock + e
            _eliminate(m, x, gains, index, -1.0)
            target = gains[index, m]
            inverse = gains[index, m + 1]
            target_bar = z_bar[index]
            pivot_bar = total_bar + z_bar[index] * shocks[index] / inverse
            for i in range(m):
                work[0, i] = gains_bar[index, i] - target * bar[m, i]
                for c in range(m):
                    work[0, i] -= 2.0 * bar[i, c] * gains[index, c]
                target_bar -= gains[index, i] * bar[m, i]
                pivot_bar += work[0, i] * gains[index, i]
            square_bar = -0.5 * (pivot_bar + target_bar * target) * inverse * inverse
            for i in range(m):  # the cotangent of W b
                work[0, i] = work[0, i] * inverse + square_bar * loading[k, i, e]
            for i in range(m):
                entry_bar = target_bar * inverse * x[m, i] + square_bar * gains[index, i] / inverse
                bar[m, i] += target_bar * inverse * loading[k, i, e]
                for c in range(m):
                    entry_bar += x[i, c] * work[0, c]
                    bar[i, c] += 0.5 * (
                        work[0, i] * loading[k, c, e] + loading[k, i, e] * work[0, c]
                    )
                loading_bar[k, i, e] += entry_bar
        for place in range(first, layout[j, END]):
            row = rows[place]
            for i in range(m):
                projected_bar = 0.0
                for c in range(m):
                    projected_bar += bar[i, c] * design[row, c]
                shift_bar[row] += bar[m, i] * design[row, i]
                weight_bar[row] += projected_bar * design[row, i]
                design_bar[row, i] += shift[row] * bar[m, i] + 2.0 * weight[row] * projected_bar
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
        _forward_pass_adjoint(1, signal_bar, total_bar, chain, record, bars, x)
        _backward_pass_adjoint(1, total_bar, (shift, weight), chain, record, bars, scratch)
    else:
        _forward_pass_adjoint(m, signal_bar, total_bar, chain, record, bars, x)
        _backward_pass_adjoint(m, total_bar, (shift, weight), chain, record, bars, scratch)
    return bars[:6]
