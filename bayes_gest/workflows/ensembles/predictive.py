"""The predictive distribution of an ensemble: its members' own, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting.predictive import (
    Forecaster,
    Method,
    Predictive,
    Simulated,
    conditional_moments,
    simulate,
)
from bayes_gest.results.sample import MOST_NUMBERS
from bayes_gest.workflows.ensembles.members import Members


def ensemble_forecaster(members: Members, futures: Mapping[Any, Table]) -> Forecaster:
    """Return what forecasts the rows that each member's table adds."""
    first = len(members.table)
    rows = np.arange(first, len(next(iter(futures.values()))))
    most = max(MOST_NUMBERS // (8 * len(rows) * len(members.names)), 100)
    unknown = members.unknown_ahead(futures)

    def forecaster(method: Method, rng: Rng, paths: int) -> Predictive:
        parts = []
        for name, count in members.shares(min(max(paths, members.size), most)).items():
            engine = members.fits[name].source.engine
            future = futures[name]
            # Another scale may need whole paths, as a growth rate does.
            usable = method if engine.observations.names == members.names else simulate
            part = usable(engine, members.sample_of(name, count), future, rng, 0)
            responses = members.common(engine, part.responses.copy(), future, first)
            if not np.array_equal(responses, part.responses):
                part = Simulated(finite(responses, "The forecast", future, rows), None, part.starts)
            parts.append(_with_closures(part, members, future, rng))
        return Predictive(parts, unknown)

    return forecaster


def _with_closures(part: Simulated, members: Members, future: Table, rng: Rng) -> Simulated:
    """Set the rows that are closed to 0. The moments take the exact probability of that."""
    probability = members.open_probability(future)[:, None]
    if (probability == 1).all():
        return part

    @np.errstate(invalid="ignore")
    def moments() -> tuple[Array, Array]:
        mean, variance = (np.where(probability > 0, x, 0.0) for x in conditional_moments(part))
        return probability * mean, probability * (variance + (1 - probability) * mean**2)

    is_open = members.draw_open(future, len(part.responses), rng)[..., None]
    return Simulated(np.where(is_open, part.responses, 0.0), None, part.starts, moments=moments)
