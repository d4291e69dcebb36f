"""The log-density of a moving average, by Schur's factorisation of its banded covariance.

That covariance is L D L', with L unit lower triangular. Schur's recursion gives each column of L
from the one before, at the cost of a vector.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Vector, kernel, step
from bayes_gest.kernels.kalman.steps import LOG_2PI


@step
def _factorise(autocov: Vector, columns: Matrix, other: Vector, errors: Vector) -> float:
    """Fill the columns of L D, and turn ``errors`` from the series into its innovations over D.

    Returns the log-density. ``other`` and ``errors`` are longer than the series by the band.
    """
    width = np.uintp(len(autocov))
    for k in range(width):
        columns[0, k] = autocov[k]
        other[k] = autocov[k]
    other[width:] = 0.0
    total = 0.0
    product = 1.0
    unit = 1.0 / autocov[0]
    for t in range(np.uintp(len(columns) - 1)):
        if not columns[t, 0] > 0.0:
            return -math.inf
        later = t + np.uintp(1)
        precision = 1.0 / columns[t, 0]
        score = errors[t] * precision
        reflection = other[later] * precision
        total += errors[t] * score
        for k in range(width):
            entry = columns[t, k]
            partner = other[later + k]
            errors[t + k] -= entry * score
            columns[later, k] = entry - reflection * partner
            other[later + k] = partner - reflection * entry
        errors[t] = score
        product *= columns[t, 0] * unit
        if product < 1e-200:
            total = total + math.log(product)
            product = 1.0
    return -0.5 * (total + math.log(product) + (len(columns) - 1) * (LOG_2PI - math.log(unit)))


@kernel
def moving_average(x: Vector, autocov: Vector) -> tuple[float, Matrix, Vector]:
    """Return log p(x), with the columns of L D and the innovations over D.

    ``autocov`` has the autocovariances from lag 0 to the last that is not zero.
    """
    n = len(x)
    width = len(autocov)
    columns = np.zeros((n + 1, width))
    scores = np.zeros(n + width)
    for t in range(n):
        scores[t] = x[t]
    return _factorise(autocov, columns, np.empty(n + width), scores), columns, scores


@kernel
def moving_average_adjoint(
    total_bar: float, columns: Matrix, scores: Vector
) -> tuple[Vector, Vector]:
    """Return the gradients for x and autocov.

    With S the covariance, they need a = S^-1 x and the sums of the diagonals of S^-1. Gohberg and
    Semencul's formula gives those from its last column, w.
    """
    n = len(columns) - 1
    width = np.uintp(columns.shape[1])
    solved = np.zeros((3, len(scores)))  # a, w, and w times a linear ramp
    x_bar = np.empty(n)
    autocov_bar = np.zeros(width)
    corner = 1.0 / columns[n - 1, 0]
    for back in range(n):
        t = np.uintp(n - 1 - back)
        a = 0.0
        w = 0.0
        for far in range(np.uintp(1), width):  # the newest term comes last
            k = width - far
            a = a + columns[t, k] * solved[0, t + k]
            w = w + columns[t, k] * solved[1, t + k]
        precision = 1.0 / columns[t, 0]
        a = scores[t] - a * precision
        w = -w * precision if back else 1.0
        solved[0, t] = a
        solved[1, t] = w
        solved[2, t] = w * (0.5 * n - back)
        x_bar[t] = -total_bar * a
        w_factor = corner * w * (0.5 * n - back)
        ramp_factor = corner * w
        for j in range(width):
            autocov_bar[j] += (
                a * solved[0, t + j] - w_factor * solved[1, t + j] - ramp_factor * solved[2, t + j]
            )
    for j in range(width):
        autocov_bar[j] *= total_bar if j else 0.5 * total_bar
    return x_bar, autocov_bar


@kernel
def moving_averages(x: Matrix, autocov: Matrix) -> Vector:
    """Return `moving_average`'s log-density for each row of autocov. x has as many rows, or one."""
    n = x.shape[1]
    width = autocov.shape[1]
    columns = np.empty((n + 1, width))
    other = np.empty(n + width)
    errors = np.zeros(n + width)
    totals = np.empty(len(autocov))
    for draw in range(len(autocov)):
        for t in range(n):
            errors[t] = x[draw % len(x), t]
        totals[draw] = _factorise(autocov[draw], columns, other, errors)
    return totals
