"""Many mixtures of Gaussian states in one array, and the step that branches and collapses them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.kernels.mixture.windows import lay_windows, merge_pieces


class Windows(NamedTuple):
    """How to split each mixture along one signal; see `lay_windows`."""

    design: Array
    """(1 or mixtures, m)"""
    widest: Array
    fineness: Array
    most: int


class Weights(NamedTuple):
    """Each component's mixture, in increasing order, and its log weight. None is empty."""

    owner: Array
    log: Array

    @property
    def firsts(self) -> Array:
        """Where each mixture's components begin."""
        return self.owner.searchsorted(np.arange(self.owner[-1] + 1))

    def times(self, log_factor: Array | float) -> tuple[Array, "Weights"]:
        """Multiply the weights, and return each mixture's log total and the normalised weights."""
        log = self.log + log_factor
        firsts = self.firsts
        top = np.fmax.reduceat(log, firsts)
        with np.errstate(invalid="ignore"):
            log = np.fmax(log - top[self.owner], -np.inf)
        log[firsts[~np.isfinite(top)]] = 0.0  # A mixture that has failed keeps one component.
        total = np.log(np.add.reduceat(np.exp(log), firsts))
        return top + total, Weights(self.owner, log - total[self.owner])

    def average(self, values: Array) -> Array:
        """Return each mixture's weighted mean of its components' values."""
        return np.add.reduceat(np.exp(self.log) * values, self.firsts)

    def choose(self, mixtures: Array, rng: Rng) -> Array:
        """Pick a component at random from each of these mixtures."""
        cumulative = np.cumsum(np.exp(self.log))
        firsts = self.firsts
        found = np.searchsorted(cumulative, mixtures + rng.random(len(mixtures)))
        lasts = np.append(firsts[1:], len(cumulative)) - 1
        return np.clip(found, firsts[mixtures], lasts[mixtures])


def split(
    weights: Weights, mean: Array, cov: Array, axes: Sequence[Windows], depth: Array
) -> tuple[Weights, Array, Array, int]:
    """Return a component for each cell of windows, and the number of pieces that made them.

    Each signal's windows are laid within each window of the signal before, and so follow its
    conditional width. Pieces are merged only at the last. ``depth`` is how far below its mixture's
    largest a log weight may be.
    """
    owner, log = weights
    work = 0
    ends = np.append(weights.firsts, len(owner))
    for index, (design, widest, fineness, most) in enumerate(axes):
        merging = index == len(axes) - 1
        mixtures = owner[ends[:-1]]
        if len(design) == 1:  # One long product is much quicker than many small ones.
            cross = cov @ design[0]
            centre = mean @ design[0]
            variance = cross @ design[0]
        else:
            cross = np.matvec(cov, design[owner])
            centre = np.vecdot(mean, design[owner])
            variance = np.vecdot(cross, design[owner])
        floor = depth - np.maximum.reduceat(log, Weights(owner, log).firsts)
        sizes = floor[mixtures], widest[mixtures], fineness[mixtures]
        pieces = lay_windows(ends, log, centre, np.maximum(variance, 0.0), *sizes, most, merging)
        ends = np.append(np.flatnonzero(pieces[:, 1]), len(pieces))
        runs = ends if merging else np.arange(len(pieces) + 1)
        log, mean, cov = merge_pieces(runs, pieces, mean, cov, cross)
        owner = owner[pieces[runs[:-1], 0].astype(np.int64)]
        work = work + len(pieces)
    return Weights(owner, log).times(0.0)[1], mean, cov, work
