"""What a model observes, and paths over its times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.data import Table
from bayes_gest.draws import stack_draws
from bayes_gest.structure.records import Place

type Paths = dict[str, Array]
"""Named paths over time: (S, n) for one series and (S, n, p) for several."""


@dataclass(frozen=True, eq=False)
class Observations:
    """A record (N,) of each observation, in order of time.

    ``step`` is its row of the table, ``group`` its place in that row, and ``response`` its place
    among ``names``. The response lies from ``lower`` to ``upper``, of which one is infinite if it
    is censored.
    """

    table: Table
    names: tuple[str, ...]
    step: Array
    group: Array
    response: Array
    lower: Array
    upper: Array

    @classmethod
    def on_grid(
        cls, table: Table, names: tuple[str, ...], values: Array, sides: Array | None = None
    ) -> "Observations":
        """Record values (n, p), NaN where there is none. ``sides`` (n,) mark the limits."""
        step, response = np.nonzero(~np.isnan(values))
        lower = upper = values[step, response]
        if sides is not None:
            lower, upper = (np.where(sides[step] == side, side * np.inf, lower) for side in (-1, 1))
        return cls(table, names, step, np.zeros_like(step), response, lower, upper)

    @cached_property
    def sides(self) -> Array:
        """-1 at the rows (n,) that are censored from below, 1 from above, and 0 elsewhere."""
        marks = np.isinf(self.upper) * 1.0 - np.isinf(self.lower)
        return np.bincount(self.step, marks, len(self))

    @cached_property
    def open_sides(self) -> Array:
        """The `sides`, but 0 where the value is known not to be the least or the greatest."""
        censoring = self.table.censoring
        exact_sides = () if censoring is None else censoring.exact_sides
        return np.where(np.isin(self.sides, exact_sides), 0.0, self.sides)

    def describe_censoring(self) -> list[str]:
        """Count the censored observations in a line, if there are any."""
        counts = {"below": (self.sides < 0).sum(), "above": (self.sides > 0).sum()}
        parts = [f"{count:,} at or {side} a limit" for side, count in counts.items() if count]
        return [f"censored: {', '.join(parts)}"] if parts else []

    def __len__(self) -> int:
        """Count the table's rows."""
        return len(self.table)

    @cached_property
    def values(self) -> Array:
        """The grid (n, p) that the filters' kernels read, NaN where nothing is observed.

        A censored response has its limit there.
        """
        grid = np.full((len(self), len(self.names)), np.nan)
        is_point = (self.lower == self.upper) | np.isinf(self.upper)
        ends = np.where(np.isinf(self.lower), self.upper, np.nan)
        grid[self.step, self.response] = np.where(is_point, self.lower, ends)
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

    @property
    def is_panel(self) -> bool:
        """Whether a step may have several rows, or none."""
        return not self.table.is_series

    def row_places(self, first: int = 0) -> Place:
        """Say at which time, group and replicate each row of a panel lies, from ``first`` on."""
        table = self.table
        coords: dict[str, Any] = {"time": table.axis.index}
        cells = [table.steps]
        if table.layout.keys:
            coords["group"] = table.groups.labels
            cells.append(table.groups.codes)
        if table.layout.replicates and (not first or table.replicate[first:].any()):
            coords["replicate"] = np.arange(table.replicate.max() + 1)
            cells.append(table.replicate)
        return Place(coords, [positions[first:] for positions in cells])

    def as_path(self, values: Array) -> Array:
        """Drop the last axis of (..., n, p) if there is one series."""
        return values if self.series else values[..., 0]

    def as_paths(self, paths: Paths) -> Paths:
        """Apply `as_path` to each path."""
        return {name: self.as_path(path) for name, path in paths.items()}

    def stack_paths(self, function: Callable[[Values], Paths], draws: Draws) -> Paths:
        """Collect the paths (n, p) that a function makes of each draw."""
        return self.as_paths(stack_draws(function, draws))
