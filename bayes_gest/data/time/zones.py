"""Name a time zone, so that it can be stored and its clock changes foreseen."""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.errors import DataError

# Where several zones have kept the same offsets, the most populous is the likeliest.
_LIKELY = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)


def zone_name(zone: datetime.tzinfo) -> str | None:
    """Give the name by which pandas finds a zone, if it has one."""
    for attribute in ("key", "zone", "_filename"):  # zoneinfo, pytz, dateutil
        if name := getattr(zone, attribute, None):
            return str(name).rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


def utc_offsets(times: Any) -> Any:
    """Return how far the local clock is ahead of UTC at each time."""
    return times.tz_localize(None) - times.tz_convert(None)


def find_zone(times: pd.DatetimeIndex, offsets: Any) -> str | None:
    """Find a zone whose clock was ahead of UTC by these offsets at these times."""
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])[:4]
    probes = [(times[row].to_pydatetime(warn=False), offsets[row]) for row in (0, *changes + 1)]
    known = zoneinfo.available_timezones()
    for name in (*filter(known.__contains__, _LIKELY), *sorted(n for n in known if "/" in n)):
        zone = zoneinfo.ZoneInfo(name)
        likely = all(time.astimezone(zone).utcoffset() == offset for time, offset in probes)
        if likely and (utc_offsets(times.tz_convert(name)) == offsets).all():
            return name
    return None


def with_named_zone(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the same moments, in a zone that has a name and the same clock."""
    if times.tz is None:
        return times
    if name := zone_name(times.tz):
        try:
            return times.tz_convert(name)
        except (KeyError, ValueError):
            pass  # The machine's own zone may go by the name of a file.
    first = times.min().tz_convert("UTC")
    last = times.max().tz_convert("UTC")
    trial = pd.date_range(first, last + pd.Timedelta(days=400), freq="23h").tz_convert(times.tz)
    if found := find_zone(trial, utc_offsets(trial)):
        return times.tz_convert(found)
    raise DataError(
        f'The time zone {times.tz} has no known name. Use `.tz_convert("Europe/London")`, or '
        "whichever zone it is."
    )
