"""The data with their anomalies marked."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_gest.arrays import Array
from bayes_gest.results.checking.anomalies import Anomalies
from bayes_gest.results.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    FigureLayout,
    Panel,
    time_axis,
    title,
)
from bayes_gest.results.plots.panels import multiples, series_to_draw
from bayes_gest.results.plots.paths import draw_data, legend
from bayes_gest.structure import Observations

_MOST_SERIES = 12


def anomaly_layout(
    observations: Observations, found: Anomalies, level: float, groups: Any
) -> FigureLayout:
    """Show each series with what was expected, and under it how far out each observation lay."""
    table: Any = observations.table
    sweep = found.sweep
    names = observations.names
    flagged = sweep.flagged
    limits = np.full((2, *sweep.tail.shape), np.nan)
    limits[:, flagged] = found.table[["lower", "upper"]].to_numpy().T

    def draw(ax: Any, rows: Array, series: int = 0) -> None:
        times = time_axis(ax, table.axis.index)[table.steps[rows]]
        is_flagged = flagged[rows, series]
        values = observations.values[rows, series]
        expected = sweep.expected[rows, series]
        draw_data(ax, times, values, observations.sides[rows])
        ax.plot(
            times[is_flagged],
            values[is_flagged],
            "o",
            color=ORANGE,
            markersize=4.5,
            label="anomaly",
        )
        y_limits = ax.get_ylim()  # The first predictions of a vague model can be far off.
        known = np.isfinite(expected)
        ax.plot(times[known], expected[known], color=BLUE, linewidth=1, label="expected")
        lower, upper = limits[:, rows[is_flagged], series]
        label = f"{100 - 100 * level:g}% limits"
        ax.vlines(times[is_flagged], lower, upper, color=BLUE, alpha=0.35, linewidth=3, label=label)
        margin = 0.03 * (y_limits[1] - y_limits[0])
        ax.set_ylim(
            np.nanmin([y_limits[0], *lower - margin]), np.nanmax([y_limits[1], *upper + margin])
        )

    if "group" in table.index.names:
        shown = series_to_draw(table.groups.labels, groups)
        counts = np.bincount(table.groups.codes, flagged[:, 0])
        if groups is None and len(counts) > _MOST_SERIES:
            shown = np.sort(np.argsort(-counts, kind="stable")[:_MOST_SERIES])
        return multiples(table, f"{names[0]}: anomalies", shown, draw, [])

    def data(ax: Any, series: int) -> None:
        draw(ax, np.arange(len(table)), series)
        title(ax, f"{names[series]}: {flagged[:, series].sum()} flagged")
        legend(ax)

    def scores(ax: Any, series: int) -> None:
        times = time_axis(ax, table.axis.index)[table.steps]
        is_flagged = flagged[:, series]
        z = ndtri(sweep.tail[:, series]) * np.where(sweep.is_high[:, series], -1, 1)
        ax.plot(times, z, ".", color=GREY, markersize=3, rasterized=len(z) > 500)
        ax.plot(times[is_flagged], z[is_flagged], "o", color=ORANGE, markersize=4.5)
        for side in (-1, 1):
            ax.axhline(side * ndtri(sweep.threshold / 2), color=ORANGE, lw=0.8, linestyle="--")
        title(ax, "tail probability, as a normal score")
        note = f"dashed: a false discovery rate of {100 * level:g}%"
        ax.set_title(note, loc="right", fontsize="small", color=GREY)

    panels: list[Panel] = [
        partial(panel, series=i) for i in range(len(names)) for panel in (data, scores)
    ]
    return FigureLayout(panels, 1, heights=[3.0, 1.8] * len(names), share_x=True)
