"""What Omar's filters feed a GARCH equation: the expected news of an error that is normal.

    E (alpha + gamma [z < 0]) z^2 = alpha E z^2 + gamma E z^2 [z < 0]

The coefficients are those of a `VarianceEquation`. ``error_variances`` (n + L, p) starts as the
level and the pending terms, and each time adds to the L rows after its own. So a row is complete
when the filter reaches it, and the last L rows are what is pending after the end.
"""

import math

import numpy as np

from bayes_gest.kernels.garch.volatility import ALPHA, BETA, GAMMA
from bayes_gest.kernels.jit.compile import Matrix, Stacks, helper, inlined
from bayes_gest.kernels.linalg.sparse import at

_ROOT_HALF = math.sqrt(0.5)
_NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)


@helper
def start_variances(level: Matrix, pending: Matrix, n: int) -> Matrix:
    """Return ``error_variances`` before any news."""
    p, lags = pending.shape
    error_variances = np.zeros((n + lags, p))
    for i in range(p):
        for t in range(n):
            error_variances[t, i] = level[at(len(level), t), i]
        for j in range(lags):
            error_variances[j, i] += pending[i, j]
    return error_variances


@helper
def start_variances_adjoint(variances_bar: Matrix, level: Matrix, n: int) -> tuple[Matrix, Matrix]:
    """Return the gradients for the level and the pending terms."""
    p = level.shape[1]
    lags = len(variances_bar) - n
    level_bar = np.zeros(level.shape)
    pending_bar = np.empty((p, lags))
    for i in range(p):
        if len(level) == 1:
            total = 0.0
            for t in range(n):
                total += variances_bar[t, i]
            level_bar[0, i] = total
        else:
            for t in range(n):
                level_bar[t, i] = variances_bar[t, i]
        for j in range(lags):
            pending_bar[i, j] = variances_bar[j, i]
    return level_bar, pending_bar


@inlined
def _lower_tail(mean: float, variance: float) -> tuple[float, float]:
    """Return P(z < 0) and E z [z < 0] for a normal z."""
    if not mean * mean < 1e3 * variance:
        return (1.0, mean) if mean < 0.0 else (0.0, 0.0)
    sd = math.sqrt(variance)
    ratio = mean / sd
    probability = 0.5 * math.erfc(ratio * _ROOT_HALF)
    return probability, mean * probability - sd * _NORMAL_PEAK * math.exp(-0.5 * ratio * ratio)


@inlined
def add_news(
    error_variances: Matrix,
    weights: Stacks,
    t: int,
    i: int,
    error: tuple[float, float],
    asymmetric: bool,
) -> None:
    """Pass on the ``error`` of series i at time t, which is its mean and its variance."""
    mean, variance = error
    square = mean * mean + variance
    negative_square = 0.0
    if asymmetric:
        probability, partial_mean = _lower_tail(mean, variance)
        negative_square = mean * partial_mean + variance * probability
    when = np.uintp(at(len(weights), t))
    current = error_variances[np.uintp(t), i]
    for j in range(weights.shape[3]):
        later = np.uintp(t + 1 + j)
        total = error_variances[later, i] + weights[when, i, BETA, j] * current
        total += weights[when, i, GAMMA, j] * negative_square
        error_variances[later, i] = total + weights[when, i, ALPHA, j] * square


@inlined
def add_news_adjoint(
    error_variances: Matrix,
    weights: Stacks,
    bars: tuple[Matrix, Stacks],
    t: int,
    i: int,
    error: tuple[float, float],
    asymmetric: bool,
) -> tuple[float, float]:
    """Add to the ``bars`` of the first two arguments, and return the cotangents of the error."""
    variances_bar, weights_bar = bars
    mean, variance = error
    probability, partial_mean = _lower_tail(mean, variance) if asymmetric else (0.0, 0.0)
    when = np.uintp(at(len(weights), t))
    current = error_variances[np.uintp(t), i]
    square_bar = negative_bar = current_bar = 0.0
    for j in range(weights.shape[3]):
        later_bar = variances_bar[np.uintp(t + 1 + j), i]
        weights_bar[when, i, ALPHA, j] += later_bar * (mean * mean + variance)
        weights_bar[when, i, GAMMA, j] += later_bar * (mean * partial_mean + variance * probability)
        weights_bar[when, i, BETA, j] += later_bar * current
        square_bar += later_bar * weights[when, i, ALPHA, j]
        negative_bar += later_bar * weights[when, i, GAMMA, j]
        current_bar += later_bar * weights[when, i, BETA, j]
    variances_bar[np.uintp(t), i] = current_bar
    mean_bar = 2.0 * (mean * square_bar + partial_mean * negative_bar)
    return mean_bar, square_bar + probability * negative_bar
