"""Auxiliary residuals: for each time, the evidence of an outlier and of a break in the level."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bayes_gest.arrays import Array
from bayes_gest.results.checking.residuals import by_series
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine, OneStep


def exact_statistics(engine: Engine, sample: Sample) -> Array | None:
    """Average the engine's own statistics (2, n, p) over draws, if it has them."""
    total = np.zeros((2, *engine.observations.values.shape))
    for draws in sample.chunks(total.size):
        statistics = engine.interventions(draws)
        if statistics is None:
            return None
        total += [part.sum(axis=0) for part in statistics]
    return total / len(sample)


def approximate_statistics(y: Array, one_step: OneStep, residuals: Array) -> Array:
    """Treat each series (n, p) as a local level, with the gain K that its forecasts show.

    A step at t moves the residual j observations later by (1 - K)^j, and a pulse moves the
    later ones by -K (1 - K)^(j - 1). Each statistic projects the residuals on that pattern, so it
    is standard normal under the model whatever K is.
    """
    result = np.full((2, *y.shape), np.nan)
    for series in range(y.shape[1]):
        rows = np.flatnonzero(~np.isnan(residuals[:, series]))
        if not len(rows):
            continue
        z = residuals[rows, series]
        gain = _gain(y[rows, series], one_step.mean[rows, series])
        score = _discounted_tail(z, 1 - gain)
        information = _discounted_tail(np.ones(len(z)), (1 - gain) ** 2)
        later_score = np.append(score[1:], 0)
        later_information = np.append(information[1:], 0)
        result[0, rows, series] = (z - gain * later_score) / np.sqrt(
            1 + gain**2 * later_information
        )
        result[1, rows, series] = score / np.sqrt(information)
    return result


def label_statistics(engine: Engine, statistics: Array) -> pd.DataFrame:
    """Make the columns ``outlier`` and ``break``, over a level of series if there are several."""
    tables = [by_series(engine, part) for part in statistics]
    table = pd.concat(tables, axis=1, keys=["outlier", "break"])
    return table if engine.observations.series else table.droplevel(1, axis=1)


def _gain(y: Array, mean: Array) -> float:
    """Regress the change in the one-step mean on the error that preceded it."""
    with np.errstate(all="ignore"):
        errors = (y - mean)[:-1]
        slope = errors @ np.diff(mean) / (errors @ errors)
    return float(np.clip(slope, 0, 1)) if np.isfinite(slope) else 0.0


def _discounted_tail(values: Array, discount: float) -> Array:
    """Return the sum over j >= 0 of discount^j values[t + j]."""
    return lfilter([1], [1, -discount], values[::-1])[::-1]
