"""The Kalman filter with GARCH observation errors (Omar 2019, chapter 5), and its adjoint.

    y[t] = design[t] a[t] + z[t],   z[t] ~ N(0, D[t] corr D[t]),   D[t]^2 = diag(variance[t])

The recursion for the variance is fed the moments of z[t] given y[:t + 1]. The p errors are carried
as states m to m + p, so that those moments, correlation and partly missing rows all come from the
ordinary update. The state equation and the diffuse start are those of `kalman_filter`.
"""

import math

import numpy as np

from bayes_gest.kernels.garch import expected_news
from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Stacks, Vector, helper, kernel
from bayes_gest.kernels.kalman import steps
from bayes_gest.kernels.kalman.diffuse import (
    average,
    average_adjoint,
    fold,
    fold_adjoint,
    is_well_conditioned,
)
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros, sandwich, symmetrise

# Layout of the tape `errors[t, i]`. Each diffuse state's share of the error follows.
_MEAN = 0
_VARIANCE = 1
_SD = 2
_SHARES = 3


@helper
def with_errors(design: Stack) -> Stack:
    """Add a column for each series' own error."""
    times, p, m = design.shape
    wide = np.zeros((times, p, m + p))
    for t in range(times):
        for i in range(p):
            wide[t, i, m + i] = 1.0
            for k in range(m):
                wide[t, i, k] = design[t, i, k]
    return wide


@kernel
def garch_filter(
    y: Matrix,
    design: Stack,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    start_mean: Vector,
    start_cov: Matrix,
    diffuse: Indices,
    level: Matrix,
    weights: Stacks,
    pending: Matrix,
    corr: Stack,
    asymmetric: bool,
    free: Indices,
    keep_all: bool,
) -> tuple[
    Vector,
    Matrix,
    Matrix,
    Matrix,
    Vector,
    Matrix,
    Stack,
    Stack,
    Indices,
    Stacks,
    Matrix,
    Matrix,
    Stack,
    Stacks,
]:
    """Run the filter. ``keep_all`` records what the gradient for ``design`` needs.

    Returns
    -------
    log_density, innovation, variance, error_variances, last_square, final
        As in `ops.garch.GarchFiltered`.
    errors, gain, fold_time, start, root, folded, updated, predicted
        The record for the adjoint.
    """
    n, p = y.shape
    m = len(start_mean)
    q = len(diffuse)
    size = m + p
    wide = with_errors(design)
    error_variances = expected_news.start_variances(level, pending, n)
    last_square = np.zeros(p)
    log_density = np.empty(n)
    innovation = np.empty((n, p))
    variance = np.empty((n, p))
    errors = np.empty((n, p, _SHARES + q))
    gain = np.zeros((n, p, size))
    fold_time = np.full(1, n if q else 0)
    start = np.empty((n if q else 0, p, 3, q + 1))
    root = np.zeros((q, q + 1))
    folded = np.zeros((q, size))
    updated = np.empty((n, len(free), size + q + 1))
    predicted = np.empty((n if keep_all else 0, p, size + q + 1, size))

    rows, columns, values = nonzeros(transition)
    means = np.zeros((q + 1, size))
    row = np.zeros(q + 1)
    cov = np.zeros((size, size))
    half = np.zeros((size, size))
    work = np.zeros((1, size))
    for k in range(m):
        means[q, k] = start_mean[k]
        for j in range(m):
            cov[k, j] = 0.5 * (start_cov[k, j] + start_cov[j, k])
    for j in range(q):
        means[j, diffuse[j]] = 1.0

    first = 0
    for t in range(n):
        if first < q and is_well_conditioned(root):
            fold(root, means, cov, folded)
            first = q
            fold_time[0] = t
        tz = at(len(wide), t)
        tc = at(len(corr), t)
        total = 0.0
        for i in range(p):
            cov[m + i, m + i] = error_variances[t, i]
            errors[t, i, _SD] = math.sqrt(cov[m + i, m + i]) if p > 1 else 1.0
            for j in range(i):
                rho = 0.5 * (corr[tc, i, j] + corr[tc, j, i])
                cov[m + i, m + j] = cov[m + j, m + i] = rho * errors[t, i, _SD] * errors[t, j, _SD]

        for i in range(p):
            innovation[t, i] = variance[t, i] = math.nan
            if math.isnan(y[t, i]):
                continue
            for k in range(size + q + 1 if keep_all else 0):
                for j in range(size):
                    predicted[t, i, k, j] = cov[k, j] if k < size else means[k - size, j]
            element = t, tz, t, i
            innovation_var = steps.project(cov, wide, gain, element)
            if not (0.0 < innovation_var < math.inf and error_variances[t, i] > 0.0):
                total = -math.inf
                continue
            precision = 1.0 / innovation_var
            steps.update_cov(cov, gain, element, precision)
            steps.update_means(
                means, (first, q, q + 1), y[t, i], wide, gain, element, precision, row
            )
            if first == q:
                prediction = (
                    -0.5 * (LOG_2PI + math.log(innovation_var) + row[q] * row[q] * precision),
                    row[q],
                    innovation_var,
                )
            else:
                prediction = steps.diffuse_update(
                    root, row, innovation_var, wide, m, start, element
                )
            total = total + prediction[0]
            innovation[t, i] = prediction[1]
            variance[t, i] = prediction[2]
        log_density[t] = total

        for i in range(p):
            mean = 0.0
            error_var = error_variances[t, i]
            if not math.isnan(variance[t, i]):
                mean = means[q, m + i]
                error_var = max(cov[m + i, m + i], 0.0)
                if first < q:
                    mean_shift, added_var = average(root, means, m + i, errors[t, i, _SHARES:])
                    mean = mean + mean_shift
                    error_var = error_var + added_var
            errors[t, i, _MEAN] = mean
            errors[t, i, _VARIANCE] = error_var
            expected_news.add_news(error_variances, weights, t, i, (mean, error_var), asymmetric)

        # The transition has no entry for the errors, and so clears them.
        when = at(len(transition), t)
        tq = at(len(state_cov), t)
        td = at(len(drift), t)
        for f in range(len(free)):
            for j in range(first, q + 1):
                updated[t, f, size + j] = means[j, free[f]]
        advance(rows, columns, values, when, means, first, q + 1, work)
        sandwich(rows, columns, values, when, cov, half)
        for k in range(m):
            means[q, k] += drift[td, k]
            for j in range(m):
                cov[k, j] += state_cov[tq, k, j]
        if t % 16 == 0:
            symmetrise(cov)
        for f in range(len(free)):
            for k in range(size):
                updated[t, f, k] = half[free[f], k]
    if first < q:
        fold(root, means, cov, folded)
    for i in range(p if n else 0):
        last_square[i] = errors[n - 1, i, _MEAN] ** 2 + errors[n - 1, i, _VARIANCE]
    final = np.empty((m + 1, m))
    for k in range(m + 1):
        for j in range(m):
            final[k, j] = cov[k, j] if k < m else means[q, j]
    record = errors, gain, fold_time, start, root, folded, updated, predicted
    results = log_density, innovation, variance, error_variances, last_square, final
    return results + record


@kernel
def garch_filter_adjoint(
    log_density_bar: Vector,
    design: Stack,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    level: Matrix,
    weights: Stacks,
    corr: Stack,
    asymmetric: bool,
    free: Indices,
    innovation: Matrix,
    variance: Matrix,
    error_variances: Matrix,
    errors: Stack,
    gain: Stack,
    fold_time: Indices,
    start: Stacks,
    root: Matrix,
    folded: Matrix,
    updated: Stack,
    predicted: Stacks,
) -> tuple[Matrix, Stack, Stack, Stack, Matrix, Vector, Matrix, Matrix, Stacks, Matrix, Stack]:
    """Return the gradient for each real argument of `garch_filter`, in order."""
    n, p, size = gain.shape
    m = size - p
    q = len(root)
    wide = with_errors(design)
    weight = log_density_bar
    y_bar = np.zeros((n, p))
    wide_bar = np.zeros(wide.shape)
    drift_bar = np.zeros(drift.shape)
    transition_bar = np.zeros(transition.shape)
    state_cov_bar = np.zeros(state_cov.shape)
    corr_bar = np.zeros(corr.shape)
    variances_bar = np.zeros(error_variances.shape)
    weights_bar = np.zeros(weights.shape)
    news_bars = variances_bar, weights_bar
    means_bar = np.zeros((q + 1, size))
    cov_bar = np.zeros((size, size))

    rows, columns, values = nonzeros(transition)
    half = np.zeros((size, size))
    work = np.zeros((1, size))
    gain_bar = np.zeros((p, size))
    row = np.zeros(q + 1)
    row_bar = np.zeros(q + 1)
    later_weights = np.zeros(q)
    unwound = root.copy()
    root_bar = np.zeros((q, q + 1))
    densities = (innovation, variance, start)
    regression = (unwound, root_bar, later_weights)
    update_bars = (means_bar, cov_bar, gain_bar, wide_bar)
    record = (wide, gain, predicted)

    for t in range(n - 1, -1, -1):
        first = q if t >= fold_time[0] else 0
        when = at(len(transition), t)
        tz = at(len(wide), t)
        tc = at(len(corr), t)
        add_row(drift_bar, (at(len(drift), t),), 1.0, means_bar, (q,))
        for k in range(m):
            add_row(state_cov_bar, (at(len(state_cov), t), k), 1.0, cov_bar, (k,))
        for f in range(len(free)):
            for k in free:
                total = 2.0 * dot_rows(cov_bar, (k,), updated, (t, f))
                for j in range(first, q + 1):
                    total += means_bar[j, k] * updated[t, f, size + j]
                transition_bar[when, k, free[f]] += total
        advance(columns, rows, values, when, means_bar, first, q + 1, work)
        sandwich(columns, rows, values, when, cov_bar, half)
        if t % 16 == 0:
            symmetrise(cov_bar)

        for i in range(p):
            error = errors[t, i, _MEAN], errors[t, i, _VARIANCE]
            mean_bar, error_var_bar = expected_news.add_news_adjoint(
                error_variances, weights, news_bars, t, i, error, asymmetric
            )
            if math.isnan(variance[t, i]):
                variances_bar[t, i] += error_var_bar
                continue
            means_bar[q, m + i] = mean_bar
            cov_bar[m + i, m + i] = error_var_bar
            if first < q:
                shares = errors[t, i, _SHARES:]
                average_adjoint(
                    unwound, root_bar, means_bar, m + i, shares, mean_bar, error_var_bar
                )

        for i in range(p - 1, -1, -1):
            if math.isnan(variance[t, i]):
                continue
            element = t, tz, t, i
            precision = steps.density_adjoint(
                weight[t], densities, regression, first, element, row, row_bar
            )
            innovation_var_bar = steps.update_means_adjoint(
                update_bars, record, first, element, precision, row, row_bar
            )
            y_bar[t, i] = row_bar[q]
            innovation_var_bar = innovation_var_bar - 0.5 * weight[t] * precision
            steps.update_cov_adjoint(update_bars, record, element, precision, innovation_var_bar)

        for i in range(p):
            total = cov_bar[m + i, m + i]
            for j in range(p):
                if j != i:
                    scaled_bar = cov_bar[m + i, m + j] * errors[t, j, _SD]
                    corr_bar[tc, i, j] += scaled_bar * errors[t, i, _SD]
                    total += (
                        0.5 * (corr[tc, i, j] + corr[tc, j, i]) * scaled_bar / errors[t, i, _SD]
                    )
            variances_bar[t, i] += total
        if q and t == fold_time[0]:
            fold_adjoint(root, root_bar, means_bar, cov_bar, folded)

    system_bars = y_bar, wide_bar[:, :, :m].copy(), transition_bar, state_cov_bar, drift_bar
    start_bars = means_bar[q, :m].copy(), cov_bar[:m, :m].copy()
    level_bar, pending_bar = expected_news.start_variances_adjoint(variances_bar, level, n)
    return system_bars + start_bars + (level_bar, weights_bar, pending_bar, corr_bar)
