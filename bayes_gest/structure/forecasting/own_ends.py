"""Forecast each series of a recursion from its own last response.

A likelihood takes no news from a missing response. The steps after a series' last one did bring
news, though, and a forecast that left it out would be too sure. So it simulates them too.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, stack_batches
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.observations import Paths

_NUMBERS_AT_ONCE = 2**22


def forecast_from_own_ends(
    engine: Engine, draws: Draws, future: Table, rng: Rng
) -> tuple[Array, Paths] | None:
    """Do as `Engine.forecast`, for independent series. It is None if none has ended early."""
    n = len(engine.observations)
    if future.is_series and engine.observations.observed[-1]:
        return None
    has_lagged_response = any(x.predictor.design.has_feedback for x in engine.parts.values())
    # `forecast_over_gaps` fills in what a formula lags, and imputed values are laid out by row.
    if has_lagged_response or (future.imputed_columns and not future.is_series):
        return None
    series = future.groups.codes
    observed = engine.observations.rows
    ends = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(ends, series[observed], future.steps[observed] + 1)
    latest = int(future.steps[n - 1]) + 1
    origins = np.where(ends > 0, ends, latest)[series[n:]]
    if (origins == latest).all():
        return None

    joined = dict[str | None, Array]()
    for origin in np.unique(origins):
        asked = np.flatnonzero(origins == origin)
        is_kept = np.isin(series, series[n + asked])
        if origin == latest:  # These go on from all the fitted rows, as any new series does.
            is_kept[:n] = True
        rows = np.flatnonzero(is_kept)
        table, places = _through_every_step(future, rows, int(origin), latest)
        first = table.rows_before(origin)
        earlier = engine if origin == latest else engine.on(table.head(first))
        forecast = partial(_forecast_rows, earlier, table, places[rows >= n] - first, rng)
        size = _NUMBERS_AT_ONCE // (len(table) - first)
        for name, values in stack_batches(forecast, draws, size).items():
            shape = count_draws(draws), len(origins), *values.shape[2:]
            joined.setdefault(name, np.empty(shape))[:, asked] = values
    return joined[None], {name: path for name, path in joined.items() if name is not None}


def _forecast_rows(
    engine: Engine, future: Table, kept: Array, rng: Rng, draws: Draws
) -> dict[str | None, Array]:
    responses, paths = engine.forecast(draws, future, rng)
    return {None: responses[:, kept]} | {name: path[:, kept] for name, path in paths.items()}


def _through_every_step(table: Table, rows: Array, start: int, stop: int) -> tuple[Table, Array]:
    """Keep the rows of some series, and fill their absent steps from ``start`` up to ``stop``.

    A new row has the covariates of the one before it. Returns the places of the ``rows`` too.
    """
    if table.is_series:
        return table, rows
    series = table.groups.codes
    steps = table.steps
    rows_by_series = rows[np.argsort(series[rows], kind="stable")]
    cells = series[rows_by_series] * len(table.axis) + steps[rows_by_series]
    wanted = np.add.outer(np.unique(series[rows]) * len(table.axis), np.arange(start, stop))
    absent = np.setdiff1d(wanted, cells)
    sources = np.r_[rows, rows_by_series[np.searchsorted(cells, absent) - 1]]
    all_steps = np.r_[steps[rows], absent % len(table.axis)]
    order = np.argsort(all_steps, kind="stable")
    filled = replace(table.reordered(sources[order]), _steps=all_steps[order])
    filled = filled.without(np.flatnonzero(order >= len(rows)))
    return filled, np.argsort(order)[: len(rows)]
