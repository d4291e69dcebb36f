"""A maximum likelihood estimate, and what can be done with it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import Seed, flag, whole_number
from bayes_gest.arrays import Array, Draws
from bayes_gest.data.limits import MAX_DRAWS
from bayes_gest.draws import count_draws
from bayes_gest.errors import NumericalError
from bayes_gest.inference.profile import profile_table
from bayes_gest.inference.records import Maximum
from bayes_gest.progress import shows_progress
from bayes_gest.results import plots
from bayes_gest.results.checking.dependence import serial_tests
from bayes_gest.results.finite import finite, finite_paths
from bayes_gest.results.information import Information, information
from bayes_gest.results.labelled import chosen_paths, distinct_names, labelled_size, to_dataset
from bayes_gest.results.protocol import StatedModel
from bayes_gest.results.result import CHECKING_DRAWS, Result
from bayes_gest.results.sample import Sample
from bayes_gest.results.scoring import warn_if_inexact
from bayes_gest.results.source import Maximised, derived_elements, element
from bayes_gest.settings import own_settings
from bayes_gest.structure import Engine, Paths

_FORECAST_DRAWS = 4000


class Estimate(Result):
    """The parameters that maximise a model's likelihood, as ``model.mle()`` returns them.

    States, residuals and forecasts take the estimates as known.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
    >>> round(estimate.params["sigma"]), round(estimate.log_likelihood, 2)
    (123, -632.55)
    >>> estimate.states()["mu_se"].dims
    ('time',)
    >>> estimate.forecast(5, draws=100)["flow"].shape
    (1, 100, 5)
    """

    source: Maximised

    def __init__(self, model: StatedModel, maximum: Maximum) -> None:
        quantities: dict[str, Any] = {**maximum.values, "log_likelihood": maximum.log_likelihood}
        for name, value in quantities.items():
            if not np.isfinite(value).all():
                raise NumericalError(f"The optimiser ended where `{name}` is not finite.")
        super().__init__(Maximised(model, maximum))

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter by name, fixed ones too: a float, or an array if it has dimensions."""
        values = {name: self.source.maximum.values[name] for name in self._engine.parameters}
        return {k: np.array(v) if np.ndim(v) else float(v) for k, v in values.items()}

    @property
    def log_likelihood(self) -> float:
        """The maximum of the log-likelihood, with the states integrated out."""
        return float(self.source.maximum.log_likelihood)

    @property
    def aic(self) -> float:
        """-2 log-likelihood + 2 k, for k free static parameters and starting values.

        The starting values of diffuse states are maximised over here, where `log_likelihood`
        integrates them out. So an effect costs the same as a state and as a coefficient.
        """
        return self._information.aic

    @property
    def bic(self) -> float:
        """As `aic`, with a penalty of k log n for n observed times."""
        return self._information.bic

    @cached_property
    @own_settings()
    @shows_progress
    def _information(self) -> Information:
        return information(self.source, self._engine.observations.rows)

    @property
    def monte_carlo_error(self) -> float:
        """The standard error of `log_likelihood` under ``"importance"``; otherwise 0."""
        return float(self.source.maximum.monte_carlo_error)

    @cached_property
    @shows_progress
    def edf(self) -> float:
        """The effective degrees of freedom: the smoother's trace, plus the fixed parameters."""
        if self.source.maximum.edf is not None:
            return self.source.maximum.edf
        return self._engine.edf(self.source.maximum.values)

    @property
    def deviance(self) -> float:
        """-2 log p(y | smoothed states), the global deviance of gamlss."""
        value = self._engine.conditional_density(self._sample.draws, self._smoothed[0]).sum()
        if not np.isfinite(value):
            raise NumericalError("The smoothed states fit exactly, so the deviance is not finite.")
        return -2 * float(value)

    @property
    def conditional_aic(self) -> float:
        """`deviance` + 2 `edf`. It flatters flexible states, so rank models by WAIC instead."""
        return self.deviance + 2 * self.edf

    @own_settings()
    @shows_progress
    def profile(
        self,
        names: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Return profile likelihood intervals, which need no assumption of a symmetric mode.

        Parameters
        ----------
        names : str or sequence of str, optional
            The parameters; by default every free one.
        level : float
            The coverage. An end that the likelihood does not bound is the edge of the range.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> list(estimate.profile("mu_rw_sd"))
        ['estimate', 'lower', 'upper']
        """
        engine = self._engine
        return profile_table(
            engine.parameters, engine.likelihoods, self.source.maximum, names, level
        )

    def summary(self) -> pd.DataFrame:
        """Return each free parameter's estimate, standard error and 95% interval.

        The last three columns are NaN for an estimate on the edge of its range, and for a
        quantity derived from the parameters.
        """
        maximum = self.source.maximum
        rows: dict[str, Array] = {}
        for item in (item for item in self._engine.parameters.free if item.is_listed):
            parts = [maximum.values, maximum.errors]
            table = np.stack([*(part[item.name] for part in parts), *maximum.intervals[item.name]])
            rows |= {label: element(table, index) for label, index in item.elements().items()}
        for label, value in derived_elements(self._engine, self._sample.draws).items():
            rows[label] = np.array([value[0], np.nan, np.nan, np.nan])
        columns = ["estimate", "se", "ci95_lb", "ci95_ub"]
        return pd.DataFrame(np.reshape(list(rows.values()), (-1, 4)), list(rows), columns)

    @shows_progress
    def states(
        self,
        names: str | Sequence[str] | None = None,
        filtered: bool = False,
        *,
        progressbar: bool | None = None,
    ) -> xr.Dataset:
        """Return the smoothed paths over ``time``, with standard errors as ``<path>_se``.

        Parameters
        ----------
        names : str or sequence of str, optional
            The paths or random effects to return; by default all.
        filtered : bool
            Give each time's mean from only the data up to it. A path is then NaN until those data
            determine it.
        """
        if flag(filtered, "filtered"):
            moments = self._filtering().means(self.source.maximum.values, self.source.rng("states"))
        else:
            moments = self._smoothed
        paths, errors = map(self.source.unknown.hidden, moments)
        paths = {name: paths[name] for name in chosen_paths(names, paths)}
        errors = {name: error for name, error in errors.items() if name in paths}
        index = self._engine.observations.table.index
        labelled_size(self._engine, paths)
        result = to_dataset(self._engine, None, paths, index)
        labels = distinct_names([f"{name}_se" for name in errors], paths, "_").values()
        labelled_errors = to_dataset(self._engine, None, errors, index).values() if errors else ()
        result = result.assign(dict(zip(labels, labelled_errors, strict=True)))
        return result.isel(draw=0, drop=True).copy(deep=True)

    @shows_progress
    def forecast(
        self,
        steps: int | None = None,
        data: Any = None,
        random_seed: Seed = None,
        draws: int = _FORECAST_DRAWS,
        *,
        approximate: bool = False,
        times: Any = None,
        progressbar: bool | None = None,
    ) -> xr.Dataset:
        """Draw the future at the estimates.

        Parameters
        ----------
        steps, data, random_seed, approximate, times
            As for `Fit.forecast`.
        draws : int
            How many paths to draw.

        Returns
        -------
        xarray.Dataset
            Each response under its own name, and the paths, over (chain, draw, time), in one chain.
        """
        sample = self._forecast_sample(whole_number(draws, "draws", most=MAX_DRAWS))
        forecast = self._draw_forecast(
            self.source.horizon(steps, times), data, random_seed, sample, approximate=approximate
        )
        return self._label_forecast(forecast)

    @shows_progress
    def serial_dependence(self, *, progressbar: bool | None = None) -> pd.DataFrame:
        """Test that every AR and MA coefficient of a `GLARMA` is 0.

        Returns
        -------
        pandas.DataFrame
            The rows ``likelihood ratio`` and ``Wald``, with ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GLARMA("cases ~ 1", bg.datasets.load("polio"), family="poisson", ma=[1, 2])
        >>> bool((model.mle().serial_dependence()["p_value"] < 0.001).all())
        True
        """
        return serial_tests(self._engine, self.source.maximum)

    def _forecast_sample(self, draws: int = _FORECAST_DRAWS) -> Sample:
        return Sample.repeat(self.source.maximum.values, draws)

    def _forecast_engine(self) -> Engine:
        if not self._engine.forecasts_from_filter:
            return self._engine
        # With no sampled states, the forecast starts from the filter's.
        warn_if_inexact(self.source.resolved)
        return self.source.resolved.engine

    @cached_property
    def _smoothed(self) -> tuple[Paths, Paths]:
        """The paths and their errors, with an axis of one draw, and stand-ins where unknown."""
        table = self._engine.observations.table
        smoothed = self.source.maximum.smoothed or self._engine.smooth(self.source.maximum.values)
        paths, errors = (
            finite_paths(
                self.source.unknown.filled({k: path[None] for k, path in part.items()}), table
            )
            for part in smoothed
        )
        return paths, errors

    def _headline(self) -> str:
        name = type(self.source.model).__name__
        method = self.source.maximum.method
        return f"{name} fitted to {self._span()} by maximum likelihood ({method})"

    def _remarks(self) -> list[str]:
        error = self.monte_carlo_error
        value = f"{self.log_likelihood:.3f}"
        if error:
            value += f" (Monte Carlo error {error:.2g})"
        try:
            return [f"Log-likelihood {value}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"]
        except NumericalError as reason:
            return [f"Log-likelihood {value}. {reason}"]

    def _bands(self, rows: Array | slice) -> plots.Bands:
        paths, errors = self._smoothed
        table = self._engine.observations.table
        fitted = finite(self._engine.fitted(self._sample.draws, paths), "The fit", table)
        new_data = self._new_data_band(paths, rows)
        # The fit has an error only where it is itself one of the paths.
        fitted_names = [
            name for name in errors if np.array_equal(paths[name].ravel(), fitted.ravel())
        ]
        unknown = self.source.unknown
        paths = unknown.hidden(paths)
        fitted = unknown.hidden_responses(fitted)
        bands = {
            name: plots.Band.around(path[0, rows], errors[name][0, rows] if name in errors else 0)
            for name, path in paths.items()
        }
        error = errors[fitted_names[0]].reshape(fitted.shape)[0, rows] if fitted_names else 0
        varying = {name: band for name, band in bands.items() if plots.varies(band.centre, 0)}
        mean = plots.Band.around(fitted[0, rows], error)
        data = new_data.widened(mean) if fitted_names else new_data
        if np.nanmin(new_data.lower) == 0:  # as for counts
            data = data._replace(lower=np.maximum(data.lower, 0))
        return plots.Bands(mean, data, varying)

    def _new_data_band(self, paths: Paths, rows: Array | slice) -> plots.Band:
        """Summarise new responses given the smoothed paths."""
        rng = self.source.rng("replicates")

        def draw(draws: Draws) -> dict[str, Array]:
            repeated = {k: np.repeat(path, count_draws(draws), axis=0) for k, path in paths.items()}
            return {"y": self._new_data(draws, repeated, rng)[:, rows]}

        sample = self._forecast_sample(CHECKING_DRAWS)
        return plots.Band.of(
            sample.collect(draw, self._engine.observations.values.size)["y"], (0, -1)
        )
