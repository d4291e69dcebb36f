"""The forward algorithm over unknown change points, with each regime's values on a set of nodes.

A regime takes the values of node j with probability w[j], except that the first takes node 0. The
prior of the change points is a Markov chain, which `ChangePoints.chain` gives. A regime is *young*
for its first ``min_length`` - 1 times, in which it cannot end. It is then *unmarked* or *marked*,
and only a marked one can end.

A cell holds the joint density of the data so far, a regime's number and its node. Where the number
of regimes is limited, a cell can fall thousands of nats behind the others and later dominate. So
each cell has a logarithmic scale of its own.

With states, each node carries one normal distribution. New regimes inherit the mixture of those
that end, matched in its moments, as in the interacting multiple model filter.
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
from bayes_gest.kernels.kalman.moments import assign, collapse, observe, predict
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.linalg.sparse import at, clear, nonzeros
from bayes_gest.kernels.markov.hamilton import pick
from bayes_gest.kernels.markov.noise import log_upper_tail, log_weighting
from bayes_gest.kernels.regimes.layout import (
    IS_FIRST,
    SERIES,
    SIDE,
    WEIGHT,
    next_variance,
    with_square,
)

type Cells = tuple[Stack, Matrix, Matrix, Vector, Matrix]
"""The mature cells (3, K, J), the log densities of the young regimes (min_length, J), the log
density of entering each regime at each time (n + 1, K), its total (n + 1,), and the probabilities
(2, J), given the data so far, that the regime has each node, and that it also ends."""

_SCALE, _UNMARKED, _MARKED = range(3)
_FILTERED, _ENDING = range(2)
ENDS, MARKS, MATURES_MARKED = range(3)
"""The probabilities in a chain (3, n + 1, K), each of a step into its time."""
_NEGLIGIBLE = -50.0
_RESCALED = 1e-6


@helper
def _empty_cells(chain: Stack, nodes: int, min_length: int) -> Cells:
    times, regimes = chain.shape[1:]
    mature = np.zeros((3, regimes, nodes))
    mature[_SCALE] = -np.inf
    entering = np.full((times, regimes), -np.inf)
    entering[0, 0] = 0.0
    young = np.full((min_length, nodes), -np.inf)
    return mature, young, entering, entering[:, 0].copy(), np.zeros((2, nodes))


@step
def _exp_or_zero(log_ratio: float) -> float:
    """Return an exponential, or 0 if it is negligible beside 1 or its argument is NaN."""
    return math.exp(log_ratio) if log_ratio > _NEGLIGIBLE else 0.0


@step
def _update_row(t: int, k: int, emission: Vector, chain: Stack, cells: Cells) -> float:
    """Take regime k's mature cells into time t, and return the largest of their scales."""
    mature, young, entering = cells[:3]
    start = t + 1 - len(young)
    if start < k * len(young):
        return -math.inf
    slot = start % len(young)
    ends = chain[ENDS, t, k]
    marks = chain[MARKS, t, k]
    matures_marked = chain[MATURES_MARKED, t, k]
    max_scale = -math.inf
    for j in range(len(emission)):
        scale = mature[_SCALE, k, j] + emission[j]
        marked = mature[_MARKED, k, j] * (1.0 - ends) + mature[_UNMARKED, k, j] * marks
        unmarked = mature[_UNMARKED, k, j] * (1.0 - marks)
        if marked + unmarked < _RESCALED and scale > -math.inf:
            total = marked + unmarked
            scale += math.log(total)
            marked = marked / total if total else 0.0
            unmarked = unmarked / total if total else 0.0
        maturing = entering[start, k] + young[slot, j]
        if maturing > scale:
            kept = _exp_or_zero(scale - maturing)
            added = 1.0
            scale = maturing
        else:
            kept = 1.0
            added = _exp_or_zero(maturing - scale)
        mature[_SCALE, k, j] = scale
        mature[_MARKED, k, j] = kept * marked + added * matures_marked
        mature[_UNMARKED, k, j] = kept * unmarked + added * (1.0 - matures_marked)
        max_scale = max(max_scale, scale)
    return max_scale


@step
def _add_row(t: int, k: int, max_scale: float, unit: float, chain: Stack, cells: Cells) -> None:
    """Add regime k's cells to the nodes' probabilities, in a log ``unit``, and let it end."""
    mature, _, entering, entering_total, probabilities = cells
    ends = chain[ENDS, t + 1, k]
    size = _exp_or_zero(max_scale - unit)
    marked_total = 0.0
    for j in range(mature.shape[2]):
        weight = _exp_or_zero(mature[_SCALE, k, j] - max_scale)
        marked = weight * mature[_MARKED, k, j]
        marked_total += marked
        probabilities[_FILTERED, j] += size * (marked + weight * mature[_UNMARKED, k, j])
        probabilities[_ENDING, j] += size * marked * ends
    if k + 1 < entering.shape[1] and marked_total * ends > 0.0:
        entering[t + 1, k + 1] = max_scale + math.log(marked_total * ends)
        entering_total[t + 1] = np.logaddexp(entering_total[t + 1], entering[t + 1, k + 1])


@step
def _update(
    t: int, emission: Vector, log_weights: Vector, chain: Stack, cells: Cells, max_scales: Vector
) -> float:
    """Take in the log density of y[t] at each node, and return log p(y[: t + 1])."""
    _, young, _, entering_total, probabilities = cells
    min_length, nodes = young.shape
    for j in range(nodes):
        young[t % min_length, j] = log_weights[j] if t else -math.inf if j else 0.0
    for slot in range(min_length):
        for j in range(nodes):
            young[slot, j] += emission[j]

    unit = -math.inf
    for k in range(len(max_scales)):
        max_scales[k] = _update_row(t, k, emission, chain, cells)
        unit = max(unit, max_scales[k])
    young_starts = range(max(t + 2 - min_length, 0), t + 1)
    for start in young_starts:
        for j in range(nodes):
            unit = max(unit, entering_total[start] + young[start % min_length, j])

    clear(probabilities)
    for k in range(len(max_scales)):
        if max_scales[k] > -math.inf:
            _add_row(t, k, max_scales[k], unit, chain, cells)
    for start in young_starts:
        for j in range(nodes):
            log_density = entering_total[start] + young[start % min_length, j]
            probabilities[_FILTERED, j] += _exp_or_zero(log_density - unit)
    total = probabilities[_FILTERED].sum()
    for j in range(nodes):
        probabilities[_FILTERED, j] /= total
        probabilities[_ENDING, j] /= total
    return unit + math.log(total)


@step
def _staying(probabilities: Matrix, j: int) -> float:
    """Return the probability that the last time's regime has node j, and goes on."""
    return max(probabilities[_FILTERED, j] - probabilities[_ENDING, j], 0.0)


@kernel
def forward_independent(
    emission: Matrix, log_weights: Vector, chain: Stack, min_length: int, uniforms: Vector
) -> tuple[Vector, Matrix, Indices]:
    """Filter responses whose log density at each time and node is ``emission`` (n, J).

    Returns
    -------
    log_density : (n,)
        Of each time, given the earlier ones.
    staying : (n, J)
        The probability, given the earlier times, that a regime with that node goes on.
    drawn : (n,)
        A node for each time given the data so far, chosen by ``uniforms``.
    """
    n, nodes = emission.shape
    cells = _empty_cells(chain, nodes, min_length)
    probabilities = cells[-1]
    max_scales = np.empty(chain.shape[2])
    log_density = np.empty(n)
    staying = np.zeros((n, nodes))
    staying[0, 0] = 1.0
    drawn = np.empty(n, np.int64)
    previous_total = 0.0
    for t in range(n):
        for j in range(nodes if t else 0):
            staying[t, j] = _staying(probabilities, j)
        total = _update(t, emission[t], log_weights, chain, cells, max_scales)
        log_density[t] = total - previous_total
        previous_total = total
        drawn[t] = pick(probabilities[_FILTERED], uniforms[t])
    return log_density, staying, drawn


@step
def _blend(gaussian: Matrix, other: Matrix, share: float) -> None:
    """Match the moments of a mixture in which another distribution has some share."""
    m = gaussian.shape[1]
    if share == 1.0:
        assign(gaussian, other)
        return
    for i in range(m):
        deviation = (1.0 - share) * (other[m, i] - gaussian[m, i])
        for j in range(m):
            gaussian[i, j] += share * (
                other[i, j] - gaussian[i, j] + deviation * (other[m, j] - gaussian[m, j])
            )
    for i in range(m):
        gaussian[m, i] += share * (other[m, i] - gaussian[m, i])


@step
def _inherit(gaussians: Stack, memory: Stack, weights: Vector, probabilities: Matrix) -> None:
    """Mix what the ending regimes leave into each node. The last row of each stack is workspace."""
    nodes = len(weights)
    ending = collapse(probabilities[_ENDING], gaussians[:nodes], gaussians[nodes])
    if not ending > 0.0:
        return
    clear(memory[nodes])
    for j in range(nodes):
        share = probabilities[_ENDING, j] / ending
        for i in range(memory.shape[1] if share else 0):
            for field in range(2):
                memory[nodes, i, field] += share * memory[j, i, field]
    for j in range(nodes):
        staying = _staying(probabilities, j)
        share = 1.0 - staying / (staying + ending * weights[j]) if staying else 1.0
        _blend(gaussians[j], gaussians[nodes], share)
        for i in range(memory.shape[1]):
            for field in range(2):
                kept = (1.0 - share) * memory[j, i, field] if staying else 0.0
                memory[j, i, field] = kept + share * memory[nodes, i, field]


@step
def _see(
    gaussian: Matrix,
    y: float,
    noise: float,
    marks: Matrix,
    design: Stack,
    row: int,
    i: int,
    gain: Stack,
) -> tuple[float, float, float, float]:
    """Condition on one element of a row.

    Returns its innovation, the variance of that at a weight of 1, its log density, and the expected
    square of its noise. Only a model with no states can have a censored row.
    """
    weight = marks[row, WEIGHT]
    weighted_noise = noise / weight
    error, variance = observe(gaussian, y, weighted_noise, design, row, i, gain)
    if marks[row, SIDE]:
        log_density = weight * log_upper_tail(marks[row, SIDE] * error / math.sqrt(noise))
    else:
        log_density = -0.5 * (LOG_2PI + math.log(variance) + error * error / variance)
        log_density += log_weighting(noise, weight)
    share = weighted_noise / variance
    square = (share * error) ** 2 + weighted_noise * (1.0 - share)
    return error, variance + (noise - weighted_noise), log_density, square


@kernel
def forward_linear(
    y: Stack,
    design: Stack,
    first_rows: Indices,
    marks: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Stack,
    first: Matrix,
    garch: Stack,
    corr: Stack,
    log_weights: Vector,
    chain: Stack,
    min_length: int,
    uniforms: Vector,
    in_full: bool,
) -> tuple[Vector, Matrix, Indices, Stacks, Stack, Stack, Matrix]:
    """Filter a linear model whose noise has the variance h = omega + alpha E z^2 + beta h.

    ``y`` (rows, J, p) is the data less each node's fixed effects. Time t has the rows from
    ``first_rows[t]`` until the next. Each row has the ``marks`` that `layout` lists.

    ``garch`` (J, p, 3) holds omega, alpha and beta. ``transition``, ``state_cov``, ``drift`` and
    ``corr`` lead with an axis of 1 or J nodes. ``first`` is the distribution of the first states.
    With p > 1, the last p states stand for the noise, and are 0 in those matrices.

    Returns
    -------
    log_density, staying, drawn
        As for `forward_independent`.
    innovations : (rows or 1, J, p, 3)
        ``in_full``, each element's innovation, its variance and its log density at each node, given
        the earlier ones.
    predictions : (rows or 1, J, 3)
        ``in_full``, the same for a row's first element given the earlier times alone.
    drawn_gaussians, drawn_variances : (n, size + 1, size) and (n, series * p)
        The filtered states and the noise's variances at the drawn node.
    """
    n = len(first_rows) - 1
    row_count, nodes, p = y.shape
    size = first.shape[1]
    cells = _empty_cells(chain, nodes, min_length)
    probabilities = cells[-1]
    max_scales = np.empty(chain.shape[2])
    weights = np.exp(log_weights)
    entries = nonzeros(transition)
    gaussians = np.zeros((nodes + 1, size + 1, size))
    variances = p * (int(marks[:, SERIES].max()) + 1)
    seen = np.zeros(variances)
    memory = np.zeros((nodes + 1, variances, 2))  # h and E z^2
    emission = np.empty(nodes)
    work = np.zeros((size + 1, size))
    unseen = np.zeros((size + 1, size))
    gain = np.empty((1, p, size))

    log_density = np.empty(n)
    staying = np.zeros((n, nodes))
    staying[0, 0] = 1.0
    drawn = np.empty(n, np.int64)
    innovations = np.zeros((row_count if in_full else 1, nodes, p, 3))
    predictions = np.zeros((row_count if in_full else 1, nodes, 3))
    drawn_gaussians = np.empty((n, size + 1, size))
    drawn_variances = np.empty((n, variances))
    previous_total = 0.0
    for t in range(n):
        if t:
            _inherit(gaussians, memory, weights, probabilities)
        for j in range(nodes):
            gaussian = gaussians[j]
            if t:
                staying[t, j] = _staying(probabilities, j)
                push = drift[at(len(drift), j), at(drift.shape[1], t - 1)]
                shock_cov = state_cov[at(len(state_cov), j)]
                predict(gaussian, entries, at(len(transition), j), shock_cov, push, work)
            else:
                assign(gaussian, first)
            node = j if t else 0
            for v in range(variances):
                i = v if p > 1 else 0
                coefficients = garch[node, i, 0], garch[node, i, 1], garch[node, i, 2]
                memory[j, v, 0] = next_variance(t, coefficients, memory[j, v, 1], memory[j, v, 0])
                memory[j, v, 1] = memory[j, v, 0]
                seen[v] = 0.0
                for other in range(i + 1 if p > 1 else 0):
                    product = math.sqrt(memory[j, i, 0] * memory[j, other, 0])
                    cov = corr[at(len(corr), j), i, other] * product
                    gaussian[size - p + i, size - p + other] = cov
                    gaussian[size - p + other, size - p + i] = cov

            for row in range(first_rows[t], first_rows[t + 1]):
                v = int(marks[row, SERIES])
                if t and marks[row, IS_FIRST]:
                    coefficients = garch[j, 0, 0], garch[j, 0, 1], garch[j, 0, 2]
                    memory[j, v, 0] = next_variance(0, coefficients, 0.0, 0.0)
                    memory[j, v, 1] = memory[j, v, 0]
                if not in_full or row == first_rows[t]:
                    continue
                assign(unseen, gaussian)
                noise = memory[j, v, 0]
                found = _see(unseen, y[row, j, 0], noise, marks, design, row, 0, gain)
                for field in range(3):
                    predictions[row, j, field] = found[field]

            total = 0.0
            for row in range(first_rows[t], first_rows[t + 1]):
                v = int(marks[row, SERIES])
                for i in range(p):
                    if math.isnan(y[row, j, i]):
                        continue
                    noise = memory[j, v, 0] if p == 1 else 0.0
                    found = _see(gaussian, y[row, j, i], noise, marks, design, row, i, gain)
                    total += found[2]
                    for field in range(3 if in_full else 0):
                        innovations[row, j, i, field] = found[field]
                    if p == 1:
                        weight = marks[row, WEIGHT]
                        memory[j, v, 1] = with_square(memory[j, v, 1], seen[v], found[3], weight)
                        seen[v] += weight
                for field in range(3 if in_full and row == first_rows[t] else 0):
                    predictions[row, j, field] = innovations[row, j, 0, field]
                for i in range(p if p > 1 else 0):
                    if not math.isnan(y[row, j, i]):
                        place = size - p + i
                        memory[j, i, 1] = gaussian[size, place] ** 2 + gaussian[place, place]
            emission[j] = total if total < math.inf else -math.inf

        total = _update(t, emission, log_weights, chain, cells, max_scales)
        log_density[t] = total - previous_total
        previous_total = total
        drawn[t] = pick(probabilities[_FILTERED], uniforms[t])
        assign(drawn_gaussians[t], gaussians[drawn[t]])
        for v in range(variances):
            drawn_variances[t, v] = memory[drawn[t], v, 0]
    return log_density, staying, drawn, innovations, predictions, drawn_gaussians, drawn_variances
