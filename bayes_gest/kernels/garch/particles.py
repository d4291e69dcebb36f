"""A Rao-Blackwellised particle filter for the exact GARCH state-space model of `problem`.

A particle is a path of the errors. Given it the signal is seen without noise, so the particles have
their own means of the states and share one covariance. Under normal errors the filter is fully
adapted: it resamples on the predictive density, and then draws the error from its posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_gest.kernels.garch.problem import (
    LOG_CDF,
    Predictions,
    StateEquation,
    Variances,
    log_likelihood,
    look_up,
)
from bayes_gest.kernels.garch.volatility import GARCH, added, log_sd_of
from bayes_gest.kernels.jit.compile import Indices, Matrix, Vector, inlined, routine, step
from bayes_gest.kernels.kalman.moments import assign, predict, take_column
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros
from bayes_gest.kernels.mixture.resampling import resample

_ROOT_HALF = math.sqrt(0.5)
_NORMAL_NODES = ndtri((0.5 + np.arange(4096) * (math.sqrt(5) - 1) / 2) % 1)
"""Any number of these in a row are spread as a standard normal is."""


class GarchParticles(NamedTuple):
    """A row for each particle."""

    means: Matrix
    pending: Matrix
    """Each series' L terms, one series after another."""
    expected: Matrix
    """The mean of each series' e, given the errors drawn so far at this time."""


@inlined
def _propose(
    innovation: float,
    signal_var: float,
    sd: float,
    table: Matrix,
    row: tuple[float, float],
    uniform: float,
    normal: float,
) -> tuple[float, float]:
    """Draw e, half the time through the signal and half from a t with 2 degrees of freedom.

    Returns its log weight too. ``row`` is the weight and the side, as in `Variances`.
    """
    weight, side = row
    log_sd = math.log(sd)
    if not signal_var:
        return innovation / sd, log_likelihood(table, innovation / sd, log_sd, weight, side)
    e = (innovation - math.sqrt(signal_var) * normal) / sd
    if uniform > 0.5:
        level = 4.0 * uniform - 3.0
        e = level * math.sqrt(2.0 / (1.0 - level * level))
    log_signal = -0.5 * (LOG_2PI + math.log(signal_var) + (innovation - sd * e) ** 2 / signal_var)
    proposal = 0.5 * (sd * math.exp(log_signal) + (2.0 + e * e) ** -1.5)
    log_prior = log_signal + log_sd  # of e
    return e, log_prior + log_likelihood(table, e, log_sd, weight, side) - math.log(proposal)


@step
def _select(weights: Vector, uniform: float, parents: Indices) -> float:
    """Resample by log weights, which it overwrites. Returns the log of their mean."""
    count = len(weights)
    max_log = -math.inf
    for k in range(count):
        if weights[k] > max_log:
            max_log = weights[k]
    total = 0.0
    for k in range(count):
        if weights[k] > -math.inf:
            total += math.exp(weights[k] - max_log)
        weights[k] = total
    resample(weights, uniform, parents)
    return max_log + math.log(total / count)


@step
def _match_moments(means: Matrix, cov: Matrix, result: Matrix) -> None:
    """Match the moments of the particles' distributions of the states."""
    count, m = means.shape
    for k in range(count):
        add_row(result, (m,), 1.0 / count, means, (k,))
    for r in range(m):
        add_row(result, (r,), 1.0, cov, (r,))
    for k in range(count):
        for r in range(m):
            deviation = (means[k, r] - result[m, r]) / count
            for s in range(m):
                result[r, s] += deviation * (means[k, s] - result[m, s])


@step
def _predict(
    y: float,
    i: int,
    level: float,
    signal_var: float,
    error_share: float,
    design: Matrix,
    variances: Variances,
    particles: GarchParticles,
) -> tuple[float, float, float]:
    """Return the innovation of a value of series i, its variance and its cdf, with no draws.

    ``error_share`` of the standardised error's variance is left by the earlier series of the row.
    """
    count = len(particles.means)
    lags = variances.pending.shape[1]
    first_moment = second_moment = cdf = 0.0
    for k in range(count):
        g = level + particles.pending[k, i * lags]
        sd = math.exp(log_sd_of(g, variances.kind, variances.power))
        innovation = y - dot_rows(particles.means, (k,), design, (i,))
        innovation -= sd * (variances.premium + particles.expected[k, i])
        variance = signal_var + sd * sd * error_share
        first_moment += innovation / count
        second_moment += (variance + innovation * innovation) / count
        if len(variances.table):
            node = k % len(_NORMAL_NODES)
            e = (innovation - math.sqrt(signal_var) * _NORMAL_NODES[node]) / sd
            cdf += math.exp(look_up(variances.table, LOG_CDF, e))
        else:
            cdf += 0.5 * math.erfc(-innovation * _ROOT_HALF / math.sqrt(variance))
    return first_moment, second_moment - first_moment * first_moment, cdf / count


@routine
def particle_filter(
    y: Matrix,
    equation: StateEquation,
    variances: Variances,
    count: int,
    rng: np.random.Generator,
    out: Predictions,
    asked: Matrix,
    answers: Predictions,
) -> tuple[Matrix, Matrix, Matrix]:
    """Filter y (n, p). Returns the means, the pending terms and the covariance past the end.

    The predictions of the values ``asked``, where there are any, go to ``answers``.
    """
    n, p = y.shape
    m = equation.start.shape[1]
    lags = variances.pending.shape[1]
    kind = variances.kind
    power = variances.power
    table = variances.table
    particles = GarchParticles(
        np.zeros((count, m)), np.zeros((count, p * lags)), np.zeros((count, p))
    )
    updated = GarchParticles(
        np.zeros((count, m)), np.zeros((count, p * lags)), np.zeros((count, p))
    )
    log_weights = np.zeros(count)
    parents = np.zeros(count, np.int64)
    gs = np.zeros(count)
    sds = np.zeros(count)
    innovations = np.zeros(count)
    errors = np.zeros(count)
    moments = equation.start.copy()
    scratch = np.zeros((m + 1, m))
    cross = np.zeros(m)
    corr = np.zeros((p, p))
    column = np.zeros(p)
    entries = nonzeros(equation.transition)
    for k in range(count):
        add_row(particles.means, (k,), 1.0, moments, (m,))
        for j in range(p * lags):
            particles.pending[k, j] = variances.pending[j // lags, j % lags]

    for t in range(n):
        assign(corr, variances.corr[at(len(variances.corr), t)])
        design = equation.design[at(len(equation.design), t)]
        row_weight = variances.row_weights[at(len(variances.row_weights), t)]
        row = row_weight, variances.sides[at(len(variances.sides), t)]
        for i in range(p):
            is_seen = not math.isnan(y[t, i])
            level = variances.level[at(len(variances.level), t), i]
            weights = variances.weights[at(len(variances.weights), t), i]
            for r in range(m):
                cross[r] = dot_rows(moments, (r,), design, (i,))
            signal_var = max(dot_rows(cross, (), design, (i,)), 0.0)
            if len(asked) and not math.isnan(asked[t, i]):
                answers.innovation[t, i], answers.variance[t, i], answers.cdf[t, i] = _predict(
                    asked[t, i], i, level, signal_var, corr[i, i], design, variances, particles
                )
            if is_seen:
                take_column(corr, i, 0.0, column)
            first_moment = second_moment = cdf = 0.0
            for k in range(count):
                gs[k] = g = level + particles.pending[k, i * lags]
                sds[k] = sd = math.sqrt(g) if kind == GARCH else math.exp(log_sd_of(g, kind, power))
                parents[k] = k
                if not is_seen:
                    continue
                innovation = y[t, i] - dot_rows(particles.means, (k,), design, (i,))
                innovations[k] = innovation = innovation - sd * (
                    variances.premium + particles.expected[k, i]
                )
                variance = signal_var + (sd * column[i]) ** 2
                first_moment += innovation
                second_moment += variance + innovation * innovation
                if len(table):
                    normal = rng.standard_normal()
                    errors[k], log_weights[k] = _propose(
                        innovation, signal_var, sd, table, row, rng.random(), normal
                    )
                    if len(table) > LOG_CDF:
                        e = (innovation - math.sqrt(signal_var) * normal) / sd
                        cdf += math.exp(look_up(table, LOG_CDF, e))
                else:
                    log_weights[k] = -0.5 * (
                        LOG_2PI + math.log(variance) + innovation * innovation / variance
                    )
                    if len(out.state_moments):
                        cdf += 0.5 * math.erfc(-innovation * _ROOT_HALF / math.sqrt(variance))
            if is_seen:
                out.log_density[t] += _select(log_weights, rng.random(), parents)
                out.innovation[t, i] = first_moment / count
                out.variance[t, i] = second_moment / count - (first_moment / count) ** 2
                out.cdf[t, i] = cdf / count

            normal = 0.0
            for k in range(count):
                parent = parents[k]
                sd = sds[parent]
                standardised = mean_shift = 0.0
                z = math.nan
                if is_seen:
                    noise = sd * column[i]
                    standardised = errors[parent]
                    if not len(table):
                        # Neighbours mostly share a parent, so they draw in antithetic pairs.
                        normal = -normal if k % 2 else rng.standard_normal()
                        variance = signal_var + noise * noise
                        standardised = noise * innovations[parent] / variance
                        standardised += math.sqrt(signal_var / variance) * normal
                    z = sd * particles.expected[parent, i] + noise * standardised
                    if signal_var > 1e-20 * noise * noise:
                        mean_shift = (innovations[parent] - noise * standardised) / signal_var
                for r in range(m):
                    updated.means[k, r] = particles.means[parent, r] + mean_shift * cross[r]
                for j in range(p):
                    expected = particles.expected[parent, j] + standardised * column[j]
                    updated.expected[k, j] = expected if j > i else 0.0
                for j in range(p * lags):
                    updated.pending[k, j] = particles.pending[parent, j]
                for j in range(lags):
                    earlier = particles.pending[parent, i * lags + j + 1] if j + 1 < lags else 0.0
                    impact = added(gs[parent], sd, z, weights, j, kind, power)
                    updated.pending[k, i * lags + j] = earlier + impact
                out.error_variance[t, i] += sd * sd / count
            particles, updated = updated, particles
            if is_seen and signal_var:
                for r in range(m):
                    add_row(moments, (r,), -cross[r] / signal_var, cross, ())

        if len(out.state_moments):
            _match_moments(particles.means, moments, out.state_moments[t])
        when = at(len(equation.transition), t)
        drift = equation.drift[at(len(equation.drift), t)]
        state_cov = equation.state_cov[at(len(equation.state_cov), t)]
        predict(moments, entries, when, state_cov, drift, scratch)
        advance(entries[0], entries[1], entries[2], when, particles.means, 0, count, scratch[m:])
        for k in range(count):
            add_row(particles.means, (k,), 1.0, drift, ())
    return particles.means, particles.pending, moments[:m].copy()
