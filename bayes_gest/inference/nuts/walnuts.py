"""Warm up and run chains of WALNUTS, the NUTS that subdivides its leapfrog steps."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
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
    POINTS,
    POSITION,
    QUARTER_TURN,
    STATS,
    Workspace,
    run_orbits,
    run_trajectory,
)
from bayes_gest.progress import progress

_TARGET_ACCEPT = 0.8
_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.8)
"""The shares of the warm-up at which the scales are set anew."""
_LEAST_WINDOW = 10
"""A window with fewer draws leaves the scales as they are."""
_BLOCK = 2**16
"""About how many numbers are drawn in one call of the kernel, which holds them all."""
_MOST_STARTS = 100
_STAT_TYPES = {"diverging": bool, "reached_max_treedepth": bool, "tree_depth": int, "n_steps": int}

_FEW_STATES = 30
_ORBIT_EVERY = 8
"""Among half turns, one sweep in this many takes an orbit, which can pass where they cannot."""
_HALF_TURN = 2.9
_MOST_STEPS = 16


class Run(NamedTuple):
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
    """One chain, from the point ``x``. It ends early if ``stop[0]`` is set."""

    _moving: Array = np.zeros(0, np.int64)
    _largest_step = 2.0
    """No step exceeds a quarter turn, but the adapted size may, so that it can settle there."""

    def __init__(
        self, target: Target, static: int, x: Array, sampling: Sampling, rng: Rng, stop: Array
    ) -> None:
        address, self._table = in_c(target)
        size = len(self._moving) or len(x)
        self._work = Workspace(
            density=address,
            data=self._table.ctypes.data,
            scale=np.ones(size),
            points=np.zeros((POINTS, 3, size)),
            log_densities=np.zeros(POINTS),
            calls=np.zeros(1),
            stop=stop,
            moving=self._moving,
            whole=np.zeros((2, len(x))),
        )
        self._target = target
        self._static = static
        self._sampling = sampling
        self._rng = rng
        self._step_size = 1.0
        self._tune = sampling.tune or 0
        self.stats = np.zeros((self._tune + sampling.length, len(STATS)))
        """A row for each orbit, the warm-up's first. It is 0 until the orbit has been taken."""
        self._done = 0
        self._go_to(x)

    def run(self) -> tuple[Array, Array]:
        """Warm up, and return the static parameters and standard normals of the kept draws."""
        self._warm_up()
        count = self._sampling.draws
        width = self._work.whole.shape[1]
        x = np.empty((count, self._static))
        # Whitened states are most of a fit's memory, and seven digits of them lose nothing.
        z = np.empty((count, width - self._static), np.float32)
        for rows in _blocks(np.arange(count), width * self._sampling.thin):
            x[rows], z[rows] = np.split(self._thinned(len(rows)), [self._static], axis=1)
        return x, z

    def _warm_up(self) -> None:
        """Adapt the step size throughout, and the scales after each window but the last."""
        gains = 1.5 / np.sqrt(5.0 + np.arange(self._tune))
        ends = [int(share * self._tune) for share in _WINDOWS]
        for first, last in pairwise(ends):
            self._adapt_scales(gains[first:last])
        # The average of the step sizes is steadier than the last of them.
        log_step_sizes = []
        for block in np.array_split(gains[ends[-1] :], 8):
            self._orbits(block)
            log_step_sizes.append(np.log(self._step_size))
        self._step_size = float(np.exp(np.mean(log_step_sizes)))

    def _adapt_scales(self, gains: Array) -> None:
        """Take a window of orbits, and fit the scales to their draws and gradients."""
        scale = self._work.scale
        count = len(gains)
        sums = np.zeros((2, len(scale)))
        squares = np.zeros((2, len(scale)))
        for block in _blocks(gains, len(scale)):
            draws = self._orbits(block)
            sums += draws.sum(axis=0)
            squares += (draws**2).sum(axis=0)
        if count >= _LEAST_WINDOW:
            # In a chain that is stuck, rounding can take a sum of squares below 0.
            spread = np.maximum(squares - sums**2 / count, 0.0)
            spread += 2 * np.array([scale, 1 / scale]) ** 2  # the old scales count as two draws
            scale[:] = self._scales(*spread / (count + 2))

    def _scales(self, draw_variances: Array, gradient_variances: Array) -> Array:
        """For a normal distribution these are its standard deviations, from any two draws."""
        return np.asarray((draw_variances / gradient_variances) ** 0.25)

    def _go_to(self, x: Array) -> None:
        work = self._work
        places = self._moving if len(self._moving) else slice(None)
        work.log_densities[CURRENT], gradient = self._target(x)
        work.whole[0] = x
        work.points[CURRENT, POSITION] = x[places]
        work.points[CURRENT, GRADIENT] = gradient[places]

    def _next_stats(self, count: int) -> Array:
        self._done += count
        return self.stats[self._done - count : self._done]

    def _orbits(self, gains: Array) -> Array:
        """Take an orbit for each gain. Returns the positions and gradients (orbits, 2, size)."""
        draws = np.empty((len(gains), 2, len(self._work.scale)))
        self._step_size = run_orbits(
            self._work,
            self._step_size,
            self._largest_step,
            self._sampling.target_accept or _TARGET_ACCEPT,
            gains,
            self._rng,
            draws,
            self._next_stats(len(gains)),
        )
        if self._work.stop[0]:
            raise InterruptedError
        return draws

    def _thinned(self, count: int) -> Array:
        thin = self._sampling.thin
        return self._orbits(np.zeros(count * thin))[::thin, 0]


class _InterleavedWalker(_Walker):
    """A chain whose orbits move some of the coordinates, and take turns with another move.

    With few coordinates, most orbits after the warm-up give way to half a turn of fixed steps. That
    costs less, and reflects the point about the conditional's centre. Such overrelaxation lets a
    Gibbs chain keep its direction, where independent draws would make a random walk.
    """

    _largest_step = 0.8 * QUARTER_TURN
    """An orbit of three such steps passes half a circle, and so overrelaxes too."""

    def __init__(
        self,
        target: Target,
        static: int,
        x: Array,
        sampling: Sampling,
        rng: Rng,
        stop: Array,
        *,
        interleaving: Interleaving,
    ) -> None:
        self._moving = interleaving.moving.astype(np.int64)
        self._has_few_states = len(self._moving) - static < _FEW_STATES
        self._move = interleaving.make_move(rng)
        super().__init__(target, static, x, sampling, rng, stop)

    def _scales(self, draw_variances: Array, gradient_variances: Array) -> Array:
        if self._has_few_states:
            # The draws vary more than the conditional, whose curvature is the gradients' variance.
            return np.asarray(gradient_variances**-0.5)
        return super()._scales(draw_variances, gradient_variances)

    def _point(self) -> Array:
        x = self._work.whole[0].copy()
        x[self._moving] = self._work.points[CURRENT, POSITION]
        return np.asarray(x)

    def _orbits(self, gains: Array) -> Array:
        draws = np.empty((len(gains), 2, len(self._moving)))
        for k in range(len(gains)):
            self._go_to(self._move(self._point()))
            draws[k] = super()._orbits(gains[k : k + 1])[0]
        return draws

    def _half_turn(self) -> None:
        steps = min(max(round(0.8 * _HALF_TURN / self._step_size), 3), _MOST_STEPS)
        step_size = min(_HALF_TURN / steps, 1.5 * self._step_size)
        self._go_to(self._move(self._point()))
        run_trajectory(self._work, step_size, steps, self._rng, self._next_stats(1)[0])

    def _thinned(self, count: int) -> Array:
        draws = np.empty((count, self._work.whole.shape[1]))
        for draw in draws:
            for _ in range(self._sampling.thin):
                if self._has_few_states and self._done % _ORBIT_EVERY:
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
    done = sum(np.count_nonzero(walker.stats[:, STATS.index("n_steps")]) for walker in walkers)
    diverged = sum(walker.stats[tune:, STATS.index("diverging")].sum() for walker in walkers)
    return int(done), f"{diverged:.0f} diverged"


def run_walnuts(
    target: Target,
    static: int,
    latent: int,
    start: Callable[[int], Array],
    sampling: Sampling,
    *,
    interleaving: Interleaving | None = None,
) -> Run:
    """Sample ``static`` parameters followed by ``latent`` standard normals.

    ``start`` makes a starting point from a seed. Each chain has its own generator and adapts alone,
    so the number of threads cannot change the draws.
    """
    sampling.check_room(static + latent)
    stop = np.zeros(1, np.int64)
    tune = sampling.tune or 0
    make_walker: Callable[..., _Walker] = _Walker
    if interleaving is not None:
        make_walker = partial(_InterleavedWalker, interleaving=interleaving)
    walkers = [
        make_walker(target, static, _first_point(target, start, rng), sampling, rng, stop)
        for rng in np.random.default_rng(sampling.seed).spawn(sampling.chains)
    ]
    total = sampling.chains * (tune + sampling.length)
    with (
        progress("Sampling", total, sampling.progressbar) as show,
        ThreadPoolExecutor(sampling.cores) as pool,
    ):
        try:
            running = [pool.submit(walker.run) for walker in walkers]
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
    return Run(np.stack(x), list(z), sampling.thinned(stats))
