"""What `anomalies` returns and plots, in the order of the data."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arguments import choice, whole_number
from bayes_gest.arrays import Array
from bayes_gest.errors import DataWarning, NumericalError, warn
from bayes_gest.results.checking.anomalies import (
    Search,
    count_sides,
    search_in_hindsight,
    warn_of_starts,
)
from bayes_gest.results.checking.monitoring import baseline_rows, learn_baseline, monitor
from bayes_gest.results.checking.quantiles import quantiles
from bayes_gest.results.checking.subject import Subject
from bayes_gest.results.checking.sweeping import is_high, tail_probability
from bayes_gest.results.scoring import warn_if_inexact


class Alarms:
    """The verdict on each response from row ``first`` on. The arrays are (n, p), NaN before it."""

    def __init__(
        self, subject: Subject, search: Search, level: float, side: str, first: int
    ) -> None:
        self.observations = subject.observations
        self.search = search
        self.level = level
        self.side = side
        self.first = first
        self._places = np.argsort(search.order)
        self.is_judged = np.zeros(self.observations.values.shape, bool)
        self.is_judged[first:] = True
        tests = search.sweep.tests
        tested = self._in_data(search.sweep.values)
        self.observed = np.where(np.isnan(tested), self.observations.values, tested)
        self.expected = self._in_data(tests.mean)
        self.tail = self._in_data(tail_probability(tests, side))
        self.smaller_tail = self._in_data(tail_probability(tests))
        self.is_high = is_high(tests)[self._places]
        self.flagged = self.tail <= search.cutoff
        self._quantiles: dict[float, tuple[Array, Array]] = {}

    def _in_data(self, values: Array) -> Array:
        return np.where(self.is_judged, values[self._places], np.nan)

    def thresholds(self, cells: Array) -> Array:
        """Return the values (2, n, p) beyond which the marked cells are anomalies."""
        return self._limits(self.search.cutoff, cells)

    def _limits(self, tail: float, cells: Array) -> Array:
        """Return the limits (2, n, p) with this probability beyond each. One side has only one."""
        cells = cells & self.is_judged
        lower, upper = np.multiply.outer([-np.inf, np.inf], np.where(cells, 1.0, np.nan))
        if self.side != "upper":
            lower = self._quantile(tail, cells)
        if self.side != "lower":
            upper = self._quantile(1 - tail, cells)
        return np.where(np.isnan(lower) | np.isnan(upper), np.nan, [lower, upper])

    def _quantile(self, probability: float, cells: Array) -> Array:
        """Find a quantile at the marked cells, each with what was set aside when it was tested."""
        nothing = np.full(cells.shape, np.nan), np.zeros(cells.shape, bool)
        found, is_found = self._quantiles.setdefault(probability, nothing)
        order = self.search.order
        positions = np.arange(cells.size).reshape(cells.shape)
        for stop, aside, stand_ins in self.search.sweep.stages:
            wanted = (cells & ~is_found)[order] & (positions < stop)
            if wanted.any():
                predictive = self.search.prober.predictive(aside, stand_ins)
                is_new = wanted[self._places]
                found[is_new] = quantiles(predictive, probability, wanted)[self._places][is_new]
                is_found |= is_new
        return np.where(cells, found, np.nan)

    def table(self, *, every: bool) -> pd.DataFrame:
        """List the anomalies, or ``every`` time that is judged."""
        cells = self.is_judged if every else self.flagged
        lower, upper = self._limits(self.level / count_sides(self.side), cells)
        columns = {"observed": self.observed, "expected": self.expected}
        columns |= {"lower": lower, "upper": upper, "tail_probability": self.tail}
        if every:
            lower, upper = self.thresholds(cells)
            columns |= {"lower_threshold": lower, "upper_threshold": upper, "anomaly": self.flagged}
        rows, series = np.nonzero(cells)
        index = self.observations.table.index[rows]
        table = pd.DataFrame({name: values[cells] for name, values in columns.items()}, index)
        names = self.observations.names
        if len(names) == 1:
            return table
        return table.set_index(pd.Index(np.array(names)[series], name="series"), append=True)


def find_alarms(
    subject: Subject, cache: dict[Any, Any], level: Any, longest: Any, baseline: Any, side: Any
) -> Alarms:
    """Test a result's observations, or recall from its ``cache`` having done so."""
    if not (isinstance(level, Real) and 0 < float(level) < 0.5):
        raise ValueError(
            f"`level` is the share of false alarms to allow, above 0 and below 0.5, not {level!r}."
        )
    level = float(level)
    longest = None if longest is None else whole_number(longest, "longest")
    choice(side, "side", ("both", "upper", "lower"))
    first = 0 if baseline is None else baseline_rows(subject.observations.table, baseline)
    key = level, longest, first, side
    if key not in cache:
        if first and (first, longest) not in cache:
            cache[first, longest] = learn_baseline(subject, first, longest)
        if first:
            search = monitor(cache[first, longest], level, side, longest)
        else:
            search = search_in_hindsight(subject, level, side, longest)
        if search.sweep.failure is not None:
            raise NumericalError(search.prober.explain_failure(search.sweep.failure))
        cache[key] = Alarms(subject, search, level, side, first)
    alarms: Alarms = cache[key]
    for member in alarms.search.prober.members:
        warn_if_inexact(member.resolved)
    _warn_of_changes(alarms.search, is_monitored=bool(first))
    if not first:
        warn_of_starts(alarms.search)
    return alarms


def _warn_of_changes(search: Search, *, is_monitored: bool) -> None:
    if search.sweep.changes:
        starts = ", and from ".join(map(search.prober.table.label, search.sweep.changes[:3]))
        remedy = " and end the baseline after it" if is_monitored else ""
        warn(
            f"From {starts}, the response stays unusual for more than {search.longest} times. That "
            "is taken as a lasting change, which the model follows as well as it can. Give the "
            f"formula a step() there{remedy}, or raise `longest` if it is one long outbreak.",
            DataWarning,
        )
