"""Forecast from each past origin, and score the forecasts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Rng
from bayes_gest.data import Table
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.progress import progress, shows_progress
from bayes_gest.results import labelled
from bayes_gest.results.clusters import with_standard_error
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting.predictive import model_forecaster, predict, settled_moments
from bayes_gest.structure.unknown import Unknown
from bayes_gest.workflows.carrying import Posterior, posteriors
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.ensembles.rolling import Rolled, roll
from bayes_gest.workflows.exceedances import Ranks, exceedance_table
from bayes_gest.workflows.log_scores import FORECAST_DRAWS, log_scores
from bayes_gest.workflows.origins import Origins, first_origin, lfo_result, origins_from
from bayes_gest.workflows.sampling import check_options, seed_for, start_seed
from bayes_gest.workflows.scored_tables import COVERAGE_COLUMNS, Scored, Window, scored_table

_SCORES = ["log_score", "crps", *COVERAGE_COLUMNS]
_LOG_SCORE_ERROR = 0.5
"""A Monte Carlo error, in nats, at which about four paths carry a density."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from rolling origins, and their scores.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each origin (the last time seen), horizon and series: the forecast's mean and
        quantiles, what was observed, and the scores.
    lfo : arviz.ELPDData
        The one-step leave-future-out score, for ``az.compare``.
    refits : pandas.Index
        The origins at which the model was sampled. Between them, its draws were reweighted.
    """

    forecasts: pd.DataFrame
    lfo: az.ELPDData
    refits: pd.Index
    _ranks: list[Ranks]

    def summary(self) -> pd.DataFrame:
        """Return the mean scores by horizon (and series), and ``n``, the number of forecasts.

        A higher log score and a lower CRPS are better. For several series the log score is that
        of the whole row.
        """
        several = self.forecasts["series"].nunique() > 1
        groups = self.forecasts.groupby(["series", "horizon"] if several else "horizon")
        return groups[_SCORES].mean().assign(n=groups["coverage_50"].count())

    def exceedances(self, level: float) -> pd.DataFrame:
        """Count the outcomes below the forecast's ``level`` quantile, and test that count.

        Parameters
        ----------
        level : float
            The quantile's probability: 0.01 for a 1% value at risk.

        Returns
        -------
        pandas.DataFrame
            A row for each horizon (and series or group): ``n`` outcomes, the ``count`` strictly
            below the quantile, and the number ``expected``, which for counts is under ``level``
            times ``n``. A censored outcome that could lie on either side counts as its probability
            of lying below. Three likelihood ratios follow, each with a ``<name>_p_value``:
            ``kupiec`` for the rate, ``independence`` for whether one exceedance follows another,
            and their sum ``christoffersen``. At horizon h, each set of every h-th origin is tested,
            and the largest ratio is given with Bonferroni's p-value.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
        >>> result = bg.backtest(model, start=90, chains=2, progressbar=False)
        >>> result.exceedances(0.1)[["n", "expected"]].round(1).values.tolist()
        [[10.0, 1.0]]
        """
        return exceedance_table(self.forecasts, self._ranks, level)

    def __repr__(self) -> str:
        return f"{self._headline()}\n\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        return f"<div><p>{self._headline()}</p>{table}</div>"

    def _headline(self) -> str:
        return (
            f"Backtest from {self.forecasts['origin'].nunique()} origins, sampled at "
            f"{len(self.refits)}. Leave-future-out elpd {self.lfo.elpd:.2f} (se {self.lfo.se:.2f})."
        )


@shows_progress
def backtest(
    model: Any,
    start: Any = None,
    horizon: int = 1,
    *,
    random_seed: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Backtest:
    """Forecast from every origin since ``start``, using only the data up to that origin.

    Default priors and encodings are made afresh whenever the model is sampled. Covariates after
    an origin are taken as known.

    Parameters
    ----------
    model
        An unfitted model of the whole series; or an `Ensemble`, whose members and weights are then
        made afresh at each origin.
    start : time or int, optional
        The first time to forecast. An integer that is not one of the times is the number of rows
        to fit first. By default the last fifth of the series is forecast.
    horizon : int
        How many steps ahead to forecast from each origin.
    random_seed : int, optional
        Each origin's seeds come from this and its position alone.
    progressbar : bool
        Whether to show progress.
    **options
        For ``model.fit``, such as ``draws`` and ``chains``.

    Returns
    -------
    Backtest
        With ``summary()``, ``exceedances(level)``, ``forecasts``, ``lfo`` and ``refits``.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    >>> result = bg.backtest(model, start=97, horizon=2, chains=2, progressbar=False)
    >>> result.summary()["n"].tolist()
    [3, 2]
    """
    if not (isinstance(model, Ensemble) or hasattr(model, "rebuilt")):
        advice = " Pass `fit.model`." if hasattr(model, "model") else ""
        raise ValueError(
            f"`backtest` takes an unfitted model, not a {type(model).__name__}.{advice}"
        )
    check_options(options)
    is_ensemble = isinstance(model, Ensemble)
    observations = model.source.observations if is_ensemble else model.engine.observations
    table = observations.table
    first = first_origin(start, table)
    horizon = whole_number(horizon, "horizon")
    times_left = len(table.axis) - table.steps[first]
    begins = table.axis.label(table.steps[first])
    if horizon > times_left:
        raise DataError(
            f"`horizon` is {horizon}, but only {times_left} times are left from "
            f"{begins}. Choose an earlier `start` or a shorter horizon."
        )
    if not (observations.observed if is_ensemble else model.engine.scored)[first:].any():
        raise DataError(f"Nothing is observed from {begins} on, so none is scored.")
    if is_ensemble:
        rolled = roll(model.source, first, horizon, start_seed(random_seed), options)
        return _of_ensemble(model.source, first, rolled, progressbar)

    origins = Origins(model, start_seed(random_seed), options)
    count = len(table) - first
    with progress("Backtesting", 2 * count, progressbar) as report:
        origins.report = lambda origin: report(origin - first)
        rows = first + np.flatnonzero(model.engine.scored[first:])
        lfo = origins.leave_future_out(first, rows)
        one_step = dict(zip(rows, lfo.elpd_i.values, strict=True))
        tables = []
        refits = []
        window = Window.of(observations, first)
        errors = {}
        all_origins = origins_from(table, first)
        for origin, posterior in zip(all_origins, posteriors(origins, all_origins), strict=True):
            if posterior.is_sampled:
                refits.append(table.steps[origin - 1])
            rng = np.random.default_rng(seed_for(origins.seed, f"forecast {origin}"))
            with origins.at(origin):
                actual = table.head(table.rows_before(table.steps[origin] + horizon))
                scored, errors[origin] = _score(
                    posterior, actual, window, one_step.get(origin), rng
                )
                tables.append(scored)
            report(count + origin - first + 1)

    if problem := origins.problem():
        warn(problem, ConvergenceWarning)
    _warn_of_far_outcomes(errors, table)
    return _joined(tables, lfo, table.axis.index[refits])


def _warn_of_far_outcomes(errors: dict[int, float], table: Table) -> None:
    """Warn of log scores whose Monte Carlo error is large even with the most paths allowed."""
    origins = [origin for origin, error in errors.items() if error > _LOG_SCORE_ERROR]
    if origins:
        worst = max(origins, key=errors.__getitem__)
        warn(
            f"From {len(origins)} of {len(errors)} origins, a later value lies so far outside its "
            "forecast that few simulated paths come near it. Its log score is probably too low, "
            f"most of all with the data up to {table.axis.label(int(table.steps[worst - 1]))}. "
            "The one-step scores and `crps` are not affected."
        )


def _of_ensemble(
    whole: Members, first: int, rolled: Iterable[Rolled], progressbar: bool
) -> Backtest:
    table = whole.table
    scored = []
    refits = []
    one_step = np.full(len(table), np.nan)
    unknown = [Unknown.of(fit.source.engine, simulated=True) for fit in whole.fits.values()]
    is_unknown = np.any([of_member.responses for of_member in unknown], axis=0)
    window = Window.of(whole.observations, first)
    with progress("Backtesting", len(table) - first, progressbar) as report:
        for origin, stop, forecast, moments, log_score, is_sampled in rolled:
            next_time = table.rows_before(table.steps[origin] + 1)
            seen = whole.observed(table.head(stop))
            scored.append(
                scored_table(forecast, moments, log_score, seen, is_unknown[:stop], window)
            )
            one_step[origin:next_time] = log_score[: next_time - origin]
            if is_sampled:
                refits.append(origin)
            report(next_time - first)
    rows = np.flatnonzero(~np.isnan(one_step))
    if np.isinf(one_step).any():
        warn(
            f"The value at {table.label(int(np.isinf(one_step).argmax()))} was impossible under "
            "every member, so its log score is minus infinity. Compare by `crps`."
        )
    dim, coords = labelled.along(table.index[rows])
    elpd_i = xr.DataArray(one_step[rows], coords, dim)
    with np.errstate(invalid="ignore"):
        draws = len(forecast.responses)
        lfo = lfo_result(elpd_i, elpd_i * np.nan, rows * np.nan, draws, first, refits)
        lfo = with_standard_error(lfo, next(iter(whole.fits.values())).source.engine, rows)
    return _joined(scored, lfo, table.axis.index[table.steps[np.array(refits) - 1]])


def _joined(scored: list[Scored], lfo: az.ELPDData, refits: pd.Index) -> Backtest:
    forecasts = pd.concat([table for table, _ in scored], ignore_index=True)
    return Backtest(forecasts, lfo, refits, [rank for _, ranks in scored for rank in ranks])


def _score(
    posterior: Posterior, actual: Table, window: Window, first_score: float | None, rng: Rng
) -> tuple[Scored, float]:
    """Forecast the rows that ``actual`` adds to a posterior's, and score them.

    Also returns the largest Monte Carlo error of a log score.
    """
    engine, sample, resolved, _ = posterior
    origin = len(engine.observations)
    later = engine.on(actual)
    forecaster = model_forecaster(engine, sample, actual.hiding(origin))
    forecast = forecaster(predict, rng, FORECAST_DRAWS)
    moments = settled_moments(forecast, forecaster, rng)
    log_score, errors = log_scores(engine, sample, resolved, actual, rng, first_score)
    rows = np.arange(origin, len(actual))
    finite(np.where(later.scored[rows], log_score, 0.0)[None], "The log score", actual, rows)
    unknown = Unknown.of(later, simulated=True).responses
    scored = scored_table(forecast, moments, log_score, later.observations, unknown, window)
    return scored, float(errors.max())
