"""One step of a Gaussian filter for many draws, when the update comes from quadrature.

The k signals are ``centre + root @ x`` for standard normal x, and the state is
``mean + x @ gains`` plus noise of covariance ``cov`` that the signals do not see.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, kernel
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros, sandwich, symmetrise


@kernel
def advance_moments(
    mean: Matrix,
    cov: Stack,
    gains: Stack,
    x_mean: Matrix,
    x_cov: Stack,
    transition: Stack,
    state_cov: Stack,
    push: Matrix,
    design: Stack,
) -> tuple[Matrix, Stack, Stack, Stack, Matrix]:
    """Update by the posterior moments of x, predict, and split the state by the next signals.

    ``x_mean`` is (k, S) and ``x_cov`` is (k, k, S), and the later arguments have 1 or S entries.
    Returns ``mean`` (S, m), ``cov`` (S, m, m), ``gains`` (S, k, m), the lower triangular ``root``
    (k, k, S) and ``centre`` (k, S).
    """
    count, k, m = gains.shape
    rows, columns, values = nonzeros(transition)
    means = np.zeros((count, m))
    covs = np.zeros((count, m, m))
    new_gains = np.zeros((count, k, m))
    root = np.zeros((k, k, count))
    centre = np.empty((k, count))
    half = np.zeros((m, m))
    work = np.zeros((1, m))
    # One state is the commonest case, and rows of one number would cost it ten times as much.
    for s in range(count if m == k == 1 else 0):
        gain = gains[s, 0, 0]
        weight = design[at(len(design), s), 0, 0]
        phi = transition[at(len(transition), s), 0, 0]
        means[s, 0] = phi * (mean[s, 0] + x_mean[0, s] * gain) + push[at(len(push), s), 0]
        predicted_variance = phi * phi * (cov[s, 0, 0] + gain * gain * x_cov[0, 0, s])
        predicted_variance += state_cov[at(len(state_cov), s), 0, 0]
        centre[0, s] = weight * means[s, 0]
        if weight and predicted_variance > 0.0:
            new_gains[s, 0, 0] = math.copysign(math.sqrt(predicted_variance), weight)
            root[0, 0, s] = weight * new_gains[s, 0, 0]
        else:
            covs[s, 0, 0] = predicted_variance
    for s in range(0 if m == k == 1 else count):
        draw_cov = covs[s]
        add_row(means, (s,), 1.0, mean, (s,))
        for i in range(k):
            add_row(means, (s,), x_mean[i, s], gains, (s, i))
        for a in range(m):
            add_row(draw_cov, (a,), 1.0, cov, (s, a))
            for i in range(k):
                for j in range(k):
                    add_row(draw_cov, (a,), gains[s, i, a] * x_cov[i, j, s], gains, (s, j))
        when = at(len(transition), s)
        advance(rows, columns, values, when, means, s, s + 1, work)
        add_row(means, (s,), 1.0, push, (at(len(push), s),))
        sandwich(rows, columns, values, when, draw_cov, half)
        symmetrise(draw_cov)
        for a in range(m):
            add_row(covs, (s, a), 1.0, state_cov, (at(len(state_cov), s), a))
        d = at(len(design), s)
        for j in range(k):
            centre[j, s] = dot_rows(means, (s,), design, (d, j))
            for a in range(m):
                if design[d, j, a] != 0.0:
                    add_row(new_gains, (s, j), design[d, j, a], covs, (s, a))
            variance = dot_rows(new_gains, (s, j), design, (d, j))
            scale = 1.0 / math.sqrt(variance) if variance > 0.0 else 0.0
            for a in range(m):
                new_gains[s, j, a] *= scale
            for i in range(j, k):
                root[i, j, s] = dot_rows(new_gains, (s, j), design, (d, i))
            for a in range(m):
                add_row(covs, (s, a), -new_gains[s, j, a], new_gains, (s, j))
    return means, covs, new_gains, root, centre
