"""The limits of a censored response, on the scale on which it is modelled."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.censored_rows import row_limits
from bayes_gest.terms.expressions import FUNCTIONS, OPERATORS, Evaluator, Expression, apply
from bayes_gest.terms.transforms import slope


class CensoringLimits(NamedTuple):
    """Each row's limits (n,), NaN where it has none, and the values that no limit hides."""

    lower: Array
    upper: Array
    exact: tuple[float, ...]

    @classmethod
    def of_column(cls, table: Table) -> "CensoringLimits":
        """Return the limits of the response's column, as the data give them."""
        assert table.censoring is not None
        ends = (table.censoring.end(side) for side in table.censoring.exact_sides)
        exact = tuple(end for end in ends if end is not None)
        return cls(row_limits(table, -1)[0], row_limits(table, 1)[0], exact)

    @classmethod
    def of(cls, response: Expression, table: Table, *, whole: bool = False) -> "CensoringLimits":
        """Return those of the response. With ``whole``, each is the last count that it hides."""
        assert table.censoring is not None
        column = table.responses[0]
        direction = -1 if (slope(response, column, table) < 0).any() else 1
        limits = {}
        for side in (-1, 1):
            recorded, is_strict = row_limits(table, side)
            limit = evaluate_at(response, column, table, recorded)
            if whole:
                limit = last_hidden_count(limit, side * direction, is_strict)
            limits[side * direction] = limit
        ends = (table.censoring.end(side) for side in table.censoring.exact_sides)
        exact = tuple(value_at(response, end) for end in ends if end is not None)
        return cls(limits[-1], limits[1], exact)

    def recorded(self, values: Array, rows: int | slice | Array = slice(None)) -> Array:
        """Put the limit in place of each value (..., rows) that it would hide."""
        lower = self.lower[rows]
        upper = self.upper[rows]
        clipped = np.where(values < lower, lower, np.where(values > upper, upper, values))
        return np.where(np.isin(values, self.exact), values, clipped)


def last_hidden_count(limit: Array, side: Array | int, is_strict: Array) -> Array:
    """Return the count nearest to a limit among those that it hides: 4 for <5, <=4 and <4.5."""
    depth = side * np.round(limit, 9)  # 100 * 0.57 is a little short of 57.
    return np.asarray(side * np.where(is_strict, np.floor(depth) + 1, np.ceil(depth)) + 0.0)


@np.errstate(all="ignore")
def evaluate_at(response: Expression, column: str, table: Table, values: Array) -> Array:
    """Return the response (n,) if the column had these values, with all else held as in `slope`."""
    if column not in response.unlagged_columns:
        return Evaluator(table).values(response, np.arange(len(table)))
    if response.operation == "column":
        return values
    operands = [evaluate_at(operand, column, table, values) for operand in response.operands]
    return apply(response.operation, operands)


def value_at(response: Expression, value: float) -> float:
    """Return a function of one column at a value of that column; NaN if it depends on the time."""
    if response.operation == "column":
        return value
    if response.operation == "number":
        return float(response.value)
    if response.operation not in FUNCTIONS and response.operation not in OPERATORS:
        return np.nan
    operands = [np.float64(value_at(operand, value)) for operand in response.operands]
    return float(apply(response.operation, operands))
