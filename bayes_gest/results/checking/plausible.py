"""Values of the parameters that an estimate's data allow, to stand for a fit's draws.

Far in a tail, a small error in a scale is a large one in the probability. A test that took the
estimate as exact would raise several times the false alarms that it states, on a short series.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bayes_gest.inference.population import shared_parameters
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised

_SLACK = 2.0
"""A value is dropped if the log-likelihood there is so far below its quadratic approximation."""


def plausible_values(source: Maximised, count: int) -> Sample:
    """Return up to so many draws from the estimate's normal approximation, where that holds.

    It fails for a standard deviation near 0, whose logarithm has a huge standard error although
    the data rule out large values.
    """
    maximum = source.maximum
    engine = source.engine
    if maximum.covariance is None or not maximum.covariance.any():
        return source.sample
    parameters = shared_parameters(engine.parameters, maximum.values)
    root = square_root(maximum.covariance)
    root = root[:, root.any(axis=0)]
    strata = qmc.LatinHypercube(root.shape[1], scramble=False, rng=source.rng("plausible values"))
    normals = np.vstack([np.zeros(root.shape[1]), ndtri(strata.random(count - 1))])
    points = parameters.unconstrain(maximum.values) + normals @ root.T
    with np.errstate(all="ignore"):
        log_densities = engine.one_step_density(parameters.draws_at(points))
        log_likelihoods = log_densities[:, engine.scored].sum(axis=1)
        quadratic = log_likelihoods[0] - 0.5 * (normals**2).sum(axis=1)
        is_kept = log_likelihoods > quadratic - _SLACK
    is_kept[0] = True
    return Sample(parameters.draws_at(points[is_kept]), 1, np.arange(is_kept.sum()))
