"""A Bernoulli response that comes as two labels, such as "no" and "yes"."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_gest.data.columns import holds_categories
from bayes_gest.data.labels import find_labels, sort_labels, spell_label, unify_labels
from bayes_gest.data.source import GivenRows
from bayes_gest.errors import DataError

# "none" is missing among numbers, but here it may be the opposite of "some".
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>")
_ZEROS_AND_ONES = {"0", "1", "false", "true"}


def find_outcomes(source: GivenRows, name: str) -> tuple[str, ...]:
    """Return the labels of 0 and of 1, or nothing for a column of numbers or booleans.

    They are in the order of a categorical's categories, or else in that of the alphabet.
    """
    values = source.column(name)
    if not holds_categories(values):
        return ()
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    given = values[_is_given(values)]
    if not is_declared:
        spelt = set(unify_labels(given.tolist(), f"`{name}`"))
        labels = sorted(sort_labels(spelt), key=str.casefold)
    elif len(values.cat.categories) == 2:
        labels = list(map(spell_label, values.cat.categories))
    else:
        labels = list(map(spell_label, given.cat.remove_unused_categories().cat.categories))
    if {label.lower() for label in labels} <= _ZEROS_AND_ONES:
        return ()
    if len(labels) != 2:
        shown = ", ".join(map(repr, labels[:5])) + (", ..." if len(labels) > 5 else "")
        raise DataError(
            f"A Bernoulli response has two values, and `{name}` has {len(labels)}: {shown}. Make "
            f'it True or False, as by data["{name}"] == {labels[-1]!r}.'
        )
    return tuple(labels)


def code_outcomes(source: GivenRows, name: str, outcomes: Sequence[str]) -> None:
    """Put 0, 1 or NaN in place of a column's labels. One that holds those already may stay."""
    if not outcomes or name not in source:
        return
    values = source.column(name)
    if not (holds_categories(values) or any(label[:1].isdigit() for label in outcomes)):
        return
    rows = np.flatnonzero(_is_given(values))
    places, distinct = pd.factorize(values.iloc[rows].astype(object))
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    codes = find_labels(distinct, outcomes, f"`{name}`", declared=is_declared)[places]
    if (codes < 0).any():
        row = int(rows[codes.argmin()])
        raise DataError(
            f"`{name}` is {spell_label(values.iloc[row])!r} in row {row} (counting from 0), but "
            f"its two values are {outcomes[0]!r} and {outcomes[1]!r}."
        )
    numbers = np.full(len(values), np.nan)
    numbers[rows] = codes
    source.substitute(name, pd.Series(numbers))


def describe_outcomes(name: str, outcomes: Sequence[str]) -> list[str]:
    """Say in a line which label is 1, if the response came as labels."""
    return [f"{name} is 1 for {outcomes[1]!r}, and 0 for {outcomes[0]!r}"] if outcomes else []


def _is_given(values: pd.Series) -> pd.Series:
    words = pd.Series([str(value).strip().lower() for value in values], dtype=object)
    return values.notna() & ~words.isin(_MISSING)
