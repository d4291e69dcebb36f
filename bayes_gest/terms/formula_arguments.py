"""Read the insides of a formula's calls: expressions and literal arguments."""

import ast
import math
from collections.abc import Collection, Mapping
from typing import Any, TypeGuard

from bayes_gest.data.limits import MAX_ROWS
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.terms.expressions import EXTREMA, FUNCTIONS, INTERVENTIONS, Expression, constant
from bayes_gest.terms.formula_syntax import Syntax

type Argument = bool | int | float | str | Expression | tuple[Argument, ...] | None

REQUIRED = object()
MAX_LAGS = 1_000
"""The most lags that one term may read."""
WHOLE_TERMS = ("C", "distributed", "fourier", "holidays", "offset", "sparse")
_MAX_DEPTH = 100
_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


class ArgumentReader:
    """The allow-list: a node that is not recognised here is an error."""

    def __init__(self, syntax: Syntax, state_terms: Collection[str]) -> None:
        self.syntax = syntax
        self.state_terms = state_terms

    def argument(self, node: ast.expr) -> Argument:
        """Read a literal, a list, or an expression. Arithmetic on numbers gives a number."""
        if isinstance(node, ast.List | ast.Tuple):
            if any(isinstance(item, ast.List | ast.Tuple) for item in node.elts):
                raise FormulaError(f"A list cannot hold a list, as {self.syntax.spell(node)} does.")
            arguments: list[Argument] = []
            for item in node.elts:
                lags = self._lag_range(item)
                arguments += lags if lags else [self.argument(item)]
            return tuple(arguments)
        if isinstance(node, ast.Constant) and isinstance(node.value, bool | str | None):
            return node.value
        expression = self.expression(node)
        value = constant(expression)
        if value is None:
            return expression
        whole = all(
            isinstance(part.value, int) if isinstance(part, ast.Constant) else True
            for part in ast.walk(node)
        )
        return int(value) if whole and value.is_integer() else value

    def variable(self, node: ast.expr) -> Expression:
        """Read an expression that changes with the data."""
        expression = self.expression(node)
        if constant(expression) is not None:
            raise FormulaError(
                f"`{self.syntax.spell(node)}` is a constant, where a column is needed. "
                "A column named like a number, or `pi`, goes in backticks."
            )
        return expression

    def variables(self, node: ast.expr) -> list[Expression]:
        """Read a variable, or the several that a range or a list of lags stands for."""
        return self._lag_range(node) or [self.variable(node)]

    def _lag_range(self, node: ast.expr) -> list[Expression]:
        """Expand lag(x, 0:7) or lag(x, [1, 12]). Anything else gives nothing."""
        if not (isinstance(node, ast.Call) and self.syntax.called(node) == "lag"):
            return []
        lagged, steps = self.bind(node, {"x": REQUIRED, "k": ast.Constant(1)})
        if not _is_several(steps):
            return []
        text = self.syntax.spell(node)
        spans = []
        for item in steps.elts if isinstance(steps, ast.List | ast.Tuple) else [steps]:
            ends = [item.left, item.right] if _is_range(item) else [item, item]
            first, last = (self.count(end, node, "each lag", MAX_ROWS, least=0) for end in ends)
            if first > last:
                raise FormulaError(f"In `{text}`, the shorter lag comes first: {last}:{first}.")
            spans.append(range(first, last + 1))
        if not 1 <= (count := sum(map(len, spans))) <= MAX_LAGS:
            raise FormulaError(f"`{text}` has {count:,} lags, and may have 1 to {MAX_LAGS:,}.")
        x = self.variable(lagged)
        return [x.lagged(lag) for lag in dict.fromkeys(lag for span in spans for lag in span)]

    def expression(self, node: ast.expr, depth: int = 0, operand: bool = False) -> Expression:
        """Read arithmetic. `pi` is the number only as an `operand` of an operator."""
        if depth > _MAX_DEPTH:
            raise FormulaError(f"An expression may be at most {_MAX_DEPTH} operations deep.")
        expression = self._expression(node, depth + 1, operand)
        value = constant(expression)
        if value is not None and not math.isfinite(value):
            raise FormulaError(f"`{self.syntax.spell(node)}` is not a finite number.")
        return expression

    def bind(self, node: ast.Call, parameters: Mapping[str, Any]) -> list[Any]:
        """Match a call's arguments to parameters, whose values are defaults or REQUIRED."""
        given = dict(zip(parameters, node.args, strict=False))
        keywords = self.keywords(node)
        merged = {**parameters, **given, **keywords}
        surplus = len(node.args) > len(given) or len(merged) > len(parameters)
        if surplus or given.keys() & keywords.keys() or REQUIRED in merged.values():
            usage = f"{self.syntax.called(node)}({', '.join(parameters)})"
            raise FormulaError(f"`{self.syntax.spell(node)}` must have the form {usage}.")
        return list(merged.values())

    def keywords(self, node: ast.Call) -> dict[str, ast.expr]:
        """Return a call's keyword arguments."""
        named = {self.syntax.name(word.arg): word.value for word in node.keywords if word.arg}
        if len(named) < len(node.keywords):
            raise FormulaError(f"`{self.syntax.spell(node)}` must name each argument once.")
        return named

    def count(self, node: ast.expr, call: ast.Call, what: str, most: int, least: int = 1) -> int:
        """Read a whole number from `least` to `most`."""
        value = self.argument(node)
        if type(value) is not int or not least <= value <= most:
            raise FormulaError(
                f"In `{self.syntax.spell(call)}`, {what} must be a whole number from {least} to "
                f"{most:,}."
            )
        return value

    def _expression(self, node: ast.expr, depth: int, operand: bool) -> Expression:
        def operation(name: str, *parts: ast.expr) -> Expression:
            return Expression(name, tuple(self.expression(part, depth, True) for part in parts))

        match node:
            case ast.Name():
                name = self.syntax.name(node.id)
                if name == "pi" and operand and not self.syntax.is_quoted(node):
                    return Expression("number", value=math.pi)
                return Expression("column", value=name)
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return Expression("number", value=float(value) if value < 1e308 else math.inf)
            case ast.UnaryOp(op=ast.USub()):
                return operation("negative", node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.expression(node.operand, depth, True)
            case ast.BinOp() if type(node.op) in _SYMBOLS:
                return operation(_SYMBOLS[type(node.op)], node.left, node.right)
            case ast.BinOp(op=ast.MatMult()):
                raise FormulaError(
                    f'`{self.syntax.spell(node)}`: in lag(), ":" goes between two lags, as in '
                    'lag(x, 0:7). For a product use "*".'
                )
            case ast.Compare(ops=[comparison]) if type(comparison) in _SYMBOLS:
                return operation(_SYMBOLS[type(comparison)], node.left, node.comparators[0])
            case ast.Call() if called := self.syntax.called(node):
                return self._call(called, node, depth)
        raise FormulaError(
            f"`{self.syntax.spell(node)}` is not allowed there: use a column, a number, "
            "arithmetic or one of the formula's functions."
        )

    def _call(self, name: str, node: ast.Call, depth: int) -> Expression:
        if name in EXTREMA:
            parts = self.bind(node, {"x": REQUIRED, "c": REQUIRED})
            return Expression(name, tuple(self.expression(part, depth) for part in parts))
        if name == "I" or name in FUNCTIONS:
            inner = self.expression(self.bind(node, {"x": REQUIRED})[0], depth)
            return inner if name == "I" else Expression(name, (inner,))
        if name == "lag":
            lagged, steps = self.bind(node, {"x": REQUIRED, "k": ast.Constant(1)})
            if _is_several(steps):
                raise FormulaError(
                    f"`{self.syntax.spell(node)}` is several columns, where one is needed. Put any "
                    "function inside it, as in lag(log(x), 0:7), or write each lag by itself."
                )
            return self.variable(lagged).lagged(self.count(steps, node, "the lag", MAX_ROWS))
        if name in INTERVENTIONS:
            return Expression(name, value=self._when(node))
        if name in self.state_terms or name in WHOLE_TERMS:
            raise FormulaError(
                f"`{self.syntax.spell(node)}` must be a term of its own on the right of ~, added "
                "with +. It cannot be subtracted, or be inside an interaction or a function."
            )
        known = [*self.state_terms, *WHOLE_TERMS, "I", "lag", *INTERVENTIONS, *FUNCTIONS]
        advice = suggest(name.rpartition(".")[2], known)
        raise FormulaError(f"There is no term or function `{name}`. {advice}")

    def _when(self, node: ast.Call) -> str | float:
        (given,) = self.bind(node, {"when": REQUIRED})
        # Unquoted, 1983-2 would be a subtraction.
        when = None if isinstance(given, ast.BinOp) else self.argument(given)
        if isinstance(when, bool) or not isinstance(when, str | int | float):
            raise FormulaError(
                f"`{self.syntax.spell(node)}` needs a time: a date in quotes, as in "
                f'{self.syntax.called(node)}("1983-02"), or a number on a numbered axis.'
            )
        return when


def _is_range(node: ast.expr) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult)


def _is_several(lags: ast.expr) -> bool:
    return isinstance(lags, ast.List | ast.Tuple) or _is_range(lags)
