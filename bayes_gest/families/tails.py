"""The log probability of a tail, differentiable, and accurate however far out it lies.

Whichever tail leads away from the mode is integrated, or summed, and the other is its complement.
The nodes follow the density's own rate of decay, and are held fixed when differentiating.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import namespace
from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution
from bayes_gest.families.distributions.symmetric import Symmetric
from bayes_gest.families.support import Support

type LogIntegrand = Callable[[Number], Number]
"""A log integrand, at nodes along the last axis."""

_COARSE = np.arange(-20.0, 10.1, 2.5)
_U = np.linspace(-3.15, 3.4, 88)
# The nodes are closest a little past the integrand's centre, where a light tail falls fastest.
_FINE = 0.8 + 2.2 * np.sinh(_U)
_LOG_WEIGHTS = np.log(2.2 * np.cosh(_U) * (_U[1] - _U[0]))
_TERMS = 32
NOTHING = -1e300
"""Stands for the log of 0."""
SHORT_OF_END = 2
"""A side times this asks for the tail without the least or the greatest value."""


def finite(x: Number) -> Number:
    """Put a huge negative number in place of a log that is not finite."""
    return xp.where((x > NOTHING) & (x < np.inf), x, NOTHING)


def _log_sum(terms: Number) -> Number:
    return xp.with_nodes(xp.log_sum(terms))


def _integral(log_integrand: LogIntegrand, fixed: LogIntegrand, centre: Number) -> Number:
    """Return the log of an integral over t, the log of a distance.

    ``fixed`` is ``log_integrand`` with its parameters held constant. Its values on a coarse grid
    about ``centre`` say where to put the nodes.
    """
    coarse = finite(fixed(centre + _COARSE))
    mean_offset = (xp.exp(coarse - _log_sum(coarse)) * _COARSE).sum(axis=-1)
    t = centre + xp.with_nodes(mean_offset) + _FINE
    # A node where the density has vanished would give derivatives that are not numbers.
    fine = finite(fixed(t))
    is_used = fine > _log_sum(fine) - 50
    safe_t = xp.where(is_used, t, centre + _COARSE[0])
    return _log_sum(xp.where(is_used, log_integrand(safe_t) + _LOG_WEIGHTS, NOTHING))


def _tail_on_side(log_outer: Number, direction: Number, side: int) -> Number:
    """Return the log tail on ``side``: the one in ``direction``, or else its complement."""
    log_outer = xp.minimum(log_outer, -1e-300)
    return xp.branch(direction * side > 0, log_outer, -1.0, lambda x: x, xp.log1mexp)


def beyond(log_density: LogIntegrand, y: Number, side: int) -> Number:
    """Return a log tail of a standardised density, integrating away from any cusp at 0."""
    direction = xp.where(y < 0, -1.0, 1.0)

    def log_integrand(t: Number) -> Number:
        return log_density(y + direction * xp.exp(t)) + t

    log_outer = _integral(log_integrand, lambda t: xp.constant(log_integrand(t)), 0 * direction)
    return _tail_on_side(log_outer, direction, side)


class _TailPoint(NamedTuple):
    """A value ``y`` under a continuous ``distribution``, and as ``start`` under ``fixed``."""

    distribution: Distribution
    fixed: Distribution
    y: Number
    start: Number
    limits: tuple[float, float]
    scale: Number


def _innermost(
    distribution: Distribution, fixed: Distribution, y: Number, support: Support, scale: Number
) -> _TailPoint:
    """Undo every increasing function by which the distribution was made from another."""
    start = y
    limits = (support.lower, support.upper)
    while underlying := distribution.underlying(y):
        distribution, y = underlying
        fixed, start = fixed.underlying(start)  # type: ignore[misc]
        limits = distribution.limits
        scale = 1.0
    return _TailPoint(distribution, fixed, y, start, limits, scale)


def _away_from_mode(point: _TailPoint) -> tuple[Number, Number]:
    """Integrate the density on the side where it falls. Returns the log, and the side."""
    distribution, fixed, y, start, (lower, upper), scale = point

    def log_density(distribution: Distribution, y: Number, shift: Number) -> Number:
        """Return the log-density of the log or the logit of y, this far along."""
        if lower == -np.inf:
            return distribution.log_density(y + shift)
        x = xp.log(y - lower) + shift - (xp.log(upper - y) if upper < np.inf else 0.0)
        log_y, log_rest = (-xp.softplus(-x), -xp.softplus(x)) if upper < np.inf else (x, 0.0)
        shifted = lower + xp.exp(log_y)
        inside = (xp.constant(shifted) > lower) & (xp.constant(shifted) < upper)
        return xp.where(inside, distribution.log_density(shifted) + log_y + log_rest, NOTHING)

    scale = scale if lower == -np.inf else 1.0
    direction = xp.where(
        log_density(fixed, start, 1e-6 * scale) < log_density(fixed, start, -1e-6 * scale),
        1.0,
        -1.0,
    )
    log_outer = _integral(
        lambda t: log_density(distribution, y, direction * xp.exp(t)) + t,
        lambda t: log_density(fixed, start, direction * xp.exp(t)) + t,
        xp.log(scale) + 0 * direction,
    )
    return log_outer, direction


def _continuous(
    distribution: Distribution,
    fixed: Distribution,
    y: Number,
    side: int,
    support: Support,
    scale: Number,
) -> Number:
    point = _innermost(distribution, fixed, y, support, scale)
    if (closed := point.distribution.log_tail(point.y, side)) is not None:
        return closed
    log_outer, direction = _away_from_mode(point)
    for atom in support.atoms:
        log_mass = point.distribution.log_density(atom + 0 * point.start)
        log_outer = xp.where(
            direction * (atom - point.start) > 0, xp.logaddexp(log_outer, log_mass), log_outer
        )
    return _tail_on_side(log_outer, direction, side)


def outer_tail(
    distribution: Distribution, fixed: Distribution, y: Number, support: Support, scale: Number
) -> tuple[Number, Number]:
    """Return the log of the tail that leads from y away from the centre, and its side, -1 or 1.

    The distribution has no atoms. The arguments are as for `log_tail`.
    """
    point = _innermost(distribution, fixed, y, support, scale)
    if isinstance(point.distribution, Symmetric):
        direction = xp.where(point.start < 0, -1.0, 1.0)
        if (closed := point.distribution.log_tail(point.y * direction, 1)) is not None:
            return closed, direction
    if (above := point.distribution.log_tail(point.y, 1)) is None:
        return _away_from_mode(point)
    below = point.distribution.log_tail(point.y, -1)
    return xp.minimum(below, above), xp.where(below > above, 1.0, -1.0)


def _sum_up_to(distribution: Distribution, first: float, last: Number) -> Number:
    counts = namespace(last).arange(first, last.max() + 1)
    return _log_sum(
        xp.where(counts <= last, distribution.log_density(xp.minimum(counts, last)), NOTHING)
    )


def _discrete(
    distribution: Distribution, fixed: Distribution, y: Number, side: int, first: float, top: Number
) -> Number:
    last = y - int(side > 0)  # the tails are the counts up to this, and those after it
    inner = xp.maximum(xp.minimum(last, top - 1), first)
    is_up = (fixed.log_density(xp.minimum(inner + 1, top)) < fixed.log_density(inner)) & (
        last > first
    )
    is_up = is_up | (last >= top)
    direction = xp.where(is_up, 1.0, -1.0)
    start = xp.where(is_up, last + 1, last)
    size = xp.where(is_up, xp.minimum(top, 1e15) - last, last - first + 1)
    is_long = size > _TERMS + 2
    k = np.arange(_TERMS + 1.0)
    # The first counts and the last are summed, and the rest integrated (Euler-Maclaurin).
    log_weights = xp.where(is_long, np.r_[np.zeros(_TERMS - 1), np.log([23 / 24, 1 / 24])], 0.0)
    is_used = k < size - 1
    end = xp.where(is_up, top, first)
    near = distribution.log_density(xp.where(is_used, start + direction * k, inner)) + log_weights
    has_end = (size > 0) & (end < np.inf)
    log_summed = xp.logaddexp(
        _log_sum(xp.where(is_used, near, NOTHING)),
        xp.where(has_end, distribution.log_density(xp.where(has_end, end, inner)), NOTHING),
    )
    length = xp.maximum(size - _TERMS - 1, 1.0)

    def log_integrand(distribution: Distribution, t: Number) -> Number:
        log_share = -xp.softplus(t - xp.log(length))
        count = xp.where(is_long, start + direction * (_TERMS - 0.5 + xp.exp(t + log_share)), inner)
        return distribution.log_density(count) + t + 2 * log_share

    log_integrated = _integral(
        lambda t: log_integrand(distribution, t),
        lambda t: log_integrand(fixed, t),
        12.0 + 0 * direction,
    )
    return _tail_on_side(
        xp.where(is_long, xp.logaddexp(log_summed, log_integrated), log_summed), direction, side
    )


def _short_of_end(
    distribution: Distribution,
    fixed: Distribution,
    y: Number,
    side: int,
    support: Support,
    trials: Number,
    scale: Number,
    is_short: bool,
) -> Number:
    """Return a log tail without the probability of its end. For counts that is the lower one."""
    if not support.discrete:
        inner, log_share = distribution.without_atoms()
        between = replace(support, atoms=())
        return log_share + _continuous(inner, fixed.without_atoms()[0], y, side, between, scale)
    if is_short:
        return _sum_up_to(distribution, support.lower + 1, y)
    tail = log_tail(distribution, fixed, y, side, support, trials, scale)
    least = distribution.log_density(support.lower + 0 * y)
    return tail + xp.log1mexp(xp.minimum(least - tail, -1e-15))


def log_tail(
    distribution: Distribution,
    fixed: Distribution,
    y: Number,
    side: int,
    support: Support,
    trials: Number,
    scale: Number,
    most: float = np.inf,
) -> Number:
    """Return log P(Y <= y) for a ``side`` of -1, or log P(Y >= y) for 1. See also `SHORT_OF_END`.

    Everything has a last axis of length 1, for the nodes. ``fixed`` is ``distribution`` with its
    parameters held constant, and ``scale`` a rough spread of a distribution on the real line.
    ``most`` bounds a y that is a graph.
    """
    most = np.max(y, initial=0.0) if xp.is_plain(y) else most
    is_short = bool(most < support.lower + 2 * _TERMS)  # few enough counts to sum
    if abs(side) == SHORT_OF_END:
        side //= SHORT_OF_END
        return _short_of_end(distribution, fixed, y, side, support, trials, scale, is_short)
    if support.discrete:
        if (closed := distribution.log_tail(y, side)) is not None:
            return closed
        if side < 0 and is_short:
            return _sum_up_to(distribution, support.lower, y)
        return _discrete(distribution, fixed, y, side, support.lower, support.top(trials))
    return _continuous(distribution, fixed, y, side, support, scale)
