"""The times at which a path rests on a value that the data do not hold.

The engines compute with a stand-in there, which no likelihood reads and no result may show.
"""

from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Tensor
from bayes_gest.data import Table
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.observations import Paths
from bayes_gest.terms.expressions import Expression


def _reads(expressions: list[Expression]) -> set[tuple[str, int]]:
    return {read for expression in expressions for read in expression.lags()}


def unstarted(expressions: list[Expression], table: Table) -> Array:
    """Mark the rows (n,) that read before the first row of their series."""
    rows = np.arange(len(table))
    marks = np.zeros(len(table), bool)
    for lag in {lag for _, lag in _reads(expressions) if lag}:
        marks |= table.before(rows, lag) < 0
    return marks


def lacking(expressions: list[Expression], table: Table) -> Array:
    """Mark the `unstarted` rows, and those that read a covariate of a period with no row."""
    rows = np.arange(len(table))
    marks = unstarted(expressions, table)
    for column, lag in _reads(expressions):
        if column in table.covariates and not table.is_time(column):
            marks |= ~table.is_given(rows, lag) if lag else ~table.present
    return marks


def _expressions(engine: Engine) -> dict[str, list[Expression]]:
    """Return what each predictor reads, and each term whose path is a function of a covariate."""
    expressions = {}
    for name, part in engine.parts.items():
        expressions[name] = [*part.predictor.formula.fixed_expressions, *engine.random_slopes(name)]
        for term in engine.terms(name):
            if not hasattr(term, "x"):
                continue
            expressions[name].append(term.x)
            # A varying coefficient is known without its covariate, but a spline's value is not.
            if term.views()[term.name] is None:
                expressions[term.name] = [term.x]
    return expressions


def _derived(engine: Engine, marks: dict[str, Array]) -> dict[str, Array]:
    """Return the marks of the paths that are functions of a predictor, from the predictors'."""
    derived = {}
    if "sigma" not in engine.parts and "sigma" not in engine.parameters:
        derived["sigma"] = marks["mu"]  # a gamma-beta volatility is a function of mu
    if "variance" in marks:  # a driver is lacking
        derived["volatility"] = marks["variance"]
    return derived


@dataclass(frozen=True, eq=False)
class Unknown:
    """Marks (n,) for each path that has such times, and for the responses."""

    paths: dict[str, Array]
    responses: Array

    @classmethod
    def of(cls, engine: Engine, *, simulated: bool = False) -> "Unknown":
        """Find the unknown times. A ``simulated`` series has no missing response to lag."""
        table = engine.observations.table
        parts = engine.parts
        paths = {name: lacking(read, table) for name, read in _expressions(engine).items()}
        if not simulated:
            for name, part in parts.items():
                paths[name] |= ~part.predictor.usable
        responses = np.any(list(paths.values()), axis=0)
        trials = None if engine.response is None else engine.response.trials
        if trials is not None and np.ptp(trials):
            responses |= ~table.present
        paths |= _derived(engine, paths)
        paths["shock_inflation"] = np.arange(len(table)) == 0  # no shock leads to the first time
        return cls({name: marks for name, marks in paths.items() if marks.any()}, responses)

    @classmethod
    def ahead(cls, engine: Engine, future: Table) -> "Unknown":
        """Find the unknown times among the rows that ``future`` adds.

        Their lags take a covariate's last value, so only too short a past leaves one unknown.
        """
        first = len(engine.observations)
        reads = _expressions(engine)
        paths = {name: unstarted(read, future)[first:] for name, read in reads.items()}
        responses = np.any(list(paths.values()), axis=0)
        paths |= _derived(engine, paths)
        return cls({name: marks for name, marks in paths.items() if marks.any()}, responses)

    def filled(self, paths: Paths) -> Paths:
        """Copy a known time into the unknown ones, so that a family finds them in its range."""
        return {
            name: _replaced(path, self.paths[name], path[:, [self.paths[name].argmin()]])
            if name in self.paths
            else path
            for name, path in paths.items()
        }

    def hidden(self, paths: Paths) -> Paths:
        """Put NaN at the unknown times of paths (S, n, ...)."""
        return {
            name: _replaced(path, self.paths[name], np.nan) if name in self.paths else path
            for name, path in paths.items()
        }

    def hidden_graph(self, name: str, path: Tensor) -> Tensor:
        """Put NaN at the unknown times in the graph (n, ...) of one path."""
        return path[np.flatnonzero(self.paths[name])].set(np.nan) if name in self.paths else path

    def hidden_responses(self, responses: Array) -> Array:
        """Put NaN at the unknown times of responses (S, n, p), or of their fitted values."""
        return _replaced(responses, self.responses, np.nan)


def _replaced(path: Array, marks: Array, value: Array | float) -> Array:
    return np.where(marks.reshape(-1, *[1] * (path.ndim - 2)), value, path)
