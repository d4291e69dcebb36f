"""Point out a column of times by which the rows would have been ordered or spaced otherwise."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.source import GivenRows
from bayes_gest.data.time.parsing import Notation, read_times
from bayes_gest.errors import DataError, DataWarning, warn

_STARTS_A_DATE = re.compile(
    r"(?i)\s*(?:\d{4}[-/. ]?[QMW]\d|\d{4}[-/]\d\d?\b|\d{4}\.\d\d?\.|\d\d?[/.-] ?\d\d?[/.-] ?\d\d"
    r"|\d\d?[/-]\d{4}|Q[1-4]\W?\d{4}|(?:\d\d?\W+)?(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)\w*\W+\d)"
)
_NAMES_A_TIME = re.compile(r"(?i)\s*(?:year|yr|date|time|timestamp|period|ds)\s*")


def warn_of_unused_times(
    source: GivenRows, order: NDArray[np.intp], spacing: str, responses: Collection[str]
) -> None:
    """Look at the first column that holds times, in the order in which the rows were taken."""
    for name in source.names:
        if name in responses or source.names.count(name) > 1:
            continue
        if readings := _readings(source.column(name).iloc[order].dropna(), name):
            problems = [_problem(times, spacing) for times in readings]
            if all(problems):
                warn(
                    f"Each row is taken as one step, in the order of the index, but the dates in "
                    f'`{name}` are {problems[0]}. Pass time="{name}" if those are the times.',
                    DataWarning,
                )
            return


def _readings(values: pd.Series, name: str) -> list[pd.Index]:
    """Return the times that a column may mean: two lists, if either day or month may come first."""
    if len(values) < 2:
        return []
    if values.dtype.kind in "iuf":
        steps = np.unique(np.diff(values.to_numpy(float)))
        counts_years = len(values) > 4 and values.between(1500, 2200).all() and list(steps) == [-1]
        if not (_NAMES_A_TIME.fullmatch(name) or counts_years):
            return []
        try:
            return [read_times(values, name)]
        except DataError:
            return []
    if not _STARTS_A_DATE.match(str(values.iloc[0])):
        return []
    readings: list[pd.Index] = []
    for day_first in (True, False):
        try:
            times: Any = read_times(values, name, notation=Notation(day_first=day_first))
        except DataError:  # A guess at short years and odd rows will do for a warning.
            options: Any = {
                "format": "mixed",
                "dayfirst": day_first,
                "errors": "coerce",
                "utc": True,
            }
            times = pd.DatetimeIndex(pd.to_datetime(values.astype(str), **options)).dropna()
        if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
            readings.append(times)
    return readings


def _problem(times: Any, spacing: str) -> str | None:
    gaps = times[1:] - times[:-1] if times.dtype.kind == "M" else np.diff(times.to_numpy(float))
    if not times.is_monotonic_increasing:
        return "in another order"
    # Years repeat beside a column of months.
    repeats_years = times.dtype.kind != "M" and not times.is_unique
    if spacing == "calendar" and not repeats_years and (gaps > 1.5 * gaps.min()).any():
        return "unevenly spaced"
    return None
