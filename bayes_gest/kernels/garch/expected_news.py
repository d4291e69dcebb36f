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

type _Lag = tuple[np.uintp, int, int]
"""A row of the weights, a series and a lag."""
type _News = tuple[float, float, float]
"""E z^2, E z^2 [z < 0] and the variance of z given the past."""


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
def _weighted(weights: Stacks, lag: _Lag, news: _News) -> float:
    when, i, j = lag
    square, negative_square, variance = news
    total: float = weights[when, i, BETA, j] * variance
    total += weights[when, i, GAMMA, j] * negative_square
    total += weights[when, i, ALPHA, j] * square
    return total


@inlined
def _weighted_adjoint(
    weights: Stacks, weights_bar: Stacks, lag: _Lag, news: _News, total_bar: float
) -> _News:
    """Add to ``weights_bar``, and return the cotangents of the news."""
    when, i, j = lag
    square, negative_square, variance = news
    weights_bar[when, i, ALPHA, j] += total_bar * square
    weights_bar[when, i, GAMMA, j] += total_bar * negative_square
    weights_bar[when, i, BETA, j] += total_bar * variance
    return (
        total_bar * weights[when, i, ALPHA, j],
        total_bar * weights[when, i, GAMMA, j],
        total_bar * weights[when, i, BETA, j],
    )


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
    # The first lag stands apart. Most models have no other, and setting up a loop costs more.
    news = square, negative_square, current
    error_variances[np.uintp(t + 1), i] += _weighted(weights, (when, i, 0), news)
    for j in range(1, weights.shape[3]):
        error_variances[np.uintp(t + 1 + j), i] += _weighted(weights, (when, i, j), news)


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
    news = mean * mean + variance, mean * partial_mean + variance * probability, current
    next_bar = variances_bar[np.uintp(t + 1), i]
    square_bar, negative_bar, current_bar = _weighted_adjoint(
        weights, weights_bar, (when, i, 0), news, next_bar
    )
    for j in range(1, weights.shape[3]):
        later_bar = variances_bar[np.uintp(t + 1 + j), i]
        lag_bars = _weighted_adjoint(weights, weights_bar, (when, i, j), news, later_bar)
        square_bar += lag_bars[0]
        negative_bar += lag_bars[1]
        current_bar += lag_bars[2]
    variances_bar[np.uintp(t), i] = current_bar
    mean_bar = 2.0 * (mean * square_bar + partial_mean * negative_bar)
    return mean_bar, square_bar + probability * negative_bar
