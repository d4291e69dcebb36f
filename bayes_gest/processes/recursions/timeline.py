"""The order in which a recursion visits a table's rows, and whose memory each one reads."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table


class Tap(NamedTuple):
    """A read of one memory, by its place among them all, at a lag."""

    place: int
    lag: int


class Visits:
    """A visit for each row of a table, and for each step at which a series has no row.

    Visits are in order of time. A *cell* is one step of one series, from its first row to its last,
    and leaves one memory. A *history* has the starting memory in row 0, and then a row for each
    cell. Every lag that reaches before a series began reads row 0, which restarts the series.

    Parameters
    ----------
    table
    y : (n,)
        NaN where nothing is observed. A row with no trials tells nothing either.
    trials, weights : (n,), optional

    Attributes
    ----------
    rows : (visits,)
        The row of each visit; at an absent step, the last row before it.
    is_row, is_observed : (visits,)
    is_complete : bool
        Whether every cell has one visit, and that is observed.
    series : (visits,)
        Numbered in order of their first rows, so that later rows change no number.
    age : (visits,)
        The steps since the series began.
    shares : (visits,)
        What each visit counts for in its cell. They add up to 1 there.
    """

    def __init__(
        self, table: Table, y: Array, trials: Array | None = None, weights: Array | None = None
    ) -> None:
        n = len(table)
        steps = table.steps
        _, first_rows, codes = np.unique(table.groups.codes, return_index=True, return_inverse=True)
        series = np.argsort(np.argsort(first_rows))[codes]
        age = steps - steps[first_rows][codes]
        self._lengths = np.zeros(len(first_rows), np.int64)
        np.maximum.at(self._lengths, series, age + 1)
        self._first_cells = np.cumsum(self._lengths) - self._lengths
        cells = self._first_cells[series] + age

        row_of_cell = np.full(self._lengths.sum(), -1)
        row_of_cell[cells] = np.arange(n)
        absent = np.flatnonzero(row_of_cell < 0)
        present = np.flatnonzero(row_of_cell >= 0)
        rows_before = row_of_cell[present[np.searchsorted(present, absent) - 1]]
        rows = np.concatenate([np.arange(n), rows_before])
        visited_cells = np.concatenate([cells, absent])
        waited = visited_cells - cells[rows]
        visited_steps = steps[rows] + waited
        order = np.argsort(visited_steps, kind="stable")

        self.rows = rows[order]
        self.is_row = order < n
        self.has_absent_steps = len(absent) > 0
        self.has_replicates = len(present) < n
        self.series = series[self.rows]
        self._cells = visited_cells[order]
        self._steps = visited_steps[order]
        self.age = self._cells - self._first_cells[self.series]

        is_observed = ~np.isnan(y) if trials is None else ~np.isnan(y) & (trials > 0)
        self.is_observed = is_observed[self.rows] & self.is_row
        self.is_complete = bool(self.is_observed.all()) and not self.has_replicates
        self.shares = self._share_cells(np.ones(n) if weights is None else weights)
        # A step computes what a visit would leave if it were observed even where it is not. An
        # observed row stands in there, so that the unused result and its derivatives are finite.
        self.response_rows = np.where(self.is_observed, self.rows, is_observed.argmax())
        self.y = y[self.response_rows]
        self.trials = np.ones(len(rows)) if trials is None else trials[self.response_rows]
        self._places: dict[tuple[Sequence[Tap], int], tuple[Array, Array]] = {}

    def _share_cells(self, weights: Array) -> Array:
        """Share a cell among its observed visits by weight, or if it has none, among them all."""
        weights = np.where(self.is_observed, weights[self.rows], 0.0)
        is_gap = np.bincount(self._cells, weights)[self._cells] == 0
        weights = np.where(is_gap, 1.0, weights)
        return np.asarray(weights / np.bincount(self._cells, weights)[self._cells])

    @property
    def series_count(self) -> int:
        """The number of series."""
        return len(self._lengths)

    @cached_property
    def visits_of_rows(self) -> Array:
        """The visit (n,) of each row."""
        return np.flatnonzero(self.is_row)

    @cached_property
    def data(self) -> Array:
        """Each visit's trials, its share, and 1 if it is observed, (visits, 3)."""
        return np.column_stack([self.trials, self.shares, self.is_observed])

    def places(self, taps: tuple[Tap, ...], width: int) -> tuple[Array, Array]:
        """Return the flat places in a history that each visit reads, and those that it adds to."""
        if (taps, width) not in self._places:
            places, lags = np.array(taps, np.int64).reshape(-1, 2).T
            own_row = self._cells[:, None] + 1
            earlier_rows = np.where(self.age[:, None] >= lags, own_row - lags, 0)
            read = earlier_rows * width + places
            self._places[taps, width] = read, own_row * width + np.arange(width)
        return self._places[taps, width]

    def latest(self, reach: int) -> Array:
        """Return the history's rows (series, reach) for each series' last cells, by age % reach."""
        last_age = self._lengths[:, None] - 1
        ages = last_age - (last_age - np.arange(reach)) % reach
        return np.where(ages >= 0, self._first_cells[:, None] + ages + 1, 0)

    def splits_a_cell(self, first: int) -> bool:
        """Tell whether a row from ``first`` on is a replicate of one before it."""
        cells = self._cells[self.is_row]
        return self.has_replicates and bool(np.isin(cells[first:], cells[:first]).any())

    def times_from(self, first: int) -> list[Array]:
        """Return the visits of each time that remain after the rows before ``first``."""
        is_done = self.is_row & (self.rows < first)
        last_age = np.full(self.series_count, -1)
        np.maximum.at(last_age, self.series[is_done], self.age[is_done])
        remaining = np.flatnonzero(
            np.where(self.is_row, ~is_done, self.age > last_age[self.series])
        )
        changes = np.flatnonzero(np.diff(self._steps[remaining], prepend=-1, append=-1))
        return [remaining[start:stop] for start, stop in pairwise(changes)]
