"""A switching linear model with normal errors. Given the regimes, the Kalman filter is exact.

The rows of one time read the same states, so the filter takes them in turn with no move between.
A weight w raises a row's density to that power, which is a normal density again:

    N(y | mu, h)^w = N(y | mu, h / w) (2 pi h)^((1 - w) / 2) / sqrt(w)
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.draws import count_draws, each_draw
from bayes_gest.engines.base.kalman import KalmanEngine
from bayes_gest.engines.switching.engine import SwitchingEngine
from bayes_gest.engines.switching.forward import EmitRow
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem, apply, square_root
from bayes_gest.ops.kalman import checked_filter
from bayes_gest.ops.matrices import with_noise
from bayes_gest.processes.switching.filter_steps import REPEAT
from bayes_gest.processes.switching.layout import Timeline
from bayes_gest.structure import OneStep, Paths
from bayes_gest.structure.asking import predicted_signal
from bayes_gest.structure.filtered import WIDER, filtered_state_moments
from bayes_gest.structure.forecasting.forward import times
from bayes_gest.structure.identification import refuse_constant, start_values
from bayes_gest.structure.normal import normal_density


class SwitchingLinear(SwitchingEngine, KalmanEngine):
    """y[t] = mu[t] + normal noise. The states carry on when the regime changes.

    A system, and the responses that go with it, are laid out by the filter's steps. All else has
    an entry for each row.
    """

    def describe_given_path(self) -> list[str]:
        names = ", ".join(self.observations.names)
        correlation = ", sigma_corr" if self.observations.series else ""
        return [f"{names} ~ normal(mu, sigma{correlation})", f"mu = {self.mu.predictor.describe()}"]

    def check_estimable(self) -> None:
        super().check_estimable()
        if "sigma" in self.parameters.slices:
            refuse_constant(self.observations)

    @cached_property
    def states_switch(self) -> bool:
        """Whether the state equation differs between the regimes."""
        predictor = self.mu.predictor
        names = {item.name for item in predictor.parameters}.difference(predictor.coefficients)
        return not names.isdisjoint(self.parameters.switching)

    @cached_property
    def weights(self) -> Array | None:
        """Each row's weight (n, 1), or 1 where it is missing; None if there are no weights."""
        if self.response is None or self.response.weights is None:
            return None
        return np.where(self.observations.observed, self.response.weights, 1.0)[:, None]

    def _over_steps(self, system: LinearSystem, hold: Hold = keep) -> LinearSystem:
        """Give each step its row's design, and hold the states still within a time."""
        if self.steps.is_plain:
            return system
        if len(self.mu.design) > 1:
            system = system._replace(design=hold("", self.steps.spread(self.mu.design)))
        stays = np.append(self.steps.kind[1:] == REPEAT, False)[:, None, None]
        if not stays.any():
            return system
        moves = hold("", 1.0 - stays)
        return system._replace(
            transition=moves * system.transition + hold("", stays * np.eye(self.mu.size)),
            state_cov=moves * system.state_cov,
        )

    def _system(self, timeline: Timeline, hold: Hold = keep) -> LinearSystem:
        """Return the system with no noise. The first regime gives its start."""
        if not self.states_switch:
            return self._over_steps(self.mu.system(timeline.values, hold), hold)
        systems = [self.mu.system(values, hold) for values in timeline.each]
        switched = {
            name: timeline.join([getattr(system, name) for system in systems], leaving=True)
            for name in ("transition", "state_cov", "drift")
        }
        switched["start_cov"] = timeline.at_start([system.start_cov for system in systems])
        return self._over_steps(systems[0]._replace(**switched), hold)

    def _corr(self, timeline: Timeline) -> Tensor:
        return timeline["sigma_corr"] if self.mu.p > 1 else np.ones((1, 1, 1))

    def _by_series(self, timeline: Timeline, name: str) -> Tensor:
        return timeline[name] if self.mu.p > 1 else timeline[name][:, None]

    def _noise_sd(self, timeline: Timeline, y: Tensor, system: LinearSystem) -> Tensor:
        return self._by_series(timeline, "sigma")

    def _with_noise(
        self, timeline: Timeline, system: LinearSystem, sd: Tensor, hold: Hold = keep
    ) -> LinearSystem:
        if self.mu.p > 1:
            cov = sd[:, :, None] * self._corr(timeline) * sd[:, None, :]
            return with_noise(system, cov, self.mu.p, self.mu.size)
        variance = sd**2 if self.weights is None else sd**2 / hold("", self.weights)
        return system._replace(obs_var=self.steps.spread(variance, hold))

    def _problem(
        self, timeline: Timeline, y: Tensor, hold: Hold = keep
    ) -> tuple[Tensor, LinearSystem, Tensor]:
        """Return y less its fixed effects, the system, and the noise's standard deviation."""
        y = self.steps.responses(y - self.offset(timeline, hold), hold)
        system = self._system(timeline, hold)
        sd = self._noise_sd(timeline, y, system)
        return y, self._with_noise(timeline, system, sd, hold), sd

    def problem(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, LinearSystem]:
        y, system, _ = self._problem(self.timeline(values, hold), y, hold)
        return y, system

    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        return self._problem(self.timeline(values), self.observations.values)

    def _log_weighting(self, sd: Tensor, hold: Hold = keep) -> Tensor:
        """Return the log of the factor (n,) that each row's weight adds to its normal density."""
        assert self.weights is not None
        weights = hold("", self.weights)
        xp = namespace(sd, weights)
        return 0.5 * ((1 - weights) * xp.log(2 * np.pi * sd**2) - xp.log(weights))[:, 0]

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        density = self.steps.at_rows(super().density(values, y, hold), hold)
        if self.weights is None:
            return density
        sd = self._by_series(self.timeline(values, hold), "sigma")
        return density + self._log_weighting(sd, hold)

    def _trial(self) -> tuple[Array, LinearSystem, Values]:
        """Return zeros for the responses, and one regime's system at its starting values."""
        values = start_values(self.mu)
        noise = self.mu.predictor.scale.size[None] ** 2
        system = self._over_steps(self.mu.system(values))._replace(obs_var=noise)
        return self.steps.responses(0.0 * self.observations.values), system, values

    @cached_property
    def scored(self) -> Array:
        if not len(self.mu.diffuse):
            return self.observations.observed
        y, system, _ = self._trial()
        is_diffuse = np.isinf(gaussian.run_filter(y, system).variance).any(axis=1)
        # No row of such a time is scored, or their order would decide which.
        times_of_rows = self.observations.table.steps
        is_starting = np.isin(times_of_rows, self.steps.time[is_diffuse])
        return np.asarray(self.observations.observed & ~is_starting)

    def undetermined(self) -> dict[str, Array]:
        if not len(self.mu.diffuse):
            return {}
        y, system, values = self._trial()

        def errors(width: float) -> Paths:
            moments = filtered_state_moments(y, system, self.mu, values, width)
            return self.mu.errors(self.steps.after_rows(moments)[:, :-1])

        wide = errors(WIDER)
        wider = errors(10 * WIDER)
        return self.observations.as_paths({name: wider[name] > 2 * wide[name] for name in wide})

    def _paths(self, values: Values, states: Array, sd: Array) -> Paths:
        timeline = self.timeline(values)
        paths = self.state_paths(self.offset(timeline), states[:, : self.mu.size])
        paths[self.noise_path] = np.broadcast_to(sd, paths["mu"].shape)
        return paths | self.shown_regimes(timeline)

    def state_paths(self, offset: Array, states: Array) -> Paths:
        """Return the path (n, p) of each term and of mu, from the states (n, m)."""
        paths = {name: apply(view, states) + level for name, (view, level) in self.mu.views.items()}
        return paths | {"mu": offset + apply(self.mu.design, states)}

    def _shock_factors(self, timeline: Timeline, system: LinearSystem, sd: Array) -> Array:
        """Return a factor of each step's ``state_cov``, with no decomposition of the whole."""
        regimes = timeline.each if self.states_switch else [timeline.values]
        loadings = [self.mu.dynamics(values).loading[None] for values in regimes]
        factors = timeline.join(loadings, leaving=True)
        if not self.steps.is_plain:
            factors = factors * np.append(self.steps.kind[1:] != REPEAT, True)[:, None, None]
        size, shocks = factors.shape[1:]
        if system.state_cov.shape[-1] == size:
            return np.asarray(factors)
        # Correlated noise is more states, and enters with the shocks of the time before.
        noise = sd[:, :, None] * np.linalg.cholesky(self._corr(timeline))
        joined = np.zeros((len(system.state_cov), size + self.mu.p, shocks + self.mu.p))
        joined[:, :size, :shocks] = factors
        joined[:, size:, shocks:] = np.concatenate([noise[1:], noise[-1:]])
        return joined

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        timeline = self.timeline(values)
        y, system, sd = self._problem(timeline, self.observations.values)
        if not self.mu.size:
            return np.zeros((len(self.observations), 0)), sd
        factors = square_root(system.start_cov), self._shock_factors(timeline, system, sd)
        return self.steps.at_rows(gaussian.draw_states(y, system, rng, factors)), sd

    def _starting(self, values: Values) -> Values:
        timeline = self.timeline(values)
        return timeline.each[timeline.index[0]]

    def _ending(self, values: Values) -> Values:
        timeline = self.timeline(values)
        return timeline.each[timeline.index[-1]]

    def _draw_start(self, values: Values, rng: Rng) -> Array:
        first = self._draw_states(values, rng)[0][0, : self.mu.size]
        return self.mu.draw_start(self._starting(values), first, rng)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        if not len(self.mu.diffuse):
            return {}
        return {self.mu.start_key: each_draw(lambda values: self._draw_start(values, rng), draws)}

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        y, system, sd = self.linear(values)
        size = self.mu.size
        means = self.steps.at_rows(gaussian.smooth_means(system, checked_filter(y, system)))
        cov = self.steps.at_rows(gaussian.smooth_covariances(y, system))[:, :size, :size]
        as_paths = self.observations.as_paths
        return as_paths(self._paths(values, means, sd)), as_paths(self.mu.errors(cov))

    def _filtered_moments(self, values: Values) -> tuple[Array, Array]:
        moments, sd = super()._filtered_moments(values)
        return self.steps.after_rows(moments), sd

    def _predictions(self, values: Values) -> Array:
        """Return each row's innovation, and its variance at a weight of 1, (2, n, p)."""
        y, system, sd = self.linear(values)
        filtered = gaussian.run_filter(y, system)
        variance = self.steps.at_rows(filtered.variance)
        if self.weights is not None:
            variance = variance + sd**2 * (1 - 1 / self.weights)
        return np.array([self.steps.at_rows(filtered.innovation), variance])

    def _one_step_moments(self, values: Values) -> Array:
        y, system, sd = self.linear(values)
        signal, variance = map(self.steps.at_rows, predicted_signal(y, system))
        if self.weights is not None:
            variance = variance + sd**2 * (1 - 1 / self.weights)
        return np.array([self._fixed_effects(values, sd) + signal, variance])

    def _predictions_by_time(self, values: Values) -> Array:
        """Do the same given the earlier times alone, and add the noise's sd, (3, n, 1)."""
        y, system, sd = self.linear(values)
        steps = self.steps
        # The row of blanks gives the start's moments, at which the first time is predicted.
        start = filtered_state_moments(y[:1] * np.nan, system, self.mu, self._starting(values))
        filtered = filtered_state_moments(y, system, self.mu, self._starting(values))
        before = steps.closings[:-1]
        transition = system.transition[before % len(system.transition)]
        mean = np.matvec(transition, filtered[before, -1])
        cov = transition @ filtered[before, :-1] @ transition.mT
        cov += system.state_cov[before % len(system.state_cov)]
        times_of_rows = self.observations.table.steps
        mean = np.concatenate([start[:, -1], mean])[times_of_rows]
        cov = np.concatenate([start[:, :-1], cov])[times_of_rows]
        design = self.mu.design
        innovation = steps.at_rows(y) - apply(design, mean)
        variance = ((design @ cov) * design).sum(axis=-1) + sd**2
        return np.array(np.broadcast_arrays(innovation, variance, sd))

    def _normal_steps(self, innovation: Array, variance: Array) -> OneStep:
        cdf = ndtr(innovation / np.sqrt(variance))
        return OneStep(self.observations.values - innovation, variance, cdf, cdf)

    def one_step(self, draws: Draws) -> OneStep:
        return self._normal_steps(*each_draw(self._predictions, draws).swapaxes(0, 1))

    def one_step_by_time(self, draws: Draws) -> OneStep:
        if not self.steps.has_repeats:
            return self.one_step(draws)
        return self._normal_steps(*each_draw(self._predictions_by_time, draws).swapaxes(0, 1)[:2])

    def density_by_time(self, draws: Draws) -> Array:
        if not self.steps.has_repeats:
            return self.one_step_density(draws)

        def density(values: Values) -> Array:
            innovation, variance, sd = self._predictions_by_time(values)
            log_weighting = 0.0
            if self.weights is not None:
                variance = variance - sd**2 * (1 - 1 / self.weights)
                log_weighting = self._log_weighting(sd)
            density = norm.logpdf(innovation, scale=np.sqrt(variance))[:, 0] + log_weighting
            return np.where(self.observations.observed, density, 0.0)

        return each_draw(density, draws)

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        return super().interventions(draws) if self.steps.is_plain else None

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        residual = self.observations.values[first:] - self.fitted(draws, paths)
        sd = paths[self.noise_path].reshape(residual.shape)
        density = sum(
            inside * normal_density(residual, sd, corr)
            for inside, corr in self._correlations(draws, first)
        )
        return np.asarray(density if self.weights is None else density * self.weights[first:, 0])

    def _correlations(self, draws: Draws, first: int = 0) -> list[tuple[Array, Array | None]]:
        """Mark the rows from ``first`` over which each noise correlation (S, p, p) holds."""
        if "sigma_corr" not in self.parameters.switching:
            return [(np.ones((1, 1), bool), draws.get("sigma_corr"))]
        index = each_draw(lambda values: self.timeline(values).index[first:], draws)
        return [(index == r, draws["sigma_corr"][:, r]) for r in range(int(index.max()) + 1)]

    def _standardised(self, draws: Draws, rows: int, rng: Rng) -> Array:
        noise = rng.standard_normal((count_draws(draws), rows, self.mu.p))
        for inside, corr in self._correlations(draws):
            if corr is not None:
                noise = np.where(inside[..., None], noise @ np.linalg.cholesky(corr).mT, noise)
        return noise

    def _next_noise(self, current: Draws, rng: Rng) -> Array:
        noise = rng.standard_normal((count_draws(current), self.mu.p))
        return times(np.linalg.cholesky(current["sigma_corr"]), noise) if self.mu.p > 1 else noise

    def emitter(self, rng: Rng, memory: Array | None = None) -> EmitRow:
        def emit(step: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            sigma = current["sigma"].reshape(mu.shape)
            return mu + sigma * self._next_noise(current, rng), {"mu": mu, "sigma": sigma}

        return emit
