"""One view of the containers that data arrive in: pandas, Polars and dicts of columns."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.series.limits import check_rows


class Source:
    """The user's rows, with each column converted to pandas only when it is asked for."""

    def __init__(self, data: Any, unnamed: str | None = None) -> None:
        from_polars = type(data).__module__.partition(".")[0] == "polars"
        kind = type(data).__name__
        if isinstance(data, pd.Series) or (from_polars and kind == "Series"):
            name = data.name if data.name not in (None, "") else unnamed
            data = data.to_frame("" if name is None else str(name))
        elif not isinstance(data, pd.DataFrame) and not (from_polars and kind == "DataFrame"):
            advice = "Call `.collect()` on it." if kind == "LazyFrame" else "Put them in one first."
            raise DataError(f"The data must be a DataFrame or a Series, not {kind}. {advice}")
        check_rows(len(data), "The data have")
        self._data = data
        self.index: pd.Index | None = None if from_polars else data.index
        self.names = [str(name) for name in data.columns]

    @classmethod
    def of_columns(cls, columns: Mapping[Any, Any], rows: int | None = None) -> "Source":
        """Read a dict of lists, in which a single value stands for every row."""
        lists = {
            name: values
            for name, values in columns.items()
            if pd.api.types.is_list_like(values) or hasattr(values, "to_list")
        }
        if rows is None:
            rows = max((len(values) for values in lists.values()), default=1)
        for name, values in lists.items():
            if isinstance(values, set | frozenset | Mapping) or not hasattr(values, "__len__"):
                raise DataError(f"`{name}` must be a list of values or a single value.")
            if getattr(values, "ndim", 1) != 1:
                raise DataError(f"`{name}` must have one dimension, but has {values.ndim}.")
            if len(values) != rows:
                raise DataError(f"`{name}` has {len(values)} values, but needs {rows}.")
        indexes = [values.index for values in lists.values() if isinstance(values, pd.Series)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise DataError("The columns are Series with different indexes. Align them first.")
        filled = {
            name: list(values) if name in lists else [np.asarray(values)[()]] * rows
            for name, values in columns.items()
        }
        source = cls(pd.DataFrame(filled, index=pd.RangeIndex(rows)))
        source.index = indexes[0] if indexes else None
        return source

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
        positions = self._positions(name)
        if not positions:
            known = [*self.names, *filter(None, [self.index_name])]
            raise FormulaError(f"The data have no column `{name}`. {suggest(name, known)}")
        if len(positions) > 1:
            raise DataError(f"{len(positions)} columns are named `{name}`. Rename or drop some.")
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, positions[0]].reset_index(drop=True)
        polars = self._data.to_series(positions[0])
        values = polars.to_pandas()
        if str(polars.dtype).startswith("Categorical"):  # Only an Enum has a meaningful order.
            return values.cat.reorder_categories(sorted(values.cat.categories))
        return values

    def date_columns(self) -> list[str]:
        """Name the columns whose type is a date, or whose text starts like 2024-01."""
        return [
            name
            for name, dtype in zip(self.names, self._data.dtypes, strict=True)
            if len(self._positions(name)) == 1
            and (
                (kind := str(dtype).lower()).startswith(("date", "timestamp", "period"))
                or (
                    kind.startswith(("str", "object"))
                    and re.match(r"\d{4}-\d\d\b", str(self.column(name).iloc[0]))
                )
            )
        ]

    def _positions(self, name: str) -> list[int]:
        exact = [i for i, known in enumerate(self.names) if known == name]
        return exact or [i for i, known in enumerate(self.names) if same_name(known, name)]


def same_name(first: str, second: str) -> bool:
    """Compare names as they look: without outer spaces, however their accents are encoded."""
    first, second = (unicodedata.normalize("NFC", name).strip() for name in (first, second))
    return first == second


def column_names(data: Any) -> list[str]:
    """List the columns of a DataFrame, or the name of a Series if it has one."""
    return [name for name in Source(data).names if name]
