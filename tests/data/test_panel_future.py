"""A panel reads its future rows as one series does."""

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg


@pytest.fixture(scope="module")
def estimate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.repeat(range(10), 2), "g": ["a", "b"] * 10})
    data[["x", "y"]] = rng.normal(size=(20, 2))
    return bg.GaussianSSM("y ~ x", data, time="t", group="g").mle()


@pytest.mark.parametrize("columns", [["x"], ["x", "g"], ["x", "g", "t"]])
def test_no_rows_are_named(estimate, columns):
    with pytest.raises(bg.DataError, match="no rows"):
        estimate.forecast(1, pd.DataFrame(columns=columns))


def test_a_name_with_a_stray_space_is_the_covariate(estimate):
    tidy, untidy = (estimate.forecast_table(1, {name: 2.0}, 1) for name in ("x", "x "))
    assert untidy.equals(tidy)


def test_an_unknown_name_is_refused(estimate):
    with pytest.raises(bg.DataError, match="no covariate `xx`.*`x`"):
        estimate.forecast(1, {"xx": 2.0})
