"""Add the rows of a forecast: their times, their series and their covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, join, read_covariate, read_imputed
from bayes_gest.data.containers import from_columns, is_column
from bayes_gest.data.levels import Levels
from bayes_gest.data.limits import check_rows
from bayes_gest.data.reading.later import (
    later_source,
    lengthened,
    stated_times,
    warn_of_lost_thousands,
)
from bayes_gest.data.reading.new_levels import future_labels, new_labels
from bayes_gest.data.reading.rows import SortedRows, distinct_times, read_labels
from bayes_gest.data.source import GivenRows, same_name
from bayes_gest.data.table import Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import spell_time
from bayes_gest.errors import DataError, DataWarning, suggest, warn


class _FutureRows(NamedTuple):
    """The rows of a forecast, in order of time and then of series.

    Attributes
    ----------
    steps
        Their positions on the longer ``axis``.
    source_rows
        The row of the user's data from which each takes its values.
    examples
        A row of each one's series: of the table, or past its end if the series is new.
    """

    axis: TimeAxis
    steps: Array
    source_rows: Array
    examples: Array


def with_future(
    table: Table, steps: Any, data: Any = None, lags: Mapping[str, float] | None = None
) -> Table:
    """Add a row with no response for each step and series, or for those that ``data`` names.

    In continuous time, ``steps`` may be the times themselves. ``lags`` has the fewest steps back
    at which each covariate is read: it is needed for that many steps fewer.
    """
    axis = _continued_axis(table, steps)
    count = len(axis) - len(table.axis)
    if not count:
        return table
    lags = lags or {}
    needed = {name: int(max(count - lags.get(name, 0), 0)) for name in table.covariates}
    source = _future_source(table, data, needed, count)
    times = _given_times(table, source)
    if times is not None and not np.ndim(steps):
        axis = _axis_through(table, axis, times)
    rows, columns = _lay_rows(table, source, axis, times, needed)

    missing = []
    for name in [name for name in needed if name not in columns]:
        values = _future_column(table, source, rows, name, needed[name])
        if values is None:
            missing.append(name)
        else:
            columns[name] = values
    if missing:
        raise _missing_values(table, source, missing, needed[missing[0]])
    columns |= {name: np.full(len(rows.steps), np.nan) for name in table.responses}
    if table.censoring:
        columns |= table.censoring.unobserved(len(rows.steps))
    return lengthened(table, axis, columns, rows.steps)


def _continued_axis(table: Table, steps: Any) -> TimeAxis:
    """Lengthen the axis by some steps or units, or by the times that ``steps`` lists."""
    axis = table.axis
    if table.unit is None:
        return axis.continued(steps)
    if np.ndim(steps):
        return axis.extended(axis.read(pd.Series(steps), "times").unique().sort_values())[0]
    check_rows(whole_number(steps, "steps", 0, error=DataError), "The forecast would have")
    if not steps:
        return axis
    unit = int(table.unit) if table.unit.is_integer() else table.unit
    ahead: Any = unit * np.arange(1, steps + 1)
    if axis.index.dtype.kind not in "if":
        ahead = pd.to_timedelta(ahead, "s")
    return axis.extended(pd.Index(axis.index[-1] + ahead))[0]


def _future_source(table: Table, data: Any, needed: Mapping[str, int], count: int) -> GivenRows:
    """Open the user's future rows. In a dict, a single value stands for every row."""
    wanted = [name for name in needed if needed[name]]
    if isinstance(data, Mapping | None) and not isinstance(data, xr.Dataset):
        entries = used_entries(table, data or {}, wanted)
        has_lists = any(map(is_column, entries.values()))
        rows_of_single_values = count if table.is_series else 1
        data, index = from_columns(entries, None if has_lists else rows_of_single_values)
        if index is not None:
            data.index = index
    amounts = tuple(name for name in wanted if name not in table.label_columns)
    source = later_source(table, data, amounts if len(amounts) == 1 else ())
    if not len(source):
        raise DataError("`data` has no rows. Give the rows to forecast, or leave it out.")
    return source


def used_entries(table: Table, data: Mapping[Any, Any], wanted: list[str]) -> dict[Any, Any]:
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


def _given_times(table: Table, source: GivenRows) -> pd.Index | None:
    """Read the times that came with future rows; None if the rows simply follow on."""
    times = stated_times(table, source)
    index = source.index
    if times is not None or index is None:
        return times
    # One series that is timed by a numbered index goes on so, unless the numbers start afresh.
    is_numbered = table.is_series and not (table.time_is_column or table.axis.has_dates)
    if is_numbered and not index.equals(pd.RangeIndex(len(index))):
        return table.axis.read(index)
    return None


def _axis_through(table: Table, continued: TimeAxis, times: pd.Index) -> TimeAxis:
    """Let the times that came with future rows correct the axis. By rows, any later ones do."""
    axis = table.axis
    count = len(continued) - len(axis)
    distinct = distinct_times(times)[1]
    if axis.spacing == "calendar":
        corrected = axis.corrected(distinct)
        return continued if corrected is axis else corrected.continued(count)
    if len(distinct) == count or (table.is_series and len(distinct) < count):
        return axis.extended(distinct)[0].continued(count - len(distinct))
    return continued


def _lay_rows(
    table: Table,
    source: GivenRows,
    axis: TimeAxis,
    times: pd.Index | None,
    needed: Mapping[str, int],
) -> tuple[_FutureRows, dict[str, Column]]:
    """Return the forecast's rows, and the groupings that ``source`` or their series give them."""
    keys = table.layout.keys
    names_series = bool(keys) and all(key in source for key in keys)
    if times is None or table.is_series:
        steps, source_rows = _steps_in_turn(table, source, axis, needed, names_series)
        if times is not None:
            source_rows = _rows_by_time(table, axis, times)[source_rows]
    else:
        steps = _steps_of_times(table, axis, times)
        source_rows = np.arange(len(source))

    labels: dict[str, Column] = {}
    if not names_series:
        examples = np.unique(table.groups.codes, return_index=True)[1]
        check_rows(len(steps) * len(examples), "The forecast would have")
        labels = {key: table.column(key)[np.tile(examples, len(steps))] for key in keys}
        steps = np.repeat(steps, len(examples))
        source_rows = np.repeat(source_rows, len(examples))
    given = [name for name in table.label_columns if name in source]
    for name, values in read_labels(source, given, times, table).items():
        labels[name] = values[source_rows]

    rows = SortedRows.of(axis.index[steps], axis.name, labels, table.layout)
    both = [join(table.column(key), rows.labels[key]) for key in keys]
    series = Levels.of(both, len(table) + len(steps)).codes
    examples = np.unique(series, return_index=True)[1][series[len(table) :]]
    return _FutureRows(axis, steps[rows.order], source_rows[rows.order], examples), rows.labels


def _steps_in_turn(
    table: Table, source: GivenRows, axis: TimeAxis, needed: Mapping[str, int], names_series: bool
) -> tuple[Array, Array]:
    """Give each series' rows the steps in turn. Its last row stands for all that are left.

    Returns the step and the row of ``source`` of each future row.
    """
    count = len(axis) - len(table.axis)
    keys = table.layout.keys
    labels = read_labels(source, keys if names_series else (), None, table)
    series = Levels.of(list(labels.values()), len(source)).codes
    sizes = np.bincount(series)
    supplied = [name for name in needed if name in source and name not in keys]
    fewest = max((needed[name] for name in supplied), default=count)
    is_wrong = (sizes < fewest) | (sizes > count)
    if not table.is_series:
        is_wrong &= sizes != 1
    if is_wrong.any():
        whose = " for a series" if names_series else ""
        raise DataError(
            f"`data` has {sizes[is_wrong][0]} rows{whose}, but the forecast has {count} steps. "
            "Give a row for each step, or a dict of single values."
        )
    check_rows(count * len(sizes), "The forecast would have")
    by_series = np.argsort(series, kind="stable")
    starts = np.cumsum(sizes) - sizes
    turns = np.minimum(np.arange(count)[:, None], sizes - 1)
    steps = len(table.axis) + np.repeat(np.arange(count), len(sizes))
    return steps, by_series[starts + turns].ravel()


def _rows_by_time(table: Table, axis: TimeAxis, times: pd.Index) -> Array:
    """Sort the future rows of one series, which must be at the forecast's first steps."""
    order = SortedRows.of(times, axis.name, {}, table.layout).order
    expected = len(table.axis) + np.arange(len(times))
    is_wrong = axis.find(times[order]) != expected
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise DataError(
            f"Step {row + 1} of the forecast is {axis.label(expected[row])}, but `data` has "
            f"{spell_time(times[order[row]])} there. Give the forecast's times, or none."
        )
    return order


def _steps_of_times(table: Table, axis: TimeAxis, times: pd.Index) -> Array:
    """Place the future rows of a panel, which may be at any of the forecast's steps."""
    first = len(table.axis)
    steps = axis.find(times)
    if (steps < first).any():
        raise DataError(
            f"`data` has the time {spell_time(times[int((steps < first).argmax())])}, but the "
            f"forecast runs from {axis.label(first)} to {axis.label(len(axis) - 1)}."
        )
    return steps


def _future_column(
    table: Table, source: GivenRows, rows: _FutureRows, name: str, needed: int
) -> Column | None:
    """Return a covariate that is read at the first ``needed`` steps; None if it is not known.

    If ``source`` lacks it, a series keeps a value that it never changed, and a grouping gets new
    levels.
    """
    if name in table.imputed_columns:
        return _imputed_column(table, source, rows, name)
    known = table.column(name)
    if name not in source:
        if name == rows.axis.name and not table.is_series:
            times = rows.axis.index[rows.steps]
            if times.dtype.kind in "if" and isinstance(known, np.ndarray):
                return times.to_numpy(known.dtype)
            if name in table.groupings:
                return new_labels(known, rows.steps - rows.steps[0])
        has_new_series = (rows.examples >= len(table)).any()
        is_constant = table.layout.keys and table.groups.first_change(np.asarray(known)) is None
        if is_constant and not has_new_series:
            return known[rows.examples]
        if name in table.groupings:
            return future_labels(table, name, rows.steps, rows.examples)
        if needed:
            return None
    count = int(np.searchsorted(rows.steps, len(table.axis) + needed))
    values = known[-1:]
    if count:
        given = source.column(name).iloc[rows.source_rows[:count]]
        read = read_covariate(
            given, name, lambda row: rows.axis.label(rows.steps[row]), known, table.points.get(name)
        )
        warn_of_lost_thousands(table, source, {name: read})
        values = join(values, read)
    # No step reads the rest, so the last value stands in for them.
    return values[np.minimum(np.arange(1, len(rows.steps) + 1), count)]


def _imputed_column(table: Table, source: GivenRows, rows: _FutureRows, name: str) -> Column:
    """Return a covariate that has a model of its own. It is missing unless ``source`` gives it."""
    if name not in source:
        return np.full(len(rows.steps), np.nan)
    given = source.column(name).iloc[rows.source_rows]
    return read_imputed(
        given, name, lambda row: rows.axis.label(rows.steps[row]), table.points.get(name)
    )


def _missing_values(table: Table, source: GivenRows, missing: list[str], needed: int) -> DataError:
    message = (
        f"The forecast needs future values of {', '.join(f'`{name}`' for name in missing)}. "
        f'Pass data={{"{missing[0]}": ...}}, with one value or {needed}'
    )
    if table.layout.keys:
        message += ", or a frame with a row for each series and step"
    used = (*table.covariates, *table.responses, table.axis.name)
    if unused := [name for name in source.names if name not in used]:
        message += f". `data` has {', '.join(f'`{name}`' for name in unused[:5])}"
    return DataError(f"{message}.")
