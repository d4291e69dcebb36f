"""Regimes with GARCH errors around states, under the exact likelihood."""

from dataclasses import replace

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.data import Table
from bayes_gest.draws import stack_draws
from bayes_gest.engines.regimes.garch_scores import IntegratedGarchRegimes
from bayes_gest.engines.regimes.linear import last_errors
from bayes_gest.engines.regimes.posterior import Sweepable
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.regimes import paths as passes
from bayes_gest.ops.garch import GarchFiltered, garch_filter, no_states
from bayes_gest.ops.states import PROPAGATE
from bayes_gest.processes.switching.layout import Timeline
from bayes_gest.steps.reversible_jump_path import SHOCKS
from bayes_gest.structure import Paths, Reweighting
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.states import Dynamics


class ExactGarchRegimes(IntegratedGarchRegimes):
    """Its draws hold the states' shocks: those of the first time, then each later time's.

    The last of the first time's shocks are the diffuse states themselves, and have a flat prior.
    """

    def _dynamics(self, values: Values) -> Dynamics:
        """Return one regime's state equation, with a column of the start for each diffuse state."""
        dynamics = self.mu.dynamics(values)
        flat = np.eye(self.mu.size)[:, self.mu.diffuse]
        if not self.mu.start_shocks:
            return dynamics._replace(start=flat)
        start = namespace(dynamics.start).concatenate([dynamics.start, flat], axis=1)
        return dynamics._replace(start=start)

    def _row(self, values: Values, free: Tensor, data: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        before, after = super()._row(values, free, data)
        dynamics = self._dynamics(values)
        return before, [*after, dynamics.loading, dynamics.start]

    def sweepable(self) -> Sweepable:
        mu = self.mu
        filtered = super().sweepable()
        assert filtered.layout is not None
        layout = np.r_[filtered.layout, mu.shocks, mu.start_shocks + len(mu.diffuse)]
        path_passes = passes.look_ahead, passes.follow
        if passes.is_scalar(layout):
            path_passes = passes.look_ahead_scalar, passes.follow_scalar
        return filtered._replace(layout=layout, passes=path_passes)

    @property
    def is_swept(self) -> bool:
        return True

    def joint_density(self) -> JointDensity:
        return replace(super().joint_density(), response=self._density_given_shocks)

    def _states(self, timeline: Timeline) -> Tensor:
        """Return the states (n, m) that the shocks make, as numbers or as a graph."""
        mu = self.mu
        n = len(self.observations)
        shocks = timeline.values[SHOCKS]
        xp = namespace(shocks)
        start_size = mu.start_shocks + len(mu.diffuse)
        by_regime = [self._dynamics(values) for values in timeline.each]
        increments = xp.dot(by_regime[0].start, shocks[:start_size])[None]
        later = np.zeros((n - 1, mu.size))
        if mu.shocks:
            loading = timeline.join(
                [dynamics.loading[None] for dynamics in by_regime], leaving=True
            )
            later_shocks = shocks[start_size:].reshape((n - 1, 1, mu.shocks))
            later = (loading[: n - 1] * later_shocks).sum(axis=-1)
        increments = xp.concatenate([increments, later])
        if mu.has_drift:
            increments = increments + timeline.join([mu.push(values) for values in timeline.each])
        transition = timeline.join(
            [dynamics.transition[None] for dynamics in by_regime], leaving=True
        )
        return PROPAGATE.run(transition, increments)

    def _errors(self, timeline: Timeline, y: Tensor, states: Tensor) -> Tensor:
        return y - self.offset(timeline) - (self.mu.design * states[:, None, :]).sum(axis=-1)

    def _density_given_shocks(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        timeline = self.timeline(values)
        errors = self._errors(timeline, y, self._states(timeline))
        return garch_filter(errors, no_states(self.mu.p), self._coefficients(timeline)).log_density

    def _states_and_errors(self, values: Values) -> tuple[Array, GarchFiltered]:
        """Return one draw's states, and the GARCH recursion through the errors that they leave."""
        timeline = self.timeline(values)
        states = self._states(timeline)
        errors = self._errors(timeline, self.observations.values, states)
        return states, garch_filter(errors, no_states(self.mu.p), self._coefficients(timeline))

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        if SHOCKS not in values:
            return super()._draw_states(values, rng)
        states, errors = self._states_and_errors(values)
        return states, errors.volatility

    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        """An estimate's states are smoothed given the exact filter's variances."""
        timeline = self.timeline(values)
        sd = np.sqrt(self._integrate(values, self.densities)[0].error_variance)
        y = self.observations.values - self.offset(timeline)
        return y, self._with_noise(timeline, self._system(timeline), sd), sd

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        if SHOCKS not in draws:
            return super().forecast(draws, future, rng)

        def end(values: Values) -> Values:
            states, errors = self._states_and_errors(values)
            transition, loading, _ = self.mu.dynamics(self.timeline(values).each[-1])
            state = transition @ states[-1] + loading @ rng.standard_normal(self.mu.shocks)
            return {"state": state, "history": last_errors(errors)}

        ends = stack_draws(end, draws)
        first = len(self.observations)
        return self.on(future).run_regimes(draws, rng, first, ends["state"], ends["history"])

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        return None  # the shocks do not reach the new rows
