"""What the covariates of the asked rows change, against those of their anchors.

All else is held: the states, the regimes, the responses that are lagged, and the errors that a
recursion has taken in.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Draws
from bayes_gest.data import Table
from bayes_gest.data.reading.placing import Placed, Sheet
from bayes_gest.draws import count_draws
from bayes_gest.errors import DataError
from bayes_gest.kernels.linalg.propagate import propagate
from bayes_gest.processes.recursions.variance.recursion import DRIVERS, PREMIUM
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.prediction.drawer import AtAnchors, RowDrawer
from bayes_gest.structure.prediction.from_paths import switching_names
from bayes_gest.structure.states import States
from bayes_gest.terms.expressions import INTERVENTIONS, Expression
from bayes_gest.terms.formula import Formula, Fourier
from bayes_gest.terms.imputed import ImputedEffects, imputed_key
from bayes_gest.terms.term import Term


class _Columns(NamedTuple):
    """The change (R, k) in those of one block's columns that change at all."""

    predictor: str
    block: int
    changed: Array
    change: Array


class _Inputs(NamedTuple):
    """The change (N, k) in a term's drivers on one sheet."""

    part: States
    term: Term
    change: Array
    rows: Array
    positions: Array

    def signal(self, draws: Draws) -> Array:
        """Return what the states pass on of it to the sheet's rows, (S, rows, p)."""
        count = count_draws(draws)
        p = self.part.p
        size = p * self.term.size
        entries = np.arange(p) * self.term.size
        transitions = np.broadcast_to(
            self.part.blocks[self.term].transition(draws), (count, size, size)
        )
        slopes = draws[f"{self.term.name}_drivers"].reshape(count, p, -1)
        signal = np.empty((count, len(self.rows), p))
        push = np.zeros((len(self.change), size))
        for index in range(count):
            push[1:, entries] = self.change[1:] @ slopes[index].T  # The first time has no inputs.
            states = propagate(np.array(transitions[index : index + 1]), push.copy())
            signal[index] = states[self.rows[:, None], entries]
        return signal


class _Imputed(NamedTuple):
    """What imputed values add to a predictor on a sheet, and on the ``table`` that was drawn."""

    predictor: str
    on_sheet: ImputedEffects
    on_table: ImputedEffects
    sheet: Sheet
    table: Table
    anchors: Array

    def signal(self, draws: Draws) -> Array:
        """Return the difference at the sheet's rows, (S, rows, 1)."""
        table = self.table
        sources = np.arange(len(table))[self.sheet.sources]
        on_sheet = dict(draws)
        for name in table.imputed_columns:
            column = np.tile(table.numbers(name), (count_draws(draws), 1))
            if len(missing := table.missing_rows(name)):
                column[:, missing] = draws[imputed_key(name)][:, : len(missing)]
            on_sheet[imputed_key(name)] = column[:, sources[self.sheet.table.missing_rows(name)]]
        zeros = np.zeros((count_draws(draws), len(self.anchors), 1))
        after = self.on_sheet.added_to(zeros, on_sheet, rows=self.sheet.rows)
        return np.asarray(after - self.on_table.added_to(zeros, draws, rows=self.anchors))


class Change(NamedTuple):
    """How R rows differ from their anchors, which are at ``places`` among those that are drawn."""

    places: Array
    columns: list[_Columns]
    inputs: list[_Inputs]
    imputed: list[_Imputed]
    trials: Array | None

    def is_moved(self, drawn: AtAnchors) -> Array:
        """Mark the rows (R,) whose predictors are not their anchors'."""
        marks = np.zeros(len(self.places), bool)
        if self.columns or self.inputs or self.imputed:
            for name, predictor in self.predictors(drawn).items():
                marks |= (predictor != drawn.predictors[name][:, self.places]).any(axis=(0, 2))
        return marks

    def predictors(self, drawn: AtAnchors) -> dict[str, Array]:
        """Return each predictor (S, R, p) at those rows."""
        predictors = {name: x.take(self.places, axis=1) for name, x in drawn.predictors.items()}
        for name, block, changed, change in self.columns:
            slopes = drawn.slopes[name][block][:, :, changed]
            if slopes.shape[1] == 1:
                predictors[name] += np.tensordot(slopes[:, 0], change, (1, 1)).mT
            else:
                predictors[name] += np.einsum("srkp,rk->srp", slopes[:, self.places], change)
        for inputs in self.inputs:
            predictors[inputs.part.predictor.name][:, inputs.positions] += inputs.signal(
                drawn.draws
            )
        for imputed in self.imputed:
            predictors[imputed.predictor][:, imputed.sheet.positions] += imputed.signal(drawn.draws)
        return predictors


class Changes:
    """Works out changes for one drawer. Unless one ``needs_spread``, only means will be read.

    ``trials`` is the number of trials, or their column, if the family has them.
    """

    def __init__(
        self,
        engine: Engine,
        drawer: RowDrawer,
        placed: Placed,
        trials: str | float | None,
        *,
        needs_spread: bool,
    ) -> None:
        self._trials = trials
        self._engine = engine
        self._drawer = drawer
        self._table = placed.table
        self._first = placed.first
        self._needs_spread = needs_spread or PREMIUM in engine.parameters
        self._columns = drawer.columns(placed.table)
        self._driven = drawer.driven()
        self._imputed = self._imputed_on(placed.table)

    def of(self, sheets: Iterable[Sheet], anchors: Array, places: Array) -> Change:
        """Compare some sheets with the table. The asked rows have ``anchors`` (R,) in that."""
        changes = {
            (name, block): np.zeros((len(anchors), columns.shape[1]))
            for name, blocks in self._columns.items()
            for block, columns in enumerate(blocks)
        }
        trials = None if self._trials is None else np.zeros(len(anchors))
        inputs = []
        imputed = []
        for sheet in sheets:
            table, rows, positions, _ = sheet
            self._check(sheet, anchors[positions])
            columns = self._drawer.columns(table)
            for (name, block), change in changes.items():
                at_anchors = self._columns[name][block][anchors[positions]]
                change[positions] = columns[name][block][rows] - at_anchors
            if trials is not None:
                trials[positions] = self._trials_at(table, rows)
            inputs += self._changed_inputs(sheet)
            for name, on_sheet in self._imputed_on(table).items():
                on_table = self._imputed[name]
                imputed.append(
                    _Imputed(name, on_sheet, on_table, sheet, self._table, anchors[positions])
                )
        kept = []
        for (name, block), change in changes.items():
            if len(changed := np.flatnonzero(change.any(axis=0))):
                kept.append(_Columns(name, block, changed, change[:, changed]))
        return Change(places, kept, inputs, imputed, trials)

    def _imputed_on(self, table: Table) -> dict[str, ImputedEffects]:
        predictors = [self._engine.parts[name].predictor for name in self._columns]
        return {
            x.name: ImputedEffects(x.design.on(table), x.formula.offsets, x.coefficients, table)
            for x in (predictors if table.imputed_columns else ())
        }

    def _trials_at(self, table: Table, rows: Array) -> Array | float | None:
        if not isinstance(self._trials, str):
            return self._trials
        trials = table.numbers(self._trials)[rows]
        if (is_wrong := (trials < 0) | (trials % 1 != 0)).any():
            raise DataError(
                f"`{self._trials}` is {trials[is_wrong][0]:g} at {table.label(rows[is_wrong][0])}, "
                "but a number of trials must be whole, and not negative."
            )
        return trials

    def _changed_inputs(self, sheet: Sheet) -> list[_Inputs]:
        found = []
        for part in self._driven.values():
            for term in (term for term in part.terms if "drivers" in term.effects()):
                arguments = part.predictor.observed, np.arange(len(self._table))
                before, after = (
                    term.inputs(table, *arguments)["drivers"][:, 0]
                    for table in (self._table, sheet.table)
                )
                if np.array_equal(before, after):
                    continue
                if any(name.startswith(term.name) for name in switching_names(self._engine)):
                    raise DataError(
                        f"`{term.context.text}` carries its drivers from one regime into another, "
                        "so they cannot be changed with the regimes held. Compare two forecasts "
                        "that have the same `random_seed`."
                    )
                found.append(_Inputs(part, term, after - before, sheet.rows, sheet.positions))
        return found

    def _check(self, sheet: Sheet, anchors: Array) -> None:
        """Refuse a change that would have to pass through what is held."""
        engine = self._engine
        for name, part in engine.parts.items():
            design = part.predictor.design
            if name in engine.links:
                is_fed_on = (anchors >= self._first) & (anchors < len(self._table) - 1)
                is_compared = (design.has_feedback or is_differenced(engine)) & is_fed_on
                cause = "the later responses that the formula lags depend on it"
            elif name == DRIVERS:
                is_compared = np.full(len(anchors), self._needs_spread)
                cause = "it drives the recursion of the variance"
            else:
                is_compared = np.ones(len(anchors), bool)
                cause = "it drives the moves between regimes"
            rows = sheet.rows[is_compared], anchors[is_compared]
            if changed := _first_change(design.expressions, sheet.table, self._table, *rows):
                column, row = changed
                raise DataError(
                    f"`{column}` cannot be given another value for {self._table.label(row)}, since "
                    f"{cause}. Compare two forecasts that have the same `random_seed`."
                )


def _first_change(
    expressions: Iterable[Expression], sheet: Table, table: Table, rows: Array, anchors: Array
) -> tuple[str, int] | None:
    """Find a covariate that some rows of a sheet read otherwise than their anchors, and where."""
    reads = {read for expression in expressions for read in expression.lags()} if len(rows) else ()
    for name, lag in sorted(read for read in reads if read[0] in table.covariates):
        after, before = (
            np.asarray(source.column(name))[source.before(at, lag) if lag else at]
            for source, at in ((sheet, rows), (table, anchors))
        )
        is_changed = (after != before) & ~(pd.isna(after) & pd.isna(before))
        if is_changed.any():
            return name, int(anchors[is_changed.argmax()])
    return None


def covariates_read(engine: Engine) -> Mapping[str, set[int]]:
    """Return the lags at which the predictors read each column."""
    lags: dict[str, set[int]] = {}
    for name, part in engine.parts.items():
        in_terms = [term.x for term in engine.terms(name) if hasattr(term, "x")]
        expressions = [*part.predictor.formula.expressions, *engine.random_slopes(name), *in_terms]
        for column, lag in (read for expression in expressions for read in expression.lags()):
            lags.setdefault(column, set()).add(lag)
    return lags


def is_differenced(engine: Engine) -> bool:
    """Tell whether a response lags its own column, so that each value builds on earlier ones."""
    responses = engine.parts["mu"].predictor.responses
    return any(lag for response in responses for _, lag in response.lags())


def counts_steps(engine: Engine, formulas: Iterable[Formula]) -> bool:
    """Tell whether anything in a model depends on how many steps lie between its rows.

    Nothing does in a panel of fixed effects, splines and random effects whose times are numbers.
    """
    table = engine.observations.table
    if table.is_series or table.axis.index.dtype.kind not in "if" or table.imputed_columns:
        return True
    if engine.feeds_back or switching_names(engine) or is_differenced(engine):
        return True
    return any(map(_counts_steps, formulas))


def _counts_steps(formula: Formula) -> bool:
    operations = {part.operation for x in formula.expressions for part in x.walk()}
    return (
        bool(formula.shrunk or operations & {"lag", *INTERVENTIONS})
        or any(call.name != "spline" for call in formula.calls)
        or any(isinstance(factor, Fourier) for effect in formula.effects for factor in effect)
        or any(_counts_steps(term.effects) for term in formula.random)
    )
