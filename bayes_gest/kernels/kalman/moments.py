"""Steps on one normal law of the states, held as its covariance over its mean, (m + 1, m)."""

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
    """Copy a law."""
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@step
def predict(
    law: Matrix, entries: Entries, when: int, state_cov: Matrix, drift: Vector, work: Matrix
) -> None:
    """Move a law one step on. ``work`` has its shape, and a last row of zeros."""
    rows, columns, values = entries
    m = law.shape[1]
    advance(rows, columns, values, when, law, m, m + 1, work[m:])
    sandwich(rows, columns, values, when, law[:m], work[:m])
    add_row(law, (m,), 1.0, drift, ())
    for i in range(m):
        add_row(law, (i,), 1.0, state_cov, (i,))
    symmetrise(law[:m])


@step
def observe(
    law: Matrix, y: float, noise: float, design: Stack, t: int, i: int, gain: Stack
) -> tuple[float, float]:
    """Condition a law on series i at time t. Returns the innovation and its variance."""
    m = law.shape[1]
    element = (t, at(len(design), t), 0, i)
    variance = project(law[:m], design, gain, element) + noise
    error = y - dot_rows(law, (m,), design, (element[1], i))
    if variance > 0.0:
        add_row(law, (m,), error / variance, gain, (0, i))
        update_cov(law[:m], gain, element, 1.0 / variance)
    return error, variance


@step
def collapse(weights: Vector, laws: Stack, result: Matrix) -> float:
    """Match the moments of a mixture of laws. Returns its total weight."""
    m = result.shape[1]
    total = 0.0
    clear(result)
    for weight in weights:
        total += weight
    for c in range(len(weights)):
        if weights[c] > 0.0:
            add_row(result, (m,), weights[c] / total, laws, (c, m))
    for c in range(len(weights)):
        for i in range(m if weights[c] > 0.0 else 0):
            apart = laws[c, m, i] - result[m, i]
            share = weights[c] / total
            for j in range(m):
                result[i, j] += share * (laws[c, i, j] + apart * (laws[c, m, j] - result[m, j]))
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
def filtered_laws(
    y: Matrix,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    start_mean: Vector,
    start_cov: Matrix,
) -> Stack:
    """Return the law (n, m + 1, m) of each time's states given the data so far."""
    n, p = y.shape
    m = len(start_mean)
    laws = np.empty((n, m + 1, m))
    work = np.zeros((m + 1, m))
    gain = np.empty((1, p, m))
    entries = nonzeros(transition)
    assign(laws[0, :m], start_cov)
    for j in range(m):
        laws[0, m, j] = start_mean[j]
    for t in range(n):
        if t:
            assign(laws[t], laws[t - 1])
            shocks = state_cov[at(len(state_cov), t - 1)]
            push = drift[at(len(drift), t - 1)]
            predict(laws[t], entries, at(len(transition), t - 1), shocks, push, work)
        for i in range(p):
            if not math.isnan(y[t, i]):
                observe(laws[t], y[t, i], obs_var[at(len(obs_var), t), i], design, t, i, gain)
    return laws


@kernel
def draw_from_laws(laws: Stack, normals: Matrix) -> Matrix:
    """Draw the states (n, m) from each law, whose covariance may be singular."""
    n, m = normals.shape
    states = np.zeros((n, m))
    cov = np.empty((m, m))
    column = np.empty(m)
    for t in range(n):
        assign(cov, laws[t])
        add_row(states, (t,), 1.0, laws, (t, m))
        for j in range(m):
            if take_column(cov, j, 1e-13 * abs(laws[t, j, j]), column):
                add_row(states, (t,), normals[t, j], column, ())
    return states
