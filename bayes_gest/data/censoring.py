"""Read responses that are known only to lie past a limit: a number, a column, a flag or text."""

import re
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.data.columns import RowLabel, read_numbers
from bayes_gest.data.source import GivenRows
from bayes_gest.errors import DataError, FormulaError

type Floats = NDArray[np.float64]

SIDES = "<censored>"
"""A table's own column: -1 where the response is censored from below, 1 from above, or else 0.

It is `STRICT` times that where the response cannot be the limit itself.
"""
STRICT = 2
LIMITS = {-1: "<limit below>", 1: "<limit above>"}
"""A table's own columns, for each row's limit on a side where a column of the data gave it."""
OWN_COLUMNS = (SIDES, *LIMITS.values())

_KEYWORDS = {-1: "censor_below", 1: "censor_above"}
_SIGNS = {
    -1: ("<=", "=<", "≤", "≦", "⩽"),
    1: (">=", "=>", "≥", "≧", "⩾"),
    -STRICT: ("<",),
    STRICT: (">",),
}
_FULL_WIDTH = str.maketrans("\uff1c\uff1d\uff1e", "<=>")
_MARKED = re.compile(r"\s*((?:=\s*)?[<>](?:\s*=)?|[≤≦⩽≥≧⩾])\s*(?!NA>)(.*)", re.DOTALL)
_TRUE = ("true", "t", "yes", "y")
_FALSE = ("false", "f", "no", "n")
_BLANK = ("", "na", "n/a", "nan", "none", "null", "<na>")


@dataclass(frozen=True)
class Censoring:
    """How a response is censored. Each limit is a number, the name of a column, or None.

    The user states the limits, the family gives its ends, and the data settle the rest.
    """

    below: float | str | None = None
    above: float | str | None = None
    ends: tuple[float | None, float | None] = (None, None)
    """The least and the greatest value of the response, where each has a probability of its own."""
    models_ends: bool = False
    """Whether the family has a parameter for those probabilities, as a zero-inflated one does."""
    flag_sides: tuple[int, ...] = ()
    """The sides whose column marks the censored rows."""
    limit_sides: tuple[int, ...] = ()
    """The sides whose column holds limits, which the table keeps as `LIMITS`."""
    exact_sides: tuple[int, ...] = ()
    """The sides whose end is recorded as itself, so that a censored value is not that end."""

    def __post_init__(self) -> None:
        for name, limit in {"below": self.below, "above": self.above}.items():
            if (
                isinstance(limit, Real)
                and not isinstance(limit, bool)
                and np.isfinite(float(limit))
            ):
                object.__setattr__(self, name, float(limit))
            elif not isinstance(limit, str | None):
                shown = repr(limit) if np.isscalar(limit) else f"a {type(limit).__name__}"
                raise FormulaError(
                    f"`censor_{name}` must be a finite number or a column's name, not {shown}."
                )
        for name in ("ends", "flag_sides", "limit_sides", "exact_sides"):
            object.__setattr__(self, name, tuple(getattr(self, name)))  # A file holds lists.

    def limit(self, side: int) -> float | str | None:
        """Return what was stated for the side -1 or 1."""
        return self.below if side < 0 else self.above

    def end(self, side: int) -> float | None:
        """Return one of the `ends`."""
        return self.ends[side > 0]

    def settled(
        self, source: GivenRows, order: NDArray[np.intp], name: str, label: RowLabel
    ) -> "Censoring | None":
        """Return how the first rows are censored, or None if they state no limit."""
        given = source.column(name).iloc[order]
        if self.below is None and self.above is None and not _split_marks(given)[0].any():
            return None
        values, marks = _read_marked(given, name, label, None)
        flag_sides: list[int] = []
        limit_sides: list[int] = []
        for side in (-1, 1):
            if isinstance(column := self.limit(side), str):
                is_flag = _is_flag(source.column(column).iloc[order], column, side, values)
                (flag_sides if is_flag else limit_sides).append(side)
        settled = replace(self, flag_sides=tuple(flag_sides), limit_sides=tuple(limit_sides))
        if not self.models_ends:
            return settled
        # A limit hides a 0 too, unless the family asks how often 0 occurs and the data can tell.
        sides = np.sign(settled.read(source, order, name, label, None)[SIDES])
        exact_sides = []
        for side in (-1, 1):
            is_end = (values == self.end(side)) & (marks == 0)
            if np.any(is_end & (sides == side)) and np.any(~is_end & (sides == side)):
                exact_sides.append(side)
        return replace(settled, exact_sides=tuple(exact_sides))

    def unobserved(self, count: int) -> dict[str, Floats]:
        """Return the `OWN_COLUMNS` of rows that are still to come."""
        limits = {LIMITS[side]: np.full(count, np.nan) for side in self.limit_sides}
        return {SIDES: np.zeros(count), **limits}

    def read(
        self,
        source: GivenRows,
        order: NDArray[np.intp],
        name: str,
        label: RowLabel,
        point: str | None,
    ) -> dict[str, Floats]:
        """Return the response, with the limit in place of a censored value, and `OWN_COLUMNS`."""
        values, sides = _read_marked(source.column(name).iloc[order], name, label, point)
        limits = {}
        for side in (-1, 1):
            limit = self.limit(side)
            if not isinstance(limit, str):
                limits[side] = np.full(len(order), np.nan if limit is None else limit)
                continue
            column = source.column(limit).iloc[order]
            if side not in self.flag_sides:
                limits[side] = _read_limits(column, limit, label)
                continue
            limits[side] = np.full(len(order), np.nan)
            is_flagged = _read_flags(column, limit, label, needed=~np.isnan(values))
            both = is_flagged & (sides * side < 0)
            if both.any():
                raise DataError(
                    f"At {label(int(both.argmax()))} `{name}` is marked as censored both below "
                    "and above. Correct the marks."
                )
            sides = np.where(is_flagged & (sides == 0), side, sides)
        if (crossed := limits[-1] >= limits[1]).any():
            row = int(crossed.argmax())
            raise DataError(
                f"At {label(row)} `censor_below` is {limits[-1][row]:g} and `censor_above` is "
                f"{limits[1][row]:g}, which leaves no value between them. Correct the limits."
            )
        for side, row_limits in limits.items():
            is_past = (side * (values - row_limits) >= 0) & (sides * side >= 0)
            # Text such as "<5" says more than a limit of 5 does, and is kept.
            is_past &= (values != row_limits) | (sides == 0)
            if side in self.exact_sides:
                is_past &= values != self.end(side)
            values = np.where(is_past, row_limits, values)
            sides = np.where(is_past, side, sides)
        kept = {LIMITS[side]: limits[side] for side in self.limit_sides}
        return {name: values, SIDES: np.where(np.isnan(values), 0.0, sides), **kept}


def read_response(
    source: GivenRows,
    order: NDArray[np.intp],
    name: str,
    label: RowLabel,
    point: str | None,
    censoring: Censoring | None,
) -> dict[str, Floats]:
    """Return a response's column, and with censoring, the table's `OWN_COLUMNS`."""
    if censoring is not None:
        return censoring.read(source, order, name, label, point)
    given = source.column(name).iloc[order]
    if (marks := _split_marks(given)[0]).any():
        row = int(np.flatnonzero(marks)[0])
        raise DataError(
            f"`{name}` is {str(given.iloc[row])!r} at {label(row)}, a censored value, and this "
            "model has no censoring. Call a builder, such as GEST, on data that include this "
            "row. Dropping the value, or using the limit, would bias the fit."
        )
    return {name: read_numbers(given, name, label, point)}


def without_marks(values: pd.Series) -> pd.Series:
    """Return a column with no sign such as "<" before its numbers."""
    return _split_marks(values)[1]


def _split_marks(values: pd.Series) -> tuple[Floats, pd.Series]:
    """Return the `SIDES` that the text of a column states, and the column without its signs."""
    sides = np.zeros(len(values))
    if pd.api.types.is_numeric_dtype(values.dtype):
        return sides, values
    side_of = {sign: side for side, signs in _SIGNS.items() for sign in signs}
    bare = values.to_numpy(dtype=object, copy=True)
    for row, value in enumerate(bare):
        match = _MARKED.fullmatch(value.translate(_FULL_WIDTH)) if isinstance(value, str) else None
        if match is None:
            continue
        sign = "".join(match[1].split())
        if sign in side_of:
            sides[row] = side_of[sign]
            bare[row] = match[2]
    return sides, pd.Series(bare, values.index) if sides.any() else values


def _read_marked(
    given: pd.Series, name: str, label: RowLabel, point: str | None
) -> tuple[Floats, Floats]:
    """Return the numbers of a response, and the `SIDES` that its text states."""
    sides, bare = _split_marks(given)
    for row in np.flatnonzero(sides):
        if not any(character.isdigit() for character in bare.iloc[row]):
            raise DataError(
                f"`{name}` is {str(given.iloc[row])!r} at {label(int(row))}, which is censored but "
                "has no limit. Write the number, as in '<0.5'."
            )
    return read_numbers(bare, name, label, point), sides


def _words(column: pd.Series) -> pd.Series:
    """Spell each value in lower case, with "" for one that is missing."""
    words = pd.Series([str(value).strip().lower() for value in column], dtype=object)
    return words.mask(column.isna().to_numpy() | words.isin(_BLANK), "")


def _holds_booleans(column: pd.Series) -> bool:
    if column.dtype.kind in "iuf":
        return False
    return bool(_words(column).isin([*_TRUE, *_FALSE]).any())


def _is_flag(column: pd.Series, name: str, side: int, response: Floats) -> bool:
    """Tell whether a column marks the censored rows, or else holds limits."""
    if _holds_booleans(column):
        return True
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    is_seen = ~np.isnan(response)
    numbers = numbers[is_seen]
    response = response[is_seen]
    is_one = numbers == 1
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all() or is_one.all():
        return False
    # How far each response would lie past its limit, if these are limits.
    depths = (side * (response - numbers))[~np.isnan(numbers)]
    if is_one.any():
        are_ones_outermost = (side * response[is_one]).min() >= (side * response[~is_one]).max()
        would_censor_all = len(depths) == len(response) and (depths > 0).all()
        if would_censor_all or (are_ones_outermost and (depths < 0).all()):
            return True
        if not (numbers == 0).any() and not are_ones_outermost:
            return False
    elif (depths == 0).any() or (depths < 0).all():
        return False
    raise DataError(
        f"`{_KEYWORDS[side]}` is the column `{name}`, whose 0s and 1s could be limits or could "
        f"flag the censored rows. For flags, use `.astype(bool)`. For limits, give one number, or "
        f"write them in the response, as in '{_SIGNS[side][0]}1'."
    )


def _read_flags(
    column: pd.Series, name: str, label: RowLabel, needed: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Read a column of flags, which may be missing only where they are not ``needed``."""
    words = _words(column)
    is_true = words.isin([*_TRUE, "1", "1.0"]).to_numpy()
    is_false = words.isin([*_FALSE, "0", "0.0"]).to_numpy()
    unread = needed & ~is_true & ~is_false
    if unread.any():
        row = int(unread.argmax())
        value = repr(str(column.iloc[row])) if words[row] else "missing"
        raise DataError(
            f"`{name}` flags the censored rows, but is {value} at {label(row)}. Make it True where "
            "the response is a limit, and False where it is exact."
        )
    return is_true & needed


def _read_limits(column: pd.Series, name: str, label: RowLabel) -> Floats:
    if _holds_booleans(column):
        raise DataError(
            f"`{name}` holds True or False, but the model reads it as the limits of its response."
        )
    return read_numbers(column, name, label)
