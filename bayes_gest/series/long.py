"""Read a long frame into a `Panel`: at first, for an update, and for a forecast."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import is_whole, positive, whole_number
from bayes_gest.arrays import Array
from bayes_gest.errors import DataError, DataWarning, FormulaError, suggest, warn
from bayes_gest.series.axis import TimeAxis
from bayes_gest.series.censoring import SIDES, Censoring
from bayes_gest.series.columns import Column, read_covariate
from bayes_gest.series.containers import from_columns, is_column
from bayes_gest.series.frames import Source
from bayes_gest.series.limits import MAX_GROUPS, check_rows
from bayes_gest.series.panel import Layout, Levels, Panel
from bayes_gest.series.reading import find_time, lay_axis, other_columns, refuse_empty
from bayes_gest.series.rows import join, read_columns
from bayes_gest.series.step import Step
from bayes_gest.series.times import read_times, spell_time


def _source(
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
            k for k in data.index.names if k in labels or (is_multiple and time not in (None, k))
        ]
        data = data.reset_index([k for k in moved if k in data], drop=True) if moved else data
        moved = [name for name in moved if name in data.index.names]
        data = data.reset_index(moved) if moved else data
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


def _distinct(times: pd.Index) -> tuple[Array, pd.Index]:
    """Return each row's place among the distinct times. Text keeps the order that it has."""
    return pd.factorize(times, sort=not pd.api.types.is_string_dtype(times.dtype))


def _read_labels(
    source: Source, names: Sequence[str], times: pd.Index, earlier: Panel | None
) -> dict[str, Column]:
    columns = {}
    for name in names:
        values = source.column(name)
        if not pd.api.types.is_numeric_dtype(values.dtype) and values.dtype.kind != "M":
            values = values.astype("category")
        columns[name] = read_covariate(
            values.astype(str).where(values.notna()).astype("category")
            if values.dtype.kind == "M"
            else values,
            name,
            lambda row: f"{spell_time(times[row])}, in row {row}",
            earlier.column(name) if earlier else None,
        )
    return columns


def _ordered(places: Array, groups: Levels, times: pd.Index, name: str, layout: Layout) -> Array:
    """Sort rows by time and series, and refuse repeats unless they are replicates."""
    order = np.lexsort((groups.codes, places))
    same = (np.diff(places[order]) == 0) & (np.diff(groups.codes[order]) == 0)
    if same.any() and not layout.replicates:
        first, second = order[same.argmax() :][:2]
        where = f" in `{':'.join(layout.keys)}` {groups.labels[groups.codes[first]]}"
        raise DataError(
            f"`{name}` repeats {spell_time(times[first])}{where * bool(layout.keys)}, in rows "
            f"{first} and {second} (counting from 0). If these are several series, name the "
            "columns that tell them apart with group=. If they measure one thing, pass "
            "replicates=True."
        )
    return order


def _labeller(axis: TimeAxis, steps: Array, groups: Levels, order: Array, layout: Layout) -> Any:
    def label(row: int) -> str:
        where = f" in `{':'.join(layout.keys)}` {groups.labels[groups.codes[order[row]]]}"
        return axis.label(int(steps[row])) + where * bool(layout.keys)

    return label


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
    suits: Callable[[Step], bool] = lambda _: False,
    censoring: Censoring | None = None,
) -> Panel:
    """Do as `read_table`. ``layout.unit`` is still as the user gave it."""
    responses, groupings = tuple(dict.fromkeys(responses)), tuple(dict.fromkeys(groupings))
    source = _source(data, responses, time, [*groupings, *covariates])
    if not len(source):
        raise DataError("The data have no rows.")
    if time is None and layout.keys and source.index_name is None:
        if not isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            raise FormulaError("With group=, name the column that holds the time, with time=.")
    name, given, from_column = find_time(source, time)
    if name in layout.keys or set(groupings) & set(responses):
        raise FormulaError("The time and the response cannot also be what tells the groups apart.")
    reads_time, others = other_columns(source, name, given, from_column, responses, covariates)
    times = read_times(given, name)
    keys = _read_labels(source, groupings, times, None)
    groups = Levels.of([keys[key] for key in layout.keys], len(source))
    if len(groups.labels) > MAX_GROUPS:
        raise DataError(
            f"There are {len(groups.labels):,} series, and the limit is {MAX_GROUPS:,}."
        )
    places, distinct = _distinct(times)
    order = _ordered(places, groups, times, name, layout)
    if spacing == "continuous":
        layout = layout._replace(unit=read_unit(layout.unit, times, name))
    axis, positions = lay_axis(
        distinct, name, "calendar" if spacing == "calendar" else "rows", given, suits
    )
    if len(axis) > len(distinct) and not layout.replicates:
        warn(
            f"{len(axis) - len(distinct)} of {len(axis)} periods (in steps of {axis.step}) have no "
            'row, and are taken as missing. If the times are uneven, pass spacing="continuous".',
            DataWarning,
        )
    steps = positions[places[order]]
    censoring = censoring if censoring and censoring.applies(source.column(responses[0])) else None
    label, wanted = (
        _labeller(axis, steps, groups, order, layout),
        [k for k in others if k not in keys],
    )
    columns, points = read_columns(
        source, order, label, responses, dict.fromkeys(wanted), {}, labels, censoring
    )
    refuse_empty(columns, responses)
    columns |= {key: values[order] for key, values in keys.items()}
    only_labels = tuple(key for key in groupings if key not in covariates)
    reading = reads_time and name not in keys, from_column, points, censoring
    present = np.ones(len(steps), bool)
    return Panel(axis, columns, present, responses, *reading, steps, layout, only_labels)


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
    name, names = panel.axis.name, _label_columns(panel)
    source = _source(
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
    keys, (places, distinct) = _read_labels(source, names, times, panel), _distinct(times)
    groups = Levels.of([keys[key] for key in panel.layout.keys], len(source))
    order, (axis, positions) = (
        _ordered(places, groups, times, name, panel.layout),
        panel.axis.extended(distinct),
    )
    steps = positions[places[order]]
    earlier = {key: panel.column(key) for key in panel.covariates if key not in keys}
    label = _labeller(axis, steps, groups, order, panel.layout)
    columns, points = read_columns(
        source, order, label, panel.responses, earlier, panel.points, (), panel.censoring
    )
    columns |= {key: values[order] for key, values in keys.items()}
    return replace(_joined(panel, axis, columns, steps), points=points)


def _future_axis(panel: Panel, steps: Any, given: pd.Index | None) -> TimeAxis:
    axis, unit = panel.axis, panel.layout.unit
    if not is_whole(steps) and np.ndim(steps):
        return axis.extended(axis.read(pd.Series(steps), "times").unique().sort_values())[0]
    count = whole_number(steps, "steps")
    if axis.spacing == "rows" and given is not None and given.nunique() == count:
        return axis.extended(_distinct(given)[1])[0]
    if unit is None:
        return axis.continued(count)
    check_rows(count, "The forecast would have")
    ahead: Any = (int(unit) if unit.is_integer() else unit) * np.arange(1, count + 1)
    ahead = ahead if axis.index.dtype.kind in "if" else pd.to_timedelta(ahead, "s")
    return axis.extended(pd.Index(axis.index[-1] + ahead))[0]


def _future_source(panel: Panel, data: Any) -> Source:
    if isinstance(data, Mapping | None) and not isinstance(data, xr.Dataset):
        known = [*panel.covariates, panel.axis.name]
        for name in (name for name in data or {} if name not in known):
            raise DataError(f"The model has no covariate `{name}`. {suggest(name, known)}")
        return Source(
            from_columns(data or {}, None if any(map(is_column, (data or {}).values())) else 1)[0]
        )
    return _source(
        data,
        panel.responses,
        None,
        [*panel.covariates, panel.axis.name] if panel.time_is_column else panel.covariates,
    )


def _future_rows(
    panel: Panel, source: Source, given: pd.Index | None, axis: TimeAxis
) -> tuple[Array, Array, Array | None]:
    """Return each future row's step and its row of ``source``.

    If that names no series, the rows are repeated for each, and a row of each series comes third.
    """
    first, rows, keys = len(panel.axis), np.arange(len(source)), panel.layout.keys
    is_named, count = bool(keys) and all(key in source for key in keys), len(axis) - first
    if given is not None:
        steps = axis.index.get_indexer(axis.conform(given))
        if (steps < first).any():
            raise DataError(
                f"`data` has the time {spell_time(given[(steps < first).argmax()])}, but the "
                f"forecast runs from {axis.label(first)} to {axis.label(len(axis) - 1)}."
            )
    else:
        labels = [source.column(key) for key in keys] if is_named else [np.zeros(len(source))]
        own = pd.Series(rows).groupby(labels, dropna=False)
        sizes = own.transform("size").to_numpy()
        if (wrong := (sizes != 1) & (sizes != count)).any():
            raise DataError(
                f"`data` has {sizes[wrong][0]} rows{' for a series' * is_named}, but the forecast "
                f"has {count} steps. Give one row, or one for each step."
            )
        check_rows(count * int((sizes == 1).sum()), "The forecast would have")
        rows = np.repeat(rows, np.where(sizes == 1, count, 1))
        steps = first + pd.Series(rows).groupby(own.ngroup().to_numpy()[rows]).cumcount().to_numpy()
    if is_named:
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

    A series keeps a column that it never changed. A label that is left out is a new one.
    """
    source, names = _future_source(panel, data), _label_columns(panel)
    given = _later_times(panel, source)
    axis = _future_axis(panel, steps, given)
    new, rows, examples = _future_rows(panel, source, given, axis)
    times = axis.index[new]
    picked = Source(
        pd.DataFrame(
            {k: source.column(k).iloc[rows] for k in panel.covariates if k in source},
            index=None if any(k in source for k in panel.covariates) else rows,
        )
    )
    columns = _read_labels(picked, [name for name in names if name in picked], times, panel)
    if examples is None:
        both = [join(panel.column(key), columns[key]) for key in panel.layout.keys]
        codes = Levels.of(both, 0).codes
        examples = np.unique(codes, return_index=True)[1][codes[len(panel) :]]
    for name in (name for name in panel.covariates if name not in columns):
        known = panel.column(name)
        is_kept = panel.layout.keys and panel.groups.first_change(np.asarray(known)) is None
        if name in picked:
            label = lambda row: spell_time(times[row])  # noqa: E731
            columns[name] = read_covariate(
                picked.column(name), name, label, known, panel.points.get(name)
            )
        elif is_kept and (examples < len(panel)).all():
            columns[name] = known[examples]
        elif name in panel.groupings:
            columns[name] = _new_labels(
                known, examples if is_kept else np.full(len(new), len(panel))
            )
        elif lags.get(name, 0) >= len(axis) - len(panel.axis):
            columns[name] = known[np.minimum(examples, len(panel) - 1)]  # no step reads it
        else:
            raise DataError(
                f"The forecast needs future values of `{name}`. Give them in `data`: one value, "
                "one for each step, or a frame with a row for each series and step."
            )
    groups = Levels.of([columns[key] for key in panel.layout.keys], len(new))
    order = _ordered(new, groups, times, axis.name, panel.layout)
    columns |= {name: np.full(len(new), np.nan) for name in panel.responses}
    columns |= {SIDES: np.zeros(len(new))} if panel.censoring else {}
    return _joined(panel, axis, {name: x[order] for name, x in columns.items()}, new[order])


def _new_labels(known: Column, examples: Array) -> Column:
    """Return the labels of some rows. Each row past the end gets one that no other has."""
    own, fresh = known[np.minimum(examples, len(known) - 1)], examples - len(known)
    if isinstance(known, pd.Categorical):
        labels = [
            f"<new {k + 1}>" if k >= 0 else label for label, k in zip(own, fresh, strict=True)
        ]
        return pd.Categorical(labels, pd.Index(list(dict.fromkeys(labels)), dtype="str"))
    return np.where(fresh >= 0, known.max() + 1 + fresh, own)
