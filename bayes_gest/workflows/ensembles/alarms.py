"""An ensemble, as `anomalies` searches it."""

from collections.abc import Callable

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.results.checking.probing import column_of
from bayes_gest.results.checking.subject import Rows, Subject
from bayes_gest.structure import Engine
from bayes_gest.terms.limits import evaluate_at
from bayes_gest.workflows.ensembles.members import Members


class MixedFits(Subject):
    """To be fitted again, an ensemble is made afresh: anomalies sway its weights too."""

    def __init__(self, members: Members) -> None:
        self.members = members
        self.sources = [fit.source for fit in members.fits.values()]
        self.weights = members.weights
        self.responses = members.responses
        self.observations = members.observations

    def rows_for(self, fitted: Subject) -> Rows:
        assert isinstance(fitted, MixedFits)
        earlier = fitted.members
        table = self.members.table
        is_untested = self.members.untested(earlier)
        by_member = []
        for name, fit in earlier.fits.items():
            continued = self.members.continuing(earlier, name)
            is_hidden = _is_outside(fit.source.engine, continued)
            is_hidden[len(earlier.table) :] |= is_untested[len(earlier.table) :]
            by_member.append(continued.without(np.flatnonzero(is_hidden)))
        values = np.where(is_untested[:, None], np.nan, self.observations.values)
        return Rows(table, values, by_member)

    def refitted(self, change: Callable[[Table], Table]) -> Subject:
        return MixedFits(self.members.changed(change))

    def before(self, rows: int) -> Subject:
        return MixedFits(self.members.before(rows, 0, {}))

    def absorbed(self) -> Array:
        is_absorbed = super().absorbed()
        for source in self.sources:
            is_absorbed[self.members.chosen_events(source.engine)] = True
        return is_absorbed

    def events(self, engine: Engine) -> set[int]:
        return super().events(engine) - set(self.members.chosen_events(engine))

    def is_whole(self, engine: Engine) -> bool:
        return self.members.rounds or super().is_whole(engine)

    def recorded_as(self, engine: Engine, y: Array) -> tuple[Array, Array]:
        return self.members.recorded_as(engine, y)


def _is_outside(engine: Engine, table: Table) -> Array:
    """Mark the rows (n,) that a member cannot read, as a 0 is to one that was chosen for logs."""
    is_outside = np.zeros(len(table), bool)
    for response in engine.parts["mu"].predictor.responses:
        if any(lag for _, lag in response.lags()):
            continue
        column = table.numbers(column_of(response))
        values = evaluate_at(response, column_of(response), table, column)
        is_inside = np.isfinite(values)
        if engine.response is not None and not engine.response.family.needs_trials:
            is_inside &= engine.response.family.support.contains(values) | (table.sides is not None)
        is_outside |= ~np.isnan(column) & ~is_inside
    return is_outside
