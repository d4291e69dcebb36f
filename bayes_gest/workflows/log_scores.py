"""The log density of later rows under a fit's forecast, with all that lies between integrated out.

The first step is the filter's. A later one is the engine's closed form, or else an average of
densities given simulated paths. Where few paths carry that average, it would be noisy and too low,
so the filter crosses the gap instead, or more paths are drawn.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.results.forecasting import precision
from bayes_gest.results.forecasting.predictive import paths_at_once, repeated
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine, Paths, Resolved
from bayes_gest.structure.forecasting.common_numbers import stratified
from bayes_gest.structure.forecasting.imputation import forecast_over_gaps
from bayes_gest.structure.forecasting.memories import recalled

FORECAST_DRAWS = 1000
"""How many of a fit's draws forecast from one origin."""

_GAP_DRAWS = 250
_MOST_PATHS = 256_000
_MORE = 16
_MOST_CHUNKS = 32
"""A path with no memory goes through all the earlier rows, so a long series gets fewer."""


class LogScores(NamedTuple):
    """The log density of each row, and its Monte Carlo error from the simulation of paths."""

    values: Array
    errors: Array


def log_scores(
    engine: Engine,
    sample: Sample,
    resolved: Resolved,
    actual: Table,
    rng: Rng,
    first: float | None = None,
) -> LogScores:
    """Score the rows that ``actual`` adds to an engine's. One that has no score is NaN.

    ``first`` is the first row's score, if the filter has already given it.
    """
    origin = len(engine.observations)
    checked = resolved.engine.on(engine.observations.table)
    sample = sample.at_most(FORECAST_DRAWS)
    filter_sample = sample.at_most(resolved.most_draws)
    scored = engine.on(actual).scored[origin:]
    values = np.full(len(scored), np.nan)
    errors = np.zeros(len(scored))
    size = paths_at_once(engine, sample, actual)

    closed = []
    for draws in repeated(filter_sample, 1, size):
        if (density := checked.forecast_density(draws, actual)) is None:
            break
        closed.append(np.where(scored, density, 0.0))
    else:
        return LogScores(np.where(scored, _log_mean(np.concatenate(closed)), np.nan), errors)

    def filtered(sample: Sample, row: int) -> Array:
        score = partial(filtered_density, checked, actual=actual, row=origin + row)
        return _log_mean(
            np.concatenate(
                [score(draws) for draws in sample.chunks(engine.observations.values.size)]
            )
        )

    if scored[0]:
        values[0] = filtered(filter_sample, 0) if first is None else first
    rows = 1 + np.flatnonzero(scored[1:])
    most_per_draw = max(min(_MOST_PATHS, _MOST_CHUNKS * size) // len(sample), 1)
    has_feedback = any(part.predictor.has_feedback for part in engine.parts.values())
    may_filter = engine.integrates_gaps and not has_feedback
    is_resumed = recalled(sample.draws, origin) is not None
    per_draw = min(-(-FORECAST_DRAWS // len(sample)), most_per_draw)
    while len(rows):
        densities = _given_paths(engine, sample, actual, rng, per_draw)[:, rows]
        values[rows] = _log_mean(densities)
        with np.errstate(invalid="ignore"):
            terms = np.exp(densities - densities.max(axis=0))
        errors[rows] = np.nan_to_num(precision.variation(terms) / len(terms) ** 0.5, nan=1.0)
        rows = rows[precision.is_in_doubt(terms) & (errors[rows] > precision.TOLERANCE)]
        # Paths that go on from a memory cost the same for any length, and the filter does not.
        more_steps = _MORE * per_draw * len(sample) * len(scored)
        prefers_paths = is_resumed and per_draw < most_per_draw and more_steps < _GAP_DRAWS * origin
        if may_filter and not prefers_paths:
            for row in rows.tolist():
                values[row] = filtered(filter_sample.at_most(_GAP_DRAWS), row)
                errors[row] = 0.0
            break
        if per_draw == most_per_draw:
            break
        per_draw = min(_MORE * per_draw, most_per_draw)
    return LogScores(values, errors)


def filtered_density(engine: Engine, draws: Draws, actual: Table, row: int) -> Array:
    """Score one later row, (S,), by the filter, to which the rows between are missing."""
    table = actual.head(row + 1).hiding(len(engine.observations), row)
    return engine.density_ahead({name: draws[name] for name in engine.parameters}, table)


def density_given_paths(engine: Engine, draws: Draws, actual: Table, paths: Paths) -> Array:
    """Score each row that ``actual`` adds, (S, steps), given the ``paths`` of a forecast."""
    return engine.on(actual).conditional_density(draws, paths, len(engine.observations))


def _given_paths(engine: Engine, sample: Sample, actual: Table, rng: Rng, per_draw: int) -> Array:
    """Return the rows' log densities (paths, rows), given ``per_draw`` paths from every draw."""
    future = actual.hiding(len(engine.observations))

    def density(draws: Draws, rng: Rng) -> Array:
        paths = forecast_over_gaps(engine, draws, future, rng)[1]
        return density_given_paths(engine, draws, actual, paths)

    chunks = repeated(sample, per_draw, paths_at_once(engine, sample, actual))
    return np.concatenate(list(stratified(density, chunks, rng)))


def _log_mean(densities: Array) -> Array:
    return np.asarray(logsumexp(densities, axis=0) - np.log(len(densities)))
