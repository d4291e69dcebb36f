"""A Kalman filter over time for all the layers of one predictor, and for many draws at once.

The states are a joint vector s, and those of one ``local`` layer, whose units are independent given
s: x = a + B (s - E s) + noise of covariance C. Its cost is then linear in the units. That is exact
unless s moves. The units then also share earlier values of s, and this filter drops the correlation
that those leave between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Rng
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.panel.in_turn import predict_in_turn
from bayes_gest.structure.filtered import draw_each


class Equations(NamedTuple):
    """A layer's matrices for S draws, and the steps that it takes at each turn of the filter."""

    layer: Layer
    design: Array
    """(1 or S, N, m)"""
    transition: Array
    cov: Array
    """(S, kinds, m, m), as is the transition."""
    start: Array
    """(S, units, m): the mean of the first step."""
    turns: dict[int, Array]


class State(NamedTuple):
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


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


class Filter:
    """The filter of one predictor's signal."""

    def __init__(self, joint: Sequence[Equations], local: Equations | None, count: int) -> None:
        self.joint = joint
        self.local = local
        self._firsts = np.cumsum([0, *(x.start.shape[1] * x.layer.size for x in joint)])
        size = self._firsts[-1]
        units, m = local.start.shape[1:] if local else (0, 0)
        shapes = (size,), (size, size), (units, m), (units, m, size), (units, m, m)
        self.state = State(*(np.zeros((count, *shape)) for shape in shapes))

    def _places(self, index: int, units: Array) -> Array:
        m = self.joint[index].layer.size
        return np.asarray(self._firsts[index] + m * units[:, None] + np.arange(m))

    def predict(self, turn: int) -> None:
        """Take every step of this turn."""
        mean, cov, unit_mean, slopes, unit_cov = self.state
        moving = [(i, x, x.turns[turn]) for i, x in enumerate(self.joint) if turn in x.turns]
        forgets = self.local and any(not x.layer.is_first[steps].all() for _, x, steps in moving)
        before = cov.copy() if forgets else cov
        parts = [
            (self._places(i, x.layer.unit[steps]), *_step_matrices(x, steps))
            for i, x, steps in moving
        ]
        for at, transition, _, drift in parts:
            mean[:, at] = _times(transition, mean[:, at]) + drift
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
        if self.local and turn in self.local.turns:
            steps = self.local.turns[turn]
            units = self.local.layer.unit[steps]
            transition, shock_cov, drift = _step_matrices(self.local, steps)
            unit_mean[:, units] = _times(transition, unit_mean[:, units]) + drift
            slopes[:, units] = transition @ slopes[:, units]
            unit_cov[:, units] = transition @ unit_cov[:, units] @ transition.mT + shock_cov

    def _signal(self, state: State, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the signals' means, their slopes on s, and given s, their variances and C z."""
        slopes = np.zeros((len(state.mean), len(rows), state.mean.shape[1]))
        for index, (layer, design, *_) in enumerate(self.joint):
            at = self._places(index, layer.levels.codes[rows])
            slopes[:, np.arange(len(rows))[:, None], at] = design[:, rows]
        mean = _times(slopes, state.mean)
        if self.local is None:
            return mean, slopes, np.zeros(mean.shape), mean
        units = self.local.layer.levels.codes[rows]
        design = self.local.design[:, rows]
        cross = (state.unit_cov[:, units] * design[:, :, None]).sum(axis=-1)
        slopes += (state.slopes[:, units] * design[..., None]).sum(axis=2)
        return (
            mean + (state.unit_mean[:, units] * design).sum(-1),
            slopes,
            (cross * design).sum(-1),
            cross,
        )

    def marginal(self, rows: Array, state: State | None = None) -> tuple[Array, Array]:
        """Return the mean and the variance (S, rows) of each row's signal."""
        state = state or self.state
        mean, slopes, variance, _ = self._signal(state, rows)
        return mean, np.maximum(variance + ((slopes @ state.cov) * slopes).sum(axis=-1), 0.0)

    def draw(
        self, turn: int, rows: Array, rng: Rng
    ) -> tuple[Array, list[tuple[Layer, Array, Array]]]:
        """Draw the rows' signals (S, rows), and each layer's states (S, steps, m) at this turn."""
        mean, cov, unit_mean, slopes, unit_cov = self.state
        deviation = draw_each(np.concatenate([cov, 0 * mean[:, None]], axis=1), rng)
        given_shared = unit_mean + _times(slopes, deviation[:, None])
        moments = np.concatenate([unit_cov, given_shared[:, :, None]], axis=2)
        local = unit_mean
        if self.local:
            local = draw_each(moments.reshape(-1, *moments.shape[2:]), rng).reshape(unit_mean.shape)
        drawn = State(mean + deviation, cov, local, slopes, unit_cov)
        by_layer = [
            (x.layer, steps, drawn.mean[:, self._places(i, x.layer.unit[steps])])
            for i, x in enumerate(self.joint)
            if (steps := x.turns.get(turn)) is not None
        ]
        if self.local and (steps := self.local.turns.get(turn)) is not None:
            by_layer.append((self.local.layer, steps, local[:, self.local.layer.unit[steps]]))
        return self._signal(drawn, rows)[0], by_layer

    def are_independent(self, rows: Array) -> bool:
        """Tell whether these rows' signals say nothing of each other."""
        if self.joint or self.local is None:
            return len(rows) == 1
        return len(set(self.local.layer.levels.codes[rows].tolist())) == len(rows)

    def _given_shared(self, rows: Array, y: Array, noise: Array) -> tuple[State, _Regression]:
        """Learn the local states as functions of s, from the signals plus noise (S, rows)."""
        if self.local is None:
            return self.state, _Regression(*self._signal(self.state, rows)[:3])
        state = State(*self.state[:2], *(x.copy() for x in self.state[2:]))
        units = self.local.layer.levels.codes[rows]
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

    def given(self, rows: Array, y: Array, noise: Array) -> tuple[State, Array]:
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


def _step_matrices(equations: Equations, steps: Array) -> tuple[Array, Array, Array]:
    """Return some steps' transitions, shock covariances and drifts (a first step's is its mean)."""
    layer = equations.layer
    kinds = equations.layer.kind[steps]
    drift = equations.start[:, layer.unit[steps]] * layer.is_first[steps, None]
    return equations.transition[:, kinds], equations.cov[:, kinds], drift


def _regress(cov: Array, error: Array, slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Update x ~ N(0, cov) on error = slopes @ x + noise, by the smaller of two linear systems.

    Returns the posterior mean and covariance, and the log density of the errors.
    """
    rows, size = slopes.shape[1:]
    if rows <= size:
        cross = slopes @ cov
        system = cross @ slopes.mT + noise[..., None] * np.eye(rows)
        solved = np.linalg.solve(system, np.concatenate([error[..., None], cross], axis=-1))
        mean = _times(cross.mT, solved[..., 0])
        cov = cov - cross.mT @ solved[..., 1:]
        deviance = np.linalg.slogdet(system)[1] + (error * solved[..., 0]).sum(axis=-1)
    else:
        weighted = (slopes / noise[..., None]).mT
        system = np.eye(size) + cov @ (weighted @ slopes)
        score = _times(weighted, error)
        cov = np.linalg.solve(system, cov)
        mean = _times(cov, score)
        deviance = np.linalg.slogdet(system)[1] + (np.log(noise) + error**2 / noise).sum(axis=-1)
        deviance -= (score * mean).sum(axis=-1)
    return mean, (cov + cov.mT) / 2, -0.5 * (deviance + rows * LOG_2PI)
