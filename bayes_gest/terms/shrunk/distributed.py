"""The columns of `distributed`: a basis in the covariate, crossed with one over its lags.

    effect[t] = sum_l f(x[t - l], l),    f(x, l) = curves(x) @ coefficients @ weights[l]

Both bases are natural cubic splines that are 1 at their own knot and 0 at the others. So a
coefficient is a value of f: a slope at one lag, or with a curve, the effect at one lag of one value
of x against the middle knot.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bayes_gest.arrays import Array, Tensor, namespace
from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.terms.expressions import Evaluator
from bayes_gest.terms.shrunk.calls import DistributedLag

_LAG_KNOTS = 16
_LAG_KNOTS_OF_CURVE = 8
_CURVE_KNOTS = 9
_LAGS_AT_ONCE = 16


class Margin(NamedTuple):
    """The values at its knots (K, ...) of the functions along one side of f."""

    straight: Array
    """Those with no curvature."""
    bent: Array
    """The others, each with an integrated squared second derivative of 1."""


def _cardinal_splines(knots: Array) -> CubicSpline:
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def _margin(knots: Array) -> Margin:
    """Split the natural splines on these knots by their roughness."""
    second = _cardinal_splines(knots)(knots, nu=2)
    left = second[:-1]
    right = second[1:]
    widths = np.diff(knots)[:, None]
    # The second derivative is linear between knots.
    roughness = (
        (2 * left + right).T @ (widths * left) + (left + 2 * right).T @ (widths * right)
    ) / 6
    eigenvalues, eigenvectors = np.linalg.eigh(roughness)
    line = knots - knots.mean()
    straight = np.column_stack([np.ones(len(knots)), line / line.std()])
    return Margin(straight, eigenvectors[:, 2:] / np.sqrt(eigenvalues[2:]))


def _knots_of(values: Array) -> Array:
    """Place knots halfway between equal counts and equal widths, so that both tails have some."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _CURVE_KNOTS:
        return distinct
    ranks = np.cumsum(counts) - counts / 2
    shares = sum((scale - scale[0]) / np.ptp(scale) for scale in (ranks, distinct)) / 2
    return np.asarray(np.interp(np.linspace(0, 1, _CURVE_KNOTS), shares, distinct))


class CrossBasis:
    """The functions of x and of the lag that a term has, fixed by the table that it first meets.

    Attributes
    ----------
    lag_knots : (J,)
        Whole lags. The splines are in the square root of the lag, since effects change fastest in
        the first few.
    weights : (lags + 1, J)
        Those splines at every lag.
    knots : (I + 1,) or None
        The values of x at which a curve has its knots. It is straight beyond them.
    """

    def __init__(self, call: DistributedLag, table: Table) -> None:
        self.x = call.x
        self.lags = call.lags
        count = min(call.lags + 1, _LAG_KNOTS_OF_CURVE if call.curve else _LAG_KNOTS)
        squares = np.round(call.lags * np.linspace(0, 1, count) ** 2).astype(int)
        self.lag_knots = np.maximum(squares, np.arange(count))
        self.weights = _cardinal_splines(np.sqrt(self.lag_knots))(np.sqrt(np.arange(call.lags + 1)))
        values = call.x.evaluate(table)[self._rows_read(table)]
        values = values[~np.isnan(values)]
        distinct = len(np.unique(values))
        if distinct < 2:
            raise DataError(f"`{call.text}`: `{call.x.text}` never changes where there are data.")
        if call.curve and distinct < 3:
            raise DataError(
                f"`{call.text}`: `{call.x.text}` has only two values, which show no curve. Drop "
                "`curve=True`."
            )
        self.knots = _knots_of(values) if call.curve else None
        self._covariance = np.atleast_2d(np.cov(self.curves(values), rowvar=False))

    def _rows_read(self, table: Table) -> Array:
        """Mark the rows that some lag of an observed row reaches."""
        responses = [table.numbers(name) for name in table.responses]
        observed = np.flatnonzero(~np.isnan(responses).all(axis=0))
        is_read = np.zeros(len(table), bool)
        for lag in range(self.lags + 1):
            earlier = table.before(observed, lag)
            is_read[earlier[earlier >= 0]] = True
        return is_read & table.present

    def curves(self, values: Tensor) -> Tensor:
        """Return the functions (..., I) of some values of x, as an array or as a graph."""
        if self.knots is None:
            return values[..., None]
        knots = self._standardised(self.knots)
        splines = _cardinal_splines(knots)
        position = self._standardised(values)[..., None]
        # A cubic spline is a line, plus a truncated cube at each knot.
        jumps = np.diff(splines.c[0], axis=0, prepend=0.0, append=0.0)
        beyond = namespace(values).maximum(position - knots, 0.0)
        curves = splines(0.0) + position * splines(0.0, nu=1) + (beyond * beyond * beyond) @ jumps
        return curves[..., self._free_knots]

    def _standardised(self, values: Tensor) -> Tensor:
        assert self.knots is not None
        return (values - self.knots[0]) / np.ptp(self.knots)

    @property
    def _free_knots(self) -> Array:
        """The knots but for the middle one, where the curve is 0."""
        assert self.knots is not None
        return np.delete(np.arange(len(self.knots)), len(self.knots) // 2)

    @property
    def suffixes(self) -> list[str]:
        """The end of each column's name."""
        knots = [""] if self.knots is None else [f"_knot{knot}" for knot in self._free_knots]
        return [f"lag{lag}{knot}" for knot in knots for lag in self.lag_knots]

    def columns(self, evaluator: Evaluator, rows: Array) -> Array:
        """Return the columns (..., rows, I * J), with NaN in a row that lacks any lag."""
        total: Tensor = 0.0
        for first in range(0, self.lags + 1, _LAGS_AT_ONCE):
            lags = range(first, min(first + _LAGS_AT_ONCE, self.lags + 1))
            lagged = np.broadcast_arrays(*(evaluator.values(self.x, rows, lag) for lag in lags))
            total = total + self.curves(np.stack(lagged, axis=-1)).mT @ self.weights[lags]
        return np.asarray(total.reshape(*total.shape[:-2], -1))

    @property
    def white_covariance(self) -> Array:
        """The covariance that the columns would have if x had no autocorrelation."""
        return np.kron(self._covariance, self.weights.T @ self.weights)

    def subspaces(self) -> dict[str, Array]:
        """Split the coefficients by where f bends: nowhere (""), in the lag, in x, or in both."""
        lag = _margin(np.sqrt(self.lag_knots))
        if self.knots is None:
            return {"": lag.straight, "lag": lag.bent}
        middle = len(self.knots) // 2
        straight, bent = (
            (values - values[middle])[self._free_knots]
            for values in _margin(self._standardised(self.knots))
        )
        slope = straight[:, 1:]
        return {
            "": np.kron(slope, lag.straight),
            "lag": np.kron(slope, lag.bent),
            "curve": np.kron(bent, lag.straight),
            "interaction": np.kron(bent, lag.bent),
        }


class CrossColumn(NamedTuple):
    """One column of a `CrossBasis`."""

    basis: CrossBasis
    place: int
    name: str
