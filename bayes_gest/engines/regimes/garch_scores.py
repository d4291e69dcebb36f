"""Regimes of the exact GARCH model given their change points, with the states integrated out."""

from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.engines.garch.filters import ExactFilter, garch_variances
from bayes_gest.engines.garch.integrated import IntegratedEngine
from bayes_gest.engines.regimes.linear import GarchRegimes
from bayes_gest.ops.garch import at_rest
from bayes_gest.structure import Paths


class IntegratedGarchRegimes(IntegratedEngine, GarchRegimes):
    """Its scores, residuals, filtered states and likelihood are those of the exact model."""

    def on(self, table: Table) -> Self:
        engine = super().on(table)
        engine.densities = self.densities
        engine.distributions = self.distributions
        engine.correction = self.correction
        return engine

    def exact_filter(self, values: Values, *, with_cdf: bool = False) -> ExactFilter:
        timeline = self.timeline(values)
        omega, alpha, beta = (
            self._by_series(timeline, name) for name in ("omega", "alpha", "beta")
        )
        gamma = np.zeros((1, self.mu.p, 0))
        garch = at_rest(omega, alpha[..., None], gamma, beta[..., None], self._corr(timeline))
        y = self.observations.values - self.offset(timeline)
        return ExactFilter.of(
            y, self._system(timeline), garch_variances(garch), self.mu, timeline.each[0]
        )

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        ends = self._filtered_ends(draws, rng)
        emit = self.emitter(rng, ends["history"][:, -1])
        return self.on(future).run_regimes(draws, emit, rng, len(self.observations), ends["mu"])
