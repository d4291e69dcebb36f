"""Outliers in the last two rows, which the data cannot yet tell from a lasting shift.

A normal model splits the difference, and so forecasts a level that neither reading supports.
`auto` fits both: its candidates take these rows as pulses, and one more takes them as a step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation, norm

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.workflows.ensembles.screening import (
    SMOOTHING,
    Season,
    regression,
    regressors,
    screen,
    smoothed,
)

_LAST = 3
"""The rows that are tested. An outlier in the first of them has two more rows to explain it."""
_LEAST_OBSERVATIONS = 12
_FALSE_ALARMS = 0.0002
_RECENT = 24


class FinalOutliers(NamedTuple):
    """The outlying rows, the row from which they may be a shift, and its probability."""

    rows: tuple[int, ...] = ()
    shift_start: int | None = None
    shift_probability: float = 0.0

    def pulses(self, table: Table) -> list[str]:
        """Return the terms that treat the rows as transient outliers."""
        return [f"pulse({_time(table, row)!r})" for row in self.rows]

    def shift(self, table: Table) -> list[str]:
        """Return the terms that treat them as a lasting level shift."""
        assert self.shift_start is not None
        passing = FinalOutliers(tuple(row for row in self.rows if row < self.shift_start))
        return [*passing.pulses(table), f"step({_time(table, self.shift_start)!r})"]


def find_final_outliers(
    scaled: Sequence[Array],
    covariates: Array,
    seasons: Sequence[Season],
    table: Table,
    least_noise: float,
) -> FinalOutliers:
    """Return the last rows that are outliers on every scale of the response, each (n,)."""
    outliers = FinalOutliers()
    for y in scaled:
        outliers = _on_scale(y, covariates, seasons, table, least_noise)
        if not outliers.rows:
            break
    return outliers


def _on_scale(
    y: Array, covariates: Array, seasons: Sequence[Season], table: Table, least_noise: float
) -> FinalOutliers:
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) < _LEAST_OBSERVATIONS:
        return FinalOutliers()
    earlier = np.where(np.arange(len(y)) < rows[-_LAST], y, np.nan)
    screened = screen(earlier, covariates, seasons, table, is_sparse=False)
    columns = regressors(rows, covariates, screened.generous, table)
    y = y[rows] - y[rows].mean()
    count = len(rows) - _LAST
    residual_df = count - np.linalg.matrix_rank(columns[:count])
    if residual_df < 6:
        return FinalOutliers()
    innovations = {alpha: smoothed(np.column_stack([columns, y]), alpha) for alpha in SMOOTHING}
    fits = {alpha: regression(both[:count]) for alpha, both in innovations.items()}
    smoothing = min(fits, key=lambda alpha: fits[alpha].noise)
    fit = fits[smoothing]
    # A noisy stretch at the end is judged by its own spread.
    spread = max(median_abs_deviation(fit.residuals[-k:], scale="normal") for k in (count, _RECENT))
    noise = spread * np.sqrt(count / residual_df) if spread > 1e-3 * fit.noise else fit.noise
    noise = max(noise, least_noise, 1e-9 * np.abs(y).max())
    # The smaller the sample, the more its median absolute deviation errs.
    limit = norm.isf(_FALSE_ALARMS / 2) * (1 + 10 / residual_df) * noise
    last = innovations[smoothing][count:]
    errors = last[:, -1] - last[:, :-1] @ fit.coefficients
    leverages = np.square(last[:, :-1] @ fit.inverse).sum(axis=1)
    is_outlier = np.abs(errors) > limit * np.sqrt(1 + leverages)
    # A covariate that is new in these rows accounts for them, whatever they are.
    if not is_outlier.any() or np.linalg.matrix_rank(columns) > count - residual_df:
        return FinalOutliers()
    if is_outlier[0]:
        return FinalOutliers()
    # The odds that an outlier lasts grow with the share of an ordinary error that does.
    lasted, passed = _earlier_outliers(
        (y - columns @ fit.coefficients)[:count], fit.residuals, limit
    )
    probability = (2 * (0.15 + 0.35 * smoothing) + lasted) / (2 + lasted + passed)
    before = int(rows[-2])
    final = int(rows[-1])
    if not is_outlier[1]:
        return FinalOutliers((final,), final, probability)
    share_left = (errors[2] + smoothing * errors[1]) / errors[1]
    if abs(share_left) < 0.5 and abs(share_left * errors[1]) < limit * np.hypot(1, smoothing):
        return FinalOutliers((before,))
    if not 0.5 <= share_left <= 2:
        return FinalOutliers((before, final), final, probability)
    # Two outliers that agree are likelier to last than one.
    return FinalOutliers((before, final), before, 3 * probability / (1 + 2 * probability))


def _earlier_outliers(adjusted: Array, errors: Array, limit: float) -> tuple[int, int]:
    """Count the outliers after which the series stayed at the new level, and the others."""
    lasted = 0
    passed = 0
    last = -3
    for row in np.flatnonzero(np.abs(errors[:-3]) > limit).tolist():
        # The return from one outlier is not another.
        if row >= max(last + 3, 3):
            before = np.median(adjusted[row - 3 : row])
            after = np.median(adjusted[row + 1 : row + 4])
            has_lasted = bool(abs(after - adjusted[row]) < abs(after - before))
            lasted += has_lasted
            passed += not has_lasted
        last = row
    return lasted, passed


def _time(table: Table, row: int) -> Any:
    """Return a row's time as a formula writes it."""
    index = table.axis.index
    return index[row].item() if index.dtype.kind in "iuf" else table.label(row)
