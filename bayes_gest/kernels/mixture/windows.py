"""Split a Gaussian sum by Gaussian windows on one signal, and merge what falls in each window.

Windows N(g[j]; signal, tau^2) on an even grid g add up to a constant. A component times a window
is a Kalman update by the observation g[j], so the split is exact. Matching the moments in a window
is exact where the log-density is quadratic across it, however far into a tail that is.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, helper, kernel, step
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row

SPACING = 1.5
"""In units of tau. The sum of the windows then ripples by 3 parts in 10,000."""
NEGLIGIBLE = 11.0
"""A component this far below the largest in a window, in log weight, is left out of it."""
_BULK = 4.0


@step
def _bulk(log_weight: Vector, centre: Vector, variance: Vector) -> tuple[float, float]:
    """Return a mixture's mean, and the sd of the normal with the same integral of its square.

    Unlike the mixture's own sd, that follows the width of the modes and not their distance.
    """
    max_log = -math.inf
    total = 0.0
    weighted_sum = 0.0
    square = 0.0
    for c in range(len(centre)):
        max_log = max(max_log, log_weight[c])
    for c in range(len(centre)):
        if log_weight[c] < max_log - _BULK:
            continue
        weight = math.exp(log_weight[c] - max_log)
        total = total + weight
        weighted_sum = weighted_sum + weight * centre[c]
        for d in range(c + 1):
            if log_weight[d] >= max_log - _BULK:
                summed_variance = variance[c] + variance[d]
                exponent = (
                    log_weight[d] - max_log - 0.5 * (centre[c] - centre[d]) ** 2 / summed_variance
                )
                square += (
                    (2.0 if d < c else 1.0)
                    * weight
                    * math.exp(exponent)
                    / math.sqrt(summed_variance)
                )
    return weighted_sum / total, total * total / (math.sqrt(2.0) * square)


@helper
def _lengthen(array: Matrix, rows: int) -> Matrix:
    longer = np.empty((2 * rows, array.shape[1]))
    for i in range(len(array)):
        for j in range(array.shape[1]):
            longer[i, j] = array[i, j]
    return longer


@kernel
def lay_windows(
    ends: Indices,
    log_weight: Vector,
    centre: Vector,
    variance: Vector,
    depth: Vector,
    widest: Vector,
    fineness: Vector,
    max_windows: int,
    merging: bool,
) -> Matrix:
    """List the pieces of the mixtures ``ends[i]:ends[i + 1]``, by mixture and then by window.

    A mixture's tau is ``fineness`` times its width, or times ``widest`` if that is less, unless it
    would then have over ``max_windows`` windows. Windows whose log weight is below ``-depth`` are
    dropped. Unless ``merging``, small pieces stay, since they may be the tails of another signal.

    A piece's row is its component, 1 if it opens a window, its log weight, its innovation over
    that innovation's variance, and 1 over the variance.
    """
    pieces = np.empty((8 * len(centre), 5))
    count = 0
    log_peak = np.empty(len(centre))
    precision = np.empty(len(centre))
    for i in range(len(ends) - 1):
        first = ends[i]
        last = ends[i + 1]
        origin, width = _bulk(log_weight[first:last], centre[first:last], variance[first:last])
        tau = fineness[i] * min(width, widest[i])
        low = origin
        high = origin
        for c in range(first, last):
            reach = math.sqrt(2.0 * max(depth[i] + log_weight[c], 0.0) * (variance[c] + tau * tau))
            if reach > 0.0:
                low = min(low, centre[c] - reach)
                high = max(high, centre[c] + reach)
        tau = max(tau, (high - low) / (SPACING * max_windows))
        # A signal that is known, or is not a number, has one window, which says nothing.
        flat = not (1e-13 * abs(origin) < tau < math.inf and width > 0.0)
        spacing = SPACING * tau
        first_piece = count
        for c in range(first, last):
            precision[c] = 1.0 / (variance[c] + tau * tau)
            log_peak[c] = log_weight[c] + 0.5 * (math.log(spacing**2 * precision[c]) - LOG_2PI)
        lowest = 0 if flat else math.floor((low - origin) / spacing)
        for j in range(lowest, 1 if flat else math.ceil((high - origin) / spacing) + 1):
            grid_point = origin + j * spacing
            best = -math.inf
            best_drop = 0.0
            for c in range(first, last):
                drop = 0.5 * (grid_point - centre[c]) ** 2 * precision[c]
                if log_peak[c] - drop > best:
                    best = log_peak[c] - drop
                    best_drop = drop
            if flat or best < -depth[i]:
                continue
            if count + last - first > len(pieces):
                pieces = _lengthen(pieces, count + last - first)
            farthest = (math.sqrt(best_drop) + math.sqrt(NEGLIGIBLE)) ** 2
            opens = 1.0
            for c in range(first, last):
                drop = 0.5 * (grid_point - centre[c]) ** 2 * precision[c]
                if log_peak[c] - drop < best - NEGLIGIBLE and (
                    merging or drop > farthest or log_peak[c] - drop < -depth[i]
                ):
                    continue
                pieces[count, 0] = c
                pieces[count, 1] = opens
                pieces[count, 2] = log_peak[c] - drop
                pieces[count, 3] = (grid_point - centre[c]) * precision[c]
                pieces[count, 4] = precision[c]
                count = count + 1
                opens = 0.0
        if count == first_piece:
            if count + last - first > len(pieces):
                pieces = _lengthen(pieces, count + last - first)
            for c in range(first, last):
                pieces[count, 0] = c
                pieces[count, 1] = c == first
                pieces[count, 2] = log_weight[c]
                pieces[count, 3] = 0.0
                pieces[count, 4] = 0.0
                count += 1
    return pieces[:count]


@kernel
def merge_pieces(
    ends: Indices, pieces: Matrix, mean: Matrix, cov: Stack, cross: Matrix
) -> tuple[Vector, Matrix, Stack]:
    """Return the log weight, the mean and the covariance of each run ``ends[i]:ends[i + 1]``.

    ``cross`` is each component's covariance of the state with the signal.
    """
    count = len(ends) - 1
    m = mean.shape[1]
    log_weight = np.empty(count)
    means = np.zeros((count, m))
    covs = np.zeros((count, m, m))
    deviation = np.empty(m)
    origin = np.empty(m)
    for i in range(count):
        best = ends[i]
        total = 0.0
        for p in range(ends[i], ends[i + 1]):
            best = p if pieces[p, 2] > pieces[best, 2] else best
        # Moments are taken about the largest piece, so that a high level costs no digits.
        c = int(pieces[best, 0])
        for a in range(m):
            origin[a] = mean[c, a] + pieces[best, 3] * cross[c, a]
        for p in range(ends[i], ends[i + 1]):
            c = int(pieces[p, 0])
            weight = math.exp(pieces[p, 2] - pieces[best, 2])
            total += weight
            for a in range(m):
                deviation[a] = mean[c, a] + pieces[p, 3] * cross[c, a] - origin[a]
            for a in range(m):
                means[i, a] += weight * deviation[a]
                add_row(covs, (i, a), weight, cov, (c, a))
                add_row(covs, (i, a), -weight * pieces[p, 4] * cross[c, a], cross, (c,))
                add_row(covs, (i, a), weight * deviation[a], deviation, ())
        log_weight[i] = pieces[best, 2] + math.log(total)
        for a in range(m):
            for b in range(m):
                covs[i, a, b] = (covs[i, a, b] - means[i, a] * means[i, b] / total) / total
        for a in range(m):
            means[i, a] = origin[a] + means[i, a] / total
    return log_weight, means, covs
