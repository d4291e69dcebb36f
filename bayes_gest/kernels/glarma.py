"""The GLARMA recursion, and its adjoint.

    linked[t] = predictor[t] + state[t],    residual[t] = (y[t] - mean[t]) / scale[t]
    state[t] = sum_i phi[i] (state + residual)[t - ar[i]] + sum_j theta[j] residual[t - ma[j]]

The scale is mean^power (1 + dispersion mean)^excess_power for counts, and variance^power for the
binomial. A missing response, which is NaN, has residual 0.
"""

from math import exp, inf, isnan, log, log1p, nan, sqrt

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, kernel, step

# The columns of the record: the derivatives of each time's density and residual.
_DENSITY_LINKED = 0
_DENSITY_DISPERSION = 1
_LINKED = 2
_DISPERSION = 3
_POWER = 4
_EXCESS_POWER = 5

# exp() overflows a little beyond this.
_LARGEST = 700.0

type Terms = tuple[float, float, float, float, float, float, float, float]


@step
def _unsigned(index: int) -> np.uint64:
    """Cast an index that cannot be negative, so that Numba skips its test for wraparound."""
    return np.uint64(index)


@step
def _pearson_poisson(y: float, linked: float) -> Terms:
    """Return what `_counts` does in the default case, from one exponential."""
    root = exp(0.5 * linked)
    mean = root * root
    scaled = y / root
    error = scaled - root
    slope = -0.5 * (scaled + root)
    return y * linked - mean, error, y - mean, 0.0, slope, 0.0, -error * linked, 0.0


@step
def _counts(y: float, linked: float, dispersion: float, power: float, excess_power: float) -> Terms:
    """Return the density, the residual, and a row of the record. Dispersion 0 is the Poisson."""
    mean = exp(linked)
    inverse_scale = 1.0 / mean if power == 1.0 else exp(-power * linked)
    if dispersion == 0.0:
        error = (y - mean) * inverse_scale
        slope = -mean * inverse_scale - power * error
        return y * linked - mean, error, y - mean, 0.0, slope, 0.0, -error * linked, 0.0
    excess = dispersion * mean
    log_excess = log1p(excess)
    share = 1.0 / (1.0 + excess)
    inverse_scale *= sqrt(share) if excess_power == 0.5 else exp(-excess_power * log_excess)
    error = (y - mean) * inverse_scale
    if excess < 1e-4:  # the difference below would cancel
        dispersion_term = mean * mean * (0.5 - excess * (2.0 / 3.0 - 0.75 * excess))
    else:
        dispersion_term = (log_excess - excess * share) / (dispersion * dispersion)
    return (
        y * linked - (y + 1.0 / dispersion) * log_excess,
        error,
        (y - mean) * share,
        dispersion_term - y * mean * share,
        -mean * inverse_scale - error * (power + excess_power * excess * share),
        -error * excess_power * mean * share,
        -error * linked,
        -error * log_excess,
    )


@step
def _binomial(y: float, trials: float, linked: float, power: float) -> Terms:
    small = exp(-abs(linked))
    log_total = log1p(small)
    greater = 1.0 / (1.0 + small)
    success = greater if linked > 0 else small * greater
    failure = small * greater if linked > 0 else greater
    log_variance = log(trials) - abs(linked) - 2.0 * log_total
    inverse_scale = exp(-power * log_variance)
    difference = y * failure - (trials - y) * success
    error = difference * inverse_scale
    slope = -trials * success * failure * inverse_scale - power * error * (failure - success)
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
    if isnan(y) or (binomial and trials == 0.0):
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
    shapes: Vector,
    ar: Indices,
    ma: Indices,
    binomial: bool,
) -> tuple[Vector, Vector, Vector, Matrix]:
    """Return the log-density less its terms free of the mean, the state, the residual, a record.

    ``shapes`` are the dispersion, the power and the excess power. From the time that the
    recursion explodes, the density is minus infinity and the state NaN.
    """
    n = len(y)
    dispersion, power, excess_power = shapes
    density = np.zeros(n)
    state = np.zeros(n)
    residual = np.zeros(n)
    record = np.zeros((n, 6))
    is_pearson_poisson = not binomial and dispersion == 0.0 and power == 0.5
    for t in range(n):
        current_state = 0.0
        # The shortest lags come last, so that the rest of the sum need not wait for them.
        for j in range(len(ma) - 1, -1, -1):
            if t >= ma[_unsigned(j)]:
                current_state += theta[_unsigned(j)] * residual[_unsigned(t - ma[_unsigned(j)])]
        for i in range(len(ar) - 1, -1, -1):
            if t >= ar[_unsigned(i)]:
                past = _unsigned(t - ar[_unsigned(i)])
                current_state += phi[_unsigned(i)] * (state[past] + residual[past])
        linked = predictor[t] + current_state
        if is_pearson_poisson and not isnan(y[t]):
            terms = _pearson_poisson(y[t], linked)
        else:
            terms = _observe(y[t], trials[t], linked, binomial, dispersion, power, excess_power)
        if not (abs(linked) < _LARGEST and abs(terms[0]) + abs(terms[1]) < inf):
            for later in range(t, n):
                density[later] = -inf
                state[later] = nan
            break
        state[t] = current_state
        density[t] = terms[0]
        residual[t] = terms[1]
        record[t, _DENSITY_LINKED] = terms[2]
        record[t, _DENSITY_DISPERSION] = terms[3]
        record[t, _LINKED] = terms[4]
        record[t, _DISPERSION] = terms[5]
        record[t, _POWER] = terms[6]
        record[t, _EXCESS_POWER] = terms[7]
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
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the gradients in the predictor, phi, theta and the shapes."""
    n = len(state)
    predictor_bar = np.zeros(n)
    state_bar = np.zeros(n)
    phi_bar = np.zeros(len(ar))
    theta_bar = np.zeros(len(ma))
    dispersion_bar = power_bar = excess_power_bar = 0.0
    if n and isnan(state[n - 1]):
        return predictor_bar, phi_bar, theta_bar, np.zeros(3)
    for back in range(n):
        t = max(n - 1 - back, 0)
        ar_bar = 0.0
        for i in range(len(ar)):
            if t + ar[i] < n:
                later_bar = state_bar[_unsigned(t + ar[i])]
                ar_bar += phi[i] * later_bar
                phi_bar[i] += later_bar * (state[t] + residual[t])
        residual_bar = ar_bar
        for j in range(len(ma) - 1, -1, -1):
            if t + ma[_unsigned(j)] < n:
                later_bar = state_bar[_unsigned(t + ma[_unsigned(j)])]
                residual_bar += theta[_unsigned(j)] * later_bar
                theta_bar[_unsigned(j)] += later_bar * residual[t]
        linked_bar = density_bar[t] * record[t, _DENSITY_LINKED] + residual_bar * record[t, _LINKED]
        predictor_bar[t] = linked_bar
        state_bar[t] = linked_bar + ar_bar
        dispersion_bar += density_bar[t] * record[t, _DENSITY_DISPERSION]
        dispersion_bar += residual_bar * record[t, _DISPERSION]
        power_bar += residual_bar * record[t, _POWER]
        excess_power_bar += residual_bar * record[t, _EXCESS_POWER]
    return (
        predictor_bar,
        phi_bar,
        theta_bar,
        np.array((dispersion_bar, power_bar, excess_power_bar)),
    )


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
