"""Find stretches of a series that lie on one side of a fit which they have themselves widened.

An epidemic can inflate a dispersion until none of its weeks is unusual alone. Its residuals still
share a sign, which a scan over windows shows: the sum of L standard normals over the root of L.
"""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array

_MARGIN = 0.5
"""How far a window's score must pass sqrt(2 log n), about the largest of n standard normals."""
_MOST_WINDOWS = 20


class Outbreaks(NamedTuple):
    """The observations in such stretches, and the length of the longest that is over."""

    marked: Array
    longest_ended: int


def find_outbreaks(
    scores: Array, values: Array, expected: Array, series: Array, longest_open: int
) -> Outbreaks:
    """Find those stretches, which are never more than half of a series.

    The arrays hold each series in turn, in order of time. ``scores`` are the one-step residuals on
    the normal scale, and ``series`` numbers the series. A level that the model has reached and held
    to the end for more than ``longest_open`` times is a lasting change.
    """
    marked = np.zeros(len(scores), bool)
    sides = np.zeros(len(scores))
    halves = (np.bincount(series) // 2)[series]
    longest_ended = 0
    threshold = np.sqrt(2 * np.log(len(scores))) + _MARGIN
    for _ in range(_MOST_WINDOWS):
        rooms = halves - np.bincount(series, marked)[series]
        score, start, end = _best_window(scores, series, marked, sides, rooms)
        if abs(score) < threshold:
            break
        # What is left of that series then lies on the other side, and is the baseline.
        side = np.sign(score)
        sides[series == series[start]] = side
        # A drifting level follows an outbreak up, and its residuals miss the weeks at the top.
        excess = side * (values - expected[start])
        is_same_series = np.r_[series == series[start], False]
        stays_out = np.r_[excess > np.median(excess[start:end]) / 2, False] & is_same_series
        recovery = end + int(stays_out[end:].argmin())
        has_ended = bool(is_same_series[recovery])
        if recovery - start <= rooms[start] and (has_ended or recovery - start <= longest_open):
            end = recovery
            longest_ended = max(longest_ended, recovery - start if has_ended else 0)
        marked[start:end] = True
    return Outbreaks(marked, longest_ended)


def _best_window(
    scores: Array, series: Array, marked: Array, sides: Array, rooms: Array
) -> tuple[float, int, int]:
    """Return the score, start and end of the most extreme window.

    A window lies on the side that its series has, unless that is 0, and fits in its room.
    """
    best = 0.0, 0, 0
    longest = int(rooms.max())
    if longest < 2:
        return best
    totals = np.r_[0.0, np.cumsum(scores)]
    marks = np.r_[0, np.cumsum(marked)]
    for length in np.unique(np.geomspace(2, longest, 60).round().astype(int)).tolist():
        window_scores = (totals[length:] - totals[:-length]) / np.sqrt(length)
        is_one_series = series[length - 1 :] == series[: 1 - length]
        is_candidate = is_one_series & (marks[length:] == marks[:-length])
        is_candidate &= rooms[length - 1 :] >= length
        is_candidate &= sides[length - 1 :] * window_scores >= 0
        window_scores = np.where(is_candidate, window_scores, 0.0)
        start = int(np.abs(window_scores).argmax())
        if abs(window_scores[start]) > abs(best[0]):
            best = float(window_scores[start]), start, start + length
    return best
