"""Newton's method for a function that is rough on a fine scale, as a filter's likelihood is.

Slopes and curvatures are differences over about half a standard error, or more if the function is
noisy. All the points of a stencil are evaluated in one call.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array

type BatchFunction = Callable[[Array], Array]
"""The function at each row of an array (S, size); minus infinity where it cannot be computed."""

_MOST_ROUNDS = 30
_MOST_NOISE = 1.0
"""With more noise than this, in nats, a search would only wander from where it began."""
_STALL = 0.1
"""Three rounds that gain less than this, in nats, end a search along a ridge or a plateau."""
# Microseconds of counted work: for a whole search, and for cross terms that could be left out.
_BUDGET = 8e7
_CROSS_BUDGET = 4e6


class StencilMode(NamedTuple):
    """Where a search ended. Along each column of ``basis`` the curvature is 1, unless flat."""

    x: Array
    value: float
    basis: Array
    curvatures: Array
    converged: bool


def stencil_width(noise: float) -> float:
    """Return the step, in standard errors, of differences of a function with so much noise."""
    return float(np.clip(np.sqrt(12 * noise), 0.5, 1.5))


def _corners(x: Array, steps: Array) -> Array:
    """Return the points a step along each two directions at once, forwards and then backwards."""
    rows, columns = np.tril_indices(len(steps), -1)
    shifts = steps[rows] + steps[columns]
    return np.vstack([x + shifts, x - shifts])


def _cross_terms(value: float, sides: Array, corners: Array) -> Array:
    """Return minus the mixed second differences, from the values at the sides and the corners."""
    size = sides.shape[1]
    rows, columns = np.tril_indices(size, -1)
    mixed = (sides[:, rows] + sides[:, columns] - corners.reshape(2, -1) - value).mean(axis=0)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = np.where(np.isfinite(mixed), mixed, 0.0)
    return matrix + matrix.T


def _outer_product_hessian(by_time: Array, diagonal: Array) -> Array:
    """Give a measured diagonal the correlations of the times' scores, as BHHH does."""
    forwards, backwards = np.split(by_time, 2)
    scores = forwards - backwards
    sizes = np.sqrt(np.abs(diagonal)) / np.maximum(np.linalg.norm(scores, axis=1), 1e-300)
    scaled = scores * sizes[:, None]
    hessian = scaled @ scaled.T
    np.fill_diagonal(hessian, np.abs(diagonal))
    return np.asarray(hessian)


def newton_on_stencils(
    function: BatchFunction,
    x: Array,
    basis: Array,
    *,
    noise: float,
    cost: float,
    longest: Array,
    terms: Callable[[Array], Array] | None = None,
) -> StencilMode:
    """Maximise over ``x + basis @ step``, from a basis of about one standard error.

    One value costs ``cost`` microseconds. Where the function is flat, a column of the basis grows
    to no more than ``longest``, which has a length for each element of x. ``terms`` gives each
    time's part (S, n) of the values, from which costly cross terms can be had for nothing.
    """
    size = basis.shape[1]
    width = stencil_width(noise)
    tolerance = 0.003 + size * (noise / width) ** 2
    cross_cost = size * (size - 1) * cost
    spent = 0.0
    value = float(function(x[None])[0])
    history = [value]
    curvatures = np.ones(size)
    if not size or not np.isfinite(value) or noise > _MOST_NOISE:
        return StencilMode(x, value, basis, curvatures, converged=bool(np.isfinite(value)))

    for _ in range(_MOST_ROUNDS):
        steps = width * basis.T
        points = np.vstack([x + steps, x - steps])
        if cross_cost < _CROSS_BUDGET:
            points = np.vstack([points, _corners(x, steps)])
        by_time = terms(points) if terms is not None and cross_cost >= _BUDGET / 6 else None
        stencil_values = function(points) if by_time is None else by_time.sum(axis=1)
        sides = stencil_values[: 2 * size].reshape(2, size)
        corners = stencil_values[2 * size :]
        spent += (len(points) + 2) * cost
        # So steep a fall is far outside the region that a quadratic describes.
        too_long = ~(2 * value - sides.sum(axis=0) < 1e4)
        if too_long.any():
            basis = basis * np.where(too_long, 0.1, 1.0)
            continue
        gradient = (sides[0] - sides[1]) / (2 * width)
        hessian = np.diag(2 * value - sides.sum(axis=0)) / width**2
        is_whitened = (np.abs(np.diag(hessian) - curvatures) < 0.3 + 3 * noise).all()
        if by_time is not None:
            hessian = _outer_product_hessian(by_time, np.diag(hessian))
        elif not is_whitened and _CROSS_BUDGET <= cross_cost < _BUDGET / 6:
            corners = function(_corners(x, steps))
            spent += cross_cost
        if len(corners):
            hessian += _cross_terms(value, sides, corners) / width**2

        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        basis = basis @ eigenvectors
        shortest = np.abs(basis / longest[:, None]).max(axis=0)
        shrinkage = np.maximum(np.sqrt(np.abs(eigenvalues)), np.maximum(shortest, 0.2))
        basis = basis / shrinkage
        curvatures = eigenvalues / shrinkage**2
        gradient = eigenvectors.T @ gradient / shrinkage
        is_scaled = bool(((shrinkage > 0.5) & (shrinkage < 2.0)).all())
        gain = 0.5 * gradient @ gradient

        move = basis @ gradient
        is_near = is_scaled and gain < 1.0 and (curvatures > 0.5).all()
        # A filter can be very slow at wild values, so no trial is further than ``longest``.
        farthest = 1 / max(np.abs(move / longest).max(), 1e-300)
        step_sizes = np.array([0.05, 0.15, 0.4, 1.0]) * min(2.5, farthest)
        if is_near:
            step_sizes = np.array([min(1.0, farthest)])
        trials = x + step_sizes[:, None] * move
        reached = np.concatenate([function(trials), stencil_values - 2 * noise])
        best = int(reached.argmax())
        rise = reached[best] - value
        if is_near and reached[0] > value - 2 * noise:
            # The differences place the maximum better than two noisy values can.
            x = trials[0]
            value = float(reached[0])
        elif rise > 0:
            x = np.vstack([trials, points])[best]
            value = float(reached[best]) + (2 * noise if best >= len(trials) else 0.0)
        history.append(value)
        has_stalled = len(history) > 3 and value - history[-4] < _STALL + 3 * noise
        is_maximum = rise < tolerance + noise or (is_near and gain < 0.03 + tolerance)
        is_lost_in_noise = max(gain, rise) < 2 * noise and shrinkage.max() < 2.0
        if has_stalled or is_lost_in_noise or (is_scaled and is_maximum):
            return StencilMode(x, value, basis, curvatures, converged=True)
        if spent > _BUDGET:
            return StencilMode(x, value, basis, curvatures, converged=bool(rise < 0.5))
    return StencilMode(x, value, basis, curvatures, converged=False)
