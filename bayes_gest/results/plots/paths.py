"""Plots over time: the fit and its components, forecasts, and draws from the prior."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import batches, count_draws
from bayes_gest.errors import NumericalError
from bayes_gest.results.forecasting.forecasts import Forecast
from bayes_gest.results.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    FigureLayout,
    Panel,
    time_axis,
    title,
)
from bayes_gest.results.sample import Sample
from bayes_gest.results.simulated import shown_responses
from bayes_gest.structure import Engine, Observations
from bayes_gest.structure.forecasting.forward import ExplosionError
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.transforms import untransformed

_MOST_TIMES = 10_000
_PRIOR_DRAWS = 200
_FAN = {0.95: 0.15, 0.8: 0.25, 0.5: 0.4}
"""The opacity of each central interval."""


class Band(NamedTuple):
    """A centre and its 95% interval, each (n,) or (n, p)."""

    lower: Array
    centre: Array
    upper: Array

    @classmethod
    def of(cls, draws: Array, axis: int | tuple[int, ...] = 0) -> "Band":
        """Summarise draws by their quantiles, and leave them in another order."""
        return cls(*np.quantile(draws, [0.025, 0.5, 0.975], axis=axis, overwrite_input=True))

    @classmethod
    def around(cls, centre: Array, error: Array | float) -> "Band":
        """Make the normal interval."""
        return cls(centre - ndtri(0.975) * error, centre, centre + ndtri(0.975) * error)

    def widened(self, other: "Band") -> "Band":
        """Add the independent error of another band, as variances add."""
        below = np.hypot(other.centre - self.lower, other.centre - other.lower)
        above = np.hypot(self.upper - other.centre, other.upper - other.centre)
        return Band(other.centre - below, other.centre, other.centre + above)

    def column(self, series: int) -> "Band":
        """Select one series."""
        return Band(*(part[:, series] for part in self))


class Bands(NamedTuple):
    """What the plot of a fit shows."""

    mean: Band
    data: Band
    """Of new responses at the same times."""
    paths: dict[str, Band]

    @classmethod
    def of(cls, chunks: Iterable[tuple[Array, Array, Mapping[str, Array]]]) -> "Bands":
        """Summarise chunks of draws of the mean, of new data and of the paths that vary."""
        means = []
        data = []
        paths = defaultdict[str, list[Array]](list)
        for mean, new_data, chunk_paths in chunks:
            means.append(mean)
            data.append(new_data)
            for name, x in chunk_paths.items():
                # Most paths are constant or are the mean, and need no memory of their own.
                if (x == x[:, :1]).all():
                    x = np.broadcast_to(x[:, :1].copy(), x.shape)
                elif np.array_equal(x.ravel(), mean.ravel()):
                    x = mean.reshape(x.shape)
                paths[name].append(x)
        varying = {k: parts for k, parts in paths.items() if any(varies(x, axis=1) for x in parts)}
        return cls(
            Band.of(np.concatenate(means)),
            Band.of(np.concatenate(data), axis=(0, -1)),
            {name: Band.of(np.concatenate(parts)) for name, parts in varying.items()},
        )


def varies(path: Array, axis: int) -> bool:
    """Tell whether a path moves along its axis of time, at the times where it is known."""
    return bool((np.fmax.reduce(path, axis) > np.fmin.reduce(path, axis)).any())


def shown_rows(count: int) -> Array:
    """Choose evenly spread rows, no more than a plot can show."""
    return np.linspace(0, count - 1, min(count, _MOST_TIMES)).round().astype(int)


class Shown(NamedTuple):
    """One series as it is drawn: a response as it is written, or the column behind it.

    ``values`` and ``sides`` (n,) are the data. ``convert`` takes the response's values (S, rows)
    to this scale: from the first row that is forecast if it is given one, and else at every row.
    """

    name: str
    series: int
    values: Array
    sides: Array
    convert: Callable[[Array, Table, int | None], Array]
    is_written: bool = True

    def band(self, band: Band, table: Table, rows: Array | slice) -> Band:
        """Convert this series' part of a band (rows, p) at some fitted rows."""
        edges = np.full((3, len(table)), np.nan)
        edges[:, rows] = band.column(self.series)
        return Band(*self.convert(edges, table, None)[:, rows])

    @property
    def centre(self) -> str:
        """What to call the fit. That of ``log(y)`` is no mean of ``y``."""
        return "mean" if self.is_written else "fit"


def shown_series(
    observations: Observations, responses: Sequence[Expression], *, is_forecast: bool = False
) -> list[Shown]:
    """List the responses, and then the column behind each one that is transformed."""
    table = observations.table
    shown = [
        Shown(name, series, observations.values[:, series], observations.sides, _as_written)
        for series, name in enumerate(observations.names)
    ]
    for series, response in enumerate(responses):
        found = untransformed(response, table, observations.values[None, :, series])
        is_known = found is not None and not (is_forecast and len(response.columns) > 1)
        if found is not None and is_known and found[0] not in [x.name for x in shown]:
            sides = observations.sides if table.sides is None else table.sides
            convert = partial(_as_column, response)
            shown.append(Shown(found[0], series, table.numbers(found[0]), sides, convert, False))
    return shown


def _as_written(values: Array, table: Table, first: int | None) -> Array:
    return values


@np.errstate(all="ignore")
def _as_column(response: Expression, values: Array, table: Table, first: int | None) -> Array:
    found = untransformed(response, table, values, first)
    return np.full(values.shape, np.nan) if found is None else found[1]


def fit_layout(
    observations: Observations, responses: Sequence[Expression], rows: Array, bands: Bands
) -> FigureLayout:
    """Show each series with its fit, and under them each path that adds something."""
    index = observations.table.axis.index
    names = observations.names
    fitted = bands.mean

    def draw_band(ax: Any, name: str, band: Band, centre: str = "mean") -> bool:
        times = time_axis(ax, index)[rows]
        uncertain = bool((np.abs(band.upper - band.lower) > 0).any())
        ax.plot(times, band.centre, color=BLUE, linewidth=1.2, label=centre, zorder=3)
        if uncertain:
            shade(ax, times, band.lower, band.upper, 0.3, f"95% for the {centre}")
        title(ax, name)
        return uncertain

    def draw_series(ax: Any, shown: Shown) -> None:
        times = time_axis(ax, index)
        new = shown.band(bands.data, observations.table, rows)
        draw_data(ax, times, shown.values, shown.sides)
        draw_band(ax, shown.name, shown.band(fitted, observations.table, rows), shown.centre)
        shade(ax, times[rows], new.lower, new.upper, 0.12, "95% for new data")
        legend(ax)

    def draw(ax: Any, name: str, band: Band) -> None:
        if draw_band(ax, name, band):
            ax.set_title("shaded: 95% for this path", loc="right", fontsize="small", color=GREY)
        if 0 < 200 * np.nanmin(band.lower) < np.nanmax(band.upper):  # as for degrees of freedom
            ax.set_yscale("log")

    series_shown = shown_series(observations, responses)
    panels: list[Panel] = [partial(draw_series, shown=shown) for shown in series_shown]
    for name, band in bands.paths.items():
        if np.array_equal(band.centre.ravel(), fitted.centre.ravel(), equal_nan=True):
            continue
        if band.centre.ndim == 1:
            panels.append(partial(draw, name=name, band=band))
        else:
            labels = [f"{name}[{series}]" for series in names]
            panels += [partial(draw, name=n, band=band.column(i)) for i, n in enumerate(labels)]
    heights = [3.0] * len(series_shown) + [1.7] * (len(panels) - len(series_shown))
    return FigureLayout(panels, len(names), heights=heights, share_x=True)


def fan_layout(
    observations: Observations, responses: Sequence[Expression], forecast: Forecast
) -> FigureLayout:
    """Show the recent data, and the forecast's median and intervals."""
    steps = len(forecast.times)
    recent = slice(-max(5 * steps, 60), None)
    index = observations.table.axis.index[recent].append(forecast.times)

    def draw(ax: Any, shown: Shown) -> None:
        times = time_axis(ax, index)
        draw_data(ax, times[:-steps], shown.values[recent], shown.sides[recent])
        written = forecast.responses[..., shown.series]
        draws = shown.convert(written, forecast.table, len(observations))
        ahead = times[-steps:]
        if steps == 1:
            # One time has no width to shade, so it is drawn over the half step before it too.
            draws = np.repeat(draws, 2, axis=1)
            ahead = np.array([times[-1] - (times[-1] - times[-2]) / 2, times[-1]])
        draw_fan(ax, ahead, draws)
        title(ax, f"{shown.name}: forecast")
        legend(ax)

    series_shown = shown_series(observations, responses, is_forecast=True)
    panels = [partial(draw, shown=shown) for shown in series_shown]
    return FigureLayout(panels, len(observations.names), heights=[3.6] * len(panels), share_x=True)


def prior_draws(engine: Engine, rng: Rng, rows: Array | slice) -> tuple[Array, str]:
    """Simulate some rows from the prior. Also returns a heading."""
    observations = engine.observations

    # That some of the prior's series overflow is one of the things that this plot should show.
    def simulate(draws: Draws) -> list[Array]:
        try:
            with np.errstate(all="ignore"):
                responses = engine.simulate(draws, rng)[0]
        except ExplosionError as error:
            responses = error.responses
        except NumericalError:
            count = count_draws(draws)
            halves = batches(draws, -(-count // 2)) if count > 1 else ()
            return [series for half in halves for series in simulate(half)]
        is_finite = np.isfinite(responses).all(axis=(1, 2))
        return list(shown_responses(engine, responses)[is_finite][:, rows])

    sample = Sample(engine.parameters.draw(_PRIOR_DRAWS, rng), 1, np.arange(_PRIOR_DRAWS))
    chunks = sample.chunks(observations.values.size)
    responses = np.array([series for chunk in chunks for series in simulate(chunk)])
    if not len(responses):
        raise NumericalError("Every series drawn from the prior overflows. Narrow the priors.")
    lost = _PRIOR_DRAWS - len(responses)
    heading = "prior predictive"
    if lost > 0:
        heading += f"\n(without {lost} of {_PRIOR_DRAWS} that overflow)"
    return responses, heading


def prior_layout(engine: Engine, rng: Rng) -> FigureLayout:
    """Show the data among series simulated from the prior."""
    observations = engine.observations
    axis = observations.table.axis
    rows = shown_rows(len(observations))
    responses, heading = prior_draws(engine, rng, rows)

    def draw(ax: Any, series: int) -> None:
        times = time_axis(ax, axis.index)
        data = observations.values[:, series]
        draws = responses[..., series]
        draw_data(ax, times, data, observations.sides)
        draw_fan(ax, times[rows], draws)
        limits = ax.get_ylim()
        ax.plot(times[rows], draws[0], color=ORANGE, linewidth=0.7, label="one draw")
        ax.set_ylim(limits)
        # A prior on a log scale can span so many powers of ten that the data would be a flat line.
        size = np.nanmax(np.abs(data))
        if np.abs(limits).max() > 30 * size > 0:
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(size)))
            ax.set_ylim(bottom=0 if np.nanmin(draws) >= 0 else None)
        title(ax, f"{observations.names[series]}: {heading}")
        legend(ax)

    count = len(observations.names)
    panels = [partial(draw, series=series) for series in range(count)]
    return FigureLayout(panels, count, heights=[3.6] * count, share_x=True)


def draw_data(ax: Any, times: Array, values: Array, sides: Array) -> None:
    """Draw observations as dots, and censored ones as triangles that point past their limits."""
    size = 4 if len(values) < 500 else 1.5
    exact = np.where(sides == 0, values, np.nan)
    ax.plot(times, exact, ".", color=GREY, markersize=size, label="data", rasterized=size < 4)
    for side, marker, label in (-1, "v", "at or below"), (1, "^", "at or above"):
        is_censored = sides == side
        if is_censored.any():
            ax.plot(
                times[is_censored],
                values[is_censored],
                marker,
                color=ORANGE,
                markersize=size + 0.5,
                markerfacecolor="none",
                label=label,
            )


def draw_fan(ax: Any, times: Array, draws: Array) -> None:
    """Draw the median and central intervals of some draws."""
    ax.plot(times, np.median(draws, axis=0), color=BLUE, linewidth=1.4, label="median")
    for mass, opacity in _FAN.items():
        lower, upper = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        label = f"{mass:.0%}"
        if mass == max(_FAN):
            label += " for new data"
        shade(ax, times, lower, upper, opacity, label)


def shade(ax: Any, times: Array, lower: Array, upper: Array, opacity: float, label: str) -> None:
    """Draw a band."""
    ax.fill_between(times, lower, upper, color=BLUE, alpha=opacity, linewidth=0, label=label)


def legend(ax: Any) -> None:
    """Put the legend above the panel, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=6,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.2,
    )
