"""The columns that `sparse` and `holidays` add to a design."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.series import Table
from bayes_gest.series.spans import day_spans, usual_dating
from bayes_gest.terms.shrunk.calendars import calendar_of
from bayes_gest.terms.shrunk.calls import Holidays, Sparse


@dataclass(frozen=True, eq=False)
class Days:
    """How many of some days, which lie ``offset`` after one holiday's, a row covers."""

    name: str
    offset: int
    days: Array = field(repr=False)

    def counts(self, spans: tuple[Array, Array]) -> Array:
        """Count them in each span of days."""
        first, beyond = (self.days.searchsorted(ends) for ends in spans)
        return np.asarray(beyond - first, float)


class Block(NamedTuple):
    """A term, the start of its own parameters' names, and its columns."""

    call: Sparse | Holidays
    name: str
    parts: Sequence[Any]
    dated: str = "start"
    last_year: int = 0

    def holiday_counts(self, table: Table) -> dict[Days, Array]:
        """Return the columns of holidays, with a value for each time of the axis."""
        if isinstance(self.call, Sparse):
            return {}
        spans = day_spans(table, self.dated)
        if spans[1][-1] > np.datetime64(f"{self.last_year + 1:04}-01-01"):
            raise DataError(
                f"`{self.call.text}` has the holidays up to {self.last_year}, and the times run to "
                f"{table.axis.label(-1)}. Forecast fewer steps."
            )
        return {part: part.counts(spans) for part in self.parts}


def window_suffix(offset: int) -> str:
    """Name a day of a holiday's window."""
    return f"_{'before' if offset < 0 else 'after'}{abs(offset)}" * bool(offset)


def make_blocks(calls: Sequence[Sparse | Holidays], table: Table) -> list[Block]:
    """Find the columns of each term."""
    blocks: list[Block] = []
    for call in calls:
        alike = [other for other in calls if type(other) is type(call)]
        if isinstance(call, Sparse):
            for name in (name for x in call.expressions for name in x.columns):
                if table.is_categorical(name):
                    raise DataError(
                        f"`{call.text}` takes numbers, and `{name}` holds labels. Move it out."
                    )
            name = "sparse" + f"_{alike.index(call) + 1}" * (len(alike) > 1)
            blocks.append(Block(call, name, call.expressions))
            continue
        name = "holidays" + f"_{_word(call.region)}" * (len(alike) > 1)
        if any(block.name == name for block in blocks):
            raise FormulaError(f"The formula has the holidays of {call.region} twice. Drop one.")
        calendar = calendar_of(table, call)
        dated = call.dated or usual_dating(table)[0]
        parts = _windows(call, name, calendar["dates"], day_spans(table, dated)[0][0])
        blocks.append(Block(call, name, parts, dated, calendar["years"][1]))
    return blocks


def _word(name: str) -> str:
    return re.sub(r"\W+", "_", re.sub(r"['\u2019]", "", name)).strip("_").lower()


def _windows(call: Holidays, prefix: str, dates: dict[str, list[str]], first: Any) -> list[Days]:
    """Lay out every holiday that is still to come, whether or not the data have seen it."""
    offsets, parts = sorted(range(-call.before, call.after + 1), key=abs), []
    for name, listed in dates.items():
        days = np.unique(np.array(listed, "datetime64[D]"))
        taken = days[:0]
        for offset in offsets:
            # A holiday may have several days. Each day near them counts once, at its nearest.
            own = np.setdiff1d(days + np.timedelta64(offset, "D"), taken)
            taken = np.r_[taken, own]
            if (own >= first).any():
                parts.append(Days(f"{prefix}_{_word(name)}{window_suffix(offset)}", offset, own))
    return parts
