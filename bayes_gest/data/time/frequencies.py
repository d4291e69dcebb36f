"""A pandas frequency as text that a saved fit can hold, and back. No text is ever run."""

import datetime
import json
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd


def spell_offset(offset: Any) -> str | None:
    """Describe a frequency by its class and arguments; None if that would not bring it back."""
    arguments = {name: _plain(value) for name, value in offset.kwds.items() if name != "calendar"}
    if calendar := offset.kwds.get("calendar"):
        arguments["weekmask"] = "".join("01"[int(works)] for works in calendar.weekmask)
        arguments["holidays"] = _plain(calendar.holidays)
    arguments |= {"n": offset.n, "normalize": offset.normalize}
    try:
        text = json.dumps([type(offset).__name__, arguments], sort_keys=True)
        read_offset(text)
    except (TypeError, ValueError):
        return None
    return text


@lru_cache(maxsize=16)
def read_offset(text: str) -> Any:
    """Make the frequency that `spell_offset` described."""
    name, arguments = json.loads(text)
    kind = getattr(pd.offsets, name, None)
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError(f"pandas has no frequency {name!r}")
    if "offset" in arguments:
        arguments["offset"] = datetime.timedelta(seconds=arguments["offset"])
    return kind(**arguments)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, np.datetime64):
        return str(value)
    return int(value) if isinstance(value, np.integer) else value
