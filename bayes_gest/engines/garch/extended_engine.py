"""Engines for EGARCH, APARCH, variance drivers and volatility in the mean.

With states, only the exact likelihood is accurate enough for these errors.
"""

from dataclasses import replace

import numpy as np

from bayes_gest.arrays import Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import count_draws, stack_distinct
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.exact import ExactGarchEngine
from bayes_gest.engines.garch.extended import ExtendedGarchErrors
from bayes_gest.ops.garch import GarchFiltered
from bayes_gest.structure import Reweighting, States

DRIVERS = "variance"
"""The name of the predictor that holds the variance's covariates."""


class ExtendedGarchEngine(GarchEngine):
    """One series, whose predictor ``mu`` has no states."""

    errors: ExtendedGarchErrors

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        if DRIVERS in parts:
            self.errors = replace(self.errors, drivers=CentredEffects(parts[DRIVERS].predictor))

    def filter(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        z = y - self.mu.predictor.offset(values)
        errors = self.errors
        history = errors.history(values, z)
        variance = errors.variances(history)
        density = errors.density(values, z, self.observations.rows)
        innovation = z - errors.premium(values, variance**0.5)
        return GarchFiltered(density, innovation, variance, history, np.zeros((1, 0)))

    def _lasts(self, draws: Draws) -> Draws:
        return stack_distinct(self._last, draws, self.prepared)

    def _last(self, values: Values) -> Values:
        if self.mu.size:
            return super()._last(values)
        z = self.observations.values - self.mu.predictor.offset(values)
        return {
            "final": np.zeros((1, 0)),
            "history": self.errors.history(values, z)[-self.errors.lags :],
        }

    @np.errstate(all="ignore")
    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        errors = self.errors
        rows = slice(start, None)
        count = count_draws(draws)
        memory = memory or self.on(self.observations.table.head(start))._lasts(draws)
        z = self.observations.values[rows] - self.mu.predictor.offsets(draws, count, rows)
        sd, pending = errors.advance(draws, z, memory["history"], standardised=False)
        noise = (z - errors.premium(draws, sd)) / sd
        log_density = errors.family.logpdf(
            noise, mu=0, sigma=1, **errors.shape_arguments(draws, 3)
        ) - np.log(sd)
        log_ratios = log_density[:, self.observations.observed[rows], 0].sum(axis=1)
        return (
            Reweighting(log_ratios, {}, {"history": pending})
            if np.isfinite(log_ratios).all()
            else None
        )


class ExactExtendedGarchEngine(ExactGarchEngine, ExtendedGarchEngine):
    """Its states are sampled, or integrated out by the filters of the exact model."""
