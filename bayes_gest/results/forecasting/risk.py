"""Value at risk and expected shortfall of a forecast's total."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting import precision
from bayes_gest.results.forecasting.mixture import Mixture
from bayes_gest.results.forecasting.predictive import (
    Forecaster,
    Predictive,
    Simulated,
    predict,
    simulate,
)
from bayes_gest.results.forecasting.totals import is_additive, undo_response
from bayes_gest.terms.expressions import Expression

DRAWS = 40_000
"""The paths to draw: the 1% quantile of a normal then has an error of 0.02 standard deviations."""

_ONE_STEP_PATHS = 12_000
"""One step needs fewer, since only its states are drawn."""

_EVALUATIONS_A_LEVEL = 120

_FAR_SHARE = 1 / 400
"""The share of a tail's probability that counts as its far end."""

_MOST_FROM_FAR = 1 / 3
"""A tail's mean is decided by a few values if the far end gives more than this share of it."""


def read_levels(levels: float | Sequence[float]) -> Array:
    """Check the user's probabilities."""
    array = np.atleast_1d(levels)
    is_vector = array.dtype.kind == "f" and array.ndim == 1 and len(array) > 0
    if not is_vector or not ((array > 0) & (array < 1)).all():
        raise ValueError(f"`levels` must be numbers between 0 and 1, not {levels!r}.")
    for level in array:
        if min(level, 1 - level) * DRAWS < 5:
            raise ValueError(
                f"A level of {level:g} is too far out for {DRAWS:,} simulated paths. Keep "
                f"`levels` at least {5 / DRAWS:.2g} from 0 and 1."
            )
    return array


@dataclass(frozen=True, eq=False)
class Totals:
    """The sums of some responses over the rows of ``future`` from ``first``: one for each key.

    A key is a series, or a group of a panel. A sum over a row that is ``unknown`` is NaN.
    """

    responses: Sequence[Expression]
    future: Table
    first: int
    unknown: Array

    @cached_property
    def groups(self) -> tuple[Array, Any] | None:
        """A panel's group at each row, and their labels."""
        times = self.future.index[self.first :]
        return times.get_level_values("group").factorize() if "group" in times.names else None

    @cached_property
    def cells(self) -> dict[Any, tuple[Array, int]]:
        """The rows and the series that each key sums."""
        rows = np.arange(len(self.future) - self.first)
        if self.groups is not None:
            codes, labels = self.groups
            return {label: (rows[codes == code], 0) for code, label in enumerate(labels)}
        names = [response.text for response in self.responses]
        summed_names = [
            self._summable(series, np.ones((1, len(rows))))[0] for series in range(len(names))
        ]
        names = summed_names if len(set(summed_names)) == len(names) else names
        return {name: (rows, series) for series, name in enumerate(names)}

    def _summable(self, series: int, draws: Array) -> tuple[str, Array]:
        response = self.responses[series]
        if not is_additive(response):
            response, draws = undo_response(response, self.future, draws, self.first)
        return response.text, draws

    def on_scale(self, series: int, values: Array) -> Array:
        """Put values (K,) of a response at one time on the scale of the totals."""
        rows = len(self.future) - self.first
        return self._summable(series, np.repeat(values[:, None], rows, axis=1))[1][:, 0]

    def of(self, draws: Array) -> Array:
        """Sum paths (N, rows, p), into (N, keys)."""
        scaled = [self._summable(i, draws[..., i])[1] for i in range(len(self.responses))]
        totals = [scaled[series][:, rows].sum(axis=1) for rows, series in self.cells.values()]
        return finite(np.stack(totals, axis=1)[:, None], "The total", self.future)[:, 0]


def risk_table(
    totals: Totals,
    levels: Array,
    forecaster: Forecaster,
    generators: tuple[Rng, Rng],
    normal_total: Callable[[], Simulated | None] | None = None,
) -> pd.DataFrame:
    """Tabulate the risk of each total: in closed form if it has one, and else from paths.

    The second of the ``generators`` is independent of the user's seed. It draws more paths where
    the first ones leave in doubt whether a shortfall can be shown.
    """
    rng, settling_rng = generators
    by_key = _closed_forms(totals, levels, forecaster, rng, normal_total)
    if len(by_key) < len(totals.cells):
        table, is_in_doubt = _from_paths(totals, levels, forecaster, rng, DRAWS)
        if is_in_doubt:
            table = _from_paths(totals, levels, forecaster, settling_rng, 4 * DRAWS)[0]
        by_key = dict(zip(totals.cells, table, strict=True)) | by_key
    for key, (rows, _) in totals.cells.items():
        if totals.unknown[rows].any():
            by_key[key] = np.full((len(levels), 2), np.nan)
    keys = pd.Index(list(totals.cells), tupleize_cols=False)
    by = None
    if totals.groups is not None:
        by = "group"
    elif len(keys) > 1:
        by = "series"
    frame = pd.DataFrame(
        np.concatenate([by_key[key] for key in totals.cells]),
        pd.MultiIndex.from_product([keys, levels], names=[by, "level"]),
        ["value_at_risk", "expected_shortfall"],
    )
    return frame if by else frame.droplevel(0)


def _closed_forms(
    totals: Totals,
    levels: Array,
    forecaster: Forecaster,
    rng: Rng,
    normal_total: Callable[[], Simulated | None] | None,
) -> dict[Any, Array]:
    """Return the table (levels, 2) of each key whose total is a mixture of closed forms."""
    if all(len(rows) == 1 for rows, _ in totals.cells.values()):
        predictive = forecaster(predict, rng, _ONE_STEP_PATHS)
    elif normal_total and all(map(is_additive, totals.responses)) and (total := normal_total()):
        predictive = Predictive([total])
    else:
        return {}
    keys = {(int(rows[0]), series): key for key, (rows, series) in totals.cells.items()}
    without_moments = Predictive([part._replace(moments=None) for part in predictive.parts])
    by_key = {}
    for cell, mixture in predictive.mixtures(_EVALUATIONS_A_LEVEL * len(levels)):
        with np.errstate(invalid="ignore"):
            steps = np.diff(totals.on_scale(cell[1], mixture.draws))
        if (steps > 0).any() and (steps < 0).any():
            continue  # as for 1 / y, if the forecast reaches across 0
        table = np.array([_of_mixture(mixture, level, totals, cell[1]) for level in levels])
        if is_additive(totals.responses[cell[1]]):
            means = without_moments.conditional_moments[0][:, *cell]
            table[_lacks_mean(means.sum(), levels), 1] = np.nan
        by_key[keys[cell]] = table
    return by_key


def _tails(levels: Array) -> tuple[Array, Array]:
    """Return the probability of each level's tail, and its side: -1 for the lower."""
    return np.minimum(levels, 1 - levels), np.where(levels <= 0.5, -1, 1)


def _lacks_mean(total_of_means: Array, levels: Array) -> Array:
    """Mark the levels whose tail has no mean, from a sum of means that may be infinite or NaN."""
    return np.asarray(np.isnan(total_of_means) | (total_of_means == _tails(levels)[1] * np.inf))


@np.errstate(invalid="ignore")
def _of_mixture(mixture: Mixture, level: float, totals: Totals, series: int) -> tuple[float, float]:
    share, side = _tails(np.asarray(level))
    quartiles = totals.on_scale(series, np.quantile(mixture.draws, [0.25, 0.75]))
    direction = -1 if quartiles[1] < quartiles[0] else 1
    values, weights = mixture.tail(float(share), int(side) * direction)
    values = totals.on_scale(series, values)
    excess = weights * np.abs(values - values[0])
    is_far = weights[::-1].cumsum()[::-1] < 1.01 * _FAR_SHARE
    size = excess.sum() + max(np.ptp(quartiles), mixture.discrete)
    is_decided_by_few = not excess[is_far].sum() <= _MOST_FROM_FAR * size or np.isinf(size)
    return values[0], np.nan if is_decided_by_few else float(weights @ values)


@np.errstate(invalid="ignore")
def _from_paths(
    totals: Totals, levels: Array, forecaster: Forecaster, rng: Rng, paths: int
) -> tuple[Array, bool]:
    """Return the table (keys, levels, 2), and whether more paths might change what is NaN.

    The shortfall is the mean of the tail's share of the draws: a count on its edge enters in part.
    """
    parts: list[Simulated] = []
    sums_of_means = np.zeros(len(totals.cells))
    while (remaining := paths - sum(len(part.responses) for part in parts)) > 0:
        drawn = forecaster(simulate, rng, remaining)
        parts.append(Simulated(totals.of(drawn.responses), None, drawn.starts))
        means = drawn.conditional_moments[0].sum(axis=0)
        for key, (rows, series) in enumerate(totals.cells.values()):
            if is_additive(totals.responses[series]):
                sums_of_means[key] += means[rows, series].sum()
    pooled = Predictive(parts)
    draws = pooled.responses
    median = np.median(draws, axis=0)

    table = np.empty((draws.shape[1], len(levels), 2))
    is_in_doubt = False
    for index, (level, share, side) in enumerate(zip(levels, *_tails(levels), strict=True)):
        limit = np.quantile(draws, level, axis=0, method="inverted_cdf")
        excess = np.maximum(side * (draws - limit), 0.0) / share
        terms = excess + np.abs(limit - median) + precision.spread(draws)
        has_mean = ~_lacks_mean(sums_of_means, level)
        error = precision.variation(terms) / len(terms) ** 0.5
        is_in_doubt |= bool((has_mean & ~(error <= precision.TOLERANCE / 2)).any())
        has_mean &= ~precision.is_decided_by_few(terms, pooled.starts)
        table[:, index, 0] = limit
        table[:, index, 1] = np.where(has_mean, limit + side * excess.mean(axis=0), np.nan)
    return table, is_in_doubt
