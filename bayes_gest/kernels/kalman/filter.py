"""The Kalman filter and its adjoint.

    y[t] = design[t] a[t] + e[t],                e[t] ~ N(0, diag(obs_var[t]))
    a[t + 1] = transition[t] a[t] + drift[t] + u[t],   u[t] ~ N(0, state_cov[t])

There are n times, p series, m states and q diffuse states. A system array has one leading
entry if it is constant and n otherwise. A row is taken one element at a time, and NaN is missing.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import (
    Indices,
    Matrix,
    Stack,
    Stacks,
    Vector,
    helper,
    kernel,
    step,
)
from bayes_gest.kernels.kalman import steps
from bayes_gest.kernels.kalman.diffuse import fold, fold_adjoint, is_well_conditioned
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.moving import move_cov, moving_part
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros, symmetrise


@step
def _diffuse_padding(design: Stack, obs_var: Matrix, state_cov: Stack) -> float:
    """Choose a variance for the diffuse states that keeps F positive where obs_var is zero.

    Adding a finite variance to a flat prior leaves it flat, so the value does not change the
    result. Using the model's smallest variance loses no accuracy.
    """
    needed = False
    for t in range(obs_var.shape[0]):
        for i in range(obs_var.shape[1]):
            needed = needed or obs_var[t, i] == 0.0
    smallest = math.inf
    for k in range(design.shape[2]):
        if 0.0 < state_cov[0, k, k] < smallest:
            smallest = state_cov[0, k, k]
    if not needed:
        return 0.0
    return smallest if smallest < math.inf else 1.0


@helper
def _shocked(state_cov: Stack) -> Indices:
    """List the states whose row of a constant ``state_cov`` is not 0; all, if it varies."""
    states = np.empty(state_cov.shape[1], np.int64)
    count = 0
    for k in range(len(states)):
        states[count] = k
        is_shocked = len(state_cov) > 1
        for j in range(len(states)):
            is_shocked = is_shocked or state_cov[0, k, j] != 0.0
        count += is_shocked
    return states[:count]


@step
def _has_settled(means: Matrix, cov: Matrix, previous: Vector) -> bool:
    """Tell whether the covariance has stopped moving and the filter has forgotten its past.

    The last row of ``means`` is a probe that decays as any perturbation does. Without it a
    covariance that merely starts at its fixed point would freeze with the wrong derivative.
    """
    settled = True
    for k in range(cov.shape[0]):
        if abs(means[-1, k]) > 1e-9 or abs(cov[k, k] - previous[k]) > 1e-13 * previous[k]:
            settled = False
        if abs(means[-1, k]) < 1e-100:
            means[-1, k] = 0.0  # subnormal numbers are slow
        previous[k] = abs(cov[k, k])
    return settled


@kernel
def kalman_filter(
    y: Matrix,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    start_mean: Vector,
    start_cov: Matrix,
    diffuse: Indices,
    free: Indices,
    keep_all: bool,
) -> tuple[Vector, Matrix, Matrix, Stack, Indices, Stacks, Matrix, Matrix, Stack, Stacks, Matrix]:
    """Run the filter, and record what the adjoint and the smoothers need.

    ``diffuse`` lists the states with a flat start. The adjoint will differentiate ``transition``
    in the rows and columns that ``free`` lists, and ``design`` only with ``keep_all``, which
    records every mean and covariance and never folds the diffuse states in.

    Returns
    -------
    log_density : (n,)
        log p(y[t] | y[:t]); minus infinity where an element has no variance.
    innovation, variance : (n, p)
        Each element's prediction error and its variance, given the elements before it. They are
        0 and infinity on a diffuse step, and NaN where y is missing.
    gain : (n, p, m)
        P z', for the times that are their own source.
    source : (n + 1,)
        The time whose gains each time uses: an earlier one in the steady state. The last entry
        is the time at which the diffuse states were folded in, or n.
    start, root, folded
        The record of the diffuse start.
    updated : (n, free, m + q + 1)
        For each free state, its row of P T' and its means after the update.
    predicted : (n, p, m + q + 1, m)
        With ``keep_all``, the covariance and the means before each element.
    final : (m + 1, m)
        The covariance and the mean of a[n], the state one step past the end.
    """
    n, p = y.shape
    m = start_mean.shape[0]
    q = diffuse.shape[0]
    log_density = np.empty(n)
    innovation = np.empty((n, p))
    variance = np.empty((n, p))
    gain = np.empty((n, p, m))
    source = np.empty(n + 1, np.int64)
    start = np.empty((n if q else 0, p, 3, q + 1))
    root = np.zeros((q, q + 1))
    folded = np.zeros((q, m))
    updated = np.empty((n, free.shape[0], m + q + 1))
    predicted = np.empty((n if keep_all else 0, p, m + q + 1, m))

    rows, columns, values = nonzeros(transition)
    moving = moving_part(rows, columns, values, m, free)
    shocked = _shocked(state_cov)
    means = np.zeros((q + 2, m))  # one for each diffuse state, the mean itself, and the probe
    cov = np.zeros((m, m))
    half = np.zeros((m, m))
    work = np.zeros((1, m))
    row = np.zeros(q + 2)
    previous = np.zeros(m)
    cached = np.zeros((p, 3))  # F, 1 / F and log(2 pi F), which the steady state reuses
    add_row(means, (q,), 1.0, start_mean, ())
    for k in range(m):
        add_row(cov, (k,), 1.0, start_cov, (k,))
    symmetrise(cov)
    padding = _diffuse_padding(design, obs_var, state_cov)
    for j in range(q):
        means[j, diffuse[j]] = 1.0
        cov[diffuse[j], diffuse[j]] += padding

    constant = max(len(design), len(obs_var), len(transition), len(state_cov)) == 1
    first = 0  # the rows of `means` in use are first:last
    last = q + 1
    steady = False
    origin = 0
    n_settled = 0
    source[n] = n if q else 0
    for t in range(n):
        if first < q and not keep_all and is_well_conditioned(root):
            fold(root, means, cov, folded)
            first = q
            source[n] = t
        complete = True
        for i in range(p):
            complete = complete and not math.isnan(y[t, i])
        if not complete:
            steady = False
            last = q + 1
        elif constant and first == q and last == q + 1 and not steady and not keep_all:
            last = q + 2
            n_settled = 0
            for k in range(m):
                means[q + 1, k] = 1.0 / (k + 1.7)
        if not steady:
            origin = t
        source[t] = origin

        tz = at(len(design), t)
        total = 0.0
        for i in range(p):
            if keep_all:
                for k in range(m + q + 1):
                    for j in range(m):
                        predicted[t, i, k, j] = cov[k, j] if k < m else means[k - m, j]
            if math.isnan(y[t, i]):
                innovation[t, i] = variance[t, i] = math.nan
                continue
            element = t, tz, origin, i
            if not steady:
                innovation_var = (
                    steps.project(cov, design, gain, element) + obs_var[at(len(obs_var), t), i]
                )
                if not 0.0 < innovation_var < math.inf:
                    innovation[t, i] = variance[t, i] = math.nan
                    total = -math.inf
                    last = q + 1
                    continue
                cached[i, 0] = innovation_var
                cached[i, 1] = 1.0 / innovation_var
                cached[i, 2] = LOG_2PI + math.log(innovation_var)
                steps.update_cov(cov, gain, element, cached[i, 1])
            innovation_var = cached[i, 0]
            precision = cached[i, 1]
            steps.update_means(
                means, (first, q, last), y[t, i], design, gain, element, precision, row
            )
            if first == q:
                prediction = (
                    -0.5 * (cached[i, 2] + row[q] * row[q] * precision),
                    float(row[q]),
                    innovation_var,
                )
            else:
                prediction = steps.diffuse_update(
                    root, row, innovation_var, design, m, start, element
                )
            total = total + prediction[0]
            innovation[t, i] = prediction[1]
            variance[t, i] = prediction[2]
        log_density[t] = total

        # a = T a + c, P = T P T' + Q
        when = at(len(transition), t)
        for f in range(len(free)):
            for j in range(first, q + 1):
                updated[t, f, m + j] = means[j, free[f]]
        advance(rows, columns, values, when, means, first, last, work)
        add_row(means, (q,), 1.0, drift, (at(len(drift), t),))
        if not steady:
            move_cov(moving, False, when, cov, half)
            for k in shocked:
                add_row(cov, (k,), 1.0, state_cov, (at(len(state_cov), t), k))
            if t % 16 == 0:
                symmetrise(cov)
            for f in range(len(free)):
                for k in range(m):
                    updated[t, f, k] = half[free[f], k]
            if last == q + 2:
                # Twice in a row: the gains that are kept must themselves come from a settled step.
                n_settled = n_settled + 1 if _has_settled(means, cov, previous) else 0
                if n_settled == 2:
                    steady = True
                    last = q + 1
    if first < q:
        fold(root, means, cov, folded)
    final = np.zeros((m + 1, m))
    add_row(final, (m,), 1.0, means, (q,))
    for k in range(m):
        add_row(final, (k,), 1.0, cov, (k,))
    record = gain, source, start, root, folded, updated, predicted, final
    return (log_density, innovation, variance) + record  # noqa: RUF005 (Numba cannot unpack)


@kernel
def kalman_adjoint(
    log_density_bar: Vector,
    final_bar: Matrix,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    free: Indices,
    innovation: Matrix,
    variance: Matrix,
    gain: Stack,
    source: Indices,
    start: Stacks,
    root: Matrix,
    folded: Matrix,
    updated: Stack,
    predicted: Stacks,
) -> tuple[Matrix, Stack, Matrix, Stack, Stack, Matrix, Vector, Matrix]:
    """Pull the cotangents of the log-densities and the final state back through the record.

    Returns the gradients for y, design, obs_var, transition, state_cov, drift, start_mean and
    start_cov. Those for covariances are symmetric.
    """
    n, p, m = gain.shape
    q = root.shape[0]
    weight = log_density_bar
    y_bar = np.zeros((n, p))
    obs_var_bar = np.zeros((len(obs_var), p))
    design_bar = np.zeros((len(design), p, m))
    drift_bar = np.zeros((len(drift), m))
    transition_bar = np.zeros((len(transition), m, m))
    state_cov_bar = np.zeros((len(state_cov), m, m))
    means_bar = np.zeros((q + 1, m))
    cov_bar = np.zeros((m, m))

    rows, columns, values = nonzeros(transition)
    moving = moving_part(rows, columns, values, m, free)
    half = np.zeros((m, m))
    work = np.zeros((1, m))
    # The cotangents of M and F gather over a steady stretch, until the time that computed them.
    gain_bar = np.zeros((p, m))
    variance_bar = np.zeros(p)
    row = np.zeros(q + 1)
    row_bar = np.zeros(q + 1)
    later_weights = np.zeros(q)
    root_bar = np.zeros((q, q + 1))
    densities = (innovation, variance, start)
    regression = (root.copy(), root_bar, later_weights)
    bars = (means_bar, cov_bar, gain_bar, design_bar)
    record = (design, gain, predicted)
    add_row(means_bar, (q,), 1.0, final_bar, (m,))
    for k in range(m):
        add_row(cov_bar, (k,), 1.0, final_bar, (k,))
    symmetrise(cov_bar)
    identified = q > 0
    for j in range(q):
        identified = identified and root[j, j] > 0.0
    if identified and source[n] == n:
        fold_adjoint(root, root_bar, means_bar, cov_bar, folded)

    for t in range(n - 1, -1, -1):
        first = q if t >= source[n] else 0
        origin = source[t]
        when = at(len(transition), t)
        tz = at(len(design), t)
        add_row(drift_bar, (at(len(drift), t),), 1.0, means_bar, (q,))
        for f in range(len(free)):
            for k in free:
                total = 2.0 * dot_rows(cov_bar, (k,), updated, (t, f)) if origin == t else 0.0
                for j in range(first, q + 1):
                    total += means_bar[j, k] * updated[t, f, m + j]
                transition_bar[when, k, free[f]] += total
        advance(columns, rows, values, when, means_bar, first, q + 1, work)
        if origin == t:
            for k in range(m):
                add_row(state_cov_bar, (at(len(state_cov), t), k), 1.0, cov_bar, (k,))
            move_cov(moving, True, when, cov_bar, half)
            if t % 16 == 0:
                symmetrise(cov_bar)

        for i in range(p - 1, -1, -1):
            if math.isnan(variance[t, i]):
                continue
            element = t, tz, origin, i
            precision = steps.density_adjoint(
                weight[t], densities, regression, first, element, row, row_bar
            )
            innovation_var_bar = steps.update_means_adjoint(
                bars, record, first, element, precision, row, row_bar
            )
            y_bar[t, i] = row_bar[q]
            innovation_var_bar = variance_bar[i] + innovation_var_bar - 0.5 * weight[t] * precision
            if origin == t:
                innovation_var_bar = steps.update_cov_adjoint(
                    bars, record, element, precision, innovation_var_bar
                )
                obs_var_bar[at(len(obs_var), t), i] += innovation_var_bar
            variance_bar[i] = 0.0 if origin == t else innovation_var_bar
        if q and t == source[n]:
            fold_adjoint(root, root_bar, means_bar, cov_bar, folded)

    equation_bars = transition_bar, state_cov_bar, drift_bar, means_bar[q].copy(), cov_bar
    return (y_bar, design_bar, obs_var_bar) + equation_bars  # noqa: RUF005
