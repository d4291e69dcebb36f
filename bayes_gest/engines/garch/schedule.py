"""Which bumps a sweep tries. The choice ignores the current path, so any choice is valid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.engines.garch.moves import Bumps, Conditioning, PathMoves
from bayes_gest.kernels.garch.bumps import DRAW, MIRROR, REFLECT, WALK

_LEAST_REACH = 8
_NARROW = np.array([DRAW, DRAW, DRAW, WALK])
_WIDE = np.array([DRAW, WALK, REFLECT])
_AT_ONSETS = np.array([MIRROR, MIRROR, REFLECT])
_WHERE_SLOW = np.array([WALK, WALK, REFLECT])
_FEWEST_ONSETS = 30
"""In a short series one burst matters much, and this many proposals cost next to nothing."""
_SHARED_BURSTS = 5
"""Several series must cross their data at once, so their onset proposals are multiplied by this."""
SWEEPS_PER_PLAN = 25
"""Drawing the bumps costs about as much as trying them, so the same ones serve a few sweeps."""


class PoorMixing(NamedTuple):
    """Two measures, by time (n,), of where some draws of the path show that it mixes poorly."""

    surprise: Array
    """The largest mean square of an error, in units of its variance."""
    slowness: Array
    """r / (1 - r), for the largest autocorrelation r of a predictor between successive draws."""

    @classmethod
    def none(cls, n: int) -> "PoorMixing":
        """Return what to assume before there are any draws."""
        return cls(np.zeros(n), np.zeros(n))


class Schedule:
    """Bumps of every width up to the states' memory, and more wherever the path mixes poorly.

    A large error is likelier after another, of either sign. So just before a burst the path may
    pass above the data or below them, with little probability in between. Some bumps mirror it.

    ``wanted`` (n, shocks) marks the shocks that nothing else moves.
    """

    def __init__(
        self, moves: PathMoves, given: Conditioning, wanted: Array, trouble: PoorMixing
    ) -> None:
        whitened = moves.whitened
        self._wanted = wanted
        self._n, self._columns = wanted.shape
        self._kinds = moves.kinds
        pivots = moves.whiten(given, np.zeros(whitened.size)).pivots[whitened.first :]
        # The share of each shock that the data determine. Its inverse is about the states' memory.
        determined = (1 - pivots**-2.0).reshape(self._n - 1, self._columns).sum(axis=0) / self._n
        self.determined = determined
        reaches = np.maximum(2 / np.maximum(determined, 1e-9), _LEAST_REACH)
        self._reaches = np.minimum(reaches, self._n)
        pulses = moves.pulses(given)
        self._frequencies = [
            _lasting_frequencies(pulses.coefficients[j, : pulses.lengths[j] + 1])
            for j in range(self._columns)
        ]
        # A narrow bump can carry the path far only if the states' memory is short.
        shares = whitened.states.p * determined / max(determined.sum(), 0.05)
        onsets = _cap_total(np.clip(trouble.surprise - 2, 0, 15) ** 2 / 2, self._n / 2)
        squares = trouble.surprise**2
        onsets += max(_FEWEST_ONSETS - onsets.sum(), 0.0) * squares / max(squares.sum(), 1.0)
        if whitened.states.p > 1:
            onsets *= _SHARED_BURSTS
        slow = _cap_total(2 * np.clip(trouble.slowness - 1, 0, 8) ** 2, self._n / 2)
        self._onsets = np.outer(onsets, shares)
        self._slow = np.outer(slow, shares)

    def _regular_bumps(self, half_width: int, column: int, rng: Rng) -> Array:
        """Return overlapping bumps of one width, from a random start."""
        peaks = np.arange(rng.integers(half_width), self._n, half_width)
        peaks = peaks[self._wanted[peaks, column]]
        proposals = rng.choice(_NARROW if half_width == 1 else _WIDE, len(peaks))
        return np.column_stack(
            [peaks - half_width + 1, peaks, peaks + half_width, proposals, peaks]
        )

    def _asymmetric_bumps(
        self, expected: Array, widths: tuple[int, int], kinds: Array, rng: Rng
    ) -> Array:
        """Return a Poisson number of bumps, of random shapes, at or just before each time."""
        times = np.repeat(np.arange(self._n), rng.poisson(expected))
        peaks = np.maximum(times - rng.integers(2, size=len(times)), 0)
        rise, fall = rng.integers(*widths, (2, len(times)))
        proposals = rng.choice(kinds, len(times))
        return np.column_stack([peaks - rise + 1, peaks, peaks + fall, proposals, times - 1])

    def draw(self, rng: Rng) -> Bumps:
        """Draw the bumps of one sweep."""
        tables = [np.zeros((0, 6), np.int64)]
        frequencies = [np.zeros(0)]
        for column in range(self._columns):
            half_widths = 2 ** np.arange(int(np.log2(self._reaches[column])) + 1)
            # The narrowest bumps cost least, and do most for the parameters, so they come twice.
            parts = [
                self._regular_bumps(half_width, column, rng) for half_width in (1, *half_widths)
            ]
            parts.append(self._asymmetric_bumps(self._onsets[:, column], (2, 8), _AT_ONSETS, rng))
            parts.append(self._asymmetric_bumps(self._slow[:, column], (1, 9), _WHERE_SLOW, rng))
            table = np.vstack(parts)
            directions = column + self._columns * rng.integers(self._kinds, size=len(table))
            tables.append(np.column_stack([directions, table]))
            frequencies.append(rng.choice(self._frequencies[column], len(table)))
        return Bumps(np.ascontiguousarray(np.vstack(tables), np.int64), np.concatenate(frequencies))

    def plans(self, rng: Rng) -> Iterator[Bumps]:
        """Yield the bumps of each sweep."""
        while True:
            yield from [self.draw(rng)] * SWEEPS_PER_PLAN


def _cap_total(counts: Array, total: float) -> Array:
    """Scale some counts down to a total, which for a short series is at least 50."""
    return np.asarray(counts / max(counts.sum() / max(total, 50.0), 1.0))


def _lasting_frequencies(coefficients: Array) -> Array:
    """Return the frequencies at which a shock's effect lasts longest."""
    roots = np.roots(coefficients)
    if not len(roots):
        return np.zeros(1)
    lasting = roots[np.abs(roots) >= 0.9 * np.abs(roots).max()]
    return np.asarray(np.abs(np.angle(lasting)).round(4))  # a repeated root is found only roughly
