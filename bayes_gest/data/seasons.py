"""Where each time falls in the day, the week, the month or the year, on the local clock."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.arrays import Array
from bayes_gest.data.table import Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.step import DAY, MONDAY, WEEK, Step, clock
from bayes_gest.errors import DataError

SECONDS = {"day": DAY, "week": WEEK, "month": 365.25 * DAY / 12, "year": 365.25 * DAY}
"""The words for a period, and their mean lengths."""

_FEBRUARY_28 = 58


@dataclass(frozen=True)
class CalendarPeriod:
    """A day, week, month or year, as a series' step divides it.

    Attributes
    ----------
    steps
        The mean number of steps in it.
    parts
        How many effects a season without harmonics has: one for each step, or where their number
        varies, for each day or week. It is None if there is no such division.
    slots
        The shares of a day or a week at which uneven steps fall. They count as evenly spaced.
    counted_in
        The step, if every period has the same number of steps although their dates vary.
    """

    word: str
    steps: float
    parts: int | None
    slots: tuple[float, ...] = ()
    counted_in: Step | None = None

    @classmethod
    def of(cls, word: str, axis: TimeAxis) -> "CalendarPeriod":
        """Measure a period in the step that the model was built on."""
        if axis.index.dtype.kind not in ("Mm" if word in ("day", "week") else "M"):
            raise DataError(
                f'A period of "{word}" needs dates, but `{axis.name}` holds times such as '
                f"{axis.label(0)}. Name the column of dates with time=, or give a number of steps."
            )
        step = axis.first_step or axis.step
        period = cls.in_steps(word, step, axis.index[0])
        if period.steps < 2:
            raise DataError(
                f'A period of "{word}" needs two steps or more in a {word}, but the step of '
                f"`{axis.name}` is {step}. Use a longer period."
            )
        return period

    @classmethod
    def in_steps(cls, word: str, step: Step, origin: Any) -> "CalendarPeriod":
        """Measure a period in a step that starts at `origin`."""
        if step.unit == "month":
            steps = round(SECONDS[word] / SECONDS["month"] / step.size, 9)
            return cls(word, steps, int(steps) if steps.is_integer() else None, counted_in=step)
        if step.unit in ("clock", "elapsed"):
            gap = shortest = step.size / 1e9
        else:
            grid = _sample_grid(step, origin)
            gaps = (grid[1:] - grid[:-1]).total_seconds().to_numpy()
            gap = gaps.mean()
            shortest = gaps.min()
            if word in ("day", "week") and shortest <= SECONDS[word] / 2:
                slots = tuple(np.unique(_phase(word, grid)).tolist())
                return cls(word, len(slots), len(slots), slots)
            if step.unit == "monthly" and SECONDS[word] > (step.size - 0.5) * SECONDS["month"]:
                count = len(str(step.anchor).split())
                if word == "year":
                    count *= 12 // int(step.size)
                return cls(word, count, count, counted_in=step)
            if step.unit == "offset" and shortest > WEEK:
                steps = SECONDS[word] / gap
                if abs(steps - round(steps)) < 0.02 * round(steps):
                    return cls(word, round(steps), round(steps), counted_in=step)
        steps = float(SECONDS[word] / gap)
        if word in ("day", "week"):
            return cls(word, steps, int(steps) if steps.is_integer() else None)
        if DAY <= shortest < 2 * DAY:
            return cls(word, steps, 31 if word == "month" else 365)
        return cls(word, steps, 52 if (word, gap) == ("year", WEEK) else None)

    @property
    def is_whole(self) -> bool:
        """Whether it always has the same whole number of steps, clock changes apart."""
        return self.steps == self.parts

    def turns(self, axis: TimeAxis) -> Array:
        """Return the share of the period that has passed at each time."""
        times: Any = axis.index
        if self.counted_in is not None:
            first = np.floor(_phase(self.word, times[:1]) * self.steps + 0.1)
            if self.counted_in.unit == "month":
                first = np.array([(times[0].month - 1) // self.counted_in.size])
            return np.asarray((first + self.counted_in.count(times[0], times)) / self.steps % 1)
        share = _phase(self.word, times)
        if self.slots:
            around = [self.slots[-1] - 1, *self.slots, self.slots[0] + 1]
            return np.asarray(np.interp(share, around, np.arange(-1, self.steps + 1)) / self.steps)
        if self.is_whole:  # Readings at half past are whole steps apart too.
            share -= (share[0] * self.steps + 1e-9) % 1 / self.steps - 1e-9 / self.steps
        return share

    def part(self, axis: TimeAxis) -> NDArray[np.int64]:
        """Return which of its `parts` each time is in."""
        assert self.parts is not None
        if self.word == "month" and not self.is_whole:
            return pd.DatetimeIndex(axis.index).day.to_numpy(np.int64) - 1
        place = self.turns(axis) * self.parts + (0.5 if self.is_whole else 1e-6)
        return np.floor(place).astype(np.int64) % self.parts

    def slip(self, axis: TimeAxis, steps: float, clock: Array | None = None) -> Array:
        """Return how many steps the calendar is ahead of a period of exactly `steps` steps."""
        turns = self.turns(axis)
        ahead = turns - turns[0] - (np.arange(len(axis)) if clock is None else clock) / steps
        return np.asarray(np.round((ahead - np.rint(ahead)) * steps, 6))


def in_steps(word: str, table: Table) -> CalendarPeriod:
    """Measure a period in a table's steps, or in its units of continuous time."""
    if table.unit is None or table.axis.index.dtype.kind not in "Mm":
        return CalendarPeriod.of(word, table.axis)
    return CalendarPeriod(word, SECONDS[word] / table.unit, None)


def _sample_grid(step: Step, origin: Any) -> pd.DatetimeIndex:
    """Lay whole weeks of an uneven step, enough for no holiday to hide one of its times."""
    start = clock(origin)
    end = pd.Index([start + pd.Timedelta(weeks=8)])
    count = int(step.count(start, end)[0])
    return pd.DatetimeIndex(step.times(start, np.arange((count if count >= 16 else 24) + 1)))


def _phase(word: str, times: Any) -> Array:
    local = times + MONDAY if isinstance(times, pd.TimedeltaIndex) else clock(times)
    of_day = ((local - local.normalize()) / pd.Timedelta(days=1)).to_numpy()
    if word == "day":
        return np.array(of_day)
    if word == "week":
        return np.asarray((local.day_of_week.to_numpy() + of_day) / 7)
    if word == "month":
        return np.asarray((local.day.to_numpy() - 1 + of_day) / local.days_in_month.to_numpy())
    days = local.day_of_year.to_numpy() - 1 + of_day
    # In a leap year, 28 and 29 February share one day, so that every other date keeps its place.
    return np.asarray((days - local.is_leap_year * np.clip((days - _FEBRUARY_28) / 2, 0, 1)) / 365)
