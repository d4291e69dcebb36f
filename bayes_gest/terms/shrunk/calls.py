"""`sparse(...)`, `holidays(...)` and `distributed(...)` as a formula states them."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

from bayes_gest.errors import FormulaError
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula_arguments import MAX_LAGS, REQUIRED, ArgumentReader

_WIDEST_WINDOW = 30


@dataclass(frozen=True)
class Sparse:
    """Covariates of which about ``expected`` matter."""

    text: str
    expressions: tuple[Expression, ...]
    expected: float


@dataclass(frozen=True)
class Holidays:
    """A region's holidays, each with some days around it.

    ``dated`` says whether a row that covers several days is dated by its "start" or its "end", or
    is the calendar "month" or only the "day" of its date. ``overlap`` says whether effects that
    fall on one day "share" it or "add".
    """

    text: str
    region: str
    before: int
    after: int
    dated: str | None
    overlap: str
    expressions: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class DistributedLag:
    """An effect of ``x`` that is smooth over the lags from 0 to ``lags``; with ``curve``, in x."""

    text: str
    x: Expression
    lags: int
    curve: bool

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """What it reads."""
        return tuple(self.x.lagged(lag) for lag in range(self.lags + 1))


type ShrunkCall = Sparse | Holidays | DistributedLag


def read_sparse(reader: ArgumentReader, node: ast.Call) -> Sparse:
    """Check a call of `sparse`."""
    spelt = [reader.syntax.spell(argument) for argument in node.args]
    shown = spelt if len(spelt) < 6 else [*spelt[:2], "...", spelt[-1]]
    text = f"sparse({', '.join(shown)})"
    keywords = reader.keywords(node)
    if not node.args or set(keywords) - {"expected"}:
        raise FormulaError(
            f"`{reader.syntax.spell(node)}` must have the form sparse(a, b, c, expected=None)."
        )
    expressions = tuple(x for argument in node.args for x in reader.variables(argument))
    count = len(expressions)
    expected = reader.argument(keywords["expected"]) if keywords else None
    expected = min(3.0, count / 2) if expected is None else expected
    if isinstance(expected, bool) or not (
        isinstance(expected, int | float) and 0 < expected < count
    ):
        raise FormulaError(
            f"In `{text}`, `expected` is how many of the {count} are likely to matter: a number "
            f"above 0 and below {count}."
        )
    return Sparse(text, expressions, float(expected))


def read_holidays(reader: ArgumentReader, node: ast.Call) -> Holidays:
    """Check a call of `holidays`."""
    text = reader.syntax.spell(node)
    zero = ast.Constant(0)
    defaults = {
        "country": REQUIRED,
        "before": zero,
        "after": zero,
        "dated": ast.Constant(None),
        "overlap": ast.Constant("share"),
    }
    region, before, after, dated, overlap = map(reader.argument, reader.bind(node, defaults))
    if not isinstance(region, str):
        raise FormulaError(f'`{text}` needs a country\'s code in quotes, as in holidays("US").')
    if not (
        type(before) is type(after) is int
        and 0 <= min(before, after) <= max(before, after) <= _WIDEST_WINDOW
    ):
        raise FormulaError(
            f"In `{text}`, `before` and `after` are whole numbers of days, from 0 to "
            f"{_WIDEST_WINDOW}."
        )
    if not (
        dated is None or (isinstance(dated, str) and dated in ("start", "end", "month", "day"))
    ):
        raise FormulaError(f'In `{text}`, `dated` is "start", "end", "month" or "day".')
    if not (isinstance(overlap, str) and overlap in ("share", "add")):
        raise FormulaError(f'In `{text}`, `overlap` is "share" or "add".')
    return Holidays(text, region, before, after, dated, overlap)


def read_distributed(reader: ArgumentReader, node: ast.Call) -> DistributedLag:
    """Check a call of `distributed`."""
    text = reader.syntax.spell(node)
    x, lags, curve = reader.bind(
        node, {"x": REQUIRED, "lags": REQUIRED, "curve": ast.Constant(False)}
    )
    longest = reader.count(lags, node, "`lags`", MAX_LAGS, least=0)
    if longest < 2:
        raise FormulaError(
            f"`{text}` has too few lags to smooth over: it needs 2 or more. Write each effect by "
            "itself, as in lag(x, 0:1) or spline(x)."
        )
    curve = reader.argument(curve)
    if not isinstance(curve, bool):
        raise FormulaError(f"In `{text}`, `curve` is True or False.")
    return DistributedLag(text, reader.variable(x), longest, curve)


READERS: dict[str, Callable[[ArgumentReader, ast.Call], ShrunkCall]] = {
    "sparse": read_sparse,
    "holidays": read_holidays,
    "distributed": read_distributed,
}
