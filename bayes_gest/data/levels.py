"""The labels of a grouping, such as the series of a panel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column
from bayes_gest.data.labels import exact_numbers, spell_label
from bayes_gest.errors import DataError

_ONE_UNNAMED = pd.Index([""])


class Levels(NamedTuple):
    """The labels of a grouping, and each row's place among them."""

    codes: Array
    labels: pd.Index

    @classmethod
    def of(cls, columns: Sequence[Column], rows: int, known: Sequence[Any] = ()) -> "Levels":
        """Cross some columns. The ``known`` labels come first, and then the rest as they arrive."""
        if not columns:
            return cls(np.zeros(rows, np.int64), _ONE_UNNAMED)
        ranks = [
            column.codes if isinstance(column, pd.Categorical) else pd.factorize(column, True)[0]
            for column in columns
        ]
        _, first, codes = np.unique(np.transpose(ranks), True, True, axis=0)
        present = _crossed([column[first] for column in columns])
        if not len(known):
            return cls(codes, _index_of(present))
        arrived = [present[place] for place in np.argsort(first)]
        labels = list(dict.fromkeys([*pd.Index(known).tolist(), *arrived]))
        places = {label: place for place, label in enumerate(labels)}
        return cls(np.array([places[label] for label in present])[codes], _index_of(labels))

    @property
    def coordinate(self) -> list[Any]:
        """The labels as NumPy scalars, since a list of huge Python integers would become floats."""
        return list(self.labels.to_numpy())

    def first_change(self, values: Array) -> int | None:
        """Find a row whose value is not that of its level's first row."""
        _, first, level_of_row = np.unique(self.codes, return_index=True, return_inverse=True)
        changed = values != values[first][level_of_row]
        return int(changed.argmax()) if changed.any() else None


def _crossed(columns: Sequence[Column]) -> list[Any]:
    """Name some distinct rows: by their label, or by their labels joined with colons."""
    if len(columns) == 1:
        return list(columns[0].tolist())
    parts = [
        column.tolist() if isinstance(column, pd.Categorical) else map(spell_label, column)
        for column in columns
    ]
    rows: dict[str, tuple[str, ...]] = {}
    for row in zip(*parts, strict=True):
        name = ":".join(row)
        if rows.setdefault(name, row) != row:
            raise DataError(
                f"The labels {rows[name]} and {row} would both be called {name!r}. Replace the "
                "colons in them."
            )
    return list(rows)


def _index_of(labels: list[Any]) -> pd.Index:
    if isinstance(labels[0], str):
        return pd.Index(labels)
    return pd.Index(exact_numbers(labels, "its column"))
