"""Declared frequencies, patterns, fiscal labels and zones, checked against pandas' own ranges."""

import io
import json
import time
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

import bayes_gest as bg
from bayes_gest.data import Table, TimeAxis, with_future, with_rows
from bayes_gest.data.seasons import CalendarPeriod
from bayes_gest.data.spans import day_spans
from tests.support.tables import on_times, read

OFFSETS = pd.offsets
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
FREQUENCIES = [
    *("20min", "h", "5h", "6h", "12h", "D", "3D", "B", "2B", "bh", "W-WED", "2W-SUN", "SMS", "SME"),
    *(
        "SMS-10",
        "WOM-3FRI",
        "WOM-1MON",
        OFFSETS.LastWeekOfMonth(weekday=3),
        "MS",
        "ME",
        "BMS",
        "BME",
        "2ME",
    ),
    *(f"{code}-{month}" for code in ("QS", "QE", "BQE", "YS", "YE") for month in MONTHS[::5]),
    OFFSETS.FY5253(weekday=5, startingMonth=9, variation="last"),
    OFFSETS.FY5253(weekday=5, startingMonth=1),
    OFFSETS.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4),
    OFFSETS.CustomBusinessDay(weekmask="Tue Thu Sat"),
    OFFSETS.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    OFFSETS.CustomBusinessMonthEnd(calendar=USFederalHolidayCalendar()),
    OFFSETS.BusinessHour(start=["09:00", "14:00"], end=["12:00", "17:00"]),
    OFFSETS.Easter(),
    pd.DateOffset(months=1),
]
PERIODS = ["h", "D", "W-WED", "M", *(f"{code}-{month}" for code in "QY" for month in MONTHS)]
ZONES = [None, "UTC", "Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]
STARTS = st.sampled_from(["2019-03-07", "2020-02-27", "2021-03-26", "2021-10-01", "2021-10-29"])
LONGEST = 40


def dates(start, frequency, zone):
    return pd.date_range(start, periods=LONGEST, freq=frequency, tz=zone)


def periods(start, frequency):
    return pd.period_range(start, periods=LONGEST, freq=frequency)


INDEXES = st.builds(dates, STARTS, st.sampled_from(FREQUENCIES), st.sampled_from(ZONES))
INDEXES |= st.builds(periods, STARTS, st.sampled_from(PERIODS))


def starts(index):
    return list(index.start_time if isinstance(index, pd.PeriodIndex) else index)


@pytest.mark.filterwarnings("error::bayes_gest.DataWarning")
@settings(max_examples=300)
@given(INDEXES, st.integers(2, 30), st.sampled_from(["calendar", "rows"]))
def test_the_start_of_any_index_is_continued_by_its_rest(index, count, spacing):
    table = on_times(index[:count], spacing)
    assert list(table.axis.future(LONGEST - count)) == starts(index[count:])
    longer = with_rows(table, pd.DataFrame({"y": 1.0}, index[count:-3]))
    assert list(longer.axis.index) == starts(index[:-3])
    restored = TimeAxis.from_dict(json.loads(json.dumps(longer.axis.to_dict())))
    assert list(restored.future(3)) == starts(index[-3:])
    assert [restored.position(restored.label(i)) for i in (0, count)] == [0, count]


@pytest.mark.filterwarnings("error::bayes_gest.DataWarning")
@settings(max_examples=15)
@given(INDEXES, st.sampled_from(["calendar", "rows"]))
@example(dates("2021-10-29", "6h", "Europe/Berlin"), "calendar")
@example(dates("2019-03-07", "WOM-3FRI", None), "calendar")
@example(periods("2019-03-07", "Q-MAR"), "calendar")
def test_forecasts_updates_and_saved_fits_agree_on_the_times(tmp_path_factory, index, spacing):
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=LONGEST)}, index)
    model = bg.GaussianSSM(
        "y ~ rw()", data[:30], priors={"sigma": 1, "mu_rw_sd": 1}, spacing=spacing
    )
    fit, path = model.fit(200, chains=1, progressbar=False), tmp_path_factory.mktemp("fit") / "a.nc"
    assert list(fit.forecast_table(10)["time"]) == starts(index[30:])
    fit.save(path)
    updated = bg.load(path).update(data[30:36])
    updated.save(path)
    table = updated.forecast_table(4, random_seed=1)
    assert list(table["time"]) == starts(index[36:])
    pd.testing.assert_frame_equal(bg.load(path).forecast_table(4, random_seed=1), table)


def hours(keep, zone=None, start="2021-03-01"):
    times = pd.date_range(start, periods=24 * 42, freq="h", tz=zone)
    return times[keep(times)]


def undeclared(frequency, count=60):
    return pd.DatetimeIndex(list(pd.date_range("1990-01-01", periods=count, freq=frequency)))


DAYS = pd.date_range("2015-01-01", periods=1800)
PATTERNS = {
    "opening hours": hours(lambda t: (t.hour >= 7) & (t.hour <= 16)),
    "over a clock change": hours(lambda t: (t.hour >= 7) & (t.hour <= 16), "Europe/Berlin"),
    "office hours": hours(lambda t: (t.hour >= 9) & (t.hour < 17) & (t.day_of_week < 5)),
    "short saturdays": hours(
        lambda t: (t.hour >= 9) & (t.hour < np.array([18] * 5 + [13, 0])[t.day_of_week])
    ),
    "weekday hours": hours(lambda t: t.day_of_week < 5),
    "three meals": hours(lambda t: t.hour.isin([8, 13, 19])),
    "market days": undeclared(OFFSETS.CustomBusinessDay(weekmask="Tue Thu Sat")),
    "monday to thursday": undeclared(OFFSETS.CustomBusinessDay(weekmask="Mon Tue Wed Thu")),
    "third fridays": undeclared("WOM-3FRI"),
    "first mondays": undeclared("WOM-1MON"),
    "last fridays": undeclared(OFFSETS.LastWeekOfMonth(weekday=4)),
    "paydays": undeclared("SME"),
    "half months": undeclared("SMS"),
    "ten-day periods": DAYS[DAYS.day.isin([1, 11, 21])],
    "tenths and ends": DAYS[DAYS.day.isin([10, 20]) | DAYS.is_month_end],
    "retail years": undeclared(OFFSETS.FY5253(weekday=5, startingMonth=1)),
    "local six hours": pd.date_range("2021-03-17", periods=60, freq="6h").tz_localize("CET"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spacing", ["calendar", "rows"])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_that_nobody_declared_is_continued(name, spacing):
    times = PATTERNS[name]
    count = 6 * len(times) // 10
    axis = on_times(times[:count], spacing).axis
    assert list(axis.index) == list(times[:count])
    assert list(axis.future(len(times) - count)) == list(times[count:])


def test_rows_keep_a_pattern_through_a_stray_time_and_a_closed_season():
    hours, fridays = PATTERNS["opening hours"], PATTERNS["third fridays"]
    summers = DAYS[DAYS.month.isin([6, 7, 8])]
    for full, count, rows in [
        (hours, 200, hours[:200].insert(90, pd.Timestamp("2021-03-09 17:00"))),
        (fridays, 40, fridays[:40].delete(15).insert(15, fridays[15] - pd.Timedelta(days=1))),
        (summers, 368, summers[:368]),
    ]:
        assert list(on_times(rows, "rows").axis.future(12)) == list(full[count : count + 12])


@pytest.mark.filterwarnings("error::bayes_gest.DataWarning")
def test_a_forecast_says_when_its_times_are_a_guess():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=42)}, DAYS[np.sort(rng.choice(300, 42, False))])
    estimate = bg.GaussianSSM("y ~ 1", data[:40], spacing="rows").mle()
    with pytest.warns(bg.DataWarning, match="later ones are a guess"):
        estimate.forecast_table(2)
    assert list(estimate.forecast_table(2, data[40:])["time"]) == list(data.index[40:])


def test_a_closed_day_in_opening_hours_is_missing_and_the_nights_are_not():
    times = PATTERNS["opening hours"]
    with pytest.warns(bg.DataWarning, match=r"10 of 420 periods .*1 hour \(07:00 to 16:00"):
        assert list(on_times(times.delete(range(30, 40))).axis.index) == list(times)


def test_a_formula_that_counts_whole_days_keeps_the_nights():
    times = PATTERNS["opening hours"]
    with pytest.warns(bg.DataWarning, match="no row"):
        model = bg.GaussianSSM("y ~ fourier(24, 1)", pd.DataFrame({"y": times.hour % 3}, times))
    assert "in steps of 1 hour\n" in str(model)


def test_later_rows_may_show_that_hours_were_elapsed_ones():
    times = pd.DatetimeIndex(list(pd.date_range("2021-03-24", periods=40, freq="6h", tz="CET")))
    table = with_rows(on_times(times[:10]), pd.DataFrame({"y": 1.0}, times[10:30]))
    assert list(table.axis.future(10)) == list(times[30:])


@pytest.mark.parametrize("month", MONTHS)
def test_a_fiscal_label_names_the_row_that_pandas_gives(month):
    for code, labels in {"Q": ["2015Q1", "2015-Q3", "2016q4"], "Y": ["2015", 2016]}.items():
        index = pd.period_range("2010-06", periods=40, freq=f"{code}-{month}")
        axis = on_times(index).axis
        for label in labels:
            row = index.get_loc(pd.Period(str(label), index.freq))
            assert (axis.position(label), axis.label(row)) == (row, str(index[row]))
        assert axis.position("2015-05-20") == index.get_loc(pd.Period("2015-05-20", index.freq))


def test_later_rows_and_breaks_may_be_written_in_fiscal_quarters():
    index = pd.period_range("2010Q1", periods=40, freq="Q-MAR")
    data = pd.DataFrame({"when": index, "y": np.sin(np.arange(40)) + 9 * (index >= "2015Q1")})
    model = bg.RegimeSSM("y ~ 1", data, time="when", breaks=["2015Q1"], switching="mu_intercept")
    assert model.engine.parameters.changes.breaks == (20,)
    longer = with_rows(model.engine.observations.table, {"when": ["2020Q1"], "y": [1.0]})
    assert (len(longer), longer.axis.label(40)) == (41, "2020Q1")


def test_a_bare_year_among_fiscal_quarters_is_pointed_out():
    axis = on_times(pd.period_range("2010Q1", periods=40, freq="Q-MAR")).axis
    with pytest.warns(bg.DataWarning, match="calendar year.*fiscal"):
        assert axis.label(axis.position("2015")) == "2015Q4"


def through_csv(index):
    text = pd.DataFrame({"y": np.arange(len(index))}, index.rename("date")).to_csv()
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("zone", ["Europe/London", "America/Denver", "Australia/Adelaide"])
@pytest.mark.parametrize("frequency", ["D", "W", "MS"])
@pytest.mark.parametrize("count", [3, 150])
def test_offsets_in_a_file_keep_their_clock(zone, frequency, count):
    index = pd.date_range("2009-06-01", periods=200, freq=frequency, tz=zone)
    data = through_csv(index)
    table = bg.GaussianSSM("y ~ 1", data[:count], time="date").engine.observations.table
    table = Table.from_dataset(with_rows(table, data[count:190]).to_dataset())
    assert list(map(str, table.axis.index)) == data["date"][:190].tolist()
    assert list(table.axis.future(10).tz_localize(None)) == list(index[190:].tz_localize(None))


CLOCK_CHANGES = {
    f"{name} in {season}": times[keep(times.hour)]
    for season, start in {"spring": "2021-03-22", "autumn": "2021-10-25"}.items()
    for times in [pd.date_range(start, periods=24 * 10, freq="h", tz="Europe/Berlin")]
    for name, keep in {
        "hours": lambda hour: hour >= 0,
        "opening hours": lambda hour: (hour >= 7) & (hour <= 16),
        "quarter days": lambda hour: hour % 6 == 0,
    }.items()
}


@pytest.mark.parametrize("times", CLOCK_CHANGES.values(), ids=CLOCK_CHANGES)
def test_seasons_and_days_follow_the_written_clock_across_a_change(times):
    data = through_csv(times)
    half = len(data) // 2
    first = read(data[:half], time="date")
    hours = np.unique(times.hour, return_inverse=True)[1]
    for table in (
        read(data[::-1], time="date"),
        with_rows(first, data[half:]),
        with_future(first, len(data) - half, data[half:][["date"]]),
    ):
        assert list(map(str, table.axis.index)) == data["date"].tolist()
        assert CalendarPeriod.of("day", table.axis).part(table.axis).tolist() == hours.tolist()
        assert day_spans(table, "day")[0].tolist() == list(times.date)


def test_no_zone_is_guessed_and_the_last_offset_goes_on():
    times = pd.date_range("2021-03-20", "2021-10-30", freq="h", tz="Europe/Berlin")
    axis = read(through_csv(times), time="date").axis
    assert str(axis.future(48)[-1]) == "2021-11-01 00:00:00+02:00"
    assert axis.label(axis.position("2021-03-28")) == "2021-03-28"
    frame = pd.DataFrame({"time": axis.index})
    assert list(pd.read_parquet(io.BytesIO(frame.to_parquet()))["time"]) == list(times)


def test_later_rows_that_were_converted_to_utc_leave_the_clock_alone():
    times = pd.date_range("2021-01-01", periods=8, freq="h", tz="Europe/Berlin")
    first = read(through_csv(times[:4]), time="date")
    longer = with_rows(first, {"date": times[4:].tz_convert("UTC"), "y": 1})
    assert list(map(str, longer.axis.index)) == list(map(str, times))


def test_offsets_that_no_one_clock_shows_are_read_as_utc():
    axis = on_times(["2021-01-01 01:00+01:00", "2020-12-31 20:00-05:00"]).axis
    assert list(map(str, axis.index)) == ["2021-01-01 00:00:00+00:00", "2021-01-01 01:00:00+00:00"]


def test_a_stored_zone_outlasts_later_offsets_that_agree_with_it():
    times = pd.date_range("2021-03-01", "2021-12-01", tz="Europe/Berlin")
    stored = read(through_csv(times[:60]), time="date").axis.to_dict() | {"zone": "Europe/Berlin"}
    axis = TimeAxis.from_dict(stored)
    axis = axis.extended(axis.read(through_csv(times[60:90])["date"]))[0]
    assert list(axis.future(len(times) - 90)) == list(times[90:])


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set here")
def test_the_machines_own_zone_keeps_its_clock(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        axis = on_times(pd.date_range("2020-01-01", periods=120, tz=dateutil.tz.tzlocal())).axis
    time.tzset()
    berlin = pd.date_range("2020-01-01", periods=160, tz=zoneinfo.ZoneInfo("Europe/Berlin"))
    assert list(TimeAxis.from_dict(axis.to_dict()).continued(40).index) == list(berlin)


@pytest.mark.parametrize("mark", "/-")
def test_split_years_are_not_months(mark):
    with pytest.raises(bg.DataError, match="split years"):
        on_times([f"{year}{mark}{(year + 1) % 100:02}" for year in range(2000, 2012)])


NEWEST_FIRST = pd.date_range("2020-01-01", periods=40)[::-1]
MONTH_STARTS = pd.date_range("2020-01-01", periods=40, freq="MS")[::-1]


@pytest.mark.parametrize(
    "column",
    [
        *(
            {"a": NEWEST_FIRST.strftime(f)}
            for f in ("%m/%d/%Y", "%d.%m.%Y", "%d %B %Y", "%m/%d/%y")
        ),
        *({"a": MONTH_STARTS.strftime(f)} for f in ("%b %Y", "%YM%m", "%m/%d/%Y")),
        {"date": NEWEST_FIRST.strftime("%Y%m%d").astype(int)},
        {"Year": MONTH_STARTS.year},
        {"season": np.arange(2020, 1980, -1)},
    ],
)
def test_a_file_that_runs_backwards_is_pointed_out(column, recwarn):
    data = pd.DataFrame({**column, "y": np.arange(40.0)})
    bg.GaussianSSM("y ~ 1", data[::-1].reset_index(drop=True))
    assert not recwarn
    with pytest.warns(bg.DataWarning, match="in another order"):
        bg.GaussianSSM("y ~ 1", data)


def test_a_lasting_change_may_start_on_a_day_with_no_row():
    data = pd.DataFrame({"y": np.sin(np.arange(40))}, pd.bdate_range("2020-01-06", periods=40))
    for term in ("step", "ramp"):
        models = [bg.GaussianSSM(f"y ~ {term}('2020-02-0{day}')", data) for day in (1, 3)]
        np.testing.assert_array_equal(*(m.engine.mu.predictor.design.matrix for m in models))
    assert bg.RegimeSSM("y ~ 1", data, breaks="2020-02-01").engine.parameters.changes.breaks == (
        20,
    )
    with pytest.raises(bg.DataError, match="falls between"):
        bg.GaussianSSM("y ~ pulse('2020-02-01')", data)
