"""Importance weights, smoothed by ArviZ."""

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayes_gest.arrays import Array


def smooth_weights(log_ratios: Array, efficiency: float = 1.0) -> tuple[Array, float]:
    """Return normalised Pareto-smoothed log weights, and Pareto k.

    k is 0 where the ratios are all equal, and infinite where no tail can be fitted to them.
    """
    uniform = np.full(len(log_ratios), -np.log(len(log_ratios)))
    if not np.isfinite(log_ratios.max()):
        return uniform, np.inf
    if np.ptp(log_ratios) < 1e-10:
        return uniform, 0.0
    try:
        with np.errstate(all="ignore"):
            # ArviZ takes log-likelihoods to leave out, which are minus the log ratios.
            weights, k = array_stats.psislw(-log_ratios, r_eff=efficiency, axis=-1)
    except (IndexError, ValueError):  # too few draws, or too few distinct ones
        weights = uniform
        k = np.nan
    if np.isnan(k) or np.isnan(weights).any():
        return log_ratios - logsumexp(log_ratios), np.inf
    return weights, float(k)
