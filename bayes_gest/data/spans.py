"""The days that each row covers."""

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.table import Table
from bayes_gest.data.time.step import DAY, clock, days_of, months_of

_ONE_DAY = np.timedelta64(1, "D")
# From this day of the month on, a date counts as the end of its month.
_MONTH_END_FROM = 28
# The days that mark the middle of a month.
_MID_MONTH = 14, 15, 16


def has_spans(table: Table) -> bool:
    """Tell whether a row stands for several days, as a week does, and not for a day or a moment."""
    axis = table.axis
    step = table.axis.step
    if not axis.has_dates or table.unit is not None or step.unit in ("weekday", "weekly"):
        return False
    if step.unit in ("elapsed", "clock"):
        return step.size >= 2e9 * DAY
    # A frequency of pandas' may be business days, of which few are more than a weekend apart.
    return step.unit != "offset" or bool(np.median(np.diff(days_of(axis.future(9)))) > 4 * _ONE_DAY)


def is_monthly(table: Table) -> bool:
    """Tell whether each row is one month."""
    step = table.axis.step
    return has_spans(table) and step.unit == "month" and step.size == 1


def is_inside_months(table: Table) -> bool:
    """Tell whether each row is one month, with a date that neither starts nor ends a month."""
    anchor = table.axis.step.anchor
    return is_monthly(table) and isinstance(anchor, int) and 1 < anchor < _MONTH_END_FROM


def evident_dating(table: Table) -> str | None:
    """Say whether rows are dated by their "start", "end" or "month", if the dates show it.

    Weekly dates never show it: pandas dates a week by its last day, most databases by its first.
    """
    axis = table.axis
    step = table.axis.step
    if axis.notation.periods:
        return "start"
    if step.unit != "month":
        return None
    if is_inside_months(table):
        return "month" if step.anchor in _MID_MONTH else None
    if step.size == 1:
        return "month"
    first = pd.Timestamp(clock(axis.index[0]))
    if step.anchor == "last weekday" or first.day >= _MONTH_END_FROM:
        return "end"
    # 1 March may be a quarter by its last month, or a season by its first.
    if 12 % step.size == 0 and first.month % step.size == 0:
        return None
    return "start" if step.anchor == "first weekday" or first.day == 1 else None


def day_spans(table: Table, dated: str) -> tuple[Array, Array]:
    """Return the first day of each time on the axis, and the day after its last."""
    axis = table.axis
    step = table.axis.step
    days = days_of(axis.index)
    if dated == "day" or not has_spans(table):
        return days, days + _ONE_DAY
    is_end = dated == "end"
    if is_inside_months(table) and dated != "month":
        edges = days_of(step.times(axis.index[0], np.arange(len(days) + 1) - is_end))
        edges = edges + is_end * _ONE_DAY
        return edges[:-1], edges[1:]
    if step.unit == "month":
        first = months_of(axis.index) - is_end * (int(step.size) - 1)
        ends = np.array([first, first + int(step.size)]).astype("datetime64[M]")
        return ends[0].astype("datetime64[D]"), ends[1].astype("datetime64[D]")
    if step.unit in ("elapsed", "clock"):
        length = round(step.size / (1e9 * DAY)) * _ONE_DAY
        first = days - is_end * (length - _ONE_DAY)
        return first, first + length
    edges = np.r_[days, days_of(axis.future(1))]
    if is_end:
        edges = np.r_[days[0] - (edges[1] - days[0]), days] + _ONE_DAY
    return edges[:-1], edges[1:]


def joined_spans(spans: tuple[Array, Array], dated: str) -> tuple[Array, Array]:
    """Let uneven rows, such as retail months of 4 or 5 weeks, meet with no overlap or short gap."""
    starts = spans[0].copy()
    ends = spans[1].copy()
    is_joined = 2 * (starts[1:] - ends[:-1]) <= (ends - starts)[:-1]
    if dated == "start":
        ends[:-1][is_joined] = starts[1:][is_joined]
    elif dated == "end":
        starts[1:][is_joined] = ends[:-1][is_joined]
    return starts, ends
