"""Find the steps that lie between each series' last response and a forecast.

A recursion's likelihood takes no news from a missing response. The steps after a series' last one
did bring news, though, and a forecast that left it out would be too sure. So it simulates them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.structure.engine import Engine


class OwnEnds(NamedTuple):
    """The fitted rows up to each series' own end, and a forecast's table with no step skipped.

    Attributes
    ----------
    ended
        None if that is all the fitted rows.
    future
        A row that is added has the covariates of the one before it.
    passed
        The rows of ``future`` between the series' ends and the forecast, step by step.
    """

    ended: Table | None
    future: Table
    passed: list[Array]


def own_ends(engine: Engine, future: Table) -> OwnEnds | None:
    """Lay out those steps. It is None if no series that is forecast has ended early."""
    if future.is_series and engine.observations.observed[-1]:
        return None
    has_lagged_response = any(x.predictor.design.has_feedback for x in engine.parts.values())
    # `forecast_over_gaps` fills in what a formula lags, and imputed values are laid out by row.
    if has_lagged_response or (future.imputed_columns and not future.is_series):
        return None
    n = len(engine.observations)
    series = future.groups.codes
    steps = future.steps
    latest = int(steps[n - 1]) + 1
    observed = engine.observations.rows
    ends = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(ends, series[observed], steps[observed] + 1)
    early = np.intersect1d(np.flatnonzero((ends > 0) & (ends < latest)), series[n:])
    if not len(early):
        return None
    is_passed = np.isin(series, early) & (steps >= ends[series]) & (steps < latest)
    if future.is_series:
        return OwnEnds(future.head(ends[0]), future, list(np.flatnonzero(is_passed)[:, None]))

    kept = np.flatnonzero(~is_passed[:n])
    ended = None if len(kept) == n else _of_rows(future, kept, steps[kept]).head(len(kept))
    size = len(future.axis)
    cells = series * size + steps
    wanted = np.concatenate([code * size + np.arange(ends[code], latest) for code in early])
    absent = np.setdiff1d(wanted, cells)
    by_cell = np.argsort(cells, kind="stable")
    sources = np.r_[: len(future), by_cell[np.searchsorted(cells[by_cell], absent) - 1]]
    all_steps = np.r_[steps, absent % size]
    order = np.argsort(all_steps, kind="stable")
    filled = _of_rows(future, sources[order], all_steps[order])
    passed = np.flatnonzero(np.r_[is_passed, np.ones(len(absent), bool)][order])
    by_step = np.split(passed, np.flatnonzero(np.diff(filled.steps[passed])) + 1)
    return OwnEnds(ended, filled.without(passed), by_step)


def _of_rows(table: Table, rows: Array, steps: Array) -> Table:
    return replace(table.reordered(rows), _steps=steps)
