"""A Gaussian-sum filter for the exact GARCH state-space model of `problem`.

The next variance depends on the error z, which the data leave uncertain. So the filter cuts the
posterior of each series' z into cells, and keeps for each combination of cells a normal law of

    x = (the m states, each series' L pending terms of its variance, the p standardised errors e).

It takes the series one at a time.

1. Branch. A few Gauss nodes stand for each component's uncertain variance.
2. Update. Given its variance a branch is linear in x, and takes a Kalman step.
3. Split. Given e, what it adds to later variances is known. Nodes over e go to the nearest cells.
4. Collapse. Each cell matches two moments of what it was sent.

The cells move with the posterior, a node is shared smoothly between two of them, and nothing is
random. So the result is smooth in the parameters, and adds no noise to WAIC's penalty. With one
cell and a variance that is known, it is the Kalman filter.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.garch.news import EGARCH, GARCH, added, log_sd_of
from bayes_gest.kernels.garch.problem import Predictions, StateEquation, Variances
from bayes_gest.kernels.garch.quadrature import (
    COLUMNS,
    ENDS,
    MASS,
    MOST_NODES,
    PLACE,
    normal_nodes,
    tabulated_nodes,
)
from bayes_gest.kernels.jit.compile import (
    Indices,
    Matrix,
    Stack,
    Vector,
    helper,
    inlined,
    routine,
    step,
)
from bayes_gest.kernels.kalman.moments import collapse, predict
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.rows import add_row, dot_rows
from bayes_gest.kernels.linalg.sparse import at, nonzeros

_ROOT_HALF = math.sqrt(0.5)
_ROOT_THREE = math.sqrt(3.0)
_WEIGHT, _LOG_DENSITY, _G, _SD, _KNEE, _MEAN, _SPREAD = range(7)
# Beyond so many knees, the cells widen in proportion to the error.
_LINEAR_KNEES = 3.0
_FAR = 1e4


class Rule(NamedTuple):
    """How fine the filter is."""

    cells: int
    """For each series."""
    reach: float
    """The cells are evenly spaced in u / sqrt(u^2 + reach^2). Here u is z in posterior sds
    from its mean, on a scale that turns logarithmic where the next variance grows as z^2."""
    branches: int
    """2 or 3."""
    hermite: Matrix
    """Places and masses for a standard normal."""
    least: float
    """The posterior probability below which a branch is dropped."""


class Branches(NamedTuple):
    """Each branch after its Kalman step."""

    parent: Indices
    laws: Stack
    facts: Matrix
    """Its weight, log density, g, sd and knee, and the mean and sd that a normal e has."""
    counts: Indices
    nodes: Stack
    """The posterior of an e that is not normal, in so many nodes."""


class Work(NamedTuple):
    """Scratch space. A matrix of moments is that of (x - origin, 1), flattened."""

    origin: Vector
    vectors: Matrix
    ends: Vector
    news: Vector
    products: Matrix
    sums: Matrix
    """Over the nodes that one branch sends to each cell."""
    moments: Matrix
    """Of each component that is being formed."""


@helper
def new_workspace(size: int, lags: int, components: int, rule: Rule) -> tuple[Branches, Work]:
    """Make room for a mixture of so many components, whose x has this size."""
    most = components * rule.branches
    branches = Branches(
        np.zeros(most, np.int64),
        np.zeros((most, size + 1, size)),
        np.zeros((most, 7)),
        np.zeros(most, np.int64),
        np.zeros((rule.cells * rule.branches, MOST_NODES + len(rule.hermite), COLUMNS)),
    )
    work = Work(
        np.zeros(size),
        np.zeros((2, size + 1)),
        np.zeros(ENDS),
        np.zeros(lags),
        np.zeros((3, (size + 1) ** 2)),
        np.zeros((rule.cells, 3 + lags * (2 + lags))),
        np.zeros((components, (size + 1) ** 2)),
    )
    return branches, work


@inlined
def _variance_node(j: int, count: int, variation: float) -> tuple[float, float]:
    """Return node j, in sds from the mean, and its mass.

    The rule has mean 0 and variance 1. It leans so that a positive quantity, whose sd is
    ``variation`` times its mean, stays positive.
    """
    if count == 1:
        return 0.0, 1.0
    if j == 2:
        return 0.0, 2.0 / 3.0
    stretch = 1.0 if count == 2 else _ROOT_THREE
    lean = variation * (1.0 if count == 2 else 0.5 * _ROOT_THREE)
    upper = lean + math.sqrt(1.0 + lean * lean)
    u = upper if j else -1.0 / upper
    return stretch * u, 1.0 / ((1.0 + u * u) * stretch * stretch)


@inlined
def _knee(g: float, sd: float, level: float, weights: Matrix, kind: int, power: float) -> float:
    """Return about the size of e that makes the next g twice what an error of 0 would."""
    if kind == EGARCH:
        return _FAR
    calm = added(g, sd, 0.0, weights, 0, kind, power)
    news = max(
        added(g, sd, sd, weights, 0, kind, power), added(g, sd, -sd, weights, 0, kind, power)
    )
    ratio = (level + calm) / max(news - calm, (level + calm) / _FAR)
    return math.sqrt(ratio) if kind == GARCH else min(float(ratio ** (1.0 / power)), _FAR)


@inlined
def _warped(x: float) -> float:
    """Return asinh(x), to fewer digits than the library's and sooner."""
    return math.copysign(math.log(abs(x) + math.sqrt(1.0 + x * x)), x)


@inlined
def _branch(laws: Stack, c: int, slot: int, u: float, sd: float, result: Stack, b: int) -> None:
    """Condition component c on x[slot] being u sds from its mean, and then empty that slot."""
    size = laws.shape[2]
    inverse = 1.0 / sd if sd else 0.0
    for r in range(size + 1):
        factor = inverse * (u if r == size else -laws[c, slot, r] * inverse)
        for s in range(size):
            result[b, r, s] = laws[c, r, s] + factor * laws[c, slot, s]
        result[b, r, slot] = 0.0
    for s in range(size):
        result[b, slot, s] = 0.0


@inlined
def _update(
    laws: Stack, b: int, y: float, design: Stack, t: int, i: int, sd: float, gain: Matrix
) -> tuple[float, float, float]:
    """Condition branch b on y = design a + sd e[i].

    Returns the innovation, its variance, and the part of that which is the signal's.
    """
    size = laws.shape[2]
    error = size - design.shape[1] + i
    for r in range(size):
        gain[0, r] = dot_rows(design, (t, i), laws, (b, r))
    signal = 0.0
    for r in range(size):
        signal += design[t, i, r] * gain[0, r]
    signal = max(signal, 0.0)
    variance = signal + sd * (2.0 * gain[0, error] + sd * laws[b, error, error])
    gap = y - dot_rows(design, (t, i), laws, (b, size)) - sd * laws[b, size, error]
    for r in range(size):
        gain[0, r] += sd * laws[b, error, r]
    inverse = 1.0 / variance
    for r in range(size + 1):
        factor = inverse * (gap if r == size else -gain[0, r])
        for s in range(size):
            laws[b, r, s] += factor * gain[0, s]
    return gap, variance, signal


@step
def _observe(
    y: float,
    t: int,
    i: int,
    design: Stack,
    variances: Variances,
    rule: Rule,
    shares: Vector,
    laws: Stack,
    branches: Branches,
    work: Work,
    out: Predictions,
) -> int:
    """Branch and update on series i, and record its prediction. Returns the number of branches."""
    size = laws.shape[2]
    p, lags = variances.pending.shape
    slot = size - p * (lags + 1) + i * lags
    error = size - p + i
    level = variances.level[at(len(variances.level), t), i]
    weights = variances.weights[at(len(variances.weights), t), i]
    is_positive = variances.kind != EGARCH
    facts = branches.facts
    b = 0
    top = -math.inf
    first = second = cdf = 0.0
    for c in range(len(shares)):
        if not shares[c] > 0.0:
            continue
        mean = laws[c, size, slot]
        spread = math.sqrt(max(laws[c, slot, slot], 0.0))
        if spread <= 1e-6 * (abs(mean) + abs(level)):
            spread = 0.0
        count = rule.branches if spread else 1
        variation = spread / max(mean, 1e-2 * spread) if spread and is_positive else 0.0
        for j in range(count):
            u, mass = _variance_node(j, count, variation)
            weight = shares[c] * mass
            _branch(laws, c, slot, u, spread, branches.laws, b)
            pending = mean + u * spread
            g = level + (max(pending, 0.0) if is_positive else pending)
            if variances.kind == GARCH:
                sd = math.sqrt(g)
            else:
                sd = math.exp(log_sd_of(g, variances.kind, variances.power))
            knee = _knee(g, sd, level, weights, variances.kind, variances.power)
            log_density = 0.0
            if not math.isnan(y):
                left = y - variances.premium * sd
                gap, variance, signal = _update(
                    branches.laws, b, left, design, at(len(design), t), i, sd, work.vectors
                )
                first += weight * gap
                second += weight * (variance + gap * gap)
                if len(variances.table):
                    branches.counts[b], log_density, below = tabulated_nodes(
                        gap, signal, sd, knee, variances.table, work.ends, branches.nodes[b]
                    )
                    cdf += weight * below
                else:
                    log_density = -0.5 * (LOG_2PI + math.log(variance) + gap * gap / variance)
                    if len(out.laws):
                        cdf += weight * 0.5 * math.erfc(-gap * _ROOT_HALF / math.sqrt(variance))
            branches.parent[b] = c
            facts[b, _WEIGHT] = weight
            facts[b, _G] = g
            facts[b, _SD] = sd
            facts[b, _KNEE] = knee
            facts[b, _LOG_DENSITY] = log_density
            top = max(top, log_density)
            b += 1

    total = 0.0
    for k in range(b):
        facts[k, _WEIGHT] *= math.exp(facts[k, _LOG_DENSITY] - top)
        total += facts[k, _WEIGHT]
    for k in range(b):
        facts[k, _WEIGHT] /= total
        facts[k, _MEAN] = branches.laws[k, size, error]
        left = branches.laws[k, error, error]
        facts[k, _SPREAD] = math.sqrt(left) if left > 1e-14 and not math.isnan(y) else 0.0
        out.error_variance[t, i] += facts[k, _WEIGHT] * facts[k, _SD] ** 2
    if not math.isnan(y):
        out.log_density[t] += top + math.log(total)
        out.innovation[t, i] = first
        out.variance[t, i] = second - first * first
        out.cdf[t, i] = cdf
    return b


@step
def _place_cells(
    branches: Branches, count: int, is_normal: bool, reach: float
) -> tuple[float, float, float]:
    """Return the factor that z takes before it is `_warped`, and the cells' centre and reach."""
    first = second = knee = 0.0
    for b in range(count):
        mean = branches.facts[b, _MEAN]
        square = mean * mean + branches.facts[b, _SPREAD] ** 2
        if not is_normal:
            mean = square = 0.0
            for k in range(branches.counts[b]):
                term = branches.nodes[b, k, MASS] * branches.nodes[b, k, PLACE]
                mean += term
                square += term * branches.nodes[b, k, PLACE]
        sd = branches.facts[b, _SD]
        first += branches.facts[b, _WEIGHT] * sd * mean
        second += branches.facts[b, _WEIGHT] * sd * sd * square
        knee += branches.facts[b, _WEIGHT] * sd * branches.facts[b, _KNEE]
    factor = 1.0 / (_LINEAR_KNEES * knee)
    reach *= math.sqrt(max(second - first * first, 0.0) + 1e-10 * second)
    lower = _warped(factor * (first - reach))
    upper = _warped(factor * (first + reach))
    return factor, _warped(factor * first), 0.5 * (upper - lower) + 1e-12


@inlined
def _add_node(sums: Matrix, cell: int, mass: float, u: float, news: Vector) -> None:
    """Add to a cell's sums of 1, u and u^2, and for each lag, of its news times 1, u and news."""
    lags = len(news)
    sums[cell, 0] += mass
    sums[cell, 1] += mass * u
    sums[cell, 2] += mass * u * u
    for j in range(lags):
        column = np.uintp(3 + j * (2 + lags))
        sums[cell, column] += mass * news[j]
        sums[cell, column + np.uintp(1)] += mass * news[j] * u
        for k in range(lags):
            sums[cell, column + np.uintp(2 + k)] += mass * news[j] * news[k]


@inlined
def _products(laws: Stack, b: int, error: int, spread: float, work: Work) -> None:
    """Write x = mean + slope u + noise, where u is e in sds from its mean.

    The moments of x are then linear in those of u. ``products`` gets the matrices of 1, u and u^2.
    """
    size = laws.shape[2]
    vectors = work.vectors
    inverse = 1.0 / spread if spread else 0.0
    for r in range(size):
        vectors[0, r] = laws[b, size, r] - work.origin[r]
        vectors[1, r] = laws[b, error, r] * inverse
    vectors[0, size] = 1.0
    vectors[1, size] = 0.0
    for r in range(size + 1):
        mean = vectors[0, r]
        slope = vectors[1, r]
        for s in range(size + 1):
            entry = np.uintp(r * (size + 1) + s)
            cov = laws[b, r, s] if r < size and s < size else 0.0
            work.products[0, entry] = cov + mean * vectors[0, s] - slope * vectors[1, s]
            work.products[1, entry] = mean * vectors[1, s] + slope * vectors[0, s]
            work.products[2, entry] = slope * vectors[1, s]


@inlined
def _send(work: Work, cell: int, target: int, slot: int) -> None:
    """Move a cell's sums into the moments of a new component.

    The news of lag j goes to the slot that the transition will turn into pending[j].
    """
    sums = work.sums
    moments = work.moments
    vectors = work.vectors
    lags = len(work.news)
    width = vectors.shape[1]
    for power in range(3):
        add_row(moments, (target,), sums[cell, power], work.products, (power,))
    for j in range(lags):
        column = 3 + j * (2 + lags)
        row = slot + (j + 1 if j + 1 < lags else 0)
        plain = sums[cell, column]
        tilted = sums[cell, column + 1]
        for s in range(width):
            cross = plain * vectors[0, s] + tilted * vectors[1, s]
            moments[target, np.uintp(row * width + s)] += cross
            moments[target, np.uintp(s * width + row)] += cross
        for k in range(lags):
            other = slot + (k + 1 if k + 1 < lags else 0)
            moments[target, np.uintp(row * width + other)] += sums[cell, column + 2 + k]
    for column in range(sums.shape[1]):
        sums[cell, column] = 0.0


@step
def _split(
    is_seen: bool,
    t: int,
    i: int,
    variances: Variances,
    rule: Rule,
    branches: Branches,
    count: int,
    work: Work,
) -> None:
    """Share each branch among the cells of series i. A missing value leaves it in its cell."""
    size = len(work.origin)
    p, lags = variances.pending.shape
    m = size - p * (lags + 1)
    weights = variances.weights[at(len(variances.weights), t), i]
    is_normal = not len(variances.table)
    facts = branches.facts
    news = work.news
    cells = rule.cells
    stride = cells**i
    factor = centre = reach = 1.0
    if is_seen and cells > 1:
        factor, centre, reach = _place_cells(branches, count, is_normal, rule.reach)
    heaviest = 0
    for b in range(count):
        if facts[b, _WEIGHT] > facts[heaviest, _WEIGHT]:
            heaviest = b
    for r in range(m):
        work.origin[r] = branches.laws[heaviest, size, r]

    for b in range(count):
        weight = facts[b, _WEIGHT]
        g = facts[b, _G]
        sd = facts[b, _SD]
        if not weight > rule.least:
            continue
        mean = facts[b, _MEAN]
        spread = facts[b, _SPREAD]
        old_cell = branches.parent[b] // stride % cells
        lowest = cells
        highest = 0
        if is_seen:
            inverse = 1.0 / spread if spread else 0.0
            nodes = branches.nodes[0 if is_normal else b]
            if is_normal:
                knee = facts[b, _KNEE] if cells > 1 else math.inf
                branches.counts[b] = normal_nodes(
                    mean, spread, knee, rule.hermite, work.ends, nodes
                )
            for k in range(branches.counts[b]):
                mass = weight * nodes[k, MASS]
                if mass < 1e-3 * rule.least:
                    continue
                u = (nodes[k, PLACE] - mean) * inverse
                z = sd * nodes[k, PLACE]
                for j in range(lags):
                    news[j] = added(g, sd, z, weights, j, variances.kind, variances.power)
                cell = 0
                if cells > 1:
                    apart = _warped(factor * z) - centre
                    spot = 0.5 * (cells - 1) * (1.0 + apart / math.sqrt(apart**2 + reach**2))
                    cell = min(int(spot), cells - 2) if spot > 0.0 else 0
                    past = spot - cell
                    upper = past * past * (3.0 - 2.0 * past)
                    _add_node(work.sums, cell + 1, mass * upper, u, news)
                    mass *= 1.0 - upper
                _add_node(work.sums, cell, mass, u, news)
                lowest = min(lowest, cell)
                highest = max(highest, min(cell + 1, cells - 1))
        else:
            for j in range(lags):
                news[j] = added(g, sd, math.nan, weights, j, variances.kind, variances.power)
            _add_node(work.sums, old_cell, weight, 0.0, news)
            lowest = highest = old_cell
        _products(branches.laws, b, size - p + i, spread, work)
        for cell in range(lowest, highest + 1):
            if work.sums[cell, 0]:
                _send(work, cell, branches.parent[b] + (cell - old_cell) * stride, m + i * lags)


@step
def _collapse_cells(work: Work, least: float, shares: Vector, laws: Stack) -> None:
    """Turn the new components' moments into shares and laws, and clear them."""
    size = len(work.origin)
    width = size + 1
    moments = work.moments
    total = 0.0
    for c in range(len(shares)):
        shares[c] = moments[c, width * width - 1]
        if not shares[c]:
            continue
        inverse = 1.0 / shares[c]
        for r in range(size):
            mean = moments[c, size * width + r] * inverse
            laws[c, size, r] = work.origin[r] + mean
            for s in range(size):
                product = mean * moments[c, np.uintp(size * width + s)]
                laws[c, r, s] = (moments[c, np.uintp(r * width + s)] - product) * inverse
        for entry in range(width * width):
            moments[c, entry] = 0.0
        if not shares[c] > least:
            shares[c] = 0.0
        total += shares[c]
    for c in range(len(shares)):
        shares[c] /= total


@routine
def gaussian_sum_filter(
    y: Matrix, equation: StateEquation, variances: Variances, rule: Rule, out: Predictions
) -> tuple[Vector, Stack]:
    """Filter y (n, p), where ``equation`` is that of x. Returns the mixture one step past the end.

    The transition moves each series' pending terms up by one, and the first of them to the end.
    """
    n, p = y.shape
    size = equation.start.shape[1]
    m = out.laws.shape[2]
    shares = np.zeros(rule.cells**p)
    laws = np.zeros((len(shares), size + 1, size))
    branches, work = new_workspace(size, variances.pending.shape[1], len(shares), rule)
    entries = nonzeros(equation.transition)
    scratch = np.zeros((size + 1, size))
    pooled = np.zeros((size + 1, size))
    shares[0] = 1.0
    for r in range(size + 1):
        add_row(laws, (0, r), 1.0, equation.start, (r,))

    for t in range(n):
        for i in range(p):
            count = _observe(
                y[t, i], t, i, equation.design, variances, rule, shares, laws, branches, work, out
            )
            _split(not math.isnan(y[t, i]), t, i, variances, rule, branches, count, work)
            _collapse_cells(work, rule.least, shares, laws)
        if len(out.laws):
            collapse(shares, laws, pooled)
            for r in range(m + 1):
                add_row(out.laws, (t, r), 1.0, pooled, (r if r < m else size,))
        when = at(len(equation.transition), t)
        state_cov = equation.state_cov[at(len(equation.state_cov), t)]
        drift = equation.drift[at(len(equation.drift), t)]
        for c in range(len(shares)):
            if shares[c]:
                predict(laws[c], entries, when, state_cov, drift, scratch)
    return shares, laws
