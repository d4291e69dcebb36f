"""A proposal close to the posterior of any segment's parameters, at a cost free of its length.

An atlas holds some parameter values, each filtered through the whole series as one regime. Running
totals then give each entry's log-likelihood and score on any segment. One step of Fisher scoring
from the best entry is the centre of the proposal, and the information is its precision. The
proposal depends only on the segment and the shared parameters, so a move can evaluate its own
reverse.

``free`` holds a regime's unconstrained parameters. The first ``n_switching`` are the regime's own,
and the rest are shared.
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
    """There are M entries of d unconstrained parameters. Totals are kept every ``stride`` times."""

    points: Matrix
    priors: Matrix
    """(M, 1 + d): the log prior of the switching parameters, and its gradient."""
    log_likelihoods: Matrix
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
    """Find the first element above a value, or the last: the inverse of a cdf."""
    low = 0
    high = len(ordered) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if value < ordered[middle] else (middle + 1, high)
    return low


@step
def probability_of(cdf: Vector, t: int) -> float:
    """Return the probability of one time, from the cumulative probabilities."""
    return float(cdf[t] - cdf[t - 1])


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
def precision(
    atlas: Atlas, start: int, stop: int, n_switching: int, size: int, root: Matrix
) -> int:
    """Find a segment's best entry, and factor the first columns of its precision.

    The precision is of ``size`` parameters, and ``n_switching`` columns are factored.
    """
    a, u = _knot(atlas, start)
    b, v = _knot(atlas, stop)
    best = 0
    best_log_posterior = -math.inf
    totals = atlas.log_likelihoods
    for m in range(len(atlas.points)):
        log_likelihood = totals[b, m] - totals[a, m]
        if u or v:
            log_likelihood += v * (totals[b + 1, m] - totals[b, m]) - u * (
                totals[a + 1, m] - totals[a, m]
            )
        if log_likelihood + atlas.priors[m, 0] > best_log_posterior:
            best = m
            best_log_posterior = log_likelihood + atlas.priors[m, 0]
    for i in range(size):
        for j in range(i + 1):
            root[i, j] = (stop - start) * atlas.information[best, i, j]
        if i < n_switching:
            root[i, i] += 1.0 / atlas.width[i] ** 2
    eliminate(root, 0, n_switching, size)
    return best


@routine
def locate(
    atlas: Atlas, start: int, stop: int, n_switching: int, free: Vector, root: Matrix, mean: Vector
) -> tuple[int, float]:
    """Approximate the posterior of the switching parameters, given the shared ones in ``free``.

    Returns the best entry, and what the step from it should add to the log posterior.
    """
    m = precision(atlas, start, stop, n_switching, n_switching, root)
    a, u = _knot(atlas, start)
    b, v = _knot(atlas, stop)
    scores = atlas.scores
    square = 0.0
    for i in range(n_switching):
        slope = (1 - v) * scores[m, b, i] + v * scores[m, b + 1, i] + atlas.priors[m, 1 + i]
        slope -= (1 - u) * scores[m, a, i] + u * scores[m, a + 1, i]
        for j in range(n_switching, len(free)):
            slope -= (stop - start) * atlas.information[m, i, j] * (free[j] - atlas.points[m, j])
        for j in range(i):
            slope -= root[i, j] * mean[j]
        mean[i] = slope / root[i, i]
        square += mean[i] ** 2
    back_substitute(root, mean, 0, n_switching, n_switching)
    # Damp a long step as would be right for a variance that is 1 + excess times too small. The
    # quadratic would move its log by excess, not log(1 + excess), and overstate the gain.
    excess = math.sqrt(2.0 * square / (stop - start)) + 1e-12
    damping = math.log1p(excess) / excess
    for i in range(n_switching):  # nor is it trusted beyond the prior's scale
        if damping * abs(mean[i]) > atlas.width[i]:
            damping = atlas.width[i] / abs(mean[i])
    for i in range(n_switching):
        mean[i] = atlas.points[m, i] + damping * mean[i]
    gain = 0.5 * (stop - start) * (excess - math.log1p(excess))
    return m, min(gain, square * damping * (1.0 - 0.5 * damping))


@step
def log_evidence(
    atlas: Atlas, start: int, stop: int, n_switching: int, free: Vector, root: Matrix, mean: Vector
) -> float:
    """Integrate a segment's switching parameters out by Laplace's method, given the shared ones."""
    m, total = locate(atlas, start, stop, n_switching, free, root, mean)
    a, u = _knot(atlas, start)
    b, v = _knot(atlas, stop)
    totals = atlas.log_likelihoods
    scores = atlas.scores
    total += (
        (1 - v) * totals[b, m]
        + v * totals[b + 1, m]
        - (1 - u) * totals[a, m]
        - u * totals[a + 1, m]
    )
    total += atlas.priors[m, 0]
    for i in range(n_switching):
        total += 0.5 * LOG_2PI - math.log(root[i, i])
    for i in range(n_switching, len(free)):
        slope = (1 - v) * scores[m, b, i] + v * scores[m, b + 1, i]
        slope -= (1 - u) * scores[m, a, i] + u * scores[m, a + 1, i]
        for j in range(n_switching, len(free)):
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
def log_proposal(atlas: Atlas, n_switching: int, root: Matrix, mean: Vector, free: Vector) -> float:
    """Return the log density of `draw_proposal` at the switching parameters in ``free``."""
    square = wide_square = 0.0
    log_near = math.log1p(-_WIDE_SHARE)
    log_wide = math.log(_WIDE_SHARE)
    for j in range(n_switching):
        z = 0.0
        for i in range(j, n_switching):
            z += root[i, j] * (free[i] - mean[i])
        square += z * z
        wide_square += ((free[j] - atlas.centre[j]) / atlas.width[j]) ** 2
        log_near += math.log(root[j, j])
        log_wide -= math.log(atlas.width[j])
    log_near += _log_student(square, n_switching, _DEGREES)
    log_wide += _log_student(wide_square, n_switching, _WIDE_DEGREES)
    return max(log_near, log_wide) + math.log1p(math.exp(-abs(log_near - log_wide)))


@step
def draw_proposal(
    atlas: Atlas,
    n_switching: int,
    root: Matrix,
    mean: Vector,
    free: Vector,
    rng: np.random.Generator,
) -> None:
    """Draw the switching parameters from a Student t around ``mean``, or around the prior."""
    is_wide = rng.random() < _WIDE_SHARE
    degrees = _WIDE_DEGREES if is_wide else _DEGREES
    stretch = math.sqrt(degrees / rng.chisquare(degrees))
    for i in range(n_switching):
        free[i] = stretch * rng.standard_normal()
    if not is_wide:
        back_substitute(root, free, 0, n_switching, n_switching)
    for i in range(n_switching):
        free[i] = atlas.centre[i] + atlas.width[i] * free[i] if is_wide else mean[i] + free[i]
