"""A plain exact sampler of a random walk with normal GARCH(1, 1) errors, which shares no code.

Each level is proposed from its normal conditional, and accepted on the later variances. The
parameters are then updated one at a time, given the path.
"""

import math

import numba
import numpy as np

NAMES = ("mu_rw_sd", "alpha", "beta", "omega")


@numba.njit(error_model="numpy")
def _garch(point):
    """Map three unconstrained numbers to alpha, beta and omega."""
    alpha = 1 / (1 + math.exp(-point[0]))
    beta = (1 - alpha) / (1 + math.exp(-point[1]))
    return alpha, beta, math.exp(point[2])


@numba.njit(error_model="numpy")
def _log_posterior(point, errors, variances, omega_centre):
    """Fill in the variances. The priors are GarchSSM's defaults."""
    alpha, beta, omega = _garch(point)
    room = 1 - alpha - beta
    total = -0.9 * math.log(1 - beta) - 0.5 * ((point[2] - omega_centre) / 2.5) ** 2
    total += math.log(alpha * beta * room)  # the Jacobian
    variance = omega / room
    for t in range(len(errors)):
        variances[t] = square = variance
        if not math.isnan(errors[t]):
            square = errors[t] ** 2
            total -= 0.5 * (math.log(variance) + square / variance)
        variance = omega + alpha * square + beta * variance
    return total


@numba.njit(error_model="numpy")
def _update_levels(y, level, variances, sd, alpha, beta, start_sd, trial, rng):
    n = len(y)
    for t in range(n):
        precision, pull = (1 / sd**2, level[t - 1] / sd**2) if t else (1 / start_sd**2, 0.0)
        if t < n - 1:
            precision, pull = precision + 1 / sd**2, pull + level[t + 1] / sd**2
        if not math.isnan(y[t]):
            precision, pull = precision + 1 / variances[t], pull + y[t] / variances[t]
        proposal = pull / precision + rng.standard_normal() / math.sqrt(precision)
        change = 0.0
        if not math.isnan(y[t]):
            change = alpha * ((y[t] - proposal) ** 2 - (y[t] - level[t]) ** 2)
        log_ratio, later = 0.0, t + 1
        while later < n and abs(change) > 1e-9 * variances[later]:
            trial[later] = variances[later] + change
            if math.isnan(y[later]):
                change *= alpha + beta
            else:
                square = (y[later] - level[later]) ** 2
                log_ratio -= 0.5 * math.log(trial[later] / variances[later])
                log_ratio -= 0.5 * square * (1 / trial[later] - 1 / variances[later])
                change *= beta
            later += 1
        if -rng.standard_exponential() < log_ratio:
            level[t] = proposal
            for k in range(t + 1, later):
                variances[k] = trial[k]


@numba.njit(error_model="numpy")
def _chain(y, level, sd_scale, omega_centre, start_sd, tune, draws, thin, rng):
    n, kept = len(y), np.empty((draws, 4))
    point = np.array([0.0, 0.0, omega_centre]) + rng.standard_normal(3)
    sd, strides = 0.1 * sd_scale, np.full(3, 0.3)
    variances, trial = np.empty(n), np.empty(n)
    for sweep in range(-tune, draws * thin):
        errors = y - level
        current = _log_posterior(point, errors, variances, omega_centre)
        for i in range(3):
            moved = point.copy()
            moved[i] += strides[i] * rng.standard_normal()
            proposed = _log_posterior(moved, errors, trial, omega_centre)
            is_accepted = -rng.standard_exponential() < proposed - current
            if is_accepted:
                point, current, variances, trial = moved, proposed, trial, variances
            if sweep < 0:
                strides[i] *= math.exp(0.03 * (is_accepted - 0.44))
        alpha, beta, omega = _garch(point)
        _update_levels(y, level, variances, sd, alpha, beta, start_sd, trial, rng)
        # The conditional under a flat prior, accepted on the half-normal one.
        proposal = math.sqrt((np.diff(level) ** 2).sum() / rng.chisquare(n - 2))
        if -rng.standard_exponential() < 0.5 * (sd**2 - proposal**2) / sd_scale**2:
            sd = proposal
        if sweep >= 0:
            kept[sweep // thin] = sd, alpha, beta, omega
    return kept


def plain_posterior(y, priors, *, draws, thin=1, tune=2000, starts=None, seed=0):
    """Return draws (chain, draw) by name. ``priors`` are those of the default model of ``y``.

    There is a chain for each level in ``starts``; by default four, from a moving average.
    """
    centre = np.nanmean(y)
    y = np.asarray(y, float) - centre
    if starts is None:
        seen = np.flatnonzero(~np.isnan(y))
        filled = np.interp(np.arange(len(y)), seen, y[seen])
        starts = [centre + np.convolve(filled, np.ones(5) / 5, "same")] * 4
    sd_scale = float(priors["mu_rw_sd"].arguments["sigma"])
    omega_centre = float(priors["omega"].arguments["mu"])
    kept = [
        _chain(y, level - centre, sd_scale, omega_centre, 5 * sd_scale, tune, draws, thin, rng)
        for level, rng in zip(starts, np.random.default_rng(seed).spawn(len(starts)), strict=True)
    ]
    return dict(zip(NAMES, np.moveaxis(kept, -1, 0), strict=True))
