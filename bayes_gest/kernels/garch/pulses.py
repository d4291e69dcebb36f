"""Shocks that move the states for a few steps, and then leave them as they were.

A shock that loads by b is undone by the later shocks c[1], ..., c[d] in the same direction, if

    T^d b + c[1] T^(d-1) b + ... + c[d] b = 0.

Some d, at most the number of states, always serves. For a random walk c is (1, -1), which moves
the level at one time. For a slope it is (1, -2, 1), and for a season of dummies a row of ones.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, kernel, step
from bayes_gest.kernels.linalg.rows import add_row, dot_rows

_DEPENDENT = 1e-11
"""A vector lies in a span if this share of its length is all that is left outside."""


@step
def _extends_span(basis: Matrix, combinations: Matrix, count: int) -> bool:
    """Make row ``count`` of the basis orthonormal to the earlier rows, unless it is in their span.

    Each row of ``combinations`` says how that row of the basis combines the original vectors.
    """
    before = dot_rows(basis, (count,), basis, (count,))
    for _ in range(2):  # the second pass removes what rounding left
        for k in range(count):
            overlap = dot_rows(basis, (k,), basis, (count,))
            add_row(basis, (count,), -overlap, basis, (k,))
            add_row(combinations, (count,), -overlap, combinations, (k,))
    after = dot_rows(basis, (count,), basis, (count,))
    if not after > _DEPENDENT**2 * before:
        return False
    for i in range(basis.shape[1]):
        basis[count, i] /= math.sqrt(after)
    for i in range(combinations.shape[1]):
        combinations[count, i] /= math.sqrt(after)
    return True


@step
def _set_row(basis: Matrix, combinations: Matrix, row: int, vectors: Matrix, which: int) -> None:
    """Put one of the original vectors in a row of the basis."""
    for i in range(basis.shape[1]):
        basis[row, i] = vectors[which, i]
    for i in range(combinations.shape[1]):
        combinations[row, i] = i == which


@kernel
def find_pulses(
    transition: Matrix, start: Matrix, loads: Matrix
) -> tuple[Indices, Matrix, Stack, Matrix]:
    """Find the pulse of each row b of ``loads``, (k, m).

    Returns
    -------
    lengths : (k,)
        The number of steps d for which the states move.
    coefficients : (k, m + 1)
        1 and then c.
    states : (k, m, m)
        How far the states have moved at each of those steps.
    first_shocks : (k, start's columns)
        The starting shocks that move the first state by b; NaN if none do.
    """
    count, m = loads.shape
    columns = start.shape[1]
    lengths = np.zeros(count, np.int64)
    coefficients = np.zeros((count, m + 1))
    states = np.zeros((count, m, m))
    basis = np.zeros((m + 1, m))
    combinations = np.zeros((m + 1, m + 1))
    powers = np.zeros((m + 1, m))
    for j in range(count):
        for i in range(m):
            powers[0, i] = loads[j, i]
        length = 0
        _set_row(basis, combinations, 0, powers, 0)
        while _extends_span(basis, combinations, length) and length < m:
            length += 1
            for i in range(m):
                powers[length, i] = dot_rows(transition, (i,), powers, (length - 1,))
            _set_row(basis, combinations, length, powers, length)
        lengths[j] = length
        for k in range(length + 1):
            coefficients[j, k] = combinations[length, length - k] / combinations[length, length]
        for k in range(length):
            add_row(states, (j, k), coefficients[j, k], loads, (j,))
            for i in range(m if k else 0):
                states[j, k, i] += dot_rows(transition, (i,), states, (j, k - 1))

    first_shocks = np.zeros((count, columns))
    vectors = np.zeros((columns + 1, m))
    basis = np.zeros((columns + 1, m))
    combinations = np.zeros((columns + 1, columns + 1))
    rank = 0
    for k in range(columns):
        for i in range(m):
            vectors[k, i] = start[i, k]
        _set_row(basis, combinations, rank, vectors, k)
        rank += _extends_span(basis, combinations, rank)
    for j in range(count):
        for i in range(m):
            vectors[columns, i] = loads[j, i]
        _set_row(basis, combinations, rank, vectors, columns)
        is_out_of_reach = _extends_span(basis, combinations, rank)
        for k in range(columns):
            first_shocks[j, k] = math.nan if is_out_of_reach else -combinations[rank, k]
    return lengths, coefficients, states, first_shocks
