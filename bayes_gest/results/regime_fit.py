"""A posterior whose dimension changes from draw to draw."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.inference.regimes import RegimeEngine
from bayes_gest.parameters.regimes import COUNT, POINTS, RegimeParameters
from bayes_gest.results import criteria, labelled, plots
from bayes_gest.results.checks import whole_number
from bayes_gest.results.convergence import sampling_problems, summarise
from bayes_gest.results.fit import Fit, element
from bayes_gest.results.regime_plots import regime_layout

_PROBES = (0.1, 0.3, 0.5, 0.7, 0.9)
"""How far through the series the switching parameters are checked for convergence."""
_MASS_AT_LIMIT = 0.01
_DIAGNOSTICS = ["ess_bulk", "ess_tail", "r_hat", "mcse_mean", "mcse_sd"]


def mask_unused(dataset: xr.Dataset, parameters: RegimeParameters) -> xr.Dataset:
    """Put NaN in the regimes and change points that a draw does not have."""
    if COUNT not in dataset or parameters.changes.is_counted:
        return dataset
    limits = {"regime": dataset[COUNT], "change": dataset[COUNT] - 1}
    return dataset.assign(
        {
            name: array.where(array[dim] < limit)
            for name, array in dataset.items()
            for dim, limit in limits.items()
            if dim in array.dims
        }
    )


def _spans(points: Array) -> Array:
    """Return the median and the 90% interval (3, changes) of draws of the change points."""
    return np.quantile(points, [0.5, 0.05, 0.95], axis=0, method="inverted_cdf").astype(int)


class RegimeFit(Fit):
    """A `Fit` of a `RegimeSSM`.

    In ``idata`` the regimes and change points that a draw does not have are NaN. The paths in
    `states` average over the number of regimes, and a forecast stays in the last regime.
    """

    @property
    def _engine(self) -> RegimeEngine:
        return self._model.engine  # type: ignore[return-value]

    @cached_property
    def _counts(self) -> Array:
        """The number of regimes, (chain, draw)."""
        count = self._engine.parameters.count(self._trace.parameters)
        return np.broadcast_to(count, labelled.trace_shape(self._trace))

    @cached_property
    def _points(self) -> Array:
        """The change points (chain, draw, most - 1), 0 where unused."""
        points = self._engine.parameters.points(self._trace.parameters)
        return np.broadcast_to(points, (*self._counts.shape, points.shape[-1]))

    def _given(self, n_regimes: int | None) -> tuple[int, Array]:
        """Return a count, by default the most probable, and which draws (chain, draw) have it."""
        seen = np.bincount(self._counts.ravel())
        count = int(seen.argmax()) if n_regimes is None else whole_number(n_regimes, "n_regimes")
        if count >= len(seen) or not seen[count]:
            raise ValueError(
                f"No draw has {count} regimes, only {', '.join(map(str, seen.nonzero()[0]))}. To "
                f"study that number, fit the model with `regimes={count}`."
            )
        return count, self._counts == count

    def regimes(self, n_regimes: int | None = None) -> xr.Dataset:
        """Return the posterior of the number of regimes and of the times at which they change.

        Parameters
        ----------
        n_regimes : int, optional
            The number for which to date the change points; by default the most probable.

        Returns
        -------
        xarray.Dataset
            ``probability`` over ``n_regimes``. ``change_probability`` over ``time``: the chance
            that a new regime starts then, whatever the number. Over ``change``, the median time
            ``change_point``, and its 90% interval from ``change_lower`` to ``change_upper``.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.RegimeSSM("flow ~ 1", bg.datasets.load("nile"), switching=["mu_intercept"])
        >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
        >>> fit.regimes()["change_point"].values
        array([1899])
        """
        changes, index = self._engine.parameters.changes, self._engine.observations.table.axis.index
        count, chosen = self._given(n_regimes)
        counts = np.arange(1, changes.most + 1)
        starts = np.bincount(self._points[self._points > 0], minlength=len(index))[: len(index)]
        variables: dict[str, Any] = {
            "probability": (COUNT, (self._counts.reshape(-1, 1) == counts).mean(axis=0)),
            "change_probability": ("time", starts / self._counts.size),
        }
        points = self._points[chosen][:, : count - 1]
        points = points[:, points[0] < len(index)]
        for name, positions in zip(("point", "lower", "upper"), _spans(points), strict=True):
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
        count, chosen = self._given(n_regimes)
        if self._engine.parameters.changes.is_counted:
            return super().summary()
        elements = {
            label: element(self._trace.parameters[item.name], index)
            for item in self._engine.parameters.free
            for label, index in item.elements().items()
            if item.name != COUNT
            and not (item.dims[:1] == ("regime",) and index[0] >= count)
            and not (item.name == POINTS and index[0] >= count - 1)
        }
        table = summarise({label: values[chosen][None] for label, values in elements.items()})
        visits = [np.flatnonzero(own) for own in chosen]
        table[_DIAGNOSTICS] = np.nan
        if (length := min(map(len, visits))) >= 4:
            kept = np.stack([own[np.arange(length) * len(own) // length] for own in visits])
            even = {k: np.take_along_axis(values, kept, 1) for k, values in elements.items()}
            table[_DIAGNOSTICS] = summarise(even)[_DIAGNOSTICS]
        return pd.concat([summarise({COUNT: self._counts}), table])

    def dic(self) -> float:
        """Return the deviance information criterion, if the breaks are known."""
        if self._engine.parameters.changes.breaks is None:
            raise ValueError(
                "DIC needs a typical value of the parameters, and the mean of unknown change "
                "points is not one. Use `waic()`, or give `breaks`."
            )
        return super().dic()

    @cached_property
    def _invariants(self) -> dict[str, Array]:
        """Quantities (chain, draw) that mean the same whatever the number of regimes."""
        engine, result = self._engine, {COUNT: self._counts}
        axis, single = engine.observations.table.axis, engine.parameters.single
        rows = (np.array(_PROBES) * len(axis)).astype(int)
        index = self._sample.by_chain(engine.regime_index(self._sample.draws, rows))
        for item in single.free:
            for label, place in item.elements().items():
                values = element(self._trace.parameters[item.name], place)
                if item.name not in engine.parameters.switching:
                    result[label] = values
                    continue
                probed = np.moveaxis(np.take_along_axis(values, index, -1), -1, 0)
                result |= {
                    f"{label} at {axis.label(t)}": x for t, x in zip(rows, probed, strict=True)
                }
        return result

    def _sampling_problems(self) -> list[str]:
        changes = self._engine.parameters.changes
        if changes.breaks is not None:
            return super()._sampling_problems()
        elements = self._elements() if changes.is_counted else self._invariants
        # A count or a position that every draw agrees on is certain, not stuck.
        checked = {k: v for k, v in elements.items() if v.dtype.kind == "f" or np.ptp(v)}
        table = summarise(checked)
        whole = [name for name, values in checked.items() if values.dtype.kind != "f"]
        table.loc[whole, "ess_tail"] = table.loc[whole, "ess_bulk"]
        return self._at_limit() + sampling_problems(table, self._trace.stats, self._sample.chains)

    def _at_limit(self) -> list[str]:
        """Say so if the posterior of the count reaches ``max_regimes``."""
        changes = self._engine.parameters.changes
        mass = float(np.mean(self._counts == changes.most))
        if changes.is_counted or mass < _MASS_AT_LIMIT:
            return []
        return [
            f"{mass:.0%} of the posterior is at `max_regimes`, {changes.most}, so the data may "
            "want more regimes. Raise it, or look for outliers and drifts that the model lacks."
        ]

    def _remarks(self) -> list[str]:
        remarks = super()._remarks()
        if self._engine.parameters.changes.breaks is not None:
            return remarks
        (count, chosen), label = self._given(None), self._engine.observations.table.axis.label
        points = self._points[chosen][:, : count - 1]
        dated = ", ".join(f"{label(t)} ({label(a)} to {label(b)})" for t, a, b in _spans(points).T)
        text = f"Change points, with 90% intervals: {dated}." if dated else "No change point."
        if not self._engine.parameters.changes.is_counted:
            text = f"Given n_regimes = {count}, of probability {chosen.mean():.2f}. {text}"
        return [text, *remarks]

    def _groups(self, *, with_log_likelihood: bool) -> dict[str, xr.Dataset]:
        groups = super()._groups(with_log_likelihood=with_log_likelihood)
        return groups | {"posterior": mask_unused(groups["posterior"], self._engine.parameters)}

    @cached_property
    def _efficiency(self) -> float:
        moving = {k: v for k, v in self._invariants.items() if np.ptp(v)}
        named = {f"x{i}": (("chain", "draw"), values) for i, values in enumerate(moving.values())}
        return criteria.relative_efficiency(xr.Dataset(named))

    def _fit_layout(self) -> plots.Layout:
        observations, parameters = self._engine.observations, self._engine.parameters
        rows = plots.shown_rows(len(observations))
        fitted, paths = self._bands(rows)
        # An intercept alone is the fit, on the scale of its link.
        if self._engine.parts["mu"].predictor.coefficients == ("mu_intercept",):
            paths.pop("mu_intercept", None)
        layout = plots.fit_layout(observations, rows, fitted, paths)
        prior = (
            None if parameters.changes.is_counted else parameters.changes.log_count(parameters.n)
        )
        return regime_layout(layout, self.regimes(), None if prior is None else np.exp(prior[1:]))
