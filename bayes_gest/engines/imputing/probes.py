"""A few runs of an engine that show how each row depends on each missing value.

A row depends on the few missing values before it. So values that lie far apart share a colour and
are moved in the same run, and a row's change is put down to the nearest of that colour, as in
Curtis, Powell and Reid's method for a sparse Jacobian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_gest.arrays import Array
from bayes_gest.engines.imputing.covariate import Covariate
from bayes_gest.engines.imputing.covariates import Covariates

_SPAN = np.sqrt(3.0)
"""A probe moves a value by so many standard deviations, as the three-point Hermite rule does."""


class Colouring(NamedTuple):
    """The colour (k,) of each missing value, and the one (n, C) that a row reads of each colour."""

    colours: Array
    reads: Array
    """-1 where there is none."""

    @classmethod
    def of(cls, covariates: Covariates, counts: Sequence[int], *, by_series: bool) -> "Colouring":
        """Give each covariate so many colours in turn, through time or ``by_series``."""
        colours = np.zeros(covariates.size, np.int64)
        reads: list[Array] = []
        for covariate, place, count in zip(covariates.each, covariates.places, counts, strict=True):
            size = len(covariate.unknown)
            if not size:
                continue
            n = len(covariate.table)
            _, first_rows, series = np.unique(
                covariate.series, return_index=True, return_inverse=True
            )
            keys = np.arange(n) + n * first_rows[series] * by_series
            order = np.argsort(keys[covariate.unknown])
            colours[place.start + order] = len(reads) + np.arange(size) % count
            latest = np.searchsorted(keys[covariate.unknown[order]], keys, side="right") - 1
            if count == size:
                latest[:] = size - 1
            for colour in range(count):
                turn = latest - (latest - colour) % count
                reads.append(np.where(turn >= 0, place.start + order[turn.clip(0)], -1))
        return cls(colours, np.column_stack(reads))

    def matrix(self, entries: Array) -> csr_array:
        """Lay entries (n, C) in the columns of the values that their rows read."""
        rows, colours = np.nonzero(entries * (self.reads >= 0))
        places = rows, self.reads[rows, colours]
        return csr_array((entries[rows, colours], places), (len(entries), len(self.colours)))


def most_within(covariate: Covariate, reach: int) -> int:
    """Count the most missing values that one row can read through lags of up to ``reach``."""
    table = covariate.table
    keys = covariate.series * (len(table.axis) + reach + 1) + table.steps
    unknown = np.unique(keys[covariate.unknown])
    counts = np.searchsorted(unknown, keys, side="right") - np.searchsorted(unknown, keys - reach)
    return int(counts.max())


class Anchor(NamedTuple):
    """The point about which the rows are expanded, and the spread over which that should hold."""

    centre: Array
    sds: Array
    counts: tuple[int, ...]
    """The number of colours of each covariate."""
    colouring: Colouring

    def probes(self, *, both_ways: bool = True) -> Array:
        """Return the centre, then a step up in each colour, and then a step down: (runs, k)."""
        colours = np.arange(self.colouring.reads.shape[1])
        steps = _SPAN * self.sds * (self.colouring.colours == colours[:, None])
        return np.asarray(self.centre + np.vstack([0 * steps[0], steps, *[-steps] * both_ways]))

    @property
    def steps(self) -> Array:
        """The step (n, C) in the value that each row reads of each colour."""
        return np.asarray(_SPAN * self.sds[self.colouring.reads])

    @np.errstate(all="ignore")
    def slopes(self, runs: Array) -> Array:
        """Return the slopes (n, C) of something that was computed at the `probes`, (runs, n)."""
        count = self.colouring.reads.shape[1]
        up = runs[1 : count + 1]
        rises = up - runs[0] if len(runs) == count + 1 else (up - runs[count + 1 :]) / 2
        return self._known(rises.T / self.steps)

    @np.errstate(all="ignore")
    def curvatures(self, runs: Array) -> Array:
        """Return minus its second derivatives (n, C)."""
        up, down = np.split(runs[1:], 2)
        return self._known((2 * runs[0] - up - down).T / self.steps**2)

    def _known(self, entries: Array) -> Array:
        return np.where(np.isfinite(entries) & (self.colouring.reads >= 0), entries, 0.0)
