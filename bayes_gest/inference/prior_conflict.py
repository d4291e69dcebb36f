"""Default priors that the data contradict."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from bayes_gest.arrays import Array, Draws, interpret
from bayes_gest.parameters import Parameters
from bayes_gest.priors import Prior

_SURPRISE = 3.0
"""A conflict needs data that lie this many standard deviations out under the prior."""
_PULL = 0.5
"""A conflict also needs the prior to have moved the posterior by this many posterior sds."""


def prior_conflicts(parameters: Parameters, draws: Draws, names: Collection[str]) -> list[str]:
    """Describe a conflict between the likelihood and the prior of any of these parameters."""
    pulls: dict[str, float] = {}
    joint_scores: dict[str, Array] = {}
    for joint_prior in parameters.conditionals:
        joint_scores |= joint_prior.split(joint_prior.standardised(draws))
    for item in parameters.free:
        if item.name not in names or not isinstance(item.prior, Prior):
            continue
        if item.name in joint_scores:
            scores = joint_scores[item.name]
            log_priors = -0.5 * scores**2
        elif (centred := parameters.centred.get(item.name)) and item.name == centred.sd:
            log_priors, scores = _log_prior_and_scores(
                centred.sd_prior, centred.centre(draws)[item.name]
            )
        elif conversion := parameters.conversions.get(item.name):
            unitless, _ = conversion.unitless(draws)
            log_priors, scores = _log_prior_and_scores(conversion.prior, unitless)
        elif item.domain.is_interval and "Flat" not in item.prior.distribution:
            log_priors, scores = _log_prior_and_scores(item.prior, draws[item.name])
        else:  # a bounded set of coefficients, over which the default is nearly flat
            continue
        if (pull := _pull(scores, log_priors, is_mixture=item.switches)) > _PULL:
            pulls[item.name] = pull
    return [
        f"The default prior of `{name}` conflicts with the data, and has moved its posterior by "
        f"about {pull:.1f} standard deviations. Give it a wider one in `priors`."
        for name, pull in pulls.items()
    ]


def start_conflicts(starts: Draws) -> list[str]:
    """Do the same for each predictor's wide start, given as draws of standard normals."""
    pulls = {name: _pull(scores, -0.5 * scores**2) for name, scores in starts.items()}
    return [
        f"The default prior of the start of `{name}` conflicts with the data, and has moved its "
        f"posterior by about {pull:.1f} standard deviations. Take out the trend with an `offset`."
        for name, pull in pulls.items()
        if pull > _PULL
    ]


@np.errstate(all="ignore")
def _pull(scores: Array, log_priors: Array, *, is_mixture: bool = False) -> float:
    """Return how far the prior has moved the worst element that it finds surprising.

    ``scores`` are standard normal under the prior. If their posterior is normal with mean m and
    variance v, the likelihood's own estimate lies m / sqrt(1 - v) prior predictive deviations out.
    The covariance with the log prior is how fast the mean would move if the prior were flattened.

    The draws of one regime's slot are a mixture over regimes. Its variance is no measure of how
    little the data say, so only a mean that is itself far out counts.
    """
    mean = scores.mean(axis=0)
    variance = scores.var(axis=0)
    left = 1.0 if is_mixture else np.maximum(1 - variance, 0.1)
    pull = np.abs(((scores - mean) * log_priors).mean(axis=0)) / np.sqrt(variance) / left
    return float(np.nanmax(np.where(np.abs(mean) > _SURPRISE * np.sqrt(left), pull, 0), initial=0))


@np.errstate(all="ignore")
def _log_prior_and_scores(prior: Prior, values: Array) -> tuple[Array, Array]:
    """Return each draw's log prior density, and its normal score under the prior."""
    given = (np.broadcast_to(x, values.shape).ravel() for x in (values, *prior.arguments.values()))
    log_priors, log_cdf = _logp_and_logcdf(prior.distribution, tuple(prior.arguments))(*given)
    # Beyond the reach of the distribution function, the density still orders the draws.
    far = np.sqrt(2 * np.maximum(log_priors.max() - log_priors, 0.0) + 36.0)
    scores = np.where(log_cdf > -1e-9, far, ndtri(np.exp(np.maximum(log_cdf, -700.0))))
    return log_priors.reshape(values.shape), scores.reshape(values.shape)


@cache
def _logp_and_logcdf(distribution: str, arguments: tuple[str, ...]) -> Callable[..., Any]:
    value = pt.dvector()
    given = {name: pt.dvector() for name in arguments}
    variable = getattr(pm, distribution).dist(**given)
    if distribution == "HalfStudentT":  # PyMC has no distribution function for it
        log_cdf = pt.log1p(-2 * pt.exp(pm.logcdf(pm.StudentT.dist(**given), -value)))
    else:
        log_cdf = pm.logcdf(variable, value)
    return interpret([value, *given.values()], [pm.logp(variable, value), log_cdf])
