"""`anomalies` raises false alarms at its stated rate, and finds a planted value.

Every fit stands at the true parameters, those without the anomalies too.
"""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from scipy import stats

from bayes_gest.results.checking import probing
from bayes_gest.results.checking.alarms import find_alarms
from bayes_gest.results.checking.subject import OneFit
from tests.conformance.cases import CASES, PLAIN_WEIGHTS, each_case, with_every_feature
from tests.conformance.features import of_kind
from tests.conformance.planting import own_seed, planted
from tests.support.stated import estimate_at

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")

LEVEL, CHANCE = 0.1, 0.001
"""A true property fails each test of a count with at most that chance."""


def is_cheap(case):
    """A filter is quick where it is exact: with no states, or with normal noise of one size."""
    is_linear = "normal" in case and ("GaussianSSM" in case or "GEST" in case)
    is_linear = is_linear and "imputed covariate" not in case
    return is_linear or not of_kind(case.features, "state")


FEW = with_every_feature([case for case in CASES if is_cheap(case)])
POOLS = pytest.mark.parametrize(
    "cases", [FEW, pytest.param(CASES, marks=pytest.mark.study)], ids=["few", "all"]
)


@cache
def search(case):
    """Plant a value in the first row of the last time, where it can change no earlier test."""
    data = case.data(own_seed(case), weights=PLAIN_WEIGHTS)
    row = int(data["t"].searchsorted(data["t"][data["y"].notna()].max()))
    estimate = case.estimate(planted(case, data, [row]))
    model, truth = estimate.model, case.truth(estimate.model)
    estimate.source.refitted = lambda table: estimate_at(model.on(table), truth).source
    # At the true parameters one draw of the starting values gives exact tail probabilities.
    with mock.patch.multiple(probing, _DRAWS=1, _ROUGH_DRAWS=1):
        found = find_alarms(OneFit(estimate.source), {}, LEVEL, None, None, "both")
    table = model.engine.observations.table
    first = table.rows_before(table.axis.position(data["t"][row]))
    return found, first


@each_case(quick=FEW.__contains__)
def test_a_planted_value_is_found_and_lies_past_its_limit(case):
    found, row = search(case)
    assert found.flagged[row, 0]
    place = found.flagged[:row].sum()
    lower, upper, observed = found.table(every=False).iloc[place][["lower", "upper", "observed"]]
    assert lower <= upper < observed


@each_case("weights", quick=FEW.__contains__)
def test_a_row_of_no_weight_is_not_tested(case):
    model = case.model(case.data(own_seed(case), weights=PLAIN_WEIGHTS))
    is_weightless = model.engine.observations.table.numbers("w") == 0
    assert is_weightless.any()
    assert np.isnan(search(case)[0].tail[is_weightless]).all()


@POOLS
def test_false_alarms_come_at_the_stated_rate(cases):
    # Beside one true discovery, the next needs a p-value of twice the level over the tests.
    alarms = sum(search(case)[0].flagged.sum() > 1 for case in cases)
    assert stats.binom.sf(alarms - 1, len(cases), 2 * LEVEL) > CHANCE


@POOLS
def test_tail_probabilities_are_those_of_the_ordinary_rows(cases):
    """A value with a mass of its own is tested cautiously, and so is one among its peers."""
    exact, cautious = [], []
    for case in cases:
        found, row = search(case)
        tails = found.tail[:row]
        features = "counts", "trials", "exact zeros", "censoring", "groups", "replicates"
        is_cautious = any(name in case for name in features)
        (cautious if is_cautious else exact).extend(2 * tails[~np.isnan(tails)] <= LEVEL)
    assert stats.binomtest(sum(exact), len(exact), LEVEL).pvalue > CHANCE
    assert stats.binom.sf(sum(cautious) - 1, len(cautious), LEVEL) > CHANCE
