"""Steps on a Gaussian of the states, held as its covariance stacked on its mean, (m + 1, m)."""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, kernel, step
from bayes_gest.kernels.kalman.steps import project, update_cov
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, clear, nonzeros, sandwich, symmetrise

type Entries = tuple[Indices, Indices, Matrix]
"""What `nonzeros` returns."""


@step
def assign(target: Matrix, source: Matrix) -> None:
    """Copy a Gaussian, or any matrix."""
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@step
def predict(
    gaussian: Matrix, entries: Entries, when: int, state_cov: Matrix, drift: Vector, work: Matrix
) -> None:
    """Move a Gaussian one step on. ``work`` has its shape, and a last row of zeros."""
    rows, columns, values = entries
    m = gaussian.shape[1]
    advance(rows, columns, values, when, gaussian, m, m + 1, work[m:])
    sandwich(rows, columns, values, when, gaussian[:m], work[:m])
    add_row(gaussian, (m,), 1.0, drift, ())
    for i in range(m):
        add_row(gaussian, (i,), 1.0, state_cov, (i,))
    symmetrise(gaussian[:m])


@step
def observe(
    gaussian: Matrix, y: float, noise: float, design: Stack, t: int, i: int, gain: Stack
) -> tuple[float, float]:
    """Condition a Gaussian on series i at time t. Returns the innovation and its variance."""
    m = gaussian.shape[1]
    element = (t, at(len(design), t), 0, i)
    variance = project(gaussian[:m], design, gain, element) + noise
    error = y - dot_rows(gaussian, (m,), design, (element[1], i))
    if variance > 0.0:
        add_row(gaussian, (m,), error / variance, gain, (0, i))
        update_cov(gaussian[:m], gain, element, 1.0 / variance)
    return error, variance


@step
def collapse(weights: Vector, gaussians: Stack, result: Matrix) -> float:
    """Match the moments of a mixture of Gaussians. Returns its total weight."""
    m = result.shape[1]
    total = 0.0
    clear(result)
    for weight in weights:
        total += weight
    for c in range(len(weights)):
        if weights[c] > 0.0:
            add_row(result, (m,), weights[c] / total, gaussians, (c, m))
    for c in range(len(weights)):
        for i in range(m if weights[c] > 0.0 else 0):
            deviation = gaussians[c, m, i] - result[m, i]
            share = weights[c] / total
            for j in range(m):
                result[i, j] += share * (
                    gaussians[c, i, j] + deviation * (gaussians[c, m, j] - result[m, j])
                )
    return total


@step
def take_column(cov: Matrix, j: int, least: float, column: Vector) -> bool:
    """Move the next column of its Cholesky factor out of a covariance, unless that is 0."""
    if not cov[j, j] > least:
        return False
    scale = 1.0 / math.sqrt(cov[j, j])
    for i in range(len(column)):
        column[i] = cov[j, i] * scale * (i >= j)
    for i in range(j, len(column)):
        add_row(cov, (i,), -column[i], column, ())
    return True


@kernel
def filtered_moments(
    y: Matrix,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    start_mean: Vector,
    start_cov: Matrix,
) -> Stack:
    """Return the distribution (n, m + 1, m) of each time's states given the data so far."""
    n, p = y.shape
    m = len(start_mean)
    gaussians = np.empty((n, m + 1, m))
    work = np.zeros((m + 1, m))
    gain = np.empty((1, p, m))
    entries = nonzeros(transition)
    assign(gaussians[0, :m], start_cov)
    for j in range(m):
        gaussians[0, m, j] = start_mean[j]
    for t in range(n):
        if t:
            assign(gaussians[t], gaussians[t - 1])
            shock_cov = state_cov[at(len(state_cov), t - 1)]
            push = drift[at(len(drift), t - 1)]
            predict(gaussians[t], entries, at(len(transition), t - 1), shock_cov, push, work)
        for i in range(p):
            if not math.isnan(y[t, i]):
                observe(gaussians[t], y[t, i], obs_var[at(len(obs_var), t), i], design, t, i, gain)
    return gaussians


@kernel
def draw_from_moments(gaussians: Stack, normals: Matrix) -> Matrix:
    """Draw the states (n, m) from each Gaussian, whose covariance may be singular."""
    n, m = normals.shape
    states = np.zeros((n, m))
    cov = np.empty((m, m))
    column = np.empty(m)
    for t in range(n):
        assign(cov, gaussians[t])
        add_row(states, (t,), 1.0, gaussians, (t, m))
        for j in range(m):
            if take_column(cov, j, 1e-13 * abs(gaussians[t, j, j]), column):
                add_row(states, (t,), normals[t, j], column, ())
    return states
