"""Whiten a spline's constant states first, and the moving states given them.

Sites that follow a moving ``sigma`` change at every gradient, and carrying a spline's twenty states
through their recursion costs ten times all the rest. Its square also loses every digit where sigma
nearly vanishes. So the constants keep the Gaussian that the pilot found for them, with the moving
states integrated out, and only the moving states follow the sites.
"""

from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, matmul
from bayes_gest.inference.nuts import Sites
from bayes_gest.ops.states import WHITEN
from bayes_gest.structure.states import Dynamics, States
from bayes_gest.structure.whitened import Given, Moving, WhitenedStates

_FIELDS = ("information", "pull", "gain")


def _constants(states: States) -> tuple[Array, Array]:
    """Mark the states that never move, and the columns of the proper start that they load on."""
    is_constant = np.zeros(states.size, bool)
    is_column = list[bool]()
    for term, block in states.blocks.items():
        never_moves = term.keyword == "spline"
        is_constant[states.places[term]] = never_moves
        is_column += [never_moves] * block.start_shocks
    return is_constant, np.array([*is_column, *states.wide[is_constant].any(axis=0)], bool)


def can_split(states: States) -> bool:
    """Tell whether there are both kinds of state, and the constants can be drawn first."""
    is_constant, is_column = _constants(states)
    if states.p > 1 or is_constant.all() or not is_constant.any():
        return False
    is_steady = not np.isin(states.diffuse, states.free).any()
    return is_steady and bool(is_constant.sum() == is_column.sum())


class SplitStates(WhitenedStates):
    """z starts with the constants' normals. The latent array is as for any `WhitenedStates`."""

    def __init__(self, states: States, **options: Any) -> None:
        super().__init__(states, **options)
        is_constant, is_column = _constants(states)
        self._constant, self._constant_columns = map(np.flatnonzero, (is_constant, is_column))
        self._rows, self._columns = map(np.flatnonzero, (~is_constant, ~is_column))
        self._count = len(self._constant)
        rows = self._rows
        transitions, loadings = states.examples()
        self._moving = Moving(
            states.design[:, :, rows],
            np.flatnonzero(np.isin(rows, states.free)),
            len(self._columns),
            lambda: (transitions[:, rows][:, :, rows], loadings[:, rows]),
        )
        # A level's wide start leans on the spline's slope. Its path counts as the slope's effect.
        wide = states.wide[:, is_column[states.start_shocks :]]
        self._lean = wide[rows] @ np.linalg.pinv(wide[self._constant])
        design = np.broadcast_to(states.design[:, 0], (self.n, states.size))
        self._effects = design[:, self._constant]
        leaning = self._lean
        for t in range(self.n):
            self._effects[t] += design[t, rows] @ leaning
            leaning = transitions[0][np.ix_(rows, rows)] @ leaning
        self._keys = [f"{self.name}_constant_{field}" for field in _FIELDS]

    def no_sites(self) -> Sites:
        count = self._count
        arrays = np.zeros((count, count)), np.zeros(count), np.zeros((count, self.n))
        return {**super().no_sites(), **dict(zip(self._keys, arrays, strict=True))}

    def _moving_dynamics(self, dynamics: Dynamics) -> Dynamics:
        transition, loading, start = (matrix[self._rows] for matrix in dynamics)
        return Dynamics(transition[:, self._rows], loading, start[:, self._columns])

    def settled(self, values: Values, sites: Sites) -> Sites:
        given = self.given(values, sites, keep)
        moving = given._replace(dynamics=self._moving_dynamics(given.dynamics))
        weight = given.weight[:, 0]
        z = np.zeros(self.size - self._count)
        smoothed = [
            self._whiten(moving._replace(shift=weight * effect[:, None]), z, keep)[0][:, 0]
            for effect in self._effects.T
        ]
        # What the moving states cannot mimic of each constant's effect.
        residual = self._effects.T - smoothed
        gain = residual * weight[:, 0]
        information = gain @ self._effects
        pull = residual @ given.shift[:, 0] + gain @ np.broadcast_to(given.seen[:, 0], self.n)
        arrays = (information + information.T) / 2, pull, gain
        return {**sites, **dict(zip(self._keys, arrays, strict=True))}

    def _split(
        self, given: Given, z: Tensor, sites: Sites, hold: Hold
    ) -> tuple[Tensor, Tensor, Given]:
        """Return the constants, their normals' log prior, and what the moving states are given."""
        information, pull, gain = (hold(key, sites[key]) for key in self._keys)
        count = self._count
        constants, terms, *_ = WHITEN.run(
            z[:count],
            (pull - (gain * given.seen[:, 0]).sum(axis=1))[None],
            information[None],
            np.eye(count)[None],
            np.zeros((1, count, count)),
            np.zeros((count, 0)),
            given.dynamics.start[self._constant][:, self._constant_columns],
            np.ones(count),
            (),
        )
        effect = matmul(hold("", self._effects), constants[0])[:, None]
        moving = given._replace(
            dynamics=self._moving_dynamics(given.dynamics),
            mean=given.mean + effect,
            shift=given.shift - given.weight[:, 0] * effect,
        )
        return constants[0], terms.sum(), moving

    def graph(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        _, first_prior, moving = self._split(self.given(values, sites, hold), z, sites, hold)
        predictor, log_prior, _ = self._graph(moving, z[self._count :], hold)
        return predictor, first_prior + log_prior

    def draw(self, values: Values, z: Array, sites: Sites) -> tuple[Array, float, Array]:
        constants, first_prior, moving = self._split(
            self.given(values, sites, keep), z, sites, keep
        )
        signal, log_prior, shocks = self._whiten(moving, z[self._count :], keep)
        first = self._moving.first
        start = self.states.start_centre(values).copy()
        start[self._constant] += constants
        start[self._rows] += moving.dynamics.start @ shocks[:first] + self._lean @ constants
        latent = np.concatenate([start, shocks[first:]])
        return moving.mean + signal, float(first_prior + log_prior), latent
