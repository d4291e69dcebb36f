"""Sites for a moving ``sigma``, with the moving mean integrated out.

Where the mean can take the place of the noise, the likelihood of log sigma is flat below a ceiling,
and its posterior wanders far down. Sites that are matched beside a separate Gaussian for the mean
see that Gaussian's spread as noise, and hold sigma at the ceiling. Here each observation is judged
against the mean's cavity, its Gaussian without that time's site:

    log L(sigma) = log N(site's centre - cavity's mean; 0, cavity's variance + site's at sigma).
"""

import numpy as np

from bayes_gest.arrays import Array, keep
from bayes_gest.engines.latent.gaussians.interface import Quadratic, diagonal
from bayes_gest.engines.latent.laplace import Conditional, spread_deficits
from bayes_gest.filtering.quadrature import hermite_rule
from bayes_gest.inference.nuts import Sites
from bayes_gest.structure.sites import follow

_STEPS = 60
_DAMPING = 0.3
_SETTLED = 0.02
_HIGH_LEVERAGE = 0.35
_EASED = 1 / 3
"""The share of its weight that a site keeps. A burst can be noise or the mean's own movement, and
under full weights the two are so far apart that a chain seldom passes between them."""
_LOWEST = 1e-4
"""The share of the pilot's sigma below which a cavity would be lost to rounding."""


def _solve(conditional: Conditional, weights: Array, shifts: Array) -> tuple[Array, Array]:
    """Return the predictors' means and variances (n, k) under independent sites."""
    gaussian = conditional.prior.given(Quadratic.about_zero(diagonal(weights), shifts))
    return gaussian.predictors, gaussian.variances


def _replaces_noise(conditional: Conditional, weights: Array, shifts: Array) -> bool:
    """Tell whether the mean absorbs much of each observation, at a quarter of the times or more."""
    leverage = weights[:, -1] * _solve(conditional, weights, shifts)[1][:, -1]
    return bool(np.quantile(leverage[conditional.response.rows], 0.75) > _HIGH_LEVERAGE)


@np.errstate(all="ignore")
def collapsed_sites(conditional: Conditional, sites: Sites) -> tuple[Array, Array, Array]:
    """Return the weights and shifts (n,) of sigma, and its typical path, from matched ``sites``."""
    names = conditional.structure.names
    link = conditional.response.family.links["sigma"]
    place = names.index("sigma")
    weights = np.column_stack([sites[f"{name}_weight"][:, 0, 0] for name in names])
    shifts = np.column_stack([sites[f"{name}_shift"][:, 0] for name in names])
    first_weight = weights[:, place].copy()
    first_shift = shifts[:, place].copy()
    if not _replaces_noise(conditional, weights, shifts):
        return first_weight, first_shift, sites["pilot"]
    follows = sites["share"] > 0
    nodes, node_weights = hermite_rule(15)

    def mean_sites(predictor: Array) -> tuple[Array, Array]:
        sigma = np.maximum(link.inverse(predictor), _LOWEST * sites["pilot"])
        weight, shift = follow(sigma, sites, keep, sites["mu_weight"], sites["mu_shift"])
        return weight[:, 0, 0], shift[:, 0]

    centre = link.forward(sites["pilot"])
    for step in range(_STEPS):
        weights[:, -1], shifts[:, -1] = mean_sites(centre)
        means, variances = _solve(conditional, weights, shifts)
        new_centre = means[:, place]
        sd = np.sqrt(variances[:, place])
        if not np.isfinite(new_centre + sd).all():
            return first_weight, first_shift, sites["pilot"]
        if step and np.abs((new_centre - centre) / sd).max() < _SETTLED:
            break
        centre = new_centre
        cavity_precision = 1 / variances[:, -1] - weights[:, -1]
        cavity_mean = (means[:, -1] / variances[:, -1] - shifts[:, -1]) / cavity_precision
        log_likelihoods = []
        for node in nodes:
            weight, shift = mean_sites(centre + node * sd)
            variance = 1 / cavity_precision + 1 / weight
            log_likelihoods.append(
                -0.5 * (np.log(variance) + (shift / weight - cavity_mean) ** 2 / variance)
            )
        slope = (node_weights * nodes) @ log_likelihoods / sd
        curvature = (node_weights * (1 - nodes**2)) @ log_likelihoods / sd**2
        usable = follows & np.isfinite(slope + curvature)
        weight = spread_deficits(np.where(usable, curvature, first_weight)[:, None])[:, 0]
        slope = np.where(usable, slope, first_shift - first_weight * centre)
        weights[:, place] += _DAMPING * (weight - weights[:, place])
        shifts[:, place] += _DAMPING * (slope + weight * centre - shifts[:, place])
    sigma = np.maximum(link.inverse(centre), _LOWEST * sites["pilot"])
    eased = _EASED * weights[:, place]
    return eased, shifts[:, place] + (eased - weights[:, place]) * centre, sigma
