"""The stretch of times that differs most from what would have been, which a total may dilute."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array


class Excursion(NamedTuple):
    """Some positions, and the probability with no effect that any stretch is as far out."""

    first: int
    last: int
    probability: float


def most_extreme(effects: Array) -> Excursion:
    """Scan draws (times, S) of the effects, in windows of 1, 2, 4, ... up to half of the times.

    With no effect the data are one more draw of what would have been. All the draws are scanned
    alike, so the rank of the data's best window allows for the search and for dependence in time.
    """
    count, draws = effects.shape
    # Each path less the data, which are therefore the last column, of zeros.
    running = np.pad(np.cumsum(-effects, axis=0), ((1, 0), (0, 1)))
    best_scores = np.zeros(draws + 1)
    first = 0
    last = 0
    for power in range(max(count // 2, 1).bit_length()):
        length = 2**power
        scores = _distances(running[length:] - running[:-length])
        if scores[:, -1].max() > best_scores[-1]:
            first = int(scores[:, -1].argmax())
            last = first + length - 1
        best_scores = np.maximum(best_scores, scores.max(axis=0))
    return Excursion(first, last, float(np.mean(best_scores >= best_scores[-1])))


def _distances(totals: Array) -> Array:
    """Measure each total (windows, S) from its window's median, in the spread on its own side."""
    deviations = totals - np.median(totals, axis=1, keepdims=True)
    distances = np.zeros(totals.shape)
    for side in np.maximum(deviations, 0), np.maximum(-deviations, 0):
        spread = np.linalg.norm(side, axis=1, keepdims=True)
        distances += side / np.where(spread > 0, spread, 1.0)
    return distances
