"""`binned_filter` at one value of the parameters, and the particles that check it."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.garch.check import either_law
from bayes_gest.engines.garch.news import NewsErrors
from bayes_gest.engines.garch.predictive import WIDER
from bayes_gest.kernels.garch.binned import binned_filter
from bayes_gest.kernels.garch.news import step_many
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.statespace import States
from bayes_gest.statespace.accuracy import tolerance
from bayes_gest.statespace.particles import RUNS, particle_count, proven_error, resample

BINS = (7, 25)
"""The filter's components: at first, and if those fail their check."""


class NewsFilter(NamedTuple):
    """``y`` (n,) is the response less its fixed effects, and ``system`` has a proper start."""

    y: Array
    system: LinearSystem
    errors: NewsErrors
    values: Values
    volume: float
    """What turns its log-likelihood into that of a flat start."""

    @classmethod
    def of(cls, mu: States, errors: NewsErrors, values: Values, y: Array) -> "NewsFilter":
        """Set up the filter of responses (n, 1)."""
        system, volume = mu.proper_system(mu.system(values), values, WIDER)
        return cls((y - mu.predictor.offset(values))[:, 0], system, errors, values, volume)

    def run(self, bins: int, *, in_full: bool = False) -> tuple[Array, Array, Array]:
        """Return what `binned_filter` does."""
        own, errors = self.system, self.errors
        first = np.vstack([own.start_cov, own.start_mean])
        states = own.design, own.transition, own.state_cov[0], own.drift, first
        table = errors.table(self.values, with_cdf=in_full)
        return binned_filter(  # type: ignore[no-any-return]
            self.y, *states, *errors.bound(self.values), errors.kind, table, bins, in_full
        )

    def error(self, bins: int) -> float:
        """Return what particles prove of the error of the filter's log-likelihood."""
        allowed = tolerance(int((~np.isnan(self.y)).sum()))
        return proven_error(self.run(bins)[0][0].sum(), self.particle_totals, allowed)

    @np.errstate(all="ignore")
    def particle_totals(self, effort: int = 1) -> Array:
        """Return each run's log-likelihood. A particle is a path of the errors, as in `check`."""
        system, errors, rng = self.system, self.errors, np.random.default_rng(0)
        (level, weights, (power, premium), pending), move = (
            errors.bound(self.values),
            system.transition[0],
        )
        count = effort * RUNS * particle_count(len(self.y), 60 + len(move) ** 2 // 8)
        mean, known = (np.tile(x, (count, 1)) for x in (system.start_mean, pending))
        cov, totals = system.start_cov, np.zeros(RUNS)
        for t, y in enumerate(self.y):
            rest = weights[None], [power], errors.kind
            now, kept, noise = level[[t % len(level)]], np.arange(count), np.full(count, np.nan)
            if not np.isnan(y):
                sd, row = (
                    step_many(known, now, noise, *rest)[0],
                    system.design[t % len(system.design), 0],
                )
                cross, gap = cov @ row, y - mean @ row - premium * sd
                signal = max(cross @ row, 0.0)
                z, log_weight = either_law(errors, self.values, gap, signal, sd, rng)
                if signal > 0:
                    mean = mean + np.outer(gap - z, cross / signal)
                    cov = cov - np.outer(cross, cross / signal)
                density, kept = resample(log_weight, rng)
                totals, noise = totals + density, z / sd
            known = step_many(known, now, noise, *rest)[1][kept]
            mean = mean[kept] @ move.T + system.drift[t % len(system.drift)]
            cov = move @ (cov + cov.T) @ move.T / 2 + system.state_cov[0]
        return totals
