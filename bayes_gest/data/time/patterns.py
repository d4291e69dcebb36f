"""Choose a series' step: the frequency that it declares, a pattern that it keeps, or an even one.

Patterns are opening hours, some days of each week or month, and rules such as third Fridays.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.time.frequencies import spell_offset
from bayes_gest.data.time.spacing import infer_step, typical_step
from bayes_gest.data.time.step import (
    DAY,
    LONG_MONTH,
    WEEK,
    Step,
    clock,
    months_of,
    seconds_from_monday,
    seconds_in_long_months,
)
from bayes_gest.errors import DataError, DataWarning, warn

_FEWEST_FOR_A_RULE = 5
# A declared frequency is followed this far, to see whether a simpler step gives the same times.
_TRIAL_PERIODS = 60


def choose_step(
    times: Any, name: str, spacing: str, suits: Callable[[Step], bool] = lambda _: False
) -> Step:
    """Return the step of sorted, distinct times. An even step that `suits` the model is kept."""
    try:
        even = infer_step(times, name) if spacing == "calendar" else typical_step(times)
    except DataError:
        if pattern := _best_pattern(times, np.inf, spacing):
            return pattern
        raise
    if not isinstance(times, pd.DatetimeIndex):
        return even
    absent, exact = _misfit(even, times)
    if spacing == "calendar" and absent and suits(even):
        return even
    most_absent: float
    if exact:
        most_absent = absent - 1
    elif spacing == "calendar":
        most_absent = absent
    else:
        most_absent = len(times) / 4
    pattern = _best_pattern(times, most_absent, spacing)
    if pattern is None and spacing == "rows" and is_guess(even, times):
        pattern = _best_pattern(_without_strays(times), len(times) / 4, spacing)
    return pattern or even


def is_guess(step: Step, times: pd.DatetimeIndex) -> bool:
    """Tell whether a step would have predicted less than three quarters of the latest times."""
    times = times[-1000:]
    counts = step.count(times[0], times)
    predicted = (np.diff(counts) == 1) & (step.times(times[0], counts) == times)[1:]
    skipped = counts[-1] + 1 - len(times)
    return bool(len(predicted) and (predicted.mean() < 0.75 or skipped > len(times) / 3))


def _without_strays(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drop the few times at an unusual hour or on an unusual day, as a late opening gives."""
    seconds = seconds_from_monday(times)
    usual = np.ones(len(times), bool)
    for values in (seconds % DAY, seconds // DAY % 7):
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        usual &= counts[which] >= counts.max() / 2
    return times[usual] if usual.mean() >= 0.9 else times


def declared_step(times: pd.DatetimeIndex, frequency: Any) -> Step | None:
    """Return the step of a frequency that the index declares."""
    offset = frequency * -1 if frequency.n < 0 else frequency
    if isinstance(offset, pd.offsets.Day):
        step = Step("clock", offset.n * DAY * 10**9)
    elif isinstance(offset, pd.offsets.Tick):
        step = Step("elapsed", offset.nanos)
    else:
        step = _simpler_step(times[0], offset) or Step("offset", 1, spell_offset(offset))
    if step == Step("offset"):
        warn(
            f"The index's frequency {offset!r} cannot be stored, so the step is inferred from the "
            "times. Check the times of a forecast.",
            DataWarning,
        )
        return None
    return step if _misfit(step, times) == (0, True) else None


def _simpler_step(start: pd.Timestamp, offset: Any) -> Step | None:
    if len(offset.kwds.get("holidays") or ()) or type(offset).__name__.startswith("FY"):
        return None
    try:
        trial = pd.date_range(clock(start), periods=_TRIAL_PERIODS, freq=offset, unit=start.unit)
        step = infer_step(trial, "time")
    except ValueError:  # It is uneven, or passes the last date that pandas can hold.
        return None
    is_hourly = isinstance(offset, pd.offsets.BusinessHour)
    return step if _misfit(step, trial) == (0, True) and not is_hourly else None


def _misfit(step: Step, times: pd.DatetimeIndex) -> tuple[int, bool]:
    """Count the steps that have no row, and tell whether each time is exactly on a step."""
    counts = step.count(times[0], times)
    exact = (np.diff(counts) > 0).all() and (step.times(times[0], counts) == times).all()
    return int(counts[-1]) + 1 - len(times), bool(exact)


def _best_pattern(times: Any, most_absent: float, spacing: str) -> Step | None:
    if most_absent < 0 or not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return None
    # By the calendar, the months outside a season are missing, since much can change in them.
    lengths = (1,) if spacing == "calendar" else (1, 12)
    steps = [*_weeks(times), *_monthly_rules(times), *_same_dates(times, lengths)]
    fits = {step: _misfit(step, times) for step in steps}
    most = min(most_absent, len(times))
    absent = {step: count for step, (count, exact) in fits.items() if exact and count <= most}
    return min(absent, key=absent.__getitem__, default=None)


def _weeks(times: pd.DatetimeIndex) -> Iterator[Step]:
    """Offer the same hours on each working day, and then whichever times each week has."""
    seconds = seconds_from_monday(times)
    dates = np.unique(seconds // DAY)
    if len(dates) == len(times):
        if (slots := _recurring(seconds % WEEK, 3)) is not None and 1 < len(slots) < 5:
            yield _weekly(slots)
        return
    if (hours := _recurring(seconds % DAY, 3)) is not None:
        days = _recurring(dates % 7, 2)
        if days is None:
            skips_weekend = (dates % 7 < 5).all() and dates[0] // 7 < dates[-1] // 7
            days = np.arange(5 if skips_weekend else 7)
        yield _weekly((days[:, None] * DAY + hours).ravel())
    if (slots := _recurring(seconds % WEEK, 2)) is not None:
        yield _weekly(slots)


def _same_dates(times: pd.DatetimeIndex, lengths: tuple[int, ...]) -> Iterator[Step]:
    """Offer the dates that come again after some months."""
    for months in lengths:
        slots = _recurring(seconds_in_long_months(times) % (months * LONG_MONTH), 3)
        # Every month has one day from the 28th on, but not two.
        if slots is not None and len(slots) > 1 and (months > 1 or np.sum(slots >= 27 * DAY) < 2):
            yield Step("monthly", months, " ".join(map(str, slots)))


def _recurring(values: NDArray[np.int64], least: int) -> NDArray[np.int64] | None:
    """Return the distinct values, if none is so rare as to be a stray."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct if counts.min() >= max(least, counts.max() / 2) else None


def _weekly(slots: NDArray[np.int64]) -> Step:
    return Step("weekly", 1, " ".join(map(str, slots)))


def _monthly_rules(times: pd.DatetimeIndex) -> Iterator[Step]:
    if len(times) < _FEWEST_FOR_A_RULE:
        return
    offsets: list[Any] = []
    day = times.day.to_numpy()
    days_left = (times.days_in_month - times.day).to_numpy()
    months = int(np.gcd.reduce(np.diff(months_of(times))))
    weekday: Any = times[0].day_of_week
    if months and (times.day_of_week == weekday).all():
        if day.max() <= 28 and np.ptp((day - 1) // 7) == 0:
            offsets.append(pd.offsets.WeekOfMonth(months, week=(day[0] - 1) // 7, weekday=weekday))
        if days_left.max() < 7:
            offsets.append(pd.offsets.LastWeekOfMonth(months, weekday=weekday))
        if len(ends := set((times - pd.Timedelta(days=15)).month)) == 1:
            offsets.append(pd.offsets.FY5253(weekday=weekday, startingMonth=int(ends.pop())))
    for rule, others in (("SemiMonthBegin", day[day > 1]), ("SemiMonthEnd", day[days_left > 0])):
        if 0 < len(others) < len(day) and np.ptp(others) == 0 and others[0] <= 27:
            offsets.append(getattr(pd.offsets, rule)(day_of_month=int(others[0])))
    yield from (Step("offset", 1, spell_offset(offset)) for offset in offsets)
