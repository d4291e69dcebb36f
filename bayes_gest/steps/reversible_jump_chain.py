"""One chain of compiled sweeps, which learns its proposals while it warms up."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.regimes import sweep as moves
from bayes_gest.kernels.regimes.likelihood import BLOCK, HEAD, Problem, Regimes, evaluate
from bayes_gest.kernels.regimes.proposals import Atlas, locate
from bayes_gest.kernels.regimes.sweep import KINDS, Plan, Record, run_sweeps
from bayes_gest.steps.segmentation import best_segments

TUNE = 300
_ATLAS_NUMBERS = 2**21
_CLEAR = 8.0
"""A gain in log-likelihood that could pay for a new regime."""
_ROUNDS = (0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8)
"""The shares of the warm-up after which the proposals are revised."""
_RANDOM_SEGMENTS = 8
_TRIAL = 8
"""The sweeps by which a restart is judged."""
_STEP = 1e-6
_LARGEST = 1e8
"""A bound on one time's log-density and score, so that running totals keep their digits."""


class Jumps(NamedTuple):
    """A compiled posterior, and the sizes and scales that a chain needs."""

    problem: Problem
    row_size: int
    state_size: int
    start: Array
    centre: Array
    width: Array
    """A starting value, and the prior's location and scale, for one regime's free numbers."""

    def empty(self) -> Regimes:
        """Allocate a state, with one regime at the starting values."""
        n, slots = len(self.problem.data), len(self.problem.log_counts) - 1
        return Regimes(
            np.ones(1, np.int64),
            np.r_[0, n, np.zeros(slots - 1, np.int64)],
            np.tile(self.start, (slots, 1)),
            np.zeros((slots, self.row_size)),
            np.zeros((-(-n // BLOCK) + 1, self.state_size)),
            np.zeros(n),
        )

    @property
    def counts(self) -> Array:
        """The possible numbers of regimes."""
        return np.flatnonzero(np.isfinite(self.problem.log_counts))


class Chain:
    """A chain that starts at ``count`` regimes of equal length, and adapts for ``tune`` sweeps."""

    def __init__(self, jumps: Jumps, count: int, tune: int, rng: Rng) -> None:
        self.jumps, self.problem, self.rng = jumps, jumps.problem, rng
        self.n, size, slots = len(self.problem.data), len(jumps.start), len(jumps.empty().free)
        self.state, self._trial, self._single = jumps.empty(), jumps.empty(), jumps.empty()
        self._work = np.zeros((slots + 2, size, size))
        entries = 4 * _RANDOM_SEGMENTS + 2 * min(slots, 50)
        stride = -(-self.n // max(_ATLAS_NUMBERS // (entries * (size + 1)), 256))
        self._knots = np.minimum(np.arange(self.n // stride + 2) * stride, self.n)
        self.atlas = Atlas(
            np.tile(jumps.start, (entries, 1)),
            np.full((entries, 1 + size), -np.inf),
            np.zeros((len(self._knots), entries)),
            np.zeros((entries, len(self._knots), size)),
            np.zeros((entries, size, size)),
            jumps.centre,
            jumps.width,
            stride,
        )
        self._candidates: deque[tuple[Array, Array]] = deque(maxlen=3 * entries)
        self._charted = self._done = 0
        self._rounds = sorted({int(np.ceil(share * tune)) for share in _ROUNDS} - {0})
        self._visits, self._is_full = np.zeros(self.n), False

        if not self._chart(jumps.start, 0, self.n):
            raise NumericalError(
                "The data have no finite density at the starting values. Check the fixed values "
                "and the priors: with every standard deviation at 0, for one, nothing can vary."
            )
        self.place(np.arange(1, count) * self.n // count, jumps.start)
        self._adapt()
        own, noise = self.problem.switching, rng.uniform(-0.1, 0.1, self.state.free.shape)
        noise[:, own:] = noise[0, own:]
        self.state.free[:] += noise * jumps.width
        if not np.isfinite(evaluate(self.problem, self.state)):
            self.state.free[:] = jumps.start

    def place(self, change_points: Array, free: Array) -> None:
        """Move to these change points, and these free numbers for each regime."""
        count = self.state.n_regimes[0] = len(change_points) + 1
        self.state.edges[: count + 1] = np.r_[0, change_points, self.n]
        self.state.free[:] = free

    def _profile(self, free: Array) -> Array:
        """Return the log prior, then each time's log-density, if one regime lasted throughout."""
        self._single.free[0] = free
        evaluate(self.problem, self._single)
        return np.concatenate([[self._single.rows[0, :HEAD].sum()], self._single.density])

    def _chart(self, free: Array, start: int, stop: int) -> bool:
        """Put a value that suits a segment in the atlas, in place of the oldest entry."""
        base, steps = self._profile(free), _STEP * self.jumps.width
        with np.errstate(invalid="ignore"):
            slopes = np.column_stack([self._profile(free + step) - base for step in np.diag(steps)])
        if not (np.isfinite(base).all() and np.isfinite(slopes).all()):
            return False
        slopes = np.clip(slopes, -_STEP * _LARGEST, _STEP * _LARGEST) / steps
        totals = np.column_stack([np.maximum(base, -_LARGEST), slopes])
        atlas, entry = self.atlas, self._charted % len(self.atlas.points)
        atlas.points[entry], atlas.priors[entry], totals[0] = free, totals[0], 0.0
        totals = totals.cumsum(axis=0)[self._knots]
        atlas.heights[:, entry], atlas.scores[entry] = totals[:, 0], totals[:, 1:]
        scores = slopes[1 + start : 1 + stop]
        scores = scores - scores.mean(axis=0)
        information = scores.T @ scores / len(scores)
        # Few scores make a singular matrix, and a proposal that is far too wide across them.
        shrink = len(free) / (len(free) + len(scores))
        atlas.information[entry] = (1 - shrink) * information + shrink * np.diag(
            information.diagonal()
        )
        self._charted += 1
        self._candidates.append((free.copy(), totals[:, 0].copy()))
        return True

    def _chart_fitted(self, start: int, stop: int) -> None:
        """Chart the value that the atlas now thinks best for a segment."""
        shared, free = self.state.free[0], self.state.free[0].copy()
        locate(self.atlas, start, stop, self.problem.switching, shared, self._work[0], free)
        self._chart(free, start, stop)

    def _scan(self) -> Array:
        """Weigh each time by how much better two entries fit its two sides than one does."""
        heights, stride = self.atlas.heights[:, : self._charted], self.atlas.stride
        weights, width = np.zeros(len(heights)), max(self.problem.min_length // stride, 1)
        one = (heights[width:] - heights[:-width]).max(axis=1)
        while 2 * width < len(heights):
            both = (heights[2 * width :] - heights[: -2 * width]).max(axis=1)
            gain = one[:-width] + one[width:] - both
            top = maximum_filter1d(gain, width + 1)
            weights[width:-width] += np.exp(0.7 * (gain - top)) * np.clip(top / _CLEAR, 0, 1) ** 3
            one, width = both, 2 * width
        return np.interp(np.arange(self.n), self._knots, weights)

    def _adapt(self) -> None:
        """Chart the current regimes and some random segments, and plan the sweeps."""
        state, own, shortest = self.state, self.problem.switching, self.problem.min_length
        count, size = int(state.n_regimes[0]), len(self.jumps.start)
        segments = [(int(state.edges[r]), int(state.edges[r + 1])) for r in range(count)]
        for r, segment in enumerate(segments):
            self._chart(state.free[r], *segment)
        for share in self.rng.random(_RANDOM_SEGMENTS):
            length = int(shortest * (self.n / shortest) ** share)
            start = int(self.rng.integers(self.n - length + 1))
            segments.insert(0, (start, start + length))
        for segment in segments:
            self._chart_fitted(*segment)

        # Births go anywhere, or where the warm-up has seen a change, or where the atlas sees one.
        allowed = np.zeros(self.n)
        allowed[shortest : self.n - shortest + 1] = 1.0
        seen = np.sqrt(gaussian_filter1d(self._visits, 1.0 + self.n / 2000))
        weights = allowed * np.array([allowed, seen, self._scan()])
        places = np.cumsum(sum(own / own.sum() for own in weights if own.any()))
        self._visits *= 0.7

        shares, jumping = np.zeros(moves.SHARED + 1), len(self.jumps.counts) > 1
        shares[[moves.BIRTH, moves.DEATH]] = jumping * (6 + count)
        shares[[moves.PAIR_BIRTH, moves.PAIR_DEATH]] = jumping * (
            1 + 0.15 * count**2 if count < 20 else 3 * count
        )
        # Where nothing can be born, only relocation can try a new place.
        full = count == self.jumps.counts[-1]
        shares[moves.SHIFT], shares[moves.RELOCATE] = 3 * count, count * (1 + 7 * full)
        shares[moves.REDRAW], shares[moves.WALK] = count + 1, (count + 1) * own
        shares[moves.SHARED] = 4 * (size - own)
        kinds = np.cumsum(shares)
        self.plan = Plan(int(kinds[-1]), kinds / kinds[-1], places / places[-1])

    def _restart(self) -> None:
        """Try the change points that suit the charted values best, and keep them if better.

        With no room for a birth, a chain would have to give up several change points at once to
        find better ones. Only the warm-up restarts, since this does not keep the posterior.
        """
        state, own, count = self.state, self.problem.switching, int(self.jumps.counts[-1])
        shortest = -(-self.problem.min_length // self.atlas.stride)
        knots = self._knots[: self.n // self.atlas.stride + 1]
        if count * shortest >= len(knots):
            return
        height = self._height()
        kept = state.edges[1 : state.n_regimes[0]].copy(), state.free.copy()
        free = state.free.copy()
        for _ in range(2):
            values, totals = map(np.array, zip(*self._candidates, strict=True))
            cuts, taken = best_segments(totals.T[: len(knots)].copy(), count, shortest)
            edges, free[:count, :own] = np.r_[knots[cuts[:-1]], self.n], values[taken, :own]
            for r in range(count):
                self._chart(free[r], edges[r], edges[r + 1])
                self._chart_fitted(edges[r], edges[r + 1])
        self.place(edges[1:-1], free)
        if not self._height() > height:
            self.place(*kept)
        self._adapt()

    def _height(self) -> float:
        """Do a few sweeps, and return the log posterior that they settle at."""
        return float(self._fill(self._blank(_TRIAL)).log_posterior[_TRIAL // 2 :].mean())

    def _blank(self, sweeps: int) -> Record:
        slots, size = self.state.free.shape
        return Record(
            np.empty(sweeps, np.int64),
            np.empty((sweeps, slots), np.int64),
            np.empty((sweeps, slots, size)),
            np.empty(sweeps),
            *np.zeros((2, sweeps, len(self.plan.kinds))),
        )

    def _fill(self, record: Record) -> Record:
        arrays = self.state, self._trial, self._work, record
        run_sweeps(self.problem, self.atlas, self.plan, *arrays, self.rng)
        return record

    def stop_adapting(self) -> None:
        """Keep the proposals as they are from now on."""
        self._rounds.clear()

    def run(self, sweeps: int) -> Record:
        """Do some more sweeps, revising the proposals whenever that falls due."""
        record, first = self._blank(sweeps), 0
        while first < sweeps:
            if self._rounds and self._is_full:
                self._restart()
            self._is_full = False
            last = min(sweeps, first + self._rounds[0] - self._done) if self._rounds else sweeps
            part = self._fill(Record._make(field[first:last] for field in record))
            self._done, first = self._done + last - first, last
            if self._rounds:
                np.add.at(self._visits, part.edges[part.edges > 0], 1.0)
                if self._done == self._rounds[0]:
                    del self._rounds[0]
                    self._adapt()
                    self._is_full = self.state.n_regimes[0] == self.jumps.counts[-1] > 1
        return record


def kinds_of_move(jumps: Jumps) -> list[str]:
    """Name the moves in use: with a known count nothing is born or dies."""
    return [kind for kind in KINDS if len(jumps.counts) > 1 or kind not in ("birth", "death")]


def acceptance_rates(record: Record, jumps: Jumps) -> dict[str, Array]:
    """Return the share of each kind of move that each sweep accepted."""
    return {
        f"{kind}_acceptance_rate": record.accepted[..., KINDS[kind]].sum(axis=-1)
        / np.maximum(record.tried[..., KINDS[kind]].sum(axis=-1), 1)
        for kind in kinds_of_move(jumps)
    }
