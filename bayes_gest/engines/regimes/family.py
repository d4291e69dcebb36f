"""Regimes in a regression with any family and no states."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import (
    MANY,
    Array,
    Draws,
    Hold,
    Rng,
    Tensor,
    Values,
    is_symbolic,
    keep,
    matmul,
    stack_last,
)
from bayes_gest.data import Table
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.engines.regimes.posterior import Sweepable
from bayes_gest.engines.switching.regression import SwitchingRegression
from bayes_gest.families.tails import SHORT_OF_END
from bayes_gest.inference.records import Likelihood
from bayes_gest.kernels.regimes.filters import advance_graph
from bayes_gest.processes.switching.layout import Timeline
from bayes_gest.structure import OneStep, Paths
from bayes_gest.structure.asking import OneStepAt, family_at

# The columns of a row in the sweep's data. The covariates follow.
_Y, _WEIGHT, _SIDE, _TRIALS, _OFFSET, _COVARIATES = range(6)


class FamilyRegimes(RegimeEngine, SwitchingRegression):
    """Given the parameters of their regimes, the responses are independent."""

    def _predictors(self, timeline: Timeline, hold: Hold = keep) -> dict[str, Tensor]:
        return {"mu": self.offset(timeline, hold)[:, 0], **self.linked_shapes(timeline)}

    def predictors_of(self, regime_values: Draws) -> dict[str, Array]:
        """Return the linked parameters (S, 1 or n) under S sets of one regime's values."""
        shapes = {name: x[:, None] for name, x in self.linked_shapes(regime_values).items()}
        return {"mu": self.offsets_of(regime_values), **shapes}

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        predictors = self._predictors(self.timeline(values, hold), hold)
        if not is_symbolic(y, *predictors.values()):
            return self.response.log_density(predictors)
        y = pt.as_tensor(y)[:, 0]
        density = self.response.graph(predictors, hold, y)
        return pt.zeros_like(y)[hold("", self.response.rows)].set(density)

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": lambda: Likelihood(self.total)}

    def _paths(self, values: Values) -> Paths:
        timeline = self.timeline(values)
        shape = self.observations.values.shape
        natural = self.response.natural(self._predictors(timeline))
        paths = {name: np.broadcast_to(path[:, None], shape) for name, path in natural.items()}
        return paths | self.shown_regimes(timeline)

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self.observations.stack_paths(self._paths, draws)

    filtered = paths  # which the parameters fix

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        return self.observations.as_paths(self._paths(values)), {}

    def one_step_at(self, draws: Draws) -> OneStepAt:
        return family_at(self.response, self.observations.stack_paths(self._paths, draws))

    def one_step(self, draws: Draws) -> OneStep:
        return self.one_step_given(self.observations.stack_paths(self._paths, draws))

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        return self.on(future).run_regimes(draws, rng, len(self.observations))

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws]:
        return ({} for _ in origins)

    def _sides(self) -> Array:
        """Return each row's side (n,), as `Family.logp` takes it."""
        sides = self.observations.sides
        return np.where(self.response.excludes_end, SHORT_OF_END * sides, sides).astype(int)

    def _row(self, values: Values, free: Tensor, data: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        predictor = self.mu.predictor
        times = data.shape[0]
        if self.steps.has_repeats:
            data = data.reshape((-1, _COVARIATES + len(predictor.coefficients)))
        # With an intercept alone, mu is one number, and its link is inverted once.
        mu = data[:, _OFFSET] if predictor.formula.offsets else 0.0
        coefficients = [values[name] for name in predictor.coefficients]
        if len(coefficients) >= MANY:
            mu = mu + matmul(data[:, _COVARIATES:], stack_last(coefficients))
        else:
            for j, value in enumerate(coefficients):
                is_intercept = predictor.coefficients[j] == predictor.intercept
                mu = mu + (value if is_intercept else value * data[:, _COVARIATES + j])
        predictors = {"mu": mu, **self.linked_shapes(values)}
        trials = data[:, _TRIALS] if self.family.needs_trials else None
        density = self.family.logp(data[:, _Y], predictors, trials)
        for side in sorted(set(self._sides().tolist()) - {0}):
            tail = self.family.logp(data[:, _Y], predictors, trials, side)
            density = pt.switch(pt.eq(data[:, _SIDE], side), tail, density)
        density = pt.switch(data[:, _WEIGHT] > 0, data[:, _WEIGHT] * density, 0.0)
        if self.steps.has_repeats:
            density = density.reshape((times, -1)).sum(axis=1)
        return [density], [free]

    def sweepable(self) -> Sweepable:
        response = self.response
        design = self.mu.predictor.design
        seen = self.observations.observed
        weights = seen * response.weights_at(slice(None))
        trials = np.zeros(len(seen)) if response.trials is None else response.trials
        blocks = np.column_stack(
            [response.y, weights, self._sides(), trials, design.offset, design.matrix]
        )
        # A missing row borrows an observed one, at which the density can be computed.
        padding = blocks[response.rows[0]].copy()
        padding[_WEIGHT] = 0.0
        blocks[~seen] = padding
        return Sweepable(self._row, self.data_by_time(blocks, padding), None, advance_graph, 0)
