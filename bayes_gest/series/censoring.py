"""Responses that are known only to lie at or past a limit."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_gest.errors import DataError, FormulaError
from bayes_gest.series.columns import RowLabel, read_numbers
from bayes_gest.series.frames import Source

SIDES = "<censored>"
"""A table's own column: -1 where the response is censored from below, 1 from above, or else 0."""
OWN_COLUMNS = (SIDES,)

_MARKED = r"^\s*([<>]=?|≤|≥)\s*"


@dataclass(frozen=True)
class Censoring:
    """Each limit is a number, the name of a column, or None."""

    below: float | str | None = None
    above: float | str | None = None

    def __post_init__(self) -> None:
        for name, limit in {"below": self.below, "above": self.above}.items():
            if (
                isinstance(limit, Real)
                and not isinstance(limit, bool)
                and np.isfinite(float(limit))
            ):
                object.__setattr__(self, name, float(limit))
            elif not isinstance(limit, str | None):
                raise FormulaError(
                    f"`censor_{name}` must be a finite number or a column's name, not {limit!r}."
                )

    def applies(self, response: pd.Series) -> bool:
        """Tell whether there is a limit, here or in the text of the response."""
        return self != Censoring() or bool(_marks(response).any())

    def settled(
        self, source: Source, order: NDArray[np.intp], name: str, label: RowLabel
    ) -> "Censoring | None":
        """Return how the first rows are censored, or None if they state no limit."""
        return self if self.applies(source.column(name)) else None

    def unobserved(self, count: int) -> dict[str, NDArray[np.float64]]:
        """Return the `OWN_COLUMNS` of rows that are still to come."""
        return {SIDES: np.zeros(count)}

    def read(
        self, source: Source, order: NDArray[np.intp], name: str, label: RowLabel, point: str | None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the response, with its limit in place of each censored value, and its `SIDES`."""
        given = source.column(name).iloc[order]
        sides = _marks(given)
        if sides.any():
            bare = given.astype(str).str.replace(_MARKED, "", regex=True)
            given = given.astype(object).mask(sides != 0, bare)
        values = read_numbers(given, name, label, point)
        lower, upper = (
            read_numbers(source.column(limit).iloc[order], limit, label)
            if isinstance(limit, str)
            else np.full(len(order), np.nan if limit is None else limit)
            for limit in (self.below, self.above)
        )
        if (crossed := lower >= upper).any():
            row = int(crossed.argmax())
            raise DataError(
                f"At {label(row)} `censor_below` is {lower[row]:g} and `censor_above` is "
                f"{upper[row]:g}, which leaves no value between them. Correct the limits."
            )
        for side, limit in (-1, lower), (1, upper):
            past = (side * (values - limit) >= 0) & (sides != -side)
            values, sides = np.where(past, limit, values), np.where(past, side, sides)
        return values, np.where(np.isnan(values), 0.0, sides)


def read_response(
    source: Source,
    order: NDArray[np.intp],
    name: str,
    label: RowLabel,
    point: str | None,
    censoring: Censoring | None,
) -> dict[str, NDArray[np.float64]]:
    """Return a response's column, and with censoring, the table's `OWN_COLUMNS`."""
    if censoring is None:
        return {name: read_numbers(source.column(name).iloc[order], name, label, point)}
    values, sides = censoring.read(source, order, name, label, point)
    return {name: values, SIDES: sides}


def without_marks(values: pd.Series) -> pd.Series:
    """Return a column with no sign such as "<" before its numbers."""
    sides = _marks(values)
    if not sides.any():
        return values
    return values.astype(object).mask(
        sides != 0, values.astype(str).str.replace(_MARKED, "", regex=True)
    )


def _marks(values: pd.Series) -> NDArray[np.float64]:
    if pd.api.types.is_numeric_dtype(values.dtype):
        return np.zeros(len(values))
    marks = values.astype(str).str.extract(_MARKED)[0].str[0]
    return np.select([marks.isin(["<", "≤"]), marks.isin([">", "≥"])], [-1.0, 1.0])
