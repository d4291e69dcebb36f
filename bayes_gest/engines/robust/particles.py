"""The robust model's likelihood by a Rao-Blackwellised particle filter.

The particles hold the random scales, and each carries a Kalman filter of the states.
"""

import numpy as np
from scipy.special import betaln, gammaln

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.robust.scales import (
    ERROR_DEGREES,
    SHOCK_DEGREES,
    draw_scale,
    level_shapes,
    student_density,
)
from bayes_gest.filtering.particles import RUNS, resample
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.processes.recursions.gamma_level import evolve


def _propose_scale(square: Array, degrees: Array, share: Array, rng: Rng) -> tuple[Array, Array]:
    """Propose t scales, and return them with the log ratio of prior to proposal.

    The proposal is a mixture. With probability ``share`` it is the scale's posterior if it alone
    explained the squared error ``square``, and otherwise it is the prior.
    """
    is_outlier = rng.random(len(square)) < share
    scale = draw_scale(is_outlier * square, is_outlier, degrees, rng)
    log_posterior_ratio = -0.5 * (LOG_2PI + np.log(scale) + square / scale) - student_density(
        square, 1.0, degrees
    )
    return scale, -np.logaddexp(np.log1p(-share), np.log(share) + log_posterior_ratio)


def _propose_factor(
    square: Array, shape: float, discount: float, share: Array, rng: Rng
) -> tuple[Array, Array]:
    """Propose the precision's next factor from a mixture, as `_propose_scale` does a t scale.

    The factor is a beta variable divided by the discount.
    """
    kept = discount * shape
    lost = (1 - discount) * shape
    log_beta = evolve(np.full(len(square), np.log(shape)), np.log(discount), rng) + np.log(discount)
    rate = 0.5 * square / discount + kept + 0.5
    is_outlier = rng.random(len(square)) < share
    log_beta[is_outlier] = np.log(
        rng.standard_gamma(kept + 0.5, is_outlier.sum()) / rate[is_outlier]
    )
    beta = np.exp(log_beta)
    log_outlier = (kept + 0.5) * np.log(rate) + 0.5 * log_beta - rate * beta - gammaln(kept + 0.5)
    log_prior = (lost - 1) * np.log(-np.expm1(np.minimum(log_beta, -1e-300))) - betaln(kept, lost)
    log_ratio = -np.logaddexp(np.log1p(-share), np.log(share) + log_outlier - log_prior)
    return beta / discount, np.where(log_beta > 0, -np.inf, log_ratio)


def particle_seconds(times: int, states: int) -> float:
    """Return roughly the seconds that one particle takes."""
    return times * (3e-7 + 1.2e-8 * states**2)


@np.errstate(all="ignore")
def particle_densities(
    y: Array, system: LinearSystem, values: Values, particles: int, rng: Rng
) -> Array:
    """Return each run's one-step log densities (RUNS, n) of y (n,), from a proper start."""
    transition = system.transition[0]
    state_cov = system.state_cov[0]
    m = len(transition)
    seen = ~np.isnan(y)
    count = RUNS * particles
    log_densities = np.zeros((RUNS, len(y)))
    mean = np.tile(system.start_mean, (count, 1))
    cov = np.tile(system.start_cov, (count, 1, 1))
    precision = np.ones(count)
    discount = values.get("discount", np.ones(()))
    if discount < 1:
        shapes = level_shapes(discount, seen)
        start = 0.5 * discount / (1 - discount)
        precision = rng.gamma(start, 1 / start, count)
    for t in range(len(y)):
        row = system.design[t % len(system.design), 0]
        shock_cov = state_cov * (t > 0)
        error = y[t] - mean @ row if seen[t] else np.zeros(count)
        noise_var = values["sigma"] ** 2 / precision
        shock_var = row @ shock_cov @ row
        cross_cov = (cov * row).sum(axis=-1)
        outlier_share = np.where(
            error**2 > 9 * (cross_cov @ row + shock_var + noise_var), 0.5, 0.05
        )
        log_weight = np.zeros(count)
        shock = np.ones(count)
        if t and discount < 1:
            # With t noise, the error's own scale reaches far enough.
            factor_share = np.where(
                outlier_share < 0.5, 0.0, 0.1 if ERROR_DEGREES in values else 0.5
            )
            square = error**2 / noise_var
            factor, log_weight = _propose_factor(
                square, shapes[t - 1], float(discount), factor_share, rng
            )
            precision = precision * factor
            noise_var = noise_var / factor
        if ERROR_DEGREES in values and seen[t]:
            scale, log_ratio = _propose_scale(
                error**2 / noise_var, values[ERROR_DEGREES], outlier_share, rng
            )
            noise_var = noise_var * scale
            log_weight = log_weight + log_ratio
        if SHOCK_DEGREES in values and not seen[t]:
            shock = draw_scale(np.zeros(count), 0, values[SHOCK_DEGREES], rng)
        elif SHOCK_DEGREES in values:
            square = error**2 / shock_var if shock_var > 0 else np.zeros(count)
            shock, log_ratio = _propose_scale(square, values[SHOCK_DEGREES], outlier_share, rng)
            log_weight = log_weight + log_ratio
        cov += shock[:, None, None] * shock_cov
        if seen[t]:
            cross_cov += np.outer(shock, shock_cov @ row)
            error_var = cross_cov @ row + noise_var
            log_weight -= 0.5 * (LOG_2PI + np.log(error_var) + error**2 / error_var)
            mean += cross_cov * (error / error_var)[:, None]
            cov -= cross_cov[:, :, None] * (cross_cov / error_var[:, None])[:, None]
        log_densities[:, t], ancestors = resample(log_weight, rng)
        precision = precision[ancestors]
        cov = cov[ancestors]
        mean = mean[ancestors] @ transition.T + system.drift[t % len(system.drift)]
        for _ in range(2):  # One long product is much quicker than many small ones.
            cov = (cov.mT.reshape(count * m, m) @ transition.T).reshape(count, m, m)
        cov = (cov + cov.mT) / 2
    return log_densities
