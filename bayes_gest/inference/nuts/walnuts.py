"""Warm up and run chains of the NUTS that divides its own steps."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.inference.nuts.nutpie_bridge import Run, in_c
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.kernels.walnuts import CURRENT, MAX_DEPTH, POINTS, STATS, Chain, run_orbits
from bayes_gest.progress import progress

_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.8)
"""The shares of the warm-up at which the scales are set anew."""

_KINDS = {"diverging": bool, "reached_max_treedepth": bool, "tree_depth": int, "n_steps": int}
_BLOCK, _MOST_STARTS = 25, 100
MANY_STATES = 30
"""With this many whitened states, steps follow their normal law."""


class _Walker:
    """One chain. It returns to Python after each few orbits, so that it can be stopped."""

    def __init__(
        self, target: Target, x: Array, steps: tuple[bool, int], rng: Rng, stop: threading.Event
    ) -> None:
        callback, self._table = in_c(target)
        points, heights = np.zeros((POINTS, 3, len(x))), np.zeros(POINTS)
        points[CURRENT, 0], (heights[CURRENT], points[CURRENT, 2]) = x, target(x)
        addresses = callback.address, self._table.ctypes.data
        normal = np.zeros(len(x)), np.ones(len(x))
        self._chain = Chain(*addresses, *steps, *normal, points, heights, np.zeros(1))
        self._length = len(x) ** -0.25 if self._chain.depth > 1 else np.pi / 2
        self._rng, self._stop, self.done = rng, stop, 0

    def _orbits(self, gains: Array, rate: float = 0.0) -> tuple[Array, Array]:
        if self._stop.is_set():
            raise InterruptedError
        draws = np.empty((len(gains), 2, len(self._chain.scale)))
        stats = np.empty((len(gains), len(STATS)))
        self._length = run_orbits(self._chain, self._length, rate, gains, self._rng, draws, stats)
        self.done += len(gains)
        return draws, stats

    def warm_up(self, count: int, rate: float) -> None:
        """Choose the step, and scales that match the variances of draws and of gradients."""
        gains = 1.5 * (5.0 + np.arange(count)) ** -0.5 * (self._chain.depth > 1)
        scale = self._chain.scale
        for first, last in pairwise([*(int(share * count) for share in _WINDOWS), count]):
            sums, lengths = np.zeros((2, 2, len(scale))), []
            for block in np.array_split(gains[first:last], (last - first) // _BLOCK + 1):
                draws, stats = self._orbits(block, rate)
                sums += draws.sum(axis=0), (draws**2).sum(axis=0)
                lengths += list(stats[:, STATS.index("step_size")])
            if last == count and lengths:
                self._length = float(np.exp(np.log(lengths).mean()))
            elif last - first >= 10:
                # In a chain that is stuck, rounding can take a sum of squares below 0.
                spread = np.maximum(sums[1] - sums[0] ** 2 / (last - first), 0.0)
                spread += 2 * np.array([scale, 1 / scale]) ** 2  # the old scales count as two draws
                scale[:] = (spread[0] / spread[1]) ** 0.25
                # For a normal law, any draw and its gradient give the mean.
                self._chain.centre[:] = (sums[0, 0] + scale**2 * sums[0, 1]) / (last - first)

    def draw(self, static: int, sampling: Sampling) -> tuple[Array, Array, Array]:
        """Return the kept static parameters and standard normals, and every orbit's statistics."""
        x = np.empty((sampling.draws, static))
        z = np.empty((sampling.draws, len(self._chain.scale) - static), np.float32)
        stats = []
        for rows in np.array_split(np.arange(len(x)), len(x) // _BLOCK + 1):
            draws, own = self._orbits(np.zeros(len(rows) * sampling.thin))
            x[rows], z[rows] = np.split(draws[:: sampling.thin, 0], [static], axis=1)
            stats.append(own)
        return x, z, np.concatenate(stats)


def _first_point(target: Target, start: Callable[[int], Array], rng: Rng) -> Array:
    for seed in rng.integers(2**62, size=_MOST_STARTS):
        value, gradient = target(x := start(int(seed)))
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
) -> Run:
    """Sample as `run_nuts` does.

    If the posterior ``is_normal``, or nearly, an orbit is one step of a quarter of a circle. That
    leads to an independent draw, for one gradient.
    """
    sampling.check_room(static + latent)
    stop, tune = threading.Event(), sampling.tune or 0
    steps = (True, 1) if is_normal else (latent >= MANY_STATES, MAX_DEPTH)
    walkers = [
        _Walker(target, _first_point(target, start, rng), steps, rng, stop)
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
