"""Scores of forecast draws against what happened."""

from typing import Any

import numpy as np

from bayes_gest.arrays import Array

COVERAGES = (0.5, 0.8, 0.95)


def crps(draws: Array, observed: Array) -> Array:
    """Return E|X - y| - E|X - X'| / 2 for draws (S, ...), without bias, by sorting them."""
    count = len(draws)
    errors = np.sort(draws - observed, axis=0)
    ranks = 2 * np.arange(1, count + 1) - count - 1
    spread = np.tensordot(ranks, errors, axes=1) / max(count * (count - 1), 1)
    return np.abs(errors).mean(axis=0) - spread


def coverage(draws: Array, observed: Array, mass: float, sides: Any = 0) -> Array:
    """Return 1 where the central interval of the draws holds the observation, and otherwise 0.

    A count on the interval's edge gets the share of its probability that lies inside, so that a
    calibrated forecast of counts covers at the nominal rate and no higher. So does a value that is
    only known to lie below its limit, or above, where ``sides`` is -1 or 1.
    """
    below = (draws < observed).mean(axis=0)
    return covered(below, (draws <= observed).mean(axis=0), mass, sides)


def covered(below: Array, cdf: Array, mass: float, sides: Any = 0) -> Array:
    """Return `coverage`, from the forecast's P(Y < y) and P(Y <= y)."""
    below = np.where(sides < 0, 0.0, below)
    cdf = np.where(sides > 0, 1.0, cdf)
    lower = (1 - mass) / 2
    upper = (1 + mass) / 2
    inside = np.maximum(np.minimum(cdf, upper) - np.maximum(below, lower), 0)
    tied = cdf > below
    return np.where(tied, inside / np.where(tied, cdf - below, 1), (lower <= cdf) & (cdf <= upper))
