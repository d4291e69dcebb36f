"""Metropolis moves on a vector, with proposals that adapt during warm-up and are then fixed."""

from collections.abc import Callable

import numpy as np

from bayes_gest.arrays import Array, Rng

TUNE = 500
"""The sweeps of warm-up, by default."""

_DEGREES = 5.0
_WIDER = 1.05
_WALK_ACCEPTANCE = 0.3
_FIRST_WINDOW = 50


def accepts(log_ratio: float, rng: Rng) -> bool:
    """Decide on a proposal. One whose ratio cannot be computed is refused."""
    return bool(-rng.exponential() < log_ratio < np.inf)


class Metropolis:
    """Alternates an independent Student t proposal, which jumps far, with a random walk.

    Both start from a normal approximation: a ``centre``, and a ``root`` of its covariance.
    """

    def __init__(self, centre: Array, root: Array) -> None:
        self._set(centre, root)
        self.stride = 2.38 / np.sqrt(len(centre))
        self.pairs = 2 + len(centre) // 2
        self._visited: list[Array] = []
        self._sweeps = 0
        self._window = _FIRST_WINDOW

    def _set(self, centre: Array, root: Array) -> None:
        self.centre = centre
        self.root = root
        self._inverse = np.linalg.inv(root)

    def _log_proposal(self, x: Array) -> float:
        whitened = self._inverse @ (x - self.centre) / _WIDER
        return float(-0.5 * (_DEGREES + len(x)) * np.log1p(whitened @ whitened / _DEGREES))

    def sweep(
        self, x: Array, log_density: Callable[[Array], float], rng: Rng, *, tune: bool
    ) -> tuple[Array, float, float]:
        """Make some moves of each kind. Returns the point, and each kind's acceptance rate."""
        logp = log_density(x)
        accepted_jumps = 0
        accepted_walks = 0
        for _ in range(self.pairs):
            length = _WIDER * np.sqrt(_DEGREES / rng.chisquare(_DEGREES))
            new = self.centre + length * (self.root @ rng.standard_normal(len(x)))
            new_logp = log_density(new)
            if accepts(new_logp - logp + self._log_proposal(x) - self._log_proposal(new), rng):
                x = new
                logp = new_logp
                accepted_jumps = accepted_jumps + 1
            new = x + self.stride * (self.root @ rng.standard_normal(len(x)))
            new_logp = log_density(new)
            if accepts(new_logp - logp, rng):
                x = new
                logp = new_logp
                accepted_walks = accepted_walks + 1
            if tune:
                self._visited.append(x)
        if tune:
            self._learn(accepted_walks / self.pairs)
        return x, accepted_jumps / self.pairs, accepted_walks / self.pairs

    def _learn(self, acceptance: float) -> None:
        self._sweeps += 1
        self.stride *= np.exp((acceptance - _WALK_ACCEPTANCE) / np.sqrt(self._sweeps))
        if self._sweeps < self._window:
            return
        # The first third may hold the approach from the start. The old shape counts as some draws.
        recent = np.array(self._visited[len(self._visited) // 3 :])
        whitened = (recent - self.centre) @ self._inverse.T
        share = self._sweeps / (self._sweeps + 10 * len(self.centre))
        cov = share * np.cov(whitened.T) + (1 - share) * np.eye(len(self.centre))
        centre = self.centre + self.root @ (share * whitened.mean(axis=0))
        self._set(centre, self.root @ np.linalg.cholesky(cov))
        self._window += max(self._window // 2, _FIRST_WINDOW)
