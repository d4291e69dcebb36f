"""What the imputed values of covariates do to a predictor.

A design is computed with a stand-in at each missing value, so that it is a matrix like any other.
Values, or draws, hold the imputed values under `imputed_key`, and the predictor gains

    sum_j coefficient[j] * (column_j(imputed values) - column_j(stand-ins))

at the few rows that read one. So every engine computes given the imputed values, unchanged.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from bayes_gest.arrays import Array, Hold, Tensor, Values, is_symbolic, keep, namespace, stack_last
from bayes_gest.data import Table
from bayes_gest.terms.design import Design
from bayes_gest.terms.expressions import Evaluated, Evaluator, Expression, constant
from bayes_gest.terms.shrunk.distributed import CrossBasis

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
_LIBRARY_NAMES = {"asinh": "arcsinh", "max": "maximum", "min": "minimum"}

type Function = Callable[[Values, Hold], Tensor]
"""Computes an expression at some rows (..., rows), from the imputed values among others."""


def imputed_key(column: str) -> str:
    """Name where values hold a column at its `Table.missing_rows`. Any more are ignored."""
    return f"{column} imputed"


class _Reader:
    """Turns expressions into functions of the imputed values."""

    def __init__(self, table: Table, starts: Mapping[Any, int]) -> None:
        self._table = table
        self._evaluator = Evaluator(table, starts)
        missing = {name: table.missing_rows(name) for name in table.imputed_columns}
        self._places = {}
        self.stand_ins = {}
        for name, rows in missing.items():
            if len(rows):
                self._places[name] = np.full(len(table), -1)
                self._places[name][rows] = np.arange(len(rows))
                self.stand_ins[imputed_key(name)] = table.completed(name)[rows]

    def reads(self, part: object) -> TypeGuard[Expression]:
        """Tell whether a part of a column reads a covariate that has missing values."""
        return isinstance(part, Expression) and not self._places.keys().isdisjoint(part.columns)

    def _places_read(self, column: str, rows: Array, lag: int) -> Array:
        """Say which missing value each row reads, or -1."""
        earlier = self._table.before(rows, lag) if lag else rows
        return np.where(earlier >= 0, self._places[column][earlier.clip(0)], -1)

    def rows_of(self, expressions: Sequence[Expression]) -> Array:
        """Find the rows at which any of these reads a missing value."""
        rows = np.arange(len(self._table))
        marks = np.zeros(len(rows), bool)
        for column, lag in {read for expression in expressions for read in expression.lags()}:
            if column in self._places:
                marks |= self._places_read(column, rows, lag) >= 0
        return rows[marks]

    def function(self, expression: Expression, rows: Array, lag: int = 0) -> Function:
        """Return an expression at some rows, taken ``lag`` steps before each."""
        operation = expression.operation
        if (number := constant(expression)) is not None:
            return lambda values, hold: number
        if operation == "lag":
            return self.function(expression.operands[0], rows, lag + expression.value)
        if operation == "column" or not self.reads(expression):
            # A row that lacks a lag is not usable, so any number will do there.
            known = np.nan_to_num(self._evaluator.values(expression, rows, lag), nan=1.0)
            if not self.reads(expression):
                return lambda values, hold: hold("", known)
            return _merged(expression.value, known, self._places_read(expression.value, rows, lag))
        operands = [self.function(operand, rows, lag) for operand in expression.operands]
        return lambda values, hold: _apply(operation, [f(values, hold) for f in operands])


def _merged(column: str, known: Array, places: Array) -> Function:
    """Return a column that has the imputed value wherever a place is not -1."""

    def function(values: Values, hold: Hold) -> Tensor:
        imputed = values[imputed_key(column)][..., hold("", places.clip(0))]
        return hold("", known * (places < 0)) + hold("", 1.0 * (places >= 0)) * imputed

    return function


def _apply(operation: str, operands: Sequence[Tensor]) -> Tensor:
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](*operands)
    xp = namespace(*operands)
    if operation == "log_expm1":
        return operands[0] + xp.log(-xp.expm1(-operands[0]))
    return getattr(xp, _LIBRARY_NAMES.get(operation, operation))(*operands)


class _OtherFactors(Evaluator):
    """Gives 1 for whatever reads an imputed value or is unknown, which leaves the other factors."""

    def __init__(self, table: Table, starts: Mapping[Any, int], reader: _Reader) -> None:
        super().__init__(table, starts)
        self._reader = reader
        self._plain = Evaluator(table, starts)

    def values(self, expression: Expression, rows: Array, lag: int = 0) -> Evaluated:
        if self._reader.reads(expression):
            return np.ones(rows.shape)
        return np.nan_to_num(self._plain.values(expression, rows, lag), nan=1.0)


class _Change(NamedTuple):
    """Amounts (..., E) to add to a predictor, each at one of ``rows``, which may repeat."""

    rows: Array
    amounts: Function
    spread: csr_array
    """The matrix (n, E) that sums them by row."""

    @classmethod
    def at(cls, rows: Array, amounts: Function, length: int) -> "_Change":
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return cls(rows, amounts, csr_array(entries, (length, len(rows))))


class ImputedEffects:
    """The change in a predictor of one response, from its stand-ins to the imputed values."""

    def __init__(
        self,
        design: Design,
        offsets: Sequence[Expression],
        coefficients: Sequence[str],
        table: Table,
    ) -> None:
        self._changes: list[_Change] = []
        if not table.imputed_columns:
            return
        self._table = table
        self._reader = reader = _Reader(table, design.starts)
        factors = [list(filter(reader.reads, product)) for product in design.products]
        read = [*(part for parts in factors for part in parts), *filter(reader.reads, offsets)]
        rows = reader.rows_of(read)
        if len(rows):
            others = design.compute(_OtherFactors(table, design.starts, reader), rows, rows.shape)
            columns = zip(coefficients, factors, others[0].T, strict=True)
            products: list[tuple[str | None, list[Expression], Array]]
            products = [product for product in columns if product[1]]
            products += [(None, [x], np.ones(len(rows))) for x in offsets if reader.reads(x)]
            self._changes.append(self._of_products(rows, products))
        for basis, place in design.cross_bases:
            if len(reader.rows_of([basis.x])):
                self._changes.append(self._of_distributed(basis, coefficients[place]))

    def _of_products(
        self, rows: Array, products: Sequence[tuple[str | None, Sequence[Expression], Array]]
    ) -> _Change:
        """Each product is a coefficient, its imputed factors, and the product of its others."""
        reader = self._reader
        functions = [[reader.function(x, rows) for x in parts] for _, parts, _ in products]

        def product(factors: Sequence[Function], values: Values, hold: Hold) -> Tensor:
            result = factors[0](values, hold)
            for factor in factors[1:]:
                result = result * factor(values, hold)
            return result

        stand_ins = [product(factors, reader.stand_ins, keep) for factors in functions]

        def amounts(values: Values, hold: Hold) -> Tensor:
            total: Tensor = 0.0
            for (name, _, others), factors, old in zip(products, functions, stand_ins, strict=True):
                change = (product(factors, values, hold) - hold("", old)) * hold("", others)
                total = total + (change if name is None else _column(values[name]) * change)
            return total

        return _Change.at(rows, amounts, len(self._table))

    def _of_distributed(self, basis: CrossBasis, coefficients: Sequence[str]) -> _Change:
        """Each missing value has an effect at each lag, which goes to the row so much later."""
        table = self._table
        sources = self._reader.rows_of([basis.x])
        function = self._reader.function(basis.x, sources)
        stand_ins = basis.curves(function(self._reader.stand_ins, keep))
        every = np.arange(len(table))
        earlier = np.column_stack([table.before(every, lag) for lag in range(basis.lags + 1)])
        rows, lags = np.nonzero(np.isin(earlier, sources))
        entries = np.searchsorted(sources, earlier[rows, lags]) * (basis.lags + 1) + lags
        shape = stand_ins.shape[-1], basis.weights.shape[1]

        def amounts(values: Values, hold: Hold) -> Tensor:
            slopes = [values[name] for name in coefficients]
            change = basis.curves(function(values, hold)) - hold("", stand_ins)
            if is_symbolic(change, *slopes):
                by_lag = pt.dot(stack_last(slopes).reshape(shape), hold("", basis.weights.T))
                return pt.dot(change, by_lag).ravel()[hold("", entries)]
            stacked = np.stack(np.broadcast_arrays(*slopes), axis=-1)
            effects = change @ (stacked.reshape(*stacked.shape[:-1], *shape) @ basis.weights.T)
            return effects.reshape(*effects.shape[:-2], -1)[..., entries]

        return _Change.at(rows, amounts, len(table))

    def added_to(
        self, total: Tensor, values: Values, hold: Hold = keep, rows: slice | Array = slice(None)
    ) -> Tensor:
        """Add the change to a predictor (..., 1 or rows, 1). A graph has every row.

        Values with no imputed ones among them leave the stand-ins, as checks of a design need.
        """
        if not self._changes or self._reader.stand_ins.keys().isdisjoint(values):
            return total
        for change in self._changes:
            amounts = change.amounts(values, hold)
            if is_symbolic(amounts):
                zeros = pt.as_tensor(hold("", np.zeros(len(self._table))))
                by_row = zeros[hold("", change.rows)].inc(amounts)
            else:
                is_whole = isinstance(rows, slice) and rows == slice(None)
                spread = change.spread if is_whole else change.spread[rows]
                by_row = (spread @ amounts.T).T
            total = total + by_row[..., None]
        return total


def _column(coefficient: Tensor) -> Tensor:
    """Give a coefficient, or its draws, an axis for the rows."""
    return coefficient if is_symbolic(coefficient) else np.asarray(coefficient)[..., None]
