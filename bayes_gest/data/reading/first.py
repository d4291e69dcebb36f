"""From the user's data to a checked table."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arguments import positive
from bayes_gest.arrays import Array
from bayes_gest.data.censoring import Censoring
from bayes_gest.data.limits import MAX_GROUPS
from bayes_gest.data.outcomes import code_outcomes, find_outcomes
from bayes_gest.data.reading.absent import as_series, warn_of_absent_rows
from bayes_gest.data.reading.rows import SortedRows, read_columns, read_labels
from bayes_gest.data.reading.unused_times import warn_of_unused_times
from bayes_gest.data.source import GivenRows
from bayes_gest.data.table import Layout, Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import Notation, read_times
from bayes_gest.data.time.patterns import choose_step, declared_step
from bayes_gest.data.time.step import Step
from bayes_gest.errors import DataError, FormulaError, suggest

_SPACINGS = ("calendar", "rows", "continuous")


def read_table(
    data: Any,
    *,
    responses: Sequence[str],
    covariates: Sequence[str],
    time: str | None,
    spacing: str,
    layout: Layout | None = None,
    groupings: Sequence[str] = (),
    labels: Collection[str] = (),
    amounts: Collection[str] = (),
    suits: Callable[[Step], bool] = lambda _: False,
    censoring: Censoring | None = None,
    imputed: Sequence[str] = (),
    is_binary: bool = False,
) -> Table:
    """Check the columns that a model uses, and lay their rows on a time axis.

    Parameters
    ----------
    responses, covariates
        A column in both is a response. The time may be among the covariates, by its name.
    layout
        How rows relate to times, with the unit as the user gave it. Without one, the data are one
        series, in which every step gets a row.
    groupings
        The columns by which formulas group the rows.
    labels, amounts, imputed
        As for `read_columns`.
    suits
        Tells a step that the model counts in.
    is_binary
        Whether the response may be two labels, which stand for 0 and 1.
    """
    if not isinstance(spacing, str) or spacing not in _SPACINGS:
        raise FormulaError(f"There is no spacing {spacing!r}. {suggest(spacing, _SPACINGS)}")
    is_series = layout is None
    if is_series and spacing == "continuous":
        raise FormulaError('spacing="continuous" is for GEST and GaussianSSM.')
    layout = layout or Layout()
    responses = tuple(dict.fromkeys(responses))
    groupings = tuple(dict.fromkeys([*layout.keys, *groupings]))
    source = GivenRows(data, responses, time, groupings, covariates)
    if not len(source):
        raise DataError("The data have no rows.")
    name, given_times, time_is_column = _find_time(source, time, layout)
    if name in layout.keys or set(groupings) & set(responses):
        raise FormulaError("The time and the response cannot also be what tells the groups apart.")

    reads_time = name in covariates and name not in (*responses, *groupings)
    if reads_time and not time_is_column and name in source:
        reads_time = source.column(name).tolist() == given_times.tolist()
    read_otherwise = {*responses, *groupings, *([name] if reads_time else [])}
    others = dict.fromkeys(column for column in covariates if column not in read_otherwise)
    for column in (*responses, *others):
        source.column(column)  # A misspelt name is reported before any fault in the values.

    outcomes = find_outcomes(source, responses[0]) if is_binary else ()
    code_outcomes(source, responses[0], outcomes)
    times = read_times(given_times, name)
    rows = SortedRows.of(times, name, read_labels(source, groupings, times), layout)
    if (count := len(rows.groups.labels)) > MAX_GROUPS:
        raise DataError(f"There are {count:,} series, and the limit is {MAX_GROUPS:,}.")
    if spacing == "continuous":
        layout = layout._replace(unit=_read_unit(layout.unit, times, name))
        spacing = "rows"
    axis, positions = _lay_axis(rows.times, name, spacing, given_times, suits)
    steps = positions[rows.places]

    label = rows.labeller(axis, steps)
    censoring = censoring and censoring.settled(source, rows.order, responses[0], label)
    columns, points = read_columns(
        source,
        rows.order,
        label,
        responses,
        others,
        {},
        labels,
        censoring,
        amounts,
        imputed=imputed,
    )
    for column in (*responses, *(name for name in imputed if name in others)):
        if pd.isna(columns[column]).all():
            raise DataError(f"`{column}` is missing in every row, so there is nothing to model.")
    table = Table(
        axis=axis,
        _columns=columns | rows.labels,
        _present=np.ones(len(steps), bool),
        responses=responses,
        reads_time=reads_time,
        time_is_column=time_is_column,
        points=points,
        censoring=censoring,
        outcomes=outcomes,
        _steps=steps,
        layout=layout,
        groupings=tuple(column for column in groupings if column not in covariates),
        imputed_columns=tuple(name for name in imputed if name in others),
    )
    if not is_series:
        if not layout.replicates:
            warn_of_absent_rows(table)
        return table
    if time is None and not axis.has_dates and source.index_name is None:
        warn_of_unused_times(source, rows.order, spacing, responses)
    return as_series(table)


def _find_time(source: GivenRows, time: str | None, layout: Layout) -> tuple[str, Any, bool]:
    """Return the time's name, its values, and whether they are a column."""
    if time is not None:
        if not isinstance(time, str | int):
            raise FormulaError(f"time= takes the name of a column, not a {type(time).__name__}.")
        if str(time) in source or str(time) != source.index_name:
            return str(time), source.column(str(time)), True
    index = pd.RangeIndex(len(source)) if source.index is None else source.index
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if layout.keys and source.index_name is None and not is_dated:
        raise FormulaError("With group=, name the column that holds the time, with time=.")
    return source.index_name or "time", index, False


def _read_unit(unit: Any, times: pd.Index, name: str) -> float:
    """Return the length of a step of continuous time, as `Layout` holds it."""
    if times.dtype.kind in "if":
        return positive(1 if unit is None else unit, "unit", FormulaError)
    if times.dtype.kind not in "Mm":
        raise DataError(
            f"Continuous time needs dates or numbers, but `{name}` holds text such as {times[0]!r}."
        )
    try:
        if isinstance(unit, int | float) or (isinstance(unit, str) and unit.strip().isdigit()):
            raise ValueError
        unit = f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit
        return positive(pd.Timedelta("1D" if unit is None else unit).total_seconds(), "unit")
    except (TypeError, ValueError):
        raise FormulaError(
            f'`{name}` holds dates or durations, so `unit` must be a fixed length such as "1D" or '
            f'"6h", not {unit!r}.'
        ) from None


def _lay_axis(
    times: pd.Index, name: str, spacing: str, given: Any, suits: Callable[[Step], bool]
) -> tuple[TimeAxis, Array]:
    """Return the axis of sorted, distinct times, and their positions on it."""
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
