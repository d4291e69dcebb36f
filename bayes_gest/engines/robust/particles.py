"""The robust model's likelihood by particles of its scales, each with a Kalman filter."""

import numpy as np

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
from bayes_gest.statespace.particles import RUNS, particle_count, resample


def _propose(square: Array, degrees: Array, share: Array, rng: Rng) -> tuple[Array, Array]:
    """Draw t scales, a ``share`` of them as if they alone made ``square``; add the log ratios."""
    far = rng.random(len(square)) < share
    scale = draw_scale(far * square, far, degrees, rng)
    gain = -0.5 * (LOG_2PI + np.log(scale) + square / scale) - student_density(square, 1.0, degrees)
    return scale, -np.logaddexp(np.log1p(-share), np.log(share) + gain)


@np.errstate(all="ignore")
def particle_totals(y: Array, system: LinearSystem, values: Values, effort: int = 1) -> Array:
    """Return each run's log-likelihood of y (n,), from a proper start."""
    rng, transition, state_cov = np.random.default_rng(0), system.transition[0], system.state_cov[0]
    m, seen, totals = len(transition), ~np.isnan(y), np.zeros(RUNS)
    count = effort * RUNS * particle_count(len(y), 100 + 4 * m * m)
    mean, cov = np.tile(system.start_mean, (count, 1)), np.tile(system.start_cov, (count, 1, 1))
    precision, discount = np.ones(count), values.get("discount", np.ones(()))
    if discount < 1:
        shapes, start = level_shapes(discount, seen), 0.5 * discount / (1 - discount)
        precision = rng.gamma(start, 1 / start, count)
    for t in range(len(y)):
        if t and discount < 1:
            precision *= np.exp(
                evolve(np.full(count, np.log(shapes[t - 1])), np.log(discount), rng)
            )
        row, shock_cov = system.design[t % len(system.design), 0], state_cov * (t > 0)
        error = y[t] - mean @ row if seen[t] else np.zeros(count)
        noise, fresh = values["sigma"] ** 2 / precision, row @ shock_cov @ row
        cross = (cov * row).sum(axis=-1)
        share = np.where(error**2 > 9 * (cross @ row + fresh + noise), 0.5, 0.05)
        log_weight, shock = np.zeros(count), np.ones(count)
        if ERROR_DEGREES in values:
            scale, log_weight = _propose(error**2 / noise, values[ERROR_DEGREES], share, rng)
            noise = noise * scale
        if SHOCK_DEGREES in values:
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
        density, kept = resample(log_weight, rng)
        totals, precision, cov = totals + density, precision[kept], cov[kept]
        mean = mean[kept] @ transition.T + system.drift[t % len(system.drift)]
        for _ in range(2):  # One long product is much quicker than many small ones.
            cov = (cov.mT.reshape(count * m, m) @ transition.T).reshape(count, m, m)
        cov = (cov + cov.mT) / 2
    return totals
