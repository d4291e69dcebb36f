"""The exact density of GARCH errors, with the states whitened to standard normals.

    a[t] = transition a[t - 1] + inputs[t] + loading e[t],    z[t] = y[t] - design[t] a[t]

A state standard deviation could hardly move if the path were held fixed. A move holds fixed the
normals u instead, from which the path follows as in `kernels.whitening.whiten`:

1. `look_ahead` goes backwards. It gathers what later responses say about a[t] into
   exp(w' a - a' W a / 2), taking their errors as normal with guessed variances.
2. `follow` goes forwards. It adds the response at t, with the variance that the path so far
   implies, and sets each shock to its conditional mean plus u over its pivot.

A time's log weight is log p(z, e) + log |de / du| - log N(u). The posterior of the parameters and u
is their prior times the weights, whatever the guesses. With alpha = beta = 0 the guesses are right,
and the weights multiply to the Kalman likelihood for every u. Both passes forget, so a move redoes
only the times near it.

In a burst of volatility the data fix the path whatever the parameters, so holding u would keep the
parameters from moving. So with one series and one state, some moves hold the states instead, and
`log_density_of_normals` adds the prior of u and the Jacobian of that change of variables.

    layout: that of `layout`, then the number of shocks at a later time (r) and at the first (s)
    row:    that of `layout`, then loading (m, r) and start (m, s), whose last q shocks are flat
    path:   a row for each time: u and e (max(r, s) each), z or 0 (p), guesses at z^2 nearby
            and more widely (p each), W (m, m), w (m), and if `is_scalar`, a and (du / da)^2
    state:  a (m), the variances (p), z^2 (p)
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, helper, inlined, routine, step
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.sparse import advance, clear, nonzeros, sandwich, symmetrise
from bayes_gest.kernels.regimes.layout import (
    SweepLayout,
    garch_coefficients,
    less_fixed_effects,
    next_variance,
    read_layout,
)
from bayes_gest.kernels.regimes.likelihood import HEAD, SHOCKS_HELD, STATES_HELD
from bayes_gest.kernels.regimes.proposals import eliminate

# The columns of a path with one series, one state and one shock.
_NORMAL, _SHOCK, _ERROR, _NEAR, _WIDE, _WEIGHT, _SHIFT, _LEVEL, _STRETCH = range(9)


def is_scalar(layout: Indices) -> bool:
    """Tell whether there is one series with one state, one shock and no inputs."""
    return bool((layout[[0, 1, -2, -1]] == 1).all() and not layout[3])


@step
def log_density_of_normals(path: Matrix, start: int, stop: int) -> float:
    """Return log N(u) + log |du / da| over some times of a scalar path, up to a constant."""
    total = 0.0
    for t in range(start, stop):
        total += math.log(path[t, _STRETCH]) - path[t, _NORMAL] ** 2
    return 0.5 * total


@inlined
def _guess_variance(garch: tuple[float, float, float], near: float, wide: float) -> float:
    """Guess an error's variance. A longer memory, beta, looks to the squares further away."""
    omega, alpha, beta = garch
    return (omega + alpha * ((1.0 - beta) * near + beta * wide)) / (1.0 - beta)


@routine
def look_ahead_scalar(
    row: Vector, data: Matrix, layout: Indices, path: Matrix, start: int, stop: int
) -> None:
    """Do `look_ahead` where the layout `is_scalar`."""
    places = read_layout(layout)
    k = places.covariates
    garch = garch_coefficients(row, 1, 0)
    transition = row[places.transition_at]
    shock_variance = row[places.state_cov_at]
    weight = path[stop - 1, _WEIGHT]
    shift = path[stop - 1, _SHIFT]
    for t in range(stop - 1, max(start, 1) - 1, -1):
        y = data[t, 0]
        design = data[t, 1 + k]
        for j in range(k):
            y -= data[t, 1 + j] * row[HEAD + 3 + j]
        if not math.isnan(y):
            gain = design / _guess_variance(garch, path[t, _NEAR], path[t, _WIDE])
            weight += gain * design
            shift += gain * y
        kept = transition / (1.0 + shock_variance * weight)
        weight *= kept * transition
        shift *= kept
        path[t - 1, _WEIGHT] = weight
        path[t - 1, _SHIFT] = shift


@routine
def follow_scalar(
    row: Vector,
    data: Matrix,
    layout: Indices,
    path: Matrix,
    state: Vector,
    start: int,
    stop: int,
    density: Vector,
    held: int,
) -> None:
    """Do `follow` where the layout `is_scalar`."""
    places = read_layout(layout)
    k = places.covariates
    garch = garch_coefficients(row, 1, 0)
    transition = row[places.transition_at]
    level = state[0]
    variance = state[1]
    square = state[2]
    for t in range(np.uintp(start), np.uintp(stop)):
        loading = row[-2]
        prior_precision = 1.0
        variance = next_variance(t, garch, square, variance)
        if t == 0:
            loading = row[-1]
            prior_precision = 1.0 - places.diffuse
        level *= transition
        y = data[t, 0]
        design = data[t, 1 + k]
        for j in range(k):
            y -= data[t, 1 + j] * row[HEAD + 3 + j]
        is_seen = not math.isnan(y)
        precision = 1.0 / variance
        weight = path[t, _WEIGHT]
        shift = path[t, _SHIFT]
        if is_seen:
            weight += design * design * precision
            shift += design * y * precision
        shock_precision = prior_precision + loading * loading * weight
        shock_variance = 1.0 / shock_precision
        pivot = math.sqrt(shock_precision)
        target = loading * (shift - weight * level)
        if held == STATES_HELD:
            path[t, _SHOCK] = (path[t, _LEVEL] - level) / loading
        if held in (SHOCKS_HELD, STATES_HELD):
            path[t, _NORMAL] = path[t, _SHOCK] * pivot - target / pivot
        normal = path[t, _NORMAL]
        shock = (target + normal * pivot) * shock_variance
        level += loading * shock
        error = y - design * level
        path[t, _SHOCK] = shock
        path[t, _ERROR] = error if is_seen else 0.0
        path[t, _LEVEL] = level
        path[t, _STRETCH] = shock_precision / (loading * loading)
        total = (
            prior_precision * shock * shock - normal * normal - (1.0 - prior_precision) * LOG_2PI
        )
        if is_seen:
            square = error * error
            total += LOG_2PI + square * precision + math.log(variance * shock_precision)
        else:
            square = variance
            total += math.log(shock_precision)
        density[t] = -0.5 * total
    state[0] = level
    state[1] = variance
    state[2] = square


class _Workspace(NamedTuple):
    """The arrays that both passes work in."""

    root: Matrix
    responses: Matrix
    information: Matrix
    work: Matrix
    gains: Matrix
    pivots: Vector


@helper
def _workspace(p: int, m: int, shocks: int) -> _Workspace:
    return _Workspace(
        np.zeros((p, p)),
        np.zeros((p, m + 1)),
        np.zeros((m + 1, m)),
        np.zeros((1, m)),
        np.zeros((shocks, m + 1)),
        np.zeros(shocks),
    )


@helper
def _factors(row: Vector, layout: Indices) -> tuple[Vector, Vector]:
    """Return the flattened loadings of the first time's shocks, and of a later time's."""
    start_at = len(row) - layout[1] * layout[-1]
    return row[start_at:], row[start_at - layout[1] * layout[-2] : start_at]


@step
def _standardise(
    row: Vector, data_row: Vector, places: SweepLayout, variance: Vector, root: Matrix, rows: Matrix
) -> float:
    """Write one time's design and responses as ``rows`` (p, m + 1) with independent unit errors.

    A missing response gets a row of zeros. Returns the log of the errors' normalising constant.
    """
    p = places.series
    m = places.states
    for i in range(p):
        root[i, i] = 1.0
        for j in range(i):
            is_seen = not (math.isnan(data_row[i]) or math.isnan(data_row[j]))
            root[i, j] = row[places.corr_at + i * p + j] if is_seen else 0.0
    eliminate(root, 0, p, p)
    total = 0.0
    for i in range(p):
        if math.isnan(data_row[i]):
            for a in range(m + 1):
                rows[i, a] = 0.0
            continue
        scale = 1.0 / (math.sqrt(variance[i]) * root[i, i])
        total += math.log(scale) - 0.5 * LOG_2PI
        for a in range(m):
            rows[i, a] = data_row[places.design_at + i * m + a] * scale
        rows[i, m] = less_fixed_effects(row, data_row, places, i) * scale
        for j in range(i):
            share = root[i, j] / root[i, i]
            for a in range(m + 1):
                rows[i, a] -= share * rows[j, a]
    return total


@step
def _add_information(ahead: Vector, rows: Matrix, information: Matrix) -> None:
    """Add a time's standardised responses to what the later ones say: (W; w), (m + 1, m)."""
    m = information.shape[1]
    for a in range(m + 1):
        for b in range(m):
            information[a, b] = ahead[a * m + b]
        for i in range(len(rows)):
            if rows[i, a] != 0.0:
                for b in range(m):
                    information[a, b] += rows[i, a] * rows[i, b]


@step
def _integrate_shocks(
    factor: Vector, count: int, flat: int, information: Matrix, gains: Matrix, pivots: Vector
) -> None:
    """Integrate out the shocks that load by ``factor`` (m, count), of which the last are flat.

    Row j of ``gains`` becomes shock j's K, then its h.
    """
    m = information.shape[1]
    for j in range(count):
        for a in range(m + 1):
            gains[j, a] = 0.0
        for b in range(m):
            if factor[b * count + j] != 0.0:
                for a in range(m + 1):
                    gains[j, a] += information[a, b] * factor[b * count + j]
        precision = 1.0 if j < count - flat else 0.0
        for a in range(m):
            precision += gains[j, a] * factor[a * count + j]
        pivots[j] = math.sqrt(precision)
        for a in range(m + 1):
            gains[j, a] *= 1.0 / pivots[j]
        for a in range(m + 1):
            for b in range(m):
                information[a, b] -= gains[j, a] * gains[j, b]


@routine
def look_ahead(
    row: Vector, data: Matrix, layout: Indices, path: Matrix, start: int, stop: int
) -> None:
    """Carry what the later responses say back through some times of one regime."""
    places = read_layout(layout)
    p = places.series
    m = places.states
    r = layout[-2]
    near_at = 2 * max(r, layout[-1]) + p
    ahead_at = near_at + 2 * p
    transition = row[places.transition_at : places.state_cov_at].reshape((1, m, m))
    rows, columns, values = nonzeros(transition)
    loading = _factors(row, layout)[1]
    root, responses, information, work, gains, pivots = _workspace(p, m, r)
    variance = np.zeros(p)
    half = np.zeros((m, m))

    for t in range(stop - 1, max(start, 1) - 1, -1):
        for i in range(p):
            nearby = path[t, near_at + i]
            widely = path[t, near_at + p + i]
            variance[i] = _guess_variance(garch_coefficients(row, p, i), nearby, widely)
        _standardise(row, data[t], places, variance, root, responses)
        _add_information(path[t, ahead_at:], responses, information)
        _integrate_shocks(loading, r, 0, information, gains, pivots)
        for j in range(places.inputs):
            push = data[t, places.inputs_at + j] * row[places.effects_at + j]
            for a in range(m):
                information[m, a] -= information[layout[places.pushed_at + j], a] * push
        advance(columns, rows, values, 0, information, m, m + 1, work)
        sandwich(columns, rows, values, 0, information[:m], half)
        if t % 16 == 0:
            symmetrise(information[:m])
        for a in range(m + 1):
            for b in range(m):
                path[t - 1, ahead_at + a * m + b] = information[a, b]


@routine
def follow(
    row: Vector,
    data: Matrix,
    layout: Indices,
    path: Matrix,
    state: Vector,
    start: int,
    stop: int,
    density: Vector,
    held: int,
) -> None:
    """Take the states through some times of one regime, and write their log weights.

    If the shocks are ``held``, it first finds the u that give them.
    """
    places = read_layout(layout)
    p = places.series
    m = places.states
    width = max(layout[-2], layout[-1])
    transition = row[places.transition_at : places.state_cov_at].reshape((1, m, m))
    rows, columns, values = nonzeros(transition)
    start_factor, loading = _factors(row, layout)
    root, responses, information, work, gains, pivots = _workspace(p, m, width)
    states = state[:m].reshape((1, m))
    variance = state[m : m + p]
    square = state[m + p :]

    for t in range(start, stop):
        factor = loading if t else start_factor
        count = layout[-2] if t else layout[-1]
        flat = 0 if t else places.diffuse
        for i in range(p):
            variance[i] = next_variance(t, garch_coefficients(row, p, i), square[i], variance[i])
        if t == 0:
            clear(states)
        advance(rows, columns, values, 0, states, 0, 1, work)
        for j in range(places.inputs):
            push = data[t, places.inputs_at + j] * row[places.effects_at + j]
            states[0, layout[places.pushed_at + j]] += push
        total = _standardise(row, data[t], places, variance, root, responses)
        _add_information(path[t, 2 * width + 3 * p :], responses, information)
        _integrate_shocks(factor, count, flat, information, gains, pivots)

        for j in range(count - 1, -1, -1):
            gap = gains[j, m]
            for a in range(m):
                gap -= gains[j, a] * states[0, a]
            if held == SHOCKS_HELD:
                path[t, j] = path[t, width + j] * pivots[j] - gap
            shock = path[t, width + j] = (gap + path[t, j]) / pivots[j]
            for a in range(m):
                states[0, a] += factor[a * count + j] * shock
            total += 0.5 * path[t, j] ** 2 - math.log(pivots[j])
            total -= 0.5 * shock * shock if j < count - flat else -0.5 * LOG_2PI

        for i in range(p):
            error = less_fixed_effects(row, data[t], places, i)
            standardised = responses[i, m]
            for a in range(m):
                error -= data[t, places.design_at + i * m + a] * states[0, a]
                standardised -= responses[i, a] * states[0, a]
            total -= 0.5 * standardised * standardised
            path[t, 2 * width + i] = 0.0 if math.isnan(error) else error
            square[i] = variance[i] if math.isnan(error) else error * error
        density[t] = total
