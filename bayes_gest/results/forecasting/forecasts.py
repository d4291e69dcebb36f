"""Draws of the future."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import take
from bayes_gest.results.finite import finite, finite_paths
from bayes_gest.results.labelled import labelled_size
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine, Paths
from bayes_gest.structure.forecasting.common_numbers import CommonNumbers
from bayes_gest.structure.forecasting.imputation import forecast_over_gaps
from bayes_gest.structure.unknown import Unknown
from bayes_gest.terms.transforms import untransformed


class Forecast(NamedTuple):
    """Responses (S, steps, p) and paths at future times, and the draws that they came from."""

    responses: Array
    paths: Paths
    times: pd.Index
    sample: Sample
    table: Table


def draw_forecast(engine: Engine, sample: Sample, future: Table, rng: Rng) -> Forecast:
    """Draw the rows that ``future`` adds to the engine's table."""
    rows = np.arange(len(engine.observations), len(future))
    series = len(engine.observations.names)

    def draw(draws: Draws, rng: Rng = rng) -> dict[str | None, Array]:
        responses, paths = forecast_over_gaps(engine, draws, future, CommonNumbers(rng))
        finite(responses, "The forecast", future, rows)
        return {None: responses} | finite_paths(paths, future, rows)

    one_draw = draw(take(sample.draws, slice(1)), np.random.default_rng(0))
    sample = sample.within_memory(
        labelled_size(engine_on(engine, future), one_draw, int(rows[0])), "the forecast"
    )
    parts = sample.collect(draw, len(future) * series)
    paths = {name: path for name, path in parts.items() if name is not None}
    unknown = Unknown.ahead(engine, future)
    responses = unknown.hidden_responses(parts[None])
    return Forecast(responses, unknown.hidden(paths), future.index[rows], sample, future)


def engine_on(engine: Engine, future: Table) -> Engine:
    """Return the engine that can label a forecast: a panel's must know the new rows."""
    return engine.on(future) if engine.observations.is_panel else engine


def own_scale(
    engine: Engine, responses: Array, table: Table, first: int | None = None
) -> dict[str, Array]:
    """Return draws (S, rows) of the column behind each transformed response (S, rows, p)."""
    expressions = engine.parts["mu"].predictor.responses
    columns = (
        untransformed(response, table, responses[..., i], first)
        for i, response in enumerate(expressions)
    )
    return {k: v for k, v in filter(None, columns) if k not in engine.observations.names}


def read_quantiles(quantiles: Sequence[float]) -> Array:
    """Check the user's probabilities."""
    levels = np.atleast_1d(quantiles)
    if levels.dtype.kind != "f" or levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`quantiles` must be numbers between 0 and 1, not {quantiles!r}.")
    return levels


def default_steps(table: Table, data: Any) -> int:
    """Return the steps that the future covariates cover, or else a tenth of the series."""
    rows = len(table.axis) if table.unit is None else int(table.clock[-1])
    if not table.is_series and isinstance(data, pd.DataFrame):
        keys = [key for key in table.layout.keys if key in data]
        if keys and not data.duplicated(keys).any():
            data = None  # One row for each series says nothing of the number of steps.
        else:
            is_first_series = data[keys].eq(data[keys].iloc[0]).all(axis=1)
            data = data[is_first_series]
    if isinstance(data, xr.Dataset):
        return max(data.sizes.values(), default=1)
    columns: list[Any] = []
    if isinstance(data, dict):
        columns = list(data.values())
    elif data is not None:
        columns = [data]
    return max((len(column) for column in columns if np.ndim(column)), default=max(rows // 10, 1))
