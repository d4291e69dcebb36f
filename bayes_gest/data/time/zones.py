"""Time zones that a saved fit can hold: named ones, and the clock that offsets from UTC show.

An offset such as +02:00 names no zone, and none is guessed. Times that have several get a zone of
their own, which changes where their offsets do and keeps the last offset from then on.
"""

import datetime
import io
import json
import struct
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from bayes_gest.errors import DataError

_WRITTEN = "as written "
_SUMMER_SHIFT = 3_600
_DAY = 86_400
# dateutil counts the seconds of a change in 32 bits, from 1901 to 2038.
_SECONDS = np.iinfo(np.int32)


def utc_offsets(times: Any) -> Any:
    """Return how far the local clock is ahead of UTC at each time."""
    return times.tz_localize(None) - times.tz_convert(None)


def written_zone(times: Any, offsets: Any) -> datetime.tzinfo | None:
    """Return the zone in which these moments have these offsets; None if no one clock has.

    A clock changes halfway between two times: by an hour at most, and not twice in a day.
    """
    order = times.argsort()
    moments = times.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)[order]
    seconds = offsets.to_numpy("timedelta64[s]").astype(np.int64)[order]
    before = np.flatnonzero(np.diff(seconds))
    if not before.size:
        return _fixed_zone(int(seconds[0]))
    after = before + 1
    changes = (moments[before] + moments[after] + 1) // 2
    is_one_clock = (
        (moments[before] < moments[after]).all()
        and (np.abs(seconds[after] - seconds[before]) <= _SUMMER_SHIFT).all()
        and (np.diff(changes) > _DAY).all()
    )
    if not is_one_clock:
        return None
    if changes[0] <= _SECONDS.min or changes[-1] >= _SECONDS.max:
        raise DataError(
            "The times change their offset from UTC before 1902 or after 2037. Give them their "
            'zone, as in `pd.to_datetime(times, utc=True).dt.tz_convert("Europe/London")`.'
        )
    description = json.dumps([changes.tolist(), seconds[np.r_[0, after]].tolist()])
    # Arrow and Polars take what follows "zoneinfo/" for the zone, and so get the last offset.
    last = str(_fixed_zone(int(seconds[-1]))).replace("UTC+", "+").replace("UTC-", "-")
    return zone_named(f"{_WRITTEN}{description} zoneinfo/{last}")


def zone_name(zone: datetime.tzinfo) -> str | None:
    """Give the name by which `zone_named` finds a zone, if it has one."""
    for attribute in ("key", "zone", "_filename"):  # zoneinfo, pytz, dateutil
        if name := str(getattr(zone, attribute, None) or ""):
            return name if name.startswith(_WRITTEN) else name.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


@lru_cache(maxsize=16)
def zone_named(name: str) -> Any:
    """Return a zone, or a name that pandas knows."""
    if not name.startswith(_WRITTEN):
        return name
    changes, offsets = json.loads(name.removeprefix(_WRITTEN).rpartition(" ")[0])
    # pandas takes a list of changes only as a zone file: a header of counts, the changes, the
    # kind of time that each begins, each kind's offset, and their abbreviations (here none).
    kinds = list(dict.fromkeys(offsets))
    header = struct.pack(">4s16x6l", b"TZif", 0, 0, 0, len(changes), len(kinds), 1)
    starts = struct.pack(f">{len(changes)}l", *changes)
    begun = bytes(kinds.index(offset) for offset in offsets[1:])
    records = b"".join(struct.pack(">l2x", offset) for offset in kinds)
    return tz.tzfile(io.BytesIO(header + starts + begun + records + b"\0"), name)


def names_a_place(zone: datetime.tzinfo) -> bool:
    """Tell a zone whose future changes are known, as UTC's are, from a bare offset or clock."""
    name = zone_name(zone)
    # The machine's own zone has no name, or goes by that of a file.
    return name is not None and not name.startswith(("/", "UTC+", "UTC-", _WRITTEN))


def with_storable_zone(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the same moments and the same clock, in a zone that has a name."""
    if times.tz is None:
        return times
    if names_a_place(times.tz):
        return times.tz_convert(zone_name(times.tz))
    return times.tz_convert(written_zone(times, utc_offsets(times)) or "UTC")


def _fixed_zone(seconds: int) -> datetime.timezone:
    return datetime.timezone(datetime.timedelta(seconds=seconds))
