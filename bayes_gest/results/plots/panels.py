"""Plots of a panel: a small panel for each of some series, and under them what they share."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arguments import is_whole, whole_number
from bayes_gest.arrays import Array, Rng
from bayes_gest.data.labels import find_labels
from bayes_gest.errors import suggest
from bayes_gest.results.forecasting.forecasts import Forecast
from bayes_gest.results.plots.canvas import BLUE, GREY, FigureLayout, Panel, time_axis, title
from bayes_gest.results.plots.paths import (
    Band,
    Bands,
    Shown,
    draw_data,
    draw_fan,
    prior_draws,
    shade,
    shown_series,
)
from bayes_gest.structure import Observations
from bayes_gest.structure.records import Place
from bayes_gest.terms.expressions import Expression

_SHOWN = 12
_MOST_NAMED = 30


def series_to_draw(labels: pd.Index, groups: Any) -> Array:
    """Return the places of the series to draw. A bare whole number is how many."""
    if groups is None or is_whole(groups):
        count = _SHOWN if groups is None else whole_number(groups, "groups")
        return np.unique(
            np.linspace(0, len(labels) - 1, min(count, len(labels))).round().astype(int)
        )
    wanted = list(groups) if pd.api.types.is_list_like(groups) else [groups]
    positions = find_labels(wanted, labels, "`groups`")
    if not wanted or (positions < 0).any():
        name = wanted[positions.argmin()] if wanted else None
        advice = suggest(str(name), list(map(str, labels)))
        raise ValueError(f"`groups` names {name!r}, which is not a series. {advice}")
    return positions


def multiples(
    table: Any,
    name: str,
    shown: Array,
    draw: Callable[[Any, Array], None],
    wide: list[Panel],
    again: Mapping[str, Callable[[Any, Array], None]] | None = None,
) -> FigureLayout:
    """Call ``draw`` with the axes and the rows of each series. One legend serves them all.

    ``again`` has, by the name of another scale, what draws each series once more on that.
    """
    columns = {1: 1, 2: 2, 4: 2}.get(len(shown), 3)
    handles: dict[str, Any] = {}
    other_scales = again or {}

    def draw_series(ax: Any, group: int, scale: str | None = None) -> None:
        rows = np.flatnonzero(table.groups.codes == group)
        (draw if scale is None else other_scales[scale])(ax, rows)
        keys = ":".join(table.layout.keys)
        label = f"{keys} {table.groups.labels[group]}" if keys else None
        title(ax, ": ".join(filter(None, [label, scale])) or name)
        ax.tick_params(labelsize="small")
        if columns > 1 and not table.axis.has_dates:
            ax.locator_params(axis="x", nbins=4)
        handles.update(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        if group == shown[-1] and scale is None:
            count = len(table.groups.labels)
            heading = name if keys else None
            if keys and len(shown) < count:
                heading = f"{name}, in {len(shown)} of {count:,} series"
            where = "outside upper center" if ax.figure.get_constrained_layout() else "upper center"
            ax.figure.legend(
                handles.values(),
                handles,
                loc=where,
                ncols=6,
                frameon=False,
                fontsize="small",
                title=heading,
            )

    narrow: list[Panel] = [
        partial(draw_series, group=group, scale=scale)
        for scale in (None, *other_scales)
        for group in shown
    ]
    row_count = -(-len(narrow) // columns)
    heights = [3.2 if columns == 1 else 1.8] * row_count + [1.7] * len(wide)
    panels: list[Panel] = [*narrow, *wide]
    return FigureLayout(panels, len(shown), columns, heights, share_x=columns > 1, wide=len(wide))


def _draw_rows(ax: Any, shown: Shown, table: Any, rows: Array) -> Array:
    """Draw the data among some rows, and return where all of those lie."""
    times = time_axis(ax, table.axis.index)[table.steps[rows]]
    seen = rows[rows < len(shown.values)]
    draw_data(ax, times[: len(seen)], shown.values[seen], shown.sides[seen])
    return times


def _by_time(times: Array, values: Array) -> tuple[Array, Array]:
    """Average the replicates of each time, along the last axis."""
    distinct, first, counts = np.unique(times, return_index=True, return_counts=True)
    return distinct, np.add.reduceat(values, first, axis=-1) / counts


def panel_fit_layout(engine: Any, bands: Bands, groups: Any) -> FigureLayout:
    """Show some series with their fits, then the shared paths and the random effects."""
    observations = engine.observations
    places = engine.places()
    table = observations.table

    def draw(shown: Shown, ax: Any, rows: Array) -> None:
        converted = [shown.band(band, table, slice(None)) for band in (bands.mean, bands.data)]
        edges: Array = np.concatenate(converted)[:, rows]
        times, averaged = _by_time(_draw_rows(ax, shown, table, rows), edges)
        lower, mean, upper, data_lower, _, data_upper = averaged
        ax.plot(times, mean, color=BLUE, linewidth=1.2, label="mean", zorder=3)
        shade(ax, times, lower, upper, 0.3, "95% for the mean")
        shade(ax, times, data_lower, data_upper, 0.12, "95% for new data")

    wide: list[Panel] = []
    for name in (name for name in bands.paths if name in places):
        place = places[name]
        band = bands.paths[name]
        *_, last = place.coords
        is_listed = last.startswith(name)  # its last axis names several effects or factors
        for i, label in enumerate(place.coords[last] if is_listed else [None]):
            kept = place.cells[-1] == i if is_listed else slice(None)
            kept_band = Band(*(x[kept] for x in band))
            heading = f"{name}[{label}]" if is_listed else name
            if "time" not in place.coords:
                wide.append(partial(_effects, name=heading, place=place, band=kept_band))
            elif len(place.coords) == (2 if is_listed else 1):
                wide.append(
                    partial(
                        _shared,
                        name=heading,
                        index=table.axis.index,
                        steps=place.cells[0][kept],
                        band=kept_band,
                    )
                )
    written, *others = shown_series(observations, engine.parts["mu"].predictor.responses)
    again = {other.name: partial(draw, other) for other in others}
    chosen = series_to_draw(table.groups.labels, groups)
    return multiples(table, written.name, chosen, partial(draw, written), wide, again)


def _shared(ax: Any, name: str, index: pd.Index, steps: Array, band: Band) -> None:
    times = time_axis(ax, index)[steps]
    ax.plot(times, band.centre, color=BLUE, linewidth=1.2)
    shade(ax, times, band.lower, band.upper, 0.3, "")
    title(ax, name)
    ax.set_title("shaded: 95% for this path", loc="right", fontsize="small", color=GREY)


def _effects(ax: Any, name: str, place: Place, band: Band) -> None:
    order = np.argsort(band.centre)
    dim, labels = next(iter(place.coords.items()))
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.vlines(range(len(order)), band.lower[order], band.upper[order], color=BLUE, alpha=0.4)
    ax.plot(band.centre[order], ".", color=BLUE, markersize=4)
    if len(order) <= _MOST_NAMED:
        names = list(map(str, labels[order]))
        ax.set_xticks(
            range(len(order)),
            names,
            fontsize="x-small",
            rotation=90 if sum(map(len, names)) > 90 else 0,
            parse_math=False,
        )
    else:
        ax.set(xticks=[], xlabel=f"{len(order):,} of {dim}, in order")
    title(ax, name)
    ax.set_title("lines: 95% for each effect", loc="right", fontsize="small", color=GREY)


def panel_fan_layout(
    observations: Observations, responses: Sequence[Expression], forecast: Forecast, groups: Any
) -> FigureLayout:
    """Show the recent data and the forecast of some series."""
    table: Any = forecast.table
    first = len(observations)
    known = len(observations.table.axis)
    recent = table.steps >= known - max(5 * (len(table.axis) - known), 60)

    def draw(shown: Shown, paths: Array, ax: Any, rows: Array) -> None:
        rows = rows[recent[rows]]
        times = _draw_rows(ax, shown, table, rows)[rows >= first]
        draws = paths[:, rows[rows >= first] - first]
        if len(times) == 1:  # One time has no width to shade, so it gets the half step before it.
            before = time_axis(ax, table.axis.index)[table.steps[rows[-1]] - 1]
            times = np.array([times[0] - (times[0] - before) / 2, times[0]])
            draws = np.repeat(draws, 2, 1)
        draw_fan(ax, times, draws)

    ahead = np.unique(table.groups.codes[first:])
    chosen = ahead[series_to_draw(table.groups.labels[ahead], groups)]
    by_scale = {
        shown.name: partial(draw, shown, shown.convert(forecast.responses[..., 0], table, first))
        for shown in shown_series(observations, responses, is_forecast=True)
    }
    name = observations.names[0]
    return multiples(table, f"{name}: forecast", chosen, by_scale.pop(name), [], by_scale)


def panel_prior_layout(engine: Any, rng: Rng, groups: Any) -> FigureLayout:
    """Show the data of some series among draws from the prior."""
    observations = engine.observations
    responses, heading = prior_draws(engine, rng, slice(None))
    table = observations.table
    (written,) = shown_series(observations, ())
    size = np.nanmax(np.abs(observations.values))

    def draw(ax: Any, rows: Array) -> None:
        times, first = np.unique(_draw_rows(ax, written, table, rows), return_index=True)
        draw_fan(ax, times, responses[:, rows[first], 0])
        if np.abs(ax.get_ylim()).max() > 30 * size > 0:
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(size)))

    name = f"{observations.names[0]}: {heading}"
    return multiples(table, name, series_to_draw(table.groups.labels, groups), draw, [])
