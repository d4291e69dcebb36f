"""Read a long frame into a `Panel`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import positive
from bayes_gest.arrays import Array
from bayes_gest.data.censoring import Censoring
from bayes_gest.data.columns import Column, read_grouping
from bayes_gest.data.limits import MAX_GROUPS
from bayes_gest.data.panel.table import Layout, Levels, Panel
from bayes_gest.data.reading.first import find_time, lay_axis, other_columns, refuse_empty
from bayes_gest.data.reading.rows import advice_on_zeros, read_columns
from bayes_gest.data.source import Source
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import read_times, spell_time
from bayes_gest.data.time.step import Step
from bayes_gest.errors import DataError, DataWarning, FormulaError, warn

# Rows of 0 may have been dropped from a count if at least this share of its rows are 1, and this
# share of its periods are absent.
_TELLING_SHARE = 0.05


def long_source(
    data: Any, responses: Sequence[str], time: str | None, labels: Collection[str]
) -> Source:
    """Make columns of the index levels that hold labels. Text there is never a number."""
    if isinstance(data, xr.Dataset | xr.DataArray) and any(name in data.dims for name in labels):
        data = data.to_dataframe().dropna(how="all")
    if isinstance(data, pd.Series):
        data = data.to_frame(responses[0] if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        is_multiple = data.index.nlevels > 1
        moved = [
            name
            for name in dict.fromkeys(data.index.names)
            if name in labels or (is_multiple and time not in (None, name))
        ]
        # Levels are taken by position, since several may have no name.
        for name in moved:
            places = [place for place, level in enumerate(data.index.names) if level == name]
            data = data.reset_index(places, drop=name in data)
    return Source(data, responses, time)


def read_unit(unit: Any, times: pd.Index, name: str) -> float:
    """Return the length of a step of continuous time, as `Layout` holds it."""
    if times.dtype.kind in "if":
        return positive(1 if unit is None else unit, "unit", FormulaError)
    if times.dtype.kind not in "Mm":
        raise DataError(
            f"Continuous time needs dates or numbers, but `{name}` holds text such as {times[0]!r}."
        )
    try:
        if isinstance(unit, int | float) or (isinstance(unit, str) and unit.strip().isdigit()):
            raise ValueError
        unit = f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit
        return positive(pd.Timedelta("1D" if unit is None else unit).total_seconds(), "unit")
    except (TypeError, ValueError):
        raise FormulaError(
            f'`{name}` holds dates or durations, so `unit` must be a fixed length such as "1D" or '
            f'"6h", not {unit!r}.'
        ) from None


def distinct_times(times: pd.Index) -> tuple[Array, pd.Index]:
    """Return each row's place among the distinct times. Text keeps the order that it has."""
    return pd.factorize(times, sort=not pd.api.types.is_string_dtype(times.dtype))


def read_labels(
    source: Source, names: Sequence[str], times: pd.Index | None, earlier: Panel | None
) -> dict[str, Column]:
    """Read the columns that group the rows."""

    def where(row: int) -> str:
        return f"row {row}" if times is None else f"{spell_time(times[row])}, in row {row}"

    return {
        name: read_grouping(
            source.column(name), name, where, earlier.column(name) if earlier else None
        )
        for name in names
    }


def _in_series(groups: Levels, row: int, layout: Layout) -> str:
    """Name a row's series for a message, or return "" if the rows are not grouped."""
    if not layout.keys:
        return ""
    return f" in `{':'.join(layout.keys)}` {groups.labels[groups.codes[row]]}"


def row_order(places: Array, groups: Levels, times: pd.Index, name: str, layout: Layout) -> Array:
    """Sort rows by time and series, and refuse repeats unless they are replicates."""
    order = np.lexsort((groups.codes, places))
    same = (np.diff(places[order]) == 0) & (np.diff(groups.codes[order]) == 0)
    if same.any() and not layout.replicates:
        first, second = order[same.argmax() :][:2]
        where = _in_series(groups, first, layout)
        raise DataError(
            f"`{name}` repeats {spell_time(times[first])}{where}, in rows "
            f"{first} and {second} (counting from 0). If these are several series, name the "
            "columns that tell them apart with group=. If they measure one thing, pass "
            "replicates=True."
        )
    return order


def row_labeller(axis: TimeAxis, steps: Array, groups: Levels, order: Array, layout: Layout) -> Any:
    """Return the function that names a sorted row in a message."""

    def label(row: int) -> str:
        where = _in_series(groups, order[row], layout)
        return axis.label(int(steps[row])) + where

    return label


def _warn_of_absent_rows(
    axis: TimeAxis,
    steps: Array,
    series: Array,
    columns: Mapping[str, Column],
    responses: Sequence[str],
    layout: Layout,
) -> None:
    """Point out periods that have no row, and counts whose series have no row in place of a 0."""
    spans = pd.Series(steps).groupby(series).agg(["min", "max"])
    periods = int((spans["max"] - spans["min"] + 1).sum())
    absent = periods - len(steps)
    advice = advice_on_zeros(columns, responses, absent)
    if empty := len(axis) - len(np.unique(steps)):
        warn(
            f"{empty} of {len(axis)} periods (in steps of {axis.step}) have no row, and are taken "
            f'as missing. If the times are uneven, pass spacing="continuous".{advice}',
            DataWarning,
        )
    elif advice and layout.unit is None:
        share_of_ones = max(np.mean(columns[name] == 1) for name in responses)
        if min(share_of_ones, absent / periods) >= _TELLING_SHARE:
            warn(
                f"The series have no row for {absent} of the {periods} periods that they span, "
                f"which are taken as missing.{advice}",
                DataWarning,
            )


def read_panel(
    data: Any,
    *,
    responses: Sequence[str],
    covariates: Sequence[str],
    groupings: Sequence[str],
    time: str | None,
    spacing: str,
    layout: Layout,
    labels: Collection[str] = (),
    amounts: Collection[str] = (),
    suits: Callable[[Step], bool] = lambda _: False,
    censoring: Censoring | None = None,
) -> Panel:
    """Read long data as `read_table` reads one series. ``layout.unit`` is not yet parsed."""
    responses = tuple(dict.fromkeys(responses))
    groupings = tuple(dict.fromkeys(groupings))
    source = long_source(data, responses, time, [*groupings, *covariates])
    if not len(source):
        raise DataError("The data have no rows.")
    is_dated = isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if time is None and layout.keys and source.index_name is None and not is_dated:
        raise FormulaError("With group=, name the column that holds the time, with time=.")
    name, given, from_column = find_time(source, time)
    if name in layout.keys or set(groupings) & set(responses):
        raise FormulaError("The time and the response cannot also be what tells the groups apart.")
    reads_time, others = other_columns(source, name, given, from_column, responses, covariates)
    times = read_times(given, name)
    keys = read_labels(source, groupings, times, None)
    groups = Levels.of([keys[key] for key in layout.keys], len(source))
    if len(groups.labels) > MAX_GROUPS:
        raise DataError(
            f"There are {len(groups.labels):,} series, and the limit is {MAX_GROUPS:,}."
        )
    places, distinct = distinct_times(times)
    order = row_order(places, groups, times, name, layout)
    if spacing == "continuous":
        layout = layout._replace(unit=read_unit(layout.unit, times, name))
    axis, positions = lay_axis(
        distinct, name, "calendar" if spacing == "calendar" else "rows", given, suits
    )
    steps = positions[places[order]]
    label = row_labeller(axis, steps, groups, order, layout)
    censoring = censoring and censoring.settled(source, order, responses[0], label)
    wanted = [k for k in others if k not in keys]
    columns, points = read_columns(
        source, order, label, responses, dict.fromkeys(wanted), {}, labels, censoring, amounts
    )
    refuse_empty(columns, responses)
    if not layout.replicates:
        _warn_of_absent_rows(axis, steps, groups.codes[order], columns, responses, layout)
    columns |= {key: values[order] for key, values in keys.items()}
    only_labels = tuple(key for key in groupings if key not in covariates)
    reading = reads_time and name not in keys, from_column, points, censoring
    present = np.ones(len(steps), bool)
    return Panel(axis, columns, present, responses, *reading, steps, layout, only_labels)
