"""The panels that regimes add to the plot of a fit."""

from functools import partial
from typing import Any

import xarray as xr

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


def _changes(regimes: xr.Dataset, ax: Any) -> None:
    times = time_axis(ax, regimes.indexes["time"])
    probability = regimes["change_probability"].values
    ax.vlines(times[probability > 0], 0, probability[probability > 0], color=ORANGE, linewidth=1.5)
    ax.plot(times[[0, -1]], [0, 0], linestyle="none")  # so that the axis spans every time
    ax.set_ylim(0, max(1.05 * probability.max(), 0.05))
    title(ax, "probability that a new regime starts")


def _counts(regimes: xr.Dataset, prior: Array, ax: Any) -> None:
    numbers = regimes["n_regimes"].values
    ax.bar(numbers, regimes["probability"].values, color=BLUE, label="posterior")
    ax.plot(numbers, prior, "o", color=GREY, markersize=4, label="prior")
    ax.set_xticks(numbers[:: -(-len(numbers) // 20)])
    ax.legend(frameon=False, fontsize="small", ncols=2)
    title(ax, "probability of each number of regimes")


def panel_regime_layout(
    fit: FigureLayout, regimes: xr.Dataset, prior: Array | None
) -> FigureLayout:
    """Put the same panels under those of several series."""
    added: list[Panel] = [partial(_changes, regimes)]
    if prior is not None:
        added.append(partial(_counts, regimes, prior))
    heights = [*(fit.heights or ()), *[1.7] * len(added)]
    return fit._replace(panels=[*fit.panels, *added], heights=heights, wide=fit.wide + len(added))


def regime_layout(fit: FigureLayout, regimes: xr.Dataset, prior: Array | None) -> FigureLayout:
    """Put the probability of a change under the data, then the count if it has a ``prior``."""
    time_axes: list[Any] = []

    def on_shared_axis(panel: Panel, ax: Any) -> None:
        """Share the time axis, which the panel of the count does not have."""
        panel(ax)
        if time_axes and ax not in time_axes[0].get_shared_x_axes().get_siblings(time_axes[0]):
            ax.sharex(time_axes[0])
        time_axes.append(ax)

    panels: list[Panel] = [partial(on_shared_axis, panel) for panel in fit.panels]
    heights = list(fit.heights or ())
    first = fit.needed
    panels.insert(first, partial(on_shared_axis, partial(_changes, regimes)))
    heights.insert(first, 1.7)
    if prior is not None:
        panels.append(partial(_counts, regimes, prior))
        heights.append(1.7)
    return FigureLayout(panels, first, heights=heights)
