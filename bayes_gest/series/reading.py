"""From the user's data to a checked table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.errors import DataError, DataWarning, FormulaError, suggest, warn
from bayes_gest.series.axis import TimeAxis
from bayes_gest.series.frames import Source
from bayes_gest.series.rows import lay_rows, read_columns, time_order
from bayes_gest.series.spacing import infer_step, typical_step
from bayes_gest.series.table import Table
from bayes_gest.series.times import read_times

_SPACINGS = ("calendar", "rows")


def read_table(
    data: Any,
    *,
    responses: Sequence[str],
    covariates: Sequence[str],
    time: str | None,
    spacing: str,
) -> Table:
    """Check the columns that a model uses, and lay them on a regular time axis.

    A column in both lists is a response. The time may be among the covariates, by its name.
    """
    if not isinstance(spacing, str) or spacing not in _SPACINGS:
        raise FormulaError(f"There is no spacing {spacing!r}. {suggest(spacing, _SPACINGS)}")
    responses = tuple(dict.fromkeys(responses))
    source = Source(data, unnamed=responses[0] if len(responses) == 1 else None)
    if not len(source):
        raise DataError("The data have no rows.")
    name, given, from_column = _find_time(source, time)
    reads_time = name in covariates and name not in responses
    if reads_time and not from_column and name in source:
        reads_time = source.column(name).tolist() == given.tolist()
    others = [c for c in covariates if c not in responses and not (reads_time and c == name)]
    for column in (*responses, *others):
        source.column(column)  # A misspelt name is reported before any fault in the values.

    times = read_times(given, name)
    order = time_order(times, name)
    axis, positions = _lay_axis(times[order], name, spacing, given)
    columns = read_columns(source, order, axis, positions, responses, dict.fromkeys(others))
    for column in responses:
        if pd.isna(columns[column]).all():
            raise DataError(f"`{column}` is missing in every row, so there is nothing to model.")
    if time is None and not axis.has_dates and source.index_name is None:
        _warn_of_ignored_dates(source, order, spacing)
    full, present = lay_rows(columns, responses, axis, positions)
    return Table(axis, full, present, responses, reads_time=reads_time, time_is_column=from_column)


def _find_time(source: Source, time: str | None) -> tuple[str, Any, bool]:
    """Return the time's name, its values, and whether they are a column."""
    if time is not None:
        if not isinstance(time, str | int):
            raise FormulaError(f"time= takes the name of a column, not a {type(time).__name__}.")
        if str(time) in source or str(time) != source.index_name:
            return str(time), source.column(str(time)), True
    index = pd.RangeIndex(len(source)) if source.index is None else source.index
    return source.index_name or "time", index, False


def _lay_axis(
    times: pd.Index, name: str, spacing: str, given: Any
) -> tuple[TimeAxis, NDArray[np.int64]]:
    evidence = times
    # A few dates cannot show their step (are Monday to Friday days or business days?), but an
    # index may declare it.
    if len(times) < 10 and times.dtype.kind == "M" and getattr(given, "freq", None) is not None:
        make: Any = pd.period_range if isinstance(given, pd.PeriodIndex) else pd.date_range
        declared = read_times(make(given.min(), periods=10, freq=given.freq), name).sort_values()
        if declared[: len(times)].equals(times):
            evidence = declared
    if spacing == "rows":
        return TimeAxis(times, typical_step(evidence), spacing, name), np.arange(len(times))
    axis = TimeAxis(times[:1], infer_step(evidence, name), spacing, name)
    if len(times) == 1:
        return axis, np.arange(1)
    axis, positions = axis.extended(times[1:])
    return axis, np.concatenate([[0], positions])


def _warn_of_ignored_dates(source: Source, order: NDArray[np.intp], spacing: str) -> None:
    """Point out a column of dates by which the rows would have been ordered or spaced otherwise."""
    for name in source.date_columns()[:1]:
        text = source.column(name).iloc[order].astype(str)
        steps = (
            pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).dropna().diff()[1:]
        )
        if (steps < pd.Timedelta(0)).any():
            problem = "in another order"
        elif spacing == "calendar" and (steps > 1.5 * steps.min()).any():
            problem = "unevenly spaced"
        else:
            continue
        warn(
            f"Each row is taken as one step, in the order of the index, but the dates in `{name}` "
            f'are {problem}. Pass time="{name}" if those are the times.',
            DataWarning,
        )
