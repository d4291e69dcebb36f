"""Redraw all the change points in a window at once, by filtering forwards and sampling backwards.

The times are grouped into cells, which are narrow where a change is likely. A table holds the
atlas's estimate of the evidence for a regime from any cell to any later one. Under that table the
change points are a Markov chain over the cells, which can be drawn exactly by a forward recursion.
The draw is only a proposal, so the table's errors cost acceptances and nothing else.

A window is a run of cells, chosen without regard to the change points. The nearest ones outside it
stay, and so does the exact time of one whose cell is drawn again.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Places, Vector, routine, step
from bayes_gest.kernels.regimes.likelihood import Regimes
from bayes_gest.kernels.regimes.proposals import Atlas, log_evidence, pick, probability_of

_NEGLIGIBLE = 25.0
"""A term this far below the largest, in logs, is left out of a sum. No draw would take it."""
_FEWEST_CELLS = 6.0


class Cuts(NamedTuple):
    """Cell c holds the times from ``bounds[c]`` until the next bound.

    The first cell is time 0, and the last is the time after the end.
    """

    bounds: Indices
    places: Vector
    """The cumulative probability of each time, by which one is drawn from its cell."""
    evidence: Matrix
    """[later, earlier]: the log weight of a regime between two cells."""
    change: float
    """The log prior weight of one more regime."""
    forward: Matrix
    cells: Indices
    """Workspace: (the most changes of a counted draw + 1, cells), and (cells,)."""


@routine
def tabulate(
    atlas: Atlas, times: Indices, n_switching: int, shortest: int, free: Vector, evidence: Matrix
) -> None:
    """Estimate the log evidence of a regime between each two times, plus the log of its length."""
    root = np.zeros((len(free), len(free)))
    mean = np.zeros(len(free))
    for later in range(len(times)):
        for earlier in range(later):
            start = times[earlier]
            stop = times[later]
            if stop - start >= shortest:
                estimate = log_evidence(atlas, start, stop, n_switching, free, root, mean)
                if math.isfinite(estimate):
                    evidence[later, earlier] = estimate + math.log(stop - start)


@step
def _log_sum(forward: Vector, evidence: Vector, left: int, low: int, high: int) -> float:
    """Add up the ways to reach a cell from ``left``, or from the cells between low and high."""
    max_log = forward[left] + evidence[left]
    for cell in range(np.uintp(low), np.uintp(high)):
        max_log = max(max_log, forward[cell] + evidence[cell])
    if max_log == -math.inf:
        return max_log
    total = math.exp(forward[left] + evidence[left] - max_log)
    for cell in range(np.uintp(low), np.uintp(high)):
        term = forward[cell] + evidence[cell] - max_log
        if term > -_NEGLIGIBLE:
            total += math.exp(term)
    return max_log + math.log(total)


@step
def _filter(cuts: Cuts, left: int, low: int, high: int, changes: int) -> None:
    """Weigh a change in each cell of the window, over all the ways to get there from ``left``.

    Row j of ``forward`` is for the j-th of a given number of ``changes``. If that is -1 they are
    not counted, and row 0 serves for all.
    """
    forward = cuts.forward
    forward[0, left] = 0.0
    for cell in range(low, high):
        forward[0, cell] = -math.inf
        if changes < 0:
            forward[0, cell] = cuts.change + _log_sum(
                forward[0], cuts.evidence[cell], left, low, cell
            )
    for j in range(1, changes + 1):
        forward[j, left] = -math.inf
        for cell in range(low, high):
            forward[j, cell] = _log_sum(forward[j - 1], cuts.evidence[cell], left, low, cell)


@step
def _sample(
    cuts: Cuts, left: int, low: int, high: int, right: int, changes: int, rng: np.random.Generator
) -> int:
    """Draw cells backwards from ``right`` into ``cuts.cells``. Returns how many, or -1 if none."""
    later = right
    count = 0
    while True:
        forward = cuts.forward[max(changes - count, 0)]
        evidence = cuts.evidence[later]
        stop = min(later, high)
        total = _log_sum(forward, evidence, left, low, stop)
        if total == -math.inf:
            return -1
        remaining = rng.random()
        later = left
        for cell in range(stop - 1, low - 1, -1):
            term = forward[cell] + evidence[cell] - total
            if term > -_NEGLIGIBLE:
                remaining -= math.exp(term)
                if remaining < 0.0:
                    later = cell
                    break
        if later == left:
            return count if changes in (-1, count) else -1
        cuts.cells[count] = later
        count += 1


@routine
def draw_cuts(cuts: Cuts, changes: int, drawn: Places, rng: np.random.Generator) -> None:
    """Mark the cells of a cut of the whole series in each row of ``drawn``."""
    last = len(cuts.evidence) - 1
    _filter(cuts, 0, 1, last, changes)
    for i in range(len(drawn)):
        for j in range(_sample(cuts, 0, 1, last, last, changes, rng)):
            drawn[i, cuts.cells[j]] = 1


@step
def _cell(cuts: Cuts, t: int) -> int:
    return pick(cuts.bounds, t) - 1


@step
def _log_time_probability(cuts: Cuts, cell: int, t: int) -> float:
    """Return the log probability of a time, given its cell."""
    total = cuts.places[cuts.bounds[cell + 1] - 1] - cuts.places[cuts.bounds[cell] - 1]
    return math.log(probability_of(cuts.places, t) / total)


@step
def _log_weight(cuts: Cuts, edges: Indices, first: int, last: int) -> float:
    """Return the log probability, up to a constant, of drawing the edges between two others."""
    total = 0.0
    earlier = _cell(cuts, edges[first])
    for j in range(first + 1, last + 1):
        later = _cell(cuts, edges[j])
        total += cuts.evidence[later, earlier] + cuts.change
        earlier = later
    return total


@step
def recut(
    cuts: Cuts, is_counted: bool, old: Regimes, new: Regimes, rng: np.random.Generator
) -> float:
    """Redraw the edges in a random window, as many as there were if it ``is_counted``.

    Returns log q(reverse) / q(forward), or minus infinity if there is no move to try.
    """
    last_cell = len(cuts.evidence) - 1
    count = old.n_regimes[0]
    # A counted draw can gain only by taking change points far, so its windows are wide.
    reach = 1.2 * rng.random() ** 0.25 if is_counted else rng.random() ** 2
    width = int(_FEWEST_CELLS * max(last_cell / _FEWEST_CELLS, 1.0) ** reach)
    low = 2 - width + int(rng.random() * (last_cell + width - 2))
    high = min(low + width, last_cell)
    low = max(low, 1)
    before = pick(old.edges[: count + 1], cuts.bounds[low] - 1) - 1
    after = pick(old.edges[: count + 1], cuts.bounds[high] - 1)
    changes = after - before - 1 if is_counted else -1
    log_ratio = _log_weight(cuts, old.edges, before, after)
    if changes == 0 or changes >= len(cuts.forward) or log_ratio == -math.inf:
        return -math.inf

    left = _cell(cuts, old.edges[before])
    right = _cell(cuts, old.edges[after])
    _filter(cuts, left, low, high, changes)
    drawn = _sample(cuts, left, low, high, right, changes, rng)
    added = drawn - (after - before - 1)
    if drawn < 0 or count + added >= len(new.edges):
        return -math.inf
    for j in range(before + 1, after):
        log_ratio += _log_time_probability(cuts, _cell(cuts, old.edges[j]), old.edges[j])
    kept = 0
    for j in range(drawn):
        cell = cuts.cells[drawn - 1 - j]
        t = old.edges[pick(old.edges[: count + 1], cuts.bounds[cell] - 1)]
        if t < cuts.bounds[cell + 1]:
            kept += 1
        else:
            cdf_low = cuts.places[cuts.bounds[cell] - 1]
            cdf_high = cuts.places[cuts.bounds[cell + 1] - 1]
            t = pick(cuts.places, cdf_low + (cdf_high - cdf_low) * rng.random())
        # For a time that is kept, this cancels its term above.
        log_ratio -= _log_time_probability(cuts, cell, t)
        new.edges[before + 1 + j] = t
    if kept == drawn and not added:
        return -math.inf
    for j in range(after, count + 1):
        new.edges[j + added] = old.edges[j]
    new.n_regimes[0] = count + added
    return log_ratio - _log_weight(cuts, new.edges, before, after + added)
