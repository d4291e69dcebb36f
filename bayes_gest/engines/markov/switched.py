"""A switching linear system at one value of its parameters."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.engines.markov.chain import draw_regime
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.markov.hamilton import draw_histories
from bayes_gest.kernels.markov.switching import collapsing_filter, move_regimes
from bayes_gest.statespace.particles import RUNS, particle_count, resample

_LONGEST_BLOCK = 96


class Switched(NamedTuple):
    """The arguments that the kernels of `kernels.markov.switching` share, in order."""

    y: Array
    design: Array
    noise: Array
    transition: Array
    state_cov: Array
    drift: Array
    first: Array
    moves: Array
    start: Array
    loadings: Array

    def filter(self, histories: int, *, in_full: bool = False) -> tuple[Array, Array, Array]:
        """Run `collapsing_filter`."""
        return collapsing_filter(*self[:-1], histories, in_full)  # type: ignore[no-any-return]

    def guess(self) -> Array:
        """Return a likely path of the regimes, to start a chain."""
        chances = self.filter(len(self.start))[1]
        return np.asarray(draw_histories(chances, self.moves, np.full(len(chances), 0.5)))

    def move(self, regimes: Array, rng: Rng) -> Array:
        """Redraw each time's regime, and then blocks of them, which lets whole spells change."""
        n = len(regimes)
        length = int(np.exp(rng.uniform(np.log(3), np.log(_LONGEST_BLOCK))))
        # Bridges that move more readily than the chain propose the spells that it seldom would.
        proposal = self.moves ** rng.uniform(0.5, 1.0)
        for ends in np.arange(1, n), np.arange(rng.integers(length) + 1, n, length):
            regimes = move_regimes(*self, regimes, np.append(ends, n), proposal, rng.random((3, n)))
        return regimes

    @np.errstate(all="ignore")
    def particle_totals(self, rows: Array, effort: int = 1) -> Array:
        """Return each run's log-likelihood of the marked rows. A particle is a path of regimes."""
        (n, k), m, rng = self.y.shape, self.design.shape[-1], np.random.default_rng(0)
        count = effort * RUNS * particle_count(n, k * (60 + m**3))
        totals, everyone = np.zeros(RUNS), np.arange(count)
        mean, cov = (
            np.broadcast_to(x, (count, *x.shape)) for x in np.split(self.first, [m], 1)[::-1]
        )
        mean, chances = mean[:, :, 0], np.broadcast_to(self.start, (count, k))
        for t in range(n):
            if not np.isnan(self.y[t, 0]):
                row = self.design[t % len(self.design), 0]
                cross, error = cov @ row, self.y[t] - mean @ row
                variance = cross @ row + self.noise
                logs = np.log(chances) - 0.5 * (LOG_2PI + np.log(variance) + error**2 / variance)
                gain, weights = cross / variance[..., None], np.logaddexp.reduce(logs, axis=1)
                mean, cov = (
                    mean + gain * error[..., None],
                    cov - gain[..., None] * cross[:, :, None],
                )
                density, everyone = resample(weights, rng)
                totals, chances = totals + density * rows[t], np.exp(logs - weights[:, None])
            regime = draw_regime(chances[everyone], rng)
            mean, cov = (x[everyone, regime][:, None] for x in (mean, cov))
            mean = (self.transition @ mean[..., None])[..., 0] + self.drift[
                :, t % self.drift.shape[1]
            ]
            cov = self.transition @ cov @ self.transition.mT + self.state_cov
            chances, everyone = self.moves[(t + 1) % len(self.moves), regime], np.arange(count)
        return totals
