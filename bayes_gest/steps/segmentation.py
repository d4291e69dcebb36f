"""The best cut of a series into a given number of segments, by dynamic programming."""

import numpy as np

from bayes_gest.arrays import Array


def best_segments(totals: Array, count: int, shortest: int) -> tuple[Array, Array]:
    """Return the edges (count + 1,) of the best segments, and the candidate that each takes.

    ``totals`` (1 + times, candidates) are running log-likelihoods, from 0. A segment has at least
    ``shortest`` times. The cost is linear in the times, since a candidate's best opening is a
    running maximum.
    """
    best = np.full((count, len(totals)), -np.inf)
    best[0, 0] = 0.0
    for made in range(1, count):
        opened = np.maximum.accumulate(best[made - 1, :, None] - totals)
        best[made, shortest:] = (opened[:-shortest] + totals[shortest:]).max(axis=1)
    edges, taken = np.full(count + 1, len(totals) - 1), np.zeros(count, np.int64)
    for made in reversed(range(count)):
        starts = slice(edges[made + 1] - shortest + 1)
        heights = best[made, starts, None] + totals[edges[made + 1]] - totals[starts]
        edges[made], taken[made] = np.unravel_index(heights.argmax(), heights.shape)
    return edges, taken
