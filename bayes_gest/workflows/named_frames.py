"""The frames of many series, by name. The names are labels, as those of a panel's series are."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.errors import DataError
from bayes_gest.series.labels import find_labels, refuse_rounded_labels, unify_labels

_GROUPED = pd.api.typing.DataFrameGroupBy, pd.api.typing.SeriesGroupBy


def name_frames(frames: Any, argument: str = "`frames`") -> dict[Any, Any]:
    """Return a dict, a list or a groupby as a dict in which no two names are one label."""
    if isinstance(frames, _GROUPED):
        return _split(frames, argument)
    if isinstance(frames, list | tuple | Iterator):
        return dict(enumerate(frames))
    if not isinstance(frames, Mapping):
        raise ValueError(
            f"{argument} must be a dict, a list or a pandas groupby, not a "
            f'{type(frames).__name__}. Split one long frame with `frame.groupby("name")`.'
        )
    refuse_rounded_labels(pd.Series(list(frames), dtype=object), argument)
    seen: dict[str, Any] = {}
    for name, label in zip(frames, unify_labels(list(frames), argument), strict=True):
        if label in seen:
            raise DataError(
                f"Two series have names that read the same, {seen[label]!a} and {name!a}. Join "
                "their rows, or rename one."
            )
        seen[label] = name
    return dict(frames)


def by_fitted_name(data: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """Return each series' future data by its fitted name; nothing if `data` is for them all."""
    if isinstance(data, _GROUPED):
        data = _split(data, "`data`")
        declared = False
    elif isinstance(data, Mapping):
        # The keys may be covariates, and `price` is then no slip for a series called "Price".
        declared = not any(map(_has_columns, data.values()))
    else:
        return {}
    named: dict[Any, Any] = {}
    for key, place in zip(data, find_labels(data, names, "`data`", declared=declared), strict=True):
        if place < 0:
            continue
        if names[place] in named:
            raise DataError(f"`data` names the series `{names[place]}` twice. Keep one entry.")
        named[names[place]] = data[key]
    return named


def spell_name(name: Any) -> str:
    """Write a name the same way whether its parts are Python's types or NumPy's."""
    return str([spell_name(part) for part in name]) if isinstance(name, tuple) else str(name)


def _has_columns(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def _split(grouped: Any, argument: str) -> dict[Any, Any]:
    """Take the frames of a groupby, and join those whose keys are one label."""
    groups = list(grouped)
    keys = [key if isinstance(key, tuple) else (key,) for key, _ in groups]
    sizes = grouped.size()
    if isinstance(sizes, pd.DataFrame):  # With as_index=False, the keys are its first columns.
        dtypes = list(sizes.dtypes)
    else:
        dtypes = [sizes.index.get_level_values(k).dtype for k in range(sizes.index.nlevels)]
    columns = []
    for level, parts in enumerate(zip(*keys, strict=True)):
        declared = isinstance(dtypes[level], pd.CategoricalDtype)
        refuse_rounded_labels(pd.Series(parts, dtype=object), argument)
        labels = unify_labels(parts, argument, declared=declared)
        columns.append(
            [
                label if isinstance(part, str) else part
                for part, label in zip(parts, labels, strict=True)
            ]
        )
    members = defaultdict(list)
    for number, name in enumerate(zip(*columns, strict=True)):
        members[name if isinstance(groups[number][0], tuple) else name[0]].append(number)
    group_of_row = grouped.ngroup().to_numpy()
    frames = {}
    for name, numbers in members.items():
        frames[name] = groups[numbers[0]][1]
        if len(numbers) > 1:
            rows = np.concatenate([np.flatnonzero(group_of_row == number) for number in numbers])
            joined = pd.concat([groups[number][1] for number in numbers])
            frames[name] = joined.iloc[np.argsort(rows)]
    return frames
