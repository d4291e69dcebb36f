"""`one_step_at` gives the distributions that the filter would, had it been shown those values."""

import numpy as np
import pytest

from tests.conformance.cases import FEW, PLAIN_WEIGHTS, each_case
from tests.conformance.planting import own_seed

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")


def engine_and_draw(case):
    estimate = case.estimate(case.data(own_seed(case), weights=PLAIN_WEIGHTS))
    return estimate.source.engine, estimate.source.sample.draws


@each_case(quick=FEW.__contains__)
def test_a_missing_response_has_the_distribution_that_it_had_when_it_was_there(case):
    engine, draw = engine_and_draw(case)
    y = engine.observations.values
    is_plain = engine.scored & (engine.observations.sides == 0) & ~np.isnan(y).any(axis=1)
    if engine.response is not None:
        is_plain &= ~engine.response.is_rounded
    rows = np.flatnonzero(is_plain)
    expected = np.array(engine.one_step(draw))[:, 0]
    # The two may integrate on other grids, or split their states to other depths.
    close = {"rtol": 5e-3, "atol": 2e-3}
    found = np.array(engine.one_step_at(draw)(y))[:, 0]
    late = rows[len(rows) // 2 :]
    np.testing.assert_allclose(found[:, late], expected[:, late], **close)
    row = late[len(late) // 2]
    without = engine.on(engine.observations.table.without(np.array([row])))
    found = np.array(without.one_step_at(draw)(y))[:, 0]
    np.testing.assert_allclose(found[:, row, 0], expected[:, row, 0], **close)
