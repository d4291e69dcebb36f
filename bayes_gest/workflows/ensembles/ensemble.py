"""What `stack` and `auto` return."""

import inspect
import json
import os
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import Seed, generator
from bayes_gest.arrays import Array
from bayes_gest.progress import is_shown, shows_progress
from bayes_gest.results import Fit, plots, storage
from bayes_gest.results.checking.alarms import Alarms, find_alarms
from bayes_gest.results.forecasting import forecasts, risk
from bayes_gest.results.forecasting.forecasts import Forecast
from bayes_gest.results.forecasting.tables import TableOptions, Tabulation
from bayes_gest.results.labelled import to_dataset
from bayes_gest.results.plots.options import check_options
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.results.questions.methods import Questions
from bayes_gest.results.result import CHECKING_DRAWS
from bayes_gest.results.source import Source
from bayes_gest.workflows.ensembles.alarms import MixedFits
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.ensembles.predictive import ensemble_forecaster

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTS = ("fit", "forecast", "anomalies", "effect")


class Ensemble(Questions):
    """A weighted mixture of fits, as `stack` and `auto` return it.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> ensemble = bg.auto("flow", bg.datasets.load("nile"), random_seed=1, progressbar=False)
    >>> round(float(ensemble.weights.sum()), 6)
    1.0
    >>> ensemble.forecast(5)["flow"].dims
    ('chain', 'draw', 'time')
    """

    _is_mixture = True

    def __init__(self, source: Members) -> None:
        self.source = source
        self._progressbar = is_shown()
        self._anomalies: dict[Any, Any] = {}

    @property
    def fits(self) -> dict[Any, Fit]:
        """The members, by name. Each is an ordinary `Fit`."""
        return dict(self.source.fits)

    @property
    def weights(self) -> pd.Series:
        """The share of a forecast's paths that each member draws."""
        names = pd.Index(list(self.source.fits), tupleize_cols=False)
        return pd.Series(self.source.weights, names, name="weight", copy=True)

    @property
    def dropped(self) -> dict[str, str]:
        """The candidates of `auto` that failed, each with the reason."""
        return dict(self.source.dropped)

    @shows_progress
    def forecast(
        self,
        steps: int | None = None,
        data: Any = None,
        random_seed: Seed = None,
        *,
        times: Any = None,
        progressbar: bool | None = None,
    ) -> xr.Dataset:
        """Draw the future. Each path comes whole from one member.

        Parameters
        ----------
        steps, data, random_seed, times
            As for `Fit.forecast`.

        Returns
        -------
        xarray.Dataset
            Each response under its own name, over (chain, draw, time), with one chain. The
            members' states differ, so only their own forecasts hold those.
        """
        source = self.source
        drawn = self._draw(steps, times, data, random_seed)
        columns = dict(zip(source.names, np.moveaxis(drawn.responses, -1, 0), strict=True))
        if source.engine.observations.names == source.names:
            columns |= forecasts.own_scale(
                source.engine, drawn.responses, drawn.table, len(source.table)
            )
        engine = forecasts.engine_on(source.engine, drawn.table)
        return to_dataset(engine, None, {}, drawn.times, 1, columns)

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
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Summarise a forecast in a tidy table, as `Fit.forecast_table` does."""
        options = TableOptions.read(quantiles, by, cumulative, long)
        source = self.source
        futures = source.futures(self._first.horizon(steps, times), data)
        forecaster = ensemble_forecaster(source, futures)
        future = next(iter(futures.values()))
        first = len(source.table)
        generators = generator(random_seed), self._first.rng("moments")
        return Tabulation(forecaster, source.responses, future, first, *generators).table(options)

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
        """Return the mixture's value at risk and expected shortfall, as `Fit.risk` does."""
        source = self.source
        tails = risk.read_levels(levels)
        rng = self._first.rng("risk") if random_seed is None else generator(random_seed)
        futures = source.futures(self._first.horizon(steps, None), data)
        future = next(iter(futures.values()))
        unknown = source.unknown_ahead(futures)
        totals = risk.Totals(source.responses, future, len(source.table), unknown)
        generators = rng, self._first.rng("shortfall")
        return risk.risk_table(totals, tails, ensemble_forecaster(source, futures), generators)

    def _alarms(self, level: float, longest: int | None, baseline: Any, side: str) -> Alarms:
        return find_alarms(MixedFits(self.source), self._anomalies, level, longest, baseline, side)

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
        """Draw the data with the mixture's fit, a forecast, the anomalies or an effect.

        Parameters
        ----------
        kind : {"fit", "forecast", "anomalies", "effect"}
            For components and checks, plot one of `fits`.
        ax, steps, data, groups, random_seed, level, longest, baseline, side, x, values, by
            As for `Fit.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        source = self.source
        seen = self.source.observations
        options = {"steps": steps, "data": data, "groups": groups, "random_seed": random_seed}
        options |= {"level": level, "longest": longest, "baseline": baseline, "side": side}
        options |= {"x": x, "values": values, "by": by}
        check_options(kind, options, _PLOTS)
        if kind == "effect":
            return plots.render(self._effect_layout(x, values, by), ax)
        is_panel = source.engine.observations.is_panel
        if groups is not None and "group" not in source.table.index.names:
            raise ValueError("`groups` does not apply to a plot of one series.")
        if kind == "forecast":
            steps = forecasts.default_steps(source.table, data) if steps is None else steps
            drawn = self._draw(steps, None, data, random_seed)
            if is_panel:
                return plots.render(
                    plots.panel_fan_layout(seen, source.responses, drawn, groups), ax
                )
            return plots.render(plots.fan_layout(seen, source.responses, drawn), ax)
        if kind == "anomalies":
            return plots.render(self._anomaly_layout(level, longest, baseline, side, groups), ax)
        if is_panel:
            raise ValueError('A stack of panels has no "fit" plot. Plot one of its `fits`.')
        rows = plots.shown_rows(len(seen))
        return plots.render(plots.fit_layout(seen, source.responses, rows, self._bands(rows)), ax)

    @shows_progress
    def update(self, new_rows: Any, *, progressbar: bool | None = None) -> "Ensemble":
        """Return the ensemble with more rows, weighted afresh. This one is left as it is.

        A stack updates each of its fits. `auto` chooses and fits its candidates again, since new
        rows can rule out a logarithm, or show a season.

        Parameters
        ----------
        new_rows : DataFrame, Series, dict, array or xarray object
            As for `Fit.update`: later rows, late ones, revised values or new series.
        """
        return Ensemble(self.source.appended(new_rows))

    @shows_progress
    def save(self, path: str | os.PathLike[str], *, progressbar: bool | None = None) -> None:
        """Write the members, the data and the weights to a netCDF file, for `bayes_gest.load`."""
        write_ensemble(path, self.source, {})

    def __repr__(self) -> str:
        headline, remarks = self.source.describe()
        axis = self.source.table.axis
        order = np.argsort(-self.source.weights, kind="stable")
        lines = [
            f"{weight:6.1%}  {name}\n        {_code(fit.model)}"
            for (name, fit), weight in zip(self.fits.items(), self.source.weights, strict=True)
        ]
        span = f"{len(axis):,} times from {axis.label(0)} to {axis.label(len(axis) - 1)}"
        members = "\n".join(lines[i] for i in order)
        return "\n\n".join(
            [f"{headline}: {span}, {self.source.table.describe()}", members, *remarks]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    @property
    def _first(self) -> Source:
        return next(iter(self.source.fits.values())).source

    def _respondents(self) -> list[Respondent]:
        shares = self.source.shares(self.source.size)
        return [self.source.respondent(name, count) for name, count in shares.items()]

    def _draw(self, steps: Any, times: Any, data: Any, random_seed: Seed) -> Forecast:
        horizon = self._first.horizon(steps, times)
        return self.source.draw(self.source.futures(horizon, data), generator(random_seed))

    def _bands(self, rows: Any) -> plots.Bands:
        means = list[Array]()
        replicates = list[Array]()
        for name, count in self.source.shares(CHECKING_DRAWS).items():
            source = self.source.fits[name].source
            draws = self.source.sample_of(name, count).draws
            engine = source.engine
            rng = source.rng("states")
            paths = source.paths(draws, rng)
            pairs = (
                (means, engine.fitted(draws, paths)),
                (replicates, engine.replicate(draws, paths, rng)),
            )
            for parts, values in pairs:
                values = self.source.common(engine, values, engine.observations.table, None)
                parts.append(source.unknown.hidden_responses(values)[:, rows])
        mean, new = (plots.Band.of(np.concatenate(parts)) for parts in (means, replicates))
        return plots.Bands(mean, new, {})


def write_ensemble(path: str | os.PathLike[str], source: Members, more: Mapping[str, Any]) -> None:
    """Save an ensemble, with ``more`` plain data in its record."""
    saved = [
        storage.Saved(
            fit.model.specification(),
            source.table_of(name),
            fit.model.reference_rows,
            fit.source.trace,
            fit.source.weighted,
        )
        for name, fit in source.fits.items()
    ]
    storage.write_several(path, record_of(source) | dict(more), saved)


def record_of(source: Members) -> dict[str, Any]:
    """Return all of an ensemble but its fits, as plain data."""
    names = [_plain(name) for name in source.fits]
    return {"names": names, "weights": source.weights.tolist(), **source.record()}


def _plain(name: Any) -> Any:
    if isinstance(name, tuple):
        return [_plain(part) for part in name]
    name = name.item() if isinstance(name, np.number | np.bool_) else name
    return name if isinstance(name, str | int | float | None) else str(name)


def _code(model: Any) -> str:
    """Write the call that builds a model, leaving out the arguments that have their defaults."""
    known = inspect.signature(type(model)).parameters
    formula, options = model.statement
    arguments = [
        f"{name}={_literal(value)}"
        for name, value in options.items()
        if name in known and _literal(value) != _literal(known[name].default)
    ]
    return f"bg.{type(model).__name__}({', '.join([_literal(formula), 'data', *arguments])})"


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return f"bg.{value!r}" if repr(value).startswith("Prior(") else repr(value)
