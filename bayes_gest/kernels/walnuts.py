"""NUTS whose leapfrog steps divide themselves where the posterior is sharply curved.

This is the deterministic WALNUTS of Bou-Rabee, Carpenter, Kleppe and Liu (2025). A step is cut
into the fewest pieces, a power of 2, that keep the energy within a tolerance. The way back must
need as many, or the orbit ends as at a U-turn. Each step is then its own inverse once the momentum
is flipped, so the posterior stays exact.

A point is a matrix of three rows: position, momentum and gradient. The mass is 1 / scale^2.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, routine, step
from bayes_gest.kernels.jit.linking import call_density

STATS = (
    *("diverging", "energy", "lp", "tree_depth", "reached_max_treedepth"),
    *("n_steps", "step_size", "acceptance_rate"),
)
MAX_DEPTH = 10
POINTS = MAX_DEPTH + 6
"""The points that an orbit needs: those named here, and the first of each unfinished subtree."""
CURRENT, _LEFT, _RIGHT, _CHOSEN, _TRIAL, _BACK, _FIRST = range(7)

_TOLERANCE, _MOST_HALVINGS = 1.0, 8
_DIVERGENCE = 1000.0  # the energy error at which NUTS gives up, here in the finest pieces
# A step of one length can resonate with a round posterior, which then hides every U-turn.
_JITTER = 0.15
_DIVERGED, _ONE_WAY = -1, -2


class Chain(NamedTuple):
    """A chain's state, changed in place. ``density`` and ``data`` suit `call_density`."""

    density: int
    data: int
    scale: Vector
    points: Stack
    heights: Vector
    """Each point's log-density."""
    calls: Vector
    """One number: how many gradients this orbit has taken."""


@step
def _copy(chain: Chain, source: int, target: int) -> None:
    for row in range(3):
        for i in range(len(chain.scale)):
            chain.points[target, row, i] = chain.points[source, row, i]
    chain.heights[target] = chain.heights[source]


@step
def _energy(chain: Chain, k: int) -> float:
    total = 0.0
    for i in range(len(chain.scale)):
        total += chain.points[k, 1, i] ** 2
    return 0.5 * total - chain.heights[k]


@step
def _leap(chain: Chain, source: int, k: int, length: float, halvings: int) -> float:
    """Move point k from ``source`` by ``length``, in pieces. Returns its energy."""
    _copy(chain, source, k)
    position, momentum, gradient = chain.points[k, 0], chain.points[k, 1], chain.points[k, 2]
    piece, scale = length / (1 << halvings), chain.scale
    for _ in range(1 << halvings):
        for i in range(len(scale)):
            momentum[i] += 0.5 * piece * scale[i] * gradient[i]
            position[i] += piece * scale[i] * momentum[i]
        chain.heights[k] = call_density(chain.density, position, gradient, chain.data)
        chain.calls[0] += 1
        if chain.heights[k] == -math.inf:
            return math.inf
        for i in range(len(scale)):
            momentum[i] += 0.5 * piece * scale[i] * gradient[i]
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
    first, last, points = 0.0, 0.0, chain.points
    for i in range(len(chain.scale)):
        way = (points[end, 0, i] - points[start, 0, i]) / chain.scale[i]
        first += way * points[start, 1, i]
        last += way * points[end, 1, i]
    return direction * first < 0.0 or direction * last < 0.0


@step
def _subtree_turns(chain: Chain, end: int, leaf: int, direction: float) -> bool:
    """Check each subtree that ends at this leaf, or keep the leaf for those that it opens."""
    ones = 0
    for bit in range(MAX_DEPTH):
        ones += (leaf >> bit) & 1
    if not leaf & 1:
        _copy(chain, end, _FIRST + ones)
    while leaf & 1:
        leaf, ones = leaf >> 1, ones - 1
        if _turns(chain, _FIRST + ones, end, direction):
            return True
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
    chain.calls[0], total, depth, outcome, leaves, accepted, going = 0.0, 0.0, 0, 0, 0, 0.0, True
    while going and depth < MAX_DEPTH:
        end, direction = (_RIGHT, 1.0) if rng.random() < 0.5 else (_LEFT, -1.0)
        energy, own = right if end == _RIGHT else left, -math.inf
        for leaf in range(1 << depth):
            outcome, energy = _advance(chain, end, direction * length, energy)
            weight, leaves = start - energy, leaves + 1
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
            total, depth = np.logaddexp(total, own), depth + 1
            going = not _turns(chain, _LEFT, _RIGHT, 1.0)
    stats[0], stats[1], stats[2] = outcome == _DIVERGED, _energy(chain, CURRENT), chain.heights[0]
    stats[3], stats[4], stats[5] = depth, going, chain.calls[0]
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
        length *= math.exp(gains[k] * (stats[k, 7] - target))
        for i in range(len(chain.scale)):
            draws[k, 0, i], draws[k, 1, i] = (
                chain.points[CURRENT, 0, i],
                chain.points[CURRENT, 2, i],
            )
    return length
