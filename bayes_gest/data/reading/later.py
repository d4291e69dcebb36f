"""Read the rows that come after a table's end: a forecast's covariates, and an update's data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_gest.data.columns import Column
from bayes_gest.data.containers import from_columns, is_column
from bayes_gest.data.limits import check_rows
from bayes_gest.data.reading.rows import join, read_columns, row_labels, time_order
from bayes_gest.data.source import Source, same_name
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import spell_time
from bayes_gest.errors import DataError, DataWarning, suggest, warn

if TYPE_CHECKING:
    from bayes_gest.data.table import Table


class Later(NamedTuple):
    """A longer axis, and the new rows' columns and places on it."""

    axis: TimeAxis
    columns: Mapping[str, Column]
    positions: NDArray[np.int64]
    points: Mapping[str, str]


def new_rows(table: "Table", data: Any) -> Later:
    """Read observed rows."""
    source = Source(data, table.responses, table.axis.name if table.time_is_column else None)
    if not len(source):
        raise DataError("There are no new rows.")
    for name in (*table.responses, *table.covariates):
        if name not in source:
            raise DataError(
                f"The new rows have no column `{name}`, which the model uses. {source.advice(name)}"
            )
    times = _given_times(table, source, required=True)
    times = table.axis.future(len(source)) if times is None else times
    order = time_order(times, table.axis.name)
    axis, positions = table.axis.extended(times[order])
    check_rows(len(axis), "The data would have")
    earlier = {name: table.column(name) for name in table.covariates}
    label = row_labels(axis, positions)
    columns, points = read_columns(
        source, order, label, table.responses, earlier, table.points, (), table.censoring
    )
    warn_of_lost_thousands(table, source, columns)
    return Later(axis, columns, positions, points)


def future_rows(table: "Table", steps: int, data: Any, lags: Mapping[str, float]) -> Later:
    """Read a forecast's covariates. One that is read `lags` steps back needs that many fewer."""
    axis = table.axis.continued(steps)
    needed = {name: int(max(steps - lags.get(name, 0), 0)) for name in table.covariates}
    source = _future_source(table, steps, {} if data is None else data, needed)
    order = np.arange(len(source))
    times = _given_times(table, source, required=False) if steps else None
    if times is not None:
        order = time_order(times, axis.name)
        axis = _future_axis(table.axis, axis, times[order])
    positions = np.arange(len(table), len(axis))
    columns: dict[str, Column] = {name: np.full(steps, np.nan) for name in table.responses}
    if table.censoring:
        columns |= table.censoring.unobserved(steps)
    for name, count in needed.items():
        known = table.column(name)[-1:]
        if count:
            label = row_labels(axis, positions)
            earlier = {name: table.column(name)}
            read = read_columns(source, order[:count], label, (), earlier, table.points)[0]
            warn_of_lost_thousands(table, source, read)
            known = join(known, read[name])
        # No step reads the rest, so the last value stands in for them.
        columns[name] = known[np.minimum(np.arange(1, steps + 1), count)]
    return Later(axis, columns, positions, table.points)


def _future_source(table: "Table", steps: int, data: Any, needed: Mapping[str, int]) -> Source:
    wanted = [name for name, count in needed.items() if count]
    rows_needed = max(needed.values(), default=0)
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = used_entries(table, data, wanted)
        lengths = {len(v) for v in data.values() if is_column(v) and hasattr(v, "__len__")}
        shorter = len(lengths) == 1 and 0 < rows_needed <= min(lengths) < steps
        frame, index = from_columns(data, min(lengths) if shorter else steps)
        source = Source(frame)
        source.index = index
    else:
        unnamed = wanted if len(wanted) == 1 else ()
        source = Source(data, unnamed, table.axis.name if table.time_is_column else None)
    if len(source) != steps and not 0 < rows_needed <= len(source) < steps:
        raise DataError(f"`data` has {len(source)} rows, but the forecast has {steps} steps.")
    if missing := [name for name in wanted if name not in source]:
        unused = [name for name in source.names if name not in (*needed, *table.responses)]
        message = (
            f"The forecast needs future values of {', '.join(f'`{n}`' for n in missing)}. "
            f'Pass data={{"{missing[0]}": ...}}, with one value or {needed[missing[0]]}.'
        )
        if unused:
            message += f" `data` has {', '.join(f'`{name}`' for name in unused[:5])}."
        raise DataError(message)
    return source


def used_entries(table: "Table", data: Mapping[Any, Any], wanted: list[str]) -> dict[Any, Any]:
    """Drop a dict's unused entries, with a warning or an error, since the user typed each one."""
    known = (*table.covariates, table.axis.name)
    used = {k: v for k, v in data.items() if any(same_name(str(k), name) for name in known)}
    complete = used and all(any(same_name(str(k), name) for k in used) for name in wanted)
    for name in (name for name in data if name not in used):
        if name in table.responses:
            raise DataError(f"`{name}` is what is forecast, so leave it out of `data`.")
        advice = suggest(name, table.covariates) if table.covariates else "It needs none."
        if not complete:
            raise DataError(f"The model has no covariate `{name}`. {advice}")
        warn(f"The model has no covariate `{name}`, so it is left out. {advice}", DataWarning)
    return used


def _given_times(table: "Table", source: Source, *, required: bool) -> pd.Index | None:
    """Read the times of later rows; None if they carry none and so follow on directly."""
    axis = table.axis
    index = source.index
    is_covariate = axis.name in (*table.responses, *table.covariates)
    if axis.name in source and (table.time_is_column or not is_covariate):
        return axis.read(source.column(axis.name))
    if index is None or (index.name is None and index.dtype.kind in "iu"):
        if required and table.time_is_column:
            raise DataError(f"The new rows have no column `{axis.name}`, which holds the time.")
        if index is None or table.time_is_column:
            return None
        numbered = index.equals(pd.RangeIndex(len(index))) or axis.has_dates
        if numbered and not required:
            return None
    return axis.read(index)


def _future_axis(axis: TimeAxis, continued: TimeAxis, times: pd.Index) -> TimeAxis:
    """Check the times that came with future covariates. By rows, any later times will do."""
    steps_left = len(continued) - len(axis) - len(times)
    if axis.spacing == "rows":
        return axis.extended(times)[0].continued(steps_left)
    step = continued.step
    origin = continued.index[0]
    conformed = axis.conform(times)
    positions = len(axis) + np.arange(len(times))
    wrong = (step.count(origin, conformed) != positions) | step.strays(origin, conformed)
    if not wrong.any():
        return continued
    if (corrected := axis.corrected(times)) is not axis:
        return _future_axis(corrected, corrected.continued(len(times) + steps_left), times)
    row = int(wrong.argmax())
    raise DataError(
        f"Step {row + 1} of the forecast is {continued.label(len(axis) + row)}, but `data` "
        f"has {spell_time(conformed[row])} there. Give the forecast's times, or none."
    )


def warn_of_lost_thousands(table: "Table", source: Source, later: Mapping[str, Column]) -> None:
    """A few rows such as 987.000 look like plain numbers to whatever read their file."""
    for name, values in later.items():
        if table.points.get(name) != "," or source.column(name).dtype.kind != "f":
            continue
        old, new = (np.abs(np.asarray(x, float)) for x in (table.column(name), values))
        old = old[old > 0]
        new = new[new > 0]
        if len(old) and len(new) and np.median(new) < min(1000, np.median(old[-10:]) / 30):
            warn(
                f"`{name}` was text with dots for thousands, near {np.median(old[-10:]):,.0f}, but "
                f"the later rows are numbers near {np.median(new):g}. If their dots were read as "
                'decimal points, read them again with thousands="." and decimal=",".',
                DataWarning,
            )
