"""Distributions between 0 and 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.numerical import Continuous
from bayes_gest.families.distributions.positive import draw_inverse_gaussian, reflected
from bayes_gest.families.distributions.skewed import LogitBeta
from bayes_gest.families.grid import QuadratureGrid
from bayes_gest.families.special import LOG_ROOT_TWO_PI, log_beta
from bayes_gest.families.values import ONE, Value


@dataclass(eq=False)
class Beta(Distribution):
    """The beta distribution."""

    a: Value
    b: Value

    def log_density(self, y: Number) -> Number:
        a = self.a.value
        b = self.b.value
        log_y = xp.log(y)
        log_rest = xp.log1p(-y)
        return a * log_y + b * log_rest - log_beta(a, b) - (log_y + log_rest)

    def cdf(self, y: Any) -> Any:
        return special.betainc(self.a.value, self.b.value, y)

    def underlying(self, y: Number) -> tuple[Distribution, Number]:
        return LogitBeta(self.a, self.b), xp.log(y) - xp.log1p(-y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        logit = LogitBeta(self.a, self.b).draw(rng, shape)
        # A draw rounded onto an end would pass for one of an inflated family's point masses.
        return np.clip(special.expit(logit), 1e-300, np.nextafter(1, 0))

    def mean(self) -> Number:
        return self.a.value / (self.a.value + self.b.value)

    def variance(self) -> Number:
        total = self.a.value + self.b.value
        return self.a.value * self.b.value / (total**2 * (total + 1))


@dataclass(eq=False)
class Squashed(Continuous):
    """The distribution of Y when the log odds of Y^power follow `base`."""

    base: Distribution
    power: Value = ONE

    def log_density(self, y: Number) -> Number:
        log_y = xp.log(y)
        log_raised = self.power.value * log_y
        log_rest = xp.log1mexp(log_raised)
        return self.base.log_density(log_raised - log_rest) + self.power.log - log_rest - log_y

    def cdf(self, y: Any) -> Any:
        log_raised = self.power.value * np.log(y)
        return self.base.cdf(log_raised - xp.log1mexp(log_raised))

    def underlying(self, y: Number) -> tuple[Distribution, Number]:
        log_raised = self.power.value * xp.log(y)
        return self.base, log_raised - xp.log1mexp(log_raised)

    def _outward(self, logit: Any) -> Any:
        return np.exp(special.log_expit(logit) / self.power.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return self._outward(self.base.draw(rng, shape))

    def moments(self) -> tuple[Any, Any]:
        def log_density(logit: Any) -> Any:
            return self.base.log_density(logit) + np.zeros_like(self.power.value)

        return QuadratureGrid(log_density, -np.inf, np.inf).moments(self._outward)


@dataclass(eq=False)
class Simplex(Distribution):
    """The simplex of Barndorff-Nielsen and Jorgensen (1991): its odds mix two inverse Gaussians."""

    centre: Value
    sigma: Value

    @property
    def _width(self) -> Value:
        return self.sigma * self.centre * self.centre.complement

    def log_density(self, y: Number) -> Number:
        product = y * (1 - y)
        deviance = xp.square((y - self.centre.value) * self._width.reciprocal) / product
        return -0.5 * deviance - self.sigma.log - (1.5 * xp.log(product) + LOG_ROOT_TWO_PI)

    def cdf(self, y: Any) -> Any:
        centre = self.centre.value
        width = self._width.value * np.sqrt(y * (1 - y))
        z = (y - centre) / width
        mirror = (y + centre - 2 * y * centre) / width
        return special.ndtr(z) + (1 - 2 * centre) * reflected(z, mirror)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        log_ratio = np.log(draw_inverse_gaussian(rng, (self.sigma * self._width).value, shape))
        sign = np.where(rng.random(shape) < self.centre.value, -1, 1)
        return special.expit(special.logit(self.centre.value) + sign * log_ratio)

    def mean(self) -> Number:
        return self.centre.value

    def variance(self) -> Number:
        width = self._width.value
        exact = 1 - np.sqrt(np.pi / 2) / width * special.erfcx(np.sqrt(0.5) / width)
        share = np.where(width < 3e-3, width**2 * (1 - 3 * width**2), exact)
        return self.centre.value * self.centre.complement.value * share
