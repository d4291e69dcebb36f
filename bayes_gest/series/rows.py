"""Sort and check rows, and lay them on a time axis. New data and later rows share this."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.errors import DataError, DataWarning, warn
from bayes_gest.series.axis import TimeAxis
from bayes_gest.series.columns import Column, read_covariate, read_numbers
from bayes_gest.series.frames import Source
from bayes_gest.series.times import spell_time


def time_order(times: pd.Index, name: str) -> NDArray[np.intp]:
    """Return the order that sorts distinct times. Text labels keep the order they have."""
    repeated = times.duplicated()
    if repeated.any():
        time = times[repeated][0]
        rows = np.flatnonzero(times == time)
        raise DataError(
            f"`{name}` repeats {spell_time(time)}, in rows {rows[0]} and {rows[1]} (counting from "
            "0). Keep one row for each time: combine or drop repeats, fit several series apart, "
            "or give the time zone if the clocks went back."
        )
    if pd.api.types.is_string_dtype(times.dtype):
        return np.arange(len(times))
    return times.argsort()


def read_columns(
    source: Source,
    order: NDArray[np.intp],
    axis: TimeAxis,
    positions: NDArray[np.int64],
    responses: Sequence[str],
    covariates: Mapping[str, Column | None],
) -> dict[str, Column]:
    """Check columns in time order. Each covariate maps to its earlier values, if it has any."""

    def label(row: int) -> str:
        return axis.label(int(positions[row]))

    columns: dict[str, Column] = {
        name: read_numbers(source.column(name).iloc[order], name, label) for name in responses
    }
    for name, earlier in covariates.items():
        columns[name] = read_covariate(source.column(name).iloc[order], name, label, earlier)
    return columns


def join(earlier: Column, later: Column) -> Column:
    """Put one stretch of a column after another."""
    if isinstance(earlier, pd.Categorical) and isinstance(later, pd.Categorical):
        return pd.api.types.union_categoricals([earlier, later])
    return np.concatenate([earlier, later])


def lay_rows(
    columns: Mapping[str, Column],
    responses: Sequence[str],
    axis: TimeAxis,
    positions: NDArray[np.int64],
) -> tuple[dict[str, Column], NDArray[np.bool_]]:
    """Lay rows at their positions; return the full columns and which periods have a row."""
    present = np.zeros(len(axis), dtype=bool)
    present[positions] = True
    latest = np.cumsum(present) - 1
    full = {
        name: np.where(present, values[latest], np.nan) if name in responses else values[latest]
        for name, values in columns.items()
    }
    absent = np.flatnonzero(~present)
    if absent.size:
        carried = len(columns) > len(responses)
        warn(
            f"{absent.size} of {len(axis)} periods (in steps of {axis.step}) "
            f"{'has' if absent.size == 1 else 'have'} no row, the first at "
            f"{axis.label(absent[0])}. The response is treated as missing there"
            f"{', and covariates carry their last value forward' if carried else ''}. "
            'Pass spacing="rows" to take one step a row instead.',
            DataWarning,
        )
    return full, present
