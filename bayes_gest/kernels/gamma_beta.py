"""The exact filter of Gamerman, Santos and Franco, its adjoint, and its backward pass.

An observation's density is proportional to mu^power exp(-mu exposure), with mu = level g and
g = exp(predictor). The level given the past is Gamma(shape, rate). Both are discounted before each
time, and an observation adds its power to the shape and exposure g to the rate. They are kept as
logs, since a long gap or a long run of zeros would take them below the smallest float.
"""

from math import exp, lgamma, log, log1p

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Vector, kernel, step


@step
def _digamma(x: float) -> float:
    total = 0.0
    while x < 10.0:
        total -= 1.0 / x
        x += 1.0
    s = 1.0 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + log(x) - 0.5 / x - series


@step
def _softplus(x: float) -> float:
    return max(x, 0.0) + log1p(exp(-abs(x)))


@kernel
def gamma_beta_filter(
    seen: Vector,
    power: Vector,
    log_exposure: Vector,
    predictor: Vector,
    log_discount: Vector,
    log_shape: float,
    log_rate: float,
) -> tuple[Vector, Matrix, Matrix]:
    """Return the log-density less its factor free of mu, and the level's prior and posterior.

    Each of those is (2, n): the logs of the shape and of the rate. ``seen`` is 0 at a missing time.
    """
    n = len(seen)
    density = np.zeros(n)
    before = np.empty((2, n))
    after = np.empty((2, n))
    for t in range(n):
        log_shape += log_discount[t]
        log_rate += log_discount[t]
        before[0, t] = log_shape
        before[1, t] = log_rate
        if seen[t]:
            shape = exp(log_shape)
            growth = _softplus(log_exposure[t] + predictor[t] - log_rate)
            log_rate += growth
            density[t] = -shape * growth
            if power[t] > 0.0:
                # Gamma(shape) = Gamma(shape + 1) / shape holds its digits as the shape vanishes.
                log_rising_factorial = lgamma(shape + power[t]) - lgamma(shape + 1.0) + log_shape
                density[t] += log_rising_factorial + power[t] * (predictor[t] - log_rate)
                log_shape = log(shape + power[t])
        after[0, t] = log_shape
        after[1, t] = log_rate
    return density, before, after


@kernel
def gamma_beta_adjoint(
    seen: Vector,
    power: Vector,
    log_exposure: Vector,
    predictor: Vector,
    before: Matrix,
    after: Matrix,
    density_bar: Vector,
) -> tuple[Vector, Vector, Vector, Vector, float, float]:
    """Return the gradients in every argument but ``seen``. A power of 0 is taken as a constant."""
    n = len(seen)
    power_bar = np.zeros(n)
    exposure_bar = np.zeros(n)
    predictor_bar = np.zeros(n)
    discount_bar = np.zeros(n)
    shape_bar = rate_bar = 0.0
    for t in range(n - 1, -1, -1):
        if seen[t]:
            weight = density_bar[t]
            shape = exp(before[0, t])
            if power[t] > 0.0:
                total = shape + power[t]
                total_bar = shape_bar / total + weight * _digamma(total)
                power_bar[t] = total_bar + weight * (predictor[t] - after[1, t])
                shape_bar = shape * (total_bar - weight * _digamma(shape + 1.0)) + weight
                rate_bar -= weight * power[t]
            shape_bar -= weight * shape * (after[1, t] - before[1, t])
            share = exp(log_exposure[t] + predictor[t] - after[1, t])
            exposure_bar[t] = (rate_bar - weight * shape) * share
            predictor_bar[t] = exposure_bar[t] + weight * power[t]
            rate_bar -= exposure_bar[t]
        discount_bar[t] = shape_bar + rate_bar
    return power_bar, exposure_bar, predictor_bar, discount_bar, shape_bar, rate_bar


@kernel
def sum_backwards(log_weights: Vector, log_parts: Vector) -> Vector:
    """Return the logs of x[t] = weights[t + 1] x[t + 1] + parts[t], with 0 past the end."""
    result = log_parts.copy()
    for t in range(len(result) - 2, -1, -1):
        result[t] = np.logaddexp(log_weights[t + 1] + result[t + 1], result[t])
    return result
