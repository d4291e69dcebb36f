"""The mixture filter: one-step distributions and filtered states of a `LatentGaussianModel`.

What the rows share decides how it passes over them.

- Independent series, of which one series is a case, each keep a Gaussian sum: `gaussian_sum`.
- Rows of one time that share states keep one Gaussian, by expectation propagation: `propagation`.
  For a Gaussian response that is the Kalman filter.
- One random effect for each unit may be kept on a grid, which is exact: `grid`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import batches, count_draws, distinct
from bayes_gest.filtering.gaussian_sum import GaussianSumPass, Scouting
from bayes_gest.filtering.grid import GridPass
from bayes_gest.filtering.model import (
    FilteredStates,
    LatentGaussianModel,
    ScoredRows,
    count_series,
    predictor_names,
)
from bayes_gest.filtering.predictors import PredictedRows, asked_response, in_blocks
from bayes_gest.filtering.propagation import SWEEPS, PropagationPass, local_block
from bayes_gest.filtering.resolution import Resolution
from bayes_gest.filtering.schedule import TurnSchedule
from bayes_gest.structure import OneStep
from bayes_gest.structure.asking import OneStepAt

_MOST_NUMBERS = 2**22


class MixtureFilter:
    """The filter of a model. ``wider`` is as for `LatentGaussianModel.state_space`.

    Each row is given all the earlier rows, those of its own time too. With ``learnt``, it is given
    only those of the first so many rows that are at earlier times, as a forecast is.
    """

    def __init__(
        self, model: LatentGaussianModel, resolution: Resolution, wider: float | None = None
    ) -> None:
        self.model = model
        self.resolution = resolution
        self.wider = wider
        self.n_rows = len(model.times)
        self.n_series = 0 if model.is_gaussian else count_series(model)
        """The number of series that have a Gaussian sum each, or 0."""

    def log_density(self, draws: Draws, learnt: int | None = None) -> Array:
        """Return each row's log density (S, N); 0 where it is missing."""
        result = np.zeros((count_draws(draws), self.n_rows), order="F")
        for batch, step in self._steps(draws, learnt):
            result[batch, step.rows] = step.log_density
        return result

    def totals(self, draws: Draws) -> Array:
        """Return terms (S, N) with the sum that `log_density` has, which may be quicker to find.

        Rows that are learnt from together have their joint log density at the first of them.
        """
        result = np.zeros((count_draws(draws), self.n_rows))
        for batch, step in self._steps(draws, None if self.resolution.nodes else self.n_rows):
            if step.joint is None:
                result[batch, step.rows] = step.log_density
            else:
                result[batch, step.rows[0]] = step.joint
        return result

    def one_step(self, draws: Draws, learnt: int | None = None) -> OneStep:
        """Return the predictive distributions; NaN where a row is missing."""
        fields = np.full((4, count_draws(draws), self.n_rows), np.nan)
        for batch, step in self._steps(draws, learnt):
            fields[:, batch, step.rows] = step.distributions()
        mean, variance, below, cdf = fields[..., None]
        return OneStep(mean, variance, np.minimum(below, 1.0), np.minimum(cdf, 1.0))

    def one_step_at(self, draws: Draws) -> OneStepAt:
        """Return what gives the predictive distributions at any values, as an engine's does."""
        count = count_draws(draws)
        # Sums are too large to keep, and are found again for each call.
        kept = None if self.resolution.split or self.resolution.nodes else [*self._predicted(draws)]

        @np.errstate(all="ignore")
        def at(y: Array) -> OneStep:
            response, outside = asked_response(self.model.response, y[:, 0])
            is_wanted = ~np.isnan(y[:, 0]) & np.isnan(outside)
            names = predictor_names(self.model)
            quadrature = self.resolution.quadrature(response, names, is_lone=self.n_series == 1)
            fields = np.full((4, count, self.n_rows), np.nan)
            if self.resolution.nodes:
                passes = map(self._grid, self._batches(draws))
                fields = np.concatenate([x.distributions_of(response) for x in passes], axis=1)
            else:
                for batch, predicted in kept or self._predicted(draws):
                    wanted = predicted.of_rows(is_wanted)
                    if wanted is not None and self.model.is_gaussian:
                        wanted.write_normal(fields[:, batch], y[:, 0])
                    elif wanted is not None:
                        wanted.write(fields[:, batch], quadrature)
            fields[2:] = np.where(np.isnan(outside), np.minimum(fields[2:], 1.0), outside)
            return OneStep(*fields[..., None])

        return at

    def _predicted(self, draws: Draws) -> Iterator[tuple[slice, PredictedRows]]:
        """Yield the predictors of every row, with their batch's place among the draws."""
        first = 0
        for batch in self._batches(draws):
            parts = (self.sums(batch) if self.n_series else self._propagation(batch)).predicted()
            place = slice(first, first + count_draws(batch))
            first = place.stop
            for part in parts if self.resolution.split else in_blocks(parts):
                yield place, part

    def _grid(self, draws: Draws) -> GridPass:
        state_space = self.model.state_space(draws, self.wider)
        return GridPass(self.model, state_space, self.resolution.nodes)

    def filtered(self, draws: Draws, rng: Rng) -> FilteredStates:
        """Draw each step's states given the rows so far, once for each draw."""
        if self.n_series:
            parts = [sums.filtered(repeats, rng) for sums, repeats in self._distinct_sums(draws)]
        else:
            parts = [self._propagation(x).filtered(rng) for x in self._batches(draws)]
        by_block = zip(*(part.states for part in parts), strict=True)
        predictors = {
            name: np.concatenate([part.predictors[name] for part in parts])
            for name in parts[0].predictors
        }
        return FilteredStates([np.concatenate(states) for states in by_block], predictors)

    def next_state(self, draws: Draws, rng: Rng) -> Array:
        """Draw one series' joint state (S, m) a step past its end, without its known inputs."""
        by_batch = [sums.next_state(repeats, rng) for sums, repeats in self._distinct_sums(draws)]
        return np.concatenate(by_batch)

    def next_moments(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Array]:
        """Yield a component (S, m + 1, m) of that state after each number of rows."""
        passes = [
            self.sums(batch).next_moments(set(origins), 1, rng) for batch in self._batches(draws)
        ]
        for by_batch in zip(*passes, strict=True):
            yield np.concatenate(by_batch)

    def sums(self, draws: Draws, scouted: Scouting | None = None) -> GaussianSumPass:
        """Return the pass over independent series."""
        state_space = self.model.state_space(draws, self.wider)
        return GaussianSumPass(
            self.model.response, self.schedule, state_space, self.resolution, scouted
        )

    @cached_property
    def schedule(self) -> TurnSchedule:
        """The order of that pass."""
        return TurnSchedule(self.model)

    def _propagation(self, draws: Draws) -> PropagationPass:
        state_space = self.model.state_space(draws, self.wider)
        return PropagationPass(self.model, state_space, self.resolution)

    def _distinct_sums(self, draws: Draws) -> Iterator[tuple[GaussianSumPass, int]]:
        """Yield passes, and how many draws each of theirs stands for: all, for an estimate."""
        filtered = distinct(draws)
        repeats = count_draws(draws) // count_draws(filtered)
        for batch in self._batches(filtered):
            yield self.sums(batch), repeats

    def _steps(self, draws: Draws, learnt: int | None) -> Iterator[tuple[slice, ScoredRows]]:
        """Yield the steps of each batch of draws, with the batch's place among them."""
        first = 0
        for batch in self._batches(draws):
            if self.resolution.nodes:
                steps = self._grid(batch).steps(learnt)
            elif self.n_series:
                steps = self.sums(batch).steps(learnt)
            else:
                steps = self._propagation(batch).steps(learnt)
            place = slice(first, first + count_draws(batch))
            first = place.stop
            for step in steps:
                yield place, step

    def _batches(self, draws: Draws) -> Iterator[Draws]:
        """Share the draws among passes that fit in memory."""
        axes = len(self.resolution.split)
        if axes and self.n_series:
            m = self.schedule.size
            by_components = 2**17 // (8**axes * (m * m + 20) * self.n_series)
            by_scouting = 2**23 // (len(self.schedule.step) * m)
            size = max(min(by_components, by_scouting, 256), 4 // self.n_series)
        else:
            size = _MOST_NUMBERS // self._numbers()
        return batches(draws, size)

    def _sizes(self) -> Iterator[tuple[int, int, int]]:
        """Yield each predictor's number of shared states, of units apart, and of their states."""
        for name in predictor_names(self.model):
            blocks = [block for block in self.model.blocks if block.predictor == name]
            local = local_block(blocks, correlated=self.resolution.correlated)
            shared = sum(block.n_units * block.size for block in blocks if block is not local)
            yield (shared, local.n_units, local.size) if local else (shared, 0, 0)

    def _numbers(self) -> int:
        """Return roughly the numbers that a pass of one Gaussian holds for each draw."""
        states = sum(
            4 * shared**2 + units * (m + 4) * (m + shared) for shared, units, m in self._sizes()
        )
        # A lone series takes a turn for each row, so small batches would cost it much time.
        return states if self.n_series == 1 else states + 4 * self.n_rows

    @property
    def seconds(self) -> float:
        """Roughly what a pass of one Gaussian takes for each draw of a panel."""
        is_gaussian = self.model.is_gaussian
        n_times = int(self.model.times.max()) + 1
        sweep = 0.0
        for shared, _, m in self._sizes():
            row = 2e-7 + 2e-8 * m * (m + shared) + 4e-10 * shared**2 + 1e-8 * shared
            sweep += self.n_rows * row + n_times * 1e-8 * shared**2
        if is_gaussian:
            return 5e-4 + sweep
        quadrature = self.n_rows * 2e-6 * 5 ** (len(predictor_names(self.model)) - 1)
        return 5e-4 + SWEEPS * (sweep + quadrature)
