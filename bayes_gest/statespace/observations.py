"""The responses of a model, and paths over their times."""

from dataclasses import dataclass

from bayes_gest.arrays import Array
from bayes_gest.series import Table

type Paths = dict[str, Array]
"""Named paths over time: (S, n) for one series and (S, n, p) for several."""


@dataclass(frozen=True, eq=False)
class Observations:
    """The responses of a model, on the time axis of their table."""

    table: Table
    names: tuple[str, ...]
    values: Array
    """(n, p), NaN where the model does not observe the response."""

    def __len__(self) -> int:
        return len(self.values)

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

    def with_values(self, values: Array) -> "Observations":
        """Return the same series with other values."""
        return Observations(self.table, self.names, values)
