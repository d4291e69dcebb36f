"""Gaussian process regression of many smooth functions on the same posterior draws.

Each function is a trend, with a flat prior, plus a process with a squared exponential kernel. The
trend is linear in the whitened draws z and in |z|^2, which is the shape of a log-likelihood whose
posterior is normal. With K the kernel's matrix and Q a basis of what the trend cannot fit,

    A = Q (Q'KQ + nugget I)^-1 Q',    weights = A f,    leave-one-out errors = weights / diag(A).

So each function can choose its own coordinates, length scale and nugget at little cost.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import boxcox, ndtri
from scipy.stats import yeojohnson

from bayes_gest.arrays import Array

_SQUARED_LENGTHS = (1.5, 8.0, 50.0)
"""For each dimension, since the squared distance between draws grows with their number."""
_NUGGETS = (1e-6, 1e-2)
"""As shares of the process's mean variance. A filter that adapts its grids is slightly rough."""
_LEAST_VARIANCE = 1e-10
_MOST_STRETCH = 1.5


def coordinates(columns: Array) -> list[Array]:
    """Whiten some draws (S, k) as they are, and after making each column nearly normal.

    The first keeps a narrow ridge straight, and the second draws a long tail in.
    """
    normal = np.column_stack([_nearest_normal(column) for column in columns.T])
    return [_whitened(_standardised(columns)), _whitened(normal)]


def _standardised(columns: Array) -> Array:
    return np.asarray((columns - columns.mean(axis=0)) / columns.std(axis=0))


@np.errstate(all="ignore")
def _nearest_normal(column: Array) -> Array:
    """Return the power transformation of some values that has the straightest normal plot."""
    choices = [yeojohnson(_standardised(column), power) for power in np.linspace(-1, 3, 17)]
    if (column > 0).all():
        choices += [boxcox(column / np.median(column), power) for power in np.linspace(-1, 1, 9)]
    transformed = _standardised(np.column_stack(choices))
    scores = ndtri((np.arange(len(column)) + 0.5) / len(column))
    return transformed[:, np.nanargmax(scores @ transformed[np.argsort(column)])]


def _whitened(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    varies = variances > _LEAST_VARIANCE
    return np.asarray(centred @ axes[:, varies] / np.sqrt(variances[varies]))


def outermost(points: Array, count: int) -> Array:
    """Pick draws in turn, each the farthest from the centre and from those already picked."""
    distances = (points**2).sum(axis=1)
    picked = []
    for _ in range(count):
        picked.append(int(distances.argmax()))
        distances = np.minimum(distances, ((points - points[picked[-1]]) ** 2).sum(axis=1))
    return np.array(picked, np.int64)


class _Basis(NamedTuple):
    """A kernel between all the draws ``points`` (S, d), and those at the positions ``known``."""

    points: Array
    known: Array
    squared_length: float

    def trend(self, positions: Array) -> Array:
        points = self.points[positions]
        return np.column_stack([np.ones(len(points)), points, (points**2).mean(axis=1)])

    def kernel(self, positions: Array) -> Array:
        distances = cdist(self.points[positions], self.points[self.known], "sqeuclidean")
        return np.exp(-0.5 * distances / (self.squared_length * self.points.shape[1]))


class Regression:
    """Fits ``values`` (K, functions), found at the positions ``known`` among the draws.

    ``systems`` are the draws' `coordinates`. Each function takes the kernel that predicts best at
    the known draws that ``is_typical`` marks, when each is left out.

    Attributes
    ----------
    left_out : (typical draws, functions)
        The errors of those predictions.
    errors : (functions,)
        Their mean squares.
    """

    def __init__(
        self, systems: Sequence[Array], known: Array, values: Array, is_typical: Array
    ) -> None:
        self._bases = [
            _Basis(points, known, length) for points, length in product(systems, _SQUARED_LENGTHS)
        ]
        self.errors = np.full(values.shape[1], np.inf)
        self.left_out = np.zeros((is_typical.sum(), values.shape[1]))
        self._choice = np.zeros(values.shape[1], np.int64)
        self._weights = np.zeros(values.shape)
        for index, basis in enumerate(self._bases):
            self._try(index, basis, values, is_typical)
        self._calibrate(values[is_typical])
        self._slopes = []
        for index, basis in enumerate(self._bases):
            chosen = self._choice == index
            rest = values[:, chosen] - basis.kernel(known) @ self._weights[:, chosen]
            self._slopes.append(np.linalg.pinv(basis.trend(known)) @ rest)

    @np.errstate(divide="ignore", invalid="ignore")  # Draws that repeat may leave nothing to fit.
    def _try(self, index: int, basis: _Basis, values: Array, is_typical: Array) -> None:
        """Give this basis the functions that it predicts better than any has so far."""
        free = null_space(basis.trend(basis.known).T)
        variances, axes = np.linalg.eigh(free.T @ basis.kernel(basis.known) @ free)
        variances = np.maximum(variances, 0.0)
        axes = free @ axes
        for nugget in _NUGGETS:
            precision = (axes / (variances + nugget * variances.mean())) @ axes.T
            weights = precision @ values
            left_out = weights[is_typical] / precision.diagonal()[is_typical, None]
            errors = (left_out**2).mean(axis=0)
            is_better = errors < self.errors
            self.errors[is_better] = errors[is_better]
            self.left_out[:, is_better] = left_out[:, is_better]
            self._choice[is_better] = index
            self._weights[:, is_better] = weights[:, is_better]

    def _calibrate(self, typical: Array) -> None:
        """Give the predictions each function's own mean and variance.

        The outermost draws pull the mean, and the variance lacks what is left unexplained.
        """
        predicted = typical - self.left_out
        spread = predicted.std(axis=0)
        stretch = np.divide(typical.std(axis=0), spread, np.ones(len(spread)), where=spread > 0)
        self._stretch = stretch.clip(1 / _MOST_STRETCH, _MOST_STRETCH)
        self._shift = typical.mean(axis=0) - self._stretch * predicted.mean(axis=0)

    def predict(self, positions: Array) -> Array:
        """Return the functions (positions, functions) at some of the draws."""
        result = np.empty((len(self._choice), len(positions)))
        for index, (basis, slopes) in enumerate(zip(self._bases, self._slopes, strict=True)):
            chosen = self._choice == index
            if chosen.any():
                features = np.hstack([basis.kernel(positions), basis.trend(positions)])
                result[chosen] = np.vstack([self._weights[:, chosen], slopes]).T @ features.T
        return np.asarray(result.T * self._stretch + self._shift)
