"""Warm up and run chains of WALNUTS, the NUTS that subdivides its leapfrog steps.

The warm-up shows how well orbits mix, and so what should take the place of most of them: turns of a
fixed angle in a round posterior, and independent proposals in a small and awkward one. The choice
is made before the first draw is kept, and each kind of transition keeps the posterior.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.inference.mixture import StudentMixture
from bayes_gest.inference.nuts.callback import in_c
from bayes_gest.inference.nuts.proposals import NO_PROPOSALS, TRIALS, learn_proposal, propose
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.kernels.walnuts import (
    CURRENT,
    GRADIENT,
    LARGEST_STEP,
    ORBIT,
    POINTS,
    POSITION,
    PROPOSALS,
    STATS,
    TURN,
    Turn,
    Workspace,
    run_transitions,
)
from bayes_gest.progress import progress

_TARGET_ACCEPT = 0.85
_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.8)
"""The shares of the warm-up at which the scales are set anew."""
_LEAST_WINDOW = 10
"""Fewer orbits than this say too little about the posterior's shape."""
_QUARTER_TURN = Turn(np.pi / 2, 1)
_QUARTER_TURN_MARGIN = 2 / 3
"""At the default target this allows a tenth of quarter turns to be rejected. With more, turns of
three steps give as many effective draws for each gradient."""
_BLOCK = 2**16
"""About how many numbers are drawn in one call of the kernel, which holds them all."""
_MOST_STARTS = 100
_STAT_TYPES = {"diverging": bool, "reached_max_treedepth": bool, "tree_depth": int, "n_steps": int}
_DIVERGING = STATS.index("diverging")
_N_STEPS = STATS.index("n_steps")
_STEP_SIZE = STATS.index("step_size")
_ACCEPTANCE = STATS.index("acceptance_rate")

_ORBIT_EVERY = 8
"""Among turns, one transition in this many is an orbit, which can pass where they cannot."""
_LONG_TURN = 2.3
"""Past a quarter turn, to get along a tail, and short of a half turn, which would keep a draw's
distance from the centre."""
_STEP_IN_TURN = 0.8
"""A turn's steps are shorter than an orbit's, since it has no other point to fall back on."""
_FEWEST_IN_TURN = 3
_LEAST_SETTLED = 100
"""Fewer draws from the warm-up's later part say too little about how the chains mix."""
_ROUND = 0.35
"""The autocorrelation below which no parameter has needed an orbit's length."""
_AWKWARD = 12.0
"""The gradients for each effective draw above which proposals may do better than orbits."""
_SHORT_STEP = 0.66
"""Shorter steps are a sign of arms that the warm-up may not have entered."""
_MOST_PROPOSED = 16
"""With more parameters, a mixture would need too many trials."""
_ORBIT_AMONG_PROPOSALS = 4
"""Among proposals, one transition in this many is an orbit."""

_FEW_STATES = 30
_HALF_TURN = 2.9
_FEWEST_STEPS = 4
"""A half turn of three steps is rejected too often."""
_MOST_STEPS = 16


class NutsRun(NamedTuple):
    """Static parameters (chain, draw, static), and each chain's standard normals (draw, latent)."""

    x: Array
    z: list[Array]
    stats: dict[str, Array]


class Interleaving(NamedTuple):
    """NUTS within Gibbs: a move of another kind comes before each orbit."""

    moving: Array
    """The indices of the coordinates that an orbit moves, the static ones first."""
    make_move: Callable[[Rng], Callable[[Array], Array]]
    """Makes one chain's move, which takes a point to the next and keeps the posterior."""


class _Walker:
    """One chain from the point ``x``, whose orbits change the ``moving`` coordinates.

    It ends early if ``stop[0]`` is set.
    """

    def __init__(
        self, target: Target, x: Array, moving: Array, sampling: Sampling, rng: Rng, stop: Array
    ) -> None:
        address, self._table = in_c(target)
        self._work = Workspace(
            density=address,
            data=self._table.ctypes.data,
            scale=np.ones(len(moving)),
            points=np.zeros((POINTS, 3, len(moving))),
            log_densities=np.zeros(POINTS),
            calls=np.zeros(1),
            stop=stop,
            moving=moving.astype(np.int64),
            whole=np.zeros((2, len(x))),
        )
        self._target = target
        self._sampling = sampling
        self._rng = rng
        self._step_size = 1.0
        self._turn: Turn | None = None
        self.proposal: StudentMixture | None = None
        """What to propose from between orbits, if anything."""
        self._target_accept = sampling.target_accept or _TARGET_ACCEPT
        self._tune = sampling.tune or 0
        self.stats = np.zeros((self._tune + sampling.length, len(STATS)))
        """A row for each orbit, the warm-up's first. It is 0 until the orbit has been taken."""
        self._done = 0
        self._go_to(x)

    def sample(self, static: int) -> tuple[Array, Array]:
        """Return the static parameters and standard normals of the kept draws."""
        count = self._sampling.draws
        width = self._work.whole.shape[1]
        x = np.empty((count, static))
        # Whitened states are most of a fit's memory, and seven digits of them lose nothing.
        z = np.empty((count, width - static), np.float32)
        for rows in _blocks(np.arange(count), width * self._sampling.thin):
            x[rows], z[rows] = np.split(self._thinned(len(rows)), [static], axis=1)
        return x, z

    def warm_up(self, static: int) -> Array:
        """Adapt the step size throughout, and the scales after each window but the last.

        Returns the static parameters of the last two windows, by when the chain has settled.
        """
        gains = 1.5 / np.sqrt(5.0 + np.arange(self._tune))
        ends = [int(share * self._tune) for share in _WINDOWS]
        windows = []
        for first, last in pairwise(ends):
            windows.append(self._adapt_scales(gains[first:last], static))
            self._choose_step(self._step_size)
        settled = [windows[-1]]
        for block in _blocks(gains[ends[-1] :], len(self._work.scale)):
            settled.append(self._transitions(block)[:, 0, :static] * self._work.scale[:static])
        if self._tune:
            # The average of the step sizes is steadier than the last of them.
            step_sizes = self.stats[ends[-1] : self._tune, _STEP_SIZE]
            self._choose_step(float(np.exp(np.log(step_sizes).mean())))
        return np.concatenate(settled)

    def _choose_step(self, adapted: float) -> None:
        so_far = self.stats[: self._done]
        is_normal = len(so_far) >= 2 * _LEAST_WINDOW and self._suits_quarter_turns(so_far)
        self._turn = _QUARTER_TURN if is_normal else None
        self._step_size = min(adapted, LARGEST_STEP)

    def take_long_turns(self) -> None:
        """Replace most orbits by turns, unless they are quarter turns already."""
        steps = max(round(_LONG_TURN / (_STEP_IN_TURN * self._step_size)), _FEWEST_IN_TURN)
        self._turn = self._turn or Turn(_LONG_TURN, steps)

    def _suits_quarter_turns(self, stats: Array) -> bool:
        """Tell whether quarter turns would be rejected clearly less often than the target allows.

        A rejected one repeats a draw, where a longer orbit has other points to choose from.
        Rejections grow as tan(h / 2)^2 with the step size h, which is 1 at a quarter turn.
        """
        rejections = (1 - stats[:, _ACCEPTANCE]) / np.tan(stats[:, _STEP_SIZE] / 2) ** 2
        return bool(rejections.mean() < _QUARTER_TURN_MARGIN * (1 - self._target_accept))

    def _adapt_scales(self, gains: Array, static: int) -> Array:
        """Take a window of orbits, fit the scales to it, and return its static parameters."""
        visited = [np.zeros((0, static))]
        size = len(self._work.scale)
        count = len(gains)
        sums = np.zeros((2, size))
        squares = np.zeros((2, size))
        for block in _blocks(gains, size):
            draws = self._transitions(block)
            visited.append(draws[:, 0, :static] * self._work.scale[:static])
            sums += draws.sum(axis=0)
            squares += (draws**2).sum(axis=0)
        if count >= _LEAST_WINDOW:
            # In a chain that is stuck, rounding can take a sum of squares below 0.
            spread = np.maximum(squares - sums**2 / count, 0.0)
            variances = (spread + 2) / (count + 2)  # the old scales count as two draws
            x = self._point()
            self._work.scale[:] *= self._scales(*variances)
            self._go_to(x)
        return np.concatenate(visited)

    def _scales(self, draw_variances: Array, gradient_variances: Array) -> Array:
        """For a normal distribution these are its standard deviations, from any two draws."""
        return np.asarray((draw_variances / gradient_variances) ** 0.25)

    def _point(self) -> Array:
        work = self._work
        x = work.whole[0].copy()
        x[work.moving] = work.points[CURRENT, POSITION] * work.scale
        return np.asarray(x)

    def _go_to(self, x: Array) -> None:
        work = self._work
        work.log_densities[CURRENT], gradient = self._target(x)
        work.whole[0] = x
        work.points[CURRENT, POSITION] = x[work.moving] / work.scale
        work.points[CURRENT, GRADIENT] = gradient[work.moving] * work.scale

    def _momenta(self, count: int) -> Array:
        return self._rng.standard_normal((count, len(self._work.scale)))

    def _next_stats(self, count: int) -> Array:
        self._done += count
        return self.stats[self._done - count : self._done]

    def _kinds(self, count: int) -> Array:
        """Say which kind each of the next transitions is."""
        numbers = self._done + 1 + np.arange(count)
        if self.proposal is not None:
            return np.where(numbers % _ORBIT_AMONG_PROPOSALS, PROPOSALS, ORBIT)
        if self._turn is None or self._turn is _QUARTER_TURN:
            return np.full(count, ORBIT if self._turn is None else TURN)
        return np.where(numbers % _ORBIT_EVERY, TURN, ORBIT)

    def _transitions(self, gains: Array) -> Array:
        """Move once for each gain. Returns positions and gradients, in units of the scales."""
        draws = np.empty((len(gains), 2, len(self._work.scale)))
        kinds = self._kinds(len(gains))
        proposals = NO_PROPOSALS
        if self.proposal is not None:
            count = int(np.count_nonzero(kinds == PROPOSALS))
            proposals = propose(self.proposal, self._work.scale, count, self._rng)
        self._step_size = run_transitions(
            self._work,
            self._step_size,
            self._target_accept,
            gains,
            kinds,
            self._turn or _QUARTER_TURN,
            proposals,
            self._momenta(len(gains)),
            self._rng,
            draws,
            self._next_stats(len(gains)),
        )
        if self._work.stop[0]:
            raise InterruptedError
        return draws

    def _thinned(self, count: int) -> Array:
        thin = self._sampling.thin
        return self._transitions(np.zeros(count * thin))[::thin, 0] * self._work.scale


class _InterleavedWalker(_Walker):
    """A chain whose orbits move some of the coordinates, and take turns with another move.

    With few coordinates, most orbits after the warm-up give way to half a turn of fixed steps. That
    costs less, and reflects the point about the conditional's centre. Such overrelaxation lets a
    Gibbs chain keep its direction, where independent draws would make a random walk.
    """

    def __init__(
        self,
        target: Target,
        x: Array,
        moving: Array,
        sampling: Sampling,
        rng: Rng,
        stop: Array,
        *,
        move: Callable[[Array], Array],
        has_few_states: bool,
    ) -> None:
        super().__init__(target, x, moving, sampling, rng, stop)
        self._move = move
        self._has_few_states = has_few_states

    def _scales(self, draw_variances: Array, gradient_variances: Array) -> Array:
        if self._has_few_states:
            # The draws vary more than the conditional, whose curvature is the gradients' variance.
            return np.asarray(gradient_variances**-0.5)
        return super()._scales(draw_variances, gradient_variances)

    def _suits_quarter_turns(self, stats: Array) -> bool:
        return False

    def _transitions(self, gains: Array) -> Array:
        draws = np.empty((len(gains), 2, len(self._work.scale)))
        for k in range(len(gains)):
            self._go_to(self._move(self._point()))
            draws[k] = super()._transitions(gains[k : k + 1])[0]
        return draws

    def _half_turn(self) -> Turn:
        steps = min(max(round(0.8 * _HALF_TURN / self._step_size), _FEWEST_STEPS), _MOST_STEPS)
        return Turn(min(_HALF_TURN, 1.5 * steps * self._step_size), steps, np.inf)

    def _thinned(self, count: int) -> Array:
        self._turn = self._half_turn() if self._has_few_states else None
        draws = np.empty((count, self._work.whole.shape[1]))
        for draw in draws:
            self._transitions(np.zeros(self._sampling.thin))
            draw[:] = self._point()
        return draws


def _blocks(items: Array, width: int) -> list[Array]:
    """Split items, each of which draws ``width`` numbers, into calls of the kernel."""
    length = max(_BLOCK // width, 1)
    return [items[first : first + length] for first in range(0, len(items), length)]


def _first_point(target: Target, start: Callable[[int], Array], rng: Rng) -> Array:
    for seed in rng.integers(2**62, size=_MOST_STARTS):
        x = start(int(seed))
        value, gradient = target(x)
        if np.isfinite(value + gradient.sum()):
            return x
    raise NumericalError("The sampler found no starting point with a finite density.")


def _report(walkers: list[_Walker], tune: int) -> tuple[int, str]:
    """Return how many orbits have been taken, and a note of divergences after the warm-up."""
    done = sum(np.count_nonzero(walker.stats[:, _N_STEPS]) for walker in walkers)
    diverged = sum(walker.stats[tune:, _DIVERGING].sum() for walker in walkers)
    return int(done), f"{diverged:.0f} diverged"


def _autocorrelation(draws: Array) -> float:
    """Return the highest correlation of successive ranks, in draws (chain, draw, static).

    The ranks are over all chains, so chains that disagree count as correlated.
    """
    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0).reshape(draws.shape)
    mean_square_step = (np.diff(ranks, axis=1) ** 2).mean(axis=(0, 1))
    return float(1 - mean_square_step.min() * 6 / ranks[..., 0].size ** 2)


def _choose_transitions(
    walkers: list[_Walker], settled: Array, target: Target, latent: int, sampling: Sampling
) -> None:
    """Tell the chains what to do between orbits, given their ``settled`` draws of the warm-up."""
    chains, count, static = settled.shape
    if chains * count < _LEAST_SETTLED or count < 2 * _LEAST_WINDOW or not static:
        return
    correlation = _autocorrelation(settled)
    stats = np.concatenate([walker.stats[: sampling.tune][-count:] for walker in walkers])
    steps = stats[:, _N_STEPS].mean()
    is_rerun = sampling.thin > 1
    is_slow = steps * (1 + correlation) > _AWKWARD * (1 - correlation)
    is_awkward = is_rerun or is_slow or stats[:, _STEP_SIZE].mean() < _SHORT_STEP
    is_worth_trials = chains * sampling.length * steps > 3 * TRIALS
    if is_awkward and is_worth_trials and static <= _MOST_PROPOSED and not latent:
        rng = np.random.default_rng(sampling.seed)
        if proposal := learn_proposal(target, settled.reshape(-1, static), rng):
            for walker in walkers:
                walker.proposal = proposal
            return
    if correlation < _ROUND and not is_rerun:
        for walker in walkers:
            walker.take_long_turns()


def run_walnuts(
    target: Target,
    static: int,
    latent: int,
    start: Callable[[int], Array],
    sampling: Sampling,
    *,
    interleaving: Interleaving | None = None,
) -> NutsRun:
    """Sample ``static`` parameters followed by ``latent`` standard normals.

    ``start`` makes a starting point from a seed. Each chain has its own generator, so the number
    of threads cannot change the draws.
    """
    sampling.check_room(static + latent)
    stop = np.zeros(1, np.int64)
    tune = sampling.tune or 0

    def make_walker(rng: Rng) -> _Walker:
        x = _first_point(target, start, rng)
        if interleaving is None:
            return _Walker(target, x, np.arange(len(x)), sampling, rng, stop)
        moving = interleaving.moving
        move = interleaving.make_move(rng)
        has_few_states = len(moving) - static < _FEW_STATES
        return _InterleavedWalker(
            target, x, moving, sampling, rng, stop, move=move, has_few_states=has_few_states
        )

    walkers = list(map(make_walker, np.random.default_rng(sampling.seed).spawn(sampling.chains)))
    total = sampling.chains * (tune + sampling.length)
    with (
        progress("Sampling", total, sampling.progressbar) as show,
        ThreadPoolExecutor(sampling.cores) as pool,
    ):

        def of_each[T](method: Callable[[_Walker, int], T]) -> list[T]:
            running = [pool.submit(method, walker, static) for walker in walkers]
            while wait(running, timeout=0.2).not_done:
                show(*_report(walkers, tune))
            show(*_report(walkers, tune))
            return [chain.result() for chain in running]

        try:
            settled = np.stack(of_each(_Walker.warm_up))
            if interleaving is None:
                _choose_transitions(walkers, settled, target, latent, sampling)
            x, z = zip(*of_each(_Walker.sample), strict=True)
        finally:
            stop[0] = 1
    columns = np.stack([walker.stats[tune:].T for walker in walkers], axis=1)
    stats = {
        name: column.astype(_STAT_TYPES.get(name, float))
        for name, column in zip(STATS, columns, strict=True)
    }
    return NutsRun(np.stack(x), list(z), sampling.thinned(stats))
