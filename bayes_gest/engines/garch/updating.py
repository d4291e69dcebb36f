"""Omar's filter for many draws at once, which is the fast way over a few new rows."""

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.kernels.garch.scalar import garch_scalar
from bayes_gest.ops.garch import resting_memory
from bayes_gest.structure import Reweighting, States
from bayes_gest.structure.forecasting.forward import times
from bayes_gest.structure.updating import Filters


def _moments(mean: Array, error_var: Array, variance: Array) -> Array:
    """Return a row of the history, (S, p, 3): E z^2, E z^2 [z < 0] and the variance.

    The error z is normal, with this ``mean`` and the variance ``error_var``.
    """
    sd = np.sqrt(np.maximum(error_var, 1e-100 * variance))
    square = mean**2 + sd**2
    ratio = mean / sd
    negative = square * ndtr(-ratio) - mean * sd * np.exp(-0.5 * ratio**2) / np.sqrt(2 * np.pi)
    return np.stack([square, negative, variance], axis=-1)


def _lag_weights(errors: GarchErrors, draws: Draws) -> list[Array]:
    """Return each draw's alpha, gamma and beta, (S, p, lags)."""
    shape = (count_draws(draws), errors.series, -1)
    weights = []
    for name in ("alpha", "gamma", "beta"):
        lags = errors.orders.by_lag(name, draws[name]) if errors.orders.count(name) else []
        weights.append(
            np.stack(lags, axis=-1).reshape(shape) if lags else np.zeros((*shape[:2], 0))
        )
    return weights


def scalar_ends(mu: States, errors: GarchErrors, draws: Draws, y: Array) -> Draws:
    """Filter one series with at most one plain state. Returns what `update_filters` remembers.

    Every draw's arguments are assembled at once, which one by one would cost more than the filter.
    """
    count = count_draws(draws)
    weights = _lag_weights(errors, draws)
    omega = draws["omega"].reshape(count, 1)
    system = np.zeros((count, 3))
    state_cov = np.zeros((count, 1, 1))
    if mu.size:
        transition, state_cov, start = mu.stacked(draws)
        system[:, 0] = transition[:, 0, 0]
        system[:, 2] = start[:, 0, 0]
    memory = resting_memory(omega, *weights)
    centred = y - mu.predictor.distinct_offsets(draws)
    stacks = [np.ascontiguousarray(x[:, None]) for x in (state_cov, omega, *weights)]
    history = np.empty(memory.shape)
    final = np.empty((count, 2, 1))
    run = garch_scalar.compiled
    diffuse = bool(len(mu.diffuse))
    for s, (shock_cov, *coefficients) in enumerate(zip(*stacks, strict=True)):
        filtered = run(
            centred[s % len(centred)], system[s], shock_cov, diffuse, *coefficients, memory[s]
        )
        history[s] = filtered[3][-errors.lags :]
        final[s] = filtered[4]
    return {"final": final[:, : mu.size + 1, : mu.size], "history": history}


def update_filters(
    mu: States, errors: GarchErrors, draws: Draws, y: Array, start: int, memory: Draws
) -> Reweighting:
    """Filter y from row ``start`` on. ``memory`` has each draw's ``final`` and ``history``."""
    count = count_draws(draws)
    history = memory["history"]
    filters = Filters.after(memory["final"], mu, draws)
    centred = y[start:] - mu.predictor.offsets(draws, count, slice(start, len(y)))
    weights = np.zeros(history.shape)
    log_ratios = np.zeros(count)
    for kind, coefficient in enumerate(_lag_weights(errors, draws)):
        weights[:, ::-1][:, : coefficient.shape[-1], :, kind] = coefficient.mT

    for t in range(start, len(y)):
        filters = filters.pushed(mu, draws, t)
        variance = draws["omega"].reshape(count, -1) + (weights * history).sum(axis=(1, 3))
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
            if errors.shapes:
                log_density = errors.family.logpdf(
                    z[:, 0], mu=0, sigma=sd[:, 0], **errors.shape_arguments(draws, 1)
                )
            log_ratios += log_density
        latest = _moments(z, error_var, variance)
        history = np.concatenate([history[:, 1:], latest[:, None]], axis=1)
        filters = filters.predicted()
    final = np.concatenate([filters.cov, filters.mean[:, None]], axis=1)
    return Reweighting(log_ratios, {}, {"final": final, "history": history})
