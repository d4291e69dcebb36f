"""Sort and check rows, and lay them on a time axis. New data and later rows share this."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.censoring import OWN_COLUMNS, Censoring, read_response, without_marks
from bayes_gest.data.columns import Column, RowLabel, decimal_mark, read_covariate
from bayes_gest.data.labels import exact_numbers
from bayes_gest.data.source import Source
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import spell_time
from bayes_gest.errors import DataError, DataWarning, warn

_MANY_ABSENT = 3


def time_order(times: pd.Index, name: str) -> NDArray[np.intp]:
    """Return the order that sorts distinct times. Text labels keep the order they have."""
    repeated = times.duplicated()
    if repeated.any():
        time = times[repeated][0]
        rows = np.flatnonzero(times == time)
        raise DataError(
            f"`{name}` repeats {spell_time(time)}, in rows {rows[0]} and {rows[1]} (counting from "
            "0). Keep one row for each time, or give the time zone if the clocks went back. GEST "
            "and GaussianSSM also take several series with group=, and repeated measurements with "
            "replicates=True."
        )
    if pd.api.types.is_string_dtype(times.dtype):
        return np.arange(len(times))
    return times.argsort()


def read_columns(
    source: Source,
    order: NDArray[np.intp],
    label: RowLabel,
    responses: Sequence[str],
    covariates: Mapping[str, Column | None],
    points: Mapping[str, str],
    labels: Collection[str] = (),
    censoring: Censoring | None = None,
    amounts: Collection[str] = (),
) -> tuple[dict[str, Column], dict[str, str]]:
    """Check columns in time order, and return them with the decimal marks that are now settled.

    Each covariate maps to its earlier values, if it has any. `labels` are meant as categories,
    and `amounts` are read as they stand. A column may be both.
    """
    columns: dict[str, Column] = {}
    settled = dict(points)
    for name in (*responses, *covariates):
        values = source.column(name).iloc[order]
        point = points.get(name)
        if name in responses:
            columns.update(read_response(source, order, name, label, point, censoring))
            values = without_marks(values)
        else:
            roles = {"as_labels": name in labels, "as_amounts": name in amounts}
            columns[name] = read_covariate(values, name, label, covariates[name], point, **roles)
        if isinstance(columns[name], np.ndarray) and (point := point or decimal_mark(values)):
            settled[name] = point
    return columns, settled


def row_labels(axis: TimeAxis, positions: NDArray[np.int64]) -> RowLabel:
    """Name rows by the times at which they will lie."""
    return lambda row: axis.label(int(positions[row]))


def join(earlier: Column, later: Column) -> Column:
    """Put one stretch of a column after another."""
    if isinstance(earlier, pd.Categorical) and isinstance(later, pd.Categorical):
        return pd.api.types.union_categoricals([earlier, later])
    if earlier.dtype != later.dtype:  # NumPy would join signed and unsigned labels as floats.
        return exact_numbers([*earlier.tolist(), *later.tolist()], "its column")
    return np.concatenate([earlier, later])


def advice_on_zeros(columns: Mapping[str, Column], responses: Sequence[str], absent: int) -> str:
    """Return a sentence for counts that may lack their zeros, as those of transactions do."""
    for name in responses:
        values = np.asarray(columns[name])
        observed = values[~np.isnan(values)]
        is_positive_count = observed.size and (observed >= 1).all() and not (observed % 1).any()
        if is_positive_count and absent >= _MANY_ABSENT:
            return (
                f" `{name}` is a count that is never 0: if the absent periods mean none, fill "
                "them with 0, or its level will be too high."
            )
    return ""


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
        carried = bool(set(columns) - {*responses, *OWN_COLUMNS})
        warn(
            f"{absent.size} of {len(axis)} periods (in steps of {axis.step}) "
            f"{'has' if absent.size == 1 else 'have'} no row, the first at "
            f"{axis.label(absent[0])}. The response is treated as missing there"
            f"{', and covariates carry their last value forward' if carried else ''}. "
            'Pass spacing="rows" to take one step a row instead.'
            + advice_on_zeros(columns, responses, absent.size),
            DataWarning,
        )
    return full, present
