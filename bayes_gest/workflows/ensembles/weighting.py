"""Weight `auto`'s candidates by their forecasts from recent origins, several steps ahead.

Each forecast filters the states from the rows before its origin alone. The static parameters are
one typical draw of the whole fit, since sampling at each origin would cost far more.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.kalman.gaussian import run_filter
from bayes_gest.results import Fit
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine
from bayes_gest.terms.expressions import Evaluator, undo
from bayes_gest.workflows.ensembles.support import ResponseRange, response_of

_LEVELS = (np.arange(10) + 0.5) / 10
_MOST_ROWS = 400
_MOST_ORIGINS = 48
_MOST_SIMULATED = 8
_PATHS = 400


class RollingOrigins(NamedTuple):
    """A rolling-origin evaluation.

    ``origins`` (O,) holds the number of rows seen at each origin, and ``outcomes`` (steps, O) the
    responses after it, with NaN where they are unknown.
    """

    origins: Array
    outcomes: Array

    @classmethod
    def of(cls, fits: Mapping[str, Fit], y: Array, period: float) -> "RollingOrigins":
        """Choose origins at which every candidate's diffuse period is over."""
        engines = [fit.source.engine for fit in fits.values()]
        rows = np.flatnonzero(~np.isnan(y))
        steps = int(np.clip(1.5 * period, 8, 48)) if period > 1 else 6
        diffuse = [
            np.flatnonzero(engine.observations.observed & ~engine.scored) for engine in engines
        ]
        ready = max(rows[1], *(times.max(initial=0) + 1 for times in diffuse)) + 1
        window = int(np.clip(len(rows) // 3, 2 * steps, _MOST_ROWS))
        recent = rows[rows >= ready][-window:]
        is_exact = all(isinstance(engine, GaussianEngine) for engine in engines)
        count = min(len(recent), _MOST_ORIGINS if is_exact else _MOST_SIMULATED)
        origins = recent[np.linspace(0, len(recent) - 1, count).round().astype(int)]
        padded = np.r_[y, np.full(steps, np.nan)]
        return cls(origins, padded[origins + np.arange(steps)[:, None]])

    def losses(self, fit: Fit, support: ResponseRange) -> Array:
        """Return each known outcome's mean pinball loss of ten quantiles: about half the CRPS."""
        engine = fit.source.engine
        values = _typical(fit)
        if not len(self.origins):
            return np.zeros(0)
        if isinstance(engine, GaussianEngine):
            quantiles = self._filtered(engine, values)
        else:
            quantiles = self._simulated(fit, values)
        if support.least >= 0:
            quantiles = support.observe(_on_column(engine, quantiles), engine)
        errors = (self.outcomes - quantiles)[:, ~np.isnan(self.outcomes)]
        if not np.isfinite(errors).all():
            raise NumericalError("Its forecasts from earlier origins are not finite.")
        return np.asarray(np.mean(errors * (_LEVELS[:, None] - (errors < 0)), axis=0))

    def weights(self, losses: Array, *, is_robust: bool) -> Array:
        """Let weights fall with the excess loss, the more slowly the fewer times were forecast.

        With ``is_robust``, an outcome that surprised every candidate counts for less. One outlier
        would otherwise swamp the differences between them.
        """
        if is_robust and losses.size:
            best = losses.min(axis=0) + 1e-300
            losses = losses * np.minimum(3 * np.median(best) / best, 1.0)
        rows = self.origins + np.arange(len(self.outcomes))[:, None]
        # Forecasts overlap, so the evidence is the number of whole horizons among those times.
        rate = (len(np.unique(rows[~np.isnan(self.outcomes)])) / len(rows)) ** (2 / 3)
        if is_robust:
            # An outlier widens the normal candidates so much that a small difference is telling.
            rate *= 2
        totals = losses.sum(axis=1) + 1e-300
        weights = np.exp(-rate * (totals / totals.min() - 1))
        return np.asarray(weights / weights.sum())

    def _filtered(self, engine: GaussianEngine, values: Values) -> Array:
        """Return the quantiles (levels, steps, O), running the filter from origin to origin."""
        y = engine.observations.values
        adjusted, system = engine.problem(values, y)
        design = np.broadcast_to(system.design, (len(y), *system.design.shape[1:]))
        finals = []
        start = 0
        for origin in self.origins:
            segment = system._replace(design=design[start:origin])
            final = run_filter(adjusted[start:origin], segment).final
            finals.append(final)
            known = {
                "start_mean": final[-1],
                "start_cov": final[:-1],
                "diffuse": segment.diffuse[:0],
            }
            system = system._replace(**known)
            start = origin
        mean = np.array(finals)[:, -1]
        cov = np.array(finals)[:, :-1]
        offset = np.broadcast_to(engine.mu.predictor.offset(values), y.shape)
        transition = system.transition[0]
        quantiles = []
        for step in range(len(self.outcomes)):
            rows = np.minimum(self.origins + step, len(y) - 1)
            z = design[rows]
            sd = np.sqrt(np.maximum((z @ cov @ z.mT)[:, 0, 0], 0) + system.obs_var[0, 0])
            centre = offset[rows, 0] + (z[:, 0] * mean).sum(axis=1)
            quantiles.append(centre + sd * ndtri(_LEVELS)[:, None])
            mean = mean @ transition.T
            cov = transition @ cov @ transition.T + system.state_cov[0]
        return np.stack(quantiles, axis=1)

    def _simulated(self, fit: Fit, values: Values) -> Array:
        engine = fit.source.engine
        rng = fit.source.rng("weights")
        table = engine.observations.table
        draws = Sample.repeat(values, _PATHS).draws
        quantiles = np.zeros((len(_LEVELS), *self.outcomes.shape))
        for place, origin in enumerate(map(int, self.origins)):
            future = table.head(min(origin + len(self.outcomes), len(table))).hiding(origin)
            paths = engine.on(table.head(origin)).forecast(draws, future, rng)[0][..., 0]
            origin_quantiles = np.quantile(paths, _LEVELS, axis=0, method="inverted_cdf")
            quantiles[:, : paths.shape[1], place] = origin_quantiles
        return quantiles


def _on_column(engine: Engine, values: Array) -> Array:
    """Undo a candidate's transformation of the response."""
    response = response_of(engine)
    table = engine.observations.table
    (column,) = response.columns
    known = partial(Evaluator(table).values, rows=np.zeros(1, int))
    return np.asarray(undo(response, column, values, known, table.numbers(column)))


def _typical(fit: Fit) -> Values:
    """Return each static parameter's median. Those of `auto`'s candidates are numbers."""
    draws = fit.source.sample.draws
    return {name: np.median(draws[name], axis=0) for name in fit.source.engine.parameters}
