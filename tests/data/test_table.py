import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from bayes_gest.data import Table, with_future, with_rows
from bayes_gest.errors import DataError, DataWarning
from tests.support.tables import on_times, read

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("1972-01", periods=8, freq="MS", name="month")


@pytest.fixture
def data():
    return pd.DataFrame(
        {"y": np.arange(8.0), "x": np.arange(10.0, 18), "g": list("abababab")}, MONTHS
    )


@pytest.fixture
def table(data):
    return read(data[:6], "x", "g")


def test_nothing_outside_can_change_a_table():
    values = np.arange(3.0)
    table = read(pd.Series(values, copy=False))
    values[0] = table.numbers("y")[1] = 99
    frame = table.frame
    frame.iloc[2, 0] = 99
    table.present[0] = False
    table.axis.index.name = "other"
    assert table.numbers("y").tolist() == [0, 1, 2]
    assert table.present.all()
    assert table.axis.index.name == "time"


@pytest.mark.parametrize(
    "given",
    [
        lambda rows: rows,
        lambda rows: rows[::-1],
        lambda rows: rows.reset_index(),
        lambda rows: rows.reset_index(drop=True),
        lambda rows: rows.to_period("M"),
        lambda rows: dict(rows.items()),
        lambda rows: rows.to_dict("list"),
        lambda rows: pl.DataFrame(rows.to_dict("list")),
    ],
)
def test_future_covariates_in_any_container(data, table, given):
    before = table.frame
    longer = with_future(table, 2, given(data[6:][["x", "g"]]))
    expected = read(data, "x", "g").frame
    expected.iloc[6:, 0] = np.nan
    pd.testing.assert_frame_equal(longer.frame, expected)
    pd.testing.assert_frame_equal(longer.head(6).frame, before)
    pd.testing.assert_frame_equal(table.frame, before)


def test_hiding_blanks_only_the_responses_of_a_copy(table):
    np.testing.assert_array_equal(table.hiding(2, 4).numbers("y"), [0, 1, np.nan, np.nan, 4, 5])
    future = with_future(table.head(4), 2, {"x": [14, 15], "g": ["a", "b"]})
    pd.testing.assert_frame_equal(table.hiding(4).frame, future.frame)
    assert table.numbers("y").tolist() == [0, 1, 2, 3, 4, 5]


def test_one_value_stands_for_every_step(table):
    assert with_future(table, 3, {"x": 1, "g": "a"}).numbers("x")[6:].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "future values of `x`, `g`"),
        ({"g": "a"}, "future values of `x`"),
        ({"x": [1], "g": "a"}, "1 rows, but the forecast has 2"),
        ({"x": [[1], [2]], "g": "a"}, r"`x` is \[1\] at 1972-07"),
        ({"x": [1, None], "g": "a"}, "`x` is missing at 1972-08"),
        ({"x": "high", "g": "a"}, "`x` is 'high' at 1972-07"),
        ({"x": 1, "g": "a", "y": 1}, "`y` is what is forecast"),
        ({"xx": 1, "g": "a"}, "no covariate `xx`. Did you mean `x`"),
        (pd.DataFrame({"x": 1, "g": "a"}, MONTHS[5:]), "3 rows, but the forecast has 2"),
        (pd.DataFrame({"x": 1, "g": "a"}, MONTHS[5:7]), "forecast is 1972-07.*1972-06"),
        ({"x": pd.Series(1, MONTHS[:2]), "g": "a"}, "forecast is 1972-07.*1972-01"),
        ([1, 2], "not list"),
    ],
)
def test_bad_future_covariates(table, given, message):
    with pytest.raises(DataError, match=message):
        with_future(table, 2, given)


def test_by_rows_the_future_may_skip_a_holiday():
    table = on_times(pd.bdate_range("2023-12-01", "2023-12-22"), "rows")
    trading = pd.DatetimeIndex(["2023-12-26", "2023-12-27"])
    assert list(with_future(table, 2, pd.DataFrame(index=trading)).axis.index[-2:]) == list(trading)


@pytest.mark.parametrize("spacing", ["calendar", "rows"])
@pytest.mark.parametrize("time", [None, "month"])
def test_appending_is_the_same_as_reading_it_all(data, spacing, time):
    data = data.reset_index() if time else data
    whole, start = (read(rows, "x", "g", time=time, spacing=spacing) for rows in (data, data[:5]))
    joined = with_rows(start, data[5:][::-1])
    pd.testing.assert_frame_equal(joined.frame, whole.frame)
    assert joined.axis == whole.axis


def test_only_new_gaps_are_counted(data):
    with pytest.warns(DataWarning):
        table = read(data.iloc[[0, 1, 3, 4]], "x")
    with pytest.warns(DataWarning, match="2 of 8 .* the first at 1972-06"):
        longer = with_rows(table, data[7:])
    assert np.flatnonzero(~longer.present).tolist() == [2, 5, 6]
    assert longer.numbers("x").tolist() == [10, 11, 11, 13, 14, 14, 14, 17]
    assert np.flatnonzero(np.isnan(longer.numbers("y"))).tolist() == [2, 5, 6]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.shift(-45, freq="D"), "1972-06-17, which is off the grid"),
        (lambda rows: rows.shift(14, freq="D"), "1972-07-15, which is off the grid"),
        (lambda rows: rows.shift(3000, freq="MS"), "calendar of 3,008 periods"),
        (lambda rows: rows.tz_localize("UTC"), "dates with a time zone"),
        (lambda rows: rows.reset_index(drop=True), "holds dates"),
        (lambda rows: rows.drop(columns="x"), "no column `x`"),
        (lambda rows: rows.assign(y=np.inf), "`y` is inf at 1972-07"),
        (lambda rows: rows.iloc[[0, 0]], "repeats"),
        (lambda rows: rows[:0], "no new rows"),
    ],
)
def test_bad_new_rows(data, table, change, message):
    with pytest.raises(DataError, match=message):
        with_rows(table, change(data[6:]))


def test_new_rows_in_another_zone_are_the_same_moments():
    hours = pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="Europe/Paris")
    longer = with_rows(on_times(hours[:4]), pd.Series(1.0, hours[4:].tz_convert("UTC")))
    assert longer.axis.index.equals(hours)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="Europe/Paris", unit="ns"),
        pd.date_range("2021-10-30", periods=8, tz="dateutil/Europe/Paris"),
        pd.timedelta_range(0, periods=8, freq="4min"),
        pd.RangeIndex(8),
        pd.Index(np.arange(8) / 3),
        pd.Index(list("hgfedcbé")),
    ],
)
def test_a_table_survives_netcdf(data, index, tmp_path):
    data = data.set_axis(index).rename(columns={"x": "km/h é"})
    data["y"] = data["y"].where(data["y"] != 2) / 3
    data["g"] = pd.Categorical(data["g"], ["b", "a"])
    table = read(data, "km/h é", "g", index.name or "time", spacing="rows")
    table.to_dataset().to_netcdf(tmp_path / "table.nc", engine="h5netcdf")
    loaded = Table.from_dataset(xr.load_dataset(tmp_path / "table.nc", engine="h5netcdf"))
    scenario = {"km/h é": 1, "g": "a"}
    pd.testing.assert_frame_equal(
        with_future(loaded, 2, scenario).frame,
        with_future(table, 2, scenario).frame,
        check_exact=True,
    )
    assert loaded.axis == table.axis


def test_a_damaged_dataset_is_refused(table):
    with pytest.raises(DataError, match="damaged"):
        Table.from_dataset(table.to_dataset().drop_vars("column_1"))
