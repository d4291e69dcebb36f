"""Read the rows that a user asks about: at any times, in any order, with any of the columns."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, join, read_covariate, read_grouping, read_imputed
from bayes_gest.data.containers import from_columns
from bayes_gest.data.levels import Levels
from bayes_gest.data.limits import check_rows
from bayes_gest.data.reading.future import used_entries
from bayes_gest.data.reading.later import later_source, stated_times, warn_of_lost_thousands
from bayes_gest.data.reading.new_levels import new_labels
from bayes_gest.data.reading.rows import read_labels
from bayes_gest.data.source import GivenRows
from bayes_gest.data.table import Table
from bayes_gest.errors import DataError


class AskedRows(NamedTuple):
    """The times of some rows, and the labels and covariates that came with them.

    ``written`` has the columns that are shown as the user wrote them: those that the table lacks,
    and numbered groupings whose new levels were named in words.
    """

    times: pd.Index
    columns: Mapping[str, Column]
    written: Mapping[str, pd.Index] = {}

    @classmethod
    def of_table(cls, table: Table, rows: Array) -> "AskedRows":
        """Ask about some of a table's own rows."""
        columns = {name: table.column(name)[rows] for name in table.covariates}
        return cls(table.axis.index[table.steps[rows]], columns)

    def take(self, rows: Array) -> "AskedRows":
        """Choose some of the rows, or repeat them."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        written = {name: values[rows] for name, values in self.written.items()}
        return AskedRows(self.times[rows], columns, written)


def read_asked(
    table: Table,
    data: Any,
    *,
    is_averaged: bool = False,
    is_timed: bool = True,
    by: Collection[str] = (),
) -> AskedRows:
    """Read rows as the table's were, and any other columns that they are split ``by``.

    A row that ``is_averaged`` over may leave out its series or its time, and then stands for all
    that were fitted. Unless they are ``is_timed``, the rows' times are left to the caller.
    """
    others = [name for name in by if name not in (*table.covariates, table.axis.name)]
    source = later_source(table, _as_rows(table, data, others), ())
    if not len(source):
        raise DataError("`data` has no rows. Give a row for each value to predict.")
    check_rows(len(source), "`data` has")
    times = _read_times(table, source) if is_timed else None
    if is_timed and times is None and not is_averaged:
        raise _untimed(table)
    groupings = [name for name in table.label_columns if name in source]
    written = {name: pd.Index(source.column(name)) for name in others if name in source}
    written |= _number_new_levels(table, source, groupings)
    columns = read_labels(source, groupings, times, table)
    for name in table.covariates:
        if name in source and name not in columns:
            columns[name] = _read_column(table, source.column(name), name)
    warn_of_lost_thousands(table, source, columns)
    unnamed = [key for key in table.layout.keys if key not in columns]
    if unnamed and (not is_averaged or len(unnamed) < len(table.layout.keys)):
        raise DataError(
            f"`data` has no column `{unnamed[0]}`. Name each row's series: one that was fitted, or "
            "any other label for a new one."
        )
    stand_ins = table.axis.index[:1].repeat(len(source))
    asked = AskedRows(stand_ins if times is None else times, columns, written)
    if unnamed:
        asked = _of_every_series(table, asked)
    return _at_fitted_times(table, asked) if is_timed and times is None else asked


def _as_rows(table: Table, data: Any, others: Collection[str]) -> Any:
    """Make a frame of one of a frame's rows, and drop the entries of a dict that are not read."""
    known = [*table.covariates, *table.responses, table.axis.name]
    if isinstance(data, pd.Series) and data.index.isin(known).any():
        index = pd.Index([data.name], name=None if table.time_is_column else table.axis.name)
        return pd.DataFrame([data.to_dict()], None if data.name is None else index)
    if not isinstance(data, Mapping) or isinstance(data, xr.Dataset):
        return data
    entries = {k: x for k, x in data.items() if k not in (*table.responses, *others)}
    if "time" in entries and "time" not in known and table.axis.name not in entries:
        entries[table.axis.name] = entries.pop("time")  # Results call it so.
    used = used_entries(table, entries, list(table.covariates))
    return used | {name: data[name] for name in others if name in data}


def _number_new_levels(
    table: Table, source: GivenRows, groupings: Collection[str]
) -> dict[str, pd.Index]:
    """Let unused numbers stand for words, where the fitted labels are numbers. Return the words."""
    written = {}
    for name in groupings:
        known = table.column(name)
        given = source.column(name).astype(object)
        if isinstance(known, pd.Categorical):
            continue
        is_word = given.map(lambda x: isinstance(x, str) and any(map(str.isalpha, x))).to_numpy()
        is_word = is_word & pd.to_numeric(given, errors="coerce").isna().to_numpy()
        if not is_word.any():
            continue
        written[name] = pd.Index(given)
        if not is_word.all():
            numbers = given[~is_word].reset_index(drop=True).infer_objects()
            known = join(known, read_grouping(numbers, name, lambda _: "a row of `data`", known))
        numbered = given.to_numpy(copy=True)
        numbered[is_word] = new_labels(known, pd.factorize(given[is_word])[0]).tolist()
        source.substitute(name, pd.Series(numbered).infer_objects())
    return written


def _of_every_series(table: Table, asked: AskedRows) -> AskedRows:
    """Repeat each row for every fitted series."""
    count = len(asked.times)
    examples = np.unique(table.groups.codes, return_index=True)[1]
    check_rows(count * len(examples), "Asked of every series, `data` would have")
    repeated = asked.take(np.repeat(np.arange(count), len(examples)))
    keys = {key: table.column(key)[np.tile(examples, count)] for key in table.layout.keys}
    return repeated._replace(columns={**repeated.columns, **keys})


def _at_fitted_times(table: Table, asked: AskedRows) -> AskedRows:
    """Repeat each row at every observed row of its series."""
    n = len(table)
    keys = [join(table.column(key), asked.columns[key]) for key in table.layout.keys]
    series = Levels.of(keys, n + len(asked.times)).codes
    if not np.isin(series[n:], series[:n]).all():
        raise _untimed(table)
    observed = np.flatnonzero(has_response(table))
    sizes = np.bincount(series[observed], minlength=series.max() + 1)[series[n:]]
    if not sizes.any():
        raise _untimed(table)
    check_rows(int(sizes.sum()), "Asked at every fitted time, `data` would have")
    fitted = pd.DataFrame({"series": series[observed], "step": table.steps[observed]})
    pairs = pd.DataFrame({"series": series[n:]}).reset_index().merge(fitted)
    repeated = asked.take(pairs["index"].to_numpy())
    return repeated._replace(times=table.axis.index[pairs["step"].to_numpy()])


def _read_column(table: Table, values: pd.Series, name: str) -> Column:
    point = table.points.get(name)
    if name in table.imputed_columns:
        return read_imputed(values, name, "row {}".format, point)
    return read_covariate(values, name, "row {}".format, table.column(name), point)


def _read_times(table: Table, source: GivenRows) -> pd.Index | None:
    """Return any times. Where the fitted rows were only numbered, bare columns follow on."""
    if (times := stated_times(table, source)) is not None:
        return times
    axis = table.axis
    is_numbered = not (table.time_is_column or axis.has_dates or table.layout.keys)
    if is_numbered and source.index is None:
        return axis.future(len(source))
    if is_numbered and source.index is not None and axis.name == "time":
        return axis.read(source.index)
    return None


def _untimed(table: Table) -> DataError:
    return DataError(
        f"`data` does not say when its rows are. Give it a column `{table.axis.name}`, or index it "
        "as the fitted rows were."
    )


def has_response(table: Table) -> Array:
    """Mark the rows at which any response was observed."""
    return np.asarray(~np.isnan([table.numbers(name) for name in table.responses]).all(axis=0))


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
