"""One-step predictive distributions of a series in which some observations are set aside.

A filter gives its distribution function only at the observed value. So a quantile is found by
putting other values in that one's place.
"""

import copy
from bisect import bisect_left
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtri

from bayes_gest.data import Table
from bayes_gest.draws import take
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.results.checking.plausible import plausible_values
from bayes_gest.results.checking.residuals import mix_one_step
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised, Source
from bayes_gest.structure import OneStep, Resolved
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.transforms import with_response

type Cell = tuple[int, int]
"""A row of the table, and a response."""

_DRAWS = 60
_ROUGH_DRAWS = 16
_MOST_PROBES = 40
_CLOSE = 0.002
"""A quantile is found when its normal score is this near."""


def _with_responses(
    responses: Sequence[Expression], table: Table, values: Mapping[Cell, float]
) -> Table:
    for (row, series), value in values.items():
        table = with_response(responses[series], table, row, value)
    return table


def _is_all_censored(table: Table) -> bool:
    """Tell whether no exact value is left, without which no engine takes a table."""
    if table.sides is None:
        return False
    return bool(table.sides[~np.isnan(table.numbers(table.responses[0]))].all())


def _with_starts(source: Source, sample: Sample, count: int) -> Sample:
    """Add draws of the diffuse states' starting values, and ``count`` of them to a lone value."""
    engine = source.engine
    rng = source.rng("starts")
    if len(sample) == 1 and not engine.scored[engine.observations.rows].all():
        sample = Sample.repeat(take(sample.draws, 0), count)
    given = sample
    if isinstance(source, Maximised) and engine.response is not None:
        # Each other value of the parameters would need its own sample of the states.
        given = Sample.repeat(source.maximum.values, len(sample))
    starts = given.collect(lambda draws: engine.starts(draws, rng), engine.observations.values.size)
    return Sample({**sample.draws, **starts}, sample.chains, sample.labels)


class Prober:
    """Filters the rows of ``table`` at the parameters of a result that may not have seen them all.

    Where it can, it is given the diffuse states' starting values. The first observations are then
    tested too, and one that is wrong does not make its season look wrong ever after.
    """

    def __init__(self, source: Source, table: Table, *, is_rough: bool = False) -> None:
        engine = source.engine
        draws = _ROUGH_DRAWS if is_rough else _DRAWS
        if isinstance(source, Maximised):
            sample = plausible_values(source, draws)
        else:
            sample = source.sample.at_most(draws)
        self.has_starts = bool(engine.count_starts())
        if self.has_starts:
            sample = _with_starts(source, sample, draws)
        # Anomalies can make a filter's check very slow. A panel's also chooses what it can afford.
        is_checked = not is_rough or not table.is_series
        self.resolved = engine.resolved(sample.draws) if is_checked else Resolved(engine)
        self.sample = sample.at_most(self.resolved.most_draws)
        self._set_table(table)

    def on(self, table: Table) -> "Prober":
        """Return a prober of other rows, at the same parameters."""
        prober = copy.copy(self)
        prober._set_table(table)
        return prober

    def _set_table(self, table: Table) -> None:
        self.table = table
        engine = self.resolved.engine.on(table)
        self.values = engine.observations.values
        self._responses = engine.parts["mu"].predictor.responses
        self.is_whole = bool(engine.has_mass[engine.observations.rows].all())
        self.is_whole &= not np.any(self.values % 1 > 0)
        # A lag of a missing response would leave the next time untested.
        self._needs_stand_ins = any(
            part.predictor.design.has_feedback for part in engine.parts.values()
        )
        self._needs_stand_ins |= any(
            lag for response in self._responses for _, lag in response.lags()
        )
        self._predictives: dict[tuple[Cell, ...], OneStep] = {}
        self.failures: dict[tuple[Cell, ...], NumericalError] = {}

    def table_with(self, values: Mapping[Cell, float]) -> Table:
        """Return the table with other responses, or none, in some cells."""
        return _with_responses(self._responses, self.table, values)

    def _table_without(self, cells: tuple[Cell, ...]) -> Table:
        table = self.table_with(dict.fromkeys(cells, np.nan))
        if not (self._needs_stand_ins or _is_all_censored(table)):
            return table
        means = {cell: self.predictive(cells[:i]).mean[cell] for i, cell in enumerate(cells)}
        rounded = {k: np.round(mean) if self.is_whole else mean for k, mean in means.items()}
        return self.table_with(rounded)

    def _filter(self, table: Table) -> OneStep:
        engine = self.resolved.engine.on(table)
        known = ~np.isnan(engine.observations.values) if self.has_starts else None
        return mix_one_step(engine, self.sample, known)

    def predictive(self, aside: tuple[Cell, ...]) -> OneStep:
        """Return the distributions (n, p), with some observations, in order, set aside."""
        if aside not in self._predictives:
            table = self._table_without(aside)
            try:
                self._predictives[aside] = self._filter(table)
            except NumericalError as error:
                self._predictives[aside] = self._until_failure(table)
                self.failures[aside] = error
        return self._predictives[aside]

    def _head(self, table: Table, rows: int) -> Table:
        keeps_length = not table.is_series or self.resolved.engine.breaks != ()
        return table.hiding(rows) if keeps_length else table.head(rows)

    def _until_failure(self, table: Table) -> OneStep:
        """Filter as far as can be: an anomaly that is not yet set aside can blow a recursion up.

        The later rows get a distribution function of one half, which is never an anomaly.
        """

        def fails(rows: int) -> bool:
            try:
                self._filter(self._head(table, rows))
            except NumericalError:
                return True
            return False

        rows = bisect_left(range(1, len(table) + 1), True, key=fails)
        fields = np.where(np.isnan(self.values), np.nan, np.full((4, 1, 1), 0.5))
        if rows:
            fields[:, :rows] = np.array(self._filter(self._head(table, rows)))[:, :rows]
        return OneStep(*fields)

    def quantile(self, aside: tuple[Cell, ...], cell: Cell, probability: float) -> float:
        """Return a quantile at one cell, by the secant method on the normal score, in a bracket."""
        predictive = self.predictive(aside)
        table = self._table_without(aside)
        observed = self.values[:, cell[1]]
        table = self._head(table, cell[0] + 1)
        median = np.nanquantile(observed, 0.5, method="lower")
        centre = predictive.mean[cell] if np.isfinite(predictive.mean[cell]) else median
        data_range = np.nanmax(observed) - np.nanmin(observed) or 1.0
        slope = (
            np.sqrt(predictive.variance[cell])
            if 0 < predictive.variance[cell] < data_range**2
            else data_range / 4
        )
        target = ndtri(probability)
        low = -np.inf
        high = np.inf
        y = centre + slope * target
        previous = None
        if np.nanmin(observed) >= 0:
            y = max(y, 0.0)
        for _ in range(_MOST_PROBES):
            y = float(np.clip(np.round(y), low + 1, high - 1) if self.is_whole else y)
            try:
                probed = self._filter(_with_responses(self._responses, table, {cell: y}))
                below = probed.cdf_below[cell]
                cdf = probed.cdf[cell]
            except DataError:  # outside the family's support
                below = cdf = float(y > median)
            score = ndtri(np.clip((below + cdf) / 2, 0, 1))
            if below < probability <= cdf or (below == cdf and abs(score - target) < _CLOSE):
                return y
            if cdf < probability:
                low = y
            else:
                high = y
            if high - low <= (1 if self.is_whole else 1e-9 * slope):
                break
            if np.isfinite(score):
                if previous is not None and (y - previous[0]) * (score - previous[1]) > 0:
                    slope = (y - previous[0]) / (score - previous[1])
                previous = (y, score)
                y = y + slope * (target - score)
            else:
                y = centre if low < centre < high else y - np.sign(score) * slope
            if not low < y < high:
                y = (low + high) / 2
        return float(high if np.isfinite(high) else np.nan)
