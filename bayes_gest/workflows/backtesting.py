"""Forecast from each past origin, and score the forecasts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.progress import progress
from bayes_gest.results import Fit, labelled
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasts import Forecast, tabulate
from bayes_gest.series import Table
from bayes_gest.statespace import Observations
from bayes_gest.statespace.abilities import Resolved
from bayes_gest.statespace.unknown import Unknown
from bayes_gest.workflows import scores
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.ensembles.rolling import Rolled, roll
from bayes_gest.workflows.exceedances import Ranks, exceedance_table
from bayes_gest.workflows.origins import (
    Origins,
    first_origin,
    lfo_result,
    origins_from,
    scored_forecast,
)
from bayes_gest.workflows.sampling import check_options, seed_for, start_seed

_QUANTILES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
_COVERAGES = {f"coverage_{100 * mass:.0f}": mass for mass in scores.COVERAGES}
_SCORES = ["log_score", "crps", *_COVERAGES]

type Scored = tuple[pd.DataFrame, list[Ranks]]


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
        return groups[_SCORES].mean().assign(n=groups["observed"].count())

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
            times ``n``. Three likelihood ratios follow, each with a ``<name>_p_value``: ``kupiec``
            for the rate, ``independence`` for whether one exceedance follows another, and their
            sum ``christoffersen``. At horizon h, each set of every h-th origin is tested, and the
            largest ratio is given with Bonferroni's p-value.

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
    engine = model.source.engine if isinstance(model, Ensemble) else model.engine
    table = engine.observations.table
    first, horizon = first_origin(start, table), whole_number(horizon, "horizon")
    left, begins = len(table.axis) - table.steps[first], table.axis.label(table.steps[first])
    if horizon > left:
        raise DataError(
            f"`horizon` is {horizon}, but only {left} times are left from "
            f"{begins}. Choose an earlier `start` or a shorter horizon."
        )
    if not engine.scored[first:].any():
        raise DataError(f"Nothing is observed from {begins} on, so none is scored.")
    if isinstance(model, Ensemble):
        rolled = roll(model.source, first, horizon, start_seed(random_seed), options)
        return _of_ensemble(model.source, first, rolled, progressbar)

    origins = Origins(model, start_seed(random_seed), options)
    count = len(table) - first
    with progress("Backtesting", 2 * count, progressbar) as report:
        origins.report = lambda origin: report(origin - first)
        lfo = origins.leave_future_out(first, first + np.flatnonzero(model.engine.scored[first:]))
        fit, tables, refits = origins.fits[first], [], []
        for origin in origins_from(table, first):
            with origins.at(origin):
                found = origins.fits.pop(origin, None) or fit.source.reweighted(table.head(origin))
            fit = found or origins.fit(origin)
            if fit.source.weighted is None:
                refits.append(table.steps[origin - 1])
                resolved = origins.resolved(fit)
            rng = np.random.default_rng(seed_for(origins.seed, f"forecast {origin}"))
            with origins.at(origin):
                actual = table.head(table.rows_before(table.steps[origin] + horizon))
                tables.append(_score(fit, resolved, actual, rng))
            report(count + origin - first + 1)

    if problem := origins.problem():
        warn(problem, ConvergenceWarning)
    return _joined(tables, lfo, table.axis.index[refits])


def _of_ensemble(whole: Members, first: int, rolled: Iterable[Rolled], show: bool) -> Backtest:
    table, scored, refits = whole.table, [], []
    one_step = np.full(len(table), np.nan)
    unknown = [Unknown.of(fit.source.engine, simulated=True) for fit in whole.fits.values()]
    blank = np.any([own.responses for own in unknown], axis=0)
    with progress("Backtesting", len(table) - first, show) as report:
        for origin, drawn, log_score, is_sampled in rolled:
            stop, next_time = len(drawn.table), table.rows_before(table.steps[origin] + 1)
            scored.append(
                _tabulated(drawn, log_score, whole.observed(table.head(stop)), blank[:stop])
            )
            one_step[origin:next_time] = log_score[: next_time - origin]
            refits += [origin] * is_sampled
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
        lfo = lfo_result(elpd_i, elpd_i * np.nan, rows * np.nan, len(drawn.sample), first, refits)
    return _joined(scored, lfo, table.axis.index[table.steps[np.array(refits) - 1]])


def _joined(scored: list[Scored], lfo: az.ELPDData, refits: pd.Index) -> Backtest:
    forecasts = pd.concat([table for table, _ in scored], ignore_index=True)
    return Backtest(forecasts, lfo, refits, [own for _, ranks in scored for own in ranks])


def _score(fit: Fit, resolved: Resolved, actual: Table, rng: Rng) -> Scored:
    """Forecast the rows that ``actual`` adds to a fit's, and score them."""
    later, origin = fit.source.engine.on(actual), len(fit.source.engine.observations)
    drawn, log_score = scored_forecast(fit, resolved, actual, rng)
    finite(log_score[None], "The log score", actual, np.arange(origin, len(actual)))
    log_score = np.where(later.scored[origin:], log_score, np.nan)
    return _tabulated(
        drawn, log_score, later.observations, Unknown.of(later, simulated=True).responses
    )


def _tabulated(drawn: Forecast, log_score: Array, seen: Observations, unknown: Array) -> Scored:
    """Score a forecast of the last rows of ``seen``."""
    actual, names, draws = seen.table, seen.names, drawn.responses
    origin = len(actual) - len(log_score)
    observed, sides = seen.values[origin:], seen.sides[origin:, None]
    by_step = {
        "observed": observed,
        "log_score": log_score[:, None],
        "crps": scores.crps(draws, observed),
        **{k: scores.coverage(draws, observed, mass, sides) for k, mass in _COVERAGES.items()},
    }
    table = tabulate(drawn, names, _QUANTILES)
    # A period that the data have no row for has no covariates to be forecast with.
    blank = unknown[origin:] & np.isnan(observed).all(axis=1)
    table.loc[np.tile(blank, len(names)), table.loc[:, "mean":].columns] = np.nan
    table.insert(0, "origin", actual.axis.index[actual.steps[origin - 1]])
    table.insert(
        1, "horizon", np.tile(actual.steps[origin:] - actual.steps[origin] + 1, len(names))
    )
    hidden = {k: np.isnan(observed) | ((sides != 0) & (k in ("observed", "crps"))) for k in by_step}
    columns = {k: np.where(hidden[k], np.nan, v).T.ravel() for k, v in by_step.items()}
    ranks = [
        Ranks.of(draws[:, row, i], observed[row, i], sides[row, 0], int(actual.steps[origin]))
        for i in range(len(names))
        for row in range(len(observed))
    ]
    return table.assign(**columns), ranks
