"""Omar's filter for many draws at once, which is the fast way over a few new rows."""

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, count_draws
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.statespace.abilities import Carried
from bayes_gest.statespace.states import States


def _moments(mean: Array, doubt: Array, variance: Array) -> Array:
    """Return a row of the history, (S, p, 3), for normal errors."""
    sd = np.sqrt(np.maximum(doubt, 1e-100 * variance))
    square, ratio = mean**2 + sd**2, mean / sd
    negative = square * ndtr(-ratio) - mean * sd * np.exp(-0.5 * ratio**2) / np.sqrt(2 * np.pi)
    return np.stack([square, negative, variance], axis=-1)


def carry_filters(
    mu: States, errors: GarchErrors, draws: Draws, y: Array, start: int, memory: Draws
) -> Carried:
    """Filter y from row ``start`` on. ``memory`` has each draw's ``final`` and ``history``."""
    count, history = count_draws(draws), memory["history"]
    mean, cov = memory["final"][:, -1, :, None], memory["final"][:, :-1]
    transition, loading, _ = mu.dynamics(draws)
    gaps = y[start:] - mu.predictor.offsets(draws, count, slice(start, len(y)))
    weights, ratios = np.zeros(history.shape), np.zeros(count)
    for kind, name in enumerate(("alpha", "gamma", "beta")):
        lags = errors.orders.by_lag(name, draws[name]) if name in draws else []
        for back, lag in enumerate(lags):
            weights[:, -1 - back, :, kind] = lag.reshape(count, -1)

    for t in range(start, len(y)):
        if mu.has_drift:
            mean = mean + mu.pushes(draws, t)[..., None]
        variance = draws["omega"].reshape(count, -1) + (weights * history).sum(axis=(1, 3))
        z, doubt, sd = np.zeros(variance.shape), variance.copy(), np.sqrt(variance)
        if (seen := ~np.isnan(y[t])).any():
            noise = sd[:, :, None] * draws.get("sigma_corr", 1.0) * sd[:, None, :]
            noise, design = noise[:, seen][:, :, seen], mu.design[t % len(mu.design)][seen]
            error, cross = gaps[:, t - start, seen, None] - design @ mean, design @ cov
            spread = cross @ design.T + noise
            precision = np.linalg.inv(spread)
            score = precision @ error
            mean, cov = mean + cross.mT @ score, cov - cross.mT @ precision @ cross
            z[:, seen] = (noise @ score)[..., 0]
            doubt[:, seen] = ((design @ cov) * design).sum(axis=-1)
            if errors.shapes:
                law = errors.law(draws, 1)
                ratios += errors.family.logpdf(z[:, 0], mu=0, sigma=sd[:, 0], **law)
            else:
                square = (error * score).sum(axis=(1, 2))
                ratios -= 0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + square)
        history = np.concatenate([history[:, 1:], _moments(z, doubt, variance)[:, None]], axis=1)
        mean, cov = transition @ mean, transition @ cov @ transition.mT + loading @ loading.mT
        cov = (cov + cov.mT) / 2
    return Carried(ratios, {}, {"final": np.concatenate([cov, mean.mT], 1), "history": history})
