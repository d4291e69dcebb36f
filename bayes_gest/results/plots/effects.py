"""The expected response against a covariate, or against its lag."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.results.plots.canvas import BLUE, GREY, ORANGE, FigureLayout, time_axis, title

_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MOST_MARKS = 2000
_MOST_POINTS = 3
"""So few numbers are drawn as points, since a line would suggest values between them."""


def effect_layout(effect: pd.DataFrame, names: Sequence[str], seen: pd.Index) -> FigureLayout:
    """Lay out a panel of `effect` for each response. ``seen`` are the covariate's fitted values."""
    frames = [effect]
    if len(names) > 1:
        frames = [pd.DataFrame(effect.xs(name, level=-1)) for name in names]
    panels = [
        partial(_draw, frame=frame, name=name, seen=seen)
        for frame, name in zip(frames, names, strict=True)
    ]
    return FigureLayout(panels, len(panels), heights=[4.0] * len(panels), share_x=True)


def _draw(ax: Any, frame: pd.DataFrame, name: str, seen: pd.Index) -> None:
    levels = list(map(str, frame.index.names))
    across = "lag" if "lag" in levels[1:] else levels[0]
    others = [level for level in levels if level != across]
    values = frame.index.get_level_values(across).unique()
    is_text = values.dtype.kind not in "iufMm"
    values = values if is_text else values.sort_values()
    as_points = is_text or len(values) <= _MOST_POINTS
    positions = np.arange(len(values)) if is_text else time_axis(ax, values)
    curves: list[tuple[Any, pd.DataFrame]] = [((), frame)]
    if others:
        curves = list(frame.groupby(others, observed=True, dropna=False))
    if len(curves) > len(_COLOURS):
        raise ValueError(
            f"The plot would have {len(curves):,} curves, one for each value of "
            f"`{'` and `'.join(others)}`, and can tell {len(_COLOURS)} apart. Use the table of "
            "`effect`, or ask for fewer."
        )
    for number, (key, curve) in enumerate(curves):
        places = values.get_indexer(curve.index.get_level_values(across))
        curve = curve.iloc[np.argsort(places)]
        x = positions[np.sort(places)]
        words = (
            f"{k} = {v:.3g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in zip(others, key, strict=True)
        )
        style = {"color": _COLOURS[number], "label": ", ".join(words).replace("$", r"\$")}
        if as_points:
            if x.dtype.kind in "iuf":
                x = x + (number - (len(curves) - 1) / 2) * 0.04 * (np.ptp(positions) or 1)
            ax.vlines(x, curve["lower"], curve["upper"], color=style["color"], linewidth=2)
            ax.plot(x, curve["mean"], "o", **style)
        else:
            ax.fill_between(
                x, curve["lower"], curve["upper"], color=style["color"], alpha=0.18, lw=0
            )
            ax.plot(x, curve["mean"], **style)
    if as_points and positions.dtype.kind in "iuf":
        ticks = [f"{v:g}" if isinstance(v, float) else str(v).replace("$", r"\$") for v in values]
        ax.set_xticks(positions, ticks)
        ax.margins(x=0.25)
    if across == levels[0] and not is_text:
        _rug(ax, _on_axis(seen, values, positions))
    if others:
        ax.legend(frameon=False)
    if not ax.get_xlabel():
        ax.set_xlabel(across, parse_math=False)
    title(ax, f"Expected {name}, averaged over the fitted rows")


def _on_axis(seen: Any, values: Any, positions: Array) -> Array:
    """Put the fitted values where `time_axis` would."""
    if isinstance(seen, pd.DatetimeIndex):
        return np.asarray((seen if seen.tz is None else seen.tz_convert(None)).to_numpy())
    if isinstance(seen, pd.TimedeltaIndex):
        return np.asarray(seen / values[-1] * positions[-1])
    return np.asarray(seen)


def _rug(ax: Any, seen: Array) -> None:
    """Mark the fitted values along the bottom, and leave the axis over the values drawn."""
    limits = ax.get_xlim()
    ordered = np.sort(seen)
    marks = ordered[np.unique(np.linspace(0, len(ordered) - 1, _MOST_MARKS).astype(int))]
    bottom, top = ax.get_ylim()
    transform = ax.get_xaxis_transform()
    ax.vlines(marks, 0, 0.035, transform=transform, color=GREY, alpha=0.3, lw=0.7, label="_rug")
    ax.set_xlim(limits)
    ax.set_ylim(bottom - 0.04 * (top - bottom), top)
