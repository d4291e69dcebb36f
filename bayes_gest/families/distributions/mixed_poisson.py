"""Poisson mixtures whose probabilities are integrals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number, with_nodes
from bayes_gest.families.definition import Shape
from bayes_gest.families.distributions.counts import NegativeBinomial, draw_poisson
from bayes_gest.families.distributions.numerical import LONG_SUM, Discrete, in_chunks
from bayes_gest.families.distributions.positive import Hyperbolic, log_gamma_density
from bayes_gest.families.quadrature import DEPTH, log_scaled_bessel_k
from bayes_gest.families.values import Logged, Value

_NODES = np.linspace(0.0, 1.0, 80)
_SHORT = 200  # Up to this count the recursion costs less than the quadrature.


@dataclass(eq=False)
class Sichel(Discrete):
    """The Poisson with rate factor exp(Z), exp(Z) being generalised inverse Gaussian."""

    factor: Value
    mixing: Hyperbolic

    def log_density(self, y: Number) -> Number:
        sigma = self.mixing.sigma
        order = y + self.mixing.order
        log_root = 0.5 * xp.softplus(self.factor.log + sigma.log + np.log(2))
        bessel = log_scaled_bessel_k(order, xp.exp(log_root - sigma.log))
        # The two Bessel functions are scaled by the exponentials of arguments this far apart.
        gap = xp.expm1(log_root) * sigma.reciprocal
        varying = y * self.factor.log - order * log_root - gap + bessel
        return varying - self.mixing.log_constant - xp.gammaln(y + 1)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return draw_poisson(rng, np.exp(self.factor.log + self.mixing.draw(rng, shape)), shape)

    def mean(self) -> Number:
        return np.exp(self.factor.log + self.mixing.log_mgf(1.0))

    def variance(self) -> Number:
        dispersion = np.expm1(self.mixing.log_mgf(2.0) - 2 * self.mixing.log_mgf(1.0))
        return self.mean() * (1 + dispersion * self.mean())


@dataclass(eq=False)
class Delaporte(Discrete):
    """The sum of a Poisson count with mean `steady` and a negative binomial with mean `bursty`.

    That is the Poisson with rate steady + bursty G, for G gamma with mean 1. Integrating over
    t = log G costs the same at any count, which summing the convolution does not.
    """

    steady: Value
    bursty: Value
    dispersion: Value

    def log_density(self, y: Number) -> Number:
        if not xp.is_plain(y, self.steady.log, self.bursty.log, self.dispersion.log):
            return self._integrate(y)
        if not np.max(y, initial=0) <= _SHORT or np.any(y % 1):
            return in_chunks(self, Delaporte._integrate, y)
        density: Any = np.nan
        for count, log_mass in self._recursion(y):
            density = np.where(y == count, log_mass, density)
        return density

    def cdf(self, y: Any) -> Any:
        if np.max(y, initial=0) > LONG_SUM:
            return super().cdf(y)
        return sum(np.exp(log_mass) * (count <= y) for count, log_mass in self._recursion(y))

    def _recursion(self, y: Any) -> Iterator[tuple[int, Any]]:
        """Yield each count up to the largest y with its log-probability: quick for small counts.

        (k + 1) P(k + 1) = steady P(k) + size q sum_j q^j P(k - j), for the negative binomial's q.
        """
        q = special.expit(self.bursty.log + self.dispersion.log)
        log_mass = NegativeBinomial(self.bursty, self.dispersion).log_zero() - self.steady.value
        weight = self.dispersion.reciprocal * q
        history = 1.0
        for count in range(int(np.max(y, initial=0)) + 1):
            yield count, log_mass
            ratio = (self.steady.value + weight * history) / (count + 1)
            log_mass = log_mass + np.log(ratio)
            history = 1 + q * history / ratio

    def _integrate(self, y: Number) -> Number:
        t, log_weights = self._rule(y)
        log_steady = with_nodes(self.steady.log)
        log_bursty = with_nodes(self.bursty.log)
        log_rate = log_steady + xp.softplus(log_bursty - log_steady + t)
        poisson = with_nodes(y) * log_rate - with_nodes(self.bursty.value) * xp.exp(t)
        mixing = log_gamma_density(t, Logged(with_nodes(0.5 * self.dispersion.log)))
        return xp.log_sum(poisson + mixing + log_weights) - self.steady.value - xp.gammaln(y + 1)

    def _rule(self, y: Number) -> tuple[Number, Number]:
        """Return the nodes and log-weights of a trapezoid rule in u.

        t = mode + width (u - 2 exp(-2 - u / 2)) is even near the mode, and runs ever faster down
        the integrand's long lower tail, exp(t / dispersion).
        """
        size = xp.constant(self.dispersion.reciprocal)
        bursty = xp.constant(self.bursty.value)
        offset = xp.constant(self.steady.value) / bursty
        # The mode of G times the integrand is the positive root of a quadratic.
        decay = size + bursty
        half = 0.5 * ((size + 1 + y) / decay - offset)
        product = (size + 1) * offset / decay
        reach = xp.sqrt(xp.square(half) + product) + xp.maximum(half, -half)
        mode = xp.where(half > 0, reach, product / reach)
        depth = DEPTH / (size + 1 + y * xp.square(mode / (mode + offset)))
        width = xp.log1p(depth + xp.sqrt(2 * depth)) / 8.5
        lowest = -4 - 2 * xp.log(2 + (DEPTH / size + xp.sqrt(2 * DEPTH / size)) / (2 * width))
        span = with_nodes(9 - lowest)
        u = with_nodes(lowest) + span * _NODES
        stretch = xp.exp(-2 - 0.5 * u)
        t = with_nodes(xp.log(mode)) + with_nodes(width) * (u - 2 * stretch)
        return t, xp.log(with_nodes(width) * span * _NODES[1] * (1 + stretch))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        bursts = NegativeBinomial(self.bursty, self.dispersion).draw(rng, shape)
        return bursts + draw_poisson(rng, self.steady.value, shape)

    def mean(self) -> Number:
        return self.steady.value + self.bursty.value

    def variance(self) -> Number:
        return self.mean() + self.dispersion.value * self.bursty.value**2
