"""Values of the parameters that an estimate's data allow, to stand for a fit's draws.

Far in a tail, a small error in a scale is a large one in the probability. A test that took the
estimate as exact would raise several times the false alarms that it states, on a short series.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bayes_gest.arrays import Array
from bayes_gest.inference.population import shared_parameters
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised

_SLACK = 2.0
"""A value is dropped if the log-likelihood there is so far below its quadratic approximation."""


def plausible_values(source: Maximised, count: int, *, may_drift: bool = False) -> Sample:
    """Return up to so many draws from the estimate's normal approximation, where that holds.

    It fails for a standard deviation near 0, whose logarithm has a huge standard error although
    the data rule out large values. A path would then be taken for fixed long after the data end. So
    if it ``may_drift``, such a term's standard deviation is drawn from its own likelihood.
    """
    maximum = source.maximum
    engine = source.engine
    if maximum.covariance is None or not maximum.covariance.any():
        return source.sample
    parameters = shared_parameters(engine.parameters, maximum.values)
    root = square_root(maximum.covariance)
    vague = [name for name in parameters.slices if may_drift and _is_vague_sd(source, name)]
    for name in vague:
        root[parameters.slices[name]] = 0.0
    root = root[:, root.any(axis=0)] if root.any() else root
    strata = qmc.LatinHypercube(root.shape[1], scramble=False, rng=source.rng("plausible values"))
    normals = np.vstack([np.zeros(root.shape[1]), ndtri(strata.random(count - 1))])
    points = parameters.unconstrain(maximum.values) + normals @ root.T
    with np.errstate(all="ignore"):
        log_densities = engine.one_step_density(parameters.draws_at(points))
        log_likelihoods = log_densities[:, engine.scored].sum(axis=1)
        quadratic = log_likelihoods[0] - 0.5 * (normals**2).sum(axis=1)
        is_kept = log_likelihoods > quadratic - _SLACK
    is_kept[0] = True
    kept = int(is_kept.sum())
    draws = {**parameters.draws_at(points[is_kept]), **{x: _sds(source, x, kept) for x in vague}}
    return Sample(draws, 1, np.arange(kept))


def _is_vague_sd(source: Maximised, name: str) -> bool:
    """Tell whether a parameter is a term's one standard deviation, within two errors of 0."""
    value = source.maximum.values[name]
    is_sd = name.endswith("_sd") and not np.ndim(value)
    return is_sd and not 0 < 2 * source.maximum.errors.get(name, np.nan) < value


@np.errstate(all="ignore")
def _sds(source: Maximised, name: str, count: int) -> Array:
    """Return quantiles of a standard deviation under a flat prior, in random order."""
    engine = source.engine
    value = source.maximum.values[name]
    grid = max(float(engine.parameters[name].start), float(value)) * np.geomspace(1e-4, 10, 50)
    draws = {**Sample.repeat(source.maximum.values, len(grid)).draws, name: grid}
    log_likelihoods = engine.one_step_density(draws)[:, engine.scored].sum(axis=1)
    masses = np.nan_to_num(grid * np.exp(log_likelihoods - np.nanmax(log_likelihoods)))
    shares = (source.rng(name).permutation(count) + 0.5) / count
    return np.asarray(np.interp(shares, (masses.cumsum() - masses / 2) / masses.sum(), grid))
