"""The robust model's likelihood by particles of its scales, each with a Kalman filter."""

import numpy as np
from scipy.special import betaln, gammaln

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.gamma_beta.engine import evolve
from bayes_gest.engines.robust.scales import (
    ERROR_DEGREES,
    SHOCK_DEGREES,
    draw_scale,
    level_shapes,
    student_density,
)
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.statespace.particles import RUNS, resample


def _propose(square: Array, degrees: Array, share: Array, rng: Rng) -> tuple[Array, Array]:
    """Draw t scales, a ``share`` of them as if they alone made ``square``; add the log ratios."""
    far = rng.random(len(square)) < share
    scale = draw_scale(far * square, far, degrees, rng)
    gain = -0.5 * (LOG_2PI + np.log(scale) + square / scale) - student_density(square, 1.0, degrees)
    return scale, -np.logaddexp(np.log1p(-share), np.log(share) + gain)


def _propose_factor(
    square: Array, shape: float, discount: float, share: Array, rng: Rng
) -> tuple[Array, Array]:
    """Do the same for the precision's next factor, which is a beta variable over the discount."""
    kept = discount * shape
    lost = (1 - discount) * shape
    log_beta = evolve(np.full(len(square), np.log(shape)), np.log(discount), rng) + np.log(discount)
    rate = 0.5 * square / discount + kept + 0.5
    far = rng.random(len(square)) < share
    log_beta[far] = np.log(rng.standard_gamma(kept + 0.5, far.sum()) / rate[far])
    beta = np.exp(log_beta)
    log_far = (kept + 0.5) * np.log(rate) + 0.5 * log_beta - rate * beta - gammaln(kept + 0.5)
    log_prior = (lost - 1) * np.log(-np.expm1(np.minimum(log_beta, -1e-300))) - betaln(kept, lost)
    ratio = -np.logaddexp(np.log1p(-share), np.log(share) + log_far - log_prior)
    return beta / discount, np.where(log_beta > 0, -np.inf, ratio)


def particle_seconds(times: int, states: int) -> float:
    """Return roughly what one particle costs."""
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
    densities = np.zeros((RUNS, len(y)))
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
        noise = values["sigma"] ** 2 / precision
        fresh = row @ shock_cov @ row
        cross = (cov * row).sum(axis=-1)
        share = np.where(error**2 > 9 * (cross @ row + fresh + noise), 0.5, 0.05)
        log_weight = np.zeros(count)
        shock = np.ones(count)
        if t and discount < 1:
            # With t noise, the error's own scale reaches far enough.
            far = np.where(share < 0.5, 0.0, 0.1 if ERROR_DEGREES in values else 0.5)
            square = error**2 / noise
            factor, log_weight = _propose_factor(square, shapes[t - 1], float(discount), far, rng)
            precision = precision * factor
            noise = noise / factor
        if ERROR_DEGREES in values and seen[t]:
            scale, ratio = _propose(error**2 / noise, values[ERROR_DEGREES], share, rng)
            noise = noise * scale
            log_weight = log_weight + ratio
        if SHOCK_DEGREES in values and not seen[t]:
            shock = draw_scale(np.zeros(count), 0, values[SHOCK_DEGREES], rng)
        elif SHOCK_DEGREES in values:
            square = error**2 / fresh if fresh > 0 else np.zeros(count)
            shock, ratio = _propose(square, values[SHOCK_DEGREES], share, rng)
            log_weight = log_weight + ratio
        cov += shock[:, None, None] * shock_cov
        if seen[t]:
            cross += np.outer(shock, shock_cov @ row)
            total = cross @ row + noise
            log_weight -= 0.5 * (LOG_2PI + np.log(total) + error**2 / total)
            mean += cross * (error / total)[:, None]
            cov -= cross[:, :, None] * (cross / total[:, None])[:, None]
        densities[:, t], kept = resample(log_weight, rng)
        precision = precision[kept]
        cov = cov[kept]
        mean = mean[kept] @ transition.T + system.drift[t % len(system.drift)]
        for _ in range(2):  # One long product is much quicker than many small ones.
            cov = (cov.mT.reshape(count * m, m) @ transition.T).reshape(count, m, m)
        cov = (cov + cov.mT) / 2
    return densities
