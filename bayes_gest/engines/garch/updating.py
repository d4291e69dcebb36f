"""Omar's filter for many draws at once, which is the fast way over a few new rows."""

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.statespace import Reweighting, States
from bayes_gest.statespace.forward import times
from bayes_gest.statespace.updating import Filters


def _moments(mean: Array, error_var: Array, variance: Array) -> Array:
    """Return a row of the history, (S, p, 3), for normal errors."""
    sd = np.sqrt(np.maximum(error_var, 1e-100 * variance))
    square, ratio = mean**2 + sd**2, mean / sd
    negative = square * ndtr(-ratio) - mean * sd * np.exp(-0.5 * ratio**2) / np.sqrt(2 * np.pi)
    return np.stack([square, negative, variance], axis=-1)


def update_filters(
    mu: States, errors: GarchErrors, draws: Draws, y: Array, start: int, memory: Draws
) -> Reweighting:
    """Filter y from row ``start`` on. ``memory`` has each draw's ``final`` and ``history``."""
    count, history = count_draws(draws), memory["history"]
    filters = Filters.after(memory["final"], mu, draws)
    gaps = y[start:] - mu.predictor.offsets(draws, count, slice(start, len(y)))
    weights, ratios = np.zeros(history.shape), np.zeros(count)
    for kind, name in enumerate(("alpha", "gamma", "beta")):
        lags = errors.orders.by_lag(name, draws[name]) if name in draws else []
        for back, lag in enumerate(lags):
            weights[:, -1 - back, :, kind] = lag.reshape(count, -1)

    for t in range(start, len(y)):
        filters = filters.pushed(mu, draws, t)
        variance = draws["omega"].reshape(count, -1) + (weights * history).sum(axis=(1, 3))
        z, error_var, sd = np.zeros(variance.shape), variance.copy(), np.sqrt(variance)
        if (seen := ~np.isnan(y[t])).any():
            noise = sd[:, :, None] * draws.get("sigma_corr", 1.0) * sd[:, None, :]
            noise, design = noise[:, seen][:, :, seen], mu.design[t % len(mu.design)][seen]
            filters, score, density = filters.updated(design, gaps[:, t - start, seen], noise)
            z[:, seen] = times(noise, score)
            error_var[:, seen] = ((design @ filters.cov) * design).sum(axis=-1)
            if errors.shapes:
                density = errors.family.logpdf(
                    z[:, 0], mu=0, sigma=sd[:, 0], **errors.law(draws, 1)
                )
            ratios += density
        history = np.concatenate(
            [history[:, 1:], _moments(z, error_var, variance)[:, None]], axis=1
        )
        filters = filters.predicted()
    final = np.concatenate([filters.cov, filters.mean[:, None]], axis=1)
    return Reweighting(ratios, {}, {"final": final, "history": history})
