"""A panel reads its future rows as one series does."""

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.data import Layout, read_table, with_future, with_rows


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


YEARS = pd.DataFrame(
    {"g": "a", "x": np.arange(6.0), "y": [3.0, 1, 4, 1, 5, 9]},
    pd.RangeIndex(2000, 2006, name="year"),
)


@pytest.mark.parametrize("layout", [None, Layout(("g",)), Layout(replicates=True)])
@pytest.mark.parametrize(
    "future",
    [
        np.array([7, 8, np.nan]),
        {"x": [7, 8]},
        pd.DataFrame({"x": [np.nan, 8, 7], "year": [2008, 2007, 2006]}),
    ],
)
def test_one_series_is_a_panel_of_one(layout, future):
    options = {"responses": ["y"], "covariates": ["x", "year"], "spacing": "calendar"}
    table = read_table(YEARS[:4], time=None, layout=layout, **options)
    table = with_future(with_rows(table, YEARS[4:][::-1]), 3, future, {"x": 1})
    assert table.numbers("year").tolist() == list(range(2000, 2009))
    assert table.numbers("x")[:8].tolist() == [0, 1, 2, 3, 4, 5, 7, 8]
    np.testing.assert_array_equal(table.numbers("y"), [3, 1, 4, 1, 5, 9, *[np.nan] * 3])
