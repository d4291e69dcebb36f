"""The GARCH recursion, its adjoint, and the steps that the filters share.

    variance[t] = omega + sum_j (alpha[j] + gamma[j] [z < 0]) z[t - 1 - j]^2
                        + sum_j beta[j] variance[t - 1 - j]

``omega`` is (1 or n, p) and the others (1 or n, p, lags); row t sets the variance of time t. A
``history`` (L + n, p, 3) holds E z^2, E z^2 [z < 0] and the variance of each time. Its first L rows
are the ``memory`` that the recursion starts from, and its last L rows resume it.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, helper, inlined, kernel
from bayes_gest.kernels.linalg.sparse import at

SQUARE = 0
NEGATIVE = 1
VARIANCE = 2
_ROOT_HALF = math.sqrt(0.5)
_NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)


@helper
def new_history(memory: Stack, n: int) -> Stack:
    """Make room for n times after the memory."""
    lags, p, _ = memory.shape
    history = np.empty((lags + n, p, 3))
    for t in range(lags):
        for i in range(p):
            for k in range(3):
                history[t, i, k] = memory[t, i, k]
    return history


@inlined
def next_variance(
    history: Stack, t: int, i: int, omega: Matrix, alpha: Stack, gamma: Stack, beta: Stack
) -> float:
    """Record and return the variance of series i at time t."""
    now = np.uintp(t + max(alpha.shape[2], beta.shape[2]))
    total: float = omega[at(len(omega), t), i]
    for j in range(beta.shape[2]):
        total += beta[at(len(beta), t), i, j] * history[now - np.uintp(j + 1), i, VARIANCE]
    for j in range(alpha.shape[2]):
        total += alpha[at(len(alpha), t), i, j] * history[now - np.uintp(j + 1), i, SQUARE]
    for j in range(gamma.shape[2]):
        total += gamma[at(len(gamma), t), i, j] * history[now - np.uintp(j + 1), i, NEGATIVE]
    history[now, i, VARIANCE] = total
    return total


@inlined
def _pull_lags(
    total_bar: float,
    history: Stack,
    history_bar: Stack,
    now: int,
    i: int,
    kind: int,
    weights: Stack,
    weights_bar: Stack,
    t: int,
) -> None:
    when = np.uintp(at(len(weights), t))
    for j in range(weights.shape[2]):
        then = np.uintp(now - 1 - j)
        weights_bar[when, i, j] += total_bar * history[then, i, kind]
        history_bar[then, i, kind] += total_bar * weights[when, i, j]


@inlined
def next_variance_adjoint(
    history: Stack,
    history_bar: Stack,
    t: int,
    i: int,
    weights: tuple[Stack, Stack, Stack],
    bars: tuple[Matrix, Stack, Stack, Stack],
) -> None:
    """Pull a variance's cotangent back to (omega, alpha, gamma, beta) and to earlier times."""
    alpha, gamma, beta = weights
    now = t + max(alpha.shape[2], beta.shape[2])
    total_bar = history_bar[now, i, VARIANCE]
    bars[0][at(len(bars[0]), t), i] += total_bar
    _pull_lags(total_bar, history, history_bar, now, i, SQUARE, alpha, bars[1], t)
    _pull_lags(total_bar, history, history_bar, now, i, NEGATIVE, gamma, bars[2], t)
    _pull_lags(total_bar, history, history_bar, now, i, VARIANCE, beta, bars[3], t)


@inlined
def lower_tail(mean: float, variance: float) -> tuple[float, float]:
    """Return P(z < 0) and E z [z < 0] for a normal z."""
    if not mean * mean < 1e3 * variance:
        return (1.0, mean) if mean < 0.0 else (0.0, 0.0)
    sd = math.sqrt(variance)
    ratio = mean / sd
    probability = 0.5 * math.erfc(ratio * _ROOT_HALF)
    return probability, mean * probability - sd * _NORMAL_PEAK * math.exp(-0.5 * ratio * ratio)


@inlined
def negative_square(mean: float, variance: float) -> float:
    """Return E z^2 [z < 0] for a normal z."""
    probability, partial_mean = lower_tail(mean, variance)
    return mean * partial_mean + variance * probability


@inlined
def record_error(
    history: Stack, now: int, i: int, mean: float, variance: float, asymmetric: bool
) -> None:
    """Record, in row ``now`` of the history, an error with this normal distribution."""
    history[np.uintp(now), i, SQUARE] = mean * mean + variance
    history[np.uintp(now), i, NEGATIVE] = negative_square(mean, variance) if asymmetric else 0.0


@inlined
def record_error_adjoint(
    history_bar: Stack, now: int, i: int, mean: float, variance: float, asymmetric: bool
) -> tuple[float, float]:
    """Return the cotangents of the error's mean and variance."""
    square_bar = history_bar[np.uintp(now), i, SQUARE]
    if not asymmetric:
        return 2.0 * mean * square_bar, square_bar
    negative_bar = history_bar[np.uintp(now), i, NEGATIVE]
    probability, partial_mean = lower_tail(mean, variance)
    return 2.0 * (
        mean * square_bar + partial_mean * negative_bar
    ), square_bar + probability * negative_bar


@kernel
def garch_recursion(
    z: Matrix, omega: Matrix, alpha: Stack, gamma: Stack, beta: Stack, memory: Stack, scale: bool
) -> Stack:
    """Return the history of known errors (n, p). A NaN counts as its expected square.

    With ``scale``, z is standardised and each is first multiplied by its standard deviation.
    """
    lags = len(memory)
    history = new_history(memory, len(z))
    for t in range(len(z)):
        for i in range(z.shape[1]):
            variance = next_variance(history, t, i, omega, alpha, gamma, beta)
            square = z[t, i] ** 2 * (variance if scale else 1.0)
            negative = square if z[t, i] < 0.0 else 0.0
            if math.isnan(z[t, i]):
                square = variance
                negative = 0.5 * variance
            history[lags + t, i, SQUARE] = square
            history[lags + t, i, NEGATIVE] = negative
    return history


@kernel
def garch_recursion_adjoint(
    history_bar: Stack,
    z: Matrix,
    omega: Matrix,
    alpha: Stack,
    gamma: Stack,
    beta: Stack,
    history: Stack,
) -> tuple[Matrix, Matrix, Stack, Stack, Stack, Stack]:
    """Return the gradients for z, omega, alpha, gamma, beta and the memory, without ``scale``."""
    n, p = z.shape
    lags = len(history) - n
    total_bar = history_bar.copy()
    z_bar = np.zeros((n, p))
    weights = alpha, gamma, beta
    bars = np.zeros(omega.shape), np.zeros(alpha.shape), np.zeros(gamma.shape), np.zeros(beta.shape)
    for t in range(n - 1, -1, -1):
        for i in range(p):
            square_bar = total_bar[lags + t, i, SQUARE]
            negative_bar = total_bar[lags + t, i, NEGATIVE]
            if math.isnan(z[t, i]):
                total_bar[lags + t, i, VARIANCE] += square_bar + 0.5 * negative_bar
            else:
                z_bar[t, i] = 2.0 * z[t, i] * (square_bar + negative_bar * (z[t, i] < 0.0))
            next_variance_adjoint(history, total_bar, t, i, weights, bars)
    return z_bar, bars[0], bars[1], bars[2], bars[3], total_bar[:lags].copy()
