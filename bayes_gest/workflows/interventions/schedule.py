"""Which series were treated, from when, and until when."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.labels import find_labels
from bayes_gest.errors import DataError, suggest
from bayes_gest.workflows.interventions.timing import Coverage, Ending, Onset


@dataclass(frozen=True, eq=False)
class TreatmentSchedule:
    """The treated series (k,), by their codes, and positions on the time axis.

    A series is kept out of the fit from ``hidden`` (k,) on, and its effect is counted from
    ``counted`` (k,) up to ``stop``. The times between those two may be only partly affected, and
    so may ``stop`` itself if the schedule ``ends_partly``.
    """

    series: Array
    hidden: Array
    counted: Array
    stop: int
    ends_partly: bool = False

    @property
    def first_hidden(self) -> int:
        """The first position at which anything may be affected."""
        return int(self.hidden.min())

    @property
    def last_hidden(self) -> int:
        """The position from which the last series to start before ``stop`` is hidden."""
        return int(self.hidden[self.hidden < self.stop].max())

    @property
    def first_counted(self) -> int:
        """The first position at which an effect is counted."""
        return int(self.counted.min())

    def hidden_rows(self, table: Table) -> Array:
        """Return the rows that may be affected."""
        return self._rows_from(self.hidden, table)

    def counted_rows(self, table: Table) -> Array:
        """Return the rows that are wholly affected."""
        return self._rows_from(self.counted, table)

    def _rows_from(self, starts: Array, table: Table) -> Array:
        codes = table.groups.codes
        first = np.full(codes.max() + 1, self.stop)
        first[self.series] = starts
        return np.flatnonzero((table.steps >= first[codes]) & (table.steps < self.stop))

    def moved(self, start: int, length: int) -> "TreatmentSchedule":
        """Return a schedule of another start and length, whose series start at the same shares."""
        delays = (self.counted - self.first_counted) * length // (self.stop - self.first_counted)
        return TreatmentSchedule(self.series, start + delays, start + delays, start + length)


def read_schedule(table: Table, start: Any, end: Any, treated: Any) -> TreatmentSchedule:
    """Read those arguments of `impact`."""
    if isinstance(start, Mapping | pd.Series):
        raise TypeError(
            "`start` is one time. Give a start for each series as `treated`, as in "
            'treated={"north": "2024-03", "west": "2024-07"}.'
        )
    coverage = Coverage(table)
    onsets = _onsets(table, coverage, start, treated)
    hidden, counted = np.transpose(list(onsets.values()))
    try:
        ending = Ending(len(table.axis), False) if end is None else coverage.ending(end)
    except DataError as error:
        raise DataError(f"`end` cannot be placed. {error}") from None
    if ending.stop + ending.is_partial <= hidden.min():
        first = "the first start" if start is None else f"start={start!r}"
        raise DataError(f"end={end!r} comes before {first}.")
    if ending.stop <= counted.min():
        raise DataError(
            f"No row is surely affected as a whole: that of {table.axis.label(hidden.min())} may "
            "be so only in part. To count it, give its own time as the start and the end."
        )
    return TreatmentSchedule(np.array(list(onsets)), hidden, counted, *ending)


def _onsets(table: Table, coverage: Coverage, start: Any, treated: Any) -> dict[int, Onset]:
    """Return the onset of each treated series, by its code."""
    common = None if start is None else _onset(coverage, start, "`start`")
    if table.layout.keys:
        if _has_starts(table, treated):
            return _staggered_onsets(table, coverage, treated, common)
        labels = list(treated) if _is_collection(table, treated) else [treated]
        codes = _find_series(table, [] if treated is None else labels)
    elif treated is None:
        codes = [0]
    else:
        raise ValueError(
            "`treated` names series of a panel, and this model has no group=. Write its "
            "controls as covariates."
        )
    if common is None:
        raise TypeError("`impact` needs `start`, unless `treated` gives each series its own.")
    return dict.fromkeys(sorted(codes), common)


def _staggered_onsets(
    table: Table, coverage: Coverage, starts: Any, common: Onset | None
) -> dict[int, Onset]:
    labels, times = zip(*starts.items(), strict=True) if len(starts) else ((), ())
    given: dict[int, Onset | None] = {}
    for code, when in dict.fromkeys(zip(_find_series(table, labels), times, strict=True)):
        name = f"The start of {table.name_of(code)}"
        onset = None if pd.isna(when) else _onset(coverage, when, name)
        if given.setdefault(code, onset) != onset:
            raise ValueError(f"`treated` gives {table.name_of(code)} two starts. Give it one.")
    onsets = {code: onset for code, onset in sorted(given.items()) if onset is not None}
    if not onsets:
        raise ValueError("Every start in `treated` is missing, so no series was treated.")
    earliest = min(onsets, key=onsets.__getitem__)
    if common is not None and common != onsets[earliest]:
        raise ValueError(
            f"`start` must be the earliest start in `treated`, which is that of "
            f"{table.name_of(earliest)}, at {table.axis.label(onsets[earliest].hidden)}. "
            "Leave `start` out."
        )
    return onsets


def _onset(coverage: Coverage, when: Any, name: str) -> Onset:
    if isinstance(when, bool | np.bool_) or not pd.api.types.is_scalar(when) or pd.isna(when):
        raise ValueError(f"{name} must be a time, not {when!r}.")
    if isinstance(when, float) and when.is_integer():
        when = int(when)  # A year is a float in a column that has missing values.
    try:
        onset = coverage.onset(when)
    except DataError as error:
        raise DataError(f"{name} cannot be placed. {error}") from None
    if not onset.hidden:
        raise DataError(f"{name}, {when!r}, leaves no rows to fit. Choose a later time.")
    return onset


def _has_starts(table: Table, treated: Any) -> bool:
    """Tell starts by series from a collection of labels, which a pandas Series may also be."""
    if not isinstance(treated, pd.Series):
        return isinstance(treated, Mapping)
    if tuple(treated.index.names) == table.layout.keys or not _are_series(table, treated):
        return True
    if _are_series(table, treated.index):
        raise ValueError(
            "Both the index and the values of `treated` name series. Pass its `.to_dict()` if the "
            "values are starts, or its `.tolist()` if they are the treated series."
        )
    return False


def _are_series(table: Table, labels: Any) -> bool:
    if any(label is None or label != label for label in labels if label is not pd.NA):
        return False
    return bool((find_labels(labels, table.groups.labels, "`treated`") >= 0).all())


def _is_collection(table: Table, treated: Any) -> bool:
    """Tell several labels from one, which is a tuple where several columns tell series apart."""
    is_label = isinstance(treated, tuple) and len(table.layout.keys) > 1
    if is_label and _are_series(table, [treated]):
        return False
    return pd.api.types.is_list_like(treated)


def _find_series(table: Table, labels: Any) -> list[int]:
    known = table.groups.labels
    if not len(labels):
        raise ValueError(
            f"For a panel, `treated` must name the series that were affected. {suggest('', known)}"
        )
    codes = find_labels(labels, known, "`treated`").tolist()
    if -1 in codes:
        label = labels[codes.index(-1)]
        raise ValueError(
            f"`treated` names {label!r}, which is not a series. {suggest(label, known)}"
        )
    return list(codes)
