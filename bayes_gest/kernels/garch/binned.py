"""A Gaussian-sum filter for states seen through errors that follow any recursion of `news`.

A component has a normal law of the states and its own pending variance. An observation splits it by
quadrature over the signal. The pieces are pooled again by the variance that they lead to, which
keeps apart the outlier that raises it and the jump in the states that does not.
"""

import math

import numpy as np

from bayes_gest.kernels.garch.news import EGARCH, added, log_sd_of
from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, inlined, kernel, step
from bayes_gest.kernels.kalman.moments import assign, collapse, predict
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import at, nonzeros

_SQUEEZE, _POINTS = 4.0, 2001
_SPOTS = np.linspace(-1, 1, _POINTS).clip(-1 + 1e-4, 1 - 1e-4)
GRID = _SQUEEZE * _SPOTS / (1 - np.abs(_SPOTS))
"""The standardised errors at which the filter is given their log-density and log cdf."""

# Panels end at so many standard deviations of the error, of the signal, and of it given both.
_ERROR = np.array([-40.0, -12.0, -5.0, -2.5, -1.0, 0.0, 1.0, 2.5, 5.0, 12.0, 40.0])
_SIGNAL = np.array([-7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0])
_BOTH = np.array([-6.0, -2.5, 0.0, 2.5, 6.0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_ENDS = len(_ERROR) + len(_SIGNAL) + len(_BOTH)
_PLACE, _MASS, _LOG, _KEY = range(4)


@inlined
def _look_up(table: Matrix, row: int, e: float) -> float:
    """Interpolate a row of values at `GRID` by cubics."""
    spot = 0.5 * (_POINTS - 1) * (1.0 + e / (_SQUEEZE + abs(e)))
    i = min(max(int(spot) if spot > 0.0 else 0, 1), _POINTS - 3)
    u, a, b, c, d = spot - i, table[row, i - 1], table[row, i], table[row, i + 1], table[row, i + 2]
    cubic = 2.0 * a - 5.0 * b + 4.0 * c - d + u * (3.0 * (b - c) + d - a)
    # Far out in a light tail, the values fall so fast that a cubic overshoots.
    return float(min(b + 0.5 * u * (c - a + u * cubic), max(b, c) + 1.0))


@step
def _lay_nodes(gap: float, signal: float, sd: float, ends: Vector, nodes: Matrix) -> int:
    """Fill in places and weights for the signal, where it and the error sum to ``gap``."""
    width, share = math.sqrt(signal), signal / (signal + sd * sd)
    centre, both = share * gap, math.sqrt(share) * sd
    lower, upper = min(-7.0 * width, centre - 6.0 * both), max(7.0 * width, centre + 6.0 * both)
    count = 0
    for i in range(_ENDS):
        if i < len(_SIGNAL):
            end = width * _SIGNAL[i]
        elif i < len(_SIGNAL) + len(_BOTH):
            end = centre + both * _BOTH[i - len(_SIGNAL)]
        else:
            end = gap + sd * _ERROR[i - len(_SIGNAL) - len(_BOTH)]
        if lower <= end <= upper:
            j, count = count, count + 1
            while j and ends[j - 1] > end:
                ends[j], j = ends[j - 1], j - 1
            ends[j] = end
    for i in range(count - 1):
        middle, half = 0.5 * (ends[i] + ends[i + 1]), 0.5 * (ends[i + 1] - ends[i])
        for j in range(4):
            nodes[4 * i + j, _PLACE] = middle + half * _NODES[j]
            nodes[4 * i + j, _MASS] = half * _WEIGHTS[j]
    return 4 * max(count - 1, 0)


@step
def _given_signal(
    law: Matrix, gain: Vector, signal: float, mean: float, variance: float, result: Matrix
) -> None:
    """Move a law so that its signal has this mean, about the old one, and this variance."""
    assign(result, law)
    m = len(gain)
    add_row(result, (m,), mean / signal, gain, ())
    for i in range(m):
        add_row(result, (i,), gain[i] / signal * (variance / signal - 1.0), gain, ())


@kernel
def binned_filter(
    y: Vector,
    design: Stack,
    transition: Stack,
    state_cov: Matrix,
    drift: Matrix,
    first: Matrix,
    level: Vector,
    weights: Matrix,
    shape: Vector,
    pending: Vector,
    kind: int,
    table: Matrix,
    bins: int,
    in_full: bool,
) -> tuple[Matrix, Vector, Stack]:
    """Run the filter from the proper law ``first``, as in `kalman.moments`.

    ``table`` has the errors' log-density at `GRID`, and ``in_full``, their log cdf.

    Returns
    -------
    predictions : (4, n)
        The log-density, the innovation, its variance and, ``in_full``, its cdf.
    history : (n + L,)
        Each time's filtered variance, and then what is pending.
    laws : (n + 1 or 1, m + 1, m)
        ``in_full``, each time's filtered law of the states; and last, that of the next time.
    """
    n, m, lags, power, premium = len(y), first.shape[1], len(pending), shape[0], shape[1]
    predictions, history = np.zeros((4, n)), np.zeros(n + lags)
    result, entries = np.zeros((n * in_full + 1, m + 1, m)), nonzeros(transition)
    shares, laws, known = np.zeros(bins), np.zeros((bins, m + 1, m)), np.zeros((bins, lags + 1))
    pooled, pieces, work = laws.copy(), laws.copy(), np.zeros((m + 1, m))
    gains, ends, nodes = np.empty((bins, m)), np.empty(_ENDS), np.empty((bins, 4 * _ENDS, 4 + lags))
    counts, own, masses = np.zeros(bins, np.int64), np.empty((bins, 3)), np.empty(bins)
    # For each new bin and old component: the mass, the signal's two moments, and what is pending.
    sums = np.empty((bins, bins, 3 + lags))
    shares[0] = 1.0
    assign(laws[0], first)
    for j in range(lags):
        known[0, j] = pending[j]

    for t in range(n):
        tz, now, top = at(len(design), t), level[at(len(level), t)], -math.inf
        for c in range(bins):
            counts[c] = 0
            if not shares[c] > 0.0:
                continue
            g = known[c, 0] + now
            log_sd = log_sd_of(g, kind, power)
            sd = math.exp(log_sd)
            if math.isnan(y[t]):
                history[t] += shares[c] * sd * sd
                for j in range(lags):
                    known[c, j] = known[c, j + 1] + added(g, sd, y[t], weights, j, kind, power)
                continue
            for i in range(m):
                gains[c, i] = dot_rows(laws, (c, i), design, (tz, 0))
            signal = max(dot_rows(gains, (c,), design, (tz, 0)), 1e-18 * sd * sd)
            gap = y[t] - dot_rows(laws, (c, m), design, (tz, 0)) - premium * sd
            predictions[1, t] += shares[c] * gap
            predictions[2, t] += shares[c] * (signal + sd * sd + gap * gap)
            counts[c], own[c, 0], own[c, 1] = (
                _lay_nodes(gap, signal, sd, ends, nodes[c]),
                signal,
                sd,
            )
            constant = math.log(shares[c]) - log_sd - 0.5 * (LOG_2PI + math.log(signal))
            below = whole = 0.0
            for i in range(counts[c]):
                place = nodes[c, i, _PLACE]
                prior, z = -0.5 * place * place / signal, gap - place
                nodes[c, i, _LOG] = constant + prior + _look_up(table, 0, z / sd)
                top = max(top, nodes[c, i, _LOG])
                for j in range(lags):
                    nodes[c, i, 4 + j] = known[c, j + 1] + added(g, sd, z, weights, j, kind, power)
                if in_full:
                    mass = nodes[c, i, _MASS] * math.exp(prior)
                    below, whole = below + mass * math.exp(_look_up(table, 1, z / sd)), whole + mass
            predictions[3, t] += shares[c] * below / whole if in_full else 0.0

        if not math.isnan(y[t]):
            total = centre = square = 0.0
            for c in range(bins):
                for i in range(counts[c]):
                    mass = nodes[c, i, _MASS] * math.exp(nodes[c, i, _LOG] - top)
                    key = nodes[c, i, 4] if kind == EGARCH else math.log(nodes[c, i, 4] + now)
                    nodes[c, i, _MASS], nodes[c, i, _KEY] = mass, key
                    total, centre, square = (
                        total + mass,
                        centre + mass * key,
                        square + mass * key**2,
                    )
            predictions[0, t] = top + math.log(total)
            predictions[2, t] -= predictions[1, t] ** 2
            if not abs(predictions[0, t] + square) < math.inf:
                predictions[0, t:] = math.nan
                break
            centre /= total
            reach = 4.0 * max(square / total - centre * centre, 0.0) + 1e-12
            sums[:] = 0.0
            for c in range(bins):
                for i in range(counts[c]):
                    mass, place = nodes[c, i, _MASS] / total, nodes[c, i, _PLACE]
                    apart = nodes[c, i, _KEY] - centre
                    spot = 0.5 * (bins - 1) * (1.0 + apart / math.sqrt(apart * apart + reach))
                    lower = min(int(spot), bins - 2)
                    history[t] += mass * own[c, 1] ** 2
                    for b, part in ((lower, lower + 1.0 - spot), (lower + 1, spot - lower)):
                        part *= mass
                        sums[b, c, 0] += part
                        sums[b, c, 1] += part * place
                        sums[b, c, 2] += part * place * place
                        for j in range(lags):
                            sums[b, c, 3 + j] += part * nodes[c, i, 4 + j]
            for b in range(bins):
                known[b] = 0.0
                for c in range(bins):
                    masses[c] = sums[b, c, 0] if sums[b, c, 0] > 1e-200 else 0.0
                    if masses[c]:
                        mean = sums[b, c, 1] / masses[c]
                        variance = max(sums[b, c, 2] / masses[c] - mean * mean, 0.0)
                        _given_signal(laws[c], gains[c], own[c, 0], mean, variance, pieces[c])
                        for j in range(lags):
                            known[b, j] += sums[b, c, 3 + j]
                shares[b] = collapse(masses, pieces, pooled[b])
                for j in range(lags if shares[b] else 0):
                    known[b, j] /= shares[b]
            laws, pooled = pooled, laws
        if in_full:
            collapse(shares, laws, result[t])
        for c in range(bins):
            predict(laws[c], entries, 0, state_cov, drift[at(len(drift), t)], work)
    collapse(shares, laws, result[-1])
    for c in range(bins):
        for j in range(lags):
            history[n + j] += shares[c] * known[c, j]
    return predictions, history, result
