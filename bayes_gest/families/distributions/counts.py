"""Distributions of counts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Shape
from bayes_gest.families.distributions.numerical import LONG_SUM, Discrete, in_chunks, take
from bayes_gest.families.distributions.skewed import LogitBeta, logit_beta_cdf
from bayes_gest.families.special import log_rising, log_rising_ratio
from bayes_gest.families.values import Logged, Value, from_logit


def draw_poisson(rng: np.random.Generator, rate: Any, shape: Shape) -> Any:
    """Draw at any rate: beyond NumPy's integers, by the normal approximation."""
    huge = rate > 1e15
    counts = rng.poisson(np.where(huge, 0.0, rate), shape)
    if not np.any(huge):
        return counts
    rate = np.minimum(rate, 1e300)
    return np.where(huge, np.round(rng.normal(rate, np.sqrt(rate), shape)), counts)


@dataclass(eq=False)
class Poisson(Discrete):
    """The Poisson distribution."""

    rate: Value

    def log_density(self, y: Number) -> Number:
        return y * self.rate.log - self.rate.value - xp.gammaln(y + 1)

    def log_zero(self) -> Number:
        return -self.rate.value

    def cdf(self, y: Any) -> Any:
        return special.gammaincc(y + 1, self.rate.value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return draw_poisson(rng, self.rate.value, shape)

    def mean(self) -> Number:
        return self.rate.value

    variance = mean


@dataclass(eq=False)
class NegativeBinomial(Discrete):
    """The gamma mixture of Poisson distributions, with variance rate + dispersion rate^2."""

    rate: Value
    dispersion: Value

    def log_density(self, y: Number) -> Number:
        size = self.dispersion.reciprocal
        varying = y * self.rate.log - (y + size) * self._log_excess
        return varying + log_rising_ratio(size, y) - xp.gammaln(y + 1)

    @cached_property
    def _log_excess(self) -> Number:
        """Log(variance / mean)."""
        return xp.softplus(self.rate.log + self.dispersion.log)

    def log_zero(self) -> Number:
        return -self.dispersion.reciprocal * self._log_excess

    def cdf(self, y: Any) -> Any:
        logit = -self.rate.log - self.dispersion.log
        return logit_beta_cdf(self.dispersion.reciprocal, y + 1, logit)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        mixing = rng.gamma(self.dispersion.reciprocal, self.dispersion.value, shape)
        return draw_poisson(rng, self.rate.value * mixing, shape)

    def mean(self) -> Number:
        return self.rate.value

    def variance(self) -> Number:
        return self.rate.value * (1 + self.dispersion.value * self.rate.value)


@dataclass(eq=False)
class Binomial(Discrete):
    """The binomial distribution."""

    success: Value
    trials: Number

    def log_density(self, y: Number) -> Number:
        failures = self.trials - y
        log_choose = xp.gammaln(self.trials + 1) - xp.gammaln(y + 1) - xp.gammaln(failures + 1)
        return y * self.success.log + failures * self.success.complement.log + log_choose

    @property
    def always_zero(self) -> Number:
        return self.trials < 1

    def log_zero(self) -> Number:
        return self.trials * self.success.complement.log

    def cdf(self, y: Any) -> Any:
        below = special.betainc(self.trials - y, y + 1, self.success.complement.value)
        return np.where(y < self.trials, below, 1.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.binomial(np.asarray(self.trials, np.int64), self.success.value, shape)

    def mean(self) -> Number:
        return self.trials * self.success.value

    def variance(self) -> Number:
        return self.mean() * self.success.complement.value


@dataclass(eq=False)
class BetaBinomial(Binomial):
    """The binomial with a beta-distributed probability, whose a + b is 1 / dispersion."""

    dispersion: Value

    @cached_property
    def _mixing(self) -> LogitBeta:
        return LogitBeta(self.success / self.dispersion, self.success.complement / self.dispersion)

    def log_density(self, y: Number) -> Number:
        successes = log_rising_ratio(self._mixing.a.value, y)
        failures = log_rising_ratio(self._mixing.b.value, self.trials - y)
        total = log_rising_ratio(self.dispersion.reciprocal, self.trials)
        return successes + failures - total + super().log_density(y)

    log_zero = Discrete.log_zero

    def cdf(self, y: Any) -> Any:
        return in_chunks(self, BetaBinomial._cdf_from_nearer_end, y)

    def _cdf_from_nearer_end(self, y: np.ndarray) -> np.ndarray:
        failures = self.trials - y
        mirrored = (y > LONG_SUM) & (failures < y)
        cdf = Discrete.cdf(self, np.where(mirrored, 0.0, np.minimum(y, self.trials)))
        mirror = BetaBinomial(self.success.complement, self.trials, self.dispersion)
        cdf[mirrored] = 1 - Discrete.cdf(take(mirror, y.shape, mirrored), failures[mirrored] - 1)
        return cdf

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        success = from_logit(self._mixing.draw(rng, shape))
        return Binomial(success, self.trials).draw(rng, shape)

    def variance(self) -> Number:
        dispersion = self.dispersion.value
        return super().variance() * (1 + self.trials * dispersion) / (1 + dispersion)


@dataclass(eq=False)
class BetaNegativeBinomial(Discrete):
    """The negative binomial with a beta probability; it falls as y^-(2 + 1 / tail)."""

    rate: Value
    tail: Value
    dispersion: Value

    @cached_property
    def _shapes(self) -> tuple[Value, Value, Value]:
        """The negative binomial's size, and the two shapes of the beta distribution."""
        size = self.dispersion**-1
        return size, self.rate / (size * self.tail), Logged(xp.softplus(-self.tail.log))

    def log_density(self, y: Number) -> Number:
        size, a, b = (shape.value for shape in self._shapes)
        # The distribution is symmetric in size and a; stepping by the smaller avoids cancellation.
        small = xp.minimum(size, a)
        large = xp.maximum(size, a)
        numerator = log_rising(size, y) + log_rising(a, y) + log_rising(b, small)
        return numerator - log_rising(b + large, small + y) - xp.gammaln(y + 1)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        size, a, b = self._shapes
        odds = np.exp(LogitBeta(a, b).draw(rng, shape))
        return draw_poisson(rng, odds * rng.standard_gamma(size.value, shape), shape)

    def mean(self) -> Number:
        return self.rate.value

    def variance(self) -> Number:
        rate = self.rate.value
        tail = self.tail.value
        dispersion = self.dispersion.value
        variance = rate * (1 + rate * dispersion) * (1 + tail / dispersion) / (1 - tail)
        return np.where(tail < 1, variance, np.inf)


@dataclass(eq=False)
class GeneralisedPoisson(Discrete):
    """Consul's generalised Poisson distribution, with variance rate (1 + dispersion rate)^2."""

    rate: Value
    dispersion: Value

    def log_density(self, y: Number) -> Number:
        log_base = self.rate.log - xp.softplus(self.rate.log + self.dispersion.log)
        log_growth = xp.log1p(self.dispersion.value * y)
        return Poisson(Logged(log_base + log_growth)).log_density(y) - log_growth

    def mean(self) -> Number:
        return self.rate.value

    def variance(self) -> Number:
        return self.rate.value * (1 + self.dispersion.value * self.rate.value) ** 2


@dataclass(eq=False)
class Borel(Discrete):
    """The size of an outbreak that one case starts, when each infects a Poisson number more."""

    offspring: Value
    first = 1

    def log_density(self, y: Number) -> Number:
        return Poisson(Logged(self.offspring.log + xp.log(y))).log_density(y - 1) - xp.log(y)

    def mean(self) -> Number:
        return self.offspring.complement.reciprocal

    def variance(self) -> Number:
        return self.offspring.value * self.mean() ** 3


@dataclass(eq=False)
class Logarithmic(Discrete):
    """The distribution on 1, 2, ... with probabilities proportional to ratio^y / y."""

    ratio: Value
    first = 1

    def log_density(self, y: Number) -> Number:
        return y * self.ratio.log - xp.log(-self.ratio.complement.log) - xp.log(y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.logseries(self.ratio.value, shape)

    def mean(self) -> Number:
        return -(self.ratio / self.ratio.complement).value / self.ratio.complement.log

    def variance(self) -> Number:
        return self.mean() * (self.ratio.complement.reciprocal - self.mean())


@dataclass(eq=False)
class Categorical(Discrete):
    """The distribution on 1, ..., k + 1, given the odds of each of the first k against the last."""

    odds: tuple[Value, ...]
    first = 1

    @cached_property
    def _log_total(self) -> Number:
        return reduce(xp.logaddexp, (odds.log for odds in self.odds), 0.0)

    def log_density(self, y: Number) -> Number:
        log_odds: Number = 0.0
        for category in range(len(self.odds), 0, -1):
            log_odds = xp.where(y > category, log_odds, self.odds[category - 1].log)
        return log_odds - self._log_total

    def _expect(self, function: Callable[[float], Any]) -> Any:
        categories = np.arange(1.0, len(self.odds) + 2)
        return sum(np.exp(self.log_density(k)) * function(k) for k in categories)

    def cdf(self, y: Any) -> Any:
        return self._expect(lambda category: category <= y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        u = rng.random(shape)
        return 1 + sum(u > self.cdf(k + 1) for k in range(len(self.odds)))

    def mean(self) -> Number:
        return self._expect(lambda category: category)

    def variance(self) -> Number:
        mean = self.mean()
        return self._expect(lambda category: (category - mean) ** 2)
