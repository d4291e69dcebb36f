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
from bayes_gest.filtering.particles import Proposal, particle_filter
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


class RobustSteps:
    """The `ParticleSteps` of y (n,), from a proper start."""

    proposals = (Proposal(1),)

    def __init__(self, y: Array, system: LinearSystem, values: Values) -> None:
        self.rows = range(len(y))
        self.y = y
        self.system = system
        self.values = values
        self.discount = values.get("discount", np.ones(()))

    def start(self, total: int, rng: Rng) -> None:
        """Draw each particle's precision."""
        self.mean = np.tile(self.system.start_mean, (total, 1))
        self.cov = np.tile(self.system.start_cov, (total, 1, 1))
        self.precision = np.ones(total)
        if self.discount < 1:
            self._shapes = level_shapes(self.discount, ~np.isnan(self.y))
            shape = 0.5 * self.discount / (1 - self.discount)
            self.precision = rng.gamma(shape, 1 / shape, total)

    def predict(self, index: int) -> None:
        """Move the states through the transition. Their shock waits for its scale."""
        if not index:
            return
        transition = self.system.transition[0]
        drift = self.system.drift[(index - 1) % len(self.system.drift)]
        self.mean = self.mean @ transition.T + drift
        cov = self.cov
        total, m = self.mean.shape
        for _ in range(2):  # One long product is much quicker than many small ones.
            cov = (cov.mT.reshape(total * m, m) @ transition.T).reshape(total, m, m)
        self.cov = (cov + cov.mT) / 2

    def update(self, index: int, parents: Array, counts: Array, rng: Rng) -> tuple[Array, Array]:
        """Draw the scales, and take a Kalman step given them."""
        values = self.values
        total = len(parents)
        mean = self.mean[parents]
        cov = self.cov[parents]
        precision = self.precision[parents]
        is_seen = not np.isnan(self.y[index])
        design = self.system.design[index % len(self.system.design), 0]
        shock_cov = self.system.state_cov[0] * (index > 0)
        error = self.y[index] - mean @ design if is_seen else np.zeros(total)
        noise_var = values["sigma"] ** 2 / precision
        shock_var = design @ shock_cov @ design
        cross_cov = (cov * design).sum(axis=-1)
        is_surprising = error**2 > 9 * (cross_cov @ design + shock_var + noise_var)
        outlier_share = np.where(is_surprising, 0.5, 0.05)

        log_weight = np.zeros(total)
        if index and self.discount < 1:
            # With t noise, the error's own scale reaches far enough.
            factor_share = is_surprising * (0.1 if ERROR_DEGREES in values else 0.5)
            shape = self._shapes[index - 1]
            factor, log_weight = _propose_factor(
                error**2 / noise_var, shape, float(self.discount), factor_share, rng
            )
            precision = precision * factor
            noise_var = noise_var / factor
        if ERROR_DEGREES in values and is_seen:
            square = error**2 / noise_var
            scale, log_ratio = _propose_scale(square, values[ERROR_DEGREES], outlier_share, rng)
            noise_var = noise_var * scale
            log_weight = log_weight + log_ratio
        shock = np.ones(total)
        if SHOCK_DEGREES in values and not is_seen:
            shock = draw_scale(np.zeros(total), 0, values[SHOCK_DEGREES], rng)
        elif SHOCK_DEGREES in values:
            square = error**2 / shock_var if shock_var > 0 else np.zeros(total)
            shock, log_ratio = _propose_scale(square, values[SHOCK_DEGREES], outlier_share, rng)
            log_weight = log_weight + log_ratio

        cov += shock[:, None, None] * shock_cov
        if is_seen:
            cross_cov += np.outer(shock, shock_cov @ design)
            error_var = cross_cov @ design + noise_var
            log_weight -= 0.5 * (LOG_2PI + np.log(error_var) + error**2 / error_var)
            mean += cross_cov * (error / error_var)[:, None]
            cov -= cross_cov[:, :, None] * (cross_cov / error_var[:, None])[:, None]
        self.mean = mean
        self.cov = cov
        self.precision = precision
        return log_weight, np.zeros(
            (1, total)
        )  # The weight is already over the proposal's density.


def particle_densities(
    y: Array, system: LinearSystem, values: Values, particles: int, rng: Rng
) -> Array:
    """Return each run's one-step log densities (RUNS, n) of y (n,)."""
    return particle_filter(RobustSteps(y, system, values), len(y), particles, rng)
