"""What a fit with regimes shows beyond any other."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import flag
from bayes_gest.arrays import Array
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.models.regimes.plots import panel_regime_layout, regime_layout
from bayes_gest.models.regimes.source import SampledRegimes
from bayes_gest.processes.switching.change_parameters import COUNT, POINTS
from bayes_gest.progress import shows_progress
from bayes_gest.results import plots
from bayes_gest.results.convergence import summarise
from bayes_gest.results.fit import Fit
from bayes_gest.results.source import element

_DIAGNOSTICS = ["ess_bulk", "ess_tail", "r_hat", "mcse_mean", "mcse_sd"]


def _median_and_interval(points: Array) -> Array:
    """Return the median and the 90% interval (3, changes) of draws of the change points."""
    return np.quantile(points, [0.5, 0.05, 0.95], axis=0, method="inverted_cdf").astype(int)


class RegimeFit(Fit):
    """A `Fit` of a `RegimeSSM`.

    In ``idata`` the regimes and change points that a draw does not have are NaN. The paths in
    `states` average over the number of regimes, and the scores, the residuals and the filtered
    paths integrate unknown change points out.
    """

    source: SampledRegimes
    _engine: RegimeEngine
    _source_class = SampledRegimes

    def regimes(self, n_regimes: int | None = None) -> xr.Dataset:
        """Return the posterior of the number of regimes and of the times at which they change.

        Parameters
        ----------
        n_regimes : int, optional
            The number for which to date the change points; by default the most probable.

        Returns
        -------
        xarray.Dataset
            ``probability`` over ``n_regimes``. ``change_probability`` over ``time``: the
            probability that a new regime starts then, whatever the number. Over ``change``, the
            median time ``change_point``, and its 90% interval from ``change_lower`` to
            ``change_upper``.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.RegimeSSM("flow ~ 1", bg.datasets.load("nile"), switching=["mu_intercept"])
        >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
        >>> fit.regimes()["change_point"].values
        array([1899])
        """
        changes = self._engine.parameters.changes
        index = self._engine.observations.table.axis.index
        count, chosen = self.source.given(n_regimes)
        counts = np.arange(1, changes.most + 1)
        used_points = self.source.points[self.source.points > 0]
        starts = np.bincount(used_points, minlength=len(index))[: len(index)]
        variables: dict[str, Any] = {
            "probability": (COUNT, (self.source.counts.reshape(-1, 1) == counts).mean(axis=0)),
            "change_probability": ("time", starts / self.source.counts.size),
        }
        points = self.source.points[chosen][:, : count - 1]
        points = points[:, points[0] < len(index)]
        for name, positions in zip(
            ("point", "lower", "upper"), _median_and_interval(points), strict=True
        ):
            variables[f"change_{name}"] = "change", index[positions].rename(None)
        coords = {COUNT: counts, "time": index, "change": np.arange(points.shape[1])}
        return xr.Dataset(variables, coords, {"given_n_regimes": count})

    def summary(self, n_regimes: int | None = None) -> pd.DataFrame:
        """Return ArviZ's summary of the parameters, given one number of regimes.

        The row ``n_regimes`` is of every draw. The others are of the draws with that number, and
        their diagnostics take as many of those from each chain. Change points are positions:
        `regimes` gives their times.

        Parameters
        ----------
        n_regimes : int, optional
            By default the most probable number.
        """
        count, chosen = self.source.given(n_regimes)
        if self._engine.parameters.changes.is_counted:
            return super().summary()
        elements = {
            label: element(self.source.trace.parameters[item.name], index)
            for item in self._engine.parameters.free
            for label, index in item.elements().items()
            if item.name != COUNT
            and not (item.dims[:1] == ("regime",) and index[0] >= count)
            and not (item.name == POINTS and index[0] >= count - 1)
        }
        table = summarise({label: values[chosen][None] for label, values in elements.items()})
        visits = [np.flatnonzero(in_chain) for in_chain in chosen]
        table[_DIAGNOSTICS] = np.nan
        length = min(map(len, visits))
        if length >= 4:
            kept = np.stack([draws[np.arange(length) * len(draws) // length] for draws in visits])
            even = {k: np.take_along_axis(values, kept, 1) for k, values in elements.items()}
            table[_DIAGNOSTICS] = summarise(even)[_DIAGNOSTICS]
        return pd.concat([summarise({COUNT: self.source.counts}), table])

    def forecast(self, *arguments: Any, changes: bool | None = None, **options: Any) -> xr.Dataset:
        """Draw the future, as `Fit.forecast` does.

        Parameters
        ----------
        changes : bool, optional
            Whether it may hold further change points. By default it may if the number of regimes
            is unknown, and a new regime's parameters then come from their prior. With a known
            number, True lets each draw change at the rate that it has seen, to another of its own
            regimes.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> nile = bg.datasets.load("nile")
        >>> model = bg.RegimeSSM("flow ~ 1", nile, breaks=[1899], switching=["mu_intercept"])
        >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
        >>> ahead = fit.forecast(50, changes=True)["mu_intercept"].isel(time=-1)
        >>> bool(0.2 < (ahead > 1000).mean() < 0.45)
        True
        """
        return Fit.forecast(self._allowing(changes), *arguments, **options)

    def forecast_table(
        self, *arguments: Any, changes: bool | None = None, **options: Any
    ) -> pd.DataFrame:
        """Summarise a forecast, as `Fit.forecast_table` does. ``changes`` is as for `forecast`."""
        return Fit.forecast_table(self._allowing(changes), *arguments, **options)

    def risk(self, *arguments: Any, changes: bool | None = None, **options: Any) -> pd.DataFrame:
        """Return what `Fit.risk` does. ``changes`` is as for `forecast`."""
        return Fit.risk(self._allowing(changes), *arguments, **options)

    def _allowing(self, changes: bool | None) -> "RegimeFit":
        if changes is None:
            return self
        fit = copy.copy(self)
        fit._engine = self._engine.allowing(flag(changes, "changes"))
        return fit

    @shows_progress
    def sensitivity(self, *, progressbar: bool | None = None) -> pd.DataFrame:
        """Say how much each parameter leans on the priors, as `Fit.sensitivity` does."""
        # The change points are among what is weighed, so the likelihood must be given them.
        fit = copy.copy(self)
        fit.source = copy.copy(self.source)
        fit.source.scores = self.source.given_changes
        return Fit.sensitivity(fit)

    @shows_progress
    def dic(self, *, progressbar: bool | None = None) -> float:
        """Return the deviance information criterion, if the breaks are known."""
        if self._engine.parameters.changes.breaks is None:
            raise ValueError(
                "DIC needs a typical value of the parameters, and the mean of unknown change "
                "points is not one. Use `waic()`, or give `breaks`."
            )
        return super().dic()

    def _remarks(self) -> list[str]:
        remarks = super()._remarks()
        if self._engine.parameters.changes.breaks is not None:
            return remarks
        count, chosen = self.source.given(None)
        label = self._engine.observations.table.axis.label
        points = self.source.points[chosen][:, : count - 1]
        dated = ", ".join(
            f"{label(t)} ({label(a)} to {label(b)})" for t, a, b in _median_and_interval(points).T
        )
        text = f"Change points, with 90% intervals: {dated}." if dated else "No change point."
        if not self._engine.parameters.changes.is_counted:
            text = f"Given n_regimes = {count}, of probability {chosen.mean():.2f}. {text}"
        return [text, *remarks]

    def _fit_layout(self) -> plots.FigureLayout:
        observations = self._engine.observations
        rows = plots.shown_rows(len(observations))
        bands = self._bands(rows)
        # An intercept alone is the fit, on the scale of its link.
        predictor = self._engine.parts["mu"].predictor
        if predictor.coefficients == (predictor.intercept,):
            bands.paths.pop("mu_intercept", None)
        layout = plots.fit_layout(observations, self._responses, rows, bands)
        return regime_layout(layout, self.regimes(), self._count_prior())

    def _panel_fit_layout(self, groups: Any) -> plots.FigureLayout:
        layout = super()._panel_fit_layout(groups)
        return panel_regime_layout(layout, self.regimes(), self._count_prior())

    def _count_prior(self) -> Array | None:
        parameters = self._engine.parameters
        if parameters.changes.is_counted:
            return None
        return np.exp(parameters.changes.log_count(parameters.n)[1:])
