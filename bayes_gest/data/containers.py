"""Turn whatever holds the user's data into a pandas or Polars frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from bayes_gest.data.limits import check_rows
from bayes_gest.errors import DataError


def is_polars(data: Any) -> bool:
    """Tell a Polars object without importing Polars."""
    return type(data).__module__.partition(".")[0] == "polars"


def as_frame(
    data: Any, unnamed: Sequence[str] = (), time: Any = None
) -> tuple[Any, pd.Index | None]:
    """Return a frame, and its index if it has a real one. Bare values are called `unnamed`."""
    kind = type(data).__name__
    if isinstance(data, xr.Dataset | xr.DataArray):
        data = _from_xarray(data, time)
    elif isinstance(data, Mapping):
        return from_columns(data)
    elif isinstance(data, np.ndarray | list | tuple | pd.api.extensions.ExtensionArray):
        return _from_values(data, unnamed), None
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
        data = _from_arrow(data)
    if isinstance(data, pd.Series) or (is_polars(data) and kind == "Series"):
        name = data.name
        if name in (None, ""):
            name = unnamed[0] if len(unnamed) == 1 else ""
        data = data.to_frame(str(name))
    elif not isinstance(data, pd.DataFrame) and not (is_polars(data) and kind == "DataFrame"):
        advice = {"LazyFrame": "Call `.collect()` on it.", "str": "Read a file with `pd.read_csv`."}
        raise DataError(
            f"The data must be a DataFrame or a Series, a dict of columns, an array or an xarray "
            f"object, not {kind}. {advice.get(kind, 'Put them in one first.')}"
        )
    check_rows(len(data), "The data have")
    return data, None if is_polars(data) else data.index


def from_columns(
    columns: Mapping[Any, Any], rows: int | None = None
) -> tuple[pd.DataFrame, pd.Index | None]:
    """Read a dict of lists, in which a single value stands for every row."""
    columns = {
        name: _from_xarray(values, None)
        if isinstance(values, xr.DataArray) and values.ndim
        else values
        for name, values in columns.items()
    }
    lists = {name: values for name, values in columns.items() if is_column(values)}
    for name, values in lists.items():
        if isinstance(values, set | frozenset | Mapping) or not hasattr(values, "__len__"):
            raise DataError(f"`{name}` must be a list of values or a single value.")
        if getattr(values, "ndim", 1) != 1:
            raise DataError(f"`{name}` must have one dimension, but has {values.ndim}.")
    if rows is None:
        rows = max((len(values) for values in lists.values()), default=1)
    check_rows(rows, "The data have")
    for name, values in lists.items():
        if len(values) != rows:
            raise DataError(f"`{name}` has {len(values)} values, but needs {rows}.")
    indexes = [values.index for values in lists.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The columns are Series with different indexes. Align them first.")
    filled = {
        name: _without_index(values) if name in lists else [np.asarray(values)[()]] * rows
        for name, values in columns.items()
    }
    return pd.DataFrame(filled, index=pd.RangeIndex(rows)), indexes[0] if indexes else None


def is_column(values: Any) -> bool:
    """Tell many values from a single one."""
    many = pd.api.types.is_list_like(values) or hasattr(values, "to_list")
    return many and getattr(values, "ndim", 1) > 0


def _without_index(values: Any) -> Any:
    """Drop any index, and keep the type."""
    if isinstance(values, pd.Series | pd.Index):
        return values.array
    if hasattr(values, "to_pandas"):
        return _without_index(values.to_pandas())
    return values if isinstance(values, np.ndarray | pd.Categorical) else list(values)


def _from_arrow(data: Any) -> Any:
    """Keep integers as they are: beside a null they would become floats."""
    return data.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
    )


def _from_values(data: Any, unnamed: Sequence[str]) -> pd.DataFrame:
    check_rows(len(data) if getattr(data, "ndim", 1) else 0, "The data have")
    is_records = isinstance(data, list | tuple) and data and isinstance(data[0], Mapping)
    if is_records or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if isinstance(data, list | tuple) and len({np.shape(row) for row in data}) > 1:
        raise DataError(
            "The rows of the data differ in length. Give a DataFrame or a dict of columns."
        )
    shape = np.shape(data) if hasattr(data, "shape") else np.array(data, dtype=object).shape
    has_a_column_each = len(shape) == 2 and shape[1] == len(unnamed)
    is_the_only_column = len(shape) == 1 and len(unnamed) == 1
    if not unnamed or not (has_a_column_each or is_the_only_column):
        message = (
            f"The data must be a DataFrame or a dict of columns, not {type(data).__name__} of "
            f"shape {shape}, which names no column."
        )
        if unnamed:
            wanted = " and ".join(f"`{name}`" for name in unnamed)
            message += f" An array will do if it has a row for each time, and holds only {wanted}."
        raise DataError(message)
    return pd.DataFrame(list(data) if isinstance(data, tuple) else data, columns=list(unnamed))


def _from_xarray(data: Any, time: Any) -> Any:
    """Keep what runs along the time. A Dataset may hold other things too."""
    dims = [dim for dim, size in data.sizes.items() if size > 1] or list(data.sizes)[:1]
    if isinstance(data, xr.Dataset) and len(dims) > 1:
        named = data[time].dims if time in data.variables else ("time",)
        if any(variable.dims == named for variable in data.data_vars.values()):
            data = data.drop_dims([dim for dim in dims if dim not in named])
            dims = list(named)
    if len(dims) != 1:
        raise DataError(
            f"The data have the dimensions {tuple(data.sizes)}, but a series has one. Pick a "
            "series with `.sel(...)`, or make a variable of each with `.to_dataset(dim=...)`."
        )
    data = data.squeeze([dim for dim in data.sizes if dim not in dims], drop=True)
    return data.to_dataframe() if isinstance(data, xr.Dataset) else data.to_series()
