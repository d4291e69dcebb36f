"""A forecast as a tidy table: of each row or of sums, and on the response's own scale too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arguments import flag
from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.draws import distinct
from bayes_gest.results.forecasting import precision
from bayes_gest.results.forecasting.forecasts import read_quantiles
from bayes_gest.results.forecasting.predictive import (
    PATHS,
    Forecaster,
    Method,
    Predictive,
    Simulated,
    conditional_moments,
    predict,
    settled_moments,
    simulate,
    tabulate,
)
from bayes_gest.results.forecasting.sums import Sums
from bayes_gest.results.forecasting.totals import is_additive, undo_response
from bayes_gest.results.questions.effects import read_by
from bayes_gest.results.questions.own_scale import has_mean
from bayes_gest.structure.forecasting.emissions import Emission, UncheckedNormal
from bayes_gest.terms.expressions import Evaluator, Expression, undo
from bayes_gest.terms.transforms import untransformed

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_REACH = 4.5
"""A pole so many standard deviations away is crossed by three draws in a million."""


class TableOptions(NamedTuple):
    """The user's choices for a forecast's table. ``by`` is None for no sum over series."""

    levels: Array
    by: list[str] | None
    cumulative: bool
    long: bool

    @classmethod
    def read(cls, quantiles: Any, by: Any, cumulative: Any, long: Any) -> "TableOptions":
        """Check them."""
        columns = None if by is None else read_by(by)
        levels = read_quantiles(quantiles)
        return cls(levels, columns, flag(cumulative, "cumulative"), flag(long, "long"))


@dataclass(frozen=True, eq=False)
class Tabulation:
    """A forecast of some responses at the rows of ``future`` from ``first``.

    ``settling_rng`` is independent of the user's seed, as `settled_moments` needs.
    """

    forecaster: Forecaster
    responses: Sequence[Expression]
    future: Table
    first: int
    rng: Rng
    settling_rng: Rng

    def table(self, options: TableOptions) -> pd.DataFrame:
        """Return what `forecast_table` does."""
        if options.by is None and not options.cumulative:
            table = self._of_rows(options.levels)
        else:
            table = self._of_sums(options)
        return _lengthened(table, options.levels) if options.long else table

    def _tabulate(
        self,
        forecast: Predictive,
        forecaster: Forecaster,
        index: pd.Index,
        names: Sequence[str],
        levels: Array,
    ) -> pd.DataFrame:
        moments = settled_moments(forecast, forecaster, self.settling_rng)
        return tabulate(forecast, moments, index, names, levels)

    def _of_rows(self, levels: Array) -> pd.DataFrame:
        """Tabulate each response as it is written, and then the column behind each."""
        index = self.future.index[self.first :]
        names = [response.text for response in self.responses]
        forecast = self.forecaster(predict, self.rng, PATHS)
        tables = [self._tabulate(forecast, self.forecaster, index, names, levels)]
        for series, response in enumerate(self.responses):
            found = untransformed(
                response, self.future, forecast.responses[:1, :, series], self.first
            )
            if found is not None and found[0] not in names:
                names.append(found[0])
                tables.append(self._of_column(forecast, series, levels, tables[0]))
        return pd.concat(tables, ignore_index=True)

    def _of_column(
        self, written: Predictive, series: int, levels: Array, written_table: pd.DataFrame
    ) -> pd.DataFrame:
        """Tabulate the column behind one response."""
        response = self.responses[series]
        inverse = self._inverse(response)

        def undone(forecast: Predictive) -> Predictive:
            parts = [self._undone(part, series) for part in forecast.parts]
            return Predictive(parts, forecast.unknown)

        def forecaster(method: Method, rng: Rng, paths: int) -> Predictive:
            # Each value of a growth rate's column needs the whole path before it.
            return undone(self.forecaster(method if inverse else simulate, rng, paths))

        of_columns = undone(written) if inverse else forecaster(simulate, self.rng, PATHS)
        index = self.future.index[self.first :]
        table = self._tabulate(of_columns, forecaster, index, response.unlagged_columns, levels)
        if inverse is None:
            return table
        # Where the inverse is monotone, the quantiles are those of the response, and as exact.
        columns = _quantile_columns(levels)
        with np.errstate(invalid="ignore"):
            steps = np.diff(inverse(np.sort(written.responses[..., series], axis=0)), axis=0)
        rises = ~(steps < 0).any(axis=0)
        falls = ~(steps > 0).any(axis=0) & ~rises
        quantiles = (
            written_table.loc[written_table["series"] == response.text, columns].to_numpy().T
        )
        if falls.any():
            quantiles = np.where(falls, written.quantiles(1 - levels)[..., series], quantiles)
        is_exact = (rises | falls) & table[columns[0]].notna().to_numpy()
        exact = np.where(is_exact, inverse(quantiles), table[columns].to_numpy().T)
        return table.assign(**dict(zip(columns, exact, strict=True)))

    def _inverse(self, response: Expression) -> Callable[[Array], Array] | None:
        """Return what takes a response's values (S, rows) to its column's, if it reads no other."""
        column = response.columns[0]
        if response.lags() != {(column, 0)}:
            return None
        known = partial(Evaluator(self.future).values, rows=np.arange(self.first, len(self.future)))
        observed = self.future.numbers(column)

        @np.errstate(all="ignore")
        def inverse(values: Array) -> Array:
            return np.asarray(undo(response, column, values, known, observed))

        return inverse

    def _undone(self, part: Simulated, series: int, *, is_summed: bool = False) -> Simulated:
        """Return one response's draws (N, rows, 1) on its own scale, with their moments."""
        response = self.responses[series]
        written = part.responses[..., series]
        draws = undo_response(response, self.future, written, self.first)[1][..., None]
        emission = part.emission
        if emission is not None:
            parameters = {
                name: np.broadcast_to(x, part.responses.shape)[..., series]
                for name, x in emission.parameters.items()
            }
            emission = emission._replace(parameters=distinct(parameters))

        def last_step(values: Array) -> Array:
            return undo_response(response, self.future, values, self.first)[1]

        inverse = self._inverse(response)

        def moments() -> tuple[Array, Array]:
            is_normal = emission is not None and isinstance(emission.distribution, UncheckedNormal)
            if emission is not None and is_normal and inverse and not is_summed:
                mean, variance = _normal_moments(emission, inverse)
                spread = partial(np.broadcast_to, shape=draws.shape)
                return spread(mean[..., None]), spread(variance[..., None])
            exists = emission is None or has_mean(emission, last_step)
            return draws if exists else np.full(draws.shape, np.inf), np.zeros(draws.shape)

        return Simulated(draws, None, part.starts, moments=moments)

    def _addends(self, is_across_responses: bool) -> dict[str, tuple[int, bool]]:
        """Name what can be summed: each is a response's place, and whether it must be undone."""
        addends = {}
        probe = np.ones((1, len(self.future) - self.first))
        for series, response in enumerate(self.responses):
            own_name = undo_response(response, self.future, probe, self.first)[0].text
            is_written = is_additive(response) or own_name == response.text
            if is_written:
                addends[response.text] = series, False
            if not (is_written and is_across_responses):
                addends.setdefault(own_name, (series, True))
        return addends

    def _of_sums(self, options: TableOptions) -> pd.DataFrame:
        """Tabulate sums along each path."""
        by = options.by
        is_across_responses = len(self.responses) > 1 and by is not None and "series" not in by
        if by is not None and "series" not in self.future.covariates:
            by = [name for name in by if name != "series"]
        sums = Sums.of(self.future, self.first, by, is_cumulative=options.cumulative)
        addends = self._addends(is_across_responses)

        def addend(part: Simulated, series: int, is_undone: bool) -> list[Array]:
            """Return its draws, means and variances, each (N, rows, 1)."""
            if is_undone:
                undone = self._undone(part, series, is_summed=True)
                return [undone.responses, *conditional_moments(undone)]
            return [x[..., [series]] for x in (part.responses, *conditional_moments(part))]

        @np.errstate(invalid="ignore", over="ignore")
        def summed(part: Simulated) -> Simulated:
            by_addend = [addend(part, *place) for place in addends.values()]
            draws, means, variances = (
                sums.add(np.concatenate(arrays, axis=-1)) for arrays in zip(*by_addend, strict=True)
            )
            if is_across_responses:
                draws, means, variances = (
                    x.sum(axis=-1, keepdims=True) for x in (draws, means, variances)
                )
            return _with_spread_of_draws(draws, means, variances, part.starts)

        def forecaster(method: Method, rng: Rng, paths: int) -> Predictive:
            forecast = self.forecaster(simulate, rng, paths)
            unknown = forecast.unknown
            if unknown is not None:
                unknown = sums.add(unknown[None, :, None] * 1.0)[0, :, 0] > 0
            return Predictive(list(map(summed, forecast.parts)), unknown)

        names = [" + ".join(addends)] if is_across_responses else list(addends)
        forecast = forecaster(simulate, self.rng, precision.SETTLING_PATHS)
        return self._tabulate(forecast, forecaster, sums.index, names, options.levels)


def _with_spread_of_draws(draws: Array, means: Array, variances: Array, starts: Array) -> Simulated:
    """Return sums whose mean is that of their terms' means, so that a table adds up.

    Responses that feed back are correlated with later means, so only the draws give the spread.
    The terms' variances say whether it exists.
    """

    @np.errstate(invalid="ignore", over="ignore")
    def moments() -> tuple[Array, Array]:
        centre = means.mean(axis=0)
        excess = (draws - centre) ** 2 - (means - centre) ** 2
        return means, np.where(np.isfinite(variances), excess, np.inf)

    return Simulated(draws, None, starts, moments=moments)


@np.errstate(invalid="ignore", over="ignore")
def _normal_moments(emission: Emission, inverse: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the mean and the variance of a function of normals, by Gauss-Hermite quadrature.

    They are infinite where it has a pole within reach, as the inverse of ``1 / y`` has at 0.
    """
    mu = emission.parameters["mu"]
    sigma = emission.parameters["sigma"]
    median = inverse(mu)
    first = np.zeros(median.shape)
    second = np.zeros(median.shape)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        deviation = inverse(mu + sigma * node) - median
        first += weight * deviation
        second += weight * deviation**2
    below, above = (np.sign(inverse(mu + sigma * z) - median) for z in (-_REACH, _REACH))
    has_pole = below * above > 0
    variance = np.maximum(second - first**2, 0.0)
    return np.where(has_pole, np.inf, median + first), np.where(has_pole, np.inf, variance)


def _quantile_columns(levels: Array) -> list[str]:
    return [f"{100 * level:g}%" for level in levels]


def _lengthened(table: pd.DataFrame, levels: Array) -> pd.DataFrame:
    """Return a row for each quantile of each row."""
    labels = table.loc[:, :"series"]
    long = labels.iloc[np.repeat(np.arange(len(table)), len(levels))].reset_index(drop=True)
    values = table[_quantile_columns(levels)].to_numpy().ravel()
    return long.assign(quantile=np.tile(levels, len(table)), value=values)
