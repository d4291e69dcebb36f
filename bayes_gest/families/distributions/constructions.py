"""Ways to make one continuous distribution from another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.symmetric import Symmetric
from bayes_gest.families.special import LOG_TWO
from bayes_gest.families.values import ONE, Plain, Value


@dataclass(eq=False)
class LocationScale(Distribution):
    """The distribution of location + scale Z."""

    base: Distribution
    location: Number
    scale: Value

    def log_density(self, y: Number) -> Number:
        return self.base.log_density((y - self.location) * self.scale.reciprocal) - self.scale.log

    def underlying(self, y: Number) -> tuple[Distribution, Number]:
        return self.base, (y - self.location) * self.scale.reciprocal

    def cdf(self, y: Any) -> Any:
        return self.base.cdf((y - self.location) / self.scale.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return self.location + self.scale.value * self.base.draw(rng, shape)

    def mean(self) -> Number:
        return self.location + self.scale.value * self.base.mean()

    def variance(self) -> Number:
        return xp.square(self.scale.value) * self.base.variance()


@dataclass(eq=False)
class Standardised(Distribution):
    """The distribution of (Z - E Z) / sd Z."""

    base: Distribution

    @cached_property
    def _sd(self) -> Value:
        return Plain(xp.sqrt(self.base.variance()))

    def log_density(self, y: Number) -> Number:
        return self.base.log_density(self.base.mean() + self._sd.value * y) + self._sd.log

    def underlying(self, y: Number) -> tuple[Distribution, Number]:
        return self.base, self.base.mean() + self._sd.value * y

    def cdf(self, y: Any) -> Any:
        return self.base.cdf(self.base.mean() + self._sd.value * y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return (self.base.draw(rng, shape) - self.base.mean()) / self._sd.value

    def mean(self) -> Number:
        return 0.0

    def variance(self) -> Number:
        return 1.0


@dataclass(eq=False)
class TwoPiece(Distribution):
    """A symmetric density, shrunk by `skew` below zero and stretched above (Fernandez-Steel)."""

    base: Symmetric
    skew: Value

    def log_density(self, y: Number) -> Number:
        stretch = self.skew.value
        shrink = self.skew.reciprocal
        z = y * xp.where(y < 0, stretch, shrink)
        return self.base.log_density(z) + (LOG_TWO - xp.log(stretch + shrink))

    def cdf(self, y: Any) -> Any:
        skew = self.skew.value
        tail = 2 * self.base.cdf(np.where(y < 0, y * skew, -y / skew)) / (1 + skew**2)
        return np.where(y < 0, tail, 1 - skew**2 * tail)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        skew = self.skew.value
        below = rng.random(shape) < 1 / (1 + skew**2)
        return np.abs(self.base.draw(rng, shape)) * np.where(below, -1 / skew, skew)

    @cached_property
    def _mean(self) -> Number:
        return self.base.absolute_mean() * (self.skew.value - self.skew.reciprocal)

    def mean(self) -> Number:
        if xp.is_plain(self._mean):
            return np.where(np.isfinite(self._mean), self._mean, np.nan)
        return self._mean

    def variance(self) -> Number:
        second = self.base.variance() * (1 + xp.square(self.skew.value - self.skew.reciprocal))
        return central(second, self._mean)


@dataclass(eq=False)
class Spliced(Distribution):
    """One symmetric density's shape below zero and another's above, joined continuously."""

    below: Symmetric
    above: Symmetric

    def log_density(self, y: Number) -> Number:
        kernel = xp.branch(y < 0, y, 0.0, self.below.log_kernel, self.above.log_kernel)
        return kernel + (LOG_TWO - xp.logaddexp(-self.below.log_peak, -self.above.log_peak))

    @cached_property
    def _probability_below(self) -> Any:
        return special.expit(self.above.log_peak - self.below.log_peak)

    def cdf(self, y: Any) -> Any:
        share = self._probability_below
        return np.where(
            y < 0, 2 * share * self.below.cdf(y), 1 - 2 * (1 - share) * self.above.cdf(-y)
        )

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        below, above = (np.abs(half.draw(rng, shape)) for half in (self.below, self.above))
        return np.where(rng.random(shape) < self._probability_below, -below, above)

    def mean(self) -> Number:
        share = self._probability_below
        return (1 - share) * self.above.absolute_mean() - share * self.below.absolute_mean()

    def variance(self) -> Number:
        share = self._probability_below
        second = share * self.below.variance() + (1 - share) * self.above.variance()
        return central(second, self.mean())


class HasMgf(Protocol):
    """A distribution whose moment generating function is known."""

    def log_density(self, y: Number) -> Number: ...
    def cdf(self, y: Any) -> Any: ...
    def draw(self, rng: np.random.Generator, shape: Shape) -> Any: ...
    def log_mgf(self, t: Number) -> Number: ...


@dataclass(eq=False)
class LogLocationScale(Distribution):
    """The distribution of factor exp(scale Z)."""

    base: HasMgf
    factor: Value
    scale: Value = ONE

    def _inward(self, log_y: Number) -> Number:
        return (log_y - self.factor.log) * self.scale.reciprocal

    def log_density(self, y: Number) -> Number:
        log_y = xp.log(y)
        return self.base.log_density(self._inward(log_y)) - self.scale.log - log_y

    def underlying(self, y: Number) -> tuple[Any, Number]:
        return self.base, self._inward(xp.log(y))

    def cdf(self, y: Any) -> Any:
        return self.base.cdf(self._inward(np.log(y)))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return np.exp(self.factor.log + self.scale.value * self.base.draw(rng, shape))

    def mean(self) -> Number:
        return np.exp(self.factor.log + self.base.log_mgf(self.scale.value))

    def variance(self) -> Number:
        return self.factor.value**2 * _exp_variance(self.base, self.scale.value)


@dataclass(eq=False)
class Sinh(Distribution):
    """The distribution of sinh(shift + scale Z)."""

    base: HasMgf
    shift: Number
    scale: Value

    def log_density(self, y: Number) -> Number:
        z = (xp.arcsinh(y) - self.shift) * self.scale.reciprocal
        return self.base.log_density(z) - self.scale.log - 0.5 * xp.log1p(xp.square(y))

    def underlying(self, y: Number) -> tuple[Any, Number]:
        return self.base, (xp.arcsinh(y) - self.shift) * self.scale.reciprocal

    def cdf(self, y: Any) -> Any:
        return self.base.cdf((np.arcsinh(y) - self.shift) / self.scale.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return np.sinh(self.shift + self.scale.value * self.base.draw(rng, shape))

    def mean(self) -> Number:
        up = self.base.log_mgf(self.scale.value)
        down = self.base.log_mgf(-self.scale.value)
        return 0.5 * (xp.exp(up + self.shift) - xp.exp(down - self.shift))

    def variance(self) -> Number:
        t = self.scale.value
        up = xp.exp(2 * self.shift) * _exp_variance(self.base, t)
        down = xp.exp(-2 * self.shift) * _exp_variance(self.base, -t)
        return 0.25 * (up + down + 2 * xp.expm1(self.base.log_mgf(t) + self.base.log_mgf(-t)))


def _exp_variance(distribution: HasMgf, t: Number) -> Number:
    """Return the variance of exp(t Z)."""
    first = distribution.log_mgf(t)
    second = distribution.log_mgf(2 * t)
    return xp.where(second < np.inf, -xp.exp(second) * xp.expm1(2 * first - second), np.inf)


def central(second: Number, mean: Number) -> Number:
    """Return the variance from the first two moments: infinite whenever the second is."""
    variance = second - xp.square(mean)
    return np.where(np.isinf(second), np.inf, variance) if xp.is_plain(variance) else variance
