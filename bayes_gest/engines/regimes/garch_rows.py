"""Regimes with GARCH errors and no states, in data of any shape.

The errors are then known, and each series has its own variance from its first row on. The
replicates of a time pass on the weighted mean of their squares, and a censored row its limit's.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.data import Table
from bayes_gest.draws import each_draw
from bayes_gest.engines.regimes.linear import GarchRegimes
from bayes_gest.engines.switching.forward import EmitRow
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.regimes.layout import IS_FIRST, SERIES
from bayes_gest.ops.states import PROPAGATE
from bayes_gest.processes.switching.filter_steps import REPEAT
from bayes_gest.processes.switching.layout import Timeline
from bayes_gest.structure import OneStep, Paths


class GarchRowRegimes(GarchRegimes):
    """Its recursion runs over *cells*: every time of the first series, then of the next."""

    @cached_property
    def _cells(self) -> Array:
        """Each row's cell, (n,)."""
        table = self.observations.table
        return np.asarray(table.groups.codes * len(table.axis) + table.steps)

    @cached_property
    def _has_started(self) -> Array:
        """Mark the times (series, times) after the first row of each series."""
        table = self.observations.table
        first_rows = np.unique(table.groups.codes, return_index=True)[1]
        return np.asarray(np.arange(len(table.axis)) > table.steps[first_rows, None])

    @property
    def row_marks(self) -> Array:
        marks = super().row_marks
        marks[:, SERIES] = self.observations.table.groups.codes
        marks[:, IS_FIRST] = ~self._has_started.ravel()[self._cells]
        return marks

    def _recursion(self, values: Values, errors: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return each cell's variance and mean square, from the errors at the observed rows."""
        rows = self.observations.rows
        cells = self._cells[rows]
        series, times = self._has_started.shape
        weights = np.broadcast_to(self.response.weights_at(rows), len(rows))
        totals = np.bincount(cells, weights, series * times)
        shares = hold("", weights / totals[cells]) * errors**2
        if is_symbolic(shares):
            squares = pt.zeros(len(totals))[hold("", cells)].inc(shares)
        else:
            squares = np.bincount(cells, shares, len(totals))
        cell_times = np.tile(np.arange(times), series)
        timeline = Timeline(self.parameters, values, cell_times, cell_times, hold)
        omega, alpha, beta = (timeline[name] for name in ("omega", "alpha", "beta"))
        before = hold("", np.roll(np.arange(len(totals)), 1))
        has_started = hold("", 1.0 * self._has_started.ravel())
        # Given the squares the recursion is linear. A missing square is expected to be h.
        at_rest = omega / (1 - alpha - beta)
        added = has_started * (omega + alpha * squares[before]) + (1 - has_started) * at_rest
        kept = has_started * (beta + alpha * hold("", 1.0 * np.roll(totals == 0, 1)))
        leaving = kept[hold("", np.roll(np.arange(len(totals)), -1))]
        variances = PROPAGATE.run(leaving[:, None, None], added[:, None])[:, 0]
        return variances, squares + hold("", 1.0 * (totals == 0)) * variances

    def _volatility(self, values: Values, errors: Tensor, hold: Hold = keep) -> Tensor:
        """Return the standard deviations (n,), from each row's error."""
        observed = errors[hold("", self.observations.rows)]
        variances, _ = self._recursion(values, observed, hold)
        return variances[hold("", self._cells)] ** 0.5

    def _noise_sd(self, timeline: Timeline, y: Tensor, system: LinearSystem) -> Tensor:
        return self._volatility(timeline.values, self.steps.at_rows(y)[:, 0])[:, None]

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        mu = self.offset(self.timeline(values, hold), hold)[:, 0]
        sd = self._volatility(values, y[:, 0] - mu, hold)
        predictors = {"mu": mu, "sigma": namespace(sd).log(sd)}
        if not is_symbolic(sd):
            return self.response.log_density(predictors)
        y = pt.as_tensor(y)[:, 0]
        density = self.response.graph(predictors, hold, y)
        return pt.zeros_like(y)[hold("", self.response.rows)].set(density)

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        predictors = {"mu": paths["mu"], "sigma": np.log(paths["volatility"])}
        return np.asarray(self.response.at(slice(first, None)).log_density(predictors))

    def density_by_time(self, draws: Draws) -> Array:
        return self.one_step_density(draws)

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self.one_step(draws)

    def interventions(self, draws: Draws) -> None:
        """Return none: a limit or a weight leaves them inexact."""

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        later = self.on(future)
        first = len(self.observations)
        rows = self.observations.rows

        def last_time(values: Values) -> Array:
            errors = self.observations.values - self.offset(self.timeline(values))
            variances, squares = self._recursion(values, errors[rows, 0], keep)
            return np.array([squares, variances]).reshape(2, *self._has_started.shape)[..., -1]

        # A new series borrows another's memory, which it drops at its first row.
        series = np.zeros(len(future.groups.labels), np.int64)
        series[future.groups.codes[:first]] = self.observations.table.groups.codes
        return later.run_regimes(draws, rng, first, memory=each_draw(last_time, draws)[..., series])

    def emitter(self, rng: Rng, memory: Array | None = None) -> EmitRow:
        codes = self.observations.table.groups.codes
        series = len(self._has_started)
        square, variance = np.zeros((2, 1, series)) if memory is None else memory.swapaxes(0, 1)
        seen = np.zeros(series)

        def emit(step: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            nonlocal square, variance
            if self.steps.kind[step] != REPEAT:
                has_started = self._has_started[:, self.steps.time[step]]
                following = self._next_variance(current, (square, variance))
                variance = np.where(has_started, following, self._next_variance(current, None))
                # A series has an error at this time even if it has no row.
                square = variance * rng.standard_normal(variance.shape) ** 2
                seen[:] = 0
            row = self.steps.row[step]
            unit = codes[row]
            sd = np.sqrt(variance[:, unit, None])
            y = mu + sd * rng.standard_normal(mu.shape)
            if not self.steps.is_blank[step]:
                seen[unit] += 1
                error = (self.mu.predictor.as_recorded(y, row) - mu)[:, 0]
                square[:, unit] += (error**2 - square[:, unit]) / seen[unit]
            return y, {"mu": mu, "volatility": sd}

        return emit
