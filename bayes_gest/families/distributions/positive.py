"""Distributions on the positive numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.arrays import is_symbolic
from bayes_gest.families import algebra as xp
from bayes_gest.families import quadrature
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.numerical import Continuous
from bayes_gest.families.distributions.skewed import draw_log_gamma
from bayes_gest.families.distributions.symmetric import Normal, PowerExponential, StudentT
from bayes_gest.families.grid import QuadratureGrid
from bayes_gest.families.special import (
    LOG_ROOT_TWO_PI,
    LOG_TWO,
    box_cox,
    exp_remainder,
    log_ndtr,
    log_rising_ratio,
    stirling_error,
)
from bayes_gest.families.values import Value


def log_gamma_density(log_ratio: Number, variation: Value) -> Number:
    """Return the log-density of log G, for G gamma with mean 1 and sd `variation`."""
    inverse_shape = variation**2
    constant = variation.log + stirling_error(inverse_shape.value) + LOG_ROOT_TWO_PI
    return inverse_shape.reciprocal * (log_ratio - xp.expm1(log_ratio)) - constant


def _log_gamma_tail(shape: Any, log_ratio: Any, log_density: Any, side: int) -> Any:
    """Return a log tail of log G, for G gamma with mean 1, given the log-density at its start.

    Where SciPy underflows, the tail is that density times a continued fraction.
    """
    x = shape * np.exp(log_ratio)
    is_upper = x > shape
    outer = np.empty(x.shape)
    a = np.broadcast_to(shape, x.shape)
    log_density = np.broadcast_to(log_density, x.shape)
    outer[is_upper] = np.log(special.gammaincc(a[is_upper], x[is_upper]))
    outer[~is_upper] = np.log(special.gammainc(a[~is_upper], x[~is_upper]))
    if (underflows := outer < -600).any():
        a = a[underflows]
        x = x[underflows]
        upper = x + 13 - a
        lower = a + 12
        for k in range(6, 0, -1):
            upper = x + 2 * k - 1 - a - k * (k - a) / upper
            lower = a + 2 * k - 2 - (a + k - 1) * x / (a + 2 * k - 1 + k * x / lower)
        outer[underflows] = log_density[underflows] - np.log(np.where(x > a, upper, lower))
    outer = np.where(np.isnan(outer) & ~np.isnan(log_ratio + shape), -np.inf, outer)
    return np.where(is_upper == (side > 0), outer, np.log1p(-np.exp(outer)))


@dataclass(eq=False)
class Gamma(Distribution):
    """The gamma distribution by its mean and coefficient of variation."""

    centre: Value
    variation: Value

    def log_density(self, y: Number) -> Number:
        log_y = xp.log(y)
        return log_gamma_density(log_y - self.centre.log, self.variation) - log_y

    def cdf(self, y: Any) -> Any:
        shape = self.variation.value**-2
        return special.gammainc(shape, shape * y / self.centre.value)

    def log_tail(self, y: Number, side: int) -> Number:
        """SciPy has no derivative in the shape, so this serves numbers and jets in the mean."""
        if is_symbolic(y, self.centre.log) or not xp.is_plain(self.variation.log):
            return None
        log_ratio = xp.log(y) - self.centre.log
        log_ratio_value = xp.constant(log_ratio)
        shape = self.variation.value**-2
        log_density = log_gamma_density(log_ratio_value, self.variation)
        tail = _log_gamma_tail(shape, log_ratio_value, log_density, side)
        if xp.is_plain(log_ratio):
            return tail
        slope = -side * np.exp(log_density - tail)
        return log_ratio.apply(tail, slope, -slope * (shape * np.expm1(log_ratio_value) + slope))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        inverse = self.variation.value**2
        return self.centre.value * rng.gamma(1 / inverse, inverse, shape)

    def mean(self) -> Number:
        return self.centre.value

    def variance(self) -> Number:
        return (self.centre.value * self.variation.value) ** 2


@dataclass(eq=False)
class LogGamma(Continuous):
    """The distribution of log(G) / skew, for G gamma with mean 1 and sd |skew|; normal at 0."""

    skew: Number

    def log_density(self, y: Number) -> Number:
        constant = stirling_error(xp.square(self.skew)) + LOG_ROOT_TWO_PI
        return -xp.square(y) * exp_remainder(self.skew * y) - constant

    @cached_property
    def _safe_skew(self) -> Any:
        """The skew, moved off zero by less than would show."""
        return np.where(np.abs(self.skew) < 1e-8, 1e-8, self.skew)

    def cdf(self, y: Any) -> Any:
        skew = self._safe_skew
        log_x = skew * y - 2 * np.log(np.abs(skew))
        below = quadrature.incomplete_gamma(skew**-2, log_x)
        above = np.where(below < 0.5, 1 - below, special.gammaincc(skew**-2, np.exp(log_x)))
        # At huge shapes the gamma variate is too coarsely rounded; this is its first-order limit.
        nearly_normal = special.ndtr(y * np.sqrt(2 * exp_remainder(skew * y)) + skew / 3)
        return np.where(np.abs(skew) < 3e-3, nearly_normal, np.where(skew > 0, below, above))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        skew = self._safe_skew
        return (draw_log_gamma(rng, skew**-2, shape) + 2 * np.log(np.abs(skew))) / skew

    def log_mgf(self, t: Number) -> Number:
        """Return log E exp(t Z)."""
        skew = self._safe_skew
        return np.where(skew * t > -1, log_rising_ratio(skew**-2, t / skew), np.inf)


def draw_inverse_gaussian(rng: np.random.Generator, variance: Any, shape: Shape) -> Any:
    """Draw with mean 1 (Michael, Schucany and Haas 1976), using the root that does not cancel."""
    half = 0.5 * variance * rng.standard_normal(shape) ** 2
    root = 1 + half + np.sqrt(half) * np.sqrt(2 + half)
    return np.where(rng.random(shape) * (1 + root) < 1, root, 1 / root)


@dataclass(eq=False)
class InverseGaussian(Distribution):
    """The inverse Gaussian distribution, with variance sigma^2 centre^3."""

    centre: Value
    sigma: Value

    def log_density(self, y: Number) -> Number:
        z = (y * self.centre.reciprocal - 1) * self.sigma.reciprocal
        return -0.5 * xp.square(z) / y - self.sigma.log - (1.5 * xp.log(y) + LOG_ROOT_TWO_PI)

    def cdf(self, y: Any) -> Any:
        ratio = y / self.centre.value
        width = self.sigma.value * np.sqrt(y)
        return special.ndtr((ratio - 1) / width) + reflected(
            (ratio - 1) / width, (ratio + 1) / width
        )

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        centre = self.centre.value
        return centre * draw_inverse_gaussian(rng, centre * self.sigma.value**2, shape)

    def mean(self) -> Number:
        return self.centre.value

    def variance(self) -> Number:
        return self.sigma.value**2 * self.centre.value**3


def reflected(z: Any, mirror: Any) -> Any:
    """Return exp((mirror^2 - z^2) / 2) Phi(-mirror), the second term of a first-passage cdf."""
    return 0.5 * np.exp(-0.5 * z**2) * special.erfcx(np.sqrt(0.5) * mirror)


@dataclass(eq=False)
class Hyperbolic(Continuous):
    """The distribution of log G, for G generalised inverse Gaussian.

    Its density at t is proportional to exp(order t - cosh(t) / sigma).
    """

    sigma: Value
    order: Number

    @cached_property
    def log_constant(self) -> Number:
        """Log K_order(1 / sigma) + 1 / sigma."""
        return quadrature.log_scaled_bessel_k(self.order, self.sigma.reciprocal)

    def log_density(self, y: Number) -> Number:
        return (
            quadrature.bessel_exponent(self.order, self.sigma.reciprocal, y)
            - self.log_constant
            - LOG_TWO
        )

    def log_mgf(self, t: Number) -> Number:
        """Return log E exp(t Z)."""
        return (
            quadrature.log_scaled_bessel_k(self.order + t, self.sigma.reciprocal)
            - self.log_constant
        )

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        # Rejection from a uniform over the window; log-concavity bounds the number of rounds.
        order, x = (np.broadcast_to(a, shape).ravel() for a in (self.order, self.sigma.reciprocal))
        sign = np.where(order < 0, -1, 1)
        order = np.abs(order)
        start, mode, end = quadrature.bessel_window(order, x)
        top = quadrature.bessel_exponent(order, x, mode)
        draws = np.full(x.size, np.nan)
        active = np.flatnonzero(np.isfinite(end - start + top))
        while active.size:
            draws[active] = rng.uniform(start[active], end[active])
            fall = top[active] - quadrature.bessel_exponent(order[active], x[active], draws[active])
            active = active[rng.standard_exponential(active.size) < fall]
        return (sign * draws).reshape(shape)


@dataclass(eq=False)
class BoxCox(Continuous):
    """Y > 0 such that (Y^power - 1) / (sigma power) follows `base`, truncated to fit."""

    base: Normal | StudentT | PowerExponential
    sigma: Value
    power: Number

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _inward(self, log_y: Number) -> Number:
        return box_cox(log_y, self.power) * self.sigma.reciprocal

    @cached_property
    def _kept(self) -> Number:
        """The probability under `base` of the values that give some Y."""
        steepness = xp.maximum(xp.maximum(self.power, -self.power), 1e-30)
        return 0.5 + 0.5 * self.base.within(self.sigma.reciprocal / steepness)

    def log_density(self, y: Number) -> Number:
        log_y = xp.log(y)
        return self._log_density_of_log(log_y) - log_y

    def _log_density_of_log(self, log_y: Number) -> Number:
        constant = self.sigma.log + xp.log(self._kept)
        return self.base.log_density(self._inward(log_y)) + self.power * log_y - constant

    def cdf(self, y: Any) -> Any:
        cut = np.where(self.power > 0, self.base.cdf(-self.sigma.reciprocal / self.power), 0.0)
        return (self.base.cdf(self._inward(np.log(y))) - cut) / self._kept

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        z = self.sigma.value * self.base.draw(rng, shape)
        while np.any(cut := self.power * z <= -1):
            z = np.where(cut, self.sigma.value * self.base.draw(rng, shape), z)
        return np.exp(np.where(self.power == 0, z, np.log1p(self.power * z) / self.power))

    def moments(self) -> tuple[Any, Any]:
        grid = QuadratureGrid(
            self._log_density_of_log, -np.inf, np.inf, around=(0.0, self.sigma.value)
        )
        mean, variance = grid.moments(np.exp)
        orders = self._finite_orders()
        return np.where(orders > 1, mean, np.inf), np.where(orders > 2, variance, np.inf)

    def _finite_orders(self) -> Any:
        """Return the order below which moments exist."""
        if isinstance(self.base, StudentT):
            orders = self.power * self.base.degrees.value
        elif isinstance(self.base, PowerExponential):
            power = self.base.power.value
            decay = 1 / (self.sigma.value * self.base.width.value)
            at_zero = np.select([power > 1, power == 1], [np.inf, decay], 0.0)
            orders = np.where(self.power == 0, at_zero, np.inf)
        else:
            orders = np.inf
        return np.where(self.power < 0, -self.power, orders)


@dataclass(eq=False)
class BoxCoxNormal(Continuous):
    """The distribution of Y > 0 when (Y^power - 1) / power is normal, truncated to fit."""

    location: Number
    sigma: Value
    power: Number

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _inward(self, log_y: Number) -> Number:
        return (box_cox(log_y, self.power) - self.location) * self.sigma.reciprocal

    @cached_property
    def _log_kept(self) -> Number:
        steepness = xp.maximum(xp.maximum(self.power, -self.power), 1e-30)
        room = (1 + self.power * self.location) * self.sigma.reciprocal / steepness
        return log_ndtr(xp.minimum(room, 30.0))

    def log_density(self, y: Number) -> Number:
        log_y = xp.log(y)
        constant = self.sigma.log + self._log_kept
        return Normal().log_density(self._inward(log_y)) + (self.power - 1) * log_y - constant

    def cdf(self, y: Any) -> Any:
        z = self._inward(np.log(y))
        whole_tail = log_ndtr(np.where(self.power > 0, -z, z)) - self._log_kept
        return np.where(self.power > 0, -np.expm1(whole_tail), np.exp(whole_tail))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        z = special.ndtri_exp(self._log_kept - rng.standard_exponential(shape))
        x = self.location + self.sigma.value * np.where(self.power > 0, -z, z)
        log_y = np.log1p(np.maximum(self.power * x, -1.0)) / self.power
        return np.exp(np.where(self.power == 0, x, log_y))

    def moments(self) -> tuple[Any, Any]:
        mean, variance = self.grid().moments()
        orders = np.where(self.power < 0, -self.power, np.inf)
        return np.where(orders > 1, mean, np.inf), np.where(orders > 2, variance, np.inf)
