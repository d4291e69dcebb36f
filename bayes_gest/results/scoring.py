"""The one-step predictive densities of a posterior sample, which every criterion starts from."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import stack_batches, take
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.progress import track
from bayes_gest.results import criteria, labelled
from bayes_gest.results.emulation.densities import Emulator, emulate
from bayes_gest.results.finite import finite
from bayes_gest.results.sample import MOST_NUMBERS, Sample, chunk_size
from bayes_gest.structure import Engine, Resolved

_QUICK_SECONDS = 1.0
"""A filter that scores every draw in this time is not emulated. It is counted work."""
_ROUGH_SECONDS = 0.4
"""The time for the rough densities of every draw."""
_ROUGH_SHARE = 0.25
"""The most of a series that has them, since later times have mostly forgotten the start."""


def warn_if_inexact(resolved: Resolved) -> None:
    """Pass on what an approximate filter found when it checked itself."""
    if resolved.problem:
        warn(resolved.problem, ConvergenceWarning)


def label_densities(values: Array, engine: Engine, sample: Sample, rows: Array) -> xr.DataArray:
    """Label the densities (chain, draw, row) of some rows."""
    dim, coords = labelled.along(engine.observations.table.index[rows])
    coords = {"chain": np.arange(sample.chains), "draw": sample.labels, **coords}
    name = "_".join(labelled.response_names(engine).values())
    return xr.DataArray(xr.Variable(("chain", "draw", dim), values), coords, name=name)


class Scores:
    """log p(y[t] | y[:t], parameters) at the times ``rows``, for the draws of ``sample``.

    Where the filter is costly, the densities come from an emulator that has passed its check.
    Draws are named by their positions in ``whole_sample``.
    """

    def __init__(
        self, resolved: Resolved, sample: Sample, rows: Array, starts: tuple[str, ...] = ()
    ) -> None:
        self.resolved = resolved
        self.rows = rows
        self._starts = starts
        self._names = [*resolved.engine.parameters, *starts]
        self.whole_sample = sample
        self._observations = resolved.engine.observations
        self.times = self._observations.table.index[rows]
        self._filtered: dict[int, Array] = {}
        """The densities of the draws that the emulator asked for."""

    @classmethod
    def given_starts(
        cls, engine: Engine, sample: Sample, rng: Rng, checked: Callable[[], Resolved] | None = None
    ) -> "Scores":
        """Treat the diffuse states' starting values as parameters, and score every observation.

        A coefficient is learnt from the whole series. So must a starting value be, or a model would
        score worse written with states than with coefficients. ``checked`` gives the filter for a
        model that has no such values, if it has been checked for another purpose.
        """
        width = engine.observations.values.size
        starts = sample.collect(lambda draws: engine.starts(draws, rng), width)
        sample = Sample({**sample.draws, **starts}, sample.chains, sample.labels)
        resolved = checked() if checked and not starts else engine.resolved(sample.draws)
        return cls(resolved, sample, engine.observations.rows, tuple(starts))

    @cached_property
    def sample(self) -> Sample:
        """Every draw, or if they can be neither filtered nor emulated, evenly spaced ones."""
        return self.whole_sample if self.emulator else self._affordable

    @cached_property
    def log_likelihood(self) -> xr.DataArray:
        """The densities over (chain, draw, time), for as many draws as memory allows."""
        self._check_rows()
        sample = self.sample.within_memory(len(self.rows), "the pointwise log-likelihood")
        values = sample.by_chain(self._collect(self._positions(sample)))
        return label_densities(values, self.resolved.engine, sample, self.rows)

    @property
    def holds_every_draw(self) -> bool:
        """Whether neither a fine filter nor memory thins `log_likelihood`."""
        count = len(self.whole_sample)
        return len(self.sample) == count and count * len(self.rows) <= MOST_NUMBERS

    def at(self, positions: Array) -> Array:
        """Return the densities (positions, times) of any draws."""
        if len(positions) == len(self.whole_sample) and self.holds_every_draw:
            return np.asarray(self.log_likelihood.values.reshape(len(positions), -1)[positions])
        return self._collect(positions)

    @cached_property
    def waic(self) -> criteria.WAIC:
        """WAIC, from every draw."""
        return criteria.waic(self._densities(), self.times)

    @cached_property
    def totals(self) -> Array:
        """The log-likelihood (chain, draw) of each draw of `sample`."""
        totals = [chunk.sum(axis=1) for chunk in self._densities()]
        return self.sample.by_chain(np.concatenate(totals))

    def dic(self) -> float:
        """Return twice the mean deviance, less the deviance at the mean."""
        means = {name: self.sample.draws[name].mean(axis=0, keepdims=True) for name in self._names}
        return float(2 * self._density(means).sum() - 4 * self.totals.mean())

    @cached_property
    def emulator(self) -> Emulator | None:
        """What stands in for a costly filter, if anything does."""
        count = len(self.whole_sample)
        is_thinned = len(self._affordable) < count
        if not (is_thinned or count * self.resolved.seconds > _QUICK_SECONDS):
            return None
        draws = self.whole_sample.draws
        columns = np.hstack([draws[name].reshape(count, -1) for name in self._names], dtype=float)
        # A slot for a regime is NaN in the draws that do not use it, and so has no spread.
        columns = columns[:, np.ptp(columns, axis=0) > 0]
        affordable = self._affordable.at_most(MOST_NUMBERS // len(self.rows))
        return emulate(columns, self._remembered, self._rough, self._positions(affordable))

    @cached_property
    def _affordable(self) -> Sample:
        return self.whole_sample.at_most(self.resolved.most_draws)

    def _positions(self, sample: Sample) -> Array:
        """Find the draws of a thinned sample."""
        whole = self.whole_sample
        kept = np.isin(whole.labels, sample.labels)
        return whole.by_chain(np.arange(len(whole)))[:, kept].ravel()

    def _rough(self) -> Array:
        """Return a quick filter's densities at every draw, at times that may rest on the starts."""
        rough = self.resolved.rough or self.resolved
        engine = rough.engine
        table = self._observations.table
        count = len(self.whole_sample)
        share = _ROUGH_SECONDS / (count * rough.seconds) if rough.seconds else 0.0
        length = len(table) if share >= 1 else 0
        if table.is_series and engine.breaks == ():
            length = int(min(share, _ROUGH_SHARE) * len(table)) if self._starts else 0
        rows = self.rows[self.rows < length]
        if not len(rows):
            return np.zeros((count, 0))
        if length < len(table):
            engine = engine.on(table.head(length))
        draws = {name: self.whole_sample.draws[name] for name in self._names}
        densities = stack_batches(
            lambda chunk: {"y": engine.one_step_density(chunk)[:, rows]}, draws, chunk_size(length)
        )["y"]
        return np.where(np.isfinite(densities).all(axis=0), densities, 0.0)

    def _remembered(self, positions: Array) -> Array:
        """Run the filter at some draws, and keep their densities."""
        values = self._by_filter(positions)
        self._filtered.update(zip(positions.tolist(), values, strict=True))
        return values

    def _by_filter(self, positions: Array) -> Array:
        values = np.empty((len(positions), len(self.rows)))
        is_known = np.isin(positions, list(self._filtered))
        for index in np.flatnonzero(is_known):
            values[index] = self._filtered[positions[index]]
        for chunk in self._chunks(np.flatnonzero(~is_known)):
            values[chunk] = self._density(take(self.whole_sample.draws, positions[chunk]))
        return values

    def _chunks(self, positions: Array) -> Iterator[Array]:
        # Chunks are twice the usual size: a filter in NumPy has an overhead at each time of each
        # chunk, and the result takes more memory than a chunk does anyway.
        size = max(2 * chunk_size(self._observations.values.size), 1)
        starts = range(0, len(positions), size)
        return (positions[start : start + size] for start in track(starts))

    def _collect(self, positions: Array) -> Array:
        if self.emulator is None:
            return self._by_filter(positions)
        values = np.empty((len(positions), len(self.rows)))
        for chunk in self._chunks(np.arange(len(positions))):
            values[chunk] = self.emulator(positions[chunk])
        return values

    def _check_rows(self) -> None:
        if not len(self.rows):
            raise DataError("Every observation lies in the diffuse period, so none is scored.")

    def _density(self, draws: Draws) -> Array:
        values = self.resolved.engine.one_step_density(draws)[:, self.rows]
        return finite(values, "The one-step log density", self._observations.table, self.rows)

    def _densities(self) -> Iterator[Array]:
        """Yield the densities of `sample` in chunks, keeping them if they are few enough."""
        if len(self.sample) * len(self.rows) <= MOST_NUMBERS:
            yield from self.log_likelihood.values
        else:
            yield from map(self._collect, self._chunks(self._positions(self.sample)))
