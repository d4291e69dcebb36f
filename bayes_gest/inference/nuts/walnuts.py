"""Warm up and run chains of WALNUTS, the NUTS that subdivides its leapfrog steps."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.inference.nuts.callback import in_c
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.kernels.walnuts import (
    CURRENT,
    GRADIENT,
    LARGEST_STEP,
    POINTS,
    POSITION,
    QUARTER_TURN,
    STATS,
    Workspace,
    run_orbits,
    run_trajectory,
)
from bayes_gest.progress import progress

_TARGET_ACCEPT = 0.85
_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.8)
"""The shares of the warm-up at which the scales are set anew."""
_LEAST_WINDOW = 10
"""Fewer orbits than this say too little about the posterior's shape."""
_QUARTER_TURN_MARGIN = 2 / 3
"""At the default target this allows a tenth of quarter turns to be rejected. With more, orbits of
three steps give as many effective draws for each gradient."""
_BLOCK = 2**16
"""About how many numbers are drawn in one call of the kernel, which holds them all."""
_MOST_STARTS = 100
_STAT_TYPES = {"diverging": bool, "reached_max_treedepth": bool, "tree_depth": int, "n_steps": int}
_DIVERGING = STATS.index("diverging")
_N_STEPS = STATS.index("n_steps")
_STEP_SIZE = STATS.index("step_size")
_ACCEPTANCE = STATS.index("acceptance_rate")

_FEW_STATES = 30
_ORBIT_EVERY = 8
"""Among half turns, one sweep in this many takes an orbit, which can pass where they cannot."""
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
        self._target_accept = sampling.target_accept or _TARGET_ACCEPT
        self._tune = sampling.tune or 0
        self.stats = np.zeros((self._tune + sampling.length, len(STATS)))
        """A row for each orbit, the warm-up's first. It is 0 until the orbit has been taken."""
        self._done = 0
        self._go_to(x)

    def run(self, static: int) -> tuple[Array, Array]:
        """Warm up, and return the static parameters and standard normals of the kept draws."""
        self._warm_up()
        count = self._sampling.draws
        width = self._work.whole.shape[1]
        x = np.empty((count, static))
        # Whitened states are most of a fit's memory, and seven digits of them lose nothing.
        z = np.empty((count, width - static), np.float32)
        for rows in _blocks(np.arange(count), width * self._sampling.thin):
            x[rows], z[rows] = np.split(self._thinned(len(rows)), [static], axis=1)
        return x, z

    def _warm_up(self) -> None:
        """Adapt the step size throughout, and the scales after each window but the last."""
        gains = 1.5 / np.sqrt(5.0 + np.arange(self._tune))
        ends = [int(share * self._tune) for share in _WINDOWS]
        for first, last in pairwise(ends):
            self._adapt_scales(gains[first:last])
            self._choose_step(self._step_size)
        for block in _blocks(gains[ends[-1] :], len(self._work.scale)):
            self._orbits(block)
        if self._tune:
            # The average of the step sizes is steadier than the last of them.
            step_sizes = self.stats[ends[-1] : self._tune, _STEP_SIZE]
            self._choose_step(float(np.exp(np.log(step_sizes).mean())))

    def _choose_step(self, adapted: float) -> None:
        so_far = self.stats[: self._done]
        is_normal = len(so_far) >= 2 * _LEAST_WINDOW and self._suits_quarter_turns(so_far)
        self._step_size = QUARTER_TURN if is_normal else min(adapted, LARGEST_STEP)

    def _suits_quarter_turns(self, stats: Array) -> bool:
        """Tell whether quarter turns would be rejected clearly less often than the target allows.

        A rejected one repeats a draw, where a longer orbit has other points to choose from.
        Rejections grow as tan(h / 2)^2 with the step size h, which is 1 at a quarter turn.
        """
        rejections = (1 - stats[:, _ACCEPTANCE]) / np.tan(stats[:, _STEP_SIZE] / 2) ** 2
        return bool(rejections.mean() < _QUARTER_TURN_MARGIN * (1 - self._target_accept))

    def _adapt_scales(self, gains: Array) -> None:
        """Take a window of orbits, and fit the scales to their draws and gradients."""
        size = len(self._work.scale)
        count = len(gains)
        sums = np.zeros((2, size))
        squares = np.zeros((2, size))
        for block in _blocks(gains, size):
            draws = self._orbits(block)
            sums += draws.sum(axis=0)
            squares += (draws**2).sum(axis=0)
        if count >= _LEAST_WINDOW:
            # In a chain that is stuck, rounding can take a sum of squares below 0.
            spread = np.maximum(squares - sums**2 / count, 0.0)
            variances = (spread + 2) / (count + 2)  # the old scales count as two draws
            x = self._point()
            self._work.scale[:] *= self._scales(*variances)
            self._go_to(x)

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

    def _orbits(self, gains: Array) -> Array:
        """Take an orbit for each gain. Returns positions and gradients, in units of the scales."""
        draws = np.empty((len(gains), 2, len(self._work.scale)))
        self._step_size = run_orbits(
            self._work,
            self._step_size,
            self._target_accept,
            gains,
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
        return self._orbits(np.zeros(count * thin))[::thin, 0] * self._work.scale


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

    def _orbits(self, gains: Array) -> Array:
        draws = np.empty((len(gains), 2, len(self._work.scale)))
        for k in range(len(gains)):
            self._go_to(self._move(self._point()))
            draws[k] = super()._orbits(gains[k : k + 1])[0]
        return draws

    def _half_turn(self) -> None:
        steps = min(max(round(0.8 * _HALF_TURN / self._step_size), _FEWEST_STEPS), _MOST_STEPS)
        step_size = min(_HALF_TURN / steps, 1.5 * self._step_size)
        self._go_to(self._move(self._point()))
        (stats,) = self._next_stats(1)
        run_trajectory(self._work, step_size, steps, self._momenta(1), self._rng, stats)

    def _thinned(self, count: int) -> Array:
        draws = np.empty((count, self._work.whole.shape[1]))
        for draw in draws:
            for _ in range(self._sampling.thin):
                if self._has_few_states and (self._done + 1) % _ORBIT_EVERY:
                    self._half_turn()
                else:
                    self._orbits(np.zeros(1))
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

    ``start`` makes a starting point from a seed. Each chain has its own generator and adapts alone,
    so the number of threads cannot change the draws.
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
        try:
            running = [pool.submit(walker.run, static) for walker in walkers]
            while wait(running, timeout=0.2).not_done:
                show(*_report(walkers, tune))
            show(*_report(walkers, tune))
        finally:
            stop[0] = 1
    x, z = zip(*(chain.result() for chain in running), strict=True)
    columns = np.stack([walker.stats[tune:].T for walker in walkers], axis=1)
    stats = {
        name: column.astype(_STAT_TYPES.get(name, float))
        for name, column in zip(STATS, columns, strict=True)
    }
    return NutsRun(np.stack(x), list(z), sampling.thinned(stats))
