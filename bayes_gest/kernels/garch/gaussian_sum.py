"""A Gaussian-sum filter for the exact GARCH state-space model of `problem`.

The next variance depends on the error z, which the data leave uncertain. So the filter cuts the
posterior of each series' z into cells, and keeps for each combination of cells a normal
distribution of

    x = (the m states, each series' L pending terms of its variance, the p standardised errors e).

It takes the series one at a time.

1. Branch. A few Gauss nodes stand for each component's uncertain variance.
2. Update. Given its variance a branch is linear in x, and takes a Kalman step.
3. Split. Given e, its impact on later variances is known. Nodes over e go to the nearest cells.
4. Collapse. Each cell matches two moments of what it was sent.

The cells move with the posterior, a node is shared smoothly between two of them, and nothing is
random. So the result is smooth in the parameters, and adds no noise to WAIC's penalty. With one
cell and a variance that is known, it is the Kalman filter.
"""

import math
from typing import NamedTuple

import numpy as np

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
from bayes_gest.kernels.garch.volatility import EGARCH, GARCH, added, log_sd_of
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
# Beyond this many knees (see `_knee`), the cells widen in proportion to the error.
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
    """Gauss-Hermite nodes and weights for a standard normal."""
    least: float
    """The posterior probability below which a branch is dropped."""


class Branches(NamedTuple):
    """Each branch after its Kalman step. A Gaussian is a covariance stacked on its mean."""

    parent: Indices
    gaussians: Stack
    summaries: Matrix
    """Its weight, log density, g, sd and knee, and the mean and sd that a normal e has."""
    counts: Indices
    nodes: Stack
    """The posterior of an e that is not normal, in ``counts`` nodes."""


class CellWork(NamedTuple):
    """Scratch space. A matrix of moments is that of (x - origin, 1), flattened."""

    origin: Vector
    vectors: Matrix
    ends: Vector
    impact: Vector
    products: Matrix
    sums: Matrix
    """Over the nodes that one branch sends to each cell."""
    moments: Matrix
    """Of each component that is being formed."""


@helper
def new_workspace(size: int, lags: int, components: int, rule: Rule) -> tuple[Branches, CellWork]:
    """Make room for a mixture of so many components, whose x has this size."""
    most = components * rule.branches
    branches = Branches(
        np.zeros(most, np.int64),
        np.zeros((most, size + 1, size)),
        np.zeros((most, 7)),
        np.zeros(most, np.int64),
        np.zeros((rule.cells * rule.branches, MOST_NODES + len(rule.hermite), COLUMNS)),
    )
    work = CellWork(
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

    The rule has mean 0 and variance 1. It is skewed so that a positive quantity, whose sd is
    ``variation`` times its mean, stays positive.
    """
    if count == 1:
        return 0.0, 1.0
    if j == 2:
        return 0.0, 2.0 / 3.0
    stretch = 1.0 if count == 2 else _ROOT_THREE
    skew = variation * (1.0 if count == 2 else 0.5 * _ROOT_THREE)
    upper = skew + math.sqrt(1.0 + skew * skew)
    u = upper if j else -1.0 / upper
    return stretch * u, 1.0 / ((1.0 + u * u) * stretch * stretch)


@inlined
def _knee(g: float, sd: float, level: float, weights: Matrix, kind: int, power: float) -> float:
    """Return about the size of e that makes the next g twice what an error of 0 would."""
    if kind == EGARCH:
        return _FAR
    calm = added(g, sd, 0.0, weights, 0, kind, power)
    impact = max(
        added(g, sd, sd, weights, 0, kind, power), added(g, sd, -sd, weights, 0, kind, power)
    )
    ratio = (level + calm) / max(impact - calm, (level + calm) / _FAR)
    return math.sqrt(ratio) if kind == GARCH else min(float(ratio ** (1.0 / power)), _FAR)


@inlined
def _warped(x: float) -> float:
    """Return asinh(x), faster than the library does and to fewer digits."""
    return math.copysign(math.log(abs(x) + math.sqrt(1.0 + x * x)), x)


@inlined
def _branch(
    gaussians: Stack, c: int, slot: int, u: float, sd: float, result: Stack, b: int
) -> None:
    """Condition component c on x[slot] being u sds from its mean, and then empty that slot."""
    size = gaussians.shape[2]
    inverse = 1.0 / sd if sd else 0.0
    for r in range(size + 1):
        factor = inverse * (u if r == size else -gaussians[c, slot, r] * inverse)
        for s in range(size):
            result[b, r, s] = gaussians[c, r, s] + factor * gaussians[c, slot, s]
        result[b, r, slot] = 0.0
    for s in range(size):
        result[b, slot, s] = 0.0


@inlined
def _update(
    gaussians: Stack, b: int, y: float, design: Stack, t: int, i: int, sd: float, gain: Matrix
) -> tuple[float, float, float]:
    """Condition branch b on y = design a + sd e[i].

    Returns the innovation, its variance, and the part of that which is the signal's.
    """
    size = gaussians.shape[2]
    error = size - design.shape[1] + i
    for r in range(size):
        gain[0, r] = dot_rows(design, (t, i), gaussians, (b, r))
    signal_var = 0.0
    for r in range(size):
        signal_var += design[t, i, r] * gain[0, r]
    signal_var = max(signal_var, 0.0)
    variance = signal_var + sd * (2.0 * gain[0, error] + sd * gaussians[b, error, error])
    innovation = y - dot_rows(design, (t, i), gaussians, (b, size)) - sd * gaussians[b, size, error]
    for r in range(size):
        gain[0, r] += sd * gaussians[b, error, r]
    inverse = 1.0 / variance
    for r in range(size + 1):
        factor = inverse * (innovation if r == size else -gain[0, r])
        for s in range(size):
            gaussians[b, r, s] += factor * gain[0, s]
    return innovation, variance, signal_var


@step
def _observe(
    y: float,
    t: int,
    i: int,
    design: Stack,
    variances: Variances,
    rule: Rule,
    shares: Vector,
    gaussians: Stack,
    branches: Branches,
    work: CellWork,
    out: Predictions,
) -> int:
    """Branch and update on series i, and record its prediction. Returns the number of branches."""
    size = gaussians.shape[2]
    p, lags = variances.pending.shape
    slot = size - p * (lags + 1) + i * lags
    error = size - p + i
    level = variances.level[at(len(variances.level), t), i]
    weights = variances.weights[at(len(variances.weights), t), i]
    is_positive = variances.kind != EGARCH
    summaries = branches.summaries
    b = 0
    max_log = -math.inf
    first_moment = second_moment = cdf = 0.0
    for c in range(len(shares)):
        if not shares[c] > 0.0:
            continue
        mean = gaussians[c, size, slot]
        spread = math.sqrt(max(gaussians[c, slot, slot], 0.0))
        if spread <= 1e-6 * (abs(mean) + abs(level)):
            spread = 0.0
        count = rule.branches if spread else 1
        variation = spread / max(mean, 1e-2 * spread) if spread and is_positive else 0.0
        for j in range(count):
            u, mass = _variance_node(j, count, variation)
            weight = shares[c] * mass
            _branch(gaussians, c, slot, u, spread, branches.gaussians, b)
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
                innovation, variance, signal_var = _update(
                    branches.gaussians, b, left, design, at(len(design), t), i, sd, work.vectors
                )
                first_moment += weight * innovation
                second_moment += weight * (variance + innovation * innovation)
                if len(variances.table):
                    branches.counts[b], log_density, branch_cdf = tabulated_nodes(
                        innovation,
                        signal_var,
                        sd,
                        knee,
                        variances.table,
                        variances.row_weights[at(len(variances.row_weights), t)],
                        variances.sides[at(len(variances.sides), t)],
                        work.ends,
                        branches.nodes[b],
                    )
                    cdf += weight * branch_cdf
                else:
                    log_density = -0.5 * (
                        LOG_2PI + math.log(variance) + innovation * innovation / variance
                    )
                    if len(out.state_moments):
                        cdf += (
                            weight * 0.5 * math.erfc(-innovation * _ROOT_HALF / math.sqrt(variance))
                        )
            branches.parent[b] = c
            summaries[b, _WEIGHT] = weight
            summaries[b, _G] = g
            summaries[b, _SD] = sd
            summaries[b, _KNEE] = knee
            summaries[b, _LOG_DENSITY] = log_density
            max_log = max(max_log, log_density)
            b += 1

    total = 0.0
    for k in range(b):
        summaries[k, _WEIGHT] *= math.exp(summaries[k, _LOG_DENSITY] - max_log)
        total += summaries[k, _WEIGHT]
    for k in range(b):
        summaries[k, _WEIGHT] /= total
        summaries[k, _MEAN] = branches.gaussians[k, size, error]
        left = branches.gaussians[k, error, error]
        summaries[k, _SPREAD] = math.sqrt(left) if left > 1e-14 and not math.isnan(y) else 0.0
        out.error_variance[t, i] += summaries[k, _WEIGHT] * summaries[k, _SD] ** 2
    if not math.isnan(y):
        out.log_density[t] += max_log + math.log(total)
        out.innovation[t, i] = first_moment
        out.variance[t, i] = second_moment - first_moment * first_moment
        out.cdf[t, i] = cdf
    return b


@step
def _place_cells(
    branches: Branches, count: int, is_normal: bool, reach: float
) -> tuple[float, float, float]:
    """Return the factor that z takes before it is `_warped`, and the cells' centre and reach."""
    first_moment = second_moment = knee = 0.0
    for b in range(count):
        mean = branches.summaries[b, _MEAN]
        square = mean * mean + branches.summaries[b, _SPREAD] ** 2
        if not is_normal:
            mean = square = 0.0
            for k in range(branches.counts[b]):
                term = branches.nodes[b, k, MASS] * branches.nodes[b, k, PLACE]
                mean += term
                square += term * branches.nodes[b, k, PLACE]
        sd = branches.summaries[b, _SD]
        first_moment += branches.summaries[b, _WEIGHT] * sd * mean
        second_moment += branches.summaries[b, _WEIGHT] * sd * sd * square
        knee += branches.summaries[b, _WEIGHT] * sd * branches.summaries[b, _KNEE]
    factor = 1.0 / (_LINEAR_KNEES * knee)
    reach *= math.sqrt(
        max(second_moment - first_moment * first_moment, 0.0) + 1e-10 * second_moment
    )
    lower = _warped(factor * (first_moment - reach))
    upper = _warped(factor * (first_moment + reach))
    return factor, _warped(factor * first_moment), 0.5 * (upper - lower) + 1e-12


@inlined
def _add_node(sums: Matrix, cell: int, mass: float, u: float, impact: Vector) -> None:
    """Add a node to a cell's sums.

    Those are of 1, u and u^2, and for each lag, of its impact times 1, u and every lag's impact.
    """
    lags = len(impact)
    sums[cell, 0] += mass
    sums[cell, 1] += mass * u
    sums[cell, 2] += mass * u * u
    for j in range(lags):
        column = np.uintp(3 + j * (2 + lags))
        sums[cell, column] += mass * impact[j]
        sums[cell, column + np.uintp(1)] += mass * impact[j] * u
        for k in range(lags):
            sums[cell, column + np.uintp(2 + k)] += mass * impact[j] * impact[k]


@inlined
def _products(gaussians: Stack, b: int, error: int, spread: float, work: CellWork) -> None:
    """Write x = mean + slope u + noise, where u is e in sds from its mean.

    The moments of x are then linear in those of u. ``products`` gets the matrices of 1, u and u^2.
    """
    size = gaussians.shape[2]
    vectors = work.vectors
    inverse = 1.0 / spread if spread else 0.0
    for r in range(size):
        vectors[0, r] = gaussians[b, size, r] - work.origin[r]
        vectors[1, r] = gaussians[b, error, r] * inverse
    vectors[0, size] = 1.0
    vectors[1, size] = 0.0
    for r in range(size + 1):
        mean = vectors[0, r]
        slope = vectors[1, r]
        for s in range(size + 1):
            entry = np.uintp(r * (size + 1) + s)
            cov = gaussians[b, r, s] if r < size and s < size else 0.0
            work.products[0, entry] = cov + mean * vectors[0, s] - slope * vectors[1, s]
            work.products[1, entry] = mean * vectors[1, s] + slope * vectors[0, s]
            work.products[2, entry] = slope * vectors[1, s]


@inlined
def _flush_cell(work: CellWork, cell: int, target: int, slot: int) -> None:
    """Move a cell's sums into the moments of a new component.

    The impact of lag j goes to the slot that the transition will turn into pending[j].
    """
    sums = work.sums
    moments = work.moments
    vectors = work.vectors
    lags = len(work.impact)
    width = vectors.shape[1]
    for power in range(3):
        add_row(moments, (target,), sums[cell, power], work.products, (power,))
    for j in range(lags):
        column = 3 + j * (2 + lags)
        row = slot + (j + 1 if j + 1 < lags else 0)
        impact_sum = sums[cell, column]
        impact_u_sum = sums[cell, column + 1]
        for s in range(width):
            cross = impact_sum * vectors[0, s] + impact_u_sum * vectors[1, s]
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
    work: CellWork,
) -> None:
    """Share each branch among the cells of series i. A missing value leaves it in its cell."""
    size = len(work.origin)
    p, lags = variances.pending.shape
    m = size - p * (lags + 1)
    weights = variances.weights[at(len(variances.weights), t), i]
    is_normal = not len(variances.table)
    summaries = branches.summaries
    impact = work.impact
    cells = rule.cells
    stride = cells**i
    factor = centre = reach = 1.0
    if is_seen and cells > 1:
        factor, centre, reach = _place_cells(branches, count, is_normal, rule.reach)
    heaviest = 0
    for b in range(count):
        if summaries[b, _WEIGHT] > summaries[heaviest, _WEIGHT]:
            heaviest = b
    for r in range(m):
        work.origin[r] = branches.gaussians[heaviest, size, r]

    for b in range(count):
        weight = summaries[b, _WEIGHT]
        g = summaries[b, _G]
        sd = summaries[b, _SD]
        if not weight > rule.least:
            continue
        mean = summaries[b, _MEAN]
        spread = summaries[b, _SPREAD]
        old_cell = branches.parent[b] // stride % cells
        lowest = cells
        highest = 0
        if is_seen:
            inverse = 1.0 / spread if spread else 0.0
            nodes = branches.nodes[0 if is_normal else b]
            if is_normal:
                knee = summaries[b, _KNEE] if cells > 1 else math.inf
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
                    impact[j] = added(g, sd, z, weights, j, variances.kind, variances.power)
                cell = 0
                if cells > 1:
                    deviation = _warped(factor * z) - centre
                    position = (
                        0.5 * (cells - 1) * (1.0 + deviation / math.sqrt(deviation**2 + reach**2))
                    )
                    cell = min(int(position), cells - 2) if position > 0.0 else 0
                    fraction = position - cell
                    upper_share = fraction * fraction * (3.0 - 2.0 * fraction)
                    _add_node(work.sums, cell + 1, mass * upper_share, u, impact)
                    mass *= 1.0 - upper_share
                _add_node(work.sums, cell, mass, u, impact)
                lowest = min(lowest, cell)
                highest = max(highest, min(cell + 1, cells - 1))
        else:
            for j in range(lags):
                impact[j] = added(g, sd, math.nan, weights, j, variances.kind, variances.power)
            _add_node(work.sums, old_cell, weight, 0.0, impact)
            lowest = highest = old_cell
        _products(branches.gaussians, b, size - p + i, spread, work)
        for cell in range(lowest, highest + 1):
            if work.sums[cell, 0]:
                _flush_cell(
                    work, cell, branches.parent[b] + (cell - old_cell) * stride, m + i * lags
                )


@step
def _collapse_cells(work: CellWork, least: float, shares: Vector, gaussians: Stack) -> None:
    """Turn the new components' moments into weights and normal distributions, and clear them."""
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
            gaussians[c, size, r] = work.origin[r] + mean
            for s in range(size):
                product = mean * moments[c, np.uintp(size * width + s)]
                gaussians[c, r, s] = (moments[c, np.uintp(r * width + s)] - product) * inverse
        for entry in range(width * width):
            moments[c, entry] = 0.0
        if not shares[c] > least:
            shares[c] = 0.0
        total += shares[c]
    for c in range(len(shares)):
        shares[c] /= total


@routine
def gaussian_sum_filter(
    y: Matrix,
    equation: StateEquation,
    variances: Variances,
    rule: Rule,
    out: Predictions,
    asked: Matrix,
    answers: Predictions,
) -> tuple[Vector, Stack]:
    """Filter y (n, p), where ``equation`` is that of x. Returns the mixture one step past the end.

    The transition moves each series' pending terms up by one, and the first of them to the end.
    The predictions of the values ``asked``, where there are any, go to ``answers``.
    """
    n, p = y.shape
    size = equation.start.shape[1]
    m = out.state_moments.shape[2]
    shares = np.zeros(rule.cells**p)
    gaussians = np.zeros((len(shares), size + 1, size))
    branches, work = new_workspace(size, variances.pending.shape[1], len(shares), rule)
    entries = nonzeros(equation.transition)
    scratch = np.zeros((size + 1, size))
    pooled = np.zeros((size + 1, size))
    shares[0] = 1.0
    for r in range(size + 1):
        add_row(gaussians, (0, r), 1.0, equation.start, (r,))

    for t in range(n):
        for i in range(p):
            is_asked = len(asked) > 0 and not math.isnan(asked[t, i])
            count = 0
            # The response comes last, since its branches go on.
            for is_response in range(0 if is_asked else 1, 2):
                count = _observe(
                    y[t, i] if is_response else asked[t, i],
                    t,
                    i,
                    equation.design,
                    variances,
                    rule,
                    shares,
                    gaussians,
                    branches,
                    work,
                    out if is_response else answers,
                )
            _split(not math.isnan(y[t, i]), t, i, variances, rule, branches, count, work)
            _collapse_cells(work, rule.least, shares, gaussians)
        if len(out.state_moments):
            collapse(shares, gaussians, pooled)
            for r in range(m + 1):
                add_row(out.state_moments, (t, r), 1.0, pooled, (r if r < m else size,))
        when = at(len(equation.transition), t)
        state_cov = equation.state_cov[at(len(equation.state_cov), t)]
        drift = equation.drift[at(len(equation.drift), t)]
        for c in range(len(shares)):
            if shares[c]:
                predict(gaussians[c], entries, when, state_cov, drift, scratch)
    return shares, gaussians
