"""The scale on which a response adds up over time."""

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.terms.expressions import INVERSES, Expression
from bayes_gest.terms.transforms import untransformed


@np.errstate(over="ignore")
def undo_response(
    response: Expression, table: Table, draws: Array, first: int
) -> tuple[Expression, Array]:
    """Return what lies behind a transformed response, and its draws (S, rows from ``first``)."""
    if found := untransformed(response, table, draws, first):
        return Expression("column", value=found[0]), found[1]
    # With several columns, as in log(deaths / population), the functions around them come off.
    while response.operation in INVERSES:
        draws = INVERSES[response.operation](draws)
        response = response.operands[0]
    return response, draws


def is_additive(response: Expression) -> bool:
    """Tell whether a response's own sum is its total: it is in other units, or it is a change.

    A sum of log returns is the return over all the steps, but a sum of logarithms is no total.
    """
    lagged = {column for column, lag in response.lags() if lag}
    return bool(lagged.intersection(response.unlagged_columns)) or _is_linear(response)


def _is_linear(expression: Expression) -> bool:
    operands = expression.operands
    match expression.operation:
        case "+" | "-" | "negative":
            return all(map(_is_linear, operands))
        case "*":
            is_scaled = not all(operand.columns for operand in operands)
            return is_scaled and all(map(_is_linear, operands))
        case "/":
            return _is_linear(operands[0]) and not operands[1].columns
    return expression.operation == "column" or not expression.columns
