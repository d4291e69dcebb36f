"""What a result with recurring regimes shows beyond any other."""

from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.engines.markov.engine import MarkovEngine
from bayes_gest.processes.switching.markov_chain import REGIME, TRANSITION
from bayes_gest.progress import shows_progress
from bayes_gest.results import Estimate, Fit, plots
from bayes_gest.results.plots.canvas import Panel, time_axis, title
from bayes_gest.results.plots.panels import series_to_draw
from bayes_gest.results.result import Result

# Okabe and Ito's palette, without the blue of the fit.
_COLOURS = ("#E69F00", "#009E73", "#CC79A7", "#F0E442", "#D55E00", "#56B4E9", "#999999", "#000000")


class Recurring(Result):
    """What the fit and the estimate of a `MarkovSSM` add."""

    _engine: MarkovEngine

    @shows_progress
    def regimes(self, *, progressbar: bool | None = None) -> xr.Dataset:
        """Return the probability of each regime at each time, and how long each lasts.

        Returns
        -------
        xarray.Dataset
            Over (``time``, ``regime``), ``probability`` given all the data and
            ``filtered_probability`` given the data so far. Over ``regime``, ``duration``: the
            expected number of times in a spell, with any covariates of the transition at their
            means. A fit gives its posterior median. With several series the probabilities are over
            (``time``, ``group``, ``regime``), and NaN before a series starts or after it ends.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.MarkovSSM("rate ~ 1", bg.datasets.load("fed_funds")).mle()
        >>> estimate.regimes()["duration"].values.round()
        array([56., 20.])
        """
        engine = cast(MarkovEngine, self.source.resolved.engine)
        draws = self._sample.draws
        smoothed, filtered = engine.probabilities(draws, self.source.rng("regimes"))
        leaving = (draws[TRANSITION] * (1 - np.eye(engine.count))).sum(axis=-1)
        with np.errstate(divide="ignore"):
            duration = 1 / np.median(leaving, axis=0)
        table = engine.observations.table
        steps = engine.steps
        probabilities = np.full((2, len(table.axis), len(steps.spans), engine.count), np.nan)
        cells = steps.time[steps.closings], steps.chain[steps.closings]
        probabilities[:, *cells] = np.clip([smoothed, filtered], 0, 1)
        coords = {"time": table.axis.index, "group": table.groups.labels.rename("group")}
        if not table.layout.keys:
            del coords["group"]
            probabilities = probabilities[:, :, 0]
        variables = {
            "probability": ((*coords, REGIME), probabilities[0]),
            "filtered_probability": ((*coords, REGIME), probabilities[1]),
            "duration": (REGIME, duration),
        }
        return xr.Dataset(variables, coords | {REGIME: np.arange(engine.count)})

    def _shaded(self, panel: Panel, probabilities: Array, positions: Array, ax: Any) -> None:
        """Draw a panel over the colour of the likeliest regime at some times."""
        panel(ax)
        times = time_axis(ax, self._engine.observations.table.axis.index)[positions]
        is_likeliest = probabilities == probabilities.max(axis=1, keepdims=True)
        for regime, marks in enumerate(is_likeliest.T):
            ax.fill_between(
                times, 0, marks, step="mid", color=_COLOURS[regime], alpha=0.18, linewidth=0,
                transform=ax.get_xaxis_transform(), zorder=0,
            )  # fmt: skip

    def _panel_fit_layout(self, groups: Any) -> plots.FigureLayout:
        fit = super()._panel_fit_layout(groups)
        table = self._engine.observations.table
        positions = np.arange(len(table.axis))
        smoothed = self.regimes()["probability"].values.reshape(
            len(positions), -1, self._engine.count
        )
        panels = list(fit.panels)
        for place, series in enumerate(series_to_draw(table.groups.labels, groups)):
            panels[place] = partial(self._shaded, panels[place], smoothed[:, series], positions)
        return fit._replace(panels=panels)

    def _fit_layout(self) -> plots.FigureLayout:
        observations = self._engine.observations
        rows = plots.shown_rows(len(observations))
        bands = self._bands(rows)
        smoothed = self.regimes()["probability"].values[rows]
        bands.paths.pop(REGIME, None)
        fit = plots.fit_layout(observations, self._responses, rows, bands)
        index = observations.table.axis.index
        colours = _COLOURS[: smoothed.shape[1]]
        series = partial(self._shaded, fit.panels[0], smoothed, rows)

        def probabilities(ax: Any) -> None:
            labels = [f"regime {k}" for k in range(len(colours))]
            times = time_axis(ax, index)[rows]
            ax.stackplot(times, smoothed.T, labels=labels, colors=colours, alpha=0.6, step="mid")
            ax.set_ylim(0, 1)
            title(ax, "probability of each regime; the likeliest is shaded above")
            plots.paths.legend(ax)

        heights = list(fit.heights or ())
        return fit._replace(
            panels=[series, probabilities, *fit.panels[1:]], heights=[heights[0], 1.4, *heights[1:]]
        )


class MarkovFit(Recurring, Fit):
    """A `Fit` of a `MarkovSSM`. Its `states` and forecasts also hold the path ``regime``."""


class MarkovEstimate(Recurring, Estimate):
    """An `Estimate` of a `MarkovSSM`. Its `states` are averages over the regimes."""
