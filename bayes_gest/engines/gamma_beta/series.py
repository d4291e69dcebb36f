"""Where each series' level starts, and the order in which the filter meets a table's rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
from bayes_gest.data import Table


class LevelStart(NamedTuple):
    """The level's distribution before a series' first time: Gamma(``shape``, ``rate``).

    With no rate, mu at one step is centred where a typical response is most likely, with the
    family's location parameters held at ``places``. That follows the units of y and of the
    covariates at every value of the other parameters.
    """

    shape: float
    is_vague: bool
    rate: float | None
    places: Values
    centres: Mapping[Any, tuple[int, float]]
    """That step and that response, by the label of the series."""
    typical: float
    """The response for any other series, which is centred at its first step."""


class Centres(NamedTuple):
    """Each of G series' typical response, and the rows whose mean predictor goes with it."""

    typical: Array
    rows: Array
    """(G R,): as many rows for each series, which are more than one only for replicates."""
    shares: Array
    """(G, R): the weight of each in the mean."""


class SeriesOrder:
    """The rows of a table, with its series laid end to end.

    Attributes
    ----------
    gaps : (n,)
        The time since the series' last row: 0 for a replicate, and 1 at its first row.
    first_of_time, last_of_time : (n,)
        The first and the last row that share each row's time and series.
    """

    def __init__(self, table: Table, unit: Any) -> None:
        self.table = table
        self.codes = table.groups.codes
        self.count = len(table.groups.labels)
        self._order = np.argsort(self.codes, kind="stable")
        self._places = np.argsort(self._order)
        steps = table.steps[self._order]
        self.is_first = np.diff(self.codes[self._order], prepend=-1) > 0
        """Marks the start of each series, once the rows are `joined`."""
        lengths = table.axis.lengths(unit)
        gaps = lengths if table.is_series else np.diff(np.cumsum(lengths)[steps], prepend=0.0)
        self.gaps = self.in_table_order(np.where(self.is_first, 1.0, gaps))

        is_new_time = self.is_first | (np.diff(steps, prepend=-1) != 0)
        firsts = np.flatnonzero(is_new_time)
        lasts = np.append(firsts[1:], len(steps)) - 1
        times = self.in_table_order(np.cumsum(is_new_time) - 1)
        self.first_of_time = self._order[firsts][times]
        self.last_of_time = self._order[lasts][times]

    def joined(self, values: Tensor, hold: Hold = keep) -> Tensor:
        """Reorder values (n,) by series. A single number stands for every row."""
        if self.count == 1 or not getattr(values, "ndim", 0):
            return values
        return values[hold("", self._order)]

    def in_table_order(self, values: Tensor, hold: Hold = keep) -> Tensor:
        """Undo `joined`."""
        return values if self.count == 1 else values[hold("", self._places)]

    def last_rows(self, end: int) -> Array:
        """Return each series' last row before the row ``end``, or -1 if it has none."""
        last = np.full(self.count, -1)
        np.maximum.at(last, self.codes[:end], np.arange(end))
        return last

    def centres(self, start: LevelStart, is_observed: Array) -> Centres:
        """Find the rows at which each series' start is centred."""
        steps = self.table.steps
        typical = np.empty(self.count)
        chosen = []
        each_series = np.split(self._order, np.flatnonzero(self.is_first)[1:])
        for code, label in enumerate(self.table.groups.labels):
            rows = each_series[code]
            step, typical[code] = start.centres.get(label, (steps[rows[0]], start.typical))
            rows = rows[steps[rows] == np.clip(step, steps[rows[0]], steps[rows[-1]])]
            chosen.append(rows[is_observed[rows]] if is_observed[rows].any() else rows)
        width = max(map(len, chosen))
        padded = np.concatenate([np.resize(rows, width) for rows in chosen])
        counts = np.array([[len(rows)] for rows in chosen])
        return Centres(typical, padded, (np.arange(width) < counts) / counts)
