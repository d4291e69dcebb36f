"""Turn a time column, however it is stored, into dates, durations, numbers or labels."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.data.columns import read_numbers
from bayes_gest.data.time.zones import names_a_place, with_storable_zone, written_zone
from bayes_gest.errors import DataError

_NUMBER = r"[+-]?\d+(?:[.,]\d+)?"
_YEAR_LAST = r"^(\d{1,2})[/.-] ?(\d{1,2})[/.-] ?(\d{4}),?((?:[ T].*)?)$"
_SHORT_YEAR = r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2}(?: .*)?|(?:\d{1,2}[ -])?[A-Za-z]{3}[ -]\d{2}"
_MONTH_NAME = r"(?i)(?=.*\b\d{4}\b).*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*"
_OFFSET = r".*\d:\d\d.*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)"
_PERIOD_LABELS = {
    "Y": r"\d{4}",
    "Q": r"(?i)\d{4}[ -]?Q[1-4]",
    "W": r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d",
}
_RESPELLINGS: list[tuple[str, Any]] = [
    (r"(?i)^(\d{4})[ -]?Q([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}"),
    (r"(?i)^Q([1-4])[ /-]?(\d{4})$", lambda m: f"{m[2]}-{3 * int(m[1]) - 2:02}"),
    (r"^(\d{4})[M/](\d{1,2})$", r"\1-\2"),
    (r"^(\d{1,2})[/-](\d{4})$", r"\2-\1"),
    (r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})", r"\1-\2-\3"),
]


@dataclass(frozen=True)
class Notation:
    """How a series' first times were written, and so how later ones are read."""

    periods: str | None = None
    """The frequency of a `PeriodIndex`, by which 2015Q1 may be a fiscal quarter."""
    day_first: bool | None = None
    offsets: bool = False
    """Whether they showed offsets from UTC and named no zone, so that later ones set the clock."""

    @classmethod
    def of(cls, values: Any) -> "Notation":
        """Infer the notation from a series' first times."""
        if isinstance(values.dtype, pd.PeriodDtype):
            return cls(periods=pd.PeriodIndex(values).freqstr)
        if zone := getattr(values.dtype, "tz", None):
            return cls(offsets=not names_a_place(zone))
        if values.dtype.kind not in "OU":
            return cls()
        text = _as_text(values)
        day, month = (text.str.extract(_YEAR_LAST)[i].astype(float).max() > 12 for i in (0, 1))
        zoned = bool(text.str.fullmatch(_OFFSET).all())
        return cls(day_first=None if day == month else bool(day), offsets=zoned)

    def own_period(self, label: Any) -> pd.Period | None:
        """Read a label that only the periods' own frequency can date."""
        pattern = self.periods and _PERIOD_LABELS.get(self.periods.lstrip("0123456789")[0])
        text = re.sub(r"(?i)^(Q[1-4])[ /-]?(\d{4})$", r"\2\1", str(label).strip())
        if isinstance(label, pd.Period) or not (pattern and re.fullmatch(pattern, text)):
            return None
        return pd.Period(text.replace(" ", ""), self.periods)


def read_times(
    values: pd.Index | pd.Series, name: str, kind: str = "", notation: Notation | None = None
) -> pd.Index:
    """Return the times in their given order. Text that spells no time is kept as labels.

    `kind` and `notation` are those of earlier times. After dates, a lone 202001 is one too.
    """
    if isinstance(values, pd.MultiIndex):
        raise DataError(
            "The index has several levels. Call `.reset_index()` and name the time column with "
            "time=; if the data hold several series, fit each one apart."
        )
    series = pd.Series(values).reset_index(drop=True)
    _refuse_missing(series.isna().to_numpy(), name)
    if isinstance(series.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        series = series.astype(object)
    if pd.api.types.is_object_dtype(series.dtype):
        series = series.infer_objects()
    if kind == "text":
        return pd.Index(_as_text(series), dtype="str")
    if notation and notation.periods:
        periods = list(map(notation.own_period, series))
        if all(periods):
            series = pd.Series(periods)
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(series).to_timestamp().rename(None)
    if series.dtype.kind == "M":
        return with_storable_zone(pd.DatetimeIndex(series).rename(None))
    if series.dtype.kind == "m":
        return pd.TimedeltaIndex(series).rename(None)
    if series.dtype.kind == "b":
        raise DataError(f"`{name}` holds True and False, which cannot be times.")
    if pd.api.types.is_numeric_dtype(series.dtype):
        return _from_numbers(series, name, kind)
    return _from_text(series, name, kind, notation.day_first if notation else None)


def spell_time(time: Any) -> str:
    """Write a time as briefly as it can be written."""
    if isinstance(time, pd.Timestamp):
        if time.time() == datetime.time() and not time.nanosecond:
            return time.date().isoformat()
        whole_minute = not (time.second or time.microsecond or time.nanosecond)
        return time.isoformat(sep=" ", timespec="minutes" if whole_minute else "auto")
    return f"{time:.12g}" if isinstance(time, float) else str(time)


def _refuse_missing(missing: np.ndarray, name: str) -> None:
    if missing.any():
        raise DataError(
            f"`{name}` has no time in row {missing.argmax()} (counting from 0). "
            "Fill it in or drop the row."
        )


def _from_numbers(series: pd.Series, name: str, kind: str) -> pd.Index:
    numbers = read_numbers(series, name, lambda row: f"row {row}")
    if np.abs(numbers).max() >= 2.0**62:
        raise DataError(f"`{name}` reaches {np.abs(numbers).max():g}, too large for a time.")
    if (numbers != np.round(numbers)).any():
        return pd.Index(numbers)
    whole = series.to_numpy(dtype=np.int64) if series.dtype.kind in "iu" else numbers.astype(int)
    if kind == "numbers":
        return pd.Index(whole)
    # 20240131 and 202401 are dates. A plain count of that size would not skip 13 to 99.
    for scale, layout in ((10_000, "%Y%m%d"), (100, "%Y%m")):
        year = whole // scale
        if year.min() < 1800 or year.max() > 2200:
            continue
        if not kind and scale == 100 and year.min() == year.max():
            continue
        parsed = pd.to_datetime(whole.astype(str), format=layout, errors="coerce")
        if not parsed.hasnans:
            return parsed
        if scale == 100 and (whole % 100).min() >= 1 and (whole % 100).max() <= 53:
            raise DataError(
                f"`{name}` looks like years and week numbers, as in {whole[0]}. "
                "Give the date on which each week starts."
            )
    _refuse_spreadsheet_months(whole, name)
    return pd.Index(whole)


def _refuse_spreadsheet_months(whole: np.ndarray, name: str) -> None:
    """Months stored as counts of days would otherwise become a daily series, mostly missing."""
    if len(whole) < 4 or whole.min() < 1_000 or whole.max() > 80_000:
        return
    days = pd.to_datetime(whole, unit="D", origin="1899-12-30")
    if days.is_month_start.all() or days.is_month_end.all():
        raise DataError(
            f"`{name}` looks like a spreadsheet's dates: {whole[0]} is {spell_time(days[0])}. "
            'Convert it with `pd.to_datetime(..., unit="D", origin="1899-12-30")`.'
        )


def _as_text(values: Any) -> pd.Series:
    return pd.Series([" ".join(str(value).split()) for value in values], dtype=object)


def _from_text(series: pd.Series, name: str, kind: str, day_first: bool | None) -> pd.Index:
    text = _as_text(series)
    _refuse_missing((text == "").to_numpy(), name)
    if text.str.fullmatch(r"[0-3]?[0-9]{1,18}").all():  # Floats would round the longest of these.
        return _from_numbers(text.astype(np.int64), name, kind)
    if text.str.fullmatch(_NUMBER).mean() > 0.5:
        return _from_numbers(text, name, kind)
    parsed = _parse_dates(text, name, day_first)
    if parsed.isna().all():
        return pd.Index(text, dtype="str")
    if parsed.hasnans:
        row = int(parsed.isna().argmax())
        raise DataError(
            f"`{name}` is {text[row]!r} in row {row} (counting from 0), which is not a date like "
            "the others. Correct it or drop the row."
        )
    return parsed


def _parse_dates(text: pd.Series, name: str, is_day_first: bool | None) -> pd.DatetimeIndex:
    """Parse what can be parsed without a guess, and leave the rest NaT."""
    way_out = "Convert it with `pd.to_datetime(..., format=...)`, or write dates as 2024-01-31."
    short = text.str.fullmatch(_SHORT_YEAR)
    if short.any():
        raise DataError(
            f"`{name}` has the date {text[short].iloc[0]!r}, whose year is ambiguous. {way_out}"
        )
    split = text.str.extract(r"^\d\d(\d\d)[/-](\d\d)$").astype(float)
    if len(text) > 1 and ((split[0] + 1) % 100 == split[1]).all():
        raise DataError(
            f"`{name}` holds split years such as {text.iloc[0]!r}, which are not dates. Keep the "
            "first year of each, with `.str[:4].astype(int)`."
        )
    if text.str.fullmatch(r"\d{4}-?W\d\d").all():
        weeks = text.str.replace("-", "") + "1"
        return pd.DatetimeIndex(pd.to_datetime(weeks, format="%GW%V%u", errors="coerce"))
    for pattern, replacement in _RESPELLINGS:
        text = text.str.replace(re.compile(pattern), replacement, regex=True)
    day_first = _parse_year_first(text.str.replace(_YEAR_LAST, r"\3-\2-\1\4", regex=True), name)
    if is_day_first or not text.str.match(_YEAR_LAST).any():
        return day_first
    month_first = _parse_year_first(text.str.replace(_YEAR_LAST, r"\3-\1-\2\4", regex=True), name)
    if is_day_first is not None:
        return month_first
    if day_first.hasnans or month_first.hasnans:
        return min(day_first, month_first, key=lambda parsed: np.count_nonzero(parsed.isna()))
    differing = np.flatnonzero(day_first != month_first)
    if differing.size:
        raise DataError(
            f"`{name}` has the date {text[differing[0]]!r}, which is ambiguous: the day or the "
            f"month may come first. {way_out}"
        )
    return day_first


def _parse_year_first(text: pd.Series, name: str) -> pd.DatetimeIndex:
    """Parse dates that start with the year or name their month."""
    zoned = text.str.fullmatch(_OFFSET)
    if zoned.any() and not zoned.all():
        raise DataError(
            f"`{name}` mixes times with a time zone, such as {text[zoned].iloc[0]!r}, and without, "
            f"such as {text[~zoned].iloc[0]!r}. Give all of them one, or none."
        )
    iso = text.str.fullmatch(r"\d{4}-\d{1,2}(?:-\d{1,2}(?:[ T].*)?)?")
    text = text.where(iso | text.str.fullmatch(_MONTH_NAME))
    # A month or day above 12 must fail, where the lenient parser would swap the two.
    parts = text[iso].str.extract(r"^\d{4}-(\d+)")[0].astype(int)
    text = text.mask((parts > 12).reindex(text.index, fill_value=False))
    layout = "ISO8601" if iso.all() and not text.str.contains("[AaPpU]").any() else "mixed"
    moments = pd.to_datetime(text, format=layout, errors="coerce", utc=bool(zoned.any()))
    parsed = pd.DatetimeIndex(moments)
    if parsed.tz is None or parsed.hasnans:
        return parsed
    bare = text.str.replace(r"\s*(?:Z|(?:UTC)?[+-]\d\d(?::?\d\d)?|UTC)$", "", regex=True)
    offsets = pd.DatetimeIndex(pd.to_datetime(bare, format=layout)) - parsed.tz_convert(None)
    return parsed.tz_convert(written_zone(parsed, offsets) or "UTC")
