"""The engines of `NewsErrors`. With states, only the exact likelihood is good enough for them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import count_draws, each_draw, stack_distinct
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.exact import ExactGarchEngine
from bayes_gest.engines.garch.news import NewsErrors
from bayes_gest.engines.garch.news_filter import BINS, NewsFilter
from bayes_gest.inference.records import Likelihood
from bayes_gest.ops.garch import GarchFiltered
from bayes_gest.statespace import Resolved, Reweighting, States
from bayes_gest.statespace.accuracy import spaced
from bayes_gest.statespace.particles import particle_problem

DRIVERS = "variance"
"""The name of the predictor that holds the variance's covariates."""


class NewsEngine(GarchEngine):
    """One series, whose predictor ``mu`` has no states."""

    errors: NewsErrors

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        if DRIVERS in parts:
            self.errors = replace(self.errors, drivers=CentredEffects(parts[DRIVERS].predictor))

    def filter(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        z, errors = y - self.mu.predictor.offset(values), self.errors
        history = errors.history(values, z)
        variance, density = (
            errors.variances(history),
            errors.density(values, z, self.observations.rows),
        )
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
        errors, rows, count = self.errors, slice(start, None), count_draws(draws)
        memory = memory or self.on(self.observations.table.head(start))._lasts(draws)
        z = self.observations.values[rows] - self.mu.predictor.offsets(draws, count, rows)
        sd, pending = errors.advance(draws, z, memory["history"], standardised=False)
        noise = (z - errors.premium(draws, sd)) / sd
        density = errors.family.logpdf(noise, mu=0, sigma=1, **errors.law(draws, 3)) - np.log(sd)
        ratios = density[:, self.observations.observed[rows], 0].sum(axis=1)
        return Reweighting(ratios, {}, {"history": pending}) if np.isfinite(ratios).all() else None


class ExactNewsEngine(ExactGarchEngine, NewsEngine):
    """NUTS samples its states. To score it, a filter of so many ``bins`` integrates them out."""

    bins = BINS[0]

    def _integrate(
        self, values: Values, least: float = 0.0, *, with_cdf: bool = False
    ) -> tuple[GarchFiltered, Array]:
        own = NewsFilter.of(self.mu, self.errors, values, self.observations.values)
        (density, *laws), history, states = own.run(self.bins, in_full=with_cdf)
        density[np.argmin(self.scored)] += own.volume
        innovation, variance, cdf = np.where(self.observations.observed, laws, np.nan)[..., None]
        return GarchFiltered(density, innovation, variance, history[:, None], states[-1]), cdf

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        exact = super().likelihoods["quadrature"]()
        return {"quadrature": lambda: exact._replace(cost=1e6 * self._seconds, tolerance=3e-3)}

    @property
    def _seconds(self) -> float:
        """Roughly what one run of the filter takes."""
        return 4e-6 * len(self.observations) * self.bins * (1 + self.mu.size**2 / 40)

    def _errors(self, draws: Draws) -> Array:
        y = self.observations.values
        return each_draw(
            lambda values: np.array(
                NewsFilter.of(self.mu, self.errors, values, y).error(self.bins)
            ),
            spaced(draws, 2),
        )

    def _inexactness(self, draws: Draws, slack: float) -> str | None:
        return particle_problem(self._errors(draws), len(self.observations.rows), slack)

    def resolved(self, draws: Draws) -> Resolved:
        engine = copy.copy(self)
        for engine.bins in BINS:
            if not (problem := engine._inexactness(draws, 1.0)):
                break
        return Resolved(engine, max(int(20 / engine._seconds), 200), problem)
