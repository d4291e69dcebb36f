"""The log probability of a tail, differentiable, and accurate however far out it lies.

Whichever tail leads away from the mode is integrated, or summed, and the other is its complement.
The nodes follow the density's own rate of decay, and are held fixed when differentiating.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.law import Law
from bayes_gest.families.laws.symmetric import Symmetric
from bayes_gest.families.support import Support

type Height = Callable[[Number], Number]
"""A log integrand, at nodes along the last axis."""

_COARSE = np.arange(-20.0, 10.1, 2.5)
_U = np.linspace(-3.15, 3.4, 88)
# The nodes are closest a little past the integrand's centre, where a light tail falls fastest.
_FINE = 0.8 + 2.2 * np.sinh(_U)
_LOG_WEIGHTS = np.log(2.2 * np.cosh(_U) * (_U[1] - _U[0]))
_TERMS = 32
NOTHING = -1e300
SHORT_OF_END = 2
"""A side times this asks for the tail without the least or the greatest value."""


def finite(x: Number) -> Number:
    """Put a huge negative number in place of a log that is not finite."""
    return xp.where((x > NOTHING) & (x < np.inf), x, NOTHING)


def _log_sum(terms: Number) -> Number:
    return xp.with_nodes(xp.log_sum(terms))


def _integral(height: Height, fixed: Height, centre: Number) -> Number:
    """Integrate over t, the log of a distance. ``fixed`` is ``height`` with nothing to vary."""
    coarse = finite(fixed(centre + _COARSE))
    t = centre + xp.with_nodes((xp.exp(coarse - _log_sum(coarse)) * _COARSE).sum(axis=-1)) + _FINE
    # A node where the density has vanished would give derivatives that are not numbers.
    trial = finite(fixed(t))
    is_used = trial > _log_sum(trial) - 50
    return _log_sum(
        xp.where(is_used, height(xp.where(is_used, t, centre + _COARSE[0])) + _LOG_WEIGHTS, NOTHING)
    )


def _wanted(found: Number, direction: Number, side: int) -> Number:
    found = xp.minimum(found, -1e-300)
    return xp.branch(direction * side > 0, found, -1.0, lambda x: x, xp.log1mexp)


def beyond(log_density: Height, y: Number, side: int) -> Number:
    """Return a log tail of a standard law, by integrating away from 0, where it may have a cusp."""
    direction = xp.where(y < 0, -1.0, 1.0)

    def height(t: Number) -> Number:
        return log_density(y + direction * xp.exp(t)) + t

    found = _integral(height, lambda t: xp.constant(height(t)), 0 * direction)
    return _wanted(found, direction, side)


class _Place(NamedTuple):
    """A value under a continuous law, and ``start``, the same under the law that is held fixed."""

    law: Law
    fixed: Law
    y: Number
    start: Number
    limits: tuple[float, float]
    scale: Number


def _innermost(law: Law, fixed: Law, y: Number, support: Support, scale: Number) -> _Place:
    """Undo every increasing function by which the law was made from another."""
    start = y
    limits = (support.lower, support.upper)
    while found := law.underlying(y):
        law, y = found
        fixed, start = fixed.underlying(start)  # type: ignore[misc]
        limits = law.limits
        scale = 1.0
    return _Place(law, fixed, y, start, limits, scale)


def _away_from_mode(place: _Place) -> tuple[Number, Number]:
    """Integrate the density on the side where it falls. Returns the log, and the side."""
    law, fixed, y, start, (lower, upper), scale = place

    def density(law: Law, y: Number, move: Number) -> Number:
        """Return the log-density of the log or the logit of y, this far along."""
        if lower == -np.inf:
            return law.log_density(y + move)
        x = xp.log(y - lower) + move - (xp.log(upper - y) if upper < np.inf else 0.0)
        log_y, log_rest = (-xp.softplus(-x), -xp.softplus(x)) if upper < np.inf else (x, 0.0)
        own = lower + xp.exp(log_y)
        inside = (xp.constant(own) > lower) & (xp.constant(own) < upper)
        return xp.where(inside, law.log_density(own) + log_y + log_rest, NOTHING)

    scale = scale if lower == -np.inf else 1.0
    direction = xp.where(
        density(fixed, start, 1e-6 * scale) < density(fixed, start, -1e-6 * scale), 1.0, -1.0
    )
    found = _integral(
        lambda t: density(law, y, direction * xp.exp(t)) + t,
        lambda t: density(fixed, start, direction * xp.exp(t)) + t,
        xp.log(scale) + 0 * direction,
    )
    return found, direction


def _continuous(
    law: Law, fixed: Law, y: Number, side: int, support: Support, scale: Number
) -> Number:
    place = _innermost(law, fixed, y, support, scale)
    if (closed := place.law.log_tail(place.y, side)) is not None:
        return closed
    found, direction = _away_from_mode(place)
    for atom in support.atoms:
        mass = place.law.log_density(atom + 0 * place.start)
        found = xp.where(direction * (atom - place.start) > 0, xp.logaddexp(found, mass), found)
    return _wanted(found, direction, side)


def outer_tail(
    law: Law, fixed: Law, y: Number, support: Support, scale: Number
) -> tuple[Number, Number]:
    """Return the log of the tail that leads from y away from the centre, and its side, -1 or 1.

    The law has no atoms. The arguments are as for `log_tail`.
    """
    place = _innermost(law, fixed, y, support, scale)
    if isinstance(place.law, Symmetric):
        direction = xp.where(place.start < 0, -1.0, 1.0)
        if (closed := place.law.log_tail(place.y * direction, 1)) is not None:
            return closed, direction
    if (above := place.law.log_tail(place.y, 1)) is None:
        return _away_from_mode(place)
    below = place.law.log_tail(place.y, -1)
    return xp.minimum(below, above), xp.where(below > above, 1.0, -1.0)


def _is_short(last: Number, first: float) -> bool:
    """Tell whether the counts from ``first`` to ``last`` are known, and few enough to sum."""
    return xp.is_plain(last) and bool(np.max(last) < first + 2 * _TERMS)


def _sum_up_to(law: Law, first: float, last: Number) -> Number:
    counts = np.arange(first, np.max(last) + 1)
    return _log_sum(xp.where(counts <= last, law.log_density(np.minimum(counts, last)), NOTHING))


def _discrete(law: Law, fixed: Law, y: Number, side: int, first: float, top: Number) -> Number:
    last = y - (side > 0)  # the tails are the counts up to this, and those after it
    if side < 0 and _is_short(last, first):
        return _sum_up_to(law, first, last)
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
    # The first counts and the last are summed, and the rest integrated by Euler and Maclaurin.
    weights = xp.where(is_long, np.r_[np.zeros(_TERMS - 1), np.log([23 / 24, 1 / 24])], 0.0)
    is_used = k < size - 1
    end = xp.where(is_up, top, first)
    near = law.log_density(xp.where(is_used, start + direction * k, inner)) + weights
    has_end = (size > 0) & (end < np.inf)
    found = xp.logaddexp(
        _log_sum(xp.where(is_used, near, NOTHING)),
        xp.where(has_end, law.log_density(xp.where(has_end, end, inner)), NOTHING),
    )
    length = xp.maximum(size - _TERMS - 1, 1.0)

    def height(law: Law, t: Number) -> Number:
        share = -xp.softplus(t - xp.log(length))
        count = xp.where(is_long, start + direction * (_TERMS - 0.5 + xp.exp(t + share)), inner)
        return law.log_density(count) + t + 2 * share

    rest = _integral(lambda t: height(law, t), lambda t: height(fixed, t), 12.0 + 0 * direction)
    return _wanted(xp.where(is_long, xp.logaddexp(found, rest), found), direction, side)


def _short_of_end(
    law: Law, fixed: Law, y: Number, side: int, support: Support, trials: Number, scale: Number
) -> Number:
    """Return a log tail without the probability of its end. For counts that is the lower one."""
    if not support.discrete:
        inner, log_share = law.without_atoms()
        between = replace(support, atoms=())
        return log_share + _continuous(inner, fixed.without_atoms()[0], y, side, between, scale)
    if _is_short(y, support.lower):
        return _sum_up_to(law, support.lower + 1, y)
    tail = log_tail(law, fixed, y, side, support, trials, scale)
    least = law.log_density(support.lower + 0 * y)
    return tail + xp.log1mexp(xp.minimum(least - tail, -1e-15))


def log_tail(
    law: Law, fixed: Law, y: Number, side: int, support: Support, trials: Number, scale: Number
) -> Number:
    """Return log P(Y <= y) for a ``side`` of -1, or log P(Y >= y) for 1. See also `SHORT_OF_END`.

    Everything has a last axis of length 1, for the nodes. ``fixed`` is the law with its parameters
    held, and ``scale`` a rough size of a law on the real line.
    """
    if abs(side) == SHORT_OF_END:
        return _short_of_end(law, fixed, y, side // SHORT_OF_END, support, trials, scale)
    if support.discrete:
        if (closed := law.log_tail(y, side)) is not None:
            return closed
        return _discrete(law, fixed, y, side, support.lower, support.top(trials))
    return _continuous(law, fixed, y, side, support, scale)
