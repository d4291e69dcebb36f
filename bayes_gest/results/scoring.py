"""The one-step predictive densities of a posterior sample, which every criterion starts from."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.results import criteria, labelled
from bayes_gest.results.finite import finite
from bayes_gest.results.sample import MOST_NUMBERS, Sample
from bayes_gest.statespace import Engine, abilities
from bayes_gest.statespace.abilities import Diffuse, Resolved


def warn_if_inexact(resolved: Resolved) -> None:
    """Pass on what an approximate filter found when it checked itself."""
    if resolved.problem:
        warn(resolved.problem, ConvergenceWarning)


class Scores:
    """log p(y[t] | y[:t], parameters) at the times ``rows``, for the draws of ``sample``."""

    def __init__(
        self, resolved: Resolved, sample: Sample, rows: Array, starts: tuple[str, ...] = ()
    ) -> None:
        self.resolved, self.rows, self._starts = resolved, rows, starts
        self.sample = sample.at_most(resolved.most_draws)
        self._observations = resolved.engine.observations
        self.times = self._observations.table.index[rows]

    @classmethod
    def given_starts(cls, engine: Engine, sample: Sample, rng: Rng) -> "Scores":
        """Treat the diffuse states' starting values as parameters, and score every observation.

        A coefficient is learnt from the whole series. So must a starting value be, or a model would
        score worse written with states than with coefficients.
        """
        width, starts = engine.observations.values.size, {}
        if isinstance(engine, Diffuse):
            starts = sample.collect(lambda draws: engine.starts(draws, rng), width)
        sample = Sample({**sample.draws, **starts}, sample.chains, sample.labels)
        rows = engine.observations.rows
        return cls(abilities.resolved(engine, sample.draws), sample, rows, tuple(starts))

    @cached_property
    def log_likelihood(self) -> xr.DataArray:
        """The densities over (chain, draw, time), for as many draws as memory allows."""
        self._check_rows()
        sample = self.sample.within_memory(len(self.rows), "the pointwise log-likelihood")
        # A filter in NumPy pays for each time of each chunk, and the result is the larger array.
        width = -(-self._observations.values.size // 2)
        values = sample.collect(lambda draws: {"y": self._density(draws)}, width)["y"]
        dim, coords = labelled.along(self.times)
        coords = {"chain": np.arange(sample.chains), "draw": sample.labels, **coords}
        name = "_".join(labelled.tree_names(self._observations.names, list(coords)).values())
        return xr.DataArray(sample.by_chain(values), coords, ("chain", "draw", dim), name)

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
