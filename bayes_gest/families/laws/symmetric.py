"""Laws symmetric about zero: the material of the two-piece and Box-Cox families."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.law import Law, Shape
from bayes_gest.families.laws.skewed import LogitBeta
from bayes_gest.families.quadrature import incomplete_gamma, student_t_within
from bayes_gest.families.special import (
    LOG_ROOT_TWO_PI,
    LOG_TWO,
    log_abs,
    log_beta,
    log_half_ratio,
    log_ndtr,
)
from bayes_gest.families.values import ONE, Logged, Value


class Symmetric(Law):
    """A law with density exp(log_peak + log_kernel(z)), the kernel even and zero at zero."""

    @property
    @abstractmethod
    def log_peak(self) -> Number:
        """The log-density at zero."""

    @abstractmethod
    def log_kernel(self, z: Number) -> Number:
        """Return the log-density less its peak."""

    @abstractmethod
    def absolute_mean(self) -> Number:
        """Return E|Z|."""

    def log_density(self, y: Number) -> Number:
        return self.log_peak + self.log_kernel(y)

    def mean(self) -> Number:
        if xp.is_plain(absolute := self.absolute_mean()):
            return absolute - absolute
        return 0.0


@dataclass(eq=False)
class Normal(Symmetric):
    """The standard normal."""

    log_peak = -LOG_ROOT_TWO_PI

    def log_kernel(self, z: Number) -> Number:
        return -0.5 * xp.square(z)

    def cdf(self, y: Any) -> Any:
        return special.ndtr(y)

    def log_tail(self, y: Number, side: int) -> Number:
        return log_ndtr(-side * y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.standard_normal(shape)

    def within(self, limit: Number) -> Number:
        """Return P(|Z| < limit), differentiably."""
        return 1 - xp.erfc(np.sqrt(0.5) * limit)

    def log_mgf(self, t: Number) -> Number:
        """Return log E exp(t Z)."""
        return 0.5 * xp.square(t)

    def absolute_mean(self) -> Number:
        return np.sqrt(2 / np.pi)

    def variance(self) -> Number:
        return 1.0


@dataclass(eq=False)
class StudentT(Symmetric):
    """Student's t."""

    degrees: Value

    @cached_property
    def log_peak(self) -> Number:
        return log_half_ratio(0.5 * self.degrees.value) - LOG_ROOT_TWO_PI

    def log_kernel(self, z: Number) -> Number:
        return -0.5 * (self.degrees.value + 1) * xp.log1p(xp.square(z) * self.degrees.reciprocal)

    def cdf(self, y: Any) -> Any:
        return special.stdtr(self.degrees.value, y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.standard_t(self.degrees.value, shape)

    def within(self, limit: Number) -> Number:
        """Return P(|Z| < limit), differentiably."""
        return student_t_within(self.degrees.value, self.log_peak, limit)

    def absolute_mean(self) -> Number:
        return 2 * xp.exp(self.log_peak) * self._over_excess(1)

    def variance(self) -> Number:
        return self._over_excess(2)

    def _over_excess(self, order: int) -> Number:
        """Return degrees / (degrees - order), or inf if the moment of that order is infinite."""
        excess = self.degrees.minus(order)
        return xp.where(excess.value > 0, 1 + order * excess.reciprocal, np.inf)


@dataclass(eq=False)
class PowerExponential(Symmetric):
    """The law with density proportional to exp(-|z / width|^power)."""

    power: Value
    width: Value = ONE

    @classmethod
    def standardised(cls, power: Value) -> "PowerExponential":
        """Return the one with variance 1."""
        return cls(power, Logged(-0.5 * cls(power)._log_moment(2)))

    @cached_property
    def log_peak(self) -> Number:
        return -xp.gammaln(1 + self.power.reciprocal) - self.width.log - LOG_TWO

    def log_kernel(self, z: Number) -> Number:
        return -xp.exp(self._log_gamma_variate(z))

    def cdf(self, y: Any) -> Any:
        log_x = self._log_gamma_variate(y)
        outside = special.gammaincc(self.power.reciprocal, np.exp(log_x))
        tail = 0.5 * np.where(log_x < -40, 1 - self.within(y), outside)
        return np.where(y < 0, tail, 1 - tail)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        inverse = self.power.reciprocal
        log_reach = self.width.log + inverse * np.log(rng.standard_gamma(1 + inverse, shape))
        return rng.uniform(-1, 1, shape) * np.exp(log_reach)

    def within(self, limit: Number) -> Number:
        """Return P(|Z| < limit), differentiably."""
        return incomplete_gamma(self.power.reciprocal, self._log_gamma_variate(limit))

    def absolute_mean(self) -> Number:
        return xp.exp(self._log_moment(1))

    def variance(self) -> Number:
        return xp.exp(self._log_moment(2))

    def _log_gamma_variate(self, z: Number) -> Number:
        return self.power.value * (log_abs(z) - self.width.log)

    def _log_moment(self, order: int) -> Number:
        inverse = self.power.reciprocal
        return xp.gammaln((order + 1) * inverse) - xp.gammaln(inverse) + order * self.width.log


@dataclass(eq=False)
class GeneralisedT(Symmetric):
    """The law with density proportional to (1 + |z|^power / tail)^-(tail + 1 / power)."""

    tail: Value
    power: Value

    @cached_property
    def log_peak(self) -> Number:
        inverse = self.power.reciprocal
        return (
            self.power.log - inverse * self.tail.log - log_beta(inverse, self.tail.value) - LOG_TWO
        )

    def log_kernel(self, z: Number) -> Number:
        return -(self.tail.value + self.power.reciprocal) * xp.softplus(self._logit(z))

    def cdf(self, y: Any) -> Any:
        tail = 0.5 * LogitBeta(self.tail, self.power**-1).cdf(-self._logit(y))
        return np.where(y < 0, tail, 1 - tail)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        logit = LogitBeta(self.power**-1, self.tail).draw(rng, shape)
        return rng.choice([-1.0, 1.0], shape) * np.exp((logit + self.tail.log) / self.power.value)

    def absolute_mean(self) -> Number:
        return self._moment(1)

    def variance(self) -> Number:
        return self._moment(2)

    def _logit(self, z: Number) -> Number:
        return self.power.value * log_abs(z) - self.tail.log

    def _moment(self, order: int) -> Any:
        t = order * self.power.reciprocal
        return np.exp(t * self.tail.log + LogitBeta(self.power**-1, self.tail).log_mgf(t))
