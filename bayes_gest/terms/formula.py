"""A formula's meaning: its responses, state terms and fixed effects. No text is ever run."""

import ast
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from bayes_gest.data.seasons import SECONDS
from bayes_gest.errors import FormulaError
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula_arguments import REQUIRED, Argument, ArgumentReader
from bayes_gest.terms.formula_syntax import Syntax
from bayes_gest.terms.shrunk.calls import READERS, ShrunkCall

MAX_COEFFICIENTS = 1_000
_BARS = ast.BitOr, ast.BitXor  # "|" and "||"


@dataclass(frozen=True)
class TermCall:
    """A state term as it was written. A list among its arguments becomes a tuple."""

    name: str
    args: tuple[Argument, ...]
    kwargs: Mapping[str, Argument] = field(hash=False)
    text: str
    by: tuple[str, ...] = ()
    """The columns for each of whose levels it has a path."""

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """The expressions among its arguments."""
        arguments = (*self.args, *self.kwargs.values())
        flat = (item for a in arguments for item in (a if isinstance(a, tuple) else (a,)))
        return tuple(item for item in flat if isinstance(item, Expression))


@dataclass(frozen=True)
class Categories:
    """`C(column)`: a column to be read as labels."""

    column: str


@dataclass(frozen=True)
class Fourier:
    """`fourier(period, harmonics)`: sines and cosines of the position, or of the calendar."""

    period: float | str
    harmonics: int


type Multiplicand = Expression | Categories | Fourier
type Effect = tuple[Multiplicand, ...]


@dataclass(frozen=True)
class RandomEffects:
    """`(effects | by)`: coefficients that differ between the levels of some columns."""

    effects: "Formula"
    by: tuple[str, ...]
    text: str


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each of `effects` is a product of factors.

    `intercept` is True for a written 1, False for 0 or -1, and otherwise None.
    """

    text: str
    responses: tuple[Expression, ...]
    calls: tuple[TermCall, ...]
    intercept: bool | None
    effects: tuple[Effect, ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomEffects, ...] = ()
    shrunk: tuple[ShrunkCall, ...] = ()

    @property
    def groupings(self) -> tuple[str, ...]:
        """The columns whose levels have effects or paths of their own."""
        parts: list[TermCall | RandomEffects] = [*self.calls, *self.random]
        return tuple(dict.fromkeys(name for part in parts for name in part.by))

    @property
    def fixed_expressions(self) -> tuple[Expression, ...]:
        """What the fixed effects and offsets read."""
        factors = (factor for effect in self.effects for factor in effect)
        read = (
            Expression("column", value=f.column) if isinstance(f, Categories) else f
            for f in factors
            if not isinstance(f, Fourier)
        )
        shrunk = (expression for call in self.shrunk for expression in call.expressions)
        return tuple(dict.fromkeys((*read, *shrunk, *self.offsets)))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything that the right side reads."""
        in_calls = (expression for call in self.calls for expression in call.expressions)
        in_random = (expression for term in self.random for expression in term.effects.expressions)
        return (*self.fixed_expressions, *in_calls, *in_random)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the right side reads."""
        return tuple(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @property
    def labels(self) -> set[str]:
        """The columns that are inside C()."""
        effects = [
            *self.effects,
            *(effect for term in self.random for effect in term.effects.effects),
        ]
        return {f.column for effect in effects for f in effect if isinstance(f, Categories)}

    @property
    def amounts(self) -> set[str]:
        """The columns that are read outside C()."""
        bare = tuple(tuple(f for f in e if not isinstance(f, Categories)) for e in self.effects)
        outside = replace(self, effects=bare, random=())
        return set(outside.columns).union(*(random.effects.amounts for random in self.random))


def parse(text: str, *, state_terms: Collection[str], response: bool) -> Formula:
    """Parse a formula, or raise `FormulaError`. Without `response` it is a right side only."""
    if not isinstance(text, str):
        raise FormulaError(f'A formula is text, such as "y ~ rw()", not {type(text).__name__}.')
    try:
        return _Parser(Syntax(text), state_terms).formula(response)
    except (RecursionError, MemoryError):
        raise FormulaError("The formula is too long or too deeply nested to read.") from None


class _Parser:
    def __init__(self, syntax: Syntax, state_terms: Collection[str]) -> None:
        self.syntax = syntax
        self.reader = ArgumentReader(syntax, state_terms)

    def formula(self, response: bool) -> Formula:
        text = self.syntax.text
        *before, right = self.syntax.sides
        left = before[0] if before else None
        if len(before) > 1:
            raise FormulaError(f"The formula {text!r} has more than one ~.")
        if response and left is None:
            raise FormulaError(f'The formula {text!r} needs a response and ~, as in "y ~ rw()".')
        if not response and left is not None:
            raise FormulaError(f"The formula {text!r} is for a parameter: drop what is before ~.")
        if right is None:
            raise FormulaError(f"The formula {text!r} has no terms. Write 1 for a constant.")
        return replace(
            self._right(right, text), responses=() if left is None else self._responses(left)
        )

    def _right(self, right: ast.expr, text: str) -> Formula:
        calls = []
        offsets = []
        fixed = []
        intercepts = set()
        random = []
        shrunk: list[ShrunkCall] = []
        for added, node in _summands(right):
            name = self.syntax.called(node)
            if isinstance(node, ast.Constant) and type(node.value) is int and node.value in (0, 1):
                intercepts.add(bool(node.value) == added)
            elif added and isinstance(node, ast.Call) and name in self.reader.state_terms:
                calls.append(self._call(str(name), node))
            elif added and isinstance(node, ast.BinOp) and isinstance(node.op, _BARS):
                random += self._random(node)
            elif added and isinstance(node, ast.Call) and name == "offset":
                offsets.append(self.reader.expression(*self.reader.bind(node, {"x": REQUIRED})))
            elif added and isinstance(node, ast.Call) and name in READERS:
                shrunk.append(READERS[name](self.reader, node))
            else:
                fixed.append((added, node))
        if len(intercepts) > 1:
            raise FormulaError(f"The formula {text!r} both asks for an intercept and removes it.")
        effects = tuple(self._sum(fixed))
        listed = Counter([*effects, *((x,) for call in shrunk for x in call.expressions)])
        for call in shrunk:
            for expression in call.expressions:
                if listed[(expression,)] > 1:
                    raise FormulaError(
                        f"`{expression.text}` is in {call.text}, so it cannot be given again."
                    )
        return Formula(
            text=text,
            responses=(),
            calls=tuple(calls),
            intercept=intercepts.pop() if intercepts else None,
            effects=effects,
            offsets=tuple(offsets),
            random=tuple(random),
            shrunk=tuple(shrunk),
        )

    def _random(self, node: ast.BinOp) -> list[RandomEffects]:
        text = f"({self.syntax.spell(node).replace(' ** ', ':')})"
        effects = self._right(node.left, text)
        if effects.calls or effects.offsets or effects.random or effects.shrunk:
            raise FormulaError(
                f"`{text}`: only fixed effects go before the bar. For a path in each group, write "
                "a state term with by=, as in ar(1, by=g)."
            )
        if effects.intercept is False and not effects.effects:
            raise FormulaError(f"`{text}` has no effect. Write (1 | g) for random intercepts.")
        parts = _uncorrelated(effects) if isinstance(node.op, ast.BitXor) else [effects]
        groupings = self._groupings(node.right, text)
        return [RandomEffects(part, by, text) for by in groupings for part in parts]

    def _groupings(self, node: ast.expr, text: str) -> list[tuple[str, ...]]:
        """Read g, a:b, or a/b, which is short for a and a:b."""
        match node:
            case ast.Name():
                return [(self.syntax.name(node.id),)]
            case ast.BinOp(op=ast.Pow() | ast.Div()):
                outer, inner = (self._groupings(side, text) for side in (node.left, node.right))
                crossed = [outer[-1] + columns for columns in inner]
                return outer + crossed if isinstance(node.op, ast.Div) else crossed
        raise FormulaError(f"`{text}`: after the bar comes a column, or several as in a:b or a/b.")

    def _responses(self, left: ast.expr) -> tuple[Expression, ...]:
        responses: list[Expression] = []
        for added, node in _summands(left):
            if not added or not isinstance(node, ast.Name | ast.Call | ast.Constant):
                raise FormulaError(
                    "Responses are joined by +. Arithmetic goes inside I(), as in I(y - x), and a "
                    "name with symbols goes in backticks."
                )
            expression = self.reader.variable(node)
            if not expression.columns:
                raise FormulaError(f"The response `{expression.text}` reads no column.")
            if expression in responses:
                raise FormulaError(f"The response `{expression.text}` is given twice.")
            responses.append(expression)
        return tuple(responses)

    def _call(self, name: str, node: ast.Call) -> TermCall:
        args = tuple(self.reader.argument(argument) for argument in node.args)
        kwargs = {key: self.reader.argument(v) for key, v in self.reader.keywords(node).items()}
        by = kwargs.pop("by", None)
        text = self.syntax.spell(node)
        columns: tuple[Argument, ...] = ()
        if by is not None:
            columns = by if isinstance(by, tuple) else (by,)
        names = [
            x.value if isinstance(x, Expression) and x.operation == "column" else x for x in columns
        ]
        if not all(isinstance(column, str) for column in names):
            raise FormulaError(f"`{text}`: `by` must name a column, or a list of columns.")
        return TermCall(name, args, kwargs, text, tuple(map(str, names)))

    def _sum(self, summands: Iterable[tuple[bool, ast.expr]]) -> list[Effect]:
        effects: dict[frozenset[Multiplicand], Effect] = {}
        for added, node in summands:
            found = {frozenset(effect): effect for effect in self._product(node)}
            if added:
                effects |= {key: effect for key, effect in found.items() if key not in effects}
            elif found.keys() & effects.keys():
                effects = {key: effect for key, effect in effects.items() if key not in found}
            else:
                spelt = self.syntax.spell(node).replace(" ** ", ":")
                raise FormulaError(
                    f"`{spelt}` is subtracted, but is not among the terms before it. Arithmetic "
                    "goes inside I(), as in I(x - z), and a name with a hyphen goes in backticks."
                )
            _check_count(len(effects))
        return list(effects.values())

    def _product(self, node: ast.expr) -> list[Effect]:
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Pow)):
            if self.syntax.called(node) == "lag":
                return [(lagged,) for lagged in self.reader.variables(node)]
            return [(self._factor(node),)]
        left, right = (self._sum(_summands(side)) for side in (node.left, node.right))
        _check_count(len(left) * len(right))
        crossed = [tuple(dict.fromkeys(first + second)) for first in left for second in right]
        return left + right + crossed if isinstance(node.op, ast.Mult) else crossed

    def _factor(self, node: ast.expr) -> Multiplicand:
        name = self.syntax.called(node)
        if isinstance(node, ast.Call) and name == "C":
            inner = self.reader.variable(*self.reader.bind(node, {"x": REQUIRED}))
            if inner.operation != "column":
                raise FormulaError(f"`{self.syntax.spell(node)}`: C() takes a column's name.")
            return Categories(inner.value)
        if isinstance(node, ast.Call) and name == "fourier":
            given, harmonics = self.reader.bind(node, {"period": REQUIRED, "k": REQUIRED})
            period = self.reader.argument(given)
            if isinstance(period, str) and period in SECONDS:
                return Fourier(period, self.reader.count(harmonics, node, "k", MAX_COEFFICIENTS))
            if not isinstance(period, int | float) or period < 2:
                raise FormulaError(
                    f"`{self.syntax.spell(node)}` needs a period of 2 or more, or one of "
                    f"{', '.join(map(repr, SECONDS))}."
                )
            # Harmonics above period / 2 repeat lower ones.
            most = min(int(period // 2), MAX_COEFFICIENTS // 2)
            return Fourier(float(period), self.reader.count(harmonics, node, "k", most))
        if isinstance(node, ast.Compare):
            raise FormulaError("A comparison goes inside I(), as in I(x > 0).")
        return self.reader.variable(node)


def _uncorrelated(effects: Formula) -> list[Formula]:
    """Split the left of (x + z || g) into those of (1 | g) + (0 + x | g) + (0 + z | g)."""
    slopes = [replace(effects, intercept=False, effects=(effect,)) for effect in effects.effects]
    if effects.intercept is False:
        return slopes
    return [replace(effects, intercept=True, effects=()), *slopes]


def _summands(tree: ast.expr) -> Iterator[tuple[bool, ast.expr]]:
    """Yield each part of a sum from left to right, and whether it is added or subtracted."""
    pending = [(True, tree)]
    while pending:
        added, node = pending.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            pending += [(added == isinstance(node.op, ast.Add), node.right), (added, node.left)]
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            pending.append((added == isinstance(node.op, ast.UAdd), node.operand))
        else:
            yield added, node


def _check_count(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        raise FormulaError(f"The formula expands to more than {MAX_COEFFICIENTS:,} terms.")
