"""The mixture filter's pass over independent series: a Gaussian sum for each series and draw.

At each step the filter

1. predicts: each component takes the Kalman filter's step;
2. branches: windows on the predictors cut each component into pieces;
3. collapses: the pieces in one window are merged by matching moments;
4. updates: quadrature over the predictors gives each component's density and posterior moments.

With no windows there is one component, and it is the assumed-density filter. Nothing in it is
random, so it adds no noise to WAIC's penalty. The components of all the series and draws lie in one
array, and the owner of a component is ``rank * S + draw``, for the rank that `TurnSchedule` gives.
"""

from collections.abc import Container, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Rng
from bayes_gest.filtering import predictive
from bayes_gest.filtering.model import FilteredStates, LatentSystem, ScoredRows
from bayes_gest.filtering.predictors import PredictedRows
from bayes_gest.filtering.quadrature import Prediction, Update
from bayes_gest.filtering.resolution import Resolution
from bayes_gest.filtering.schedule import TurnSchedule
from bayes_gest.filtering.windows import Weights, Windows, split
from bayes_gest.kernels.mixture.moments import advance_moments
from bayes_gest.structure.filtered import draw_each
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.response import Response

_DEEPEST = 5000.0
_TAIL_DEPTH = 9.0
"""How much deeper the components go for a tail probability, where no scout may look ahead."""


class Mixtures(NamedTuple):
    """C components, each the state ``mean + x @ gains + N(0, cov)``, for x of some moments.

    Before an update x is standard normal, and it is all that the next predictors depend on.
    """

    weights: Weights
    mean: Array
    cov: Array
    gains: Array
    x_mean: Array
    """(k, C)"""
    x_cov: Array

    @classmethod
    def plain(cls, weights: Weights, mean: Array, cov: Array, k: int) -> "Mixtures":
        """Return components that do not depend on x."""
        count, m = mean.shape
        _, x_mean, x_cov = Update.uninformed(k, count)
        return cls(weights, mean, cov, np.zeros((count, k, m)), x_mean, x_cov)

    def head(self, owners: int) -> "Mixtures":
        """Keep the first so many mixtures."""
        if self.weights.owner[-1] < owners:
            return self
        kept = slice(np.searchsorted(self.weights.owner, owners))
        weights = Weights(self.weights.owner[kept], self.weights.log[kept])
        state = self.mean[kept], self.cov[kept], self.gains[kept]
        return Mixtures(weights, *state, self.x_mean[:, kept], self.x_cov[:, :, kept])

    def advanced(self, transition: Array, cov: Array, drift: Array) -> tuple[Array, Array]:
        """Return each component's mean and covariance after a step."""
        no_design = np.zeros((1, *self.gains.shape[1:]))
        mean, cov, *_ = advance_moments(*self[1:], transition, cov, drift, no_design)
        return mean, cov


class Turn(NamedTuple):
    """One turn of the filter. The matrices have an entry for each component, or one for all."""

    cells: slice
    transition: Array
    design: Array
    prediction: Prediction
    update: Update
    posterior: Mixtures
    step: ScoredRows | None
    prior: Weights


class Scouting(NamedTuple):
    """What a filter of one Gaussian finds at each cell, (cells, S), and its work for a draw."""

    log_density: Array
    surprise: Array
    """What the row would gain if the mean moved to fit it, beyond what rows typically would."""
    reach: Array
    """How far the smoothed predictors lie from the predicted ones."""
    evaluations: float
    learning: Array
    """The share of each predictor's variance (k,) that a row takes away, on average."""

    def take(self, draws: Array) -> "Scouting":
        """Keep some of the draws."""
        density, surprise, reach = (values[:, draws] for values in self[:3])
        return Scouting(density, surprise, reach, self.evaluations, self.learning)


class GaussianSumPass:
    """One pass for some draws. ``scouted`` saves it a first pass of one Gaussian."""

    def __init__(
        self,
        response: Response,
        schedule: TurnSchedule,
        state_space: LatentSystem,
        resolution: Resolution,
        scouted: Scouting | None = None,
    ) -> None:
        self.response = response
        self.schedule = schedule
        self.state_space = state_space
        self.resolution = resolution
        self.names = schedule.names
        self.n_draws = state_space.n_draws
        self.matrices = schedule.join(state_space)
        is_lone = schedule.n_series == 1
        self.quadrature = resolution.quadrature(response, self.names, is_lone=is_lone)
        self.pieces = 0
        """How many pieces the windows have cut."""
        self._scouted = scouted
        # A turn reads a few rows at all the draws. A constant that was broadcast needs no copy.
        self._offsets = {
            name: offset.T if 0 in offset.strides else offset.T.copy()
            for name, offset in state_space.offsets.items()
        }
        m = schedule.size
        self._no_step = np.eye(m)[None], np.zeros((1, m, m)), np.zeros((1, m))

    def steps(self, learnt: int | None = None) -> Iterator[ScoredRows]:
        """Yield the observed rows. Given ``learnt``, it learns from only so many rows."""
        return (turn.step for turn in self._turns(learnt) if turn.step is not None)

    def predicted(self) -> Iterator[PredictedRows]:
        """Yield the predictors of every row, observed or not, which no later row bears on."""
        shape = len(self.schedule.step), self.n_draws
        depths = np.broadcast_to(self.resolution.depth + _TAIL_DEPTH, shape)
        for turn in self._turns(depths=depths if self.resolution.split else None):
            weights = turn.prior if self.resolution.split else None
            yield PredictedRows(turn.prediction, turn.prior.owner % self.n_draws, weights)

    def _turns(self, learnt: int | None = None, depths: Array | None = None) -> Iterator[Turn]:
        schedule = self.schedule
        k = len(self.names)
        m = schedule.size
        if depths is None and self.resolution.split:
            depths = self._depths()
        is_learnt = schedule.is_observed
        if learnt is not None:
            is_learnt = is_learnt & (schedule.row < learnt)
        owners = schedule.n_series * self.n_draws
        weights = Weights(np.arange(owners), np.zeros(owners))
        mixtures = Mixtures.plain(weights, np.zeros((owners, m)), np.zeros((owners, m, m)), k)

        for cells in schedule.turns:
            mixtures = mixtures.head((cells.stop - cells.start) * self.n_draws)
            kinds = schedule.kind[cells]
            shock_cov = _select(self.matrices.cov, kinds)
            design = _select(self.matrices.design, schedule.row[cells])
            transition = self._by_component(_select(self.matrices.transition, kinds), mixtures)
            drift = self._by_component(schedule.drift(self.state_space, cells), mixtures)
            move = transition, self._by_component(shock_cov, mixtures), drift
            if depths is not None:
                windows = self._windows(cells, design, shock_cov)
                weights, mean, cov, pieces = split(
                    mixtures.weights, *mixtures.advanced(*move), windows, depths[cells].ravel()
                )
                self.pieces += pieces
                mixtures = Mixtures.plain(weights, mean, cov, k)
                move = self._no_step
            design = self._by_component(design, mixtures)
            mean, cov, gains, root, signals = advance_moments(*mixtures[1:], *move, design)
            prediction = self._prediction(cells, mixtures.weights, signals, root)
            prior = mixtures.weights
            step, update, weights = self._update(cells, prediction, prior, is_learnt)
            mixtures = Mixtures(weights, mean, cov, gains, update.mean, update.cov)
            yield Turn(cells, transition, design, prediction, update, mixtures, step, prior)

    def _by_component(self, values: Array, mixtures: Mixtures) -> Array:
        """Turn values (1 or series, 1 or S, ...) into one for each component, or one for all."""
        owner = mixtures.weights.owner
        n_series, n_draws = values.shape[:2]
        if n_series * n_draws in (1, len(owner)):
            return values.reshape(-1, *values.shape[2:])
        rank, draw = np.divmod(owner, self.n_draws)
        return np.asarray(values[rank % n_series, draw % n_draws])

    def _prediction(
        self, cells: slice, weights: Weights, signals: Array, root: Array
    ) -> Prediction:
        """Add the offsets to each component's signals. Where there is no row, it means nothing."""
        rows = self.schedule.row[cells]
        offsets = {name: offset[rows].ravel() for name, offset in self._offsets.items()}
        if self.resolution.split:
            offsets = {name: offset[weights.owner] for name, offset in offsets.items()}
        centre = signals + np.array([offsets.pop(name) for name in self.names])
        row = int(rows[0]) if len(rows) == 1 else rows[weights.owner // self.n_draws]
        return Prediction(row, self.names, offsets, centre, root)

    def _update(
        self, cells: slice, prediction: Prediction, weights: Weights, is_learnt: Array
    ) -> tuple[ScoredRows | None, Update, Weights]:
        """Score a turn's observed rows, and return what the components learn from them."""
        rows = self.schedule.row[cells]
        is_observed = self.schedule.is_observed[cells]
        is_learnt = is_learnt[cells]
        if is_learnt.all():
            return self._score(rows, prediction, weights)
        update = Update.uninformed(*prediction.centre.shape)
        if not is_observed.any():
            return None, update, weights

        rank, draw = np.divmod(weights.owner, self.n_draws)
        seen = np.flatnonzero(is_observed[rank])
        owner = (is_observed.cumsum() - 1)[rank[seen]] * self.n_draws + draw[seen]
        step, seen_update, seen_weights = self._score(
            rows[is_observed], prediction.take(seen), Weights(owner, weights.log[seen])
        )
        learns = is_learnt[rank[seen]]
        update.put(seen[learns], Update(*(x[..., learns] for x in seen_update)))
        log_weight = weights.log.copy()
        log_weight[seen[learns]] = seen_weights.log[learns]
        return step, update, Weights(weights.owner, log_weight)

    def _score(
        self, rows: Array, prediction: Prediction, weights: Weights
    ) -> tuple[ScoredRows, Update, Weights]:
        """Do as `_update`, where every component has a row to learn from."""
        update = self.quadrature.update(prediction)
        distributions = partial(self._distributions, prediction, update, weights)
        density = update.log_density
        if self.resolution.split:
            density, weights = weights.times(density)
            # A component that the observation rules out has no moments.
            is_out = np.isneginf(weights.log)
            update = Update(update.log_density, *(np.where(is_out, 0.0, x) for x in update[1:]))
        return ScoredRows(rows, density.reshape(len(rows), -1).T, distributions), update, weights

    def _distributions(self, prediction: Prediction, update: Update, weights: Weights) -> Array:
        if self.resolution.split:
            fields = predictive.of_mixtures(self.quadrature, prediction, update, weights)
        else:
            fields = predictive.of_gaussians(self.quadrature, prediction, update)
        return fields.reshape(4, -1, self.n_draws).mT

    def _windows(self, cells: slice, design: Array, shock_cov: Array) -> list[Windows]:
        """Say how to split each mixture, from a turn's matrices (1 or series, 1 or S, ...)."""
        schedule = self.schedule
        shape = cells.stop - cells.start, self.n_draws
        if cells.start == 0 and len(schedule.turns) > 1:
            kinds = schedule.kind[cells].copy()
            second = schedule.kind[schedule.turns[1]]
            kinds[: len(second)] = second
            shock_cov = _select(self.matrices.cov, kinds)
        result = []
        for signal, name in enumerate(self.names):
            if name not in self.resolution.split:
                continue
            row = design[:, :, signal]
            # A link without units bends the likelihood within about 1, however wide the states
            # are. But the next shock blurs any detail that is finer than itself.
            widest = np.full(shape, np.inf)
            if self.response.family.links[name].slope is None:
                widest[:] = np.sqrt(1.0 + np.vecdot(np.matvec(shock_cov, row), row))
            # A heavy tail spreads the first posterior across its window, however wide that is.
            pairs = zip(schedule.blocks, self.state_space.matrices, strict=True)
            widening = max(x.widening for block, x in pairs if block.predictor == name)
            narrowing = np.where(schedule.is_opening[cells], widening, 1.0)
            fineness = np.repeat(self.resolution.split[name] / narrowing, self.n_draws)
            if row.shape[:2] != (1, 1):
                row = np.broadcast_to(row, (*shape, schedule.size))
            row = row.reshape(-1, schedule.size)
            result.append(Windows(row, widest.ravel(), fineness, self.resolution.most))
        return result

    @np.errstate(all="ignore")
    def scout(self) -> Scouting:
        """Run this filter of one Gaussian, and smooth its predictors."""
        schedule = self.schedule
        turns = list(self._turns())
        work = self.quadrature.evaluations / self.n_draws
        density, surprise, reach = np.zeros((3, len(schedule.step), self.n_draws))
        # The slope of the later rows' log density in the state.
        score = np.zeros((schedule.n_series * self.n_draws, schedule.size))
        for cells, transition, design, prediction, update, posterior, step, _ in reversed(turns):
            running = slice(len(posterior.mean))
            later = np.einsum("skm,sm->ks", posterior.gains, score[running])
            smoothed = update.mean + np.einsum("ijs,js->is", update.cov, later)
            pull = smoothed - later
            for i in reversed(range(len(pull))):
                known = (prediction.root[i + 1 :, i] * pull[i + 1 :]).sum(axis=0)
                pull[i] = (pull[i] - known) / prediction.root[i, i]
            pull = np.where(np.isfinite(pull), pull, 0.0)
            score[running] = np.vecmat(score[running] + np.vecmat(pull.T, design), transition)
            reach[cells] = np.fmax(smoothed**2, 0.0).sum(axis=0).reshape(-1, self.n_draws)
            density[cells] = update.log_density.reshape(-1, self.n_draws)
            if step is not None and "mu" in self.names:
                surprise[cells] = self._surprise(prediction, update).reshape(-1, self.n_draws)
        surprise = np.nan_to_num(surprise, nan=_DEEPEST).clip(0.0, _DEEPEST)
        typical = pd.DataFrame(surprise).groupby(schedule.unit).median().to_numpy()
        surprise -= 1.0 + typical[schedule.unit]
        kept = sum(np.einsum("iis->i", turn.update.cov) for turn in turns)
        learning = (density.size - kept) / (schedule.is_observed.sum() * self.n_draws)
        return Scouting(density, surprise, np.sqrt(0.5 * reach), work, np.asarray(learning))

    def _surprise(self, prediction: Prediction, update: Update) -> Array:
        """Return how much higher each density would be if the mean fitted its row."""
        rows = prediction.t
        anchors = self.response.anchors[0][rows]
        has_anchor = np.isfinite(anchors) & (rows >= 0)
        if not has_anchor.any():
            return np.zeros(len(update.log_density))
        best = prediction.at(list(update.mean)) | {"mu": anchors}
        gain = self.response.log_density_at(rows, best) - update.log_density
        return np.where(has_anchor, gain, 0.0)

    def _depths(self) -> Array:
        """Return how deep (cells, S) the tails must be kept for the observations still to come.

        They must reach the scout's smoothed predictors, and the paths that would gain by following
        the observations that it took for outliers.
        """
        schedule = self.schedule
        scouted = self._scouted
        if scouted is None:
            scout = GaussianSumPass(self.response, schedule, self.state_space, Resolution())
            scouted = scout.scout()
        depths = (np.sqrt(self.resolution.depth) + scouted.reach) ** 2
        coming = np.zeros((schedule.n_series, self.n_draws))
        for cells in reversed(schedule.turns):
            running = slice(cells.stop - cells.start)
            remembered = self.resolution.memory * coming[running]
            coming[running] = np.maximum(scouted.surprise[cells] + remembered, 0.0)
            depths[cells] += coming[running]
        self.quadrature.evaluations += round(scouted.evaluations * self.n_draws)
        return np.fmin(depths, _DEEPEST)

    def _choose(self, weights: Weights, mean: Array, cov: Array, repeats: int, rng: Rng) -> Array:
        """Pick so many components from each mixture, as covariances stacked on their means."""
        chosen = np.repeat(np.arange(weights.owner[-1] + 1), repeats)
        if self.resolution.split:
            chosen = weights.choose(chosen, rng)
        return np.asarray(np.concatenate([cov, mean[:, None]], axis=1)[chosen])

    def filtered(self, repeats: int, rng: Rng) -> FilteredStates:
        """Draw each step's states given the rows so far, so many times for each draw."""
        schedule = self.schedule
        drawn = np.empty((len(schedule.step), self.n_draws * repeats, schedule.size))
        for turn in self._turns():
            mean, cov = turn.posterior.advanced(*self._no_step)
            chosen = self._choose(turn.posterior.weights, mean, cov, repeats, rng)
            drawn[turn.cells] = draw_each(chosen, rng).reshape(-1, *drawn.shape[1:])

        cells = np.flatnonzero(schedule.row >= 0)
        row_cell = cells[np.argsort(schedule.row[cells])]
        predictors = {k: np.repeat(x, repeats, axis=0) for k, x in self.state_space.offsets.items()}
        states = []
        parts = zip(schedule.blocks, self.state_space.matrices, schedule.places, strict=True)
        for block, matrices, place in parts:
            by_draw = drawn[..., place].swapaxes(0, 1)
            predictors[block.predictor] += np.vecdot(by_draw[:, row_cell], matrices.design)
            steps = schedule.step if block.moves else schedule.unit[schedule.turns[0]]
            states.append(by_draw[:, np.argsort(steps)])
        return FilteredStates(states, predictors)

    def next_moments(self, origins: Container[int], repeats: int, rng: Rng) -> Iterator[Array]:
        """Yield components of one series' joint state, as `_choose` picks them, after so many rows.

        They have taken one more step, of the blocks' last kind.
        """
        for rows, turn in enumerate(self._turns(), 1):
            if rows in origins:
                last = turn.posterior
                transition = self._by_component(self.matrices.transition[-1:], last)
                shock_cov = self._by_component(self.matrices.cov[-1:], last)
                mean, cov = last.advanced(transition, shock_cov, np.zeros((1, self.schedule.size)))
                yield self._choose(last.weights, mean, cov, repeats, rng)

    def next_state(self, repeats: int, rng: Rng) -> Array:
        """Draw the joint state of one series a step past its end."""
        chosen = next(self.next_moments([len(self.schedule.turns)], repeats, rng))
        return draw_final(chosen, self.schedule.size, rng)


def _select(values: Array, index: Array) -> Array:
    """Return ``values[index]``, or a view of one entry if the index is all the same."""
    if len(index) == 1 or (index == index[0]).all():
        return np.asarray(values[index[0]][None])
    return np.asarray(values[index])
