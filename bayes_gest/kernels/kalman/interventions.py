"""Tests for a pulse and for a step at every time, in one backward pass (de Jong and Penzer).

Adding c to the responses from some time on changes each later innovation by a linear function of
c. The pass treats c as p more states, and gathers the scores r and the information N of all the
states, as a smoother does.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Stacks, Vector, kernel, step
from bayes_gest.kernels.kalman.diffuse import COSINES, INNOVATIONS
from bayes_gest.kernels.kalman.gaussian import FloatArray, LinearSystem, run_filter
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import at


@step
def _through_element(
    scores: Matrix, information: Matrix, row: Vector, gain: Vector, errors: Vector, variance: float
) -> None:
    """r = g' v / F + L' r and N = g' g / F + L' N L, for the innovation g a and L = I + K g."""
    for j in range(len(errors)):
        add_row(scores, (j,), errors[j] / variance + dot_rows(scores, (j,), gain, ()), row, ())
    for k in range(len(row)):
        add_row(information, (k,), dot_rows(information, (k,), gain, ()), row, ())
    for j in range(len(row)):
        row_factor = row[j] / variance
        for k in range(len(row)):
            row_factor += gain[k] * information[k, j]
        for k in range(len(row)):
            information[k, j] += row[k] * row_factor


@step
def _times_transition(source: Matrix, transition: Matrix, target: Matrix) -> None:
    """Set target = (source T)', where the states beyond T's stay as they are."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[j, i] = 0.0 if j < len(transition) else source[i, j]
    for k in range(len(transition)):
        for j in range(len(transition)):
            if transition[k, j] != 0.0:
                for i in range(source.shape[0]):
                    target[j, i] += source[i, k] * transition[k, j]


@kernel
def intervention_scores(
    design: Stack, transition: Stack, variance: Matrix, gain: Stack, errors: Stack
) -> tuple[Stacks, Stack]:
    """Return the scores (2, n, p, k) and the information (2, n, p) of pulses and of steps.

    ``errors`` (n, p, k) are the innovations of k series that share the variances ``variance``.
    """
    n, p, m = gain.shape
    count = errors.shape[2]
    size = m + p
    all_scores = np.zeros((2, n, p, count))
    all_information = np.zeros((2, n, p))
    scores = np.zeros((2, count, size))
    information = np.zeros((2, size, size))
    propagated = np.zeros((size, count))
    half = np.zeros((size, size))
    row = np.zeros(size)
    weights = np.zeros(size)
    for t in range(n - 1, -1, -1):
        matrix = transition[at(len(transition), t)]
        _times_transition(scores[1], matrix, propagated)
        _times_transition(information[1], matrix, half)
        _times_transition(half, matrix, information[1])
        # A pulse is a step that reaches later times only through the model's own states.
        for k in range(size):
            for j in range(count):
                scores[1, j, k] = propagated[k, j]
                scores[0, j, k] = propagated[k, j] if k < m else 0.0
            for j in range(size):
                information[0, k, j] = information[1, k, j] if k < m and j < m else 0.0
        for i in range(p - 1, -1, -1):
            if math.isnan(variance[t, i]):
                continue
            for k in range(size):
                row[k] = -design[at(len(design), t), i, k] if k < m else 1.0 * (k == m + i)
                weights[k] = gain[t, i, k] / variance[t, i] if k < m else 0.0
            for kind in range(2):
                _through_element(
                    scores[kind], information[kind], row, weights, errors[t, i], variance[t, i]
                )
        for kind in range(2):
            for i in range(p):
                all_information[kind, t, i] = information[kind, m + i, m + i]
                for j in range(count):
                    all_scores[kind, t, i, j] = scores[kind, j, m + i]
    return all_scores, all_information


def intervention_statistics(y: FloatArray, system: LinearSystem) -> FloatArray:
    """Return the t statistics (2, n, p) of a pulse and of a step in each series at each time.

    They are NaN where y is missing, and where the diffuse states can mimic the change.
    """
    record = run_filter(y, system, keep_all=True)
    seen = ~np.isnan(y)
    q = len(system.diffuse)
    errors = record.start[:, :, INNOVATIONS] if q else record.innovation[..., None]
    variance = np.where(seen, record.start[:, :, COSINES, q] if q else record.variance, np.nan)
    scores, information = intervention_scores(
        system.design, system.transition, variance, record.gain, errors
    )
    # Project out the diffuse states, whose own innovations lead the columns of `errors`.
    root = np.linalg.qr(errors[seen] / np.sqrt(variance[seen])[:, None], mode="r")
    diffuse_part = scores[..., :q] @ np.linalg.inv(root[:q, :q])
    net_information = information - (diffuse_part**2).sum(axis=-1)
    net_information = np.where(
        seen & (net_information > 1e-9 * information), net_information, np.nan
    )
    return (scores[..., q] - diffuse_part @ root[:q, q]) / np.sqrt(net_information)
