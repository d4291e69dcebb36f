"""Distributions symmetric about zero: the bases of the two-piece and Box-Cox families."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.skewed import LogitBeta
from bayes_gest.families.grid import bisect
from bayes_gest.families.quadrature import (
    incomplete_gamma,
    log_power_exponential_cdf,
    log_student_t_cdf,
)
from bayes_gest.families.special import (
    LOG_ROOT_TWO_PI,
    LOG_TWO,
    log_abs,
    log_beta,
    log_half_ratio,
    log_ndtr,
)
from bayes_gest.families.values import ONE, Logged, Value


class Symmetric(Distribution):
    """A density exp(log_peak + log_kernel(z)), whose log kernel is even and zero at zero."""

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
        absolute = self.absolute_mean()
        if xp.is_plain(absolute):
            return absolute - absolute  # 0, or NaN where E|Z| is infinite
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
        return 1 - 2 * xp.exp(self.log_tail(limit, 1))

    def log_tail(self, y: Number, side: int) -> Number:
        return log_student_t_cdf(self.degrees.value, self.log_peak, -side * y)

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
    """The distribution with density proportional to exp(-|z / width|^power)."""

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

    def log_tail(self, y: Number, side: int) -> Number:
        return log_power_exponential_cdf(self.power.value, -side * y * self.width.reciprocal)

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
    """The distribution with density proportional to (1 + |z|^power / tail)^-(tail + 1 / power)."""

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


@dataclass(eq=False)
class NormalExponentialT(Distribution):
    """Normal within `inner` of zero, exponential up to `outer`, and a power of |z| beyond.

    The density and its slope are continuous. It needs inner <= outer and inner outer > 1.
    """

    inner: Number
    outer: Number

    @cached_property
    def _is_valid(self) -> Number:
        inner = xp.constant(self.inner)
        outer = xp.constant(self.outer)
        return (inner * outer > 1) & (inner <= outer * (1 + 1e-12))

    @cached_property
    def _knots(self) -> tuple[Number, Number]:
        return xp.where(self._is_valid, self.inner, 1.5), xp.where(self._is_valid, self.outer, 2.0)

    def _log_kernel(self, size: Number) -> Number:
        inner, outer = self._knots
        straight = xp.minimum(size, outer) + outer * xp.log(xp.maximum(size, outer) / outer)
        return xp.where(size < inner, -0.5 * xp.square(size), inner * (0.5 * inner - straight))

    def _log_beyond(self, size: Number) -> Number:
        """Return the log of the kernel's integral from `size` on."""
        inner, outer = self._knots
        excess = inner * outer - 1
        middle = xp.minimum(xp.maximum(size, inner), outer)
        rest = xp.log((1 + xp.exp(inner * (middle - outer)) / excess) / inner)
        tail = self._log_kernel(xp.maximum(size, inner)) + xp.where(
            size > outer, xp.log(xp.maximum(size, outer) / excess), rest
        )
        root = np.sqrt(0.5)
        centre = np.sqrt(np.pi / 2) * (xp.erfc(root * size) - xp.erfc(root * inner))
        is_central = size < inner
        return xp.where(is_central, xp.log(xp.where(is_central, centre + xp.exp(tail), 1.0)), tail)

    @cached_property
    def _log_constant(self) -> Number:
        return self._log_beyond(np.float64(0.0)) + LOG_TWO

    def log_density(self, y: Number) -> Number:
        density = self._log_kernel(xp.where(y < 0, -y, y)) - self._log_constant
        return xp.where(self._is_valid, density, -np.inf)

    def log_tail(self, y: Number, side: int) -> Number:
        outer = self._log_beyond(xp.where(y < 0, -y, y)) - self._log_constant
        return xp.where((y < 0) ^ np.bool_(side < 0), xp.log1mexp(outer), outer)

    def cdf(self, y: Any) -> Any:
        return np.exp(self.log_tail(y, -1))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        level = self._log_constant - LOG_TWO - rng.standard_exponential(shape)
        log_size = bisect(lambda t: self._log_beyond(np.sinh(t)) < level, 0.0, 700.0, 50)
        return np.sinh(log_size) * rng.choice([-1.0, 1.0], shape)

    def mean(self) -> Number:
        return np.where(self.inner * self.outer > 2, 0.0, np.nan)

    def variance(self) -> Number:
        inner, outer = self._knots
        edge = np.exp(self._log_kernel(inner))
        end = np.exp(self._log_kernel(outer))
        centre = np.sqrt(np.pi / 2) * special.erf(np.sqrt(0.5) * inner) - inner * edge
        near, far = (((inner * z + 1) ** 2 + 1) / inner**3 for z in (inner, outer))
        second = centre + near * edge - far * end + end * outer**3 / (inner * outer - 3)
        return np.where(inner * outer > 3, 2 * second * np.exp(-self._log_constant), np.inf)
