"""Add rows to a `Panel`, for an update or a forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import is_whole, whole_number
from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, read_covariate
from bayes_gest.data.containers import from_columns, is_column
from bayes_gest.data.limits import check_rows
from bayes_gest.data.panel.reading import (
    distinct_times,
    long_source,
    read_labels,
    row_labeller,
    row_order,
)
from bayes_gest.data.panel.table import Levels, Panel
from bayes_gest.data.reading.later import used_entries, warn_of_lost_thousands
from bayes_gest.data.reading.new_levels import future_labels, new_labels
from bayes_gest.data.reading.rows import join, read_columns
from bayes_gest.data.source import Source
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import spell_time
from bayes_gest.errors import DataError


def _label_columns(panel: Panel) -> list[str]:
    return list(dict.fromkeys([*panel.layout.keys, *panel.groupings]))


def _later_times(panel: Panel, source: Source) -> pd.Index | None:
    if panel.axis.name in source:
        return panel.axis.read(source.column(panel.axis.name))
    index = source.index
    if index is None or (index.name is None and index.dtype.kind in "iu"):
        return None
    return panel.axis.read(index)


def _joined(panel: Panel, axis: TimeAxis, columns: Mapping[str, Column], steps: Array) -> Panel:
    check_rows(len(panel) + len(steps), "The data would have")
    both = {name: join(panel.column(name), values) for name, values in columns.items()}
    return panel.lengthened(axis, both, np.r_[panel.steps, steps])


def longer_panel(panel: Panel, data: Any) -> Panel:
    """Add observed rows, all of them after the last time."""
    name = panel.axis.name
    names = _label_columns(panel)
    source = long_source(
        data, panel.responses, name if panel.time_is_column else None, panel.covariates
    )
    if not len(source):
        raise DataError("There are no new rows.")
    for column in (*panel.responses, *panel.covariates):
        if column not in source:
            raise DataError(f"The new rows have no column `{column}`, which the model uses.")
    times = _later_times(panel, source)
    if times is None and (panel.time_is_column or source.index is None or panel.axis.has_dates):
        raise DataError(f"The new rows have no column `{name}`, which holds the time.")
    times = panel.axis.read(source.index) if times is None else times  # type: ignore[arg-type]
    keys = read_labels(source, names, times, panel)
    places, distinct = distinct_times(times)
    groups = Levels.of([keys[key] for key in panel.layout.keys], len(source))
    order = row_order(places, groups, times, name, panel.layout)
    axis, positions = panel.axis.extended(distinct)
    steps = positions[places[order]]
    earlier = {key: panel.column(key) for key in panel.covariates if key not in keys}
    label = row_labeller(axis, steps, groups, order, panel.layout)
    columns, points = read_columns(
        source, order, label, panel.responses, earlier, panel.points, (), panel.censoring
    )
    warn_of_lost_thousands(panel, source, columns)
    columns |= {key: values[order] for key, values in keys.items()}
    return replace(_joined(panel, axis, columns, steps), points=points)


def _future_axis(panel: Panel, steps: Any, given: pd.Index | None) -> TimeAxis:
    axis = panel.axis
    unit = panel.layout.unit
    if not is_whole(steps) and np.ndim(steps):
        return axis.extended(axis.read(pd.Series(steps), "times").unique().sort_values())[0]
    count = whole_number(steps, "steps")
    if axis.spacing == "rows" and given is not None and given.nunique() == count:
        return axis.extended(distinct_times(given)[1])[0]
    if unit is None:
        return axis.continued(count)
    check_rows(count, "The forecast would have")
    ahead: Any = (int(unit) if unit.is_integer() else unit) * np.arange(1, count + 1)
    ahead = ahead if axis.index.dtype.kind in "if" else pd.to_timedelta(ahead, "s")
    return axis.extended(pd.Index(axis.index[-1] + ahead))[0]


def _future_source(panel: Panel, data: Any) -> Source:
    if isinstance(data, Mapping | None) and not isinstance(data, xr.Dataset):
        entries = used_entries(panel, data or {}, list(panel.covariates))
        has_columns = any(map(is_column, entries.values()))
        frame, _ = from_columns(entries, None if has_columns else 1)
        return Source(frame)
    return long_source(
        data,
        panel.responses,
        None,
        [*panel.covariates, panel.axis.name] if panel.time_is_column else panel.covariates,
    )


def _future_rows(
    panel: Panel, source: Source, given: pd.Index | None, axis: TimeAxis, needed: float
) -> tuple[Array, Array, Array | None]:
    """Return each future row's step and its row of ``source``.

    If ``source`` names no series, its rows are repeated for every series, and the third result
    gives each future row a row of the panel in the same series. Otherwise that result is None.
    The covariates are read at only the first ``needed`` steps.
    """
    first = len(panel.axis)
    keys = panel.layout.keys
    rows: Array = np.arange(len(source))
    names_series = bool(keys) and all(key in source for key in keys)
    count = len(axis) - first
    if given is not None:
        steps: Array = axis.index.get_indexer(axis.conform(given))
        if (steps < first).any():
            raise DataError(
                f"`data` has the time {spell_time(given[int((steps < first).argmax())])}, but the "
                f"forecast runs from {axis.label(first)} to {axis.label(len(axis) - 1)}."
            )
    else:
        labels = read_labels(source, keys if names_series else (), None, panel)
        by_series = pd.Series(rows).groupby(Levels.of(list(labels.values()), len(source)).codes)
        sizes = by_series.transform("size").to_numpy()
        wrong = (sizes != 1) & ((sizes < needed) | (sizes > count))
        if wrong.any():
            which = " for a series" if names_series else ""
            raise DataError(
                f"`data` has {sizes[wrong][0]} rows{which}, but the forecast "
                f"has {count} steps. Give one row, or one for each step."
            )
        # A series' last row stands for all the steps that are left.
        is_last = by_series.cumcount(ascending=False).to_numpy() == 0
        repeats = np.where(is_last, count - sizes + 1, 1)
        check_rows(int(repeats.sum()), "The forecast would have")
        rows = np.repeat(rows, repeats)
        ranks = pd.Series(rows).groupby(by_series.ngroup().to_numpy()[rows]).cumcount()
        steps = first + ranks.to_numpy(np.intp)
    if names_series:
        return steps, rows, None
    examples = np.unique(panel.groups.codes, return_index=True)[1]
    check_rows(len(rows) * len(examples), "The forecast would have")
    return (
        np.repeat(steps, len(examples)),
        np.repeat(rows, len(examples)),
        np.tile(examples, len(rows)),
    )


def future_panel(panel: Panel, steps: Any, data: Any, lags: Mapping[str, float]) -> Panel:
    """Add a row for each step and series, or for those that ``data`` names.

    A series keeps a column that it never changed. For a label that is left out, see
    `future_labels`.
    """
    source = _future_source(panel, data)
    if not len(source):
        raise DataError("`data` has no rows. Give the rows to forecast, or leave it out.")
    names = _label_columns(panel)
    given_times = _later_times(panel, source)
    axis = _future_axis(panel, steps, given_times)
    supplied = [
        name for name in panel.covariates if name in source and name not in panel.layout.keys
    ]
    needed = len(axis) - len(panel.axis) - min((lags.get(name, 0) for name in supplied), default=0)
    new_steps, rows, examples = _future_rows(panel, source, given_times, axis, needed)
    times = axis.index[new_steps]
    chosen = {k: source.column(k).iloc[rows] for k in panel.covariates if k in source}
    picked = Source(pd.DataFrame(chosen, index=None if chosen else rows))
    columns = read_labels(picked, [name for name in names if name in picked], times, panel)
    if examples is None:
        both = [join(panel.column(key), columns[key]) for key in panel.layout.keys]
        codes = Levels.of(both, 0).codes
        examples = np.unique(codes, return_index=True)[1][codes[len(panel) :]]
    for name in (name for name in panel.covariates if name not in columns):
        known = panel.column(name)
        is_constant_in_series = (
            panel.layout.keys and panel.groups.first_change(np.asarray(known)) is None
        )
        if name in picked:
            label = lambda row: spell_time(times[row])  # noqa: E731
            columns[name] = read_covariate(
                picked.column(name), name, label, known, panel.points.get(name)
            )
        elif name == axis.name and times.dtype.kind in "if" and isinstance(known, np.ndarray):
            columns[name] = times.to_numpy(known.dtype)
        elif name == axis.name and name in panel.groupings:
            columns[name] = new_labels(known, new_steps - new_steps.min())
        elif is_constant_in_series and (examples < len(panel)).all():
            columns[name] = known[examples]
        elif name in panel.groupings:
            columns[name] = future_labels(panel, name, new_steps, examples)
        elif lags.get(name, 0) >= len(axis) - len(panel.axis):
            columns[name] = known[np.minimum(examples, len(panel) - 1)]  # no step reads it
        else:
            raise DataError(
                f"The forecast needs future values of `{name}`. Give them in `data`: one value, "
                "one for each step, or a frame with a row for each series and step."
            )
    groups = Levels.of([columns[key] for key in panel.layout.keys], len(new_steps))
    order = row_order(new_steps, groups, times, axis.name, panel.layout)
    columns |= {name: np.full(len(new_steps), np.nan) for name in panel.responses}
    if panel.censoring:
        columns |= panel.censoring.unobserved(len(new_steps))
    return _joined(panel, axis, {name: x[order] for name, x in columns.items()}, new_steps[order])
