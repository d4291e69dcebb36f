"""A layer's states at more steps, given its states at the steps that were fitted.

The states are Markov, so the data say no more of a new step than the fitted steps beside it do.

- After a unit's last fitted step, and in a new unit, the chain runs on by its prior.
- Between two fitted steps it does so too, and is then pulled onto the later one by Matheron's
  rule: the shocks gain their covariance with that state, over its variance, times the miss.
- Before a unit's first step the chain runs backwards. Stationary states keep their distribution,
  and the others take their steps in reverse, as they would from a flat start.
"""

from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.latent.layers.components import Path
from bayes_gest.engines.latent.layers.continuation import with_held_kind
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.kernels.panel.chain import WIDTH, propagate

_RIDGE = 1e-11
"""A step's covariance may be singular. A miss lies in its range, so this share does no harm."""


class _HeldChain:
    """A chain in which the states of some steps are given: they are those steps' shocks.

    Each of the ``watched`` steps has a row for each state, so that `gathered` starts from them.
    """

    def __init__(
        self, kinds: Array, widths: Array, is_held: Array, size: int, watched: Array
    ) -> None:
        widths = np.where(is_held, size, widths)
        ends = size * np.bincount(watched, minlength=len(kinds)).cumsum()
        self._layout = np.column_stack([(kinds + 1) * ~is_held, widths, 0 * kinds, ends])
        self._design = np.tile(np.eye(size), (len(watched), 1))
        self.is_free = np.repeat(~is_held, widths)

    def chain(self, transition: Array, loading: Array) -> LayerChain:
        """Put the kind of a held step before the others."""
        rows = np.arange(len(self._design))
        return LayerChain(self._design, *with_held_kind(transition, loading), self._layout, rows)

    def shocks(self, held: Array, rng: Rng) -> Array:
        """Draw the other steps' shocks, and join them to the held states (steps, m, C)."""
        count = held.shape[-1]
        shocks = np.empty((len(self.is_free), count))
        shocks[~self.is_free] = held.reshape(-1, count)
        shocks[self.is_free] = rng.standard_normal((np.count_nonzero(self.is_free), count))
        return shocks


def states_of(chain: LayerChain, shocks: Array) -> Array:
    """Return the states (steps, m, C) that some shocks make."""
    return np.asarray(propagate(shocks, True, *chain)[1])


class Bridge:
    """Leads from the states of a ``fitted`` layer to those of the same ``layer`` on more rows."""

    def __init__(self, fitted: Layer, layer: Layer) -> None:
        self._fitted = fitted
        self._layer = layer
        axis = layer.table.axis
        fitted_times = axis.find(fitted.table.axis.index)[fitted.time]
        cells = layer.unit * len(axis) + layer.time
        places = np.searchsorted(cells, fitted.unit * len(axis) + fitted_times, side="right") - 1
        held, self._sources = np.unique(places, return_index=True)
        self._is_held = np.isin(np.arange(len(cells)), held)
        self._is_whole = bool(self._is_held.all())

        counts = self._is_held.cumsum()
        earlier_units = (counts - self._is_held)[layer.is_first][layer.unit]
        is_leading = (counts == earlier_units) & (layer.unit < len(fitted.firsts))
        self._leading = np.flatnonzero(is_leading)
        follows_new = ~layer.is_first[held] & ~self._is_held[held - 1] & ~is_leading[held - 1]
        self._ends = held[follows_new]
        self._end_kinds = fitted.kind[self._sources[follows_new]]
        self._forward: _HeldChain | None = None

    def states(self, values: Values, chain: LayerChain, shocks: Array, rng: Rng) -> Array:
        """Draw the states (steps, m, C), given the fitted layer's ``chain`` and its shocks."""
        held = states_of(chain, shocks).take(self._sources, axis=0)
        if self._is_whole:
            return held
        layer = self._layer
        longer = layer.chain(values, flat=False)
        if self._forward is None:
            widths = longer.layout[:, WIDTH]
            self._forward = _HeldChain(
                layer.kind, widths, self._is_held, layer.size, self._ends - 1
            )
        forward = self._forward.chain(longer.transition, longer.loading)
        shocks = self._forward.shocks(held, rng)
        states = states_of(forward, shocks)
        if len(self._ends):
            pull = self._pull(states, chain, longer, rng)
            shocks += forward.gathered(pull) * self._forward.is_free[:, None]
            states = states_of(forward, shocks)
        if len(self._leading):
            self._run_backwards(states, longer, rng)
        return states

    def _pull(self, states: Array, fitted: LayerChain, longer: LayerChain, rng: Rng) -> Array:
        """Return each miss over its variance, carried back to the step before, (ends m, C)."""
        kinds = self._layer.kind[self._ends]
        transition = longer.transition[kinds]
        loading = longer.loading[kinds]
        count = states.shape[-1]
        noise = loading @ rng.standard_normal((len(kinds), loading.shape[-1], count))
        miss = states[self._ends] - transition @ states[self._ends - 1] - noise
        whole_step = fitted.loading[self._end_kinds]
        cov = whole_step @ whole_step.mT
        variances = np.einsum("jii->ji", cov)
        variances += _RIDGE * variances + (variances == 0)
        # LAPACK would be called for each step.
        scaled = miss / cov if self._layer.size == 1 else np.linalg.solve(cov, miss)
        return np.asarray(transition.mT @ scaled).reshape(-1, count)

    @cached_property
    def _is_stationary(self) -> Array:
        """Mark the states (m,) that move, and start from the distribution that they keep."""
        marks = np.zeros(self._layer.size, bool)
        for component, place in zip(self._layer.components, self._layer.places, strict=True):
            if component.moves:
                wandering = component.term.diffuse if isinstance(component, Path) else ()
                marks[place] = ~np.isin(np.arange(component.size), wandering)
        return marks

    def _run_backwards(self, states: Array, longer: LayerChain, rng: Rng) -> None:
        """Write the states of the steps before each unit's first fitted one."""
        layer = self._layer
        steps = np.union1d(self._leading, self._leading + 1)[::-1]
        is_held = self._is_held[steps]
        leading = steps[~is_held]
        distinct, firsts, numbers = np.unique(
            layer.kind[leading + 1], return_index=True, return_inverse=True
        )
        start_kinds = layer.kind[layer.is_first][layer.unit[leading[firsts]]]
        transition, loading = _reversed(
            longer.transition[distinct],
            longer.loading[distinct],
            longer.loading[start_kinds],
            self._is_stationary,
        )
        kinds = np.zeros(len(steps), np.int64)
        kinds[~is_held] = numbers
        widths = np.full(len(steps), loading.shape[-1])
        backward = _HeldChain(kinds, widths, is_held, layer.size, steps[:0])
        shocks = backward.shocks(states[steps[is_held]], rng)
        states[steps] = states_of(backward.chain(transition, loading), shocks)


def _reversed(
    transition: Array, loading: Array, start: Array, is_stationary: Array
) -> tuple[Array, Array]:
    """Return the transitions and the loadings that lead from the end of some steps to their start.

    Let u be the normals that make the stationary states at the start, and then the step's shocks.
    The stationary states at the end are a linear map of u, and so condition it. The other states
    at the start are whatever leads to their values at the end.
    """
    stationary = is_stationary[:, None]
    at_start = np.concatenate([start * stationary, np.zeros(loading.shape)], axis=-1)
    at_end = transition @ at_start + np.concatenate([np.zeros(start.shape), loading], axis=-1)
    undo = np.linalg.pinv(transition * np.outer(~is_stationary, ~is_stationary))
    from_normals = at_start - undo @ at_end
    seen = at_end * stationary
    regression = np.linalg.pinv(seen)
    unexplained = np.eye(seen.shape[-1]) - regression @ seen
    return undo + from_normals @ regression, from_normals @ unexplained
