"""Figures, axes and colours."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#444444"

type Panel = Callable[[Any], None]
"""Draws on one matplotlib Axes."""


class FigureLayout(NamedTuple):
    """Panels in reading order. The first ``needed`` make a plot by themselves."""

    panels: Sequence[Panel]
    needed: int
    columns: int = 1
    heights: Sequence[float] | None = None
    """Of each row, in inches."""
    share_x: bool = False
    wide: int = 0
    """How many of the last panels have a row to themselves, if the figure is made here."""


def render(layout: FigureLayout, target: Any) -> "Figure":
    """Draw on a new figure, or on the user's figure or axes."""
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    count = len(layout.panels)
    if target is None or isinstance(target, FigureBase):
        narrow_count = count - layout.wide
        rows = -(-narrow_count // layout.columns) + layout.wide
        heights = layout.heights or [3.0] * rows
        if target is None:
            target = pyplot.figure(figsize=(9, sum(heights) + 0.4), layout="constrained")
        grid = target.subplots(
            rows, layout.columns, sharex=layout.share_x, squeeze=False, height_ratios=heights
        )
        axes = list(grid.ravel())
        gridspec = grid[0, 0].get_gridspec()
        for spare in axes[narrow_count:]:
            spare.remove()
        for lowest in axes[max(narrow_count - layout.columns, 0) : narrow_count]:
            lowest.tick_params(labelbottom=True)
        axes[narrow_count:] = [
            target.add_subplot(gridspec[row, :]) for row in range(rows - layout.wide, rows)
        ]
    else:
        axes = list(np.ravel(target))
        if not all(isinstance(ax, Axes) for ax in axes):
            raise ValueError(f"`ax` must be matplotlib axes or a figure, not {target!r}.")
        if len(axes) < layout.needed:
            raise ValueError(
                f"This plot needs {layout.needed} axes, and `ax` has {len(axes)}. Pass that many, "
                "or a figure."
            )
    for panel, ax in zip(layout.panels, axes, strict=False):
        panel(ax)
        ax.spines[["top", "right"]].set_visible(False)
    return axes[0].get_figure(root=True)


def title(ax: Any, text: object) -> None:
    """Head a panel. A dollar sign in a column's name is not mathematics."""
    ax.set_title(str(text), loc="left", fontsize="medium", parse_math=False)


def time_axis(ax: Any, index: pd.Index) -> Array:
    """Prepare the horizontal axis for these times, and return where each lies on it."""
    from matplotlib import dates, ticker

    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(tz=index.tz, minticks=4, maxticks=9)
        ax.xaxis_date(index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        span = index[-1] - index[0]
        units = ("days", "hours", "minutes")
        unit = next((u for u in units if span >= pd.Timedelta(f"3 {u}")), "seconds")
        ax.set_xlabel(unit)
        return (index / pd.Timedelta(f"1 {unit}")).to_numpy()
    if index.dtype.kind != "f":
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if index.dtype.kind in "iuf":
        return index.to_numpy()
    labels = [str(label).replace("$", r"\$") for label in index]  # Or else it starts mathematics.
    ax.xaxis.set_major_formatter(lambda x, _: labels[int(x)] if 0 <= x < len(index) else "")
    return np.arange(len(index))
