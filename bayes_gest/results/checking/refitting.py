"""Fit a model again without some observations, even if what is left has no noise to estimate.

A flat line less its spike has no variance, and counts that are all 0 have no rate. A faint trace of
the mildest anomaly is then left in. It gives a scale that is far below that of any of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.errors import ConvergenceWarning, DataError, NumericalError, holding_warnings
from bayes_gest.results.checking.probing import Cell, Prober
from bayes_gest.results.source import Source

_TRACE = 1e-3
"""The share that is left of a continuous anomaly. Of a count, one unit is left."""
_EXACT = 1e-6
"""A standard deviation below this share of the data's range is rounding error."""


class Refit(NamedTuple):
    """A prober at the new fit's parameters, and the warnings that the fit gave."""

    prober: Prober
    problems: list[str]


def refit(source: Source, earlier: Prober, cells: tuple[Cell, ...]) -> Refit | None:
    """Fit without some cells of an earlier prober. Return None if the model cannot be so fitted."""
    if not cells:
        return Refit(Prober(source, earlier.table), [])
    kept = earlier.values.copy()
    kept[*np.transpose(cells)] = np.nan
    for values in _stand_ins(earlier, cells, kept):
        try:
            with holding_warnings(ConvergenceWarning) as problems:
                fitted = source.refitted(earlier.table_with(values))
            prober = Prober(fitted, earlier.table)
            if not _is_exact(prober, cells, kept):
                return Refit(prober, problems)
        except (DataError, NumericalError):
            continue
    return None


def _stand_ins(prober: Prober, cells: tuple[Cell, ...], kept: Array) -> Iterator[dict[Cell, float]]:
    """Yield what to put in the cells: nothing, and failing that a trace in each series."""
    missing = dict.fromkeys(cells, np.nan)
    lowest = np.fmin.reduce(kept)
    is_flat = lowest == np.fmax.reduce(kept)
    if not is_flat.any():
        yield missing
    expected = np.where(is_flat, lowest, prober.predictive(()).mean)
    errors = prober.values - expected
    series = prober.table.groups.codes
    mildest = {}
    usable = [cell for cell in cells if 0 < abs(errors[cell]) < np.inf]
    for row, response in sorted(usable, key=lambda cell: -abs(errors[cell])):
        mildest[series[row], response] = row, response
    traces = expected + _TRACE * errors
    if prober.is_whole:
        traces = np.where(errors > 0, np.floor(expected) + 1, np.ceil(expected) - 1)
    yield missing | {cell: float(traces[cell]) for cell in mildest.values()}


def _is_exact(prober: Prober, cells: tuple[Cell, ...], kept: Array) -> bool:
    """Tell whether a fit predicts some continuous observation with no variance."""
    extent = np.fmax.reduce(kept) - np.fmin.reduce(kept)
    is_narrow = prober.predictive(cells).variance < (_EXACT * extent) ** 2
    return not prober.is_whole and bool(is_narrow.any())
