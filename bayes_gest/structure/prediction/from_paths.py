"""The general way to draw at any rows: `paths` up to the end, and a `forecast` on from those."""

from collections.abc import Mapping

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import count_draws
from bayes_gest.processes.switching.change_parameters import RegimeParameters
from bayes_gest.processes.switching.layout import SwitchingParameters
from bayes_gest.processes.switching.markov_chain import REGIME
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.forecasting.common_numbers import CommonNumbers
from bayes_gest.structure.forecasting.cutting import cut_short
from bayes_gest.structure.forecasting.imputation import forecast_over_gaps
from bayes_gest.structure.observations import Paths
from bayes_gest.structure.prediction.drawer import (
    AtAnchors,
    Continuable,
    RowDrawer,
    fixed_columns,
    fixed_slopes,
)
from bayes_gest.structure.states import States
from bayes_gest.terms.term import Term


class PathDrawer(RowDrawer):
    """``first`` is the first row of the ``table`` that is forecast.

    A row with no response adds nothing to the data, so any new ones before that are simply bound.
    With no row before it, the series are simulated from their start.
    """

    def __init__(self, engine: Engine, table: Table, first: int) -> None:
        self._engine = engine
        self._table = table
        self._first = first
        self._parts = {name: part for name, part in engine.parts.items() if name in engine.links}
        is_same = table.is_series and first == len(engine.observations)
        self._past = engine if is_same else engine.on(table.head(first) if first else table)
        self.usable = np.ones(len(table), bool)
        for part in self._past.parts.values():
            self.usable[:first] &= part.predictor.usable[:first]
        mu = engine.parts["mu"]
        by_row = set(switching_names(engine)).intersection(mu.predictor.coefficients)
        self.width = len(table) * mu.p * (len(mu.predictor.coefficients) if by_row else 1)

    def columns(self, table: Table) -> dict[str, list[Array]]:
        def of_term(term: Term) -> Array:
            if _is_curve(term):
                return np.nan_to_num(term.design(table))
            return np.nan_to_num(term.x.evaluate(table))[:, None]  # type: ignore[attr-defined]

        return {
            name: [fixed_columns(part.predictor, table), *map(of_term, _reading_terms(part))]
            for name, part in self._parts.items()
        }

    def driven(self) -> Mapping[str, States]:
        return {name: part.on(self._table) for name, part in self._parts.items() if part.has_drift}

    def draw(self, fitted: Draws, draws: Draws, anchors: Array, rng: Rng) -> AtAnchors:
        first = self._first
        past_anchors = anchors[anchors < first]
        later_anchors = anchors[anchors >= first] - first
        has_curve = any(
            map(_is_curve, (t for x in self._parts.values() for t in _reading_terms(x)))
        )
        earlier = draws
        if self._table.is_series and first < len(self._engine.observations):
            earlier = cut_short(self._engine, first, draws)
        past = Continuable({}, earlier)
        if len(past_anchors) or has_curve:
            past = self._past.continuable(earlier, rng)

        stretches = [(past.paths, past_anchors)] if len(past_anchors) else []
        forecast = None
        if len(later_anchors):
            # Two scenarios keep in step without slow common numbers, if the responses come last.
            is_stepwise = self._engine.feeds_back or bool(switching_names(self._engine))
            numbers = CommonNumbers(rng) if is_stepwise else rng.spawn(1)[0]
            if first:
                forecast, later = forecast_over_gaps(self._past, past.draws, self._table, numbers)
            else:
                forecast, later = self._past.simulate(draws, numbers)
            stretches.append((later, later_anchors))
        paths = {
            name: np.concatenate([x[name].take(rows, axis=1) for x, rows in stretches], axis=1)
            for name in stretches[0][0]
            if name in stretches[-1][0]
        }
        shape = count_draws(draws), len(anchors), -1
        links = self._engine.links
        predictors = {name: links[name].forward(paths[name]).reshape(shape) for name in self._parts}
        slopes = {name: self._slopes(name, draws, paths, past.last) for name in self._parts}
        return AtAnchors(draws, paths, predictors, slopes, forecast)

    def _slopes(
        self, name: str, draws: Draws, paths: Paths, last: Mapping[str, Array]
    ) -> list[Array]:
        part = self._parts[name]
        count = count_draws(draws)
        coefficients = [
            along_rows(self._engine, coefficient, draws, paths).reshape(count, -1, part.p)
            for coefficient in part.predictor.coefficients
        ]
        blocks = [fixed_slopes(coefficients, count, part.p)]
        for term in _reading_terms(part):
            if _is_curve(term):
                blocks.append(last[name][:, part.places[term]].reshape(count, 1, part.p, -1).mT)
            else:
                blocks.append(paths[term.name].reshape(count, -1, 1, part.p))
        return blocks


def _reading_terms(part: States) -> list[Term]:
    return [term for term in part.terms if hasattr(term, "x")]


def _is_curve(term: Term) -> bool:
    """Tell a function of x, whose states are constant, from x times a path."""
    return term.views()[term.name] is None


def switching_names(engine: Engine) -> tuple[str, ...]:
    """Name the parameters that have a value in each regime."""
    parameters = engine.parameters
    return tuple(parameters.switching) if isinstance(parameters, SwitchingParameters) else ()


def along_rows(engine: Engine, name: str, draws: Draws, paths: Paths) -> Array:
    """Return a parameter along some paths, (S, rows, ...), or (S, 1, ...) if it is static."""
    values = draws[name]
    parameters = engine.parameters
    if not isinstance(parameters, SwitchingParameters) or name not in parameters.switching:
        return values[:, None]
    if REGIME in paths:
        return values[np.arange(len(values))[:, None], paths[REGIME].astype(np.int64)]
    if name in paths:
        return paths[name]
    # A correlation matrix is shown by its entries on one side of the diagonal.
    assert isinstance(parameters, RegimeParameters)
    matrices = np.tile(np.eye(values.shape[-1]), (*paths["mu"].shape[:2], 1, 1))
    for label, (row, column) in parameters.single[name].elements().items():
        matrices[..., row, column] = matrices[..., column, row] = paths[label][..., 0]
    return matrices
