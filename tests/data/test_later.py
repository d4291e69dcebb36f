"""Later rows are read as the first were, and a forecast asks only for what it reads."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_gest as bg
from bayes_gest.data import Table, with_future, with_rows

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.DataWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=36), "store": "A", "y": RNG.normal(size=36), "w": 1.0})
PRIORS = {"sigma": 1.0}


def saved(formula, data, **options):
    """Return the model's table as a file gives it back."""
    model = bg.GaussianSSM(formula, pd.DataFrame(data), **options)
    return Table.from_dataset(model.engine.observations.table.to_dataset())


@pytest.mark.parametrize(
    ("first", "later", "value"),
    [
        (["1.250.000", "950.000", "1.000.000"], "987.000", 987_000),
        (["1,250,000", "950,000", "1,000,000"], "987,000", 987_000),
        (["1,5", "2,25", "3"], "1,234", 1.234),
        (["1.5", "2.25", "3"], "1,234", 1234),
    ],
)
def test_numbers_keep_their_notation(first, later, value):
    table = saved("y ~ x", {"y": first, "x": first[::-1]})
    assert with_rows(table, {"y": [later], "x": [later]}).frame.iloc[-1].tolist() == [value, value]
    assert with_future(table, 1, {"x": later}).numbers("x")[-1] == value


def test_the_other_notation_is_refused_later():
    with pytest.raises(bg.DataError, match='decimal mark "," of the earlier rows'):
        with_rows(saved("y ~ 1", {"y": ["1,5", "2,25", "3"]}), {"y": ["2.5"]})


def test_thousands_that_a_reader_took_for_decimals_are_pointed_out():
    table = saved("y ~ 1", {"y": ["1.250.000", "950.000"]})
    assert with_rows(table, {"y": [987_000.0]}).numbers("y")[-1] == 987_000
    with pytest.warns(bg.DataWarning, match='thousands="."'):
        with_rows(table, {"y": [987.0]})


@pytest.mark.parametrize("layout", ["%d/%m/%Y", "%m/%d/%Y"])
def test_dates_keep_their_order_of_day_and_month(layout):
    days = pd.date_range("2020-01-20", periods=15)
    data = pd.DataFrame({"date": days.strftime(layout), "y": np.arange(15.0)})
    assert list(with_rows(saved("y ~ 1", data[:12], time="date"), data[12:]).axis.index) == list(
        days
    )


def test_a_time_keeps_its_kind():
    counts = pd.DataFrame({"t": np.arange(20_010_090, 20_010_103), "y": np.arange(13.0)})
    assert len(with_rows(saved("y ~ 1", counts[:11], time="t"), counts[11:])) == 13
    lots = pd.DataFrame({"lot": ["a", "b", "c", "17"], "y": np.arange(4.0)})
    assert (
        with_rows(saved("y ~ 1", lots[:3], time="lot", spacing="rows"), lots[3:]).axis.label(3)
        == "17"
    )


def test_a_label_that_a_reader_took_for_a_number_is_the_same_label():
    table = saved("y ~ C(g)", {"y": np.arange(6.0), "g": ["01", "02", "x"] * 2})
    assert list(with_rows(table, {"y": [1, 2], "g": [2, 1]}).categories("g")[-2:]) == ["02", "01"]


def forecast(formula, data, steps=4):
    estimate = bg.GaussianSSM(formula, DATA[:32], priors=PRIORS).mle()
    return estimate.forecast(steps, data, random_seed=1, draws=3)


@pytest.mark.parametrize(
    "given",
    [
        DATA[32:],
        DATA[32:].to_xarray(),
        DATA["x"][32:].to_xarray(),
        DATA["x"][32:].to_numpy(),
        {"x": DATA["x"][32:].to_xarray()},
    ],
)
def test_future_values_may_come_with_spare_columns_and_in_any_container(given):
    xr.testing.assert_identical(forecast("y ~ x", given), forecast("y ~ x", DATA[["x"]][32:]))


def test_a_spare_entry_of_a_dict_is_pointed_out():
    with pytest.warns(bg.DataWarning, match="no covariate `store`"):
        forecast("y ~ x", {"x": 1, "store": "A"})


@pytest.mark.parametrize(
    "given", [{"x": [1, 2]}, {"x": [1, 2, np.nan, np.nan]}, pd.DataFrame({"x": [1, 2]})]
)
def test_a_lagged_covariate_is_needed_for_fewer_steps(given):
    formula = "y ~ lag(x, 2) + lag(x, 3)"
    xr.testing.assert_identical(forecast(formula, given), forecast(formula, {"x": [1, 2, 7, 9]}))
    xr.testing.assert_identical(forecast(formula, None, 2), forecast(formula, {"x": 99}, 2))
    with pytest.raises(bg.DataError, match="future values of `x`.*one value or 1"):
        forecast(formula, None, 3)
    with pytest.raises(bg.DataError, match="`x` is missing"):
        forecast(formula, {"x": [1, np.nan, 3, 4]})


def test_weights_need_no_future():
    estimate = bg.GEST("y ~ 1", DATA, weights="w", priors=PRIORS).mle()
    given = estimate.forecast(2, {"w": 5}, random_seed=1)
    xr.testing.assert_identical(estimate.forecast(2, random_seed=1), given)
