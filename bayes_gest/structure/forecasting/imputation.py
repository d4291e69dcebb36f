"""Forecast a model whose lags reach missing responses, by simulating those first."""

from dataclasses import fields

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.forecasting.common_numbers import realign
from bayes_gest.structure.forecasting.cutting import cut_short
from bayes_gest.structure.forecasting.forward import ImputedTable
from bayes_gest.structure.observations import Paths


def forecast_over_gaps(
    engine: Engine, draws: Draws, future: Table, rng: Rng
) -> tuple[Array, Paths]:
    """Do as `Engine.forecast`, whatever responses are missing.

    A gap at the end is the start of the forecast, so that it shares its states with what follows.
    An earlier gap is forecast from the rows before it, unless the engine can use later ones too.
    """
    n = origin = len(engine.observations)
    gaps = _gaps(engine, n, len(future))
    if not len(gaps):
        return engine.forecast(draws, future, rng)
    draws = engine.with_covariates(draws, future, rng)
    if forecast := engine.forecast_imputing(draws, future, rng):
        return forecast
    end = int(engine.observations.rows[-1]) + 1
    if gaps[-1] >= end:
        origin = end
        gaps = _gaps(engine, end, len(future))
    table = imputed_table(future, {})
    runs = np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1)
    for run in filter(len, runs):
        responses = _forecast_from(engine, int(run[0]), draws, table.head(run[-1] + 1), rng)[0]
        table.imputed.update(zip(run.tolist(), responses.swapaxes(0, 1), strict=True))
        realign(rng)
    responses, paths = _forecast_from(engine, origin, draws, table, rng)
    return responses[:, n - origin :], {k: path[:, n - origin :] for k, path in paths.items()}


def imputed_table(table: Table, responses: dict[int, Array]) -> ImputedTable:
    """Return a table with draws (S, p) that stand for the missing responses of some rows."""
    parts = {item.name: getattr(table, item.name) for item in fields(Table)}
    return ImputedTable(**parts, imputed=responses)


def _gaps(engine: Engine, first: int, stop: int) -> Array:
    """Return the missing times that the rows from ``first`` lag, and those that they lag."""
    predictors = [part.predictor for part in engine.parts.values()]
    observed = predictors[0].observed
    axis = engine.observations.table.axis
    lags = {lag for predictor in predictors for lag in predictor.design.response_lags}
    missing = set[int]()
    waiting = list(range(first, stop))
    while waiting:
        t = waiting.pop()
        for series, lag in lags:
            if t < lag:
                raise DataError(
                    f"The forecast needs the missing response at {axis.label(t)}, which cannot be "
                    "simulated because its own lags reach before the start. Fill that value in."
                )
            if t - lag < first and t - lag not in missing and np.isnan(observed[t - lag, series]):
                missing.add(t - lag)
                waiting.append(t - lag)
    return np.array(sorted(missing), np.int64)


def _forecast_from(
    engine: Engine, origin: int, draws: Draws, future: Table, rng: Rng
) -> tuple[Array, Paths]:
    """Forecast from the first ``origin`` rows alone."""
    observations = engine.observations
    if origin == len(observations):
        return engine.forecast(draws, future, rng)
    diffuse = observations.observed & ~engine.scored
    if diffuse[origin:].any() or not observations.observed[:origin].any():
        raise DataError(
            f"The forecast needs the missing response at {observations.table.axis.label(origin)}, "
            "and too few observations precede it to simulate it. Fill that value in."
        )
    earlier = cut_short(engine, origin, draws)
    return engine.on(observations.table.head(origin)).forecast(earlier, future, rng)
