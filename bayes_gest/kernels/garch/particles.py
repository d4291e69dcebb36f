"""A Rao-Blackwellised particle filter for the exact GARCH state-space model of `problem`.

A particle is a path of the errors. Given it the signal is seen without noise, so the particles have
their own means of the states and share one covariance. Under normal errors the filter is fully
adapted: it resamples on the predictive density, and then draws the error from its posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.garch.news import GARCH, added, log_sd_of
from bayes_gest.kernels.garch.problem import (
    LOG_CDF,
    LOG_DENSITY,
    Predictions,
    StateEquation,
    Variances,
    look_up,
)
from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, inlined, routine, step
from bayes_gest.kernels.kalman.moments import assign, predict, take_column
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros

_ROOT_HALF = math.sqrt(0.5)


class Cloud(NamedTuple):
    """A row for each particle."""

    means: Matrix
    pending: Matrix
    """Each series' L terms, one series after another."""
    expected: Matrix
    """The mean of each series' e, given the errors drawn so far at this time."""


@inlined
def _propose(
    gap: float, signal: float, sd: float, table: Matrix, uniform: float, normal: float
) -> tuple[float, float]:
    """Draw e, half the time through the signal and half from a t with 2 degrees of freedom.

    Returns its log weight too.
    """
    if not signal:
        return gap / sd, look_up(table, LOG_DENSITY, gap / sd) - math.log(sd)
    e = (gap - math.sqrt(signal) * normal) / sd
    if uniform > 0.5:
        level = 4.0 * uniform - 3.0
        e = level * math.sqrt(2.0 / (1.0 - level * level))
    log_signal = -0.5 * (LOG_2PI + math.log(signal) + (gap - sd * e) ** 2 / signal)
    proposal = 0.5 * (sd * math.exp(log_signal) + (2.0 + e * e) ** -1.5)
    return e, log_signal + look_up(table, LOG_DENSITY, e) - math.log(proposal)


@step
def _resample(weights: Vector, uniform: float, kept: Indices) -> float:
    """Resample systematically by log weights. Returns the log of their mean."""
    count = len(weights)
    top = -math.inf
    for k in range(count):
        if weights[k] > top:
            top = weights[k]
    total = 0.0
    for k in range(count):
        if weights[k] > -math.inf:
            total += math.exp(weights[k] - top)
        weights[k] = total
    parent = 0
    for k in range(count):
        while parent < count - 1 and weights[parent] < (k + uniform) * total / count:
            parent += 1
        kept[k] = parent
    return top + math.log(total / count)


@step
def _pool(means: Matrix, cov: Matrix, result: Matrix) -> None:
    """Match the moments of the particles' laws of the states."""
    count, m = means.shape
    for k in range(count):
        add_row(result, (m,), 1.0 / count, means, (k,))
    for r in range(m):
        add_row(result, (r,), 1.0, cov, (r,))
    for k in range(count):
        for r in range(m):
            apart = (means[k, r] - result[m, r]) / count
            for s in range(m):
                result[r, s] += apart * (means[k, s] - result[m, s])


@routine
def particle_filter(
    y: Matrix,
    equation: StateEquation,
    variances: Variances,
    count: int,
    rng: np.random.Generator,
    out: Predictions,
) -> tuple[Matrix, Matrix, Matrix]:
    """Filter y (n, p). Returns the means, the pending terms and the covariance past the end."""
    n, p = y.shape
    m = equation.start.shape[1]
    lags = variances.pending.shape[1]
    kind = variances.kind
    power = variances.power
    table = variances.table
    cloud = Cloud(np.zeros((count, m)), np.zeros((count, p * lags)), np.zeros((count, p)))
    later = Cloud(np.zeros((count, m)), np.zeros((count, p * lags)), np.zeros((count, p)))
    log_weights = np.zeros(count)
    kept = np.zeros(count, np.int64)
    gs = np.zeros(count)
    sds = np.zeros(count)
    gaps = np.zeros(count)
    errors = np.zeros(count)
    law = equation.start.copy()
    scratch = np.zeros((m + 1, m))
    cross = np.zeros(m)
    corr = np.zeros((p, p))
    column = np.zeros(p)
    entries = nonzeros(equation.transition)
    for k in range(count):
        add_row(cloud.means, (k,), 1.0, law, (m,))
        for j in range(p * lags):
            cloud.pending[k, j] = variances.pending[j // lags, j % lags]

    for t in range(n):
        assign(corr, variances.corr[at(len(variances.corr), t)])
        design = equation.design[at(len(equation.design), t)]
        for i in range(p):
            is_seen = not math.isnan(y[t, i])
            level = variances.level[at(len(variances.level), t), i]
            weights = variances.weights[at(len(variances.weights), t), i]
            for r in range(m):
                cross[r] = dot_rows(law, (r,), design, (i,))
            signal = max(dot_rows(cross, (), design, (i,)), 0.0)
            if is_seen:
                take_column(corr, i, 0.0, column)
            first = second = cdf = 0.0
            for k in range(count):
                gs[k] = g = level + cloud.pending[k, i * lags]
                sds[k] = sd = math.sqrt(g) if kind == GARCH else math.exp(log_sd_of(g, kind, power))
                kept[k] = k
                if not is_seen:
                    continue
                gap = y[t, i] - dot_rows(cloud.means, (k,), design, (i,))
                gaps[k] = gap = gap - sd * (variances.premium + cloud.expected[k, i])
                variance = signal + (sd * column[i]) ** 2
                first += gap
                second += variance + gap * gap
                if len(table):
                    normal = rng.standard_normal()
                    errors[k], log_weights[k] = _propose(
                        gap, signal, sd, table, rng.random(), normal
                    )
                    if len(table) > LOG_CDF:
                        e = (gap - math.sqrt(signal) * normal) / sd
                        cdf += math.exp(look_up(table, LOG_CDF, e))
                else:
                    log_weights[k] = -0.5 * (LOG_2PI + math.log(variance) + gap * gap / variance)
                    if len(out.laws):
                        cdf += 0.5 * math.erfc(-gap * _ROOT_HALF / math.sqrt(variance))
            if is_seen:
                out.log_density[t] += _resample(log_weights, rng.random(), kept)
                out.innovation[t, i] = first / count
                out.variance[t, i] = second / count - (first / count) ** 2
                out.cdf[t, i] = cdf / count

            normal = 0.0
            for k in range(count):
                parent = kept[k]
                sd = sds[parent]
                white = moved = 0.0
                z = math.nan
                if is_seen:
                    noise = sd * column[i]
                    white = errors[parent]
                    if not len(table):
                        # Neighbours mostly share a parent, so they draw in antithetic pairs.
                        normal = -normal if k % 2 else rng.standard_normal()
                        variance = signal + noise * noise
                        white = noise * gaps[parent] / variance
                        white += math.sqrt(signal / variance) * normal
                    z = sd * cloud.expected[parent, i] + noise * white
                    if signal > 1e-20 * noise * noise:
                        moved = (gaps[parent] - noise * white) / signal
                for r in range(m):
                    later.means[k, r] = cloud.means[parent, r] + moved * cross[r]
                for j in range(p):
                    expected = cloud.expected[parent, j] + white * column[j]
                    later.expected[k, j] = expected if j > i else 0.0
                for j in range(p * lags):
                    later.pending[k, j] = cloud.pending[parent, j]
                for j in range(lags):
                    earlier = cloud.pending[parent, i * lags + j + 1] if j + 1 < lags else 0.0
                    news = added(gs[parent], sd, z, weights, j, kind, power)
                    later.pending[k, i * lags + j] = earlier + news
                out.error_variance[t, i] += sd * sd / count
            cloud, later = later, cloud
            if is_seen and signal:
                for r in range(m):
                    add_row(law, (r,), -cross[r] / signal, cross, ())

        if len(out.laws):
            _pool(cloud.means, law, out.laws[t])
        when = at(len(equation.transition), t)
        drift = equation.drift[at(len(equation.drift), t)]
        state_cov = equation.state_cov[at(len(equation.state_cov), t)]
        predict(law, entries, when, state_cov, drift, scratch)
        advance(entries[0], entries[1], entries[2], when, cloud.means, 0, count, scratch[m:])
        for k in range(count):
            add_row(cloud.means, (k,), 1.0, drift, ())
    return cloud.means, cloud.pending, law[:m].copy()
