"""Regimes of the exact GARCH model given their change points, with the states integrated out."""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.draws import each_draw
from bayes_gest.engines.garch.filters import ExactFilter, variances_of
from bayes_gest.engines.garch.integrated import IntegratedEngine
from bayes_gest.engines.regimes.linear import GarchRegimes
from bayes_gest.structure import Paths
from bayes_gest.structure.forecasting.memories import recalled
from bayes_gest.structure.normal import draw_final


class IntegratedGarchRegimes(IntegratedEngine, GarchRegimes):
    """Its scores, residuals, filtered states and likelihood are those of the exact model."""

    def exact_filter(self, values: Values, *, with_cdf: bool = False) -> ExactFilter:
        timeline = self.timeline(values)
        garch = self._coefficients(timeline)
        y = self.observations.values - self.offset(timeline)
        return ExactFilter.of(
            y, self._system(timeline), variances_of(garch), self.mu, timeline.each[0]
        )

    def _last_persistence(self, values: Values) -> Array:
        last = self.timeline(values).each[-1]
        return np.atleast_1d(last["alpha"] + last["beta"])

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        ends = self._filtered_ends(draws, rng)
        if drawn := recalled(draws, len(self.observations)):
            ends = {**ends, "mu": draw_final(drawn["final"], self.mu.size, rng)}
        # An error as large as its own standard deviation would leave the same term pending.
        persistence = each_draw(self._last_persistence, draws)
        variance = ends["pending"][..., 0] / np.where(persistence > 0, persistence, 1.0)
        memory = np.stack([variance, variance], axis=1)
        return self.on(future).run_regimes(draws, rng, len(self.observations), ends["mu"], memory)
