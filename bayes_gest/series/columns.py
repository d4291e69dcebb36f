"""Turn a column, however it is stored, into floats or categories."""

import re
import unicodedata
from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.errors import DataError, DataWarning, warn

type Column = NDArray[np.float64] | pd.Categorical
type RowLabel = Callable[[int], str]

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]
_TEMPORAL = ("date", "datetime", "period", "timedelta")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*(\D+)")
_LOOKS_NUMERIC = re.compile(r"\W*\d[\d\s.,']*(e[+-]?\d+)?\W*")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+(?:{point}\d*)?"
_SPACE = "[ '\u2019\u00a0\u202f]"


def read_numbers(
    values: pd.Series, name: str, label: RowLabel, point: str | None = None
) -> NDArray[np.float64]:
    """Return a new float array, with NaN where a value is missing.

    `point` is the decimal mark, if earlier rows have settled it.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    _refuse_odd_types(values, name)
    if pd.api.types.is_numeric_dtype(values.dtype):
        numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        numbers = _parse_numbers(values, name, label, point)
    infinite = np.flatnonzero(np.isinf(numbers))
    if infinite.size:
        raise DataError(
            f"`{name}` is {numbers[infinite[0]]} at {label(infinite[0])}. "
            "Correct the value; a response may also be NaN, which means missing."
        )
    return numbers


def decimal_mark(values: pd.Series) -> str | None:
    """Return the decimal mark of a column of text, if its numbers show which it is."""
    if values.dtype.kind not in "OU":
        return None
    text = _as_text(values)
    if not text.str.contains("[.,]").any():
        return None
    readings = _readings(text, None)
    return next(
        (point for point, reading in readings.items() if not _unread(reading, text).size), None
    )


def read_covariate(
    values: pd.Series,
    name: str,
    label: RowLabel,
    like: Column | None = None,
    point: str | None = None,
    *,
    as_labels: bool = False,
) -> Column:
    """Return floats or categories with nothing missing, of the same kind as `like` if given.

    With `as_labels`, text is categories unless all of it is numbers.
    """
    column: Column
    if isinstance(like, pd.Categorical):
        column = _respelt(_read_categories(values, name), like)
    elif like is None and (_holds_categories(values) or (as_labels and _has_words(values))):
        column = _read_categories(values, name)
        _warn_of_twins(column, name)
    else:
        column = read_numbers(values, name, label, point)
    missing = np.flatnonzero(pd.isna(column))
    if missing.size:
        raise DataError(
            f"`{name}` is missing at {label(missing[0])} ({missing.size} of {len(values)} rows). "
            "Only a response may be missing: fill the covariate in, or drop those rows."
        )
    return column


def category_label(value: object) -> str:
    """Spell a category, so that 3, 3.0 and "3" are the same one."""
    if isinstance(value, Real) and not isinstance(value, bool | int | np.integer):
        return repr(float(value) + 0.0).removesuffix(".0")
    return str(value).strip()


def _refuse_odd_types(values: pd.Series, name: str) -> None:
    if values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in _TEMPORAL:
        raise DataError(
            f"`{name}` holds dates or durations, not numbers. "
            f'Convert it, or pass time="{name}" if it is the time axis.'
        )
    if values.dtype.kind == "c":
        raise DataError(f"`{name}` holds complex numbers, which cannot be modelled.")


def _as_text(values: pd.Series) -> pd.Series:
    """Spell each value in lower case, with "" for one that is missing."""
    spelt = pd.Series([str(value) for value in values], dtype=object).str.strip().str.lower()
    spelt = spelt.str.replace("\u2212", "-").replace({"true": "1", "false": "0"})
    return spelt.mask(values.isna().to_numpy() | spelt.isin(_MISSING), "")


def _holds_categories(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype) or str(values.dtype).startswith("dictionary"):
        return True
    if pd.api.types.is_numeric_dtype(values.dtype):
        return False
    given = [text for text in _as_text(values) if text]
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, given)}
    if len(units) == 1 and None not in units:  # "5 kg" and "6 kg" are amounts, not labels.
        return False
    return 2 * sum(_LOOKS_NUMERIC.fullmatch(text) is not None for text in given) < len(given)


def _has_words(values: pd.Series) -> bool:
    if values.dtype.kind not in "OU":
        return False
    text = _as_text(values)
    return all(_unread(reading, text).size for reading in _readings(text, None).values())


def _warn_of_twins(column: pd.Categorical, name: str) -> None:
    seen: dict[str, str] = {}
    for own in column.categories:
        other = seen.setdefault("".join(unicodedata.normalize("NFKC", own).casefold().split()), own)
        if other != own:
            first, second = (ascii(x) if _look_alike(own, other) else repr(x) for x in (other, own))
            warn(
                f"`{name}` has the labels {first} and {second}, which differ only in case, spacing "
                "or encoding, and are taken as two categories. If they are one, spell them alike.",
                DataWarning,
            )
            return


def _look_alike(first: str, second: str) -> bool:
    return unicodedata.normalize("NFKC", first) == unicodedata.normalize("NFKC", second)


def _respelt(later: pd.Categorical, earlier: pd.Categorical) -> pd.Categorical:
    """Undo what a reader does to a few rows alone, as when the label "01" becomes the number 1."""

    def value(label: str) -> object:
        try:
            return float(label)
        except ValueError:
            return {"true": "true", "false": "false"}.get(label.lower(), label)

    known: dict[object, list[str]] = {}
    for own in earlier.categories:
        known.setdefault(value(own), []).append(own)
    matches = {own: known.get(value(own), []) for own in later.categories}
    names = {own: found[0] if len(found) == 1 else own for own, found in matches.items()}
    categories = pd.Index(list(dict.fromkeys(names.values())), dtype="str")
    return pd.Categorical([names.get(own) for own in later], categories=categories)


def _read_categories(values: pd.Series, name: str) -> pd.Categorical:
    _refuse_odd_types(values, name)
    labels = [
        None if absent else category_label(value) or None
        for value, absent in zip(values, values.isna(), strict=True)
    ]
    seen = {label for label in labels if label is not None}
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = dict.fromkeys(map(category_label, values.dtype.categories))
        order = [label for label in declared if label in seen]
    else:
        order = sorted(seen)
    return pd.Categorical(labels, categories=pd.Index(order, dtype="str"))


def _readings(text: pd.Series, point: str | None) -> dict[str, NDArray[np.float64]]:
    """Read text under each decimal mark that it may have."""
    readings = {}
    if point != ",":
        readings["."] = _parse_notation(text, point=".", mark=",")
    if point == "," or (
        not point and (text.str.contains(",").any() or _unread(readings["."], text).size)
    ):
        readings[","] = _parse_notation(text, point=",", mark=".")
    return readings


def _quoted(value: object) -> str:
    return repr(str(value) if isinstance(value, str) else value)  # NumPy's text has its own repr.


def _unread(reading: NDArray[np.float64], text: pd.Series) -> NDArray[np.intp]:
    return np.flatnonzero(np.isnan(reading) & (text != "").to_numpy())


def _parse_numbers(
    values: pd.Series, name: str, label: RowLabel, point: str | None
) -> NDArray[np.float64]:
    """Read text in the one notation that fits the whole column."""
    text = _as_text(values)
    given = (text != "").to_numpy()
    readings = list(_readings(text, point).values())
    failures = [_unread(reading, text) for reading in readings]
    complete = [reading for reading, bad in zip(readings, failures, strict=True) if not bad.size]
    if not complete:
        row = min(failures, key=len)[0]
        as_before = f' with the decimal mark "{point}" of the earlier rows' if point else ""
        raise DataError(
            f"`{name}` is {_quoted(values.iloc[row])} at {label(row)}, which is not a plain "
            f"number{as_before}. Correct it, use NaN for a missing response, or use "
            '`.astype("category")` for a covariate of labels.'
        )
    differing = np.flatnonzero((complete[0] != complete[-1]) & given)
    if differing.size:
        row = differing[0]
        raise DataError(
            f"`{name}` is {_quoted(values.iloc[row])} at {label(row)}, where the comma may be a "
            "decimal "
            'comma or mark thousands. Read the file with decimal="," or thousands=",".'
        )
    return complete[0]


def _parse_notation(text: pd.Series, point: str, mark: str) -> NDArray[np.float64]:
    marks = re.compile(f"{re.escape(mark)}|{_SPACE}")
    grouped = re.compile(_GROUPED.format(mark=f"(?:{marks.pattern})", point=re.escape(point)))

    def parse(word: str) -> float:
        if grouped.fullmatch(word):
            word = marks.sub("", word)
        if mark in word or "_" in word:
            return np.nan
        try:
            return float(word.replace(point, "."))
        except ValueError:
            return np.nan

    return np.array([parse(word) for word in text], dtype=float)
