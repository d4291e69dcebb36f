"""How the quantile residuals move with the uncertainty of the parameters."""

import numpy as np

from bayes_gest.inference.population import shared_parameters
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.results.checking.diagnostics import Uncertainty
from bayes_gest.results.checking.residuals import has_residual, past_limits, quantile_residuals
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised, Source
from bayes_gest.structure import OneStep

_MOST_DRAWS = 200
_LEAST_DRAWS = 20
_MOST_NUMBERS = 100_000
_STEP = 0.1
"""The finite-difference step to each side of an estimate, in standard errors."""


def residual_uncertainty(source: Source) -> Uncertainty:
    """Return the residuals at some draws of a fit, or a little to each side of an estimate."""
    engine, most_draws, _ = source.resolved
    observations = engine.observations
    if isinstance(source, Maximised):
        sample = _around(source)
        inflation = len(sample) / 2 / _STEP**2
    else:
        count = np.clip(_MOST_NUMBERS // len(observations), _LEAST_DRAWS, _MOST_DRAWS)
        sample = source.sample.at_most(min(int(count), most_draws))
        inflation = 1.0
    if len(sample) == 1:  # which has no spread to measure
        return Uncertainty(np.zeros((0, *observations.values.shape)))
    known = has_residual(engine)
    sides = observations.open_sides[:, None]
    by_draw = []
    for draws in sample.chunks(observations.values.size):
        for one_step in map(OneStep._make, zip(*engine.one_step(draws), strict=True)):
            below, cdf = past_limits(one_step.cdf_below, one_step.cdf, sides)
            residuals = quantile_residuals(
                one_step._replace(cdf_below=below, cdf=cdf), source.rng("residuals")
            )
            by_draw.append(np.where(known, residuals, np.nan))
    return Uncertainty(np.array(by_draw), inflation)


def _around(source: Maximised) -> Sample:
    """Step to each side of the estimate along each axis of its covariance."""
    maximum = source.maximum
    if maximum.covariance is None or not maximum.covariance.any():
        return source.sample
    parameters = shared_parameters(source.engine.parameters, maximum.values)
    root = square_root(maximum.covariance)
    steps = _STEP * root[:, root.any(axis=0)].T
    points = parameters.unconstrain(maximum.values) + np.vstack([steps, -steps])
    return Sample(parameters.draws_at(points), 1, np.arange(len(points)))
