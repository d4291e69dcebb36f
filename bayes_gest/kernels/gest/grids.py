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
    """Add log weights (nodes, 1 or N) to log densities. Returns them less the largest, and that."""
    nodes, count = density.shape
    mass = np.empty((nodes, count))
    top = np.full(count, -math.inf)
    for j in range(nodes):
        if log_weight.shape[1] == 1:
            for s in range(count):
                mass[j, s] = density[j, s] + log_weight[j, 0]
        else:
            for s in range(count):
                mass[j, s] = density[j, s] + log_weight[j, s]
        for s in range(count):
            top[s] = mass[j, s] if mass[j, s] > top[s] else top[s]
    for j in range(nodes):
        for s in range(count):
            own = mass[j, s] - top[s]
            mass[j, s] = own if own > FLOOR else FLOOR
    for s in range(count):
        if top[s] == -math.inf:  # which is NaN if every node is
            top[s] = math.nan
            for j in range(nodes):
                top[s] = top[s] if math.isnan(density[j, s]) else -math.inf
    return mass, top


@kernel
def move_grids(
    top: Vector,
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
    again = np.empty(count, np.int64)
    moved = np.zeros((k, count))
    resized = np.ones((k, count))
    shift = np.empty(k)
    left = 0
    for s in range(count):
        own = at(middle.shape[1], s)
        share = 1.0 / total[s]
        fits = True
        density[s] = top[s] + math.log(total[s])
        for i in range(k):
            shift[i] = first[i, s] * share if math.isfinite(top[s]) else math.nan
            mean[i, s] = middle[i, own] + width[i, own] * shift[i]
        for i in range(k):
            for j in range(k):
                inner = second[i, j, s] * share - shift[i] * shift[j]
                cov[i, j, s] = width[i, own] * inner * width[j, own]
        for i in range(len(edge)):
            ratio = math.sqrt(max(second[i, i, s] * share - shift[i] ** 2, 0.0))
            fits &= abs(shift[i]) < 0.5 * edge[i] and 0.62 < ratio < 1.4
            change = min(max(ratio, 0.3), 2.0) if abs(shift[i]) < edge[i] else 1.3
            moved[i, left] = middle[i, own] if math.isnan(mean[i, s]) else mean[i, s]
            resized[i, left] = width[i, own] * change
        again[left] = s
        left += not fits
    return density, mean, cov, again[:left], moved[:, :left], resized[:, :left]
