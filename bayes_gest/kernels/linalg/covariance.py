"""Two small matrix functions with adjoints, both of which accept singular covariances."""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, helper, kernel
from bayes_gest.kernels.linalg.rows import add_row, dot_rows


@helper
def _times_transpose(left: Matrix, right: Matrix) -> Matrix:
    result = np.empty((len(left), len(right)))
    for i in range(len(left)):
        for j in range(len(right)):
            result[i, j] = dot_rows(left, (i,), right, (j,))
    return result


@helper
def _sum_of_powers(transition: Matrix, cov: Matrix, transposed: bool) -> Matrix:
    """Sum T^k Q T'^k over all k, doubling the number of terms at each pass."""
    m = len(cov)
    total = np.empty((m, m))
    power = np.empty((m, m))
    power_transposed = np.empty((m, m))
    for i in range(m):
        for j in range(m):
            total[i, j] = 0.5 * (cov[i, j] + cov[j, i])
            power[i, j] = transition[j, i] if transposed else transition[i, j]
    for _ in range(64):
        next_terms = _times_transpose(_times_transpose(power, total), power)
        square_norm = 0.0
        for i in range(m):
            add_row(total, (i,), 1.0, next_terms, (i,))
            square_norm += dot_rows(power, (i,), power, (i,))
            for j in range(m):
                power_transposed[j, i] = power[i, j]
        if square_norm < 1e-18:
            return total
        power = _times_transpose(power, power_transposed)
    for i in range(m):
        total[i, i] = math.nan
    return total


@kernel
def stationary_cov(transition: Matrix, state_cov: Matrix) -> Matrix:
    """Solve P = T P T' + Q. The diagonal is NaN if T is not stable."""
    return _sum_of_powers(transition, state_cov, False)


@kernel
def stationary_cov_adjoint(
    cov_bar: Matrix, transition: Matrix, cov: Matrix
) -> tuple[Matrix, Matrix]:
    """Return the gradients for T and Q: 2 S T P and S, where S = T' S T + the cotangent."""
    total = _sum_of_powers(transition, cov_bar, True)
    transition_bar = _times_transpose(total, _times_transpose(cov, transition))
    for i in range(len(cov)):
        add_row(transition_bar, (i,), 1.0, transition_bar, (i,))
    return transition_bar, total


@kernel
def cholesky(cov: Matrix) -> Matrix:
    """Return the lower triangular L with L L' = cov. A column with nothing left to explain is 0."""
    m = len(cov)
    root = np.zeros((m, m))
    for j in range(m):
        remainder = cov[j, j] - dot_rows(root, (j,), root, (j,))
        if not remainder <= 1e-14 * cov[j, j]:
            pivot = math.sqrt(remainder)
            for i in range(j + 1, m):
                root[i, j] = (cov[i, j] - dot_rows(root, (i,), root, (j,))) / pivot
            root[j, j] = pivot
    return root


@kernel
def cholesky_adjoint(root_bar: Matrix, root: Matrix) -> Matrix:
    """Return the symmetric gradient for the covariance."""
    m = len(root)
    work = np.zeros((m, m))
    cov_bar = np.zeros((m, m))
    for i in range(m):
        add_row(work, (i,), 1.0, root_bar, (i,))
    for j in range(m - 1, -1, -1):
        if root[j, j] == 0.0:
            continue
        pivot_bar = work[j, j]
        for i in range(j + 1, m):
            share = work[i, j] / root[j, j]
            pivot_bar -= share * root[i, j]
            cov_bar[i, j] = cov_bar[j, i] = 0.5 * share
            for k in range(j):
                work[i, k] -= share * root[j, k]
                work[j, k] -= share * root[i, k]
        cov_bar[j, j] = 0.5 * pivot_bar / root[j, j]
        for k in range(j):
            work[j, k] -= 2.0 * cov_bar[j, j] * root[j, k]
    return cov_bar
