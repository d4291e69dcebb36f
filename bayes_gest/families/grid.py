"""The cdf, quantiles and moments of a continuous distribution from its log-density alone."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.errors import NumericalError

type Elementwise = Callable[[Any], Any]

_NODES, _WEIGHTS = special.roots_sh_legendre(8)
# Panels are short next to the mode, where a density may have a cusp, and long far out.
_HALF = np.r_[1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3:2.5:0.2, 2.5:5:0.5, 5:10, 10:22:3, 22:71:8]
_EDGES = np.r_[-_HALF[::-1], 0.0, _HALF]


def bisect(is_past: Elementwise, lower: Any, upper: Any, steps: int) -> Any:
    """Return, elementwise, the point between the limits at which `is_past` turns true."""
    for _ in range(steps):
        middle = (lower + upper) / 2
        past = is_past(middle)
        lower = np.where(past, lower, middle)
        upper = np.where(past, middle, upper)
    return (lower + upper) / 2


class QuadratureGrid:
    """Gauss-Legendre panels for a batch of densities, each with one main mode.

    The interval (lower, upper) is mapped to the line (x) by a log or a logit, and the panels lie
    in u, where x = centre + scale sinh u. Nodes run along the first axis, so that they broadcast
    against the parameters. `around` gives the centre and scale; otherwise they are searched for.
    """

    def __init__(
        self,
        log_density: Elementwise,
        lower: Any,
        upper: Any,
        around: tuple[Any, Any] | None = None,
    ) -> None:
        self._log_density = log_density
        self._lower = lower
        self._upper = upper
        self._finite_ends = int(np.isfinite(lower).all()) + int(np.isfinite(upper).all())
        self._shape = np.shape(self._mapped_log_density(0.0))
        self._centre = self._find_mode() if around is None else around[0]
        self._scales = self._find_scales() if around is None else (around[1], around[1])

    @property
    def mass(self) -> Any:
        """The integral of the density over the interval."""
        return self._cumulative[-1]

    def cdf(self, y: Any) -> Any:
        """Return P(Y <= y), for y inside the interval."""
        check_mass(self.mass)
        step = self._inward(y) - self._centre
        u = np.clip(np.arcsinh(step / self._scale(step)), _EDGES[0], _EDGES[-1])
        panel = np.searchsorted(_EDGES[1:-1], u)
        return (self._mass_before(panel) + self._integral(_EDGES[panel], u)) / self.mass

    def quantile(self, probability: Any) -> Any:
        """Return the y at which the cdf has this value."""
        check_mass(self.mass)
        target = probability * self.mass
        panel = sum(target > total for total in self._cumulative[1:-1])
        start = _EDGES[panel]
        rest = target - self._mass_before(panel)
        u = bisect(lambda u: self._integral(start, u) > rest, start, _EDGES[panel + 1], 30)
        return self._outward(self._position(u))[0]

    def moments(self, function: Elementwise = lambda y: y) -> tuple[Any, Any]:
        """Return the mean and variance of a function of Y, supposing that they exist."""
        origin = function(self._outward(self._centre)[0])
        mass = first = second = 0.0
        for x, weights in self._panels():
            step = np.where(weights > 0, function(self._outward(x)[0]) - origin, 0.0)
            mass = mass + weights.sum(axis=0)
            first = first + (weights * step).sum(axis=0)
            second = second + (weights * step * step).sum(axis=0)
        check_mass(mass)
        return origin + first / mass, second / mass - (first / mass) ** 2

    def diverges(self, order: int, side: int) -> Any:
        """Tell whether the tail below (side -1) or above (1) makes E|Y|^order infinite."""
        if self._finite_ends == 0:
            near, far = (self._centre + self._scale(side) * side * reach for reach in (1e10, 1e12))
            growth = (order + 1) * np.log(100.0)
        elif self._finite_ends == 1 and side > 0:
            near = self._centre + 150.0
            far = self._centre + 200.0
            growth = order * 50.0
        else:
            return np.False_
        return self._mapped_log_density(far) - self._mapped_log_density(near) + growth > -1e-6

    def _outward(self, x: Any) -> tuple[Any, Any]:
        """Return y and log dy/dx."""
        if self._finite_ends < 2:
            return (self._lower + np.exp(x), x) if self._finite_ends else (x, 0.0)
        width = self._upper - self._lower
        log_slope = np.log(width) + special.log_expit(x) + special.log_expit(-x)
        return self._lower + width * special.expit(x), log_slope

    def _inward(self, y: Any) -> Any:
        if self._finite_ends < 2:
            return np.log(y - self._lower) if self._finite_ends else y
        return np.log(y - self._lower) - np.log(self._upper - y)

    def _mapped_log_density(self, x: Any) -> Any:
        """Return the log-density of x, with the Jacobian of the map."""
        y, log_slope = self._outward(x)
        log_density = self._log_density(y) + log_slope
        is_valid = (y > self._lower) & (y < self._upper) & (log_density < np.inf)
        return np.where(is_valid, log_density, -np.inf)

    def _find_mode(self) -> Any:
        trial = np.sinh(np.arange(-40.0, 41.0))
        log_densities = self._mapped_log_density(_along_first_axis(trial[1:-1], self._shape))
        index = log_densities.argmax(axis=0)
        highest = log_densities.max(axis=0)
        lower = trial[index]
        best = trial[index + 1]
        upper = trial[index + 2]
        for _ in range(60):
            left = (lower + best) / 2
            right = (best + upper) / 2
            log_densities = np.stack([highest, *self._mapped_log_density(np.stack([left, right]))])
            choice = log_densities.argmax(axis=0)
            highest = log_densities.max(axis=0)
            lower, best, upper = (
                np.choose(choice, options)
                for options in ((left, lower, best), (best, left, right), (right, best, upper))
            )
        return best

    def _find_scales(self) -> Any:
        """Return how far below and above the mode the log-density has fallen by 1."""
        sides = _along_first_axis(np.array([-1.0, 1.0]), self._shape)
        level = self._mapped_log_density(self._centre) - 1

        def fallen(log_step: Any) -> Any:
            return self._mapped_log_density(self._centre + sides * np.exp(log_step)) < level

        return np.exp(bisect(fallen, -45.0, 45.0, 16))

    def _scale(self, side: Any) -> Any:
        return np.where(side < 0, *self._scales)

    def _position(self, u: Any) -> Any:
        return self._centre + self._scale(u) * np.sinh(u)

    def _rule(self, start: Any, end: Any) -> tuple[Any, Any]:
        """Return the nodes x between two values of u, and the probability that each carries."""
        shape = np.broadcast_shapes(np.shape(end), self._shape)
        u = start + (end - start) * _along_first_axis(_NODES, shape)
        x = self._position(u)
        widths = (end - start) * _along_first_axis(_WEIGHTS, shape)
        return x, np.exp(self._mapped_log_density(x)) * self._scale(u) * np.cosh(u) * widths

    def _integral(self, start: Any, end: Any) -> Any:
        return self._rule(start, end)[1].sum(axis=0)

    def _panels(self) -> Iterator[tuple[Any, Any]]:
        return (self._rule(start, end) for start, end in pairwise(_EDGES))

    @cached_property
    def _cumulative(self) -> np.ndarray:
        masses = [weights.sum(axis=0) for _, weights in self._panels()]
        return np.cumsum([np.zeros(self._shape), *masses], axis=0)

    def _mass_before(self, panel: Any) -> Any:
        return self._cumulative[(panel, *np.indices(self._shape, sparse=True))]


def check_mass(mass: Any) -> None:
    """Refuse a numerical result whose total probability is not 1."""
    wrong = ~(np.abs(mass - 1) < 1e-4)
    if wrong.any():
        raise NumericalError(
            f"The total probability is {np.asarray(mass)[wrong][0]:.6g}, not 1, so the cdf, draws "
            "and moments cannot be computed. The density must include its normalising constant, "
            "have the stated support, and have neither jumps nor narrow, separate modes."
        )


def _along_first_axis(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return nodes.reshape(-1, *(1 for _ in shape))
