"""An array over (chain, draw, row) that is computed when it is read, as xarray reads a file."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_gest.arrays import Array


class _OnDemand(BackendArray):
    def __init__(self, compute: Callable[[Array], Array], shape: tuple[int, int, int]) -> None:
        self._compute = compute
        self.shape = shape
        self.dtype = np.dtype(float)
        self._positions = np.empty(0, int)
        self._values = np.empty((0, shape[-1]))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        chains, draws, rows = self.shape
        positions = np.asarray(np.arange(chains * draws).reshape(chains, draws)[key[:2]])
        if not positions.size:
            return np.asarray(np.empty((*positions.shape, rows))[..., key[2]])
        # xarray's own cache is lost with each view of a tree, and ArviZ takes several in one call.
        if not np.array_equal(positions.ravel(), self._positions):
            self._values = self._compute(positions.ravel())
            self._positions = positions.ravel()
        return np.asarray(self._values.reshape(*positions.shape, rows)[..., key[2]])

    def __deepcopy__(self, memo: object) -> "_OnDemand":
        """Compute nothing for a copy, which ``az.compare`` makes of each tree."""
        return _OnDemand(self._compute, self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the numbers, and not the model that they come from."""
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * 3),)


def on_demand(compute: Callable[[Array], Array], shape: tuple[int, int, int]) -> Any:
    """Return data for an xarray variable, which keep the draws that were last read.

    ``compute`` takes the positions of some draws, counted across chains, and returns their rows.
    """
    lazy: Any = indexing.LazilyIndexedArray(_OnDemand(compute, shape))
    return indexing.CopyOnWriteArray(lazy)
