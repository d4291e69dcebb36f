"""A state-space model with GARCH errors, whose states are integrated out by Omar's filter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import distinct, each_draw, stack_distinct
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.base.gibbs import StateSpace
from bayes_gest.engines.base.kalman import LinearEngine
from bayes_gest.engines.garch.check import omar_error, omar_problem
from bayes_gest.engines.garch.statement import check_estimable, describe
from bayes_gest.engines.garch.updating import scalar_ends, update_filters
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.accuracy import FIT_SLACK, spaced
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.garch.volatility import VarianceEquation
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.garch import GarchFiltered, garch_filter
from bayes_gest.ops.matrices import with_noise
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.variance.recursion import DRIVERS, VarianceRecursion
from bayes_gest.structure import OneStep, Paths, Resolved, Reweighting, States
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.forecasting.forward import adding, run_forward
from bayes_gest.structure.forecasting.memories import recalled, remembering
from bayes_gest.structure.identification import check_identified
from bayes_gest.structure.normal import draw_final, normal_density


class GarchEngine(LinearEngine):
    """y[t] = mu[t] + z[t]. The filter takes normal GARCH errors, of any number of series.

    The filter's variances depend on the parameters and the earlier observations alone. Given them
    the model is linear and Gaussian, and that is the distribution from which its states are drawn.
    With no states the filter is exact.
    """

    noise_path = "volatility"

    def __init__(
        self, mu: States, recursion: VarianceRecursion, parameters: Parameters, **others: States
    ) -> None:
        self.recursion = recursion
        self.parameters = parameters
        self._bind({"mu": mu, **others})
        check_identified(mu, self.observations.values)

    def describe(self) -> list[str]:
        return describe(self, self.recursion)

    def check_estimable(self) -> None:
        check_estimable(self, self.recursion)

    def derived(self, draws: Draws) -> dict[str, Array]:
        return self.recursion.derived(draws)

    @cached_property
    def _drivers(self) -> CentredEffects | None:
        return CentredEffects(self.parts[DRIVERS].predictor) if DRIVERS in self.parts else None

    def equation(self, values: Values, hold: Hold = keep) -> VarianceEquation:
        """Return the variance equation at one value, with the drivers at every time."""
        effect = self._drivers(values, hold) if self._drivers else None
        return self.recursion.equation(values, effect, hold)

    def filter(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        """Run the filter, as numbers or as a graph."""
        mu = self.mu
        return garch_filter(
            y - mu.predictor.offset(values, hold),
            mu.system(values, hold),
            self.equation(values, hold),
            mu.free,
            asymmetric=self.recursion.is_asymmetric,
        )

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        return self.filter(values, y, hold).log_density

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {
            **super().samplers,
            "gibbs": StateSpace(self, self.linear, self._error_density).sample,
        }

    def joint_density(self) -> JointDensity:
        conditionals = StateSpace(self, self.linear, self._error_density)
        return replace(super().joint_density(), offer=conditionals.attach)

    def _error_density(self, values: Values, z: Array) -> float:
        sd = self.pseudo_observations(values)[2]
        corr = values.get("sigma_corr")
        return float(normal_density(z[None], sd[None], None if corr is None else corr[None]).sum())

    def _inexactness(self, draws: Draws, slack: float) -> str | None:
        """Say how far the filter is from the exact model, if by over ``slack`` tolerances."""
        if not self.mu.size:
            return None
        y = self.observations.values
        errors = each_draw(
            lambda values: np.array(omar_error(self.mu, self.recursion, values, y)),
            spaced(draws, 4),
        )
        advice = 'The default, `likelihood="exact"`, may give very different parameters and scores.'
        return omar_problem(errors, len(self.observations.rows), slack, advice)

    def resolved(self, draws: Draws) -> Resolved:
        return Resolved(self, problem=self._inexactness(draws, 1.0))

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        problem = self._inexactness(draws, FIT_SLACK)
        return [problem] if problem else []

    def one_step(self, draws: Draws) -> OneStep:
        y = self.observations.values
        moments = each_draw(
            lambda values: np.array(self.filter(values, y)[1:3]), self.prepared(draws)
        )
        innovation = moments[:, 0]
        variance = moments[:, 1]
        cdf = ndtr(innovation / variance**0.5)
        return OneStep(y - innovation, variance, cdf, cdf)

    def _error_variances(self, values: Values) -> Array:
        """Return the variances (n, p) that the filter expects of the errors."""
        return self.filter(values, self.observations.values).volatility ** 2

    def pseudo_observations(self, values: Values) -> tuple[Array, Array, Array]:
        """Return normal observations of mu, their covariances (n, p, p) and their volatility."""
        y = self.observations.values
        sd = np.sqrt(self._error_variances(values))
        if not np.isfinite(sd).all():
            raise NumericalError("The variance of the errors overflows. Rescale the series.")
        y = y - self.recursion.premium(values, sd)
        cov = sd[:, :, None] * values.get("sigma_corr", 1.0) * sd[:, None, :]
        return y, cov, sd

    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        mu = self.mu
        y, cov, sd = self.pseudo_observations(values)
        system = with_noise(mu.system(values), cov, mu.p, mu.size)
        return y - mu.predictor.offset(values), system, sd

    def _paths(self, values: Values, states: Array, sd: Array) -> Paths:
        paths = super()._paths(values, states, sd)
        return paths | {"mu": paths["mu"] + self.recursion.premium(values, sd)}

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        means, errors = super().smooth(values)
        return means, errors if self.mu.size else {}

    def emission(self, draws: Draws, future: Table, responses: Array, paths: Paths) -> Emission:
        mean = self.fitted(draws, paths)
        return Emission.normal(mean, paths["volatility"].reshape(mean.shape))

    def _run(self, draws: Draws, rng: Rng, first: int, ends: Draws) -> tuple[Array, Paths]:
        """Draw the rows from ``first``, given any state ``mu`` and ``pending`` terms there."""
        noise = self._standardised(draws, len(self.observations) - first, rng)
        effect = self._drivers.of_draws(draws, slice(first, None)) if self._drivers else None
        volatility = self.recursion.volatility(draws, noise, ends.get("pending"), effect)
        premium = self.recursion.premium(draws, volatility)
        emit = adding(volatility * noise + premium, first)
        responses, predictors, paths = run_forward(self.parts, draws, emit, rng, first, ends)
        paths |= {"mu": predictors["mu"] + premium, "volatility": volatility}
        return responses, self.observations.as_paths(paths)

    def _last(self, values: Values) -> Values:
        """Return the filter's final state distribution and the recursion's memory."""
        filtered = self.filter(values, self.observations.values)
        return {"final": filtered.final, "pending": filtered.pending}

    def _lasts(self, draws: Draws) -> Draws:
        """Return `_last` for each draw."""
        if memory := recalled(draws, len(self.observations)):
            return memory
        mu = self.mu
        y = self.observations.values
        if mu.p > 1 or not mu.is_one_state or len(distinct(draws)["omega"]) == 1:
            return stack_distinct(self._last, draws, self.prepared)
        return scalar_ends(mu, self.recursion, draws, y)

    def _going_on(self, draws: Draws, last: Array, final: Array) -> Draws:
        return remembering(draws, len(self.observations), {**self._lasts(draws), "final": final})

    def _ends(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the state one step past the end, and return it with the recursion's memory."""
        last = self._lasts(draws)
        return {"mu": draw_final(last["final"], self.mu.size, rng), "pending": last["pending"]}

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        return self.on(future)._run(draws, rng, len(self.observations), self._ends(draws, rng))

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng, 0, {})

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        return self._filter_through(draws, origins)

    def _filter_through(self, draws: Draws, origins: Sequence[int]) -> Iterator[Draws]:
        memory = self.on(self.observations.table.head(origins[0]))._lasts(draws)
        yield memory
        for start, stop in pairwise(origins):
            y = self.observations.values[:stop]
            memory = update_filters(self.mu, self.recursion, draws, y, start, memory).memory
            yield memory

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        if (self.observations.observed & ~self.scored)[start:].any():
            return None
        if not memory:
            memory = self.on(self.observations.table.head(start))._lasts(draws)
        return update_filters(
            self.mu, self.recursion, draws, self.observations.values, start, memory
        )
