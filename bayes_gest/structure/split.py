"""Whiten a spline's constant states first, and the moving states given them.

Carrying a spline's twenty states through the recursion costs ten times all the rest of a gradient.
Its square also loses every digit where a moving ``sigma`` nearly vanishes. So the constants keep
the sites that the pilot found for them, with the moving states integrated out, and only the moving
states follow the other parameters.
"""

from typing import Any

import numpy as np

from bayes_gest.arrays import (
    Array,
    Hold,
    Tensor,
    Values,
    is_symbolic,
    keep,
    linear_map,
    matmul,
    namespace,
)
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.target import ByProduct, Holder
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
    """Tell whether there are constant states, which can be drawn first."""
    is_constant, is_column = _constants(states)
    if states.p > 1 or not is_constant.any():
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
        leaning = wide[rows] @ np.linalg.pinv(wide[self._constant])
        self._placement = np.eye(states.size)[:, self._constant]
        self._placement[rows] = leaning
        design = np.broadcast_to(states.design[:, 0], (self.n, states.size))
        self._effects = design[:, self._constant]
        transition = transitions[0][np.ix_(rows, rows)]
        for t in range(self.n):
            self._effects[t] += design[t, rows] @ leaning
            leaning = transition @ leaning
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
        # What the moving states cannot mimic of each constant's effect.
        residual = self._effects.T.copy()
        for effect in residual if len(self._rows) else ():
            effect -= self._whiten(moving._replace(shift=weight * effect[:, None]), z, keep)[0][
                :, 0
            ]
        gain = residual * weight[:, 0]
        information = gain @ self._effects
        pull = residual @ given.shift[:, 0] + gain @ np.broadcast_to(given.seen[:, 0], self.n)
        arrays = (information + information.T) / 2, pull, gain
        return {**sites, **dict(zip(self._keys, arrays, strict=True))}

    def _split(
        self, given: Given, z: Tensor, sites: Sites, hold: Hold
    ) -> tuple[Tensor, Tensor, Given]:
        """Return the constants, their normals' log prior, and what the moving states are given."""
        information, pull = (hold(key, sites[key]) for key in self._keys[:2])
        seen = given.seen[:, 0] * hold("", np.ones(self.n))
        pull = pull - linear_map(sites[self._keys[2]], seen, hold, self._keys[2])
        count = self._count
        constants, terms, *_ = WHITEN.run(
            z[:count],
            pull[None],
            information[None],
            np.eye(count)[None],
            np.zeros((1, count, count)),
            np.zeros((count, 0)),
            given.dynamics.start[self._constant][:, self._constant_columns],
            np.ones(count),
            (),
        )
        effect = linear_map(self._effects, constants[0], hold)[:, None]
        moving = given._replace(
            dynamics=self._moving_dynamics(given.dynamics),
            mean=given.mean + effect,
            shift=given.shift - given.weight[:, 0] * effect,
        )
        return constants[0], terms.sum(), moving

    def _in_turn(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the predictor, the log prior, and the latent array less its prior mean."""
        given = self.given(values, sites, hold)
        constants, first_prior, moving = self._split(given, z, sites, hold)
        start = linear_map(self._placement, constants, hold)
        if not len(self._rows):
            return moving.mean, first_prior, start
        normals = z[self._count :]
        if is_symbolic(z):
            predictor, log_prior, shocks = self._graph(moving, normals, hold)
        else:
            signal, log_prior, shocks = self._whiten(moving, normals, hold)
            predictor = moving.mean + signal
        first = self._moving.first
        start = start + matmul(given.dynamics.start[:, self._columns], shocks[:first])
        return predictor, first_prior + log_prior, namespace(z).concatenate([start, shocks[first:]])

    def graph(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        predictor, log_prior, uncentred = self._in_turn(values, z, sites, hold)
        if isinstance(hold, Holder):
            size = self.states.size + self.size - self.first
            hold.by_products[self.key] = ByProduct(uncentred, size, self._centred)
        return predictor, log_prior

    def draw(self, values: Values, z: Array, sites: Sites) -> tuple[Array, float, Array]:
        predictor, log_prior, uncentred = self._in_turn(values, z, sites, keep)
        return predictor, float(log_prior), self._centred(values, uncentred)
