"""The table from which many change points are redrawn at once, and cuts of a whole series."""

from itertools import pairwise

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.kernels.regimes.likelihood import Problem
from bayes_gest.kernels.regimes.proposals import Atlas
from bayes_gest.kernels.regimes.recut import Cuts, draw_cuts, tabulate

MOST_COUNTED = 30
"""The most change points in a draw that keeps their number."""
_FEWEST_CELLS, _CELLS_A_REGIME, _MOST_CELLS = 60, 16, 600
_CUTS = 50
_TEMPER = 0.8
"""The power of the evidence in cuts that explore, so that near misses are seen too."""


def no_cuts() -> Cuts:
    """Return the table of a chain that moves no change point."""
    indices, matrix = np.zeros(0, np.int64), np.zeros((0, 0))
    return Cuts(indices, np.zeros(0), matrix, 0.0, matrix, indices)


def tabulate_cuts(problem: Problem, atlas: Atlas, weights: Array, count: int, free: Array) -> Cuts:
    """Make the table for about ``count`` regimes, given the shared numbers in ``free``.

    The cells hold equal shares of the ``weights`` (n,), which say where a change is likely.
    """
    n, places = len(weights), np.cumsum(weights) / weights.sum()
    cells = min(_FEWEST_CELLS + _CELLS_A_REGIME * count, _MOST_CELLS)
    allowed = np.flatnonzero(weights)
    middles = places[allowed] - 0.5 * weights[allowed] / weights.sum()
    firsts = np.unique((middles * cells).astype(int), return_index=True)[1]
    bounds = np.r_[0, allowed[firsts], n, n + 1]
    # A cell is judged at its median time, and counts for as many such times as its weight makes.
    before, after = places[bounds[1:-2] - 1], places[bounds[2:-1] - 1]
    times = np.searchsorted(places, 0.5 * (before + after))
    sizes = (after - before) * weights.sum() / weights[times]

    evidence = np.full((len(times) + 2, len(times) + 2), -np.inf)
    tabulate(atlas, np.r_[0, times, n], problem.switching, problem.min_length, free, evidence)
    evidence[1:-1] += np.log(sizes)[:, None]
    forward = np.zeros((MOST_COUNTED + 1, len(evidence)))
    change = _log_change_weight(problem.log_counts, count)
    return Cuts(bounds, places, evidence, change, forward, np.zeros(len(evidence), np.int64))


def _log_change_weight(log_counts: Array, count: int) -> float:
    """Return what one more regime adds to the log prior, or at the limit, what the last added."""
    possible = np.flatnonzero(np.isfinite(log_counts))
    if len(possible) == 1:
        return 0.0
    fewer = min(count, possible[-2])
    return float(log_counts[fewer + 1] - log_counts[fewer])


def explore(cuts: Cuts, changes: int | None, rng: Rng) -> tuple[Array, list[tuple[int, int]]]:
    """Draw cuts of the whole series, with a number of ``changes`` or with any.

    Returns each time's share of their change points, and their regimes, the commonest first.
    """
    tempered = cuts._replace(evidence=_TEMPER * cuts.evidence, change=_TEMPER * cuts.change)
    drawn = np.zeros((_CUTS, len(cuts.evidence)), np.int64)
    draw_cuts(tempered, -1 if changes is None else changes, drawn, rng)

    n = len(cuts.places)
    before, after = cuts.places[cuts.bounds[1:-2] - 1], cuts.places[cuts.bounds[2:-1] - 1]
    shares = np.r_[0.0, drawn.mean(axis=0)[1:-1] / (after - before)]
    chances = np.diff(cuts.places, prepend=0.0) * np.repeat(shares, np.diff(cuts.bounds[:-1]))
    times = np.r_[0, np.searchsorted(cuts.places, 0.5 * (before + after)), n]
    drawn[:, [0, -1]] = 1
    segments = [pair for row in drawn for pair in pairwise(times[row > 0])]
    distinct, seen = np.unique(segments, axis=0, return_counts=True)
    return chances, [(int(start), int(stop)) for start, stop in distinct[np.argsort(-seen)]]
