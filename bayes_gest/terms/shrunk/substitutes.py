"""Which holiday each observed, substitute or moved day off stands for."""

from collections.abc import Sequence
from datetime import timedelta

from bayes_gest.terms.shrunk.listings import Entry

# A substitute lies within this many days of its holiday, unless a decree names the day.
_REACH = 10


def match_substitutes(entries: Sequence[Entry]) -> tuple[list[Entry], list[Entry]]:
    """Name each substitute after its holiday.

    Returns all the days off, and those of the holidays' own dates that a substitute replaces.
    """
    holidays = [entry for entry in entries if entry.kind == "holiday"]
    days_off = list(holidays)
    replaced: list[Entry] = []
    for substitute in (entry for entry in entries if entry.kind != "holiday"):
        near = [entry for entry in holidays if _distance(entry, substitute) <= _REACH]
        near.sort(key=lambda entry: _distance(entry, substitute))
        unmatched = [entry for entry in near if entry not in replaced]
        name = substitute.name
        if substitute.kind == "moved":
            original = next((x for x in holidays if x.day == substitute.moved_from), None)
            # A day that is exchanged for an ordinary weekend day lengthens the nearest holiday.
            name = (original or next(iter(near), substitute)).name
        elif substitute.kind == "unnamed":
            original = _last_on_a_weekend(substitute, unmatched, entries)
            name = (original or substitute).name
        else:
            original = _namesake(substitute, unmatched, near)
        days_off.append(substitute._replace(name=name))
        if original:
            replaced.append(original)
    return sorted(days_off, key=lambda entry: entry.day), replaced


def _distance(first: Entry, second: Entry) -> int:
    return abs((first.day - second.day).days)


def _namesake(substitute: Entry, unmatched: Sequence[Entry], near: Sequence[Entry]) -> Entry | None:
    """Choose among the days of the substitute's holiday, such as "The day preceding Chuseok"."""
    related = [entry for entry in unmatched if substitute.name in entry.name]
    related.sort(key=lambda entry: entry.name != substitute.name)
    for entry in related:
        if entry.is_weekend:
            return entry
    # Of two holidays on one working day, one stays there.
    for entry in related:
        if _count_on(entry, unmatched) > 1:
            return entry
    namesakes = [entry for entry in near if entry.name == substitute.name]
    if len(namesakes) > 1:
        # A long holiday is lengthened for a day of another name, as Eid al-Adha is for Arafat Day.
        return next((entry for entry in unmatched if entry.is_weekend), None)
    for entry in namesakes:
        if substitute.kind == "observed" and entry in unmatched and _count_on(entry, near) == 1:
            return entry
    return None


def _count_on(entry: Entry, entries: Sequence[Entry]) -> int:
    return sum(other.day == entry.day for other in entries)


def _last_on_a_weekend(
    substitute: Entry, unmatched: Sequence[Entry], entries: Sequence[Entry]
) -> Entry | None:
    """Find the holiday on a weekend after which this is the first day that would be worked."""
    days_off = {entry.day for entry in entries}
    for entry in unmatched:
        if entry.is_weekend and entry.day < substitute.day:
            # The day after the holiday may be the rest of its weekend.
            between = (entry.day + timedelta(n) for n in range(2, _distance(entry, substitute)))
            if days_off.issuperset(between):
                return entry
    return None
