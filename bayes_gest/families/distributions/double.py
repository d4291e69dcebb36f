"""Efron's double exponential families, whose variance may be above or below their parent's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number, with_nodes
from bayes_gest.families.definition import Shape
from bayes_gest.families.distributions.numerical import Discrete, in_chunks
from bayes_gest.families.quadrature import DEPTH
from bayes_gest.families.special import LOG_ROOT_TWO_PI, log_ndtr, stirling_error
from bayes_gest.families.values import Value

_ENDS = np.arange(25.0)
_EVEN = np.linspace(0.0, 1.0, 112)
_LOG_ZERO = -1e300
_MAX_ENUMERATED = 2048  # Up to this many counts, draws come from the cumulative probabilities.

type WeightedCounts = list[tuple[Number, Number]]
"""Counts and their log weights, along the last axis."""


def _log_summed_fraction(distance: Number) -> Number:
    """Return the log of the fraction of a term that is summed, this far from an end."""
    return log_ndtr((12.0 - distance) / 1.5)


def _rule(first: Number, last: Number, is_cut: tuple[Number, Number]) -> WeightedCounts:
    """Return a rule for the sum of a smooth function over some counts.

    Terms near the ends are summed, and handed over gradually to an integral, which then equals
    their sum. Where the function `is_cut` at an end, rather than faded out, the nodes go closer.
    """
    first = with_nodes(first)
    last = with_nodes(last)
    length = last - first
    size = len(_ENDS)
    is_long = length >= 2 * size
    weights = xp.where(is_long, _log_summed_fraction(_ENDS), 0.0)
    rule = [
        (xp.minimum(first + _ENDS, last), xp.where(length >= _ENDS, weights, _LOG_ZERO)),
        (xp.maximum(last - _ENDS, first), xp.where(length - size >= _ENDS, weights, _LOG_ZERO)),
    ]
    if xp.is_plain(length) and not is_long.any():
        return rule
    reach = xp.log(xp.maximum(length, 2.0 * size) / 1.5)
    below, above = (xp.where(with_nodes(cut), reach, xp.minimum(reach, 4.0)) for cut in is_cut)
    t = (above + below) * _EVEN - below
    log_near = -xp.softplus(-t)
    log_far = -xp.softplus(t)
    near = length * xp.exp(log_near)
    far = length * xp.exp(log_far)
    spacing = xp.log(xp.maximum(length, 1.0) * (above + below) * _EVEN[1]) + log_near + log_far
    weights = spacing + _log_summed_fraction(24.0 - xp.minimum(near, far))
    return [*rule, (first + near, xp.where(is_long, weights, _LOG_ZERO))]


def _term(y: Number, log_rate: Number, precision: Number) -> Number:
    """Return log Poisson(y; y), less `precision` times half the deviance of y from the rate."""
    positive = xp.where(y > 0, y, 1.0)
    log_y = xp.log(positive)
    ratio = log_rate - log_y
    saturated = -0.5 * log_y - stirling_error(1 / positive) - LOG_ROOT_TWO_PI
    deviance = xp.where(y > 0, positive * (xp.expm1(ratio) - ratio), xp.exp(log_rate))
    return xp.where(y > 0, saturated, 0.0) - precision * deviance


@dataclass(eq=False)
class DoublePoisson(Discrete):
    """The Poisson distribution with its deviance divided by `dispersion`, and normalised."""

    centre: Value
    dispersion: Value

    def _log_kernel(self, y: Number, expand: xp.Function) -> Number:
        """Return the unnormalised log probability. `expand` aligns a parameter's axes with y's."""
        return _term(y, expand(self.centre.log), expand(self.dispersion.reciprocal))

    def _parent(self) -> tuple[Number, Number, Number]:
        """Return the parent distribution's mean, variance and largest count."""
        return self.centre.value, self.centre.value, np.inf

    @cached_property
    def _window(self) -> tuple[Number, Number]:
        """The counts outside which Bernstein's inequality leaves no mass."""
        mean, variance, top = map(xp.constant, self._parent())
        depth = DEPTH * xp.constant(self.dispersion.value)
        reach = 2 * depth / 3 + xp.sqrt(2 * depth * variance) + 1
        return xp.maximum(xp.floor(mean - reach), 0.0), xp.minimum(xp.floor(mean + reach) + 1, top)

    def _terms(self, first: Number, last: Number, is_cut: Number) -> WeightedCounts:
        rule = _rule(first, last, (first < 1, is_cut))
        return [(y, self._log_kernel(y, with_nodes) + weights) for y, weights in rule]

    def _log_sum(self, first: Number, last: Number, is_cut: Number) -> Number:
        total, *others = (xp.log_sum(terms) for _, terms in self._terms(first, last, is_cut))
        for part in others:
            total = xp.logaddexp(total, part)
        return total

    @cached_property
    def _reaches_top(self) -> Number:
        return self._window[1] >= self._parent()[2]

    @cached_property
    def _log_constant(self) -> Number:
        return self._log_sum(*self._window, self._reaches_top)

    def log_density(self, y: Number) -> Number:
        return self._log_kernel(y, lambda x: x) - self._log_constant

    def cdf(self, y: Any) -> Any:
        return in_chunks(self, DoublePoisson._cdf, y)

    def _cdf(self, y: np.ndarray) -> np.ndarray:
        first = self._window[0]
        last = np.minimum(self._window[1], y)
        first = np.maximum(np.minimum(first, last - 49), 0.0)
        return np.exp(self._log_sum(first, last, np.True_) - self._log_constant)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return in_chunks(self, DoublePoisson._inverse_cdf, rng.random(shape))

    def _inverse_cdf(self, probability: np.ndarray) -> np.ndarray:
        first, last = map(with_nodes, self._window)
        if not np.max(last - first) < _MAX_ENUMERATED:
            return self._quantile(probability)
        counts = first + np.arange(np.max(last - first) + 1)
        terms = np.where(
            counts <= last, self._log_kernel(np.minimum(counts, last), with_nodes), -np.inf
        )
        totals = np.exp(terms - terms.max(axis=-1, keepdims=True)).cumsum(axis=-1)
        return first[..., 0] + (totals < probability[:, None] * totals[..., -1:]).sum(axis=-1)

    def summed_moment(self, order: int, origin: Any) -> Any:
        origin = with_nodes(origin)
        constant = with_nodes(self._log_constant)
        rule = self._terms(*self._window, self._reaches_top)
        return sum(
            (np.exp(log_terms - constant) * (y - origin) ** order).sum(axis=-1)
            for y, log_terms in rule
        )


@dataclass(eq=False)
class DoubleBinomial(DoublePoisson):
    """The same for the binomial distribution, whose probability of success is `centre`."""

    trials: Number

    def _log_kernel(self, y: Number, expand: xp.Function) -> Number:
        trials = expand(self.trials)
        precision = expand(self.dispersion.reciprocal)
        log_trials = xp.log(xp.maximum(trials, 1e-300))
        successes = _term(y, log_trials + expand(self.centre.log), precision)
        log_rate = log_trials + expand(self.centre.complement.log)
        return successes + _term(trials - y, log_rate, precision)

    def _parent(self) -> tuple[Number, Number, Number]:
        mean = self.trials * self.centre.value
        return mean, mean * self.centre.complement.value, self.trials
