"""The record of observations, and the grid that the kernels read from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayes_gest as bg

DATA = pd.DataFrame({"y": [1.0, np.nan, 3, 5, 2], "z": [np.nan, np.nan, 4, 1, 7]})
RECORD = bg.GaussianSSM("y + z ~ 1", DATA).engine.observations


def test_a_record_has_a_row_for_each_observation_and_none_for_a_gap():
    assert_array_equal(RECORD.step, [0, 2, 2, 3, 3, 4, 4])
    assert_array_equal(RECORD.response, [0, 0, 1, 0, 1, 0, 1])
    assert_array_equal(RECORD.lower, [1, 3, 4, 5, 1, 2, 7])
    assert_array_equal(RECORD.rows, [0, 2, 3, 4])
    assert_array_equal(RECORD.values, DATA)
    assert len(RECORD) == 5


@pytest.mark.parametrize(
    "change",
    [
        {"upper": RECORD.upper + np.eye(7)[2]},
        {"group": np.arange(7) % 2},
        {"step": np.array([0, 2, 2, 3, 3, 3, 4])},
    ],
    ids=["censored", "groups", "replicates"],
)
def test_what_a_grid_cannot_hold_is_never_dropped_from_it(change):
    with pytest.raises(ValueError, match="lie on a grid"):
        _ = replace(RECORD, **change).values
