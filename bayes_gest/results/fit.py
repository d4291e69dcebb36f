"""A posterior, and what can be done with it."""

import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array, Draws, take
from bayes_gest.inference.engine import Paths, Trace
from bayes_gest.results import criteria, labelled, plots, storage
from bayes_gest.results.checks import Seed, choice, finite, finite_paths, flag
from bayes_gest.results.convergence import sampling_problems, summarise
from bayes_gest.results.protocol import Model
from bayes_gest.results.replicates import label_replicates
from bayes_gest.results.result import CHECKING_DRAWS, Result
from bayes_gest.results.sample import Sample
from bayes_gest.results.scoring import Scores, warn_if_inexact
from bayes_gest.results.updating import Weighted, sampling_options
from bayes_gest.series import Table


class Fit(Result):
    """Draws from the posterior of a model, as ``model.fit()`` returns them.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
    >>> sorted(fit.summary().index)
    ['mu_rw_sd', 'sigma']
    >>> fit.states()["mu"].shape
    (2, 1000, 100)
    >>> fit.forecast(5)["flow"].dims
    ('chain', 'draw', 'time')
    >>> fit.waic().n_data_points
    100
    """

    def __init__(self, model: Model, trace: Trace) -> None:
        self._trace = trace
        super().__init__(model, Sample.of(model.engine, trace), int(trace.attrs["seed"]))
        self._weighted: Weighted | None = None

    @cached_property
    def idata(self) -> xr.DataTree:
        """The DataTree that ArviZ takes.

        ``posterior`` holds the free static parameters. ``log_likelihood`` holds
        log p(y[t] | y[:t], parameters, starting values) at each observed time, and is computed on
        first use.
        """
        self._checked_scores()
        return xr.DataTree.from_dict(self._groups(with_log_likelihood=True))

    def summary(self) -> pd.DataFrame:
        """Return ArviZ's summary of the free static parameters, unrounded."""
        return self._summary.copy()

    def states(self) -> xr.Dataset:
        """Draw each term's path, and each distribution parameter's on its natural scale.

        Returns
        -------
        xarray.Dataset
            With dimensions (chain, draw, time), and the same on every call. A series so long
            that it would pass 268 MB keeps evenly spaced draws, with a warning. A path is NaN where
            it needs a lag or a covariate that the data lack.
        """
        width = self._engine.observations.values.size
        one = self._paths(take(self._sample.draws, slice(1)), self._rng("size"))
        sample = self._sample.within_memory(sum(path.size for path in one.values()), "the states")
        rng = self._rng("states")
        paths = sample.collect(lambda draws: self._unknown.hidden(self._paths(draws, rng)), width)
        index = self._engine.observations.table.axis.index
        states = labelled.to_dataset(self._engine, None, paths, index, sample.chains)
        return states.assign_coords(draw=sample.labels)

    def waic(self, conditional: bool = False, *, start: str | None = None) -> az.ELPDData:
        """Return the widely applicable information criterion, on the log scale.

        Parameters
        ----------
        conditional : bool
            Score each response given the smoothed states, not given the past alone. That
            flatters flexible states, so do not rank models by it.
        start : {None, "diffuse"}
            By default the starting values of diffuse states count as static parameters, and every
            observed time is scored. ``"diffuse"`` learns them from the past alone, and leaves out
            the diffuse period.

        Returns
        -------
        arviz.ELPDData
            ``elpd`` (higher is better; the deviance is -2 times it), ``se``, ``p``, and the
            pointwise ``elpd_i`` and ``p_i``. Every draw is used, however long the series, unless
            the model needs a filter so fine that only ``n_samples`` evenly spaced ones can be.
        """
        if flag(conditional, "conditional") and start is not None:
            raise ValueError(
                "`start` does not apply with conditional=True, which is given all the states."
            )
        known = self._conditional_waic if conditional else self._checked_scores(start).waic
        return known.of(known.elpd_i.copy(), known.p_i.copy(), known.n_samples)

    def dic(self) -> float:
        """Return the deviance information criterion, with the states integrated out.

        It is twice the mean deviance less the deviance at the posterior mean of the parameters and
        the starting values, so lower is better. That mean must be typical of the posterior; `waic`
        needs no such thing.
        """
        return self._checked_scores().dic()

    def loo(self, *, start: str | None = None) -> az.ELPDData:
        """Return ArviZ's Pareto-smoothed leave-one-out estimate, from the one-step densities.

        Parameters
        ----------
        start : {None, "diffuse"}
            As for `waic`.
        """
        return criteria.loo(self._checked_scores(start).log_likelihood, self._efficiency)

    def posterior_predictive(self) -> xr.DataTree:
        """Draw the responses again, given the states, for ArviZ's ``plot_ppc_*`` functions.

        Returns
        -------
        xarray.DataTree
            ``posterior_predictive`` and ``observed_data`` at the observed times, and
            ``predictions`` at the missing times, if there are any. It is the same on every call.
            With a response such as ``log(y)``, each group holds ``y`` too.
        """
        engine, y = self._engine, self._engine.observations.values
        sample = self._sample.within_memory(y.size, "the posterior predictive")
        rng = self._rng("replicates")

        def replicate(draws: Draws) -> dict[str, Array]:
            values = engine.replicate(draws, self._paths(draws, rng), rng)
            finite(values, "A replicate", engine.observations.table.axis)
            return {"y": self._unknown.hidden_responses(values)}

        return label_replicates(engine, sample, sample.collect(replicate, y.size)["y"])

    def forecast(
        self, steps: int, data: Any = None, random_seed: Seed = None, *, approximate: bool = False
    ) -> xr.Dataset:
        """Draw the future, one path for each posterior draw.

        Parameters
        ----------
        steps : int
            How many periods ahead.
        data : dict or DataFrame, optional
            The future values of each covariate: one value, or one for each step.
        random_seed : int or numpy.random.Generator, optional
            Give two scenarios the same seed to compare them draw by draw.
        approximate : bool
            For `GammaBetaSSM`, draw each step on its own from the closed-form approximation.

        Returns
        -------
        xarray.Dataset
            Each response under its own name, and the paths, over (chain, draw, time). With a
            response such as ``log(y)``, it holds ``y`` too.
        """
        forecast = self._draw_forecast(steps, data, random_seed, approximate=approximate)
        return self._label_forecast(forecast)

    def update(self, new_rows: Any) -> Self:
        """Return the fit with later rows added, and the same priors. This fit is left as it is.

        The draws are reweighted by how well each predicted the new rows. The model is sampled
        again, with the same settings, when Pareto k says that the weights cannot be trusted.

        Parameters
        ----------
        new_rows : DataFrame, Series or dict
            The responses and covariates at times after the last.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> nile = bg.datasets.load("nile")
        >>> model = bg.GaussianSSM("flow ~ rw()", nile.iloc[:-2])
        >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
        >>> fit.update(nile.iloc[-2:]).states().sizes["time"]
        100
        """
        table = self._engine.observations.table.append(new_rows)
        if (reweighted := self._reweighted(table)) is not None:
            return reweighted
        seed = int(self._rng(f"refit {len(table)}").integers(2**31))
        options = sampling_options(self._trace)
        return self._model.on(table).fit(**options, random_seed=seed, progressbar=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its data and the draws to one netCDF file, for `bayes_gest.load`.

        The file replaces any other at that path only once it is complete. ArviZ opens it too.
        """
        table, rows = self._engine.observations.table, self._model.reference_rows
        saved = storage.Saved(self._model.specification(), table, rows, self._trace, self._weighted)
        storage.write(path, saved, self._groups(with_log_likelihood="idata" in vars(self)))

    def _reweighted(self, table: Table) -> Self | None:
        """Carry the draws on to a longer table, if that can be done without sampling."""
        model, rng = self._model.on(table), self._rng(f"update {len(table)}")
        weighted = self._weighted or Weighted.equally(self._trace)
        carried = weighted.carried(model.engine, len(self._engine.observations), rng)
        trace = carried and carried.resampled()
        if trace is None:
            return None
        fit = model.fit_class(model, trace)
        fit._weighted = carried
        return fit

    def _groups(self, *, with_log_likelihood: bool) -> dict[str, xr.Dataset]:
        groups = labelled.sampler_groups(self._engine, self._trace)
        groups["observed_data"] = labelled.observed_group(self._engine)
        if with_log_likelihood:
            groups["log_likelihood"] = self._scores.log_likelihood.to_dataset().copy(deep=True)
        return groups

    def _elements(self) -> dict[str, Array]:
        """Return the (chain, draw) values of each distinct element of the free parameters."""
        return {
            label: element(self._trace.parameters[item.name], index)
            for item in self._engine.parameters.free
            for label, index in item.elements().items()
        }

    @cached_property
    def _summary(self) -> pd.DataFrame:
        derived = self._engine.derived(self._sample.draws)
        elements = derived_elements(derived, self._engine.observations.names)
        by_chain = {name: self._sample.by_chain(values) for name, values in elements.items()}
        return summarise(self._elements() | by_chain)

    def _problems(self) -> list[str]:
        """Say what went wrong in sampling, and what to do about it."""
        noted = self._trace.attrs.get("problems")
        return self._sampling_problems() + ([str(noted)] if noted else [])

    def _sampling_problems(self) -> list[str]:
        table = self._summary.loc[list(self._elements())]
        stats, approximate = self._trace.stats, self._trace.attrs["method"] == "laplace"
        return sampling_problems(table, stats, self._sample.chains, approximate=approximate)

    def _headline(self) -> str:
        chains, draws = labelled.trace_shape(self._trace)
        method = self._trace.attrs["method"]
        if "pareto_k" in self._trace.attrs:
            how = "reweighted with " if self._weighted else ""
            method = f"{method}, {how}Pareto k {self._trace.attrs['pareto_k']:.2f}"
        return (
            f"{type(self._model).__name__} fitted to {self._span()}: {chains} "
            f"chain{'s' * (chains > 1)} of {draws:,} draws ({method})"
        )

    def _remarks(self) -> list[str]:
        return [" ".join(problems)] if (problems := self._problems()) else []

    @cached_property
    def _efficiency(self) -> float:
        posterior = labelled.sampler_groups(self._engine, self._trace)["posterior"]
        return criteria.relative_efficiency(posterior)

    @cached_property
    def _scores(self) -> Scores:
        return Scores.given_starts(self._engine, self._sample, self._rng("starts"))

    @cached_property
    def _diffuse_scores(self) -> Scores:
        return Scores(self._resolved, self._sample, np.flatnonzero(self._engine.scored))

    def _checked_scores(self, start: str | None = None) -> Scores:
        if start is not None:
            choice(start, "start", ("diffuse",))
        scores = self._scores if start is None else self._diffuse_scores
        warn_if_inexact(scores.resolved)
        return scores

    @cached_property
    def _conditional_waic(self) -> criteria.WAIC:
        rows = labelled.observed_rows(self._engine)
        times = self._engine.observations.table.axis.index[rows]
        return criteria.waic(self._conditional_densities(rows), times, criteria.ConditionalWAIC)

    def _conditional_densities(self, rows: Array) -> Iterator[Array]:
        observations, rng = self._engine.observations, self._rng("states")
        for draws in self._sample.chunks(observations.values.size):
            values = self._engine.conditional_density(draws, self._paths(draws, rng))[:, rows]
            yield finite(values, "The conditional log density", observations.table.axis, rows)

    def _paths(self, draws: Draws, rng: np.random.Generator) -> Paths:
        """Draw the paths, with stand-ins at their unknown times."""
        paths = self._unknown.filled(self._engine.paths(draws, rng))
        return finite_paths(paths, self._engine.observations.table.axis)

    def _bands(self, rows: Array) -> tuple[plots.Band, dict[str, plots.Band]]:
        engine, rng = self._engine, self._rng("states")

        def shown(draws: Draws) -> dict[str | None, Array]:
            paths = self._paths(draws, rng)
            fitted = finite(engine.fitted(draws, paths), "The fit", engine.observations.table.axis)
            known = {None: self._unknown.hidden_responses(fitted)} | self._unknown.hidden(paths)
            return {name: path[:, rows] for name, path in known.items()}

        parts = self._sample.at_most(CHECKING_DRAWS).collect(shown, engine.observations.values.size)
        return plots.Band.of(parts[None]), {
            name: plots.Band.of(path)
            for name, path in parts.items()
            if name is not None and plots.varies(path, axis=1)
        }


def element(values: Array, index: tuple[int, ...]) -> Array:
    """Index the last axes."""
    where: Any = (..., *index)
    return values[where]


def derived_elements(derived: Draws, series: tuple[str, ...]) -> dict[str, Array]:
    """Split (S, p) quantities into one (S,) array for each series."""
    elements: dict[str, Array] = {}
    for name, values in derived.items():
        labels = [name] if values.ndim == 1 else [f"{name}[{label}]" for label in series]
        elements |= dict(zip(labels, values.reshape(len(values), -1).T, strict=True))
    return elements
