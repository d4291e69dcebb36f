"""The step between times: how to count in it, and continue it."""

import calendar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.time.frequencies import read_offset

# Holidays move the first or last trading day of a month, by no more than this many days.
MONTH_SLACK = 6
# Fractional times are often rounded (1969.08, 1969.17), by no more than this share of a step.
_FRACTION_SLACK = 0.1
# Lengths in seconds.
DAY = 86_400
WEEK = 7 * 86_400
LONG_MONTH = 31 * 86_400
MONDAY = np.datetime64("1970-01-05T00:00:00")


@dataclass(frozen=True)
class Step:
    """`size` of a `unit`.

    The units are "number"; "elapsed" and "clock" (nanoseconds, as they pass and as the local clock
    shows them); "weekday" (`anchor` marks the working days from Monday); "month" (`anchor` is a day
    of the month, "first weekday" or "last weekday"); "weekly" (`anchor` lists the times that each
    week has, in seconds from Monday); "monthly" (likewise for each `size` months, counted as 31
    days each); "offset" (`anchor` describes a pandas frequency); and "label" (text, one a row).
    """

    unit: str
    size: int | float = 1
    anchor: int | str | None = None

    def __str__(self) -> str:
        if self.unit in ("elapsed", "clock"):
            return _spell_duration(self.size)
        if self.unit == "month":
            return _plural(self.size, "month")
        if self.unit == "weekly":
            return _spell_week(_slots(str(self.anchor)))
        if self.unit == "monthly":
            count = len(_slots(str(self.anchor)))
            return f"1 of {count} times a {'month' if self.size == 1 else 'year'}"
        if self.unit == "offset":
            return f"the frequency {read_offset(str(self.anchor)).freqstr}"
        return {"weekday": "1 business day", "label": "1 row"}.get(self.unit, f"{self.size:g}")

    def count(self, origin: Any, times: Any) -> NDArray[np.int64]:
        """Count the steps from `origin` to each time, to the nearest."""
        if self.unit == "weekday":
            return np.busday_count(days_of(_as_index(origin)), days_of(times), str(self.anchor))
        if self.unit in ("weekly", "monthly"):
            return self._slot_of(times) - self._slot_of(_as_index(origin))
        if self.unit == "offset":
            grid = self._offset_grid(origin, end=clock(times).max())
            return grid.searchsorted(clock(times), side="right").astype(np.int64) - 1
        if self.unit == "month":
            distance = months_of(times) - months_of(_as_index(origin))
        elif self.unit == "number":
            distance = times.to_numpy() - origin
        else:
            span = clock(times) - clock(origin) if self.unit == "clock" else times - origin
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
        start = clock(origin)
        if self.unit == "clock":
            local = pd.Index(counts * _duration(self.size).to_timedelta64()) + start
        elif self.unit in ("weekly", "monthly"):
            local = pd.Index(self._slot_times(self._slot_of(_as_index(origin)) + counts))
        elif self.unit == "offset":
            local = self._offset_grid(origin, periods=counts.max(initial=0) + 1)[counts]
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
            moved = abs(times - nearest) > pd.Timedelta(days=MONTH_SLACK, hours=1)
            return np.asarray(moved | (months_of(times) != months_of(nearest)))
        if isinstance(self.size, float):
            return np.asarray(abs(times - nearest) > _FRACTION_SLACK * self.size)
        return np.asarray(times != nearest)

    def _slot_of(self, times: Any) -> NDArray[np.int64]:
        """Number the last recurring time at or before each of these."""
        slots = _slots(str(self.anchor))
        if self.unit == "weekly":
            cycles, within = np.divmod(seconds_from_monday(times), WEEK)
        else:
            cycles, within = np.divmod(seconds_in_long_months(times), int(self.size) * LONG_MONTH)
        return np.asarray(cycles * len(slots) + slots.searchsorted(within, side="right") - 1)

    def _slot_times(self, numbers: NDArray[np.int64]) -> Any:
        slots = _slots(str(self.anchor))
        cycles, within = np.divmod(numbers, len(slots))
        if self.unit == "weekly":
            return MONDAY + _timedelta(cycles * WEEK + slots[within], "s")
        months, seconds = np.divmod(slots[within], LONG_MONTH)
        starts = (cycles * int(self.size) + months).astype("datetime64[M]")
        last = (starts + _timedelta(1, "M")).astype("datetime64[D]") - _timedelta(1, "D")
        return np.minimum(starts + _timedelta(seconds // DAY, "D"), last) + _timedelta(
            seconds % DAY, "s"
        )

    def _offset_grid(self, origin: Any, **extent: Any) -> pd.DatetimeIndex:
        """Return local times from `origin`, which comes first even if it is off the frequency."""
        start = clock(origin)
        grid = pd.date_range(start, freq=read_offset(str(self.anchor)), unit=start.unit, **extent)
        return grid if len(grid) and grid[0] == start else grid.insert(0, start)

    def _dates(self, origin: Any, counts: NDArray[np.int64]) -> Any:
        day = days_of(_as_index(origin))
        if self.unit == "weekday":
            return np.busday_offset(day, counts, roll="backward", weekmask=str(self.anchor))
        months = day.astype("datetime64[M]") + _timedelta(counts * int(self.size), "M")
        first = months.astype("datetime64[D]")
        last = (months + _timedelta(1, "M")).astype("datetime64[D]") - _timedelta(1, "D")
        if self.anchor == "first weekday":
            return np.busday_offset(first, 0, roll="forward")
        if self.anchor == "last weekday":
            return np.busday_offset(last, 0, roll="backward")
        return np.minimum(first + _timedelta(int(self.anchor or 1) - 1, "D"), last)


def clock(times: Any) -> Any:
    """Return what the local clock shows."""
    return times.tz_localize(None)


def seconds_from_monday(times: Any) -> NDArray[np.int64]:
    """Count whole seconds on the local clock from the start of one fixed week."""
    return np.asarray(clock(times).to_numpy().astype("datetime64[s]") - MONDAY).astype(np.int64)


def seconds_in_long_months(times: Any) -> NDArray[np.int64]:
    """Count whole seconds on the local clock as if every month ended on the 31st."""
    day = np.where(times.day == times.days_in_month, 31, times.day) - 1
    return np.asarray(months_of(times) * LONG_MONTH + day * DAY + seconds_from_monday(times) % DAY)


def days_of(times: Any) -> Any:
    """Return the local dates."""
    return clock(times).to_numpy().astype("datetime64[D]")


def months_of(times: Any) -> NDArray[np.int64]:
    """Number the local months."""
    return days_of(times).astype("datetime64[M]").astype(np.int64)


def _as_index(time: pd.Timestamp) -> pd.DatetimeIndex:
    """Make an index of one local time. From a list, pandas 2 would take only nanoseconds."""
    return pd.DatetimeIndex(np.array([clock(time).to_datetime64()]))


def _timedelta(counts: Any, unit: str) -> Any:
    return np.asarray(counts).astype(f"timedelta64[{unit}]")


def nanoseconds_in(duration: pd.Timedelta) -> int:
    """Measure a duration, however long."""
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


@lru_cache(maxsize=16)
def _slots(anchor: str) -> NDArray[np.int64]:
    return np.array(anchor.split(), np.int64)


def _spell_duration(nanoseconds: int | float) -> str:
    for name, seconds in {"day": DAY, "hour": 3_600, "minute": 60, "second": 1}.items():
        if nanoseconds % (seconds * 10**9) == 0:
            return _plural(nanoseconds // (seconds * 10**9), name)
    return f"{nanoseconds / 1e9:g} seconds"


def _spell_week(slots: NDArray[np.int64]) -> str:
    days = np.unique(slots // DAY)
    hours = np.unique(slots % DAY)
    which = "every day" if len(days) == 7 else ", ".join(calendar.day_abbr[day] for day in days)
    if len(days) == len(slots):
        return f"1 working day ({which})"
    first, last = (f"{second // 3600:02}:{second // 60 % 60:02}" for second in hours[[0, -1]])
    return f"{_spell_duration(int(np.diff(slots).min()) * 10**9)} ({first} to {last}, {which})"
