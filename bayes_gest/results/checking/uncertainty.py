"""The one-step distributions of a result, and how its residuals move with the parameters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.inference.population import shared_parameters
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.results.checking.diagnostics import Uncertainty
from bayes_gest.results.checking.residuals import (
    has_residual,
    mixture_of,
    past_limits,
    quantile_residuals,
)
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised, Source
from bayes_gest.structure import OneStep

_MOST_DRAWS = 400
_LEAST_DRAWS = 40
_MOST_NUMBERS = 100_000
_QUICK_SECONDS = 0.5
"""The counted work of a filter beyond which it runs at only the least draws."""
_STEP = 0.1
"""The finite-difference step to each side of an estimate, in standard errors."""


class OneStepChecks:
    """What one pass of the checked filter over some of a result's draws gives."""

    def __init__(self, source: Source) -> None:
        self._source = source
        resolved = source.resolved
        self._engine = resolved.engine
        # The longer the series, the less its predictive distributions differ between draws.
        count = _MOST_NUMBERS / len(self._engine.observations)
        if resolved.seconds:
            count = min(count, _QUICK_SECONDS / resolved.seconds)
        count = min(int(np.clip(count, _LEAST_DRAWS, _MOST_DRAWS)), resolved.most_draws)
        self._by_draw: list[Array] = []
        chunks = self._noted(self._filtered(source.sample.at_most(count)))
        self.one_step = mixture_of(self._engine, chunks, has_residual(self._engine))
        """The predictive distributions, averaged over the draws."""

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The residuals at those draws of a fit, or a little to each side of an estimate."""
        if isinstance(self._source, Maximised) and len(around := _around(self._source)) > 1:
            by_draw = [x for chunk in self._filtered(around) for x in self._residuals(chunk)]
            return Uncertainty(np.array(by_draw), len(around) / 2 / _STEP**2)
        if len(self._by_draw) == 1:  # which has no spread to measure
            return Uncertainty(np.zeros((0, *self._engine.observations.values.shape)))
        return Uncertainty(np.array(self._by_draw))

    def _filtered(self, sample: Sample) -> Iterator[OneStep]:
        return map(self._engine.one_step, sample.chunks(self._engine.observations.values.size))

    def _noted(self, chunks: Iterator[OneStep]) -> Iterator[OneStep]:
        """Pass some draws' distributions on, and keep each draw's residuals."""
        for chunk in chunks:
            self._by_draw += self._residuals(chunk)
            yield chunk

    def _residuals(self, chunk: OneStep) -> Iterator[Array]:
        """Yield each draw's quantile residuals, all randomised alike."""
        known = has_residual(self._engine)
        sides = self._engine.observations.open_sides[:, None]
        for one_step in map(OneStep._make, zip(*chunk, strict=True)):
            below, cdf = past_limits(one_step.cdf_below, one_step.cdf, sides)
            rng = self._source.rng("residuals")
            residuals = quantile_residuals(one_step._replace(cdf_below=below, cdf=cdf), rng)
            yield np.where(known, residuals, np.nan)


def _around(source: Maximised) -> Sample:
    """Step to each side of the estimate along each axis of its covariance."""
    maximum = source.maximum
    if maximum.covariance is None or not maximum.covariance.any():
        return source.sample
    parameters = shared_parameters(source.engine.parameters, maximum.values)
    root = square_root(maximum.covariance)
    steps = _STEP * root[:, root.any(axis=0)].T
    points = parameters.unconstrain(maximum.values) + np.vstack([steps, -steps])
    return Sample(parameters.draws_at(points), 1, np.arange(len(points)))
