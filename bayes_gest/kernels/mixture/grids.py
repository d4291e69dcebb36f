"""The bookkeeping of an adaptive Gauss-Hermite rule, for N Gaussians at once.

A grid is ``middle + width * nodes`` on each axis, where ``middle`` and ``width`` are (k, 1 or N).
In NumPy these steps would be dozens of small calls at each time, and cost more than the density.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, kernel
from bayes_gest.kernels.linalg.sparse import at

FLOOR = -200.0
"""The least relative log mass. It replaces NaN, and keeps clear of slow subnormal numbers."""


@kernel
def relative_masses(density: Matrix, log_weight: Matrix) -> tuple[Matrix, Vector]:
    """Add log weights (nodes, 1 or N) to log densities.

    Returns the sums less each Gaussian's largest, and those largest sums.
    """
    nodes, count = density.shape
    log_mass = np.empty((nodes, count))
    max_log = np.full(count, -math.inf)
    for j in range(nodes):
        if log_weight.shape[1] == 1:
            for s in range(count):
                log_mass[j, s] = density[j, s] + log_weight[j, 0]
        else:
            for s in range(count):
                log_mass[j, s] = density[j, s] + log_weight[j, s]
        for s in range(count):
            max_log[s] = log_mass[j, s] if log_mass[j, s] > max_log[s] else max_log[s]
    for j in range(nodes):
        for s in range(count):
            relative = log_mass[j, s] - max_log[s]
            log_mass[j, s] = relative if relative > FLOOR else FLOOR
    for s in range(count):
        if max_log[s] == -math.inf:  # the result is NaN if the density is NaN at every node
            max_log[s] = math.nan
            for j in range(nodes):
                max_log[s] = max_log[s] if math.isnan(density[j, s]) else -math.inf
    return log_mass, max_log


@kernel
def move_grids(
    max_log: Vector,
    total: Vector,
    first: Matrix,
    second: Stack,
    middle: Matrix,
    width: Matrix,
    edge: Vector,
) -> tuple[Vector, Matrix, Stack, Indices, Matrix, Matrix]:
    """Turn a grid's sums of mass times 1, nodes and their products into the posterior's moments.

    The first axes have grids, whose ``edge`` is well inside their last node. Returns the log
    density, mean (k, N) and covariance; then which Gaussians fit badly, and better grids for them.
    """
    k, count = first.shape
    density = np.empty(count)
    mean = np.empty((k, count))
    cov = np.empty((k, k, count))
    misfits = np.empty(count, np.int64)
    new_middle = np.zeros((k, count))
    new_width = np.ones((k, count))
    shift = np.empty(k)
    n_misfits = 0
    for s in range(count):
        column = at(middle.shape[1], s)
        inverse_total = 1.0 / total[s]
        fits = True
        density[s] = max_log[s] + math.log(total[s])
        for i in range(k):
            shift[i] = first[i, s] * inverse_total if math.isfinite(max_log[s]) else math.nan
            mean[i, s] = middle[i, column] + width[i, column] * shift[i]
        for i in range(k):
            for j in range(k):
                grid_cov = second[i, j, s] * inverse_total - shift[i] * shift[j]
                cov[i, j, s] = width[i, column] * grid_cov * width[j, column]
        for i in range(len(edge)):
            sd_ratio = math.sqrt(max(second[i, i, s] * inverse_total - shift[i] ** 2, 0.0))
            fits &= abs(shift[i]) < 0.5 * edge[i] and 0.62 < sd_ratio < 1.4
            stretch = min(max(sd_ratio, 0.3), 2.0) if abs(shift[i]) < edge[i] else 1.3
            new_middle[i, n_misfits] = middle[i, column] if math.isnan(mean[i, s]) else mean[i, s]
            new_width[i, n_misfits] = width[i, column] * stretch
        misfits[n_misfits] = s
        n_misfits += not fits
    return (
        density,
        mean,
        cov,
        misfits[:n_misfits],
        new_middle[:, :n_misfits],
        new_width[:, :n_misfits],
    )
