"""A transformed response as a function of its column: its derivative, and its inverse."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.terms.expressions import Evaluated, Evaluator, Expression, apply, undo

# Each operation's partial derivatives, given its operands.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "log": lambda x: (1 / x,),
    "log1p": lambda x: (1 / (1 + x),),
    "log_expm1": lambda x: (-1 / np.expm1(-x),),
    "exp": lambda x: (np.exp(x),),
    "sqrt": lambda x: (0.5 / np.sqrt(x),),
    "abs": lambda x: (np.where(x < 0, -1.0, 1.0),),
    "asinh": lambda x: (1 / np.hypot(1, x),),
    "negative": lambda x: (-1.0,),
    "+": lambda x, y: (1.0, 1.0),
    "-": lambda x, y: (1.0, -1.0),
    "*": lambda x, y: (y, x),
    "/": lambda x, y: (1 / y, -x / y / y),
    "**": lambda x, y: (y * x ** (y - 1), x**y * np.log(x)),
}
_PROBES = np.linspace(0, 1, 17)


def slope(response: Expression, column: str, table: Table) -> Evaluated:
    """Return d response / d column (n,), with other columns and earlier times held.

    It is a `DataError` unless, at each time, the response moves one way over the column's range.
    """
    evaluator = Evaluator(table)
    rows = np.arange(len(table))
    observed = table.numbers(column)

    def differentiate(expression: Expression, at: Evaluated) -> tuple[Evaluated, Any]:
        if column not in expression.unlagged_columns:
            return evaluator.values(expression, rows), None
        if expression.operation == "column":
            return at, np.ones(at.shape)
        if expression.operation not in _PARTIALS:
            raise DataError(f"`{response.text}` is not a monotone function of `{column}`")
        values, slopes = zip(*(differentiate(e, at) for e in expression.operands), strict=True)
        pairs = zip(_PARTIALS[expression.operation](*values), slopes, strict=True)
        total = sum(outer * inner for outer, inner in pairs if inner is not None)
        return apply(expression.operation, values), total

    least = np.nanmin(observed)
    greatest = np.nanmax(observed)
    probes = np.r_[np.nanquantile(observed, _PROBES), least + (greatest - least) * _PROBES]
    with np.errstate(all="ignore"):
        actual = differentiate(response, observed)[1]
        rising = actual > 0
        falling = actual < 0
        for probe in probes:
            value, probe_slope = differentiate(response, np.full(len(observed), probe))
            rising |= np.isfinite(value) & (probe_slope > 0)
            falling |= np.isfinite(value) & (probe_slope < 0)
    if (rising & falling).any():
        raise DataError(
            f"`{response.text}` is not a monotone function of `{column}` between {least:g} and "
            f"{greatest:g}"
        )
    return np.asarray(actual)


def with_response(response: Expression, table: Table, row: int, value: float) -> Table:
    """Return the table in which a response has another value, or none, at one row."""
    column = (response.unlagged_columns or response.columns)[0]
    rows = np.array([row])
    if response.operation == "column" or np.isnan(value):
        return table.with_value(column, row, value)
    known = partial(Evaluator(table).values, rows=rows)
    solved = undo(response, column, np.array([value]), known, table.numbers(column))
    # What has no inverse, such as abs(y) or I(y > 0), leaves its own values as they are.
    changed = table.with_value(column, row, value if solved is None else float(np.ravel(solved)[0]))
    if not np.isclose(Evaluator(changed).values(response, rows)[0], value):
        raise DataError(f"`{response.text}` cannot be {value:g} at {table.label(row)}.")
    return changed


def untransformed(
    response: Expression, table: Table, draws: Evaluated, first: int | None = None
) -> tuple[str, Evaluated] | None:
    """Return the column behind a transformed response and its draws, if they follow from these.

    ``draws`` (S, rows) are paths from the time ``first`` on, each with its own lags; without
    ``first`` they cover every time, and the lags are the observed ones.
    """
    if response.operation == "column" or len(response.unlagged_columns) != 1:
        return None
    (column,) = response.unlagged_columns
    if first is not None and len(response.columns) > 1:
        return None
    try:
        slope(response, column, table)
    except DataError:
        return None
    evaluator = Evaluator(table)
    observed = table.numbers(column)
    rows = np.arange(first or 0, len(table))
    if first is None or response.lags() == {(column, 0)}:
        values = undo(response, column, draws, lambda e: evaluator.values(e, rows), observed)
        return None if values is None else (column, values)

    values = np.empty_like(draws)

    def read(expression: Expression, t: int) -> Evaluated:
        if t < first or not expression.columns:
            return evaluator.values(expression, np.array([t]))
        if expression.operation == "column":
            return values[:, t - first]
        if expression.operation == "lag":
            return read(expression.operands[0], t - expression.value)
        return apply(expression.operation, [read(e, t) for e in expression.operands])

    for t in rows:
        step = undo(response, column, draws[:, t - first], lambda e, t=t: read(e, t), observed)  # type: ignore[misc]
        if step is None:
            return None
        values[:, t - first] = step
    return column, values
