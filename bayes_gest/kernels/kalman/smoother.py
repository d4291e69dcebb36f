"""Backward passes over the Kalman filter's record: the smoothed means and covariances."""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Stacks, Vector, kernel
from bayes_gest.kernels.kalman.diffuse import COSINES, INNOVATIONS
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros, sandwich


@kernel
def smoothing_scores(
    design: Stack,
    transition: Stack,
    innovation: Matrix,
    variance: Matrix,
    gain: Stack,
    source: Indices,
    start: Stacks,
    root: Matrix,
    folded: Matrix,
) -> tuple[Matrix, Vector]:
    """Return the scores r (n, m) and the mean of the diffuse states given all the data.

    The shock that led to a[t] has smoothed mean ``state_cov @ r[t]``.
    """
    n, p, m = gain.shape
    q = root.shape[0]
    rows, columns, values = nonzeros(transition)
    scores = np.zeros((n, m))
    score = np.zeros((1, m))
    work = np.zeros((1, m))
    diffuse_mean = np.zeros(q)
    for t in range(n - 1, -1, -1):
        if t + 1 == source[n]:
            # d = R^-1 (G r[t + 1] - root's right-hand side)
            for j in range(q - 1, -1, -1):
                total = dot_rows(folded, (j,), score, (0,)) - root[j, q]
                diffuse_mean[j] = (total - dot_rows(diffuse_mean, (), root, (j,))) / root[j, j]
        advance(columns, rows, values, at(len(transition), t), score, 0, 1, work)
        for i in range(p - 1, -1, -1):
            error = innovation[t, i]
            total_var = variance[t, i]
            if math.isnan(total_var):
                continue
            if t < source[n]:
                error = start[t, i, INNOVATIONS, q]
                error += dot_rows(diffuse_mean, (), start, (t, i, INNOVATIONS))
                total_var = start[t, i, COSINES, q]
            error -= dot_rows(score, (0,), gain, (source[t], i))
            add_row(score, (0,), error / total_var, design, (at(len(design), t), i))
        add_row(scores, (t,), 1.0, score, (0,))
    return scores, diffuse_mean


@kernel
def smoothed_covariances(
    design: Stack,
    transition: Stack,
    variance: Matrix,
    gain: Stack,
    start: Stacks,
    inverse_root: Matrix,
    predicted: Stacks,
) -> Stack:
    """Return Var(a[t] | y) = P - P N P + B' (R'R)^-1 B, from a record made with ``keep_all``.

    Row j of B is the effect of diffuse state j on the smoothed mean.
    """
    n, p, m = gain.shape
    q = inverse_root.shape[0]
    rows, columns, values = nonzeros(transition)
    result = np.zeros((n, m, m))
    information = np.zeros((m, m))
    half = np.zeros((m, m))
    scores = np.zeros((q, m))
    effects = np.zeros((q, m))
    work = np.zeros((1, m))
    product = np.zeros(m)
    for t in range(n - 1, -1, -1):
        when = at(len(transition), t)
        tz = at(len(design), t)
        advance(columns, rows, values, when, scores, 0, q, work)
        sandwich(columns, rows, values, when, information, half)
        for i in range(p - 1, -1, -1):
            if math.isnan(variance[t, i]):
                continue
            total_var = start[t, i, COSINES, q] if q else variance[t, i]
            for j in range(q):
                error = start[t, i, INNOVATIONS, j] - dot_rows(scores, (j,), gain, (t, i))
                add_row(scores, (j,), error / total_var, design, (tz, i))
            # N = z'z / F + L' N L, with L = I - M z / F
            for k in range(m):
                product[k] = dot_rows(information, (k,), gain, (t, i)) / total_var
            middle = (1.0 + dot_rows(product, (), gain, (t, i))) / total_var
            for k in range(m):
                add_row(information, (k,), middle * design[tz, i, k] - product[k], design, (tz, i))
                add_row(information, (k,), -design[tz, i, k], product, ())
        for j in range(q):
            for k in range(m):
                effects[j, k] = predicted[t, 0, m + j, k]
                effects[j, k] += dot_rows(scores, (j,), predicted, (t, 0, k))
        for k in range(m):
            add_row(result, (t, k), 1.0, predicted, (t, 0, k))
            for j in range(m):
                product[j] = dot_rows(information, (j,), predicted, (t, 0, k))
            for j in range(m):
                add_row(result, (t, k), -product[j], predicted, (t, 0, j))
        for j in range(q):
            for k in range(m):
                product[k] = 0.0
            for i in range(j + 1):
                add_row(product, (), inverse_root[i, j], effects, (i,))
            for k in range(m):
                add_row(result, (t, k), product[k], product, ())
    return result
