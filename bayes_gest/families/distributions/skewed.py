"""Asymmetric distributions on the real line, before they are shifted and scaled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.numerical import Continuous
from bayes_gest.families.grid import QuadratureGrid, bisect
from bayes_gest.families.special import (
    LOG_ROOT_TWO_PI,
    LOG_TWO,
    log_beta,
    log_mills_ratio,
    log_ndtr,
    log_one_less_exp,
    log_rising,
)
from bayes_gest.families.values import Value


def draw_log_gamma(rng: np.random.Generator, a: Any, shape: Shape) -> Any:
    """Draw the log of a gamma variate, which at small shapes would itself underflow."""
    return np.log(rng.standard_gamma(a + 1, shape)) - rng.standard_exponential(shape) / a


def logit_beta_cdf(a: Any, b: Any, logit: Any) -> Any:
    """Return the beta cdf, through whichever of p and 1 - p is the smaller and so not rounded."""
    a, b, logit = np.broadcast_arrays(a, b, logit)
    upper = logit > 0
    p = special.expit(-np.abs(logit))
    near = np.where(upper, b, a)
    far = np.where(upper, a, b)
    tail = special.betainc(near, far, p)
    underflow = p < 1e-300
    if np.any(underflow):
        leading = np.exp(-near * np.abs(logit) - special.betaln(a, b)) / near
        tail = np.where(underflow, leading, tail)
    cdf = np.where(upper, 1 - tail, tail)
    lost = upper & (cdf < 1e-6) & ~underflow
    cdf[lost] = special.betaincc(near[lost], far[lost], p[lost])
    return cdf


@dataclass(eq=False)
class LogitBeta(Distribution):
    """The distribution of the log odds of a beta variate: logistic at a = b = 1."""

    a: Value
    b: Value

    def log_density(self, y: Number) -> Number:
        a = self.a.value
        b = self.b.value
        return -a * xp.softplus(-y) - b * xp.softplus(y) - log_beta(a, b)

    def cdf(self, y: Any) -> Any:
        return logit_beta_cdf(self.a.value, self.b.value, y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return draw_log_gamma(rng, self.a.value, shape) - draw_log_gamma(rng, self.b.value, shape)

    def log_mgf(self, t: Number) -> Number:
        """Return log E exp(t Z)."""
        a = self.a.value
        b = self.b.value
        # The margin keeps a shape that was rounded on the log scale from passing its limit.
        exists = (-t < a * (1 - 1e-14)) & (t < b * (1 - 1e-14))
        return np.where(exists, log_rising(a, t) + log_rising(b, -t), np.inf)

    def mean(self) -> Number:
        return special.psi(self.a.value) - special.psi(self.b.value)

    def variance(self) -> Number:
        return special.polygamma(1, self.a.value) + special.polygamma(1, self.b.value)


@dataclass(eq=False)
class Gumbel(Distribution):
    """Sign times log E, for E exponential: the Gumbel of minima at sign 1, of maxima at -1."""

    sign: float = 1.0

    def log_density(self, y: Number) -> Number:
        z = self.sign * y
        return z - xp.exp(z)

    def cdf(self, y: Any) -> Any:
        return -np.expm1(-np.exp(y)) if self.sign > 0 else np.exp(-np.exp(-y))

    def log_tail(self, y: Number, side: int) -> Number:
        z = self.sign * y
        return -xp.exp(z) if side * self.sign > 0 else log_one_less_exp(z)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return self.sign * np.log(rng.standard_exponential(shape))

    def log_mgf(self, t: Number) -> Number:
        """Return log E exp(t Z), for sign t > -1."""
        return xp.gammaln(1 + self.sign * t)

    def mean(self) -> Number:
        return -self.sign * np.euler_gamma

    def variance(self) -> Number:
        return np.pi**2 / 6


@dataclass(eq=False)
class SkewNormal(Distribution):
    """Azzalini's skew normal, with density 2 phi(z) Phi(slant z)."""

    slant: Number

    def log_density(self, y: Number) -> Number:
        return log_ndtr(self.slant * y) - 0.5 * xp.square(y) + (LOG_TWO - LOG_ROOT_TWO_PI)

    def cdf(self, y: Any) -> Any:
        return special.ndtr(y) - 2 * special.owens_t(y, self.slant)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        folded = np.abs(rng.standard_normal(shape))
        return (self.slant * folded + rng.standard_normal(shape)) / np.hypot(1, self.slant)

    def mean(self) -> Number:
        return np.sqrt(2 / np.pi) * self.slant / np.hypot(1, self.slant)

    def variance(self) -> Number:
        return 1 - self.mean() ** 2


@dataclass(eq=False)
class SinhArcsinh(Continuous):
    """Z such that (exp(right w - skew) - exp(skew - left w)) / 2 is normal, for w = arcsinh Z."""

    left: Value
    right: Value
    skew: Number = 0.0

    def _exponents(self, w: Number) -> tuple[Number, Number]:
        return self.right.value * w - self.skew, self.skew - self.left.value * w

    def _normal_score(self, w: Number) -> Number:
        up, down = self._exponents(w)
        return 0.5 * (xp.expm1(up) - xp.expm1(down))

    def _log_density_of_arcsinh(self, w: Number) -> Number:
        up, down = self._exponents(w)
        log_slope = xp.logaddexp(self.right.log + up, self.left.log + down)
        return log_slope - 0.5 * xp.square(self._normal_score(w)) - (LOG_TWO + LOG_ROOT_TWO_PI)

    def log_density(self, y: Number) -> Number:
        return self._log_density_of_arcsinh(xp.arcsinh(y)) - 0.5 * xp.log1p(xp.square(y))

    def cdf(self, y: Any) -> Any:
        return special.ndtr(self._normal_score(np.arcsinh(y)))

    def _outward(self, score: Any) -> Any:
        if self.left is self.right:
            return np.sinh((np.arcsinh(score) + self.skew) / self.left.value)
        reach = np.log1p(2 * np.abs(score)) + np.abs(self.skew)
        lower = -reach / self.left.value
        upper = reach / self.right.value
        return np.sinh(bisect(lambda w: self._normal_score(w) > score, lower, upper, 50))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return self._outward(rng.standard_normal(shape))

    def moments(self) -> tuple[Any, Any]:
        return QuadratureGrid(self._log_density_of_arcsinh, -np.inf, np.inf).moments(np.sinh)


@dataclass(eq=False)
class OutlierMixture(Distribution):
    """A standard normal whose variance is multiplied by `inflation` with probability `share`."""

    share: Value
    inflation: Value

    def log_density(self, y: Number) -> Number:
        kernel = -0.5 * xp.square(y)
        outlier = self.share.log - 0.5 * self.inflation.log + kernel * self.inflation.reciprocal
        return xp.logaddexp(self.share.complement.log + kernel, outlier) - LOG_ROOT_TWO_PI

    def cdf(self, y: Any) -> Any:
        outlier = special.ndtr(y / np.sqrt(self.inflation.value))
        return self.share.complement.value * special.ndtr(y) + self.share.value * outlier

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        outlier = rng.random(shape) < self.share.value
        return rng.standard_normal(shape) * np.where(outlier, np.sqrt(self.inflation.value), 1.0)

    def mean(self) -> Number:
        return 0.0

    def variance(self) -> Number:
        return 1 + self.share.value * (self.inflation.value - 1)


@dataclass(eq=False)
class ExGaussian(Distribution):
    """The sum of a standard normal variate and an exponential one with this rate."""

    rate: Value

    def _log_lagging(self, y: Number) -> Number:
        """Return log P(normal <= y < sum), which is also the density over the rate."""
        rate = self.rate.value
        return xp.piecewise(
            rate - y,
            20.0,
            lambda x: rate * (0.5 * rate - y) + log_ndtr(-x),
            lambda x: log_mills_ratio(x) - 0.5 * xp.square(y) - LOG_ROOT_TWO_PI,
        )

    def log_density(self, y: Number) -> Number:
        return self.rate.log + self._log_lagging(y)

    def cdf(self, y: Any) -> Any:
        return special.ndtr(y) - np.exp(self._log_lagging(y))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return rng.standard_normal(shape) + rng.standard_exponential(shape) * self.rate.reciprocal

    def mean(self) -> Number:
        return self.rate.reciprocal

    def variance(self) -> Number:
        return 1 + self.rate.reciprocal**2
