"""Distributions whose cdf, draws or moments have no closed form, and come from the density."""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from bayes_gest.errors import NumericalError
from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.grid import QuadratureGrid, check_mass

LONG_SUM = 1024
"""Beyond this count, a smooth probability function is integrated rather than summed."""

_CHUNK = 4096


def map_arrays(item: Any, function: Callable[[np.ndarray], Any]) -> Any:
    """Return a distribution, or a part of one, with a function applied to each of its arrays."""
    if isinstance(item, np.ndarray):
        return function(item) if item.ndim else item
    if isinstance(item, tuple):
        return tuple(map_arrays(part, function) for part in item)
    if is_dataclass(item) and not isinstance(item, type):
        parts = {f.name: map_arrays(getattr(item, f.name), function) for f in fields(item)}
        return replace(item, **parts)
    return item


def shape_of(distribution: Distribution) -> Shape:
    """Return the shape to which the distribution's parameters broadcast."""
    shapes: list[Shape] = []
    map_arrays(distribution, lambda array: shapes.append(array.shape))
    return np.broadcast_shapes(*shapes)


def take[L: Distribution](distribution: L, shape: Shape, index: Any) -> L:
    """Return the distribution of some elements, by their flat positions in `shape`."""
    return map_arrays(distribution, lambda array: np.broadcast_to(array, shape).flat[index])


def in_chunks[L: Distribution](distribution: L, function: Callable[..., Any], *arrays: Any) -> Any:
    """Return function(distribution, *arrays), called on short vectors to bound its memory."""
    shape = np.broadcast_shapes(shape_of(distribution), *map(np.shape, arrays))
    result = np.empty(shape)
    for start in range(0, result.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        pieces = (np.broadcast_to(array, shape).flat[part] for array in arrays)
        result.flat[part] = function(take(distribution, shape, part), *pieces)
    return result


class Continuous(Distribution):
    """A continuous distribution, by quadrature wherever a subclass has nothing better."""

    def grid(self) -> QuadratureGrid:
        """Return the quadrature rule."""
        return QuadratureGrid(self.log_density, *self.limits)

    def moments(self) -> tuple[Any, Any]:
        """Return the mean and the variance."""
        grid = self.grid()
        mean, variance = grid.moments()
        for side in (-1, 1):
            mean = mean + np.where(grid.diverges(1, side), side * np.inf, 0.0)
        return mean, np.where(grid.diverges(2, -1) | grid.diverges(2, 1), np.inf, variance)

    def cdf(self, y: Any) -> Any:
        return in_chunks(self, lambda distribution, y: distribution.grid().cdf(y), y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return in_chunks(
            self, lambda distribution, u: distribution.grid().quantile(u), rng.random(shape)
        )

    def mean(self) -> Number:
        return in_chunks(self, lambda distribution: distribution.moments()[0])

    def variance(self) -> Number:
        return in_chunks(self, lambda distribution: distribution.moments()[1])


class Discrete(Distribution):
    """A distribution of counts, by summation wherever a subclass has nothing better."""

    first = 0
    """The smallest count."""
    smooth = True
    """Whether `log_density` is also smooth between the counts."""

    @property
    def always_zero(self) -> Number:
        """Where no other count is possible."""
        return np.False_

    def log_zero(self) -> Number:
        """Return log P(Y = 0), kept far enough below 0 for 1 - P(Y = 0) to be more than noise."""
        return xp.minimum(self.log_density(0.0), -1e-10)

    def cdf(self, y: Any) -> Any:
        return in_chunks(self, Discrete._summed_cdf, y)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        return in_chunks(self, Discrete._quantile, rng.random(shape))

    def mean(self) -> Number:
        return in_chunks(self, lambda distribution: distribution.summed_moment(1, 0.0))

    def variance(self) -> Number:
        return in_chunks(
            self, lambda distribution, mean: distribution.summed_moment(2, mean), self.mean()
        )

    def _summed_cdf(self, y: np.ndarray) -> np.ndarray:
        head = LONG_SUM // 4
        long = (y > LONG_SUM) & self.smooth
        last = np.where(long, head, y)
        total = np.zeros(y.size)
        active = np.arange(y.size)
        for counts in self._blocks(y.size):
            masses = np.exp(take(self, y.shape, active).log_density(counts))
            total[active] += np.where(counts <= last[active], masses, 0.0).sum(axis=0)
            converged = (total[active] > 1 - 1e-8) & (masses[-1] < 1e-20)
            active = active[(last[active] > counts[-1]) & ~converged]
            if not active.size:
                break
        if long.any():
            total[long] += take(self, y.shape, long)._integrated_sum(head, y[long])
        return total

    def _integrated_sum(self, after: float, last: np.ndarray) -> np.ndarray:
        """Return P(after < Y <= last) by the Euler-Maclaurin midpoint formula."""

        def slope(count: Any) -> Any:
            return np.exp(self.log_density(count + 1.0)) - np.exp(self.log_density(count + 0.0))

        integral = QuadratureGrid(self.log_density, after + 0.5, last + 0.5).mass
        return integral - (slope(last) - slope(after)) / 24

    def summed_moment(self, order: int, origin: Any) -> Any:
        """Return E (Y - origin)^order, for parameters that are vectors."""
        size = max(np.size(origin), int(np.prod(shape_of(self))))
        mass = total = 0.0
        for counts in self._blocks(size):
            masses = np.exp(self.log_density(counts))
            terms = masses * (counts - origin) ** order
            mass = mass + masses.sum(axis=0)
            total = total + terms.sum(axis=0)
            remainder = terms[-1] * counts[-1]
            falling = (masses[-1] <= masses[-2]) & (mass > 1e-200)
            complete = mass > 1 - 1e-6
            converged = falling & (remainder <= np.where(complete, 1e-10, 1e-100) * total)
            if np.all(converged):
                break
        check_mass(mass)
        return total

    def _blocks(self, size: int) -> Iterator[np.ndarray]:
        """Yield successive columns of counts, to broadcast against `size` elements."""
        start = self.first
        while start < 2**23:
            width = min(max(start // 2, 8), max(2**18 // max(size, 1), 8))
            yield np.arange(start, start + width, dtype=float)[:, None]
            start += width
        raise NumericalError(
            "The sum over this family's probabilities does not settle. Either they do not add up "
            "to 1, or the counts are too large or too heavy-tailed to sum."
        )

    def _quantile(self, probability: np.ndarray) -> np.ndarray:
        """Bracket by doubling, then bisect: cdf(lower) < probability <= cdf(upper) throughout."""
        lower, upper = np.full((2, probability.size), [[self.first - 1.0], [np.inf]])
        reached = np.zeros(probability.size)
        active = np.arange(probability.size)
        while active.size:
            low = lower[active]
            high = upper[active]
            open_ended = np.isinf(high)
            trial = np.where(open_ended, 2 * low + 2, np.floor((low + high) / 2))
            cdf = take(self, probability.shape, active).cdf(trial)
            # Rounding can leave a sum's limit just short of the probability sought.
            stalled = open_ended & (cdf > 1 - 1e-6) & (cdf <= reached[active])
            past = (cdf >= probability[active]) | stalled
            lower[active] = np.where(past, low, trial)
            upper[active] = np.where(past, trial, high)
            reached[active] = cdf
            if not np.all(np.isfinite(cdf) & (trial < 1e300)):
                raise NumericalError("This family's probabilities do not add up to 1.")
            active = active[upper[active] - lower[active] > np.maximum(1, 1e-15 * lower[active])]
        return upper
