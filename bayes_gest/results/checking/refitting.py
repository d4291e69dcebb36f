"""Fit a model again without some observations, even if what is left has no noise to estimate.

A flat line less its spike has no variance, and counts that are all 0 have no rate. A faint trace of
the mildest anomaly is then left in. It gives a scale that is far below that of any of them.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.errors import ConvergenceWarning, DataError, NumericalError, holding_warnings
from bayes_gest.results.checking.probing import Prober, as_columns, with_columns
from bayes_gest.results.checking.subject import Subject

_TRACE = 1e-3
"""The share that is left of a continuous anomaly. Of a count, one unit is left."""
_EXACT = 1e-6
"""A standard deviation below this share of the data's range is rounding error."""


class Refit(NamedTuple):
    """A prober at the new fit's parameters, and the warnings that the fit gave."""

    prober: Prober
    problems: list[str]


def refit(subject: Subject, earlier: Prober, order: Array, cells: Array) -> Refit | None:
    """Fit without the marked cells of an earlier prober, which has the rows in this ``order``.

    Return None if the model cannot be so fitted.
    """
    if not cells.any():
        return Refit(Prober(subject, subject.rows_for(subject).reordered(order)), [])
    kept = np.where(cells, np.nan, earlier.values)
    places = np.argsort(order)
    for values in _stand_ins(earlier, cells, kept):
        columns = as_columns(earlier.table, subject.responses, values)[places]
        change = partial(
            with_columns, responses=subject.responses, cells=cells[places], values=columns
        )
        try:
            with holding_warnings(ConvergenceWarning) as problems:
                fitted = subject.refitted(change)
            prober = Prober(fitted, subject.rows_for(fitted).reordered(order))
            if not _is_exact(prober, cells, kept):
                return Refit(prober, problems)
        except (DataError, NumericalError):
            continue
    return None


def _stand_ins(prober: Prober, cells: Array, kept: Array) -> Iterator[Array]:
    """Yield what to put in the cells (n, p): nothing, and failing that a trace in each series."""
    missing = np.full(cells.shape, np.nan)
    lowest = np.fmin.reduce(kept)
    is_flat = lowest == np.fmax.reduce(kept)
    if not is_flat.any():
        yield missing
    expected = np.where(is_flat, lowest, prober.whole.tests.mean)
    errors = prober.values - expected
    series = prober.table.groups.codes
    mildest = {}
    usable = np.argwhere(cells & np.isfinite(errors) & (errors != 0)).tolist()
    for row, response in sorted(usable, key=lambda cell: -abs(errors[*cell])):
        mildest[series[row], response] = row, response
    traces = expected + _TRACE * errors
    if prober.is_whole:
        traces = np.where(errors > 0, np.floor(expected) + 1, np.ceil(expected) - 1)
    values = missing.copy()
    for cell in mildest.values():
        values[cell] = traces[cell]
    yield values


def _is_exact(prober: Prober, cells: Array, kept: Array) -> bool:
    """Tell whether a fit predicts some continuous observation with no variance."""
    extent = np.fmax.reduce(kept) - np.fmin.reduce(kept)
    is_narrow = prober.predictive(cells).tests.variance < (_EXACT * extent) ** 2
    return not prober.is_whole and bool((is_narrow & ~np.isnan(kept)).any())
