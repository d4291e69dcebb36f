"""One chain of compiled sweeps, which learns its proposals while it warms up."""

import sys
from collections import deque
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.regimes import sweep as moves
from bayes_gest.kernels.regimes.likelihood import Regimes, evaluate
from bayes_gest.kernels.regimes.sweep import KINDS, Plan, Record, run_sweeps
from bayes_gest.steps.reversible_jump_atlas import Charts
from bayes_gest.steps.reversible_jump_path import StatePath
from bayes_gest.steps.reversible_jump_problem import Jumps
from bayes_gest.steps.segmentation import MOST_COUNTED, explore, no_cuts, tabulate_cuts

TUNE = 300
_ROUNDS = (0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8)
"""The shares of the warm-up after which the proposals are revised."""
_RANDOM_SEGMENTS = 8
_POWER = 0.8
"""The power that tempers the evidence in exploratory segmentations."""
_ROUGH_POWER = 0.05
"""A lower power for when there are too few regimes, which are long and so are judged roughly."""
_MOST_TABLES = 4
_FIRST_BLOCK = 32
_GUIDING_PATHS = 4
_SWEEPS_BETWEEN_PATHS = 4
_PATH_ACCEPTANCE = 0.6
_SCOUTING = 50
"""The sweeps under Omar's filter that look for regimes before an exact chain starts."""
_CENTRED = 0.4
"""The share of moves that hold the states of a scalar path."""
_SHORT = 1000
_PATH_PASSES = 4
"""How many times over a sweep proposes the path anew."""


class JumpChain:
    """A chain that starts at ``count`` regimes of equal length, and adapts for ``tune`` sweeps."""

    def __init__(self, jumps: Jumps, count: int, tune: int, rng: Rng) -> None:
        self.jumps = jumps
        self.problem = jumps.problem
        self.rng = rng
        self.n = len(self.problem.data)
        size = len(jumps.start)
        self.path = StatePath(self.problem) if jumps.has_path else None
        self.state = self._empty()
        self._trial = self._empty()
        self._work = np.zeros((len(self.state.free) + 2, size, size))
        self._charts = Charts(jumps)
        self._paths: deque[Regimes] = deque(maxlen=_GUIDING_PATHS)
        self._done = 0
        self._path_moves = np.zeros(2)
        self._rounds = sorted({int(np.ceil(share * tune)) for share in _ROUNDS} - {0})
        self._visits, self._explored = np.zeros((2, self.n))
        self._cuts = no_cuts()
        self._longest = _FIRST_BLOCK

        if not self._charts.chart(jumps.start, 0, self.n, self.state):
            raise NumericalError(
                "The data have no finite density at the starting values. Check the fixed values "
                "and the priors: with every standard deviation at 0, for one, nothing can vary."
            )
        evenly = np.arange(1, count) * self.n // count
        self.place(evenly if jumps.breaks is None else np.array(jumps.breaks), jumps.start)
        self._landmarks: list[tuple[int, int]] = []
        if self.path is not None and jumps.breaks is None:
            self._scout(min(tune, _SCOUTING))
        if self.path is not None:
            self.state.path[:, : self.path.width] = rng.standard_normal((self.n, self.path.width))
            evaluate(self.problem, self.state)
        self._adapt()
        n_switching = self.problem.switching
        noise = rng.uniform(-0.1, 0.1, self.state.free.shape)
        noise[:, n_switching:] = noise[0, n_switching:]
        self.state.free[:] += noise * jumps.width
        if not np.isfinite(evaluate(self.problem, self.state)):
            self.state.free[:] = jumps.start

    def _empty(self) -> Regimes:
        regimes = self.jumps.empty()
        return regimes if self.path is None else self.path.added_to(regimes)

    def _scout(self, sweeps: int) -> None:
        """Run a chain under Omar's filter, and keep its regimes as segments to chart.

        The filter finds every stretch that stands out, and more. A chain on one path could go long
        without proposing the values that such a stretch needs.
        """
        filtered = self.jumps._replace(problem=self.problem._replace(look_ahead=0, follow=0))
        scout = JumpChain(filtered, int(self.state.n_regimes[0]), sweeps, self.rng)
        scout.run(sweeps)
        self._visits = scout._visits
        self._landmarks = scout._segments()
        self._charts.make_room(len(self._landmarks))
        for free, segment in zip(scout.state.free, self._landmarks, strict=False):
            self._charts.chart(free, *segment, scout.state)

    def _segments(self) -> list[tuple[int, int]]:
        return list(pairwise(self.state.edges[: self.state.n_regimes[0] + 1].tolist()))

    def place(self, change_points: Array, free: Array) -> None:
        """Move to these change points, and these unconstrained parameters for each regime."""
        count = self.state.n_regimes[0] = len(change_points) + 1
        self.state.edges[: count + 1] = np.r_[0, change_points, self.n]
        self.state.free[:] = free

    def _adapt(self) -> None:
        """Revise every proposal, and plan the sweeps."""
        count = int(self.state.n_regimes[0])
        if self.path is not None:
            self.path.revise_guesses(self.state)
        self._chart(count)
        time_cdf = np.zeros(0)
        if self.jumps.breaks is None:
            time_cdf = self._plan_places(count)
        shares = self._shares(count)
        burst_cdf = np.zeros(0)
        centred = 0.0
        if self.path is not None:
            weights = self.path.burst_weights()
            shares[moves.PATH] *= weights.mean()
            burst_cdf = np.cumsum(weights) / weights.sum()
            centred = _CENTRED if self.path.is_scalar else 0.0
        kind_cdf = np.cumsum(shares) / shares.sum()
        length = int(shares.sum())
        self.plan = Plan(length, kind_cdf, time_cdf, self._cuts, self._longest, burst_cdf, centred)

    def _is_full(self, count: int) -> bool:
        return bool(count == self.jumps.counts[-1])

    def _is_counted(self, count: int) -> bool:
        """Tell whether cuts of the whole series must keep the number of regimes."""
        return self._is_full(count) and count - 1 <= MOST_COUNTED

    def _chart(self, count: int) -> None:
        """Chart the present regimes, some random segments, and those that the table favours."""
        charts = self._charts
        shortest = self.problem.min_length
        charts.make_room(2 * count if self._is_counted(count) else count)
        if self._paths:
            charts.guide_by(list(self._paths), self.state)
        present = self._segments()
        for free, segment in zip(self.state.free, present, strict=False):
            charts.chart(free, *segment, self.state)
        others = list(self._landmarks)
        n_random = _RANDOM_SEGMENTS if self.jumps.breaks is None else 0
        for exponent in self.rng.random(n_random):
            length = int(shortest * (self.n / shortest) ** exponent)
            start = int(self.rng.integers(self.n - length + 1))
            others.append((start, start + length))
        if len(self._cuts.evidence):
            self._explored *= 0.5
            # Cuts with any number find the exact times of changes that a counted one may need.
            trials: list[tuple[int | None, float]] = [(None, _POWER)]
            if self._is_counted(count):
                trials += [(count - 1, _POWER), (count - 1, _ROUGH_POWER)]
            for changes, power in trials:
                probabilities, favoured = explore(self._cuts, changes, power, self.rng)
                self._explored += probabilities
                others += [x for x in favoured if x not in present + others][: count + 4]
        for segment in others + present:
            charts.chart_fitted(*segment, self.state)

    def _plan_places(self, count: int) -> Array:
        """Tabulate the cuts, and return the cumulative probabilities of a new change point's time.

        One may be anywhere, or where the warm-up has seen one, or where the atlas sees one.
        """
        shortest = self.problem.min_length
        allowed = np.zeros(self.n)
        allowed[shortest : self.n - shortest + 1] = 1.0
        seen = np.sqrt(gaussian_filter1d(self._visits, 1.0 + self.n / 2000))
        self._visits *= 0.7
        parts = allowed * np.array([allowed, seen, self._charts.scan(), np.sqrt(self._explored)])
        weights = np.sum([part / part.sum() for part in parts if part.any()], axis=0)
        if not allowed.any():
            return np.ones(self.n)
        atlas = self._charts.atlas
        shared = self.state.free[0]
        for _ in range(_MOST_TABLES):
            self._cuts = tabulate_cuts(self.problem, atlas, weights, count, shared)
            if not self._is_counted(count) or self._best_cut_holds(count):
                break
        return np.cumsum(weights) / np.sum(weights)

    def _best_cut_holds(self, count: int) -> bool:
        """Check the regimes that the table favours. An overrated one would take every proposal."""
        favoured = explore(self._cuts, count - 1, 1.0, self.rng)[1][: 2 * count]
        holds = [self._charts.check_step(*segment, self.state) for segment in favoured]
        return all(holds)

    def _shares(self, count: int) -> Array:
        """Return how many moves of each kind a sweep has."""
        n_switching = self.problem.switching
        shares = np.zeros(moves.PATH + 1)
        if len(self.jumps.counts) > 1:
            shares[[moves.BIRTH, moves.DEATH]] = 4 + count
            shares[[moves.PAIR_BIRTH, moves.PAIR_DEATH]] = 1 + min(0.15 * count**2, count)
            shares[moves.RECUT] = 3 * count
        if len(self._cuts.evidence):
            # A path that is held fixed lets a change point move less far.
            shares[moves.SHIFT] = (3 if self.path is None else 8) * count
            # Where nothing can be born, only these two can try a new place.
            shares[moves.RELOCATE] = count * (4 if self._is_full(count) else 0.5)
            shares[moves.COUNTED_RECUT] = min(count, 3) if self._is_full(count) else 0
        if n_switching:
            shares[moves.REDRAW] = (1 if self.path is None else 2) * (count + 1)
            shares[moves.WALK] = (count + 1) * n_switching
        shares[moves.SHARED] = 4 * (len(self.jumps.start) - n_switching)
        if self.path is not None:
            mean_block = 1 + self._longest / 3
            shares[moves.PATH] = _PATH_PASSES * (1 + self.n / mean_block)
            # The parameters move only so far on one path, and a short series' moves cost little.
            shares *= np.clip(np.sqrt(_SHORT / self.n), 1.0, 3.0)
        return shares

    def _resize_blocks(self) -> None:
        """Lengthen the blocks of the path that are redrawn at once, if they are often accepted."""
        accepted, tried = self._path_moves
        if tried:
            factor = np.exp(4 * (accepted / tried - _PATH_ACCEPTANCE))
            self._longest = int(np.clip(self._longest * factor, 4, 2 * self.n))
        self._path_moves[:] = 0.0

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
        run_sweeps(self.problem, self._charts.atlas, self.plan, *arrays, self.rng)
        return record

    def stop_adapting(self) -> None:
        """Keep the proposals as they are from now on."""
        self._rounds.clear()

    def run(self, sweeps: int) -> Record:
        """Do some more sweeps, revising the proposals whenever that falls due."""
        record = self._blank(sweeps)
        first = 0
        while first < sweeps:
            last = min(sweeps, first + self._until_pause())
            part = self._fill(Record._make(field[first:last] for field in record))
            self._done += last - first
            first = last
            if self._rounds:
                self._learn(part)
        return record

    def _until_pause(self) -> int:
        """Count the sweeps until the next revision, or the next path that is kept for it."""
        if not self._rounds:
            return sys.maxsize
        left = self._rounds[0] - self._done
        return left if self.path is None else (left - 1) % _SWEEPS_BETWEEN_PATHS + 1

    def _learn(self, part: Record) -> None:
        """Take note of some sweeps of the warm-up."""
        np.add.at(self._visits, part.edges[part.edges > 0], 1.0)
        self._path_moves += part.accepted[:, moves.PATH].sum(), part.tried[:, moves.PATH].sum()
        left = self._rounds[0] - self._done
        if self.path is not None and left % _SWEEPS_BETWEEN_PATHS == 0:
            self._paths.append(self._empty()._replace(path=self.state.path.copy()))
        if not left:
            del self._rounds[0]
            self._resize_blocks()
            self._adapt()


def kinds_of_move(jumps: Jumps) -> list[str]:
    """Name the moves in use: with a known count, for one, nothing is born or dies."""
    unused = set() if jumps.has_path else {"path"}
    if len(jumps.counts) == 1:
        unused |= {"birth", "death"}
    if jumps.breaks is not None:
        unused |= {"position", "recut"}
    return [kind for kind in KINDS if kind not in unused]


def acceptance_rates(record: Record, jumps: Jumps) -> dict[str, Array]:
    """Return the share of each kind of move that each sweep accepted."""
    return {
        f"{kind}_acceptance_rate": record.accepted[..., KINDS[kind]].sum(axis=-1)
        / np.maximum(record.tried[..., KINDS[kind]].sum(axis=-1), 1)
        for kind in kinds_of_move(jumps)
    }
