"""Reversible-jump moves over the number of regimes, their positions and their parameters.

Every move that changes the edges then assigns parameters by the same rule. An old and a new regime
that overlap each other more than any other may share their parameters. Every other new regime draws
its own from the atlas, and the reverse move would have drawn those of every other old one. Nothing
is transformed, so there is no Jacobian. Moves are chosen at random, so a sweep is reversible.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, routine, step
from bayes_gest.kernels.regimes.likelihood import (
    NORMALS_HELD,
    STATES_HELD,
    Problem,
    Regimes,
    adopt,
    copy,
    copy_path,
    evaluate,
    fill_row,
    log_prior,
    look_back,
    refilter,
)
from bayes_gest.kernels.regimes.paths import log_density_of_normals
from bayes_gest.kernels.regimes.proposals import (
    Atlas,
    back_substitute,
    draw_proposal,
    eliminate,
    locate,
    log_proposal,
    pick,
    precision,
    probability_of,
)
from bayes_gest.kernels.regimes.recut import Cuts, recut

# A pair of change points is born or dies together, as a brief episode needs.
BIRTH, PAIR_BIRTH, DEATH, PAIR_DEATH, SHIFT, RELOCATE, RECUT, COUNTED_RECUT = range(8)
REDRAW, WALK, SHARED, PATH = range(8, 12)
KINDS = {
    "birth": (BIRTH, PAIR_BIRTH),
    "death": (DEATH, PAIR_DEATH),
    "position": (SHIFT, RELOCATE),
    "recut": (RECUT, COUNTED_RECUT),
    "local": (REDRAW, WALK, SHARED),
    "path": (PATH,),
}

_WIDENING = 3

type Generator = np.random.Generator


class Plan(NamedTuple):
    """How moves are chosen. A birth must be as likely as its death."""

    moves: int
    """The length of a sweep."""
    kinds: Vector
    places: Vector
    """The cumulative probability of each move, and of each time as a new change point."""
    cuts: Cuts
    longest: int
    bursts: Vector
    """The most times in a block of a path that is redrawn, and each time's cumulative probability
    of having such a block laid over it."""
    centred: float
    """The share of the other moves that hold the path's states, and not its standard normals."""
    reversible: bool = True
    """False drops the proposal ratio, and so the posterior: the tests must notice that."""


class Record(NamedTuple):
    """What each sweep ended at, and how many of each move it tried and accepted."""

    n_regimes: Indices
    edges: Indices
    free: Stack
    log_posterior: Vector
    tried: Matrix
    accepted: Matrix


@step
def _random_index(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@step
def _window(
    time_cdf: Vector, t: int, side: int, min_length: int, scale: int
) -> tuple[float, float]:
    """Return the cdf at both ends of a window of times on one side of t."""
    near = t + side * min_length
    far = t + side * min_length * _WIDENING ** (scale + 1)
    last = len(time_cdf) - 1
    return time_cdf[min(max(min(near, far) - 1, 0), last)], time_cdf[min(max(near, far, 0), last)]


@step
def _scales(n: int, min_length: int) -> int:
    return max(int(math.log(n / min_length) / math.log(_WIDENING)), 1)


@step
def _log_pair_probability(min_length: int, time_cdf: Vector, left: int, right: int) -> float:
    """Return the log probability of proposing a pair of change points.

    Either end is drawn first, and the other from a window of any scale that reaches it.
    """
    total = 0.0
    scales = _scales(len(time_cdf), min_length)
    for scale in range(scales):
        if min_length <= right - left <= min_length * _WIDENING ** (scale + 1):
            for t, side in ((left, 1), (right, -1)):
                low, high = _window(time_cdf, t, side, min_length, scale)
                total += 0.5 / scales / (high - low)
    return math.log(total * probability_of(time_cdf, left) * probability_of(time_cdf, right))


@step
def _insert(new: Regimes, t: int) -> int:
    new.n_regimes[0] += 1
    j = new.n_regimes[0]
    while j > 1 and new.edges[j - 1] > t:
        new.edges[j] = new.edges[j - 1]
        j -= 1
    new.edges[j] = t
    return j


@step
def _remove(new: Regimes, j: int) -> int:
    t = new.edges[j]
    for i in range(j, new.n_regimes[0]):
        new.edges[i] = new.edges[i + 1]
    new.n_regimes[0] -= 1
    return t


@step
def _birth(min_length: int, time_cdf: Vector, pair: bool, new: Regimes, rng: Generator) -> float:
    """Add a change point, or two neighbours. Returns log q(death) / q(birth)."""
    count = new.n_regimes[0]
    t = pick(time_cdf, rng.random())
    if not pair:
        _insert(new, t)
        return -math.log(count * probability_of(time_cdf, t))
    side = 1 if rng.random() < 0.5 else -1
    scale = _random_index(_scales(len(time_cdf), min_length), rng)
    low, high = _window(time_cdf, t, side, min_length, scale)
    other = pick(time_cdf, low + (high - low) * rng.random())
    left = min(t, other)
    right = max(t, other)
    if _insert(new, left) + 1 != _insert(new, right) or low == high:
        return -math.inf
    return -math.log(count) - _log_pair_probability(min_length, time_cdf, left, right)


@step
def _death(min_length: int, time_cdf: Vector, pair: bool, new: Regimes, rng: Generator) -> float:
    """Undo `_birth`."""
    choices = new.n_regimes[0] - 1 - pair
    j = 1 + _random_index(choices, rng)
    t = _remove(new, j)
    if pair:
        return math.log(choices) + _log_pair_probability(min_length, time_cdf, t, _remove(new, j))
    return math.log(choices * probability_of(time_cdf, t))


@step
def _move_edges(
    problem: Problem, time_cdf: Vector, move: int, new: Regimes, rng: Generator
) -> float:
    """Change the edges. Returns log q(reverse) / q(forward), or minus infinity for no move."""
    count = new.n_regimes[0]
    min_length = problem.min_length
    log_ratio = 0.0
    born = (1, 2, 0, 0, 0, 1)[move]
    dead = (0, 0, 1, 2, 0, 1)[move]
    pair_born = born == 2
    pair_dead = dead == 2
    if move == RELOCATE and rng.random() < 0.5:
        # Two go and two come, each as neighbours or one by one.
        born = 2
        dead = 2
        pair_born = rng.random() < 0.7
        pair_dead = rng.random() < 0.7
    after = count + born - dead
    if count <= max(dead, move == SHIFT) or after >= len(problem.log_counts):
        return -math.inf
    if problem.log_counts[after] == -math.inf:
        return -math.inf
    for _ in range(dead - pair_dead):
        log_ratio += _death(min_length, time_cdf, pair_dead, new, rng)
    for _ in range(born - pair_born):
        log_ratio += _birth(min_length, time_cdf, pair_born, new, rng)
    if move == SHIFT:
        j = 1 + _random_index(count - 1, rng)
        distance = int((new.edges[j + 1] - new.edges[j - 1]) ** (rng.random() ** 1.5))
        new.edges[j] += distance if rng.random() < 0.5 else -distance
    return log_ratio


@step
def _has_room(problem: Problem, new: Regimes) -> bool:
    """Tell whether every regime is long enough."""
    shortest = len(problem.data)
    for r in range(new.n_regimes[0]):
        shortest = min(shortest, new.edges[r + 1] - new.edges[r])
    return shortest >= problem.min_length


@step
def _most_overlapped(regimes: Regimes, start: int, stop: int) -> tuple[int, int]:
    """Return the regime that has the most of some times, and how many it has."""
    edges = regimes.edges
    best = 0
    longest = 0
    r = pick(edges[: regimes.n_regimes[0] + 1], start) - 1
    while edges[r] < stop:
        length = min(stop, edges[r + 1]) - max(start, edges[r])
        if length > longest:
            best = r
            longest = length
        r += 1
    return best, longest


@step
def _partner(regimes: Regimes, r: int, other: Regimes, overlap: float) -> int:
    """Return the regime of ``other`` with which regime r shares its parameters, or -1.

    They must have at least the share ``overlap`` of their times in common.
    """
    start = regimes.edges[r]
    stop = regimes.edges[r + 1]
    # Most regimes are as they were, and stand as far from one end of the list as before.
    for j in (r, r + other.n_regimes[0] - regimes.n_regimes[0]):
        if 0 <= j < other.n_regimes[0] and other.edges[j] == start and other.edges[j + 1] == stop:
            return j
    j, common = _most_overlapped(other, start, stop)
    first = other.edges[j]
    last = other.edges[j + 1]
    if common < overlap * (max(stop, last) - min(start, first)):
        return -1
    return j if _most_overlapped(regimes, first, last)[0] == r else -1


@step
def _log_atlas_density(
    problem: Problem,
    atlas: Atlas,
    regimes: Regimes,
    r: int,
    draw: bool,
    work: Stack,
    rng: Generator,
) -> float:
    """Return the atlas's log density at a regime's parameters, which ``draw`` first replaces."""
    n_switching = problem.switching
    free = regimes.free[r]
    root = work[0]
    mean = work[-1, 0]
    locate(atlas, regimes.edges[r], regimes.edges[r + 1], n_switching, free, root, mean)
    if draw:
        draw_proposal(atlas, n_switching, root, mean, free, rng)
        fill_row(problem, regimes, r)
    return log_proposal(atlas, n_switching, root, mean, free)


@step
def _draw_step_scale(size: int, rng: Generator) -> float:
    """Draw a random-walk scale around the optimum for a normal target, in place of tuning."""
    return 2.38 / math.sqrt(size) * math.exp(0.6 * rng.standard_normal() - 0.2)


@step
def _draw_step(
    atlas: Atlas, root: Matrix, first: int, last: int, x: Vector, rng: Generator
) -> None:
    """Draw a symmetric step in some unconstrained parameters, whose precision has this root."""
    spread = _draw_step_scale(last - first, rng)
    for i in range(len(x)):
        x[i] = spread * rng.standard_normal() if first <= i < last else 0.0
    back_substitute(root, x, first, last, last)
    if rng.random() < 0.3:
        # One parameter alone, at any scale up to its prior's, reaches tails that a normal lacks.
        chosen = first + _random_index(last - first, rng)
        for i in range(first, last):
            x[i] = 0.0
        least = 1.0 / root[chosen, chosen]
        x[chosen] = least * (3 * atlas.width[chosen] / least) ** rng.random() ** 2
        x[chosen] *= rng.standard_normal()


@step
def _move_shared(problem: Problem, atlas: Atlas, new: Regimes, work: Stack, rng: Generator) -> None:
    """Step in the shared parameters, and move the switching ones by their regression on those."""
    n_switching = problem.switching
    size = len(atlas.width)
    count = new.n_regimes[0]
    total = work[-2]
    x = work[-1, 0]
    for r in range(count):
        precision(atlas, new.edges[r], new.edges[r + 1], n_switching, size, work[r])
    for i in range(n_switching, size):
        for j in range(n_switching, i + 1):
            total[i, j] = 1.0 / atlas.width[i] ** 2 if i == j else 0.0
            for r in range(count):
                total[i, j] += work[r, i, j]
    eliminate(total, n_switching, size, size)
    _draw_step(atlas, total, n_switching, size, x, rng)
    for r in range(count):
        for i in range(n_switching):
            x[i] = 0.0
        back_substitute(work[r], x, 0, n_switching, size)
        for i in range(size):
            new.free[r, i] += x[i]
        fill_row(problem, new, r)


@step
def _move_parameters(
    problem: Problem,
    atlas: Atlas,
    move: int,
    old: Regimes,
    new: Regimes,
    work: Stack,
    rng: Generator,
) -> tuple[float, int, int]:
    """Give the new regimes their parameters. Returns the log ratio, and the times that changed."""
    n = len(problem.data)
    n_switching = problem.switching
    # A regime's own parameters usually suit it still after a shift, and half the time otherwise.
    overlap = 0.0 if rng.random() < (0.9 if move == SHIFT else 0.5) else 1.0
    if move in (RECUT, COUNTED_RECUT):
        overlap = 1.0 - 0.6 * rng.random()
    log_ratio = 0.0
    first = n
    last = 0
    chosen = _random_index(old.n_regimes[0], rng) if move in (REDRAW, WALK) else -1
    for r in range(new.n_regimes[0]):
        start = new.edges[r]
        stop = new.edges[r + 1]
        j = _partner(new, r, old, overlap)
        copy(new.free[r], old.free[max(j, 0)])
        copy(new.rows[r], old.rows[max(j, 0)])
        if r == chosen and move == WALK:
            precision(atlas, start, stop, n_switching, n_switching, work[0])
            _draw_step(atlas, work[0], 0, n_switching, work[-1, 0], rng)
            for i in range(n_switching):
                new.free[r, i] += work[-1, 0, i]
            fill_row(problem, new, r)
        elif r == chosen or j < 0:
            log_ratio -= _log_atlas_density(problem, atlas, new, r, True, work, rng)
        else:
            if start < old.edges[j]:
                first = min(first, start)
                last = max(last, old.edges[j])
            if stop > old.edges[j + 1]:
                first = min(first, old.edges[j + 1])
                last = max(last, stop)
            continue
        first = min(first, start)
        last = max(last, stop)
    for j in range(old.n_regimes[0]):
        if (j == chosen and move == REDRAW) or _partner(old, j, new, overlap) < 0:
            log_ratio += _log_atlas_density(problem, atlas, old, j, False, work, rng)
    if move == SHARED:
        _move_shared(problem, atlas, new, work, rng)
        first = 0
        last = n
    return log_ratio, min(first, last), last


@step
def _move_path(problem: Problem, plan: Plan, new: Regimes, rng: Generator) -> tuple[int, int]:
    """Redraw the standard normals of a block of times, wholly or in part, and return the block.

    The step is reversible under their prior (preconditioned Crank-Nicolson), so only the weights
    enter the acceptance ratio.
    """
    n = len(new.path)
    length = 1 + int(plan.longest * rng.random() ** 2)
    first = pick(plan.bursts, rng.random()) - _random_index(length, rng)
    last = min(first + length, n)
    first = max(first, 0)
    n_shocks = problem.layout[-2]
    n_start_shocks = problem.layout[-1]
    if not n_shocks:  # the first time's shocks make the whole path
        first = 0
        last = 1
    fresh = min(2.0 * rng.random(), 1.0)
    kept = math.sqrt(1.0 - fresh * fresh)
    for t in range(first, last):
        for j in range(n_shocks if t else n_start_shocks):
            new.path[t, j] = kept * new.path[t, j] + fresh * rng.standard_normal()
    return first, last


@routine
def run_sweeps(
    problem: Problem,
    atlas: Atlas,
    plan: Plan,
    old: Regimes,
    new: Regimes,
    work: Stack,
    record: Record,
    rng: Generator,
) -> None:
    """Fill the record with sweeps from ``old``. ``new`` and ``work`` are workspace."""
    evaluate(problem, old)
    for sweep in range(len(record.n_regimes)):
        copy_path(new, old, 0, len(old.path))
        old_prior = log_prior(problem, old)
        for _ in range(plan.moves):
            move = pick(plan.kinds, rng.random())
            record.tried[sweep, move] += 1
            new.n_regimes[0] = old.n_regimes[0]
            for r in range(old.n_regimes[0] + 1):
                new.edges[r] = old.edges[r]
            log_ratio = 0.0
            if move < RECUT:
                log_ratio = _move_edges(problem, plan.places, move, new, rng)
            elif move < REDRAW:
                log_ratio = recut(plan.cuts, move == COUNTED_RECUT, old, new, rng)
            if log_ratio == -math.inf or not _has_room(problem, new):
                continue
            parameter_log_ratio, first, last = _move_parameters(
                problem, atlas, move, old, new, work, rng
            )
            new_prior = log_prior(problem, new)
            log_ratio = (log_ratio + parameter_log_ratio) * plan.reversible + new_prior - old_prior
            if not math.isfinite(log_ratio):
                continue
            new.held[0] = NORMALS_HELD
            if move == PATH:
                first, last = _move_path(problem, plan, new, rng)
            elif len(new.path):
                first = look_back(problem, old, new, first, last)
                if rng.random() < plan.centred:
                    new.held[0] = STATES_HELD
            likelihood_change, start, stop = refilter(problem, old, new, first, last)
            if new.held[0] == STATES_HELD:
                log_ratio += log_density_of_normals(new.path, start, stop)
                log_ratio -= log_density_of_normals(old.path, start, stop)
            log_ratio += problem.power * likelihood_change
            if math.isfinite(log_ratio) and log_ratio > math.log(rng.random()):
                adopt(old, new, start, stop)
                old_prior = new_prior
                record.accepted[sweep, move] += 1
            else:
                copy_path(new, old, start, stop)
        # Filter afresh, so that the errors of stopping `refilter` early do not build up.
        record.log_posterior[sweep] = evaluate(problem, old)
        count = record.n_regimes[sweep] = old.n_regimes[0]
        for r in range(len(old.free)):
            record.edges[sweep, r] = old.edges[r] if r < count else 0
            copy(record.free[sweep, r], old.free[min(r, count - 1)])
