"""A linear Gaussian system that a Markov chain switches: a filter, and moves of the regimes.

In regime k at time t,

    a[t] = transition[k] a[t - 1] + drift[k, t - 1] + loading[k] u[t]
    y[t, k] = design[t] a[t] + N(0, noise[k])

where y is the response less that regime's fixed effects. ``first[k]`` is the law of a[0], as in
`kalman.moments`, and ``moves`` and ``start`` are as in `hamilton`.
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

type System = tuple[Matrix, Stack, Vector, Entries, Stack, Stack, Stack, Matrix, Stack]
"""y, design, noise, the transitions' entries, state_cov, drift, first, and room to work in."""

_CANDIDATES = 3


@step
def _take_step(law: Matrix, t: int, k: int, system: System) -> tuple[float, float, float]:
    """Take a law into time t in regime k. Returns the log-density, innovation and variance."""
    y, design, noise, entries, state_cov, drift, first, work, gain = system
    if t:
        predict(law, entries, k, state_cov[k], drift[k, at(drift.shape[1], t - 1)], work)
    else:
        assign(law, first[k])
    if math.isnan(y[t, k]):
        return 0.0, 0.0, 1.0
    error, variance = observe(law, y[t, k], noise[k], design, t, 0, gain)
    return -0.5 * (LOG_2PI + math.log(variance) + error * error / variance), error, variance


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
    shares: Vector, grown: Stack, uniform: float, weights: Vector, laws: Stack, regimes: Indices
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
        assign(laws[kept], grown[c])
        kept += 1
    for h in range(kept, size):
        weights[h] = 0.0


@kernel
def mixture_filter(
    y: Matrix,
    design: Stack,
    noise: Vector,
    transition: Stack,
    state_cov: Stack,
    drift: Stack,
    first: Stack,
    moves: Stack,
    start: Vector,
    size: int,
    in_full: bool,
    uniforms: Vector,
) -> tuple[Matrix, Matrix, Stacks]:
    """Filter with a mixture of ``size`` normal laws, which branches on the regime at each time.

    With no ``uniforms`` it is Kim's filter, which merges the branches that share their latest
    regimes. With one for each time it is a particle filter, whose likelihood is unbiased.

    Returns
    -------
    predictions : (4, n)
        The log-density; and ``in_full``, the innovation, its variance and its cdf.
    chances : (n, K)
        The filtered probability of each regime.
    by_regime : (n or 1, K, m + 1, m)
        The filtered law given the regime: at every time ``in_full``, and else at the last.
    """
    n, k = y.shape
    m = design.shape[2]
    predictions = np.zeros((4, n))
    chances = np.zeros((n, k))
    rest = size // k
    by_regime = np.zeros((n if in_full else 1, k, m + 1, m))
    weights = np.zeros(size)
    laws = np.zeros((size, m + 1, m))
    shares = np.empty(k * size)
    logs = np.empty(k * size)
    grown = np.empty((k * size, m + 1, m))
    work = np.zeros((m + 1, m))
    gain = np.empty((1, 1, m))
    system = y, design, noise, nonzeros(transition), state_cov, drift, first, work, gain
    # Particles may be of any number, and each gets its regime when it is first kept.
    regimes = np.zeros(size, np.int64) if len(uniforms) else np.arange(size) // rest
    in_regime = np.empty(size)
    weights[0] = 1.0
    for t in range(n):
        top = -math.inf
        total = 0.0
        for j in range(k):
            for h in range(size):
                c = j * size + h
                chance = moves[at(len(moves), t), regimes[h], j] if t else start[j]
                shares[c], logs[c] = weights[h] * chance, -math.inf
                if not shares[c] > 1e-250:
                    continue
                assign(grown[c], laws[h])
                logs[c], error, variance = _take_step(grown[c], t, j, system)
                top = max(top, logs[c])
                if in_full:
                    predictions[1, t] += shares[c] * error
                    predictions[2, t] += shares[c] * (variance + error * error)
                    cdf = 0.5 * math.erfc(-error / math.sqrt(2.0 * variance))
                    predictions[3, t] += shares[c] * cdf
        for c in range(k * size):
            shares[c] *= math.exp(logs[c] - top)
            total += shares[c]
        predictions[0, t] = top + math.log(total)
        predictions[2, t] -= predictions[1, t] ** 2
        shares /= total
        if len(uniforms):
            _resample(shares, grown, uniforms[t], weights, laws, regimes)
        for h in range(size):
            if not len(uniforms):
                lower = h * k
                upper = (h + 1) * k
                weights[h] = collapse(shares[lower:upper], grown[lower:upper], laws[h])
            chances[t, regimes[h]] += weights[h]
        for j in range(k if in_full or t == n - 1 else 0):
            for h in range(size):
                in_regime[h] = weights[h] if regimes[h] == j else 0.0
            collapse(in_regime, laws, by_regime[t * in_full, j])
    return predictions, chances, by_regime


@step
def _blur(future: Matrix, column: Vector, pull: Vector) -> float:
    """Average exp(shift' a - a' weight a / 2) over a + column u, for a standard normal u.

    ``future`` is the weight over the shift. Returns the log of the factor that is left out.
    """
    m = len(column)
    for i in range(m):
        pull[i] = dot_rows(future, (i,), column, ())
    size = 1.0 + dot_rows(pull, (), column, ())
    along = dot_rows(future, (m,), column, ())
    for i in range(m):
        add_row(future, (i,), -pull[i] / size, pull, ())
    add_row(future, (m,), -along / size, pull, ())
    return 0.5 * (along * along / size - math.log(size))


@helper
def _futures(path: Indices, loadings: Stack, system: System) -> Stack:
    """Return the likelihood of the later data as a function of each time's state, for `_blur`."""
    y, design, noise, (rows, columns, values), _, drift, _, work, _ = system
    n = len(y)
    m = design.shape[2]
    futures = np.zeros((n, m + 1, m))
    pull = np.empty(m)
    for t in range(n - 1, 0, -1):
        own = futures[t - 1]
        k = path[t]
        tz = at(len(design), t)
        assign(own, futures[t])
        if not math.isnan(y[t, k]):
            for i in range(m):
                add_row(own, (i,), design[tz, 0, i] / noise[k], design, (tz, 0))
            add_row(own, (m,), y[t, k] / noise[k], design, (tz, 0))
        for shock in range(loadings.shape[1]):
            _blur(own, loadings[k, shock], pull)
        for i in range(m):
            own[m, i] -= dot_rows(own, (i,), drift, (k, at(drift.shape[1], t - 1)))
        advance(columns, rows, values, k, own, m, m + 1, work[m:])
        sandwich(columns, rows, values, k, own[:m], work[:m])
    return futures


@step
def _foresee(law: Matrix, future: Matrix, room: Stack) -> float:
    """Return the log of a future's average under a law."""
    m = law.shape[1]
    total = 0.0
    cov = room[0]
    own = room[1]
    column = room[2, 0]
    pull = room[2, 1]
    assign(cov, law)
    assign(own, future)
    for j in range(m):
        if take_column(cov, j, 1e-13 * abs(law[j, j]), column):
            total += _blur(own, column, pull)
    for i in range(m):
        total += law[m, i] * (own[m, i] - 0.5 * dot_rows(own, (i,), law, (m,)))
    return total


@step
def _link(moves: Stack, start: Vector, t: int, before: int, now: int) -> float:
    """Return the weight of a regime at time t, given the one before."""
    return moves[at(len(moves), t), before, now] if t else start[now]


@step
def _bridge(moves: Stack, path: Indices, begin: int, end: int, reach: Matrix) -> None:
    """Fill in the weight of all ways from each time and regime to the path's regime at ``end``."""
    k = moves.shape[1]
    for i in range(k):
        is_last = end == len(path)
        reach[end - 1, i] = 1.0 if is_last else moves[at(len(moves), end), i, path[end]]
    for t in range(end - 1, begin, -1):
        for i in range(k):
            reach[t - 1, i] = dot_rows(moves, (at(len(moves), t), i), reach, (t,))


@kernel
def move_regimes(
    y: Matrix,
    design: Stack,
    noise: Vector,
    transition: Stack,
    state_cov: Stack,
    drift: Stack,
    first: Stack,
    moves: Stack,
    start: Vector,
    loadings: Stack,
    regimes: Indices,
    ends: Indices,
    proposal: Stack,
    uniforms: Matrix,
) -> Indices:
    """Redraw the regimes a block at a time, with the states integrated out.

    The blocks stop at ``ends``. One of a single time is drawn from its conditional law, as by
    Gerlach, Carter and Kohn (2000). A longer one is chosen by its weight, from the present block
    and bridges of the chain ``proposal``. ``loadings[k]`` has a row for each shock, and
    ``uniforms`` is (3, n).
    """
    n, k = y.shape
    m = design.shape[2]
    path = regimes.copy()
    most = max(k, _CANDIDATES)
    work = np.zeros((m + 1, m))
    gain = np.empty((1, 1, m))
    room = np.empty((3, m + 1, m))
    system = y, design, noise, nonzeros(transition), state_cov, drift, first, work, gain
    futures = _futures(path, loadings, system)
    law = np.zeros((m + 1, m))
    blocks = np.empty((most, n), np.int64)
    laws = np.empty((most, m + 1, m))
    logs = np.empty(most)
    reach = np.empty((n, k))
    weights = np.empty(k)
    begin = 0
    for end in ends:
        is_single = end == begin + 1
        count = k if is_single else _CANDIDATES
        top = -math.inf
        _bridge(proposal, path, begin, end, reach)
        for c in range(count):
            before = path[begin - 1] if begin else 0
            odds = 1.0
            is_same = c > 0
            for t in range(begin, end):
                now = c if is_single else path[t]
                if c and not is_single:
                    for j in range(k):
                        weights[j] = _link(proposal, start, t, before, j) * reach[t, j]
                    now = pick(weights, uniforms[c, t])
                odds *= _link(moves, start, t, before, now)
                odds /= 1.0 if is_single else _link(proposal, start, t, before, now)
                blocks[c, t], before, is_same = now, now, is_same and now == blocks[0, t]
            if end < n:
                odds *= _link(moves, start, end, before, path[end])
                odds /= 1.0 if is_single else _link(proposal, start, end, before, path[end])
            if is_same:
                logs[c] = logs[0]
                assign(laws[c], laws[0])
                continue
            assign(laws[c], law)
            logs[c] = math.log(odds)
            for t in range(begin, end):
                logs[c] += _take_step(laws[c], t, blocks[c, t], system)[0]
            logs[c] += _foresee(laws[c], futures[end - 1], room)
            top = max(top, logs[c])
        for c in range(count):
            logs[c] = math.exp(logs[c] - top)
        chosen = pick(logs[:count], uniforms[0, begin])
        assign(law, laws[chosen])
        for t in range(begin, end):
            path[t] = blocks[chosen, t]
        begin = end
    return path
