"""The times at which a path rests on a value that the data do not hold.

The engines compute with a stand-in there, which no likelihood reads and no result may show.
"""

from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Tensor
from bayes_gest.series import Table
from bayes_gest.statespace.abilities import HasFamily
from bayes_gest.statespace.engine import Engine
from bayes_gest.statespace.observations import Paths
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.predictor import Predictor


def lacking(expressions: list[Expression], table: Table) -> Array:
    """Mark the times (n,) that read before the start, or a covariate of an inserted period."""
    rows, present = np.arange(len(table)), table.present
    marks = np.zeros(len(table), bool)
    for column, lag in {read for expression in expressions for read in expression.lags()}:
        marks |= rows < lag
        if column in table.covariates and not table.is_time(column):
            marks |= ~present[np.maximum(rows - lag, 0)]
    return marks


def _covariates(predictor: Predictor) -> dict[str, Expression]:
    """Return what multiplies the states of each term that reads a covariate."""
    return {term.name: term.x for term in predictor.terms if hasattr(term, "x")}


@dataclass(frozen=True, eq=False)
class Unknown:
    """Marks (n,) for each path that has such times, and for the responses."""

    paths: dict[str, Array]
    responses: Array

    @classmethod
    def of(cls, engine: Engine, *, simulated: bool = False) -> "Unknown":
        """Find them. A ``simulated`` series has no missing response for a lag to reach."""
        table, parts, paths = engine.observations.table, engine.parts, {}
        for name, part in parts.items():
            predictor, covariates = part.predictor, _covariates(part.predictor)
            read = [*predictor.formula.fixed_expressions, *covariates.values()]
            paths[name] = lacking(read, table) | (~predictor.usable & (not simulated))
            # A varying coefficient is known without its covariate, but a spline's value is not.
            for term in predictor.terms:
                if term.name in covariates and term.views()[term.name] is None:
                    paths[term.name] = lacking([covariates[term.name]], table)
        responses = np.any(list(paths.values()), axis=0)
        trials = engine.response.trials if isinstance(engine, HasFamily) else None
        if trials is not None and np.ptp(trials):
            responses |= ~table.present
        if "sigma" not in parts and "sigma" not in engine.parameters:
            paths["sigma"] = paths["mu"]  # a gamma-beta volatility is a function of mu
        if "variance" in paths:  # a driver is lacking
            paths["volatility"] = paths["variance"]
        paths["shock_inflation"] = np.arange(len(table)) == 0  # no shock leads to the first time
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
        """Do the same for the graph (n, ...) of one path."""
        return path[np.flatnonzero(self.paths[name])].set(np.nan) if name in self.paths else path

    def hidden_responses(self, responses: Array) -> Array:
        """Do the same for responses (S, n, p), or for their fitted values."""
        return _replaced(responses, self.responses, np.nan)


def _replaced(path: Array, marks: Array, value: Array | float) -> Array:
    return np.where(marks.reshape(-1, *[1] * (path.ndim - 2)), value, path)
