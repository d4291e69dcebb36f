"""A linear Gaussian system that a Markov chain switches: a filter, and a sampler of regimes.

In regime k at time t,

    a[t] = transition[k] a[t - 1] + drift[k, t - 1] + loading[k] u[t]
    y[t, k] = design[t] a[t] + N(0, noise[k])

where y is the response less that regime's fixed effects. ``first[k]`` is the distribution of a[0],
as in `kalman.moments`. The chain's transition matrices, ``switch_probs``, and its ``start``
are as in `hamilton`.

Here t counts a filter's steps. Where ``advances[t]`` is 0, the step is a replicate of the one
before: the states stay as they are, and the chain's matrix must be the identity. ``row_weights``
multiply each step's log density.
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
from bayes_gest.kernels.kalman.moments import (
    Entries,
    assign,
    collapse,
    observe,
    predict,
    take_column,
)
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import advance, at, nonzeros, sandwich
from bayes_gest.kernels.markov.hamilton import pick
from bayes_gest.kernels.markov.noise import log_weighting

type System = tuple[
    Matrix, Stack, Vector, Indices, Vector, Entries, Stack, Stack, Stack, Matrix, Stack
]
"""y, design, row_weights, advances, noise, the transitions' entries, state_cov, drift, first, and
two work arrays."""

_CANDIDATES = 3


@step
def _take_step(gaussian: Matrix, t: int, k: int, system: System) -> tuple[float, float, float]:
    """Filter a Gaussian at step t in regime k.

    Returns the log density, the innovation, and its variance at a weight of 1.
    """
    y, design, row_weights, advances, noise, entries, state_cov, drift, first, work, gain = system
    if not t:
        assign(gaussian, first[k])
    elif advances[t]:
        predict(gaussian, entries, k, state_cov[k], drift[k, at(drift.shape[1], t - 1)], work)
    if math.isnan(y[t, k]):
        return 0.0, 0.0, 1.0
    weighted_noise = noise[k] / row_weights[t]
    error, variance = observe(gaussian, y[t, k], weighted_noise, design, t, 0, gain)
    log_density = -0.5 * (LOG_2PI + math.log(variance) + error * error / variance)
    log_density += log_weighting(noise[k], row_weights[t])
    return log_density, error, variance + (noise[k] - weighted_noise)


@step
def _threshold(shares: Vector, size: int) -> float:
    """Return c such that min(share / c, 1) sums to ``size``, or 0 if no more have any share."""
    threshold = math.inf
    large = -1
    while True:
        above = 0
        below = 0.0
        for share in shares:
            if share > 0.0 and share >= threshold:
                above += 1
            else:
                below += share
        if above <= large or above >= size:
            return threshold
        threshold = below / (size - above)
        large = above


@step
def _resample(
    shares: Vector,
    grown: Stack,
    uniform: float,
    weights: Vector,
    gaussians: Stack,
    regimes: Indices,
) -> None:
    """Keep every heavy branch and a systematic sample of the rest (Fearnhead and Clifford)."""
    size = len(weights)
    kept = 0
    threshold = _threshold(shares, size)
    due = uniform * threshold
    for c in range(len(shares)):
        if not shares[c] > 0.0 or kept == size:
            continue
        if shares[c] < threshold:
            due -= shares[c]
            if due >= 0.0:
                continue
            due += threshold
        weights[kept] = max(shares[c], threshold)
        regimes[kept] = c // size
        assign(gaussians[kept], grown[c])
        kept += 1
    for h in range(kept, size):
        weights[h] = 0.0


@step
def _switch_weight(switch_probs: Stack, start: Vector, t: int, before: int, now: int) -> float:
    """Return the transition weight of a regime at time t, given the one before."""
    return switch_probs[at(len(switch_probs), t), before, now] if t else start[now]


@kernel
def mixture_filter(
    y: Matrix,
    design: Stack,
    row_weights: Vector,
    advances: Indices,
    noise: Vector,
    transition: Stack,
    state_cov: Stack,
    drift: Stack,
    first: Stack,
    switch_probs: Stack,
    start: Vector,
    size: int,
    in_full: bool,
    uniforms: Vector,
    asked: Matrix,
) -> tuple[Matrix, Matrix, Stacks]:
    """Filter with a mixture of ``size`` Gaussians, which branches on the regime at each time.

    With no ``uniforms`` it is Kim's filter, which merges the branches that share their latest
    regimes. With one for each time it is a particle filter, whose likelihood is unbiased.
    A replicate updates the branches as they were before merging, so the order of a time's rows
    does not matter.

    Returns
    -------
    predictions : (4, n)
        The log-density; and ``in_full``, the innovation, its variance and its cdf. Those are of
        ``asked``, which is laid out as y is, unless it is empty.
    probabilities : (n, K)
        The filtered probability of each regime.
    by_regime : (n or 1, K, m + 1, m)
        The filtered Gaussian given the regime: at every time ``in_full``, and else at the last.
    """
    n, k = y.shape
    m = design.shape[2]
    predictions = np.zeros((4, n))
    probabilities = np.zeros((n, k))
    rest = size // k
    by_regime = np.zeros((n if in_full else 1, k, m + 1, m))
    weights = np.zeros(size)
    gaussians = np.zeros((size, m + 1, m))
    shares = np.empty(k * size)
    log_densities = np.empty(k * size)
    grown = np.empty((k * size, m + 1, m))
    work = np.zeros((m + 1, m))
    gain = np.empty((1, 1, m))
    entries = nonzeros(transition)
    system = y, design, row_weights, advances, noise, entries, state_cov, drift, first, work, gain
    asking = (asked,) + system[1:]  # noqa: RUF005 (Numba cannot unpack into a tuple)
    unchanged = np.empty((m + 1, m))
    # Particles may be of any number, and each gets its regime when it is first kept.
    regimes = np.zeros(size, np.int64) if len(uniforms) else np.arange(size) // rest
    in_regime = np.empty(size)
    weights[0] = 1.0
    for t in range(n):
        max_log = -math.inf
        total = 0.0
        for j in range(k):
            for h in range(size):
                c = j * size + h
                if advances[t]:
                    shares[c] = weights[h] * _switch_weight(switch_probs, start, t, regimes[h], j)
                log_densities[c] = -math.inf
                if not shares[c] > 1e-250:
                    continue
                if advances[t]:
                    assign(grown[c], gaussians[h])
                if len(asked):
                    assign(unchanged, grown[c])
                log_densities[c], error, variance = _take_step(grown[c], t, j, system)
                if len(asked):
                    _, error, variance = _take_step(unchanged, t, j, asking)
                max_log = max(max_log, log_densities[c])
                if in_full:
                    predictions[1, t] += shares[c] * error
                    predictions[2, t] += shares[c] * (variance + error * error)
                    cdf = 0.5 * math.erfc(-error / math.sqrt(2.0 * variance))
                    predictions[3, t] += shares[c] * cdf
        for c in range(k * size):
            shares[c] *= math.exp(log_densities[c] - max_log)
            total += shares[c]
        predictions[0, t] = max_log + math.log(total)
        predictions[2, t] -= predictions[1, t] ** 2
        shares /= total
        if len(uniforms):
            _resample(shares, grown, uniforms[t], weights, gaussians, regimes)
        for h in range(size):
            if not len(uniforms):
                lower = h * k
                upper = (h + 1) * k
                weights[h] = collapse(shares[lower:upper], grown[lower:upper], gaussians[h])
            probabilities[t, regimes[h]] += weights[h]
        for j in range(k if in_full or t == n - 1 else 0):
            for h in range(size):
                in_regime[h] = weights[h] if regimes[h] == j else 0.0
            collapse(in_regime, gaussians, by_regime[t * in_full, j])
    return predictions, probabilities, by_regime


@step
def _integrate_shock(future: Matrix, column: Vector, cross: Vector) -> float:
    """Average exp(shift' a - a' weight a / 2) over a + column u, for a standard normal u.

    ``future`` is the weight stacked on the shift. Returns the log of the factor that is left out.
    """
    m = len(column)
    for i in range(m):
        cross[i] = dot_rows(future, (i,), column, ())
    precision = 1.0 + dot_rows(cross, (), column, ())
    shift = dot_rows(future, (m,), column, ())
    for i in range(m):
        add_row(future, (i,), -cross[i] / precision, cross, ())
    add_row(future, (m,), -shift / precision, cross, ())
    return 0.5 * (shift * shift / precision - math.log(precision))


@helper
def _backward_information(path: Indices, loadings: Stack, system: System) -> Stack:
    """Return the likelihood of the later data as a function of each time's state.

    This is the backward information filter. Each function has the form of `_integrate_shock`.
    """
    y, design, row_weights, advances, noise, entries, _, drift, _, work, _ = system
    rows, columns, values = entries
    n = len(y)
    m = design.shape[2]
    futures = np.zeros((n, m + 1, m))
    cross = np.empty(m)
    for t in range(n - 1, 0, -1):
        future = futures[t - 1]
        k = path[t]
        tz = at(len(design), t)
        assign(future, futures[t])
        if not math.isnan(y[t, k]):
            precision = row_weights[t] / noise[k]
            for i in range(m):
                add_row(future, (i,), design[tz, 0, i] * precision, design, (tz, 0))
            add_row(future, (m,), y[t, k] * precision, design, (tz, 0))
        if not advances[t]:
            continue
        for shock in range(loadings.shape[1]):
            _integrate_shock(future, loadings[k, shock], cross)
        for i in range(m):
            future[m, i] -= dot_rows(future, (i,), drift, (k, at(drift.shape[1], t - 1)))
        advance(columns, rows, values, k, future, m, m + 1, work[m:])
        sandwich(columns, rows, values, k, future[:m], work[:m])
    return futures


@step
def _log_future_likelihood(gaussian: Matrix, future: Matrix, scratch: Stack) -> float:
    """Return the log of the later data's likelihood, ``future``, averaged over a Gaussian."""
    m = gaussian.shape[1]
    total = 0.0
    cov = scratch[0]
    integrated = scratch[1]
    column = scratch[2, 0]
    cross = scratch[2, 1]
    assign(cov, gaussian)
    assign(integrated, future)
    for j in range(m):
        if take_column(cov, j, 1e-13 * abs(gaussian[j, j]), column):
            total += _integrate_shock(integrated, column, cross)
    for i in range(m):
        total += gaussian[m, i] * (
            integrated[m, i] - 0.5 * dot_rows(integrated, (i,), gaussian, (m,))
        )
    return total


@step
def _backward_weights(
    switch_probs: Stack, path: Indices, begin: int, end: int, backward: Matrix
) -> None:
    """Fill in the weight of all paths from each time and regime to the path's regime at ``end``."""
    k = switch_probs.shape[1]
    for i in range(k):
        is_last = end == len(path)
        backward[end - 1, i] = (
            1.0 if is_last else switch_probs[at(len(switch_probs), end), i, path[end]]
        )
    for t in range(end - 1, begin, -1):
        for i in range(k):
            backward[t - 1, i] = dot_rows(
                switch_probs, (at(len(switch_probs), t), i), backward, (t,)
            )


@kernel
def move_regimes(
    y: Matrix,
    design: Stack,
    row_weights: Vector,
    advances: Indices,
    noise: Vector,
    transition: Stack,
    state_cov: Stack,
    drift: Stack,
    first: Stack,
    switch_probs: Stack,
    start: Vector,
    loadings: Stack,
    regimes: Indices,
    ends: Indices,
    proposal: Stack,
    uniforms: Matrix,
) -> Indices:
    """Redraw the regimes a block at a time, with the states integrated out.

    The blocks stop at ``ends``. One of a single time is drawn from its full conditional, as by
    Gerlach, Carter and Kohn (2000). A longer one is chosen by its importance weight among the
    present block and some candidates. Those are drawn from the transition matrices ``proposal``,
    given the regimes on either side. ``loadings[k]`` has a row for each shock, and ``uniforms`` is
    (3, n).
    """
    n, k = y.shape
    m = design.shape[2]
    path = regimes.copy()
    max_candidates = max(k, _CANDIDATES)
    work = np.zeros((m + 1, m))
    gain = np.empty((1, 1, m))
    scratch = np.empty((3, m + 1, m))
    entries = nonzeros(transition)
    system = y, design, row_weights, advances, noise, entries, state_cov, drift, first, work, gain
    futures = _backward_information(path, loadings, system)
    gaussian = np.zeros((m + 1, m))
    blocks = np.empty((max_candidates, n), np.int64)
    gaussians = np.empty((max_candidates, m + 1, m))
    log_weights = np.empty(max_candidates)
    backward = np.empty((n, k))
    weights = np.empty(k)
    begin = 0
    for end in ends:
        is_single = True
        for t in range(begin + 1, end):
            is_single = is_single and not advances[t]
        count = k if is_single else _CANDIDATES
        max_log = -math.inf
        _backward_weights(proposal, path, begin, end, backward)
        for c in range(count):
            previous = path[begin - 1] if begin else 0
            odds = 1.0
            is_same = c > 0
            for t in range(begin, end):
                regime = c if is_single else path[t]
                if c and not is_single:
                    for j in range(k):
                        weights[j] = (
                            _switch_weight(proposal, start, t, previous, j) * backward[t, j]
                        )
                    regime = pick(weights, uniforms[c, t])
                odds *= _switch_weight(switch_probs, start, t, previous, regime)
                odds /= 1.0 if is_single else _switch_weight(proposal, start, t, previous, regime)
                is_same = is_same and regime == blocks[0, t]
                blocks[c, t] = regime
                previous = regime
            if end < n:
                odds *= _switch_weight(switch_probs, start, end, previous, path[end])
                odds /= (
                    1.0 if is_single else _switch_weight(proposal, start, end, previous, path[end])
                )
            if is_same:
                log_weights[c] = log_weights[0]
                assign(gaussians[c], gaussians[0])
                continue
            assign(gaussians[c], gaussian)
            log_weights[c] = math.log(odds)
            for t in range(begin, end):
                log_weights[c] += _take_step(gaussians[c], t, blocks[c, t], system)[0]
            log_weights[c] += _log_future_likelihood(gaussians[c], futures[end - 1], scratch)
            max_log = max(max_log, log_weights[c])
        for c in range(count):
            log_weights[c] = math.exp(log_weights[c] - max_log)  # now plain weights
        chosen = pick(log_weights[:count], uniforms[0, begin])
        assign(gaussian, gaussians[chosen])
        for t in range(begin, end):
            path[t] = blocks[chosen, t]
        begin = end
    return path
