"""The one-step predictive densities of a posterior sample, which every criterion starts from."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import stack_batches, take
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.results import criteria, labelled
from bayes_gest.results.finite import finite
from bayes_gest.results.on_demand import on_demand
from bayes_gest.results.sample import MOST_NUMBERS, Sample, chunk_size
from bayes_gest.structure import Engine, Resolved
from bayes_gest.structure.dither import dither


def warn_if_inexact(resolved: Resolved) -> None:
    """Pass on what an approximate filter found when it checked itself."""
    if resolved.problem:
        warn(resolved.problem, ConvergenceWarning)


class Scores:
    """log p(y[t] | y[:t], parameters) at the times ``rows``, for the draws of ``sample``."""

    def __init__(
        self, resolved: Resolved, sample: Sample, rows: Array, starts: tuple[str, ...] = ()
    ) -> None:
        self.resolved = resolved
        self.rows = rows
        self._starts = starts
        self.whole_sample = sample
        self.sample = sample.at_most(resolved.most_draws)
        self._observations = resolved.engine.observations
        self.times = self._observations.table.index[rows]

    @classmethod
    def given_starts(cls, engine: Engine, sample: Sample, rng: Rng) -> "Scores":
        """Treat the diffuse states' starting values as parameters, and score every observation.

        A coefficient is learnt from the whole series. So must a starting value be, or a model would
        score worse written with states than with coefficients.
        """
        width = engine.observations.values.size
        starts = sample.collect(lambda draws: engine.starts(draws, rng), width)
        sample = Sample({**sample.draws, **starts}, sample.chains, sample.labels)
        rows = engine.observations.rows
        return cls(engine.resolved(sample.draws), sample, rows, tuple(starts))

    @cached_property
    def log_likelihood(self) -> xr.DataArray:
        """The densities over (chain, draw, time), for as many draws as memory allows."""
        self._check_rows()
        sample = self.sample.within_memory(len(self.rows), "the pointwise log-likelihood")
        return self._label(sample.by_chain(self._collect(sample.draws)), sample)

    @property
    def holds_every_draw(self) -> bool:
        """Whether neither a fine filter nor memory thins `log_likelihood`."""
        count = len(self.whole_sample)
        return len(self.sample) == count and count * len(self.rows) <= MOST_NUMBERS

    def for_arviz(self) -> xr.DataArray:
        """Return the densities of every draw, since ArviZ pairs each with its parameters.

        Where `log_likelihood` is thinned they are costly, and are computed only if they are read.
        """
        self._check_rows()
        sample = self.whole_sample
        if self.holds_every_draw:
            values = self.log_likelihood.values.reshape(len(sample), -1)
            return self._label(sample.by_chain(dither(values)), sample)

        def compute(positions: Array) -> Array:
            return dither(self._collect(take(sample.draws, positions)))

        shape = (sample.chains, len(sample.labels), len(self.rows))
        return self._label(on_demand(compute, shape), sample)

    def _collect(self, draws: Draws) -> Array:
        # Chunks are twice the usual size: a filter in NumPy has an overhead at each time of each
        # chunk, and the result takes more memory than a chunk does anyway.
        width = -(-self._observations.values.size // 2)
        return stack_batches(lambda chunk: {"y": self._density(chunk)}, draws, chunk_size(width))[
            "y"
        ]

    def _label(self, values: Array, sample: Sample) -> xr.DataArray:
        dim, coords = labelled.along(self.times)
        coords = {"chain": np.arange(sample.chains), "draw": sample.labels, **coords}
        name = "_".join(labelled.response_names(self.resolved.engine).values())
        return xr.DataArray(xr.Variable(("chain", "draw", dim), values), coords, name=name)

    @cached_property
    def waic(self) -> criteria.WAIC:
        """WAIC, from every draw."""
        return criteria.waic(self._densities(), self.times)

    def dic(self) -> float:
        """Return twice the mean deviance, less the deviance at the mean."""
        names = [*self.resolved.engine.parameters, *self._starts]
        means = {name: self.sample.draws[name].mean(axis=0, keepdims=True) for name in names}
        total = sum(float(chunk.sum()) for chunk in self._densities())
        return float(2 * self._density(means).sum() - 4 * total / len(self.sample))

    def _check_rows(self) -> None:
        if not len(self.rows):
            raise DataError("Every observation lies in the diffuse period, so none is scored.")

    def _density(self, draws: Draws) -> Array:
        values = self.resolved.engine.one_step_density(draws)[:, self.rows]
        return finite(values, "The one-step log density", self._observations.table, self.rows)

    def _densities(self) -> Iterator[Array]:
        """Yield every draw's densities in chunks, keeping them if they are few enough."""
        if len(self.sample) * len(self.rows) <= MOST_NUMBERS:
            yield from self.log_likelihood.values
        else:
            yield from map(self._density, self.sample.chunks(self._observations.values.size))
