"""Quantiles of many one-step distributions at once, by the secant method on the normal score.

Each cell has a search of its own, which reads no other cell and ends when it has converged.
"""

import numpy as np
from scipy.special import ndtri

from bayes_gest.arrays import Array
from bayes_gest.results.checking.probing import Predictive

_MOST_PROBES = 60
_CLOSE = 0.002
"""One more step is taken, unchecked, from a value whose normal score is this near."""


@np.errstate(all="ignore")
def quantiles(predictive: Predictive, probability: float, cells: Array) -> Array:
    """Return the least values (n, p) whose cdf reaches a probability, at the marked cells."""
    prober = predictive.prober
    is_whole = prober.is_whole
    mean, variance, below, cdf = predictive.tests
    target = ndtri(probability)
    centre = np.where(np.isfinite(mean), mean, prober.typical)
    spread = np.where(prober.extent > 0, prober.extent, 1.0)
    slope = np.where(variance > 0, np.fmin(np.sqrt(variance), spread), spread / 4)
    # The response's own test bounds the search, so the two never disagree.
    low = np.where(cdf < probability, predictive.values, -np.inf)
    high = np.where(below >= probability, predictive.values - is_whole, np.inf)
    y = centre + slope * target
    if is_whole:  # The square root of a count is nearer to normal.
        root = np.fmax(np.sqrt(centre) + target * slope / (2 * np.sqrt(centre)), 0.0)
        y = np.where(centre > 0, root**2, y)
    y = np.where(prober.least >= 0, np.maximum(y, 0.0), y)

    found = np.full(y.shape, np.nan)
    is_open = cells & predictive.is_predicted & ~predictive.is_lost
    last_y = last_score = np.full(y.shape, np.nan)
    for _ in range(_MOST_PROBES):
        is_narrow = is_open & (high - low <= (1 if is_whole else 1e-9 * slope))
        found[is_narrow] = high[is_narrow]
        is_open = is_open & ~is_narrow
        if not is_open.any():
            break
        y = np.clip(np.round(y), low + 1, high) if is_whole else _inside(y, low, high, slope)
        _, _, below, cdf = predictive.at(np.where(is_open, y, np.nan))
        is_reached = is_open & (below < probability) & (probability <= cdf)
        found[is_reached] = y[is_reached]
        low = np.where(cdf < probability, y, low)
        high = np.where(below >= probability, y - is_whole, high)

        score = ndtri(np.clip((below + cdf) / 2, 0.0, 1.0))
        step, slope = _secant(y, score, last_y, last_score, target, slope, low >= 0)
        is_close = is_open & ~is_reached & (below == cdf) & (np.abs(score - target) < _CLOSE)
        found[is_close] = np.where((low < step) & (step < high), step, y)[is_close]
        is_open = is_open & ~is_reached & ~is_close & ~np.isnan(cdf)
        is_finite = np.isfinite(score)
        last_y = np.where(is_finite, y, last_y)
        last_score = np.where(is_finite, score, last_score)
        # Outside the range of the distribution there is no slope to follow.
        inward = np.where((low < centre) & (centre < high), centre, y - np.sign(score) * slope)
        y = np.where(is_finite, step, np.where(np.isfinite(high - low), (low + high) / 2, inward))
    return np.where(is_open & np.isfinite(high), high, found)


def _secant(
    y: Array,
    score: Array,
    last_y: Array,
    last_score: Array,
    target: float,
    slope: Array,
    is_positive: Array,
) -> tuple[Array, Array]:
    """Return the next values and the slopes. A quantile known to be positive is sought in logs."""
    secant = (y - last_y) / (score - last_score)
    has_secant = np.isfinite(secant) & (secant > 0)
    slope = np.where(has_secant, secant, slope)
    in_logs = y * (y / last_y) ** ((target - score) / (score - last_score))
    is_logged = has_secant & is_positive & (y > 0) & (last_y > 0) & np.isfinite(in_logs)
    return np.where(is_logged, in_logs, y + slope * (target - score)), slope


def _inside(y: Array, low: Array, high: Array, slope: Array) -> Array:
    """Move any value that has left its bracket back inside."""
    middle = np.where(low == 0, high / 4, (low + high) / 2)
    middle = np.where((low < 0) & (high > 0), 0.0, middle)
    open_ended = np.where(np.isfinite(low), low + slope, high - slope)
    return np.where(
        (low < y) & (y < high), y, np.where(np.isfinite(high - low), middle, open_ended)
    )
