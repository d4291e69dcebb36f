"""NUTS whose leapfrog steps divide themselves where the posterior is sharply curved.

This is the deterministic WALNUTS of Bou-Rabee, Carpenter, Kleppe and Liu (2025). A step is cut
into the fewest pieces, a power of 2, that keep the energy within a tolerance. The reverse step must
need as many, or the orbit ends as at a U-turn. Each step is then its own inverse once the momentum
is flipped, so the posterior stays exact.

With position x and gradient g in units of ``scale``, and momentum p, a step of size h is

    p += tan(h / 2) g(x);    x += sin(h) p;    p += tan(h / 2) g(x).

For small h that is the usual leapfrog step, and for any h it is reversible and keeps volume. If the
posterior is normal with standard deviations ``scale``, then g = mean - x, and the three updates
rotate (x - mean, p) through the angle h exactly. The error in the energy therefore comes only from
the posterior's departure from that normal distribution, and steps do not shrink as whitened states
grow in number. Near such a posterior the best length of a trajectory is known, and a `Turn` through
that angle spends no gradients on finding it. At pi / 2 the new position is mean + p, an independent
draw.

A point is a matrix of three rows, in those units: position, momentum and gradient.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, routine, step
from bayes_gest.kernels.jit.linking import call_density
from bayes_gest.kernels.linalg.rows import add_row, copy_row, dot_rows

STATS = (
    *("diverging", "energy", "lp", "tree_depth", "reached_max_treedepth"),
    *("n_steps", "step_size", "acceptance_rate"),
)
LARGEST_STEP = 1.15
"""Short of a quarter turn. An orbit of three such steps goes just past half a circle."""
POSITION, MOMENTUM, GRADIENT = range(3)
ORBIT, TURN, PROPOSALS = range(3)
"""The kinds of transition."""

_MAX_DEPTH = 10
CURRENT, _LEFT, _RIGHT, _CHOSEN, _TRIAL, _BACK, _INNER, _FIRST = range(8)
_LAST = _FIRST + _MAX_DEPTH
POINTS = _LAST + _MAX_DEPTH
"""The points that an orbit needs: those named here, and the ends of each subtree's first half."""

_TOLERANCE = 2.0
_MAX_HALVINGS = 8
_DIVERGENCE = 1000.0  # the energy error at which NUTS gives up, here in the finest pieces
# A step of one length can resonate with a round posterior, which then hides every U-turn.
_JITTER = 0.15
_DIVERGED = -1
_IRREVERSIBLE = -2


class Workspace(NamedTuple):
    """One chain's state, changed in place. ``density`` and ``data`` suit `call_density`."""

    density: int
    data: int
    scale: Vector
    """The posterior's standard deviations, as the warm-up has estimated them."""
    points: Stack
    log_densities: Vector
    """One for each point."""
    calls: Vector
    """One number: how many gradients this orbit has taken."""
    stop: Indices
    """One number, which another thread sets to 1 to end the run."""
    moving: Indices
    """Where the sampled parameters lie in the density's argument."""
    whole: Matrix
    """That argument, whose other elements stay fixed, and its gradient."""


class Turn(NamedTuple):
    """A trajectory of so many ``steps``, whose end is accepted or rejected."""

    angle: float
    steps: int
    tolerance: float = _TOLERANCE
    """The error in the energy beyond which all of its steps are halved."""


class Proposals(NamedTuple):
    """Points (transitions, each, size) from a mixture of t distributions, and that mixture.

    All are in units of the scales. At x a component's log term is its constant, less
    (degrees + size) / 2 log(1 + |inverse_root (x - centre)|^2 / degrees).
    """

    points: Stack
    constants: Vector
    centres: Matrix
    inverse_roots: Stack
    degrees: float


@step
def _copy(work: Workspace, source: int, target: int) -> None:
    for row in range(3):
        copy_row(work.points, (target, row), work.points, (source, row))
    work.log_densities[target] = work.log_densities[source]


@step
def _energy(work: Workspace, k: int) -> float:
    kinetic = 0.5 * dot_rows(work.points, (k, MOMENTUM), work.points, (k, MOMENTUM))
    return kinetic - work.log_densities[k]


@step
def _evaluate(work: Workspace, k: int) -> None:
    """Find the log-density and the gradient at point k."""
    moving = work.moving
    whole = work.whole
    for i in range(len(moving)):
        whole[0, moving[i]] = work.scale[i] * work.points[k, POSITION, i]
    work.log_densities[k] = call_density(work.density, whole[0], whole[1], work.data)
    work.calls[0] += 1
    for i in range(len(moving)):
        work.points[k, GRADIENT, i] = work.scale[i] * whole[1, moving[i]]


@step
def _leapfrog(work: Workspace, source: int, k: int, step_size: float, pieces: int) -> float:
    """Move point k from ``source`` by ``step_size``, in equal pieces. Returns its energy."""
    _copy(work, source, k)
    points = work.points
    kick = math.tan(0.5 * step_size / pieces)
    drift = math.sin(step_size / pieces)
    for _ in range(pieces):
        add_row(points, (k, MOMENTUM), kick, points, (k, GRADIENT))
        add_row(points, (k, POSITION), drift, points, (k, MOMENTUM))
        _evaluate(work, k)
        if work.log_densities[k] == -math.inf:
            return math.inf
        add_row(points, (k, MOMENTUM), kick, points, (k, GRADIENT))
    return _energy(work, k)


@step
def _advance(work: Workspace, end: int, turn: Turn, before: float) -> tuple[int, float]:
    """Move an end of the orbit. Returns the halvings or why it failed, and the new energy."""
    angle, steps, tolerance = turn
    for halvings in range(_MAX_HALVINGS + 1):
        after = _leapfrog(work, end, _TRIAL, angle, steps << halvings)
        if abs(after - before) <= (tolerance if halvings < _MAX_HALVINGS else _DIVERGENCE):
            for fewer in range(halvings):
                back = _leapfrog(work, _TRIAL, _BACK, -angle, steps << fewer)
                if abs(back - after) <= tolerance:
                    return _IRREVERSIBLE, after
            _copy(work, _TRIAL, end)
            return halvings, after
    return _DIVERGED, math.inf


@step
def _is_u_turn(work: Workspace, start: int, end: int, direction: float) -> bool:
    points = work.points
    displacement = (_BACK, POSITION)
    copy_row(points, displacement, points, (end, POSITION))
    add_row(points, displacement, -1.0, points, (start, POSITION))
    along_start = direction * dot_rows(points, displacement, points, (start, MOMENTUM))
    along_end = direction * dot_rows(points, displacement, points, (end, MOMENTUM))
    return along_start < 0.0 or along_end < 0.0


@step
def _halves_turn(work: Workspace, ends: tuple[int, int, int, int], direction: float) -> bool:
    """Check two halves, whose ends are in the order of travel, as one orbit.

    A whole circle looks like no turn, so each half is also tried with one point of the other.
    """
    first, before, after, last = ends
    return (
        _is_u_turn(work, first, last, direction)
        or _is_u_turn(work, first, after, direction)
        or _is_u_turn(work, before, last, direction)
    )


@step
def _subtree_turns(work: Workspace, end: int, leaf: int, direction: float) -> bool:
    """Check each subtree that ends at this leaf, and keep the leaf for those that go on.

    A leaf ends one subtree for each trailing 1 in its binary number: 3 = 0b011 ends leaves 2-3 and
    0-3. A subtree's first leaf is kept in the slot that its count of ones gives: 1 for leaf 2, and
    0 for leaf 0. No later leaf of that subtree overwrites it, since each has more ones.
    """
    ones = 0
    for bit in range(_MAX_DEPTH):
        ones += (leaf >> bit) & 1
    if not leaf & 1:
        _copy(work, end, _FIRST + ones)
        return False
    if _is_u_turn(work, _FIRST + ones - 1, end, direction):
        return True
    leaf = leaf >> 1
    ones = ones - 1
    while leaf & 1:
        leaf = leaf >> 1
        ones = ones - 1
        if _halves_turn(work, (_FIRST + ones, _LAST + ones, _FIRST + ones + 1, end), direction):
            return True
    _copy(work, end, _LAST + ones)
    return False


@step
def _jittered(step_size: float, rng: np.random.Generator) -> float:
    return step_size * (1.0 + _JITTER * (2.0 * rng.random() - 1.0))


@step
def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


# As a function of its own it would be optimised twice, which adds half a second to a first fit.
@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _orbit(work: Workspace, step_size: float, rng: np.random.Generator, stats: Vector) -> None:
    """Replace the current point by a draw from its orbit."""
    step_size = _jittered(step_size, rng)
    _copy(work, CURRENT, _LEFT)
    _copy(work, CURRENT, _RIGHT)
    start_energy = _energy(work, CURRENT)
    # Weights are logarithms: from a poor start the energy can fall by more than `exp` holds.
    orbit_log_weight = 0.0
    depth = 0
    outcome = 0
    leaves = 0
    acceptance_sum = 0.0
    is_growing = True
    while is_growing and depth < _MAX_DEPTH:
        end, direction = (_RIGHT, 1.0) if rng.random() < 0.5 else (_LEFT, -1.0)
        energy = _energy(work, end)
        subtree_log_weight = -math.inf
        _copy(work, end, _INNER)
        one_step = Turn(direction * step_size, 1, _TOLERANCE)
        for leaf in range(1 << depth):
            outcome, energy = _advance(work, end, one_step, energy)
            log_weight = start_energy - energy
            leaves = leaves + 1
            acceptance_sum += math.exp(min(log_weight, 0.0)) if outcome == 0 else 0.0
            is_growing = outcome >= 0 and not _subtree_turns(work, end, leaf, direction)
            if not is_growing:
                break
            subtree_log_weight = _log_sum(subtree_log_weight, log_weight)
            if rng.random() < math.exp(log_weight - subtree_log_weight):
                _copy(work, end, _CHOSEN)
        if is_growing:
            if rng.random() < math.exp(min(subtree_log_weight - orbit_log_weight, 0.0)):
                _copy(work, _CHOSEN, CURRENT)
            orbit_log_weight = _log_sum(orbit_log_weight, subtree_log_weight)
            depth = depth + 1
            other_end = _LEFT + _RIGHT - end
            is_growing = not _halves_turn(work, (other_end, _INNER, _FIRST, end), direction)
    stats[0] = outcome == _DIVERGED
    stats[3] = depth
    stats[4] = is_growing and depth == _MAX_DEPTH
    stats[6] = step_size
    stats[7] = acceptance_sum / leaves


@step
def _turn(work: Workspace, turn: Turn, rng: np.random.Generator, stats: Vector) -> None:
    """Replace the current point by the end of a turn, if that is accepted."""
    angle = _jittered(turn.angle, rng)
    _copy(work, CURRENT, _RIGHT)
    start_energy = _energy(work, CURRENT)
    outcome, energy = _advance(work, _RIGHT, Turn(angle, turn.steps, turn.tolerance), start_energy)
    acceptance = math.exp(min(start_energy - energy, 0.0)) if outcome >= 0 else 0.0
    if rng.random() < acceptance:
        _copy(work, _RIGHT, CURRENT)
    stats[0] = outcome == _DIVERGED
    stats[3] = math.ceil(math.log2(turn.steps + 1))
    stats[4] = False
    stats[6] = angle / turn.steps
    stats[7] = acceptance if outcome == 0 else 0.0


@step
def _log_weight(work: Workspace, k: int, proposals: Proposals) -> float:
    """Return the log of the posterior's density at point k over the mixture's."""
    _, constants, centres, inverse_roots, degrees = proposals
    gap = (_BACK, POSITION)
    size = len(work.scale)
    total = -math.inf
    for j in range(len(constants)):
        copy_row(work.points, gap, work.points, (k, POSITION))
        add_row(work.points, gap, -1.0, centres, (j,))
        squares = 0.0
        for i in range(size):
            whitened = dot_rows(work.points, gap, inverse_roots, (j, i))
            squares += whitened * whitened
        term = constants[j] - 0.5 * (degrees + size) * math.log1p(squares / degrees)
        total = _log_sum(total, term)
    return float(work.log_densities[k] - total)


@step
def _propose(
    work: Workspace, proposals: Proposals, row: int, rng: np.random.Generator, stats: Vector
) -> None:
    """Offer a row of the points in turn, each as an independent Metropolis proposal."""
    count = proposals.points.shape[1]
    log_weight = _log_weight(work, CURRENT, proposals)
    _copy(work, CURRENT, _TRIAL)
    for j in range(count):
        copy_row(work.points, (_TRIAL, POSITION), proposals.points, (row, j))
        _evaluate(work, _TRIAL)
        new_log_weight = _log_weight(work, _TRIAL, proposals)
        if math.log(rng.random()) < new_log_weight - log_weight:
            _copy(work, _TRIAL, CURRENT)
            log_weight = new_log_weight
            stats[7] += 1.0 / count


@routine
def run_transitions(
    work: Workspace,
    step_size: float,
    target: float,
    gains: Vector,
    kinds: Indices,
    turn: Turn,
    proposals: Proposals,
    momenta: Matrix,
    rng: np.random.Generator,
    draws: Stack,
    stats: Matrix,
) -> float:
    """Take a transition of each of ``kinds``, and fill the `STATS` in. Returns the last step size.

    ``momenta`` has a row of standard normals for each, and ``draws`` (kinds, 2, size) gets its
    position and gradient. After an orbit, the log of ``step_size`` moves by its gain times the
    acceptance rate's excess over ``target``. A step that had to be cut counts as rejected.
    """
    proposed = 0
    for k in range(len(kinds)):
        if work.stop[0]:
            break
        copy_row(work.points, (CURRENT, MOMENTUM), momenta, (k,))
        work.calls[0] = 0.0
        if kinds[k] == TURN:
            _turn(work, turn, rng, stats[k])
        elif kinds[k] == PROPOSALS:
            _propose(work, proposals, proposed, rng, stats[k])
            stats[k, 6] = step_size
            proposed += 1
        else:
            _orbit(work, step_size, rng, stats[k])
            step_size = min(step_size * math.exp(gains[k] * (stats[k, 7] - target)), LARGEST_STEP)
        stats[k, 1] = _energy(work, CURRENT)
        stats[k, 2] = work.log_densities[CURRENT]
        stats[k, 5] = work.calls[0]
        copy_row(draws, (k, 0), work.points, (CURRENT, POSITION))
        copy_row(draws, (k, 1), work.points, (CURRENT, GRADIENT))
    return step_size
