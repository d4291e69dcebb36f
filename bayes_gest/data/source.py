"""One view of the user's rows, whatever holds them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_gest.data.containers import as_frame
from bayes_gest.data.labels import sort_labels, spell_label
from bayes_gest.errors import DataError, FormulaError, suggest

_TITLE_ROWS = 10


class GivenRows:
    """The user's rows, with each column converted to pandas only when it is asked for.

    `unnamed` names the values of an array, and `time` is the column that holds the time. The
    `groupings` and the `covariates` may be levels of an index, or dimensions of an xarray object.
    """

    def __init__(
        self,
        data: Any,
        unnamed: Sequence[str] = (),
        time: Any = None,
        groupings: Collection[str] = (),
        covariates: Collection[str] = (),
    ) -> None:
        if isinstance(data, xr.Dataset | xr.DataArray) and len(data.sizes) > 1:
            dimensions = {*groupings, *(name for name in covariates if name != (time or "time"))}
            if dimensions & set(data.dims):
                data = data.to_dataframe() if isinstance(data, xr.Dataset) else data.to_series()
                data = data.dropna(how="all")
        self._data, self.index = as_frame(data, unnamed, time)
        self._given_index = self.index
        self._substitutes: dict[str, pd.Series] = {}
        self._move_levels(time, groupings, covariates)
        self.names = [str(name) for name in self._data.columns]
        self._drop_empty_rows(None if time is None else str(time))

    def __len__(self) -> int:
        return len(self._data)

    def __contains__(self, name: str) -> bool:
        return bool(self._positions(name))

    @property
    def index_name(self) -> str | None:
        """The name of the index, if there is one and it has one."""
        return None if self.index is None or self.index.name is None else str(self.index.name)

    def column(self, name: str) -> pd.Series:
        """Return a column, numbered from 0."""
        if name in self._substitutes:
            return self._substitutes[name]
        positions = self._positions(name)
        if not positions:
            raise FormulaError(f"The data have no column `{name}`. {self.advice(name)}")
        if len(positions) > 1:
            raise DataError(f"{len(positions)} columns are named `{name}`. Rename or drop some.")
        return self._at(positions[0])

    def substitute(self, name: str, values: pd.Series) -> None:
        """Have `column` give other values, and leave the user's data as they are."""
        self._substitutes[name] = values

    def advice(self, name: str) -> str:
        """Say why a column may be absent: the file was misread, or the name misspelt."""
        if len(self.names) == 1 and (hint := re.fullmatch(r"\ufeff?sep=(.)", self.names[0])):
            return (
                f"The file has the line {hint[0]!r} above its header. Read it with header=1 and "
                f"sep={hint[1]!r}."
            )
        for known in self.names:
            for mark in ";\t,| ":
                parts = [part.strip("\"' ") for part in known.split(mark)]
                if name in parts and (mark != " " or len(self.names) == 1):
                    return (
                        f"It is part of the name {known!r}, so the file was read with the wrong "
                        f"separator. Read it with sep={mark!r}."
                    )
        columns = [self._at(position) for position in range(min(len(self.names), 50))]
        # Under a line that is shorter than the header, pandas makes an index of the first columns.
        if (index := self._given_index) is not None:
            columns += [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
        for column in columns:
            for row, value in enumerate(column.head(_TITLE_ROWS)):
                if isinstance(value, str) and same_name(value, name):
                    return (
                        f"That name is a value in row {row} (counting from 0). If the file has a "
                        f"title above its header, read it with header={row + 1}."
                    )
        return suggest(name, [*self.names, *filter(None, [self.index_name])])

    def _at(self, position: int) -> pd.Series:
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, position].reset_index(drop=True)
        polars_column = self._data.to_series(position)
        values = polars_column.to_pandas()
        if str(polars_column.dtype).startswith(
            "Categorical"
        ):  # Only an Enum has a meaningful order.
            return values.cat.reorder_categories(sort_labels(values.cat.categories))
        return values

    def _move_levels(
        self, time: Any, groupings: Collection[str], covariates: Collection[str]
    ) -> None:
        """Make columns of the index's levels, but for the one that holds the time."""
        if (index := self.index) is None:
            return
        has_several = index.nlevels > 1

        def is_moved(name: Any) -> bool:
            if name in groupings:
                return True
            if time is None:
                return has_several and name in covariates
            return name != str(time) and (has_several or name in covariates)

        # Levels are taken by position, since several may have no name.
        moved = [place for place, name in enumerate(index.names) if is_moved(name)]
        for place in moved:
            name = index.names[place]
            if name is not None and name not in self._data:
                self._data = self._data.assign(**{str(name): index.get_level_values(place).array})
        if moved:
            levels: Any = index
            self.index = levels.droplevel(moved) if len(moved) < index.nlevels else None

    def _drop_empty_rows(self, time: str | None) -> None:
        """A row with no time and no values, as a spreadsheet leaves at its end, says nothing."""
        if time is not None and len(self._positions(time)) == 1:
            empty = _is_blank(self.column(time))
        elif self.index is not None and self.index.nlevels == 1:
            empty = _is_blank(pd.Series(self.index))
        else:
            return
        if not empty.any():
            return
        for position in range(len(self.names)):
            empty &= _is_blank(self._at(position))
        if empty.any():
            data = self._data
            self._data = data[~empty] if isinstance(data, pd.DataFrame) else data.filter(~empty)
            self.index = None if self.index is None else self.index[~empty]

    def _positions(self, name: str) -> list[int]:
        exact = [i for i, known in enumerate(self.names) if known == name]
        return exact or [i for i, known in enumerate(self.names) if same_name(known, name)]


def _is_blank(values: pd.Series) -> NDArray[np.bool_]:
    blank = np.array(values.isna())
    if values.dtype.kind in "OU":
        blank |= np.array([isinstance(value, str) and not value.strip() for value in values], bool)
    return blank


def same_name(first: str, second: str) -> bool:
    """Compare names as they look: without stray spaces, however they are encoded."""
    return spell_label(first) == spell_label(second)


def column_names(data: Any) -> list[str]:
    """List the columns of a DataFrame, or the name of a Series if it has one."""
    return [name for name in GivenRows(data).names if name]
