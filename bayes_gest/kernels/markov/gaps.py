"""Hamilton's filter for an autoregression, with its missing values integrated out.

A deviation is the response less its regime's mean, and d[t] = phi[k] . (d[t - 1], ..., d[t - p])
plus an error. A *window* is a run of times that are missing or have a missing lag. Outside windows
this is `hamilton_filter`. Inside, each history carries a normal distribution of the last p
deviations, and histories that differ only in the regime that drops out are merged, as in Kim's
filter. That is exact while the histories reach back to p times before the window.

The errors are a mixture of C normals. Each history keeps apart the components of the latest missing
time's error, so that the next observations can still show that it was an outlier.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Stacks, Vector, kernel, step
from bayes_gest.kernels.kalman.moments import assign, collapse
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.sparse import at, clear
from bayes_gest.kernels.markov.hamilton import predict_histories, weigh_histories

WEIGHT, MEAN, VARIANCE = range(3)
"""The columns of a mixture of errors."""
CDF, PREDICTED_MEAN, PREDICTED_VARIANCE, FILTERED_MEAN, FILTERED_VARIANCE = range(5)
"""What is recorded in a window: the response's cdf, and the moments of the autoregression's sum."""


@step
def _read_lags(
    t: int, deviations: Matrix, start_variance: float, gaussians: Stacks, shares: Matrix
) -> None:
    """Set each history's deviations at time t and before. Only a starting value can be missing."""
    size = len(gaussians)
    order = gaussians.shape[3]
    k = deviations.shape[1]
    clear(shares)
    for h in range(size):
        shares[h, 0] = 1.0
        gaussian = gaussians[h, 0]
        clear(gaussian)
        unit = size
        for lag in range(order):
            unit //= k
            deviation = deviations[t - lag, h // unit % k]
            if math.isnan(deviation):
                gaussian[lag, lag] = start_variance
            else:
                gaussian[order, lag] = deviation


@step
def _project(gaussian: Matrix, phi: Vector, cross: Vector) -> tuple[float, float]:
    """Return the mean and variance of phi . d, and write its covariance with d in ``cross``."""
    order = len(phi)
    mean = variance = 0.0
    for i in range(order):
        cross[i] = 0.0
        for j in range(order):
            cross[i] += gaussian[i, j] * phi[j]
        mean += phi[i] * gaussian[order, i]
        variance += phi[i] * cross[i]
    return mean, max(variance, 0.0)


@step
def _observe(residual: float, variance: float, errors: Matrix) -> tuple[float, float, float, float]:
    """Return a residual's log density and cdf, and that log density's slope and curvature.

    The residual is a normal with that ``variance``, plus an error. The last two are in its mean.
    """
    max_log = -math.inf
    for e in range(len(errors)):
        squared = (residual - errors[e, MEAN]) ** 2 / (variance + errors[e, VARIANCE])
        max_log = max(max_log, -0.5 * squared)
    total = cdf = slope = second = 0.0
    for e in range(len(errors)):
        precision = 1.0 / (variance + errors[e, VARIANCE])
        score = (residual - errors[e, MEAN]) * precision
        z = score / math.sqrt(precision)
        weight = errors[e, WEIGHT] * math.sqrt(precision) * math.exp(-0.5 * z * z - max_log)
        total += weight
        slope += weight * score
        second += weight * (score * score - precision)
        cdf += errors[e, WEIGHT] * 0.5 * math.erfc(-z / math.sqrt(2.0))
    slope /= total
    return max_log + math.log(total) - 0.5 * LOG_2PI, cdf, slope, second / total - slope * slope


@step
def _shift(gaussian: Matrix, cross: Vector, slope: float, curvature: float, result: Matrix) -> None:
    """Condition the deviations on a residual, and make each one lag older. The newest is 0."""
    order = len(cross)
    clear(result)
    for i in range(1, order):
        result[order, i] = gaussian[order, i - 1] + slope * cross[i - 1]
        for j in range(1, order):
            result[i, j] = gaussian[i - 1, j - 1] + curvature * cross[i - 1] * cross[j - 1]


@step
def _grow(
    gaussian: Matrix,
    deviation: float,
    asked: float,
    phi: Vector,
    errors: Matrix,
    cross: Vector,
    result: Matrix,
    record: Vector,
) -> float:
    """Take one distribution into a time, and return the log density of its deviation.

    A missing deviation's distribution is left without its error. The cdf is that of ``asked``.
    """
    order = len(phi)
    mean, variance = _project(gaussian, phi, cross)
    log_density = cdf = slope = curvature = 0.0
    if not math.isnan(deviation):
        log_density, cdf, slope, curvature = _observe(deviation - mean, variance, errors)
    if asked != deviation and not math.isnan(asked):
        cdf = _observe(asked - mean, variance, errors)[1]
    _shift(gaussian, cross, slope, curvature, result)
    if math.isnan(deviation):
        result[order, 0] = mean
        result[0, 0] = variance
        for i in range(1, order):
            result[0, i] = result[i, 0] = cross[i - 1]
    else:
        result[order, 0] = deviation
    record[CDF] = cdf
    record[PREDICTED_MEAN] = mean
    record[PREDICTED_VARIANCE] = variance
    record[FILTERED_MEAN] = mean + slope * variance
    record[FILTERED_VARIANCE] = variance + curvature * variance**2
    return log_density


@step
def _mix_moments(weights: Vector, records: Matrix, column: int, result: Vector) -> None:
    """Mix the means in a column of some records, and the variances in the next."""
    for b in range(len(weights)):
        result[column] += weights[b] * records[b, column]
    for b in range(len(weights)):
        deviation = records[b, column] - result[column]
        result[column + 1] += weights[b] * (records[b, column + 1] + deviation * deviation)


@kernel
def gap_filter(
    emission: Matrix,
    place: Indices,
    switch_probs: Stack,
    start: Vector,
    window: Indices,
    deviations: Matrix,
    phi: Matrix,
    errors: Stack,
    start_variance: float,
    size: int,
    ends: Indices,
    asked: Matrix,
) -> tuple[Vector, Matrix, Matrix, Stack, Matrix, Stacks]:
    """Filter ``size`` histories, which may be longer than those of ``emission``.

    ``switch_probs`` holds the chain's transition matrices, as in `hamilton`. ``window``
    numbers the times in windows, and is negative at the others. ``deviations`` is (n, K), with NaN
    where they are missing, ``phi`` is (K, p), and ``errors`` is (K, C, 3). The recorded cdfs are at
    the deviations ``asked``.

    Returns
    -------
    log_density, filtered, predicted
        As for `hamilton_filter`.
    records : (times in windows, size, 5)
    end_shares, end_gaussians : (E size, C) and (E size, C, p + 1, p)
        For each of the E ``ends``, which are times in windows and in order, the distribution given
        each history of the deviations then and before.
    """
    n, k = deviations.shape
    order = phi.shape[1]
    components = errors.shape[1]
    rest = size // k
    stride = size // emission.shape[1]
    branches = k * components
    log_density = np.zeros(n)
    filtered = np.empty((n, size))
    predicted = np.zeros((n, size))
    records = np.zeros((window.max() + 1, size, 5))
    gaussians = np.zeros((size, components, order + 1, order))
    shares = np.zeros((size, components))
    next_gaussians = gaussians.copy()
    next_shares = shares.copy()
    end_gaussians = np.zeros((len(ends) * size, components, order + 1, order))
    end_shares = np.zeros((len(ends) * size, components))
    ended = 0
    grown = np.zeros((branches, order + 1, order))
    weights = np.empty(branches)
    log_densities = np.empty(branches)
    branch_records = np.zeros((branches, 5))
    row = np.empty(size)
    cross = np.empty(order)
    present = (np.arange(size) // rest).astype(np.uintp)
    kept = (np.arange(size) // k).astype(np.uintp)

    for t in range(n):
        predict_histories(t, filtered, predicted, switch_probs, start, present, kept)
        if window[t] >= 0 and window[t - 1] < 0:
            _read_lags(t - 1, deviations, start_variance, gaussians, shares)
        for h in range(size):
            row[h] = emission[place[t], h // stride] if place[t] >= 0 else 0.0
            if window[t] < 0 or not predicted[t, h] > 0.0:
                continue
            regime = h // rest
            record = records[window[t], h]
            max_log = -math.inf
            deviation = deviations[t, regime]
            for b in range(branches):
                parent = h % rest * k + b % k
                c = b // k
                probability = switch_probs[at(len(switch_probs), t), parent // rest, regime]
                weights[b] = (
                    filtered[t - 1, parent] * probability / predicted[t, h] * shares[parent, c]
                )
                log_densities[b] = -math.inf
                if weights[b] > 0.0:
                    log_densities[b] = _grow(
                        gaussians[parent, c],
                        deviation,
                        asked[t, regime],
                        phi[regime],
                        errors[regime],
                        cross,
                        grown[b],
                        branch_records[b],
                    )
                    record[CDF] += weights[b] * branch_records[b, CDF]
                    max_log = max(max_log, log_densities[b])
            _mix_moments(weights, branch_records, PREDICTED_MEAN, record)
            for b in range(branches):
                weights[b] *= math.exp(log_densities[b] - max_log)
            total = weights.sum()
            weights /= total
            row[h] = max_log + math.log(total)
            _mix_moments(weights, branch_records, FILTERED_MEAN, record)

            if math.isnan(deviation):
                collapse(weights, grown, next_gaussians[h, 0])
            for c in range(components - 1, -1, -1):
                if math.isnan(deviation):
                    assign(next_gaussians[h, c], next_gaussians[h, 0])
                    next_gaussians[h, c, order, 0] += errors[regime, c, MEAN]
                    next_gaussians[h, c, 0, 0] += errors[regime, c, VARIANCE]
                    next_shares[h, c] = errors[regime, c, WEIGHT]
                else:
                    part = slice(c * k, (c + 1) * k)
                    next_shares[h, c] = collapse(weights[part], grown[part], next_gaussians[h, c])
        total = weigh_histories(t, row, predicted, filtered)
        log_density[t] = total if place[t] >= 0 else 0.0
        gaussians, next_gaussians = next_gaussians, gaussians
        shares, next_shares = next_shares, shares
        if ended < len(ends) and t == ends[ended]:
            for h in range(size):
                for c in range(components):
                    end_shares[ended * size + h, c] = shares[h, c]
                    assign(end_gaussians[ended * size + h, c], gaussians[h, c])
            ended += 1
    return log_density, filtered, predicted, records, end_shares, end_gaussians
