"""Infer the even step that lies under some times."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.time.parsing import spell_time
from bayes_gest.data.time.step import (
    DAY,
    MONTH_SLACK,
    Step,
    clock,
    days_of,
    months_of,
    nanoseconds_in,
)
from bayes_gest.errors import DataError

_MONDAY_TO_FRIDAY = "1111100"


def infer_step(times: Any, name: str) -> Step:
    """Find the longest step on whose grid all of these sorted, distinct times lie."""
    if isinstance(times, pd.DatetimeIndex):
        return _date_step(times, name)
    if isinstance(times, pd.TimedeltaIndex):
        return Step("elapsed", _common_duration(times, times, name))
    if times.dtype.kind == "i":
        return Step("number", _common_gap(np.diff(times), times, name))
    if times.dtype.kind == "f":
        return _fractional_step(times, name)
    raise DataError(
        f"`{name}` holds text such as {times[0]!r}, which is neither a date nor a number. Name "
        'the time column with time=, or pass spacing="rows" to take the rows as they come.'
    )


def typical_step(times: Any) -> Step:
    """Choose how times continue when each row is a step, however uneven they are."""
    if pd.api.types.is_string_dtype(times.dtype):
        return Step("label")
    try:
        step = infer_step(times, "time")
        if len(times) == 1 or np.median(np.diff(step.count(times[0], times))) < 2:
            return step
    except DataError:
        pass  # Uneven times are allowed here, and continue by their median gap.
    gap = (times[1:] - times[:-1]).sort_values()[(len(times) - 2) // 2]
    if not isinstance(gap, pd.Timedelta):
        return Step("number", gap.item())
    return Step("elapsed", nanoseconds_in(gap))


def _date_step(times: pd.DatetimeIndex, name: str) -> Step:
    local = clock(times)
    # Where the clocks go forward at midnight, that day starts at 01:00.
    midnight = Step("clock", DAY * 10**9)
    hours = local - local.normalize()
    if hours.nunique() == 1 or not midnight.strays(times[hours.argmin()], times).any():
        days = days_of(times)
        gaps = np.diff(days).astype(np.int64)
        if gaps.all():
            step = _month_step(times, gaps) or _weekday_step(times, gaps)
            return step or Step("clock", _common_gap(gaps, times, name) * int(midnight.size))
    if times.tz is not None and local.is_unique and local.is_monotonic_increasing:
        on_clock, elapsed = (np.gcd.reduce(np.diff(t.to_numpy("M8[ns]")).view(np.int64))
                             for t in (local, times))  # fmt: skip
        if on_clock > elapsed or (on_clock == elapsed and _keeps_hours(hours, int(elapsed))):
            return Step("clock", _common_duration(local, times, name))
    return Step("elapsed", _common_duration(times, times, name))


def _keeps_hours(hours: pd.TimedeltaIndex, gap: int) -> bool:
    """Tell times such as 00:00, 06:00 and 12:00, which will stay so when the clocks change."""
    seconds = gap / 1e9
    return seconds > 3_600 and DAY % seconds == 0 and not np.any(hours.total_seconds() % seconds)


def _month_step(times: pd.DatetimeIndex, day_gaps: NDArray[np.int64]) -> Step | None:
    gaps = np.diff(months_of(times))
    if not gaps.size or not gaps.all():
        return None
    day = times.day.to_numpy()
    length = times.days_in_month.to_numpy()
    anchor: int | str
    if (day == length).all():
        anchor = 31
    elif (day == np.minimum(day.max(), length)).all():
        anchor = int(day.max())
    elif (day_gaps % 28 == 0).all() or (day_gaps == day_gaps[0]).all():
        return None
    elif day.max() <= MONTH_SLACK - 1:
        anchor = "first weekday"
    elif (length - day).max() <= MONTH_SLACK - 1:
        anchor = "last weekday"
    elif np.ptp(day) <= MONTH_SLACK:
        anchor = int(np.median(day))
    else:
        return None
    return Step("month", _common_gap(gaps, times, "time"), anchor)


def _weekday_step(times: pd.DatetimeIndex, gaps: NDArray[np.int64]) -> Step | None:
    seen = np.bincount(times.day_of_week, minlength=7)
    if not (gaps == 1).any():
        return None
    if not seen[5:].any() and times.day_of_week[0] + gaps.sum() >= 7:
        return Step("weekday", 1, _MONDAY_TO_FRIDAY)
    # Other working weeks (Sunday to Thursday, Monday to Saturday) need a month of evidence.
    if np.count_nonzero(seen) in (5, 6) and seen[seen > 0].min() >= 4:
        return Step("weekday", 1, "".join("1" if count else "0" for count in seen))
    return None


def _fractional_step(times: pd.Index, name: str) -> Step:
    gaps = np.diff(times)
    if not gaps.size:
        return Step("number", 1.0)
    steps = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
    step = Step("number", float(gaps.sum() / steps))
    strays = step.strays(times[0], times)
    if strays.any():
        raise _uneven(name, times[strays][0])
    return step


def _common_duration(measured: Any, times: pd.Index, name: str) -> int:
    tick = nanoseconds_in(pd.Timedelta(1, unit=measured.unit))
    return _common_gap(np.diff(measured.asi8), times, name) * tick


def _common_gap(gaps: NDArray[np.int64], times: pd.Index, name: str) -> int:
    """Return the greatest common divisor, unless a few stray times are what makes it small."""
    if not gaps.size:
        return 1
    sizes, counts = np.unique(gaps, return_counts=True)
    odd = gaps % sizes[counts.argmax()] != 0
    if odd.any() and counts.max() >= max(gaps.size / 2, 4 * odd.sum()):
        first = int(odd.argmax())
        raise _uneven(name, times[first + 1], after=times[first])
    return int(np.gcd.reduce(sizes))


def _uneven(name: str, time: Any, after: Any = None) -> DataError:
    context = "" if after is None else f", which follows {spell_time(after)},"
    return DataError(
        f"`{name}` is not evenly spaced: {spell_time(time)}{context} is off the grid of the other "
        'times. Correct or round it, pass spacing="rows" to take one step a row, or in GEST and '
        'GaussianSSM, spacing="continuous".'
    )
