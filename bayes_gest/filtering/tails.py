"""A row's log density at many predictors, with a quick way to the probability of a censored one.

A family's own log tail can be differentiated, and is accurate however far out it lies, but most
families integrate some 300 densities for it. A filter needs only the value, and where that is not
tiny the cdf gives it 10 to 1,000 times as fast.
"""

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.structure.response import Response

_LEAST = 1e-6
"""A smaller probability has too few digits left, once it is taken from a cdf."""


def row_log_density(response: Response, rows: int | Array, predictors: Values) -> Array:
    """Do as `Response.log_density_at`."""
    if response.sides is None or not np.any(response.sides[rows]):
        return response.log_density_at(rows, predictors)
    is_censored = response.sides[rows] != 0
    shape = np.broadcast_shapes(np.shape(rows), *map(np.shape, predictors.values()))
    if is_censored.all():
        return _log_tails(response, rows, predictors, shape)

    def at(columns: Array) -> Values:
        return {name: x[..., columns] for name, x in predictors.items()}

    rows = np.asarray(rows)
    exact = np.flatnonzero(~is_censored)
    censored = np.flatnonzero(is_censored)
    result = np.empty(shape)
    result[..., exact] = response.log_density_at(rows[exact], at(exact))
    censored_shape = *shape[:-1], len(censored)
    result[..., censored] = _log_tails(response, rows[censored], at(censored), censored_shape)
    return result


@np.errstate(all="ignore")
def _log_tails(
    response: Response, rows: int | Array, predictors: Values, shape: tuple[int, ...]
) -> Array:
    assert response.sides is not None
    try:
        below, cdf = response.cdfs(response.arguments(response.natural(predictors), rows), rows)
    except ValueError:  # A node lies so far out that a parameter has left its range.
        return response.log_density_at(rows, predictors)
    is_closed = response.excludes_end[rows]
    lower = np.where((response.sides[rows] > 0) | is_closed, below, 0.0)
    upper = np.where((response.sides[rows] < 0) | is_closed, cdf, 1.0)
    probability = np.broadcast_to(upper - lower, shape)
    result = np.log(probability) * response.weights_at(rows)
    is_tiny = ~(probability > _LEAST)
    if is_tiny.any():
        far = {name: np.broadcast_to(x, shape)[is_tiny] for name, x in predictors.items()}
        far_rows = np.broadcast_to(rows, shape)[is_tiny] if np.ndim(rows) else rows
        result[is_tiny] = response.log_density_at(far_rows, far)
    return np.asarray(result)
