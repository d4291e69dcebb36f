"""Chains of states, one after another, as a linear map from shocks to signals.

    a[j] = transition[k] a[j - 1] + loading[k] u[j],     signal[i] = design[i] a[j]

A row of ``layout`` describes step j: its `KIND` k, the `WIDTH` of u[j], how many of those shocks
are `FLAT` and not standard normal, and the `END` of its observations in ``rows``. A chain starts
with a step whose transition is 0, and only such a step has flat shocks.
"""

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Places, Stack, inlined, kernel
from bayes_gest.kernels.linalg.rows import add_row

KIND, WIDTH, FLAT, END = range(4)

type Index = tuple[int, ...]


@inlined
def add(m: int, target: Stack, at: Index, scale: float, source: Stack, source_at: Index) -> None:
    """Do `add_row` on a row of m entries. A row of one needs no loop."""
    if m == 1:
        target[at + (0,)] += scale * source[source_at + (0,)]  # noqa: RUF005 (Numba cannot unpack)
    else:
        add_row(target, at, scale, source, source_at)


@inlined
def multiply(m: int, transition: Stack, k: int, flip: bool, x: Matrix, out: Matrix) -> None:
    """Write T x, or with ``flip`` T'x, for the first m rows of x."""
    for i in range(m):
        for c in range(x.shape[1]):
            out[i, c] = 0.0
        for j in range(m):
            if (entry := transition[k, j, i] if flip else transition[k, i, j]) != 0.0:
                for c in range(x.shape[1]):
                    out[i, c] += entry * x[j, c]


@inlined
def move(m: int, transition: Stack, k: int, flip: bool, x: Matrix, work: Matrix) -> None:
    """Replace a symmetric matrix S by T S T', and the vector v in the row below it by T v.

    With ``flip``, T' stands for T. Afterwards ``work`` holds T S, for the old S.
    """
    for i in range(m):
        work[m, i] = 0.0
        for c in range(m):
            work[i, c] = 0.0
        for j in range(m):
            entry = transition[k, j, i] if flip else transition[k, i, j]
            if m == 1 or entry != 0.0:
                work[m, i] += entry * x[m, j]
                add(m, work, (i,), entry, x, (j,))
    for i in range(m):
        x[m, i] = work[m, i]
        for c in range(i, m):
            x[i, c] = 0.0
        for j in range(m):
            entry = transition[k, j, i] if flip else transition[k, i, j]
            if m == 1 or entry != 0.0:
                for c in range(i, m):
                    x[i, c] += entry * work[c, j]
        for c in range(i):
            x[i, c] = x[c, i]


@kernel
def propagate(
    shocks: Matrix,
    keep: bool,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
) -> tuple[Matrix, Stack]:
    """Return the signals (N, C) of C columns of shocks, and to ``keep``, the states (J, m, C)."""
    m = design.shape[1]
    count = shocks.shape[1]
    signals = np.zeros((len(design), count))
    states = np.zeros((len(layout) * keep, m, count))
    state = np.zeros((m, count))
    other = np.zeros((m, count))
    shock = 0
    first = 0
    for j in range(len(layout)):
        k = layout[j, KIND]
        multiply(m, transition, k, False, state, other)
        state, other = other, state
        for e in range(layout[j, WIDTH]):
            for i in range(m):
                if loading[k, i, e] != 0.0:
                    for c in range(count):
                        state[i, c] += loading[k, i, e] * shocks[shock + e, c]
        for place in range(first, layout[j, END]):
            row = rows[place]
            for i in range(m):
                if design[row, i] != 0.0:
                    for c in range(count):
                        signals[row, c] += design[row, i] * state[i, c]
        for i in range(m * keep):
            for c in range(count):
                states[j, i, c] = state[i, c]
        shock = shock + layout[j, WIDTH]
        first = layout[j, END]
    return signals, states


@kernel
def gather(
    signals: Matrix,
    design: Matrix,
    transition: Stack,
    loading: Stack,
    layout: Places,
    rows: Indices,
) -> Matrix:
    """Apply the transpose of `propagate`'s map to columns (N, C)."""
    m = design.shape[1]
    count = signals.shape[1]
    shock = 0
    for j in range(len(layout)):
        shock += layout[j, WIDTH]
    shocks = np.zeros((shock, count))
    state = np.zeros((m, count))
    other = np.zeros((m, count))
    for j in range(len(layout) - 1, -1, -1):
        k = layout[j, KIND]
        shock = shock - layout[j, WIDTH]
        for place in range(layout[j - 1, END] if j else 0, layout[j, END]):
            row = rows[place]
            for i in range(m):
                if design[row, i] != 0.0:
                    for c in range(count):
                        state[i, c] += design[row, i] * signals[row, c]
        for e in range(layout[j, WIDTH]):
            for i in range(m):
                if loading[k, i, e] != 0.0:
                    for c in range(count):
                        shocks[shock + e, c] += loading[k, i, e] * state[i, c]
        multiply(m, transition, k, True, state, other)
        state, other = other, state
    return shocks
