"""Metropolis moves that add a bump to the path of the states, accepted on the exact likelihood.

A bump x[t] is a smooth hill over a few times. It stands for a pulse of size x[t] at each of them
(see `pulses`), so the path is unchanged outside a window. A move chooses only its amplitude h.
Under the shocks' prior and the Gaussian sites, the log density of h is

    slope h - precision h^2 / 2,

which shapes the proposal. The variances are then recomputed through the window, and after it until
they have forgotten the change. A move therefore costs a few steps, however long the series is.

The errors follow the GARCH, EGARCH or APARCH recursion of `volatility`, one for each series.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.garch.problem import look_up
from bayes_gest.kernels.garch.volatility import EGARCH, GARCH, added, log_sd_of
from bayes_gest.kernels.jit.compile import (
    Indices,
    Matrix,
    Places,
    Stack,
    Stacks,
    Vector,
    inlined,
    routine,
    step,
)

DRAW, WALK, REFLECT, MIRROR = range(4)
"""The proposals of an amplitude: a draw from that normal density, a random step, the reflection
about its mean, and the amplitude that changes the sign of the error at the time `MIRRORED`."""

DIRECTION, FIRST, PEAK, END, PROPOSAL, MIRRORED = range(6)
"""The columns of a table of bumps. A bump covers the times from `FIRST` to just before `END`."""

NORMAL, STUDENT_T, POWER_EXPONENTIAL = range(3)

_FORGOTTEN = 1e-6
"""A change in a variance is dropped once it has decayed to this share of the variance."""
_WALK_SCALE = 1.6
_CURRENT = 0
_TRIAL = 1
# What is kept of each time and series. The first series holds the log density of the whole time.
_RESIDUAL, _G, _STANDARDISED, _DENSITY, _ADDED = range(5)


class Errors(NamedTuple):
    """The errors' distribution. The first three are a `VarianceEquation`'s, by series."""

    level: Matrix
    weights: Stack
    pending: Matrix
    kind: int
    power: float
    premium: float
    family: int
    constants: Vector
    """For a t: its degrees of freedom, skew, and the mean and sd that standardise it. For a power
    exponential: its power and its scale."""
    precisions: Stack
    """The inverse correlation of each pattern of observed series, with 0 for the others."""
    patterns: Indices
    """The pattern at each time."""
    row_weights: Vector
    """What multiplies each time's log density. Empty if no time is weighted or censored."""
    sides: Vector
    """-1 at the times that are censored from below, 1 from above, and elsewhere 0."""
    log_tails: Matrix
    """The log probabilities that e is below and above each point of `GRID`."""


class Pulses(NamedTuple):
    """The pulse in each of k directions, as `find_pulses` returns it."""

    directions: Matrix
    """(k, shocks): the combination of a time's shocks."""
    lengths: Indices
    coefficients: Matrix
    signals: Stacks
    """(1 or n, k, steps, p): how far it moves the predictor at a time, so many steps on."""
    first_shocks: Matrix


class NoisePath(NamedTuple):
    """What the moves read and change."""

    shocks: Vector
    residuals: Matrix
    """(n, p), with NaN where y is missing. They are only read."""
    weight: Stack
    pull: Matrix
    """The gradient of the sites' log density in the predictor."""


class _BumpWork(NamedTuple):
    """One bump of amplitude 1, by time, and the recursion with and without it."""

    bump: Vector
    shocks: Vector
    signal: Vector
    """(n, p), flat."""
    rows: Vector
    """The records of the current path and of the trial, as `_offset` lays them out."""


@inlined
def _is_simple(errors: Errors) -> bool:
    """Tell whether one series has GARCH(1, 1) or ARCH(1) errors, with no premium."""
    return bool(errors.pending.size == 1 and errors.kind == GARCH and errors.premium == 0.0)


@step
def _as_recorded(errors: Errors, t: int, log_density: float, e: float, left_out: float) -> float:
    """Weigh or censor one series' log density, given and returned less the term ``left_out``."""
    log_density += left_out
    if errors.sides[t]:
        log_density = look_up(errors.log_tails, 0 if errors.sides[t] < 0.0 else 1, e)
    return float(errors.row_weights[t] * log_density - left_out)


@inlined
def _log_kernel(errors: Errors, e: float) -> float:
    """Return the log-density of a standardised error that is not normal, up to a constant."""
    constants = errors.constants
    if errors.family == POWER_EXPONENTIAL:
        return float(-(abs(e / constants[1]) ** constants[0]))
    degrees = constants[0]
    skew = constants[1]
    t = constants[2] + constants[3] * e
    t = t * skew if t < 0.0 else t / skew
    return float(-0.5 * (degrees + 1.0) * math.log(1.0 + t * t / degrees))


@inlined
def _offset(side: int, t: int, i: int, p: int, lags: int) -> int:
    """Locate the record of a time and a series. Known sizes then cost no multiplications."""
    return ((2 * (t + lags) + side) * p + i) * (_ADDED + lags)


@inlined
def _recursion_step(
    errors: Errors, rows: Vector, side: int, t: int, p: int, lags: int, kind: int, premium: float
) -> float:
    """Fill in a time from its residuals. Returns its log density, which for GARCH lacks log g."""
    log_density = 0.0
    power = errors.power
    is_plain = kind == GARCH and p == 1 and premium == 0.0 and errors.family == NORMAL
    has_records = p == 1 and len(errors.row_weights) > 0
    is_plain &= not has_records
    for i in range(p):
        now = _offset(side, t, i, p, lags)
        g = errors.level[i, np.uintp(t if errors.level.shape[1] > 1 else 0)]
        for j in range(lags):
            g += rows[np.uintp(_offset(side, t - 1 - j, i, p, lags) + _ADDED + j)]
        z = rows[np.uintp(now + _RESIDUAL)]
        sd = 0.0
        is_seen = not math.isnan(z)
        if is_plain:
            log_density = -0.5 * z * z / g if is_seen else 0.0
        else:
            log_sd = 0.0 if kind == GARCH else log_sd_of(g, kind, power)
            sd = math.sqrt(g) if kind == GARCH else math.exp(log_sd)
            z -= premium * sd
            rows[np.uintp(now + _STANDARDISED)] = z / sd if is_seen else 0.0
            if is_seen and errors.family != NORMAL:
                log_density += _log_kernel(errors, z / sd)
            if is_seen:
                log_density -= log_sd
        rows[np.uintp(now + _G)] = g
        for j in range(lags):
            rows[np.uintp(now + _ADDED + j)] = added(g, sd, z, errors.weights[i], j, kind, power)
    if errors.family == NORMAL and not is_plain:
        pattern = np.uintp(errors.patterns[np.uintp(t)])
        for i in range(p):
            for k in range(p):
                product = rows[np.uintp(_offset(side, t, i, p, lags) + _STANDARDISED)]
                product *= rows[np.uintp(_offset(side, t, k, p, lags) + _STANDARDISED)]
                log_density -= 0.5 * errors.precisions[pattern, i, k] * product
    now = _offset(side, t, 0, p, lags)
    if has_records and not math.isnan(rows[np.uintp(now + _RESIDUAL)]):
        left_out = -0.5 * math.log(rows[np.uintp(now + _G)]) if kind == GARCH else 0.0
        e = rows[np.uintp(now + _STANDARDISED)]
        log_density = _as_recorded(errors, t, log_density, e, left_out)
    rows[np.uintp(now + _DENSITY)] = log_density
    return log_density


@inlined
def _copy_times(rows: Vector, source: int, first: int, end: int, p: int, lags: int) -> None:
    """Copy some times' records from the current path to the trial, or the other way."""
    for t in range(first, end):
        old = _offset(source, t, 0, p, lags)
        new = _offset(1 - source, t, 0, p, lags)
        for k in range(p * (_ADDED + lags)):
            rows[np.uintp(new + k)] = rows[np.uintp(old + k)]


@inlined
def _try_errors(
    errors: Errors,
    work: _BumpWork,
    window: tuple[int, int],
    amplitude: float,
    threshold: float,
    form: tuple[int, int, int, float],
) -> float:
    """Return the change in the log-likelihood, and keep the trial if it passes the threshold.

    ``form`` is the number of series and of lags, the kind of recursion and the premium.
    """
    first, end = window
    p, lags, kind, premium = form
    rows = work.rows
    n = len(work.bump)
    _copy_times(rows, _CURRENT, first - lags, first, p, lags)
    change = 0.0
    variance_ratio = 1.0
    quiet = 0
    t = first
    while t < n and quiet < lags:
        for i in range(p):
            residual = rows[np.uintp(_offset(_CURRENT, t, i, p, lags) + _RESIDUAL)]
            if t < end:
                residual -= amplitude * work.signal[np.uintp(t * p + i)]
            rows[np.uintp(_offset(_TRIAL, t, i, p, lags) + _RESIDUAL)] = residual
        change += _recursion_step(errors, rows, _TRIAL, t, p, lags, kind, premium)
        change -= rows[np.uintp(_offset(_CURRENT, t, 0, p, lags) + _DENSITY)]
        is_quiet = t >= end
        for i in range(p):
            current = _offset(_CURRENT, t, i, p, lags)
            old = rows[np.uintp(current + _G)]
            new = rows[np.uintp(_offset(_TRIAL, t, i, p, lags) + _G)]
            is_quiet &= not abs(new - old) > _FORGOTTEN * (1.0 if kind == EGARCH else old)
            if kind == GARCH and not math.isnan(rows[np.uintp(current + _RESIDUAL)]):
                variance_ratio *= new / old
        if not 1e-100 < variance_ratio < 1e100:  # one logarithm serves many steps
            change -= 0.5 * math.log(variance_ratio)
            variance_ratio = 1.0
        quiet = quiet + 1 if is_quiet else 0
        t += 1
    change -= 0.5 * math.log(variance_ratio)
    if threshold < change < math.inf:
        _copy_times(rows, _TRIAL, first, t, p, lags)
    return change


@inlined
def _lay_out(
    pulses: Pulses, work: _BumpWork, bump: Indices, frequency: float, p: int, length: int
) -> tuple[int, int]:
    """Write what a unit bump adds to the shocks and to the predictor. Returns its times."""
    j = np.uintp(bump[DIRECTION])
    peak = bump[PEAK]
    n = len(work.bump)
    first = max(bump[FIRST], 1 if math.isnan(pulses.first_shocks[j, 0]) else 0)
    end = min(bump[END], n)
    rise = 1.0 / (peak - bump[FIRST] + 1)
    fall = 1.0 / (bump[END] - peak)
    for t in range(first, end):
        share = 1.0 - (peak - t) * rise if t < peak else 1.0 - (t - peak) * fall
        hill = share * share * (3.0 - 2.0 * share)
        work.bump[np.uintp(t)] = hill * math.cos(frequency * (t - peak)) if frequency else hill
    for t in range(first, min(end + length, n)):
        when = np.uintp(t if len(pulses.signals) > 1 else 0)
        shock = 0.0
        for k in range(length + 1):
            if first <= t - k < end:
                shock += pulses.coefficients[j, k] * work.bump[np.uintp(t - k)]
        work.shocks[np.uintp(t)] = shock
        for i in range(p):
            signal = 0.0
            for k in range(length):
                if first <= t - k < end:
                    signal += pulses.signals[when, j, k, i] * work.bump[np.uintp(t - k)]
            work.signal[np.uintp(t * p + i)] = signal
    return first, min(end + length, n)


@inlined
def _prior_terms(
    path: NoisePath, pulses: Pulses, work: _BumpWork, j: int, window: tuple[int, int], shocks: int
) -> tuple[float, float]:
    """Return the slope and the precision of the amplitude under the shocks' prior."""
    first, end = window
    n_start_shocks = pulses.first_shocks.shape[1]
    slope = precision = 0.0
    for k in range(n_start_shocks if first == 0 else 0):
        change = work.shocks[0] * pulses.first_shocks[j, k]
        slope -= change * path.shocks[k]
        precision += change * change
    for t in range(max(first, 1), end):
        for k in range(shocks):
            change = work.shocks[np.uintp(t)] * pulses.directions[j, k]
            slope -= change * path.shocks[np.uintp(n_start_shocks + (t - 1) * shocks + k)]
            precision += change * change
    return slope, precision


@inlined
def _site_terms(
    path: NoisePath, work: _BumpWork, first: int, end: int, p: int
) -> tuple[float, float]:
    """Return the slope and the precision of the amplitude under the sites at some times."""
    slope = precision = 0.0
    for t in range(first, end):
        now = np.uintp(t)
        for i in range(p):
            signal = work.signal[np.uintp(t * p + i)]
            slope += signal * path.pull[now, i]
            for k in range(p):
                precision += signal * path.weight[now, i, k] * work.signal[np.uintp(t * p + k)]
    return slope, precision


@inlined
def _add_bump(
    path: NoisePath,
    pulses: Pulses,
    work: _BumpWork,
    j: int,
    window: tuple[int, int],
    amplitude: float,
    sizes: tuple[int, int],
) -> None:
    first, end = window
    p, shocks = sizes
    n_start_shocks = pulses.first_shocks.shape[1]
    for k in range(n_start_shocks if first == 0 else 0):
        path.shocks[k] += amplitude * work.shocks[0] * pulses.first_shocks[j, k]
    for t in range(first, end):
        now = np.uintp(t)
        for k in range(shocks if t else 0):
            change = amplitude * work.shocks[now] * pulses.directions[j, k]
            path.shocks[np.uintp(n_start_shocks + (t - 1) * shocks + k)] += change
        for i in range(p):
            for k in range(p):
                moved = amplitude * work.signal[np.uintp(t * p + k)]
                path.pull[now, i] -= path.weight[now, i, k] * moved


@step
def _try_any_errors(
    errors: Errors, work: _BumpWork, window: tuple[int, int], amplitude: float, threshold: float
) -> float:
    p, lags = errors.pending.shape
    kind = errors.kind
    premium = errors.premium
    if p == 2 and lags == 1:  # several series have plain GARCH errors
        return _try_errors(errors, work, window, amplitude, threshold, (2, 1, GARCH, 0.0))
    return _try_errors(errors, work, window, amplitude, threshold, (p, lags, kind, premium))


@inlined
def _make_moves(
    path: NoisePath,
    errors: Errors,
    pulses: Pulses,
    work: _BumpWork,
    bumps: Places,
    frequencies: Vector,
    rng: np.random.Generator,
    is_scalar: bool,
) -> float:
    p, shocks = (1, 1) if is_scalar else (path.pull.shape[1], pulses.directions.shape[1])
    is_simple = _is_simple(errors)
    # Each move is reversible, and with the direction chosen at random so is the whole sweep.
    is_backwards = rng.random() < 0.5
    total = 0.0
    for count in range(len(bumps)):
        index = len(bumps) - 1 - count if is_backwards else count
        bump = bumps[index]
        j = bump[DIRECTION]
        proposal = bump[PROPOSAL]
        length = 1 if is_scalar else pulses.lengths[j]
        first, end = _lay_out(pulses, work, bump, frequencies[index], p, length)
        prior_slope, prior_precision = _prior_terms(path, pulses, work, j, (first, end), shocks)
        if proposal == MIRROR:
            since = max(bump[MIRRORED], first)
            until = min(bump[MIRRORED] + 1, end)
            slope, precision = _site_terms(path, work, since, until, p)
        else:
            slope, precision = _site_terms(path, work, first, end, p)
            slope += prior_slope
            precision += prior_precision
        if not precision > 0.0:
            continue
        threshold = -rng.standard_exponential()
        if proposal == DRAW:
            noise = rng.standard_normal()
            amplitude = slope / precision + noise / math.sqrt(precision)
            threshold += amplitude * (slope - 0.5 * precision * amplitude)
        elif proposal == WALK:  # a short step would gain little, so none is proposed
            noise = 2.0 * rng.random() - 1.0
            amplitude = _WALK_SCALE * (noise + math.copysign(0.5, noise)) / math.sqrt(precision)
        else:
            amplitude = 2.0 * slope / precision
        prior_change = amplitude * (prior_slope - 0.5 * prior_precision * amplitude)
        threshold -= prior_change
        # The last time of the window has a shock, and no change in the predictor.
        window = first, min(bump[END] + length - 1, end)
        if is_simple:
            change = _try_errors(errors, work, window, amplitude, threshold, (1, 1, GARCH, 0.0))
        else:
            change = _try_any_errors(errors, work, window, amplitude, threshold)
        if threshold < change < math.inf:
            _add_bump(path, pulses, work, j, (first, end), amplitude, (p, shocks))
            total += prior_change + change
    return total


@routine
def add_bumps(
    path: NoisePath,
    errors: Errors,
    pulses: Pulses,
    bumps: Places,
    frequencies: Vector,
    rng: np.random.Generator,
) -> float:
    """Try each bump in turn. Returns the change in log p(y, shocks | parameters).

    A bump with a frequency is multiplied by a cosine, as suits a season or a cycle.
    """
    n, p = path.residuals.shape
    lags = errors.pending.shape[1]
    rows = np.zeros(_offset(0, n, 0, p, lags))
    for i in range(p):
        for j in range(lags):
            rows[_offset(_CURRENT, -1, i, p, lags) + _ADDED + j] = errors.pending[i, j]
    for t in range(n):
        for i in range(p):
            rows[_offset(_CURRENT, t, i, p, lags) + _RESIDUAL] = path.residuals[t, i]
        if _is_simple(errors):
            _recursion_step(errors, rows, _CURRENT, t, 1, 1, GARCH, 0.0)
        else:
            _recursion_step(errors, rows, _CURRENT, t, p, lags, errors.kind, errors.premium)
    work = _BumpWork(np.zeros(n), np.zeros(n), np.zeros(n * p), rows)
    # The same code is compiled twice: loops over one state cost several times their arithmetic.
    if p == 1 and pulses.directions.size == 1 and pulses.lengths[0] == 1:
        return _make_moves(path, errors, pulses, work, bumps, frequencies, rng, True)
    return _make_moves(path, errors, pulses, work, bumps, frequencies, rng, False)
