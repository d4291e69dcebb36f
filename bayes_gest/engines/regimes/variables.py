"""Unknown change points as variables of a PyMC model.

A model's dimension cannot change, so it has room for the most regimes. An unused regime's
unconstrained parameters are standard normal, and play no other part. The named parameters are
deterministic.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values
from bayes_gest.engines.regimes.posterior import RegimePosterior
from bayes_gest.inference.nuts import Sites
from bayes_gest.processes.switching.change_parameters import COUNT, POINTS
from bayes_gest.steps.reversible_jump import claim_variables
from bayes_gest.steps.reversible_jump_path import SHOCKS, StatePath
from bayes_gest.structure.density import (
    CustomDistributed,
    Distributed,
    Expanded,
    LatentVariable,
    LatentVariables,
)

_SWITCHING = "regime_free"
_SHARED = "shared_free"


class JumpVariables(LatentVariables):
    """What `ReversibleJump` samples: the count, the change points, the regimes, any shocks."""

    stand_for_parameters = True

    def __init__(self, posterior: RegimePosterior) -> None:
        self._posterior = posterior
        self._changes = posterior.changes
        self._slots = np.arange(self._changes.most)
        self._n = posterior.parameters.n

    def mark(self, model: Any) -> None:
        """Leave the posterior on a finished model, where `ReversibleJump` looks for it."""
        claim_variables(model, self._posterior)

    def _count(self, variables: Values) -> Tensor:
        return variables.get(COUNT, pt.constant(self._changes.most, dtype="int64"))

    @property
    def variables(self) -> Sequence[LatentVariable]:
        posterior = self._posterior
        variables: list[LatentVariable] = []
        if not self._changes.is_counted:
            probabilities = np.exp(self._changes.log_count(self._n))
            variables.append(Distributed(COUNT, "Categorical", lambda _: [probabilities], ()))
        if self._changes.breaks is None:
            variables.append(self._change_points())
        variables.append(self._switching())
        if posterior.size > posterior.n_switching:
            variables.append(self._shared())
        if posterior.jumps.has_path:
            variables.append(self._shocks())
        return variables

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        posterior = self._posterior
        slots = len(self._slots)
        free = variables[_SWITCHING]
        if _SHARED in variables:
            shape = slots, posterior.size - posterior.n_switching
            free = pt.concatenate([free, pt.broadcast_to(variables[_SHARED], shape)], axis=1)
        used = free[pt.minimum(self._slots, self._count(variables) - 1)]
        named = posterior.values(pt.specify_shape(used, (slots, posterior.size)))
        others = {name: variables[name] for name in (COUNT, POINTS, SHOCKS) if name in variables}
        return Expanded({**values, **named, **others})

    def shown(self, given: Values) -> Mapping[str, Tensor]:
        is_used = self._slots < self._count(given)
        shown = {}
        for item in self._posterior.single.free:
            shown[item.name] = given[item.name]
            if item.switches:
                by_regime = pt.shape_padright(is_used, len(item.shape))
                shown[item.name] = pt.switch(by_regime, given[item.name], np.nan)
        return shown

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        return {SHOCKS: variables[SHOCKS]} if SHOCKS in variables else {}

    def _change_points(self) -> CustomDistributed:
        changes = self._changes
        slots = self._slots
        n = self._n
        log_normaliser = changes.log_weights(n)
        possible = list(changes.possible(n))
        log_normaliser[possible] -= changes.log_count(n)[possible]

        def log_density(points: Tensor, count: Tensor) -> Tensor:
            lengths = pt.diff(pt.concatenate([[0], pt.switch(slots[1:] < count, points, n), [n]]))
            log_lengths = pt.switch(lengths >= changes.min_length, pt.log(lengths), -np.inf)
            total = pt.switch(slots < count, log_lengths, 0.0).sum()
            return total + pt.as_tensor(log_normaliser)[count.clip(0, changes.most)]

        def draw(count: Array, rng: Rng) -> Array:
            points = replace(changes, fewest=int(count), most=int(count)).draw(n, 1, rng)[1][0]
            return np.pad(points, (0, changes.most - int(count)))

        def evenly_spaced(count: Tensor) -> Tensor:
            return (slots[1:] < count) * (slots[1:] * n // count)

        return CustomDistributed(
            POINTS, slots[1:], self._count, log_density, draw, evenly_spaced, ("change",)
        )

    def _draw_free(self, rng: Rng) -> Array:
        return self._posterior.free(self._posterior.single.draw(len(self._slots), rng))

    def _switching(self) -> CustomDistributed:
        """Return every slot's unconstrained switching parameters."""
        posterior = self._posterior
        size = posterior.n_switching
        start = posterior.jumps.start
        fewest = self._changes.fewest
        log_counts = posterior.jumps.problem.log_counts
        log_mass = (self._changes.log_weights(self._n)[fewest] - log_counts[fewest]) / fewest

        def log_density(free: Tensor, count: Tensor) -> Tensor:
            vectors = [pt.concatenate([free[r], start[size:]]) for r in range(len(self._slots))]
            used = pt.stack([posterior.log_priors(vector)[1][0] for vector in vectors]) - log_mass
            unused = _standard_normal_log_density(free).sum(axis=1)
            return pt.switch(self._slots < count, used, unused).sum()

        def draw(count: Array, rng: Rng) -> Array:
            return self._draw_free(rng)[:, :size]

        template = np.tile(start[:size], (len(self._slots), 1))
        return CustomDistributed(_SWITCHING, template, self._count, log_density, draw)

    def _shared(self) -> CustomDistributed:
        """Return the unconstrained parameters that do not switch."""
        posterior = self._posterior
        first = posterior.n_switching
        start = posterior.jumps.start

        def log_density(free: Tensor, count: Tensor) -> Tensor:
            return posterior.log_priors(pt.concatenate([start[:first], free]))[1][1]

        def draw(count: Array, rng: Rng) -> Array:
            return self._draw_free(rng)[0, first:]

        return CustomDistributed(_SHARED, start[first:], self._count, log_density, draw)

    def _shocks(self) -> CustomDistributed:
        """Return the states' standard normal shocks. A diffuse state's is flat, and drawn as 0."""
        path = StatePath(self._posterior.jumps.problem)
        is_proper = np.ones(path.size)
        is_proper[path.first - path.flat : path.first] = 0.0

        def log_density(shocks: Tensor, count: Tensor) -> Tensor:
            return (is_proper * _standard_normal_log_density(shocks)).sum()

        def draw(count: Array, rng: Rng) -> Array:
            return np.asarray(is_proper * rng.standard_normal(path.size))

        return CustomDistributed(SHOCKS, np.zeros(path.size), self._count, log_density, draw)


def _standard_normal_log_density(values: Tensor) -> Tensor:
    return -0.5 * (values**2 + np.log(2 * np.pi))
