"""One-step densities of the exact GARCH state-space model for several series, by two moments.

Omar's filter puts the expected variance in the variance's place. This one keeps the mean and the
covariance of a longer state x: the m states, then each series' variance with what is already known
of its later ones, then p squared errors and p squared negative errors. Each update is a mixture
over two Gauss nodes for each variance, and is collapsed to two moments. Nothing in it is random.

A component of the mixture is described by u = (node, w, z^2, z^2 [z < 0]), each of length p, and
moves x by ``basis' u``. Here w is the Kalman score: the states move by Cov(x, signal) w.
"""

import math

import numpy as np

from bayes_gest.kernels.garch.recursion import NEGATIVE, SQUARE, VARIANCE, lower_tail
from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, kernel, step
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, clear, nonzeros, sandwich, symmetrise


@step
def _weigh(sums: Matrix, tops: Vector, row: int, log_weight: float) -> float:
    """Return a weight relative to the largest so far, to which a row of sums is kept scaled."""
    weight = 1.0
    if log_weight > tops[row]:
        factor = math.exp(tops[row] - log_weight)
        tops[row] = log_weight
        for k in range(sums.shape[1]):
            sums[row, k] *= factor
    else:
        weight = math.exp(log_weight - tops[row])
    sums[row, 0] += weight
    return weight


@step
def _observe(joint: Matrix, i: int, gap: float, pull: Vector) -> tuple[float, float]:
    """Condition (w, signal, z), whose last row is the mean, on signal[i] + z[i] = gap."""
    size, p = len(pull), len(pull) // 3
    for k in range(size):
        pull[k] = joint[p + i, k] + joint[2 * p + i, k]
    error = gap - joint[size, p + i] - joint[size, 2 * p + i]
    total = pull[p + i] + pull[2 * p + i]
    for k in range(size + 1):
        add_row(joint, (k,), (-pull[k] if k < size else error) / total, pull, ())
    return error, total


@step
def _gather(
    joint: Matrix, y: Vector, h: Vector, u: Matrix, asymmetric: bool, weight: float, sums: Vector
) -> None:
    """Add a component's first two moments of u. Its rows are the mean and two derivatives in z."""
    p = len(y)
    for i in range(p):
        mean, var = joint[3 * p, 2 * p + i], max(joint[2 * p + i, 2 * p + i], 0.0)
        chance, partial = lower_tail(mean, var) if asymmetric else (0.0, 0.0)
        seen, a, b = not math.isnan(y[i]), 2 * p + i, 3 * p + i
        u[0, p + i], u[1, p + i] = joint[3 * p, i], 1.0
        u[0, a] = mean * mean + var if seen else h[i]
        u[0, b] = mean * partial + var * chance if seen else 0.5 * h[i]
        u[1, a], u[1, b] = 2.0 * mean * seen, 2.0 * partial * seen
        u[2, a], u[2, b] = 2.0 * seen, 2.0 * chance * seen
    for a in range(4 * p):
        sums[1 + a] += weight * u[0, a]
        row = a - p if a < 2 * p or a >= 3 * p else a
        for b in range(a + 1):
            total = u[0, a] * u[0, b]
            if b >= p:  # Hermite's expansion to second order, which is exact for squares
                cov = joint[b - p if b < 2 * p or b >= 3 * p else b, row]
                total += cov * (u[1, a] * u[1, b] + 0.5 * cov * u[2, a] * u[2, b])
            sums[1 + 4 * p * (a + 1) + b] += weight * total


@kernel
def garch_moments(
    y: Matrix,
    design: Stack,
    transition: Stack,
    state_cov: Matrix,
    drift: Matrix,
    start: Matrix,
    places: Indices,
    floor: Vector,
    corr: Matrix,
    asymmetric: bool,
) -> tuple[Vector, Matrix, Matrix, Stack, Matrix, Matrix]:
    """Run the filter for the system of x, whose ``start`` is a covariance over a mean.

    ``places`` are the variances' positions in x, and ``floor`` their least values.

    Returns the five results of `garch_filter`, the history without its memory, and the cdf (n, p).
    """
    n, p = y.shape
    size, width = len(state_cov), 4 * p
    log_density, history = np.zeros(n), np.empty((n, p, 3))
    innovation, variance, cdf = np.empty((n, p)), np.empty((n, p)), np.empty((n, p))
    rows, columns, values = nonzeros(transition)
    cov, mean = start[:size].copy(), start[size:].copy()
    half, work, basis = np.zeros((size, size)), np.zeros((1, size)), np.zeros((width, size))
    rule, h, gap, signal = np.empty((p, 2)), np.empty(p), np.empty(p), np.empty((p, p))
    joint, pull, u = np.empty((3 * p + 1, 3 * p)), np.empty(3 * p), np.zeros((3, width))
    # Row i has the moments of element i's prediction, and the last row those of u.
    sums, tops = np.empty((p + 1, 1 + width * (width + 1))), np.empty(p + 1)

    for t in range(n):
        tz = at(len(design), t)
        clear(basis)
        clear(sums)
        tops[:] = -math.inf
        for i in range(p):
            level, left = mean[0, places[i]], cov[places[i], places[i]]
            sd = math.sqrt(left) if left > 1e-14 * level * level else 0.0
            # The nodes match three moments of a gamma law that starts at the floor.
            half_skew = sd / max(level - floor[i], 1e-3 * sd, 1e-300)
            rule[i, 1] = half_skew + math.sqrt(1.0 + half_skew * half_skew)
            rule[i, 0] = -1.0 / rule[i, 1]
            if sd:
                add_row(basis, (i,), 1.0 / sd, cov, (places[i],))
                for k in range(size):
                    add_row(cov, (k,), -basis[i, k], basis, (i,))
        for i in range(p):
            basis[2 * p + i, size - 2 * p + i] = basis[3 * p + i, size - p + i] = 1.0
            for k in range(size):
                basis[p + i, k] = dot_rows(cov, (k,), design, (tz, i))
            for j in range(p):
                signal[i, j] = dot_rows(basis, (p + i,), design, (tz, j))

        for node in range(2**p):
            log_weight = 0.0
            for k in range(size):
                work[0, k] = mean[0, k]
            for i in range(p):
                u[0, i] = rule[i, node >> i & 1]
                log_weight -= math.log(1.0 + u[0, i] ** 2)
                add_row(work, (0,), u[0, i], basis, (i,))
            for i in range(p):
                h[i] = max(work[0, places[i]], floor[i])
                gap[i] = y[t, i] - dot_rows(work, (0,), design, (tz, i))
            clear(joint)
            for i in range(p):
                joint[i, p + i] = joint[p + i, i] = 1.0
                for j in range(p):
                    joint[p + i, p + j] = signal[i, j]
                    joint[2 * p + i, 2 * p + j] = corr[i, j] * math.sqrt(h[i] * h[j])
            for i in range(p):
                if not math.isnan(y[t, i]):
                    error, total = _observe(joint, i, gap[i], pull)
                    weight = _weigh(sums, tops, i, log_weight)
                    sums[i, 1] += weight * error
                    sums[i, 2] += weight * (total + error * error)
                    sums[i, 3] += weight * 0.5 * math.erfc(-error / math.sqrt(2.0 * total))
                    log_weight -= 0.5 * (LOG_2PI + math.log(total) + error * error / total)
            _gather(joint, y[t], h, u, asymmetric, _weigh(sums, tops, p, log_weight), sums[p])

        for i in range(p):
            cdf[t, i], innovation[t, i] = sums[i, 3] / sums[i, 0], sums[i, 1] / sums[i, 0]
            variance[t, i] = sums[i, 2] / sums[i, 0] - innovation[t, i] ** 2
        log_density[t] = tops[p] + math.log(sums[p, 0])
        moments = sums[p, 1:]
        for k in range(len(moments)):
            moments[k] /= sums[p, 0]
        for a in range(width):
            add_row(mean, (0,), moments[a], basis, (a,))
            clear(work)
            for b in range(width):
                total = moments[width * (max(a, b) + 1) + min(a, b)] - moments[a] * moments[b]
                add_row(work, (0,), total, basis, (b,))
            for k in range(size):
                add_row(cov, (k,), basis[a, k], work, (0,))
        for i in range(p):
            history[t, i, SQUARE], history[t, i, NEGATIVE] = moments[2 * p + i], moments[3 * p + i]
            history[t, i, VARIANCE] = mean[0, places[i]]

        clear(work)
        advance(rows, columns, values, 0, mean, 0, 1, work)
        add_row(mean, (0,), 1.0, drift, (at(len(drift), t),))
        sandwich(rows, columns, values, 0, cov, half)
        for k in range(size):
            add_row(cov, (k,), 1.0, state_cov, (k,))
        symmetrise(cov)
    final = np.empty((size + 1, size))
    for k in range(size + 1):
        for j in range(size):
            final[k, j] = cov[k, j] if k < size else mean[0, j]
    return log_density, innovation, variance, history, final, cdf
