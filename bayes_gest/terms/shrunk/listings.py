"""What the `holidays` package lists for one region and year, if it knows that year.

Lunar holidays come from tables of dates. Past the end of a table the package leaves the holiday
out and says nothing, so its calendars are wrapped to record any look-up that finds no date.
"""

import re
from collections.abc import Iterator
from datetime import date, datetime
from functools import cache
from typing import Any, Literal, NamedTuple

import holidays
from holidays.calendars.hindu import _HinduLunisolar

_OBSERVED_LABELS = "observed_estimated_label", "observed_label", "observed_label_before"
# Thailand's substitutes by decree are entered as holidays, and Angola's bridges as observed days.
_IN_LIEU = "Special In-Lieu Holiday"
_BRIDGE = "Day off for"
# A holiday whose table is in no calendar, and the year that it began.
_TABULATED = {"NZ": ("Matariki", 2022)}


class Entry(NamedTuple):
    """A day off, under its name without any label such as "(observed)" or "(estimated)"."""

    day: date
    name: str
    is_weekend: bool
    kind: Literal["holiday", "observed", "bridge", "unnamed", "moved"]
    """All but a "holiday" stand for one. An "observed" day or a "bridge" to the weekend has its
    name, an "unnamed" substitute does not, and a "moved" day is exchanged for another by decree."""
    moved_from: date | None = None


@cache
def listed(country: str, subdivision: str | None, year: int) -> tuple[Entry, ...] | None:
    """Return a year's days off in order, or None if the package lacks any of its holidays."""
    if country == "IN" and _HinduLunisolar().holi_date(year)[0] is None:
        return None  # India alone would issue a warning of its own.
    found = _open(country, subdivision, observed=True)
    if not found.start_year <= year <= found.end_year:
        return None
    calendars = _watch_calendars(found)
    names = _names(found, year)
    if any(calendar.has_failed for calendar in calendars):
        return None
    unobserved = _names(_open(country, subdivision, observed=False), year)
    entries = [_entry(found, day, name, unobserved) for day, name in names]
    if country in _TABULATED:
        name, since = _TABULATED[country]
        if year >= since and not any(entry.name == name for entry in entries):
            return None
    return tuple(entries)


def _open(country: str, subdivision: str | None, *, observed: bool) -> Any:
    """Return the region's holidays with no year filled in."""
    entity = holidays.country_holidays(country)
    # Left alone, the names would follow the machine's language.
    language = "en_US" if "en_US" in entity.supported_languages else entity.default_language
    return holidays.country_holidays(country, subdivision, observed=observed, language=language)


def _names(entity: Any, year: int) -> list[tuple[date, str]]:
    entity.get(date(year, 1, 1))  # Asking for a day fills in its year.
    return [
        (day, name) for day in sorted(entity) if day.year == year for name in entity.get_list(day)
    ]


def _entry(entity: Any, day: date, name: str, unobserved: list[tuple[date, str]]) -> Entry:
    """Read a name. ``unobserved`` is what the year would have if no holiday were ever moved."""
    is_weekend = entity.is_weekend(day)
    if written := _strip_label(entity, "substituted_label", name):
        moved_from = datetime.strptime(written, entity.tr(entity.substituted_date_format)).date()
        return Entry(day, "Day off", is_weekend, "moved", moved_from)
    for label in _OBSERVED_LABELS:
        if plain := _strip_label(entity, label, name):
            plain = _strip_label(entity, "estimated_label", plain) or plain
            return Entry(day, plain, is_weekend, "bridge" if _BRIDGE in name else "observed")
    plain = _strip_label(entity, "estimated_label", name) or name
    if name == _IN_LIEU or all(name != usual for _, usual in unobserved):
        return Entry(day, plain, is_weekend, "unnamed")
    return Entry(day, plain, is_weekend, "holiday" if (day, name) in unobserved else "observed")


def _strip_label(entity: Any, label: str, name: str) -> str | None:
    """Return what fills a label such as "%s (observed)", if the name has that form."""
    form = entity.tr(getattr(entity, label, None) or "%s")
    if form == "%s" or "%s" not in form:
        return None
    match = re.fullmatch(re.escape(form).replace("%s", "(.+)"), name)
    return match[1] if match else None


class _WatchedCalendar:
    """Stands in for a calendar, and notes whether it was ever asked for a date that it lacks."""

    def __init__(self, calendar: Any) -> None:
        self._calendar = calendar
        self.has_failed = False

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._calendar, name)
        if not name.endswith(("_date", "_dates")):
            return method

        def watched(year: int, *args: Any, **kwargs: Any) -> Any:
            # A lunar holiday may miss a solar year, and then the table goes on to the next.
            answer = _materialised(method(year, *args, **kwargs))
            days = _dates_in(answer)
            if days and max(days).year < year:
                days = _dates_in(_materialised(method(year + 1, *args, **kwargs)))
            if not days:
                self.has_failed = True
            return answer

        return watched


def _watch_calendars(entity: Any) -> list[_WatchedCalendar]:
    calendars = []
    for name, value in list(vars(entity).items()):
        if any(base.__module__.startswith("holidays.calendars") for base in type(value).__mro__):
            calendars.append(_WatchedCalendar(value))
            setattr(entity, name, calendars[-1])
    return calendars


def _materialised(answer: Any) -> Any:
    return list(answer) if isinstance(answer, Iterator) else answer


def _dates_in(answer: Any) -> list[date]:
    """Find the dates in an answer, which may be one, several, or pairs with a flag."""
    if isinstance(answer, tuple | list | set):
        return [day for item in answer for day in _dates_in(item)]
    return [answer] if isinstance(answer, date) else []
