"""What a result is computed from. Workflows read it as ``result.source``, which is internal."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, cast
from zlib import crc32

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest import progress
from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.inference.records import Maximum, Trace
from bayes_gest.parameters.densities import log_prior_densities
from bayes_gest.results import criteria, labelled
from bayes_gest.results.convergence import diagnostics, sampling_problems, summarise
from bayes_gest.results.finite import finite_paths
from bayes_gest.results.on_demand import on_demand
from bayes_gest.results.protocol import StatedModel
from bayes_gest.results.sample import Sample
from bayes_gest.results.scoring import Scores, label_densities, warn_if_inexact
from bayes_gest.results.updating import Weighted, sampling_options
from bayes_gest.structure import Engine, Paths, Resolved
from bayes_gest.structure.dither import dither
from bayes_gest.structure.unknown import Unknown


class Source(ABC):
    """A model, and values of its parameters."""

    def __init__(self, model: StatedModel, sample: Sample, seed: int) -> None:
        self.model = model
        self.engine = model.engine
        self.sample = sample
        self._seed = seed
        self.anomalies: dict[Any, Any] = {}
        """A cache of the anomalies found, keyed by the arguments of the search."""

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a generator that is the same on every call, and its own for each purpose."""
        return np.random.default_rng([self._seed, crc32(purpose.encode())])

    def horizon(self, steps: int | None, times: Any) -> Any:
        """Return the number of steps to forecast, or in continuous time, the times themselves."""
        if times is None:
            return whole_number(steps, "steps")
        if self.engine.observations.table.unit is None:
            raise ValueError('`times` is for a model with spacing="continuous". Give `steps`.')
        if steps is not None or not np.size(times):
            raise ValueError("Give either `steps`, or at least one time in `times`.")
        return times if np.ndim(times) else [times]

    @abstractmethod
    def refitted(self, table: Table) -> "Source":
        """Fit the model to other rows, with the same priors and in the same way."""

    @abstractmethod
    def rebuilt(self, table: Table) -> "Source":
        """Fit the statement afresh to a table alone, in the same way but with a fixed seed."""

    def absorbed(self) -> Array:
        """Mark the times (n,) whose anomalies the fit may have made a part of the model."""
        return np.zeros(len(self.engine.observations), bool)

    @cached_property
    def unknown(self) -> Unknown:
        """The times at which no path may be shown."""
        return Unknown.of(self.engine)

    @cached_property
    def resolved(self) -> Resolved:
        """The engine whose filter has been checked, from a diffuse start, at these draws."""
        return self.engine.resolved(self.sample.draws)


class Maximised(Source):
    """A point estimate, as a sample of one draw."""

    def __init__(self, model: StatedModel, maximum: Maximum) -> None:
        super().__init__(model, Sample.repeat(maximum.values, 1), seed=0)
        self.maximum = maximum

    def refitted(self, table: Table) -> Source:
        return self._estimated(self.model.on(table))

    def rebuilt(self, table: Table) -> Source:
        return self._estimated(self.model.rebuilt(table))

    def _estimated(self, model: Any) -> Source:
        method = None if self.maximum.is_automatic else self.maximum.method
        return cast(Source, model.mle(method).source)


class Sampled(Source):
    """A sampler's draws. After an update, ``weighted`` is what they were resampled from."""

    def __init__(self, model: StatedModel, trace: Trace, weighted: Weighted | None = None) -> None:
        model = model.holding(trace)
        super().__init__(model, Sample.of(model.engine, trace), int(trace.attrs["seed"]))
        self.trace = trace
        self.weighted = weighted

    def elements(self, *, listed: bool = False) -> dict[str, Array]:
        """Return the (chain, draw) values of each distinct element of the free parameters."""
        return {
            label: element(self.trace.parameters[item.name], index)
            for item in self.engine.parameters.free
            if item.is_listed or not listed
            for label, index in item.elements().items()
        }

    def comparable(self) -> dict[str, Array]:
        """Return the listed quantities (chain, draw) that mean the same in every draw."""
        elements = derived_elements(self.engine, self.sample.draws)
        by_chain = {name: self.sample.by_chain(values) for name, values in elements.items()}
        return self.elements(listed=True) | by_chain

    @cached_property
    def log_prior(self) -> dict[str, Array]:
        """The factors (chain, draw) of the log prior, by parameter."""
        factors = log_prior_densities(self.engine.parameters, self.sample.draws)
        return {name: self.sample.by_chain(values) for name, values in factors.items()}

    @cached_property
    def summary(self) -> pd.DataFrame:
        """ArviZ's summary of the free and the derived parameters."""
        return summarise(self.comparable())

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics(self.elements())

    def problems(self) -> list[str]:
        """Say what went wrong in sampling, and what to do about it."""
        noted = self.trace.attrs.get("problems")
        return self.sampling_problems() + ([str(noted)] if noted else []) + self._near_duplicates()

    def _near_duplicates(self) -> list[str]:
        """Name two near-duplicate covariates that share an effect, unless NUTS made the draws."""
        shrinkage_priors = (
            () if self.trace.attrs["method"] == "nuts" else self.engine.parameters.shrinkings
        )
        for prior in shrinkage_priors:
            effects = prior.stack(self.sample.draws)
            is_clear = np.abs(effects.mean(axis=0)) > effects.std(axis=0)
            is_clear = is_clear.reshape(-1, len(prior.names))
            pairs = np.argwhere(prior.twins * is_clear.any(axis=0)[:, None])
            if len(pairs):
                one, other = pairs[0]
                return [
                    f"`{prior.names[one]}` and `{prior.names[other]}` are near-duplicates, and "
                    "only NUTS passes an effect between such. Trust what they add up to, and not "
                    "each alone; or drop one."
                ]
        return []

    def sampling_problems(self) -> list[str]:
        """Say what the convergence diagnostics show."""
        stats = self.trace.stats
        approximate = self.trace.attrs["method"] == "laplace"
        return sampling_problems(
            self._diagnostics, stats, self.sample.chains, approximate=approximate
        )

    @cached_property
    def efficiency(self) -> float:
        """The effective share of the draws, which Pareto smoothing needs."""
        posterior = labelled.sampler_groups(self.engine, self.trace)["posterior"]
        return criteria.relative_efficiency(posterior)

    @cached_property
    def scores(self) -> Scores:
        """The one-step densities, given the diffuse states' starting values."""
        rng = self.rng("starts")
        return Scores.given_starts(self.engine, self.sample, rng, lambda: self.resolved)

    @property
    def has_log_likelihood(self) -> bool:
        """Whether the densities of every draw have been computed, and are in memory."""
        scores = vars(self).get("scores")
        return scores is not None and "log_likelihood" in vars(scores) and scores.holds_every_draw

    def _log_likelihood(self) -> xr.DataArray:
        """Return the densities of every draw. No filter is checked or run until they are read."""
        show = progress.is_shown()

        def compute(positions: Array) -> Array:
            with progress.waiting("log_likelihood", show):
                warn_if_inexact(self.scores.resolved)
                return dither(self.scores.at(positions))

        rows = self.engine.observations.rows
        shape = self.sample.chains, len(self.sample.labels), len(rows)
        return label_densities(on_demand(compute, shape), self.engine, self.sample, rows)

    def groups(self, *, with_log_likelihood: bool) -> dict[str, xr.Dataset]:
        """Return ArviZ's groups."""
        groups = labelled.sampler_groups(self.engine, self.trace)
        groups["observed_data"] = labelled.observed_group(self.engine)
        if with_log_likelihood:
            groups["log_likelihood"] = self._log_likelihood().to_dataset()
            names = labelled.tree_names(self.log_prior, self.engine.parameters.coords)
            factors = {
                names[name]: (("chain", "draw"), self.sample.by_chain(dither(values.ravel())))
                for name, values in self.log_prior.items()
            }
            coords = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
            groups["log_prior"] = xr.Dataset(factors, coords)
        return groups

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        """Draw the paths, with stand-ins at their unknown times."""
        paths = self.unknown.filled(self.engine.paths(draws, rng))
        return finite_paths(paths, self.engine.observations.table)

    def refitted(self, table: Table) -> Source:
        seed = int(self.rng("refit").integers(2**31))
        options = sampling_options(self.trace)
        return cast(
            Source, self.model.on(table).fit(**options, random_seed=seed, progressbar=False).source
        )

    def rebuilt(self, table: Table) -> Source:
        options = sampling_options(self.trace)
        fit = self.model.rebuilt(table).fit(**options, random_seed=0, progressbar=False)
        return cast(Source, fit.source)

    def reweighted(self, table: Table) -> Any:
        """Carry the draws on to a longer table, if that can be done without sampling."""
        if table.censoring != self.engine.observations.table.censoring:
            return None  # The new rows have changed what the earlier limits mean.
        model = self.model.on(table)
        rng = self.rng(f"update {len(table)}")
        weighted = self.weighted or Weighted.equally(self.trace)
        carried = weighted.updated(model.engine, len(self.engine.observations), rng)
        trace = None if carried is None else carried.resampled()
        return None if trace is None else model.fit_class(model, trace, carried)


def element(values: Array, index: tuple[int, ...]) -> Array:
    """Index the last axes."""
    where: Any = (..., *index)
    return values[where]


def derived_elements(engine: Engine, draws: Draws) -> dict[str, Array]:
    """Return the functions of the parameters that a summary adds, as an (S,) array a series."""
    series = engine.observations.names
    elements = dict[str, Array]()
    for name, values in engine.derived(draws).items():
        labels = [name] if values.ndim == 1 else [f"{name}[{label}]" for label in series]
        elements |= dict(zip(labels, values.reshape(len(values), -1).T, strict=True))
    return elements
