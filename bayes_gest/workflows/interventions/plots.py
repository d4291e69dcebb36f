"""The three panels of an intervention's effect."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.results.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    FigureLayout,
    Panel,
    time_axis,
    title,
)
from bayes_gest.results.plots.paths import legend, shade


def impact_layout(
    index: pd.Index,
    names: Sequence[str],
    observed: Array,
    effects: Array,
    starts: Array,
    level: float,
) -> FigureLayout:
    """Lay out the data (times, p) and draws (times, S, p) of the effects, NaN where unobserved."""
    probabilities = [(1 - level) / 2, 0.5, (1 + level) / 2]

    def band(ax: Any, draws: Array, heading: str, name: str) -> Array:
        times = time_axis(ax, index)
        seen = ~np.isnan(draws[:, 0])
        lower, median, upper = np.quantile(draws[seen], probabilities, axis=1)
        for start in starts:
            edge = times[start - 1] + (times[start] - times[start - 1]) / 2
            ax.axvline(edge, color=ORANGE, lw=1)
        is_one_time = seen.sum() < 2
        marker = "o" if is_one_time else ""
        ax.plot(times[seen], median, color=BLUE, lw=1.4, label=name, marker=marker)
        shade(ax, times[seen], lower, upper, 0.22, f"{100 * level:g}% interval")
        if is_one_time:  # One time has no width to shade.
            ax.vlines(times[seen], lower, upper, color=BLUE, alpha=0.4, linewidth=4)
        title(ax, heading)
        return times

    def data(ax: Any, series: int) -> None:
        actual = observed[:, series]
        times = band(
            ax, actual[:, None] - effects[..., series], names[series], "without the intervention"
        )
        ax.plot(times, actual, ".-", color=GREY, linewidth=0.7, markersize=3, label="data")
        legend(ax)

    def difference(ax: Any, draws: Array, heading: str) -> None:
        band(ax, draws, heading, "median")
        ax.axhline(0, color=GREY, linewidth=0.6)

    panels: list[Panel] = []
    for series in range(len(names)):
        effect = effects[..., series]
        running = np.where(np.isnan(effect), np.nan, np.nancumsum(effect, axis=0))
        panels += [
            partial(data, series=series),
            partial(difference, draws=effect, heading="effect at each time"),
            partial(difference, draws=running, heading="cumulative effect"),
        ]
    return FigureLayout(panels, 1, heights=[3.0, 1.8, 1.8] * len(names), share_x=True)
