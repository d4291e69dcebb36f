"""What a formula may do with a covariate whose missing values are normal, or log-normal."""

from collections.abc import Collection, Iterator, Mapping

from bayes_gest.errors import FormulaError
from bayes_gest.terms.expressions import OPERATORS, Expression, constant
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.shrunk.calls import DistributedLag

type Modelled = Mapping[str, Expression]
"""For each imputed column, what is normal: the column, or a function of it."""


def _imputed(expression: Expression, modelled: Modelled) -> list[str]:
    return [column for column in expression.columns if column in modelled]


def _products(formula: Formula) -> Iterator[list[Expression]]:
    """Yield the expressions that are multiplied in each fixed effect and offset."""
    for effect in formula.effects:
        yield [factor for factor in effect if isinstance(factor, Expression)]
    shrunk = (expression for call in formula.shrunk for expression in call.expressions)
    yield from ([expression] for expression in (*shrunk, *formula.offsets))


def _unlagged(expression: Expression) -> Expression:
    if expression.operation == "lag":
        return _unlagged(expression.operands[0])
    return Expression(
        expression.operation, tuple(map(_unlagged, expression.operands)), expression.value
    )


def _is_linear(expression: Expression, modelled: Modelled) -> bool:
    if not _imputed(expression, modelled) or _unlagged(expression) in modelled.values():
        return True
    reading = [operand for operand in expression.operands if _imputed(operand, modelled)]
    keeps_lines = (
        expression.operation in ("lag", "+", "-", "negative")
        or (expression.operation == "*" and len(reading) == 1)
        or (expression.operation == "/" and not _imputed(expression.operands[1], modelled))
    )
    return keeps_lines and all(_is_linear(operand, modelled) for operand in reading)


def is_linear_in(formula: Formula, modelled: Modelled) -> bool:
    """Tell whether the fixed effects are linear in what is normal."""
    for call in formula.shrunk:
        if isinstance(call, DistributedLag) and call.curve and _imputed(call.x, modelled):
            return False
    for product in _products(formula):
        reading = [factor for factor in product if _imputed(factor, modelled)]
        if len(reading) > 1 or not all(_is_linear(factor, modelled) for factor in reading):
            return False
    return True


def _least(expression: Expression, modelled: Modelled) -> float:
    """Return a bound that the values stay above, whatever is imputed; or minus infinity.

    What reads no imputed value is checked where it is evaluated, so it counts as positive.
    """
    operation = expression.operation
    if (number := constant(expression)) is not None:
        return number
    if not _imputed(expression, modelled) or operation in ("exp", "abs", "sqrt"):
        return 0.0
    if operation == "column":
        return {"log": 0.0, "log1p": -1.0}.get(modelled[expression.value].operation, -float("inf"))
    bounds = [_least(operand, modelled) for operand in expression.operands]
    if operation in ("lag", "+"):
        return sum(bounds)
    if operation in ("max", "min"):
        return max(bounds) if operation == "max" else min(bounds)
    power = constant(expression.operands[1]) if operation == "**" else None
    is_even = power is not None and power % 2 == 0
    keeps_sign = operation in ("*", "/", "**", "log1p", "asinh") and min(bounds) >= 0
    return 0.0 if is_even or keeps_sign else -float("inf")


def _limited_operand(expression: Expression) -> tuple[Expression, float] | None:
    """Return the operand that must stay above a bound, and that bound."""
    operation = expression.operation
    if operation in ("log", "sqrt", "log_expm1", "log1p"):
        return expression.operands[0], -1.0 if operation == "log1p" else 0.0
    if operation == "/":
        return expression.operands[1], 0.0
    if operation == "**":
        power = constant(expression.operands[1])
        if power is None or power < 0 or power % 1:
            return expression.operands[0], 0.0
    return None


def _check_expression(expression: Expression, modelled: Modelled) -> None:
    for node in expression.walk():
        if not (columns := _imputed(node, modelled)):
            continue
        if node.operation in OPERATORS and OPERATORS[node.operation][1] == 0:
            raise FormulaError(
                f"`{node.text}` jumps as `{columns[0]}` moves, so the sampler has no slope to "
                f"follow in its missing values. Use a hinge, such as max({columns[0]} - 30, 0)."
            )
        limited = _limited_operand(node)
        if limited and _imputed(limited[0], modelled) and _least(limited[0], modelled) < limited[1]:
            raise FormulaError(
                f"`{node.text}` is not defined for every value that could be imputed for "
                f"`{columns[0]}`. Impute a positive covariate on the log scale, as in "
                f'impute={{"log({columns[0]})": ...}}, or make `{node.text}` a column and impute '
                "that."
            )


def check_readable(formula: Formula, modelled: Modelled, responses: Collection[str]) -> None:
    """Refuse the terms of a formula that cannot read an imputed covariate."""
    in_states = [(call.text, call.expressions) for call in formula.calls]
    in_states += [(random.text, random.effects.expressions) for random in formula.random]
    for text, expressions in in_states:
        if columns := [column for x in expressions for column in _imputed(x, modelled)]:
            raise FormulaError(
                f"`{text}` cannot yet read the imputed `{columns[0]}`, which would be a part of "
                "its states' equations, and those are laid out from the data. Fixed effects can: "
                f"for a curve use powers, hinges such as max({columns[0]} - 30, 0), or "
                "distributed(), and for an effect that differs, an interaction."
            )
    for product in _products(formula):
        columns = [column for factor in product for column in _imputed(factor, modelled)]
        if columns and any(name in factor.columns for factor in product for name in responses):
            raise FormulaError(
                f"One term cannot yet read both the imputed `{columns[0]}` and a lag of the "
                "response. Give each a term of its own."
            )
        for factor in product:
            _check_expression(factor, modelled)
