"""A posterior, and what can be done with it."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import Seed, flag
from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data.reading.revising import continues
from bayes_gest.draws import take
from bayes_gest.errors import ConvergenceWarning, warn
from bayes_gest.inference.records import Trace
from bayes_gest.progress import shows_progress
from bayes_gest.results import criteria, labelled, plots, storage
from bayes_gest.results.checking.replicates import label_replicates
from bayes_gest.results.checking.sensitivity import sensitivity
from bayes_gest.results.clusters import with_standard_error
from bayes_gest.results.finite import finite
from bayes_gest.results.protocol import StatedModel
from bayes_gest.results.result import CHECKING_DRAWS, Result
from bayes_gest.results.scoring import Scores, warn_if_inexact
from bayes_gest.results.source import Sampled
from bayes_gest.results.updating import Weighted, sampling_options
from bayes_gest.structure import Paths
from bayes_gest.structure.dither import dither

_ROOM_FOR_ARVIZ = 4
"""``idata`` may pass the usual limit, since its densities take no memory until they are read."""
_ROOM_FOR_NAMED_PATHS = 8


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

    source: Sampled
    _source_class: ClassVar[type[Sampled]] = Sampled

    def __init__(self, model: StatedModel, trace: Trace, weighted: Weighted | None = None) -> None:
        super().__init__(self._source_class(model, trace, weighted))

    @cached_property
    @shows_progress
    def idata(self) -> xr.DataTree:
        """The DataTree that ArviZ takes.

        ``posterior`` holds the free static parameters. ``log_likelihood`` holds
        log p(y[t] | y[:t], parameters, starting values) at each observed time, and is computed
        only when its values are read. ``log_prior`` holds each parameter's factor of the prior.

        Every group has the same draws. If ``log_likelihood`` would pass 1 GB they are evenly spaced
        ones, with a warning, and ``full_posterior`` has them all.
        """
        rows = self._engine.observations.rows
        groups = self.source.groups(with_log_likelihood=True)
        kept = self._sample.within_memory(len(rows), "`idata`", room=_ROOM_FOR_ARVIZ)
        if len(kept) < len(self._sample):
            stride = -(-len(self._sample.labels) // len(kept.labels))
            spaced = slice(None, None, stride)
            thinned = {
                name: group.isel(draw=spaced, missing_dims="ignore")
                for name, group in groups.items()
            }
            groups = thinned | {"full_posterior": groups["posterior"]}
        return xr.DataTree.from_dict(groups)

    @shows_progress
    def summary(self) -> pd.DataFrame:
        """Return ArviZ's summary of the free static parameters, unrounded.

        One that has a value for each of more than 12 series is left to ``idata``.
        """
        return self.source.summary.copy()

    @shows_progress
    def states(
        self,
        names: str | Sequence[str] | None = None,
        filtered: bool = False,
        *,
        progressbar: bool | None = None,
    ) -> xr.Dataset:
        """Draw each term's path, and each distribution parameter's on its natural scale.

        Parameters
        ----------
        names : str or sequence of str, optional
            The paths or random effects to return; by default all.
        filtered : bool
            Draw each time given only the data up to it, and the parameters. The times of one
            draw are then independent, and a path is NaN until those data determine it.

        Returns
        -------
        xarray.Dataset
            With dimensions (chain, draw, time), and the same on every call. A result that would
            pass 268 MB, or 2 GB with ``names``, keeps evenly spaced draws, with a warning. A path
            is NaN where it needs a lag or a covariate that the data lack. A panel's paths also
            have ``group``; if its series share few times, ``row`` replaces ``time`` and ``group``.
        """
        width = self._engine.observations.values.size
        sample = self._sample
        draw: Callable[[Draws, Rng], Paths] = self.source.paths
        if flag(filtered, "filtered"):
            draw = self._filtering().draw
            sample = sample.at_most(self.source.resolved.most_draws)
        one_draw = draw(take(sample.draws, slice(1)), self.source.rng("size"))
        chosen = labelled.chosen_paths(names, one_draw)
        size = labelled.labelled_size(self._engine, {name: one_draw[name] for name in chosen})
        if names is None:
            advice = "Name the paths that you need to keep more."
            sample = sample.within_memory(size, "the states", advice=advice)
        else:
            sample = sample.within_memory(size, "the states", room=_ROOM_FOR_NAMED_PATHS)
        rng = self.source.rng("states")

        def draw_chosen(draws: Draws) -> Paths:
            paths = draw(draws, rng)
            return self.source.unknown.hidden({name: paths[name] for name in chosen})

        paths = sample.collect(draw_chosen, width)
        index = self._engine.observations.table.index
        states = labelled.to_dataset(self._engine, None, paths, index, sample.chains)
        return states.assign_coords(draw=sample.labels)

    @shows_progress
    def waic(self, conditional: bool = False, *, progressbar: bool | None = None) -> az.ELPDData:
        """Return the widely applicable information criterion, on the log scale.

        The starting values of diffuse states count as static parameters, and every observed time
        is scored.

        Parameters
        ----------
        conditional : bool
            Score each response given the smoothed states, not given the past alone. That
            flatters flexible states, so do not rank models by it.

        Returns
        -------
        arviz.ELPDData
            ``elpd`` (higher is better; the deviance is -2 times it), ``se``, ``p``, and the
            pointwise ``elpd_i`` and ``p_i``. Every draw is used, however long the series. A
            costly filter runs at some, and a checked regression gives the others. If that check
            fails and the filter is very costly, only ``n_samples`` evenly spaced draws are used.
        """
        is_conditional = flag(conditional, "conditional")
        cached = self._conditional_waic if is_conditional else self._checked_scores().waic
        score = cached.of(cached.elpd_i.copy(), cached.p_i.copy(), cached.n_samples)
        return with_standard_error(score, self._engine, self._engine.observations.rows)

    @shows_progress
    def dic(self, *, progressbar: bool | None = None) -> float:
        """Return the deviance information criterion, with the states integrated out.

        It is twice the mean deviance less the deviance at the posterior mean of the parameters and
        the starting values, so lower is better. That mean must be typical of the posterior; `waic`
        needs no such thing.
        """
        return self._checked_scores().dic()

    @shows_progress
    def loo(self, *, progressbar: bool | None = None) -> az.ELPDData:
        """Return ArviZ's Pareto-smoothed leave-one-out estimate, from the one-step densities."""
        score = criteria.loo(self._checked_scores().log_likelihood, self.source.efficiency)
        return with_standard_error(score, self._engine, self._engine.observations.rows)

    @shows_progress
    def sensitivity(self, *, progressbar: bool | None = None) -> pd.DataFrame:
        """Say how much each parameter leans on the priors, by ArviZ's power scaling.

        The draws are reweighted as if all the priors, or the likelihood, were a little stronger
        or weaker. Nothing is fitted again.

        Returns
        -------
        pandas.DataFrame
            How fast each posterior moves with the ``prior`` and with the ``likelihood``, and a
            ``diagnosis``, which is ``"fine"`` if the first is below 0.05. An unknown number of
            regimes has a row, and what switches has one for each of five times.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> priors = {"mu_rw_sd": bg.Prior("HalfNormal", sigma=5)}
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"), priors=priors)
        >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
        >>> fit.sensitivity().loc["mu_rw_sd", "diagnosis"]
        'prior and data both pull'
        """
        self._checked_scores()
        return sensitivity(self.source)

    @shows_progress
    def posterior_predictive(self, *, progressbar: bool | None = None) -> xr.DataTree:
        """Draw the responses again, given the states, for ArviZ's ``plot_ppc_*`` functions.

        Returns
        -------
        xarray.DataTree
            ``posterior_predictive`` and ``observed_data`` at the observed times, and
            ``predictions`` at the missing times, if there are any. It is the same on every call.
            With a response such as ``log(y)``, each of them holds ``y`` too.

            For ``az.loo_pit`` it also has ``posterior``, and as ``log_likelihood`` each time's
            density given the same states, unless a model with no noise has none. That is not the
            density that `idata` has and that models are ranked by.
        """
        engine = self._engine
        y = self._engine.observations.values
        sample = self._sample.within_memory(y.size, "the posterior predictive")
        rng = self.source.rng("replicates")

        def replicate(draws: Draws) -> dict[str, Array]:
            paths = self.source.paths(draws, rng)
            values = engine.replicate(draws, paths, rng)
            finite(values, "A replicate", engine.observations.table)
            with np.errstate(all="ignore"):
                density = engine.conditional_density(draws, paths)[:, engine.observations.rows]
            return {"y": self.source.unknown.hidden_responses(values), "density": density}

        drawn = sample.collect(replicate, y.size)
        tree = label_replicates(engine, sample, drawn["y"])
        if np.isfinite(drawn["density"]).all():
            replicates = tree["posterior_predictive"].to_dataset()
            density = sample.by_chain(dither(drawn["density"]))
            # ArviZ looks for a density under each variable's name. A whole time is left out.
            tree["log_likelihood"] = replicates.copy(data=dict.fromkeys(replicates, density))
            posterior = self.source.groups(with_log_likelihood=False)["posterior"]
            tree["posterior"] = posterior.sel(draw=sample.labels)
        return tree

    @shows_progress
    def forecast(
        self,
        steps: int | None = None,
        data: Any = None,
        random_seed: Seed = None,
        *,
        approximate: bool = False,
        times: Any = None,
        progressbar: bool | None = None,
    ) -> xr.Dataset:
        """Draw the future, one path for each posterior draw.

        Parameters
        ----------
        steps : int
            How many periods ahead.
        data : dict or DataFrame, optional
            The future values of each covariate: one value, or one for each step that reads it.
            A frame's other columns are ignored. For a panel it may name the series to forecast,
            new ones too, with one row for each or one for each step. An imputed covariate may be
            left out.
        random_seed : int or numpy.random.Generator, optional
            Give two scenarios the same seed to compare them draw by draw.
        approximate : bool
            For `GammaBetaSSM`, draw each step on its own from the closed-form approximation.
        times : sequence, optional
            In continuous time, the times to forecast, in place of ``steps``.

        Returns
        -------
        xarray.Dataset
            Each response under its own name, and the paths, over (chain, draw, time). With a
            response such as ``log(y)``, it holds ``y`` too.
        """
        forecast = self._draw_forecast(
            self.source.horizon(steps, times), data, random_seed, approximate=approximate
        )
        return self._label_forecast(forecast)

    @shows_progress
    def update(self, new_rows: Any, *, progressbar: bool | None = None) -> Self:
        """Return the fit with more rows, and the same priors. This fit is left as it is.

        The draws are reweighted by how well each predicted rows after the last time. The model is
        sampled again, with the same settings, when Pareto k says that the weights cannot be
        trusted, or when an earlier time has changed.

        Parameters
        ----------
        new_rows : DataFrame, Series, dict, array or xarray object
            The responses and covariates at any times, of fitted or new series. A row that was
            fitted is revised, and keeps each value that is left out or missing here. With
            ``replicates``, a row is one more, unless a column ``replicate`` says which it revises.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> nile = bg.datasets.load("nile")
        >>> model = bg.GaussianSSM("flow ~ rw()", nile.iloc[:-2])
        >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
        >>> fit.update(nile.iloc[-2:]).states().sizes["time"]
        100
        """
        earlier = self._engine.observations.table
        table = self.source.model.inputs.append(earlier, new_rows)
        if not continues(table, earlier):
            model = self.source.model.restated(table)
        elif len(table) == len(earlier):
            return self
        elif (reweighted := self.source.reweighted(table)) is not None:
            return cast(Self, reweighted)
        else:
            model = self.source.model.on(table)
        seed = int(self.source.rng(f"refit {len(table)}").integers(2**31))
        options = sampling_options(self.source.trace)
        return model.fit(**options, random_seed=seed, progressbar=False)

    @shows_progress
    def save(self, path: str | os.PathLike[str], *, progressbar: bool | None = None) -> None:
        """Write the model, its data and the draws to one netCDF file, for `bayes_gest.load`.

        The file replaces any other at that path only once it is complete. ArviZ opens it too.
        """
        table = self._engine.observations.table
        rows = self.source.model.reference_rows
        saved = storage.Saved(
            self.source.model.specification(), table, rows, self.source.trace, self.source.weighted
        )
        has_log_likelihood = "idata" in vars(self) and self.source.has_log_likelihood
        storage.write(path, saved, self.source.groups(with_log_likelihood=has_log_likelihood))

    def _headline(self) -> str:
        chains, draws = labelled.trace_shape(self.source.trace)
        method = self.source.trace.attrs["method"]
        if "pareto_k" in self.source.trace.attrs:
            how = "reweighted with " if self.source.weighted else ""
            method = f"{method}, {how}Pareto k {self.source.trace.attrs['pareto_k']:.2f}"
        plural = "s" if chains > 1 else ""
        return (
            f"{type(self.source.model).__name__} fitted to {self._span()}: {chains} "
            f"chain{plural} of {draws:,} draws ({method})"
        )

    def _remarks(self) -> list[str]:
        problems = self.source.problems()
        return [" ".join(problems)] if problems else []

    def _checked_scores(self) -> Scores:
        scores = self.source.scores
        warn_if_inexact(scores.resolved)
        return scores

    @cached_property
    def _conditional_waic(self) -> criteria.WAIC:
        rows = self._engine.observations.rows
        times = self._engine.observations.table.index[rows]
        return criteria.waic(self._conditional_densities(rows), times, criteria.ConditionalWAIC)

    def _conditional_densities(self, rows: Array) -> Iterator[Array]:
        observations = self._engine.observations
        rng = self.source.rng("states")
        for draws in self._sample.chunks(observations.values.size):
            values = self._engine.conditional_density(draws, self.source.paths(draws, rng))[:, rows]
            yield finite(values, "The conditional log density", observations.table, rows)

    def _bands(self, rows: Array | slice) -> plots.Bands:
        engine = self._engine
        source = self.source
        rng = source.rng("states")
        noise_rng = source.rng("replicates")

        def shown(draws: Draws) -> tuple[Array, Array, Paths]:
            paths = source.paths(draws, rng)
            fitted = finite(engine.fitted(draws, paths), "The fit", engine.observations.table)
            mean = source.unknown.hidden_responses(fitted)
            data = self._new_data(draws, paths, noise_rng)
            shown_paths = {name: x[:, rows] for name, x in source.unknown.hidden(paths).items()}
            return mean[:, rows], data[:, rows], shown_paths

        # Where the times outnumber the pixels, neighbours smooth a band's edge as more draws would.
        width = engine.observations.values.size
        count = int(np.clip(4000 * CHECKING_DRAWS // width, CHECKING_DRAWS // 2, CHECKING_DRAWS))
        return plots.Bands.of(map(shown, self._sample.at_most(count).chunks(4 * width)))


def check_convergence(fit: Fit) -> None:
    """Give one warning, with advice, if the draws should not be trusted yet."""
    if problems := fit.source.problems():
        warn(" ".join(["This fit may be unreliable.", *problems]), ConvergenceWarning)
