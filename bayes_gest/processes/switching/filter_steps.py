"""The order in which a filter takes the rows of a table.

A *chain* is the rows that share one path: a series, or the whole table. The chains lie end to end.
Each has a step for every row, and a blank step for every time within it that has no row. So two
series, the first with a replicate at time 0 and the second with no row at time 1, make

    time   0      0       1        0      1        2
    row    0      1       3        2      blank    4
    kind   START  REPEAT  ADVANCE  START  ADVANCE  ADVANCE

One series with a row at every time has a step for each row, and nothing is rearranged.
"""

from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, keep
from bayes_gest.data import Table
from bayes_gest.processes.switching.layout import is_constant

START, ADVANCE, REPEAT = range(3)
"""A step begins a chain, moves on to its next time, or stays at the time of the step before."""


class FilterSteps:
    """The m steps over the n rows of a table, with a chain for each series or one for them all.

    Attributes
    ----------
    chain, time, kind : (m,)
    row : (m,)
        Each step's row. A blank step borrows the row before it, whose covariates stand in.
    is_blank : (m,)
    of_row : (n,)
        Each row's step.
    has_repeats : bool
        Whether some time of a chain has several rows.
    is_plain : bool
        Whether there is one chain, in which step t is row t and time t.
    """

    def __init__(self, table: Table, *, by_series: bool) -> None:
        chains = table.groups.codes if by_series else np.zeros(len(table), np.int64)
        order = np.argsort(chains, kind="stable")
        times = table.steps[order]
        is_last = np.append(np.diff(chains[order]) != 0, True)
        blanks_after = np.where(is_last, 0, np.maximum(np.diff(times, append=0) - 1, 0))
        counts = 1 + blanks_after
        self.row = np.repeat(order, counts)
        self.of_row = np.empty(len(table), np.int64)
        self.of_row[order] = counts.cumsum() - counts
        since_row = np.arange(len(self.row)) - self.of_row[self.row]
        self.is_blank = since_row > 0
        self.chain = chains[self.row]
        self.time = table.steps[self.row] + since_row
        self.kind = np.where(np.diff(self.time, prepend=-1) == 0, REPEAT, ADVANCE)
        self.kind[np.diff(self.chain, prepend=-1) != 0] = START
        self.has_repeats = bool((self.kind == REPEAT).any())
        self.is_plain = bool((self.kind[1:] == ADVANCE).all() and not self.is_blank.any())

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def spans(self) -> list[range]:
        """The steps of each chain."""
        edges = [*np.flatnonzero(self.kind == START).tolist(), len(self)]
        return list(map(range, edges[:-1], edges[1:]))

    @cached_property
    def openings(self) -> Array:
        """The first step at each time of each chain."""
        return np.flatnonzero(self.kind != REPEAT)

    @cached_property
    def closings(self) -> Array:
        """The last step at each of those times."""
        return np.append(self.openings[1:], len(self)) - 1

    @cached_property
    def cell(self) -> Array:
        """Each step's place (m,) among those times."""
        return np.cumsum(self.kind != REPEAT) - 1

    @cached_property
    def next_time(self) -> Array:
        """The time (m,) that each step leads to, if there is one chain."""
        return np.append(self.time[1:], self.time[-1] + 1)

    def first_marked(self, marks: Array) -> Array:
        """Return each chain's first step that is marked, or m if it has none."""
        positions = np.where(marks, np.arange(len(self)), len(self))
        return np.minimum.reduceat(positions, np.flatnonzero(self.kind == START))

    def last_marked(self, marks: Array) -> Array:
        """Return each chain's last step that is marked, or -1 if it has none."""
        positions = np.where(marks, np.arange(len(self)), -1)
        return np.maximum.reduceat(positions, np.flatnonzero(self.kind == START))

    def spread(self, by_row: Tensor, hold: Hold = keep) -> Tensor:
        """Take an array (1 or n, ...) to the steps."""
        if self.is_plain or is_constant(by_row):
            return by_row
        return by_row[hold("", self.row)]

    def responses(self, y: Tensor, hold: Hold = keep) -> Tensor:
        """Take responses (n, p) to the steps, with NaN at the blank ones."""
        if self.is_plain:
            return y
        return y[hold("", self.row)] + hold("", np.where(self.is_blank, np.nan, 0.0)[:, None])

    def at_rows(self, by_step: Tensor, hold: Hold = keep) -> Tensor:
        """Take an array (m, ...) back to the rows."""
        return by_step if self.is_plain else by_step[hold("", self.of_row)]

    def after_rows(self, by_step: Array) -> Array:
        """Do the same from the last step of each row's time, which has seen all its rows."""
        return by_step if self.is_plain else by_step[self.closings[self.cell[self.of_row]]]
