"""A smooth function of a covariate."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from bayes_gest.arrays import Array, Tensor, Values
from bayes_gest.data import Table
from bayes_gest.terms.term import Context, Shock, Term

_INTERVALS = 20
_DEGREE = 3


class Spline(Term):
    """Cubic B-splines on equal intervals, whose coefficients' second differences are normal.

    The states are constant: a diffuse slope, and those differences. The curve has mean 0 over the
    observed times, and continues in a straight line beyond the range of x.
    """

    keyword = "spline"
    size = _INTERVALS + _DEGREE - 1
    diffuse = slopes = (0,)
    shocks = (Shock("sd", size - 1, order=0, unit=0.5, once=True),)

    def __init__(self, context: Context, x: Any) -> None:
        super().__init__(context)
        self.x = context.covariate("x", x)
        self.description = f"smooth function of {self.x.text}"
        seen = self.x.evaluate(context.table)[context.observed]
        seen = seen[~np.isnan(seen)]
        self.lower = seen.min()
        self.range = np.ptp(seen)
        knots = np.arange(-_DEGREE, _INTERVALS + _DEGREE + 1) / _INTERVALS
        differences = np.diff(np.eye(_INTERVALS + _DEGREE), 2, axis=0)
        self.curves = BSpline(knots, np.linalg.pinv(differences), _DEGREE)
        self.means = self._basis(seen).mean(axis=0)

    def _basis(self, x: Array) -> Array:
        position = (x - self.lower) / self.range
        inside = np.clip(position, 0.0, 1.0)
        curves = self.curves(inside) + (position - inside)[:, None] * self.curves(inside, nu=1)
        return np.column_stack([position, curves])

    def transition(self, parameters: Values) -> Tensor:
        return np.eye(self.size)

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(self.size)[:, 1:]

    def design(self, table: Table) -> Array:
        return np.asarray(self._basis(self.x.evaluate(table)) - self.means)
