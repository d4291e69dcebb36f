"""The checked data of a model."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_gest.arrays import Array
from bayes_gest.data.censoring import OWN_COLUMNS, SIDES, Censoring
from bayes_gest.data.columns import Column, read_numbers
from bayes_gest.data.labels import spell_label
from bayes_gest.data.levels import Levels
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.errors import DataError, FormulaError, suggest


class Layout(NamedTuple):
    """How rows relate to times.

    ``keys`` are the columns that tell series apart. ``unit`` is the length of a step of continuous
    time, in seconds if the times are dates or durations.
    """

    keys: tuple[str, ...] = ()
    replicates: bool = False
    unit: float | None = None

    def name_of(self, label: Any) -> str:
        """Name a series in a message."""
        return f"`{':'.join(self.keys)}` {label}"


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that a model uses, in order of time and then of series.

    One series is a panel of one. Every column that is handed out is a copy.
    """

    axis: TimeAxis
    _columns: Mapping[str, Column] = field(repr=False)
    _present: NDArray[np.bool_] = field(repr=False)
    responses: tuple[str, ...]
    reads_time: bool = False
    time_is_column: bool = False
    points: Mapping[str, str] = field(default_factory=dict)
    """The decimal mark of each column that came as text, by which later rows are read."""
    censoring: Censoring | None = None
    calendars: Mapping[str, Any] = field(default_factory=dict, repr=False, kw_only=True)
    """The holidays of each region that a formula names, as plain data."""
    _steps: Array | None = field(default=None, repr=False)
    layout: Layout = field(default_factory=Layout)
    groupings: tuple[str, ...] = ()
    """The columns that are read only as labels."""
    imputed_columns: tuple[str, ...] = field(default=(), kw_only=True)
    """The covariates that have a model of their own, and so may be missing."""
    outcomes: tuple[str, ...] = field(default=(), kw_only=True)
    """The labels of 0 and of 1, if a Bernoulli response came as labels."""

    def __len__(self) -> int:
        return len(self._present)

    @property
    def is_series(self) -> bool:
        """Whether row t is step t of one series, in a model that groups the rows by nothing.

        Otherwise a row is an observation, and a step of the axis may have any number of them.
        """
        return self._steps is None

    @property
    def steps(self) -> Array:
        """Each row's position on the axis."""
        return np.arange(len(self)) if self._steps is None else self._steps

    @cached_property
    def clock(self) -> Array:
        """The time since the first at each position of the axis, in steps or in units."""
        if self.unit is None:
            return np.arange(len(self.axis), dtype=float)
        times: Any = self.axis.index
        elapsed = times - times[0]
        if elapsed.dtype.kind == "m":
            elapsed = elapsed / pd.Timedelta("1s")
        return np.asarray(elapsed, float) / self.unit

    @property
    def time_numbers(self) -> NDArray[np.float64]:
        """The time as a covariate, at each position of the axis."""
        times = self.axis.index
        return times.to_numpy(dtype=float) if times.dtype.kind in "if" else self.clock + 1

    @property
    def unit(self) -> float | None:
        """The length of a step of continuous time; None if the steps are whole."""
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

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        if self.is_series:
            return self.axis.index
        levels: dict[str, Any] = {"time": self.axis.index[self.steps]}
        if self.layout.keys:
            levels["group"] = self.groups.labels[self.groups.codes]
        if self.layout.replicates:
            levels["replicate"] = self.replicate
        if len(levels) == 1:
            return pd.Index(levels["time"])
        return pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))

    def label(self, row: int) -> str:
        """Say where a row is, in a message."""
        when = self.axis.label(int(self.steps[row]))
        return f"{when} in {self.name_of(self.groups.codes[row])}" if self.layout.keys else when

    def name_of(self, group: int) -> str:
        """Name a series in a message."""
        return self.layout.name_of(self.groups.labels[group])

    def describe(self) -> str:
        """Say what one step is, and how many series there are."""
        count = f", in {len(self.groups.labels):,} series" if self.layout.keys else ""
        if (unit := self.layout.unit) is None:
            return f"{self.axis.describe_step()}{count}"
        is_number = self.axis.index.dtype.kind in "if"
        length = f"{unit:g}" if is_number else str(pd.Timedelta(seconds=unit))
        return f"in continuous time, per {length.removesuffix(' 00:00:00')}{count}"

    def before(self, rows: Array, lag: int) -> Array:
        """Return each series' last row at least ``lag`` steps earlier; negative if it has none."""
        if self.is_series:
            return rows - lag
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

    def is_given(self, rows: NDArray[np.int64], lag: int) -> NDArray[np.bool_]:
        """Mark the rows for whose series the data had a row exactly ``lag`` steps earlier."""
        earlier = self.before(rows, lag)
        inside = np.maximum(earlier, 0)
        steps = self.steps
        return (earlier >= 0) & self._present[inside] & (steps[inside] == steps[rows] - lag)

    def rows_before(self, step: int) -> int:
        """Count the rows before a position on the axis."""
        return int(np.searchsorted(self.steps, step))

    @property
    def sides(self) -> NDArray[np.float64] | None:
        """-1 where the response is censored from below, 1 from above, and 0 elsewhere."""
        if not self.censoring:
            return None
        return np.sign(self.numbers(SIDES)) * ~np.isnan(self.numbers(self.responses[0]))

    @property
    def present(self) -> NDArray[np.bool_]:
        """False at the periods that were inserted because the data had no row."""
        return self._present.copy()

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that is held."""
        return tuple(self._columns)

    @property
    def label_columns(self) -> tuple[str, ...]:
        """The columns that tell series apart, and those that only group the rows."""
        return tuple(dict.fromkeys([*self.layout.keys, *self.groupings]))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of the data other than the responses."""
        return tuple(name for name in self._columns if name not in (*self.responses, *OWN_COLUMNS))

    @property
    def frame(self) -> pd.DataFrame:
        """The columns, as numbers or categories, indexed by time."""
        names = [*self._columns, *([self.axis.name] if self.reads_time else [])]
        columns = {name: self.column(name) for name in names}
        return pd.DataFrame(columns, index=self.index, copy=True)

    def is_time(self, column: str) -> bool:
        """Say whether a name stands for the time axis."""
        return self.reads_time and column == self.axis.name

    def is_categorical(self, column: str) -> bool:
        """Say whether a column holds labels."""
        return isinstance(self.column(column), pd.Categorical)

    def numbers(self, column: str) -> NDArray[np.float64]:
        """Return a column as floats. Times that are not numbers count 1, 2, 3 and so on."""
        values = self.column(column)
        if isinstance(values, pd.Categorical):
            return read_numbers(pd.Series(values), column, self.label)
        return values.astype(float, copy=False)

    def completed(self, column: str) -> NDArray[np.float64]:
        """Return `numbers`, with a stand-in where an imputed covariate is missing.

        Only default priors and checks rest on it. A predictor puts the imputed values in its place.
        """
        values = self.numbers(column)
        if column in self.imputed_columns:
            is_missing = np.isnan(values)
            values[is_missing] = 1.0 if is_missing.all() else np.median(values[~is_missing])
        return values

    def missing_rows(self, column: str) -> Array:
        """Return the rows at which the data give no value of an imputed covariate."""
        return np.flatnonzero(np.isnan(self.numbers(column)) | ~self._present)

    def about(self, column: str, values: NDArray[np.float64]) -> "Table":
        """Return the table whose one response is an imputed covariate, with these values."""
        return replace(
            self,
            _columns={**self._columns, column: values},
            responses=(column,),
            censoring=None,
            outcomes=(),
            imputed_columns=tuple(name for name in self.imputed_columns if name != column),
        )

    def categories(self, column: str) -> pd.Categorical:
        """Return a column as labels, the reference category first."""
        values = self.column(column)
        if isinstance(values, pd.Categorical):
            return values
        distinct, codes = np.unique(values, return_inverse=True)
        labels: pd.Index = pd.Index([spell_label(value) for value in distinct])
        return pd.Categorical.from_codes(codes, labels)

    def head(self, count: int) -> "Table":
        """Return the first `count` rows."""
        if not 1 <= count <= len(self):
            raise DataError(f"Cannot take the first {count} of {len(self)} periods.")
        axis = self.axis.head(self.steps[count - 1] + 1)
        steps = None if self.is_series else self.steps[:count]
        return replace(self.reordered(slice(count)), axis=axis, _steps=steps)

    def reordered(self, rows: slice | Array) -> "Table":
        """Return the table with other rows in the place of its own, as those of the same time."""
        columns = {name: values[rows] for name, values in self._columns.items()}
        return replace(self, _columns=columns, _present=self._present[rows])

    def hiding(self, start: int, stop: int | None = None) -> "Table":
        """Return the table with its responses missing from `start` up to, but not at, `stop`."""
        return self.without(slice(start, stop))

    def without(self, rows: slice | NDArray[np.int64]) -> "Table":
        """Return the table with the responses of some rows missing."""
        hidden = {name: self.numbers(name) for name in self.responses}
        for values in hidden.values():
            values[rows] = np.nan
        return replace(self, _columns={**self._columns, **hidden})

    def with_value(self, column: str, row: int | Array, value: float | Array) -> "Table":
        """Return the table with one response, or several, replaced by what is not censored."""
        names = (column, SIDES) if self.censoring else (column,)
        changed = {name: self.numbers(name) for name in names}
        for name, values in changed.items():
            values[row] = value if name == column else 0.0
        return replace(self, _columns={**self._columns, **changed})

    def to_dataset(self) -> xr.Dataset:
        """Pack the table into plain arrays and one JSON attribute, which netCDF can hold."""
        axis = self.axis.to_dict()
        times = "row" if self.is_series else "step", np.array(axis.pop("values"))
        arrays: dict[str, Any] = {"present": self._present.astype(np.int8)}
        columns: list[dict[str, Any]] = []
        # Variables are numbered, because netCDF does not allow every name that a column may have.
        for number, (name, values) in enumerate(self._columns.items()):
            if isinstance(values, pd.Categorical):
                arrays[f"column_{number}"] = values.codes.astype(np.int32)
                columns.append({"name": name, "categories": values.categories.tolist()})
            else:
                arrays[f"column_{number}"] = values.copy()
                columns.append({"name": name, "categories": None})
        layout = {
            "axis": axis,
            "columns": columns,
            "responses": self.responses,
            "reads_time": self.reads_time,
            "time_is_column": self.time_is_column,
            "points": dict(self.points),
            **({"censoring": asdict(self.censoring)} if self.censoring else {}),
            **({"calendars": dict(self.calendars)} if self.calendars else {}),
            **({"imputed_columns": self.imputed_columns} if self.imputed_columns else {}),
            **({"outcomes": self.outcomes} if self.outcomes else {}),
        }
        attributes = {"layout": json.dumps(layout)}
        if not self.is_series:
            arrays["steps"] = self.steps
            panel = {"layout": self.layout._asdict(), "groupings": self.groupings}
            attributes["panel"] = json.dumps(panel)
        variables = {name: ("row", values) for name, values in arrays.items()}
        return xr.Dataset({"times": times, **variables}, attrs=attributes)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Table":
        """Rebuild a table from `to_dataset`."""
        try:
            layout = json.loads(dataset.attrs["layout"])
            axis = TimeAxis.from_dict(
                {**layout["axis"], "values": dataset["times"].values.tolist()}
            )
            columns: dict[str, Column] = {}
            for number, column in enumerate(layout["columns"]):
                values = dataset[f"column_{number}"].values
                if column["categories"] is None:
                    columns[column["name"]] = values.copy()
                else:
                    labels = pd.Index(column["categories"], dtype="str")
                    columns[column["name"]] = pd.Categorical.from_codes(values, labels)
            table = cls(
                axis=axis,
                _columns=columns,
                _present=dataset["present"].values.astype(bool),
                responses=tuple(layout["responses"]),
                reads_time=layout["reads_time"],
                time_is_column=layout["time_is_column"],
                points=layout.get("points", {}),
                censoring=Censoring(**layout["censoring"]) if "censoring" in layout else None,
                calendars=layout.get("calendars", {}),
                imputed_columns=tuple(layout.get("imputed_columns", ())),
                outcomes=tuple(layout.get("outcomes", ())),
            )
            if "panel" not in dataset.attrs:
                return table
            panel = json.loads(dataset.attrs["panel"])
            return replace(
                table,
                _steps=dataset["steps"].values.astype(np.int64),
                layout=Layout(**panel["layout"] | {"keys": tuple(panel["layout"]["keys"])}),
                groupings=tuple(panel["groupings"]),
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DataError(f"The stored data are damaged ({error!r}).") from error

    def column(self, name: str) -> Column:
        """Return a column as it is held: as floats, as integer labels or as categories."""
        if self.is_time(name):
            return self.time_numbers[self.steps]
        if name not in self._columns:
            raise FormulaError(f"The data have no column `{name}`. {suggest(name, self._columns)}")
        return self._columns[name].copy()
