"""Reading the columns that a model needs: to build it, to forecast and to append rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.data import Layout, Table, read_table, with_future, with_rows
from bayes_gest.data.censored_rows import with_exact_ends
from bayes_gest.data.censoring import Censoring
from bayes_gest.data.time.step import MONDAY, Step
from bayes_gest.errors import DataError, DataWarning, warn
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.periods import calendar_period, check_periods, counted_periods
from bayes_gest.terms.shrunk.calendars import with_calendars
from bayes_gest.terms.shrunk.calls import Holidays


@dataclass(frozen=True)
class Inputs:
    """The formulas, of which the first has the response, and the columns that options name.

    ``others`` has, for each of those, how many steps back a forecast reads it.
    """

    formulas: Sequence[Formula]
    others: Mapping[str, float]
    layout: Layout | None = None
    """For a panel, as the user gave it."""
    censoring: Censoring | None = None
    weights: str | None = None
    """The column in which a 0 makes the response missing."""
    imputed: Sequence[str] = ()
    """The covariates that may be missing. Their own formulas are among the others."""
    is_binary: bool = False
    """Whether the response is a column that may hold two labels."""

    @property
    def lags(self) -> dict[str, float]:
        """The fewest steps back at which each column is read."""
        lags = dict(self.others)
        for name, lag in self._lagged_columns():
            lags[name] = min(lag, lags.get(name, np.inf))
        return lags | dict.fromkeys(self.imputed, 0)

    def read(self, data: Any, time: str | None, spacing: str) -> Table:
        """Read the data that a model is built on."""
        responses = [name for response in self.formulas[0].responses for name in response.columns]
        columns = [*(name for formula in self.formulas for name in formula.columns), *self.others]
        table = read_table(
            data,
            responses=responses,
            covariates=[name for name in dict.fromkeys(columns) if name not in responses],
            time=time,
            spacing=spacing,
            layout=self.layout,
            groupings=[name for formula in self.formulas for name in formula.groupings],
            labels={name for formula in self.formulas for name in formula.labels},
            amounts={name for formula in self.formulas for name in formula.amounts},
            suits=self._suits_step,
            censoring=self.censoring,
            imputed=self.imputed,
            is_binary=self.is_binary,
        )
        table = with_exact_ends(self._without_zero_weights(table))
        calls = [call for formula in self.formulas for call in formula.shrunk]
        return with_calendars(table, [call for call in calls if isinstance(call, Holidays)])

    def check(self, table: Table, checked: int = 0) -> Table:
        """Warn of periods that do not mean what they seem to, unless the first rows showed it."""
        if table.unit is None:
            check_periods(counted_periods(self.formulas), table.axis, checked)
        return table

    def future(self, table: Table, steps: Any, data: Any = None) -> Table:
        """Add the times of a forecast, and the covariates that it reads."""
        longer = with_future(table, steps, data, self.lags)
        axis = table.axis
        if (
            table.unit is None
            and axis.is_uneven
            and longer.axis.index[-1] == axis.future(steps)[-1]
        ):
            message = (
                f"The times in `{axis.name}` follow no pattern that could be found, so later ones "
                f"are a guess: steps of {axis.step}."
            )
            if axis.spacing == "rows":
                message += " Give the true times as the index of `data`."
            warn(message, DataWarning)
        self._check_lags(longer, len(table), len(axis))
        return self.check(longer, len(axis))

    def _check_lags(self, future: Table, first_row: int, first_step: int) -> None:
        """Refuse a lag of a future step that has no row, and warn of one before a series' start."""
        rows = np.arange(first_row, len(future))
        before_start = []
        for name, lag in sorted(set(self._lagged_columns()), key=lambda read: read[::-1]):
            if not lag or name in future.responses:
                continue
            has_past = future.before(rows, lag) >= 0
            if not has_past.all():
                before_start.append((int(rows[~has_past][0]), name))
            steps = future.steps[rows] - lag
            is_skipped = has_past & (steps >= first_step) & ~future.is_given(rows, lag)
            if is_skipped.any() and not future.is_time(name):
                place = int(is_skipped.argmax())
                raise DataError(
                    f"The forecast at {future.label(rows[place])} reads `{name}` at "
                    f"{future.axis.label(steps[place])}, but `data` has no row for that series "
                    "and time. Add one."
                )
        if before_start:
            row, name = min(before_start)
            warn(
                f"The forecast is NaN where a lag reaches before the first row of its series, as "
                f"that of `{name}` does at {future.label(row)}.",
                DataWarning,
            )

    def append(self, table: Table, rows: Any) -> Table:
        """Add observed rows."""
        longer = self._without_zero_weights(with_rows(table, rows))
        return self.check(with_exact_ends(longer), len(table.axis))

    def _without_zero_weights(self, table: Table) -> Table:
        """Hide the responses of weight 0, so that no default reads them."""
        if self.weights is None:
            return table
        return table.without(np.flatnonzero(table.numbers(self.weights) == 0))

    def _lagged_columns(self) -> list[tuple[str, int]]:
        """Return each column that an expression reads, with its lag."""
        expressions = [part for formula in self.formulas for part in formula.expressions]
        return [pair for expression in expressions for pair in expression.lags()]

    def _suits_step(self, step: Step) -> bool:
        """Tell whether a period or a lag is a day, a week or a year in such steps."""
        counts = [
            *counted_periods(self.formulas).values(),
            *(lag for _, lag in self._lagged_columns()),
        ]
        return any(calendar_period(count, step, pd.Timestamp(MONDAY)) for count in set(counts))
