"""Refuse what an engine hands back if it is not finite."""

from collections.abc import Mapping

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import NumericalError


def finite(values: Array, what: str, table: Table, rows: Array | None = None) -> Array:
    """Return (S, n, ...) values, unless one is not finite. ``rows`` are their rows of the table."""
    good = np.isfinite(values)
    if good.all():
        return values
    column = int(np.argmin(good.reshape(*good.shape[:2], -1).all(axis=(0, 2))))
    rows = np.arange(len(table)) if rows is None else rows
    where = f" at {table.label(int(rows[column]))}" if good.shape[1] == len(rows) else ""
    raise NumericalError(
        f"{what} is not finite{where}. "
        "The parameters may be extreme or explosive: look at `summary()`, and narrow the priors "
        "or simplify the model."
    )


def finite_paths(
    paths: Mapping[str, Array], table: Table, rows: Array | None = None
) -> dict[str, Array]:
    """Apply `finite` to every path."""
    return {name: finite(path, f"The path `{name}`", table, rows) for name, path in paths.items()}
