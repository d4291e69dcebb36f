"""Which columns a formula's fixed effects become, and what each is called."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import formulaic
import pandas as pd

from bayes_gest.data import Table
from bayes_gest.data.seasons import CalendarPeriod, in_steps
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.terms.expressions import INTERVENTIONS, Expression
from bayes_gest.terms.formula import MAX_COEFFICIENTS, Categories, Effect, Fourier, Multiplicand
from bayes_gest.terms.shrunk.columns import Days
from bayes_gest.terms.shrunk.distributed import CrossColumn

MAX_CELLS = 100_000_000


@dataclass(frozen=True)
class Indicator:
    """1 where a column has this label."""

    column: str
    label: str


@dataclass(frozen=True)
class Wave:
    """The sine or cosine of 2 pi harmonic t / period."""

    function: str
    period: float | CalendarPeriod
    harmonic: int


type Part = Expression | Indicator | Wave | Days | CrossColumn
# A column of the design is a product of parts; the intercept is the empty product.
type Product = tuple[Part, ...]


def code_effects(
    effects: Sequence[Effect], table: Table, *, has_constant: bool
) -> tuple[list[Product], dict[str, tuple[str, ...]]]:
    """Return the effects' columns, and the labels of each column that is read as categories."""
    resolved = [tuple(dict.fromkeys(_resolve(f, table) for f in effect)) for effect in effects]
    factors = list(dict.fromkeys(factor for effect in resolved for factor in effect))
    labels = {f.column: _labels(f.column, table) for f in factors if isinstance(f, Categories)}
    products: list[Product] = []
    for term in _contrasts(resolved, factors, has_constant):
        choices = [_parts(factor, labels, table)[reduced:] for factor, reduced in term]
        count = len(products) + math.prod(map(len, choices))
        if count > MAX_COEFFICIENTS or count * len(table) > MAX_CELLS:
            widest = max(choices, key=len)[0]
            name = widest.column if isinstance(widest, Indicator) else _name(widest)
            raise DataError(
                f"With `{name}` the fixed effects have {count:,} coefficients over {len(table):,} "
                f"rows. The limits are {MAX_COEFFICIENTS:,} coefficients and {MAX_CELLS:,} cells."
            )
        products += itertools.product(*choices)
    return products, labels


def safe_name(name: str) -> str:
    """Respell a name so that netCDF and PyMC allow it."""
    name = re.sub(r" ?/ ?", " over ", name)
    # PyMC reads "::" as a nested model and a trailing "__" as a transformed variable.
    return re.sub(r"[\x00-\x1f\x7f]|::+|__+$", "_", name).strip() or "_"


def name_products(products: Sequence[Product]) -> tuple[str, ...]:
    """Give each column a distinct name that netCDF allows."""
    names: dict[str, None] = {}
    for product in products:
        name = safe_name(":".join(map(_name, product)) or "intercept")
        numbered = (f"{name}_{number}" for number in itertools.count(2))
        names[next(n for n in itertools.chain([name], numbered) if n not in names)] = None
    return tuple(names)


def _resolve(factor: Multiplicand, table: Table) -> Multiplicand:
    match factor:
        case Expression(operation="column") if table.is_categorical(factor.value):
            return Categories(factor.value)
    return factor


def _labels(column: str, table: Table) -> tuple[str, ...]:
    has_numbered_visits = table.layout.keys and table.axis.index.dtype.kind in "if"
    if table.is_time(column) and not has_numbered_visits:
        raise DataError(
            f"`{column}` is the time axis, so C({column}) would give every row a category of its "
            "own. For a yearly pattern use seasonal() or fourier()."
        )
    labels = tuple(table.categories(column).remove_unused_categories().categories)
    if len(labels) < 2:
        raise DataError(f"`{column}` is {labels[0]!r} in every row, so it can have no effect.")
    return labels


def _contrasts(
    effects: Sequence[Effect], factors: Sequence[Multiplicand], has_constant: bool
) -> list[list[tuple[Multiplicand, bool]]]:
    """Ask formulaic which factors of each term drop their first label to keep full rank.

    That depends only on which factors are categorical, so it sees two stand-in rows under
    generated names: nothing that the user wrote reaches it.
    """
    if not any(isinstance(factor, Categories) for factor in factors):
        return [[(factor, False) for factor in effect] for effect in effects]
    for effect in effects:
        if 2 ** sum(isinstance(factor, Categories) for factor in effect) > MAX_COEFFICIENTS:
            raise DataError(f"An interaction has more than {MAX_COEFFICIENTS:,} coefficients.")
    keys = {factor: f"f{number}" for number, factor in enumerate(factors)}
    stand_in = pd.DataFrame(
        {
            key: pd.Categorical(["a", "b"]) if isinstance(factor, Categories) else [1.0, 2.0]
            for factor, key in keys.items()
        }
    )
    terms = [":".join(keys[factor] for factor in effect) for effect in effects]
    formula = formulaic.Formula(" + ".join(["1" if has_constant else "0", *terms]))
    structure = formula.get_model_matrix(stand_in, context={}).model_spec.structure
    return [
        [(factors[int(part.factor.expr[1:])], part.reduced) for part in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
        if scoped.factors or not has_constant
    ]


def _parts(factor: Multiplicand, labels: dict[str, tuple[str, ...]], table: Table) -> list[Part]:
    if isinstance(factor, Categories):
        return [Indicator(factor.column, label) for label in labels[factor.column]]
    if isinstance(factor, Fourier):
        given = factor.period
        period = in_steps(given, table) if isinstance(given, str) else given
        steps = period.steps if isinstance(period, CalendarPeriod) else period
        if 2 * factor.harmonics > steps and table.unit is None:
            raise FormulaError(
                f'In `fourier("{given}", {factor.harmonics})`, k must be at most '
                f"{int(steps // 2)}, "
                f"since a {given} has {steps:.5g} steps."
            )
        return [
            Wave(function, period, harmonic)
            for harmonic in range(1, factor.harmonics + 1)
            for function in ("cos", "sin")
            if function == "cos" or 2 * harmonic != steps  # sin(pi t) is always 0.
        ]
    return [factor]


def _name(part: Part) -> str:
    if isinstance(part, Days | CrossColumn):
        return part.name
    if isinstance(part, Indicator):
        return f"{part.column}_{part.label}"
    if isinstance(part, Wave):
        period = part.period.word if isinstance(part.period, CalendarPeriod) else f"{part.period:g}"
        return f"fourier_{period}_{part.function}{part.harmonic}"
    if part.operation in INTERVENTIONS:
        return f"{part.operation}({part.value})"
    return part.text.replace("`", "")
