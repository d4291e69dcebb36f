"""What is searched for anomalies: a mixture of fits, of which one fit is a case."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.results.source import Source
from bayes_gest.structure import Engine, Observations
from bayes_gest.terms.expressions import Expression


class Rows(NamedTuple):
    """The rows to be tested."""

    table: Table
    values: Array
    """The responses (n, p) on the mixture's scale; NaN where one is not to be tested."""
    by_member: Sequence[Table]
    """The rows as each member reads them."""

    def reordered(self, order: Array) -> "Rows":
        """Take the rows of each time in another order."""
        by_member = [table.reordered(order) for table in self.by_member]
        return Rows(self.table.reordered(order), self.values[order], by_member)


class Subject(ABC):
    """Fits with their weights, and the ways to fit them again."""

    sources: Sequence[Source]
    weights: Array
    responses: Sequence[Expression]
    """The scale on which they are mixed."""
    observations: Observations
    """The data on that scale."""

    @abstractmethod
    def rows_for(self, fitted: "Subject") -> Rows:
        """Return all the rows, for the members of a fit to some of them."""

    @abstractmethod
    def refitted(self, change: Callable[[Table], Table]) -> "Subject":
        """Fit again, to the same rows with some responses changed."""

    @abstractmethod
    def before(self, rows: int) -> "Subject":
        """Fit the first rows as if there were no others, with a seed that owes nothing to those."""

    def absorbed(self) -> Array:
        """Mark the rows (n,) whose anomalies a fit may have made a part of its model."""
        return np.asarray(np.any([source.absorbed() for source in self.sources], axis=0))

    def events(self, engine: Engine) -> set[int]:
        """Return the times of the interventions and the breaks that a member was told of."""
        designs = [predictor.design for predictor in engine.predictors]
        return {*(engine.breaks or ()), *(t for design in designs for t in design.starts.values())}

    def is_whole(self, engine: Engine) -> bool:
        """Tell whether a member's responses are recorded as whole numbers."""
        observations = engine.observations
        is_exact = observations.observed & (observations.sides == 0)
        return bool(engine.has_mass[is_exact].all() and not np.any(observations.values % 1 > 0))

    def recorded_as(self, engine: Engine, y: Array) -> tuple[Array, Array]:
        """Return the least and the greatest of a member's values that would be recorded as y."""
        return y, y


class OneFit(Subject):
    """A fit or an estimate."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.sources = [source]
        self.weights = np.ones(1)
        self.responses = source.engine.parts["mu"].predictor.responses
        self.observations = source.engine.observations

    def rows_for(self, fitted: Subject) -> Rows:
        table = self.observations.table
        return Rows(table, self.observations.values, [table])

    def refitted(self, change: Callable[[Table], Table]) -> Subject:
        return OneFit(self._source.refitted(change(self.observations.table)))

    def before(self, rows: int) -> Subject:
        return OneFit(self._source.rebuilt(self.observations.table.head(rows)))
