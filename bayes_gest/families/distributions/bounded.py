"""Distributions with a lower bound that depends on a location or a scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.skewed import Gumbel
from bayes_gest.families.values import Value


@dataclass(eq=False)
class Exponential(Distribution):
    """The exponential distribution with mean 1, which may be asked about negative values too."""

    def log_density(self, y: Number) -> Number:
        return xp.where(y < 0, -np.inf, -y)

    def log_tail(self, y: Number, side: int) -> Number:
        if side > 0:
            return -xp.maximum(y, 0.0)
        return xp.where(y > 0, xp.log1mexp(-xp.where(y > 0, y, 1.0)), -np.inf)

    def cdf(self, y: Any) -> Any:
        return -np.expm1(-np.maximum(y, 0.0))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.standard_exponential(shape)

    def log_mgf(self, t: Number) -> Number:
        """Return log E exp(t Z)."""
        return np.where(t < 1 - 1e-14, -np.log1p(-t), np.inf)

    def mean(self) -> Number:
        return 1.0

    variance = mean


@dataclass(eq=False)
class GeneralisedMinimum(Distribution):
    """(E^shape - 1) / shape, for E exponential: a Weibull variate that starts at -1 / shape."""

    shape: Value

    def _inward(self, y: Number) -> tuple[Number, Number]:
        """Return where y is above the lower end, and there the log of E."""
        step = self.shape.value * y
        return step > -1, xp.log1p(xp.where(step > -1, step, 0.0)) * self.shape.reciprocal

    def log_density(self, y: Number) -> Number:
        inside, log_e = self._inward(y)
        return xp.where(inside, (1 - self.shape.value) * log_e - xp.exp(log_e), -np.inf)

    def log_tail(self, y: Number, side: int) -> Number:
        inside, log_e = self._inward(y)
        return xp.where(inside, Gumbel().log_tail(log_e, side), 0.0 if side > 0 else -np.inf)

    def cdf(self, y: Any) -> Any:
        return np.exp(self.log_tail(y, -1))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return np.expm1(self.shape.value * Gumbel().draw(rng, shape)) * self.shape.reciprocal

    def mean(self) -> Number:
        return np.expm1(special.gammaln(1 + self.shape.value)) * self.shape.reciprocal

    def variance(self) -> Number:
        shape = np.maximum(self.shape.value, 1e-5)  # Below this the difference is rounding error.
        first = special.gammaln(1 + shape)
        second = special.gammaln(1 + 2 * shape)
        return np.exp(2 * first) * np.expm1(second - 2 * first) / shape**2
