"""An ensemble's members, as they answer questions about rows and covariates."""

from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.data.reading.placing import Placed
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.workflows.ensembles.closures import Closures
from bayes_gest.workflows.ensembles.support import ResponseRange
from bayes_gest.workflows.ensembles.tapering import bent, taper_knees


@dataclass(frozen=True, eq=False)
class AutomaticRespondent(Respondent):
    """A member of `auto`. Its values keep to the response's range, and are 0 when it is closed."""

    support: ResponseRange
    closures: Closures
    is_tapered: bool

    def recorded(self, values: Array, *, is_rounded: bool) -> Array:
        support = self.support._replace(is_whole=self.support.is_whole and is_rounded)
        return support.observe(values, self.source.engine)

    @property
    def alters_values(self) -> bool:
        return self.support.least >= 0 and self.source.engine.response is None

    def tapered(self, placed: Placed, draws: Array, expected: Array) -> tuple[Array, Array] | None:
        if not self.is_tapered:
            return None
        engine = self.source.engine
        y = self.table.numbers(self.table.responses[0])
        knees = taper_knees(draws[..., None], placed.anchors - len(y), engine, y, self.support)
        if knees is None:
            return None
        draws = bent(draws, knees[:, 0], is_rounded=self.support.is_whole)
        return draws, bent(expected, knees, is_rounded=False)

    def openings(self, placed: Placed, count: int, rng: Rng) -> tuple[Array, Array] | None:
        if not self.closures.rows:
            return None
        first = len(self.table)
        was_open = ~np.isin(np.arange(first), self.closures.rows)
        probability = np.r_[was_open, self.closures.open_probability(placed.table, first)]
        later = self.closures.draw_open(placed.table, first, count, rng)
        is_open = np.hstack([np.tile(was_open, (count, 1)), later])
        return probability[placed.anchors], is_open[:, placed.anchors]
