"""One-step residuals."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.results.finite import finite
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine, OneStep

_SMALLEST_TAIL = np.finfo(float).epsneg
"""The least 1 - cdf that a float can show. It bounds quantile residuals at about 8.2."""


def has_residual(engine: Engine) -> Array:
    """Mark the (n, p) elements that have a predictive distribution."""
    return engine.scored[:, None] & ~np.isnan(engine.observations.values)


def past_limits(below: Array, cdf: Array, sides: Array) -> tuple[Array, Array]:
    """Widen P(Y < y) and P(Y <= y), since a censored response may lie anywhere past its limit."""
    return np.where(sides < 0, 0.0, below), np.where(sides > 0, 1.0, cdf)


def mix_one_step(engine: Engine, sample: Sample, known: Array | None = None) -> OneStep:
    """Average the predictive distributions over draws: (n, p) each, NaN where there is none.

    ``known`` marks where there is one, for draws that hold the diffuse states' starting values.
    """
    by_chunk = map(engine.one_step, sample.chunks(engine.observations.values.size))
    return mixture_of(engine, by_chunk, has_residual(engine) if known is None else known)


def mixture_of(engine: Engine, by_chunk: Iterable[OneStep], known: Array) -> OneStep:
    """Average predictive distributions (S, n, p), which come a few draws at a time."""
    y = engine.observations.values
    count = 0
    totals = np.zeros((5, *y.shape))
    for one_step in by_chunk:
        count += len(one_step.cdf)
        with np.errstate(all="ignore"):
            error = one_step.mean - y
            parts = (error, error**2, one_step.variance, one_step.cdf_below, one_step.cdf)
            totals += [part.sum(axis=0) for part in parts]
    error, square, variance, below, cdf = np.where(known, totals / count, np.nan)
    table = engine.observations.table
    below, cdf = past_limits(below, cdf, engine.observations.open_sides[:, None] * known)
    finite(np.where(known, below + cdf, 0)[None], "The one-step distribution function", table)
    with np.errstate(all="ignore"):
        return OneStep(y + error, variance + np.maximum(square - error**2, 0), below, cdf)


def quantile_residuals(one_step: OneStep, rng: Rng) -> Array:
    """Map a uniform draw between P(Y < y) and P(Y <= y) to the normal scale (Dunn and Smyth)."""
    uniform = one_step.cdf_below + rng.random(one_step.cdf.shape) * (
        one_step.cdf - one_step.cdf_below
    )
    return ndtri(np.clip(uniform, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def pearson_residuals(engine: Engine, one_step: OneStep) -> Array:
    """Return (y - mean) / standard deviation."""
    usable = np.isfinite(one_step.mean) & np.isfinite(one_step.variance) & (one_step.variance > 0)
    # After a vague start, the first few distributions may be too wide to have a variance.
    started = np.cumsum(has_residual(engine) & usable, axis=0) > 0
    bad = has_residual(engine) & ~usable & (started | ~started[-1])
    if bad.any():
        when = engine.observations.table.label(int(bad.any(axis=1).argmax()))
        raise NumericalError(
            f"The predictive distribution at {when} has no finite, positive variance, as happens "
            'with very heavy tails. Use kind="quantile", which needs none.'
        )
    with np.errstate(all="ignore"):
        scaled = (engine.observations.values - one_step.mean) / np.sqrt(one_step.variance)
    return np.where(usable & (engine.observations.sides == 0)[:, None], scaled, np.nan)


def deviance_residuals(engine: Engine, sample: Sample) -> Array:
    """Return the mean over draws (n, p), NaN where there is no predictive distribution."""
    total = np.zeros(engine.observations.values.shape)
    for draws in sample.chunks(total.size):
        total += engine.deviance_residuals(draws).sum(axis=0)
    known = has_residual(engine)
    finite(np.where(known, total, 0)[None], "The deviance", engine.observations.table)
    return np.where(known, total / len(sample), np.nan)


def by_series(engine: Engine, values: Array) -> pd.DataFrame:
    """Label (n, p) values."""
    observations = engine.observations
    return pd.DataFrame(values, observations.table.index, list(observations.names))
