"""A layer's chains from each unit's last fitted step on, which is all that a forecast needs."""

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.kernels.panel.chain import WIDTH, propagate


class Continuation:
    """The steps of a ``layer`` that lead from the ``earlier`` one's rows to its own later ones.

    Only the units of those rows have steps. A fitted unit begins with its last fitted step, whose
    states are given as that step's shocks. A new unit begins with its start.

    Attributes
    ----------
    sources
        Those last steps, among the earlier layer's.
    places : (J,)
        Where each of the layer's steps lies among these. An earlier step lies at its unit's last.
    size
        The number of states of all these steps.
    """

    def __init__(self, earlier: Layer, layer: Layer) -> None:
        self._layer = layer
        self._first = len(earlier.step)
        lengths = np.bincount(layer.unit)
        fitted = np.bincount(earlier.unit, minlength=len(lengths))
        # If nothing moves, one series has a step for each row, but a unit of several has only one.
        last = lengths.cumsum() - lengths + np.minimum(fitted, lengths) - 1
        row_steps = layer.step[self._first :]
        is_wanted = np.bincount(layer.unit[row_steps], minlength=len(lengths)) > 0
        is_kept = is_wanted[layer.unit] & (np.arange(len(layer.unit)) >= last[layer.unit])
        steps = np.flatnonzero(is_kept)
        is_held = steps == last[layer.unit[steps]]
        self.sources = fitted.cumsum()[layer.unit[steps[is_held]]] - 1
        self.places = is_kept.cumsum() - is_kept
        self.size = len(steps) * layer.size

        widths = np.where(is_held, layer.size, layer.layout[steps, WIDTH])
        ends = np.bincount(self.places[row_steps], minlength=len(steps)).cumsum()
        kinds = (layer.kind[steps] + 1) * ~is_held
        self._layout = np.column_stack([kinds, widths, np.zeros_like(kinds), ends])
        self._rows = np.argsort(row_steps, kind="stable")
        self._is_held = np.repeat(is_held, widths)

    def shocks(self, last: Array, rng: Rng) -> Array:
        """Join new shocks to the states (sources, m, S) from which S paths go on."""
        count = last.shape[-1]
        shocks = np.empty((len(self._is_held), count))
        shocks[self._is_held] = last.reshape(-1, count)
        shocks[~self._is_held] = rng.standard_normal((np.count_nonzero(~self._is_held), count))
        return shocks

    def run(self, values: Values, shocks: Array) -> tuple[Array, Array]:
        """Return the later rows' signals (rows, C) and the states (steps, m, C), at one value."""
        whole = self._layer.chain(values, flat=True)
        matrices = with_held_kind(whole.transition, whole.loading)
        chain = LayerChain(whole.design[self._first :], *matrices, self._layout, self._rows)
        signals, states = propagate(np.ascontiguousarray(shocks), True, *chain)
        return signals, states


def with_held_kind(transition: Array, loading: Array) -> tuple[Array, Array]:
    """Put first a kind of step whose states are its shocks."""
    m = transition.shape[-1]
    loadings = np.zeros((len(loading) + 1, m, max(m, loading.shape[-1])))
    loadings[0, :, :m] = np.eye(m)
    loadings[1:, :, : loading.shape[-1]] = loading
    return np.concatenate([np.zeros((1, m, m)), transition]), loadings
