"""A level that is gamma given the past, and is multiplied at each step by a scaled beta."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import each_draw
from bayes_gest.engines.base.recursive import RecursiveEngine
from bayes_gest.engines.gamma_beta.compound import Compound
from bayes_gest.engines.gamma_beta.conjugates import Conjugate, Level, Terms
from bayes_gest.errors import NumericalError
from bayes_gest.families import algebra as xp
from bayes_gest.kernels.gamma_beta import gamma_beta_adjoint, gamma_beta_filter, sum_backwards
from bayes_gest.ops.compiler.kernel import KernelOp
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Observations, OneStep, Paths, States
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.identification import refuse_constant

GAMMA_BETA_FILTER = KernelOp(
    gamma_beta_filter,
    ["density", "before", "after"],
    gamma_beta_adjoint,
    ["power", "log_exposure", "predictor", "log_discount", "log_shape", "log_rate"],
)

# An exposure this small beside the level's is one of 0: see `families.gamma_beta.TINY`.
_LOG_NO_EXPOSURE = -150.0


class Start(NamedTuple):
    """The level's distribution before the first time: Gamma(``shape``, ``rate``).

    With no rate, mu at time ``row`` is centred where the response ``typical`` is most likely, with
    the family's location parameters held at ``places``. That follows the units of y and of the
    covariates at every value of the other parameters.
    """

    shape: float
    is_vague: bool
    rate: float | None
    typical: float
    places: Values
    row: int


def draw_levels(after: Level, log_discount: Array, rng: Rng) -> Array:
    """Draw the log levels (n,) given all the data, from their filtered distributions.

    level[t] - discount level[t + 1] is Gamma((1 - discount) shape[t], rate[t]), by theorem 2 of
    Gamerman, Santos and Franco.
    """
    log_increments = _increments(after, log_discount).draw_log(rng)
    return np.asarray(sum_backwards(log_discount, log_increments))


def evolve(log_shape: Array, log_discount: Array, rng: Rng) -> Array:
    """Draw the log of a level's next factor: Beta(w shape, (1 - w) shape) / w, for discount w."""
    with np.errstate(divide="ignore"):
        log_shares = log_discount, np.log(-np.expm1(log_discount))
    kept, lost = (
        Level(log_shape + log_share, np.zeros(())).draw_log(rng) for log_share in log_shares
    )
    return np.asarray(-np.logaddexp(0.0, lost - kept) - log_discount)


def smooth_levels(after: Level, log_discount: Array) -> tuple[Array, Array]:
    """Return the logs of the levels' means and standard deviations, given all the data."""
    log_shape, log_rate = _increments(after, log_discount)
    log_variance = sum_backwards(2 * log_discount, log_shape - 2 * log_rate)
    return sum_backwards(log_discount, log_shape - log_rate), log_variance / 2


@np.errstate(divide="ignore")
def _increments(after: Level, log_discount: Array) -> Level:
    """Return the distributions of level[t] - discount level[t + 1], and of the last level."""
    log_share_lost = np.append(np.log(-np.expm1(log_discount[1:])), 0.0)
    return Level(after.log_shape + log_share_lost, after.log_rate)


class GammaBetaEngine(RecursiveEngine):
    """mu[t] = level[t] exp(fixed effects).

    ``admit`` checks the responses against the family, and returns the parameters that they allow.
    ``unit`` is the elapsed time that the discount is for, or None for a step.
    """

    _is_closed_form = False

    def __init__(
        self,
        mu: States,
        admit: Callable[[Observations], Parameters],
        family: Conjugate,
        start: Start,
        unit: Any,
        words: list[str],
    ) -> None:
        self.family = family
        self.start = start
        self._admit = admit
        self._unit = unit
        self._description = words
        self._bind({"mu": mu})

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.parameters = self._admit(self.observations)
        self.gaps = self.observations.table.axis.lengths(self._unit)
        # Any value in the support will do where y is missing.
        self._stand_in = self.y[self.scored][0] if self.scored.any() else self.start.typical

    def describe(self) -> list[str]:
        return list(self._description)

    @property
    def has_mass(self) -> Array:
        return np.full(len(self.y), self.family.discrete)

    def check_estimable(self) -> None:
        if not self.family.discrete:
            refuse_constant(self.observations)

    def _typical_terms(self, values: Values, hold: Hold = keep) -> Terms:
        places = {name: hold("", value) for name, value in self.start.places.items()}
        return self.family.terms(hold("", np.asarray(self.start.typical)), {**values, **places})

    def _initial_level(self, values: Values, predictor: Tensor, hold: Hold = keep) -> list[Tensor]:
        """Return the logs of the level's shape and rate before the first time."""
        shape = self.start.shape
        rate = self.start.rate
        row = self.start.row
        log_shape = hold("", np.log(shape))
        if rate is not None:
            return [log_shape, hold("", np.log(rate))]
        _, power, log_exposure = self._typical_terms(values, hold)
        first = predictor[hold("", np.asarray(min(row, len(self.y) - 1)))]
        return [log_shape, log_shape + log_exposure - xp.log(power) + first]

    def _filter(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, ...]:
        """Return the log-density, and the log shape and rate (2, n) before and after each time."""
        seen = hold("", self.scored)
        zeros = hold("", np.zeros(len(self.y)))
        filled = xp.where(seen, y, hold("", np.asarray(self._stand_in)))
        terms = self.family.terms(filled, values)
        predictor = self.predictor(values, hold)
        density, before, after = GAMMA_BETA_FILTER.run(
            hold("", self.scored.astype(float)),
            terms.power + zeros,
            terms.log_exposure + zeros,
            predictor,
            xp.log(values["discount"]) * hold("", self.gaps),
            *self._initial_level(values, predictor, hold),
        )
        return density + xp.where(seen, terms.log_factor, 0.0), before, after

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        return self._filter(values, y[:, 0], hold)[0]

    def _predicted(self, draws: Draws) -> Level:
        """Return the distribution (S, n) of mu given the past."""

        def log_parameters(values: Values) -> Array:
            log_shape, log_rate = self._filter(values, self.y)[1]
            return np.array([log_shape, log_rate - self.predictor(values)])

        return Level(*each_draw(log_parameters, self.prepared(draws)).swapaxes(0, 1))

    @property
    def _filled(self) -> Array:
        return np.where(self.scored, self.y, self._stand_in)

    def _family_values(self, draws: Draws) -> Values:
        return {name: draws[name][:, None] for name in self.family.parameters}

    @np.errstate(all="ignore")
    def one_step(self, draws: Draws) -> OneStep:
        family = self.family
        y = self._filled
        mu = self._predicted(draws)
        values = self._family_values(draws)
        cdf = family.cdf(y, mu, values)
        below = family.cdf(y - 1, mu, values) if family.discrete else cdf
        mean, variance = family.moments(mu, values)
        return OneStep(*(part[..., None] for part in (mean, variance, below, cdf)))

    @np.errstate(all="ignore")
    def deviance_residuals(self, draws: Draws) -> Array:
        """Compare mu's one-step mean with power / exposure, at which y is most likely."""
        _, power, log_exposure = self.family.terms(self._filled, self._family_values(draws))
        mu = self._predicted(draws)
        log_expected = log_exposure + mu.log_shape - mu.log_rate
        has_no_exposure = (
            self.scored & (power > 0) & (log_exposure < _LOG_NO_EXPOSURE + mu.log_rate)
        )
        if has_no_exposure.any() and not self.family.discrete:
            when = self.observations.table.axis.label(has_no_exposure.any(axis=0).argmax())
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

    def _filtered(self, values: Values) -> tuple[Level, Array]:
        return Level(*self._filter(values, self.y)[2]), np.log(values["discount"]) * self.gaps

    @np.errstate(all="ignore")
    def paths(self, draws: Draws, rng: Rng) -> Paths:
        draws = self.prepared(draws)
        log_level = each_draw(lambda values: draw_levels(*self._filtered(values), rng), draws)
        return self._paths(self._family_values(draws), log_level, each_draw(self.predictor, draws))

    @np.errstate(all="ignore")
    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        means, errors = (
            self._paths(values, part, self.predictor(values))
            for part in smooth_levels(*self._filtered(values))
        )
        return means, {name: errors[name] for name in ("mu_level", "mu")}

    @np.errstate(all="ignore")
    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        draws = self.prepared(draws)
        log_level = each_draw(lambda values: self._filtered(values)[0].draw_log(rng), draws)
        return self._paths(self._family_values(draws), log_level, each_draw(self.predictor, draws))

    @np.errstate(all="ignore")
    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        log_shape, log_rate = self._filtered(values)[0]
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
    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        log_factor, power, log_exposure = self.family.terms(
            self._filled, self._family_values(draws)
        )
        mu = paths["mu"]
        log_density = log_factor + xlogy(power, mu) - np.exp(np.log(mu) + log_exposure)
        return np.where(self.scored, log_density, 0.0)

    def approximated(self) -> Self:
        engine = copy.copy(self)
        engine._is_closed_form = True
        return engine

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        # The closed form, the paper's equation (9), discounts the last distribution h times, as if
        # the times between were missing.
        memory = self._memory(draws)
        return self.on(future)._run(draws, memory, len(self.y), rng, learn=not self._is_closed_form)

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
        memory = self._memory(draws)
        by_step = []
        for row, predictor in enumerate(predictors.T):
            log_shape, log_rate = later._discounted(memory, draws, first + row)
            by_step.append([log_shape, log_rate - predictor])
            y = np.full(len(responses), np.nan) if self._is_closed_form else responses[:, row, 0]
            memory = later._absorb(memory, draws, first + row, predictor, y, {})
        parameters = {**Level(*np.stack(by_step, axis=-1))._asdict(), **self._family_values(draws)}
        return Emission(Compound(self.family), {k: x[..., None] for k, x in parameters.items()})

    def _first_memory(self, draws: Draws) -> Draws:
        log_parameters = each_draw(
            lambda values: np.array(self._initial_level(values, self.predictor(values))), draws
        ).T
        if self.start.is_vague:
            # A vague start is too wide to simulate from. Keep its mean, and give it the shape
            # that the filter settles at.
            share_lost = np.maximum(1 - draws["discount"] ** self.gaps.mean(), 1 / len(self.y))
            log_parameters += np.log(
                self._typical_terms(draws).power / share_lost / self.start.shape
            )
        return Level(*log_parameters)._asdict()

    def _last_memory(self, values: Values) -> Values:
        return Level(*self._filter(values, self.y)[2][:, -1])._asdict()

    def _discounted(self, memory: Draws, draws: Draws, t: int) -> Level:
        log_discount = np.log(draws["discount"]) * self.gaps[t]
        return Level(memory["log_shape"] + log_discount, memory["log_rate"] + log_discount)

    def _next_density(self, memory: Draws, draws: Draws, t: int, predictor: Array) -> Array:
        log_shape, log_rate = self._discounted(memory, draws, t)
        terms = self.family.terms(self.y[t], draws)
        return Level(log_shape, log_rate - predictor).log_density(terms)

    def _next_draw(
        self, memory: Draws, draws: Draws, t: int, predictor: Array, rng: Rng
    ) -> tuple[Array, Paths]:
        if "level" in memory:
            log_discount = np.log(draws["discount"]) * self.gaps[t]
            log_level = memory["level"] + evolve(memory["log_shape"], log_discount, rng)
        else:
            log_level = self._discounted(memory, draws, t).draw_log(rng)
        y = self.family.draw(log_level + predictor, draws, rng)
        return y, self._paths(draws, log_level, predictor)

    def _absorb(
        self, memory: Draws, draws: Draws, t: int, predictor: Array, y: Array, paths: Paths
    ) -> Draws:
        log_shape, log_rate = self._discounted(memory, draws, t)
        if np.isnan(y).all():
            return Level(log_shape, log_rate)._asdict()
        _, power, log_exposure = self.family.terms(y, draws)
        updated = Level(
            np.logaddexp(log_shape, np.log(power)), np.logaddexp(log_rate, log_exposure + predictor)
        )._asdict()
        if paths:
            updated["level"] = np.log(paths["mu_level"])
        return updated
