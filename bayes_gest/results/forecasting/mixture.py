"""The forecast of one response at one time, as a mixture of closed-form distributions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayes_gest.arrays import Array, Values
from bayes_gest.structure.forecasting.emissions import ResponseFamily, evaluation_cost

_MOST_ITERATIONS = 200
_PROBIT_TOLERANCE = 1e-8
_MOST_COUNTS = 200
"""The most whole numbers to sum over. A wider count is integrated as if it were continuous."""
_TAIL_DEPTH = 16.0
"""A tail is followed until its probability has fallen by this much in the logarithm."""
_LEAST_PROBABILITY = 1e-11
"""One minus a cdf has few digits left below this."""
_PANEL_LEVELS = np.array([0, 0.002, 0.01, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.99, 0.998, 1])


class Components(NamedTuple):
    """K members of one distribution: its ``parameters`` and their ``weights``, each (K,)."""

    distribution: ResponseFamily
    parameters: Values
    weights: Array

    @classmethod
    def merged(cls, distribution: ResponseFamily, parameters: Values, each: float) -> "Components":
        """Merge the equal ones among members that ``each`` have the same weight."""
        columns = np.array(list(parameters.values()))
        columns = columns[:, np.lexsort(columns)]
        starts = np.flatnonzero(np.r_[True, (columns[:, 1:] != columns[:, :-1]).any(axis=0)])
        counts = np.diff(starts, append=columns.shape[1])
        distinct = dict(zip(parameters, columns[:, starts], strict=True))
        return cls(distribution, distinct, each * counts)


class Mixture:
    """A mixture. Its ``draws`` (N,) only give starting brackets and ranges of integration."""

    def __init__(self, components: Sequence[Components], draws: Array) -> None:
        self.components = components
        self.draws = np.sort(draws)
        self.discrete = all(part.distribution.discrete for part in components)

    @property
    def cost(self) -> int:
        """Roughly how many normal cdfs take as long as one value of this cdf."""
        return sum(
            evaluation_cost(part.distribution) * len(part.weights) for part in self.components
        )

    def cdf(self, values: ArrayLike) -> Array:
        """Return P(Y <= y) for each of some values."""
        column = np.asarray(values, float)[:, None]
        shares = [
            part.distribution.cdf(column, **part.parameters) @ part.weights
            for part in self.components
        ]
        return np.minimum(np.sum(shares, axis=0), 1.0)

    def cdf_below(self, values: ArrayLike) -> Array:
        """Return P(Y < y) for each of some values."""
        column = np.asarray(values, float)[:, None]
        shares = [
            part.distribution.cdf_below(column, **part.parameters) @ part.weights
            for part in self.components
        ]
        return np.minimum(np.sum(shares, axis=0), 1.0)

    @np.errstate(all="ignore")
    def quantiles(self, levels: Array, tolerance: float | Array = _PROBIT_TOLERANCE) -> Array:
        """Return the least value whose cdf reaches each level.

        The search is by false position on the probit scale, where a normal cdf is a line. Every
        third step bisects, so that it also ends on a jump or a flat stretch.
        """
        target = ndtri(levels)
        ends, gaps = self._bracket(levels)
        resolution = 1.0 if self.discrete else 1e-10 * (ends[1] - ends[0])
        resolution = np.maximum(resolution, 4 * np.spacing(np.abs(ends).max(axis=0)))
        active = np.arange(len(levels))
        for iteration in range(_MOST_ITERATIONS):
            active = active[(ends[1] - ends[0] > resolution)[active]]
            if not len(active):
                break
            lower, upper = ends[:, active]
            share = gaps[0, active] / (gaps[0, active] - gaps[1, active])
            bisects = ~((share > 0) & (share < 1)) | (iteration >= 4 and iteration % 3 == 1)
            trial = lower + np.where(bisects, 0.5, share) * (upper - lower)
            if self.discrete:
                trial = np.clip(np.round(trial), lower + 1, upper - 1)
            gap = ndtri(self.cdf(trial)) - target[active]
            is_found = (np.abs(gap) < np.broadcast_to(tolerance, len(levels))[active]) & (
                not self.discrete
            )
            side = ((gap >= 0) | is_found).astype(int)
            ends[side, active] = trial
            gaps[side, active] = gap
            active = active[~is_found]
        return np.asarray(ends[1])

    def _bracket(self, levels: Array) -> tuple[Array, Array]:
        """Return values (2, levels) that bracket each quantile, and probit(cdf) - probit(level)."""
        count = len(self.draws)
        margin = 2 * np.sqrt(levels * (1 - levels) * count) + 1
        positions = np.clip(levels * count + np.array([[-1], [1]]) * margin, 0, count - 1)
        ends = self.draws[positions.astype(int)]
        scale = np.ptp(self.draws[[count // 20, -1 - count // 20]]) or np.ptp(self.draws) or 1.0
        widths = np.maximum(ends[1] - ends[0], 1.0 if self.discrete else 0.01 * scale)
        # A value with a probability of its own is then bracketed at once.
        ends[0] = ends[0] - 1 if self.discrete else np.nextafter(ends[0], -np.inf)
        gaps = ndtri(self.cdf(ends.ravel())).reshape(ends.shape) - ndtri(levels)
        for side, direction in enumerate((-1, 1)):
            for iteration in range(_MOST_ITERATIONS):
                short = np.flatnonzero((gaps[side] >= 0) != side)
                if not len(short):
                    break
                ends[1 - side, short] = ends[side, short]
                gaps[1 - side, short] = gaps[side, short]
                ends[side, short] += direction * widths[short] * 3.0**iteration
                gaps[side, short] = ndtri(self.cdf(ends[side, short])) - ndtri(levels[short])
        return ends, gaps

    def tail(self, share: float, side: int) -> tuple[Array, Array]:
        """Return values and weights for means over the lower (-1) or upper (1) tail of a share.

        The values run outwards from the tail's quantile, which is the first. The integral is over
        the log of the tail's probability, in which a power tail decays exponentially.
        """

        def quantiles(beyond: Array, tolerance: float | Array = _PROBIT_TOLERANCE) -> Array:
            return self.quantiles(beyond if side < 0 else 1 - beyond, tolerance)

        depth = float(np.clip(np.log(share / _LEAST_PROBABILITY), 1.0, _TAIL_DEPTH))
        limit, last = quantiles(share * np.exp([0.0, -depth]))
        if self.discrete and abs(last - limit) < _MOST_COUNTS:
            values = limit + side * np.arange(abs(last - limit) + 1)
            beyond = self.cdf_below(values[:-1]) if side < 0 else 1 - self.cdf(values[:-1])
            return values, -np.diff(np.r_[share, beyond, 0.0]) / share
        nodes, weights = _gauss_legendre(depth * np.array([0, 0.125, 0.375, 1]), 5)
        weights = np.r_[0.0, weights * np.exp(-nodes), np.exp(-depth)]
        # A node needs only the precision that its weight passes on to a mean.
        values = quantiles(
            share * np.exp(-nodes), np.minimum(_PROBIT_TOLERANCE / weights[1:-1], 1e-3)
        )
        return np.r_[limit, values, last], weights / weights.sum()

    def crps(self, observed: float, lower: float, upper: float) -> float:
        """Integrate the squared error of the cdf, between limits beyond which none is recorded."""
        edges = np.quantile(self.draws, _PANEL_LEVELS, method="inverted_cdf")
        # Evenly spaced edges split the wide panel that lies between two modes.
        edges = np.r_[edges, np.linspace(edges[2], edges[-3], 7), observed]
        edges = np.unique(np.clip(edges, lower, upper))
        if self.discrete and edges[-1] - edges[0] < _MOST_COUNTS:
            nodes = np.arange(np.ceil(max(edges[0] - 3, lower)), min(edges[-1] + 3, upper))
            weights = np.ones(len(nodes))
        else:
            nodes, weights = _gauss_legendre(edges, 4)
        return float((self.cdf(nodes) - (nodes >= observed)) ** 2 @ weights)

    def jumps(self) -> Array:
        """Return P(Y < y) and P(Y <= y), (2, k), at values with a probability of their own."""
        if self.discrete and np.ptp(self.draws) < _MOST_COUNTS:
            cdf = self.cdf(np.arange(self.draws[0] - 4, self.draws[-1] + 4))
            return np.array([cdf[:-1], cdf[1:]])
        if self.discrete:
            return np.zeros((2, 0))
        values = np.unique(self.draws[1:][np.diff(self.draws) == 0])
        return np.array([self.cdf_below(values), self.cdf(values)])


def _gauss_legendre(edges: Array, order: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a rule on each panel between some edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
