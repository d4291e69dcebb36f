"""Recurring regimes in any family, with no states. Hamilton's filter sums them out exactly."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
from numpy.lib.stride_tricks import sliding_window_view

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.draws import batches, count_draws, run_starts, take
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.base.response import Response
from bayes_gest.engines.markov.chain import draw_regime, stationary
from bayes_gest.engines.markov.engine import REGIME, MarkovEngine
from bayes_gest.engines.markov.labels import MarkovParameters
from bayes_gest.engines.markov.search import Collapse
from bayes_gest.engines.regimes.forward import in_regimes
from bayes_gest.errors import DataError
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
from bayes_gest.series import Table
from bayes_gest.statespace import OneStep, Paths, States
from bayes_gest.statespace.accuracy import spaced
from bayes_gest.statespace.identification import refuse_constant
from bayes_gest.statespace.observed import Draw, new_model, observe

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
        self.family, rows = self.response.family, self.response.rows
        self._place = (
            np.where(self.observations.observed, self.observations.observed.cumsum(), 0) - 1
        )
        self._rows, size = rows, self.count ** (self.order + 1)
        # Row j has each history's regime j times ago.
        self._digits = np.array(np.unravel_index(np.arange(size), [self.count] * (self.order + 1)))

    def _has_lags(self) -> Array:
        """Mark the times (n,) that the autoregression can predict."""
        observed = np.r_[np.zeros(self.order, bool), ~np.isnan(self._lagged)]
        return sliding_window_view(observed, self.order + 1)[:, :-1].all(axis=1)

    def describe(self) -> list[str]:
        family = self.family
        name = self.observations.names[0]
        link = self.family.links["mu"].name
        left = "mean" if self.order else "mu" if link == "identity" else f"{link}(mu)"
        lines = [f"{name} ~ {family.name}({', '.join(family.parameters)})"]
        lines += [f"mu = mean + phi ({name} - mean), at {self.order} earlier times"] * bool(
            self.order
        )
        return [*lines, f"{left} = {self.mu.predictor.describe()}", *self._describe_chain()]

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
        """Do the same for draws, (S, n, K)."""
        count = count_draws(draws)
        offsets = self.mu.predictor.offsets
        each = (in_regimes(draws, self.switching, np.full(count, k)) for k in range(self.count))
        return np.concatenate([offsets(own, count, slice(None)) for own in each], axis=-1)

    def _by_history(self, name: str, value: Tensor) -> Tensor:
        """Lay a parameter out over (..., 1, 1 or M)."""
        own = value[..., self._digits[0]] if name in self.switching else value[..., None]
        return own[..., None, :]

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

        def joined(newer: Tensor, older: Tensor, size: int) -> Tensor:
            """Add what one more regime brings to the histories of the older ones."""
            histories = np.arange(size * self.count)
            return newer[..., histories // size] + older[..., histories % size]

        def carried(phi: Tensor) -> Tensor:
            """Return the autoregression under each history of the earlier regimes."""
            total = None
            for lag in range(self.order, 0, -1):
                own = (phi if self.order == 1 else phi[..., lag - 1])[..., None, None]
                own = own * (lagged(lag) - mean(lag))
                total = (
                    own if total is None else joined(own, total, self.count ** (self.order - lag))
                )
            return total

        mu = mean(0)
        if "phi" in self.switching:
            lags = [slice(None)] * (self.order > 1)
            each = [
                mu[..., k : k + 1] + carried(values["phi"][..., k, *lags])
                for k in range(self.count)
            ]
            mu = namespace(*each).concatenate(each, axis=-1)
        elif self.order:
            mu = joined(mu, carried(values["phi"]), self.count**self.order)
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
        return int(self._digits.shape[1])

    def _batched(self, function: Callable[[Draws], Values], draws: Draws) -> dict[str, Array]:
        """Apply a function that takes an (n, M) array for each draw, to a few draws at a time."""
        size = _MOST_AT_ONCE // (len(self._place) * self._histories)
        found = [function(own) for own in batches(draws, size)]
        return {name: np.concatenate([own[name] for own in found]) for name in found[0]}

    def _filters(self, draws: Draws) -> tuple[list[tuple[Array, ...]], Array]:
        """Return the filter's results for each draw, and its chain."""
        emission = self._emission(draws, self._means_of(draws), self.response.y[self._rows])
        moves = np.ascontiguousarray(self.chains(draws, slice(None)))
        each = np.ascontiguousarray(emission), moves, stationary(moves[:, 0], self.count)
        run = hamilton_filter.compiled
        return [run(own, self._place, *chain) for own, *chain in zip(*each, strict=True)], moves

    def one_step_density(self, draws: Draws) -> Array:
        return self._batched(lambda x: {"": [own[0] for own in self._filters(x)[0]]}, draws)[""]

    def searched(self) -> Likelihood:
        cost = 15 + len(self._place) * (0.04 + 0.03 * self._digits.shape[1])
        return Likelihood(
            self.total, many=lambda draws: self.one_step_density(draws).sum(axis=1), cost=cost
        )

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": self.searched}

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {
            "nuts": partial(self._sample, lambda own, how: sample_static(own, self.total, how)),
            "laplace": partial(
                self._sample, lambda own, how: sample_approximately(own, self.searched(), how)
            ),
        }

    def build(self) -> pm.Model:
        def draw(values: Values, rng: Rng) -> Array:
            draws = self._one(values)
            return np.asarray(self.replicate(draws, self.paths(draws, rng), rng)[0])

        with new_model(self.observations, self.parameters.coords) as model:
            self._observe(self.parameters.variables(), draw)
        return model

    def _observe(self, values: Values, draw: Draw) -> None:
        observe(self.observations, values, self.density, draw)

    def _chances(self, draws: Draws) -> dict[str, Array]:
        """Return the smoothed and the filtered probabilities of the histories, (S, n, M)."""
        found, moves = self._filters(draws)
        smoothed = [smooth_histories(*own[1:3], x) for own, x in zip(found, moves, strict=True)]
        return {"smoothed": np.array(smoothed), "filtered": np.array([own[1] for own in found])}

    def _by_regime(self, chances: Array) -> Array:
        return np.asarray(chances.reshape(*chances.shape[:-1], self.count, -1).sum(axis=-1))

    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        def totals(own: Draws) -> Values:
            return {k: self._by_regime(x.sum(axis=0))[None] for k, x in self._chances(own).items()}

        smoothed, filtered = self._batched(totals, draws).values()
        return smoothed.sum(axis=0) / count_draws(draws), filtered.sum(axis=0) / count_draws(draws)

    def collapse(self, values: Values) -> Collapse | None:
        if not self._may_collapse:
            return None
        sigma = values["sigma"]
        y = self.response.y
        draws = self._one(values)
        regime = int(sigma.argmin())
        with np.errstate(all="ignore"):
            chance = self._by_regime(self._chances(draws)["smoothed"][0])[:, regime]
        rows = np.flatnonzero((chance > 0.5) & self.scored)
        own = sum(self.parameters[name].size for name in self.switching) // self.count
        is_tight = len(rows) and (len(rows) <= own + 1 or not np.ptp(y[rows]))
        if not sigma[regime] < (0.1 if is_tight else 1e-4) * sigma.max():
            return None
        where = f"{len(rows)} time{'s' * (len(rows) != 1)}"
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
        found = [self.collapse(take(few, index)) for index in range(count_draws(few))]
        return [worst.words for worst in sorted(filter(None, found))[-1:] if worst.times >= 5]

    def _one(self, values: Values) -> Draws:
        return {name: np.asarray(value)[None] for name, value in values.items()}

    def _natural(self, draws: Draws, *, is_ahead: bool = False) -> tuple[Paths, Array]:
        """Return the distribution's parameters (S, n, M) under each history, and mu's variance.

        Missing lags leave mu uncertain, given the data so far or, if it ``is_ahead``, the past.
        """
        rows = np.arange(len(self._place))
        linked = self._predictors(draws, self._means_of(draws), rows)
        shape = count_draws(draws), len(rows), self._digits.shape[1]
        natural = {k: np.broadcast_to(x, shape) for k, x in self.response.natural(linked).items()}
        return natural, np.broadcast_to(0.0, shape)

    def _along(self, draws: Draws, histories: Array, rng: Rng) -> Paths:
        """Return the paths (S, n) under a history for each draw and time."""
        index = histories[..., None]
        natural, variance = self._natural(draws)
        paths = {name: np.take_along_axis(x, index, -1)[..., 0] for name, x in natural.items()}
        if (spread := np.sqrt(np.take_along_axis(variance, index, -1)[..., 0])).any():
            paths["mu"] = rng.normal(paths["mu"], spread)
        return paths | {REGIME: (histories // (self._histories // self.count)).astype(float)}

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        def draw(own: Draws) -> Paths:
            found, moves = self._filters(own)
            uniforms = rng.random((len(found), len(self._place)))
            each = map(draw_histories, (x[1] for x in found), moves, uniforms)
            return self._along(own, np.array(list(each)), rng)

        return self._batched(draw, draws)

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        def draw(batch: Draws) -> Paths:
            return self._along(batch, draw_regime(self._chances(batch)["filtered"], rng), rng)

        return self._batched(draw, draws)

    def _averages(self, values: Values, kind: str) -> tuple[Paths, Paths]:
        draws = self._one(values)
        chances = self._chances(draws)[kind][0]
        natural, variance = self._natural(draws)
        natural = take(natural, 0)
        # Taken about one history's value, a parameter that does not switch stays exactly flat.
        means = {k: x[:, 0] + (chances * (x - x[:, :1])).sum(axis=1) for k, x in natural.items()}
        squares = {k: (x - means[k][:, None]) ** 2 for k, x in natural.items()}
        squares["mu"] = squares["mu"] + variance[0]
        return means, {
            name: np.sqrt((chances * square).sum(axis=1))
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
        law = {name: x[:, rows] for name, x in natural.items()}
        law |= {} if trials is None else {"trials": trials[:, None]}
        moments = family.mean(**law), family.variance(**law) + variance[:, rows]
        return OneStep(*moments, family.cdf_below(y, **law), family.cdf(y, **law))

    @np.errstate(all="ignore")
    def one_step(self, draws: Draws) -> OneStep:
        def mix(batch: Draws) -> Values:
            chances = np.array([found[2][self._rows] for found in self._filters(batch)[0]])
            means, variances, *cdfs = self._one_step_by_history(batch)
            spread = (means - (chances * means).sum(axis=-1, keepdims=True)) ** 2
            result = np.full((len(chances), len(self._place), 4), np.nan)
            for index, field in enumerate([means, variances + spread, *cdfs]):
                result[:, self._rows, index] = (chances * field).sum(axis=-1)
            return {"": result}

        mean, variance, *cdfs = np.moveaxis(self._batched(mix, draws)[""], -1, 0)[..., None]
        return OneStep(mean, variance, *np.minimum(cdfs, 1.0))

    def _run(
        self, draws: Draws, rng: Rng, first: int, last: Array | None, deviations: Array
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first``, given the latest ``deviations`` (S, order)."""

        def emit(t: int, own: Draws, mean: Array) -> tuple[Array, Paths]:
            nonlocal deviations
            phi = own["phi"].reshape(deviations.shape) if self.order else 0.0
            mu = mean + (phi * deviations).sum(axis=1, keepdims=True)
            natural = {name: own[name][:, None] for name in self.family.parameters if name != "mu"}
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

        def ends(own: Draws) -> Values:
            chances = [found[1][last] for found in self._filters(own)[0]]
            return {"chances": chances, "means": self._means_of(own)[:, before]}

        is_new = run_starts(draws)  # equal draws are filtered once
        found = self._batched(ends, take(draws, is_new))
        chances, means = (x[is_new.cumsum() - 1] for x in found.values())
        regimes = self._digits[:, draw_regime(chances, rng)].T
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
