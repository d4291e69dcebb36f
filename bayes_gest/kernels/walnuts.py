"""NUTS whose leapfrog steps divide themselves where the posterior is sharply curved.

This is the deterministic WALNUTS of Bou-Rabee, Carpenter, Kleppe and Liu (2025). A step is cut
into the fewest pieces, a power of 2, that keep the energy within a tolerance. The reverse step must
need as many, or the orbit ends as at a U-turn. Each step is then its own inverse once the momentum
is flipped, so the posterior stays exact.

With many whitened states the posterior is close to a known normal distribution. A step can then
follow that distribution's Hamiltonian flow, a rotation, exactly, and take kicks only from the rest
of the gradient (Shahbaba, Lan, Johnson and Neal's split dynamics, 2014). Its length no longer
shrinks as the series grows.

A point is a matrix of three rows: position, momentum and gradient. The mass is 1 / scale^2.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, routine, step
from bayes_gest.kernels.jit.linking import call_density
from bayes_gest.kernels.linalg.rows import dot_rows

STATS = (
    *("diverging", "energy", "lp", "tree_depth", "reached_max_treedepth"),
    *("n_steps", "step_size", "acceptance_rate"),
)
MAX_DEPTH = 10
CURRENT, _LEFT, _RIGHT, _CHOSEN, _TRIAL, _BACK, _INNER, _FIRST = range(8)
_LAST = _FIRST + MAX_DEPTH
POINTS = _LAST + MAX_DEPTH
"""The points that an orbit needs: those named here, and the ends of each subtree's first half."""

_TOLERANCE = 1.0
_MAX_HALVINGS = 8
_DIVERGENCE = 1000.0  # the energy error at which NUTS gives up, here in the finest pieces
# A step of one length can resonate with a round posterior, which then hides every U-turn.
_JITTER = 0.15
_LONGEST_TURN = 1.25  # three such steps go just past half a circle
_DIVERGED = -1
_IRREVERSIBLE = -2


class Chain(NamedTuple):
    """A chain's state, changed in place. ``density`` and ``data`` suit `call_density`."""

    density: int
    data: int
    is_split: bool
    """Whether steps follow the normal distribution with the ``centre`` and ``scale``."""
    depth: int
    """The most doublings of an orbit, up to `MAX_DEPTH`."""
    centre: Vector
    scale: Vector
    points: Stack
    heights: Vector
    """Each point's log-density."""
    calls: Vector
    """One number: how many gradients this orbit has taken."""
    moving: Indices
    """Where the sampled parameters lie in the density's argument; empty if they are all of it."""
    whole: Matrix
    """If they are only a part: that argument, whose other elements are fixed, and its gradient."""


@step
def _copy(chain: Chain, source: int, target: int) -> None:
    for row in range(3):
        old = chain.points[source, row]
        new = chain.points[target, row]
        for i in range(len(new)):
            new[i] = old[i]
    chain.heights[target] = chain.heights[source]


@step
def _energy(chain: Chain, k: int) -> float:
    return 0.5 * dot_rows(chain.points, (k, 1), chain.points, (k, 1)) - chain.heights[k]


@step
def _kick(chain: Chain, k: int, step_size: float) -> None:
    position = chain.points[k, 0]
    momentum = chain.points[k, 1]
    gradient = chain.points[k, 2]
    centre = chain.centre
    scale = chain.scale
    spring = 1.0 * chain.is_split
    for i in range(len(scale)):
        normal_term = spring * (position[i] - centre[i]) / scale[i]
        momentum[i] += step_size * (scale[i] * gradient[i] + normal_term)


@step
def _drift(chain: Chain, k: int, step_size: float) -> None:
    """Move in a straight line, or round the centre by an angle of ``step_size``."""
    position = chain.points[k, 0]
    momentum = chain.points[k, 1]
    centre = chain.centre
    scale = chain.scale
    spring = 1.0 * chain.is_split
    cosine, sine = (
        (math.cos(step_size), math.sin(step_size)) if chain.is_split else (1.0, step_size)
    )
    for i in range(len(scale)):
        offset = position[i] - centre[i]
        old_momentum = momentum[i]
        position[i] = centre[i] + cosine * offset + sine * scale[i] * old_momentum
        momentum[i] = cosine * old_momentum - spring * sine * offset / scale[i]


@step
def _log_density(chain: Chain, position: Vector, gradient: Vector) -> float:
    """Return the log-density, and write its gradient."""
    moving = chain.moving
    whole = chain.whole
    if not len(moving):
        return float(call_density(chain.density, position, gradient, chain.data))
    for i in range(len(moving)):
        whole[0, moving[i]] = position[i]
    value = float(call_density(chain.density, whole[0], whole[1], chain.data))
    for i in range(len(moving)):
        gradient[i] = whole[1, moving[i]]
    return value


@step
def _leapfrog(chain: Chain, source: int, k: int, step_size: float, halvings: int) -> float:
    """Move point k from ``source`` by ``step_size``, in pieces. Returns its energy."""
    _copy(chain, source, k)
    position = chain.points[k, 0]
    gradient = chain.points[k, 2]
    piece = step_size / (1 << halvings)
    for _ in range(1 << halvings):
        _kick(chain, k, 0.5 * piece)
        _drift(chain, k, piece)
        chain.heights[k] = _log_density(chain, position, gradient)
        chain.calls[0] += 1
        if chain.heights[k] == -math.inf:
            return math.inf
        _kick(chain, k, 0.5 * piece)
    return _energy(chain, k)


@step
def _advance(chain: Chain, end: int, step_size: float, before: float) -> tuple[int, float]:
    """Move an end of the orbit. Returns the halvings or why it failed, and the new energy."""
    for halvings in range(_MAX_HALVINGS + 1):
        after = _leapfrog(chain, end, _TRIAL, step_size, halvings)
        if abs(after - before) <= (_TOLERANCE if halvings < _MAX_HALVINGS else _DIVERGENCE):
            for fewer in range(halvings):
                if abs(_leapfrog(chain, _TRIAL, _BACK, -step_size, fewer) - after) <= _TOLERANCE:
                    return _IRREVERSIBLE, after
            _copy(chain, _TRIAL, end)
            return halvings, after
    return _DIVERGED, math.inf


@step
def _is_u_turn(chain: Chain, start: int, end: int, direction: float) -> bool:
    points = chain.points
    scale = chain.scale
    displacement = points[_BACK, 0]
    first = points[start, 0]
    last = points[end, 0]
    for i in range(len(scale)):
        displacement[i] = direction * (last[i] - first[i]) / scale[i]
    along_start = dot_rows(points, (_BACK, 0), points, (start, 1))
    return along_start < 0.0 or dot_rows(points, (_BACK, 0), points, (end, 1)) < 0.0


@step
def _halves_turn(chain: Chain, ends: tuple[int, int, int, int], direction: float) -> bool:
    """Check two halves, whose ends are in the order of travel, as one orbit.

    A whole circle looks like no turn, so each half is also tried with one point of the other.
    """
    first, before, after, last = ends
    return (
        _is_u_turn(chain, first, last, direction)
        or _is_u_turn(chain, first, after, direction)
        or _is_u_turn(chain, before, last, direction)
    )


@step
def _subtree_turns(chain: Chain, end: int, leaf: int, direction: float) -> bool:
    """Check each subtree that ends at this leaf, and keep the leaf for those that go on."""
    ones = 0
    for bit in range(MAX_DEPTH):
        ones += (leaf >> bit) & 1
    if not leaf & 1:
        _copy(chain, end, _FIRST + ones)
        return False
    if _is_u_turn(chain, _FIRST + ones - 1, end, direction):
        return True
    leaf = leaf >> 1
    ones = ones - 1
    while leaf & 1:
        leaf = leaf >> 1
        ones = ones - 1
        if _halves_turn(chain, (_FIRST + ones, _LAST + ones, _FIRST + ones + 1, end), direction):
            return True
    _copy(chain, end, _LAST + ones)
    return False


@step
def _orbit(chain: Chain, step_size: float, rng: np.random.Generator, stats: Vector) -> None:
    """Replace the current point by a draw from its orbit, and write the `STATS`."""
    for i in range(len(chain.scale)):
        chain.points[CURRENT, 1, i] = rng.standard_normal()
    _copy(chain, CURRENT, _LEFT)
    _copy(chain, CURRENT, _RIGHT)
    start_energy = left_energy = right_energy = _energy(chain, CURRENT)
    # Weights are logarithms: from a poor start the energy can fall by more than `exp` holds.
    chain.calls[0] = 0.0
    orbit_log_weight = 0.0
    depth = 0
    outcome = 0
    leaves = 0
    acceptance_sum = 0.0
    is_growing = True
    while is_growing and depth < chain.depth:
        end, direction = (_RIGHT, 1.0) if rng.random() < 0.5 else (_LEFT, -1.0)
        energy = right_energy if end == _RIGHT else left_energy
        subtree_log_weight = -math.inf
        _copy(chain, end, _INNER)
        for leaf in range(1 << depth):
            outcome, energy = _advance(chain, end, direction * step_size, energy)
            log_weight = start_energy - energy
            leaves = leaves + 1
            acceptance_sum += math.exp(min(log_weight, 0.0)) if outcome == 0 else 0.0
            is_growing = outcome >= 0 and not _subtree_turns(chain, end, leaf, direction)
            if not is_growing:
                break
            subtree_log_weight = np.logaddexp(subtree_log_weight, log_weight)
            if rng.random() < math.exp(log_weight - subtree_log_weight):
                _copy(chain, end, _CHOSEN)
        if is_growing:
            left_energy, right_energy = (
                (left_energy, energy) if end == _RIGHT else (energy, right_energy)
            )
            if rng.random() < math.exp(min(subtree_log_weight - orbit_log_weight, 0.0)):
                _copy(chain, _CHOSEN, CURRENT)
            orbit_log_weight = np.logaddexp(orbit_log_weight, subtree_log_weight)
            depth = depth + 1
            is_growing = not _halves_turn(
                chain, (_LEFT + _RIGHT - end, _INNER, _FIRST, end), direction
            )
    stats[0] = outcome == _DIVERGED
    stats[1] = _energy(chain, CURRENT)
    stats[2] = chain.heights[0]
    stats[3] = depth
    stats[4] = is_growing and depth == MAX_DEPTH
    stats[5] = chain.calls[0]
    stats[6] = step_size
    stats[7] = acceptance_sum / leaves


@routine
def run_orbits(
    chain: Chain,
    step_size: float,
    target: float,
    gains: Vector,
    rng: np.random.Generator,
    draws: Stack,
    stats: Matrix,
) -> float:
    """Take an orbit for each gain, and write its draw's position and gradient (orbits, 2, size).

    After each, the log of ``step_size`` moves by the gain times the acceptance rate's excess over
    ``target``. A step that had to be cut counts as rejected. Returns the last step size.
    """
    for k in range(len(gains)):
        _orbit(chain, step_size * (1.0 + _JITTER * (2.0 * rng.random() - 1.0)), rng, stats[k])
        if gains[k]:
            step_size *= math.exp(gains[k] * (stats[k, 7] - target))
            step_size = min(step_size, _LONGEST_TURN) if chain.is_split else step_size
        for i in range(len(chain.scale)):
            draws[k, 0, i] = chain.points[CURRENT, 0, i]
            draws[k, 1, i] = chain.points[CURRENT, 2, i]
    return step_size


@routine
def run_trajectory(
    chain: Chain, step_size: float, steps: int, rng: np.random.Generator, stats: Vector
) -> None:
    """Take one transition of plain Hamiltonian Monte Carlo, with undivided leapfrog steps."""
    step_size *= 1.0 + _JITTER * (2.0 * rng.random() - 1.0)
    for i in range(len(chain.scale)):
        chain.points[CURRENT, 1, i] = rng.standard_normal()
    start_energy = energy = _energy(chain, CURRENT)
    _copy(chain, CURRENT, _TRIAL)
    chain.calls[0] = 0.0
    for _ in range(steps):
        if energy < math.inf:
            energy = _leapfrog(chain, _TRIAL, _TRIAL, step_size, 0)
    acceptance = math.exp(min(start_energy - energy, 0.0)) if energy < math.inf else 0.0
    if rng.random() < acceptance:
        _copy(chain, _TRIAL, CURRENT)
    stats[0] = False
    stats[1] = _energy(chain, CURRENT)
    stats[2] = chain.heights[CURRENT]
    stats[3] = math.ceil(math.log2(steps + 1))
    stats[4] = False
    stats[5] = chain.calls[0]
    stats[6] = step_size
    stats[7] = acceptance
