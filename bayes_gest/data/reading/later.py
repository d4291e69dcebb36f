"""Add observed rows to a table."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, RowLabel, join
from bayes_gest.data.limits import check_rows
from bayes_gest.data.outcomes import code_outcomes
from bayes_gest.data.reading.absent import as_series
from bayes_gest.data.reading.revising import (
    NEW,
    REPLICATE,
    merged,
    refuse_replicates_sent_twice,
    revised_rows,
)
from bayes_gest.data.reading.rows import SortedRows, read_columns, read_labels
from bayes_gest.data.source import GivenRows
from bayes_gest.data.table import Layout, Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.errors import DataError, DataWarning, warn


def with_rows(table: Table, data: Any) -> Table:
    """Add observed rows at any times, read as the first rows were.

    A row of a time and a series that the table has revises that one, and need not repeat the rest.
    """
    source = later_source(table, data, table.responses)
    if not len(source):
        raise DataError("There are no new rows.")
    _refuse_lacking(source, table.label_columns)
    if not any(name in source for name in table.names if name not in table.label_columns):
        _refuse_lacking(source, table.responses)
    times = _observed_times(table, source)
    labels = read_labels(source, table.label_columns, times, table)
    rows = SortedRows.of(times, table.axis.name, labels, table.layout)
    axis, moved, positions = table.axis.including(rows.times)
    steps = positions[rows.places]
    old_steps = moved[table.steps]
    replicates = _replicates(table, source, rows.order)
    revised = revised_rows(table, old_steps, steps, rows.labels, replicates)
    if (revised == NEW).any():
        _refuse_lacking(source, (*table.responses, *table.covariates))
    responses = [name for name in table.responses if name in source]
    covariates = [name for name in table.covariates if name in source and name not in labels]
    label = rows.labeller(axis, steps)
    partly_kept = _partly_kept(table, source, covariates, rows.order, revised, label)
    columns, points = read_columns(
        source,
        rows.order,
        label,
        responses,
        {name: table.column(name) for name in covariates if name not in partly_kept},
        table.points,
        (),
        table.censoring,
        imputed=table.imputed_columns,
    )
    warn_of_lost_thousands(table, source, columns)
    columns |= rows.labels | partly_kept
    if steps.min() > old_steps[-1]:
        return replace(lengthened(table, axis, columns, steps), points=points)
    columns |= {name: table.column(name)[revised] for name in table.names if name not in columns}
    if table.layout.replicates and replicates is None:
        refuse_replicates_sent_twice(table, old_steps, steps, columns)
    return replace(merged(table, axis, old_steps, steps, columns, revised), points=points)


def _partly_kept(
    table: Table,
    source: GivenRows,
    covariates: Iterable[str],
    order: Array,
    revised: Array,
    label: RowLabel,
) -> dict[str, Column]:
    """Read the covariates that some revisions leave missing, with the fitted values there."""
    columns = {}
    for name in covariates:
        is_kept = (revised != NEW) & source.column(name).isna().to_numpy()[order]
        if not is_kept.any():
            continue
        given = np.flatnonzero(~is_kept)
        values = table.column(name)
        if len(given):
            read, _ = read_columns(
                source,
                order[given],
                partial(_label_among, label, given),
                (),
                {name: values},
                table.points,
                imputed=table.imputed_columns,
            )
            values = join(values, read[name])
        picks = revised.copy()
        picks[given] = len(table) + np.arange(len(given))
        columns[name] = values[picks]
    return columns


def _label_among(label: RowLabel, rows: Array, place: int) -> str:
    return label(int(rows[place]))


def _refuse_lacking(source: GivenRows, names: Iterable[str]) -> None:
    for name in names:
        if name not in source:
            raise DataError(
                f"The new rows have no column `{name}`, which the model uses. {source.advice(name)}"
            )


def _replicates(table: Table, source: GivenRows, order: Array) -> Array | None:
    """Read which replicate of its time each row is, if the rows say."""
    if not table.layout.replicates or REPLICATE not in source or REPLICATE in table.names:
        return None
    numbers = pd.to_numeric(source.column(REPLICATE), errors="coerce").to_numpy(float)[order]
    if not ((numbers >= 0) & (numbers % 1 == 0)).all():
        raise DataError(f"`{REPLICATE}` must number the rows of each time and series from 0.")
    return numbers.astype(np.int64)


def later_source(table: Table, data: Any, unnamed: tuple[str, ...]) -> GivenRows:
    """Open later rows. Any of the table's columns may be in their index."""
    name = table.axis.name
    columns = [c for c in table.covariates if c != name or c in table.label_columns]
    source = GivenRows(data, unnamed, name if table.time_is_column else None, columns)
    code_outcomes(source, table.responses[0], table.outcomes)
    return source


def stated_times(table: Table, source: GivenRows) -> pd.Index | None:
    """Read the times of later rows, from a column or from an index that is more than numbers."""
    axis = table.axis
    is_covariate = axis.name in (*table.responses, *table.covariates)
    if axis.name in source and (table.time_is_column or not is_covariate):
        return axis.read(source.column(axis.name))
    index = source.index
    if index is None or (index.name is None and index.dtype.kind in "iu"):
        return None
    return axis.read(index)


def _observed_times(table: Table, source: GivenRows) -> pd.Index:
    """Return the times of observed rows. Where each row is a step, they may simply follow on."""
    if (times := stated_times(table, source)) is not None:
        return times
    if not table.time_is_column:
        if source.index is not None:
            return _numbered_times(table, source.index)
        if table.layout == Layout():
            return table.axis.future(len(source))
    raise DataError(f"The new rows have no column `{table.axis.name}`, which holds the time.")


def _numbered_times(table: Table, index: pd.Index) -> pd.Index:
    """Read an unnamed index of whole numbers, unless it may only count the new rows themselves."""
    axis = table.axis
    times = axis.conform(axis.read(index))
    if times.dtype.kind in "iuf" and times.min() <= axis.index[-1]:
        raise DataError(
            f"The unnamed index of the new rows starts at {index.min()}, and the last time is "
            f"{axis.label(len(axis) - 1)}, so it may only number them. If it holds their times, "
            f'name it with rename_axis("{axis.name}"). Otherwise give them an index of their times.'
        )
    return times


def lengthened(table: Table, axis: TimeAxis, columns: Mapping[str, Column], steps: Array) -> Table:
    """Put sorted rows after a table's own, at some steps of its longer axis."""
    check_rows(max(len(axis), len(table) + len(steps)), "The data would have")
    longer = replace(
        table,
        axis=axis,
        _columns={name: join(table.column(name), columns[name]) for name in table.names},
        _present=np.r_[table.present, np.ones(len(steps), bool)],
        _steps=np.r_[table.steps, steps],
    )
    return as_series(longer) if table.is_series else longer


def warn_of_lost_thousands(table: Table, source: GivenRows, later: Mapping[str, Column]) -> None:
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
