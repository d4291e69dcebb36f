"""What is common to models that are linear and Gaussian given their parameters."""

from abc import abstractmethod

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, each_draw, stack_draws
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import Filtered, LinearSystem
from bayes_gest.kernels.kalman.interventions import intervention_statistics
from bayes_gest.ops.kalman import checked_filter, filter_density, scalar_density
from bayes_gest.structure import OneStep, Paths
from bayes_gest.structure.asking import OneStepAt, normal_at, predicted_signal
from bayes_gest.structure.filtered import draw_each, filtered_state_moments
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.forecasting.memories import remembering
from bayes_gest.structure.normal import draw_given_variances, normal_density
from bayes_gest.structure.prediction.drawer import Continuable, final_after

_HEAD = 32
"""One part in this many of a long series is tried first, for a draw of its start."""


class LinearEngine(MarginalEngine):
    """Given the noise's standard deviation at each time, the Kalman smoother gives its states."""

    noise_path = "sigma"

    @abstractmethod
    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        """Return the data less their fixed effects, their system, and that sd, (1 or n, p)."""

    def _paths(self, values: Values, states: Array, sd: Array) -> Paths:
        """Name the paths (n, p) of one draw of the states."""
        paths = self.mu.paths(values, states[:, : self.mu.size])
        return paths | {self.noise_path: np.broadcast_to(sd, paths["mu"].shape)}

    @property
    def _smoothing_handover(self) -> int | None:
        """The time at which the Chandrasekhar filter takes over, if it applies and saves time."""
        return None

    def _draw_given(self, values: Values, y: Array, system: LinearSystem, rng: Rng) -> Array:
        """Draw the states of all the times, or of the first few."""
        is_whole = len(y) == len(self.observations) and self.mu.start_key not in values
        handover = self._smoothing_handover if is_whole else None
        return draw_given_variances(self.mu, values, y, system, rng, handover)

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        """Draw the states (n, m), and return them with the noise's standard deviation."""
        y, system, sd = self.linear(values)
        return self._draw_given(values, y, system, rng), sd

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self.observations.stack_paths(
            lambda values: self._paths(values, *self._draw_states(values, rng)),
            self.prepared(draws),
        )

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        def draw(values: Values) -> Paths:
            states, sd = self._draw_states(values, rng)
            paths = self.observations.as_paths(self._paths(values, states, sd))
            last = states[-1, : self.mu.size]
            return paths | {"last": last, "final": final_after(self.mu, self._ending(values), last)}

        paths = stack_draws(draw, self.prepared(draws))
        last = paths.pop("last")
        final = paths.pop("final")
        going_on = self._going_on(draws, last, final) if self.mu.size else draws
        return Continuable(paths, going_on, {"mu": last})

    def _ending(self, values: Values) -> Values:
        """Return the values that hold at the last time."""
        return values

    def _going_on(self, draws: Draws, last: Array, final: Array) -> Draws:
        """Let the draws remember their ``last`` states, which lead to the moments ``final``."""
        return remembering(draws, len(self.observations), {"final": final})

    def _draw_first(self, values: Values, rng: Rng) -> Array:
        """Draw the first time's states, from the head of the series if the rest adds nothing.

        That is so if a filter with the largest noise reaches its steady state there, since it has
        then forgotten the start.
        """
        y, system, _ = self.linear(values)
        head = len(self.observations) // _HEAD
        if head > _HEAD:
            noisiest = system._replace(obs_var=system.obs_var.max(axis=0, keepdims=True))
            if gaussian.run_filter(y[:head], noisiest).source[head - 1] < head - 1:
                y = y[:head]
                system = system._replace(obs_var=system.obs_var[:head])
        return np.asarray(self._draw_given(values, y, system, rng)[0])

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        def draw(values: Values) -> Array:
            return self.mu.draw_start(values, self._draw_first(values, rng), rng)

        if not len(self.mu.diffuse):
            return {}
        return {self.mu.start_key: each_draw(draw, self.prepared(draws))}

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        y, system, sd = self.linear(values)
        m = self.mu.size
        means = self._paths(values, gaussian.smooth_means(system, checked_filter(y, system)), sd)
        errors = self.mu.errors(gaussian.smooth_covariances(y, system)[:, :m, :m])
        return self.observations.as_paths(means), self.observations.as_paths(errors)

    def _starting(self, values: Values) -> Values:
        """Return the values that hold at the first time."""
        return values

    def _filtered_moments(self, values: Values) -> tuple[Array, Array]:
        """Return the filtered covariances, each above its mean (n, m + 1, m), and the noise sd."""
        y, system, sd = self.linear(values)
        return filtered_state_moments(y, system, self.mu, self._starting(values)), sd

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        def draw(values: Values) -> Paths:
            moments, sd = self._filtered_moments(values)
            return self._paths(values, draw_each(moments, rng), sd)

        return self.observations.stack_paths(draw, self.prepared(draws))

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        moments, sd = self._filtered_moments(values)
        as_paths = self.observations.as_paths
        errors = self.mu.errors(moments[:, :-1]) if self.mu.size else {}
        return as_paths(self._paths(values, moments[:, -1], sd)), as_paths(errors)

    def _fixed_effects(self, values: Values, sd: Array) -> Array:
        """Return the mean (n, p) of the responses if the states were 0."""
        return self._paths(values, np.zeros((len(self.observations), self.mu.size)), sd)["mu"]

    def _one_step_moments(self, values: Values) -> Array:
        """Return the mean and the variance (2, n, p) of each response, missing or not."""
        y, system, sd = self.linear(values)
        signal, variance = predicted_signal(y, system)
        return np.array([self._fixed_effects(values, sd) + signal, variance])

    def one_step_at(self, draws: Draws) -> OneStepAt:
        return normal_at(*each_draw(self._one_step_moments, self.prepared(draws)).swapaxes(0, 1))

    def _standardised(self, draws: Draws, rows: int, rng: Rng) -> Array:
        """Draw noise (S, rows, p) of unit variance."""
        noise = rng.standard_normal((count_draws(draws), rows, self.mu.p))
        return noise @ np.linalg.cholesky(draws["sigma_corr"]).mT if self.mu.p > 1 else noise

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        mu = self.fitted(draws, paths)
        noise = self._standardised(draws, mu.shape[1], rng)
        return np.asarray(mu + paths[self.noise_path].reshape(mu.shape) * noise)

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        z = self.observations.values[first:] - self.fitted(draws, paths)
        return normal_density(z, paths[self.noise_path].reshape(z.shape), draws.get("sigma_corr"))


class KalmanEngine(LinearEngine):
    """A linear model whose noise does not depend on the data, so the Kalman filter is exact too."""

    @abstractmethod
    def problem(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, LinearSystem]:
        """Return y less its fixed effects, and the system that is left."""

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        problem = self.problem(values, y, hold)
        if self.mu.p == self.mu.size == 1:
            return scalar_density(*problem)
        return filter_density(*problem, self.mu.free)

    def _filter(self, values: Values) -> Filtered:
        return gaussian.run_filter(*self.problem(values, self.observations.values))

    def _last(self, values: Values) -> Values:
        """Return what a forecast starts from: the filtered state one step past the end."""
        return {"final": self._filter(values).final}

    def one_step(self, draws: Draws) -> OneStep:
        both = each_draw(lambda values: np.array(self._filter(values)[1:3]), self.prepared(draws))
        innovation = both[:, 0]
        variance = both[:, 1]
        cdf = ndtr(innovation / np.sqrt(variance))
        return OneStep(self.observations.values - innovation, variance, cdf, cdf)

    def emission(self, draws: Draws, future: Table, responses: Array, paths: Paths) -> Emission:
        mean = self.fitted(draws, paths)
        return Emission.normal(mean, paths[self.noise_path].reshape(mean.shape))

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        y = self.observations.values
        draws = self.prepared(draws)
        both = each_draw(lambda values: intervention_statistics(*self.problem(values, y)), draws)
        return both[:, 0], both[:, 1]
