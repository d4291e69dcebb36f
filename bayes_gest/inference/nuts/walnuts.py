"""Warm up and run chains of WALNUTS, the NUTS that subdivides its leapfrog steps."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.inference.nuts.nutpie_bridge import Run, in_c
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.kernels.walnuts import (
    CURRENT,
    MAX_DEPTH,
    POINTS,
    STATS,
    Chain,
    run_orbits,
    run_trajectory,
)
from bayes_gest.progress import progress

_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.8)
"""The shares of the warm-up at which the scales are set anew."""

_KINDS = {"diverging": bool, "reached_max_treedepth": bool, "tree_depth": int, "n_steps": int}
_BLOCK = 25
_MOST_STARTS = 100
_ORBIT_EVERY = 8
"""Among half turns, one sweep in this many takes an orbit, which can pass where they cannot."""
_HALF_TURN = 2.9
_MOST_STEPS = 16
MANY_STATES = 30
"""With this many whitened states, steps use split dynamics about their normal distribution."""


class Interleaving(NamedTuple):
    """NUTS within Gibbs: a move of another kind comes before each orbit."""

    moving: Array
    """The indices of the coordinates that an orbit moves, the static ones first."""
    make_move: Callable[[Rng], Callable[[Array], Array]]
    """Makes one chain's move, which takes a point to the next and keeps the posterior."""


class _Walker:
    """One chain. It returns to Python after each few orbits, so that it can be stopped."""

    _moving: Array = np.zeros(0, np.int64)

    def __init__(
        self, target: Target, x: Array, steps: tuple[bool, int], rng: Rng, stop: threading.Event
    ) -> None:
        callback, self._table = in_c(target)
        size = len(self._moving) or len(x)
        addresses = callback.address, self._table.ctypes.data
        normal = np.zeros(size), np.ones(size)
        work = np.zeros((POINTS, 3, size)), np.zeros(POINTS), np.zeros(1)
        self._chain = Chain(*addresses, *steps, *normal, *work, self._moving, np.zeros((2, len(x))))
        self._step_size = size**-0.25 if self._chain.depth > 1 else np.pi / 2
        self._target = target
        self._rng = rng
        self._stop = stop
        self.done = 0
        self._go_to(x)

    def _go_to(self, x: Array) -> None:
        chain = self._chain
        places = self._moving if len(self._moving) else slice(None)
        chain.heights[CURRENT], gradient = self._target(x)
        chain.whole[0] = x
        chain.points[CURRENT, 0] = x[places]
        chain.points[CURRENT, 2] = gradient[places]

    def _orbits(self, gains: Array, rate: float = 0.0) -> tuple[Array, Array]:
        if self._stop.is_set():
            raise InterruptedError
        draws = np.empty((len(gains), 2, len(self._chain.scale)))
        stats = np.empty((len(gains), len(STATS)))
        self._step_size = run_orbits(
            self._chain, self._step_size, rate, gains, self._rng, draws, stats
        )
        self.done += len(gains)
        return draws, stats

    def _thinned(self, count: int, thin: int) -> tuple[Array, Array]:
        """Return some draws, and the statistics of every orbit that they took."""
        draws, stats = self._orbits(np.zeros(count * thin))
        return draws[::thin, 0], stats

    def _scales(self, variances: Array) -> Array:
        """Return the scales, given the variances of the draws and of their gradients."""
        return np.asarray((variances[0] / variances[1]) ** 0.25)

    def warm_up(self, count: int, rate: float) -> None:
        """Choose the step, and scales that match the variances of draws and of gradients."""
        gains = 1.5 * (5.0 + np.arange(count)) ** -0.5 * (self._chain.depth > 1)
        scale = self._chain.scale
        for first, last in pairwise([*(int(share * count) for share in _WINDOWS), count]):
            sums = np.zeros((2, 2, len(scale)))
            step_sizes = []
            for block in np.array_split(gains[first:last], (last - first) // _BLOCK + 1):
                draws, stats = self._orbits(block, rate)
                sums += draws.sum(axis=0), (draws**2).sum(axis=0)
                step_sizes += list(stats[:, STATS.index("step_size")])
            if last == count and step_sizes:
                self._step_size = float(np.exp(np.log(step_sizes).mean()))
            elif last - first >= 10:
                # In a chain that is stuck, rounding can take a sum of squares below 0.
                spread = np.maximum(sums[1] - sums[0] ** 2 / (last - first), 0.0)
                spread += 2 * np.array([scale, 1 / scale]) ** 2  # the old scales count as two draws
                scale[:] = self._scales(spread / (last - first + 2))
                # For a normal distribution, any draw and its gradient give the mean.
                self._chain.centre[:] = (sums[0, 0] + scale**2 * sums[0, 1]) / (last - first)

    def draw(self, static: int, sampling: Sampling) -> tuple[Array, Array, Array]:
        """Return the kept static parameters and standard normals, and every orbit's statistics."""
        x = np.empty((sampling.draws, static))
        z = np.empty((sampling.draws, self._chain.whole.shape[1] - static), np.float32)
        stats = []
        for rows in np.array_split(np.arange(len(x)), len(x) // _BLOCK + 1):
            draws, block_stats = self._thinned(len(rows), sampling.thin)
            x[rows], z[rows] = np.split(draws, [static], axis=1)
            stats.append(block_stats)
        return x, z, np.concatenate(stats)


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
        steps: tuple[bool, int],
        rng: Rng,
        stop: threading.Event,
        *,
        interleaving: Interleaving,
    ) -> None:
        self._moving = interleaving.moving.astype(np.int64)
        self._move = interleaving.make_move(rng)
        self._sweeps = 0
        super().__init__(target, x, steps, rng, stop)

    def _scales(self, variances: Array) -> Array:
        # The draws vary more than the conditional, whose curvature is the gradients' variance.
        return super()._scales(variances) if self._chain.is_split else variances[1] ** -0.5

    def _point(self) -> Array:
        x = self._chain.whole[0].copy()
        x[self._moving] = self._chain.points[CURRENT, 0]
        return np.asarray(x)

    def _orbits(self, gains: Array, rate: float = 0.0) -> tuple[Array, Array]:
        draws = np.empty((len(gains), 2, len(self._moving)))
        stats = np.empty((len(gains), len(STATS)))
        for k in range(len(gains)):
            self._go_to(self._move(self._point()))
            draws[k : k + 1], stats[k : k + 1] = super()._orbits(gains[k : k + 1], rate)
        return draws, stats

    def _thinned(self, count: int, thin: int) -> tuple[Array, Array]:
        steps = min(max(round(0.8 * _HALF_TURN / self._step_size), 3), _MOST_STEPS)
        step_size = min(2 * np.sin(_HALF_TURN / (2 * steps)), 1.5 * self._step_size)
        draws = np.empty((count, self._chain.whole.shape[1]))
        stats = np.empty((count * thin, len(STATS)))
        for k in range(count * thin):
            self._go_to(self._move(self._point()))
            self._sweeps += 1
            if self._chain.is_split or self._sweeps % _ORBIT_EVERY == 0:
                stats[k] = super()._orbits(np.zeros(1))[1]
            else:
                run_trajectory(self._chain, step_size, steps, self._rng, stats[k])
                self.done += 1
            draws[k // thin] = self._point()
        return draws, stats


def _first_point(target: Target, start: Callable[[int], Array], rng: Rng) -> Array:
    for seed in rng.integers(2**62, size=_MOST_STARTS):
        x = start(int(seed))
        value, gradient = target(x)
        if np.isfinite(value + gradient.sum()):
            return x
    raise NumericalError("The sampler found no starting point with a finite density.")


def run_walnuts(
    target: Target,
    static: int,
    latent: int,
    start: Callable[[int], Array],
    sampling: Sampling,
    *,
    is_normal: bool = False,
    interleaving: Interleaving | None = None,
) -> Run:
    """Sample as `run_nuts` does.

    If the posterior ``is_normal``, or nearly, an orbit is one step of a quarter of a circle. That
    leads to an independent draw, for one gradient.
    """
    sampling.check_room(static + latent)
    stop = threading.Event()
    tune = sampling.tune or 0
    make_walker: Callable[..., _Walker] = _Walker
    moving_states = latent
    if interleaving is not None:
        make_walker = partial(_InterleavedWalker, interleaving=interleaving)
        moving_states = len(interleaving.moving) - static
    steps = (True, 1) if is_normal else (moving_states >= MANY_STATES, MAX_DEPTH)
    walkers = [
        make_walker(target, _first_point(target, start, rng), steps, rng, stop)
        for rng in np.random.default_rng(sampling.seed).spawn(sampling.chains)
    ]

    def run(walker: _Walker) -> tuple[Array, Array, Array]:
        assert sampling.target_accept is not None
        walker.warm_up(tune, sampling.target_accept)
        return walker.draw(static, sampling)

    total = sampling.chains * (tune + sampling.length)
    with (
        progress("Sampling", total, sampling.progressbar) as show,
        ThreadPoolExecutor(sampling.cores) as pool,
    ):
        try:
            running = [pool.submit(run, walker) for walker in walkers]
            while wait(running, timeout=0.2).not_done:
                show(sum(walker.done for walker in walkers))
            show(total)
        finally:
            stop.set()
    x, z, stats = zip(*(chain.result() for chain in running), strict=True)
    named = zip(STATS, np.moveaxis(stats, -1, 0), strict=True)
    return Run(
        np.stack(x),
        list(z),
        sampling.thinned({k: v.astype(_KINDS.get(k, float)) for k, v in named}),
    )
