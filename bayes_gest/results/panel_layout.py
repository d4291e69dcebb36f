"""Lay out a panel's flat paths: on the grid of their labels, or along rows if that is sparse."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.data.limits import MAX_CELLS
from bayes_gest.errors import DataError
from bayes_gest.structure.records import Place

_SMALL_GRID = 10_000
_CELLS_FOR_EACH_VALUE = 10
"""A grid that is not small is used only while it has at most this many cells for each value."""


class PanelLayout:
    """Where each path lies, from the row ``first`` on. The name "" stands for the responses."""

    def __init__(self, places: Mapping[str, Place], first: int) -> None:
        self._places = places
        self._rows = places[""]
        self._first_time = int(self._rows.cells[0][0]) if first else 0

    def size(self, name: str) -> int:
        """Count the numbers that one draw of a path takes."""
        place = self._places.get(name, self._rows)
        if self._is_sparse(place):
            return len(place.cells[0])
        cells = self._count_cells(place)
        if cells > MAX_CELLS:
            raise DataError(
                f"A path over every time and group has {cells:,} cells, and the limit is "
                f"{MAX_CELLS:,}. Ask for the other paths by name, or use a longer time step."
            )
        return cells

    def names_of_rows(self) -> list[str]:
        """Return the dimension and the coordinates that sparse responses take."""
        if not self._is_sparse(self._rows):
            return []
        return ["row", *(f"row_{axis}" for axis in self._rows.coords)]

    def label(self, name: str, values: Array, chains: int | None) -> xr.DataArray:
        """Label the values (S, entries) of a path."""
        count = len(values)
        leading = {"draw": count} if chains is None else {"chain": chains, "draw": count // chains}
        coords: dict[str, Any] = {dim: np.arange(size) for dim, size in leading.items()}
        values = values.reshape(*leading.values(), -1)
        place = self._places.get(name, self._rows)
        if not self._is_sparse(place):
            return self._on_grid(values, place, coords)
        if self._follows_rows(place):
            return _along("row", values, self._rows, coords)
        return _along(f"{name}_row", values, place, coords)

    def _on_grid(self, values: Array, place: Place, coords: dict[str, Any]) -> xr.DataArray:
        """Put NaN in the cells that have no value."""
        kept = self._kept(place)
        grid = np.full((*values.shape[:-1], *map(len, kept.values())), np.nan)
        pairs = zip(kept.values(), place.cells, strict=True)
        cells: Any = (..., *(np.searchsorted(used, positions) for used, positions in pairs))
        grid[cells] = values
        labels = {dim: pd.Index(place.coords[dim], name=dim)[used] for dim, used in kept.items()}
        return xr.DataArray(grid, coords | labels, (*coords, *labels))

    def _kept(self, place: Place) -> dict[str, Array]:
        """Return a grid's labels: all the times from the first, and the others that are in use."""
        pairs = zip(place.coords.items(), place.cells, strict=True)
        return {
            dim: np.arange(self._first_time, len(labels)) if dim == "time" else np.unique(cells)
            for (dim, labels), cells in pairs
        }

    def _count_cells(self, place: Place) -> int:
        return prod(map(len, self._kept(place).values()))

    def _is_sparse(self, place: Place) -> bool:
        most_cells = max(_SMALL_GRID, _CELLS_FOR_EACH_VALUE * len(place.cells[0]))
        return len(place.coords) > 1 and self._count_cells(place) > most_cells

    def _follows_rows(self, place: Place) -> bool:
        """Tell whether a path has one value for each row, in their order."""
        rows = dict(zip(self._rows.coords, self._rows.cells, strict=True))
        pairs = zip(place.coords, place.cells, strict=True)
        return all(dim in rows and np.array_equal(cells, rows[dim]) for dim, cells in pairs)


def _along(dim: str, values: Array, place: Place, coords: dict[str, Any]) -> xr.DataArray:
    """Keep the entries in one dimension, with a coordinate that `sel` takes for each axis."""
    pairs = zip(place.coords.items(), place.cells, strict=True)
    labels = {f"{dim}_{axis}": (dim, pd.Index(names)[cells]) for (axis, names), cells in pairs}
    array = xr.DataArray(values, coords | labels, (*coords, dim))
    for name in labels:
        array = array.set_xindex(name)
    return array
