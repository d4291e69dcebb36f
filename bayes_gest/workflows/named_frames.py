"""The frames of many series, by name. The names are labels, as those of a panel's series are."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_gest.data.labels import find_labels, refuse_rounded_labels, unify_labels
from bayes_gest.errors import DataError

_GROUPED = pd.api.typing.DataFrameGroupBy, pd.api.typing.SeriesGroupBy


def name_frames(frames: Any, argument: str = "`frames`") -> dict[Any, Any]:
    """Return a dict, a list or a groupby as a dict in which no two names are one label."""
    if isinstance(frames, _GROUPED):
        frames = _split(frames, argument)
    if isinstance(frames, list | tuple | Iterator):
        return dict(enumerate(frames))
    if not isinstance(frames, Mapping):
        raise ValueError(
            f"{argument} must be a dict, a list or a pandas groupby, not a "
            f'{type(frames).__name__}. Split one long frame with `frame.groupby("name")`.'
        )
    refuse_rounded_labels(pd.Series(list(frames), dtype=object), argument)
    # A dict's keys are each stated once, as categories are, so they may differ only in case.
    labels = unify_labels(list(frames), argument, declared=True)
    seen: dict[str, Any] = {}
    for name, label in zip(frames, labels, strict=True):
        if label in seen:
            raise DataError(
                f"Two series have names that read the same, {seen[label]!a} and {name!a}. Join "
                "their rows, or rename one."
            )
        seen[label] = name
    return dict(frames)


def by_fitted_name(data: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """Return each series' future data by its fitted name; nothing if `data` is for them all."""
    is_grouped = isinstance(data, _GROUPED)
    if is_grouped:
        data = _split(data, "`data`")
        declared = False
    elif isinstance(data, Mapping):
        # The keys may be covariates, so `price` must not be matched to a series called "Price".
        declared = not any(map(_has_columns, data.values()))
    else:
        return {}
    named: dict[Any, Any] = {}
    for key, position in zip(
        data, find_labels(data, names, "`data`", declared=declared), strict=True
    ):
        if position < 0:
            continue
        if names[position] in named:
            raise DataError(f"`data` names the series `{names[position]}` twice. Keep one entry.")
        named[names[position]] = data[key]
    if is_grouped and not named:
        raise DataError(
            f"`data` is grouped by names such as `{next(iter(data), None)}`, and none is that of a "
            f"fitted series, such as `{names[0]}`."
        )
    return named


def spell_name(name: Any) -> str:
    """Write a name the same way whether its parts are Python's types or NumPy's."""
    return str([spell_name(part) for part in name]) if isinstance(name, tuple) else str(name)


def _has_columns(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def _split(grouped: Any, argument: str) -> dict[Any, Any]:
    """Take the frames of a groupby, and join those whose keys are one label."""
    groups = list(grouped)
    dtypes = _key_dtypes(grouped)
    has_parts = all(isinstance(key, tuple) and len(key) == len(dtypes) for key, _ in groups)
    columns = []
    for level, dtype in enumerate(dtypes):
        parts = [key[level] if has_parts else key for key, _ in groups]
        refuse_rounded_labels(pd.Series(parts, dtype=object), argument)
        labels = unify_labels(parts, argument, declared=isinstance(dtype, pd.CategoricalDtype))
        pairs = zip(parts, labels, strict=True)
        columns.append([label if isinstance(part, str) else part for part, label in pairs])
    pieces = defaultdict(list)
    for (_, frame), *name in zip(groups, *columns, strict=True):
        pieces[tuple(name) if has_parts else name[0]].append(frame)
    return {
        name: frames[0] if len(frames) == 1 else pd.concat(frames).sort_index(kind="stable")
        for name, frames in pieces.items()
    }


def _key_dtypes(grouped: Any) -> list[Any]:
    sizes = grouped.size()
    if isinstance(sizes, pd.DataFrame):  # With as_index=False, the keys are columns.
        return list(sizes.dtypes)[:-1]
    return [sizes.index.get_level_values(level).dtype for level in range(sizes.index.nlevels)]
