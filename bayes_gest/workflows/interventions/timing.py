"""Which times an intervention affected: not at all, perhaps in part, or wholly.

A row stands for a stretch of time. It is fitted only if that is surely over by the start, and
counted only if it surely lies between the start and the end. A time that names one row, as its own
date does, stands for the whole of that row.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.spans import day_spans, evident_dating, has_spans
from bayes_gest.data.time.step import days_of

_BREAK = 1.5
"""A gap of more than so many usual ones holds a break, such as a weekend, that is in no row."""
_END_SLACK_PARTS = 1000
"""A row is over with less than one part in so many left, so that an end at 23:59 covers its day."""


class Onset(NamedTuple):
    """The first position on the axis that may be affected, and the first that wholly is."""

    hidden: int
    counted: int


class Ending(NamedTuple):
    """The position after the last that is wholly affected, and whether it may be so in part."""

    stop: int
    is_partial: bool


class Coverage:
    """The earliest moment at which each time's rows may begin, and the latest when they may end."""

    def __init__(self, table: Table) -> None:
        self.axis = table.axis
        self.has_order = self.axis.step.unit != "label"
        if self.has_order:
            self.begins, self.ends = _bounds(table)

    def onset(self, when: Any) -> Onset:
        """Place the start of an intervention."""
        if not self.has_order:
            position = self.axis.position(when)
            return Onset(position, position)
        first, _, named = self._read(when)
        counted = int((self.begins < first).sum()) if named is None else named
        over = int((self.ends <= first).sum())
        return Onset(min(over, counted), counted)

    def ending(self, when: Any) -> Ending:
        """Place its end."""
        if not self.has_order:
            return Ending(self.axis.position(when) + 1, False)
        _, last, named = self._read(when)
        if named is not None:
            return Ending(named + 1, False)
        nearly_over = self.ends - (self.ends - self.begins) / _END_SLACK_PARTS
        stop = int((nearly_over <= last).sum())
        return Ending(stop, stop < (self.axis.index <= last).sum())

    def _read(self, when: Any) -> tuple[Any, Any, int | None]:
        """Return the first and last moments of a time, and the position that it names, if any."""
        times: Any = self.axis.index
        first, last = self.axis.span(when, as_written=True)
        within = np.flatnonzero((times >= first) & (times <= last))
        if not len(within) and (last < self.begins[0] or first >= self.ends[-1]):
            raise self.axis.outside(when)
        named = int(within[0]) if len(within) == 1 else None
        if named is not None and not self.axis.has_dates:
            first = times[named]  # which a fraction may give only roughly
        return first, last, named


def _bounds(table: Table) -> tuple[Any, Any]:
    times: Any = table.axis.index
    if table.unit is not None or len(times) < 2:
        # In continuous time a row is a moment, but a bare date may be any moment of its day.
        if table.axis.has_dates and (times == times.normalize()).all():
            return times, _midnights(days_of(times) + np.timedelta64(1, "D"), times)
        return times, times
    if not has_spans(table):
        return times, _next_times(times)
    dated = evident_dating(table)
    if dated is not None:
        first_days, days_after = day_spans(table, dated)
        return _midnights(first_days, times), _midnights(days_after, times)
    # Nothing in a week's date says whether that is its first day or its last.
    begins = _midnights(day_spans(table, "end")[0], times)
    if table.axis.step.unit == "month":
        return begins, _midnights(day_spans(table, "start")[1], times)
    return begins, _next_times(times)


def _next_times(times: Any) -> Any:
    """Return the time that follows each, or before a break, the time that usually would."""
    gaps = times[1:] - times[:-1]
    usual = gaps.sort_values()[(len(gaps) - 1) // 2]
    following = times[1:].where(gaps <= _BREAK * usual, times[:-1] + usual)
    return following.append(times[-1:] + usual)


def _midnights(days: Array, times: Any) -> pd.DatetimeIndex:
    """Return the first moments of some days, in the zone of the times."""
    summer = np.ones(len(days), bool)  # A midnight that occurs twice is taken in summer time.
    return pd.DatetimeIndex(days).tz_localize(
        times.tz, ambiguous=summer, nonexistent="shift_forward"
    )
