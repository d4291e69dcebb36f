"""The rules by which two labels are equal, for all code that reads or looks up a label.

Text is the same label whatever its spacing, invisible characters and Unicode form. Text that
differs only in case may be a typo or another label, and is refused. Text that writes one number in
two ways is two labels, which is pointed out if the second comes only in later rows.
A number, a boolean or a date has no spelling of its own, and is the label that has its value: a
reader turns a few rows of "007" into 7.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.errors import DataError, DataWarning, warn

# Joiners, fillers and variation selectors show nothing, though they are not format characters.
_BLANK = re.compile("[\u034f\u115f\u1160\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0]")
# A space between digits is kept, since "1 11" and "11 1" are different pairs of numbers.
_IGNORED_SPACE = re.compile(r"(?<!\d) | (?!\d)")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d[\d:.+-]*)?")
_TRUTH = {"false": Decimal(0), "true": Decimal(1)}


def spell_label(value: object) -> str:
    """Write a label as results show it. 3, 3.0 and " 3" are all "3", and ("a", 3) is "a:3"."""
    text = _as_written(value)
    if not (text.isascii() and text.isprintable()):
        visible = "".join(character for character in text if not _is_invisible(character))
        text = unicodedata.normalize("NFC", visible)
    return " ".join(text.split())


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Sort text, by value if all of it is numbers, so that its order is that of the numbers."""
    ordered = sorted(labels)
    if all(map(_NUMBER.fullmatch, ordered)):
        ordered.sort(key=Decimal)
    return ordered


def unify_labels(values: Sequence[Any], name: str, *, declared: bool = False) -> list[str]:
    """Spell each value, in one way for each label. `name` says where they are, in a message.

    Labels may differ only in case if they are `declared`, as the categories of a column are.
    """
    written = list(map(_as_written, values))
    spellings = defaultdict[str, Counter[str]](Counter)
    identities = {}
    for text, count in Counter(written).items():
        identities[text] = _identity(text)
        spellings[identities[text]][spell_label(text)] += count
    chosen = {identity: _usual_spelling(counts) for identity, counts in spellings.items()}
    if not declared:
        _refuse_case_twins(chosen.values(), name)
    return [chosen[identities[text]] for text in written]


def find_labels(
    wanted: Iterable[Any], known: Iterable[Any], name: str, *, declared: bool = False
) -> NDArray[np.intp]:
    """Return each wanted label's place among the distinct known ones, or -1 if it is not there.

    Text that may be a typo for a known label is an error, unless it is `declared` as a category.
    """
    lookup = _Lookup(list(known), name, declared)
    return np.array([lookup.place(label) for label in wanted], dtype=np.intp)


def warn_of_respelt_numbers(new: Iterable[str], absent: Iterable[str], name: str) -> None:
    """Point out a new label with the value of a known one that the later rows lack.

    A spreadsheet drops the zeros of "007", which would silently start another series.
    """
    by_value = {_value(label): label for label in absent}
    for label in new:
        if earlier := by_value.get(_value(label)):
            warn(
                f"{name} has the new label {label!r}, which differs from the earlier {earlier!r} "
                "only in how its value is written. They are taken as two. If they are one, spell "
                "them alike.",
                DataWarning,
            )
            return


def exact_numbers(numbers: Sequence[int | float], name: str) -> NDArray[Any]:
    """Hold numeric labels in a type that keeps each exactly: integers, if they are whole."""
    if all(number % 1 == 0 for number in numbers):
        for dtype in (np.int64, np.uint64):
            limits = np.iinfo(dtype)
            if limits.min <= min(numbers, default=0) and max(numbers, default=0) <= limits.max:
                return np.array([int(number) for number in numbers], dtype=dtype)
    rounded = next((number for number in numbers if float(number) != number), None)
    if rounded is not None:
        raise DataError(
            f"No type of number holds both the label {rounded} and the other labels of {name}. "
            "Give the column as text, in the first rows too."
        )
    return np.array(numbers, dtype=float)


def refuse_rounded_labels(values: pd.Series, name: str) -> None:
    """Refuse floats so large that several whole numbers are rounded to each."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(values.cat.remove_unused_categories().cat.categories)
    if values.dtype.kind == "f":
        floats = values.dropna().to_numpy()
    elif pd.api.types.is_object_dtype(values.dtype):
        floats = np.array([value for value in values if isinstance(value, float | np.floating)])
    else:
        return
    rounded = floats[are_rounded(floats)]
    if rounded.size:
        raise DataError(
            f"{name} has the label {rounded[0]:.0f} as a float, which at that size is ambiguous: "
            "several whole numbers are rounded to it. Read the column from its source as "
            'integers or as text, with dtype="Int64" or dtype=str.'
        )


def are_rounded(floats: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the floats that stand for more than one whole number: for doubles, from 2**53 on."""
    threshold = 2.0 ** (np.finfo(floats.dtype).nmant + 1)
    return np.asarray(np.isfinite(floats) & (np.abs(floats) >= threshold))


class _Lookup:
    """Known labels, indexed by exact spelling, normalised text, folded case and value."""

    def __init__(self, known: Sequence[Any], name: str, declared: bool) -> None:
        self.known = known
        self.name = name
        self.declared = declared
        self.by_writing = {_as_written(label): place for place, label in enumerate(known)}
        self.by_identity = defaultdict[str, list[int]](list)
        self.by_folded_case = defaultdict[str, list[int]](list)
        self.by_value = defaultdict[Hashable, list[int]](list)
        for place, label in enumerate(known):
            identity = _identity(label)
            self.by_identity[identity].append(place)
            self.by_folded_case[identity.casefold()].append(place)
            self.by_value[_value(label)].append(place)

    def place(self, label: Any) -> int:
        parts = label if isinstance(label, tuple) else (label,)
        is_text = all(isinstance(part, str) for part in parts)
        if is_text and _as_written(label) in self.by_writing:
            return self.by_writing[_as_written(label)]
        if any(isinstance(part, float | np.floating) for part in parts):
            refuse_rounded_labels(pd.Series(parts, dtype=object), self.name)
        matches = self.by_identity.get(_identity(label), []) if is_text else []
        if not matches:
            equal = self.by_value.get(_value(label), [])
            matches = [k for k in equal if not (is_text and isinstance(self.known[k], str))]
        if len(matches) > 1:
            first, second = (ascii(self.known[k]) for k in matches[:2])
            raise DataError(
                f"{self.name} has the label {_shown(label)}, which may be {first} or {second}. "
                "Give it as text, spelt exactly as one of them."
            )
        if not matches and not self.declared:
            self._refuse_other_case(label)
        return matches[0] if matches else -1

    def _refuse_other_case(self, label: Any) -> None:
        if places := self.by_folded_case.get(_identity(label).casefold()):
            raise DataError(
                f"{self.name} has the label {_shown(label)}, which differs from the earlier "
                f"{_shown(self.known[places[0]])} only in case. If they are one, spell them "
                "alike. A column can hold both only if it is categorical."
            )


def _as_written(value: object) -> str:
    if isinstance(value, str):
        return str(value).strip()
    if isinstance(value, tuple):
        return ":".join(map(_as_written, value))
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, Real) and not isinstance(value, bool | int | np.integer):
        return repr(float(value) + 0.0).removesuffix(".0")
    return str(value).strip()


def _shown(label: object) -> str:
    return repr(str(label)) if isinstance(label, str) else spell_label(label)


def _is_invisible(character: str) -> bool:
    if character.isspace():
        return False
    return unicodedata.category(character) in ("Cc", "Cf") or bool(_BLANK.match(character))


def _identity(label: object) -> str:
    """Normalise a label's Unicode form, invisible characters and spacing."""
    text = unicodedata.normalize("NFKC", spell_label(label))
    return _IGNORED_SPACE.sub("", " ".join(text.split()))


def _value(label: object) -> Hashable:
    """Parse a label into numbers, booleans or a date, as a file reader would."""
    text = spell_label(label)
    if _DATE.fullmatch(text):
        moment = pd.to_datetime(text, format="ISO8601", errors="coerce")
        return text if pd.isna(moment) else moment
    parts = _identity(text).split(":")
    return tuple(
        Decimal(part) if _NUMBER.fullmatch(part) else _TRUTH.get(part.lower(), part)
        for part in parts
    )


def _usual_spelling(counts: Counter[str]) -> str:
    """Choose plain characters, and then the commonest spelling, whatever the order of the rows."""
    return min(
        counts, key=lambda text: (not unicodedata.is_normalized("NFKC", text), -counts[text], text)
    )


def _refuse_case_twins(labels: Iterable[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in sorted(labels):
        twin = seen.setdefault(_identity(label).casefold(), label)
        if twin != label:
            raise DataError(
                f"{name} has the labels {twin!r} and {label!r}, which differ only in case. If "
                "they are one, spell them alike. If they are two, make their column categorical, "
                'with `.astype("category")`.'
            )
