"""The path of the states that a chain carries under exact GARCH errors."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from bayes_gest.arrays import Array
from bayes_gest.kernels.regimes.likelihood import SHOCKS_HELD, Problem, Regimes, evaluate
from bayes_gest.kernels.regimes.paths import is_scalar

SHOCKS = "mu_shocks"
"""Where draws hold the shocks of the states."""

_BURST_TIMES = 9
_MEMORY = 0.85
"""The decay of the wider average of the squared errors."""


class StatePath:
    """Reads and writes the columns of ``Regimes.path``, which `kernels.regimes.paths` lays out."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.series, self.states = problem.layout[:2]
        self.later, self.first = problem.layout[-2:]
        self.width = max(self.later, self.first)
        self.is_scalar = is_scalar(problem.layout)
        self.flat = problem.layout[4]
        self.size = self.first + (len(problem.data) - 1) * self.later
        self._seen = ~np.isnan(problem.data[:, : self.series])
        self._squares: Array | None = None

    def added_to(self, regimes: Regimes) -> Regimes:
        """Give a state a path, with every normal number at 0."""
        columns = 2 * self.width + 3 * self.series + self.states * (self.states + 1)
        if self.is_scalar:
            columns += 2
        return regimes._replace(
            checkpoints=np.zeros((len(regimes.checkpoints), self.states + 2 * self.series)),
            path=np.zeros((len(self.problem.data), columns)),
        )

    def shocks(self, regimes: Regimes) -> Array:
        """Return the first time's shocks, followed by each later time's."""
        shocks = regimes.path[:, self.width :]
        return np.concatenate([shocks[0, : self.first], shocks[1:, : self.later].ravel()])

    def place(self, regimes: Regimes, shocks: Array) -> None:
        """Move to the path that has these shocks."""
        columns = regimes.path[:, self.width :]
        columns[0, : self.first] = shocks[: self.first]
        columns[1:, : self.later] = shocks[self.first :].reshape(len(columns) - 1, self.later)
        evaluate(self.problem, regimes._replace(held=np.array([SHOCKS_HELD])))

    def revise_guesses(self, regimes: Regimes) -> None:
        """Guess the squared errors from the paths so far, and leave the present path as it is.

        A time's own squared error counts in the guess at its variance, or an outlier would pull the
        earlier states towards it.
        """
        errors, near, wide = np.split(
            regimes.path[:, 2 * self.width : 2 * self.width + 3 * self.series], 3, axis=1
        )
        squares = errors**2
        typical = squares.sum(axis=0) / self._seen.sum(axis=0)
        squares = np.where(self._seen, squares, typical)
        if self._squares is not None:
            squares = 0.5 * (squares + self._squares)
        self._squares = squares
        near[:] = 0.5 * (squares + np.vstack([typical, squares[:-1]]))
        start = _MEMORY * typical[None]
        wide[:] = lfilter([1 - _MEMORY], [1, -_MEMORY], squares, axis=0, zi=start)[0]
        evaluate(self.problem, regimes._replace(held=np.array([SHOCKS_HELD])))

    def burst_weights(self) -> Array:
        """Weigh each time by how often the path should be redrawn there; 1 on average if calm.

        In a burst the errors can be explained in several ways, and a path seldom passes from one to
        another. So the bursts get up to as many more moves as the whole series has.
        """
        assert self._squares is not None
        nearby = uniform_filter1d(self._squares, _BURST_TIMES, axis=0)
        excess = (np.clip(nearby / np.maximum(nearby.mean(axis=0), 1e-300) - 2, 0, 5)).sum(axis=1)
        return np.asarray(1 + excess / max(excess.mean(), 0.05))
