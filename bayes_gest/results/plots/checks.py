"""Plots of residuals."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.results.checking.diagnostics import (
    autocorrelation_errors,
    autocorrelations,
    time_groups,
)
from bayes_gest.results.plots.canvas import BLUE, GREY, ORANGE, FigureLayout, time_axis, title
from bayes_gest.structure import OneStep

_Z = stats.norm.ppf(0.975)
_PIT_BINS = 10
_SMALL_PRINT = {
    "fontsize": "x-small",
    "color": GREY,
    "bbox": {"color": "white", "alpha": 0.7, "pad": 1},
}


def residual_layout(residuals: pd.DataFrame, table: Table) -> FigureLayout:
    """Show quantile residuals over time, their distribution, and their autocorrelations."""
    for name, column in residuals.items():
        _require_residuals(name, int(column.count()))
    panels = [
        partial(draw, residuals=column)
        for draw in (
            partial(_over_time, table=table),
            _histogram,
            partial(_correlogram, table=table),
            _normal_quantiles,
        )
        for _, column in residuals.items()
    ]
    return FigureLayout(panels, residuals.shape[1], columns=max(residuals.shape[1], 2))


def worm_layout(residuals: pd.DataFrame, table: Table, groups: int | None) -> FigureLayout:
    """Show a detrended normal quantile plot for each period (van Buuren and Fredriks)."""
    several = residuals.shape[1] > 1
    panels = [
        partial(_worm, values=values, heading=f"{name}\n{period}" if several else period)
        for name, column in residuals.items()
        for period, values in time_groups(column.to_numpy(), groups, table).items()
    ]
    return FigureLayout(panels, len(panels), columns=2 if len(panels) == 4 else min(len(panels), 3))


def pit_layout(names: Sequence[str], one_step: OneStep) -> FigureLayout:
    """Show the histogram of the probability integral transform, which should be flat."""
    panels = []
    for name, below, cdf in zip(names, one_step.cdf_below.T, one_step.cdf.T, strict=True):
        seen = ~np.isnan(cdf)
        _require_residuals(name, int(seen.sum()))
        panels.append(partial(_pit, name=name, below=below[seen], cdf=cdf[seen]))
    return FigureLayout(panels, len(panels))


def pit_heights(below: Array, cdf: Array) -> Array:
    """Spread each observation evenly from P(Y < y) to P(Y <= y) (Czado, Gneiting and Held)."""
    edges = np.linspace(0, 1, _PIT_BINS + 1)[1:-1, None]
    shares = np.clip((edges - below) / np.maximum(cdf - below, 1e-300), 0, 1).mean(axis=1)
    return _PIT_BINS * np.diff(shares, prepend=0, append=1)


def _require_residuals(name: object, count: int) -> None:
    if count < 3:
        raise DataError(f"`{name}` has {count} residuals, which are too few to plot.")


def _name_band(ax: Any) -> None:
    text = "shaded: 95% if the model is right"
    ax.text(0.99, 0.01, text, transform=ax.transAxes, ha="right", va="bottom", **_SMALL_PRINT)


def _over_time(ax: Any, residuals: pd.Series, table: Table) -> None:
    times = time_axis(ax, table.axis.index)[table.steps]
    ax.axhspan(-_Z, _Z, color=GREY, alpha=0.1, linewidth=0)
    _name_band(ax)
    ax.plot(times, residuals.to_numpy(), ".", color=BLUE, markersize=4 if len(times) < 500 else 1.5)
    title(ax, f"{residuals.name}: quantile residuals")


def _histogram(ax: Any, residuals: pd.Series) -> None:
    values = residuals.dropna().to_numpy()
    ax.hist(values, min(int(np.sqrt(len(values))) + 1, 60), density=True, color=BLUE, alpha=0.6)
    grid = np.linspace(-4, 4, 161)
    ax.plot(grid, stats.norm.pdf(grid), color=ORANGE)
    ax.set(xlabel="residual", ylabel="density")
    title(ax, "against the standard normal")


def _correlogram(ax: Any, residuals: pd.Series, table: Table) -> None:
    count = int(residuals.count())
    lags = np.arange(1, max(min(count // 4, 36, len(table.axis) - 1), 1) + 1)
    values = table.end_to_end(residuals.to_numpy(), len(lags))
    limits = _Z * autocorrelation_errors(values, len(lags))
    edges = np.arange(len(lags) + 1) + 0.5
    band = np.append(limits, limits[-1])
    ax.fill_between(edges, -band, band, step="post", color=GREY, alpha=0.1, linewidth=0)
    _name_band(ax)
    ax.bar(lags, autocorrelations(values, len(lags)), width=0.5, color=BLUE)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag")
    title(ax, "autocorrelation")


def _expected(count: int) -> Array:
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def _normal_quantiles(ax: Any, residuals: pd.Series) -> None:
    values = np.sort(residuals.dropna().to_numpy())
    ax.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    ax.plot(_expected(len(values)), values, ".", color=BLUE, markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual")
    title(ax, "normal quantile plot")


def _worm(ax: Any, values: Array, heading: str) -> None:
    expected = _expected(len(values))
    deviation = np.sort(values) - expected
    grid = np.linspace(expected[0], expected[-1], 101)
    # The standard error of a sample quantile.
    error = np.sqrt(stats.norm.cdf(grid) * stats.norm.sf(grid) / len(values)) / stats.norm.pdf(grid)
    ax.fill_between(grid, -_Z * error, _Z * error, color=GREY, alpha=0.12, linewidth=0)
    _name_band(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(expected, deviation, ".", color=BLUE, markersize=4)
    ax.plot(grid, np.polyval(np.polyfit(expected, deviation, 3), grid), color=ORANGE, linewidth=1)
    ax.set(xlabel="normal quantile", ylabel="deviation")
    title(ax, heading)


def _pit(ax: Any, name: str, below: Array, cdf: Array) -> None:
    edges = np.arange(_PIT_BINS) / _PIT_BINS
    lower, upper = np.array(stats.binom.interval(0.95, len(cdf), 1 / _PIT_BINS)) / len(cdf)
    ax.axhspan(_PIT_BINS * lower, _PIT_BINS * upper, color=GREY, alpha=0.12, linewidth=0)
    _name_band(ax)
    heights = pit_heights(below, cdf)
    ax.bar(edges, heights, 1 / _PIT_BINS, align="edge", color=BLUE, alpha=0.7, edgecolor="white")
    ax.axhline(1, color=ORANGE, linewidth=1)
    ax.set(xlim=(0, 1), xlabel="probability integral transform", ylabel="density")
    title(ax, f"{name}: flat if the one-step forecasts are calibrated")
