"""Inverse-gamma and inverse-Wishart draws of a covariance, given its shocks.

The draw is the exact conditional under Jeffreys' prior, |cov|^(-(p + 1) / 2). Any other prior is
honoured by accepting it with the ratio of the two priors, which is close to 1 when there are more
than a few shocks.
"""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array


class Scatter(NamedTuple):
    """``size`` normal vectors whose outer products sum to ``matrix`` (p, p).

    ``sd`` names their standard deviations, and ``corr`` their correlation if there are several.
    """

    sd: str
    corr: str | None
    matrix: Array
    size: int

    @classmethod
    def of(cls, sd: str, corr: str | None, shocks: Array) -> "Scatter":
        """Summarise shocks (size, p)."""
        return cls(sd, corr, shocks.T @ shocks, len(shocks))


def draw_covariance(scatter: Scatter, rng: np.random.Generator, *, diagonal: bool) -> Array:
    """Draw an inverse-Wishart matrix, or a diagonal one of inverse-gamma variances."""
    p = len(scatter.matrix)
    if diagonal:
        return np.diag(np.diag(scatter.matrix) / rng.chisquare(scatter.size, p))
    # Bartlett's factor of a standard Wishart matrix.
    factor = np.tril(rng.standard_normal((p, p)), -1)
    factor += np.diag(np.sqrt(rng.chisquare(scatter.size - np.arange(p))))
    root = np.linalg.solve(factor, np.linalg.cholesky(scatter.matrix).T)
    return np.asarray(root.T @ root)


def log_jeffreys(sd: Array, partials: Array) -> float:
    """Return Jeffreys' log prior, as a density of standard deviations and partial correlations.

    ``partials`` run along the rows of the lower triangle, and are empty for a diagonal matrix.
    """
    columns = np.tril_indices(np.size(sd), -1)[1][: len(partials)]
    return float(-np.log(sd).sum() - ((columns + 3) / 2 * np.log1p(-(partials**2))).sum())
