"""The step between times: how to infer it, count in it and continue it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.errors import DataError
from bayes_gest.series.times import spell_time

_MONDAY_TO_FRIDAY = "1111100"
# Holidays move the first or last trading day of a month, by no more than this many days.
_MONTH_SLACK = 6
# Fractional times are often rounded (1969.08, 1969.17), by no more than this share of a step.
_FRACTION_SLACK = 0.1


@dataclass(frozen=True)
class Step:
    """`size` of a `unit`.

    The units are "number"; "elapsed" and "clock" (nanoseconds, as they pass and as the local
    clock shows them); "weekday" (`anchor` marks the working days from Monday); "month" (`anchor`
    is a day of the month, "first weekday" or "last weekday"); and "label" (text, one a row).
    """

    unit: str
    size: int | float = 1
    anchor: int | str | None = None

    def __str__(self) -> str:
        if self.unit in ("elapsed", "clock"):
            names = {"day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
            for name, seconds in names.items():
                if self.size % (seconds * 10**9) == 0:
                    return _plural(self.size // (seconds * 10**9), name)
            return f"{self.size / 1e9:g} seconds"
        if self.unit == "month":
            return _plural(self.size, "month")
        return "1 business day" if self.unit == "weekday" else f"{self.size:g}"

    def count(self, origin: Any, times: Any) -> NDArray[np.int64]:
        """Count the steps from `origin` to each time, to the nearest."""
        if self.unit == "weekday":
            return np.busday_count(_days(pd.Index([origin])), _days(times), str(self.anchor))
        if self.unit == "month":
            distance = _months(times) - _months(pd.Index([origin]))
        elif self.unit == "number":
            distance = times.to_numpy() - origin
        else:
            span = _clock(times) - _clock(origin) if self.unit == "clock" else times - origin
            distance = span.to_numpy() / _duration(self.size).to_timedelta64() * self.size
        return np.rint(np.clip(distance / self.size, -(2.0**62), 2.0**62)).astype(np.int64)

    def times(self, origin: Any, counts: NDArray[np.int64]) -> pd.Index:
        """Return the times that lie `counts` steps after `origin`."""
        if self.unit == "label":
            return pd.Index([f"{origin}+{count}" for count in counts], dtype="str")
        if self.unit == "number":
            return pd.Index(origin + counts * self.size)
        if self.unit == "elapsed":
            return pd.Index(counts * _duration(self.size).to_timedelta64()) + origin
        start = _clock(origin)
        if self.unit == "clock":
            local = pd.Index(counts * _duration(self.size).to_timedelta64()) + start
        else:
            local = pd.Index(self._dates(origin, counts)) + (start - start.normalize())
        summer = np.ones(len(local), dtype=bool)
        return pd.DatetimeIndex(local).tz_localize(
            origin.tz, ambiguous=summer, nonexistent="shift_forward"
        )

    def strays(self, origin: Any, times: Any) -> NDArray[np.bool_]:
        """Mark the times that are not a whole number of steps from `origin`."""
        nearest = self.times(origin, self.count(origin, times))
        if self.unit == "month":
            moved = abs(times - nearest) > pd.Timedelta(days=_MONTH_SLACK, hours=1)
            return np.asarray(moved | (_months(times) != _months(nearest)))
        if isinstance(self.size, float):
            return np.asarray(abs(times - nearest) > _FRACTION_SLACK * self.size)
        return np.asarray(times != nearest)

    def _dates(self, origin: Any, counts: NDArray[np.int64]) -> Any:
        day = _days(pd.Index([origin]))
        if self.unit == "weekday":
            return np.busday_offset(day, counts, roll="backward", weekmask=str(self.anchor))
        months = day.astype("datetime64[M]") + _span(counts * int(self.size), "M")
        first = months.astype("datetime64[D]")
        last = (months + _span(1, "M")).astype("datetime64[D]") - _span(1, "D")
        if self.anchor == "first weekday":
            return np.busday_offset(first, 0, roll="forward")
        if self.anchor == "last weekday":
            return np.busday_offset(last, 0, roll="backward")
        return np.minimum(first + _span(int(self.anchor or 1) - 1, "D"), last)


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
    return Step("elapsed", _nanoseconds(gap))


def _date_step(times: pd.DatetimeIndex, name: str) -> Step:
    local = _clock(times)
    # Where the clocks go forward at midnight, that day starts at 01:00.
    midnight = Step("clock", 86_400 * 10**9)
    hours = local - local.normalize()
    if hours.nunique() == 1 or not midnight.strays(times[hours.argmin()], times).any():
        days = _days(times)
        gaps = np.diff(days).astype(np.int64)
        if gaps.all():
            step = _month_step(times, gaps) or _weekday_step(times, gaps)
            return step or Step("clock", _common_gap(gaps, times, name) * int(midnight.size))
    if times.tz is not None and local.is_unique and local.is_monotonic_increasing:
        on_clock, elapsed = (np.gcd.reduce(np.diff(t.to_numpy("M8[ns]")).view(np.int64))
                             for t in (local, times))  # fmt: skip
        if on_clock > elapsed:
            return Step("clock", _common_duration(local, times, name))
    return Step("elapsed", _common_duration(times, times, name))


def _month_step(times: pd.DatetimeIndex, day_gaps: NDArray[np.int64]) -> Step | None:
    gaps = np.diff(_months(times))
    if not gaps.size or not gaps.all():
        return None
    day, length = times.day.to_numpy(), times.days_in_month.to_numpy()
    anchor: int | str
    if (day == length).all():
        anchor = 31
    elif (day == np.minimum(day.max(), length)).all():
        anchor = int(day.max())
    elif (day_gaps % 28 == 0).all() or (day_gaps == day_gaps[0]).all():
        return None
    elif day.max() <= _MONTH_SLACK - 1:
        anchor = "first weekday"
    elif (length - day).max() <= _MONTH_SLACK - 1:
        anchor = "last weekday"
    elif np.ptp(day) <= _MONTH_SLACK:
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
    tick = _nanoseconds(pd.Timedelta(1, unit=measured.unit))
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
        'times. Correct or round it, or pass spacing="rows" to take one step a row.'
    )


def _clock(times: Any) -> Any:
    return times.tz_localize(None)


def _days(times: Any) -> Any:
    return _clock(times).to_numpy().astype("datetime64[D]")


def _months(times: Any) -> NDArray[np.int64]:
    return _days(times).astype("datetime64[M]").astype(np.int64)


def _span(counts: Any, unit: str) -> Any:
    return np.asarray(counts).astype(f"timedelta64[{unit}]")


def _nanoseconds(duration: pd.Timedelta) -> int:
    ticks = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    return int(duration.to_timedelta64().astype(np.int64)) * ticks[duration.unit]


def _duration(nanoseconds: int | float) -> pd.Timedelta:
    """Use a coarse unit where one is exact: nanoseconds span only 584 years."""
    whole = int(nanoseconds)
    if whole % 1000:
        return pd.Timedelta(np.timedelta64(whole, "ns"))
    return pd.Timedelta(np.timedelta64(whole // 1000, "us"))


def _plural(count: int | float, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
