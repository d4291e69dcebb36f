"""The log probability of an interval, differentiable, however narrow or wide it is.

Where the density is smooth across the interval it is integrated by Lobatto's rule, since a
difference of cdfs would cancel. Elsewhere the probability comes from the tails beyond the two ends.
Each method is run on its own elements alone, so the tails cost nothing until a scale shrinks.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import laguerre, legendre

from bayes_gest.arrays import is_symbolic, namespace
from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution
from bayes_gest.families.distributions.symmetric import Normal
from bayes_gest.families.jets import Jet
from bayes_gest.families.special import log_ndtr
from bayes_gest.families.support import Support
from bayes_gest.families.tails import NOTHING, finite, outer_tail

type Predictors = Mapping[str, Number]

_DEGREE = legendre.Legendre.basis(6)
_POINTS = np.r_[-1.0, _DEGREE.deriv().roots().real, 1.0]
_FRACTIONS = (1 + _POINTS) / 2
_WEIGHTS = 1 / (42 * _DEGREE(_POINTS) ** 2)
# While the log density's Legendre coefficients of degree 1 to 6 lie within the ellipsoid of these
# radii, the rule errs by about 1e-6, or 1e-4 at a cusp. A normal's interval may be 3 sd wide.
_RADII = np.array([3.0, 0.7, 0.1, 0.02, 3e-3, 1e-3])
_ROUGHNESS = np.linalg.inv(legendre.legvander(_POINTS, 6))[1:] / _RADII[:, None]
_LAGUERRE = [(x[:, None, None], weights) for x, weights in map(laguerre.laggauss, (4, 7))]
_THIN = 1e-4
"""Across fewer standard deviations than this, a normal density is as good as constant."""
_LEAST_DIFFERENCE = 1e-5
"""Cdfs lose digits further out: near 1 they cancel, and SciPy's gamma errs at huge shapes."""


class ContinuousFamily(NamedTuple):
    """A continuous family, as functions of its predictors."""

    distribution: Callable[[Predictors], Distribution]
    scale: Callable[[Predictors, Number], Number]
    """A rough scale of a distribution on the real line, as seen from some value."""
    support: Support


class _Intervals(NamedTuple):
    """The ends, and the predictors, which broadcast with them."""

    lower: Number
    upper: Number
    predictors: Predictors

    def at(self, chosen: Any, shape: Any) -> "_Intervals":
        """Pick some elements of this shape. A predictor that is one number stays so."""
        predictors = {
            name: x if _is_single(x) else _pick(x, chosen, shape)
            for name, x in self.predictors.items()
        }
        lower = _pick(self.lower, chosen, shape)
        return _Intervals(lower, _pick(self.upper, chosen, shape), predictors)

    def held(self) -> "_Intervals":
        """Hold the predictors fixed when differentiating."""
        return self._replace(predictors={k: xp.constant(x) for k, x in self.predictors.items()})


def log_interval(
    family: ContinuousFamily, lower: Number, upper: Number, predictors: Predictors
) -> Number:
    """Return log P(lower < Y < upper), for ends inside the support. In a graph they are vectors."""
    intervals = _Intervals(lower, upper, predictors)
    closed_form = _normal_closed_form(family.distribution(predictors), lower, upper)
    if closed_form is not None:
        return closed_form
    log_densities = _log_densities(family, intervals.held())
    is_smooth = (_combine(_ROUGHNESS, log_densities) ** 2).sum(axis=0) < 1
    shape = is_smooth.shape
    if xp.is_plain(lower, *predictors.values()):
        result = np.asarray(_integrate(log_densities, upper - lower))
        if not is_smooth.all():
            result[~is_smooth] = _from_cdfs(family, intervals.at(~is_smooth, shape))
        return result
    smooth = intervals.at(is_smooth, shape)
    integral = _integrate(_log_densities(family, smooth), smooth.upper - smooth.lower)
    result = _place(integral, is_smooth)
    if is_symbolic(is_smooth) or not is_smooth.all():
        result = result + _place(_from_tails(family, intervals.at(~is_smooth, shape)), ~is_smooth)
    return result


def _normal_closed_form(distribution: Distribution, lower: Number, upper: Number) -> Number:
    """Return the closed form if Y is an increasing function of a normal, and otherwise None."""
    while found := distribution.underlying(lower):
        upper = distribution.underlying(upper)[1]  # type: ignore[index]
        distribution, lower = found
    if not isinstance(distribution, Normal):
        return None
    middle = (lower + upper) / 2
    width = upper - lower
    # By symmetry the interval lies mostly below 0, where the cdf keeps its digits.
    middle = xp.where(middle > 0, -middle, middle)
    is_thin = width < _THIN
    half_width = xp.where(is_thin, _THIN, width) / 2
    above = log_ndtr(middle + half_width)
    wide = above + xp.log1mexp(log_ndtr(middle - half_width) - above)
    return xp.where(is_thin, distribution.log_density(middle) + xp.log(width), wide)


def _log_densities(family: ContinuousFamily, intervals: _Intervals) -> Number:
    """Return the log density at the rule's nodes, which lie along a new first axis."""
    lower, upper, predictors = intervals
    if not is_symbolic(lower):
        ndim = max(np.ndim(xp.constant(x)) for x in (lower, *predictors.values()))
        nodes = lower + (upper - lower) * _FRACTIONS.reshape(-1, *[1] * ndim)
        return family.distribution(predictors).log_density(nodes)
    # Laid end to end, the nodes take one loop in vector instructions.
    nodes = pt.concatenate([lower + (upper - lower) * share for share in _FRACTIONS])
    repeated = {
        name: x if _is_single(x) else pt.concatenate([x] * len(_FRACTIONS))
        for name, x in predictors.items()
    }
    return (
        family.distribution(repeated).log_density(nodes).reshape((len(_FRACTIONS), lower.shape[0]))
    )


def _integrate(log_densities: Number, width: Number) -> Number:
    """Return the log of the integral by the Gauss-Lobatto rule."""
    middle = xp.constant(log_densities)[len(_FRACTIONS) // 2]
    return middle + xp.log(_combine(_WEIGHTS, xp.exp(log_densities - middle)) * width)


def _from_cdfs(family: ContinuousFamily, intervals: _Intervals) -> np.ndarray:
    """Subtract the cdfs, which have no derivatives but are far cheaper than the tails."""
    ends = np.stack([intervals.lower, intervals.upper])
    below, above = family.distribution(intervals.predictors).cdf(ends)
    result = np.log(above - below)
    is_lost = ~(above - below > _LEAST_DIFFERENCE)
    if is_lost.any():
        result[is_lost] = _from_steep_tails(family, intervals.at(is_lost, is_lost.shape))
    return np.where(result > NOTHING / 2, result, -np.inf)


def _from_steep_tails(family: ContinuousFamily, intervals: _Intervals) -> np.ndarray:
    """Integrate nearly exponential tails by Gauss-Laguerre; pass the others to `_from_tails`.

    A filter asks mostly about intervals that are far out, and this takes a tenth of the nodes.
    """
    distribution = family.distribution(intervals.predictors)
    ends = np.stack([intervals.lower, intervals.upper])
    log_densities = distribution.log_density(ends)
    # The step leads outwards, and is short beside the distance over which the density falls.
    fall = log_densities[0] - log_densities[1]
    step = 1e-2 * np.sign(fall) * (ends[1] - ends[0]) / (1 + np.abs(fall))
    rate = (log_densities - distribution.log_density(ends + step)) / step
    coarse, fine = (
        np.tensordot(
            weights, np.exp(distribution.log_density(ends + x / rate) - log_densities + x), 1
        )
        for x, weights in _LAGUERRE
    )
    tails = log_densities + np.log(fine / np.abs(rate))
    result = tails.max(axis=0) + xp.log1mexp(-np.abs(tails[0] - tails[1]))
    is_steep = ((np.abs(coarse / fine - 1) < 1e-5) & (rate * step > 0)).all(axis=0)
    # Ends that are close share nearly all of a tail, whose error their difference would magnify.
    is_unresolved = ~(is_steep & (np.abs(tails[0] - tails[1]) > 1))
    if is_unresolved.any():
        result[is_unresolved] = _from_tails(
            family, intervals.at(is_unresolved, is_unresolved.shape)
        )
    return np.asarray(result)


def _from_tails(family: ContinuousFamily, intervals: _Intervals) -> Number:
    """Take each end's tail on its side away from the mode, so that neither is near 1."""
    ends = xp.with_nodes(namespace(intervals.lower).stack([intervals.lower, intervals.upper]))
    predictors = {name: xp.with_nodes(x) for name, x in intervals.predictors.items()}
    held = {name: xp.constant(x) for name, x in predictors.items()}
    distribution, log_continuous_mass = family.distribution(predictors).without_atoms()
    fixed, _ = family.distribution(held).without_atoms()
    tails, directions = outer_tail(
        distribution, fixed, ends, family.support, family.scale(held, ends)
    )
    tails = finite(tails)
    first = _pick(tails, 0, ends.shape)
    second = _pick(tails, 1, ends.shape)
    smaller = xp.minimum(first, second)
    larger = xp.maximum(first, second)
    # The mode lies between the ends, or on one side of both. A trough between them overlaps tails.
    both = xp.logaddexp(first, second)
    is_around = directions[0] < directions[1]
    is_trough = directions[0] > directions[1]
    whole = xp.where(is_around, 0.0, xp.where(is_trough, both, larger))
    excluded = xp.where(is_around, both, xp.where(is_trough, 0.0, smaller))
    return xp.without_nodes(
        log_continuous_mass + whole + xp.log1mexp(xp.minimum(excluded - whole, -1e-100))
    )


def _is_single(x: Number) -> bool:
    if is_symbolic(x):
        return all(x.type.broadcastable)
    return np.ndim(xp.constant(x)) == 0


def _combine(weights: np.ndarray, x: Number) -> Number:
    """Take weighted sums over the first axis."""
    if isinstance(x, Jet):
        return x.map(lambda term: np.tensordot(weights, term, 1))
    if is_symbolic(x):
        return (weights[..., None] * x).sum(axis=-2)
    return np.tensordot(weights, x, 1)


def _pick(x: Number, chosen: Any, shape: Any) -> Number:
    if isinstance(x, Jet):
        return x.map(lambda term: _pick(term, chosen, shape))
    if is_symbolic(x):
        return x[chosen.nonzero() if is_symbolic(chosen) else chosen]
    return np.broadcast_to(x, shape)[chosen]


def _place(x: Number, chosen: Any) -> Number:
    """Invert `_pick`, with 0 at the other elements."""
    if isinstance(x, Jet):
        return x.map(lambda term: _place(term, chosen))
    if is_symbolic(x):
        return pt.zeros(chosen.shape)[chosen.nonzero()].set(x)
    result = np.zeros(chosen.shape)
    result[chosen] = x
    return result
