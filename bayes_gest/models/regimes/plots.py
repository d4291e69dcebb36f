"""The panels that regimes add to the plot of a fit."""

from functools import partial
from typing import Any

import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.results.plots.canvas import BLUE, GREY, ORANGE, Layout, Panel, time_axis, title


def regime_layout(fit: Layout, regimes: xr.Dataset, prior: Array | None) -> Layout:
    """Put the chance of a change under the data, then the count if it has a ``prior``."""
    timed: list[Any] = []

    def in_step(panel: Panel, ax: Any) -> None:
        """Share the time axis, which the panel of the count does not have."""
        panel(ax)
        if timed and ax not in timed[0].get_shared_x_axes().get_siblings(timed[0]):
            ax.sharex(timed[0])
        timed.append(ax)

    def changes(ax: Any) -> None:
        times = time_axis(ax, regimes.indexes["time"])
        chance = regimes["change_probability"].values
        ax.vlines(times[chance > 0], 0, chance[chance > 0], color=ORANGE, linewidth=1.5)
        ax.set_ylim(0, max(1.05 * chance.max(), 0.05))
        title(ax, "probability that a new regime starts")

    def counts(ax: Any) -> None:
        numbers = regimes["n_regimes"].values
        ax.bar(numbers, regimes["probability"].values, color=BLUE, label="posterior")
        ax.plot(numbers, prior, "o", color=GREY, markersize=4, label="prior")
        ax.set_xticks(numbers[:: -(-len(numbers) // 20)])
        ax.legend(frameon=False, fontsize="small", ncols=2)
        title(ax, "probability of each number of regimes")

    panels: list[Panel] = [partial(in_step, panel) for panel in fit.panels]
    heights = list(fit.heights or ())
    first = fit.needed
    added: list[Panel] = [partial(in_step, changes), *([] if prior is None else [counts])]
    return Layout(
        [*panels[:first], *added[:1], *panels[first:], *added[1:]],
        first,
        heights=[*heights[:first], 1.7, *heights[first:], *[1.7] * len(added[1:])],
    )
