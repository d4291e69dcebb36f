"""What a result with recurring regimes shows beyond any other."""

from typing import Any, cast

import numpy as np
import xarray as xr

from bayes_gest.engines.markov.engine import REGIME, MarkovEngine
from bayes_gest.processes.switching.markov_chain import TRANSITION
from bayes_gest.results import Estimate, Fit, plots
from bayes_gest.results.plots.canvas import time_axis, title
from bayes_gest.results.result import Result

# Okabe and Ito's palette, without the blue of the fit.
_COLOURS = ("#E69F00", "#009E73", "#CC79A7", "#F0E442", "#D55E00", "#56B4E9", "#999999", "#000000")


class Recurring(Result):
    """What the fit and the estimate of a `MarkovSSM` add."""

    _engine: MarkovEngine

    def regimes(self) -> xr.Dataset:
        """Return the probability of each regime at each time, and how long each lasts.

        Returns
        -------
        xarray.Dataset
            Over (``time``, ``regime``), ``probability`` given all the data and
            ``filtered_probability`` given the data so far. Over ``regime``, ``duration``: the
            expected number of times in a spell, with any covariates of the transition at their
            means. A fit gives its posterior median.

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
        variables = {
            "probability": (("time", REGIME), smoothed.clip(0, 1)),
            "filtered_probability": (("time", REGIME), filtered.clip(0, 1)),
            "duration": (REGIME, duration),
        }
        index = engine.observations.table.index
        return xr.Dataset(variables, {"time": index, REGIME: np.arange(engine.count)})

    def _fit_layout(self) -> plots.Layout:
        observations = self._engine.observations
        rows = plots.shown_rows(len(observations))
        bands = self._bands(rows)
        smoothed = self.regimes()["probability"].values[rows]
        bands.paths.pop(REGIME, None)
        fit = plots.fit_layout(observations, rows, bands)
        index = observations.table.axis.index
        colours = [_COLOURS[k % len(_COLOURS)] for k in range(smoothed.shape[1])]

        def series(ax: Any) -> None:
            fit.panels[0](ax)
            times = time_axis(ax, index)[rows]
            likeliest = smoothed.argmax(axis=1)
            for k, colour in enumerate(colours):
                ax.fill_between(
                    times, 0, likeliest == k, step="mid", color=colour, alpha=0.18, linewidth=0,
                    transform=ax.get_xaxis_transform(), zorder=0,
                )  # fmt: skip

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
