"""Join observed rows to a table among its own: late rows, revised values and new series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.censoring import OWN_COLUMNS
from bayes_gest.data.columns import Column, join
from bayes_gest.data.levels import Levels
from bayes_gest.data.limits import check_rows
from bayes_gest.data.reading.absent import as_series
from bayes_gest.data.table import Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.errors import DataError, DataWarning, holding_warnings

REPLICATE = "replicate"
"""The column by which a row says which of the replicates of its time it revises."""

NEW = -1


def revised_rows(
    table: Table,
    old_steps: Array,
    steps: Array,
    labels: Mapping[str, Column],
    replicates: Array | None,
) -> Array:
    """Return the table's row that each given row revises, or `NEW`.

    ``old_steps`` and ``steps`` are the places of both on one axis. Where the table has replicates,
    a row is one more of them, unless ``replicates`` has the number of one that is there.
    """
    if table.layout.replicates and replicates is None:
        return np.full(len(steps), NEW)
    old, new = _cells(table, old_steps, steps, labels)
    known = pd.MultiIndex.from_arrays([old, table.replicate])
    wanted = pd.MultiIndex.from_arrays([new, 0 * new if replicates is None else replicates])
    if wanted.has_duplicates:
        raise DataError(
            f"Two of the new rows have the same time, series and `{REPLICATE}`. Number them apart."
        )
    rows = known.get_indexer(wanted)
    return np.where((rows >= 0) & table.present[rows], rows, NEW)


def _cells(
    table: Table, old_steps: Array, steps: Array, labels: Mapping[str, Column]
) -> tuple[Array, Array]:
    """Number each pair of a time and a series, at the table's rows and at the given ones."""
    keys = [join(table.column(key), labels[key]) for key in table.layout.keys]
    series = Levels.of(keys, len(table) + len(steps))
    cells = np.r_[old_steps, steps] * len(series.labels) + series.codes
    return cells[: len(table)], cells[len(table) :]


def refuse_replicates_sent_twice(
    table: Table, old_steps: Array, steps: Array, columns: Mapping[str, Column]
) -> None:
    """Refuse rows that repeat all the fitted replicates at most of their times.

    That is an export sent again, perhaps with a few corrections, and it would count twice.
    """
    old, new = _cells(table, old_steps, steps, columns)
    rows = np.flatnonzero(np.isin(old, new))
    if len(rows) < 2:
        return
    names = [*table.responses, *table.covariates]
    fitted = pd.DataFrame({name: table.column(name)[rows] for name in names})
    given = pd.DataFrame({name: columns[name] for name in names})
    fitted_counts = (
        fitted.set_axis(old[rows]).reset_index(names="<cell>").astype(str).value_counts()
    )
    given_counts = given.set_axis(new).reset_index(names="<cell>").astype(str).value_counts()
    repeats = given_counts.reindex(fitted_counts.index, fill_value=0)
    is_repeated = (repeats >= fitted_counts).groupby(level="<cell>").transform("all")
    repeated = int(fitted_counts[is_repeated].sum())
    if repeated > max(len(rows) / 2, 1):
        raise DataError(
            f"The new rows repeat {repeated:,} of the {len(rows):,} fitted replicates of their "
            f"times, from {table.label(int(rows[0]))} on, and would be counted twice. Give only "
            f"the rows that are new, or number each time's rows from 0 in a column `{REPLICATE}`."
        )


def merged(
    table: Table,
    axis: TimeAxis,
    old_steps: Array,
    steps: Array,
    columns: Mapping[str, Column],
    revised: Array,
) -> Table:
    """Put some rows in the places of those that they revise, and the others among them.

    A revision keeps each value that it lacks.
    """
    n = len(table)
    kept = np.flatnonzero(table.present)
    added = np.flatnonzero(revised == NEW)
    check_rows(max(len(axis), len(kept) + len(added)), "The data would have")
    lacks_response = pd.isna(columns[table.responses[0]])
    joined: dict[str, Any] = {}
    for name in table.names:
        is_lacking = lacks_response if name in OWN_COLUMNS else pd.isna(columns[name])
        revising = np.flatnonzero((revised != NEW) & ~is_lacking)
        picks = np.arange(n)
        picks[revised[revising]] = n + revising
        joined[name] = join(table.column(name), columns[name])[np.r_[picks[kept], n + added]]
    all_steps = np.r_[old_steps[kept], steps[added]]
    present = np.ones(len(all_steps), bool)
    unsorted = replace(table, axis=axis, _columns=joined, _present=present, _steps=all_steps)
    order = np.lexsort((unsorted.groups.codes, all_steps))
    result = replace(unsorted.reordered(order), _steps=all_steps[order])
    if not table.is_series:
        return result
    if len(np.union1d(old_steps, steps)) < len(axis):
        return as_series(result)
    with holding_warnings(DataWarning):  # No period has become absent.
        return as_series(result)


def continues(table: Table, earlier: Table) -> bool:
    """Tell whether a table has all of another's rows as they were, and others only after them."""
    n = len(earlier)
    times = len(earlier.axis)
    if table.rows_before(times) != n or not (table.axis.index[:times] == earlier.axis.index).all():
        return False
    pairs = [(table.column(name), earlier.column(name)) for name in earlier.names]
    pairs += [(table.steps, earlier.steps), (table.present, earlier.present)]
    return all(_are_equal(np.asarray(new)[:n], np.asarray(old)) for new, old in pairs)


def _are_equal(first: Array, second: Array) -> bool:
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
