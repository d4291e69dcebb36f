"""A level that is gamma given the past, and is multiplied at each step by a scaled beta."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.data.reading.placing import Placed
from bayes_gest.draws import count_draws, each_draw, stack_distinct
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.engines.gamma_beta.compound import Compound, GivenMu
from bayes_gest.engines.gamma_beta.conjugates import Conjugate
from bayes_gest.engines.gamma_beta.series import Centres, LevelStart, SeriesOrder
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.families import algebra as xp
from bayes_gest.families.links import LINKS, Link
from bayes_gest.families.special import LOG_TWO
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.gamma_level import (
    UNOBSERVED,
    FilteredLevels,
    Level,
    Terms,
    draw_levels,
    evolve,
    filter_levels,
    smooth_levels,
)
from bayes_gest.structure import Observations, OneStep, Paths, Reweighting, States
from bayes_gest.structure.asking import OneStepAt
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.forecasting.forward import History, run_forward
from bayes_gest.structure.forecasting.memories import in_blocks, recalled, remembering
from bayes_gest.structure.identification import refuse_constant
from bayes_gest.structure.prediction.drawer import Continuable
from bayes_gest.structure.records import SharedStates
from bayes_gest.structure.response import Respond

# An exposure this small beside the level's is one of 0: see `gamma_level.TINY`.
_LOG_NO_EXPOSURE = -150.0


class GammaBetaEngine(MarginalEngine):
    """mu[t] = level[t] exp(fixed effects), with a level for each series.

    ``respond`` joins the responses to their weights and limits. ``admit`` checks them against the
    family, and returns the parameters that they allow. ``unit`` is the elapsed time that the
    discount is for, or None for a step.
    """

    feeds_back = True
    _is_closed_form = False

    def __init__(
        self,
        mu: States,
        respond: Respond,
        admit: Callable[[Observations], Parameters],
        family: Conjugate,
        start: LevelStart,
        unit: Any,
        words: list[str],
    ) -> None:
        self.family = family
        self.start = start
        self._respond = respond
        self._admit = admit
        self._unit = unit
        self._description = words
        self._bind({"mu": mu})

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        table = self.observations.table
        response = self._respond(table, self.observations.values[:, 0])
        self.y = response.y
        self.weights = response.weights
        # The family of this record is not the model's, so it is shown only for its weights.
        self.response = None if response.weights is None else response
        names = self.observations.names
        self.observations = Observations.on_grid(table, names, self.y[:, None], response.sides)
        self.parameters = self._admit(self.observations)
        self.series = SeriesOrder(table, self._unit)
        self._is_censored = self.observations.sides != 0
        # Any value in the support will do where y is missing.
        self._stand_in = self.y[self.scored][0] if self.scored.any() else self.start.typical

    def describe(self) -> list[str]:
        return [*self._description, *self.observations.describe_censoring()]

    @property
    def has_mass(self) -> Array:
        return np.asarray(self.family.discrete | self._is_censored)

    def shared_states(self) -> list[SharedStates]:
        keys = self.observations.table.layout.keys
        return [SharedStates(keys, self.series.codes, self.series.first_of_time)]

    def check_estimable(self) -> None:
        if not self.family.discrete:
            refuse_constant(self.observations)

    def predictor(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the fixed effects and offsets, (n,)."""
        offset = self.mu.predictor.offset(values, hold)[:, 0]
        return (
            offset if self.mu.predictor.coefficients else offset + hold("", np.zeros(len(self.y)))
        )

    @cached_property
    def _centres(self) -> Centres:
        return self.series.centres(self.start, self.scored)

    def _typical_terms(self, values: Values, hold: Hold = keep) -> Terms:
        """Return the terms (G,) of each series' typical response."""
        places = {name: hold("", value) for name, value in self.start.places.items()}
        return self.family.terms(hold("", self._centres.typical), {**values, **places})

    def _initial_level(self, values: Values, predictor: Tensor, hold: Hold = keep) -> Level:
        """Return the level before the first time: one shape, and a rate (G,) for each series."""
        log_shape = hold("", np.log(self.start.shape))
        if self.start.rate is not None:
            return Level(log_shape, hold("", np.full(self.series.count, np.log(self.start.rate))))
        _, power, log_exposure = self._typical_terms(values, hold)
        shares = hold("", self._centres.shares)
        at_centres = predictor[hold("", self._centres.rows)].reshape(shares.shape)
        centre = (at_centres * shares).sum(axis=1)
        return Level(log_shape, log_shape + log_exposure - xp.log(power) + centre)

    def _terms(
        self, values: Values, y: Tensor, hold: Hold = keep, rows: slice = slice(None)
    ) -> Terms:
        """Return the terms in mu of each row, under its limit and its weight."""
        y = y[rows]
        has_gaps = not self.scored.all()
        if has_gaps:
            is_seen = hold("", self.scored[rows])
            y = xp.where(is_seen, y, hold("", np.asarray(self._stand_in)))
        log_factor, power, log_exposure = self.family.terms(y, values)
        if self._is_censored.any():
            is_censored = hold("", self._is_censored[rows])
            log_factor = xp.where(is_censored, -LOG_TWO if self.family.signed else 0.0, log_factor)
            power = xp.where(is_censored, 0.0, power)
        if self.weights is not None:
            weights = hold("", np.where(self.scored, self.weights, 1.0)[rows])
            log_factor = weights * log_factor
            power = weights * power
            log_exposure = xp.log(weights) + log_exposure
        if not has_gaps:
            return Terms(log_factor, power, log_exposure)
        return Terms(
            xp.where(is_seen, log_factor, 0.0),
            xp.where(is_seen, power, 0.0),
            xp.where(is_seen, log_exposure, UNOBSERVED),
        )

    def _log_discounts(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log of the discount before each row, with the series end to end."""
        return xp.log(values["discount"]) * hold("", self.series.joined(self.series.gaps))

    def _filter(self, values: Values, y: Tensor, hold: Hold = keep) -> FilteredLevels:
        """Filter the series end to end."""
        series = self.series
        predictor = self.predictor(values, hold)
        terms = self._terms(values, y, hold).of_level(predictor)
        log_shape, log_rate = self._initial_level(values, predictor, hold)
        log_rate = log_rate[0 if series.count == 1 else hold("", series.joined(series.codes))]
        return filter_levels(
            Terms(*(series.joined(part, hold) for part in terms)),
            self._log_discounts(values, hold),
            Level(log_shape, log_rate),
            hold("", series.is_first.astype(float)),
        )

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        return self.series.in_table_order(self._filter(values, y[:, 0], hold).log_density, hold)

    def _in_table_order(self, level: Level) -> Level:
        return Level(*map(self.series.in_table_order, level))

    def _predicted(self, draws: Draws, *, by_time: bool = False) -> Level:
        """Return the distribution (S, n) of mu given the earlier rows, or the earlier times."""
        rows = self.series.first_of_time if by_time else slice(None)

        def log_parameters(values: Values) -> Array:
            level = self._in_table_order(self._filter(values, self.y).before).at(rows)
            return np.array([level.log_shape, level.log_rate - self.predictor(values)])

        return Level(*each_draw(log_parameters, self.prepared(draws)).swapaxes(0, 1))

    def _family_values(self, draws: Draws) -> Values:
        return {name: draws[name][:, None] for name in self.family.parameters}

    def density_by_time(self, draws: Draws) -> Array:
        terms = self._terms(self._family_values(draws), self.y)
        return np.asarray(self._predicted(draws, by_time=True).log_density(terms))

    def one_step(self, draws: Draws) -> OneStep:
        return self._distributions(self._predicted(draws), draws)

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self._distributions(self._predicted(draws, by_time=True), draws)

    def one_step_at(self, draws: Draws) -> OneStepAt:
        mu = self._predicted(draws)
        family = self.family
        edge = 0.0 if family.edge is None else draws[family.edge][:, None, None]

        def at(y: Array) -> OneStep:
            mean, variance, *cdfs = self._distributions(mu, draws, y[:, 0])
            if not (family.signed or family.discrete):
                cdfs = [np.where(y <= edge, 0.0, cdf) for cdf in cdfs]
            return OneStep(mean, variance, *cdfs)

        return at

    @np.errstate(all="ignore")
    def _distributions(self, mu: Level, draws: Draws, y: Array | None = None) -> OneStep:
        family = self.family
        y = np.nan_to_num(self.y if y is None else y, nan=self._stand_in)
        values = self._family_values(draws)
        cdf = family.cdf(y, mu, values)
        below = family.cdf(y - 1, mu, values) if family.discrete else cdf
        mean, variance = family.moments(mu, values)
        return OneStep(*(part[..., None] for part in (mean, variance, below, cdf)))

    @np.errstate(all="ignore")
    def deviance_residuals(self, draws: Draws) -> Array:
        """Compare mu's one-step mean with power / exposure, at which y is most likely."""
        _, power, log_exposure = self._terms(self._family_values(draws), self.y)
        mu = self._predicted(draws)
        log_expected = log_exposure + mu.log_shape - mu.log_rate
        has_no_exposure = (
            self.scored & (power > 0) & (log_exposure < _LOG_NO_EXPOSURE + mu.log_rate)
        )
        if has_no_exposure.any() and not self.family.discrete:
            when = self.observations.table.label(has_no_exposure.any(axis=0).argmax())
            raise NumericalError(
                f"The deviance is infinite at {when}, "
                f"where `{self.observations.names[0]}` is exactly at the family's centre or edge. "
                'Use kind="quantile", or mark such values missing.'
            )
        excess = np.exp(log_expected) - power
        half_deviance = xlogy(power, power) - power * log_expected + excess
        sign = np.sign(-excess if self.family.discrete else excess)
        return np.asarray(sign * np.sqrt(2 * np.maximum(half_deviance, 0.0)))[..., None]

    def _paths(self, values: Values, log_level: Array, predictor: Array) -> Paths:
        paths = {"mu_level": np.exp(log_level), "mu": np.exp(log_level + predictor)}
        sigma = self.family.volatility(paths["mu"], values)
        return paths if sigma is None else paths | {"sigma": sigma}

    def _backward_pass(self, values: Values) -> tuple[Level, Array]:
        """Return the filtered levels, and discounts that are 0 from one series to the next."""
        log_discounts = np.where(self.series.is_first, -np.inf, self._log_discounts(values))
        return self._filter(values, self.y).after, log_discounts

    @np.errstate(all="ignore")
    def paths(self, draws: Draws, rng: Rng) -> Paths:
        def draw(values: Values) -> Tensor:
            return self.series.in_table_order(draw_levels(*self._backward_pass(values), rng))

        draws = self.prepared(draws)
        log_level = each_draw(draw, draws)
        return self._paths(self._family_values(draws), log_level, each_draw(self.predictor, draws))

    @np.errstate(all="ignore")
    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        means, errors = (
            self._paths(values, self.series.in_table_order(part), self.predictor(values))
            for part in smooth_levels(*self._backward_pass(values))
        )
        return means, {name: errors[name] for name in ("mu_level", "mu")}

    def _filtered(self, values: Values) -> Level:
        """Return the level (n,) given the rows up to each row's time, its replicates included."""
        level = self._in_table_order(self._filter(values, self.y).after)
        return level.at(self.series.last_of_time)

    @np.errstate(all="ignore")
    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        draws = self.prepared(draws)
        log_level = each_draw(lambda values: self._filtered(values).draw_log(rng), draws)
        log_level = log_level[:, self.series.last_of_time]
        return self._paths(self._family_values(draws), log_level, each_draw(self.predictor, draws))

    @np.errstate(all="ignore")
    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        log_shape, log_rate = self._filtered(values)
        predictor = self.predictor(values)
        means = self._paths(values, log_shape - log_rate, predictor)
        errors = self._paths(values, 0.5 * log_shape - log_rate, predictor)
        return means, {name: errors[name] for name in ("mu_level", "mu")}

    @np.errstate(all="ignore")
    def fitted(self, draws: Draws, paths: Paths) -> Array:
        return self.family.centre(paths["mu"], self._family_values(draws))[..., None]

    @np.errstate(all="ignore")
    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        return self.family.draw(np.log(paths["mu"]), self._family_values(draws), rng)[..., None]

    @np.errstate(all="ignore")
    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        rows = slice(first, None)
        log_factor, power, log_exposure = self._terms(self._family_values(draws), self.y, rows=rows)
        mu = paths["mu"]
        log_density = log_factor + xlogy(power, mu) - np.exp(np.log(mu) + log_exposure)
        return np.where(self.scored[rows], log_density, 0.0)

    def approximated(self) -> Self:
        engine = copy.copy(self)
        engine._is_closed_form = True
        return engine

    def _levels_before(self, draws: Draws, first: int) -> list[Level]:
        """Return each series' level (S,) after its last row before ``first``, or else its start."""
        last = self.series.last_rows(first)
        memory = recalled(draws, first)
        # A memory has the series of all the rows, and no start for one that has yet to begin.
        if not (memory and memory["log_shape"].shape[1] == len(last) and (last >= 0).all()):
            memory = self._levels_after(draws, last)
        together = Level(memory["log_shape"], memory["log_rate"])
        return [together.at(code) for code in range(self.series.count)]

    def _levels_after(self, draws: Draws, last: Array) -> Draws:
        """Return the levels (S, ..., series) after some rows (..., series); at -1, the start."""

        def levels(values: Values) -> Values:
            level = self._in_table_order(self._filter(values, self.y).after).at(last)
            if (last < 0).any():
                start = self._initial_level(values, self.predictor(values))
                level = Level(*map(np.where, [last < 0] * 2, start, level))
            return level._asdict()

        return stack_distinct(levels, draws, self.prepared)

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws]:
        def at_origins(block: Sequence[int]) -> Draws:
            return self._levels_after(draws, np.array(list(map(self.series.last_rows, block))))

        return in_blocks(at_origins, origins, 2 * count_draws(draws) * self.series.count)

    def _levels_ahead(self, draws: Draws, first: int) -> list[Level]:
        """Return the levels that a forecast starts from.

        A vague start is too wide to draw from, so a series that has not been observed keeps its
        mean, and takes a shape of 1.
        """
        levels = self._levels_before(draws, first)
        if not self.start.is_vague:
            return levels
        seen = set(self.series.codes[:first][self.scored[:first]].tolist())
        return [
            level if code in seen else level.discounted(-level.log_shape)
            for code, level in enumerate(levels)
        ]

    def _discounted(self, level: Level, draws: Draws, row: int) -> Level:
        return level.discounted(np.log(draws["discount"]) * self.series.gaps[row])

    def _absorbed(self, level: Level, draws: Draws, y: Array, predictor: Array) -> Level:
        """Update the level on a drawn response, which has no weight and no limit."""
        _, power, log_exposure = self.family.terms(y, draws)
        return level.updated(power, level.growth(log_exposure + predictor))

    @np.errstate(all="ignore")
    def _run(self, draws: Draws, levels: list[Level], first: int, rng: Rng) -> tuple[Array, Paths]:
        """Draw the rows from ``first`` on, given each series' level before them."""
        steps: list[Paths] = []
        log_levels: dict[int, Array] = {}
        if (drawn := (recalled(draws, first) or {}).get("log_level")) is not None:
            last_rows = enumerate(self.series.last_rows(first))
            log_levels = {code: drawn[:, row] for code, row in last_rows if row >= 0}
        # The closed form, the paper's equation (9), discounts the last distribution h times, as if
        # the times between were missing.
        is_learnt = History(self.parts, 1, first).drawn & (not self._is_closed_form)

        def emit(rows: slice, predictors: Values) -> Array:
            row = rows.start
            code = self.series.codes[row]
            predictor = predictors["mu"][:, 0, 0]
            level = self._discounted(levels[code], draws, row)
            if code in log_levels:
                log_discount = np.log(draws["discount"]) * self.series.gaps[row]
                log_level = log_levels.pop(code) + evolve(levels[code].log_shape, log_discount, rng)
            else:
                log_level = level.draw_log(rng)
            y = self.family.draw(log_level + predictor, draws, rng)
            if is_learnt[row]:
                level = self._absorbed(level, draws, y, predictor)
                log_levels[code] = log_level
            levels[code] = level
            steps.append(self._paths(draws, log_level, predictor))
            return y[:, None, None]

        y, *_ = run_forward(self.parts, draws, emit, rng, first, stepwise=True)
        return y, {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        later = self.on(future)
        first = len(self.y)
        return later._run(draws, later._levels_ahead(draws, first), first, rng)

    @np.errstate(all="ignore")
    def emission(
        self, draws: Draws, future: Table, responses: Array, paths: Paths
    ) -> Emission | None:
        # Draws of a branching process are of one that ends, which its cdf is not.
        if self.mu.predictor.has_feedback or self.family.name == "borel_tanner":
            return None
        later = self.on(future)
        first = len(self.y)
        predictors = later.mu.predictor.offsets(draws, len(responses), slice(first, None))[..., 0]
        levels = later._levels_ahead(draws, first)
        by_step = []
        for row, predictor in enumerate(predictors.T, first):
            code = later.series.codes[row]
            level = later._discounted(levels[code], draws, row)
            by_step.append([level.log_shape, level.log_rate - predictor])
            y = responses[:, row - first, 0]
            if not (self._is_closed_form or np.isnan(y).all()):
                level = later._absorbed(level, draws, y, predictor)
            levels[code] = level
        parameters = {**Level(*np.stack(by_step, axis=-1))._asdict(), **self._family_values(draws)}
        return Emission(Compound(self.family), {k: x[..., None] for k, x in parameters.items()})

    @property
    def links(self) -> Mapping[str, Link]:
        return {"mu": LINKS["log"]}

    def distribution(self, draws: Draws, paths: Paths, trials: Array | None) -> Emission:
        parameters = {"mu": paths["mu"], **self._family_values(draws)}
        return Emission(GivenMu(self.family), {k: x[..., None] for k, x in parameters.items()})

    @np.errstate(divide="ignore")
    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        paths = self.paths(draws, rng)
        n = len(self.y)
        memory = self._levels_after(draws, self.series.last_rows(n))
        memory = {**memory, "log_level": np.log(paths["mu_level"])}
        return Continuable(paths, remembering(draws, n, memory))

    def row_drawer(self, placed: Placed) -> None:
        """Refuse to smooth a level that nothing is known of. The general drawer serves the rest."""
        table = placed.table
        series = table.groups.codes
        is_seen = np.bincount(series, ~np.isnan(table.numbers(table.responses[0]))) > 0
        is_early = table.steps < len(self.observations.table.axis)
        unseen = placed.anchors[(is_early & ~is_seen[series])[placed.anchors]]
        if self.start.is_vague and placed.first and len(unseen):
            raise DataError(
                f"{table.name_of(series[unseen[0]])} has no response, and each level has a vague "
                "start of its own, with no population to draw one from. Give `a0` and `b0`, or use "
                "GEST with a random effect."
            )

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        def start(values: Values) -> Array:
            level = self._initial_level(values, self.predictor(values))
            if self.start.is_vague:
                # A vague start is too wide to simulate from. Keep its mean, and give it the shape
                # that the filter settles at.
                share_lost = max(1 - values["discount"] ** lengths.mean(), 1 / len(lengths))
                shape = self._typical_terms(values).power / share_lost
                level = level.discounted(np.log(shape / self.start.shape))
            return np.array(np.broadcast_arrays(*level))

        if self.start.is_vague and not self.scored.any():  # New series start as in a forecast.
            return self._run(draws, self._levels_ahead(draws, 0), 0, rng)
        lengths = self.observations.table.axis.lengths(self._unit)
        together = Level(*each_draw(start, draws).swapaxes(0, 1))
        return self._run(draws, [together.at(code) for code in range(self.series.count)], 0, rng)

    @np.errstate(all="ignore")
    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        if self.series.count > 1:  # a new series would move the others' places in the memory
            return self.update_by_filtering(start, draws)
        level = Level(**memory) if memory else self._levels_before(draws, start)[0]
        count = count_draws(draws)
        predictors = self.mu.predictor.offsets(draws, count, slice(start, None))[..., 0]
        new_terms = self._terms(self._family_values(draws), self.y, rows=slice(start, None))
        log_ratios = np.zeros(count)
        by_row = np.stack(np.broadcast_arrays(*new_terms.of_level(predictors)), axis=1).T
        for row, columns in enumerate(by_row, start):
            terms = Terms(*columns)
            level = self._discounted(level, draws, row)
            growth = level.growth(terms.log_exposure)
            log_ratios += level.log_density(terms, growth)
            level = level.updated(terms.power, growth)
        return (
            Reweighting(log_ratios, {}, level._asdict()) if np.isfinite(log_ratios).all() else None
        )
