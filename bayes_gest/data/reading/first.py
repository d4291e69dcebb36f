"""From the user's data to a checked table."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.censoring import Censoring
from bayes_gest.data.columns import Column
from bayes_gest.data.reading.rows import lay_rows, read_columns, row_labels, time_order
from bayes_gest.data.reading.unused_times import warn_of_unused_times
from bayes_gest.data.source import Source
from bayes_gest.data.table import Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import Notation, read_times
from bayes_gest.data.time.patterns import choose_step, declared_step
from bayes_gest.data.time.step import Step
from bayes_gest.errors import DataError, FormulaError, suggest

_SPACINGS = ("calendar", "rows")


def read_table(
    data: Any,
    *,
    responses: Sequence[str],
    covariates: Sequence[str],
    time: str | None,
    spacing: str,
    labels: Collection[str] = (),
    amounts: Collection[str] = (),
    suits: Callable[[Step], bool] = lambda _: False,
    censoring: Censoring | None = None,
) -> Table:
    """Check the columns that a model uses, and lay them on a regular time axis.

    A column in both lists is a response. The time may be among the covariates, by its name.
    `labels` and `amounts` are as for `read_columns`. `suits` tells a step that the model counts in.
    """
    if spacing == "continuous":
        raise FormulaError('spacing="continuous" is for GEST and GaussianSSM.')
    if not isinstance(spacing, str) or spacing not in _SPACINGS:
        raise FormulaError(f"There is no spacing {spacing!r}. {suggest(spacing, _SPACINGS)}")
    responses = tuple(dict.fromkeys(responses))
    source = Source(data, responses, time)
    if not len(source):
        raise DataError("The data have no rows.")
    name, given, from_column = find_time(source, time)
    reads_time, others = other_columns(source, name, given, from_column, responses, covariates)
    times = read_times(given, name)
    order = time_order(times, name)
    axis, positions = lay_axis(times[order], name, spacing, given, suits)
    label = row_labels(axis, positions)
    censoring = censoring and censoring.settled(source, order, responses[0], label)
    columns, points = read_columns(
        source, order, label, responses, dict.fromkeys(others), {}, labels, censoring, amounts
    )
    refuse_empty(columns, responses)
    if time is None and not axis.has_dates and source.index_name is None:
        warn_of_unused_times(source, order, spacing, responses)
    full, present = lay_rows(columns, responses, axis, positions)
    return Table(axis, full, present, responses, reads_time, from_column, points, censoring)


def other_columns(
    source: Source,
    name: str,
    times: Any,
    from_column: bool,
    responses: Sequence[str],
    covariates: Sequence[str],
) -> tuple[bool, list[str]]:
    """Tell whether a formula reads the time, and list the covariates apart from it."""
    reads_time = name in covariates and name not in responses
    if reads_time and not from_column and name in source:
        reads_time = source.column(name).tolist() == times.tolist()
    others = [c for c in covariates if c not in responses and not (reads_time and c == name)]
    for column in (*responses, *others):
        source.column(column)  # A misspelt name is reported before any fault in the values.
    return reads_time, others


def refuse_empty(columns: Mapping[str, Column], responses: Sequence[str]) -> None:
    """Refuse a response that is never observed."""
    for column in responses:
        if pd.isna(columns[column]).all():
            raise DataError(f"`{column}` is missing in every row, so there is nothing to model.")


def find_time(source: Source, time: str | None) -> tuple[str, Any, bool]:
    """Return the time's name, its values, and whether they are a column."""
    if time is not None:
        if not isinstance(time, str | int):
            raise FormulaError(f"time= takes the name of a column, not a {type(time).__name__}.")
        if str(time) in source or str(time) != source.index_name:
            return str(time), source.column(str(time)), True
    index = pd.RangeIndex(len(source)) if source.index is None else source.index
    return source.index_name or "time", index, False


def lay_axis(
    times: pd.Index, name: str, spacing: str, given: Any, suits: Callable[[Step], bool]
) -> tuple[TimeAxis, NDArray[np.int64]]:
    step = _declared(times, given) or choose_step(times, name, spacing, suits)
    notation = Notation.of(given) if isinstance(times, pd.DatetimeIndex) else Notation()
    if spacing == "rows" or len(times) == 1:
        return TimeAxis(times, step, spacing, name, notation), np.arange(len(times))
    axis, positions = TimeAxis(times[:1], step, spacing, name, notation).extended(times[1:])
    return axis, np.concatenate([[0], positions])


def _declared(times: pd.Index, given: Any) -> Step | None:
    if not isinstance(times, pd.DatetimeIndex):
        return None
    if not isinstance(given.dtype, pd.PeriodDtype):
        return declared_step(times, given.freq) if getattr(given, "freq", None) else None
    # Periods may have gaps, and a few cannot show their step: are Monday to Friday business days?
    periods = pd.PeriodIndex(given)
    starts = pd.period_range(periods.min(), periods=10, freq=periods.freq).to_timestamp()
    few = len(times) < 10 and starts[: len(times)].equals(times)
    return choose_step(starts, "time", "calendar") if few else None
