"""Whether an average over simulated paths is precise, or is dominated by a few of the draws."""

import numpy as np

from bayes_gest.arrays import Array

TOLERANCE = 0.05
"""The largest Monte Carlo error of a printed number, relative to its size."""

_POSTERIOR_TOLERANCE = 0.1
"""The same for the part of the error that only more posterior draws could lessen."""

SETTLING_PATHS = 16_000
"""How many paths to draw for an average that the forecast's usual number leaves in doubt."""

_ORDINARY_VARIATION = 3.0
"""Up to this coefficient of variation an average is always shown, however few the draws are."""

_PLAIN_VARIATION = 1.5
"""Up to this coefficient of variation an average is not checked with more paths."""


@np.errstate(all="ignore")
def variation(terms: Array) -> Array:
    """Return the coefficient of variation of terms (N, ...) that are not negative."""
    mean = terms.mean(axis=0)
    return np.where(mean == 0, 0.0, (terms / mean).std(axis=0))


def is_in_doubt(terms: Array, power: float = 1.0) -> Array:
    """Mark the averages of terms (N, ...) that more paths might show to be decided by a few.

    What is printed is the average raised to ``power``, which scales its relative error.
    """
    return ~(power * variation(terms) <= _PLAIN_VARIATION)


@np.errstate(all="ignore")
def is_decided_by_few(terms: Array, starts: Array | None = None, power: float = 1.0) -> Array:
    """Mark the averages of terms (N, ...) whose relative error is too large to print them.

    ``starts`` are the first paths of each posterior draw. One wild draw may have many paths.
    """
    noisy = ~(power * variation(terms) <= _largest_variation(len(terms), TOLERANCE))
    if starts is None:
        return noisy
    deviations = np.add.reduceat(terms / terms.mean(axis=0) - 1, starts)
    between_draws = np.sqrt(len(starts) * (deviations**2).sum(axis=0)) / len(terms)
    return noisy | (power * between_draws > _largest_variation(len(starts), _POSTERIOR_TOLERANCE))


def _largest_variation(count: int, tolerance: float) -> float:
    return max(tolerance * count**0.5, _ORDINARY_VARIATION)


def terms_of_mean(values: Array, draws: Array) -> Array:
    """Return the terms by which to judge the mean of some values (N, ...), whatever their origin.

    Each is a distance from the median, plus the spread of the response's ``draws``.
    """
    return np.abs(values - np.median(values, axis=0)) + spread(draws)


def spread(draws: Array) -> Array:
    """Return the interquartile range of draws (N, ...), and for whole numbers at least 1."""
    lower, upper = np.quantile(draws, [0.25, 0.75], axis=0)
    return np.maximum(upper - lower, (draws == np.round(draws)).all(axis=0))
