"""NUTS whose leapfrog steps divide themselves where the posterior is sharply curved.

This is the deterministic WALNUTS of Bou-Rabee, Carpenter, Kleppe and Liu (2025). A step is cut
into the fewest pieces, a power of 2, that keep the energy within a tolerance. The way back must
need as many, or the orbit ends as at a U-turn. Each step is then its own inverse once the momentum
is flipped, so the posterior stays exact.

With many whitened states the posterior is close to a known normal law. A step can then follow that
law's circular motion exactly, and take kicks only from the rest of the gradient (Shahbaba, Lan,
Johnson and Neal's split dynamics, 2014). Its length no longer shrinks as the series grows.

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
_MOST_HALVINGS = 8
_DIVERGENCE = 1000.0  # the energy error at which NUTS gives up, here in the finest pieces
# A step of one length can resonate with a round posterior, which then hides every U-turn.
_JITTER = 0.15
_LONGEST_TURN = 1.25  # three such steps go just past half a circle
_DIVERGED = -1
_ONE_WAY = -2


class Chain(NamedTuple):
    """A chain's state, changed in place. ``density`` and ``data`` suit `call_density`."""

    density: int
    data: int
    is_split: bool
    """Whether steps follow the normal law with the ``centre`` and ``scale``."""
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
    """Where the chain's numbers lie in the density's argument; empty if they are all of it."""
    whole: Matrix
    """If they are only a part: that argument, whose other numbers stand still, and its gradient."""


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
def _kick(chain: Chain, k: int, length: float) -> None:
    position = chain.points[k, 0]
    momentum = chain.points[k, 1]
    gradient = chain.points[k, 2]
    centre = chain.centre
    scale = chain.scale
    spring = 1.0 * chain.is_split
    for i in range(len(scale)):
        followed = spring * (position[i] - centre[i]) / scale[i]
        momentum[i] += length * (scale[i] * gradient[i] + followed)


@step
def _drift(chain: Chain, k: int, length: float) -> None:
    """Move in a straight line, or round the centre by an angle of ``length``."""
    position = chain.points[k, 0]
    momentum = chain.points[k, 1]
    centre = chain.centre
    scale = chain.scale
    spring = 1.0 * chain.is_split
    cosine, sine = (math.cos(length), math.sin(length)) if chain.is_split else (1.0, length)
    for i in range(len(scale)):
        gap = position[i] - centre[i]
        speed = momentum[i]
        position[i] = centre[i] + cosine * gap + sine * scale[i] * speed
        momentum[i] = cosine * speed - spring * sine * gap / scale[i]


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
def _leap(chain: Chain, source: int, k: int, length: float, halvings: int) -> float:
    """Move point k from ``source`` by ``length``, in pieces. Returns its energy."""
    _copy(chain, source, k)
    position = chain.points[k, 0]
    gradient = chain.points[k, 2]
    piece = length / (1 << halvings)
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
def _advance(chain: Chain, end: int, length: float, before: float) -> tuple[int, float]:
    """Move an end of the orbit. Returns the halvings or why it failed, and the new energy."""
    for halvings in range(_MOST_HALVINGS + 1):
        after = _leap(chain, end, _TRIAL, length, halvings)
        if abs(after - before) <= (_TOLERANCE if halvings < _MOST_HALVINGS else _DIVERGENCE):
            for fewer in range(halvings):
                if abs(_leap(chain, _TRIAL, _BACK, -length, fewer) - after) <= _TOLERANCE:
                    return _ONE_WAY, after
            _copy(chain, _TRIAL, end)
            return halvings, after
    return _DIVERGED, math.inf


@step
def _turns(chain: Chain, start: int, end: int, direction: float) -> bool:
    points = chain.points
    scale = chain.scale
    way = points[_BACK, 0]
    first = points[start, 0]
    last = points[end, 0]
    for i in range(len(scale)):
        way[i] = direction * (last[i] - first[i]) / scale[i]
    ahead = dot_rows(points, (_BACK, 0), points, (start, 1))
    return ahead < 0.0 or dot_rows(points, (_BACK, 0), points, (end, 1)) < 0.0


@step
def _halves_turn(chain: Chain, ends: tuple[int, int, int, int], direction: float) -> bool:
    """Check two halves, whose ends are in the order of travel, as one orbit.

    A whole circle looks like no turn, so each half is also tried with one point of the other.
    """
    first, before, after, last = ends
    return (
        _turns(chain, first, last, direction)
        or _turns(chain, first, after, direction)
        or _turns(chain, before, last, direction)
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
    if _turns(chain, _FIRST + ones - 1, end, direction):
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
def _orbit(chain: Chain, length: float, rng: np.random.Generator, stats: Vector) -> None:
    """Replace the current point by a draw from its orbit, and write the `STATS`."""
    for i in range(len(chain.scale)):
        chain.points[CURRENT, 1, i] = rng.standard_normal()
    _copy(chain, CURRENT, _LEFT)
    _copy(chain, CURRENT, _RIGHT)
    start = left = right = _energy(chain, CURRENT)
    # Weights are logarithms: from a poor start the energy can fall by more than `exp` holds.
    chain.calls[0] = 0.0
    total = 0.0
    depth = 0
    outcome = 0
    leaves = 0
    accepted = 0.0
    going = True
    while going and depth < chain.depth:
        end, direction = (_RIGHT, 1.0) if rng.random() < 0.5 else (_LEFT, -1.0)
        energy = right if end == _RIGHT else left
        own = -math.inf
        _copy(chain, end, _INNER)
        for leaf in range(1 << depth):
            outcome, energy = _advance(chain, end, direction * length, energy)
            weight = start - energy
            leaves = leaves + 1
            accepted += math.exp(min(weight, 0.0)) if outcome == 0 else 0.0
            going = outcome >= 0 and not _subtree_turns(chain, end, leaf, direction)
            if not going:
                break
            own = np.logaddexp(own, weight)
            if rng.random() < math.exp(weight - own):
                _copy(chain, end, _CHOSEN)
        if going:
            left, right = (left, energy) if end == _RIGHT else (energy, right)
            if rng.random() < math.exp(min(own - total, 0.0)):
                _copy(chain, _CHOSEN, CURRENT)
            total = np.logaddexp(total, own)
            depth = depth + 1
            going = not _halves_turn(chain, (_LEFT + _RIGHT - end, _INNER, _FIRST, end), direction)
    stats[0], stats[1], stats[2] = outcome == _DIVERGED, _energy(chain, CURRENT), chain.heights[0]
    stats[3], stats[4], stats[5] = depth, going and depth == MAX_DEPTH, chain.calls[0]
    stats[6], stats[7] = length, accepted / leaves


@routine
def run_orbits(
    chain: Chain,
    length: float,
    target: float,
    gains: Vector,
    rng: np.random.Generator,
    draws: Stack,
    stats: Matrix,
) -> float:
    """Take an orbit for each gain, and write its draw's position and gradient (orbits, 2, size).

    After each, the log of the step's ``length`` moves by the gain times the acceptance rate's
    excess over ``target``. A step that had to be cut counts as refused. Returns the last length.
    """
    for k in range(len(gains)):
        _orbit(chain, length * (1.0 + _JITTER * (2.0 * rng.random() - 1.0)), rng, stats[k])
        if gains[k]:
            length *= math.exp(gains[k] * (stats[k, 7] - target))
            length = min(length, _LONGEST_TURN) if chain.is_split else length
        for i in range(len(chain.scale)):
            draws[k, 0, i], draws[k, 1, i] = (
                chain.points[CURRENT, 0, i],
                chain.points[CURRENT, 2, i],
            )
    return length


@routine
def run_trajectory(
    chain: Chain, length: float, steps: int, rng: np.random.Generator, stats: Vector
) -> None:
    """Propose the end of so many undivided steps, as plain Hamiltonian Monte Carlo does."""
    length *= 1.0 + _JITTER * (2.0 * rng.random() - 1.0)
    for i in range(len(chain.scale)):
        chain.points[CURRENT, 1, i] = rng.standard_normal()
    start = energy = _energy(chain, CURRENT)
    _copy(chain, CURRENT, _TRIAL)
    chain.calls[0] = 0.0
    for _ in range(steps):
        if energy < math.inf:
            energy = _leap(chain, _TRIAL, _TRIAL, length, 0)
    rate = math.exp(min(start - energy, 0.0)) if energy < math.inf else 0.0
    if rng.random() < rate:
        _copy(chain, _TRIAL, CURRENT)
    stats[0], stats[1], stats[2] = False, _energy(chain, CURRENT), chain.heights[CURRENT]
    stats[3], stats[4], stats[5] = math.ceil(math.log2(steps + 1)), False, chain.calls[0]
    stats[6] = length
    stats[7] = rate
