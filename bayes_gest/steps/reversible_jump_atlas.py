"""The atlas from which a chain proposes parameters, as its warm-up fills it.

An entry of the atlas is one value of a regime's unconstrained parameters, with the cumulative sums
over time of its log densities and scores, and its information. To chart a value is to enter it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from bayes_gest.arrays import Array
from bayes_gest.kernels.regimes.likelihood import SWITCHING_PRIOR, Regimes, evaluate
from bayes_gest.kernels.regimes.proposals import Atlas, locate
from bayes_gest.steps.reversible_jump_problem import Jumps

_ATLAS_NUMBERS = 2**22
_FEWEST_ENTRIES = 48
_MOST_ENTRIES = 240
_CLEAR_GAIN = 8.0
"""A gain in log-likelihood that could pay for a new regime."""
_STEP = 1e-4
_LARGEST = 1e8
"""A bound on one time's log-density and score, so that running totals keep their digits."""


class Charts:
    """An `Atlas`, in which each new entry takes the place of the oldest."""

    def __init__(self, jumps: Jumps) -> None:
        self.jumps = jumps
        self._singles: Sequence[Regimes] = [jumps.empty(spare=1)]
        # A profile may have one regime more than the prior allows, and reads only the densities.
        self._problem = jumps.problem._replace(log_counts=np.append(jumps.problem.log_counts, 0.0))
        self._has_states = bool(jumps.state_size and jumps.problem.layout[1])
        self._segments: dict[int, tuple[int, int]] = {}
        self.n = len(jumps.problem.data)
        size = len(jumps.start)
        most_knots = max(_ATLAS_NUMBERS // (_MOST_ENTRIES * (size + 1)), 256)
        stride = -(-self.n // most_knots)
        self._knots = np.minimum(np.arange(self.n // stride + 2) * stride, self.n)
        self.atlas = Atlas(
            np.zeros((0, size)),
            np.zeros((0, 1 + size)),
            np.zeros((len(self._knots), 0)),
            np.zeros((0, len(self._knots), size)),
            np.zeros((0, size, size)),
            jumps.centre,
            jumps.width,
            stride,
        )
        self._next = 0
        self.make_room(0)

    def make_room(self, count: int) -> None:
        """Hold enough entries for this many regimes, and for those that might replace them."""
        atlas = self.atlas
        more = min(_FEWEST_ENTRIES + 4 * count, _MOST_ENTRIES) - len(atlas.points)
        if more <= 0:
            return
        places = [self._next] * more
        self._segments = {
            entry + more * (entry >= self._next): segment
            for entry, segment in self._segments.items()
        }
        self.atlas = atlas._replace(
            points=np.insert(atlas.points, places, self.jumps.start, axis=0),
            priors=np.insert(atlas.priors, places, -np.inf, axis=0),
            log_likelihoods=np.ascontiguousarray(
                np.insert(atlas.log_likelihoods, places, 0.0, axis=1)
            ),
            scores=np.insert(atlas.scores, places, 0.0, axis=0),
            information=np.insert(atlas.information, places, 0.0, axis=0),
        )

    def guide_by(self, paths: Sequence[Regimes], present: Regimes) -> None:
        """Judge values by their mean log weights on some paths, and chart every entry again.

        Omar's filter is too far from the exact model where errors come in bursts. The entries'
        log-likelihoods can be compared only if all are taken on the same paths.
        """
        self._singles = paths
        entries = len(self.atlas.points)
        segments = self._segments
        self._segments = {}
        points = self.atlas.points.copy()
        self.atlas.priors[:] = -np.inf
        oldest_first = sorted(segments, key=lambda entry: (entry - self._next) % entries)
        for entry in oldest_first[len(oldest_first) // 3 :]:
            self.chart(points[entry], *segments[entry], present)

    def _profile(self, free: Array, start: int, present: Regimes) -> Array:
        """Return the log prior, then each time's log-density under one value.

        From ``start`` on, the filter has come through the ``present`` regimes. One that had this
        value all along could be far behind a level that has just moved.
        """
        earlier = int(np.searchsorted(present.edges[: present.n_regimes[0]], start))
        n_switching = self.jumps.problem.switching
        total = np.zeros(self.n)
        for regimes in self._singles:
            regimes.n_regimes[0] = 1
            regimes.edges[1] = self.n
            regimes.free[0] = free
            evaluate(self._problem, regimes)
            prior = regimes.rows[0, SWITCHING_PRIOR]
            total[:start] += regimes.density[:start]
            if earlier and self._has_states and not len(regimes.path):
                regimes.n_regimes[0] = earlier + 1
                regimes.edges[: earlier + 2] = *present.edges[:earlier], start, self.n
                regimes.free[: earlier + 1] = free
                regimes.free[:earlier, :n_switching] = present.free[:earlier, :n_switching]
                evaluate(self._problem, regimes)
            total[start:] += regimes.density[start:]
        return np.r_[prior, total / len(self._singles)]

    def chart(self, free: Array, start: int, stop: int, present: Regimes) -> bool:
        """Enter a value that suits a segment. Returns whether its density is finite."""
        base = self._profile(free, start, present)
        steps = _STEP * self.jumps.width
        moved = [self._profile(free + step, start, present) for step in np.diag(steps)]
        moved += [self._profile(free - step, start, present) for step in np.diag(steps)]
        if not (np.isfinite(base).all() and np.isfinite(moved).all()):
            return False
        above, below = np.reshape(moved, (2, len(free), self.n + 1)).mT - base[:, None]
        slopes = np.clip(0.5 * (above - below), -_STEP * _LARGEST, _STEP * _LARGEST) / steps
        curvature = -(above + below)[1 + start : 1 + stop].mean(axis=0) / steps**2
        totals = np.column_stack([np.maximum(base, -_LARGEST), slopes])
        atlas = self.atlas
        entry = self._next
        atlas.points[entry] = free
        atlas.priors[entry] = totals[0]
        totals[0] = 0.0
        totals = totals.cumsum(axis=0)[self._knots]
        atlas.log_likelihoods[:, entry] = totals[:, 0]
        atlas.scores[entry] = totals[:, 1:]
        atlas.information[entry] = _information(slopes[1 + start : 1 + stop], curvature)
        self._segments[entry] = start, stop
        self._next = (entry + 1) % len(atlas.points)
        return True

    def chart_fitted(self, start: int, stop: int, present: Regimes) -> None:
        """Enter the value that the atlas now thinks best for a segment."""
        shared = present.free[0]
        free = shared.copy()
        root = np.zeros((len(shared), len(shared)))
        locate(self.atlas, start, stop, self.jumps.problem.switching, shared, root, free)
        self.chart(free, start, stop, present)

    def check_step(self, start: int, stop: int, present: Regimes) -> bool:
        """Tell whether a segment's step from its best entry gains what it promises.

        If not, that entry's information is raised, so that its steps are shorter.
        """
        atlas = self.atlas
        shared = present.free[0]
        free = shared.copy()
        root = np.zeros((len(shared), len(shared)))
        n_switching = self.jumps.problem.switching
        entry, promised = locate(atlas, start, stop, n_switching, shared, root, free)
        if not promised > _CLEAR_GAIN:
            return True
        before, after = (
            self._profile(values, start, present)[np.r_[0, 1 + start : 1 + stop]].sum()
            for values in (np.r_[atlas.points[entry, :n_switching], shared[n_switching:]], free)
        )
        if after - before > promised - _CLEAR_GAIN:
            return True
        atlas.information[entry] *= 4.0
        return False

    def scan(self) -> Array:
        """Weigh each time by how much better two entries fit its two sides than one does."""
        atlas = self.atlas
        cumulative = atlas.log_likelihoods[:, np.isfinite(atlas.priors[:, 0])]
        weights = np.zeros(len(cumulative))
        width = max(self.jumps.problem.min_length // atlas.stride, 1)
        best_single = (cumulative[width:] - cumulative[:-width]).max(axis=1)
        while 2 * width < len(cumulative):
            best_joined = (cumulative[2 * width :] - cumulative[: -2 * width]).max(axis=1)
            gain = best_single[:-width] + best_single[width:] - best_joined
            local_best = maximum_filter1d(gain, width + 1)
            clarity = np.clip(local_best / _CLEAR_GAIN, 0, 1) ** 3
            weights[width:-width] += np.exp(0.7 * (gain - local_best)) * clarity
            best_single = best_joined
            width = 2 * width
        return np.interp(np.arange(self.n), self._knots, weights)


def _information(scores: Array, curvature: Array) -> Array:
    """Return one time's information: the scores' correlations, at the scale of the curvature.

    The scores' own variances are right only where the model fits the segment.
    """
    count, size = scores.shape
    scores = scores - scores.mean(axis=0)
    spread = np.sqrt((scores**2).mean(axis=0))
    scores = scores / np.where(spread > 0, spread, 1.0)
    # Few scores make a singular matrix, and a proposal that is far too wide across them.
    correlation = scores.T @ scores / (count + size)
    np.fill_diagonal(correlation, 1.0)
    scale = np.where(curvature > 0, np.sqrt(np.abs(curvature)), spread)
    return np.asarray(scale[:, None] * correlation * scale)
