"""Recurring regimes in any family, with no states. Hamilton's filter sums them out exactly."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.data import Table
from bayes_gest.draws import as_draw, count_draws, run_starts, stack_batches, take
from bayes_gest.engines.markov.engine import MarkovEngine
from bayes_gest.engines.markov.histories import autoregressive_means, lagged_regimes
from bayes_gest.engines.markov.search import Collapse
from bayes_gest.engines.switching.forward import EmitRow
from bayes_gest.engines.switching.regression import SwitchingRegression
from bayes_gest.errors import DataError
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.kernels.markov.hamilton import (
    draw_histories,
    hamilton_adjoint,
    hamilton_filter,
    smooth_histories,
)
from bayes_gest.processes.switching.filter_steps import FilterSteps
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.layout import in_regimes, is_constant
from bayes_gest.processes.switching.markov_chain import REGIME, draw_regime
from bayes_gest.structure import OneStep, Paths, States
from bayes_gest.structure.asking import OneStepAt, family_at
from bayes_gest.structure.density import sample_by_nuts
from bayes_gest.structure.forecasting.memories import in_blocks, recalled, remembering
from bayes_gest.structure.prediction.drawer import Continuable
from bayes_gest.structure.response import Respond

HAMILTON = KernelOp(
    hamilton_filter,
    ["log_density", "filtered", "predicted"],
    hamilton_adjoint,
    ["emission", "transitions", "start"],
)

_MOST_AT_ONCE = 2**18

type FilterResults = Sequence[Sequence[Array]]
"""For each draw, the results of `hamilton_filter` and perhaps more."""


def _mixed(predicted: Array, by_history: OneStep) -> Array:
    """Mix distributions (S, M, rows) by the histories' probabilities, into (S, rows, 4)."""
    means, variances, *cdfs = by_history
    between = (means - (predicted * means).sum(axis=1, keepdims=True)) ** 2
    fields = means, variances + between, *cdfs
    return np.stack([(predicted * field).sum(axis=1) for field in fields], axis=-1)


class FamilyMarkov(MarkovEngine, SwitchingRegression):
    """A regression, with Hamilton's autoregression if it has an ``order``.

    In each series the first ``order`` times from the first observation on are given, and not
    scored. Here it starts in the same way after each gap; `GapMarkov` carries it across.

    Shapes are in S draws, n rows, m steps of the filter, K regimes and M `histories`.
    """

    def __init__(
        self, parts: dict[str, States], parameters: MarkovParameters, respond: Respond, order: int
    ) -> None:
        self.order = order
        super().__init__(parts, parameters, respond)
        self._check_scored()

    def _check_scored(self) -> None:
        order = self.order
        if not self.scored.any():
            raise DataError(
                f"`{self.observations.names[0]}` is never observed {order + 1} times in a row, as "
                f"order={order} needs. Lower `order`, or use ar({order}) in the formula."
            )

    def _bind(self, parts: dict[str, States]) -> None:
        predictor = parts["mu"].predictor
        steps = FilterSteps(predictor.table, by_series=True)
        recorded = np.where(predictor.usable[:, None], predictor.observed, np.nan)
        self._lagged = steps.responses(recorded)[:, 0]
        predictor.usable = predictor.usable & steps.at_rows(self._has_lags(steps))
        super()._bind(parts)
        self._rows = self.response.rows
        self._scored_response = self.response.at(self._rows)
        self._scored_steps = steps.of_row[self._rows]
        # Each step's row among the emission densities, or -1 if it has none.
        self._place = np.full(len(steps), -1)
        self._place[self._scored_steps] = np.arange(len(self._rows))

    def _has_lags(self, steps: FilterSteps) -> Array:
        """Mark the steps (m,) that the autoregression can predict."""
        observed = np.append(np.zeros(self.order, bool), ~np.isnan(self._lagged))
        earlier = sliding_window_view(observed, self.order + 1)[:, :-1]
        firsts = steps.first_marked(np.ones(len(steps), bool))
        is_late_enough = np.arange(len(steps)) >= firsts[steps.chain] + self.order
        return np.asarray(earlier.all(axis=1) & is_late_enough)

    def describe_given_path(self) -> list[str]:
        lines = super().describe_given_path()
        if not self.order:
            return lines
        name = self.observations.names[0]
        return [
            lines[0],
            f"mu = mean + phi ({name} - mean), at {self.order} earlier times",
            f"mean = {self.mu.predictor.describe()}",
            *lines[2:],
        ]

    @property
    def _may_collapse(self) -> bool:
        is_free = "sigma" in self.switching and "sigma" in self.parameters.slices
        if not is_free or self.family.discrete:
            return False
        # For rounded values, `sigma` is bounded below.
        return not np.all(getattr(self.parameters["sigma"].domain, "lower", 0.0) > 0)

    def check_estimable(self) -> None:
        super().check_estimable()
        if self._may_collapse:
            self.response.check_ties(self.observations.names[0], "a regime can collapse on it")

    @property
    def _histories(self) -> int:
        """M, the number of histories that the filter keeps."""
        return int(self.count ** (self.order + 1))

    @cached_property
    def _present_regimes(self) -> Array:
        """The present regime of each history that the densities read."""
        return np.repeat(np.arange(self.count), self.count**self.order)

    def _means(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return each regime's fixed effects, (K, 1 or m)."""
        predictor = self.mu.predictor
        if predictor.coefficients == (predictor.intercept,) and not predictor.formula.offsets:
            return (values[predictor.coefficients[0]] + np.zeros(self.count))[:, None]
        offsets = self.offsets_by_regime(values, hold)
        return self.steps.spread(namespace(*offsets).concatenate(offsets, axis=1), hold).T

    def _means_of(self, draws: Draws) -> Array:
        """Return each regime's fixed effects for each draw, (S, K, m)."""
        count = count_draws(draws)
        by_regime = [
            self.offsets_of(in_regimes(draws, self.switching, np.full(count, regime)))
            for regime in range(self.count)
        ]
        means = np.stack(by_regime, axis=1)
        return means if self.steps.is_plain else means[..., self.steps.row]

    def _predictors(
        self, values: Values, means: Tensor, steps: Array, hold: Hold = keep, series: Tensor = None
    ) -> dict[str, Tensor]:
        """Return the linked parameters (..., 1 or M, 1 or steps), for one value or for draws.

        The lags are read from ``series`` (m,), if it is given.
        """

        def mean(lag: int) -> Tensor:
            if is_constant(means, axis=-1):
                return means
            return means[..., hold("", np.maximum(steps - lag, 0))]

        def deviation(lag: int) -> Tensor:
            earlier = np.maximum(steps - lag, 0)
            if series is None:
                return hold("", np.nan_to_num(self._lagged[earlier])) - mean(lag)
            return series[hold("", earlier)] - mean(lag)

        predictors = {"mu": mean(0)}
        if self.order:
            predictors["mu"] = autoregressive_means(
                predictors["mu"],
                [deviation(lag) for lag in range(1, self.order + 1)],
                values["phi"],
                self.count,
                phi_switches="phi" in self.switching,
            )
        for name, value in self.linked_shapes(values).items():
            if name in self.switching:
                predictors[name] = value[..., self._present_regimes][..., None]
            else:
                predictors[name] = value[..., None, None]
        return predictors

    def _emission(
        self,
        values: Values,
        means: Tensor,
        hold: Hold = keep,
        y: Tensor = None,
        series: Tensor = None,
    ) -> Tensor:
        """Return the log density (..., scored rows, M) of each response given each history.

        A graph may be given other responses, ``y`` (n, 1).
        """
        predictors = self._predictors(values, means, self._scored_steps, hold, series)
        if not is_symbolic(y, *predictors.values()):
            return self._scored_response.log_density(predictors).mT
        scored = None if y is None else y[self._rows, 0]
        return self._scored_response.graph(predictors, hold, scored).T

    def _step_densities(self, values: Values, hold: Hold, y: Tensor = None) -> Tensor:
        emission = self._emission(values, self._means(values, hold), hold, y)
        return HAMILTON.run(emission, hold("", self._place), *self.chain(values, hold))[0]

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        return self.steps.at_rows(self._step_densities(values, hold, y), hold)

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        return self._step_densities(values, hold).sum()

    def _batched(self, function: Callable[[Draws], Values], draws: Draws) -> dict[str, Array]:
        """Apply a function that takes an (m, M) array for each draw, to a few draws at a time."""
        return stack_batches(function, draws, _MOST_AT_ONCE // (len(self.steps) * self._histories))

    def _filters(self, draws: Draws) -> tuple[FilterResults, Array]:
        """Return the filter's results for each draw, and its transition matrices."""
        emission = np.ascontiguousarray(self._emission(draws, self._means_of(draws)))
        transitions, starts = self.chains(draws)
        run = hamilton_filter.compiled
        results = [
            run(log_densities, self._place, matrices, start)
            for log_densities, matrices, start in zip(emission, transitions, starts, strict=True)
        ]
        return results, transitions

    def one_step_density(self, draws: Draws) -> Array:
        def log_densities(batch: Draws) -> Values:
            by_step = np.array([result[0] for result in self._filters(batch)[0]])
            return {"": self.steps.at_rows(by_step.T).T}

        return self._batched(log_densities, draws)[""]

    def density_by_time(self, draws: Draws) -> Array:
        if not self.steps.has_repeats:
            return self.one_step_density(draws)

        def log_densities(batch: Draws) -> Values:
            emission = self._emission(batch, self._means_of(batch))
            densities = np.zeros((count_draws(batch), len(self.observations)))
            predicted = self._predicted(batch, by_time=True)
            densities[:, self._rows] = logsumexp(emission, axis=-1, b=predicted)
            return {"": densities}

        return self._batched(log_densities, draws)[""]

    def searched(self) -> Likelihood:
        cost = 15 + len(self.steps) * (0.04 + 0.03 * len(self._present_regimes))
        return Likelihood(
            self.total, many=lambda draws: self.one_step_density(draws).sum(axis=1), cost=cost
        )

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": self.searched}

    def _sample_by_nuts(self, parameters: MarkovParameters, sampling: Sampling) -> Trace:
        return sample_by_nuts(replace(self.joint_density(), parameters=parameters), sampling)

    def _sample_by_laplace(self, parameters: MarkovParameters, sampling: Sampling) -> Trace:
        return sample_approximately(parameters, self.searched(), sampling)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {
            "nuts": partial(self._sample, self._sample_by_nuts),
            "laplace": partial(self._sample, self._sample_by_laplace),
        }

    def _history_probabilities(self, draws: Draws) -> dict[str, Array]:
        """Return the smoothed and the filtered probabilities of the histories, (S, m, M)."""
        results, transitions = self._filters(draws)
        smoothed = [
            smooth_histories(*result[1:3], matrices)
            for result, matrices in zip(results, transitions, strict=True)
        ]
        return {
            "smoothed": np.array(smoothed),
            "filtered": np.array([result[1] for result in results]),
        }

    def _by_regime(self, probabilities: Array) -> Array:
        """Sum the histories' probabilities (..., M) by their current regime, to (..., K)."""
        grouped = probabilities.reshape(*probabilities.shape[:-1], self.count, -1)
        return np.asarray(grouped.sum(axis=-1))

    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        totals = np.zeros((2, len(self.steps), self.count))

        def add(batch: Draws) -> Values:
            for total, found in zip(
                totals, self._history_probabilities(batch).values(), strict=True
            ):
                total += self._by_regime(found.sum(axis=0))
            return {}

        self._batched(add, draws)
        smoothed, filtered = totals[:, self.steps.closings] / count_draws(draws)
        return smoothed, filtered

    def collapse(self, values: Values) -> Collapse | None:
        if not self._may_collapse:
            return None
        sigma = values["sigma"]
        y = self.response.y
        regime = int(sigma.argmin())
        with np.errstate(all="ignore"):
            smoothed = self._history_probabilities(as_draw(values))["smoothed"][0]
            probability = self.steps.at_rows(self._by_regime(smoothed))[:, regime]
        # A censored row has a probability, which cannot grow without bound.
        rows = np.flatnonzero((probability > 0.5) & self.scored & (self.observations.sides == 0))
        regime_size = sum(self.parameters[name].size for name in self.switching) // self.count
        is_tight = len(rows) and (len(rows) <= regime_size + 1 or not np.ptp(y[rows]))
        if not sigma[regime] < (0.1 if is_tight else 1e-4) * sigma.max():
            return None
        where = "1 time" if len(rows) == 1 else f"{len(rows)} times"
        if len(rows):
            where += f" from {self.observations.table.label(rows[0])}"
        if len(rows) and not np.ptp(y[rows]):
            where = f"the value {y[rows[0]]:g}, at {where}"
        return Collapse(
            len(rows),
            f"A regime collapses on {where}: its `sigma` shrinks towards 0, where the likelihood "
            "has no bound. Mark those times missing if they are not real observations, use fewer "
            "`regimes`, or leave `sigma` out of `switching`.",
        )

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        few = spaced(draws, 9)
        collapses = [self.collapse(take(few, index)) for index in range(count_draws(few))]
        worst = max(filter(None, collapses), default=None)
        if worst is None or worst.times < 5:
            return []
        return [worst.message]

    def _natural(self, draws: Draws, *, is_ahead: bool = False) -> tuple[Paths, Array]:
        """Return the distribution's parameters (S, M, n) under each history, and mu's variance.

        Missing lags leave mu uncertain, given the data so far or, if it ``is_ahead``, the past.
        """
        linked = self._predictors(draws, self._means_of(draws), self.steps.of_row)
        shape = count_draws(draws), len(self._present_regimes), len(self.observations)
        natural = self.response.natural(linked)
        return {k: np.broadcast_to(x, shape) for k, x in natural.items()}, np.broadcast_to(
            0.0, shape
        )

    def _paths_given(self, draws: Draws, histories: Array, rng: Rng) -> Paths:
        """Return the paths (S, n) under a history for each draw and step."""
        histories = self.steps.after_rows(histories.T).T
        index = histories[:, None]
        natural, variance = self._natural(draws)
        paths = {name: np.take_along_axis(x, index, 1)[:, 0] for name, x in natural.items()}
        sd = np.sqrt(np.take_along_axis(variance, index, 1)[:, 0])
        if sd.any():
            paths["mu"] = rng.normal(paths["mu"], sd)
        return paths | {REGIME: (histories // (self._histories // self.count)).astype(float)}

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        def draw(batch: Draws) -> Paths:
            results, transitions = self._filters(batch)
            uniforms = rng.random((len(results), len(self.steps)))
            filtered = (result[1] for result in results)
            histories = map(draw_histories, filtered, transitions, uniforms)
            return self._paths_given(batch, np.array(list(histories)), rng)

        return self._batched(draw, draws)

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        paths = self.paths(draws, rng)
        memory = {REGIME: paths[REGIME].astype(np.int64)}
        return Continuable(paths, remembering(draws, len(self.observations), memory))

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        def draw(batch: Draws) -> Paths:
            filtered = np.array([result[1] for result in self._filters(batch)[0]])
            return self._paths_given(batch, draw_regime(filtered, rng), rng)

        return self._batched(draw, draws)

    def _averages(self, values: Values, kind: str) -> tuple[Paths, Paths]:
        draws = as_draw(values)
        probabilities = self.steps.after_rows(self._history_probabilities(draws)[kind][0]).T
        natural, variance = self._natural(draws)
        natural = take(natural, 0)
        # Taken about one history's value, a parameter that does not switch stays exactly flat.
        means = {k: x[0] + (probabilities * (x - x[0])).sum(axis=0) for k, x in natural.items()}
        squares = {name: (x - means[name]) ** 2 for name, x in natural.items()}
        squares["mu"] = squares["mu"] + variance[0]
        return means, {
            name: np.sqrt((probabilities * square).sum(axis=0))
            for name, square in squares.items()
            if name == "mu" or name in self.switching
        }

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        return self._averages(values, "smoothed")

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        return self._averages(values, "filtered")

    def _predicted(self, draws: Draws, *, by_time: bool) -> Array:
        """Return the histories' probabilities (S, scored rows, M) before each row, or its time."""
        steps = self._scored_steps
        if by_time:
            steps = self.steps.openings[self.steps.cell[steps]]
        return np.array([result[2][steps] for result in self._filters(draws)[0]])

    def _one_step_by_history(self, draws: Draws) -> OneStep:
        """Return the predictive distributions (S, M, scored rows) given each history."""
        natural, lag_variance = self._natural(draws, is_ahead=True)
        scored = {name: x[..., self._rows] for name, x in natural.items()}
        arguments = self.response.arguments(scored, self._rows)
        variance = self.family.variance(**arguments) + lag_variance[..., self._rows]
        cdfs = self.response.cdfs(arguments, self._rows)
        return OneStep(self.family.mean(**arguments), variance, *cdfs)

    @np.errstate(all="ignore")
    def _mixed_steps(self, draws: Draws, *, by_time: bool) -> OneStep:
        def mix(batch: Draws) -> Values:
            predicted = self._predicted(batch, by_time=by_time).mT
            result = np.full((len(predicted), len(self.observations), 4), np.nan)
            result[:, self._rows] = _mixed(predicted, self._one_step_by_history(batch))
            return {"": result}

        mean, variance, *cdfs = np.moveaxis(self._batched(mix, draws)[""], -1, 0)[..., None]
        return OneStep(mean, variance, *np.minimum(cdfs, 1.0))

    def one_step(self, draws: Draws) -> OneStep:
        return self._mixed_steps(draws, by_time=False)

    def _by_history_at(self, draws: Draws, y: Array) -> OneStep:
        """Return the distributions (S, M, n) given each history, at the values y (n, 1)."""
        natural, lag_variance = self._natural(draws, is_ahead=True)
        fields = OneStep(*(field[..., 0] for field in family_at(self.response, natural)(y)))
        return fields._replace(variance=fields.variance + lag_variance)

    def one_step_at(self, draws: Draws) -> OneStepAt:
        @np.errstate(all="ignore")
        def mix(batch: Draws, y: Array) -> Values:
            by_step = [result[2] for result in self._filters(batch)[0]]
            predicted = np.array(by_step)[:, self.steps.of_row].mT
            return {"": _mixed(predicted, self._by_history_at(batch, y))}

        def at(y: Array) -> OneStep:
            fields = self._batched(partial(mix, y=y), draws)[""]
            mean, variance, *cdfs = np.moveaxis(fields, -1, 0)[..., None]
            return OneStep(mean, variance, *np.minimum(cdfs, 1.0))

        return at

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self._mixed_steps(draws, by_time=True)

    def _with_lags(self, emit: EmitRow, deviations: Array, *, keeps_data: bool) -> EmitRow:
        """Add the autoregression to an emitter, from the latest ``deviations`` (S, order)."""
        if not self.order:
            return emit

        def emit_with_lags(step: int, current: Draws, mean: Array) -> tuple[Array, Paths]:
            nonlocal deviations
            lags = (current["phi"].reshape(deviations.shape) * deviations).sum(axis=1)
            y, paths = emit(step, current, mean + lags[:, None])
            if keeps_data and not np.isnan(self._lagged[step]):  # observed, but not scored
                y = np.full_like(y, self._lagged[step])
            recorded = self.mu.predictor.as_recorded(y, self.steps.row[step])
            deviations = np.hstack([recorded - mean, deviations[:, :-1]])
            return y, paths

        return emit_with_lags

    def _ends(self, rows: int) -> Array:
        """Return the step from which each chain goes on after so many rows, or -1.

        The autoregression goes on from its last scored value.
        """
        is_usable = (self._place >= 0) | (self.order == 0)
        is_seen = np.zeros(len(self.steps), bool)
        is_seen[self.steps.of_row[:rows]] = True
        return self.steps.last_marked(is_usable & is_seen)

    def _filtered_at(self, draws: Draws, ends: Array) -> Draws:
        """Return the histories' probabilities and the regimes' means, at some steps (..., E).

        They are (S, ..., E, M), and for those steps and the ones before, (S, ..., E, order, K).
        """
        before = ends[..., None] - np.arange(self.order)

        def at_ends(batch: Draws) -> Values:
            filtered = np.array([result[1][ends] for result in self._filters(batch)[0]])
            return {"filtered": filtered, "means": self._means_of(batch).mT[:, before]}

        is_new = run_starts(draws)  # equal draws are filtered once
        return take(self._batched(at_ends, take(draws, is_new)), is_new.cumsum() - 1)

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        def at_origins(block: Sequence[int]) -> Draws:
            return self._filtered_at(draws, np.array(list(map(self._ends, block))))

        def of_chains_begun(origin: int, memory: Draws) -> Draws:
            has_begun = self._ends(origin) >= 0
            return {name: array[:, has_begun] for name, array in memory.items()}

        numbers = len(self.steps.spans) * (self._histories + self.order * self.count)
        blocks = in_blocks(at_origins, origins, count_draws(draws) * numbers)
        return map(of_chains_begun, origins, blocks)

    def _draw_ends(self, draws: Draws, ends: Array, rng: Rng) -> tuple[Array, Array]:
        """Draw the regimes (S, E) at E steps, and the deviations (S, E, order) then and before."""
        before = ends[:, None] - np.arange(self.order)
        memory = recalled(draws, len(self.observations)) or {}
        found = memory if "filtered" in memory else self._filtered_at(draws, ends)
        histories = draw_regime(found["filtered"], rng)
        regimes = lagged_regimes(self.count, self._histories, self.order).T[histories]
        if REGIME in memory:
            regimes = memory[REGIME][:, self.steps.row[ends[:, None] - np.arange(self.order + 1)]]
        means = np.take_along_axis(found["means"], regimes[..., : self.order, None], -1)[..., 0]
        return regimes[..., 0], self._lagged[before] - means

    def _run(
        self, draws: Draws, rng: Rng, first: int, known: Mapping[int, tuple[Array, Array]]
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first``. A series goes on from any ``known`` row that it has.

        Such a row has the regime (S,), and the deviations (S, order) then and before.
        """
        steps = self.steps
        run = self.forward_run(draws, rng, first)
        next_regime = self.next_regime(draws, run.history, rng)
        known_rows = {steps.chain[steps.of_row[row]]: row for row in known}
        for chain, span in enumerate(steps.spans):
            if steps.row[span[-1]] < first:
                continue
            regime = None
            deviations = np.zeros((count_draws(draws), self.order))
            if chain in known_rows:
                regime, deviations = known[known_rows[chain]]
                span = range(steps.of_row[known_rows[chain]] + 1, span.stop)
            emit = self._with_lags(self.emitter(rng), deviations, keeps_data=first > 0)
            run.run(span, next_regime, emit, regime)
        return run.responses, self.observations.as_paths(run.paths)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        ends = self._ends(len(self.observations))
        ends = ends[ends >= 0]
        regimes, deviations = self._draw_ends(draws, ends, rng)
        known = {
            int(row): (regimes[:, index], deviations[:, index])
            for index, row in enumerate(self.steps.row[ends])
        }
        return self.on(future)._run(draws, rng, len(self.observations), known)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng, 0, {})
