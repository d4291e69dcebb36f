"""The exact GARCH state-space model with its states integrated out."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, run_starts, stack_distinct, take
from bayes_gest.engines.base.kalman import LinearEngine
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.filters import (
    ExactFilter,
    FinalMixture,
    GarchResolution,
    GaussianSum,
    variances_of,
    with_errors,
)
from bayes_gest.engines.garch.likelihoods import QUADRATURE, GarchLikelihoods
from bayes_gest.engines.garch.resolution import LADDER, Surveys, unchecked
from bayes_gest.filtering.correction import PARTICLES, corrected
from bayes_gest.inference.records import Likelihood
from bayes_gest.kernels.garch.problem import Predictions
from bayes_gest.structure import OneStep, Resolved
from bayes_gest.structure.asking import OneStepAt


class IntegratedEngine(LinearEngine):
    """What needs no draws of the states: scores, residuals, filtered states and the likelihood.

    `resolved` returns a copy whose filters have been chosen for some draws.
    """

    densities: GaussianSum | None = None
    distributions: GarchResolution | None = None
    correction: Array | None = None

    @abstractmethod
    def exact_filter(self, values: Values, *, with_cdf: bool = False) -> ExactFilter:
        """Set up the filter at one value of the parameters."""

    def _integrate(
        self,
        values: Values,
        resolution: GarchResolution | None,
        *,
        in_full: bool = False,
        asked: Array | None = None,
    ) -> tuple[Predictions, FinalMixture]:
        filter_ = self.exact_filter(values, with_cdf=in_full)
        if filter_.is_gaussian:
            resolution = LADDER[0]
        if asked is not None:
            asked = asked - self._fixed_effects(values, np.zeros(asked.shape))
        return filter_.run(resolution or unchecked(filter_), in_full=in_full, asked=asked)

    @cached_property
    def _surveys(self) -> Surveys:
        return Surveys(self.exact_filter)

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {
            QUADRATURE: lambda: GarchLikelihoods(self._surveys, self.parameters).of_sum(),
            PARTICLES: lambda: GarchLikelihoods(self._surveys, self.parameters).of_particles(),
        }

    def resolved(self, draws: Draws) -> Resolved:
        """Check the filters at a few of these draws, and refine them if need be."""
        survey = self._surveys.at(draws)
        choice = survey.choice
        engine = copy.copy(self)
        engine.densities = choice.resolution
        engine.distributions = survey.distributions
        engine.correction = choice.correction
        return Resolved(engine, choice.most_draws, choice.problem)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        """Return none: the sampler uses no filter, and the likelihood has its own check."""
        return []

    def one_step_density(self, draws: Draws) -> Array:
        def density(values: Values) -> Values:
            return {"density": self._integrate(values, self.densities)[0].log_density}

        return corrected(stack_distinct(density, draws, self.prepared)["density"], self.correction)

    def one_step(self, draws: Draws) -> OneStep:
        return self._one_step(draws, None)

    def one_step_at(self, draws: Draws) -> OneStepAt:
        return partial(self._one_step, draws)

    def _one_step(self, draws: Draws, asked: Array | None) -> OneStep:
        def predict(values: Values) -> Values:
            predictions = self._integrate(values, self.distributions, in_full=True, asked=asked)[0]
            return {
                "innovation": predictions.innovation,
                "variance": predictions.variance,
                "cdf": predictions.cdf,
            }

        stacked = stack_distinct(predict, draws, self.prepared)
        cdf = np.clip(stacked["cdf"], 0.0, 1.0)
        y = self.observations.values if asked is None else asked
        return OneStep(y - stacked["innovation"], stacked["variance"], cdf, cdf)

    def _filtered_moments(self, values: Values) -> tuple[Array, Array]:
        predictions = self._integrate(values, self.distributions, in_full=True)[0]
        return predictions.state_moments, np.sqrt(predictions.error_variance)

    def _filtered_ends(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the states one step past the end, with the pending terms (S, p, L)."""
        edges = [*np.flatnonzero(run_starts(draws)), count_draws(draws)]
        states = []
        memories = []
        for first, count in zip(edges, np.diff(edges), strict=False):
            values = take(draws, int(first))
            filter_ = self.exact_filter(values)
            mixture = self._integrate(values, self.distributions)[1]
            state, pending = filter_.draw_final_state(mixture, count, rng)
            states.append(state)
            memories.append(pending)
        return {"mu": np.concatenate(states), "pending": np.concatenate(memories)}


class IntegratedGarchEngine(IntegratedEngine, GarchEngine):
    """One set of parameters holds at every time."""

    def exact_filter(self, values: Values, *, with_cdf: bool = False) -> ExactFilter:
        mu = self.mu
        y = self.observations.values - mu.predictor.offset(values)
        variances = variances_of(self.equation(values), self.recursion.kind)
        variances = with_errors(variances, self.recursion, values, self.response, with_cdf=with_cdf)
        return ExactFilter.of(y, mu.system(values), variances, mu, values)

    def _error_variances(self, values: Values) -> Array:
        return self._integrate(values, self.densities)[0].error_variance

    def _ends(self, draws: Draws, rng: Rng) -> Draws:
        return self._filtered_ends(draws, rng)
