"""Distributions of counts whose tails fall as a power, and have a closed form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number, with_nodes
from bayes_gest.families.definition import Shape
from bayes_gest.families.distributions.constructions import central
from bayes_gest.families.distributions.numerical import Discrete, in_chunks
from bayes_gest.families.distributions.skewed import logit_beta_cdf
from bayes_gest.families.special import log_one_less_exp, log_softplus
from bayes_gest.families.values import Value

_HEAD = 10
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)  # B(2j) / (2j)!
_SUMMED = np.arange(1.0, 258.0)[:, None]


def _log_zeta(excess: Value, start: Number) -> Number:
    """Return the log of the sum of k^-(1 + excess) from `start` on, by Euler and Maclaurin."""
    power = 1 + excess.value
    end = start + _HEAD
    rest = end * excess.reciprocal + 0.5
    factor = power / end
    for j, coefficient in enumerate(_BERNOULLI):
        rest = rest + coefficient * factor
        factor = factor * (power + 2 * j + 1) * (power + 2 * j + 2) / xp.square(end)
    steps = np.arange(1.0, _HEAD) / with_nodes(start)
    head = xp.exp(xp.log_sum(-with_nodes(power) * xp.log1p(steps)))
    return xp.log1p(head + xp.exp(-power * xp.log1p(_HEAD / start)) * rest) - power * xp.log(start)


@dataclass(eq=False)
class Zipf(Discrete):
    """The distribution on 1, 2, ... with probabilities proportional to y^-(1 + index)."""

    index: Value
    first = 1

    @cached_property
    def _log_constant(self) -> Number:
        return _log_zeta(self.index, np.float64(1.0))

    def log_density(self, y: Number) -> Number:
        return -(1 + self.index.value) * xp.log(y) - self._log_constant

    def log_tail(self, y: Number, side: int) -> Number:
        above = _log_zeta(self.index, y + (side < 0)) - self._log_constant
        return above if side > 0 else xp.log1mexp(above)

    def cdf(self, y: Any) -> Any:
        power = 1 + self.index.value
        return 1 - special.zeta(power, y + 1) / special.zeta(power, 1)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        # Rejection from the whole part of a Pareto variate, which keeps over two draws in three.
        index = np.broadcast_to(self.index.value, shape).ravel()
        draws = np.empty(index.size)
        active = np.arange(index.size)
        while active.size:
            active_index = index[active]
            log_pareto = rng.standard_exponential(active_index.size) / active_index
            y = np.floor(np.exp(np.minimum(log_pareto, 690.0)))
            draws[active] = y
            acceptance = np.expm1(-active_index * np.log(2)) / (
                y * np.expm1(-active_index * np.log1p(1 / y))
            )
            active = active[rng.random(active_index.size) > acceptance]
        return draws.reshape(shape)

    def _moment(self, order: int) -> Any:
        power = 1 + self.index.value
        ratio = special.zeta(power - order, 1) / special.zeta(power, 1)
        return np.where(self.index.value > order, ratio, np.inf)

    def mean(self) -> Number:
        return self._moment(1)

    def variance(self) -> Number:
        return central(self._moment(2), self._moment(1))


@dataclass(eq=False)
class DiscreteBurr(Discrete):
    """The distribution with P(Y >= y) = (1 + (y / scale)^power)^-tail."""

    scale: Value
    power: Value
    tail: Value

    def _log_odds(self, y: Number) -> Number:
        return self.power.value * (xp.log(y) - self.scale.log)

    def _hazard(self, y: Number) -> Number:
        """Return -log P(Y >= y) / tail."""
        return xp.where(y > 0, xp.softplus(self._log_odds(xp.where(y > 0, y, 1.0))), 0.0)

    def log_density(self, y: Number) -> Number:
        fall = self.power.value * xp.log1p(1 / xp.where(y > 0, y, 1.0))
        step = self._log_odds(y + 1) + xp.where(y > 0, xp.log1mexp(-fall), 0.0) - self._hazard(y)
        stopped = log_one_less_exp(self.tail.log + log_softplus(step))
        return stopped - self.tail.value * self._hazard(y)

    def log_tail(self, y: Number, side: int) -> Number:
        if side > 0:
            return -self.tail.value * self._hazard(y)
        return log_one_less_exp(self.tail.log + log_softplus(self._log_odds(y + 1)))

    def cdf(self, y: Any) -> Any:
        return np.exp(self.log_tail(y, -1))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        hazard = rng.standard_exponential(shape) * self.tail.reciprocal
        log_y = self.scale.log + (hazard + xp.log1mexp(-hazard)) * self.power.reciprocal
        return np.floor(np.exp(np.minimum(log_y, 690.0)))

    def _weighted_tails(self, order: int) -> Any:
        """Sum k^(order - 1) P(Y >= k) over k from 1: the first terms, then their integral."""
        terms = _SUMMED ** (order - 1) * np.exp(self.log_tail(_SUMMED, 1))
        b = order * self.power.reciprocal
        a = self.tail.value - b
        whole = np.exp(order * self.scale.log - self.power.log + special.betaln(a, b))
        rest = whole * logit_beta_cdf(a, b, -self._log_odds(_SUMMED[-1] - 0.5))
        total = terms[:-1].sum(axis=0) + rest + (terms[-1] - terms[-2]) / 24
        return np.where(a > 0, total, np.inf)

    def mean(self) -> Number:
        return in_chunks(self, lambda distribution: distribution._weighted_tails(1))

    def variance(self) -> Number:
        mean = self.mean()
        weighted = in_chunks(self, lambda distribution: distribution._weighted_tails(2))
        return np.where(weighted < np.inf, np.maximum(2 * weighted - mean - mean**2, 0.0), np.inf)
