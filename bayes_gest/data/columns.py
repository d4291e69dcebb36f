"""Turn a column, however it is stored, into numbers or categories."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.labels import (
    are_rounded,
    exact_numbers,
    find_labels,
    refuse_rounded_labels,
    sort_labels,
    spell_label,
    unify_labels,
    warn_of_respelt_numbers,
)
from bayes_gest.errors import DataError

# Amounts are floats. Labels are categories of text, or integers if they came as whole numbers.
type Column = NDArray[Any] | pd.Categorical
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
        (point for point, reading in readings.items() if not _unparsed_rows(reading, text).size),
        None,
    )


def read_covariate(
    values: pd.Series,
    name: str,
    label: RowLabel,
    like: Column | None = None,
    point: str | None = None,
    *,
    as_labels: bool = False,
    as_amounts: bool = False,
) -> Column:
    """Return numbers or categories with nothing missing, of the same kind as `like` if given.

    `as_labels` says that it is inside C(), and `as_amounts` that it is also read outside.
    """
    if like is None:
        _refuse_odd_types(values, name)
        is_text = holds_categories(values) or (as_labels and _holds_codes(values, as_amounts))
    else:
        is_text = isinstance(like, pd.Categorical)
        as_labels = not is_text and like.dtype.kind in "iu"
    if is_text:
        return _read_categories(values, name, label, like)
    if as_labels:
        return _read_numbered(values, name, label, point)
    numbers = read_numbers(values, name, label, point)
    way_out = f'Give it a model of its own, as with impute={{"{name}": "ar(1)"}}, or fill it in'
    _refuse_missing(numbers, name, label, way_out)
    return numbers


def read_imputed(
    values: pd.Series, name: str, label: RowLabel, point: str | None = None
) -> NDArray[np.float64]:
    """Return a covariate that may be missing."""
    _refuse_odd_types(values, name)
    if values.notna().any() and holds_categories(values):
        raise DataError(
            f"`{name}` holds labels, and `impute` gives a covariate a normal model. Fill its "
            'missing values with a label of their own, such as "unknown".'
        )
    return read_numbers(values, name, label, point)


def read_grouping(values: pd.Series, name: str, label: RowLabel, like: Column | None) -> Column:
    """Read a column that groups the rows. Text there is never a number."""
    if like is None:
        is_numbered = pd.api.types.is_numeric_dtype(values.dtype)
    else:
        is_numbered = not isinstance(like, pd.Categorical)
    if not is_numbered:
        return _read_categories(values, name, label, like)
    if isinstance(like, np.ndarray) and like.dtype.kind == "f" and are_rounded(like).any():
        # A saved fit may hold rounded labels, which later labels match only if rounded too.
        return read_covariate(values, name, label, like)
    return _read_numbered(values, name, label, None)


def join(earlier: Column, later: Column) -> Column:
    """Put one stretch of a column after another."""
    if isinstance(earlier, pd.Categorical) and isinstance(later, pd.Categorical):
        return pd.api.types.union_categoricals([earlier, later])
    if earlier.dtype != later.dtype:  # NumPy would join signed and unsigned labels as floats.
        return exact_numbers([*earlier.tolist(), *later.tolist()], "its column")
    return np.concatenate([earlier, later])


def _refuse_missing(
    column: Column, name: str, label: RowLabel, way_out: str = "Fill it in"
) -> None:
    missing = np.flatnonzero(pd.isna(column))
    if missing.size:
        raise DataError(
            f"`{name}` is missing at {label(missing[0])} ({missing.size} of {len(column)} rows). "
            f"{way_out}, or drop those rows."
        )


def _refuse_collections(values: pd.Series, name: str, label: RowLabel) -> None:
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.StringDtype | pd.CategoricalDtype):
        return
    for row, value in enumerate(values):
        if isinstance(value, list | set | dict | np.ndarray):
            raise DataError(
                f"`{name}` is {value!r} at {label(row)}, but a label is a single value. Give "
                "each row one, as `.explode()` does."
            )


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


def _is_categorical(values: pd.Series) -> bool:
    dtype = values.dtype
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")


def holds_categories(values: pd.Series) -> bool:
    """Tell whether a column holds labels, and not amounts that are written as text."""
    if _is_categorical(values):
        return True
    if pd.api.types.is_numeric_dtype(values.dtype):
        return False
    given = [text for text in _as_text(values) if text]
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, given)}
    if len(units) == 1 and None not in units:  # "5 kg" and "6 kg" are amounts, not labels.
        return False
    numeric_count = sum(_LOOKS_NUMERIC.fullmatch(text) is not None for text in given)
    return 2 * numeric_count < len(given)


def _holds_codes(values: pd.Series, as_amounts: bool) -> bool:
    """Tell whether labels are to be kept as text, as "007" is, or are numbers written as text."""
    if values.dtype.kind not in "OU":
        return False
    text = _as_text(values)
    if all(_unparsed_rows(reading, text).size for reading in _readings(text, None).values()):
        return True
    has_gaps = (text == "").any()
    has_commas = text.str.contains(",").any()
    has_strings = any(isinstance(value, str) for value in values)
    return has_strings and not (as_amounts or has_gaps or has_commas)


def _read_numbered(
    values: pd.Series, name: str, label: RowLabel, point: str | None
) -> NDArray[Any]:
    """Read labels that are numbers, without rounding the large ones."""
    is_text = not pd.api.types.is_numeric_dtype(values.dtype)
    spelt = values.astype(object).map(spell_label, na_action="ignore") if is_text else values
    numbers = read_numbers(spelt, name, label, point)
    _refuse_missing(numbers, name, label)
    refuse_rounded_labels(values, f"`{name}`")
    exact = numbers.tolist()
    large = np.flatnonzero(are_rounded(numbers))
    for row, value in zip(large.tolist(), spelt.iloc[large].tolist(), strict=True):
        if not re.fullmatch(r"[+-]?\d+", str(value)):
            raise DataError(
                f"`{name}` is {_quoted(value)} at {label(row)}, which is ambiguous as a label. "
                "Write out all its digits."
            )
        exact[row] = int(value)
    return exact_numbers(exact, f"`{name}`")


def _read_categories(
    values: pd.Series, name: str, label: RowLabel, earlier: Column | None
) -> pd.Categorical:
    """Read labels as text. Those that the `earlier` rows have are spelt as they are there."""
    where = f"`{name}`"
    declared = _is_categorical(values)
    _refuse_collections(values, name, label)
    refuse_rounded_labels(values, where)
    rows = np.flatnonzero(values.notna())
    given = values.iloc[rows].tolist()
    labels = np.full(len(values), None)
    if isinstance(earlier, pd.Categorical):
        distinct = list(dict.fromkeys(given))
        known = earlier.categories
        found = find_labels(distinct, known, where, declared=declared)
        places = dict(zip(distinct, found, strict=True))
        labels[rows] = np.array([*known, None], dtype=object)[[places[value] for value in given]]
        rows = rows[pd.isna(labels[rows])]
        given = values.iloc[rows].tolist()
    labels[rows] = [text or None for text in unify_labels(given, where, declared=declared)]
    _refuse_missing(labels, name, label)
    if isinstance(earlier, pd.Categorical) and rows.size and not declared:
        warn_of_respelt_numbers(
            pd.unique(labels[rows]), set(earlier.categories) - set(labels), where
        )
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = list(dict.fromkeys(labels[np.argsort(values.cat.codes.to_numpy())]))
    else:
        order = sort_labels(set(labels))
    return pd.Categorical(labels, categories=pd.Index(order, dtype="str"))


def _readings(text: pd.Series, point: str | None) -> dict[str, NDArray[np.float64]]:
    """Read text under each decimal mark that it may have."""
    readings = {}
    if point != ",":
        readings["."] = _parse_notation(text, point=".", thousands=",")
    if point:
        may_be_comma = point == ","
    else:
        may_be_comma = bool(
            text.str.contains(",").any() or _unparsed_rows(readings["."], text).size
        )
    if may_be_comma:
        readings[","] = _parse_notation(text, point=",", thousands=".")
    return readings


def _quoted(value: object) -> str:
    return repr(str(value) if isinstance(value, str) else value)  # NumPy's text has its own repr.


def _unparsed_rows(reading: NDArray[np.float64], text: pd.Series) -> NDArray[np.intp]:
    return np.flatnonzero(np.isnan(reading) & (text != "").to_numpy())


def _parse_numbers(
    values: pd.Series, name: str, label: RowLabel, point: str | None
) -> NDArray[np.float64]:
    """Read text in the one notation that fits the whole column."""
    text = _as_text(values)
    given = (text != "").to_numpy()
    readings = list(_readings(text, point).values())
    failures = [_unparsed_rows(reading, text) for reading in readings]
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
            'decimal comma or mark thousands. Read the file with decimal="," or thousands=",".'
        )
    return complete[0]


def _parse_notation(text: pd.Series, point: str, thousands: str) -> NDArray[np.float64]:
    separators = re.compile(f"{re.escape(thousands)}|{_SPACE}")
    grouped = re.compile(_GROUPED.format(mark=f"(?:{separators.pattern})", point=re.escape(point)))

    def parse(word: str) -> float:
        if grouped.fullmatch(word):
            word = separators.sub("", word)
        if thousands in word or "_" in word:
            return np.nan
        try:
            return float(word.replace(point, "."))
        except ValueError:
            return np.nan

    return np.array([parse(word) for word in text], dtype=float)
