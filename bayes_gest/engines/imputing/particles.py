"""The check of an `Integral` that is not exact, and its correction, by particles.

Each particle is a whole vector u. The engine scores all the rows at once, so it is run again only
when the weights have become uneven and the particles have been resampled.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.imputing.covariates import MissingValues
from bayes_gest.engines.imputing.expansion import Expansion
from bayes_gest.engines.imputing.integral import Integral
from bayes_gest.engines.imputing.probes import Anchor
from bayes_gest.filtering.accuracy import in_words

_TRIALS = 48
_SECONDS = 4.0
"""The work that the particles may take. It is counted, and not timed."""
_FEWEST = 200
_MOST = 4000
_MOST_NUMBERS = 2**22
_UNEVEN = 0.5
"""The particles are resampled once their effective number falls below this share."""
_SMALL = 0.3
"""An error of so many tolerances needs no correction."""


class Correction(NamedTuple):
    """What to add to the one-step log densities (n,), and words for the error that is left."""

    terms: Array | None = None
    problem: str | None = None


def correct(integral: Integral, values: Values, anchor: Anchor) -> Correction:
    """Measure the expansion's error at one value of the parameters."""
    if integral.is_exact:
        return Correction()
    rng = np.random.default_rng(0)
    prior = integral.covariates.prior(values)
    (expansion,) = integral.expand(as_draw(values), anchor)
    if _doubt(integral, values, prior, expansion, rng) < _SMALL * integral.allowed:
        return Correction()

    rows = np.arange(integral.n)
    spreads = expansion.predict(prior, rows, [expansion.roots])[1][:, 0, 0]
    passes = 1 + np.minimum(np.log1p(spreads), 1.0).sum()
    affordable = _SECONDS / integral.seconds_a_run
    count = max(int(min(affordable / passes, _MOST, _MOST_NUMBERS // integral.n)), _FEWEST)
    exact, noise = _filter(integral, values, prior, count, int(2 * affordable / count) + 1, rng)
    reached = len(exact)
    errors = np.nan_to_num(expansion.log_densities(prior, rows, expansion)[:reached] - exact)
    error = errors.sum()
    if abs(error) < max(2 * noise, _SMALL * integral.allowed):
        return Correction()

    information = np.log1p(spreads)
    left = error * information[reached:].sum() / max(information[:reached].sum(), 1.0)
    problem = None
    if np.hypot(left, noise) > integral.allowed:
        size = in_words(np.array([1, -1]) * np.hypot(left, noise), integral.n)
        problem = (
            f"The response is far from normal in the imputed values, and the log densities that "
            f"integrate them out may be {size}. The posterior does not rest on those."
        )
    return Correction(np.pad(-errors, (0, integral.n - reached)), problem)


def _densities(integral: Integral, values: Values, u: Array) -> Array:
    densities = integral.run(integral.engine.one_step_density, as_draw(values), u)[0]
    return np.where(np.isnan(densities), -np.inf, densities)


def _factor(integral: Integral, prior: MissingValues) -> Array:
    """Return a root of the covariance whose columns are in the order of the values' rows."""
    order = np.argsort(integral.covariates.rows, kind="stable")
    factor = np.empty(prior.precision.shape)
    factor[order] = np.linalg.cholesky(prior.covariance()[np.ix_(order, order)])
    return factor


@np.errstate(all="ignore")
def _doubt(
    integral: Integral, values: Values, prior: MissingValues, expansion: Expansion, rng: Rng
) -> float:
    """Compare the densities with their quadratics, averaged over the same few values of u."""
    u = prior.mean + rng.standard_normal((_TRIALS, len(prior.mean))) @ _factor(integral, prior).T
    gaps = logsumexp(_densities(integral, values, u), axis=0) - logsumexp(expansion.at(u), axis=0)
    gaps = np.nan_to_num(gaps, posinf=1e3, neginf=-1e3)
    return float(abs(gaps.sum()) + np.linalg.norm(gaps))


@np.errstate(all="ignore")
def _filter(
    integral: Integral, values: Values, prior: MissingValues, count: int, passes: int, rng: Rng
) -> tuple[Array, float]:
    """Return the log densities of the rows that so many passes reach, and their total's error."""
    first_rows = np.sort(integral.covariates.rows)
    factor = _factor(integral, prior)
    normals = np.empty((count, len(first_rows)))
    terms = np.zeros(0)
    variance = 0.0
    for _ in range(passes):
        # No row so far has read these values, so they are drawn afresh given the earlier ones.
        is_unread = first_rows >= len(terms)
        normals[:, is_unread] = rng.standard_normal((count, is_unread.sum()))
        densities = _densities(integral, values, prior.mean + normals @ factor.T)[:, len(terms) :]
        is_scored = np.isfinite(densities).any(axis=0)
        log_weights = np.where(is_scored, densities, 0.0).cumsum(axis=1)
        weights = softmax(log_weights, axis=0)
        shares = 1 / (count * (weights**2).sum(axis=0))
        last = int(np.argmax(np.r_[shares[:-1] < _UNEVEN, True]))
        totals = logsumexp(log_weights[:, : last + 1], axis=0) - np.log(count)
        terms = np.r_[terms, np.where(is_scored[: last + 1], np.diff(totals, prepend=0.0), np.nan)]
        variance += (1 / shares[last] - 1) / count
        if len(terms) == integral.n:
            break
        places = (np.arange(count) + rng.random()) / count
        normals = normals[np.searchsorted(weights[:, last].cumsum(), places).clip(max=count - 1)]
    return terms, float(np.sqrt(variance))
