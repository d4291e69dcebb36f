"""The families to which a gamma level is conjugate: p(y) = factor mu^power exp(-mu exposure).

These are table 1 of Gamerman, Santos and Franco, whose a, b and c are the factor, the power and the
exposure. mu is a mean for the Poisson, and otherwise mostly a rate or a precision. ``values`` are
the other parameters, which broadcast against y and mu.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_gest.arrays import Array, Rng, Tensor, Values
from bayes_gest.families import algebra as xp
from bayes_gest.families.distributions.counts import draw_poisson
from bayes_gest.families.distributions.positive import draw_inverse_gaussian
from bayes_gest.families.distributions.skewed import logit_beta_cdf
from bayes_gest.families.special import LOG_ROOT_TWO_PI, LOG_TWO, log_rising
from bayes_gest.processes.recursions.gamma_level import TINY, Level, Terms


class Conjugate(ABC):
    """One family."""

    name: str
    parameters: tuple[str, ...] = ()
    discrete = False
    signed = False
    """Whether y may be any real number."""
    edge: str | None = None
    """The parameter at which the support starts. Without one it starts at 0."""
    includes_edge = False

    @abstractmethod
    def terms(self, y: Tensor, values: Values) -> Terms:
        """Return the parts of the density, as numbers or as a graph."""

    @abstractmethod
    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        """Draw y given mu."""

    @abstractmethod
    def centre(self, mu: Array, values: Values) -> Array:
        """Return the mean of y given mu, or the median if there may be no mean."""

    @abstractmethod
    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        """Return the mean and the variance of y when mu has a gamma distribution."""

    @abstractmethod
    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        """Return P(Y <= y) when mu has a gamma distribution."""

    def volatility(self, mu: Array, values: Values) -> Array | None:
        """Return the standard deviation given mu, for a family in which mu sets only the scale."""
        return None

    def has_exponential_tail(self, fixed: Values) -> bool:
        """Tell whether the power is 1 whatever is not ``fixed``.

        The probability of a value beyond y, away from the centre or the edge, is then
        exp(-mu exposure), halved if the family is signed. So a gamma level is conjugate to it.
        """
        return False


class _Poisson(Conjugate):
    name = "poisson"
    discrete = True
    includes_edge = True

    def terms(self, y: Tensor, values: Values) -> Terms:
        return Terms(-xp.gammaln(y + 1), y, 0.0)

    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        return np.asarray(draw_poisson(rng, np.exp(log_mu), log_mu.shape), float)

    def centre(self, mu: Array, values: Values) -> Array:
        return mu

    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        mean = np.exp(mu.log_shape - mu.log_rate)
        return mean, mean + np.exp(mu.log_shape - 2 * mu.log_rate)

    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        return np.where(y < 0, 0.0, logit_beta_cdf(mu.shape, np.maximum(y, 0) + 1, mu.log_rate))


class _BorelTanner(Conjugate):
    """The total size of a branching process from rho founders, each with Poisson(mu) offspring.

    Above mu = 1 it may never end, so its probabilities sum to less than 1. Draws and centres are
    those of a process that ends.
    """

    name = "borel_tanner"
    parameters = ("rho",)
    discrete = True
    edge = "rho"
    includes_edge = True

    def terms(self, y: Tensor, values: Values) -> Terms:
        offspring = y - values["rho"]
        log_factor = xp.log(values["rho"]) + (offspring - 1) * xp.log(y) - xp.gammaln(offspring + 1)
        return Terms(log_factor, offspring, xp.log(y))

    def _subcritical_mean(self, mu: Array) -> Array:
        """Return the offspring mean given extinction: the m below 1 with m e^-m = mu e^-mu."""
        mu = np.minimum(mu, 700.0)
        dual = -special.lambertw(-mu * np.exp(-mu)).real
        return np.where(mu < 1, mu, np.fmin(dual, 1 - 1e-9))

    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        mu = self._subcritical_mean(np.exp(log_mu)).ravel()
        total = np.full(log_mu.shape, values["rho"], float).ravel()
        alive = np.arange(len(mu))
        generation = total
        while len(alive):
            generation = rng.poisson(mu[alive] * generation)
            total[alive] += generation
            alive = alive[generation > 0]
            generation = generation[generation > 0]
        return total.reshape(log_mu.shape)

    def centre(self, mu: Array, values: Values) -> Array:
        return np.asarray(values["rho"] / (1 - self._subcritical_mean(mu)))

    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        return (np.full(mu.log_shape.shape, np.inf),) * 2

    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        y, rho, log_shape, log_rate = np.broadcast_arrays(y, values["rho"], *mu)
        total = np.zeros(y.shape)
        for size in range(int(rho.min()), int(y.max()) + 1):
            at = (size <= y) & (size >= rho)
            terms = self.terms(float(size), {"rho": rho[at]})
            total[at] += np.exp(Level(log_shape[at], log_rate[at]).log_density(terms))
        return total


class _Form(NamedTuple):
    """The exposure is exp(log_unit) |y - theta|^nu, and mu times it is Gamma(power, 1)."""

    power: Tensor
    nu: Tensor
    log_unit: Tensor = 0.0


@dataclass
class _Power(Conjugate):
    """A power of a gamma variable, beyond theta or on both sides of it."""

    name: str
    parameters: tuple[str, ...] = field()
    form: Callable[[Values], _Form]
    signed: bool = False
    edge: str | None = None

    def terms(self, y: Tensor, values: Values) -> Terms:
        power, nu, log_unit = self.form(values)
        distance = y - values.get("theta", 0.0)
        log_factor = xp.log(nu) + power * log_unit - xp.gammaln(power)
        if self.signed:  # nu power = 1
            log_distance = 0.5 * xp.log(xp.square(distance) + TINY)
            log_factor = log_factor - LOG_TWO
        else:
            log_distance = xp.log(distance)
            log_factor = log_factor + (nu * power - 1) * log_distance
        return Terms(log_factor, power, log_unit + nu * log_distance)

    def has_exponential_tail(self, fixed: Values) -> bool:
        values = {name: fixed.get(name, np.nan) for name in self.parameters}
        return bool(self.form(values).power == 1)

    def _moment(self, order: int, values: Values) -> Tensor:
        """Return the mean of |y - theta|^order at mu = 1."""
        power, nu, log_unit = self.form(values)
        return np.exp(log_rising(power, order / nu) - order / nu * log_unit)

    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        power, nu, log_unit = self.form(values)
        log_exposure = Level(np.log(power) + np.zeros(log_mu.shape), log_mu).draw_log(rng)
        distance = np.maximum(np.exp((log_exposure - log_unit) / nu), TINY)
        sign = rng.choice([-1.0, 1.0], log_mu.shape) if self.signed else 1.0
        return np.asarray(values.get("theta", 0.0) + sign * distance)

    def centre(self, mu: Array, values: Values) -> Array:
        if self.signed:
            return np.asarray(values["theta"] + np.zeros(mu.shape))
        beyond = self._moment(1, values) * mu ** (-1 / self.form(values).nu)
        return np.asarray(values.get("theta", 0.0) + beyond)

    def volatility(self, mu: Array, values: Values) -> Array | None:
        return mu ** (-1 / self.form(values).nu) if self.signed else None

    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        nu = self.form(values).nu
        first, second = (self._moment(k, values) * mu.inverse_moment(k / nu) for k in (1, 2))
        first = np.zeros(first.shape) if self.signed else first
        variance = np.where(np.isfinite(second), second - first**2, np.inf)
        return values.get("theta", 0.0) + first, variance

    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        _, power, log_exposure = self.terms(y, values)
        within = logit_beta_cdf(power, mu.shape, log_exposure - mu.log_rate)
        side = np.sign(y - values.get("theta", 0.0))
        return np.asarray(0.5 + 0.5 * side * within if self.signed else within)


def _power_exponential(values: Values) -> _Form:
    """Scale it to variance 1 at mu = 1, so that nu = 2 is the normal and nu = 1 the Laplace."""
    nu = values["nu"]
    return _Form(1 / nu, nu, nu / 2 * (xp.gammaln(3 / nu) - xp.gammaln(1 / nu)))


class _Pareto(Conjugate):
    name = "pareto"
    parameters = ("rho",)
    edge = "rho"
    includes_edge = True

    def terms(self, y: Tensor, values: Values) -> Terms:
        exposure = xp.log(y) - xp.log(values["rho"])
        # The slack is for an estimate of rho that has rounded past the least observation.
        log_factor = xp.where(exposure > -1e-14, -xp.log(y), -np.inf)
        return Terms(log_factor, 1.0, xp.log(xp.where(exposure > TINY, exposure, TINY)))

    def has_exponential_tail(self, fixed: Values) -> bool:
        return True

    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        exposure = rng.standard_exponential(log_mu.shape) * np.exp(-log_mu)
        return np.asarray(values["rho"] * np.exp(exposure))

    def centre(self, mu: Array, values: Values) -> Array:
        return np.asarray(values["rho"] * 2 ** (1 / mu))

    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        return (np.full(mu.log_shape.shape, np.inf),) * 2  # since mu may be below 1

    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        log_rate_ratio = np.logaddexp(0.0, self.terms(y, values).log_exposure - mu.log_rate)
        return np.asarray(-np.expm1(-mu.shape * log_rate_ratio))


class _InverseGaussian(Conjugate):
    """The mean is theta and the variance theta^3 / mu."""

    name = "inverse_gaussian"
    parameters = ("theta",)

    def terms(self, y: Tensor, values: Values) -> Terms:
        log_exposure = xp.log(xp.square(y / values["theta"] - 1) + TINY) - xp.log(2 * y)
        return Terms(-LOG_ROOT_TWO_PI - 1.5 * xp.log(y), 0.5, log_exposure)

    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        ratio = draw_inverse_gaussian(rng, values["theta"] * np.exp(-log_mu), log_mu.shape)
        return np.asarray(values["theta"] * np.maximum(ratio, TINY))

    def centre(self, mu: Array, values: Values) -> Array:
        return np.asarray(values["theta"] + np.zeros(mu.shape))

    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        variance = values["theta"] ** 3 * mu.inverse_moment(1.0)
        return values["theta"] + np.zeros(variance.shape), variance

    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        # Given mu it is Phi(+-sqrt(2 mu exposure)) + exp(-mu exposure) erfcx(sqrt(mu far)) / 2.
        shape = mu.shape
        ratio = y / values["theta"]
        logit = self.terms(y, values).log_exposure - mu.log_rate
        log_rate_ratio = np.logaddexp(0.0, logit)
        far = np.exp(np.log((ratio + 1) ** 2 / (2 * y)) - mu.log_rate - log_rate_ratio)
        # Craig's form of erfcx makes its mean an integral over u = exp(x), which is smooth in x.
        integral = np.zeros(log_rate_ratio.shape)
        spacing = 0.4
        for x in np.arange(-60.0, 60.0, spacing):
            integral += np.exp(-shape * np.log1p(far * np.exp(x))) * (spacing / 2 / np.cosh(x / 2))
        first = 0.5 + 0.5 * np.sign(ratio - 1) * logit_beta_cdf(0.5, shape, logit)
        return np.asarray(first + 0.5 * np.exp(-shape * log_rate_ratio) * integral / np.pi)


class Squared(Conjugate):
    """y is as likely negative as positive, and its square has another family."""

    signed = True

    def __init__(self, square: Conjugate) -> None:
        self.square = square
        self.name = square.name
        self.parameters = square.parameters

    def terms(self, y: Tensor, values: Values) -> Terms:
        # The Jacobian is 2 |y|, shared between the two roots.
        of_square = self.square.terms(xp.square(y), values)
        return of_square._replace(log_factor=of_square.log_factor + 0.5 * xp.log(xp.square(y)))

    def has_exponential_tail(self, fixed: Values) -> bool:
        return self.square.has_exponential_tail(fixed)

    def draw(self, log_mu: Array, values: Values, rng: Rng) -> Array:
        size = np.sqrt(self.square.draw(log_mu, values, rng))
        return np.asarray(size * rng.choice([-1.0, 1.0], log_mu.shape))

    def centre(self, mu: Array, values: Values) -> Array:
        return np.zeros(mu.shape)

    def volatility(self, mu: Array, values: Values) -> Array | None:
        return np.sqrt(self.square.centre(mu, values)) if isinstance(self.square, _Power) else None

    def moments(self, mu: Level, values: Values) -> tuple[Array, Array]:
        variance = self.square.moments(mu, values)[0]
        return np.zeros(variance.shape), variance

    def cdf(self, y: Array, mu: Level, values: Values) -> Array:
        return np.asarray(0.5 + 0.5 * np.sign(y) * self.square.cdf(y**2, mu, values))


CONJUGATES: dict[str, Conjugate] = {
    family.name: family
    for family in (
        _Poisson(),
        _BorelTanner(),
        _Power("gamma", ("chi",), lambda v: _Form(v["chi"], 1.0)),
        _Power("weibull", ("nu",), lambda v: _Form(1.0, v["nu"])),
        _Pareto(),
        _Power("normal", ("theta",), lambda _: _Form(0.5, 2.0, -LOG_TWO), signed=True),
        _Power("laplace", ("theta",), lambda _: _Form(1.0, 1.0, LOG_TWO / 2), signed=True),
        _InverseGaussian(),
        _Power("rayleigh", ("theta",), lambda _: _Form(1.0, 2.0, -LOG_TWO), edge="theta"),
        _Power("power_exponential", ("theta", "nu"), _power_exponential, signed=True),
        _Power("generalized_gamma", ("chi", "nu"), lambda v: _Form(v["chi"], v["nu"])),
    )
}
