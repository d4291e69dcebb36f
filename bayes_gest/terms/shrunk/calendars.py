"""The dates of a region's holidays, from the `holidays` package.

They are looked up once, when the data are read, and from then on travel and are saved with them.
"""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import holidays
from holidays.registry import COUNTRIES

from bayes_gest.errors import DataError, DataWarning, FormulaError, suggest, warn
from bayes_gest.series import Table
from bayes_gest.series.spans import has_spans, usual_dating
from bayes_gest.terms.shrunk.calls import Holidays

_YEARS_AHEAD = 30
_MOVED = "observed_estimated_label", "observed_label", "estimated_label"


def with_calendars(table: Table, calls: Iterable[Holidays]) -> Table:
    """Return the table with the holidays that some terms read, and check their dating."""
    calendars = dict(table.calendars)
    for call in calls:
        calendars[call.region] = calendar_of(table, call)
        if not has_spans(table):
            if call.dated:
                raise FormulaError(
                    f"`{call.text}`: `dated` is for rows that cover several days. Drop it."
                )
            continue
        dated, is_certain = usual_dating(table)
        if not (call.dated or is_certain):
            warn(
                f"`{call.text}` takes each date, such as {table.axis.index[0]:%A %Y-%m-%d}, for "
                f'the {dated} of its {table.axis.step}. Write dated="{dated}" if that is right, '
                f'and dated="{"end" if dated == "start" else "start"}" if not.',
                DataWarning,
            )
    return replace(table, calendars=calendars) if calendars else table


def calendar_of(table: Table, call: Holidays) -> dict[str, Any]:
    """Return the first and last of its ``years``, and each holiday's ``dates`` as text."""
    if call.region in table.calendars:
        return table.calendars[call.region]
    country, part = _region(call)
    if not table.axis.has_dates:
        raise DataError(
            f"`{call.text}` needs dates, but the time `{table.axis.name}` has none. Name a column "
            "of dates with time=."
        )
    first, last = (table.axis.index[i].year for i in (0, -1))
    years = {y: _year(country, part, y) for y in range(first - 1, last + _YEARS_AHEAD + 1)}
    for year in (year for year in range(first, last + 1) if years[year] is None):
        raise DataError(
            f"`{call.text}`: the `holidays` package does not know those of {year}. Shorten the "
            "data, or give the holidays as a column."
        )
    end = next((year for year in years if year > last and years[year] is None), max(years) + 1)
    dates: dict[str, list[str]] = {}
    for year in range(first - 1, end):
        for day, name in years[year] or ():
            dates.setdefault(name, []).append(day)
    return {"years": [first, end - 1], "dates": dates}


def _region(call: Holidays) -> tuple[str, str | None]:
    """Split a code into its country and its subdivision, or offer the nearest that exists."""
    given, dash, part = call.region.partition("-")
    codes = {alias.lower(): own[1] for own in COUNTRIES.values() for alias in own}
    if (country := codes.get(re.sub(r"\s", "", given).lower())) is None:
        names = [own[0] if len(given) > 3 else own[1] for own in COUNTRIES.values()]
        advice = suggest(given, [*names, *(own[2] for own in COUNTRIES.values())])
        if near := re.fullmatch(r"Did you mean `(\w+)`\?", advice):
            own = next(own for own in COUNTRIES.values() if near[1] in own)
            advice = f"Did you mean `{own[1]}` ({re.sub(r'(?<=[a-z])(?=[A-Z])', ' ', own[0])})?"
        raise FormulaError(f"`{call.text}`: there is no country `{given}`. {advice}")
    entity = holidays.country_holidays(country)
    parts = {own.lower(): own for own in (*entity.subdivisions, *entity.subdivisions_aliases)}
    if dash and part.lower() not in parts:
        raise FormulaError(
            f"`{call.text}`: {country} has no subdivision `{part}`. {suggest(part, parts.values())}"
        )
    return country, parts.get(part.lower())


@cache
def _year(country: str, part: str | None, year: int) -> tuple[tuple[str, str], ...] | None:
    """Return a year's dates and holidays, or None if the package does not cover it."""
    entity = holidays.country_holidays(country)
    # Left alone, the names would follow the machine's language.
    language = "en_US" if "en_US" in entity.supported_languages else entity.default_language
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = holidays.country_holidays(country, part, year, language=language)
    is_partial = any("available only" in str(warning.message) for warning in caught)
    if is_partial or not entity.start_year <= year <= entity.end_year:
        return None
    labels = [found.tr(getattr(found, label, "%s")) for label in _MOVED]
    patterns = [re.escape(label).replace("%s", "(.+)") for label in labels if "%s" in label]

    def plain(name: str) -> str:
        """A day on which a holiday is observed, or is thought to fall, is that holiday."""
        for pattern in patterns:
            name = match[1] if (match := re.fullmatch(pattern, name)) else name
        return re.sub(r" \(substituted from .*\)", "", name)

    return tuple((day.isoformat(), plain(x)) for day in sorted(found) for x in found.get_list(day))
