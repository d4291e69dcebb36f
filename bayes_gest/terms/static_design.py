"""Default priors for what acts on a predictor as a regression: coefficients and diffuse starts.

They bound the mean square of the fitted predictor about the data's centre, and not each coefficient
alone. So they are the same wherever a covariate's zero lies, and in any basis of the design.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.terms.term import Term


def regress(columns: Array, on: Array) -> tuple[Array, Array]:
    """Return the least-squares slopes of some columns on others, and the residuals."""
    lengths = np.linalg.norm(on, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    slopes = np.linalg.lstsq(on / lengths, columns, rcond=1e-12)[0] / lengths[:, None]
    return slopes, columns - on @ slopes


def mean_square_root(columns: Array) -> Array:
    """Return the upper triangular R with |R b|^2 = mean((columns @ b)^2).

    Columns that overlap, which the model will refuse, still give an R that can be inverted.
    """
    count = columns.shape[1]
    sizes = np.sqrt(np.mean(columns**2, axis=0))
    floor = np.diag(np.where(sizes > 0, 1e-12 * sizes, 1.0))
    return np.linalg.qr(np.vstack([columns / np.sqrt(len(columns)), floor]), mode="r")[:count]


def start_effects(terms: Sequence[Term], table: Table) -> Array:
    """Return the effect (n, q) of each diffuse state; 0 if that depends on the parameters."""
    columns = [term.start_effects(table) * (not term.has_free_start) for term in terms]
    return np.hstack([np.zeros((len(table), 0)), *columns])


class WideStart(NamedTuple):
    """The proper stand-in for the q diffuse states of one series.

    They are ``constant * centre - slopes @ coefficients + root @ (size * standard normals)``, so
    that on average they take up the part of the fixed effects that they could mimic.
    """

    constant: Array
    slopes: Array
    root: Array


class StaticDesign(NamedTuple):
    """A predictor's fixed effects and starts at the observed times, reduced to what priors need."""

    root: Array
    """(k, k): `mean_square_root` of the part of the fixed effects that no start can mimic."""
    constant: Array
    """(k,): the coefficients that come nearest to a predictor of 1."""
    shortfall: float
    """The root mean square by which they miss it: 0 if there is an intercept or a level."""
    start: WideStart

    @classmethod
    def of(
        cls,
        matrix: Array,
        terms: Sequence[Term],
        of_starts: Callable[[], Array],
        rows: Array,
        *,
        has_level: bool,
        plain: int,
    ) -> "StaticDesign":
        """``of_starts`` gives the terms' `start_effects`.

        ``has_level`` says that something outside the formula stands in for the intercept. The
        columns from ``plain`` on have priors of their own, on which the others' are conditional.
        """
        root = np.diag(np.concatenate([np.zeros(0), *(term.start_widths() for term in terms)]))
        is_slope = np.array([j in term.slopes for term in terms for j in term.diffuse], bool)
        count = matrix.shape[1]
        q = len(root)
        if not (count or is_slope.any()):
            start = WideStart(np.zeros(q), np.zeros((q, 0)), root)
            return cls(np.zeros((0, 0)), np.zeros(0), 0.0, start)

        effects = of_starts()[rows]
        ones = np.ones((rows.sum(), 1))
        outside = ones[:, : int(has_level)]
        slopes, residuals = regress(np.hstack([matrix[rows], ones]), np.hstack([effects, outside]))
        if is_slope.any():
            projection, unexplained = regress(effects[:, is_slope], effects[:, ~is_slope])
            factor = solve_triangular(mean_square_root(unexplained), np.eye(unexplained.shape[1]))
            root[np.ix_(is_slope, is_slope)] = factor
            root[np.ix_(~is_slope, is_slope)] = -projection @ factor
        constant = np.zeros((count, 1))
        misfit = np.zeros(1)
        if not (has_level or any(term.has_level for term in terms)):
            constant, misfit = regress(residuals[:, -1:], residuals[:, :plain])
            constant = np.vstack([constant, np.zeros((count - plain, 1))])
            if plain and (matrix[rows, 0] == 1).all():  # an intercept, free of rounding
                constant = np.eye(count, 1)
                misfit = np.zeros(1)
        effects_root = mean_square_root(residuals[:, :-1])
        sizes = matrix[rows, plain:].std(axis=0)
        effects_root[plain:, plain:] = np.diag(np.where(sizes > 0, sizes, 1.0))
        return cls(
            effects_root,
            constant[:, 0],
            float(np.sqrt(np.mean(misfit**2))),
            WideStart(slopes[:q, -1], slopes[:q, :-1], root),
        )
