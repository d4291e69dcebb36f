"""Sums of a forecast's rows over series, and over time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import suggest

_TAKEN_NAMES = ("time", "series", "replicate", "mean", "sd", "quantile", "value")
"""A table's own columns. A grouping column of such a name gains an underscore."""


@dataclass(frozen=True, eq=False)
class Sums:
    """A sum for each time and each part of the series, in that order.

    Attributes
    ----------
    index
        The labels of the sums.
    order, starts
        The rows in the order of their sums, and where each sum's begin.
    running
        For running totals, the sums of each part, in order of time. Otherwise it is empty.
    """

    index: pd.Index
    order: Array
    starts: Array
    running: list[Array]

    @classmethod
    def of(cls, future: Table, first: int, by: list[str] | None, *, is_cumulative: bool) -> "Sums":
        """Part the rows from ``first`` by some columns. With None, each series is a part."""
        if by is None:
            by = ["group"] if future.layout.keys else []
            columns = {name: _series_labels(future)[first:] for name in by}
        else:
            columns = {_shown(name): _column(future, name)[first:] for name in by}
        steps = future.steps[first:]
        ranks = [pd.factorize(values, sort=True)[0] for values in columns.values()]
        parts = np.unique(np.transpose([0 * steps, *ranks]), axis=0, return_inverse=True)[1]
        order = np.lexsort((parts, steps))
        is_start = np.r_[True, (np.diff(steps[order]) > 0) | (np.diff(parts[order]) != 0)]
        examples = order[is_start]
        labels = {"time": future.axis.index[steps[examples]]}
        labels |= {name: values[examples] for name, values in columns.items()}
        index = pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
        running = []
        if is_cumulative:
            by_part = np.argsort(parts[examples], kind="stable")
            running = np.split(by_part, np.bincount(parts[examples]).cumsum()[:-1])
        return cls(index, order, np.flatnonzero(is_start), running)

    def add(self, values: Array) -> Array:
        """Sum paths (N, rows, p) into (N, sums, p)."""
        sums = np.add.reduceat(values[:, self.order], self.starts, axis=1)
        for places in self.running:
            sums[:, places] = sums[:, places].cumsum(axis=1)
        return np.asarray(sums)


def _shown(name: str) -> str:
    return f"{name}_" if name in _TAKEN_NAMES else name


def _series_labels(table: Table) -> pd.Index:
    return table.groups.labels[table.groups.codes]


def _column(table: Table, name: str) -> pd.Index:
    """Return a column that groups the rows. ``group`` stands for the series themselves."""
    known = [column for column in table.covariates if column != table.axis.name]
    if name in known:
        return pd.Index(np.asarray(table.column(name)))
    if name == "group" and table.layout.keys:
        return _series_labels(table)
    if name in ("time", table.axis.name):
        raise ValueError(f"Each time has its own sum already, so leave `{name}` out of `by`.")
    advice = f" {suggest(name, known)}" if known else ""
    raise ValueError(
        f"`by` names `{name}`, which the model does not read. Add that column to the model's "
        f"`group`, or use by=[] for the total of all.{advice}"
    )
