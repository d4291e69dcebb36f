"""A table whose rows are observations, and not steps: several series, replicates, uneven times."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.data.axis import TimeAxis
from bayes_gest.data.columns import Column
from bayes_gest.data.labels import exact_numbers, spell_label
from bayes_gest.data.table import Table
from bayes_gest.errors import DataError


class Levels(NamedTuple):
    """The labels of a grouping, and each row's place among them."""

    codes: Array
    labels: pd.Index

    @classmethod
    def of(cls, columns: Sequence[Column], rows: int, known: Sequence[Any] = ()) -> "Levels":
        """Cross some columns. The ``known`` labels come first, and then the rest as they arrive."""
        if not columns:
            return cls(np.zeros(rows, np.int64), pd.Index([""]))
        ranks = [
            column.codes if isinstance(column, pd.Categorical) else pd.factorize(column, True)[0]
            for column in columns
        ]
        _, first, codes = np.unique(np.transpose(ranks), True, True, axis=0)
        present = _crossed([column[first] for column in columns])
        if not len(known):
            return cls(codes, _index_of(present))
        arrived = [present[place] for place in np.argsort(first)]
        labels = list(dict.fromkeys([*pd.Index(known).tolist(), *arrived]))
        places = {label: place for place, label in enumerate(labels)}
        return cls(np.array([places[label] for label in present])[codes], _index_of(labels))

    @property
    def coordinate(self) -> list[Any]:
        """The labels as NumPy scalars, since a list of huge Python integers would become floats."""
        return list(self.labels.to_numpy())

    def first_change(self, values: Array) -> int | None:
        """Find a row whose value is not that of its level's first row."""
        _, first, level_of_row = np.unique(self.codes, return_index=True, return_inverse=True)
        changed = values != values[first][level_of_row]
        return int(changed.argmax()) if changed.any() else None


def _crossed(columns: Sequence[Column]) -> list[Any]:
    """Name some distinct rows: by their label, or by their labels joined with colons."""
    if len(columns) == 1:
        return list(columns[0].tolist())
    parts = [
        column.tolist() if isinstance(column, pd.Categorical) else map(spell_label, column)
        for column in columns
    ]
    rows: dict[str, tuple[str, ...]] = {}
    for row in zip(*parts, strict=True):
        name = ":".join(row)
        if rows.setdefault(name, row) != row:
            raise DataError(
                f"The labels {rows[name]} and {row} would both be called {name!r}. Replace the "
                "colons in them."
            )
    return list(rows)


def _index_of(labels: list[Any]) -> pd.Index:
    if isinstance(labels[0], str):
        return pd.Index(labels)
    return pd.Index(exact_numbers(labels, "its column"))


class Layout(NamedTuple):
    """How rows relate to times.

    ``keys`` are the columns that tell series apart. ``unit`` is the length of a step of continuous
    time, in seconds if the times are dates or durations.
    """

    keys: tuple[str, ...] = ()
    replicates: bool = False
    unit: float | None = None


@dataclass(frozen=True, eq=False)
class Panel(Table):
    """Rows in order of time, and then of series. A step of the axis may have any number of them.

    ``groupings`` are the columns that are read only as labels.
    """

    _steps: Array = field(default_factory=lambda: np.zeros(0, np.int64), repr=False)
    layout: Layout = field(default_factory=Layout)
    groupings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def steps(self) -> Array:
        return self._steps

    @cached_property
    def clock(self) -> Array:
        if self.layout.unit is None:
            return super().clock
        times: Any = self.axis.index
        elapsed = times - times[0]
        elapsed = elapsed / pd.Timedelta("1s") if elapsed.dtype.kind == "m" else elapsed
        return np.asarray(elapsed, float) / self.layout.unit

    @property
    def unit(self) -> float | None:
        return self.layout.unit

    def levels(self, names: Sequence[str], known: Sequence[Any] = ()) -> Levels:
        """Group the rows by some columns."""
        return Levels.of([self.column(name) for name in names], len(self), known)

    @cached_property
    def groups(self) -> Levels:
        """The series."""
        return self.levels(self.layout.keys)

    @cached_property
    def replicate(self) -> Array:
        """How many earlier rows share each row's time and series."""
        return pd.Series(self.steps).groupby([self.steps, self.groups.codes]).cumcount().to_numpy()

    @cached_property
    def index(self) -> pd.Index:
        levels: dict[str, Any] = {"time": self.axis.index[self.steps]}
        if self.layout.keys:
            levels["group"] = self.groups.labels[self.groups.codes]
        if self.layout.replicates:
            levels["replicate"] = self.replicate
        if len(levels) == 1:
            return pd.Index(levels["time"])
        return pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))

    def label(self, row: int) -> str:
        when = self.axis.label(int(self.steps[row]))
        return f"{when} in {self.name_of(self.groups.codes[row])}" if self.layout.keys else when

    def name_of(self, group: int) -> str:
        """Name a series in a message."""
        return f"`{':'.join(self.layout.keys)}` {self.groups.labels[group]}"

    def describe(self) -> str:
        count = f", in {len(self.groups.labels):,} series" if self.layout.keys else ""
        if (unit := self.layout.unit) is None:
            return f"{super().describe()}{count}"
        is_number = self.axis.index.dtype.kind in "if"
        length = f"{unit:g}" if is_number else str(pd.Timedelta(seconds=unit))
        return f"in continuous time, per {length.removesuffix(' 00:00:00')}{count}"

    def before(self, rows: Array, lag: int) -> Array:
        series = self.groups.codes
        cells = series * len(self.axis) + self.steps
        order = np.argsort(cells, kind="stable")
        places = np.searchsorted(cells[order], cells[rows] - lag, side="right") - 1
        found = order[places]
        return np.where((places >= 0) & (series[found] == series[rows]), found, -1)

    def end_to_end(self, values: Array, gap: int) -> Array:
        """Concatenate the series' values (N,), with ``gap`` NaNs between one and the next."""
        order = np.argsort(self.groups.codes, kind="stable")
        is_counted = self.layout.unit is None and not self.layout.replicates
        strides = np.diff(self.steps[order]) if is_counted else np.ones(len(order) - 1, np.int64)
        strides = np.where(np.diff(self.groups.codes[order]), gap + 1, np.minimum(strides, gap + 1))
        result = np.full(strides.sum() + 1, np.nan)
        result[np.r_[0, strides.cumsum()]] = values[order]
        return result

    def head(self, count: int) -> "Panel":
        rows = self._first_rows(count)
        return replace(
            self, axis=self.axis.head(self.steps[count - 1] + 1), **rows, _steps=self.steps[:count]
        )

    def reordered(self, rows: Array) -> "Panel":
        """Return the panel with the rows of each time in another order."""
        columns = {name: values[rows] for name, values in self._columns.items()}
        return replace(self, _columns=columns, _present=self._present[rows])

    def future(
        self, steps: Any, data: Any = None, lags: Mapping[str, float] | None = None
    ) -> "Panel":
        """Add rows for a forecast. In continuous time, ``steps`` may be the times themselves."""
        from bayes_gest.data.panel.later import future_panel

        return future_panel(self, steps, data, lags or {})

    def append(self, rows: Any) -> "Panel":
        from bayes_gest.data.panel.later import longer_panel

        return longer_panel(self, rows)

    def to_dataset(self) -> xr.Dataset:
        metadata = {"layout": self.layout._asdict(), "groupings": self.groupings}
        return (
            super()
            .to_dataset()
            .assign(steps=("row", self.steps))
            .assign_attrs(panel=json.dumps(metadata))
        )

    def _time_dimension(self) -> str:
        return "step"

    @classmethod
    def around(cls, table: Table, dataset: xr.Dataset) -> "Panel":
        """Add what `to_dataset` stored beside an ordinary table's parts."""
        metadata = json.loads(dataset.attrs["panel"])
        layout = Layout(**metadata["layout"] | {"keys": tuple(metadata["layout"]["keys"])})
        parts = {item.name: getattr(table, item.name) for item in fields(Table)}
        steps = dataset["steps"].values.astype(np.int64)
        return cls(**parts, _steps=steps, layout=layout, groupings=tuple(metadata["groupings"]))

    def lengthened(self, axis: TimeAxis, columns: Mapping[str, Column], steps: Array) -> "Panel":
        """Return the panel with these rows, which must begin with its present ones."""
        present = np.ones(len(steps), bool)
        return replace(self, axis=axis, _columns=columns, _present=present, _steps=steps)


def series_codes(table: Table) -> Array:
    """Number each row's series (n,), of which a plain table has one."""
    return table.groups.codes if isinstance(table, Panel) else np.zeros(len(table), np.int64)


def table_from(dataset: xr.Dataset) -> Table:
    """Rebuild a table or a panel from its ``to_dataset``."""
    table = Table.from_dataset(dataset)
    return Panel.around(table, dataset) if "panel" in dataset.attrs else table
