"""How finely a column was recorded, as its own values show it.

A resolution gives the width of the interval that each recorded value stands for, or 0 for an exact
value. It is found once, from a model's reference rows, and then serves any later value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_gest.arrays import Array

type Widths = Callable[[Array], Array]
"""The width of the interval about each recorded value."""

_TIED_SHARE = 0.1
"""A tenth of normal values equal the one before when the step is a third of their sd."""
_FEWEST_TIES = 5
_LONG_RUN = 4
_COMMON_SHARE = 0.05
_FEWEST_COMMON = 10
_ENOUGH_LEVELS = 5
"""This many values do not fall on a coarser grid by chance."""
_OFF_GRID = 0.01
"""The share of a step by which a value may miss its grid, as after a change of units."""
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Grid:
    """Values a fixed ``step`` apart, or further where they have only so many ``digits``."""

    step: float
    digits: int | None = None

    def __call__(self, values: Array) -> Array:
        if self.digits is None:
            return np.full(len(values), self.step)
        return np.fmax(self.step, _last_place(values, self.digits))


@dataclass(frozen=True, eq=False)
class Ladder:
    """Uneven levels, as from a rating table. Widths are interpolated between them."""

    levels: Array
    widths: Array

    def __call__(self, values: Array) -> Array:
        return np.asarray(np.interp(values, self.levels, self.widths))


@dataclass(frozen=True)
class Heap:
    """One value that stands for all those near it, as a return of 0 does. The rest are exact."""

    value: float
    width: float

    def __call__(self, values: Array) -> Array:
        return np.where(values == self.value, self.width, 0.0)


def run_lengths(values: Array) -> Array:
    """Return the length of the run of equal values that each belongs to. NaN equals nothing."""
    run = np.cumsum(np.r_[True, values[1:] != values[:-1]]) - 1
    return np.bincount(run)[run]


def common_value(values: Array, total: int) -> tuple[float, int] | None:
    """Return the most frequent value and its count, if that is a large share of ``total``."""
    levels, counts = np.unique(values, return_counts=True)
    if counts.max(initial=0) < max(_FEWEST_COMMON, _COMMON_SHARE * total):
        return None
    return float(levels[counts.argmax()]), int(counts.max())


def has_ties(values: Array) -> bool:
    """Tell whether equal values are many enough, or close enough in time, to shrink a scale.

    The values are in order of time, with NaN where there is none and between series.
    """
    seen = values[~np.isnan(values)]
    repeats = np.count_nonzero(values[1:] == values[:-1])
    if repeats >= max(_FEWEST_TIES, _TIED_SHARE * len(seen)):
        return True
    return run_lengths(values).max() >= _LONG_RUN or common_value(seen, len(seen)) is not None


def find_widths(values: Array) -> Widths | None:
    """Return the resolution that some values show, if any. They are ordered as for `has_ties`."""
    seen = values[~np.isnan(values)]
    levels = np.unique(seen)
    if len(levels) < 2:
        return None
    found: Widths | None = _find_grid(levels)
    ladder = _find_ladder(seen)
    # A rating table is printed in decimals too, but most values of that grid never occur.
    if ladder and (found is None or np.median(ladder(seen) / found(seen)) > 1.5):
        found = ladder
    heap = _find_heap(seen)
    if heap and (found is None or heap.width > 4 * found(np.array([heap.value]))[0]):
        return heap
    return found


def _last_place(values: Array, digits: int) -> Array:
    """Return what 1 in the last of so many significant digits is worth."""
    with np.errstate(divide="ignore"):
        return np.asarray(10.0 ** (np.floor(np.log10(np.abs(values)) + 1e-7) + 1 - digits))


def _are_multiples(values: Array, step: Array | float, slack: float = _OFF_GRID) -> bool:
    return bool((np.abs(values / step - np.round(values / step)) <= slack).all())


def _find_step(levels: Array) -> float | None:
    """Return the largest step of which every gap is a multiple."""
    gaps = np.diff(levels)
    # A smaller gap is the error of arithmetic, as between 0.1 + 0.2 and 0.3.
    gaps = gaps[gaps > 1e-12 * np.abs(levels).max()]
    if not len(gaps):
        return None
    least = gaps[gaps < (1 + _OFF_GRID) * gaps.min()].mean()
    place = 10.0 ** np.floor(np.log10(least * (1 + _OFF_GRID)))
    decimals = [place / 10**k for k in range(_MOST_DECIMALS)]
    for step in sorted([*(least / k for k in range(1, 6)), *decimals], reverse=True):
        if step > 1e-9 * np.abs(levels).max() and _are_multiples(gaps, step):
            return float(f"{step:.6g}")
    return None


def _find_grid(levels: Array) -> Grid | None:
    step = _find_step(levels)
    if step is None:
        return None
    sizes = np.abs(levels[levels != 0])
    for digits in range(1, _MOST_DECIMALS + 1):
        places = _last_place(sizes, digits)
        if _are_multiples(sizes, places):
            is_coarser = places > 1.5 * step
            return Grid(step, digits if is_coarser.sum() >= _ENOUGH_LEVELS else None)
    return Grid(step)


def _find_ladder(seen: Array) -> Ladder | None:
    """Take the values to which a series keeps coming back as the only ones that it could have."""
    arrivals = seen[np.r_[True, seen[1:] != seen[:-1]]]
    levels, visits = np.unique(arrivals, return_counts=True)
    levels = levels[visits > 1]
    if len(levels) < _ENOUGH_LEVELS or visits[visits > 2].sum() < 0.5 * len(arrivals):
        return None
    gaps = np.diff(levels)
    nearest = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    # The median passes over a level that was missed, and over a stray value between two.
    windows = sliding_window_view(np.pad(nearest, 2, mode="reflect"), 5)
    return Ladder(levels, np.median(windows, axis=1))


def _find_heap(seen: Array) -> Heap | None:
    """Find a repeated value with an empty gap about it, as if nearby values were rounded to it."""
    levels, counts = np.unique(seen, return_counts=True)
    value = levels[counts.argmax()]
    distances = np.sort(np.abs(seen[seen != value] - value))[:21]
    # A value beyond all the others, or beside only some, is a fault of the sensor or a code.
    if len(distances) < _ENOUGH_LEVELS or value in (levels[0], levels[-1]):
        return None
    if np.diff(levels)[counts.argmax() - 1 :][:2].max() > 2 * distances[0]:
        return None
    spacing = (distances[-1] - distances[0]) / (len(distances) - 1)
    if distances[0] < max(5.0, 0.1 * counts.max()) * spacing:
        return None
    return Heap(float(value), float(distances[0]))
