"""Find a place among the fitted rows for each row that is asked about.

Rows of one time, series and grouping share all that is latent, and so one row of a table: their
*anchor*. It is a fitted row where there is one, and otherwise a new row with no response. An asked
row may differ from its anchor in its covariates, so those are read from other tables, *sheets*.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, join
from bayes_gest.data.levels import Levels
from bayes_gest.data.limits import check_rows
from bayes_gest.data.reading.asked import AskedRows, has_response
from bayes_gest.data.reading.new_levels import future_labels, new_labels
from bayes_gest.data.reading.rows import distinct_times
from bayes_gest.data.table import Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import spell_time
from bayes_gest.errors import DataError

MAX_SHEET_ROWS = 100_000_000
"""The most rows, over all the sheets, that may be read for the sake of lags."""

_LACKING = -1


class Sheet(NamedTuple):
    """A table whose ``rows`` hold the covariates of the asked rows at some ``positions``.

    Each of its rows stands for one of the placed table's, which ``sources`` picks.
    """

    table: Table
    rows: Array
    positions: Array
    sources: Array | slice = slice(None)

    def keeping(self, is_kept: Array, positions: Array) -> "Sheet":
        """Keep some of the rows, and give them other positions."""
        return self._replace(rows=self.rows[is_kept], positions=positions[is_kept])


@dataclass(frozen=True, eq=False)
class Placed:
    """The fitted rows and the new anchors as one table, and the R asked rows.

    Attributes
    ----------
    table
        A new row among the fitted ones is not `present`, so that it lends them no lag.
    first
        The first row that is forecast.
    anchors : (R,)
    columns
        Every covariate at the asked rows.
    is_known
        Marks the rows of the table at which each covariate is more than a stand-in.
    origins : (N,) or None
        The step from which each row's series is forecast, if that is early for some in a panel.
    """

    table: Table
    first: int
    anchors: Array
    columns: Mapping[str, Column]
    is_known: Mapping[str, Array]
    origins: Array | None = None

    @classmethod
    def of_table(cls, table: Table, rows: Array) -> "Placed":
        """Ask about some of a table's own rows."""
        columns = {name: table.column(name)[rows] for name in table.covariates}
        return cls(table, len(table), rows, columns, dict.fromkeys(columns, table.present))

    def take(self, positions: Array) -> "Placed":
        """Keep some of the asked rows."""
        columns = {name: values[positions] for name, values in self.columns.items()}
        return replace(self, anchors=self.anchors[positions], columns=columns)

    def apart(self) -> Iterator[tuple[Array, "Placed"]]:
        """Split independent series by where their forecasts begin. Yield the asked rows of each.

        Series with no response begin at their own first rows, and so have no row before ``first``.
        """
        if self.origins is None:
            yield np.arange(len(self.anchors)), self
            return
        for origin in np.unique(self.origins[self.anchors]):
            rows = np.flatnonzero(self.origins == origin)
            table = replace(self.table.reordered(rows), _steps=self.table.steps[rows])
            positions = np.flatnonzero(self.origins[self.anchors] == origin)
            asked = self.take(positions)
            anchors = np.searchsorted(rows, asked.anchors)
            is_known = {name: marks[rows] for name, marks in self.is_known.items()}
            first = table.rows_before(origin)
            yield positions, Placed(table.head(len(rows)), first, anchors, asked.columns, is_known)

    @cached_property
    def repeats(self) -> Array:
        """How many earlier asked rows share each one's anchor."""
        return _count_earlier(self.anchors)

    def sheets(self, *, reads_other_rows: bool) -> Iterator[Sheet]:
        """Lay out the asked rows' covariates.

        If a row ``reads_other_rows``, as a lag does, it finds the asked values there, and else the
        fitted ones. The second row that is asked of an anchor reads the second of the others.
        """
        table = self.table
        if self.repeats.any() and not reads_other_rows:
            order = np.argsort(self.anchors, kind="stable")
            rows = self.anchors[order]
            alone = replace(table.reordered(rows), _steps=table.steps[rows]).hiding(0)
            everywhere = np.arange(len(rows))
            yield Sheet(self._written(alone, everywhere, order), everywhere, order, rows)
            return
        count = int(self.repeats.max()) + 1
        if count * len(table) > MAX_SHEET_ROWS:
            raise DataError(
                f"{count:,} of the rows are at {table.label(self.anchors[self.repeats.argmax()])}. "
                f"The lags of each are read from its own copy of all {len(table):,} rows, and the "
                f"limit is {MAX_SHEET_ROWS:,} rows in all. Ask for fewer at once."
            )
        order = np.argsort(self.repeats, kind="stable")
        for number, positions in enumerate(
            np.split(order, np.bincount(self.repeats).cumsum()[:-1])
        ):
            rows = self.anchors[positions]
            sheet = self._written(table, rows, positions)
            if not number:
                table = sheet
            yield Sheet(sheet, rows, positions)

    def _written(self, table: Table, rows: Array, positions: Array) -> Table:
        columns = {name: table.column(name) for name in table.names}
        for name, values in self.columns.items():
            columns[name][rows] = values[positions]
        present = table.present
        present[rows] = True
        return replace(table, _columns=columns, _present=present)

    def lacking(self, reads: Collection[tuple[str, int]]) -> dict[tuple[str, int], Array]:
        """Mark the asked rows (R,) that lack a column at a lag.

        As in a forecast, a row after the fitted times takes a covariate's last value among them.
        """
        table = self.table
        steps = table.steps[self.anchors]
        last_fitted = table.steps[self.first - 1]
        marks = {}
        for name, lag in (read for read in reads if read[1]):
            earlier = table.before(self.anchors, lag)
            is_found = earlier >= 0
            if name in self.is_known:
                is_exact = (table.steps[earlier] == steps - lag) & self.is_known[name][earlier]
                is_found &= is_exact | ((steps > last_fitted) & (steps - lag <= last_fitted))
            marks[name, lag] = ~is_found
        return marks


def with_values(table: Table, values: Mapping[str, Column], rows: Array | slice) -> Table:
    """Return the table with one value, of length 1, in place of each column's at some rows."""
    columns = {name: table.column(name) for name in table.names}
    for name, value in values.items():
        picks = np.arange(len(table))
        picks[rows] = len(table)
        columns[name] = join(columns[name], value)[picks]
    return replace(table, _columns=columns)


def place(
    table: Table,
    asked: AskedRows,
    lags: Mapping[str, float],
    *,
    feeds_back: bool,
    counts_steps: bool,
) -> Placed:
    """Place some rows. ``lags`` has the fewest steps back at which each covariate is read.

    If each row ``feeds_back`` into later ones, a forecast goes through every step. That of a series
    begins after its own last response, if a row is asked of it before the fitted times end.
    Unless the model `counts_steps`, the time is only a covariate, and may have any value.
    """
    return _Placing(table, asked, lags, feeds_back=feeds_back, counts_steps=counts_steps).placed()


class _Placing:
    """The M wanted rows are the asked ones, and then any that a forecast must pass through.

    A column's *pool* is its fitted values and then any that were given. A row picks one of those.
    """

    def __init__(
        self,
        table: Table,
        asked: AskedRows,
        lags: Mapping[str, float],
        *,
        feeds_back: bool,
        counts_steps: bool,
    ) -> None:
        self.table = table
        self.asked = asked
        self.lags = lags
        self.feeds_back = feeds_back
        n = len(table)
        self.count = len(asked.times)
        self.axis, self.fitted_steps, steps = _axis_through(table, asked.times, counts_steps)
        self.end = int(self.fitted_steps[-1]) + 1
        self.pools = {name: table.column(name) for name in table.covariates}
        self.pools |= {name: join(self.pools[name], x) for name, x in asked.columns.items()}
        keys = [self.pools[key] for key in table.layout.keys]
        codes = Levels.of(keys, n + self.count).codes
        self.fitted_series = codes[:n]
        self.examples = np.unique(codes, return_index=True)[1]
        self.last_steps = np.zeros(len(self.examples), np.int64)
        np.maximum.at(self.last_steps, codes[n:], steps)
        self.origins = self._origins(codes[n:], steps)
        passed_series, passed_steps = self._passed(codes[n:], steps)
        self.series = np.r_[codes[n:], passed_series]
        self.steps = np.r_[steps, passed_steps]
        self.twins = _twins(
            self.fitted_steps * len(self.examples) + self.fitted_series,
            self.steps * len(self.examples) + self.series,
        )

    def _origins(self, series: Array, steps: Array) -> Array:
        """Return the step after each series' last response, or else the end. With none, it is 0."""
        table = self.table
        origins = np.full(len(self.examples), self.end)
        # Imputed values are laid out by the rows of a whole panel.
        if not self.feeds_back or (table.imputed_columns and not table.is_series):
            return origins
        is_observed = has_response(table)
        after_last = np.zeros(len(origins), np.int64)
        np.maximum.at(
            after_last, self.fitted_series[is_observed], self.fitted_steps[is_observed] + 1
        )
        early = series[(steps >= after_last[series]) & (steps < self.end)]
        origins[early] = after_last[early]
        return origins

    def _passed(self, series: Array, steps: Array) -> tuple[Array, Array]:
        """Return the series and the steps with no row, on the way to one that is forecast."""
        series = np.r_[self.fitted_series, series]
        steps = np.r_[self.fitted_steps, steps]
        starts = np.full(len(self.examples), len(self.axis))
        np.minimum.at(starts, series, steps)
        starts = np.maximum(starts, self.origins)
        lengths = np.maximum(self.last_steps + 1 - starts, 0)
        if not (self.feeds_back or self.table.is_series):
            lengths[:] = 0
        check_rows(len(self.table) + int(lengths.sum()), "With every step up to them, there are")
        every_series = np.repeat(np.arange(len(lengths)), lengths)
        every_step = starts[every_series] + _count_earlier(every_series)
        size = len(self.axis)
        is_passed = ~np.isin(every_series * size + every_step, series * size + steps)
        return every_series[is_passed], every_step[is_passed]

    def _label(self, row: int) -> str:
        when = self.axis.label(int(self.steps[row]))
        layout = self.table.layout
        if not layout.keys:
            return when
        example = self.examples[self.series[[row]]]
        series = Levels.of([self.pools[key][example] for key in layout.keys], 1)
        return f"{when} in {layout.name_of(series.labels[0])}"

    def _picks(self, name: str) -> Array:
        """Pick each wanted row's value: the given one, its twin's, or its series' only one."""
        table = self.table
        n = len(table)
        picks = np.where((self.twins >= 0) & table.present[self.twins], self.twins, _LACKING)
        if name in self.asked.columns:
            picks[: self.count] = n + np.arange(self.count)
        if (picks >= 0).all():
            return picks
        if table.layout.keys and table.groups.first_change(np.asarray(table.column(name))) is None:
            examples = self.examples[self.series]
            picks = np.where((picks < 0) & (examples < len(self.pools[name])), examples, picks)
        rows = np.flatnonzero(picks < 0)
        if len(rows) and (implied := self._implied(name, rows)) is not None:
            picks[rows] = len(self.pools[name]) + np.arange(len(rows))
            self.pools[name] = join(self.pools[name], implied)
        self._refuse_lacking(name, picks < 0)
        return picks

    def _implied(self, name: str, rows: Array) -> Column | None:
        """Return the values of a column that is the time, or new levels of a grouping."""
        table = self.table
        known = table.column(name)
        steps = self.steps[rows]
        if name in table.imputed_columns:
            return np.full(len(rows), np.nan)
        if name == self.axis.name and not table.is_series:
            times = self.axis.index[steps]
            if times.dtype.kind in "if" and isinstance(known, np.ndarray):
                numbers = times.to_numpy()
                return numbers if (numbers % 1).any() else numbers.astype(known.dtype)
            if name in table.groupings:
                at_time = _twins(self.fitted_steps, steps)
                picks = np.where(at_time >= 0, at_time, len(known) + np.arange(len(rows)))
                return join(known, new_labels(known, steps))[picks]
        if name not in table.groupings:
            return None
        is_nested = table.layout.keys and table.groups.first_change(np.asarray(known)) is None
        if not is_nested and (steps < self.end).any():
            return None
        return future_labels(table, name, steps, self.examples[self.series[rows]])

    def _refuse_lacking(self, name: str, is_lacking: Array) -> None:
        lag = 0 if name in self.table.groupings else self.lags.get(name, np.inf)
        is_asked = np.arange(len(self.steps)) < self.count
        is_read = is_asked & (lag == 0)
        if self.feeds_back:
            is_forecast = self.steps >= self.origins[self.series]
            is_read |= is_forecast & (self.steps + lag <= self.last_steps[self.series])
        if not (is_lacking & is_read).any():
            return
        row = int((is_lacking & is_read).argmax())
        way_out = "Give `data` that column."
        if not is_asked[row]:
            way_out = "Each step feeds the next, so give `data` a row for every one up to the last."
        raise DataError(
            f"The model needs `{name}` at {self._label(row)}, where the fitted data do not say "
            f"what it is. {way_out}"
        )

    def _anchors(self, picks: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return each wanted row's anchor, and the wanted rows that become new ones, from n on."""
        n = len(self.table)
        keys = [np.r_[self.fitted_steps, self.steps]]
        for name in self.table.label_columns:
            keys.append(pd.factorize(self.pools[name])[0][np.r_[np.arange(n), picks[name]]])
        cells = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1]
        if self.feeds_back and self.table.layout.replicates:  # Each future replicate feeds back.
            new_cells = len(cells) + np.arange(len(self.steps))
            cells[n:] = np.where(self.steps >= self.end, new_cells, cells[n:])
        anchors = _twins(cells[:n], cells[n:])
        rows = np.flatnonzero(anchors < 0)
        _, firsts, numbers = np.unique(cells[n:][rows], return_index=True, return_inverse=True)
        anchors[rows] = n + numbers
        return anchors, rows[firsts]

    def placed(self) -> Placed:
        """Join the new anchors to the fitted rows, in order of time and then of series."""
        table = self.table
        n = len(table)
        picks = {name: self._picks(name) for name in table.covariates}
        anchors, new = self._anchors(picks)
        check_rows(n + len(new), "With the fitted ones, there are")
        steps = np.r_[self.fitted_steps, self.steps[new]]
        series = np.r_[self.fitted_series, self.series[new]]
        order = np.lexsort((series, steps))
        anchors = np.argsort(order)[anchors]
        origins = self.origins[series[order]]
        is_forecast = steps[order] >= origins
        first = int(np.searchsorted(steps[order], origins[0] if table.is_series else self.end))
        is_early = not table.is_series and (origins < self.end).any()

        # The forecast runs on the covariates of the first row that is asked of each anchor.
        written = np.unique(anchors, return_index=True)[1]
        written = written[is_forecast[anchors[written]] | (order[anchors[written]] >= n)]
        present = np.r_[table.present, np.zeros(len(new), bool)][order]
        is_fitted = present.copy()
        is_given = (written < self.count) | self.feeds_back
        present[anchors[written]] = is_given & is_forecast[anchors[written]]

        missing = {name: np.full(len(new), np.nan) for name in table.responses}
        missing |= table.censoring.unobserved(len(new)) if table.censoring else {}
        columns = {name: join(table.column(name), x)[order] for name, x in missing.items()}
        asked_columns = {}
        is_known = {}
        for name, wanted in picks.items():
            chosen = np.where(order < n, order, _LACKING)
            has_value = written[wanted[written] >= 0]
            chosen[anchors[has_value]] = wanted[has_value]
            chosen = _carried(chosen, series[order])
            columns[name] = self.pools[name][chosen]
            given_rows = np.where(wanted >= 0, wanted, chosen[anchors])
            asked_columns[name] = self.pools[name][given_rows[: self.count]]
            is_known[name] = is_fitted.copy()
            is_known[name][anchors[wanted >= 0]] = True
        merged = replace(
            table,
            axis=self.axis,
            _columns={name: columns[name] for name in table.names},
            _present=present,
            _steps=None if table.is_series else steps[order],
        )
        return Placed(
            merged,
            first,
            anchors[: self.count],
            asked_columns,
            is_known,
            origins if is_early else None,
        )


def _count_earlier(keys: Array) -> Array:
    """Count the earlier entries that equal each one."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def _twins(fitted: Array, wanted: Array) -> Array:
    """Match the k-th wanted entry of a key to its k-th fitted one, cycling; -1 if it has none."""
    order = np.argsort(fitted, kind="stable")
    starts = np.searchsorted(fitted[order], wanted)
    sizes = np.searchsorted(fitted[order], wanted, side="right") - starts
    places = np.minimum(starts + _count_earlier(wanted) % np.maximum(sizes, 1), len(fitted) - 1)
    return np.where(sizes > 0, order[places], -1)


def _carried(picks: Array, series: Array) -> Array:
    """Let a series' last value stand in where one is lacking, or failing that, any value."""
    if (picks >= 0).all():
        return picks
    known = pd.Series(np.where(picks >= 0, picks, np.nan))
    return known.groupby(series).ffill().fillna(0).to_numpy(np.int64)


def _axis_through(
    table: Table, times: pd.Index, counts_steps: bool
) -> tuple[TimeAxis, Array, Array]:
    """Return an axis that has some times too, and where the table's rows and those are on it."""
    axis = table.axis
    times = axis.conform(times)
    steps = axis.find(times)
    if (steps >= 0).all():
        return axis, table.steps, steps
    others = distinct_times(times[steps < 0])[1]
    if axis.step.unit == "label":
        longer = axis.extended(others)[0]
    elif counts_steps and others[0] < axis.index[0]:
        raise DataError(
            f"`data` has the time {spell_time(others[0])}, but the model begins at "
            f"{axis.label(0)}. To go further back, fit it with an earlier row whose response is "
            "missing."
        )
    elif table.unit is not None or not counts_steps:
        longer = replace(axis, _times=axis.index.append(others).sort_values(), spacing="rows")
        fitted_steps = longer.index.get_indexer(axis.index)[table.steps]
        return longer, fitted_steps, longer.find(times)
    elif others[0] < axis.index[-1]:
        raise DataError(
            f"`data` has the time {spell_time(others[0])}, which falls between two steps of the "
            f'model ({axis.describe_step()}). Use a step, or fit with spacing="continuous".'
        )
    else:
        longer = _continued(axis, others)
    return longer, table.steps, longer.find(times)


def _continued(axis: TimeAxis, times: pd.Index) -> TimeAxis:
    """Lengthen an axis to later times. By rows, times that are off its grid are a step each."""
    axis = axis.corrected(times)
    origin = 0 if axis.spacing == "calendar" else len(axis) - 1
    if axis.step.strays(axis.index[origin], times).any():
        return axis.extended(times)[0]
    steps = int(axis.step.count(axis.index[origin], times)[-1]) + origin + 1 - len(axis)
    longer = axis.continued(steps)
    return longer if (longer.find(times) >= 0).all() else axis.extended(times)[0]
