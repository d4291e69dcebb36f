"""Recurring regimes in any family, with no states. Hamilton's filter sums them out exactly."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
from numpy.lib.stride_tricks import sliding_window_view

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.data import Table
from bayes_gest.draws import batches, count_draws, run_starts, take
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.markov.engine import REGIME, MarkovEngine
from bayes_gest.engines.markov.search import Collapse
from bayes_gest.engines.switching.forward import in_regimes
from bayes_gest.errors import DataError
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.nuts import sample_static
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.kernels.markov.hamilton import (
    draw_histories,
    hamilton_adjoint,
    hamilton_filter,
    smooth_histories,
)
from bayes_gest.ops.compiler.kernel import KernelOp
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.markov_chain import draw_regime, stationary
from bayes_gest.structure import OneStep, Paths, States
from bayes_gest.structure.identification import refuse_constant
from bayes_gest.structure.observed import Draw, new_model, observe
from bayes_gest.structure.response import Response

HAMILTON = KernelOp(
    hamilton_filter,
    ["log_density", "filtered", "predicted"],
    hamilton_adjoint,
    ["emission", "moves", "start"],
)

_MOST_AT_ONCE = 2**18


class FamilyMarkov(MarkovEngine, FamilyEngine):
    """mu[t] = mean[t] + sum of phi[j] (y - mean)[t - j], with each mean in its own time's regime.

    The first ``order`` times from the first observation on are given, and not scored. Here the
    autoregression starts in the same way after each gap; `GapMarkov` carries it across.

    A history is the regimes at a time and at the ``order`` times before it. Shapes are in S draws,
    n times, K regimes and M histories.
    """

    def __init__(
        self,
        parts: dict[str, States],
        parameters: MarkovParameters,
        respond: Callable[[Table, Array], Response],
        order: int,
    ) -> None:
        self.parameters = parameters
        self._respond = respond
        self.order = order
        self._bind(parts)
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
        self._lagged = np.where(predictor.usable, predictor.observed[:, 0], np.nan)
        predictor.usable = predictor.usable & self._has_lags()
        super()._bind(parts)
        self.response = self._respond(self.observations.table, self.observations.values[:, 0])
        self.family = self.response.family
        self._rows = self.response.rows
        observed = self.observations.observed
        # Each time's row among the emission densities, or -1 if it has none.
        self._place = np.where(observed, observed.cumsum(), 0) - 1
        size = self.count ** (self.order + 1)
        # Row j has each history's regime j times ago.
        shape = [self.count] * (self.order + 1)
        self._lagged_regimes = np.array(np.unravel_index(np.arange(size), shape))

    def _has_lags(self) -> Array:
        """Mark the times (n,) that the autoregression can predict."""
        observed = np.r_[np.zeros(self.order, bool), ~np.isnan(self._lagged)]
        return sliding_window_view(observed, self.order + 1)[:, :-1].all(axis=1)

    def describe(self) -> list[str]:
        family = self.family
        name = self.observations.names[0]
        link = self.family.links["mu"].name
        if self.order:
            left_side = "mean"
        elif link == "identity":
            left_side = "mu"
        else:
            left_side = f"{link}(mu)"
        lines = [f"{name} ~ {family.name}({', '.join(family.parameters)})"]
        if self.order:
            lines.append(f"mu = mean + phi ({name} - mean), at {self.order} earlier times")
        return [*lines, f"{left_side} = {self.mu.predictor.describe()}", *self._describe_chain()]

    @property
    def _may_collapse(self) -> bool:
        is_free = "sigma" in self.switching and "sigma" in self.parameters.slices
        if not is_free or self.family.discrete:
            return False
        # For rounded values, `sigma` is bounded below.
        return not np.all(getattr(self.parameters["sigma"].domain, "lower", 0.0) > 0)

    def check_estimable(self) -> None:
        super().check_estimable()
        if "sigma" in self.parameters.slices and not self.family.discrete:
            refuse_constant(self.observations)
        if self._may_collapse:
            self.response.check_ties(self.observations.names[0], "a regime can collapse on it")

    def _means(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return each regime's fixed effects, (1 or n, K)."""
        predictor = self.mu.predictor
        if predictor.coefficients == (predictor.intercept,) and not predictor.formula.offsets:
            return (values[predictor.coefficients[0]] + np.zeros(self.count))[None]
        return self._offsets(self.each(values), hold)

    def _means_of(self, draws: Draws) -> Array:
        """Return each regime's fixed effects for each draw, (S, n, K)."""
        count = count_draws(draws)
        offsets = self.mu.predictor.offsets
        by_regime = (
            in_regimes(draws, self.switching, np.full(count, k)) for k in range(self.count)
        )
        return np.concatenate(
            [offsets(regime_draws, count, slice(None)) for regime_draws in by_regime], axis=-1
        )

    def _by_history(self, name: str, value: Tensor) -> Tensor:
        """Lay a parameter out over (..., 1, 1 or M)."""
        current = self._lagged_regimes[0]
        by_history = value[..., current] if name in self.switching else value[..., None]
        return by_history[..., None, :]

    def _predictors(
        self, values: Values, means: Tensor, rows: Array, hold: Hold = keep, series: Tensor = None
    ) -> dict[str, Tensor]:
        """Return the linked parameters (..., 1 or rows, 1 or M), for one value or for draws.

        The lags are read from ``series`` (n,), if it is given.
        """

        def lagged(lag: int) -> Tensor:
            earlier = np.maximum(rows - lag, 0)
            if series is None:
                return hold("", np.nan_to_num(self._lagged[earlier, None]))
            return series[hold("", earlier)][:, None]

        def mean(lag: int) -> Tensor:
            is_constant = (means.type.shape if is_symbolic(means) else means.shape)[-2] == 1
            return means if is_constant else means[..., hold("", np.maximum(rows - lag, 0)), :]

        def extend_histories(newer: Tensor, older: Tensor, size: int) -> Tensor:
            """Add a newer regime's term (..., K) to each of ``size`` older histories' terms."""
            histories = np.arange(size * self.count)
            return newer[..., histories // size] + older[..., histories % size]

        def autoregression(phi: Tensor) -> Tensor:
            """Return the autoregression under each history of the earlier regimes."""
            total = None
            for lag in range(self.order, 0, -1):
                coefficient = phi if self.order == 1 else phi[..., lag - 1]
                term = coefficient[..., None, None] * (lagged(lag) - mean(lag))
                if total is None:
                    total = term
                else:
                    total = extend_histories(term, total, self.count ** (self.order - lag))
            return total

        mu = mean(0)
        if "phi" in self.switching:
            lags = [slice(None)] if self.order > 1 else []
            by_regime = [
                mu[..., k : k + 1] + autoregression(values["phi"][..., k, *lags])
                for k in range(self.count)
            ]
            mu = namespace(*by_regime).concatenate(by_regime, axis=-1)
        elif self.order:
            mu = extend_histories(mu, autoregression(values["phi"]), self.count**self.order)
        return {
            name: mu if name == "mu" else self._by_history(name, link.forward(values[name]))
            for name, link in self.family.links.items()
        }

    def _emission(self, values: Values, means: Tensor, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return the log-density (..., rows, M) of the scored responses y given each history."""
        predictors = self._predictors(values, means, self._rows, hold)
        trials = self.response.trials_at(self._rows)
        trials = None if trials is None else hold("", trials[:, None])
        if is_symbolic(y, *predictors.values()):
            return self.family.logp(y[:, None], predictors, trials)
        return self.family.log_density(y[:, None], predictors, trials)

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        emission = self._emission(values, self._means(values, hold), y[self._rows, 0], hold)
        return HAMILTON.run(emission, hold("", self._place), *self.chain(values, hold))[0]

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log-likelihood, as a number or as a graph."""
        y = hold("", self.response.y[self._rows])
        emission = self._emission(values, self._means(values, hold), y, hold)
        return HAMILTON.run(emission, hold("", self._place), *self.chain(values, hold))[0].sum()

    @property
    def _histories(self) -> int:
        """M, the number of histories that the filter keeps."""
        return int(self._lagged_regimes.shape[1])

    def _batched(self, function: Callable[[Draws], Values], draws: Draws) -> dict[str, Array]:
        """Apply a function that takes an (n, M) array for each draw, to a few draws at a time."""
        size = _MOST_AT_ONCE // (len(self._place) * self._histories)
        results = [function(batch) for batch in batches(draws, size)]
        return {name: np.concatenate([batch[name] for batch in results]) for name in results[0]}

    def _filters(self, draws: Draws) -> tuple[list[tuple[Array, ...]], Array]:
        """Return the filter's results for each draw, and its transition matrices."""
        emission = self._emission(draws, self._means_of(draws), self.response.y[self._rows])
        transitions = np.ascontiguousarray(self.chains(draws, slice(None)))
        emission = np.ascontiguousarray(emission)
        starts = stationary(transitions[:, 0], self.count)
        run = hamilton_filter.compiled
        results = [
            run(log_densities, self._place, matrices, start)
            for log_densities, matrices, start in zip(emission, transitions, starts, strict=True)
        ]
        return results, transitions

    def one_step_density(self, draws: Draws) -> Array:
        def log_densities(batch: Draws) -> Values:
            results, _ = self._filters(batch)
            return {"": [result[0] for result in results]}

        return self._batched(log_densities, draws)[""]

    def searched(self) -> Likelihood:
        cost = 15 + len(self._place) * (0.04 + 0.03 * self._lagged_regimes.shape[1])
        return Likelihood(
            self.total, many=lambda draws: self.one_step_density(draws).sum(axis=1), cost=cost
        )

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": self.searched}

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        def nuts(parameters: MarkovParameters, sampling: Sampling) -> Trace:
            return sample_static(parameters, self.total, sampling)

        def laplace(parameters: MarkovParameters, sampling: Sampling) -> Trace:
            return sample_approximately(parameters, self.searched(), sampling)

        return {"nuts": partial(self._sample, nuts), "laplace": partial(self._sample, laplace)}

    def build(self) -> pm.Model:
        def draw(values: Values, rng: Rng) -> Array:
            draws = self._as_draw(values)
            return np.asarray(self.replicate(draws, self.paths(draws, rng), rng)[0])

        with new_model(self.observations, self.parameters.coords) as model:
            self._observe(self.parameters.variables(), draw)
        return model

    def _observe(self, values: Values, draw: Draw) -> None:
        observe(self.observations, values, self.density, draw)

    def _history_probabilities(self, draws: Draws) -> dict[str, Array]:
        """Return the smoothed and the filtered probabilities of the histories, (S, n, M)."""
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
        def totals(batch: Draws) -> Values:
            return {
                k: self._by_regime(x.sum(axis=0))[None]
                for k, x in self._history_probabilities(batch).items()
            }

        smoothed, filtered = self._batched(totals, draws).values()
        return smoothed.sum(axis=0) / count_draws(draws), filtered.sum(axis=0) / count_draws(draws)

    def collapse(self, values: Values) -> Collapse | None:
        if not self._may_collapse:
            return None
        sigma = values["sigma"]
        y = self.response.y
        draws = self._as_draw(values)
        regime = int(sigma.argmin())
        with np.errstate(all="ignore"):
            smoothed = self._history_probabilities(draws)["smoothed"][0]
            probability = self._by_regime(smoothed)[:, regime]
        rows = np.flatnonzero((probability > 0.5) & self.scored)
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

    def _as_draw(self, values: Values) -> Draws:
        return {name: np.asarray(value)[None] for name, value in values.items()}

    def _natural(self, draws: Draws, *, is_ahead: bool = False) -> tuple[Paths, Array]:
        """Return the distribution's parameters (S, n, M) under each history, and mu's variance.

        Missing lags leave mu uncertain, given the data so far or, if it ``is_ahead``, the past.
        """
        rows = np.arange(len(self._place))
        linked = self._predictors(draws, self._means_of(draws), rows)
        shape = count_draws(draws), len(rows), self._lagged_regimes.shape[1]
        natural = {k: np.broadcast_to(x, shape) for k, x in self.response.natural(linked).items()}
        return natural, np.broadcast_to(0.0, shape)

    def _paths_given(self, draws: Draws, histories: Array, rng: Rng) -> Paths:
        """Return the paths (S, n) under a history for each draw and time."""
        index = histories[..., None]
        natural, variance = self._natural(draws)
        paths = {name: np.take_along_axis(x, index, -1)[..., 0] for name, x in natural.items()}
        sd = np.sqrt(np.take_along_axis(variance, index, -1)[..., 0])
        if sd.any():
            paths["mu"] = rng.normal(paths["mu"], sd)
        return paths | {REGIME: (histories // (self._histories // self.count)).astype(float)}

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        def draw(batch: Draws) -> Paths:
            results, transitions = self._filters(batch)
            uniforms = rng.random((len(results), len(self._place)))
            filtered = (result[1] for result in results)
            histories = map(draw_histories, filtered, transitions, uniforms)
            return self._paths_given(batch, np.array(list(histories)), rng)

        return self._batched(draw, draws)

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        def draw(batch: Draws) -> Paths:
            histories = draw_regime(self._history_probabilities(batch)["filtered"], rng)
            return self._paths_given(batch, histories, rng)

        return self._batched(draw, draws)

    def _averages(self, values: Values, kind: str) -> tuple[Paths, Paths]:
        draws = self._as_draw(values)
        probabilities = self._history_probabilities(draws)[kind][0]
        natural, variance = self._natural(draws)
        natural = take(natural, 0)
        # Taken about one history's value, a parameter that does not switch stays exactly flat.
        means = {
            k: x[:, 0] + (probabilities * (x - x[:, :1])).sum(axis=1) for k, x in natural.items()
        }
        squares = {k: (x - means[k][:, None]) ** 2 for k, x in natural.items()}
        squares["mu"] = squares["mu"] + variance[0]
        return means, {
            name: np.sqrt((probabilities * square).sum(axis=1))
            for name, square in squares.items()
            if name == "mu" or name in self.switching
        }

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        return self._averages(values, "smoothed")

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        return self._averages(values, "filtered")

    def _one_step_by_history(self, draws: Draws) -> OneStep:
        """Return the predictive distributions (S, scored times, M) given each history."""
        family = self.family
        rows = self._rows
        y = self.response.y[rows, None]
        trials = self.response.trials_at(rows)
        natural, variance = self._natural(draws, is_ahead=True)
        parameters = {name: x[:, rows] for name, x in natural.items()}
        if trials is not None:
            parameters["trials"] = trials[:, None]
        moments = family.mean(**parameters), family.variance(**parameters) + variance[:, rows]
        return OneStep(*moments, family.cdf_below(y, **parameters), family.cdf(y, **parameters))

    @np.errstate(all="ignore")
    def one_step(self, draws: Draws) -> OneStep:
        def mix(batch: Draws) -> Values:
            filters, _ = self._filters(batch)
            predicted = np.array([outputs[2][self._rows] for outputs in filters])
            means, variances, *cdfs = self._one_step_by_history(batch)
            between = (means - (predicted * means).sum(axis=-1, keepdims=True)) ** 2
            result = np.full((len(predicted), len(self._place), 4), np.nan)
            for index, field in enumerate([means, variances + between, *cdfs]):
                result[:, self._rows, index] = (predicted * field).sum(axis=-1)
            return {"": result}

        mean, variance, *cdfs = np.moveaxis(self._batched(mix, draws)[""], -1, 0)[..., None]
        return OneStep(mean, variance, *np.minimum(cdfs, 1.0))

    def _run(
        self, draws: Draws, rng: Rng, first: int, last: Array | None, deviations: Array
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first``, given the latest ``deviations`` (S, order)."""

        def emit(t: int, regime_draws: Draws, mean: Array) -> tuple[Array, Paths]:
            nonlocal deviations
            phi = regime_draws["phi"].reshape(deviations.shape) if self.order else 0.0
            mu = mean + (phi * deviations).sum(axis=1, keepdims=True)
            natural = {
                name: regime_draws[name][:, None] for name in self.family.parameters if name != "mu"
            }
            natural["mu"] = self.family.links["mu"].inverse(mu)
            y = self._draw(natural, slice(t, t + 1), mu.shape, rng)[:, 0]
            if first and not np.isnan(self._lagged[t]):  # observed, though it could not be scored
                y = np.full_like(y, self._lagged[t])
            deviations = np.hstack([y - mean, deviations])[:, : self.order]
            return y, natural

        return self.run(draws, emit, rng, first, last)

    def _draw_last(self, draws: Draws, last: int, rng: Rng) -> tuple[Array, Array]:
        """Draw the regime (S,) at a time, and the deviations (S, order) then and before."""
        before = last - np.arange(self.order)

        def ends(batch: Draws) -> Values:
            filtered = [found[1][last] for found in self._filters(batch)[0]]
            return {"chances": filtered, "means": self._means_of(batch)[:, before]}

        is_new = run_starts(draws)  # equal draws are filtered once
        found = self._batched(ends, take(draws, is_new))
        filtered, means = (x[is_new.cumsum() - 1] for x in found.values())
        regimes = self._lagged_regimes[:, draw_regime(filtered, rng)].T
        means = np.take_along_axis(means, regimes[:, : self.order, None], -1)[..., 0]
        return regimes[:, 0], self._lagged[before] - means

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        n = len(self._place)
        first = int(self._rows[-1]) + 1 if self.order else n
        regimes, deviations = self._draw_last(draws, first - 1, rng)
        responses, paths = self.on(future)._run(draws, rng, first, regimes, deviations)
        return responses[:, n - first :], {k: path[:, n - first :] for k, path in paths.items()}

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng, 0, None, np.zeros((count_draws(draws), self.order)))
