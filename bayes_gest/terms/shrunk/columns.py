"""The columns that `sparse`, `holidays` and `distributed` add to a design."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.spans import day_spans, joined_spans
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.terms.shrunk.calendars import as_word, calendar_of, dating_of
from bayes_gest.terms.shrunk.calls import DistributedLag, Holidays, ShrunkCall, Sparse
from bayes_gest.terms.shrunk.distributed import CrossBasis, CrossColumn


@dataclass(frozen=True, eq=False)
class Days:
    """The days that lie ``offset`` after one holiday's, and the share that it has of each."""

    name: str
    offset: int
    days: Array = field(repr=False)
    shares: Array = field(repr=False)

    def counts(self, spans: tuple[Array, Array]) -> Array:
        """Add up the shares in each span of days."""
        first, beyond = (self.days.searchsorted(ends) for ends in spans)
        totals = np.r_[0.0, np.cumsum(self.shares)]
        return np.asarray(totals[beyond] - totals[first])


class ShrunkBlock(NamedTuple):
    """A term, the prefix of its hyperparameters' names, and its columns."""

    call: ShrunkCall
    name: str
    parts: Sequence[Any]
    dated: str = "start"
    last_year: int = 0

    def holiday_counts(self, table: Table) -> dict[Days, Array]:
        """Return the columns of holidays, with a value for each time of the axis."""
        if not isinstance(self.call, Holidays):
            return {}
        spans = day_spans(table, self.dated)
        if self.call.overlap == "share":
            spans = joined_spans(spans, self.dated)
        reach = spans[1][-1] + np.timedelta64(self.call.before, "D")
        if reach > np.datetime64(f"{self.last_year + 1:04}-01-01"):
            raise DataError(
                f"`{self.call.text}` has the holidays up to {self.last_year}, and the row at "
                f"{table.axis.label(-1)} needs later ones. Stop sooner, or give the holidays as a "
                "column."
            )
        return {part: part.counts(spans) for part in self.parts}


def window_suffix(offset: int) -> str:
    """Name a day of a holiday's window."""
    if not offset:
        return ""
    return f"_{'before' if offset < 0 else 'after'}{abs(offset)}"


def make_blocks(calls: Sequence[ShrunkCall], table: Table) -> list[ShrunkBlock]:
    """Find the columns of each term."""
    names = _block_names(calls)
    windows = {
        name: _windows(call, name, table)
        for name, call in zip(names, calls, strict=True)
        if isinstance(call, Holidays)
    }
    sharing = [
        part
        for name, call in zip(names, calls, strict=True)
        if isinstance(call, Holidays) and call.overlap == "share"
        for part in windows[name]
    ]
    shared = dict(zip(sharing, _share_days(sharing), strict=True))
    blocks = []
    for name, call in zip(names, calls, strict=True):
        if isinstance(call, Sparse):
            _refuse_labels(call, table)
            blocks.append(ShrunkBlock(call, name, call.expressions))
            continue
        if isinstance(call, DistributedLag):
            _refuse_labels(call, table)
            basis = CrossBasis(call, table)
            columns = [CrossColumn(basis, j, f"{name}_{x}") for j, x in enumerate(basis.suffixes)]
            blocks.append(ShrunkBlock(call, name, columns))
            continue
        dated = dating_of(table, call)
        first_day = day_spans(table, dated)[0][0]
        # Every holiday that is still to come has a column, whether or not the data have seen it.
        parts = [shared.get(part, part) for part in windows[name]]
        parts = [part for part in parts if (part.days >= first_day).any()]
        blocks.append(ShrunkBlock(call, name, parts, dated, calendar_of(table, call)["years"][1]))
    return blocks


def _block_names(calls: Sequence[ShrunkCall]) -> list[str]:
    names = []
    for call in calls:
        alike = [other for other in calls if type(other) is type(call)]
        if isinstance(call, Sparse):
            names.append("sparse" if len(alike) == 1 else f"sparse_{alike.index(call) + 1}")
            continue
        if isinstance(call, DistributedLag):
            lagged = [other for other in calls if isinstance(other, DistributedLag)]
            twins = [other for other in lagged if _lagged_word(other) == _lagged_word(call)]
            number = f"_{twins.index(call) + 1}" if len(twins) > 1 else ""
            names.append(f"distributed_{_lagged_word(call)}{number}")
            continue
        name = "holidays" if len(alike) == 1 else f"holidays_{as_word(call.region)}"
        if name in names:
            raise FormulaError(f"The formula has the holidays of {call.region} twice. Drop one.")
        names.append(name)
    return names


def _lagged_word(call: DistributedLag) -> str:
    """Spell the covariate without its symbols, so that max(x, 1) and max(x, -1) are alike."""
    return re.sub(r"\W+", "_", call.x.text).strip("_")


def _refuse_labels(call: Sparse | DistributedLag, table: Table) -> None:
    for name in dict.fromkeys(name for read in call.expressions for name in read.columns):
        if table.is_categorical(name):
            raise DataError(f"`{call.text}` takes numbers, and `{name}` holds labels. Move it out.")


def _windows(call: Holidays, prefix: str, table: Table) -> list[Days]:
    """Lay out each holiday and its window as if there were no other."""
    calendar = calendar_of(table, call)
    # A row of several days counts a holiday that has a substitute once, on the substitute.
    counts_once = call.overlap == "share" and dating_of(table, call) != "day"
    replaced = calendar.get("replaced", {}) if counts_once else {}
    parts = []
    for name, dates in calendar["dates"].items():
        days = np.array(sorted(set(dates).difference(replaced.get(name, ()))), "datetime64[D]")
        taken = days[:0]
        for offset in sorted(range(-call.before, call.after + 1), key=abs):
            # A holiday may have several days. Each day near them counts once, at its nearest.
            near = np.setdiff1d(days + np.timedelta64(offset, "D"), taken)
            taken = np.r_[taken, near]
            column = f"{prefix}_{as_word(name)}{window_suffix(offset)}"
            parts.append(Days(column, offset, near, np.ones(len(near))))
    return parts


def _share_days(parts: Sequence[Days]) -> list[Days]:
    """Give each day to the holiday that is nearest, and in equal shares to those equally near."""
    if not parts:
        return []
    sizes = [len(part.days) for part in parts]
    distances = np.repeat([abs(part.offset) for part in parts], sizes)
    days, day_numbers = np.unique(np.concatenate([x.days for x in parts]), return_inverse=True)
    least = np.full(len(days), np.inf)
    np.minimum.at(least, day_numbers, distances)
    is_nearest = distances == least[day_numbers]
    shares = is_nearest / np.bincount(day_numbers, is_nearest)[day_numbers]
    return [
        replace(part, days=part.days[share > 0], shares=share[share > 0])
        for part, share in zip(parts, np.split(shares, np.cumsum(sizes)[:-1]), strict=True)
    ]
