"""The dates of a region's holidays, from the `holidays` package.

They are looked up once, when the data are read, and are then kept and saved with the table.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import holidays
import numpy as np
from holidays.registry import COUNTRIES

from bayes_gest.data import Table
from bayes_gest.data.spans import day_spans, evident_dating, has_spans, is_monthly
from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.terms.shrunk.calls import Holidays
from bayes_gest.terms.shrunk.listings import Entry, listed
from bayes_gest.terms.shrunk.substitutes import match_substitutes

_YEARS_AHEAD = 30

type NamedDays = tuple[tuple[str, str], ...]


def with_calendars(table: Table, calls: Iterable[Holidays]) -> Table:
    """Return the table with the holidays that some terms read."""
    calendars = {call.region: calendar_of(table, call) for call in calls}
    return replace(table, calendars={**table.calendars, **calendars}) if calendars else table


def dating_of(table: Table, call: Holidays) -> str:
    """Say where each row's date lies among the days that it covers, or ask the user to."""
    axis = table.axis
    if not has_spans(table):
        if call.dated:
            raise FormulaError(
                f"`{call.text}`: `dated` is for rows that cover several days. Drop it."
            )
        return "day"
    if call.dated == "month" and not is_monthly(table):
        raise FormulaError(
            f'`{call.text}`: dated="month" is for rows of 1 month, and these are of {axis.step}.'
        )
    dated = call.dated or evident_dating(table)
    if dated is None:
        others = 'dated="month" for calendar months, or ' if is_monthly(table) else ""
        raise DataError(
            f"`{call.text}` cannot tell which days a row such as {axis.index[0]:%A %Y-%m-%d} "
            f'covers, in steps of {axis.step}. Write dated="start" or dated="end" if its date is '
            f'the first or the last of them, or {others}dated="day" if it is the only one. Weeks '
            "made by pandas' `resample` are dated by their end."
        )
    return dated


def calendar_of(table: Table, call: Holidays) -> dict[str, Any]:
    """Return the first and last of its ``years``, and each holiday's ``dates`` as text.

    ``replaced`` has those of the dates for which there is a substitute day.
    """
    if call.region in table.calendars:
        return table.calendars[call.region]
    country, subdivision = _region(call)
    first, last = _years_needed(table, call)
    for year in range(first, last + 1):
        if _year(country, subdivision, year) is None:
            raise DataError(
                f"`{call.text}`: the `holidays` package does not know those of {year}, which the "
                "rows or their windows reach. Shorten the data, or give the holidays as a column."
            )
    dates: dict[str, list[str]] = {}
    replaced: dict[str, list[str]] = {}
    for year in range(first - 1, table.axis.index[-1].year + _YEARS_AHEAD + 1):
        days = _year(country, subdivision, year)
        if days is None and year > last:
            break
        last = max(last, year)
        # Spellings that would give one name to two parameters are one holiday.
        for day, name in days or ():
            dates.setdefault(as_word(name), []).append(day)
        for day, name in _replaced(country, subdivision, year):
            replaced.setdefault(as_word(name), []).append(day)
    return {"years": [first, last], "dates": dates, "replaced": replaced}


def as_word(name: str) -> str:
    """Spell a holiday or a region as part of a parameter's name."""
    return re.sub(r"\W+", "_", re.sub(r"['\u2019]", "", name)).strip("_").lower()


def _years_needed(table: Table, call: Holidays) -> tuple[int, int]:
    """Return the first and the last year whose holidays can reach a row."""
    axis = table.axis
    if not axis.has_dates:
        raise DataError(
            f"`{call.text}` needs dates, but the time `{axis.name}` has none. Name a column "
            "of dates with time=."
        )
    dated = dating_of(table, call)
    if axis.notation.periods and call.dated in ("end", "day") and not is_monthly(table):
        raise FormulaError(f"`{call.text}`: periods say which days they cover. Drop `dated`.")
    starts, ends = day_spans(table, dated)
    first = starts[0] - np.timedelta64(call.after, "D")
    last = ends[-1] + np.timedelta64(call.before - 1, "D")
    return first.item().year, last.item().year


def _region(call: Holidays) -> tuple[str, str | None]:
    """Split a code into its country and its subdivision, or offer the nearest that exists."""
    given, dash, subdivision = call.region.partition("-")
    # Each entry of the registry starts with a name, a two-letter code and a three-letter code.
    codes = {alias.lower(): aliases[1] for aliases in COUNTRIES.values() for alias in aliases}
    country = codes.get(re.sub(r"\s", "", given).lower())
    if country is None:
        names = [aliases[0] if len(given) > 3 else aliases[1] for aliases in COUNTRIES.values()]
        advice = suggest(given, [*names, *(aliases[2] for aliases in COUNTRIES.values())])
        if near := re.fullmatch(r"Did you mean `(\w+)`\?", advice):
            aliases = next(aliases for aliases in COUNTRIES.values() if near[1] in aliases)
            advice = (
                f"Did you mean `{aliases[1]}` ({re.sub(r'(?<=[a-z])(?=[A-Z])', ' ', aliases[0])})?"
            )
        raise FormulaError(f"`{call.text}`: there is no country `{given}`. {advice}")
    entity = holidays.country_holidays(country)
    subdivisions = {
        name.lower(): name for name in (*entity.subdivisions, *entity.subdivisions_aliases)
    }
    if dash and subdivision.lower() not in subdivisions:
        advice = suggest(subdivision, subdivisions.values())
        raise FormulaError(f"`{call.text}`: {country} has no subdivision `{subdivision}`. {advice}")
    return country, subdivisions.get(subdivision.lower())


def _year(country: str, subdivision: str | None, year: int) -> NamedDays | None:
    """Return a year's days off and their holidays, or None if the package does not cover it."""
    if listed(country, subdivision, year) is None:
        return None
    days_off, _ = _matched(country, subdivision, year)
    return _named_days(days_off, year)


def _replaced(country: str, subdivision: str | None, year: int) -> NamedDays:
    """Return those of a year's holidays for which there is a substitute day."""
    _, replaced = _matched(country, subdivision, year)
    return _named_days(replaced, year)


@cache
def _matched(country: str, subdivision: str | None, year: int) -> tuple[list[Entry], list[Entry]]:
    # New Year's Day may be observed in the year before.
    years = (listed(country, subdivision, near) or () for near in (year - 1, year, year + 1))
    return match_substitutes([entry for entries in years for entry in entries])


def _named_days(entries: Iterable[Entry], year: int) -> NamedDays:
    return tuple((entry.day.isoformat(), entry.name) for entry in entries if entry.day.year == year)
