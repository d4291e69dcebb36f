"""What a posterior and a point estimate can both do."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import Seed, choice, flag, generator
from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.progress import is_shown, shows_progress
from bayes_gest.results import plots
from bayes_gest.results.checking import auxiliary, diagnostics, residuals
from bayes_gest.results.checking.alarms import Alarms, find_alarms
from bayes_gest.results.checking.subject import OneFit
from bayes_gest.results.checking.uncertainty import OneStepChecks
from bayes_gest.results.clusters import Clusters
from bayes_gest.results.filtering import FilteredPaths
from bayes_gest.results.forecasting import forecasts, predictive, risk
from bayes_gest.results.forecasting.forecasts import Forecast
from bayes_gest.results.forecasting.tables import TableOptions, Tabulation
from bayes_gest.results.labelled import to_dataset
from bayes_gest.results.plots.options import check_options
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.results.questions.methods import Questions
from bayes_gest.results.questions.ranges import check_future_ranges
from bayes_gest.results.sample import Sample
from bayes_gest.results.scoring import warn_if_inexact
from bayes_gest.results.source import Source
from bayes_gest.structure import Engine, OneStep, Paths
from bayes_gest.structure.unknown import Unknown
from bayes_gest.terms.expressions import Expression

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKING_DRAWS = 400
"""How many draws plots, and residuals that need no one-step distribution, average over."""


class Result(Questions):
    """A fitted model. A point estimate is a sample of one draw."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._engine = source.engine
        self._sample = source.sample
        self._progressbar = is_shown()

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.source.model

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return a table of the static parameters."""

    @shows_progress
    def forecast_table(
        self,
        steps: int | None = None,
        data: Any = None,
        random_seed: Seed = None,
        *,
        times: Any = None,
        quantiles: Sequence[float] = (0.025, 0.1, 0.5, 0.9, 0.975),
        by: str | Sequence[str] | None = None,
        cumulative: bool = False,
        long: bool = False,
        approximate: bool = False,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Summarise a forecast in a tidy table.

        Parameters
        ----------
        steps, data, random_seed, approximate, times
            As for `forecast`.
        quantiles : sequence of float
            The probabilities to tabulate.
        by : str or sequence of str, optional
            Columns that group a panel's series. Each path is summed over the series within them,
            or with ``[]``, over all the series or responses.
        cumulative : bool
            Give running totals from the first step on.
        long : bool
            Give a row for each quantile, with ``quantile`` and ``value`` in place of the numbers
            below, as forecast hubs take them.

        Returns
        -------
        pandas.DataFrame
            A row for each series and time: ``time``, ``series``, ``mean``, ``sd``, and a
            column such as ``97.5%`` for each quantile. A panel's also has ``group``. A mean or an
            sd is NaN if it does not exist, or if a few draws would decide it. The rows of a
            response such as ``log(y)`` are followed by those of ``y``. Sums are of ``y`` alone.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> list(estimate.forecast_table(3, cumulative=True, long=True))
        ['time', 'series', 'quantile', 'value']
        >>> list(estimate.forecast_table(3, quantiles=[0.05, 0.95]))
        ['time', 'series', 'mean', 'sd', '5%', '95%']
        """
        options = TableOptions.read(quantiles, by, cumulative, long)
        engine = self._chosen_engine(approximate)
        future = self._future(self.source.horizon(steps, times), data)
        first = len(self._engine.observations)
        width = (len(future) - first) * len(self._responses)
        sample = self._forecast_sample().within_memory(width, "the forecast")
        forecaster = predictive.model_forecaster(engine, sample, future)
        generators = generator(random_seed), self.source.rng("moments")
        return Tabulation(forecaster, self._responses, future, first, *generators).table(options)

    @shows_progress
    def risk(
        self,
        levels: float | Sequence[float] = (0.01, 0.05),
        steps: int = 1,
        data: Any = None,
        *,
        random_seed: Seed = None,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Return the value at risk and the expected shortfall of the response, summed over steps.

        Both are values of the response, so a loss on returns is negative. For ``log(y)`` they are
        of the total of ``y``. A change, such as a log return, is summed as it is written.

        Parameters
        ----------
        levels : float or sequence of float
            Tail probabilities. One above 0.5 is of the upper tail, as for a count of claims.
        steps, data
            As for `forecast`.
        random_seed : int or numpy.random.Generator, optional
            For the paths, where there is no closed form. By default the same on every call.

        Returns
        -------
        pandas.DataFrame
            For each ``level``, and each ``series`` or ``group`` if there are several:
            ``value_at_risk``, that quantile, and ``expected_shortfall``, the mean beyond it,
            which is NaN if it does not exist, or if a few draws would decide it.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GarchSSM("returns ~ 1", bg.datasets.load("dem_gbp")).mle()
        >>> estimate.risk(0.01).round(1)
               value_at_risk  expected_shortfall
        level
        0.01            -0.9                -1.0
        """
        tails = risk.read_levels(levels)
        rng = self.source.rng("risk") if random_seed is None else generator(random_seed)
        future = self._future(self.source.horizon(steps, None), data)
        engine = self._forecast_engine()
        sample = self._forecast_sample()
        unknown = Unknown.ahead(engine, future).responses
        return risk.risk_table(
            risk.Totals(self._responses, future, len(engine.observations), unknown),
            tails,
            predictive.model_forecaster(engine, sample, future),
            (rng, self.source.rng("shortfall")),
            lambda: predictive.closed_form(engine, sample, future, rng, total=True),
        )

    @shows_progress
    def residuals(
        self, kind: str = "quantile", *, progressbar: bool | None = None
    ) -> pd.Series | pd.DataFrame:
        """Return residuals by time: NaN where the response is missing or starts the filter.

        Parameters
        ----------
        kind : {"quantile", "pearson", "standardised", "deviance", "auxiliary"}
            Quantile residuals are independent and standard normal if the model is right; for
            counts they are randomised, the same way on every call. Pearson residuals, also called
            standardised, are one-step errors over their standard deviations. Auxiliary residuals
            use the later data too, to tell an ``outlier`` from a ``break`` in the level.
            `GLARMA` and `GammaBetaSSM` also have deviance residuals.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A frame has a column for each series, each auxiliary residual, or each pair of them.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> round(float(estimate.residuals().std()), 1)
        1.0
        """
        kind = "standardised" if kind == "standardized" else kind
        choice(kind, "kind", ("quantile", "pearson", "standardised", "deviance", "auxiliary"))
        engine = self._engine
        if kind == "auxiliary" and engine.observations.is_panel:
            raise ValueError(
                'Auxiliary residuals are for one series in whole steps. Use kind="quantile".'
            )
        if kind == "auxiliary":
            return auxiliary.label_statistics(engine, self._auxiliary_statistics())
        if kind == "quantile":
            table = self._quantile_residuals()
        elif kind == "deviance":
            sample = self._sample.at_most(CHECKING_DRAWS)
            table = residuals.by_series(engine, residuals.deviance_residuals(engine, sample))
        else:
            values = residuals.pearson_residuals(engine, self._checked_one_step())
            table = residuals.by_series(engine, values)
        return table if engine.observations.series else table.iloc[:, 0]

    @shows_progress
    def diagnose(
        self, *, lags: int | None = None, groups: int | None = None, progressbar: bool | None = None
    ) -> pd.DataFrame:
        """Test the quantile residuals for what the model has missed.

        Parameters
        ----------
        lags : int, optional
            For the Ljung-Box tests. By default 10, or a fifth of a short series.
        groups : int, optional
            How many periods get Z statistics. By default 6, or fewer to keep 20 times in each.

        Returns
        -------
        pandas.DataFrame
            A row for each test: ``statistic``, ``p_value``, ``flagged`` (at 5%) and ``reading``.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> estimate.diagnose().loc["Ljung-Box", "reading"]
        'No sign of correlation within 10 lags.'
        """
        table = self._engine.observations.table
        quantile = self._quantile_residuals()
        uncertainty = self._predictions.uncertainty
        is_shared = Clusters.of(self._engine, self._engine.observations.rows).share_times
        return diagnostics.diagnose(quantile, table, lags, groups, uncertainty, is_shared=is_shared)

    def _alarms(self, level: float, longest: int | None, baseline: Any, side: str) -> Alarms:
        source = self.source
        return find_alarms(OneFit(source), source.anomalies, level, longest, baseline, side)

    @shows_progress
    def plot(
        self,
        kind: str = "fit",
        *,
        ax: Any = None,
        steps: int | None = None,
        data: Any = None,
        groups: Any = None,
        random_seed: Seed = None,
        level: float | None = None,
        longest: int | None = None,
        baseline: Any = None,
        side: str | None = None,
        x: str | None = None,
        values: Any = None,
        by: str | Sequence[str] | None = None,
        progressbar: bool | None = None,
    ) -> "Figure":
        """Draw the fit, a check of it, or a forecast.

        Parameters
        ----------
        kind : {"fit", "residuals", "worm", "pit", "forecast", "prior", "anomalies", "effect"}
            The data with the fit and its components; a panel of residuals; worm plots by period;
            the histogram of the probability integral transform; a forecast fan; series drawn
            from the prior; the data with thresholds and anomalies; or the effect of a covariate.
        ax : matplotlib Axes, sequence of Axes, or Figure, optional
            Where to draw. Given too few axes for every panel, the plot keeps its leading panels.
        steps, data
            For ``"forecast"``, as for `forecast`. By default the steps are the rows of ``data``,
            or else a tenth of the series.
        groups : int or list, optional
            For ``"worm"``, the number of periods. Otherwise, which series of a panel to draw, or
            how many; by default 12 evenly spaced ones.
        random_seed : int or numpy.random.Generator, optional
            For ``"forecast"`` and ``"prior"``.
        level, longest, baseline, side
            For ``"anomalies"``, as for `anomalies`.
        x, values, by
            For ``"effect"``, as for `effect`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> figure = estimate.plot("forecast", steps=10)
        """
        options = {"steps": steps, "data": data, "groups": groups, "random_seed": random_seed}
        options |= {"level": level, "longest": longest, "baseline": baseline, "side": side}
        options |= {"x": x, "values": values, "by": by}
        check_options(kind, options)
        observations = self._engine.observations
        table = observations.table
        if groups is not None and kind != "worm" and "group" not in table.index.names:
            raise ValueError(f'`groups` does not apply to a plot of kind "{kind}" of one series.')
        match kind:
            case "fit" if self._engine.observations.is_panel:
                layout = self._panel_fit_layout(groups)
            case "fit":
                layout = self._fit_layout()
            case "residuals":
                layout = plots.residual_layout(self._quantile_residuals(), table)
            case "effect":
                layout = self._effect_layout(x, values, by)
            case "worm":
                layout = plots.worm_layout(self._quantile_residuals(), table, groups)
            case "pit":
                layout = plots.pit_layout(observations.names, self._checked_one_step())
            case "anomalies":
                layout = self._anomaly_layout(level, longest, baseline, side, groups)
            case "forecast":
                steps = forecasts.default_steps(table, data) if steps is None else steps
                forecast = self._draw_forecast(self.source.horizon(steps, None), data, random_seed)
                if self._engine.observations.is_panel:
                    layout = plots.panel_fan_layout(observations, self._responses, forecast, groups)
                else:
                    layout = plots.fan_layout(observations, self._responses, forecast)
            case _ if self._engine.observations.is_panel:
                layout = plots.panel_prior_layout(self._engine, generator(random_seed), groups)
            case _:
                layout = plots.prior_layout(self._engine, generator(random_seed))
        return plots.render(layout, ax)

    def __repr__(self) -> str:
        table = self.summary()
        shown = table.to_string(float_format=_format) if len(table) else "No parameter is free."
        return "\n\n".join([self._headline(), self._equations(), shown, *self._remarks()])

    def _repr_html_(self) -> str:
        return "".join(
            [
                f"<div><p><strong>{escape(self._headline())}</strong></p>",
                f"<pre>{escape(self._equations())}</pre>",
                self.summary().to_html(float_format=_format, border=0),
                *(f"<p>{escape(remark)}</p>" for remark in self._remarks()),
                "</div>",
            ]
        )

    @property
    def _responses(self) -> Sequence[Expression]:
        return self._engine.parts["mu"].predictor.responses

    def _equations(self) -> str:
        return "\n".join(self._engine.describe())

    def _span(self) -> str:
        table = self._engine.observations.table
        axis = table.axis
        rows = f"{len(table):,} rows at " if len(table) != len(axis) else ""
        return f"{rows}{len(axis):,} times from {axis.label(0)} to {axis.label(len(axis) - 1)}"

    @abstractmethod
    def _headline(self) -> str:
        """Say in a line what this is."""

    @abstractmethod
    def _remarks(self) -> list[str]:
        """Return the paragraphs that follow the summary."""

    @abstractmethod
    def _bands(self, rows: Array | slice) -> plots.Bands:
        """Return the fit, new data, and each path that varies over time, at the given rows."""

    def _new_data(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        """Draw responses (S, n, p, repeats), often enough that their quantiles look smooth."""
        engine = self._engine
        # A custom family may have to invert a cdf that only quadrature gives.
        most_repeats = 1 if engine.response is not None and engine.response.family.custom else 10
        repeats = int(np.clip(4000 // engine.observations.values.size, 1, most_repeats))
        replicates = [engine.replicate(draws, paths, rng) for _ in range(repeats)]
        return np.stack(
            [self.source.unknown.hidden_responses(responses) for responses in replicates], axis=-1
        )

    def _fit_layout(self) -> plots.FigureLayout:
        """Lay out the default plot."""
        observations = self._engine.observations
        rows = plots.shown_rows(len(observations))
        return plots.fit_layout(observations, self._responses, rows, self._bands(rows))

    def _panel_fit_layout(self, groups: Any) -> plots.FigureLayout:
        """Lay out the default plot of a panel."""
        return plots.panel_fit_layout(self._engine, self._bands(slice(None)), groups)

    def _checked_one_step(self) -> OneStep:
        warn_if_inexact(self.source.resolved)
        return self._predictions.one_step

    @cached_property
    def _predictions(self) -> OneStepChecks:
        return OneStepChecks(self.source)

    def _quantile_residuals(self) -> pd.DataFrame:
        values = residuals.quantile_residuals(
            self._checked_one_step(), self.source.rng("residuals")
        )
        return residuals.by_series(self._engine, values)

    def _auxiliary_statistics(self) -> Array:
        exact = auxiliary.exact_statistics(self._engine, self._sample.at_most(CHECKING_DRAWS))
        if exact is not None:
            return exact
        y = self._engine.observations.values
        quantile = self._quantile_residuals().to_numpy()
        return auxiliary.approximate_statistics(y, self._predictions.one_step, quantile)

    def _respondents(self) -> list[Respondent]:
        return [Respondent(self.source, self._forecast_sample(), self._forecast_engine)]

    def _forecast_sample(self) -> Sample:
        return self._sample

    def _forecast_engine(self) -> Engine:
        return self._engine

    def _chosen_engine(self, approximate: bool) -> Engine:
        if not flag(approximate, "approximate"):
            return self._forecast_engine()
        return self._engine.approximated()

    def _future(self, steps: Any, data: Any) -> Table:
        future = self.source.model.inputs.future(self._engine.observations.table, steps, data)
        check_future_ranges(self._engine, future)
        return future

    def _filtering(self) -> FilteredPaths:
        """Return the filtered paths of the engine whose filter has been checked."""
        warn_if_inexact(self.source.resolved)
        return FilteredPaths(self.source.resolved.engine)

    def _draw_forecast(
        self,
        steps: Any,
        data: Any,
        random_seed: Seed,
        sample: Sample | None = None,
        *,
        approximate: bool = False,
    ) -> Forecast:
        engine = self._chosen_engine(approximate)
        future = self._future(steps, data)
        sample = self._forecast_sample() if sample is None else sample
        return forecasts.draw_forecast(engine, sample, future, generator(random_seed))

    def _label_forecast(self, forecast: Forecast) -> xr.Dataset:
        responses, paths, index, sample, table = forecast
        columns = forecasts.own_scale(
            self._engine, responses, table, len(self._engine.observations)
        )
        labelled = to_dataset(
            forecasts.engine_on(self._engine, table),
            responses,
            paths,
            index,
            sample.chains,
            columns,
        )
        return labelled.assign_coords(draw=sample.labels)


def _format(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
