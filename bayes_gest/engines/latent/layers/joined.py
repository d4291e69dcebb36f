"""Several layers as one chain over time, whose state holds every unit of each.

A shared path ties the series together, and solving for it apart from them takes a dense matrix of
all its shocks. A few series are better kept side by side in one state. The cost is then linear in
the times, and one filter is exact for all the layers at once.

The chain's first step starts every unit. A unit then stands still, with a transition of 1 and no
shocks, at any time when its own chain has no step: before it begins, and after it ends.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, keep, namespace
from bayes_gest.data.limits import MAX_DENSE, MAX_JOINED, MAX_STEPS
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain, without_flat
from bayes_gest.errors import DataError

_FEW_STATES = 12
"""The filter's cost grows as a power of the states, and that of sampling in proportion to them."""
_STILL = -1
_ZERO, _ONE = range(2)


def _count_states(layers: Sequence[Layer]) -> int:
    return sum(len(layer.firsts) * layer.size for layer in layers)


def _count_dense(layers: Sequence[Layer]) -> int:
    """Count the shocks outside the last layer, which has the most."""
    return sum(layer.count for layer in layers[:-1])


def is_quick_to_join(layers: Sequence[Layer]) -> bool:
    """Tell whether one filter of some layers is quicker than sampling all but the last."""
    is_small = _count_states(layers) <= _FEW_STATES
    return is_small and any(layer.moves for layer in layers[:-1]) and _fits(layers)


def should_join(layers: Sequence[Layer]) -> bool:
    """Tell whether to solve some layers as one chain, and not by a dense matrix."""
    size = _count_states(layers)
    dense = _count_dense(layers)
    # Either way a row costs about the square of the states, or as much as the dense shocks.
    is_long = size <= MAX_JOINED and dense > size**2 and _fits(layers)
    return is_long or is_quick_to_join(layers)


def check_solvable(layers: Sequence[Layer]) -> None:
    """Refuse layers that are too long to solve in turn, and too wide to join."""
    dense = _count_dense(layers)
    if dense <= MAX_DENSE or should_join(layers):
        return
    raise DataError(
        f"Beside `{layers[-1].components[0].text}`, the formula for `{layers[-1].name}` has "
        f"{dense:,} shocks and effects that tie its groups together, and "
        f"{_count_states(layers):,} states at one time. The limit is {MAX_DENSE:,} of the first, "
        f"or else {MAX_JOINED} of the second and {MAX_STEPS:,} over all rows. Use a longer time "
        "step, fewer series or fewer shared terms."
    )


def _fits(layers: Sequence[Layer]) -> bool:
    """Tell whether there is room for the chain's rows, and for its matrices if times are uneven."""
    table = layers[0].table
    size = _count_states(layers)
    kinds = 0 if table.unit is None else len(table.axis)
    return size * max(len(table), kinds * size) <= MAX_STEPS


class JoinedLayers:
    """The layout of that chain. Its matrices are picked from those of the layers' chains."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = layers
        self.size = _count_states(layers)
        times = np.unique(np.concatenate([layer.time[~layer.is_first] for layer in layers]))
        self._steps = [
            np.where(layer.is_first, 0, np.searchsorted(times, layer.time) + 1) for layer in layers
        ]
        by_layer = []
        for layer, steps in zip(layers, self._steps, strict=True):
            kinds = np.full((len(times) + 1, len(layer.firsts)), _STILL)
            kinds[steps, layer.unit] = layer.kind
            by_layer.append(kinds)
        # A kind of the joined chain is one combination of the units' kinds.
        unit_kinds, self._examples, kind = np.unique(
            np.hstack(by_layer), axis=0, return_index=True, return_inverse=True
        )
        unit_ends = np.cumsum([len(layer.firsts) for layer in layers])
        self._unit_kinds = np.split(unit_kinds, unit_ends[:-1], axis=1)
        self._kind = kind.ravel()
        self._first_states = np.cumsum([0, *(_count_states([layer]) for layer in layers)])

        pairs = zip(layers, self._steps, strict=True)
        shock_steps = np.concatenate([steps[layer.shock_steps] for layer, steps in pairs])
        self._ends = np.cumsum([layer.count for layer in layers])
        is_proper = np.concatenate(
            [~np.isin(np.arange(layer.count), layer.flat_places) for layer in layers]
        )
        # Where each of the layers' shocks lies among the chain's. The flat ones come first.
        self._shock_places = np.argsort(np.lexsort((is_proper, shock_steps)))
        widths = np.bincount(shock_steps, minlength=len(kind))
        self._columns = self._shock_places - (widths.cumsum() - widths)[shock_steps]

        self.row_steps = np.searchsorted(times, layers[0].table.steps, side="right")
        flat = (np.arange(len(kind)) == 0) * np.count_nonzero(~is_proper)
        row_ends = np.bincount(self.row_steps, minlength=len(kind)).cumsum()
        self._layout = np.column_stack([self._kind, widths, flat, row_ends])
        self._rows = np.argsort(self.row_steps, kind="stable")

    def _states(self, index: int, units: Array) -> Array:
        """Return where some units of a layer lie in the joined state, (units, their states)."""
        m = self.layers[index].size
        return np.asarray(self._first_states[index] + m * units[:, None] + np.arange(m))

    @cached_property
    def _design_places(self) -> Array:
        n = len(self._rows)
        places = np.full((n, self.size), _ZERO)
        first = _ONE + 1
        for index, layer in enumerate(self.layers):
            entries = _numbered(first, (n, layer.size))
            places[np.arange(n)[:, None], self._states(index, layer.levels.codes)] = entries
            first += entries.size
        return places

    @cached_property
    def _transition_places(self) -> Array:
        places = np.full((len(self._examples), self.size, self.size), _ZERO)
        places[:, np.arange(self.size), np.arange(self.size)] = _ONE
        first = _ONE + 1
        for index, (layer, unit_kinds) in enumerate(
            zip(self.layers, self._unit_kinds, strict=True)
        ):
            entries = _numbered(first, (layer.kind.max() + 1, layer.size, layer.size))
            kinds, units = np.nonzero(unit_kinds != _STILL)
            states = self._states(index, units)
            blocks = kinds[:, None, None], states[:, :, None], states[:, None, :]
            places[blocks] = entries[unit_kinds[kinds, units]]
            first += entries.size
        return places

    @cached_property
    def _loading_places(self) -> Array:
        places = np.full((len(self._examples), self.size, self._columns.max() + 1), _ZERO)
        first = _ONE + 1
        by_layer = zip(self.layers, self._steps, self._split(self._columns), strict=True)
        for index, (layer, joined_steps, columns) in enumerate(by_layer):
            entries = _numbered(first, (layer.kind.max() + 1, layer.size, layer.width))
            # One step of each kind shows where its shocks go.
            shocks = np.flatnonzero(np.isin(joined_steps[layer.shock_steps], self._examples))
            steps = layer.shock_steps[shocks]
            layer_columns = shocks - np.searchsorted(layer.shock_steps, steps)
            kinds = self._kind[joined_steps[steps]]
            states = self._states(index, layer.unit[steps])
            loaded = entries[layer.kind[steps], :, layer_columns]
            places[kinds[:, None], states, columns[shocks, None]] = loaded
            first += entries.size
        return places

    def chain(self, chains: Sequence[LayerChain], hold: Hold = keep, *, flat: bool) -> LayerChain:
        """Join the layers' chains, which have a ``flat`` start or a wide one."""
        layout = self._layout if flat else without_flat(self._layout)
        return LayerChain(
            _picked([chain.design for chain in chains], hold("", self._design_places)),
            _picked([chain.transition for chain in chains], hold("", self._transition_places)),
            _picked([chain.loading for chain in chains], hold("", self._loading_places)),
            hold("", layout),
            hold("", self._rows),
        )

    def _split(self, shocks: Array) -> list[Array]:
        """Cut the layers' shocks, which lie end to end, into each layer's."""
        return np.split(shocks, self._ends[:-1])

    def by_layer(self, shocks: Array) -> list[Array]:
        """Share the chain's shocks (K, C) among the layers."""
        return self._split(shocks[self._shock_places])


def _numbered(first: int, shape: tuple[int, ...]) -> Array:
    return first + np.arange(np.prod(shape)).reshape(shape)


def _picked(arrays: Sequence[Tensor], places: Tensor) -> Tensor:
    """Index a 0, a 1 and then all the entries of some arrays."""
    xp = namespace(places, *arrays)
    return xp.concatenate([np.array([0.0, 1.0]), *(array.ravel() for array in arrays)])[places]
