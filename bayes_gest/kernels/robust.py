"""A Gaussian-sum filter for a linear model whose variances are random.

    y[t] = design[t] a[t] + N(0, variance error[t] / precision[t])
    a[t + 1] = transition a[t] + drift[t] + N(0, shock[t] state_cov)

1 / error and 1 / shock are gamma with mean 1, and the precision is a gamma-beta level. Infinite
degrees of freedom, or a discount of 1, hold a scale at 1.

The filter keeps three components, or ``parts``: the last observation was ordinary, an outlier, or a
break. In each the states are normal and the precision gamma. An update integrates each over a grid
of the scales, shares the result among the three new ones, and merges those by matching moments.
"""

from math import ceil, erfc, exp, floor, inf, isnan, log, log1p, pi, sqrt

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Stacks, Vector, kernel, step
from bayes_gest.kernels.kalman.moments import assign, collapse, predict
from bayes_gest.kernels.linalg.sparse import nonzeros

_ORDINARY, _OUTLIER, _BREAK = range(3)
# A component's numbers: its log weight, and the mean and the variance of its precision.
_LOG_WEIGHT, _MEAN, _VARIANCE = range(3)
# A grid's rows. `_LARGE` is the share of a node that counts as an outlier or a break.
_SCALE, _WEIGHT, _LARGE = range(3)
# Sums over a grid, of the posterior mass times: 1; shock; u and u^2, for u = 1 / factor - 1; then
# shock^k / total and shock^k / total^2 for k = 0, 1, 2, where total is the variance of y.
_MASS = 0
_SHOCK = 1
_U = 2
_UU = 3
_FIRST = 4
_SECOND = 7
_SUMS = 10

_MOST_NODES = 64
_LEAST_SHAPE = 0.25
_LARGE_SCALE = 4.0
_FLOOR = 1e-4
"""The share of the whole variance that a grid takes each of its parts to have at least."""


@step
def _lay_grid(shape: float, square: float, fine: bool, grid: Matrix) -> int:
    """Fill in the nodes of 1 / Gamma(shape, shape), evenly spaced in the log, and count them.

    The grid reaches far enough to explain an error whose standardised square is ``square``. Its end
    weights fade to 0, so that the filter is smooth in the parameters as nodes come and go.
    """
    if shape == inf:
        grid[_SCALE, 0] = 1.0
        grid[_WEIGHT, 0] = 1.0
        grid[_LARGE, 0] = 0.0
        return 1
    log_drop = (18.0 if fine else 7.0) / shape  # of the log-density, at the ends
    low = -log1p(log_drop + sqrt(2.0 * log_drop))
    high = log_drop + log1p(sqrt(2.0 * log_drop)) + log1p(square / (2.0 * shape + 1.0))
    spacing = max((0.8 if fine else 1.5) / sqrt(shape + 0.5), (high - low) / (_MOST_NODES - 4))
    low = low / spacing - 0.5
    high = high / spacing + 0.5
    count = 0
    total = 0.0
    for node in range(ceil(low), floor(high) + 1):
        x = node * spacing
        inside = min(node - low, high - node, 1.0)
        scale = exp(x)
        weight = exp(-shape * (x + 1.0 / scale - 1.0)) * inside * inside * (3.0 - 2.0 * inside)
        grid[_SCALE, count] = scale
        grid[_WEIGHT, count] = weight
        grid[_LARGE, count] = 1.0 / (1.0 + (_LARGE_SCALE / scale) ** 3)
        count = count + 1
        total = total + weight
    for node in range(count):
        grid[_WEIGHT, node] /= total
    return count


@step
def _lay_three_nodes(shape: float, grid: Matrix) -> int:
    """Use three nodes that match the first four moments of the log, from their series."""
    mean = (0.5 + 1.0 / (12.0 * shape)) / shape
    variance = (1.0 + (0.5 + 1.0 / (6.0 * shape)) / shape) / shape
    # The skewness is about the standard deviation, and the kurtosis 3 + 2 variance.
    sd = sqrt(variance)
    reach = sqrt(3.0 + 1.25 * variance)
    low = 0.5 * sd - reach
    high = 0.5 * sd + reach
    for node, x in enumerate((low, 0.0, high)):
        grid[_SCALE, node] = exp(mean + sd * x)
    grid[_WEIGHT, 0] = -0.5 / (low * reach)
    grid[_WEIGHT, 2] = 0.5 / (high * reach)
    grid[_WEIGHT, 1] = 1.0 + 1.0 / (low * high)
    return 3


@step
def _lay_grids(
    square: float,
    variances: tuple[float, float, float],
    shapes: tuple[float, float, float],
    fine: bool,
    grids: Stack,
) -> tuple[int, int, int]:
    """Lay the grids of the shock's scale, the error's and the drift's, for a squared error."""
    state_var, shock_var, noise = variances
    shock_shape, error_shape, shape = shapes
    floor = _FLOOR * (state_var + shock_var + noise)
    n_shocks = _lay_grid(
        shock_shape, (shock_var > 0) * square / (shock_var + floor), fine, grids[0]
    )
    n_errors = _lay_grid(error_shape, square / (noise + floor), fine, grids[1])
    if shape < inf and error_shape < inf:  # The errors' own scale has the long tail.
        return n_shocks, n_errors, _lay_three_nodes(shape, grids[2])
    return n_shocks, n_errors, _lay_grid(shape, square / (noise + floor), fine, grids[2])


@step
def _mean_scale(shape: float) -> float:
    return 1.0 / (1.0 - 1.0 / shape) if shape > 1.0 else inf


@step
def _dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@step
def _integrate(
    error: float,
    variances: tuple[float, float, float],
    grids: Stack,
    counts: tuple[int, int, int],
    with_cdf: bool,
    sums: Matrix,
) -> tuple[float, float]:
    """Fill in each new component's sums. Returns the log of their common factor, and the cdf."""
    state_var, shock_var, noise = variances
    shock_grid = grids[0]
    error_grid = grids[1]
    drift_grid = grids[2]
    widest = error_grid[_SCALE, counts[1] - 1] * drift_grid[_SCALE, counts[2] - 1]
    half_square = 0.5 * error * error
    cdf = 0.0
    log_factor = -half_square / (
        state_var + shock_var * shock_grid[_SCALE, counts[0] - 1] + noise * widest
    )
    for kind in range(3):
        for column in range(_SUMS):
            sums[kind, column] = 0.0
    for i in range(counts[0]):
        shock = shock_grid[_SCALE, i]
        break_share = shock_grid[_LARGE, i]
        for j in range(counts[1]):
            mass_sum = first_sum = second_sum = u = uu = 0.0
            for k in range(counts[2]):
                factor = drift_grid[_SCALE, k]
                inverse = 1.0 / (
                    state_var + shock_var * shock + noise * error_grid[_SCALE, j] * factor
                )
                root = sqrt(inverse)
                change = 1.0 / factor - 1.0
                weight = shock_grid[_WEIGHT, i] * error_grid[_WEIGHT, j] * drift_grid[_WEIGHT, k]
                mass = weight * root * exp(-half_square * inverse - log_factor)
                mass_sum = mass_sum + mass
                first_sum = first_sum + mass * inverse
                second_sum = second_sum + mass * inverse**2
                u = u + mass * change
                uu = uu + mass * change * change
                if with_cdf:
                    cdf += 0.5 * weight * erfc(-error * root * sqrt(0.5))
            outlier_share = (1.0 - break_share) * error_grid[_LARGE, j]
            for kind, share in enumerate(
                (max(1.0 - break_share - outlier_share, 0.0), outlier_share, break_share)
            ):
                sums[kind, _SHOCK] += share * mass_sum * shock
                sums[kind, _MASS] += share * mass_sum
                sums[kind, _U] += share * u
                sums[kind, _UU] += share * uu
                for k, power in enumerate((share, share * shock, share * shock * shock)):
                    sums[kind, _FIRST + k] += power * first_sum
                    sums[kind, _SECOND + k] += power * second_sum
    return log_factor - 0.5 * log(2.0 * pi), cdf


@step
def _update(
    state: Matrix, state_cov: Matrix, gains: Matrix, error: float, means: Vector, result: Matrix
) -> None:
    """Condition a state on y, from the posterior ``means`` of the sums' terms.

    The gain is (gains[0] + shock gains[1]) / total. The covariance loses the mean of
    gain gain' total, and gains the variance of gain error.
    """
    m = len(state_cov)
    old = gains[0]
    new = gains[1]
    a0 = means[_FIRST]
    a1 = means[_FIRST + 1]
    a2 = means[_FIRST + 2]
    square = error * error
    both_old = square * (means[_SECOND] - a0 * a0) - a0
    mixed = square * (means[_SECOND + 1] - a0 * a1) - a1
    both_new = square * (means[_SECOND + 2] - a1 * a1) - a2
    for i in range(m):
        result[m, i] = state[m, i] + error * (a0 * old[i] + a1 * new[i])
        for j in range(m):
            entry = state[i, j] + means[_SHOCK] * state_cov[i, j] + both_old * old[i] * old[j]
            entry += mixed * (old[i] * new[j] + new[i] * old[j]) + both_new * new[i] * new[j]
            result[i, j] = entry


@step
def _collapse_branches(
    log_weights: Matrix, branches: Stacks, precisions: Stacks, states: Stack, parts: Matrix
) -> float:
    """Merge the branches (kind, parent) of each kind. Returns the log of their total weight.

    A branch's precision has its variance stacked on its mean, as its states have.
    """
    largest = -inf
    for kind in range(3):
        for parent in range(3):
            largest = max(largest, log_weights[kind, parent])
    weights = log_weights
    total = 0.0
    for kind in range(3):
        for parent in range(3):
            log_weight = log_weights[kind, parent]
            weights[kind, parent] = exp(log_weight - largest) if log_weight > -inf else 0.0
            total += weights[kind, parent]
    for kind in range(3):
        weight = collapse(weights[kind], branches[kind], states[kind])
        precision = precisions[kind, 3]
        collapse(weights[kind], precisions[kind], precision)
        parts[kind, _LOG_WEIGHT] = log(weight / total)
        parts[kind, _MEAN] = precision[1, 0]
        parts[kind, _VARIANCE] = precision[0, 0]
    return largest + log(total)


@kernel
def robust_filter(
    y: Vector,
    design: Matrix,
    transition: Matrix,
    state_cov: Matrix,
    drift: Matrix,
    start_cov: Matrix,
    variance: float,
    error_shape: float,
    shock_shape: float,
    discount: float,
    with_cdf: bool,
    asked: Vector,
) -> tuple[Matrix, Stack, Matrix]:
    """Return the predictions, and each final component.

    A shape is half the degrees of freedom of a t. The predictions (4, n) are the log-density, the
    error, its variance and, on request, its cdf. A component is the state's covariance stacked on
    its mean (3, m + 1, m), and a row (3, 3) of its log weight and its precision's mean and
    variance. With the cdf, the components of every time are returned, one time after another.

    Unless ``asked`` is empty, the error and its cdf are of those values, where they are not NaN.
    """
    n = len(y)
    m = len(transition)
    is_drifting = discount < 1.0
    predictions = np.zeros((4, n))
    work = np.zeros((m + 1, m))
    gains = np.zeros((2, m))
    states = np.zeros((3, m + 1, m))
    branches = np.zeros((3, 3, m + 1, m))
    precisions = np.zeros((3, 4, 2, 1))  # with room for each kind's merged one
    log_weights = np.empty((3, 3))
    parts = np.zeros((3, 3))
    entries = nonzeros(transition.reshape(1, m, m))
    no_shock = np.zeros((m, m))
    grids = np.zeros((3, 3, _MOST_NODES))
    sums = np.zeros((3, _SUMS))
    fine = int(is_drifting) + int(error_shape < inf) + int(shock_shape < inf) < 2
    beta_shape = 0.5 / (1.0 - discount)  # the shape that the model's beta distributions use
    n_recorded = 3 * n * with_cdf
    every_state = np.empty((n_recorded, m + 1, m))
    every_part = np.empty((n_recorded, 3))
    parts[1, _LOG_WEIGHT] = parts[2, _LOG_WEIGHT] = -inf
    parts[0, _LOG_WEIGHT] = 0.0
    parts[0, _MEAN] = 1.0
    parts[0, _VARIANCE] = 1.0 / beta_shape
    for i in range(m):
        for j in range(m):
            states[_ORDINARY, i, j] = start_cov[i, j]
    for t in range(n):
        seen = not isnan(y[t])
        row = design[t % len(design)]
        # The precision keeps its mean, and its mean square grows by the share `growth`.
        growth = (1.0 - discount) / (discount * (beta_shape + 1.0))
        beta_shape = discount * beta_shape + 0.5 * seen
        log_weights.fill(-inf)
        for parent in range(3):
            state = states[parent]
            log_weight, precision, var = parts[parent]
            if not log_weight > -700.0:
                continue
            shape = max(1.0 / (var / precision**2 * (1.0 + growth) + growth), _LEAST_SHAPE)
            shape = shape if is_drifting else inf
            if t:
                predict(state, entries, 0, no_shock, drift[(t - 1) % len(drift)], work)
            for i in range(m):
                gains[0, i] = _dot(state[i], row)
                gains[1, i] = (t > 0) * _dot(state_cov[i], row)
            state_var = max(_dot(gains[0], row), 0.0)
            shock_var = _dot(gains[1], row)
            noise = variance / precision
            variances = state_var, shock_var, noise
            variance_floor = _FLOOR * (state_var + shock_var + noise)
            added_var = shock_var * _mean_scale(shock_shape)
            added_var += noise * _mean_scale(error_shape) * _mean_scale(shape)
            error = log_factor = 0.0
            n_drifts = 0
            # The response comes last, since the update reads its grids and its sums.
            for is_response in range(0 if len(asked) else 1, 2):
                error = (y[t] if is_response else asked[t]) - _dot(row, state[m])
                square = error * error
                n_drifts = 0
                if not (square / variance_floor < inf and variance_floor < inf and shape > 0.0):
                    continue
                is_recorded = not (is_response and len(asked))
                shapes = shock_shape, error_shape, shape
                counts = _lay_grids(square, variances, shapes, fine, grids)
                n_drifts = counts[2]
                log_factor, cdf = _integrate(
                    error, variances, grids, counts, with_cdf and is_recorded, sums
                )
                if is_recorded:
                    predictions[1, t] += exp(log_weight) * error
                    predictions[2, t] += exp(log_weight) * (state_var + added_var + square)
                    predictions[3, t] += exp(log_weight) * cdf
            if not seen:
                for i in range(m if t else 0):
                    for j in range(m):
                        state[i, j] += _mean_scale(shock_shape) * state_cov[i, j]
                assign(branches[_ORDINARY, parent], state)
                log_weights[_ORDINARY, parent] = log_weight
                precisions[_ORDINARY, parent, 0, 0] = precision**2 / shape
                precisions[_ORDINARY, parent, 1, 0] = precision
                continue
            if not n_drifts:
                continue

            # Ratios to the grid's own prior moments cancel its error in the precision's.
            u = uu = 0.0
            for k in range(n_drifts):
                change = 1.0 / grids[2, _SCALE, k] - 1.0
                u = u + grids[2, _WEIGHT, k] * change
                uu = uu + grids[2, _WEIGHT, k] * change**2
            for kind in range(3):
                means = sums[kind]
                mass = sums[kind, _MASS]
                if not mass > 1e-290:
                    continue
                for column in range(_SUMS):
                    means[column] /= mass
                means[_SHOCK] *= t > 0
                _update(state, state_cov, gains, error, means, branches[kind, parent])
                variance_ratio = (
                    (means[_UU] - means[_U] ** 2) / (uu - u * u) if is_drifting else 0.0
                )
                precisions[kind, parent, 0, 0] = precision**2 / shape * variance_ratio
                precisions[kind, parent, 1, 0] = precision * (1.0 + means[_U]) / (1.0 + u)
                log_weights[kind, parent] = log_weight + log_factor + log(mass)
        predictions[2, t] -= predictions[1, t] ** 2
        predictions[0, t] = _collapse_branches(log_weights, branches, precisions, states, parts)
        if with_cdf:
            for kind in range(3):
                assign(every_state[3 * t + kind], states[kind])
                for column in range(3):
                    every_part[3 * t + kind, column] = parts[kind, column]
    return (predictions, every_state, every_part) if with_cdf else (predictions, states, parts)
