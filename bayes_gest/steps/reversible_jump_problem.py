"""A compiled posterior over regimes, as a chain takes it."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.kernels.regimes.likelihood import BLOCK, NORMALS_HELD, Problem, Regimes


class Jumps(NamedTuple):
    """A compiled posterior, and the sizes and scales that a chain needs."""

    problem: Problem
    row_size: int
    state_size: int
    start: Array
    centre: Array
    width: Array
    """A starting value, and the prior's location and scale, for one regime, unconstrained."""
    breaks: tuple[int, ...] | None = None
    """The change points, if they are known."""

    def empty(self, spare: int = 0) -> Regimes:
        """Allocate a state, with one regime at the starting values and no path.

        It has room for the most regimes, and for some ``spare``.
        """
        n = len(self.problem.data)
        slots = len(self.problem.log_counts) - 1 + spare
        return Regimes(
            np.ones(1, np.int64),
            np.r_[0, n, np.zeros(slots - 1, np.int64)],
            np.tile(self.start, (slots, 1)),
            np.zeros((slots, self.row_size)),
            np.zeros((-(-n // BLOCK) + 1, self.state_size)),
            np.zeros(n),
            np.zeros((0, 0)),
            np.array([NORMALS_HELD]),
        )

    @property
    def counts(self) -> Array:
        """The possible numbers of regimes."""
        return np.flatnonzero(np.isfinite(self.problem.log_counts))

    @property
    def has_path(self) -> bool:
        """Whether the states are sampled, since no filter integrates them out."""
        return bool(self.problem.follow)
