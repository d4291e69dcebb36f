"""Inverse-gamma and inverse-Wishart draws of a covariance, given its shocks.

The draw is the exact conditional under Jeffreys' prior, |cov|^(-(p + 1) / 2). Any other prior is
honoured by accepting it with the ratio of the two priors, which is close to 1 when there are more
than a few shocks.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.parameters import Correlation
from bayes_gest.steps.ffbs_metropolis import accepts

STATS = ("lp", "accept_conjugate", "accept_independent", "accept_walk")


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


class Completed(NamedTuple):
    """One draw of the states, with the data."""

    scatters: Sequence[Scatter]
    """The shocks and errors that have a constant covariance."""
    remainder: Callable[[Values], float]
    """log p(states, y | parameters), less the density of those."""


class Point(NamedTuple):
    """A sampler's unconstrained parameters ``x``, with their log densities and their values."""

    x: Array
    log_density: float
    log_prior: float
    """All but the response, as a density of standard deviations and partial correlations."""
    values: Values


class ConjugateMoves(NamedTuple):
    """Writes conjugate draws into a sampler's unconstrained parameters.

    ``forward`` maps each variable that may be drawn to the coordinates at its ``places``. A
    correlation is ``<name>_partial``: its partial correlations, moved to (0, 1).
    """

    at: Callable[[Array], Point]
    places: Mapping[str, slice]
    forward: Mapping[str, Callable[[Array], Array]]
    fixed: Collection[str]

    def sweep(self, point: Point, states: Completed, rng: Rng) -> tuple[Point, float]:
        """Propose each covariance in turn. Returns the point, and the share that were accepted."""
        rest = states.remainder(point.values) if states.scatters else 0.0
        accepted = []
        for scatter in states.scatters:
            proposal = self._propose(point, scatter, rng)
            if proposal is None:
                continue
            new, log_ratio = proposal
            new_rest = states.remainder(new.values) if np.isfinite(new.log_density) else np.nan
            accepted.append(accepts(log_ratio + new_rest - rest, rng))
            if accepted[-1]:
                point = new
                rest = new_rest
        return point, float(np.mean(accepted)) if accepted else np.nan

    def _propose(self, point: Point, scatter: Scatter, rng: Rng) -> tuple[Point, float] | None:
        """Return a conjugate draw and its log prior ratio, or None where there is no such draw."""
        p = len(scatter.matrix)
        partial = f"{scatter.corr}_partial"
        diagonal = partial not in self.forward
        corr = point.values[scatter.corr] if scatter.corr else np.eye(1)
        # Which draw is made may not depend on anything that this step moves.
        is_corr_fixed = scatter.corr is None or scatter.corr in self.fixed
        independent = is_corr_fixed and (corr == np.eye(p)).all()
        if scatter.sd not in self.forward or scatter.size < p or (diagonal and not independent):
            return None
        x = point.x.copy()
        old_partials = np.zeros(0)
        new_partials = np.zeros(0)
        try:
            cov = draw_covariance(scatter, rng, diagonal=diagonal)
            sd = np.sqrt(np.diag(cov))
            if not diagonal:
                old_partials = _partials(corr)
                new_partials = _partials(cov / np.outer(sd, sd))
                x[self.places[partial]] = self.forward[partial]((1 + new_partials) / 2)
        except np.linalg.LinAlgError:  # shocks so small that rounding has made them collinear
            return None
        x[self.places[scatter.sd]] = self.forward[scatter.sd](sd)
        if not np.isfinite(x).all():
            return point, -np.inf
        moved = self.at(x)
        log_jeffreys_ratio = log_jeffreys(sd, new_partials) - log_jeffreys(
            point.values[scatter.sd], old_partials
        )
        return moved, moved.log_prior - point.log_prior - log_jeffreys_ratio


def _partials(corr: Array) -> Array:
    return np.tanh(Correlation(len(corr)).unconstrain(corr, {}))


def draw_covariance(scatter: Scatter, rng: Rng, *, diagonal: bool) -> Array:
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
