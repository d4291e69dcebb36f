"""The times of a series, one for each step of a model."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.arguments import whole_number
from bayes_gest.data.limits import MAX_PERIODS_PER_ROW, MAX_ROWS, calendar_fits, check_rows
from bayes_gest.data.time.parsing import Notation, read_times, spell_time
from bayes_gest.data.time.patterns import choose_step, is_guess
from bayes_gest.data.time.step import Step
from bayes_gest.data.time.zones import utc_offsets, written_zone, zone_name, zone_named
from bayes_gest.errors import DataError, DataWarning, warn

_ZONED = "dates with a time zone"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Increasing times and the step that continues them.

    `name` is what the data called the time. With `spacing="calendar"` the times are one step
    apart; with `"rows"` they are the user's own labels. Later rows can correct `step`, and
    then `first_step` is the one that the model was built on.
    """

    _times: pd.Index
    step: Step
    spacing: str
    name: str
    notation: Notation = field(default_factory=Notation)
    first_step: Step | None = None

    def __len__(self) -> int:
        return len(self._times)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TimeAxis) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((len(self), self.step, self.spacing, self.name))

    @property
    def index(self) -> pd.Index:
        """The times, named "time"."""
        return self._times.rename("time")

    @property
    def has_dates(self) -> bool:
        """Whether the times are dates."""
        return isinstance(self._times, pd.DatetimeIndex)

    @property
    def is_uneven(self) -> bool:
        """Whether the dates keep to the step so loosely that their continuation is a guess."""
        return isinstance(self._times, pd.DatetimeIndex) and is_guess(self.step, self._times)

    def describe_step(self) -> str:
        """Say what one step is."""
        if self.spacing == "calendar" or self.step.unit == "label":
            return f"in steps of {self.step}"
        return f"one step a row, continued in steps of {self.step}"

    def future(self, steps: int) -> pd.Index:
        """Return the next `steps` times."""
        check_rows(whole_number(steps, "steps", 0, error=DataError), "The forecast would have")
        origin = 0 if self.spacing == "calendar" else len(self) - 1
        counts = np.arange(len(self), len(self) + steps) - origin
        return self._grid(origin, counts).rename("time")

    def typical_gap(self) -> Any:
        """Return a unit for `lengths`: 1 for numbers, and for dates their median gap."""
        times: Any = self._times
        if self.step.unit == "label":
            raise DataError(
                f"Elapsed time needs dates or numbers, but `{self.name}` holds text such as "
                f"{times[0]!r}. Name the time column with time=."
            )
        if times.dtype.kind not in "if" and len(times) < 2:
            raise DataError("Elapsed time needs two dates or more, to find their typical gap.")
        return 1.0 if times.dtype.kind in "if" else (times[1:] - times[:-1]).median()

    def lengths(self, unit: Any = None) -> NDArray[np.float64]:
        """Return the length of the step into each time: 1, or the elapsed time in ``unit``s."""
        times: Any = self._times
        if unit is None:
            return np.ones(len(self))
        return np.append(1.0, np.asarray((times[1:] - times[:-1]) / unit, float))

    def label(self, position: int) -> str:
        """Write the time at a position, as in "1972-03"."""
        time = self._times[position]
        if self.step.unit == "month":
            if (self.notation.periods or "").startswith(("Q", "Y")):
                return str(time.to_period(self.notation.periods))
            return f"{time.year:04}" if self.step.size == 12 else f"{time.year:04}-{time.month:02}"
        return spell_time(time)

    def position(self, when: Any, *, onward: bool = False) -> int:
        """Find a time. A year, quarter, month or day stands for the first time within it.

        With `onward`, a moment between two times stands for the later one.
        """
        if self.step.unit == "label":
            if when not in self._times:
                raise self.outside(when)
            return int(np.argmax(self._times == when))
        start, end = self.span(when)
        position = int(self._times.searchsorted(start))
        if position < len(self) and self._times[position] <= end:
            return position
        if position and self.notation.periods:
            before = self._times[position - 1].to_period(self.notation.periods)
            if end <= before.end_time:
                return position - 1
        if position in (0, len(self)):
            raise self.outside(when)
        if onward:
            return position
        raise DataError(
            f"{when!r} is not a time in the data: it falls between {self.label(position - 1)} and "
            f"{self.label(position)}. Use one of those."
        )

    def find(self, times: pd.Index) -> NDArray[np.int64]:
        """Return the position of each time, or -1 if the axis does not have it."""
        times = self.conform(times)
        if self.spacing == "rows":
            return self._times.get_indexer(times)
        origin = self._times[0]
        positions = self.step.count(origin, times)
        is_found = (positions >= 0) & (positions < len(self))
        if is_found.any():
            is_found[is_found] = ~self.step.strays(origin, times[is_found])
        return np.where(is_found, positions, -1)

    def head(self, count: int) -> "TimeAxis":
        """Return the axis of the first `count` times."""
        return replace(self, _times=self._times[:count])

    def continued(self, steps: int) -> "TimeAxis":
        """Return the axis lengthened by its next `steps` times."""
        return replace(self, _times=self._times.append(self.future(steps)))

    def read(self, values: pd.Index | pd.Series, name: str | None = None) -> pd.Index:
        """Read other times as this axis's own were read."""
        times = read_times(values, name or self.name, _kind(self._times), self.notation)
        # Times that were converted to UTC say nothing of the local clock.
        is_converted = str(getattr(values.dtype, "tz", None)) == "UTC"
        return self.conform(times) if is_converted else times

    def conform(self, times: pd.Index) -> pd.Index:
        """Express other times as this axis does, or say why they are not of its kind."""
        given: Any = times
        existing: Any = self._times
        if _kind(given) != _kind(existing):
            raise DataError(
                f"The time axis `{self.name}` holds {_kind(existing)}, such as {self.label(-1)}, "
                f"but was given {_kind(given)}, such as {spell_time(given[0])}."
            )
        return given.tz_convert(existing.tz) if getattr(existing, "tz", None) else given

    def corrected(self, times: pd.Index) -> "TimeAxis":
        """Return the axis with the clock or the step that only these later times show, if any."""
        existing: Any = self._times
        if zone := self._zone_through(times):
            return replace(self, _times=existing.tz_convert(zone))
        if not self.has_dates or len(self) < 2 or self.spacing == "rows":
            return self
        times = self.conform(times)
        if times[0] <= existing[-1] or self._holds(self.step, times):
            return self
        step = self._truer_step(existing.append(times))
        return self if step is None else self._with(existing, step)

    def extended(self, times: pd.Index) -> tuple["TimeAxis", NDArray[np.int64]]:
        """Add sorted times after the end; return the longer axis and where they are on it."""
        truer = self.corrected(times)
        if truer is not self:
            return truer.extended(times)
        times = self.conform(times)
        has_labels = self.step.unit == "label"
        early = times.isin(self._times) if has_labels else times <= self._times[-1]
        if early.any():
            raise DataError(
                f"New rows must come after the last time, {self.label(-1)}, but one is at "
                f"{spell_time(times[early][0])}. Give only new rows, each with its time."
            )
        joined = self._times.append(times)
        if self.spacing == "rows":
            is_pattern = self.step.unit in ("offset", "weekly", "monthly")
            keeps_step = is_pattern and self._holds(self.step, joined)
            step = self.step if keeps_step else choose_step(joined, self.name, "rows")
            return self._with(joined, step), np.arange(len(self), len(joined))
        positions = self.step.count(self._times[0], times)
        self._check_size(int(positions[-1]) + 1, times)
        strays = self.step.strays(self._times[0], times)
        strays |= np.diff(positions, prepend=len(self) - 1) < 1
        if strays.any():
            raise self._off_grid(times[strays][0])
        absent = np.setdiff1d(np.arange(len(self), positions[-1]), positions, assume_unique=True)
        if absent.size:
            joined = joined.append(self._grid(0, absent)).sort_values()
        return replace(self, _times=joined), positions

    def including(self, times: pd.Index) -> tuple["TimeAxis", NDArray[np.int64], NDArray[np.int64]]:
        """Add sorted times anywhere; return the axis, and where the old times and those are."""
        conformed = self.conform(times)
        if self.step.unit == "label":
            is_later = ~conformed.isin(self._times)
        else:
            is_later = conformed > self._times[-1]
        positions = np.empty(len(times), np.int64)
        axis = self
        if is_later.any():
            axis, positions[is_later] = self.extended(times[is_later])
        if is_later.all():
            return axis, np.arange(len(self)), positions
        earlier = axis.conform(times[~is_later])
        wider = axis._widened(earlier[axis.find(earlier) < 0])
        moved = wider._times.get_indexer(axis._times)
        positions[is_later] = moved[positions[is_later]]
        positions[~is_later] = wider.find(earlier)
        return wider, moved[: len(self)], positions

    def _widened(self, times: pd.Index) -> "TimeAxis":
        """Add sorted times that lie before the end, and on a calendar, any steps between."""
        if not len(times):
            return self
        if self.spacing == "rows":
            joined = self._times.append(times).sort_values()
            return self._with(joined, choose_step(joined, self.name, "rows"))
        counts = self.step.count(self._times[0], times)
        strays = self.step.strays(self._times[0], times) | (counts >= 0)
        if strays.any():
            raise self._off_grid(times[strays][0])
        self._check_size(len(self) - int(counts[0]), times)
        return replace(self, _times=self._grid(0, np.arange(counts[0], 0)).append(self._times))

    def _off_grid(self, time: Any) -> DataError:
        return DataError(
            f"`{self.name}` is {spell_time(time)}, which is off the grid that runs from "
            f"{spell_time(self._times[0])} in steps of {self.step}. Correct it, or build the model "
            'with spacing="rows".'
        )

    def to_dict(self) -> dict[str, Any]:
        """Describe the axis in values that JSON can hold."""
        times: Any = self._times
        zone = getattr(times, "tz", None)
        return {
            "name": self.name,
            "spacing": self.spacing,
            "step": asdict(self.step),
            "first_step": self.first_step and asdict(self.first_step),
            "notation": asdict(self.notation),
            "dtype": _dtype(times),
            "zone": zone and zone_name(zone),
            "values": (times.asi8 if times.dtype.kind in "mM" else times).tolist(),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "TimeAxis":
        """Rebuild an axis from `to_dict`."""
        times: Any
        if stored["dtype"] == "str":
            times = pd.Index(stored["values"], dtype="str")
        else:
            times = pd.Index(np.array(stored["values"]).astype(stored["dtype"]))
        if stored["zone"]:
            times = times.tz_localize("UTC").tz_convert(zone_named(stored["zone"]))
        step, first = (stored.get(key) and Step(**stored[key]) for key in ("step", "first_step"))
        notation = Notation(**stored.get("notation", {}))
        return cls(times, cast(Step, step), stored["spacing"], stored["name"], notation, first)

    def _with(self, times: pd.Index, step: Step) -> "TimeAxis":
        first = self.first_step or (None if step == self.step else self.step)
        return replace(self, _times=times, step=step, first_step=first)

    def _holds(self, step: Step, times: pd.Index) -> bool:
        return not step.strays(self._times[0], times).any()

    def _truer_step(self, joined: pd.Index) -> Step | None:
        """Find a step that the earlier times could not show, and that keeps their positions."""
        try:
            step = choose_step(joined, self.name, "calendar")
        except DataError:
            return None
        counts = step.count(joined[0], joined)
        in_place = counts[len(self) - 1] == len(self) - 1 and (np.diff(counts) > 0).all()
        return step if in_place and self._holds(step, joined) else None

    def _zone_through(self, times: Any) -> datetime.tzinfo | None:
        """Return the written clock that goes on through later times, if these change it."""
        existing: Any = self._times
        if not (self.notation.offsets and _kind(times) == _kind(existing) == _ZONED):
            return None
        converted = times.tz_convert(existing.tz)
        if converted.min() <= existing[-1] or utc_offsets(times).equals(utc_offsets(converted)):
            return None
        offsets = utc_offsets(existing).append(utc_offsets(times))
        return written_zone(existing.append(converted), offsets)

    def _grid(self, origin: int, counts: NDArray[np.int64]) -> pd.Index:
        try:
            times: Any = self.step.times(self._times[origin], counts)
            return times.as_unit(self._times.unit) if hasattr(self._times, "unit") else times
        except (OverflowError, ValueError) as error:
            raise DataError(
                f"{counts[-1]:,} steps of {self.step} pass the last time that pandas can hold."
            ) from error

    def _check_size(self, periods: int, times: pd.Index) -> None:
        rows = len(self) + len(times)
        if calendar_fits(periods, rows):
            return
        joined: Any = self._times[-1:].append(times)
        gaps = joined[1:] - joined[:-1]
        closest, widest = (
            f"{spell_time(joined[row])} and {spell_time(joined[row + 1])}"
            for row in (gaps.argmin(), gaps.argmax())
        )
        raise DataError(
            f"In steps of {self.step}, `{self.name}` needs a calendar of {periods:,} periods for "
            f"{rows:,} rows; the limit is {MAX_PERIODS_PER_ROW} a row and {MAX_ROWS:,} in all. The "
            f"closest times are {closest}, and the widest gap is between {widest}. Correct or "
            'round the times, or pass spacing="rows" to take one step a row.'
        )

    def span(self, when: Any, *, as_written: bool = False) -> tuple[Any, Any]:
        """Return the first and last moments that `when` stands for.

        In monthly data any date stands for its month, unless it is taken ``as_written``. A
        timestamp that is one of the times is then that moment alone, even at midnight.
        """
        if isinstance(self._times, pd.TimedeltaIndex) and isinstance(when, str):
            when = pd.to_timedelta([when], errors="coerce")[0]
        period = when if isinstance(when, pd.Period) else self.notation.own_period(when)
        if period is None and self.has_dates and re.fullmatch(r"\d{4}", str(when)):
            period = pd.Period(str(when), "Y")
            if re.match("Q-(?!DEC)", self.notation.periods or ""):
                warn(
                    f"{when!r} is read as the calendar year, but the quarters are fiscal. Name a "
                    f'quarter, as in "{when}Q1".',
                    DataWarning,
                )
        given = when if period is None else period.start_time
        times: Any = self.read(pd.Series([given]), "when")
        zone = getattr(self._times, "tz", None)
        if self.has_dates and _kind(times) == "dates":
            start = times[0]
            is_monthly = (self.step.unit, self.step.size) == ("month", 1)
            resolution = _resolution(when, start, is_monthly=is_monthly and not as_written)
            is_timestamp = isinstance(when, datetime.datetime | np.datetime64)
            if as_written and is_timestamp and start in self._times:
                resolution = None
            if period is None and resolution:
                period = start.to_period(resolution)
            ends = [start, start] if period is None else [period.start_time, period.end_time]
            first, last = (
                end.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") for end in ends
            )
            return first, last
        time = self.conform(times)[0]
        slack = 0.1 * self.step.size if self._times.dtype.kind == "f" else 0
        if slack and self.spacing == "rows":
            slack = 1e-11 * abs(time)
        return (time - slack, time + slack) if slack else (time, time)

    def outside(self, when: Any) -> DataError:
        """Return the error for a time that the axis does not reach."""
        return DataError(
            f"{when!r} is outside the data, which run from {self.label(0)} to {self.label(-1)}."
        )


def _resolution(when: Any, start: pd.Timestamp, *, is_monthly: bool) -> str | None:
    """Give the pandas code of the period that a date was written to."""
    text = when if isinstance(when, str) else spell_time(start)
    if re.search(r"(?i)Q[1-4]", text):
        return "Q"
    if is_monthly:
        return "M"
    if ":" in text:
        return None
    if "W" in text and len(text) <= 8:
        return "W"
    return "M" if start.day == 1 and len(re.findall(r"\d{1,4}|[A-Za-z]{3,}", text)) < 3 else "D"


def _dtype(times: Any) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return f"datetime64[{times.unit}]"
    return "str" if _kind(times) == "text" else str(times.dtype)


def _kind(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "dates" if times.tz is None else _ZONED
    return {"m": "durations", "i": "numbers", "f": "numbers"}.get(times.dtype.kind, "text")
