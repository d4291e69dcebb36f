"""Regimes in a linear model with normal errors, of constant or GARCH(1, 1) variance."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, stack_last
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, each_draw, stack_distinct
from bayes_gest.engines.garch import statement
from bayes_gest.engines.garch.check import omar_error, omar_problem
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.engines.regimes.posterior import Sweepable
from bayes_gest.engines.switching.forward import EmitRow
from bayes_gest.engines.switching.linear import SwitchingLinear
from bayes_gest.filtering.accuracy import FIT_SLACK, spaced
from bayes_gest.kernels.garch.volatility import VarianceEquation
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.regimes import filters as regime_filters
from bayes_gest.kernels.regimes.layout import ROW_MARKS, SERIES, SIDE, WEIGHT
from bayes_gest.ops.garch import GarchFiltered, at_rest, garch_filter
from bayes_gest.processes.recursions.variance.garch import Garch
from bayes_gest.processes.switching.change_parameters import RegimeParameters
from bayes_gest.processes.switching.layout import Timeline
from bayes_gest.structure import Paths, Resolved, States
from bayes_gest.structure.forecasting.memories import finals_after, in_blocks, recalled, remembering
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.response import Respond


class GaussianRegimes(RegimeEngine, SwitchingLinear):
    """Any states are shared by the series."""

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        first = len(self.observations)
        last = recalled(draws, first) or stack_distinct(self._last, draws, dict)
        state = draw_final(last["final"], self.mu.size, rng)
        return self.on(future).run_regimes(draws, rng, first, state, last.get("history"))

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        def at_origins(block: Sequence[int]) -> Draws:
            stops = self.steps.of_row[np.array(block) - 1] + 1

            def filtered(values: Values) -> Values:
                problem = self.problem(values, self.observations.values)
                return {"final": finals_after(*problem, stops.tolist())}

            return stack_distinct(filtered, draws, dict)

        return in_blocks(at_origins, origins, count_draws(draws) * (self.mu.size + self.mu.p) ** 2)

    def _weights(self, values: Values) -> list[Tensor]:
        """Return omega, alpha and beta."""
        return [values["sigma"] ** 2, np.zeros(2 * self.mu.p)]

    def _row(self, values: Values, free: Tensor, data: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        mu = self.mu
        row = self._weights(values)
        if coefficients := [values[name] for name in mu.predictor.coefficients]:
            row.append(stack_last(coefficients).T)
        row += [values[item.name] for term in mu.terms for item in term.effects().values()]
        if mu.size:
            system = mu.system(values)
            row += [system.transition, system.state_cov, system.start_cov]
        if mu.p > 1:
            row.append(values["sigma_corr"])
        return [], row

    @property
    def row_marks(self) -> Array:
        """What the kernels are told of each row, as `kernels.regimes.layout` lists it."""
        marks = np.zeros((len(self.observations), ROW_MARKS))
        marks[:, WEIGHT] = 1.0 if self.weights is None else self.weights[:, 0]
        marks[:, SIDE] = self.observations.sides
        return marks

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
        if not self.steps.is_plain or self.response is not None:
            padding = np.zeros(data.shape[1] + ROW_MARKS)
            padding[0] = np.nan
            padding[data.shape[1] + WEIGHT] = 1.0
            data = self.data_by_time(np.hstack([data, self.row_marks]), padding)
        elif p == 1 and m < 2 and not inputs:
            scalar = regime_filters.advance_scalar, regime_filters.SCALAR_STATE
            return Sweepable(self._row, data, layout, *scalar)
        series = int(self.row_marks[:, SERIES].max()) + 1
        state_size = regime_filters.matrix_state(p, m, q, series)
        return Sweepable(self._row, data, layout, regime_filters.advance_matrix, state_size)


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

    def __init__(
        self,
        parts: dict[str, States],
        parameters: RegimeParameters,
        respond: Respond | None,
        recursion: Garch,
    ) -> None:
        self.recursion = recursion
        super().__init__(parts, parameters, respond)

    def describe_given_path(self) -> list[str]:
        return statement.describe(self, self.recursion)

    def check_estimable(self) -> None:
        statement.check_estimable(self, self.recursion)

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

    def _next_variance(self, current: Draws, previous: tuple[Array, Array] | None) -> Array:
        """Return the variances after the ``previous`` squares and variances, or else at rest."""
        omega, alpha, beta = (current[k].reshape(-1, self.mu.p) for k in ("omega", "alpha", "beta"))
        if previous is None:
            return np.asarray(omega / (1 - alpha - beta))
        square, variance = previous
        return np.asarray(omega + alpha * square + beta * variance)

    def emitter(self, rng: Rng, memory: Array | None = None) -> EmitRow:
        previous = None if memory is None else (memory[:, 0], memory[:, 1])

        def emit(step: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            nonlocal previous
            variance = self._next_variance(current, previous)
            z = np.sqrt(variance) * self._next_noise(current, rng)
            previous = z**2, variance
            return mu + z, {"mu": mu, "volatility": np.sqrt(variance)}

        return emit

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        """Return none: Omar's filter of regimes cannot go on from where it stopped."""

    def _going_on(self, draws: Draws, last: Array, final: Array) -> Draws:
        memory = {**stack_distinct(self._last, draws, dict), "final": final}
        return remembering(draws, len(self.observations), memory)

    def _last(self, values: Values) -> Values:
        filtered = self._filtered(values, self.observations.values)
        return {"final": filtered.final, "history": last_errors(filtered)}

    def _weights(self, values: Values) -> list[Tensor]:
        return [values["omega"], values["alpha"], values["beta"]]
