"""The checked data of a model."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.series.axis import TimeAxis
from bayes_gest.series.columns import Column, category_label, read_numbers
from bayes_gest.series.frames import Source, same_name
from bayes_gest.series.limits import check_rows
from bayes_gest.series.rows import join, lay_rows, read_columns, time_order
from bayes_gest.series.times import read_times, spell_time


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that a model uses, on its time axis. Everything handed out is a copy."""

    axis: TimeAxis
    _columns: Mapping[str, Column] = field(repr=False)
    _present: NDArray[np.bool_] = field(repr=False)
    responses: tuple[str, ...]
    reads_time: bool = False
    time_is_column: bool = False

    def __len__(self) -> int:
        return len(self.axis)

    @property
    def present(self) -> NDArray[np.bool_]:
        """False at the periods that were inserted because the data had no row."""
        return self._present.copy()

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns whose future values a forecast needs."""
        return tuple(name for name in self._columns if name not in self.responses)

    @property
    def frame(self) -> pd.DataFrame:
        """The columns, as floats or categories, indexed by time."""
        names = [*self._columns, *([self.axis.name] if self.reads_time else [])]
        columns = {name: self._column(name) for name in names}
        return pd.DataFrame(columns, index=self.axis.index, copy=True)

    def is_time(self, column: str) -> bool:
        """Say whether a name stands for the time axis."""
        return self.reads_time and column == self.axis.name

    def is_categorical(self, column: str) -> bool:
        """Say whether a column holds labels."""
        return isinstance(self._column(column), pd.Categorical)

    def numbers(self, column: str) -> NDArray[np.float64]:
        """Return a column as floats. Times that are not numbers count 1, 2, 3 and so on."""
        values = self._column(column)
        if isinstance(values, pd.Categorical):
            return read_numbers(pd.Series(values), column, self.axis.label)
        return values.copy()

    def categories(self, column: str) -> pd.Categorical:
        """Return a column as labels, the reference category first."""
        values = self._column(column)
        if isinstance(values, pd.Categorical):
            return values.copy()
        distinct, codes = np.unique(values, return_inverse=True)
        labels: pd.Index = pd.Index([category_label(value) for value in distinct])
        return pd.Categorical.from_codes(codes, labels)

    def head(self, count: int) -> "Table":
        """Return the first `count` periods."""
        if not 1 <= count <= len(self):
            raise DataError(f"Cannot take the first {count} of {len(self)} periods.")
        columns = {name: values[:count] for name, values in self._columns.items()}
        return replace(
            self, axis=self.axis.head(count), _columns=columns, _present=self._present[:count]
        )

    def hiding(self, start: int, stop: int | None = None) -> "Table":
        """Return the table with its responses missing from `start` up to, but not at, `stop`."""
        hidden = {name: self.numbers(name) for name in self.responses}
        for values in hidden.values():
            values[start:stop] = np.nan
        return replace(self, _columns={**self._columns, **hidden})

    def future(self, steps: int, data: Any = None) -> "Table":
        """Add `steps` periods, with missing responses and the covariates in `data`."""
        axis = self.axis.continued(steps)
        data = {} if data is None else data
        source = Source.of_columns(data, steps) if isinstance(data, Mapping) else Source(data)
        if len(source) != steps:
            raise DataError(f"`data` has {len(source)} rows, but the forecast has {steps} steps.")
        self._check_future_names(source)
        times = self._given_times(source, required=False) if steps else None
        order = np.arange(steps)
        if times is not None:
            order = time_order(times, axis.name)
            axis = self._future_axis(axis, self.axis.conform(times[order]))
        positions = np.arange(len(self), len(axis))
        later = read_columns(source, order, axis, positions, (), self._covariate_values())
        later |= {name: np.full(steps, np.nan) for name in self.responses}
        return self._lengthened(axis, later, positions)

    def append(self, new_rows: Any) -> "Table":
        """Add rows that come after the end."""
        if isinstance(new_rows, Mapping):
            source = Source.of_columns(new_rows)
        else:
            source = Source(new_rows, self.responses[0] if len(self.responses) == 1 else None)
        if not len(source):
            raise DataError("There are no new rows.")
        for name in self._columns:
            if name not in source:
                raise DataError(f"The new rows have no column `{name}`, which the model uses.")
        times = self._given_times(source, required=True)
        if times is None:
            times = self.axis.future(len(source))
        order = time_order(times, self.axis.name)
        axis, positions = self.axis.extended(times[order])
        check_rows(len(axis), "The data would have")
        later = read_columns(
            source, order, axis, positions, self.responses, self._covariate_values()
        )
        return self._lengthened(axis, later, positions)

    def to_dataset(self) -> xr.Dataset:
        """Pack the table into plain arrays and one JSON attribute, which netCDF can hold."""
        axis = self.axis.to_dict()
        arrays = {"times": np.array(axis.pop("values")), "present": self._present.astype(np.int8)}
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
        }
        variables = {name: ("row", values) for name, values in arrays.items()}
        return xr.Dataset(variables, attrs={"layout": json.dumps(layout)})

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
                    columns[column["name"]] = values.astype(float)
                else:
                    labels = pd.Index(column["categories"], dtype="str")
                    columns[column["name"]] = pd.Categorical.from_codes(values, labels)
            present = dataset["present"].values.astype(bool)
            flags = layout["reads_time"], layout["time_is_column"]
            return cls(axis, columns, present, tuple(layout["responses"]), *flags)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DataError(f"The stored data are damaged ({error!r}).") from error

    def _column(self, name: str) -> Column:
        if self.is_time(name):
            times = self.axis.index
            if times.dtype.kind in "if":
                return times.to_numpy(dtype=float)
            return np.arange(1.0, len(self) + 1)
        if name not in self._columns:
            raise FormulaError(f"The data have no column `{name}`. {suggest(name, self._columns)}")
        return self._columns[name]

    def _covariate_values(self) -> dict[str, Column]:
        return {name: self._columns[name] for name in self.covariates}

    def _lengthened(
        self, axis: TimeAxis, later: Mapping[str, Column], positions: NDArray[np.int64]
    ) -> "Table":
        joined = {name: join(values, later[name]) for name, values in self._columns.items()}
        everywhere = np.concatenate([np.arange(len(self)), positions])
        columns, present = lay_rows(joined, self.responses, axis, everywhere)
        present[: len(self)] = self._present
        return replace(self, axis=axis, _columns=columns, _present=present)

    def _check_future_names(self, source: Source) -> None:
        for name in source.names:
            if name in self.responses:
                raise DataError(f"`{name}` is what is forecast, so leave it out of `data`.")
            if not any(same_name(name, known) for known in (*self.covariates, self.axis.name)):
                advice = suggest(name, self.covariates) if self.covariates else "It needs none."
                raise DataError(f"The model has no covariate `{name}`. {advice}")
        missing = [name for name in self.covariates if name not in source]
        if missing:
            raise DataError(
                f"The forecast needs future values of {', '.join(f'`{n}`' for n in missing)}. "
                f'Pass data={{"{missing[0]}": ...}}, with one value or {len(source)}.'
            )

    def _given_times(self, source: Source, *, required: bool) -> pd.Index | None:
        """Read the times of later rows; None if they carry none and so follow on directly."""
        name, index = self.axis.name, source.index
        if name in source and (self.time_is_column or name not in self._columns):
            return read_times(source.column(name), name, dates=self.axis.has_dates)
        if index is None or (index.name is None and index.dtype.kind in "iu"):
            if required and self.time_is_column:
                raise DataError(f"The new rows have no column `{name}`, which holds the time.")
            if index is None or self.time_is_column:
                return None
            numbered = index.equals(pd.RangeIndex(len(index))) or self.axis.has_dates
            if numbered and not required:
                return None
        return read_times(index, name, dates=self.axis.has_dates)

    def _future_axis(self, continued: TimeAxis, times: pd.Index) -> TimeAxis:
        """Check the times that came with future covariates. By rows, any later times will do."""
        if self.axis.spacing == "rows":
            return self.axis.extended(times)[0]
        step, origin = continued.step, continued.index[0]
        positions = np.arange(len(self), len(continued))
        wrong = (step.count(origin, times) != positions) | step.strays(origin, times)
        if wrong.any():
            row = int(wrong.argmax())
            raise DataError(
                f"Step {row + 1} of the forecast is {continued.label(len(self) + row)}, but `data` "
                f"has {spell_time(times[row])} there. Give the forecast's times, or none."
            )
        return continued
