"""The GLARMA recursion, and its adjoint.

    linked[t] = predictor[t] + state[t],    residual[t] = (y[t] - mean[t]) / scale[t]
    state[t] = sum_i phi[i] (state + residual)[t - ar[i]] + sum_j theta[j] residual[t - ma[j]]

The scale is mean^power (1 + dispersion mean)^excess_power for counts, and variance^power for the
binomial. A missing response, which is NaN, has residual 0.
"""

from math import exp, inf, isnan, log, log1p, nan, sqrt

import numpy as np

from bayes_gest.kernels.compile import Indices, Matrix, Vector, kernel, step

# The columns of the record: the derivatives of each time's density and residual.
_DENSITY_LINKED, _DENSITY_DISPERSION = 0, 1
_LINKED, _DISPERSION, _POWER, _EXCESS_POWER = 2, 3, 4, 5

# exp() overflows a little beyond this.
_LARGEST = 700.0

type Terms = tuple[float, float, float, float, float, float, float, float]


@step
def _counts(y: float, linked: float, dispersion: float, power: float, excess_power: float) -> Terms:
    """Return the density, the residual, and a row of the record. Dispersion 0 is the Poisson."""
    if power == 0.5:
        root = exp(0.5 * linked)
        mean, weight = root * root, 1.0 / root
    else:
        mean = exp(linked)
        weight = 1.0 / mean if power == 1.0 else exp(-power * linked)
    if dispersion == 0.0:
        error = (y - mean) * weight
        slope = -mean * weight - power * error
        return y * linked - mean, error, y - mean, 0.0, slope, 0.0, -error * linked, 0.0
    excess = dispersion * mean
    log_excess, share = log1p(excess), 1.0 / (1.0 + excess)
    weight *= sqrt(share) if excess_power == 0.5 else exp(-excess_power * log_excess)
    error = (y - mean) * weight
    if excess < 1e-4:  # the difference below would cancel
        spare = mean * mean * (0.5 - excess * (2.0 / 3.0 - 0.75 * excess))
    else:
        spare = (log_excess - excess * share) / (dispersion * dispersion)
    return (
        y * linked - (y + 1.0 / dispersion) * log_excess,
        error,
        (y - mean) * share,
        spare - y * mean * share,
        -mean * weight - error * (power + excess_power * excess * share),
        -error * excess_power * mean * share,
        -error * linked,
        -error * log_excess,
    )


@step
def _binomial(y: float, trials: float, linked: float, power: float) -> Terms:
    small = exp(-abs(linked))
    log_total, greater = log1p(small), 1.0 / (1.0 + small)
    success = greater if linked > 0 else small * greater
    failure = small * greater if linked > 0 else greater
    log_variance = log(trials) - abs(linked) - 2.0 * log_total
    weight, difference = exp(-power * log_variance), y * failure - (trials - y) * success
    error = difference * weight
    slope = -trials * success * failure * weight - power * error * (failure - success)
    density = y * linked - trials * (max(linked, 0.0) + log_total)
    return density, error, difference, 0.0, slope, 0.0, -error * log_variance, 0.0


@step
def _observe(
    y: float,
    trials: float,
    linked: float,
    binomial: bool,
    dispersion: float,
    power: float,
    excess_power: float,
) -> Terms:
    if isnan(y) or trials == 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    if binomial:
        return _binomial(y, trials, linked, power)
    return _counts(y, linked, dispersion, power, excess_power)


@kernel
def glarma_filter(
    y: Vector,
    trials: Vector,
    predictor: Vector,
    phi: Vector,
    theta: Vector,
    dispersion: float,
    power: float,
    excess_power: float,
    ar: Indices,
    ma: Indices,
    binomial: bool,
) -> tuple[Vector, Vector, Vector, Matrix]:
    """Return the log-density less its terms free of the mean, the state, the residual, a record.

    From the time that the recursion explodes, the density is minus infinity and the state NaN.
    """
    n = len(y)
    density, state, residual, record = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros((n, 6))
    for t in range(n):
        own = 0.0
        for i in range(len(ar)):
            if t >= ar[i]:
                own += phi[i] * (state[t - ar[i]] + residual[t - ar[i]])
        for j in range(len(ma)):
            if t >= ma[j]:
                own += theta[j] * residual[t - ma[j]]
        linked = predictor[t] + own
        terms = _observe(y[t], trials[t], linked, binomial, dispersion, power, excess_power)
        if not (abs(linked) < _LARGEST and abs(terms[0]) + abs(terms[1]) < inf):
            for later in range(t, n):
                density[later], state[later] = -inf, nan
            break
        state[t], density[t], residual[t] = own, terms[0], terms[1]
        record[t, _DENSITY_LINKED], record[t, _DENSITY_DISPERSION] = terms[2], terms[3]
        record[t, _LINKED], record[t, _DISPERSION] = terms[4], terms[5]
        record[t, _POWER], record[t, _EXCESS_POWER] = terms[6], terms[7]
    return density, state, residual, record


@kernel
def glarma_adjoint(
    phi: Vector,
    theta: Vector,
    ar: Indices,
    ma: Indices,
    state: Vector,
    residual: Vector,
    record: Matrix,
    density_bar: Vector,
) -> tuple[Vector, Vector, Vector, float, float, float]:
    """Return the gradients in the predictor, phi, theta, the dispersion and the two powers."""
    n = len(state)
    predictor_bar, state_bar = np.zeros(n), np.zeros(n)
    phi_bar, theta_bar = np.zeros(len(ar)), np.zeros(len(ma))
    dispersion_bar = power_bar = excess_power_bar = 0.0
    if n and isnan(state[n - 1]):
        return predictor_bar, phi_bar, theta_bar, 0.0, 0.0, 0.0
    for t in range(n - 1, -1, -1):
        carried = 0.0
        for i in range(len(ar)):
            if t + ar[i] < n:
                carried += phi[i] * state_bar[t + ar[i]]
                phi_bar[i] += state_bar[t + ar[i]] * (state[t] + residual[t])
        residual_bar = carried
        for j in range(len(ma)):
            if t + ma[j] < n:
                residual_bar += theta[j] * state_bar[t + ma[j]]
                theta_bar[j] += state_bar[t + ma[j]] * residual[t]
        own = density_bar[t] * record[t, _DENSITY_LINKED] + residual_bar * record[t, _LINKED]
        predictor_bar[t], state_bar[t] = own, own + carried
        dispersion_bar += density_bar[t] * record[t, _DENSITY_DISPERSION]
        dispersion_bar += residual_bar * record[t, _DISPERSION]
        power_bar += residual_bar * record[t, _POWER]
        excess_power_bar += residual_bar * record[t, _EXCESS_POWER]
    return predictor_bar, phi_bar, theta_bar, dispersion_bar, power_bar, excess_power_bar


@kernel
def glarma_residuals(
    y: Vector,
    trials: float,
    linked: Vector,
    dispersion: Vector,
    power: Vector,
    excess_power: Vector,
    binomial: bool,
) -> Vector:
    """Return the residual of one time, for each of many draws."""
    result = np.zeros(len(y))
    for s in range(len(y)):
        terms = _observe(
            y[s], trials, linked[s], binomial, dispersion[s], power[s], excess_power[s]
        )
        result[s] = terms[1]
    return result
