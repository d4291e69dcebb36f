"""The likelihood of a series cut into regimes, recomputed only where a move changes it.

The model is two compiled functions, reached by address so that one sweep serves every model:

    describe(free, constants, data) -> row
    advance(row, constants, data, layout, state, start, stop, density)

``free`` is one regime's unconstrained parameters, those that switch first. Its ``row`` starts with
the log priors of the switching and of the shared parameters. ``advance`` takes a filter's ``state``
through some times of one regime, and writes their one-step log densities. A state starts as zeros.

GARCH errors around states have no exact filter. Regimes that carry a ``path`` then take the weights
of `paths` for their densities. Omar's filter, their ``advance``, guides only the first proposals.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, routine, step
from bayes_gest.kernels.jit.linking import by_address

_VECTOR = types.float64[::1]
_MATRIX = types.float64[:, ::1]
DESCRIBE = types.UniTuple(types.float64[:], 1)(_VECTOR, _VECTOR, _MATRIX)
ADVANCE = types.none(
    _VECTOR, _VECTOR, _MATRIX, types.int64[::1], _VECTOR, types.int64, types.int64, _VECTOR
)
_ON_PATH = _VECTOR, _MATRIX, types.int64[::1], _MATRIX
LOOK_AHEAD = types.none(*_ON_PATH, types.int64, types.int64)
FOLLOW = types.none(*_ON_PATH, _VECTOR, types.int64, types.int64, _VECTOR, types.int64)
_describe = by_address(DESCRIBE)
_advance = by_address(ADVANCE)
_look_ahead = by_address(LOOK_AHEAD)
_follow = by_address(FOLLOW)

SWITCHING_PRIOR = 0
SHARED_PRIOR = 1
HEAD = 2
NORMALS_HELD, SHOCKS_HELD, STATES_HELD = range(3)
BLOCK = 32
"""The number of times between a filter's checkpoints."""
REJOINED = 1e-9
"""Two filters whose states agree to this relative tolerance are taken to agree from there on."""


class Problem(NamedTuple):
    """A posterior over regimes."""

    describe: int
    advance: int
    constants: Vector
    data: Matrix
    """A row for each time."""
    layout: Indices
    log_counts: Vector
    """By the number of regimes, its log prior less the log of what normalises the other priors."""
    switching: int
    min_length: int
    power: float
    """The exponent of the likelihood."""
    look_ahead: int = 0
    follow: int = 0
    """The addresses of the two passes over a path, if the states are sampled."""


class Regimes(NamedTuple):
    """Regime r of the first ``n_regimes[0]`` lasts from ``edges[r]`` until the next edge."""

    n_regimes: Indices
    edges: Indices
    free: Matrix
    rows: Matrix
    checkpoints: Matrix
    """The filter's state before each block of times, and one more to work in."""
    density: Vector
    path: Matrix
    """A row for each time, as `paths` lays it out, or no rows."""
    held: Indices
    """(1,): what of the path stays as it is while the rest is computed."""


@routine
def describe(address: int, free: Vector, constants: Vector, data: Matrix, row: Vector) -> None:
    """Fill ``row`` from the end of what the compiled graph returns."""
    result = _describe(address, (free, constants, data))[0]
    skipped = len(result) - len(row)
    for i in range(len(row)):
        row[i] = result[skipped + i]


@step
def copy(target: Vector, source: Vector) -> None:
    """Copy one vector into another."""
    for i in range(len(target)):
        target[i] = source[i]


@step
def fill_row(problem: Problem, regimes: Regimes, r: int) -> None:
    """Bring one regime's row up to date with its unconstrained parameters."""
    describe(
        problem.describe, regimes.free[r], problem.constants, problem.data[:1], regimes.rows[r]
    )


@step
def log_prior(problem: Problem, regimes: Regimes) -> float:
    """Return the log prior of the count, the positions and the unconstrained parameters."""
    total = problem.log_counts[regimes.n_regimes[0]] + regimes.rows[0, SHARED_PRIOR]
    for r in range(regimes.n_regimes[0]):
        total += regimes.rows[r, SWITCHING_PRIOR] + math.log(
            regimes.edges[r + 1] - regimes.edges[r]
        )
    return total


@step
def _run(problem: Problem, regimes: Regimes, start: int, stop: int) -> None:
    state = regimes.checkpoints[-1]
    edges = regimes.edges
    for r in range(regimes.n_regimes[0]):
        first = max(start, edges[r])
        last = min(stop, edges[r + 1])
        if first >= last:
            continue
        stretch = state, first, last, regimes.density
        if len(regimes.path):
            on_path = regimes.rows[r], problem.data, problem.layout, regimes.path
            _follow(problem.follow, on_path + stretch + (regimes.held[0],))
        else:
            model = regimes.rows[r], problem.constants, problem.data, problem.layout
            _advance(problem.advance, model + stretch)


@step
def _agree(state: Vector, other: Vector) -> bool:
    same = True
    for i in range(len(state)):
        same &= abs(state[i] - other[i]) <= REJOINED * abs(other[i])
    return same


@step
def look_back(problem: Problem, old: Regimes, new: Regimes, first: int, last: int) -> int:
    """Redo the backward pass of ``new``, whose parameters differ only from first to last.

    Returns the first time at which its path may differ from that of ``old``.
    """
    start = last
    while start > 0:
        stop = start
        start = (start - 1) // BLOCK * BLOCK
        for r in range(new.n_regimes[0] - 1, -1, -1):
            stretch = max(start, new.edges[r]), min(stop, new.edges[r + 1])
            if stretch[0] < stretch[1]:
                on_path = new.rows[r], problem.data, problem.layout, new.path
                _look_ahead(problem.look_ahead, on_path + stretch)
        if 0 < start <= first and _agree(new.path[start - 1], old.path[start - 1]):
            copy(new.path[start - 1], old.path[start - 1])
            break
    return start


@step
def copy_path(target: Regimes, source: Regimes, start: int, stop: int) -> None:
    """Copy some times of a path, if there is one."""
    for t in range(np.uintp(start), np.uintp(min(stop, len(source.path)))):
        for i in range(source.path.shape[1]):
            target.path[t, i] = source.path[t, i]


@step
def refilter(
    problem: Problem, old: Regimes, new: Regimes, first: int, last: int
) -> tuple[float, int, int]:
    """Filter ``new``, whose parameters differ from those of ``old`` only from first to last.

    Returns the change in log-likelihood, and the span of times that had to be filtered.
    """
    n = len(problem.data)
    state = new.checkpoints[-1]
    start = first
    stop = last
    if not len(state):
        _run(problem, new, start, stop)
    else:
        start = stop = first // BLOCK * BLOCK
        copy(state, old.checkpoints[start // BLOCK])
        while stop < n and not (stop >= last and _agree(state, old.checkpoints[stop // BLOCK])):
            copy(new.checkpoints[stop // BLOCK], state)
            _run(problem, new, stop, min(stop + BLOCK, n))
            stop = min(stop + BLOCK, n)
    change = 0.0
    for t in range(np.uintp(start), np.uintp(stop)):
        change += new.density[t] - old.density[t]
    return change, start, stop


@step
def adopt(old: Regimes, new: Regimes, start: int, stop: int) -> None:
    """Make ``old`` the same as ``new``, which `refilter` has filtered over these times."""
    old.n_regimes[0] = new.n_regimes[0]
    for r in range(new.n_regimes[0]):
        old.edges[r + 1] = new.edges[r + 1]
        copy(old.free[r], new.free[r])
        copy(old.rows[r], new.rows[r])
    copy(old.density[start:stop], new.density[start:stop])
    copy_path(old, new, start, stop)
    for block in range(start // BLOCK, (stop + BLOCK - 1) // BLOCK):
        copy(old.checkpoints[block], new.checkpoints[block])


@routine
def evaluate(problem: Problem, regimes: Regimes) -> float:
    """Compute the rows, checkpoints and densities afresh, and return the log posterior."""
    for r in range(regimes.n_regimes[0]):
        fill_row(problem, regimes, r)
    if len(regimes.path):
        look_back(problem, regimes, regimes, 0, len(problem.data))
    refilter(problem, regimes, regimes, 0, len(problem.data))
    return log_prior(problem, regimes) + problem.power * regimes.density.sum()


@routine
def own_priors(problem: Problem, regimes: Regimes, points: Matrix, result: Vector) -> None:
    """Write the log prior of the switching parameters at each point. It overwrites a regime."""
    for i in range(len(points)):
        copy(regimes.free[0], points[i])
        fill_row(problem, regimes, 0)
        result[i] = regimes.rows[0, SWITCHING_PRIOR]
