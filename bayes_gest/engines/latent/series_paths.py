"""The paths of one series, for many draws at once.

A fit of one series keeps each predictor's first state and later shocks, as `WhitenedStates` does.
"""

from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import distinct, each_draw, stack_batches
from bayes_gest.engines.latent.layer_paths import LayerDrawer
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.structure import Paths
from bayes_gest.structure.prediction.drawer import Continuable
from bayes_gest.structure.whitened import WhitenedStates

_MOST_HELD = 2**18


class SeriesDrawer:
    """Turns those latent arrays into paths."""

    def __init__(self, structure: Structure) -> None:
        assert structure.series is not None
        self.structure = structure
        self.series = structure.series
        self.parts = {name: WhitenedStates(part) for name, part in self.series.dynamic.items()}
        self._by_layers = LayerDrawer(structure)
        # How many draws' whole states to hold at once.
        self._batch = _MOST_HELD // (structure.n * max(self.series.size, 1))

    def has_shocks(self, draws: Draws) -> bool:
        """Tell whether some draws hold the states. Those of an estimate do not."""
        return all(part.key in draws for part in self.parts.values())

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        """Return each term's path and each distribution parameter's."""

        def of_batch(batch: Draws) -> Paths:
            states = {name: part.path(batch) for name, part in self.parts.items()}
            return self.structure.with_parameter_paths(batch, self.series.paths(batch, states))

        return stack_batches(of_batch, draws, self._batch)

    def _with_shocks(self, draws: Draws, rng: Rng) -> Draws:
        """Add the latent arrays that an estimate's draws lack, from those of their layers."""
        if self.has_shocks(draws):
            return draws
        draws = dict(self._by_layers.with_shocks(draws, rng))
        by_layer = {layer: draws.pop(layer.key) for layer in self.structure.layers}
        parameters = distinct(dict(draws))
        for layer, shocks in by_layer.items():
            part = self.parts[layer.name]
            starts = each_draw(partial(_start_loading, layer), parameters)
            first = np.matvec(starts[..., : part.first], shocks[:, : part.first])
            draws[part.key] = np.hstack([first, shocks[:, part.first :]])
        return draws

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        """Return the paths, and draws that hold their states."""
        draws = self._with_shocks(draws, rng)
        terms = [term for part in self.series.dynamic.values() for term in part.terms]
        last = self.last_states(draws) if any(hasattr(term, "x") for term in terms) else {}
        return Continuable(self.paths(draws, rng), draws, last)

    def last_states(self, draws: Draws) -> dict[str, Array]:
        """Return each predictor's states (S, m) at the last time."""

        def of_batch(batch: Draws) -> dict[str, Array]:
            return {name: part.path(batch)[:, -1] for name, part in self.parts.items()}

        return stack_batches(of_batch, draws, self._batch)

    def next_states(self, draws: Draws, rng: Rng) -> dict[str, Array]:
        """Draw them one step later, before that time's known inputs."""

        def of_batch(batch: Draws) -> dict[str, Array]:
            return {name: part.next_state(batch, rng) for name, part in self.parts.items()}

        return stack_batches(of_batch, draws, self._batch)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the diffuse states' starting values, which stand one step before their first."""
        return {k: v for part in self.parts.values() for k, v in part.starts(draws, rng).items()}

    def standardised_starts(self, draws: Draws) -> dict[str, Array]:
        """Return each predictor's wide starts as standard normals."""
        return {name: part.standardised_start(draws) for name, part in self.parts.items()}


def _start_loading(layer: Layer, values: Values) -> Array:
    return np.asarray(layer.chain(values, flat=True).loading[0])
