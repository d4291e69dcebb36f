"""Regimes in a regression with any family and no states."""

from collections.abc import Callable, Mapping

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.regimes.engine import RegimeEngine, Timeline
from bayes_gest.engines.regimes.posterior import Sweepable
from bayes_gest.engines.switching.forward import Emit
from bayes_gest.inference.records import Likelihood
from bayes_gest.kernels.regimes.filters import advance_graph
from bayes_gest.processes.switching.change_parameters import RegimeParameters
from bayes_gest.structure import OneStep, Paths

# The columns of the sweep's data. The covariates follow.
_Y, _SEEN, _TRIALS, _OFFSET, _COVARIATES = range(5)


class FamilyRegimes(RegimeEngine, FamilyEngine):
    """Given the parameters of their regimes, the responses are independent."""

    def __init__(self, base: FamilyEngine, parameters: RegimeParameters) -> None:
        super().__init__(base, parameters)
        self.response = base.response
        self.family = base.family

    def _linked(self, values: Values | Timeline) -> dict[str, Tensor]:
        """Return the distribution parameters other than mu, on their link scales."""
        links = self.family.links
        return {name: link.forward(values[name]) for name, link in links.items() if name != "mu"}

    def _predictors(self, timeline: Timeline, hold: Hold = keep) -> dict[str, Tensor]:
        return {"mu": self.offset(timeline, hold)[:, 0], **self._linked(timeline)}

    def predictors_of(self, regime_values: Draws) -> dict[str, Array]:
        """Return the linked parameters (S, 1 or n) under S sets of one regime's values."""
        predictor = self.mu.predictor
        count = count_draws(regime_values)
        mu = predictor.offsets(regime_values, count, slice(None))[..., 0]
        return {"mu": mu, **{name: x[:, None] for name, x in self._linked(regime_values).items()}}

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        predictors = self._predictors(Timeline(self.parameters, values, hold), hold)
        if not is_symbolic(y, *predictors.values()):
            return self.response.log_density(predictors)
        y = pt.as_tensor(y)[:, 0]
        density = self.response.graph(predictors, hold, y)
        return pt.zeros_like(y)[hold("", self.response.rows)].set(density)

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": lambda: Likelihood(self.total)}

    def _paths(self, values: Values) -> Paths:
        timeline = Timeline(self.parameters, values)
        shape = self.observations.values.shape
        natural = self.response.natural(self._predictors(timeline))
        paths = {name: np.broadcast_to(path[:, None], shape) for name, path in natural.items()}
        return paths | self.parameter_paths({name: timeline[name] for name in timeline.switching})

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self.observations.stack_paths(self._paths, draws)

    filtered = paths  # which the parameters fix

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Return no starting values, since there are no states."""
        return {}

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        return self.observations.as_paths(self._paths(values)), {}

    def one_step_given(self, paths: Paths) -> OneStep:
        """Return the predictive distributions under some paths of the family's parameters."""
        return self._independent(paths)

    def one_step(self, draws: Draws) -> OneStep:
        return self.one_step_given(self.observations.stack_paths(self._paths, draws))

    def emitter(self, rng: Rng, memory: Array | None = None) -> Emit:
        def emit(t: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            natural = {"mu": self.family.links["mu"].inverse(mu)}
            natural |= {
                name: current[name][:, None] for name in self.family.parameters if name != "mu"
            }
            return self._draw(natural, slice(t, t + 1), mu.shape, rng)[:, 0], natural

        return emit

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        later = self.on(future)
        return later.run_regimes(draws, later.emitter(rng), rng, len(self.observations))

    def _row(self, values: Values, free: Tensor, data: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        predictor = self.parts["mu"].predictor
        # With an intercept alone, mu is one number, and its link is inverted once.
        mu = data[:, _OFFSET] if predictor.formula.offsets else 0.0
        for j, name in enumerate(predictor.coefficients):
            is_intercept = name == predictor.intercept
            mu = mu + (values[name] if is_intercept else values[name] * data[:, _COVARIATES + j])
        trials = data[:, _TRIALS] if self.family.needs_trials else None
        density = self.family.logp(data[:, _Y], {"mu": mu, **self._linked(values)}, trials)
        return [pt.switch(data[:, _SEEN] > 0, density, 0.0)], [free]

    def sweepable(self) -> Sweepable:
        response = self.response
        design = self.parts["mu"].predictor.design
        seen = ~np.isnan(response.y)
        trials = np.zeros(len(seen)) if response.trials is None else response.trials
        data = np.column_stack([response.y, seen, trials, design.offset, design.matrix])
        # A missing row borrows an observed one, at which the density can be computed.
        data[~seen] = data[response.rows[0]]
        data[:, _SEEN] = seen
        return Sweepable(self._row, data, None, advance_graph, 0)
