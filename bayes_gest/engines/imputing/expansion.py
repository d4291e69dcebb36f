"""The rows' one-step log densities as quadratics in the missing values, and their integrals.

With d = u - centre, row t has the log density

    level[t] + slopes[t] d - (roots[t] d)^2 / 2

which is exact for a linear Gaussian model. The rows up to any one then leave u normal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from bayes_gest.arrays import Array
from bayes_gest.engines.imputing.covariates import MissingValues
from bayes_gest.engines.imputing.probes import Anchor

_ROWS_AT_ONCE = 48
_NEGLIGIBLE = 1e-9
"""A value is not updated by rows that would explain less than this share of its sd."""
_ROUNDING = 1e-6
"""A move of less than this share of a row's largest may be rounding error, of either sign."""


class Expansion(NamedTuple):
    """The quadratics. ``slopes`` and ``roots`` are (n, k)."""

    centre: Array
    at_centre: Array
    """The true log densities (n,) there."""
    level: Array
    slopes: csr_array
    roots: csr_array

    @classmethod
    def of_densities(cls, anchor: Anchor, densities: Array, directions: Array) -> "Expansion":
        """Match log densities at the probes. Each row's curvature has the signs of a direction.

        A row reads the missing values through one predictor, so its Hessian has rank one.
        """
        slopes = anchor.slopes(densities)
        curvatures = anchor.curvatures(densities)
        moves = np.abs(directions * anchor.steps)
        has_sign = moves > _ROUNDING * moves.max(axis=1, keepdims=True)
        signs = np.where(np.where(has_sign, directions, slopes) < 0, -1.0, 1.0)
        roots = signs * np.sqrt(np.maximum(curvatures, 0.0))
        # Where a density is convex, the level keeps its expectation about the anchor.
        convex = -np.minimum(curvatures, 0.0) * anchor.sds[anchor.colouring.reads] ** 2 / 2
        level = densities[0] + convex.sum(axis=1)
        matrix = anchor.colouring.matrix
        return cls(anchor.centre, densities[0], level, matrix(slopes), matrix(roots))

    @classmethod
    def of_errors(cls, anchor: Anchor, densities: Array, errors: Array) -> "Expansion":
        """Use standardised one-step errors that are linear, with the densities at the centre."""
        roots = anchor.slopes(errors)
        slopes = -np.nan_to_num(errors[0])[:, None] * roots
        matrix = anchor.colouring.matrix
        return cls(anchor.centre, densities, densities, matrix(slopes), matrix(roots))

    @property
    @np.errstate(invalid="ignore")
    def convexity(self) -> float:
        """What the levels gain in all from curvature of the wrong sign."""
        return float(np.nansum(self.level - self.at_centre))

    def at(self, u: Array) -> Array:
        """Return the quadratics (S, n) at some values (S, k)."""
        gaps = (u - self.centre).T
        return np.asarray(self.level + (self.slopes @ gaps - (self.roots @ gaps) ** 2 / 2).T)

    def posterior(self, prior: MissingValues) -> MissingValues:
        """Learn from every row. The evidence is the log-likelihood, less that at the centre."""
        gap = prior.mean - self.centre
        pull = prior.precision @ gap
        log_peak = np.log(np.diag(prior.root)).sum() - len(gap) * np.log(2 * np.pi) / 2
        level = self.convexity + log_peak - gap @ pull / 2
        slope = pull + self.slopes.sum(axis=0)
        precision = prior.precision + (self.roots.T @ self.roots).toarray()
        return MissingValues.of_quadratic(self.centre, level, slope, precision)

    def log_densities(self, prior: MissingValues, known: Array, asked: "Expansion") -> Array:
        """Integrate each row of ``asked`` over u, given the first ``known`` (n,) of these rows."""
        mean, cov = self.predict(prior, known, [asked.slopes, asked.roots])
        linear, root = mean.T
        spread = 1 + cov[:, 1, 1]
        squares = (root + cov[:, 0, 1]) ** 2 / spread
        return np.asarray(asked.level + linear + (cov[:, 0, 0] - np.log(spread) - squares) / 2)

    def predict(
        self, prior: MissingValues, known: Array, functions: Sequence[csr_array]
    ) -> tuple[Array, Array]:
        """Return the mean (n, q) and covariance (n, q, q) of q linear functions of d for each row.

        A row is given the first ``known`` (n,) rows. This is a Kalman filter of a constant state,
        which takes a block of rows at a time.
        """
        n = len(known)
        means = np.zeros((n, len(functions)))
        covs = np.zeros((n, len(functions), len(functions)))
        informative = _filled_rows([self.slopes, self.roots])
        asking = _filled_rows(functions)
        learnt = np.searchsorted(informative, known[asking])
        mean = prior.mean - self.centre
        cov = prior.covariance()
        for first in range(0, len(informative) + 1, _ROWS_AT_ONCE):
            rows = informative[first : first + _ROWS_AT_ONCE]
            is_due = (learnt >= first) & (learnt < first + _ROWS_AT_ONCE)
            parts = [self.slopes[rows], self.roots[rows], *(f[asking[is_due]] for f in functions)]
            used = np.unique(np.concatenate([part.indices for part in parts]))
            slopes, roots, *asked = (part.toarray()[:, used] for part in parts)
            cross = cov[used]
            local = cross[:, used]

            # Row j of `tilts` and column j of `errors` are for the first j rows of the block.
            factor = np.linalg.cholesky(np.eye(len(rows)) + roots @ local @ roots.T)
            whitened = solve_triangular(factor, roots, lower=True, check_finite=False)
            gains = whitened @ cross
            tilts = np.vstack([np.zeros(len(used)), slopes.cumsum(axis=0)])
            tilted = mean[used] + tilts @ local
            is_learnt = np.arange(len(rows))[:, None] < np.arange(len(rows) + 1)
            errors = (whitened @ tilted.T) * is_learnt

            turn = learnt[is_due] - first
            weights = np.stack(asked, axis=1)
            explained = (weights @ gains[:, used].T) * is_learnt.T[turn, None]
            means[asking[is_due]] = np.matvec(weights, (tilted - errors.T @ gains[:, used])[turn])
            covs[asking[is_due]] = weights @ local @ weights.mT - explained @ explained.mT

            mean = mean + tilts[-1] @ cross - errors[:, -1] @ gains
            moved = np.flatnonzero((gains**2).sum(axis=0) > _NEGLIGIBLE**2 * np.diag(cov))
            cov[np.ix_(moved, moved)] -= gains[:, moved].T @ gains[:, moved]
        return means, covs


def _filled_rows(matrices: Sequence[csr_array]) -> Array:
    """Find the rows in which any of some matrices has an entry."""
    return np.flatnonzero(np.any([np.diff(matrix.indptr) for matrix in matrices], axis=0))
