"""Ways to change the probability of 0, or of 0 and 1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.numerical import Discrete, in_chunks, take
from bayes_gest.families.values import Logged, Value


@dataclass(eq=False)
class ZeroInflated(Distribution):
    """Zero with probability `zero`, and otherwise a draw from `base`, which may be zero too."""

    base: Distribution
    zero: Value

    def log_density(self, y: Number) -> Number:
        drawn = self.zero.complement.log + self.base.log_density(y)
        return xp.where(y > 0, drawn, xp.logaddexp(self.zero.log, drawn))

    def cdf(self, y: Any) -> Any:
        return self.zero.value + self.zero.complement.value * self.base.cdf(y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return np.where(rng.random(shape) < self.zero.value, 0.0, self.base.draw(rng, shape))

    def mean(self) -> Number:
        return self.zero.complement.value * self.base.mean()

    def variance(self) -> Number:
        second = self.base.variance() + self.zero.value * self.base.mean() ** 2
        return self.zero.complement.value * second


@dataclass(eq=False)
class ZeroAdjusted(ZeroInflated):
    """Zero with probability `zero`, and otherwise a draw from `base`, which is never zero."""

    inside: float = 1.0
    """A value in the support of `base`, at which to evaluate it where y is 0."""

    def log_density(self, y: Number) -> Number:
        drawn = self.base.log_density(xp.where(y > 0, y, self.inside))
        return xp.where(y > 0, self.zero.complement.log + drawn, self.zero.log)

    def without_atoms(self) -> tuple[Distribution, Number]:
        return self.base, self.zero.complement.log

    def log_tail(self, y: Number, side: int) -> Number:
        if (tail := self.base.log_tail(xp.where(y > 0, y, self.inside), side)) is None:
            return None
        drawn = self.zero.complement.log + tail
        if side > 0:
            return xp.where(y > 0, drawn, 0.0)
        return xp.where(y > 0, xp.logaddexp(self.zero.log, drawn), self.zero.log)

    def cdf(self, y: Any) -> Any:
        return np.where(y > 0, super().cdf(np.where(y > 0, y, self.inside)), self.zero.value)


@dataclass(eq=False)
class OneAdjusted(Distribution):
    """One with probability `one`, and otherwise a draw from `base`, which is below one."""

    base: Distribution
    one: Value

    def log_density(self, y: Number) -> Number:
        drawn = self.base.log_density(xp.where(y < 1, y, 0.5))
        return xp.where(y < 1, self.one.complement.log + drawn, self.one.log)

    def without_atoms(self) -> tuple[Distribution, Number]:
        distribution, log_continuous_mass = self.base.without_atoms()
        return distribution, log_continuous_mass + self.one.complement.log

    def cdf(self, y: Any) -> Any:
        return np.where(y < 1, self.one.complement.value * self.base.cdf(y), 1.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return np.where(rng.random(shape) < self.one.value, 1.0, self.base.draw(rng, shape))

    def mean(self) -> Number:
        return self.one.value + self.one.complement.value * self.base.mean()

    def variance(self) -> Number:
        second = self.base.variance() + self.one.value * (1 - self.base.mean()) ** 2
        return self.one.complement.value * second


@dataclass(eq=False)
class ZeroTruncated(Discrete):
    """A count given that it is not zero."""

    base: Discrete
    first = 1

    @cached_property
    def _nonzero_probability(self) -> Value:
        return Logged(xp.log1mexp(xp.minimum(self.base.log_zero(), -1e-100)))

    def log_density(self, y: Number) -> Number:
        return self.base.log_density(y) - self._nonzero_probability.log

    def cdf(self, y: Any) -> Any:
        return in_chunks(self, ZeroTruncated._cdf, y)

    def _cdf(self, y: np.ndarray) -> np.ndarray:
        cdf = (self.base.cdf(y) - np.exp(self.base.log_zero())) / self._nonzero_probability.value
        cancelled = np.broadcast_to(
            (self._nonzero_probability.value < 1e-4) & ~self._always_zero, y.shape
        )
        cdf[cancelled] = Discrete.cdf(take(self, y.shape, cancelled), y[cancelled])
        return np.where(self._always_zero, 1.0, cdf)

    @property
    def _always_zero(self) -> Any:
        return self.base.always_zero

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        draws = np.array(self.base.draw(rng, shape), dtype=float)
        redrawn = np.flatnonzero((draws == 0) & ~self._always_zero)
        draws.flat[redrawn] = Discrete.draw(take(self, shape, redrawn), rng, redrawn.shape)
        return draws

    def mean(self) -> Number:
        return self.base.mean() / self._nonzero_probability.value

    def variance(self) -> Number:
        second = (self.base.variance() + self.base.mean() ** 2) / self._nonzero_probability.value
        return np.maximum(second - self.mean() ** 2, 0.0)


@dataclass(eq=False)
class Hurdle(ZeroInflated):
    """Zero with probability `zero`, and otherwise a zero-truncated count."""

    base: ZeroTruncated

    def log_density(self, y: Number) -> Number:
        at_zero = xp.where(self.base.base.always_zero, 0.0, self.zero.log)
        return xp.where(y > 0, self.zero.complement.log + self.base.log_density(y), at_zero)

    def cdf(self, y: Any) -> Any:
        return np.where(y > 0, super().cdf(np.maximum(y, 1.0)), self.zero.value)
