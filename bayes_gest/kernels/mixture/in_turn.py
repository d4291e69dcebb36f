"""Predict each row of one time from the rows before it, through the states that they share.

The states x are normal with mean a = 0 and covariance P, and a row's error is h'x plus noise of
variance r. With M = P h and F = h'M + r, each row gives the Kalman update

    a += M (error - h'a) / F,    P -= M M' / F.
"""

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, kernel


@kernel
def predict_in_turn(
    cov: Stack, errors: Matrix, slopes: Stack, noise: Matrix
) -> tuple[Matrix, Matrix]:
    """Return h'a and h'P h (S, rows) before each row's update, for S sets of states."""
    count, rows, size = slopes.shape
    means = np.zeros((count, rows))
    variances = np.zeros((count, rows))
    cross = np.zeros(size)
    for draw in range(count):
        state_mean = np.zeros(size)
        state_cov = cov[draw].copy()
        for row in range(rows):
            cross[:] = 0.0
            for i in range(size):
                slope = slopes[draw, row, i]
                if slope != 0.0:
                    means[draw, row] += slope * state_mean[i]
                    for j in range(size):
                        cross[j] += slope * state_cov[i, j]
            for i in range(size):
                variances[draw, row] += slopes[draw, row, i] * cross[i]
            if variances[draw, row] <= 0.0:
                variances[draw, row] = 0.0
                continue
            innovation = errors[draw, row] - means[draw, row]
            precision = 1.0 / (variances[draw, row] + noise[draw, row])
            for i in range(size):
                gain = cross[i] * precision
                if gain != 0.0:
                    state_mean[i] += gain * innovation
                    for j in range(size):
                        state_cov[i, j] -= gain * cross[j]
    return means, variances
