"""Forecasts of an ensemble that is made afresh at each origin, with their densities."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.errors import holding_warnings, warn
from bayes_gest.results import Fit
from bayes_gest.results.forecasting.predictive import Moments, Predictive, predict, settled_moments
from bayes_gest.terms.transforms import slope
from bayes_gest.workflows.ensembles.automatic import Automatic
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.ensembles.predictive import ensemble_forecaster
from bayes_gest.workflows.ensembles.support import response_of
from bayes_gest.workflows.log_scores import FORECAST_DRAWS, log_scores
from bayes_gest.workflows.origins import naming_origin, origins_from, refuse_foresight
from bayes_gest.workflows.sampling import seed_for


class Rolled(NamedTuple):
    """One origin's forecast, and the log density of each row; NaN where it has none."""

    origin: int
    stop: int
    forecast: Predictive
    moments: Moments
    log_score: Array
    is_sampled: bool


def roll(
    whole: Members, first: int, horizon: int, seed: int, options: Mapping[str, Any]
) -> Iterator[Rolled]:
    """Forecast from each origin. Neither the members nor their weights see a later response."""
    table = whole.table
    members = None
    messages = dict[int, str]()
    for model in whole.models:
        refuse_foresight(model.engine, int(table.steps[first - 1]) + 1)
    origins = origins_from(table, first)
    for origin in origins:
        rng = np.random.default_rng(seed_for(seed, f"forecast {origin}"))
        stop = table.rows_before(table.steps[origin] + horizon)
        with naming_origin(table, origin), holding_warnings() as held:
            members = whole.before(origin, seed_for(seed, f"fit {origin}"), options, members)
            futures = whole.futures_of(members, stop)
            forecaster = ensemble_forecaster(members, futures)
            forecast = forecaster(predict, rng, FORECAST_DRAWS)
            moments = settled_moments(forecast, forecaster, rng)
            score = _log_score(whole, members, next(iter(futures.values())), forecast, rng)
        if held:
            messages[origin] = held[0]
        is_sampled = any(fit.source.weighted is None for fit in members.fits.values())
        yield Rolled(origin, stop, forecast, moments, score, is_sampled)
    if messages:
        origin, message = next(iter(messages.items()))
        warn(
            f"The ensemble gave warnings at {len(messages)} of {len(origins)} origins, first with "
            f"the data up to {table.axis.label(int(table.steps[origin - 1]))}. {message}"
        )


def _log_score(
    whole: Members, members: Members, future: Table, forecast: Predictive, rng: Rng
) -> Array:
    """Mix the members' densities, on the ensemble's scale."""
    origin = len(members.table)
    stop = len(future)
    weighted = [
        np.log(weight) + _log_density(fit, whole.continuing(members, name).head(stop), members, rng)
        for (name, fit), weight in zip(members.fits.items(), members.weights, strict=True)
        if weight > 0
    ]
    score = logsumexp(weighted, axis=0)
    if not isinstance(members, Automatic) or members.support.least < 0:
        return np.asarray(score)
    is_zero = whole.observations.values[origin:stop, 0] == 0
    is_open = members.open_probability(future)
    with np.errstate(divide="ignore"):
        score = np.log(is_open) + score
        is_closed = is_zero & (is_open < 1)
        score[is_closed] = np.log1p(-is_open[is_closed])
    has_families = all(fit.source.engine.response is not None for fit in members.fits.values())
    if not has_families or members.closures.rows:
        # A zero's probability is then that of a closure, or of a normal candidate's lower tail too.
        zeros = (forecast.responses[..., 0] == 0).sum(axis=0)
        is_mass = is_zero & (zeros > 0)
        score[is_mass] = np.log(zeros[is_mass] / len(forecast.responses))
    return np.asarray(score)


def _log_density(fit: Fit, actual: Table, members: Members, rng: Rng) -> Array:
    engine = fit.source.engine
    origin = len(engine.observations)
    outside = np.zeros(len(actual), bool)
    if isinstance(members, Automatic):
        # A later value may be one that this candidate cannot take.
        y = members.responses[0].evaluate(actual)
        if engine.response is not None:
            outside = (y < 0) | (engine.response.family.discrete & (y % 1 > 0))
        elif members.support.least >= 0 and response_of(engine).operation != "column":
            outside = y <= 0
        outside[:origin] = False
        actual = actual.without(np.flatnonzero(outside))
    later = engine.on(actual)
    checked = later.resolved({k: fit.source.sample.draws[k] for k in engine.parameters})
    score = log_scores(engine, fit.source.sample, checked, actual, rng).values
    for series, response in enumerate(later.parts["mu"].predictor.responses):
        if response.text not in members.names:
            with np.errstate(divide="ignore"):
                log_jacobian = np.log(np.abs(slope(response, response.unlagged_columns[0], actual)))
            is_density = ~later.has_mass & (later.observations.sides == 0)
            is_density &= ~np.isnan(later.observations.values[:, series])
            score = score + np.where(is_density, log_jacobian, 0.0)[origin:]
    return np.where(outside[origin:], -np.inf, np.where(later.scored[origin:], score, np.nan))
