"""The table from which many change points are redrawn at once, and cuts of a whole series.

A cut is a segmentation of the series into regimes. The table groups the times into cells, and holds
the log evidence for a regime between each two cells.
"""

from itertools import pairwise

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.kernels.regimes.likelihood import Problem
from bayes_gest.kernels.regimes.proposals import Atlas
from bayes_gest.kernels.regimes.recut import Cuts, draw_cuts, tabulate

MOST_COUNTED = 30
"""The most change points in a draw that keeps their number."""
_FEWEST_CELLS = 60
_CELLS_PER_REGIME = 16
_MOST_CELLS = 600
_CUTS = 50
_STANDS_OUT = 1.5


def no_cuts() -> Cuts:
    """Return the table of a chain that moves no change point."""
    indices = np.zeros(0, np.int64)
    matrix = np.zeros((0, 0))
    return Cuts(indices, np.zeros(0), matrix, 0.0, matrix, indices)


def tabulate_cuts(problem: Problem, atlas: Atlas, weights: Array, count: int, free: Array) -> Cuts:
    """Make the table for about ``count`` regimes, given the shared parameters in ``free``.

    The cells hold equal shares of the ``weights`` (n,), which say where a change is likely.
    """
    n = len(weights)
    cdf = np.cumsum(weights) / weights.sum()
    cells = min(_FEWEST_CELLS + _CELLS_PER_REGIME * count, _MOST_CELLS)
    if count == np.flatnonzero(np.isfinite(problem.log_counts))[-1]:
        cells = _MOST_CELLS  # the data may have many more changes to choose from
    allowed = np.flatnonzero(weights)
    middles = cdf[allowed] - 0.5 * weights[allowed] / weights.sum()
    firsts = np.unique((middles * cells).astype(int), return_index=True)[1]
    bounds = np.r_[0, allowed[firsts], n, n + 1]
    # A cell is judged at one time, and counts for as many such times as its weight makes.
    before = cdf[bounds[1:-2] - 1]
    after = cdf[bounds[2:-1] - 1]
    times = _typical_times(bounds, cdf)
    sizes = (after - before) * weights.sum() / weights[times]

    evidence = np.full((len(times) + 2, len(times) + 2), -np.inf)
    tabulate(atlas, np.r_[0, times, n], problem.switching, problem.min_length, free, evidence)
    evidence[1:-1] += np.log(sizes)[:, None]
    forward = np.zeros((MOST_COUNTED + 1, len(evidence)))
    change = _log_change_weight(problem.log_counts, count, n)
    return Cuts(bounds, cdf, evidence, change, forward, np.zeros(len(evidence), np.int64))


def _typical_times(bounds: Array, cdf: Array) -> Array:
    """Return each inner cell's median time, or a time that stands out in it.

    A few times away from a sharp change, the evidence is lower by dozens of nats.
    """
    weights = np.diff(cdf, prepend=0.0)
    times = np.searchsorted(cdf, 0.5 * (cdf[bounds[1:-2] - 1] + cdf[bounds[2:-1] - 1]))
    for cell, (first, last) in enumerate(pairwise(bounds[1:-1])):
        heaviest = first + weights[first:last].argmax()
        if weights[heaviest] > _STANDS_OUT * weights[times[cell]]:
            times[cell] = heaviest
    return np.asarray(times)


def _log_change_weight(log_counts: Array, count: int, n: int) -> float:
    """Return what one more regime adds to the log prior, or at the limit, what the last added."""
    possible = np.flatnonzero(np.isfinite(log_counts))
    if len(possible) == 1:
        return float(-2 * np.log(n))  # about what it adds to a single regime
    fewer = min(count, possible[-2])
    return float(log_counts[fewer + 1] - log_counts[fewer])


def explore(
    cuts: Cuts, changes: int | None, power: float, rng: Rng
) -> tuple[Array, list[tuple[int, int]]]:
    """Draw cuts of the whole series, with a number of ``changes`` or with any.

    The evidence is raised to a ``power`` below 1, so that cuts which it underrates are seen too.
    Returns each time's share of their change points, and their regimes, the commonest first.
    """
    tempered = cuts._replace(evidence=power * cuts.evidence, change=power * cuts.change)
    drawn = np.zeros((_CUTS, len(cuts.evidence)), np.int64)
    draw_cuts(tempered, -1 if changes is None else changes, drawn, rng)

    n = len(cuts.places)
    before = cuts.places[cuts.bounds[1:-2] - 1]
    after = cuts.places[cuts.bounds[2:-1] - 1]
    shares = np.r_[0.0, drawn.mean(axis=0)[1:-1] / (after - before)]
    probabilities = np.diff(cuts.places, prepend=0.0) * np.repeat(shares, np.diff(cuts.bounds[:-1]))
    times = np.r_[0, _typical_times(cuts.bounds, cuts.places), n]
    drawn[:, [0, -1]] = 1
    segments = [pair for row in drawn for pair in pairwise(times[row > 0])]
    distinct, seen = np.unique(segments, axis=0, return_counts=True)
    return probabilities, [(int(start), int(stop)) for start, stop in distinct[np.argsort(-seen)]]
