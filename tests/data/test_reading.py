"""Data as people have them give the clean result, or an error that names the cause."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bayes_gest.data import column_names, with_future, with_rows
from bayes_gest.errors import DataError, DataWarning, FormulaError
from tests.support.tables import on_times, read

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("1972-01", periods=4, freq="MS", name="month")
DAYS = pd.date_range("2020-01-11", periods=4)


def monthly(**columns):
    return pd.DataFrame({"y": [1.0, 2, 3, 4], **columns}, index=MONTHS)


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 0, 1], dtype=dtype)
        for dtype in ("Int64", "UInt8", "Float32", "boolean", "int64[pyarrow]", "category", object)
    ]
    + [
        pd.array([True, None, False, True], dtype="bool[pyarrow]"),
        pd.array(["1", None, "0", "1"], dtype=pd.ArrowDtype(pa.string())),
        pd.array([Decimal(1), None, Decimal(0), Decimal(1)], pd.ArrowDtype(pa.decimal128(3))),
        pd.arrays.SparseArray([1, np.nan, 0, 1]),
        [Decimal(1), pd.NA, 0.0, "1"],
        [" 1 ", "", "0.0", "1e0"],
        ["TRUE", "NA", "false", "True"],
    ],
)
def test_every_way_to_store_numbers(values):
    np.testing.assert_array_equal(read(monthly(y=values)).numbers("y"), [1, np.nan, 0, 1])


@pytest.mark.parametrize(
    "text",
    [
        ["1234,5", "-0,25", "3", "1,125"],
        ["1.234,5", "\u22120,25", "3", "1,125"],
        ["1 234,5", "-0,25", "3,0", "1,125"],
        ["1,234.5", "-.25", "+3", "1.125"],
    ],
)
def test_a_notation_that_the_column_settles(text):
    table = read(monthly(y=text, x=text), "x")
    assert table.numbers("y").tolist() == table.numbers("x").tolist() == [1234.5, -0.25, 3, 1.125]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": [1, 2, np.inf, 4]}, "`y` is inf at 1972-03"),
        ({"y": ["1", "2", "<5", "x"]}, "`y` is '<5' at 1972-03"),
        ({"y": ["1", "2", "1,234", "4"]}, "`y` is '1,234' at 1972-03.*decimal comma"),
        ({"y": ["1.5", "2.5", "1,5", "4"]}, "`y` is '1,5' at 1972-03"),
        ({"y": [np.nan] * 4}, "`y` is missing in every row"),
        ({"y": [1j] * 4}, "complex"),
        ({"x": [1, 2, None, None]}, "`x` is missing at 1972-03"),
        ({"x": ["a", "b", " ", "a"]}, "`x` is missing at 1972-03"),
        ({"x": [1, 2, -np.inf, 4]}, "`x` is -inf at 1972-03"),
        ({"x": ["1", "2", "oops", "4"]}, "`x` is 'oops' at 1972-03"),
        ({"x": ["5%", "6%", "7%", "8%"]}, "`x` is '5%' at 1972-01"),
        ({"x": ["5 kg", "6 kg", "7 kg", "8 kg"]}, "`x` is '5 kg' at 1972-01"),
        ({"x": DAYS}, "`x` holds dates"),
        ({"x": DAYS.date}, "`x` holds dates"),
    ],
)
def test_a_bad_value_is_named_with_its_row(columns, message):
    with pytest.raises(DataError, match=message):
        read(monthly(**{"x": 1, **columns}).iloc[::-1], "x")


def test_labels_keep_a_declared_order_and_lose_unused_ones():
    declared = pd.Categorical(["low", "high", "low", "high"], ["none", "low", "high"])
    table = read(monthly(g=declared, h=["NA", "EU ", "EU", "NA"]), "g", "h")
    assert list(table.categories("g").categories) == ["low", "high"]
    assert list(table.categories("h")) == ["NA", "EU", "EU", "NA"]


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %B %Y",
        "%b %d, %Y",
        "%Y-%m-%dT%H:%M:%S",
        " %d/%m/%Y %H:%M ",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y",
    ],
)
def test_days_as_text(layout):
    assert list(on_times(DAYS.strftime(layout)).axis.index) == list(DAYS)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2019-12", "2020-01"], ["2019-12-01", "2020-01-01"]),
        (["Dec 2019", "Jan 2020"], ["2019-12-01", "2020-01-01"]),
        (["12/2019", "1/2020"], ["2019-12-01", "2020-01-01"]),
        (["2019M12", "2020M01"], ["2019-12-01", "2020-01-01"]),
        ([201912, 202001], ["2019-12-01", "2020-01-01"]),
        (["2019Q4", "Q1 2020"], ["2019-10-01", "2020-01-01"]),
        (["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        ([20191231, 20200101], ["2019-12-31", "2020-01-01"]),
        (["01/01/2019", "01/01/2020"], ["2019-01-01", "2020-01-01"]),
        (DAYS.date, DAYS),
        (pd.CategoricalIndex(DAYS), DAYS),
        (pd.Index(DAYS.date, dtype="date32[pyarrow]"), DAYS),
        (pd.Index(DAYS, dtype="timestamp[us][pyarrow]"), DAYS),
        (
            ["2021-03-28 00:00+00:00", "2021-03-28 02:00+01:00"],
            ["2021-03-28 00:00Z", "2021-03-28 01:00Z"],
        ),
    ],
)
def test_other_ways_to_store_dates(times, expected):
    assert list(on_times(times).axis.index) == list(pd.DatetimeIndex(expected))


@pytest.mark.parametrize("spacing", ["calendar", "rows"])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2020", "01/03/2020"], "'01/02/2020', which is ambiguous"),
        (["13/01/20", "14/01/20"], "year is ambiguous"),
        (["13/01/2020", "14/01/2020", "01/15/2020"], "'01/15/2020' in row 2"),
        (["2020-01-01", "2020-01-02", "Total"], "'Total' in row 2"),
        (["2020-02-28", "2020-02-30"], "'2020-02-30' in row 1"),
        (["2020-01-01 00:00", "2020-01-01 01:00Z"], "mixes times with a time zone"),
        (["1999", "2000", "Total"], "'Total' at row 2"),
        ([202051, 202052, 202101], "week numbers"),
        ([25204, 25235, 25263, 25294], "spreadsheet's dates: 25204 is 1969-01-01"),
        ([1.0, np.nan], "no time in row 1"),
        ([DAYS[0], pd.NaT], "no time in row 1"),
        ([3, 1, 3], "repeats 3, in rows 0 and 2"),
        ([True, False], "cannot be times"),
        (pd.MultiIndex.from_product([["a"], [1, 2]]), "several levels"),
    ],
)
def test_bad_times(times, message, spacing):
    with pytest.raises(DataError, match=message):
        on_times(times, spacing)


@pytest.mark.parametrize(
    "times",
    [["Okt 2020", "Nov 2020", "Dez 2020"], ["1 janv. 2020", "1 mars 2020"], ["2019/20", "2020/21"]],
)
def test_text_that_only_resembles_dates_is_not_guessed(times):
    with pytest.raises(DataError, match="date"):
        on_times(times)


def test_an_absent_period_is_missing_and_carries_covariates():
    data = monthly(x=[5, 6, 7, 8], g=list("abab"), unused=np.inf).drop(MONTHS[2])
    with pytest.warns(DataWarning, match="1 of 4 .* 1972-03.* carry their last value") as caught:
        table = read(data.iloc[[2, 0, 1]], "x", "g", "month", "y")
    assert len(caught) == 1
    assert list(table.frame) == ["y", "x", "g", "month"]
    np.testing.assert_array_equal(table.numbers("y"), [1, 2, np.nan, 4])
    assert table.numbers("x").tolist() == [5, 6, 6, 8]
    assert list(table.categories("g")) == list("abbb")
    assert table.numbers("month").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("time", [None, "year"])
@pytest.mark.parametrize("drop", [True, False])
def test_the_time_is_a_covariate_by_its_name(time, drop):
    data = pd.DataFrame({"year": [2001, 2002, 2004], "y": 1}).set_index("year", drop=drop)
    with pytest.warns(DataWarning):
        table = read(data, "year", time=time)
    assert with_future(table, 1).numbers("year").tolist() == [2001, 2002, 2003, 2004, 2005]


def test_a_column_called_time_need_not_be_the_time():
    table = read(monthly(time=[9, 3, 5, 1]).rename_axis(None), "time")
    assert with_future(table, 1, {"time": 7}).numbers("time").tolist() == [9, 3, 5, 1, 7]


def test_names_match_as_they_look():
    data = monthly().rename(columns={"y": unicodedata.normalize("NFD", "décès ")})
    assert read(data, responses=["décès"]).numbers("décès").tolist() == [1, 2, 3, 4]


def test_polars_gives_the_same_table():
    data = monthly(y=[1, None, 3, 4], g=list("abab"), flag=[True, False, True, True])
    polars = pl.from_pandas(data.reset_index()).with_columns(
        pl.col("month").cast(pl.Date), pl.col("g").cast(pl.Categorical)
    )
    table = read(polars, "g", "flag", time="month")
    pd.testing.assert_frame_equal(
        table.frame, read(data, "g", "flag").frame, check_index_type=False
    )
    assert column_names(polars) == ["month", "y", "g", "flag"]
    assert with_rows(read(pl.Series([1, 2])), pl.Series([5])).numbers("y").tolist() == [1, 2, 5]
    with pytest.raises(DataError, match="collect"):
        read(polars.lazy())


def test_dates_out_of_order_beside_a_plain_index_are_pointed_out():
    with pytest.warns(DataWarning, match='time="month"'):
        read(monthly().iloc[::-1].reset_index())


@pytest.mark.parametrize("kind", ["str", "datetime64[s]"])
def test_absent_dates_beside_a_plain_index_are_pointed_out(kind):
    data = monthly().reset_index().astype({"month": kind})
    with pytest.warns(DataWarning, match='unevenly spaced. Pass time="month"'):
        read(data.drop(1).reset_index(drop=True))


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (monthly(), {"responses": ["Y"]}, FormulaError, "no column `Y`. Did you mean `y`"),
        (monthly(), {"time": "mnth"}, FormulaError, "Did you mean `month`"),
        (monthly(), {"time": MONTHS}, FormulaError, "name of a column"),
        (monthly(), {"spacing": "row"}, FormulaError, "Did you mean `rows`"),
        (monthly()["y"].rename("z"), {}, FormulaError, "no column `y`"),
        (monthly()[:0], {}, DataError, "no rows"),
        (monthly()[["y", "y"]], {}, DataError, "2 columns are named `y`"),
        ("sales.csv", {}, DataError, "DataFrame or a Series.* not str. Read a file"),
    ],
)
def test_bad_requests(data, options, error, message):
    with pytest.raises(error, match=message):
        read(data, **options)
