"""The fixed effects of a formula, as a matrix on a table."""

import copy
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_gest.data import Table
from bayes_gest.data.seasons import CalendarPeriod
from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.terms.design_coding import MAX_CELLS, Indicator, Wave, code_effects, name_products
from bayes_gest.terms.design_rank import check_rank, redundant_columns
from bayes_gest.terms.expressions import (
    INTERVENTIONS,
    Evaluated,
    Evaluator,
    Expression,
    HistoryEvaluator,
    start_of,
)
from bayes_gest.terms.formula import MAX_COEFFICIENTS, Formula
from bayes_gest.terms.shrunk.calls import DistributedLag
from bayes_gest.terms.shrunk.columns import Days, make_blocks
from bayes_gest.terms.shrunk.distributed import CrossColumn


class Design:
    """The design matrix and offset of one predictor.

    With `has_level` a state term stands in for the intercept: there is no such column, but
    categories are still coded against their first. The data need not determine the coefficients
    that are `stated`, by a value or a prior.

    Attributes
    ----------
    expressions : tuple of Expression
        What the columns and the offset read.
    names : tuple of str
        The coefficients, "intercept" first if there is one.
    products : list of tuple
        For each column, the parts that are multiplied to make it.
    matrix, offset : ndarray
        Shapes (n, k) and (n,). Both are 0 in rows that are not usable.
    usable : ndarray of bool
        False where a lag reaches before the start or a missing value.
    redundant : ndarray of bool
        The stated coefficients whose columns add nothing to the others', and the shrunk ones.
    blocks : list of ShrunkBlock
        The terms whose coefficients share a prior. Their columns come last, from `plain` on.
    cross_bases : list of (CrossBasis, slice)
        Each `distributed` term, and its columns.
    has_intercept : bool
        Whether the first column is the constant, and not a covariate called "intercept".
    has_feedback : bool
        Whether a lagged response is read, so that forecasts must go through `row`.
    response_lags : set of (int, int)
        The position of each response that is lagged, and by how many steps.
    starts : dict
        The position of each intervention, by its time as written.
    reach : int
        The longest lag of any column.
    """

    def __init__(
        self,
        formula: Formula,
        table: Table,
        *,
        responses: Sequence[Expression],
        has_level: bool,
        stated: Collection[str] = (),
    ) -> None:
        self._responses = tuple(responses)
        self._offsets = formula.offsets
        modelled = {name for response in responses for name in response.columns}
        self.expressions = expressions = formula.fixed_expressions
        _refuse_unlagged(expressions, modelled)
        self.has_feedback = any(modelled.intersection(e.columns) for e in expressions)
        self.reach = max((lag for e in expressions for _, lag in e.lags()), default=0)
        self.response_lags = {
            (series, lag)
            for expression in expressions
            for what, lag in expression.lags(responses)
            for series, response in enumerate(responses)
            if what == response or response.columns == (what,)
        }

        self.has_intercept = intercept = formula.intercept is not False and not has_level
        products, self._labels = code_effects(
            formula.effects, table, has_constant=intercept or has_level
        )
        self.products = [(), *products] if intercept else products
        self.plain = len(self.products)
        self.blocks = make_blocks(formula.shrunk, table)
        self.cross_bases = []
        for block in self.blocks:
            first = len(self.products)
            self.products += [(part,) for part in block.parts]
            count = len(self.products)
            if count > MAX_COEFFICIENTS or count * len(table) > MAX_CELLS:
                raise FormulaError(
                    f"With `{block.call.text}` there are {count:,} coefficients over "
                    f"{len(table):,} rows, and the limit is {MAX_COEFFICIENTS:,} coefficients or "
                    f"{MAX_CELLS:,} cells."
                )
            if isinstance(block.call, DistributedLag):
                self.cross_bases.append((block.parts[0].basis, slice(first, count)))
        self.names = name_products(self.products)
        # Positions are kept, since a shorter table may end before an intervention.
        self.starts = {
            part.value: start_of(part, table)
            for expression in expressions
            for part in expression.walk()
            if part.operation in INTERVENTIONS
        }
        self._fill(table)
        self._has_level = has_level
        self.redundant = self.check(stated)

    def check(self, stated: Collection[str]) -> NDArray[np.bool_]:
        """Refuse coefficients that are neither stated nor determined, and return `redundant`."""
        matrix = self.matrix[:, : self.plain]
        is_stated = np.isin(self.names[: self.plain], list(stated))
        redundant = np.arange(len(self.names)) >= self.plain
        for response in self._responses:
            rows = self.usable & ~np.isnan(response.evaluate(self._table))
            if not rows.any():
                raise DataError(
                    f"No observation of `{response.text}` is left: every row is missing, or has a "
                    "lag that reaches before the start or a missing value."
                )
            is_redundant = redundant_columns(matrix[rows], is_stated, has_level=self._has_level)
            names = list(itertools.compress(self.names, ~is_redundant))
            check_rank(
                matrix[rows][:, ~is_redundant], names, response.text, has_level=self._has_level
            )
            redundant[: self.plain] |= is_redundant
        return redundant

    def on(self, table: Table) -> "Design":
        """Return the same encoding on a longer or shorter table with the same start.

        A panel whose times are numbers may start anywhere, if no column counts its steps.
        """
        has_waves = any(isinstance(part, Wave) for product in self.products for part in product)
        has_numbers = table.axis.index.dtype.kind in "if"
        is_anchored = table.is_series or not has_numbers or has_waves or self.starts
        if is_anchored and table.axis.index[0] != self._table.axis.index[0]:
            raise DataError(
                f"The data start at {table.axis.label(0)}, but the model's start at "
                f"{self._table.axis.label(0)}."
            )
        design = copy.copy(self)
        if table.unit is not None and self.starts:
            design.starts = self._starts_on(table)
        design._fill(table)
        return design

    def _starts_on(self, table: Table) -> dict[Any, int]:
        """Find the interventions on an axis that may have new times between the old ones."""
        old = self._table.axis.index
        new = table.axis.index
        starts = dict(self.starts)
        parts = [x for e in self.expressions for x in e.walk() if x.operation in INTERVENTIONS]
        for part in parts:
            position = self.starts[part.value]
            if position >= len(old) or old[position] > new[-1]:
                continue
            # A ramp counts from the time that was fitted, but a step may be seen earlier.
            is_step = all(x.operation == "step" for x in parts if x.value == part.value)
            kept = int(new.searchsorted(old[position]))
            starts[part.value] = start_of(part, table) if is_step else kept
        return starts

    def row(self, t: int, history: Evaluated) -> tuple[Evaluated, Evaluated]:
        """Return the matrix (S, k) and offset (S,) at position `t` on each of S paths.

        `history` is (S, N, p): the modelled responses, of which only those before `t` are read.
        """
        evaluator = HistoryEvaluator(self._table, self.starts, self._responses, history)
        matrix, offset, _ = self.compute(evaluator, np.array([t]), (len(history), 1))
        return matrix[:, 0], offset[:, 0]

    @property
    def has_linear_lags(self) -> bool:
        """Whether every column, and the offset, is linear in the responses that it lags."""
        modelled = {name for response in self._responses for name in response.columns}
        for product in [*self.products, *((offset,) for offset in self._offsets)]:
            lagged = [
                part
                for part in product
                if isinstance(part, Expression) and modelled.intersection(part.columns)
            ]
            if len(lagged) > 1 or not all(map(self._is_lagged_response, lagged)):
                return False
        return all(
            basis.knots is None and self._is_lagged_response(basis.x)
            for basis, _ in self.cross_bases
            if modelled.intersection(basis.x.columns)
        )

    def _is_lagged_response(self, expression: Expression) -> bool:
        while expression.operation == "lag":
            expression = expression.operands[0]
        return expression in self._responses

    def _fill(self, table: Table) -> None:
        self._table = table
        self._steps = table.steps
        self._clock = table.clock
        self._turns: dict[CalendarPeriod, Evaluated] = {}
        self._days = {k: v for block in self.blocks for k, v in block.holiday_counts(table).items()}
        self._codes = {name: _codes(table, name, labels) for name, labels in self._labels.items()}
        self.matrix, self.offset, self.usable = self.compute(
            Evaluator(table, self.starts), np.arange(len(table)), (len(table),)
        )

    def compute(
        self, evaluator: Evaluator, rows: NDArray[Any], shape: tuple[int, ...]
    ) -> tuple[Evaluated, Evaluated, NDArray[np.bool_]]:
        """Return the matrix (*shape, k), the offset and `usable`, with data from an evaluator.

        ``shape`` is that of the evaluator's values, whose last axis is the ``rows``.
        """
        matrix = np.ones((*shape, len(self.products)))
        offset = np.zeros(shape)
        usable = np.ones(shape, dtype=bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for column, product in enumerate(self.products):
                for part in product:
                    if isinstance(part, CrossColumn):
                        continue
                    values = self._values(part, evaluator, rows)
                    usable &= ~np.isnan(values)
                    matrix[..., column] *= values
            for basis, columns in self.cross_bases:
                matrix[..., columns] = basis.columns(evaluator, rows)
                usable &= ~np.isnan(matrix[..., columns.start])
            for expression in self._offsets:
                values = evaluator.values(expression, rows)
                usable &= ~np.isnan(values)
                offset += values
        matrix[~usable] = 0.0
        offset[~usable] = 0.0
        for names, block in ((self.names, matrix), (("offset",), offset[..., None])):
            if not np.isfinite(block).all():
                *_, row, column = np.argwhere(~np.isfinite(block))[0]
                raise DataError(
                    f"`{names[column]}` is too large to compute at "
                    f"{self._table.label(rows[row])}. Rescale its columns."
                )
        return matrix, offset, usable

    def _values(
        self, part: Expression | Indicator | Wave | Days, evaluator: Evaluator, rows: NDArray[Any]
    ) -> Evaluated:
        if isinstance(part, Indicator):
            code = self._labels[part.column].index(part.label)
            return (self._codes[part.column][rows] == code).astype(float)
        if isinstance(part, Days):
            return self._days[part][self._steps[rows]]
        if isinstance(part, Wave):
            # Whole cycles are removed first, so that the wave repeats exactly.
            if isinstance(part.period, CalendarPeriod):
                if part.period not in self._turns:
                    self._turns[part.period] = part.period.turns(self._table.axis)
                phase = part.harmonic * self._turns[part.period][self._steps[rows]] % 1
            else:
                time = self._clock[self._steps[rows]] + 1
                phase = (part.harmonic * time) % part.period / part.period
            wave = (np.cos if part.function == "cos" else np.sin)(2 * np.pi * phase)
            return np.where(np.abs(wave) < 1e-15, 0.0, wave)
        return evaluator.values(part, rows)


def refuse_long_lags(formula: Formula, table: Table) -> None:
    """Name a lag that reaches before the start from every row."""
    written = {x: call.text for call in formula.shrunk for x in call.expressions}
    reaches = {x: max((lag for _, lag in x.lags()), default=0) for x in formula.expressions}
    if not any(reaches.values()):
        return
    longest = max(reaches, key=reaches.__getitem__)
    firsts = np.unique(table.groups.codes, return_index=True)[1]
    length = int((table.steps - table.steps[firsts][table.groups.codes]).max()) + 1
    if reaches[longest] >= length:
        series = "the longest series" if table.layout.keys else "the series"
        raise DataError(
            f"`{written.get(longest, longest.text)}` reaches back {reaches[longest]:,} steps, and "
            f"{series} has only {length:,}, so no row has all its lags. Use shorter lags or more "
            "data."
        )


def _refuse_unlagged(expressions: Sequence[Expression], modelled: set[str]) -> None:
    for expression in expressions:
        for name in expression.unlagged_columns:
            if name in modelled:
                raise FormulaError(
                    f"`{name}` is a response, so it cannot explain itself at the same time. Use "
                    f"an earlier value, as in lag({expression.source}, 1)."
                )


def _codes(table: Table, column: str, labels: Sequence[str]) -> NDArray[np.intp]:
    values = table.categories(column)
    known = {label: code for code, label in enumerate(labels)}
    codes = np.array([known.get(label, -1) for label in values.categories])[values.codes]
    if (codes < 0).any():
        row = int(codes.argmin())
        raise DataError(
            f"`{column}` is {values[row]!r} at {table.label(row)}, a category that the model "
            f"was not built with. {suggest(values[row], labels)}"
        )
    return codes
