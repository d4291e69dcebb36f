"""The GARCH state-space model with sampled states, and the true likelihood of their residuals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.draws import as_draw, count_draws, distinct, stack_draws, take
from bayes_gest.engines.garch.conditionals import sample_states, smooth_by_sampling
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.integrated import IntegratedGarchEngine
from bayes_gest.engines.garch.observed import GarchGivenStates, standardised_errors
from bayes_gest.engines.garch.sampler import GarchPosterior
from bayes_gest.engines.garch.states import GarchStates
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.ops.kalman import checked_filter
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.variance.moments import t_shape, two_piece_moments
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.structure import Observations, Paths, Reweighting, States
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.identification import diffuse_period
from bayes_gest.structure.prediction.drawer import Continuable
from bayes_gest.structure.response import Respond
from bayes_gest.structure.updating import update_states

_REWEIGHTINGS = 8


class ExactGarchEngine(IntegratedGarchEngine):
    """Its draws hold the states. One series may have any variance equation, and any family."""

    def __init__(
        self,
        parts: dict[str, States],
        parameters: Parameters,
        respond: Respond,
        recursion: VarianceRecursion,
    ) -> None:
        self._respond = respond
        self.family = recursion.family
        super().__init__(recursion=recursion, parameters=parameters, **parts)

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        if self.mu.p == 1:
            table = self.observations.table
            response = self._respond(table, self.observations.values[:, 0])
            is_plain = response.weights is None and response.sides is None
            self.response = None if is_plain else response
            names = self.observations.names
            y = response.y[:, None]
            self.observations = Observations.on_grid(table, names, y, response.sides)

    @cached_property
    def scored(self) -> Array:
        """Only exact values reveal a diffuse state, so no row is scored before enough of them."""
        is_censored = self.observations.sides != 0
        if not is_censored.any():
            return super().scored
        exact_values = np.where(is_censored[:, None], np.nan, self.observations.values)
        is_diffuse = diffuse_period(self.mu, exact_values)
        is_early = np.cumsum(is_diffuse[::-1])[::-1] > 0
        return np.asarray(self.observations.observed & ~is_diffuse & ~(is_censored & is_early))

    @cached_property
    def _given_states(self) -> GarchGivenStates | None:
        if self.mu.p > 1:
            return None
        return GarchGivenStates(self.parts, self.parameters, self._respond, self.recursion)

    @cached_property
    def states(self) -> GarchStates:
        """The latent variables."""
        return GarchStates(self, self._given_states)

    def describe(self) -> list[str]:
        return [*super().describe(), "The states are sampled, under the exact likelihood."]

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        whitened = self.states.whitened
        return whitened.starts(draws, rng) if whitened.key in draws else super().starts(draws, rng)

    def _error_variances(self, values: Values) -> Array:
        # They only shape proposals, and the exact filter of several series is slow.
        if self.mu.p > 1:
            return GarchEngine._error_variances(self, values)
        return super()._error_variances(values)

    def pseudo_observations(self, values: Values) -> tuple[Array, Array, Array]:
        """Return normal pseudo-observations: their values, covariances and volatility.

        A t error gets the variance that its expected square calls for, so outliers count little.
        """
        mu = self.mu
        shape = t_shape(self.recursion.family, values)
        y, cov, sd = super().pseudo_observations(values)
        if shape is None:
            return y, cov, sd
        skew, degrees = shape
        skew_mean, skew_sd = two_piece_moments(skew, degrees)
        y = y + sd * skew_mean / skew_sd
        system = mu.system(values)
        variance = cov[:, 0]
        centred = y - mu.predictor.offset(values)
        for _ in range(_REWEIGHTINGS):
            system = system._replace(obs_var=variance)
            states = gaussian.smooth_means(system, checked_filter(centred, system))
            state_cov = gaussian.smooth_covariances(centred, system)
            signal_var = (mu.design @ state_cov * mu.design).sum(axis=-1)
            z = np.nan_to_num(centred - gaussian.apply(mu.design, states))
            scale = sd / skew_sd * skew ** np.sign(z)
            variance = (degrees * scale**2 + z**2 + np.maximum(signal_var, 0.0)) / (degrees + 1)
        return y, variance[:, :, None], sd

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {
            "nuts": lambda sampling: GarchPosterior(self.states).sample(sampling),
            "gibbs": lambda sampling: GarchPosterior(self.states, always_gibbs=True).sample(
                sampling
            ),
        }

    def joint_density(self) -> JointDensity:
        states = self.states
        conditionals = cache(lambda: GarchPosterior(states).conditionals())
        return replace(
            states.joint_density(),
            pilot=lambda: conditionals().sites,
            offer=lambda model: conditionals().attach(model),
        )

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        if self.states.whitened.key not in values:  # about an estimate, a normal approximation
            return super()._draw_states(values, rng)
        return self.states.path(values)

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        key = self.states.whitened.key
        if key not in draws and count_draws(distinct(draws)) == 1:
            values = take(self.prepared(take(draws, slice(1))), 0)
            draws = {**draws, key: sample_states(self.states, values, count_draws(draws), rng)}
        return super().continuable(draws, rng)

    def _going_on(self, draws: Draws, last: Array, final: Array) -> Draws:
        return draws  # which hold the states

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        if self.exact_filter(values).is_gaussian:
            return super().smooth(values)
        prepared = take(self.prepared(as_draw(values)), 0)
        means, errors = smooth_by_sampling(self.states, prepared)
        return self.observations.as_paths(means), self.observations.as_paths(errors)

    def _standardised(self, draws: Draws, rows: int, rng: Rng) -> Array:
        if not self.recursion.shapes:
            return super()._standardised(draws, rows, rng)
        return standardised_errors(self.recursion, draws, rows, rng)

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        if self._given_states is None:
            return super().conditional_density(draws, paths, first)
        return self._given_states.conditional_density(draws, paths, first)

    def emission(self, draws: Draws, future: Table, responses: Array, paths: Paths) -> Emission:
        if not self.recursion.shapes:
            return super().emission(draws, future, responses, paths)
        shapes = {name: draws[name][:, None] for name in self.recursion.shapes}
        parameters = {"mu": paths["mu"], "sigma": paths["volatility"], **shapes}
        return Emission.of_family(self.recursion.family, parameters)

    def _ends(self, draws: Draws, rng: Rng) -> Draws:
        states = self.states
        whitened = states.whitened

        def end(values: Values) -> Values:
            mu = self.mu.paths(values, whitened.path(values))["mu"]
            return {"mu": whitened.next_state(values, rng), "pending": states.pending(values, mu)}

        if whitened.key not in draws:
            return super()._ends(draws, rng)
        return stack_draws(end, self.prepared(draws))

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        """Return none: the exact filter gives its mixture only after its last row."""

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        return update_states(self, [self.states.whitened], start, draws, rng)
