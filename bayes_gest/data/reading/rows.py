"""Sort and check observed rows. The first rows and later ones share this."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.arrays import Array
from bayes_gest.data.censoring import Censoring, read_response, without_marks
from bayes_gest.data.columns import (
    Column,
    RowLabel,
    decimal_mark,
    read_covariate,
    read_grouping,
    read_imputed,
)
from bayes_gest.data.levels import Levels
from bayes_gest.data.source import GivenRows
from bayes_gest.data.table import Layout, Table
from bayes_gest.data.time.axis import TimeAxis
from bayes_gest.data.time.parsing import spell_time
from bayes_gest.errors import DataError


class SortedRows(NamedTuple):
    """Rows in order of time, and then of series.

    Attributes
    ----------
    order
        The row of the source that each one is.
    times
        The distinct times, in order.
    places
        Each row's place among those times.
    groups
        Each row's series.
    labels
        The columns that group the rows.
    """

    order: Array
    times: pd.Index
    places: Array
    groups: Levels
    labels: dict[str, Column]
    layout: Layout

    @classmethod
    def of(
        cls, times: pd.Index, name: str, labels: Mapping[str, Column], layout: Layout
    ) -> "SortedRows":
        """Sort rows, and refuse two of one time and series unless they are replicates."""
        places, distinct = distinct_times(times)
        groups = Levels.of([labels[key] for key in layout.keys], len(times))
        order = np.lexsort((groups.codes, places))
        groups = Levels(groups.codes[order], groups.labels)
        sorted_labels = {column: values[order] for column, values in labels.items()}
        rows = cls(order, distinct, places[order], groups, sorted_labels, layout)
        if not layout.replicates:
            rows._refuse_repeats(name)
        return rows

    def labeller(self, axis: TimeAxis, steps: Array) -> RowLabel:
        """Return the function that names a row in a message, given the rows' steps on an axis."""
        return lambda row: axis.label(int(steps[row])) + self._in_series(row)

    def _in_series(self, row: int) -> str:
        if not self.layout.keys:
            return ""
        return f" in {self.layout.name_of(self.groups.labels[self.groups.codes[row]])}"

    def _refuse_repeats(self, name: str) -> None:
        is_repeated = (np.diff(self.places) == 0) & (np.diff(self.groups.codes) == 0)
        if not is_repeated.any():
            return
        row = int(is_repeated.argmax())
        message = (
            f"`{name}` repeats {spell_time(self.times[self.places[row]])}{self._in_series(row)}, "
            f"in rows {self.order[row]} and {self.order[row + 1]} (counting from 0). If these are "
            "several series, name the columns that tell them apart with group=. If they measure "
            "one thing, pass replicates=True."
        )
        if isinstance(self.times, pd.DatetimeIndex) and self.times.tz is None:
            message += " If the clocks went back, give the times their time zone."
        raise DataError(message)


def distinct_times(times: pd.Index) -> tuple[Array, pd.Index]:
    """Return each row's place among the distinct times, and those. Text keeps its order."""
    return pd.factorize(times, sort=not pd.api.types.is_string_dtype(times.dtype))


def read_labels(
    source: GivenRows, names: Sequence[str], times: pd.Index | None, earlier: Table | None = None
) -> dict[str, Column]:
    """Read the columns that group the rows, as the ``earlier`` rows' were read."""

    def where(row: int) -> str:
        return f"row {row}" if times is None else f"{spell_time(times[row])}, in row {row}"

    labels = {}
    for name in names:
        known = None if earlier is None else earlier.column(name)
        labels[name] = read_grouping(source.column(name), name, where, known)
    return labels


def read_columns(
    source: GivenRows,
    order: NDArray[np.intp],
    label: RowLabel,
    responses: Sequence[str],
    covariates: Mapping[str, Column | None],
    points: Mapping[str, str],
    labels: Collection[str] = (),
    censoring: Censoring | None = None,
    amounts: Collection[str] = (),
    *,
    imputed: Collection[str] = (),
) -> tuple[dict[str, Column], dict[str, str]]:
    """Check columns in time order, and return them with the decimal marks that are now settled.

    Each covariate maps to its earlier values, if it has any. `labels` are meant as categories,
    and `amounts` are read as they stand. A column may be both. The `imputed` ones may be missing.
    """
    columns: dict[str, Column] = {}
    settled = dict(points)
    for name in (*responses, *covariates):
        values = source.column(name).iloc[order]
        point = points.get(name)
        if name in responses:
            columns.update(read_response(source, order, name, label, point, censoring))
            values = without_marks(values)
        elif name in imputed:
            columns[name] = read_imputed(values, name, label, point)
        else:
            roles = {"as_labels": name in labels, "as_amounts": name in amounts}
            columns[name] = read_covariate(values, name, label, covariates[name], point, **roles)
        if isinstance(columns[name], np.ndarray) and (point := point or decimal_mark(values)):
            settled[name] = point
    return columns, settled
