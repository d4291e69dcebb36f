"""One recursion for GARCH, EGARCH and APARCH on a single series, and its adjoint.

    g[t] = level[t] + sum_j (impact_j(z[t - 1 - j]) + beta[j] g[t - 1 - j])

              g is              the news impact is
    GARCH     sd^2              (alpha + gamma [z < 0]) z^2
    APARCH    sd^power          alpha (|z| - gamma z)^power
    EGARCH    log sd^2          alpha (|e| - sqrt(2 / pi)) + gamma e,  for e = z / sd

``weights`` (4, L) has rows alpha, gamma, beta, and the expected impact of a missing error, which is
a share of g except in EGARCH. ``shape`` holds the power, which is 2 except in APARCH, and the
premium: the error is the residual less premium sd. ``pending[k]`` is what earlier times have added
to g, k steps ahead.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, inlined, kernel
from bayes_gest.kernels.linalg.sparse import at

GARCH, EGARCH, APARCH = range(3)
ALPHA, GAMMA, BETA, EXPECTED = range(4)
_MEAN_ABS_NORMAL = math.sqrt(2.0 / math.pi)


@inlined
def log_sd_of(g: float, kind: int, power: float) -> float:
    """Return the log of the standard deviation."""
    return 0.5 * g if kind == EGARCH else math.log(g) / power


@inlined
def _power_term(z: float, gamma: float, power: float) -> tuple[float, float]:
    """Return APARCH's (|z| - gamma z)^power, and the log of its base."""
    base = abs(z) - gamma * z
    if base == 0.0:
        return 0.0, 0.0
    log = math.log(base)
    return math.exp(power * log), log


@inlined
def added(g: float, sd: float, z: float, weights: Matrix, j: int, kind: int, power: float) -> float:
    """Return what a time adds to g, j + 1 steps later. Its error may be NaN."""
    alpha = weights[ALPHA, j]
    gamma = weights[GAMMA, j]
    persistence = weights[BETA, j] * g
    if math.isnan(z):
        return float(persistence + weights[EXPECTED, j] * (1.0 if kind == EGARCH else g))
    if kind == GARCH:
        return float(persistence + (alpha + gamma * (z < 0.0)) * z * z)
    if kind == EGARCH:
        return float(persistence + alpha * (abs(z / sd) - _MEAN_ABS_NORMAL) + gamma * z / sd)
    return float(persistence + alpha * _power_term(z, gamma, power)[0])


@kernel
def volatility_recursion(
    residual: Vector,
    level: Vector,
    weights: Matrix,
    shape: Vector,
    pending: Vector,
    kind: int,
    in_mean: bool,
) -> tuple[Vector, Vector, Vector, Stack]:
    """Return the log sd (n,), and g (n + L,), whose last L numbers are what is then pending.

    The adjoint reads the other two: the sd, where the recursion needs it, and APARCH's power terms.
    """
    n = len(residual)
    lags = len(pending)
    power = shape[0]
    premium = shape[1]
    log_sd = np.empty(n)
    g = np.zeros(n + lags)
    sd = np.zeros(n)
    sizes = np.zeros((n if kind == APARCH else 0, lags, 2))
    for j in range(lags):
        g[j] = pending[j]
    for t in range(n):
        g[t] += level[at(len(level), t)]
        log_sd[t] = log_sd_of(g[t], kind, power)
        z = residual[t]
        if kind == EGARCH or in_mean:
            sd[t] = math.exp(log_sd[t])
            z -= premium * sd[t]
        for j in range(lags):
            if kind == APARCH and not math.isnan(z):
                sizes[t, j, 0], sizes[t, j, 1] = _power_term(z, weights[GAMMA, j], power)
                g[t + 1 + j] += weights[ALPHA, j] * sizes[t, j, 0] + weights[BETA, j] * g[t]
            else:
                g[t + 1 + j] += added(g[t], sd[t], z, weights, j, kind, power)
    return log_sd, g, sd, sizes


@kernel
def volatility_adjoint(
    log_sd_bar: Vector,
    residual: Vector,
    level: Vector,
    weights: Matrix,
    shape: Vector,
    kind: int,
    log_sd: Vector,
    g: Vector,
    sd: Vector,
    sizes: Stack,
) -> tuple[Vector, Vector, Matrix, Vector, Vector]:
    """Return the gradients for residual, level, weights, shape and pending."""
    n = len(residual)
    lags = weights.shape[1]
    power = shape[0]
    premium = shape[1]
    residual_bar = np.zeros(n)
    level_bar = np.zeros(len(level))
    g_bar = np.zeros(n + lags)
    weights_bar = np.zeros(weights.shape)
    shape_bar = np.zeros(len(shape))
    for t in range(n - 1, -1, -1):
        z = residual[t] - premium * sd[t]
        z_bar = 0.0
        total_log_sd_bar = log_sd_bar[t]
        for j in range(lags):
            later_bar = g_bar[t + 1 + j]
            alpha = weights[ALPHA, j]
            gamma = weights[GAMMA, j]
            weights_bar[BETA, j] += later_bar * g[t]
            g_bar[t] += later_bar * weights[BETA, j]
            if math.isnan(z):
                weights_bar[EXPECTED, j] += later_bar * (1.0 if kind == EGARCH else g[t])
                g_bar[t] += later_bar * weights[EXPECTED, j] * (kind != EGARCH)
            elif kind == GARCH:
                weights_bar[ALPHA, j] += later_bar * z * z
                weights_bar[GAMMA, j] += later_bar * z * z * (z < 0.0)
                z_bar += 2.0 * later_bar * z * (alpha + gamma * (z < 0.0))
            elif kind == EGARCH:
                e = z / sd[t]
                slope = later_bar * (gamma + (alpha if e > 0.0 else -alpha))
                weights_bar[ALPHA, j] += later_bar * (abs(e) - _MEAN_ABS_NORMAL)
                weights_bar[GAMMA, j] += later_bar * e
                z_bar = z_bar + slope / sd[t]
                total_log_sd_bar = total_log_sd_bar - slope * e
            elif sizes[t, j, 0] > 0.0:
                log_term_bar = later_bar * alpha * sizes[t, j, 0]
                weights_bar[ALPHA, j] += later_bar * sizes[t, j, 0]
                weights_bar[GAMMA, j] -= log_term_bar * power / ((1.0 if z > 0.0 else -1.0) - gamma)
                shape_bar[0] += log_term_bar * sizes[t, j, 1]
                z_bar += log_term_bar * power / z
        residual_bar[t] = z_bar
        shape_bar[1] -= z_bar * sd[t]
        total_log_sd_bar -= z_bar * premium * sd[t]
        if kind == EGARCH:
            g_bar[t] += 0.5 * total_log_sd_bar
        else:
            g_bar[t] += total_log_sd_bar / (power * g[t])
            shape_bar[0] -= total_log_sd_bar * log_sd[t] / power
        level_bar[at(len(level), t)] += g_bar[t]
    return residual_bar, level_bar, weights_bar, shape_bar, g_bar[:lags].copy()


@kernel
def step_many(
    pending: Matrix, level: Vector, noise: Vector, weights: Stack, power: Vector, kind: int
) -> tuple[Vector, Matrix]:
    """Take one step of many recursions, from standardised errors. Returns sd, and what is pending.

    ``level``, ``weights`` and ``power`` have a row for each recursion, or one for all.
    """
    count, lags = pending.shape
    sd = np.empty(count)
    next_pending = np.zeros((count, lags))
    for s in range(count):
        g = pending[s, 0] + level[at(len(level), s)]
        exponent = power[at(len(power), s)]
        sd[s] = math.exp(log_sd_of(g, kind, exponent))
        for j in range(lags):
            next_pending[s, j] = pending[s, j + 1] if j + 1 < lags else 0.0
            z = noise[s] * sd[s]
            next_pending[s, j] += added(
                g, sd[s], z, weights[at(len(weights), s)], j, kind, exponent
            )
    return sd, next_pending
