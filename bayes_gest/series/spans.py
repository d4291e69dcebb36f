"""The days that each row covers."""

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.series.step import DAY, clock, days_of, months_of
from bayes_gest.series.table import Table

_ONE = np.timedelta64(1, "D")


def has_spans(table: Table) -> bool:
    """Tell whether a row stands for several days, as a week does, and not for a day or a moment."""
    axis, step = table.axis, table.axis.step
    if not axis.has_dates or table.unit is not None or step.unit in ("weekday", "weekly"):
        return False
    if step.unit in ("elapsed", "clock"):
        return step.size >= 2e9 * DAY
    # A frequency of pandas' may be business days, of which few are more than a weekend apart.
    return step.unit != "offset" or bool(np.median(np.diff(days_of(axis.future(9)))) > 4 * _ONE)


def usual_dating(table: Table) -> tuple[str, bool]:
    """Say whether spans are dated by their "start" or their "end", and whether that is certain."""
    axis, step = table.axis, table.axis.step
    first = pd.Timestamp(clock(axis.index[0]))
    if axis.notation.periods:
        return "start", True
    if step.unit in ("elapsed", "clock"):
        is_weekly = step.size % (7e9 * DAY) == 0
        is_late = is_weekly and first.weekday() >= 4
        return "end" if is_late else "start", is_weekly and first.weekday() == 0
    if step.unit == "month":
        is_late = step.anchor == "last weekday" or first.day >= 28
        if step.size == 3 and first.month % 3 == 0 and not is_late:
            return "end", False  # a quarter by its last month, or a season by its first
        return "end" if is_late else "start", step.size == 1 or is_late or first.day == 1
    return "start", False


def day_spans(table: Table, dated: str) -> tuple[Array, Array]:
    """Return the first day of each time on the axis, and the day after its last."""
    axis, step = table.axis, table.axis.step
    days = days_of(axis.index)
    if not has_spans(table):
        return days, days + _ONE
    is_end = dated == "end"
    if step.unit == "month":
        first = months_of(axis.index) - is_end * (int(step.size) - 1)
        ends = np.array([first, first + int(step.size)]).astype("datetime64[M]")
        return ends[0].astype("datetime64[D]"), ends[1].astype("datetime64[D]")
    if step.unit in ("elapsed", "clock"):
        length = round(step.size / (1e9 * DAY)) * _ONE
        first = days - is_end * (length - _ONE)
        return first, first + length
    edges = np.r_[days, days_of(axis.future(1))]
    if is_end:
        edges = np.r_[days[0] - (edges[1] - days[0]), days] + _ONE
    return edges[:-1], edges[1:]
