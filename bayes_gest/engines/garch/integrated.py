"""The exact GARCH state-space model with its states integrated out."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep
from bayes_gest.draws import each_draw
from bayes_gest.engines.garch.check import exact_error
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.news import NewsErrors
from bayes_gest.engines.garch.news_filter import BINS, NewsFilter
from bayes_gest.engines.garch.predictive import WIDER, predictive_filter
from bayes_gest.inference.records import Likelihood
from bayes_gest.ops.garch import GarchFiltered
from bayes_gest.statespace import OneStep
from bayes_gest.statespace.accuracy import spaced
from bayes_gest.statespace.particles import particle_problem

# The share of a density below which its terms are dropped. An optimiser needs a smooth function.
_LEAST, _SMOOTH_LEAST = 1e-4, 1e-12


class IntegratedGarchEngine(GarchEngine):
    """What needs no draws of the states: scores, residuals, filtered states and the likelihood."""

    def _integrate(
        self, values: Values, least: float = _LEAST, *, with_cdf: bool = False
    ) -> tuple[GarchFiltered, Array]:
        """Integrate the states out. Returns the one-step cdfs too."""
        mu, garch, shape = self.mu, self.errors.coefficients(values), self.errors.shape(values)
        if shape is None and not (garch.alpha.any() or garch.gamma.any()):
            known = super().filter(values, self.observations.values)  # which is then exact
            return known, ndtr(known.innovation / np.sqrt(known.variance))
        y, system = self.observations.values - mu.predictor.offset(values), mu.system(values)
        system, volume = mu.proper_system(system, values, WIDER)
        filtered, cdf = predictive_filter(y, system, garch, shape, least, with_cdf)
        filtered.log_density[np.argmin(self.scored)] += volume
        return filtered, cdf

    def filter(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        return self._integrate(values)[0]

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        def evaluate(values: Values) -> float:
            return float(self._integrate(values, _SMOOTH_LEAST)[0].log_density.sum())

        return {"quadrature": lambda: Likelihood(evaluate)}

    def _inexactness(self, draws: Draws, slack: float) -> str | None:
        y = self.observations.values
        errors = each_draw(
            lambda values: np.array(exact_error(self.mu, self.errors, values, y)), spaced(draws, 2)
        )
        return particle_problem(errors, len(self.observations.rows), slack)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        # The sampler draws the states, and uses no filter.
        return super().fit_problems(draws, method) if method else []

    def one_step(self, draws: Draws) -> OneStep:
        def laws(values: Values) -> Array:
            filtered, cdf = self._integrate(values, with_cdf=True)
            return np.stack([filtered.innovation, filtered.variance, np.clip(cdf, 0.0, 1.0)])

        innovation, variance, cdf = np.moveaxis(each_draw(laws, self.prepared(draws)), 1, 0)
        return OneStep(self.observations.values - innovation, variance, cdf, cdf)

    def _filtered_laws(self, values: Values) -> tuple[Array, Array]:
        if self.mu.p > 1:  # given the variances that its own filter has reached by each time
            return super()._filtered_laws(values)
        errors = self.errors
        if not isinstance(errors, NewsErrors):
            errors = NewsErrors(errors.orders, errors.family)
        own = NewsFilter.of(self.mu, errors, values, self.observations.values)
        _, history, laws = own.run(BINS[0], in_full=True)
        return laws[:-1], np.sqrt(errors.variances(history[:, None]))
