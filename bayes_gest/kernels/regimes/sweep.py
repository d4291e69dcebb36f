"""Reversible-jump moves over the number of regimes, their positions and their parameters.

A move that changes the edges is finished in one way. An old and a new regime that overlap each
other more than any other may share their parameters. Every other new regime draws its own from
the atlas, and the reverse move would have drawn those of every other old one. Nothing is
transformed, so there is no Jacobian. Moves are chosen at random, so a sweep is reversible.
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
    chance,
    draw_proposal,
    eliminate,
    locate,
    log_proposal,
    pick,
    precision,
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
    """The cumulative chance of each move, and of each time as a new change point."""
    cuts: Cuts
    longest: int
    bursts: Vector
    """The most times in a block of a path that is redrawn, and each time's cumulative chance of
    having one laid over it."""
    centred: float
    """The share of the other moves that hold the path's states, and not its normal numbers."""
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
def _below(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@step
def _window(places: Vector, t: int, side: int, shortest: int, scale: int) -> tuple[float, float]:
    """Return the cumulative chances that bound the places on one side of t, up to some distance."""
    near = t + side * shortest
    far = t + side * shortest * _WIDENING ** (scale + 1)
    last = len(places) - 1
    return places[min(max(min(near, far) - 1, 0), last)], places[min(max(near, far, 0), last)]


@step
def _scales(n: int, shortest: int) -> int:
    return max(int(math.log(n / shortest) / math.log(_WIDENING)), 1)


@step
def _log_pair_chance(shortest: int, places: Vector, left: int, right: int) -> float:
    """Either end is drawn first, and the other from a window of any scale that reaches it."""
    total = 0.0
    scales = _scales(len(places), shortest)
    for scale in range(scales):
        if shortest <= right - left <= shortest * _WIDENING ** (scale + 1):
            for t, side in ((left, 1), (right, -1)):
                low, high = _window(places, t, side, shortest, scale)
                total += 0.5 / scales / (high - low)
    return math.log(total * chance(places, left) * chance(places, right))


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
def _birth(shortest: int, places: Vector, pair: bool, new: Regimes, rng: Generator) -> float:
    """Add a change point, or two neighbours. Returns log q(death) / q(birth)."""
    count = new.n_regimes[0]
    t = pick(places, rng.random())
    if not pair:
        _insert(new, t)
        return -math.log(count * chance(places, t))
    side = 1 if rng.random() < 0.5 else -1
    scale = _below(_scales(len(places), shortest), rng)
    low, high = _window(places, t, side, shortest, scale)
    other = pick(places, low + (high - low) * rng.random())
    left = min(t, other)
    right = max(t, other)
    if _insert(new, left) + 1 != _insert(new, right) or low == high:
        return -math.inf
    return -math.log(count) - _log_pair_chance(shortest, places, left, right)


@step
def _death(shortest: int, places: Vector, pair: bool, new: Regimes, rng: Generator) -> float:
    """Undo `_birth`."""
    choices = new.n_regimes[0] - 1 - pair
    j = 1 + _below(choices, rng)
    t = _remove(new, j)
    if pair:
        return math.log(choices) + _log_pair_chance(shortest, places, t, _remove(new, j))
    return math.log(choices * chance(places, t))


@step
def _move_edges(problem: Problem, places: Vector, move: int, new: Regimes, rng: Generator) -> float:
    """Change the edges. Returns log q(back) / q(forth), or minus infinity if they cannot be."""
    count = new.n_regimes[0]
    shortest = problem.min_length
    ratio = 0.0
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
        ratio += _death(shortest, places, pair_dead, new, rng)
    for _ in range(born - pair_born):
        ratio += _birth(shortest, places, pair_born, new, rng)
    if move == SHIFT:
        j = 1 + _below(count - 1, rng)
        distance = int((new.edges[j + 1] - new.edges[j - 1]) ** (rng.random() ** 1.5))
        new.edges[j] += distance if rng.random() < 0.5 else -distance
    return ratio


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
def _partner(own: Regimes, r: int, other: Regimes, overlap: float) -> int:
    """Return the regime of ``other`` with which regime r shares its parameters, or -1.

    They must have at least the share ``overlap`` of their times in common.
    """
    start = own.edges[r]
    stop = own.edges[r + 1]
    # Most regimes are as they were, and stand as far from one end of the list as before.
    for j in (r, r + other.n_regimes[0] - own.n_regimes[0]):
        if 0 <= j < other.n_regimes[0] and other.edges[j] == start and other.edges[j + 1] == stop:
            return j
    j, common = _most_overlapped(other, start, stop)
    first = other.edges[j]
    last = other.edges[j + 1]
    if common < overlap * (max(stop, last) - min(start, first)):
        return -1
    return j if _most_overlapped(own, first, last)[0] == r else -1


@step
def _weigh(
    problem: Problem,
    atlas: Atlas,
    regimes: Regimes,
    r: int,
    draw: bool,
    work: Stack,
    rng: Generator,
) -> float:
    """Return the atlas's log density at a regime's parameters, which ``draw`` first replaces."""
    own = problem.switching
    free = regimes.free[r]
    root = work[0]
    mean = work[-1, 0]
    locate(atlas, regimes.edges[r], regimes.edges[r + 1], own, free, root, mean)
    if draw:
        draw_proposal(atlas, own, root, mean, free, rng)
        fill_row(problem, regimes, r)
    return log_proposal(atlas, own, root, mean, free)


@step
def _spread(size: int, rng: Generator) -> float:
    """Draw a random walk's step around the best for a normal law. Its range replaces tuning."""
    return 2.38 / math.sqrt(size) * math.exp(0.6 * rng.standard_normal() - 0.2)


@step
def _draw_step(
    atlas: Atlas, root: Matrix, first: int, last: int, x: Vector, rng: Generator
) -> None:
    """Draw a symmetric step in some free numbers, whose precision has this root."""
    spread = _spread(last - first, rng)
    for i in range(len(x)):
        x[i] = spread * rng.standard_normal() if first <= i < last else 0.0
    back_substitute(root, x, first, last, last)
    if rng.random() < 0.3:
        # One number alone, at any scale up to its prior's, reaches tails that no normal law has.
        chosen = first + _below(last - first, rng)
        for i in range(first, last):
            x[i] = 0.0
        least = 1.0 / root[chosen, chosen]
        x[chosen] = least * (3 * atlas.width[chosen] / least) ** rng.random() ** 2
        x[chosen] *= rng.standard_normal()


@step
def _move_shared(problem: Problem, atlas: Atlas, new: Regimes, work: Stack, rng: Generator) -> None:
    """Step in the shared numbers, and take each regime's own along their regression on them."""
    own = problem.switching
    size = len(atlas.width)
    count = new.n_regimes[0]
    total = work[-2]
    x = work[-1, 0]
    for r in range(count):
        precision(atlas, new.edges[r], new.edges[r + 1], own, size, work[r])
    for i in range(own, size):
        for j in range(own, i + 1):
            total[i, j] = 1.0 / atlas.width[i] ** 2 if i == j else 0.0
            for r in range(count):
                total[i, j] += work[r, i, j]
    eliminate(total, own, size, size)
    _draw_step(atlas, total, own, size, x, rng)
    for r in range(count):
        for i in range(own):
            x[i] = 0.0
        back_substitute(work[r], x, 0, own, size)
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
    own = problem.switching
    # A regime's own parameters usually suit it still after a shift, and half the time otherwise.
    overlap = 0.0 if rng.random() < (0.9 if move == SHIFT else 0.5) else 1.0
    if move in (RECUT, COUNTED_RECUT):
        overlap = 1.0 - 0.6 * rng.random()
    ratio = 0.0
    first = n
    last = 0
    chosen = _below(old.n_regimes[0], rng) if move in (REDRAW, WALK) else -1
    for r in range(new.n_regimes[0]):
        start = new.edges[r]
        stop = new.edges[r + 1]
        j = _partner(new, r, old, overlap)
        copy(new.free[r], old.free[max(j, 0)])
        copy(new.rows[r], old.rows[max(j, 0)])
        if r == chosen and move == WALK:
            precision(atlas, start, stop, own, own, work[0])
            _draw_step(atlas, work[0], 0, own, work[-1, 0], rng)
            for i in range(own):
                new.free[r, i] += work[-1, 0, i]
            fill_row(problem, new, r)
        elif r == chosen or j < 0:
            ratio -= _weigh(problem, atlas, new, r, True, work, rng)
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
            ratio += _weigh(problem, atlas, old, j, False, work, rng)
    if move == SHARED:
        _move_shared(problem, atlas, new, work, rng)
        first = 0
        last = n
    return ratio, min(first, last), last


@step
def _move_path(problem: Problem, plan: Plan, new: Regimes, rng: Generator) -> tuple[int, int]:
    """Redraw the normal numbers of a block of times, wholly or in part, and return the block.

    The step is reversible under their prior (Crank-Nicolson), so only the weights judge it.
    """
    n = len(new.path)
    length = 1 + int(plan.longest * rng.random() ** 2)
    first = pick(plan.bursts, rng.random()) - _below(length, rng)
    first, last = max(first, 0), min(first + length, n)
    later = problem.layout[-2]
    starting = problem.layout[-1]
    if not later:  # the first time's shocks make the whole path
        first = 0
        last = 1
    fresh = min(2.0 * rng.random(), 1.0)
    kept = math.sqrt(1.0 - fresh * fresh)
    for t in range(first, last):
        for j in range(later if t else starting):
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
    """Fill the record with sweeps from ``old``. ``new`` and ``work`` are room to work in."""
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
            ratio = 0.0
            if move < RECUT:
                ratio = _move_edges(problem, plan.places, move, new, rng)
            elif move < REDRAW:
                ratio = recut(plan.cuts, move == COUNTED_RECUT, old, new, rng)
            if ratio == -math.inf or not _has_room(problem, new):
                continue
            drawn, first, last = _move_parameters(problem, atlas, move, old, new, work, rng)
            new_prior = log_prior(problem, new)
            ratio = (ratio + drawn) * plan.reversible + new_prior - old_prior
            if not math.isfinite(ratio):
                continue
            new.held[0] = NORMALS_HELD
            if move == PATH:
                first, last = _move_path(problem, plan, new, rng)
            elif len(new.path):
                first = look_back(problem, old, new, first, last)
                if rng.random() < plan.centred:
                    new.held[0] = STATES_HELD
            gain, start, stop = refilter(problem, old, new, first, last)
            if new.held[0] == STATES_HELD:
                ratio += log_density_of_normals(new.path, start, stop)
                ratio -= log_density_of_normals(old.path, start, stop)
            ratio += problem.power * gain
            if math.isfinite(ratio) and ratio > math.log(rng.random()):
                adopt(old, new, start, stop)
                old_prior = new_prior
                record.accepted[sweep, move] += 1
            else:
                copy_path(new, old, start, stop)
        # Filtering afresh keeps what early stops leave out from building up.
        record.log_posterior[sweep] = evaluate(problem, old)
        count = record.n_regimes[sweep] = old.n_regimes[0]
        for r in range(len(old.free)):
            record.edges[sweep, r] = old.edges[r] if r < count else 0
            copy(record.free[sweep, r], old.free[min(r, count - 1)])
