"""Arithmetic on the data's columns: the only computation that a formula can ask for."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_gest.data import Table
from bayes_gest.errors import DataError, FormulaError

type Evaluated = NDArray[np.float64]

EXTREMA: dict[str, Callable[..., Any]] = {"max": np.maximum, "min": np.minimum}
"""The functions of two arguments, which are taken row by row."""
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log1p": np.log1p,
    # log(exp(x) - 1), the inverse of softplus, written so that it neither overflows nor cancels.
    "log_expm1": lambda x: x + np.log(-np.expm1(-x)),
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "asinh": np.arcsinh,
    **EXTREMA,
}
# Each operator's function and precedence.
OPERATORS: dict[str, tuple[Callable[..., Any], int]] = {
    "<": (np.less, 0),
    "<=": (np.less_equal, 0),
    ">": (np.greater, 0),
    ">=": (np.greater_equal, 0),
    "==": (np.equal, 0),
    "!=": (np.not_equal, 0),
    "+": (np.add, 1),
    "-": (np.subtract, 1),
    "*": (np.multiply, 2),
    "/": (np.divide, 2),
    "negative": (np.negative, 3),
    "**": (np.power, 4),
}
# Each intervention, as a function of the steps since it began.
INTERVENTIONS: dict[str, Callable[..., Any]] = {
    "step": lambda since: since >= 0,
    "pulse": lambda since: since == 0,
    "ramp": lambda since: np.maximum(since + 1, 0),
}
INVERSES: dict[str, Callable[..., Any]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log_expm1": lambda x: np.logaddexp(0.0, x),
    "exp": np.log,
    "sqrt": lambda x: np.square(np.maximum(x, 0.0)),
    "asinh": np.sinh,
    "negative": np.negative,
}
PLAIN_NAME = re.compile(r"[^\W\d][\w.\u0300-\u036f]*")


@dataclass(frozen=True)
class Expression:
    """A tree of operations on columns.

    `operation` is "column" or "number" (named by `value`), "lag" (by `value` steps), an
    intervention (at the time `value`), a function or an operator.
    """

    operation: str
    operands: tuple["Expression", ...] = ()
    value: Any = None

    @property
    def text(self) -> str:
        """The canonical spelling. A bare column has no backticks."""
        if self.operation == "column":
            return str(self.value)
        return f"I({self.source})" if self.operation in OPERATORS else self.source

    @property
    def source(self) -> str:
        """The spelling as an argument of a function."""
        operation = self.operation
        value = self.value
        if operation == "column":
            plain = PLAIN_NAME.fullmatch(value) and value not in ("pi", "True", "False", "None")
            return str(value) if plain else f"`{value}`"
        if operation == "number":
            return "pi" if value == np.pi else repr(float(value)).removesuffix(".0")
        if operation in INTERVENTIONS:
            return f"{operation}({value!r})"
        if operation == "lag":
            return f"lag({self.operands[0].source}, {value})"
        if operation in FUNCTIONS:
            return f"{operation}({', '.join(operand.source for operand in self.operands)})"
        precedence = OPERATORS[operation][1]
        if operation == "negative":
            return f"-{self.operands[0]._bracketed(precedence + 1)}"
        # Comparisons and powers do not associate to the left.
        left = self.operands[0]._bracketed(precedence + 1 if precedence in (0, 4) else precedence)
        return f"{left} {operation} {self.operands[1]._bracketed(precedence + 1)}"

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(n.value for n in self.walk() if n.operation == "column"))

    @property
    def unlagged_columns(self) -> tuple[str, ...]:
        """The columns that it reads at the current time."""
        if self.operation == "column":
            return (self.value,)
        operands = () if self.operation == "lag" else self.operands
        return tuple(dict.fromkeys(name for part in operands for name in part.unlagged_columns))

    def lags(self, whole: Sequence["Expression"] = ()) -> set[tuple[Any, int]]:
        """Return each column that it reads, and how many steps back.

        A part that is among `whole` is not looked into, and is listed in place of its columns.
        """
        if self in whole:
            return {(self, 0)}
        if self.operation == "column":
            return {(self.value, 0)}
        steps = self.value if self.operation == "lag" else 0
        return {(what, lag + steps) for part in self.operands for what, lag in part.lags(whole)}

    def lagged(self, steps: int) -> "Expression":
        """Return the expression so many steps earlier, which for none is itself."""
        return Expression("lag", (self,), steps) if steps else self

    def walk(self) -> Iterator["Expression"]:
        """Yield the expression and all of its parts."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def evaluate(self, table: Table) -> Evaluated:
        """Compute the value at each period.

        It is NaN where a response that it reads is missing, and where a lag reaches before the
        start of its series, or from an observed period into one that had no row. Any other value
        that is not finite is a `DataError`.
        """
        return Evaluator(table).values(self, np.arange(len(table)))

    def _bracketed(self, precedence: int) -> str:
        loose = self.operation in OPERATORS and OPERATORS[self.operation][1] < precedence
        return f"({self.source})" if loose else self.source


def apply(operation: str, operands: Sequence[Any]) -> Evaluated:
    """Apply a function or an operator, leaving the caller to judge what is not finite."""
    function = FUNCTIONS.get(operation) or OPERATORS[operation][0]
    with np.errstate(all="ignore"):
        return np.asarray(function(*operands), dtype=float)


def constant(expression: Expression) -> float | None:
    """Return the value of an expression that is the same whatever the data, or else None."""
    if expression.operation == "number":
        return float(expression.value)
    if expression.operation not in FUNCTIONS and expression.operation not in OPERATORS:
        return None
    operands = [constant(operand) for operand in expression.operands]
    return None if None in operands else float(apply(expression.operation, operands))


def start_of(intervention: Expression, table: Table) -> int:
    """Find where an intervention starts. A lasting one may be dated on a day that has no row."""
    return table.axis.position(intervention.value, onward=intervention.operation != "pulse")


class Evaluator:
    """Computes expressions at chosen rows of a table.

    `starts` gives the positions of interventions that were found on another stretch of the series.
    """

    def __init__(self, table: Table, starts: Mapping[Any, int] | None = None) -> None:
        self.table = table
        self._starts = starts or {}
        self._steps = table.steps
        self._clock = table.clock
        # A value that was carried forward may serve a forecast, but never the likelihood.
        self._may_carry = np.isnan([table.numbers(name) for name in table.responses]).all(axis=0)
        self._numbers: dict[str, Evaluated] = {}

    def values(self, expression: Expression, rows: NDArray[Any], lag: int = 0) -> Evaluated:
        """Compute an expression, with `rows` as the last dimension of the result.

        It is taken `lag` steps before each row, in that row's series.
        """
        operation = expression.operation
        if operation == "number":
            return np.full(rows.shape, float(expression.value))
        if operation == "column":
            return self._column(expression.value, rows, lag)
        if operation == "lag":
            return self.values(expression.operands[0], rows, lag + expression.value)
        if operation in INTERVENTIONS:
            when = expression.value
            start = self._starts[when] if when in self._starts else start_of(expression, self.table)
            elapsed = self._since(self._steps[rows] - lag, start)
            return INTERVENTIONS[operation](elapsed).astype(float)
        operands = np.broadcast_arrays(*(self.values(e, rows, lag) for e in expression.operands))
        unknown = np.isnan(operands).any(axis=0)
        result = apply(operation, operands)
        failed = ~np.isfinite(result) & ~unknown
        if failed.any():
            where = tuple(np.argwhere(failed)[0])
            causes = " and ".join(
                f"`{part.text}` is {values[where]:g}"
                for part, values in zip(expression.operands, operands, strict=True)
                if constant(part) is None
            )
            row = self.table.before(rows, lag)[where[-1]] if lag else rows[where[-1]]
            raise DataError(
                f"`{expression.text}` is not a finite number at "
                f"{self.table.label(max(row, 0))}, where {causes}. "
                "Correct the value or change the formula."
            )
        return np.where(unknown, np.nan, result)

    def _since(self, steps: NDArray[Any], start: int) -> Evaluated:
        """Return the time from one position on the axis to some others, or -1 before it."""
        elapsed = self._clock[steps.clip(0)] - self._clock[min(start, len(self._clock) - 1)]
        return np.where(steps < start, -1.0, elapsed)

    def _column(self, name: str, rows: NDArray[Any], lag: int) -> Evaluated:
        if name not in self._numbers:
            self._numbers[name] = self.table.completed(name)
        if not lag:
            return self._numbers[name][rows]
        earlier = self.table.before(rows, lag)
        if self.table.is_time(name):
            values = self.table.time_numbers[(self._steps[rows] - lag).clip(0)]
            return np.where(earlier >= 0, values, np.nan)
        is_known = self.table.is_given(rows, lag) | (self._may_carry[rows] & (earlier >= 0))
        return np.where(is_known, self._numbers[name][earlier.clip(0)], np.nan)


class HistoryEvaluator(Evaluator):
    """Reads the responses from simulated paths, (paths, time, response), not from the table."""

    def __init__(
        self,
        table: Table,
        starts: Mapping[Any, int],
        responses: Sequence[Expression],
        history: Evaluated,
    ) -> None:
        super().__init__(table, starts)
        self._responses = list(responses)
        self._history = history
        self._may_carry[:] = True  # No likelihood reads a simulation.

    def values(self, expression: Expression, rows: NDArray[Any], lag: int = 0) -> Evaluated:
        """Compute an expression on each path: (paths, rows), or (rows,) if all paths agree."""
        if expression in self._responses:
            rows = rows - lag
            started = rows >= 0
            paths = np.full((len(self._history), len(rows)), np.nan)
            paths[:, started] = self._history[:, rows[started], self._responses.index(expression)]
            missing = np.isnan(paths).any(axis=0) & started
            if missing.any():
                raise DataError(
                    f"The formula lags `{expression.text}`, which is missing at "
                    f"{self.table.axis.label(rows[missing.argmax()])}. Fill that value in, or end "
                    "the data at an observed one."
                )
            return paths
        if expression.operation == "column" and expression.value in self.table.responses:
            return self._recover(expression.value, rows, lag)
        return super().values(expression, rows, lag)

    def _recover(self, name: str, rows: NDArray[Any], lag: int) -> Evaluated:
        """Undo a response's transformation, as when `log(y)` is modelled and `y` is lagged."""
        for response in self._responses:
            if response.lags() == {(name, 0)}:
                known = partial(self.values, rows=rows, lag=lag)
                values = undo(response, name, known(response), known, self.table.numbers(name))
                if values is not None:
                    return values
        modelled = next((r for r in self._responses if name in r.columns), self._responses[0])
        raise FormulaError(
            f"The model gives `{modelled.text}`, from which `{name}` cannot be recovered, so its "
            f"lag cannot be simulated. Write lag({modelled.source}, ...) instead."
        )


@np.errstate(all="ignore")
def undo(
    expression: Expression,
    column: str,
    values: Evaluated,
    known: Callable[[Expression], Evaluated],
    observed: Evaluated,
) -> Evaluated | None:
    """Solve expression = values for the column's current value; None if it has no single answer.

    `known` computes the parts that do not read that value, and `observed` is the column's data.
    A value below the range of a root or a power stands for 0, so that quantiles carry over.
    """
    operation = expression.operation
    operands = expression.operands
    if operation == "column":
        return values
    if operation in INVERSES:
        return undo(operands[0], column, INVERSES[operation](values), known, observed)
    if operation not in ("+", "-", "*", "/", "**"):
        return None
    left, right = operands
    in_left, in_right = (column in operand.unlagged_columns for operand in operands)
    if in_left and in_right:
        return _undo_ratio(expression, column, values, known)
    other = known(right if in_left else left)
    opposite = {"+": "-", "-": "+", "*": "/", "/": "*"}.get(operation)
    if opposite is not None and (in_left or operation in "+*"):
        values = apply(opposite, [values, other])
    elif opposite is not None:
        values = apply(operation, [other, values])
    elif in_right:
        values = np.log(np.maximum(values, 0.0)) / np.log(other)
    elif np.all(other % 2 == 1):
        values = np.sign(values) * np.abs(values) ** (1 / other)
    elif np.all(other % 2 == 0) and not (left.operation == "column" and np.nanmin(observed) >= 0):
        return None
    else:
        values = np.maximum(values, 0.0) ** (1 / other)
    return undo(left if in_left else right, column, values, known, observed)


def _undo_ratio(
    expression: Expression, column: str, values: Evaluated, known: Callable[[Expression], Evaluated]
) -> Evaluated | None:
    """Solve (a + b y) / (c + d y) = values, as in a logit, or the same as a difference of logs."""

    def line(part: Expression) -> tuple[Any, Any] | None:
        """Return a part's intercept and slope in the column, or None if it is not linear."""
        if column not in part.unlagged_columns:
            return known(part), 0.0
        if part.operation == "column":
            return 0.0, 1.0
        if part.operation not in ("+", "-", "*", "/"):
            return None
        first, second = map(line, part.operands)
        if first is None or second is None:
            return None
        a, b = first
        c, d = second
        if part.operation in "+-":
            return apply(part.operation, [a, c]), apply(part.operation, [b, d])
        if not np.any(d):
            return apply(part.operation, [a, c]), apply(part.operation, [b, c])
        return (a * c, a * d) if part.operation == "*" and not np.any(b) else None

    operands = expression.operands
    if expression.operation == "-" and all(part.operation == "log" for part in operands):
        operands = tuple(part.operands[0] for part in operands)
        values = np.exp(values)
    elif expression.operation != "/":
        return None
    numerator, denominator = map(line, operands)
    if numerator is None or denominator is None:
        return None
    return np.asarray(
        (numerator[0] - values * denominator[0]) / (values * denominator[1] - numerator[1])
    )
