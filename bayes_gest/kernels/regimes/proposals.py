"""A law close to the posterior of any segment's parameters, at a cost that ignores its length.

An atlas holds some parameter values, each filtered through the whole series as one regime. Running
totals then give each entry's log-likelihood and score on any segment. One step of Fisher scoring
from the best entry is the centre of the proposal, and the information is its precision. The law
depends only on the segment and the shared parameters, so a move can evaluate its own reverse.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, routine, step
from bayes_gest.kernels.kalman.steps import LOG_2PI

_DEGREES = 6.0
_WIDE_DEGREES = 3.0
# A share of proposals is as wide as the prior, so that a regime that the atlas misjudges can die.
_WIDE_SHARE = 0.1


class Atlas(NamedTuple):
    """There are M entries of d free numbers. Totals are kept at every ``stride``-th time."""

    points: Matrix
    priors: Matrix
    """(M, 1 + d): the log prior of the switching numbers, and its gradient."""
    heights: Matrix
    """(knots, M): the running log-likelihood."""
    scores: Stack
    """(M, knots, d): its gradient."""
    information: Stack
    """(M, d, d): the Fisher information in one time."""
    centre: Vector
    width: Vector
    """The prior's location and scale."""
    stride: int


@step
def pick(ordered: Vector | Indices, value: float) -> int:
    """Find the first element above a value, or the last: the inverse of a cumulative chance."""
    low = 0
    high = len(ordered) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if value < ordered[middle] else (middle + 1, high)
    return low


@step
def chance(places: Vector, t: int) -> float:
    """Return the chance of one time, from the cumulative chances."""
    return float(places[t] - places[t - 1])


@step
def eliminate(matrix: Matrix, first: int, last: int, size: int) -> None:
    """Do some columns of a Cholesky factorisation in place, leaving the Schur complement after."""
    for j in range(first, last):
        matrix[j, j] = math.sqrt(matrix[j, j])
        for i in range(j + 1, size):
            matrix[i, j] /= matrix[j, j]
            for k in range(j + 1, i + 1):
                matrix[i, k] -= matrix[i, j] * matrix[k, j]


@step
def back_substitute(root: Matrix, x: Vector, first: int, last: int, size: int) -> None:
    """Solve L' x = b in place for the elements from first to last, given the later ones."""
    for j in range(last - 1, first - 1, -1):
        for i in range(j + 1, size):
            x[j] -= root[i, j] * x[i]
        x[j] /= root[j, j]


@step
def _knot(atlas: Atlas, t: int) -> tuple[int, float]:
    return t // atlas.stride, (t % atlas.stride) / atlas.stride


@step
def precision(atlas: Atlas, start: int, stop: int, own: int, size: int, root: Matrix) -> int:
    """Find a segment's best entry, and factor its precision in the first ``own`` of ``size``."""
    a, u = _knot(atlas, start)
    b, v = _knot(atlas, stop)
    best = 0
    highest = -math.inf
    h = atlas.heights
    for m in range(len(atlas.points)):
        height = h[b, m] - h[a, m]
        if u or v:
            height += v * (h[b + 1, m] - h[b, m]) - u * (h[a + 1, m] - h[a, m])
        if height + atlas.priors[m, 0] > highest:
            best = m
            highest = height + atlas.priors[m, 0]
    for i in range(size):
        for j in range(i + 1):
            root[i, j] = (stop - start) * atlas.information[best, i, j]
        if i < own:
            root[i, i] += 1.0 / atlas.width[i] ** 2
    eliminate(root, 0, own, size)
    return best


@routine
def locate(
    atlas: Atlas, start: int, stop: int, own: int, free: Vector, root: Matrix, mean: Vector
) -> tuple[int, float]:
    """Approximate the posterior of the first ``own`` free numbers, given the others in ``free``.

    Returns the best entry, and what the step from it should add to the log posterior.
    """
    m = precision(atlas, start, stop, own, own, root)
    a, u = _knot(atlas, start)
    b, v = _knot(atlas, stop)
    s = atlas.scores
    square = 0.0
    for i in range(own):
        slope = (1 - v) * s[m, b, i] + v * s[m, b + 1, i] + atlas.priors[m, 1 + i]
        slope -= (1 - u) * s[m, a, i] + u * s[m, a + 1, i]
        for j in range(own, len(free)):
            slope -= (stop - start) * atlas.information[m, i, j] * (free[j] - atlas.points[m, j])
        for j in range(i):
            slope -= root[i, j] * mean[j]
        mean[i] = slope / root[i, i]
        square += mean[i] ** 2
    back_substitute(root, mean, 0, own, own)
    # A long step is cut short as it should be for a variance that is 1 + excess times too small:
    # the quadratic would send its log by excess, and gain far more than there is.
    excess = math.sqrt(2.0 * square / (stop - start)) + 1e-12
    share = math.log1p(excess) / excess
    for i in range(own):  # nor is it trusted beyond the prior's scale
        if share * abs(mean[i]) > atlas.width[i]:
            share = atlas.width[i] / abs(mean[i])
    for i in range(own):
        mean[i] = atlas.points[m, i] + share * mean[i]
    gain = 0.5 * (stop - start) * (excess - math.log1p(excess))
    return m, min(gain, square * share * (1.0 - 0.5 * share))


@step
def log_evidence(
    atlas: Atlas, start: int, stop: int, own: int, free: Vector, root: Matrix, mean: Vector
) -> float:
    """Integrate a segment's own numbers out by Laplace's method, given the others in ``free``."""
    m, total = locate(atlas, start, stop, own, free, root, mean)
    a, u = _knot(atlas, start)
    b, v = _knot(atlas, stop)
    h = atlas.heights
    s = atlas.scores
    total += (1 - v) * h[b, m] + v * h[b + 1, m] - (1 - u) * h[a, m] - u * h[a + 1, m]
    total += atlas.priors[m, 0]
    for i in range(own):
        total += 0.5 * LOG_2PI - math.log(root[i, i])
    for i in range(own, len(free)):
        slope = (1 - v) * s[m, b, i] + v * s[m, b + 1, i]
        slope -= (1 - u) * s[m, a, i] + u * s[m, a + 1, i]
        for j in range(own, len(free)):
            curvature = (stop - start) * atlas.information[m, i, j]
            slope -= 0.5 * curvature * (free[j] - atlas.points[m, j])
        total += slope * (free[i] - atlas.points[m, i])
    return total


@step
def _log_student(square: float, size: int, degrees: float) -> float:
    power = 0.5 * (degrees + size)
    constant = math.lgamma(power) - math.lgamma(0.5 * degrees)
    return (
        constant - 0.5 * size * math.log(math.pi * degrees) - power * math.log1p(square / degrees)
    )


@step
def log_proposal(atlas: Atlas, own: int, root: Matrix, mean: Vector, free: Vector) -> float:
    """Return the log density of `draw_proposal` at the first ``own`` free numbers."""
    square = wide_square = 0.0
    near = math.log1p(-_WIDE_SHARE)
    wide = math.log(_WIDE_SHARE)
    for j in range(own):
        z = 0.0
        for i in range(j, own):
            z += root[i, j] * (free[i] - mean[i])
        square += z * z
        wide_square += ((free[j] - atlas.centre[j]) / atlas.width[j]) ** 2
        near += math.log(root[j, j])
        wide -= math.log(atlas.width[j])
    near += _log_student(square, own, _DEGREES)
    wide += _log_student(wide_square, own, _WIDE_DEGREES)
    return max(near, wide) + math.log1p(math.exp(-abs(near - wide)))


@step
def draw_proposal(
    atlas: Atlas, own: int, root: Matrix, mean: Vector, free: Vector, rng: np.random.Generator
) -> None:
    """Draw the first ``own`` free numbers from a Student t around ``mean``, or around the prior."""
    is_wide = rng.random() < _WIDE_SHARE
    degrees = _WIDE_DEGREES if is_wide else _DEGREES
    stretch = math.sqrt(degrees / rng.chisquare(degrees))
    for i in range(own):
        free[i] = stretch * rng.standard_normal()
    if not is_wide:
        back_substitute(root, free, 0, own, own)
    for i in range(own):
        free[i] = atlas.centre[i] + atlas.width[i] * free[i] if is_wide else mean[i] + free[i]
