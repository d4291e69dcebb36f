"""One-step densities of the exact GARCH state-space model for one series, by a Gaussian sum.

The next variance depends on the error z, which the data leave uncertain. So the filter cuts the
posterior of z into bins, and keeps for each a normal law of the states and one path of the
variance. The bins move with the posterior, and nothing is random: the result is smooth in the
parameters, and adds no noise to WAIC's penalty.
"""

import math

import numpy as np

from bayes_gest.kernels.garch.recursion import NEGATIVE, SQUARE, VARIANCE, negative_square
from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, inlined, kernel
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, clear, nonzeros, sandwich, symmetrise

# The inner edges of the bins, in posterior standard deviations.
_EDGES = np.array([-2.6, -1.5, -0.8, -0.25, 0.25, 0.8, 1.5, 2.6])
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(10)
_ROOT_HALF, _NORMAL_PEAK = math.sqrt(0.5), math.exp(-0.5 * LOG_2PI)


@inlined
def _skew_normal_cdf(x: float, shape: float) -> float:
    """Return Phi(x) - 2 T(x, shape), with Owen's T as an integral over an angle."""
    total, half = 0.5 * math.erfc(-x * _ROOT_HALF), 0.5 * math.atan(shape)
    for k in range(len(_LEGENDRE_NODES) if shape else 0):
        cosine = math.cos(half * (1.0 + _LEGENDRE_NODES[k]))
        total -= half / math.pi * _LEGENDRE_WEIGHTS[k] * math.exp(-0.5 * (x / cosine) ** 2)
    return total


@inlined
def _observe(
    gap: float, signal: float, h: float, scales: Stack, least: float, with_cdf: bool
) -> tuple[float, float, float, float]:
    """Split ``gap`` between a normal of variance ``signal`` and an unshifted error.

    Returns the log-density of the gap, its cdf, and the normal's posterior mean and variance.
    """
    # Densities are relative to exp(top), which keeps them in range after an outlier.
    top, total, first, second, mass, below = -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    for side in range(len(scales)):
        sign, best = 0.0 if len(scales) == 1 else 2.0 * side - 1.0, 0.0
        for c in range(scales.shape[1]):
            noise = h * scales[side, c, 1]
            precision = 1.0 / (signal + noise)
            exponent, bound = -0.5 * gap * gap * precision, scales[side, c, 0] * precision**0.5
            if exponent > top:
                factor, top = math.exp(top - exponent), exponent
                total, first, second = total * factor, first * factor, second * factor
                best *= factor
            weight = bound * math.exp(exponent - top)
            mean, var = signal * gap * precision, signal * noise * precision
            best = max(best, weight)
            if sign:  # keep the error on its own side of 0
                ratio = sign * noise * gap * precision / math.sqrt(max(var, 1e-300))
                twice = math.erfc(-ratio * _ROOT_HALF)
                weight *= twice
                if ratio < 9.0 and twice > 1e-200:
                    hazard = 2.0 * _NORMAL_PEAK * math.exp(-0.5 * ratio * ratio) / twice
                    mean -= sign * hazard * math.sqrt(var)
                    var *= 1.0 - hazard * (hazard + ratio)
            total, first = total + weight, first + weight * mean
            second += weight * (var + mean * mean)
            if with_cdf:
                shape = sign * math.sqrt(noise) / math.sqrt(max(signal, 1e-300))
                mass += scales[side, c, 0]
                below += scales[side, c, 0] * _skew_normal_cdf(gap * precision**0.5, shape)
            if top > -700.0 and bound < least * best * math.exp(top):
                break
    mean = first / total
    return top + math.log(total * _NORMAL_PEAK), below / mass, mean, second / total - mean * mean


@inlined
def _cut(centre: float, sd: float, edge: float) -> tuple[float, float, float]:
    """Return the integrals of 1, u and u^2 below an edge, for u = (z - centre) / sd."""
    if not abs(edge - centre) < 8.0 * sd:
        return (1.0, 0.0, 1.0) if edge > centre else (0.0, 0.0, 0.0)
    u = (edge - centre) / sd
    mass, height = 0.5 * math.erfc(-u * _ROOT_HALF), _NORMAL_PEAK * math.exp(-0.5 * u * u)
    return mass, -height, mass - u * height


@inlined
def _collapse(weights: Vector, means: Matrix, covs: Stack, final: Matrix) -> None:
    """Add a mixture's covariance, and under it its mean, to ``final``."""
    m = means.shape[1]
    for k in range(len(weights)):
        add_row(final, (m,), weights[k], means, (k,))
    for k in range(len(weights)):
        for i in range(m):
            for j in range(m):
                apart = (means[k, i] - final[m, i]) * (means[k, j] - final[m, j])
                final[i, j] += weights[k] * (covs[k, i, j] + apart)


@kernel
def garch_mixture(
    y: Matrix,
    design: Stack,
    transition: Stack,
    state_cov: Matrix,
    drift: Matrix,
    start_mean: Vector,
    start_cov: Matrix,
    omega: float,
    lags: Matrix,
    pending: Vector,
    scales: Stack,
    shift: float,
    least: float,
    with_cdf: bool,
) -> tuple[Vector, Matrix, Matrix, Stack, Matrix, Matrix]:
    """Run the filter from a proper start.

    ``lags`` has rows alpha, gamma and beta, and ``pending[k]`` is what is already known of the
    variance k steps ahead. A standardised error is ``shift`` plus a normal whose (weight, variance)
    are ``scales[side, j]``, by growing variance; with two sides, it is a half-normal to the left
    and to the right. Scales stop once they could add less than the share ``least`` of a density.

    Returns the five results of `garch_filter`, the history without its memory, and the cdf (n, 1).
    """
    n, m, depth, count = len(y), len(start_mean), len(pending), len(_EDGES) + 1
    log_density, history = np.zeros(n), np.zeros((n, 1, 3))
    innovation, variance, cdf = np.empty((n, 1)), np.empty((n, 1)), np.zeros((n, 1))
    rows, columns, values = nonzeros(transition)
    half, work, own = np.zeros((m, m)), np.zeros((1, m)), np.zeros(m)
    weights, means, covs = np.zeros(count), np.zeros((count, m)), np.zeros((count, m, m))
    known, gains = np.zeros((count, depth + 1)), np.zeros((count, m))
    logs, errors, sds = np.zeros(count), np.zeros(count), np.zeros(count)
    # Sums over each new bin: of 1, z and z^2; of the states about `origin`; of the variances.
    sums, origin = np.zeros((count, 3)), np.zeros(m)
    new_means, new_covs = np.zeros((count, m)), np.zeros((count, m, m))
    new_known = np.zeros((count, depth + 1))
    weights[0] = 1.0
    add_row(means, (0,), 1.0, start_mean, ())
    for i in range(m):
        add_row(covs, (0, i), 1.0, start_cov, (i,))
    for i in range(depth):
        known[0, i] = pending[i]

    for t in range(n):
        tz, seen = at(len(design), t), not math.isnan(y[t, 0])
        if seen:
            top, first, second = -math.inf, 0.0, 0.0
            for i in range(m):
                origin[i] = 0.0
            for k in range(count):
                logs[k] = -math.inf
                if weights[k] == 0.0:
                    continue
                for i in range(m):
                    gains[k, i] = dot_rows(covs, (k, i), design, (tz, 0))
                signal, h = max(dot_rows(gains, (k,), design, (tz, 0)), 0.0), known[k, 0]
                gap = y[t, 0] - dot_rows(means, (k,), design, (tz, 0))
                first += weights[k] * gap
                second += weights[k] * (signal + h + gap * gap)
                logs[k], below, moved, var = _observe(
                    gap - shift * math.sqrt(h), signal, h, scales, least, with_cdf
                )
                cdf[t, 0] += weights[k] * below
                errors[k], sds[k], top = gap - moved, math.sqrt(max(var, 0.0)), max(top, logs[k])
                # Given z the states have this mean, less gains (z - its mean), and covariance.
                inverse = 1.0 / signal if signal > 1e-30 * h else 0.0
                for i in range(m):
                    add_row(covs, (k, i), -gains[k, i] * inverse, gains, (k,))
                for i in range(m):
                    gains[k, i] *= inverse
                add_row(means, (k,), moved, gains, (k,))
            innovation[t, 0], variance[t, 0] = first, second - first * first
            total = centre = width = 0.0
            for k in range(count):
                weights[k] *= math.exp(logs[k] - top)
                total += weights[k]
            log_density[t] = top + math.log(total)
            for k in range(count):
                weights[k] /= total
                centre += weights[k] * errors[k]
                add_row(origin, (), weights[k], means, (k,))
            for k in range(count):
                width += weights[k] * (sds[k] ** 2 + (errors[k] - centre) ** 2)
            width = math.sqrt(width)

            clear(sums), clear(new_means), clear(new_covs), clear(new_known)
            for k in range(count):
                add_row(means, (k,), -1.0, origin, ())
                below_0 = below_1 = below_2 = 0.0
                for j in range(count if weights[k] else 0):
                    edge = centre + width * _EDGES[j] if j < count - 1 else math.inf
                    cut_0, cut_1, cut_2 = _cut(errors[k], sds[k], edge)
                    mass, first, second = cut_0 - below_0, cut_1 - below_1, cut_2 - below_2
                    below_0, below_1, below_2 = cut_0, cut_1, cut_2
                    if mass < 1e-13:
                        continue
                    mass, first = weights[k] * mass, weights[k] * sds[k] * first
                    second *= weights[k] * sds[k] ** 2
                    sums[j, 0] += mass
                    sums[j, 1] += mass * errors[k] + first
                    sums[j, 2] += (mass * errors[k] + 2.0 * first) * errors[k] + second
                    add_row(new_known, (j,), mass, known, (k,))
                    for i in range(m):
                        own[i] = mass * means[k, i] - first * gains[k, i]
                        new_means[j, i] += own[i]
                        add_row(new_covs, (j, i), mass, covs, (k, i))
                        add_row(new_covs, (j, i), own[i], means, (k,))
                        pull = second * gains[k, i] - first * means[k, i]
                        add_row(new_covs, (j, i), pull, gains, (k,))
        else:
            innovation[t, 0] = variance[t, 0] = math.nan

        for j in range(count):
            if seen:
                weights[j] = sums[j, 0] if sums[j, 0] > 1e-200 else 0.0
            if weights[j] == 0.0:
                continue
            square, negative = known[j, 0], 0.5 * known[j, 0]
            if seen:
                inverse = 1.0 / weights[j]
                error, square = sums[j, 1] * inverse, sums[j, 2] * inverse
                negative = negative_square(error, max(square - error * error, 0.0))
                for i in range(depth):
                    known[j, i] = new_known[j, i] * inverse
                for i in range(m):
                    means[j, i] = origin[i] + new_means[j, i] * inverse
                    for k in range(m):
                        product = new_means[j, i] * inverse * new_means[j, k]
                        covs[j, i, k] = (new_covs[j, i, k] - product) * inverse
            h = known[j, 0]
            history[t, 0, SQUARE] += weights[j] * square
            history[t, 0, NEGATIVE] += weights[j] * negative
            history[t, 0, VARIANCE] += weights[j] * h
            for i in range(depth):
                added = lags[0, i] * square + lags[1, i] * negative + lags[2, i] * h
                known[j, i] = known[j, i + 1] + added + (0.0 if i else omega)
            advance(rows, columns, values, 0, means, j, j + 1, work)
            add_row(means, (j,), 1.0, drift, (at(len(drift), t),))
            symmetrise(covs[j])
            sandwich(rows, columns, values, 0, covs[j], half)
            for i in range(m):
                add_row(covs, (j, i), 1.0, state_cov, (i,))
    final = np.zeros((m + 1, m))
    _collapse(weights, means, covs, final)
    return log_density, innovation, variance, history, final, cdf
