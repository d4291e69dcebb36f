"""One origin's forecast beside what happened, with every score."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.results.forecasting.predictive import Moments, Predictive, tabulate
from bayes_gest.structure import Observations
from bayes_gest.workflows import scores
from bayes_gest.workflows.exceedances import Ranks

COVERAGE_COLUMNS = {f"coverage_{100 * mass:.0f}": mass for mass in scores.COVERAGES}

_QUANTILES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
_EVALUATIONS_A_CRPS = 120
"""The evaluations of a mixture's cdf that one CRPS costs, with those that find its jumps."""

type Scored = tuple[pd.DataFrame, list[Ranks]]


class Window(NamedTuple):
    """The range that no censoring limit cuts into, over which the CRPS is taken.

    Every outcome is known to lie at a point within it, or beyond one end. To leave the censored
    ones out instead would reward a forecast for ruling them out.
    """

    lower: float
    upper: float

    @classmethod
    def of(cls, observations: Observations, first: int) -> "Window":
        """Find it among the rows from ``first`` on."""
        sides = observations.sides[first:]
        limits = observations.values[first:, 0]
        return cls(limits[sides < 0].max(initial=-np.inf), limits[sides > 0].min(initial=np.inf))


def scored_table(
    forecast: Predictive,
    moments: Moments,
    log_score: Array,
    seen: Observations,
    unknown: Array,
    window: Window,
) -> Scored:
    """Score a forecast of the last rows of ``seen``."""
    actual = seen.table
    names = seen.names
    origin = len(actual) - len(log_score)
    observed = seen.values[origin:]
    sides = seen.sides[origin:, None]

    table = tabulate(forecast, moments, actual.index[origin:], names, _QUANTILES)
    # A period that the data have no row for has no covariates to be forecast with.
    blank = unknown[origin:] & np.isnan(observed).all(axis=1)
    table.loc[np.tile(blank, len(names)), table.loc[:, "mean":].columns] = np.nan
    table.insert(0, "origin", actual.axis.index[actual.steps[origin - 1]])
    horizons = actual.steps[origin:] - actual.steps[origin] + 1
    table.insert(1, "horizon", np.tile(horizons, len(names)))

    crps, ranks = _crps_and_ranks(forecast, observed, sides, window, int(actual.steps[origin]))
    open_sides = seen.open_sides[origin:]
    for row in np.flatnonzero(open_sides != sides[:, 0]):
        ranks[row] = _without_end(ranks[row])
    below, cdf = np.array([_range(rank) for rank in ranks]).T
    by_series = {
        "observed": np.where(sides == 0, observed, np.nan),
        "log_score": np.broadcast_to(log_score[:, None], observed.shape),
        "crps": crps,
    }
    columns = {name: column.T.ravel() for name, column in by_series.items()}
    for name, mass in COVERAGE_COLUMNS.items():
        columns[name] = scores.covered(below, cdf, mass, np.tile(open_sides, len(names)))
    is_missing = np.isnan(observed).T.ravel()
    columns = {name: np.where(is_missing, np.nan, column) for name, column in columns.items()}
    return table.assign(**columns), ranks


def _without_end(rank: Ranks) -> Ranks:
    """Note that a censored outcome is not the forecast's least value, or its greatest."""
    below, up_to = rank.jumps
    is_end = below < 1e-9 if rank.side < 0 else up_to > 1 - 1e-9
    return rank._replace(excluded=float((up_to - below)[is_end].sum()))


def _range(rank: Ranks) -> tuple[float, float]:
    """Return the forecast's probabilities below, and up to, all that an outcome may be."""
    below = rank.excluded if rank.side < 0 else rank.below
    up_to = 1 - rank.excluded if rank.side > 0 else rank.cdf
    return below, up_to


def _crps_and_ranks(
    forecast: Predictive, observed: Array, sides: Array, window: Window, step: int
) -> tuple[Array, list[Ranks]]:
    """Return the CRPS (rows, p), and the ranks of one series after another."""
    draws = forecast.responses
    crps = scores.crps(np.clip(draws, *window), np.clip(observed, *window))
    affordable = dict(forecast.mixtures(_EVALUATIONS_A_CRPS))
    ranks = []
    for series, row in np.ndindex(observed.T.shape):
        outcome = float(observed[row, series])
        side = float(sides[row, 0])
        rank = Ranks.of(draws[:, row, series], outcome, side, step)
        mixture = affordable.get((row, series))
        if mixture is not None and not np.isnan(outcome):
            below = mixture.cdf_below([outcome])[0]
            cdf = mixture.cdf([outcome])[0]
            rank = Ranks(below, cdf, side, step, mixture.jumps())
            crps[row, series] = mixture.crps(outcome, *window)
        ranks.append(rank)
    if window.lower < window.upper:
        return crps, ranks
    return crps * np.nan, ranks
