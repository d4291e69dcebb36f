"""Hamilton's filter with the missing deviations on a grid, and the family's own density.

`gap_filter` fits a mixture of normals to the errors, which cannot follow a light tail far out, and
knows no limits or weights. This filter is slower, and assumes nothing of the errors.

A *node* is one value for each missing deviation among the last p. The filter carries the joint
probability of a node and a history. A missing time branches every node over a grid, and a lag that
drops out is summed over. So the result is exact to the grid's accuracy, unless so many lags are
missing at once that the nodes must be thinned.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.engines.markov.gaps import GapFiltered, Gaps
from bayes_gest.engines.markov.histories import lagged_regimes
from bayes_gest.kernels.markov import gaps as kernel

_GRID_POINTS = (161, 81, 41)
"""By whether one, two or more missing values are read at once."""
_MOST_DENSITIES = 2**18
"""How many one step may evaluate."""
_MOST_END_NODES = 200
_EVEN_WIDTH = 4.0
"""The grid is nearly even within this many of the least scale."""
_REACH = 30.0
"""It reaches this many of the greatest scale beyond where the next observations could pull it."""


class ErrorModel(NamedTuple):
    """The errors at one value of the parameters. Each array has the histories on its last axis."""

    of_missing: Callable[[Array], Array]
    """The log density of an error."""
    of_response: Callable[[int, Array], Array]
    """The log density of a step's recorded response, given the autoregression's sum."""
    cdf: Callable[[int, Array], Array] | None
    """Its distribution function, if the records are wanted."""
    scales: Array
    """Each regime's."""


def grid_points(gaps: Gaps) -> int:
    """Return the size of the grid for each missing value."""
    return _GRID_POINTS[int(np.clip(gaps.most_missing, 1, len(_GRID_POINTS))) - 1]


def is_thinned(gaps: Gaps) -> bool:
    """Tell whether the nodes may have to be thinned, which makes the likelihood a little rough."""
    return gaps.most_missing >= len(_GRID_POINTS)


def cost(gaps: Gaps, histories: int) -> float:
    """Return roughly the microseconds that the filter takes."""
    densities = min(histories * grid_points(gaps) ** min(gaps.most_missing, 3), _MOST_DENSITIES)
    return 25 * len(gaps.window) + len(gaps.window_steps) * (200 + 0.05 * densities)


class GapQuadrature:
    """The filter at one value of the parameters, over ``size`` histories.

    ``deviations`` is (m, K), with NaN where they are missing, and ``phi`` is (K, p). ``shift``,
    from 0 to 1, moves the grid and the thinning, so that two runs show their own error.
    """

    def __init__(
        self,
        gaps: Gaps,
        deviations: Array,
        phi: Array,
        errors: ErrorModel,
        size: int,
        shift: float = 0.5,
    ) -> None:
        self._gaps = gaps
        self._deviations = deviations
        self._errors = errors
        self._size = size
        self._shift = shift
        self._count, self._order = phi.shape
        self._regimes = lagged_regimes(self._count, size, self._order)
        self._phi = phi[self._regimes[0]].T
        self._points = grid_points(gaps)
        # Each node's last p deviations, the newest first, with NaN for those that were observed.
        # The nodes stay sorted, so those that differ only in the oldest are neighbours.
        self._nodes = np.full((1, self._order), np.nan)
        self._joint = np.zeros((1, size))

    def run(
        self, emission: Array, place: Array, transitions: Array, start: Array, ends: Array
    ) -> GapFiltered:
        """Return what `gap_filter` does, from the same arguments."""
        gaps = self._gaps
        log_density = np.zeros(len(place))
        filtered, predicted = np.empty((2, len(place), self._size))
        records = np.zeros((len(gaps.window_steps), self._size, 5))
        emission = np.repeat(emission, self._size // emission.shape[1], axis=1)
        end_shares = []
        end_gaussians = []
        self._joint[0, :: self._size // self._count] = start
        for step, window in enumerate(gaps.window):
            if step:
                self._predict(transitions[step % len(transitions)])
            predicted[step] = self._joint.sum(axis=0)
            if window >= 0:
                log_density[step] = self._step_in_window(step, records[window])
            elif gaps.is_drawn[step]:  # a starting value
                grid, widths = self._grid(step, 0.0, gaps.spread)
                self._branch(
                    grid, (widths * np.exp(-0.5 * (grid / gaps.spread) ** 2))[:, None, None]
                )
            else:
                if place[step] >= 0:
                    log_density[step] = self._weigh(emission[place[step]])
                self._age()
            filtered[step] = self._joint.sum(axis=0)
            if step in ends:
                shares, gaussians = self._end(step)
                end_shares.append(shares)
                end_gaussians.append(gaussians)
        return GapFiltered(log_density, filtered, predicted, records, end_shares, end_gaussians)

    def _predict(self, transition: Array) -> None:
        older = self._joint.reshape(len(self._joint), -1, self._count).sum(axis=-1)
        into = transition[self._regimes[0, :: self._count]].T
        self._joint = (into * older[:, None]).reshape(-1, self._size)

    def _weigh(self, log_densities: Array) -> float:
        """Condition on a response, and return its log density."""
        log_joint = np.log(self._joint) + log_densities
        greatest = log_joint.max()
        joint = np.exp(log_joint - greatest)
        self._joint = joint / joint.sum()
        return float(greatest + np.log(joint.sum()))

    def _observed_lags(self, newest: int, regimes: Array) -> Array:
        """Return the p deviations (p, M) back from a step under each history; 0 where missing."""
        steps = newest - np.arange(self._order)
        return np.asarray(np.nan_to_num(self._deviations[steps[:, None], regimes]))

    def _sums(self, step: int) -> Array:
        """Return the autoregression's sum (J, M) at each node and history."""
        observed = self._observed_lags(step - 1, self._regimes[1:])
        return np.asarray(
            (self._phi * observed).sum(axis=0) + np.nan_to_num(self._nodes) @ self._phi
        )

    def _given_history(self) -> Array:
        return np.asarray(self._joint / np.maximum(self._joint.sum(axis=0), 1e-300))

    def _record_moments(self, sums: Array, record: Array, column: int) -> None:
        shares = self._given_history()
        record[:, column] = (shares * sums).sum(axis=0)
        record[:, column + 1] = (shares * (sums - record[:, column]) ** 2).sum(axis=0)

    def _step_in_window(self, step: int, record: Array) -> float:
        is_missing = self._gaps.is_missing[step]
        cdf = self._errors.cdf
        if is_missing and cdf is None and not self._gaps.is_drawn[step]:
            self._age()  # no later response reads it
            return 0.0
        if is_missing:
            self._thin(max(_MOST_DENSITIES // (self._points * self._size), self._points))
        sums = self._sums(step)
        self._record_moments(sums, record, kernel.PREDICTED_MEAN)
        if cdf is not None:
            record[:, kernel.CDF] = (self._given_history() * cdf(step, sums)).sum(axis=0)
        if is_missing:
            self._record_moments(sums, record, kernel.FILTERED_MEAN)
            centre = (self._joint * sums).sum()
            spread = np.sqrt((self._joint * (sums - centre) ** 2).sum())
            grid, widths = self._grid(step, centre, spread)
            log_densities = self._errors.of_missing(grid[:, None, None] - sums)
            densities = np.exp(log_densities - log_densities.max(axis=0))
            self._branch(grid, widths[:, None, None] * densities)
            return 0.0
        log_density = self._weigh(self._errors.of_response(step, sums))
        self._record_moments(sums, record, kernel.FILTERED_MEAN)
        self._age()
        return log_density

    def _grid(self, step: int, centre: float, spread: float) -> tuple[Array, Array]:
        """Return the points for a missing deviation, and their widths up to a factor."""
        scales = self._errors.scales
        following = self._deviations[step + 1 : step + 1 + self._order]
        pull = np.nan_to_num(np.abs(following - centre)).max(initial=0.0)
        reach = _REACH * scales.max() + 6 * spread + 2 * pull
        even = _EVEN_WIDTH * scales.min() / max(1.0, np.abs(self._phi).max())
        shares = (np.arange(self._points) + self._shift) / self._points
        angles = (2 * shares - 1) * np.arcsinh(reach / even)
        return centre + even * np.sinh(angles), np.cosh(angles)

    def _without_oldest(self, joint: Array) -> tuple[Array, Array]:
        """Sum probabilities (..., J, M) over the oldest lag. Returns the nodes, then those sums."""
        newer = self._nodes[:, :-1]
        if len(newer) == 1:
            return newer, joint
        changes = np.diff(np.nan_to_num(newer), axis=0).any(axis=1)
        firsts = np.flatnonzero(np.append(True, changes))
        return newer[firsts], np.add.reduceat(joint, firsts, axis=-2)

    def _age(self) -> None:
        """Make each lag one older, after a step that leaves nothing to integrate."""
        newer, self._joint = self._without_oldest(self._joint)
        self._nodes = np.column_stack([np.full(len(newer), np.nan), newer])

    def _branch(self, grid: Array, weights: Array) -> None:
        """Give every node each value of a grid, in proportion to weights (G, 1 or J, 1 or M)."""
        newer, joint = self._without_oldest(self._joint * weights / weights.sum(axis=0))
        self._nodes = np.column_stack([np.repeat(grid, len(newer)), np.tile(newer, (len(grid), 1))])
        self._joint = joint.reshape(-1, self._size)

    def _thinned(self, most: int) -> tuple[Array, Array]:
        """Sample the nodes systematically. The root keeps tails that an outlier may yet need."""
        if len(self._nodes) <= most:
            return self._nodes, self._joint
        importance = np.sqrt(self._joint.sum(axis=1))
        inclusion = np.minimum(most * importance / importance.sum(), 1.0)
        is_kept = np.diff(np.floor(self._shift + inclusion.cumsum()), prepend=0.0) > 0
        joint = self._joint[is_kept] / inclusion[is_kept, None]
        return self._nodes[is_kept], joint / joint.sum()

    def _thin(self, most: int) -> None:
        self._nodes, self._joint = self._thinned(most)

    def _end(self, step: int) -> tuple[Array, Array]:
        """Return the last p deviations given each history, as Gaussians with no variance."""
        nodes, joint = self._thinned(_MOST_END_NODES)
        gaussians = np.zeros((self._size, len(nodes), self._order + 1, self._order))
        observed = self._observed_lags(step, self._regimes[:-1])
        gaussians[:, :, -1] = observed.T[:, None] + np.nan_to_num(nodes)
        return (joint / np.maximum(joint.sum(axis=0), 1e-300)).T, gaussians
