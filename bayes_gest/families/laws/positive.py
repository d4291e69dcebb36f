"""Laws on the positive numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.law import Law, Shape
from bayes_gest.families.special import LOG_ROOT_TWO_PI, stirling_error
from bayes_gest.families.values import Value


def log_gamma_density(log_ratio: Number, variation: Value) -> Number:
    """Return the log-density of log G, for G gamma with mean 1 and sd `variation`."""
    inverse_shape = variation**2
    constant = variation.log + stirling_error(inverse_shape.value) + LOG_ROOT_TWO_PI
    return inverse_shape.reciprocal * (log_ratio - xp.expm1(log_ratio)) - constant


@dataclass(eq=False)
class Gamma(Law):
    """The gamma law by its mean and coefficient of variation."""

    centre: Value
    variation: Value

    def log_density(self, y: Number) -> Number:
        log_y = xp.log(y)
        return log_gamma_density(log_y - self.centre.log, self.variation) - log_y

    def cdf(self, y: Any) -> Any:
        shape = self.variation.value**-2
        return special.gammainc(shape, shape * y / self.centre.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        inverse = self.variation.value**2
        return self.centre.value * rng.gamma(1 / inverse, inverse, shape)

    def mean(self) -> Number:
        return self.centre.value

    def variance(self) -> Number:
        return (self.centre.value * self.variation.value) ** 2
