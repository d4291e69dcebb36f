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
from bayes_gest.families.special import LOG_ROOT_TWO_PI, log_half_ratio
from bayes_gest.families.values import Value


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

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.standard_normal(shape)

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
        return (
            -0.5
            * (self.degrees.value + 1)
            * xp.log1p(xp.square(z) * self.degrees.reciprocal)
        )

    def cdf(self, y: Any) -> Any:
        return special.stdtr(self.degrees.value, y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.standard_t(self.degrees.value, shape)

    def absolute_mean(self) -> Number:
        return 2 * xp.exp(self.log_peak) * self._over_excess(1)

    def variance(self) -> Number:
        return self._over_excess(2)

    def _over_excess(self, order: int) -> Number:
        """Return degrees / (degrees - order), or inf if the moment of that order is infinite."""
        excess = self.degrees.minus(order)
        return xp.where(excess.value > 0, 1 + order * excess.reciprocal, np.inf)
