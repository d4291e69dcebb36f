"""What a model observes, and paths over its times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import stack_draws
from bayes_gest.series import Table

type Paths = dict[str, Array]
"""Named paths over time: (S, n) for one series and (S, n, p) for several."""


@dataclass(frozen=True, eq=False)
class Observations:
    """A record (N,) of each observation, in order of time. A step may have any number of them.

    ``step`` is its place on the table's time axis, ``group`` its series of a panel, and
    ``response`` its place among ``names``. The response lies from ``lower`` to ``upper``.
    """

    table: Table
    names: tuple[str, ...]
    step: Array
    group: Array
    response: Array
    lower: Array
    upper: Array

    @classmethod
    def on_grid(cls, table: Table, names: tuple[str, ...], values: Array) -> "Observations":
        """Record exact values (n, p) of one group, which are NaN where there is none."""
        step, response = np.nonzero(~np.isnan(values))
        exact = values[step, response]
        return cls(table, names, step, np.zeros_like(step), response, exact, exact)

    def __len__(self) -> int:
        """Count the time steps."""
        return len(self.table)

    @cached_property
    def values(self) -> Array:
        """The grid (n, p) that the filters' kernels read, NaN where nothing is observed."""
        grid = np.full((len(self), len(self.names)), np.nan)
        grid[self.step, self.response] = np.where(self.lower == self.upper, self.lower, np.nan)
        if self.group.any() or np.count_nonzero(~np.isnan(grid)) < len(self.step):
            raise ValueError("Only one group's exact values, with no replicates, lie on a grid.")
        return grid

    @cached_property
    def observed(self) -> Array:
        """Marks the steps (n,) that have an observation."""
        return np.bincount(self.step, minlength=len(self)) > 0

    @cached_property
    def rows(self) -> Array:
        """The positions of those steps."""
        return np.flatnonzero(self.observed)

    @property
    def series(self) -> dict[str, tuple[str, ...]]:
        """The coordinates that a multivariate model adds to a parameter or a path."""
        return {"series": self.names} if len(self.names) > 1 else {}

    def as_path(self, values: Array) -> Array:
        """Drop the last axis of (..., n, p) if there is one series."""
        return values if self.series else values[..., 0]

    def as_paths(self, paths: Paths) -> Paths:
        """Apply `as_path` to each path."""
        return {name: self.as_path(path) for name, path in paths.items()}

    def stack_paths(self, function: Callable[[Values], Paths], draws: Draws) -> Paths:
        """Collect the paths (n, p) that a function makes of each draw."""
        return self.as_paths(stack_draws(function, draws))
