"""What the filters of the exact GARCH state-space model take, and what they return.

    y[t, i] = design[t, i] a[t] + sd[t, i] (premium + e[t, i])
    a[t + 1] = transition[t] a[t] + drift[t] + a normal shock

Each series' sd follows a GARCH, EGARCH or APARCH recursion (see `volatility`) in its own errors
z = sd e. An array whose first axis is time may have one row for all times.
"""

from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, Stacks, Vector, inlined

LOG_DENSITY = 0
LOG_CDF = 1
LOG_SURVIVAL = 2

_SQUEEZE = 4.0
_POINTS = 2001
_EVEN_GRID = np.linspace(-1, 1, _POINTS).clip(-1 + 1e-4, 1 - 1e-4)
GRID = _SQUEEZE * _EVEN_GRID / (1 - np.abs(_EVEN_GRID))
"""The standardised errors at which `Variances.table` gives their distribution."""


class StateEquation(NamedTuple):
    """The signal, from a proper start."""

    design: Stack
    transition: Stack
    state_cov: Stack
    drift: Matrix
    start: Matrix
    """The first time's covariance stacked on its mean, as in `kalman.moments`."""


class Variances(NamedTuple):
    """The recursions of p series with L lags, and the distribution of e."""

    level: Matrix
    """(times, p)"""
    weights: Stacks
    """(times, p, 4, L). Row t weighs the error of time t."""
    pending: Matrix
    """(p, L), at the first time."""
    corr: Stack
    """(times, p, p)"""
    kind: int
    power: float
    premium: float
    table: Matrix
    """The log density of e at `GRID`, its log cdf if that is wanted, and both log tails if any row
    is censored. Empty if e is normal, and no row is weighted or censored."""
    row_weights: Vector
    """(times,): what multiplies each row's log density."""
    sides: Vector
    """(times,): -1 where the response is only known to be at most y, 1 at least y, or else 0."""


class Predictions(NamedTuple):
    """Filled in by a filter. An element's prediction is given the earlier series of its row."""

    log_density: Vector
    innovation: Matrix
    variance: Matrix
    cdf: Matrix
    error_variance: Matrix
    """The mean of sd^2 given the data up to and including that element."""
    state_moments: Stack
    """(n, m + 1, m), each time's filtered states. With no rows, these and the cdf are skipped."""


@inlined
def look_up(table: Matrix, row: int, e: float) -> float:
    """Interpolate a row of values at `GRID` by cubics."""
    position = 0.5 * (_POINTS - 1) * (1.0 + e / (_SQUEEZE + abs(e)))
    i = min(max(int(position) if position > 0.0 else 0, 1), _POINTS - 3)
    u = position - i
    a = table[row, i - 1]
    b = table[row, i]
    c = table[row, i + 1]
    d = table[row, i + 2]
    cubic = 2.0 * a - 5.0 * b + 4.0 * c - d + u * (3.0 * (b - c) + d - a)
    # Far out in a light tail, the values fall so fast that a cubic overshoots.
    return float(min(b + 0.5 * u * (c - a + u * cubic), max(b, c) + 1.0))


@inlined
def log_likelihood(table: Matrix, e: float, log_sd: float, weight: float, side: float) -> float:
    """Return a row's weighted log density, or if it is censored, its log probability."""
    if side:
        return weight * look_up(table, LOG_CDF if side < 0.0 else LOG_SURVIVAL, e)
    return weight * (look_up(table, LOG_DENSITY, e) - log_sd)
