"""With a baseline, alarms come at their stated rate, and no later row changes an earlier one.

The baseline is the first half of the times, and its fit stands at the true parameters.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_gest.results.checking.alarms import find_alarms
from bayes_gest.results.checking.subject import OneFit
from tests.conformance.cases import CASES, PLAIN_WEIGHTS, later_mark
from tests.conformance.planting import own_seed, planted
from tests.conformance.test_anomalies import CHANCE, FEW, LEVEL
from tests.support.stated import estimate_at

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")

QUICK = [case for case in FEW if "imputed covariate" not in case][::2]
POOLS = pytest.mark.parametrize(
    "cases", [QUICK, pytest.param(CASES, marks=pytest.mark.study)], ids=["few", "all"]
)


def tier(case):
    """A panel of GEST with an imputed covariate takes minutes, so it is always a study."""
    if all(name in case for name in ("GEST", "groups", "imputed covariate")):
        return pytest.mark.study
    return [] if case in QUICK else later_mark(case, 8)


each_judged_case = pytest.mark.parametrize(
    "case", [pytest.param(case, marks=tier(case)) for case in CASES], ids=str
)


def standing(case, model):
    """Return a source at the true parameters, whose every refit stands there too."""
    source = estimate_at(model, case.truth(model)).source
    source.refitted = lambda table: standing(case, model.on(table))
    source.rebuilt = lambda table: standing(case, model.rebuilt(table))
    return source


@cache
def rows_of(case):
    """Return the data with a planted value, its row, the baseline, and a later time to end at."""
    data = case.data(own_seed(case), weights=PLAIN_WEIGHTS)
    is_seen = data["y"].notna() & (data["w"] > 0 if "weights" in case else True)
    times = data["t"][is_seen].unique()
    baseline, spiked, end = (times[int(share * len(times))] for share in (0.7, 0.85, 0.92))
    row = int(np.argmax(is_seen & (data["t"] == spiked)))
    if "imputed covariate" in case and "GaussianSSM" not in case:
        # Only a linear Gaussian model takes a value that is missing after the baseline.
        data.loc[data["m"].isna() & (data["t"] > baseline), "m"] = 0.5
    return planted(case, data, [row]), row, baseline, end


@cache
def every_row(case, *, is_cut=False):
    data, _, baseline, end = rows_of(case)
    model = case.model(data[data["t"] <= end] if is_cut else data)
    alarms = find_alarms(OneFit(standing(case, model)), {}, LEVEL, None, baseline, "both")
    return alarms.table(every=True)


@each_judged_case
def test_later_rows_leave_the_earlier_ones_as_they_were(case):
    earlier = every_row(case, is_cut=True)
    pd.testing.assert_frame_equal(every_row(case).loc[earlier.index], earlier, rtol=1e-7, atol=1e-9)


@each_judged_case
def test_the_anomalies_are_the_values_beyond_their_thresholds(case):
    data, row, _, _ = rows_of(case)
    table = every_row(case)
    is_tested = table["tail_probability"].notna()
    is_beyond = (table.observed > table.upper_threshold) | (table.observed < table.lower_threshold)
    assert (is_beyond | ~table.anomaly).all()
    if "censoring" not in case:  # A limit past a threshold may hide an ordinary value.
        assert (is_beyond & is_tested).equals(table.anomaly)
    assert table[["lower", "upper"]][is_tested].notna().all(axis=None)
    times = table.index.get_level_values("time")
    assert table.anomaly[times == data["t"].iloc[row]].any()


@POOLS
def test_ordinary_rows_are_flagged_at_the_stated_rate(cases):
    """A value with a mass of its own is tested cautiously, and so is one among its peers."""
    exact, cautious = [], []
    for case in cases:
        data, row, _, _ = rows_of(case)
        table = every_row(case).dropna(subset="tail_probability")
        flags = table.anomaly[table.index.get_level_values("time") < data["t"].iloc[row]]
        features = "counts", "trials", "exact zeros", "censoring", "groups", "replicates"
        (cautious if any(name in case for name in features) else exact).extend(flags)
    assert stats.binomtest(sum(exact), len(exact), LEVEL).pvalue > CHANCE
    assert stats.binom.sf(sum(cautious) - 1, len(cautious), LEVEL) > CHANCE
