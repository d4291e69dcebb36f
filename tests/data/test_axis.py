"""Calendars, checked against the ranges that pandas generates."""

import datetime
import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_gest import datasets
from bayes_gest.data import TimeAxis, with_future
from bayes_gest.errors import DataError, DataWarning
from tests.support.shared import reference_data
from tests.support.tables import on_times

pytestmark = pytest.mark.filterwarnings("error")

FREQUENCIES = ["MS", "ME", "QS", "QE", "QS-FEB", "YS", "YE", "BME", "BMS", "BQE", "2MS", "W-FRI"]
FREQUENCIES += ["2W", "4W", "D", "3D", "B", "h", "4min", "250ms", "ns"]
SUNDAY_TO_THURSDAY = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
CALENDARS = {
    **{f: pd.date_range("2019-01-01", periods=60, freq=f) for f in FREQUENCIES},
    "mid-month": pd.date_range("2019-01-15 09:30", periods=60, freq=pd.DateOffset(months=1)),
    "sunday to thursday": pd.date_range("2019-01-01", periods=60, freq=SUNDAY_TO_THURSDAY),
    "days over a clock change": pd.date_range("2021-03-01", periods=60, tz="Europe/London"),
    "clocks go forward": pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/London"),
    "clocks go back": pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/London"),
    "utc days, local clock": pd.date_range("2021-03-01", periods=60, tz="UTC").tz_convert("CET"),
    "local six hours": pd.date_range("2021-03-24", periods=60, freq="6h").tz_localize("CET"),
    "no midnight": pd.date_range("2017-10-01", periods=60).tz_localize(
        "America/Sao_Paulo", nonexistent="shift_forward"
    ),
    "fixed offset": pd.date_range("2021-03-01T00:00+05:30", periods=60, freq="h"),
    "months in a zone": pd.date_range("2019-01-01", periods=60, freq="ME", tz="Asia/Tokyo"),
    "seconds as the unit": pd.date_range("2019-01-01", periods=60, unit="s"),
    "centuries": pd.date_range("1200-01-01", periods=60, freq="10YS", unit="us"),
    "durations": pd.timedelta_range(0, periods=60, freq="4min"),
    "years": pd.Index(np.arange(1871, 1931)),
    "every fourth": pd.Index(np.arange(-8, 232, 4)),
    "epoch nanoseconds": pd.Index(1_600_000_000_000_000_001 + 10**9 * np.arange(60)),
    "quarters as fractions": pd.Index(1969 + np.arange(60) / 4),
}
if pd.__version__.startswith("2."):
    del CALENDARS["centuries"]  # It parses no date before 1677.


@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_is_filled_continued_and_stored(name):
    full = CALENDARS[name]
    with pytest.warns(DataWarning, match="3 of 50 periods") as caught:
        table = on_times(full[:50].delete([7, 20, 21])[::-1])
    axis = table.axis
    assert len(caught) == 1
    assert axis.index.name == axis.future(1).name == "time"
    assert axis.index.dtype == axis.future(1).dtype == full.dtype
    assert list(axis.index) == list(full[:50])
    assert list(axis.future(10)) == list(full[50:])
    assert np.flatnonzero(~table.present).tolist() == [7, 20, 21]
    for position in (0, 7, 24, 25, 26, 27, 49):
        assert axis.position(axis.label(position)) == axis.position(full[position]) == position
    restored = TimeAxis.from_dict(json.loads(json.dumps(axis.to_dict())))
    assert restored == axis
    pd.testing.assert_index_equal(restored.future(10), axis.future(10))
    assert xr.DataArray(np.arange(50), coords={"time": axis.index}).sel(time=full[9]) == 9


@pytest.mark.parametrize("frequency", ["M", "Q", "Y", "W", "D", "h"])
def test_periods_stand_at_their_start(frequency):
    periods = pd.period_range("2019-01-01", periods=15, freq=frequency)
    axis = on_times(periods[:12]).axis
    assert list(axis.future(3)) == list(periods[12:].start_time)
    assert axis.position(periods[5]) == 5


def test_dates_beyond_the_range_of_nanoseconds_are_continued():
    times = pd.date_range("1200-01-01", periods=30, freq="10YS", unit="s")
    assert list(on_times(times[:20]).axis.future(10)) == list(times[20:])


def test_a_short_index_is_believed_about_its_frequency():
    week = pd.bdate_range("2024-01-01", periods=5)
    assert on_times(week).axis.future(1)[0] == pd.Timestamp("2024-01-08")
    assert on_times(pd.date_range(week[0], periods=5)).axis.future(1)[0].day == 6


def test_rounded_fractions_of_a_year_are_a_grid():
    axis = on_times(np.round(1969 + np.arange(48) / 12, 2)).axis
    np.testing.assert_allclose(axis.future(2), [1973, 1973 + 1 / 12], atol=0.005)


def test_last_trading_days_of_months_are_months():
    days = datasets.load("sp500").index
    ends = days[~days.to_period("M").duplicated(keep="last")]
    axis = on_times(ends).axis
    assert list(axis.index) == list(ends)
    assert axis.future(1)[0] == pd.Timestamp("2013-01-31")


def test_market_holidays_are_missing_by_calendar_and_absent_by_rows():
    days = datasets.load("sp500").index
    business = pd.bdate_range(days[0], days[-1])
    with pytest.warns(DataWarning, match=f"{len(business) - len(days)} of {len(business)}"):
        assert on_times(days).axis.index.equals(business)
    axis = on_times(days, "rows").axis
    assert axis.index.equals(days)
    assert axis.future(6).equals(pd.bdate_range("2013-01-01", periods=6))


def test_boat_races_leave_out_the_years_without_one():
    years = reference_data("boat_race").index
    with pytest.warns(DataWarning, match="27 of 183"):
        assert on_times(years).axis.index.tolist() == list(range(1829, 2012))


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ([0, 10, 21, 31, 40], 50),
        ([0.5, 1.7, 2.4, 3.9], pytest.approx(5.1)),
        (["b", "a", "c"], "c+1"),
        (["2020-01-01", "2020-01-11", "2020-01-24", "2020-02-03"], pd.Timestamp("2020-02-13")),
    ],
)
def test_uneven_rows_continue_by_their_median_gap(times, following):
    axis = on_times(times, "rows").axis
    assert axis.future(1)[0] == following
    assert [axis.position(time) for time in times] == list(range(len(times)))
    assert TimeAxis.from_dict(axis.to_dict()).index.equals(axis.index)


@pytest.mark.parametrize(
    ("name", "when", "position"),
    [
        ("ME", "2019-03", 2),
        ("ME", "2019-03-01", 2),
        ("MS", "March 2019", 2),
        ("MS", datetime.date(2019, 3, 1), 2),
        ("MS", np.datetime64("2019-03-01"), 2),
        ("MS", 2020, 12),
        ("QE", "2019Q3", 2),
        ("B", "2019-02", 23),
        ("D", "2019-01-05", 4),
        ("h", "2019-01-02", 24),
        ("years", "1899", 28),
        ("years", 1899.0, 28),
    ],
)
def test_positions(name, when, position):
    assert on_times(CALENDARS[name]).axis.position(when) == position


@pytest.mark.parametrize(
    ("name", "when", "message"),
    [
        ("MS", "2018-12", "outside the data, which run from 2019-01 to 2023-12"),
        ("MS", "2024-01", "outside"),
        ("MS", "soon", "holds dates"),
        ("MS", 5, "holds dates"),
        ("MS", "01/02/2020", "ambiguous"),
        ("B", "2019-01-05", "between 2019-01-04 and 2019-01-07"),
        ("years", 5, "outside"),
        ("years", "1899-01-01", "holds numbers"),
    ],
)
def test_a_time_that_is_not_there(name, when, message):
    with pytest.raises(DataError, match=message):
        on_times(CALENDARS[name]).axis.position(when)


@pytest.mark.parametrize("steps", [-1, 1.5, "3", True, 10**12])
def test_steps_must_be_a_modest_count(steps):
    with pytest.raises(DataError, match="whole number|limit"):
        on_times([1, 2]).axis.future(steps)


def test_one_stray_time_is_named_and_does_not_halve_the_step():
    hours = CALENDARS["h"].insert(11, pd.Timestamp("2019-01-01 10:30"))
    with pytest.raises(DataError, match="2019-01-01 10:30.*off the grid"):
        on_times(hours)


NANOSECOND = pd.Timedelta(1, "ns")
YEAR = pd.date_range("2020-01-01", periods=365, unit="ns")


@pytest.mark.parametrize(
    "times",
    [
        YEAR.insert(1, YEAR[0] + NANOSECOND),
        pd.DatetimeIndex([YEAR[0], YEAR[0] + NANOSECOND, YEAR[-1]]),
        YEAR + NANOSECOND * np.arange(365) ** 2,
        [0, 1, 10**15],
        [0.0, 1e-300, 1.0],
        [1990, 1991, 1992, 19930],
    ],
)
def test_a_huge_grid_is_refused_before_it_is_built(times):
    tracemalloc.start()
    with pytest.raises(DataError, match='spacing="rows"'):
        on_times(times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert len(on_times(times, "rows")) == len(times)


@settings(max_examples=150)
@given(
    st.sampled_from(list(CALENDARS)),
    st.lists(st.integers(0, 59), min_size=1, max_size=12, unique=True),
    st.sampled_from(["calendar", "rows"]),
)
def test_any_rows_keep_their_times_and_have_a_future(name, rows, spacing):
    times = CALENDARS[name][rows]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            table = on_times(times, spacing)
        except DataError as error:
            assert spacing == "calendar"
            assert 'spacing="rows"' in str(error)
            return
    positions = [table.axis.position(time) for time in times]
    assert table.numbers("y")[positions].tolist() == list(range(len(rows)))
    assert table.present.sum() == len(rows)
    longer = with_future(table, 3).axis.index
    assert longer.is_monotonic_increasing
    assert longer.is_unique


def test_too_many_rows_are_refused():
    with pytest.raises(DataError, match="1,000,001 rows, and the limit is 1,000,000"):
        on_times(pd.RangeIndex(1_000_001))
