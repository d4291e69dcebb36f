"""Read the rows that a user asks about: at any times, in any order, with any of the columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, read_covariate, read_imputed
from bayes_gest.data.containers import from_columns
from bayes_gest.data.limits import check_rows
from bayes_gest.data.reading.future import used_entries
from bayes_gest.data.reading.later import later_source, stated_times, warn_of_lost_thousands
from bayes_gest.data.reading.rows import read_labels
from bayes_gest.data.source import GivenRows
from bayes_gest.data.table import Table
from bayes_gest.errors import DataError


class AskedRows(NamedTuple):
    """The times of some rows, and the labels and covariates that came with them."""

    times: pd.Index
    columns: Mapping[str, Column]

    @classmethod
    def of_table(cls, table: Table, rows: Array) -> "AskedRows":
        """Ask about some of a table's own rows."""
        columns = {name: table.column(name)[rows] for name in table.covariates}
        return cls(table.axis.index[table.steps[rows]], columns)

    def take(self, rows: Array) -> "AskedRows":
        """Choose some of the rows, or repeat them."""
        return AskedRows(self.times[rows], {k: x[rows] for k, x in self.columns.items()})


def read_asked(
    table: Table, data: Any, *, of_every_series: bool = False, is_timed: bool = True
) -> AskedRows:
    """Read rows as the table's were. Those that name no series may be asked ``of_every_series``.

    Unless they are ``is_timed``, their times are left to the caller.
    """
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = used_entries(table, data, list(table.covariates))
    source = later_source(table, data, ())
    if not len(source):
        raise DataError("`data` has no rows. Give a row for each value to predict.")
    check_rows(len(source), "`data` has")
    times = _read_times(table, source) if is_timed else table.axis.index[:1].repeat(len(source))
    columns = read_labels(source, [k for k in table.label_columns if k in source], times, table)
    for name in table.covariates:
        if name in source and name not in columns:
            columns[name] = _read_column(table, source.column(name), name)
    warn_of_lost_thousands(table, source, columns)
    asked = AskedRows(times, columns)
    unnamed = [key for key in table.layout.keys if key not in columns]
    if not unnamed:
        return asked
    if not of_every_series or len(unnamed) < len(table.layout.keys):
        raise DataError(
            f"`data` has no column `{unnamed[0]}`. Name each row's series: one that was fitted, or "
            "any other label for a new one."
        )
    examples = np.unique(table.groups.codes, return_index=True)[1]
    check_rows(len(times) * len(examples), "Asked of every series, `data` would have")
    repeated = asked.take(np.repeat(np.arange(len(times)), len(examples)))
    keys = {key: table.column(key)[np.tile(examples, len(times))] for key in unnamed}
    return repeated._replace(columns={**repeated.columns, **keys})


def _read_column(table: Table, values: pd.Series, name: str) -> Column:
    point = table.points.get(name)
    if name in table.imputed_columns:
        return read_imputed(values, name, "row {}".format, point)
    return read_covariate(values, name, "row {}".format, table.column(name), point)


def _read_times(table: Table, source: GivenRows) -> pd.Index:
    """Return the rows' times. Where the fitted rows were only numbered, bare columns follow on."""
    if (times := stated_times(table, source)) is not None:
        return times
    axis = table.axis
    is_numbered = not (table.time_is_column or axis.has_dates or table.layout.keys)
    if is_numbered and source.index is None:
        return axis.future(len(source))
    if is_numbered and source.index is not None and axis.name == "time":
        return axis.read(source.index)
    raise DataError(
        f"`data` does not say when its rows are. Give it a column `{axis.name}`, or index it as "
        "the fitted rows were."
    )


def is_time(table: Table, name: str) -> bool:
    """Tell whether a name stands for the time, and not for a column of its own."""
    return name == table.axis.name and (table.reads_time or name not in table.covariates)


def read_values(table: Table, name: str, values: Any) -> Column | pd.Index:
    """Read some values to give a covariate, or the time."""
    column = from_columns({name: values})[0][name]
    if not len(column):
        raise DataError(f"There are no values to give `{name}`.")
    if is_time(table, name):
        return table.axis.read(column)
    known = table.column(name)
    return read_covariate(column, name, "value {}".format, known, table.points.get(name))
