"""Ways to make one continuous law from another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.law import Law, Shape
from bayes_gest.families.laws.symmetric import Symmetric
from bayes_gest.families.special import LOG_TWO
from bayes_gest.families.values import Plain, Value


@dataclass(eq=False)
class LocationScale(Law):
    """The law of location + scale Z."""

    base: Law
    location: Number
    scale: Value

    def log_density(self, y: Number) -> Number:
        return (
            self.base.log_density((y - self.location) * self.scale.reciprocal)
            - self.scale.log
        )

    def cdf(self, y: Any) -> Any:
        return self.base.cdf((y - self.location) / self.scale.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return self.location + self.scale.value * self.base.draw(rng, shape)

    def mean(self) -> Number:
        return self.location + self.scale.value * self.base.mean()

    def variance(self) -> Number:
        return xp.square(self.scale.value) * self.base.variance()


@dataclass(eq=False)
class Standardised(Law):
    """The law of (Z - E Z) / sd Z."""

    base: Law

    @cached_property
    def _sd(self) -> Value:
        return Plain(xp.sqrt(self.base.variance()))

    def log_density(self, y: Number) -> Number:
        return (
            self.base.log_density(self.base.mean() + self._sd.value * y) + self._sd.log
        )

    def cdf(self, y: Any) -> Any:
        return self.base.cdf(self.base.mean() + self._sd.value * y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return (self.base.draw(rng, shape) - self.base.mean()) / self._sd.value

    def mean(self) -> Number:
        return 0.0

    def variance(self) -> Number:
        return 1.0


@dataclass(eq=False)
class TwoPiece(Law):
    """A symmetric law, shrunk by `skew` below zero and stretched by it above (Fernandez-Steel)."""

    base: Symmetric
    skew: Value

    def log_density(self, y: Number) -> Number:
        stretch, shrink = self.skew.value, self.skew.reciprocal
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
        second = self.base.variance() * (
            1 + xp.square(self.skew.value - self.skew.reciprocal)
        )
        return central(second, self._mean)


def central(second: Number, mean: Number) -> Number:
    """Return the variance from the first two moments: infinite whenever the second is."""
    variance = second - xp.square(mean)
    return (
        np.where(np.isinf(second), np.inf, variance)
        if xp.is_plain(variance)
        else variance
    )
