"""A Kalman filter over time for all the blocks of one predictor, and for many draws at once.

The states are a shared vector s, and those of one ``local`` block, whose units are independent
given s: x = a + B (s - E s) + noise of covariance C. Its cost is then linear in the units. That is
exact unless s moves. The units then also share earlier values of s, and this filter drops the
correlation that those leave between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Rng
from bayes_gest.filtering.model import BlockMatrices, StateBlock
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.mixture.in_turn import predict_in_turn
from bayes_gest.structure.filtered import draw_each


class BlockSteps(NamedTuple):
    """A block, its matrices, and the steps that it takes at each turn of the filter."""

    block: StateBlock
    matrices: BlockMatrices
    turns: dict[int, Array]

    def equation(self, steps: Array) -> tuple[Array, Array, Array]:
        """Return some steps' transitions, shock covariances and drifts."""
        kinds = self.block.kind[steps]
        drift = self.matrices.drift(self.block, steps)
        return self.matrices.transition[:, kinds], self.matrices.cov[:, kinds], drift


class TwoLevelState(NamedTuple):
    """The mean and covariance of s, and a, B and C for each unit."""

    mean: Array
    cov: Array
    unit_mean: Array
    slopes: Array
    unit_cov: Array


class _Regression(NamedTuple):
    """Some rows' signals (S, rows), each given s and the earlier rows of its own local unit."""

    mean: Array
    """At the mean of s."""
    slopes: Array
    """(S, rows, size of s)"""
    variance: Array


class TwoLevelKalman:
    """The filter of one predictor's signal."""

    def __init__(self, shared: Sequence[BlockSteps], local: BlockSteps | None, count: int) -> None:
        self.shared = shared
        self.local = local
        self._firsts = np.cumsum([0, *(x.block.n_units * x.block.size for x in shared)])
        size = self._firsts[-1]
        units, m = (local.block.n_units, local.block.size) if local else (0, 0)
        shapes = (size,), (size, size), (units, m), (units, m, size), (units, m, m)
        self.state = TwoLevelState(*(np.zeros((count, *shape)) for shape in shapes))

    def _places(self, index: int, units: Array) -> Array:
        m = self.shared[index].block.size
        return np.asarray(self._firsts[index] + m * units[:, None] + np.arange(m))

    def predict(self, turn: int) -> None:
        """Take every step of this turn."""
        self._predict_shared(turn)
        if self.local is None or turn not in self.local.turns:
            return
        _, _, unit_mean, slopes, unit_cov = self.state
        steps = self.local.turns[turn]
        units = self.local.block.unit[steps]
        transition, shock_cov, drift = self.local.equation(steps)
        unit_mean[:, units] = np.matvec(transition, unit_mean[:, units]) + drift
        slopes[:, units] = transition @ slopes[:, units]
        unit_cov[:, units] = transition @ unit_cov[:, units] @ transition.mT + shock_cov

    def _predict_shared(self, turn: int) -> None:
        mean, cov, _, slopes, unit_cov = self.state
        moving = [(i, x, x.turns[turn]) for i, x in enumerate(self.shared) if turn in x.turns]
        forgets = self.local and any(not x.block.is_first[steps].all() for _, x, steps in moving)
        before = cov.copy() if forgets else cov
        parts = [
            (self._places(i, x.block.unit[steps]), *x.equation(steps)) for i, x, steps in moving
        ]
        for at, transition, _, drift in parts:
            mean[:, at] = np.matvec(transition, mean[:, at]) + drift
            cov[:, at] = transition @ cov[:, at]
        cross = cov.copy() if forgets else cov
        for at, transition, shock_cov, _ in parts:
            cov.mT[:, at] = transition @ cov.mT[:, at]
            cov[:, at[:, :, None], at[:, None, :]] += shock_cov
        if forgets:
            # Regress the old s on the new, and add what that leaves to each unit's covariance.
            floor = 1e-12 * np.einsum("sii->si", cov) + 1e-200
            floored = cov + floor[..., None] * np.eye(len(floor[0]))
            backward_gain = np.linalg.solve(floored, cross).mT
            flat = slopes.reshape(len(slopes), -1, slopes.shape[-1])
            unit_cov += (flat @ (before - backward_gain @ cross)).reshape(slopes.shape) @ slopes.mT
            slopes[:] = (flat @ backward_gain).reshape(slopes.shape)

    def _signal(self, state: TwoLevelState, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the signals' means, their slopes on s, and given s, their variances and C z."""
        slopes = np.zeros((len(state.mean), len(rows), state.mean.shape[1]))
        for index, (block, matrices, _) in enumerate(self.shared):
            at = self._places(index, block.row_unit[rows])
            slopes[:, np.arange(len(rows))[:, None], at] = matrices.design[:, rows]
        mean = np.matvec(slopes, state.mean)
        if self.local is None:
            return mean, slopes, np.zeros(mean.shape), mean
        units = self.local.block.row_unit[rows]
        design = self.local.matrices.design[:, rows]
        cross = (state.unit_cov[:, units] * design[:, :, None]).sum(axis=-1)
        slopes += (state.slopes[:, units] * design[..., None]).sum(axis=2)
        return (
            mean + (state.unit_mean[:, units] * design).sum(-1),
            slopes,
            (cross * design).sum(-1),
            cross,
        )

    def marginal(self, rows: Array, state: TwoLevelState | None = None) -> tuple[Array, Array]:
        """Return the mean and the variance (S, rows) of each row's signal."""
        state = state or self.state
        mean, slopes, variance, _ = self._signal(state, rows)
        return mean, np.maximum(variance + ((slopes @ state.cov) * slopes).sum(axis=-1), 0.0)

    def draw(
        self, turn: int, rows: Array, rng: Rng
    ) -> tuple[Array, list[tuple[StateBlock, Array, Array]]]:
        """Draw the rows' signals (S, rows), and each block's states (S, steps, m) at this turn."""
        mean, cov, unit_mean, slopes, unit_cov = self.state
        deviation = draw_each(np.concatenate([cov, 0 * mean[:, None]], axis=1), rng)
        shared = mean + deviation
        by_block = []
        for index, (block, _, turns) in enumerate(self.shared):
            if turn in turns:
                places = self._places(index, block.unit[turns[turn]])
                by_block.append((block, turns[turn], shared[:, places]))
        local = unit_mean
        if self.local:
            block, _, turns = self.local
            # In a sparse panel few units have a step or a row at this turn.
            units = np.union1d(block.unit[turns.get(turn, [])], block.row_unit[rows])
            given_shared = unit_mean[:, units] + np.matvec(slopes[:, units], deviation[:, None])
            moments = np.concatenate([unit_cov[:, units], given_shared[:, :, None]], axis=2)
            drawn = draw_each(moments.reshape(-1, *moments.shape[2:]), rng)
            local = np.empty(unit_mean.shape)
            local[:, units] = drawn.reshape(given_shared.shape)
            if turn in turns:
                by_block.append((block, turns[turn], local[:, block.unit[turns[turn]]]))
        return self._signal(TwoLevelState(shared, cov, local, slopes, unit_cov), rows)[0], by_block

    def are_independent(self, rows: Array) -> bool:
        """Tell whether these rows' signals say nothing of each other."""
        if self.shared or self.local is None:
            return len(rows) == 1
        return len(set(self.local.block.row_unit[rows].tolist())) == len(rows)

    def _given_shared(
        self, rows: Array, y: Array, noise: Array
    ) -> tuple[TwoLevelState, _Regression]:
        """Learn the local states as functions of s, from the signals plus noise (S, rows)."""
        if self.local is None:
            return self.state, _Regression(*self._signal(self.state, rows)[:3])
        state = TwoLevelState(*self.state[:2], *(x.copy() for x in self.state[2:]))
        units = self.local.block.row_unit[rows]
        rounds = np.zeros(len(rows), int)
        if len(set(units.tolist())) < len(rows):
            rounds = pd.Series(units).groupby(units).cumcount().to_numpy()
        regression = _Regression(
            np.empty(y.shape), np.empty((*y.shape, state.mean.shape[1])), np.empty(y.shape)
        )
        for turn in range(rounds.max() + 1):
            now = np.flatnonzero(rounds == turn)
            mean, slopes, variance, cross = self._signal(state, rows[now])
            regression.mean[:, now] = mean
            regression.slopes[:, now] = slopes
            regression.variance[:, now] = variance
            total = variance + noise[:, now]
            gain = cross / np.where(total > 0, total, 1.0)[..., None]
            state.unit_mean[:, units[now]] += gain * (y[:, now] - mean)[..., None]
            state.slopes[:, units[now]] -= gain[..., None] * slopes[:, :, None]
            state.unit_cov[:, units[now]] -= gain[..., None] * cross[:, :, None]
        return state, regression

    def given(self, rows: Array, y: Array, noise: Array) -> tuple[TwoLevelState, Array]:
        """Return the state given the signals plus noise (S, rows), and their joint log-density."""
        state, (mean, slopes, variance) = self._given_shared(rows, y, noise)
        shift, cov, density = _regress(state.cov, y - mean, slopes, variance + noise)
        unit_mean = state.unit_mean + (state.slopes * shift[:, None, None]).sum(axis=-1)
        return state._replace(mean=state.mean + shift, cov=cov, unit_mean=unit_mean), density

    def in_turn(self, rows: Array, y: Array, noise: Array) -> tuple[Array, Array]:
        """Return each signal's mean and variance, given the earlier signals plus noise."""
        mean, slopes, variance = self._given_shared(rows, y, noise)[1]
        shift, shared = predict_in_turn(self.state.cov, y - mean, slopes, variance + noise)
        return mean + shift, np.maximum(variance, 0.0) + shared


def _regress(cov: Array, error: Array, slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Update x ~ N(0, cov) on error = slopes @ x + noise, by the smaller of two linear systems.

    Returns the posterior mean and covariance, and the log density of the errors.
    """
    rows, size = slopes.shape[1:]
    if rows <= size:
        cross = slopes @ cov
        system = cross @ slopes.mT + noise[..., None] * np.eye(rows)
        solved = np.linalg.solve(system, np.concatenate([error[..., None], cross], axis=-1))
        mean = np.matvec(cross.mT, solved[..., 0])
        cov = cov - cross.mT @ solved[..., 1:]
        deviance = np.linalg.slogdet(system)[1] + (error * solved[..., 0]).sum(axis=-1)
    else:
        weighted = (slopes / noise[..., None]).mT
        system = np.eye(size) + cov @ (weighted @ slopes)
        score = np.matvec(weighted, error)
        cov = np.linalg.solve(system, cov)
        mean = np.matvec(cov, score)
        deviance = np.linalg.slogdet(system)[1] + (np.log(noise) + error**2 / noise).sum(axis=-1)
        deviance -= (score * mean).sum(axis=-1)
    return mean, (cov + cov.mT) / 2, -0.5 * (deviance + rows * LOG_2PI)
