"""The mixture filter's pass where rows of one time share states, or the response is Gaussian.

It keeps one Gaussian for each predictor. Outside a Gaussian model, a normal site stands for each
row's likelihood. The states pass from one time to the next by expectation propagation, which does
not depend on the order of the rows. A row is predicted from sites that have seen no later row,
which is the assumed-density filter.

A turn is one step of the filter: a time, or for independent units, the i-th step of each.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_gest.arrays import Array, Rng
from bayes_gest.filtering import predictive
from bayes_gest.filtering.kalman import BlockSteps, TwoLevelKalman, TwoLevelState
from bayes_gest.filtering.model import (
    FilteredStates,
    LatentGaussianModel,
    LatentSystem,
    ScoredRows,
    StateBlock,
    independent_units,
    predictor_names,
)
from bayes_gest.filtering.predictors import PredictedRows
from bayes_gest.filtering.quadrature import Prediction
from bayes_gest.filtering.resolution import Resolution
from bayes_gest.kernels.kalman.steps import LOG_2PI

SWEEPS = 3
_MOST_PASSES = 8
"""The most times that a time's rows are predicted again."""
_SETTLED = 0.02
"""A time's rows are predicted again until no predictor moves by so many standard deviations."""
_ASTRAY = 0.5
"""Propagation has gone astray if its last sweep moves a time's log-density by so many nats."""

type PredictorMoments = dict[str, tuple[Array, Array]]
"""The mean and variance (S, rows) of each predictor that has states."""
type NormalSites = dict[str, tuple[Array, Array]]
"""For each such predictor, the values and noise variances (S, rows) that stand for the rows."""


class _Posterior(NamedTuple):
    """The states given a time's rows, and the log-density (S,) of those rows together."""

    states: dict[str, TwoLevelState]
    joint: Array


def local_block(blocks: Sequence[StateBlock], *, correlated: bool) -> StateBlock | None:
    """Choose, of one predictor's blocks, the one whose units the filter keeps apart."""
    local = max(blocks, key=lambda block: (block.n_units > 1) * block.n_units * block.size)
    forgets = any(other.moves for other in blocks if other is not local)
    return None if local.n_units == 1 or (correlated and forgets) else local


def _log_normal(error: Array, variance: Array) -> Array:
    return np.asarray(-0.5 * (LOG_2PI + np.log(variance) + error**2 / variance))


def _by_turn(turns: Array) -> dict[int, Array]:
    """Return the positions that have each turn."""
    return pd.Series(turns).groupby(turns).indices  # type: ignore[return-value]


class PropagationPass:
    """One pass for some draws."""

    def __init__(
        self, model: LatentGaussianModel, state_space: LatentSystem, resolution: Resolution
    ) -> None:
        self.response = model.response
        self.blocks = model.blocks
        self.offsets = state_space.offsets
        self.noise = state_space.noise
        self.n_draws = state_space.n_draws
        names = predictor_names(model)
        self.quadrature = Resolution().quadrature(self.response, names, is_lone=False)

        self.turns = model.times
        step_turns = [block.time for block in self.blocks]
        if independent_units(model) is not None and all(block.moves for block in self.blocks):
            first = self.blocks[0]
            unit_turns = np.arange(len(first.unit)) - first.firsts[first.unit]
            self.turns = unit_turns[first.row_step]
            step_turns = [unit_turns] * len(self.blocks)
        every = list(map(BlockSteps, self.blocks, state_space.matrices, map(_by_turn, step_turns)))

        self.filters = {}
        self._floors = {}
        """The least variance of each predictor, which keeps a quadrature's nodes apart."""
        for name in names:
            parts = [x for x in every if x.block.predictor == name]
            local = local_block([x.block for x in parts], correlated=resolution.correlated)
            shared = [x for x in parts if x.block is not local]
            apart = next((x for x in parts if x.block is local), None)
            self.filters[name] = TwoLevelKalman(shared, apart, self.n_draws)
            self._floors[name] = (1e-7 * parts[0].block.scale) ** 2

    def steps(self, learnt: int | None = None) -> Iterator[ScoredRows]:
        """Yield the observed rows, a time or more at once.

        Given ``learnt``, it learns from only so many rows, and predicts each row as a forecast
        does: from the earlier times alone.
        """
        for _, steps in self._turns(learnt):
            yield from steps

    def _turns(self, learnt: int | None) -> Iterator[tuple[int, list[ScoredRows]]]:
        seen = self.response.rows
        observed = _by_turn(self.turns[seen])
        for turn in range(self.turns.max() + 1):
            for filter_ in self.filters.values():
                filter_.predict(turn)
            rows = seen[observed.get(turn, [])]
            is_learnt = rows < (len(self.turns) if learnt is None else learnt)
            steps = []
            if not is_learnt.all():
                steps.append(self._forecast(rows[~is_learnt]))
            if is_learnt.any():
                steps.append(self._learn(rows[is_learnt], in_turn=learnt is None))
            yield turn, steps

    def predicted(self) -> Iterator[PredictedRows]:
        """Yield the predictors of every row, observed or not. A Gaussian's include its noise."""
        by_turn = _by_turn(self.turns)
        for turn in range(self.turns.max() + 1):
            for filter_ in self.filters.values():
                filter_.predict(turn)
            if turn not in by_turn:
                continue
            rows = by_turn[turn]
            is_seen = ~np.isnan(self.response.y[rows])
            signals = self._signals_in_turn(rows, is_seen)
            if self.noise is None:
                normals = self._predictors(rows, signals)
            else:
                mean, variance = signals["mu"]
                sigma = self.response.family.links["sigma"].inverse(self.offsets["sigma"][:, rows])
                normals = {"mu": (mean + self.offsets["mu"][:, rows], variance + sigma**2)}
            draws = np.repeat(np.arange(self.n_draws), len(rows))
            yield PredictedRows(self._prediction(rows, normals), draws)
            if is_seen.any():
                self._learn(rows[is_seen], in_turn=False)

    @np.errstate(all="ignore")
    def _signals_in_turn(self, rows: Array, is_seen: Array) -> PredictorMoments:
        """Return the signals of a time's rows, each given the observed ones before it."""
        if not is_seen.any() or all(x.are_independent(rows) for x in self.filters.values()):
            return {name: filter_.marginal(rows) for name, filter_ in self.filters.items()}
        seen = rows[is_seen]
        if self.noise is not None:
            sites = {"mu": (self.response.y[seen], self.noise[:, seen])}
        else:
            alone = self._predictors(seen, {k: x.marginal(seen) for k, x in self.filters.items()})
            sites = self._match(seen, alone)[1]
            if len(seen) > 1:
                sites = self._in_turn(seen, alone, sites)[2]
        signals = {}
        for name, (y, noise) in sites.items():
            every_y = np.zeros((self.n_draws, len(rows)))
            every_y[:, is_seen] = y - self.offsets[name][:, seen]
            every_noise = np.full(every_y.shape, np.finfo(float).max)
            every_noise[:, is_seen] = noise
            signals[name] = self.filters[name].in_turn(rows, every_y, every_noise)
        return signals

    def filtered(self, rng: Rng) -> FilteredStates:
        """Draw each step's states given the rows so far."""
        predictors = {name: offset.copy() for name, offset in self.offsets.items()}
        states = {x: np.zeros((self.n_draws, len(x.unit), x.size)) for x in self.blocks}
        by_turn = _by_turn(self.turns)
        for turn, _ in self._turns(len(self.turns)):
            rows = np.asarray(by_turn.get(turn, []), np.int64)
            for name, filter_ in self.filters.items():
                signal, drawn = filter_.draw(turn, rows, rng)
                predictors[name][:, rows] += signal
                for block, steps, values in drawn:
                    states[block][:, steps] = values
        return FilteredStates(list(states.values()), predictors)

    @np.errstate(all="ignore")
    def _forecast(self, rows: Array) -> ScoredRows:
        """Predict some rows from the earlier times, and learn nothing."""
        if self.noise is not None:
            return self._gaussian_step(rows, *self.filters["mu"].marginal(rows))
        predicted = self._predictors(rows, {k: x.marginal(rows) for k, x in self.filters.items()})
        density, _ = self._match(rows, predicted)
        return ScoredRows(rows, density, partial(self._distributions, rows, predicted))

    @np.errstate(all="ignore")
    def _learn(self, rows: Array, *, in_turn: bool) -> ScoredRows:
        """Predict some rows, ``in_turn`` or each apart, and then update the states."""
        are_dependent = not all(x.are_independent(rows) for x in self.filters.values())
        if self.noise is not None:
            filter_ = self.filters["mu"]
            noise = self.noise[:, rows]
            y = self.response.y[rows] - self.offsets["mu"][:, rows]
            if in_turn and are_dependent:
                step = self._gaussian_step(rows, *filter_.in_turn(rows, y, noise))
            else:
                step = self._forecast(rows)
            filter_.state, joint = filter_.given(rows, y, noise)
            return step._replace(joint=joint)

        predicted = self._predictors(rows, {k: x.marginal(rows) for k, x in self.filters.items()})
        density, sites = self._match(rows, predicted)
        if are_dependent:
            posterior = self._propagated(rows, predicted, sites)
        else:
            posterior = self._given(rows, predicted, density, sites)
        if are_dependent and in_turn:
            predicted, density, _ = self._in_turn(rows, predicted, sites)
            # The two approximations differ a little. The total is that of the finer.
            density[:, 1:] += (posterior.joint - density.sum(axis=1))[:, None] / (len(rows) - 1)
        for name, state in posterior.states.items():
            self.filters[name].state = state
        return ScoredRows(
            rows, density, partial(self._distributions, rows, predicted), posterior.joint
        )

    def _gaussian_step(self, rows: Array, mean: Array, variance: Array) -> ScoredRows:
        """Score some rows of a Gaussian response, from their signals' means and variances."""
        assert self.noise is not None
        mean = mean + self.offsets["mu"][:, rows]
        variance = variance + self.noise[:, rows]
        error = self.response.y[rows] - mean

        def distributions() -> Array:
            cdf = ndtr(error / np.sqrt(variance))
            return np.array([mean, variance, cdf, cdf])

        return ScoredRows(rows, _log_normal(error, variance), distributions)

    def _predictors(self, rows: Array, signals: PredictorMoments) -> PredictorMoments:
        return {
            name: (mean + self.offsets[name][:, rows], variance + self._floors[name])
            for name, (mean, variance) in signals.items()
        }

    def _match(self, rows: Array, normals: PredictorMoments) -> tuple[Array, NormalSites]:
        """Return the rows' log-densities, and the sites that give each its posterior moments."""
        update = self.quadrature.update(self._prediction(rows, normals))
        sites = {}
        for i, (name, (mean, variance)) in enumerate(normals.items()):
            shift = update.mean[i].reshape(mean.shape)
            variance_ratio = update.cov[i, i].reshape(mean.shape)
            gain = np.clip(1 / variance_ratio - 1, 1e-4, 1e12)  # a site may not widen the states
            sites[name] = mean + np.sqrt(variance) * shift * (1 + 1 / gain), variance / gain
        return update.log_density.reshape(self.n_draws, -1), sites

    def _given(
        self, rows: Array, cavity: PredictorMoments, density: Array, sites: NormalSites
    ) -> _Posterior:
        """Learn from sites that were matched to a cavity, where the rows had that ``density``."""
        states = {}
        joint = density.sum(axis=1)
        for name, (y, noise) in sites.items():
            mean, variance = cavity[name]
            signal = y - self.offsets[name][:, rows]
            states[name], evidence = self.filters[name].given(rows, signal, noise)
            joint += evidence - _log_normal(y - mean, variance + noise).sum(axis=1)
        return _Posterior(states, joint)

    def _propagated(
        self, rows: Array, predicted: PredictorMoments, sites: NormalSites
    ) -> _Posterior:
        """Learn by expectation propagation, from the sites that each row has alone.

        After a large shared shock, heavy tails make each row alone look like an outlier. Its site
        then has a slope and no curvature, and together they overshoot. Such a draw starts again
        from the sites that the rows have in turn.
        """
        posterior, change = self._sweeps(rows, sites)
        is_astray = ~(np.abs(change) < _ASTRAY)[:, None]
        if not is_astray.any():
            return posterior
        restart = {}
        for name, (y, noise) in self._in_turn(rows, predicted, sites)[2].items():
            first_y, first_noise = sites[name]
            restart[name] = np.where(is_astray, y, first_y), np.where(is_astray, noise, first_noise)
        return self._sweeps(rows, restart)[0]

    def _sweeps(self, rows: Array, sites: NormalSites) -> tuple[_Posterior, Array]:
        """Match each site again given the others. Also return the last change (S,) in the joint."""
        states = {
            name: self.filters[name].given(rows, y - self.offsets[name][:, rows], noise)[0]
            for name, (y, noise) in sites.items()
        }
        joints = []
        for _ in range(SWEEPS - 1):
            cavity = {}
            for name, state in states.items():
                mean, variance = self.filters[name].marginal(rows, state)
                mean = mean + self.offsets[name][:, rows]
                cavity[name] = _cavity(mean, variance, *sites[name], self._floors[name])
            density, sites = self._match(rows, cavity)
            states, joint = self._given(rows, cavity, density, sites)
            joints.append(joint)
        return _Posterior(states, joint), joints[-1] - joints[-2]

    def _in_turn(
        self, rows: Array, predicted: PredictorMoments, sites: NormalSites
    ) -> tuple[PredictorMoments, Array, NormalSites]:
        """Return each row's predictors given the earlier rows, its log-density and its site.

        A pass matches all the sites at once, so the cost in Python does not grow with the rows.
        After k passes the first k + 1 rows are as if taken one by one, and the rest nearly so.
        """
        for _ in range(min(len(rows) - 1, _MOST_PASSES)):
            signals = {
                name: self.filters[name].in_turn(rows, y - self.offsets[name][:, rows], noise)
                for name, (y, noise) in sites.items()
            }
            earlier = predicted
            predicted = self._predictors(rows, signals)
            density, sites = self._match(rows, predicted)
            if all(_is_settled(earlier[name], predicted[name]) for name in predicted):
                break
        return predicted, density, sites

    def _prediction(self, rows: Array, normals: PredictorMoments) -> Prediction:
        static = {k: x[:, rows].ravel() for k, x in self.offsets.items() if k not in normals}
        centre, variance = (
            np.array([moments[i].ravel() for moments in normals.values()]) for i in range(2)
        )
        root = np.eye(len(normals))[..., None] * np.sqrt(variance)
        return Prediction(np.tile(rows, self.n_draws), tuple(normals), static, centre, root)

    def _distributions(self, rows: Array, predicted: PredictorMoments) -> Array:
        prediction = self._prediction(rows, predicted)
        update = self.quadrature.update(prediction)
        fields = predictive.of_gaussians(self.quadrature, prediction, update)
        return fields.reshape(4, self.n_draws, -1)


def _is_settled(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> bool:
    """Tell whether the means and standard deviations of some normals have stopped moving."""
    sd = np.sqrt(later[1])
    change = np.abs(later[0] - earlier[0]) + np.abs(sd - np.sqrt(earlier[1]))
    return not (change > _SETTLED * sd).any()


def _cavity(
    mean: Array, variance: Array, y: Array, noise: Array, floor: float
) -> tuple[Array, Array]:
    """Take a row's own site out of its predictor's posterior."""
    kept = np.maximum(1 - variance / noise, 1e-9)
    return mean + (mean - y) * variance / noise / kept, variance / kept + floor
