"""The exact local level model with ARCH(1) errors, by a grid over the errors."""

from itertools import product
from typing import NamedTuple

import numpy as np


class GridFiltered(NamedTuple):
    log_density: np.ndarray
    """(n,), with 0 at the first time, which a flat start uses up."""
    errors: np.ndarray
    """The grid, (points, p)."""
    weights: np.ndarray
    """(n, points), each time's filtered distribution of the errors."""


def _normal(x, corr):
    """The density of x (..., p), which has unit variances."""
    squares = ((x @ np.linalg.inv(corr)) * x).sum(axis=-1)
    return np.exp(-0.5 * squares) / np.sqrt(np.linalg.det(2 * np.pi * corr))


def grid_filter(y, omega, alpha, mu_rw_sd, *, reach, step, sigma_corr=0.0, mu_rw_corr=0.0):
    """Filter complete data (n, p). Parameters broadcast to (n, p), and row t governs time t.

    The level is y less the error, so with no beta the errors are a Markov chain.
    """
    n, p = y.shape
    omega, alpha, sd = (np.broadcast_to(x, (n, p)) for x in (omega, alpha, mu_rw_sd))
    noise, shocks = (r + (1 - r) * np.eye(p) for r in (sigma_corr, mu_rw_corr))
    z = np.array(list(product(np.arange(-reach, reach + step / 2, step), repeat=p)))
    first = np.sqrt(omega[0] / (1 - alpha[0]))
    weights, log_density = np.zeros((n, len(z))), np.zeros(n)
    weights[0] = _normal(z / first, noise) / first.prod() * step**p
    for t in range(1, n):
        volatility = np.sqrt(omega[t] + alpha[t] * z**2)[:, None]
        error = _normal(z / volatility, noise) / volatility.prod(axis=-1)
        level = _normal((y[t] - y[t - 1] - z + z[:, None]) / sd[t], shocks) / sd[t].prod()
        joint = weights[t - 1] @ (error * level) * step**p
        log_density[t] = np.log(joint.sum())
        weights[t] = joint / joint.sum()
    return GridFiltered(log_density, z, weights)
