"""Simulation-based calibration: with a right posterior, the truth's rank among draws is uniform."""

from functools import cache

import numpy as np
from scipy.stats import binom

REPLICATES, KEPT = 200, 49
LEVEL = 0.001


def rank(truth, draws, rng):
    """Rank among `KEPT` evenly spaced draws, with ties broken at random."""
    draws = np.ravel(draws)
    kept = draws[np.linspace(0, len(draws) - 1, KEPT).astype(int)]
    return (kept < truth).sum() + rng.integers((kept == truth).sum() + 1)


def _least_tail(ranks):
    """The smallest pointwise tail probability of the ranks' ECDF, over the last axis."""
    counts = (ranks[..., None] <= np.arange(KEPT)).sum(axis=-2)
    law = binom(ranks.shape[-1], np.arange(1, KEPT + 1) / (KEPT + 1))
    return np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=-1)


@cache
def _null(count):
    rng = np.random.default_rng(0)
    return np.concatenate(
        [_least_tail(rng.integers(KEPT + 1, size=(1000, count))) for _ in range(20)]
    )


def band_p_value(ranks):
    """The level of the narrowest simultaneous band that the ranks' ECDF leaves."""
    ranks = np.asarray(ranks)
    return float((_null(len(ranks)) <= _least_tail(ranks)).mean())
