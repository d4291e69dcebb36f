"""Regimes in a linear model with normal errors, of constant or GARCH(1, 1) variance."""

from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, each_draw, stack_distinct
from bayes_gest.engines.base.kalman import KalmanEngine
from bayes_gest.engines.garch.check import omar_error, omar_problem
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.regimes.engine import RegimeEngine, Timeline
from bayes_gest.engines.regimes.posterior import Sweepable
from bayes_gest.engines.switching.forward import Emit
from bayes_gest.filtering.accuracy import FIT_SLACK, spaced
from bayes_gest.kernels.garch.volatility import VarianceEquation
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem, apply, square_root
from bayes_gest.kernels.regimes import filters as regime_filters
from bayes_gest.ops.garch import GarchFiltered, at_rest, garch_filter
from bayes_gest.ops.matrices import with_noise
from bayes_gest.processes.switching.change_parameters import RegimeParameters
from bayes_gest.structure import Paths, Resolved, States
from bayes_gest.structure.forecasting.forward import times
from bayes_gest.structure.normal import draw_final, normal_density


class GaussianRegimes(RegimeEngine, KalmanEngine):
    """y[t] = mu[t] + normal noise. The states carry on across a change."""

    parameters: RegimeParameters

    def timeline(self, values: Values, hold: Hold = keep) -> Timeline:
        """Lay values out over the times."""
        return Timeline(self.parameters, values, hold)

    def _system(self, timeline: Timeline, hold: Hold = keep) -> LinearSystem:
        """Return the system with no noise. The first regime gives its start."""
        predictor = self.mu.predictor
        state_parameters = {item.name for item in predictor.parameters}.difference(
            predictor.coefficients
        )
        if state_parameters.isdisjoint(timeline.switching):
            return self.mu.system(timeline.values, hold)
        by_regime = [self.mu.system(values, hold) for values in timeline.each]
        moving = {
            name: timeline.join([getattr(system, name) for system in by_regime], leaving=True)
            for name in ("transition", "state_cov", "drift")
        }
        return by_regime[0]._replace(**moving)

    def _corr(self, timeline: Timeline) -> Tensor:
        return timeline["sigma_corr"] if self.mu.p > 1 else np.ones((1, 1, 1))

    def _by_series(self, timeline: Timeline, name: str) -> Tensor:
        return timeline[name] if self.mu.p > 1 else timeline[name][:, None]

    def _noise_sd(self, timeline: Timeline, y: Tensor, system: LinearSystem) -> Tensor:
        return self._by_series(timeline, "sigma")

    def _problem(
        self, timeline: Timeline, y: Tensor, hold: Hold = keep
    ) -> tuple[Tensor, LinearSystem, Tensor]:
        """Return y less its fixed effects, the system, and the noise's standard deviation."""
        y = y - self.offset(timeline, hold)
        system = self._system(timeline, hold)
        sd = self._noise_sd(timeline, y, system)
        return y, self._with_noise(timeline, system, sd), sd

    def _with_noise(self, timeline: Timeline, system: LinearSystem, sd: Tensor) -> LinearSystem:
        cov = sd[:, :, None] * self._corr(timeline) * sd[:, None, :]
        return with_noise(system, cov, self.mu.p, self.mu.size)

    def problem(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, LinearSystem]:
        y, system, _ = self._problem(self.timeline(values, hold), y, hold)
        return y, system

    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        return self._problem(self.timeline(values), self.observations.values)

    def _paths(self, values: Values, states: Array, sd: Array) -> Paths:
        timeline = self.timeline(values)
        states = states[:, : self.mu.size]
        paths = {k: apply(view, states) + level for k, (view, level) in self.mu.views.items()}
        paths["mu"] = self.offset(timeline) + apply(self.mu.design, states)
        paths[self.noise_path] = np.broadcast_to(sd, paths["mu"].shape)
        return paths | self.parameter_paths({name: timeline[name] for name in timeline.switching})

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        timeline = self.timeline(values)
        m = self.mu.size
        y, system, sd = self._problem(timeline, self.observations.values)
        if not m:
            return np.zeros((len(y), 0)), sd
        # Only the first time of each regime needs a decomposition.
        roots = np.zeros(system.state_cov.shape)
        _, firsts, index = np.unique(
            timeline.next[: len(roots)], return_index=True, return_inverse=True
        )
        roots[:, :m, :m] = square_root(system.state_cov[firsts, :m, :m])[index]
        if self.mu.p > 1:
            ahead = np.minimum(np.arange(len(roots)) + 1, len(y) - 1)
            root = np.linalg.cholesky(self._corr(timeline))
            roots[:, m:, m:] = sd[ahead % len(sd), :, None] * root[ahead % len(root)]
        return gaussian.draw_states(y, system, rng, (square_root(system.start_cov), roots)), sd

    def _starting(self, values: Values) -> Values:
        return self.timeline(values).each[0]

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        mu = self.mu

        def draw(values: Values) -> Array:
            first = self._draw_states(values, rng)[0][0, : mu.size]
            return mu.draw_start(self._starting(values), first, rng)

        return {mu.start_key: each_draw(draw, draws)} if len(mu.diffuse) else {}

    def _correlations(self, draws: Draws) -> list[tuple[Array, Array | None]]:
        """List the times (S, n) over which each noise correlation (S, p, p) holds."""
        if "sigma_corr" not in self.parameters.switching:
            return [(np.ones((1, 1), bool), draws.get("sigma_corr"))]
        index = self.regime_index(draws, np.arange(len(self.observations)))
        return [(index == r, draws["sigma_corr"][:, r]) for r in range(index.max() + 1)]

    def _standardised(self, draws: Draws, rows: int, rng: Rng) -> Array:
        noise = rng.standard_normal((count_draws(draws), rows, self.mu.p))
        for inside, corr in self._correlations(draws):
            if corr is not None:
                noise = np.where(inside[..., None], noise @ np.linalg.cholesky(corr).mT, noise)
        return noise

    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        residual = self.observations.values - self.fitted(draws, paths)
        sd = paths[self.noise_path].reshape(residual.shape)
        terms = [
            inside * normal_density(residual, sd, corr)
            for inside, corr in self._correlations(draws)
        ]
        return np.asarray(sum(terms))

    def _next_noise(self, current: Draws, rng: Rng) -> Array:
        noise = rng.standard_normal((count_draws(current), self.mu.p))
        return times(np.linalg.cholesky(current["sigma_corr"]), noise) if self.mu.p > 1 else noise

    def emitter(self, rng: Rng, memory: Array | None = None) -> Emit:
        def emit(t: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            sigma = current["sigma"].reshape(mu.shape)
            return mu + sigma * self._next_noise(current, rng), {"mu": mu, "sigma": sigma}

        return emit

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        last = stack_distinct(self._last, draws, dict)
        state = draw_final(last["final"], self.mu.size, rng)
        emit = self.emitter(rng, last.get("history"))
        return self.on(future).run_regimes(draws, emit, rng, len(self.observations), state)

    def _weights(self, values: Values) -> list[Tensor]:
        """Return omega, alpha and beta."""
        return [values["sigma"] ** 2, np.zeros(2 * self.mu.p)]

    def _row(self, values: Values, free: Tensor, data: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        mu = self.mu
        row = [*self._weights(values), *(values[name] for name in mu.predictor.coefficients)]
        row += [values[item.name] for term in mu.terms for item in term.effects().values()]
        if mu.size:
            system = mu.system(values)
            row += [system.transition, system.state_cov, system.start_cov]
        if mu.p > 1:
            row.append(values["sigma_corr"])
        return [], row

    def sweepable(self) -> Sweepable:
        mu = self.mu
        n = len(self.observations)
        p = mu.p
        m = mu.size
        q = len(mu.diffuse)
        inputs, targets = _inputs(mu)
        matrix = mu.predictor.design.matrix
        known = mu.predictor.level + mu.predictor.design.offset[:, None]
        design = np.broadcast_to(mu.design, (n, p, m)).reshape(n, p * m)
        data = np.column_stack([self.observations.values - known, matrix, design, *inputs])
        layout = np.array([p, m, matrix.shape[1], len(inputs), q, *mu.diffuse, *targets], np.int64)
        if p == 1 and m < 2 and not inputs:
            filtering = regime_filters.advance_scalar, regime_filters.SCALAR_STATE
        else:
            filtering = regime_filters.advance_matrix, regime_filters.matrix_state(p, m, q)
        return Sweepable(self._row, data, layout, *filtering)


def _inputs(mu: States) -> tuple[list[Array], list[int]]:
    """Return the known input of each effect on the states, and the state that it moves."""
    effects = [item for term in mu.terms for item in term.effects().values()]
    columns = []
    targets = []
    for item in effects:
        for unit in np.eye(item.size):
            values = {other.name: np.zeros(other.shape) for other in effects}
            push = mu.push(values | {item.name: unit.reshape(item.shape)})
            targets.append(int(np.abs(push).sum(axis=0).argmax()))
            columns.append(push[:, targets[-1]])
    return columns, targets


def last_errors(filtered: GarchFiltered) -> Array:
    """Return the last errors' expected squares and their variances, (2, p)."""
    return np.array([filtered.last_square, filtered.volatility[-1] ** 2])


class GarchRegimes(GaussianRegimes):
    """The noise is GARCH(1, 1), and its variance too carries on across a change.

    Given the variances of Omar's filter the model is linear and Gaussian, with the same density.
    """

    noise_path = "volatility"

    def __init__(self, base: GarchEngine, parameters: RegimeParameters) -> None:
        super().__init__(base, parameters)
        self.recursion = base.recursion

    def _filter_error(self, values: Values) -> Array:
        """Add up the filter's error in each regime, taken as a separate series."""
        timeline = self.timeline(values)
        y = self.observations.values
        edges = np.searchsorted(timeline.index, np.arange(len(timeline.each) + 1))
        stretches = zip(timeline.each, map(slice, edges[:-1], edges[1:]), strict=True)
        errors = [
            omar_error(self.mu, self.recursion, regime_values, y, rows)
            for regime_values, rows in stretches
        ]
        return np.asarray(sum(errors))

    def _inexactness(self, draws: Draws, slack: float) -> str | None:
        if not self.mu.size:
            return None
        advice = (
            'It may add or move change points to make up for that. Leave out `likelihood="filter"`.'
        )
        errors = each_draw(self._filter_error, spaced(draws, 4))
        return omar_problem(errors, self.scored.sum(), slack, advice)

    def resolved(self, draws: Draws) -> Resolved:
        return Resolved(self, problem=self._inexactness(draws, 1.0))

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        problem = self._inexactness(draws, FIT_SLACK)
        return [problem] if problem else []

    def _coefficients(self, timeline: Timeline) -> VarianceEquation:
        omega, alpha, beta = map(partial(self._by_series, timeline), ("omega", "alpha", "beta"))
        gamma = np.zeros((1, self.mu.p, 0))
        return at_rest(omega, alpha[..., None], gamma, beta[..., None], self._corr(timeline))

    def _garch(self, timeline: Timeline, y: Tensor, system: LinearSystem) -> GarchFiltered:
        return garch_filter(y, system, self._coefficients(timeline), self.mu.free)

    def _filtered(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        timeline = self.timeline(values, hold)
        return self._garch(timeline, y - self.offset(timeline, hold), self._system(timeline, hold))

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        return self._filtered(values, y, hold).log_density

    def _noise_sd(self, timeline: Timeline, y: Tensor, system: LinearSystem) -> Tensor:
        return self._garch(timeline, y, system).volatility

    def emitter(self, rng: Rng, memory: Array | None = None) -> Emit:
        previous = None if memory is None else (memory[:, 0], memory[:, 1])

        def emit(t: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            nonlocal previous
            omega, alpha, beta = (current[k].reshape(mu.shape) for k in ("omega", "alpha", "beta"))
            if previous is None:
                unconditional = omega / (1 - alpha - beta)
                previous = unconditional, unconditional
            square, variance = previous
            variance = omega + alpha * square + beta * variance
            z = np.sqrt(variance) * self._next_noise(current, rng)
            previous = z**2, variance
            return mu + z, {"mu": mu, "volatility": np.sqrt(variance)}

        return emit

    def _last(self, values: Values) -> Values:
        filtered = self._filtered(values, self.observations.values)
        return {"final": filtered.final, "history": last_errors(filtered)}

    def _weights(self, values: Values) -> list[Tensor]:
        return [values["omega"], values["alpha"], values["beta"]]
