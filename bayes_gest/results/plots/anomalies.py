"""The data with their thresholds, and the anomalies marked."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_gest.arrays import Array
from bayes_gest.results.checking.alarms import Alarms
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

_MOST_SERIES = 12


def anomaly_layout(alarms: Alarms, groups: Any) -> FigureLayout:
    """Show each series with its thresholds, and under it how far out each observation lay."""
    table = alarms.observations.table
    names = alarms.observations.names
    if "group" in table.index.names:
        shown = series_to_draw(table.groups.labels, groups)
        counts = np.bincount(table.groups.codes, alarms.flagged[:, 0])
        if groups is None and len(counts) > _MOST_SERIES:
            shown = np.sort(np.argsort(-counts, kind="stable")[:_MOST_SERIES])
        thresholds = alarms.thresholds(np.isin(table.groups.codes, shown)[:, None])
        draw = partial(_draw_series, alarms=alarms, thresholds=thresholds)
        return multiples(table, f"{names[0]}: anomalies", shown, draw, [])

    thresholds = alarms.thresholds(alarms.is_judged)

    def data(ax: Any, series: int) -> None:
        _draw_series(ax, np.arange(len(table)), series, alarms=alarms, thresholds=thresholds)
        title(ax, f"{names[series]}: {alarms.flagged[:, series].sum()} flagged")
        legend(ax)

    scores = partial(_draw_scores, alarms=alarms)
    panels: list[Panel] = [
        partial(panel, series=i) for i in range(len(names)) for panel in (data, scores)
    ]
    return FigureLayout(panels, 1, heights=[3.0, 1.8] * len(names), share_x=True)


def _draw_series(
    ax: Any, rows: Array, series: int = 0, *, alarms: Alarms, thresholds: Array
) -> None:
    observations = alarms.observations
    table = observations.table
    axis_times = time_axis(ax, table.axis.index)
    times = axis_times[table.steps[rows]]
    is_flagged = alarms.flagged[rows, series]
    values = observations.values[rows, series]
    draw_data(ax, times, values, observations.sides[rows])
    ax.plot(times[is_flagged], values[is_flagged], "o", color=ORANGE, ms=4.5, label="anomaly")
    bottom, top = ax.get_ylim()
    expected = alarms.expected[rows, series]
    known = np.isfinite(expected)
    ax.plot(times[known], expected[known], color=BLUE, linewidth=1, label="expected")
    style = "steps-mid" if alarms.search.prober.is_whole else "default"
    limits = thresholds[:, rows, series]
    for limit in limits:
        known = np.isfinite(limit)
        if known.any():
            is_first = not any(line.get_label() == "threshold" for line in ax.lines)
            label = "threshold" if is_first else None
            ax.plot(times[known], limit[known], color=ORANGE, lw=0.8, drawstyle=style, label=label)
    if alarms.first:
        end = axis_times[table.steps[alarms.first - 1]]
        ax.axvspan(axis_times[0], end, color=GREY, alpha=0.08, linewidth=0, label="baseline")
    # The first thresholds of a vague model can be far off, and so can all those of a heavy tail.
    height = top - bottom
    shown = limits[np.isfinite(limits) & (limits > bottom - height) & (limits < top + height)]
    margin = 0.03 * height
    ax.set_ylim(np.min(shown - margin, initial=bottom), np.max(shown + margin, initial=top))


def _draw_scores(ax: Any, series: int, *, alarms: Alarms) -> None:
    table = alarms.observations.table
    times = time_axis(ax, table.axis.index)[table.steps]
    is_flagged = alarms.flagged[:, series]
    z = ndtri(alarms.smaller_tail[:, series]) * np.where(alarms.is_high[:, series], -1, 1)
    ax.plot(times, z, ".", color=GREY, markersize=3, rasterized=len(z) > 500)
    ax.plot(times[is_flagged], z[is_flagged], "o", color=ORANGE, markersize=4.5)
    for sign in {"both": (1, -1), "upper": (-1,), "lower": (1,)}[alarms.side]:
        ax.axhline(sign * ndtri(alarms.search.cutoff), color=ORANGE, lw=0.8, linestyle="--")
    title(ax, "tail probability, as a normal score")
    rate = "false alarm" if alarms.first else "false discovery"
    note = f"dashed: a {rate} rate of {100 * alarms.level:g}%"
    ax.set_title(note, loc="right", fontsize="small", color=GREY)
