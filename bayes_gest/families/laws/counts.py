"""Laws of counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.law import Law, Shape
from bayes_gest.families.special import log_rising_ratio
from bayes_gest.families.values import Value


def draw_poisson(rng: np.random.Generator, rate: Any, shape: Shape) -> Any:
    """Draw at any rate: NumPy refuses those beyond its integers, where the law is normal."""
    huge = rate > 1e15
    counts = rng.poisson(np.where(huge, 0.0, rate), shape)
    if not np.any(huge):
        return counts
    rate = np.minimum(rate, 1e300)
    return np.where(huge, np.round(rng.normal(rate, np.sqrt(rate), shape)), counts)


@dataclass(eq=False)
class Poisson(Law):
    """The Poisson law."""

    rate: Value

    def log_density(self, y: Number) -> Number:
        return y * self.rate.log - self.rate.value - xp.gammaln(y + 1)

    def cdf(self, y: Any) -> Any:
        return special.gammaincc(y + 1, self.rate.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return draw_poisson(rng, self.rate.value, shape)

    def mean(self) -> Number:
        return self.rate.value

    variance = mean


@dataclass(eq=False)
class NegativeBinomial(Law):
    """The gamma mixture of Poisson laws, with variance rate + dispersion rate^2."""

    rate: Value
    dispersion: Value

    def log_density(self, y: Number) -> Number:
        size = self.dispersion.reciprocal
        log_excess = xp.softplus(self.rate.log + self.dispersion.log)
        varying = y * self.rate.log - (y + size) * log_excess
        return varying + log_rising_ratio(size, y) - xp.gammaln(y + 1)

    def cdf(self, y: Any) -> Any:
        size, odds = self.dispersion.reciprocal, self.rate.value * self.dispersion.value
        # Pass whichever of p and 1 - p is the smaller, since the other has been rounded.
        small = odds < 1
        a, b = np.where(small, y + 1, size), np.where(small, size, y + 1)
        tail = special.betainc(a, b, np.where(small, odds, 1.0) / (1 + odds))
        value = np.where(small, 1 - tail, tail)
        if np.any(lost := small & (value < 1e-6)):
            value[lost] = special.betaincc(
                a[lost], b[lost], np.broadcast_to(odds / (1 + odds), lost.shape)[lost]
            )
        return value

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        mixing = rng.gamma(self.dispersion.reciprocal, self.dispersion.value, shape)
        return draw_poisson(rng, self.rate.value * mixing, shape)

    def mean(self) -> Number:
        return self.rate.value

    def variance(self) -> Number:
        return self.rate.value * (1 + self.dispersion.value * self.rate.value)


@dataclass(eq=False)
class Binomial(Law):
    """The binomial law."""

    success: Value
    trials: Number

    def log_density(self, y: Number) -> Number:
        failures = self.trials - y
        ways = (
            xp.gammaln(self.trials + 1) - xp.gammaln(y + 1) - xp.gammaln(failures + 1)
        )
        return y * self.success.log + failures * self.success.complement.log + ways

    def cdf(self, y: Any) -> Any:
        below = special.betainc(self.trials - y, y + 1, self.success.complement.value)
        return np.where(y < self.trials, below, 1.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.binomial(self.trials.astype(np.int64), self.success.value, shape)

    def mean(self) -> Number:
        return self.trials * self.success.value

    def variance(self) -> Number:
        return self.mean() * self.success.complement.value
