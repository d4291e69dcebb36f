"""Omar's filter for many draws at once, which is the fast way over a few new rows."""

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws
from bayes_gest.kernels.garch.scalar import garch_scalar
from bayes_gest.kernels.garch.volatility import EXPECTED
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.structure import Reweighting, States
from bayes_gest.structure.forecasting.forward import times
from bayes_gest.structure.updating import Filters


def _moments(mean: Array, error_var: Array, variance: Array) -> Array:
    """Return what alpha, gamma and beta weigh, (S, p, 3): E z^2, E z^2 [z < 0] and the variance.

    The error z is normal, with this ``mean`` and the variance ``error_var``.
    """
    sd = np.sqrt(np.maximum(error_var, 1e-100 * variance))
    square = mean**2 + sd**2
    ratio = mean / sd
    negative = square * ndtr(-ratio) - mean * sd * np.exp(-0.5 * ratio**2) / np.sqrt(2 * np.pi)
    return np.stack([square, negative, variance], axis=-1)


def scalar_ends(mu: States, recursion: VarianceRecursion, draws: Draws, y: Array) -> Draws:
    """Filter one series with one plain state. Returns what `update_filters` remembers.

    Every draw's arguments are assembled at once, which one by one would cost more than the filter.
    """
    count = count_draws(draws)
    equation = recursion.equation(draws)
    transition, state_cov, start = mu.stacked(draws)
    system = np.zeros((count, 3))
    system[:, 0] = transition[:, 0, 0]
    system[:, 2] = start[:, 0, 0]
    centred = y - mu.predictor.distinct_offsets(draws)
    arrays = state_cov[:, None], equation.level, equation.weights, equation.pending
    pending = np.empty(equation.pending.shape)
    final = np.empty((count, 2, 1))
    run = garch_scalar.compiled
    diffuse = bool(len(mu.diffuse))
    asymmetric = recursion.is_asymmetric
    by_draw = zip(*map(np.ascontiguousarray, arrays), strict=True)
    for s, (shock_cov, *coefficients) in enumerate(by_draw):
        _, _, _, error_variances, _, final[s], _ = run(
            centred[s % len(centred)], system[s], shock_cov, diffuse, *coefficients, asymmetric
        )
        pending[s, 0] = error_variances[len(y) :, 0]
    return {"final": final, "pending": pending}


def update_filters(
    mu: States, recursion: VarianceRecursion, draws: Draws, y: Array, start: int, memory: Draws
) -> Reweighting:
    """Filter y from row ``start`` on. ``memory`` has each draw's ``final`` and ``pending``."""
    count = count_draws(draws)
    pending = memory["pending"]
    equation = recursion.equation(draws)
    weights = equation.weights[:, 0, :, :EXPECTED]
    filters = Filters.after(memory["final"], mu, draws)
    centred = y[start:] - mu.predictor.offsets(draws, count, slice(start, len(y)))
    log_ratios = np.zeros(count)

    for t in range(start, len(y)):
        filters = filters.pushed(mu, draws, t)
        variance = equation.level[:, 0] + pending[..., 0]
        z = np.zeros(variance.shape)
        error_var = variance.copy()
        sd = np.sqrt(variance)
        seen = ~np.isnan(y[t])
        if seen.any():
            noise = sd[:, :, None] * draws.get("sigma_corr", 1.0) * sd[:, None, :]
            noise = noise[:, seen][:, :, seen]
            design = mu.design[t % len(mu.design)][seen]
            filters, score, log_density = filters.updated(
                design, centred[:, t - start, seen], noise
            )
            z[:, seen] = times(noise, score)
            error_var[:, seen] = ((design @ filters.cov) * design).sum(axis=-1)
            log_ratios += log_density
        added = (weights * _moments(z, error_var, variance)[..., None]).sum(axis=2)
        added[..., :-1] += pending[..., 1:]
        pending = added
        filters = filters.predicted()
    return Reweighting(log_ratios, {}, {"final": filters.final, "pending": pending})
