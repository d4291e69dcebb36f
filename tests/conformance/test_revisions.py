"""Rows that come late or are revised give the model of all the rows, with the first priors."""

import pickle

import numpy as np
import pytest

from tests.conformance.cases import FEW, each_case
from tests.support.stated import cheapest_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:.*no row:bayes_gest.DataWarning")


@each_case(quick=FEW.__contains__, one_in=1)
def test_late_and_revised_rows_give_the_model_of_all_the_rows(case):
    data = case.data()
    times = data["t"].unique()
    is_late = data["t"].isin(times[[len(times) // 3, -2]])
    is_revised = data["t"] == times[-5]
    first = data.copy()
    rows = data[is_late]
    if "replicates" not in case:
        first.loc[is_revised, "y"] = np.nan
        rows = data[is_late | is_revised]
    model = case.model(first[~is_late])
    table = model.inputs.append(model.engine.observations.table, rows)
    restated = model.restated(table)
    assert str(restated.priors) == str(model.priors)
    whole = case.shared_model()
    assert table.index.equals(whole.engine.observations.table.index)
    expected = cheapest_log_likelihood(whole, case.truth())
    for found in restated, pickle.loads(pickle.dumps(restated)):
        assert cheapest_log_likelihood(found, case.truth()) == pytest.approx(expected, abs=1e-6)
