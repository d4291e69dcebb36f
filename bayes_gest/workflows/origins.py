"""Fits to the leading rows of a series, and ArviZ's leave-future-out over them."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from bayes_gest.arrays import Array, Draws
from bayes_gest.errors import ConvergenceWarning, DataError, FormulaError, NumericalError
from bayes_gest.results import Fit, labelled
from bayes_gest.results.protocol import Model
from bayes_gest.results.updating import LEAST_DRAWS
from bayes_gest.workflows.sampling import seed_for


class Origins(az.SamplingWrapper):
    """Fits a model to its first rows as if the rest did not exist.

    An origin is the number of rows that have been seen. ``fits`` keeps what ArviZ asked for.
    """

    def __init__(self, model: Model, seed: int, options: Mapping[str, Any]) -> None:
        super().__init__(model)
        self.table = model.engine.observations.table
        self.seed, self.options = seed, options
        self.fits: dict[int, Fit] = {}
        self.unreliable: dict[int, list[str]] = {}
        self.report: Callable[[int], None] = lambda origin: None

    @contextmanager
    def at(self, origin: int) -> Iterator[None]:
        """Make errors name the origin."""
        try:
            yield
        except (DataError, FormulaError, NumericalError) as error:
            raise type(error)(
                f"The backtest failed with the data up to {self.table.axis.label(origin - 1)}. "
                f"{error} A later `start` gives each fit more data."
            ) from error

    def fit(self, origin: int) -> Fit:
        """Make the model afresh from the rows seen, and sample it."""
        seed = seed_for(self.seed, f"fit {origin}")
        with self.at(origin), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model = self.model.rebuilt(self.table.head(origin))
            fit = model.fit(**self.options, random_seed=seed, progressbar=False)
        if problems := fit._problems():
            self.unreliable[origin] = problems
        return fit

    def leave_future_out(self, start: int) -> az.ELPDData:
        """Score every time from ``start`` on, one step ahead, sampling again when ArviZ says."""
        # The fit to all the rows gives only `p`, the gap between fitting and predicting.
        whole = self._densities(self.fit(len(self.table)), start)
        if (draws := whole.sizes["chain"] * whole.sizes["draw"]) < LEAST_DRAWS:
            raise ValueError(f"A backtest needs {LEAST_DRAWS} draws in all, not {draws}.")
        padded = whole.pad(time=(start, 0)).assign_coords(time=self.table.axis.index)
        with warnings.catch_warnings():
            # Many refits cost time, but make the result more exact.
            warnings.filterwarnings("ignore", "LFO-CV triggered")
            result = az.lfo_cv(
                xr.DataTree.from_dict({"log_likelihood": padded.to_dataset(name="y")}),
                self,
                min_observations=start,
                forecast_horizon=1,
                pointwise=True,
            )
        # ArviZ counts every row, but a missing one has no score.
        scored = self.model.engine.scored[start:]
        elpd_i = result.elpd_i[scored]
        return replace(
            result,
            se=float(np.sqrt(elpd_i.size * elpd_i.values.var())),
            n_data_points=elpd_i.size,
            warning=False,
            elpd_i=elpd_i,
            p_lfo_i=result.p_lfo_i[scored],
            pareto_k=result.pareto_k[scored],
        )

    def sel_observations(self, idx: Array) -> tuple[int, int]:
        """Stand for both the rows seen and those left out by the origin."""
        return int(idx[0]), int(idx[0])

    def sample(self, modified_observed_data: int) -> int:
        """Fit at an origin."""
        self.report(modified_observed_data)
        self.fits[modified_observed_data] = self.fit(modified_observed_data)
        return modified_observed_data

    def get_inference_data(self, fitted_model: int) -> xr.DataTree:
        """Return the posterior, from which ArviZ takes the sampler's efficiency."""
        fit = self.fits[fitted_model]
        posterior = labelled.sampler_groups(fit._engine, fit._trace)["posterior"]
        # With no free parameter there is no efficiency, and ArviZ asks none of a single chain.
        posterior = posterior if posterior.data_vars else posterior.isel(chain=[0])
        return xr.DataTree.from_dict({"posterior": posterior})

    def log_likelihood__i(self, excluded_obs: int, idata__i: xr.DataTree) -> xr.DataArray:
        """Return the one-step densities of the rows after an origin, for its draws."""
        return self._densities(self.fits[excluded_obs], excluded_obs)

    def _densities(self, fit: Fit, start: int) -> xr.DataArray:
        with self.at(len(fit._engine.observations)):
            engine = fit.model.on(self.table).engine

        def density(draws: Draws) -> dict[str, Array]:
            values = engine.one_step_density({name: draws[name] for name in engine.parameters})
            return {"y": np.where(engine.scored, values, 0.0)[:, start:]}

        values = fit._sample.collect(density, engine.observations.values.size)["y"]
        return xr.DataArray(fit._sample.by_chain(values), dims=("chain", "draw", "time"))
