"""Azzalini's skew-symmetric distributions: twice a symmetric density, times a skewing cdf."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Shape
from bayes_gest.families.distributions.numerical import Continuous, in_chunks, map_arrays
from bayes_gest.families.distributions.symmetric import PowerExponential, StudentT
from bayes_gest.families.grid import QuadratureGrid
from bayes_gest.families.special import LOG_TWO, log_abs, log_ndtr
from bayes_gest.families.tails import beyond
from bayes_gest.families.values import Plain


@dataclass(eq=False)
class Tilted(Continuous):
    """The distribution with density 2 f(z) F(slant z), where f and F are those of `base`."""

    base: PowerExponential | StudentT
    slant: Number

    def log_kept(self, z: Number) -> Number:
        """Return the log of the probability that a draw from `base` keeps its sign."""
        return self.base.log_tail(self.slant * z, -1)

    def log_density(self, y: Number) -> Number:
        return self.base.log_density(y) + self.log_kept(y) + LOG_TWO

    def log_tail(self, y: Number, side: int) -> Number:
        return beyond(self.log_density, y, side)

    def cdf(self, y: Any) -> Any:
        def cdf(distribution: Tilted, y: np.ndarray) -> np.ndarray:
            return np.exp(map_arrays(distribution, xp.with_nodes).log_tail(y[:, None], -1)[:, 0])

        return in_chunks(self, cdf, y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        z = self.base.draw(rng, shape)
        return np.where(np.log(rng.random(shape)) < self.log_kept(z), z, -z)

    def grid(self) -> QuadratureGrid:
        return QuadratureGrid(
            self.log_density, *self.limits, around=(0.0, (1 + abs(self.slant)) ** -0.5)
        )


@dataclass(eq=False)
class NormallyTilted(Tilted):
    """A power exponential, skewed by the normal cdf at slant times its signed root deviance."""

    base: PowerExponential

    def log_kept(self, z: Number) -> Number:
        power = self.base.power.value
        log_width = self.base.width.log
        root = xp.exp(0.5 * (power * (log_abs(z) - log_width) + LOG_TWO))
        return log_ndtr(self.slant * xp.where(z < 0, -root, root))


@dataclass(eq=False)
class SkewT(Tilted):
    """A skew normal variate over the root of a scaled chi-square (Azzalini and Capitanio)."""

    base: StudentT

    @cached_property
    def _lighter(self) -> StudentT:
        return StudentT(Plain(self.base.degrees.value + 1))

    def log_kept(self, z: Number) -> Number:
        degrees = self.base.degrees.value
        bounded = z * xp.sqrt((degrees + 1) / (degrees + xp.square(z)))
        return self._lighter.log_tail(self.slant * bounded, -1)

    def moments(self) -> tuple[Any, Any]:
        absolute_mean = self.base.absolute_mean()
        second = self.base.variance()
        mean = np.where(
            absolute_mean < np.inf, absolute_mean * self.slant / np.hypot(1, self.slant), np.nan
        )
        return mean, np.where(second < np.inf, second - mean**2, np.inf)
