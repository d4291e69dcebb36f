"""`holidays()`: its columns against dates that are known, and its prior against SciPy."""

import json
import warnings

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from scipy import stats

import bayes_gest as bg
from bayes_gest.terms.shrunk import calendars, listings
from tests.support.saved import added_holidays

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::bayes_gest.DataWarning"),
]
QUICK = {"draws": 200, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}


def model_on(index, term='holidays("US")', **options):
    y = np.random.default_rng(0).normal(size=len(index))
    return bg.GaussianSSM(f"y ~ {term}", pd.DataFrame({"y": y}, index), **options)


def column(model, name, steps=None):
    """What one unit of an effect adds at the times that it touches."""
    params = dict.fromkeys(model.priors, 0.0) | {"mu_holidays_sd": 1.0, f"mu_holidays_{name}": 1.0}
    path = model.simulate(params, steps)["mu"][0].to_series()
    return {f"{time:%Y-%m-%d}": value for time, value in path[path != 0].items()}


def days_counted(model, steps=None):
    """What all the effects add, if each is 1."""
    params = {name: float(name.startswith("mu_holidays")) for name in model.priors}
    return model.simulate(params | {"sigma": 1.0}, steps)["mu"][0].to_series()


def test_moving_feasts_and_their_windows_continue_into_the_future():
    model = model_on(pd.date_range("2018", "2019-12-31"), 'holidays("DE", before=1)')
    for name, days in {"good_friday": -2, "good_friday_before1": -3, "easter_monday": 1}.items():
        dates = [easter(year) + pd.Timedelta(days=days) for year in range(2018, 2023)]
        assert list(column(model, name, 1826)) == [f"{date:%Y-%m-%d}" for date in dates]


def test_an_observed_day_is_its_holiday_and_not_its_eve():
    daily = model_on(pd.date_range("2020", "2021-12-31"), 'holidays("US", before=1)')
    days = ["2020-07-03", "2020-07-04", "2021-07-04", "2021-07-05"]
    assert column(daily, "independence_day") == dict.fromkeys(days, 1)
    assert list(column(daily, "independence_day_before1")) == ["2020-07-02", "2021-07-03"]
    weekdays = model_on(pd.bdate_range("2020", "2021-12-31"))
    assert list(column(weekdays, "independence_day")) == ["2020-07-03", "2021-07-05"]
    assert list(column(weekdays, "new_years_day")) == ["2020-01-01", "2021-01-01", "2021-12-31"]


def test_hours_follow_the_local_clock():
    index = pd.date_range("2019-12-20", "2019-12-30", freq="6h", tz="America/Los_Angeles")
    assert column(model_on(index), "christmas_day") == {"2019-12-25": 1}


@pytest.mark.parametrize(
    ("frequency", "extra", "wanted"),
    [
        ("W-MON", ', dated="start"', ["2018-03-26", "2019-04-15"]),
        ("W-MON", ', dated="end"', ["2018-04-02", "2019-04-22"]),
        ("QS-MAR", ', dated="end"', ["2018-03-01", "2019-06-01"]),
        ("W-SUN", ', dated="end"', ["2018-04-01", "2019-04-21"]),
        ("W-SUN", ', dated="start"', ["2018-03-25", "2019-04-14"]),
        ("MS", "", ["2018-03-01", "2019-04-01"]),
        ("ME", "", ["2018-03-31", "2019-04-30"]),
        ("QS", "", ["2018-01-01", "2019-04-01"]),
        ("QE", "", ["2018-03-31", "2019-06-30"]),
        ("SMS", ', dated="start"', ["2018-03-15", "2019-04-15"]),
    ],
)
def test_longer_periods_count_the_days_within_them(frequency, extra, wanted):
    model = model_on(pd.date_range("2018", "2019-12-31", freq=frequency), f'holidays("DE"{extra})')
    assert column(model, "good_friday") == dict.fromkeys(wanted, 1)


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2018", "2020", freq=x) for x in ["W-MON", "W", "2W-FRI", "10D", "SMS"]),
        *(pd.date_range("2010", "2020", freq=x) for x in ["QS-MAR", "YS-DEC"]),
        pd.date_range("2018", "2020", freq="MS") + pd.Timedelta(days=24),
    ],
)
def test_dates_that_could_start_or_end_their_rows_are_asked_about(index):
    with pytest.raises(bg.DataError, match='Write dated="start" or dated="end"'):
        model_on(index)


@pytest.mark.parametrize(
    ("day", "extra", "wanted"),
    [
        (25, ', dated="end"', ["2018-11-25", "2019-12-25"]),
        (25, ', dated="start"', ["2018-10-25", "2019-11-25"]),
        (25, ', dated="month"', ["2018-11-25", "2019-11-25"]),
        (15, "", ["2018-11-15", "2019-11-15"]),
    ],
)
def test_a_month_may_run_from_any_day(day, extra, wanted):
    """Thanksgiving fell on 22 November 2018 and on 28 November 2019."""
    index = pd.date_range("2018", periods=24, freq="MS") + pd.Timedelta(days=day - 1)
    model = model_on(index, f'holidays("US"{extra})')
    assert column(model, "thanksgiving_day") == dict.fromkeys(wanted, 1)


@pytest.mark.parametrize("gaps", [[28, 28, 35] * 8, [1, 2, 3] * 60])
def test_uneven_rows_count_each_day_once(gaps):
    index = pd.Timestamp("2018-02-03") + pd.to_timedelta(np.cumsum(gaps), "D")
    closed = pd.DatetimeIndex(sorted(holidays.DE(years=[2018, 2019, 2020])))
    model = model_on(index, 'holidays("DE", dated="end")', spacing="rows")
    expected = np.diff(closed.searchsorted(index, side="right"))
    np.testing.assert_array_equal(days_counted(model)[1:], expected)
    model = model_on(index.union(closed[3:5]), 'holidays("DE", dated="day")', spacing="rows")
    counted = days_counted(model)
    np.testing.assert_array_equal(counted, counted.index.isin(closed))


def test_periods_need_no_dating():
    weeks = pd.period_range("2018-01-02", periods=30, freq="W-MON")
    counted = days_counted(model_on(weeks)).to_numpy()
    closed = pd.PeriodIndex(["2018-01-15", "2018-02-19", "2018-05-28", "2018-07-04"], freq="W-MON")
    np.testing.assert_array_equal(counted, weeks.isin(closed))
    with pytest.raises(bg.FormulaError, match="periods say which days they cover"):
        model_on(weeks, 'holidays("US", dated="end")')


def test_two_holidays_on_one_date_share_it():
    """17 May 2027 is both Constitution Day and Whit Monday."""
    index = pd.date_range("2026", "2026-12-31")
    model = model_on(index, 'holidays("NO")')
    assert column(model, "constitution_day", 520) == {"2026-05-17": 1, "2027-05-17": 0.5}
    assert days_counted(model, 520)["2027-05-17"] == 1
    added = model_on(index, 'holidays("NO", overlap="add")')
    assert days_counted(added, 520)["2027-05-17"] == 2


def test_a_day_in_two_windows_belongs_to_the_nearer_holiday():
    model = model_on(pd.date_range("2019", "2019-12-31"), 'holidays("DE", before=2, after=2)')
    assert column(model, "good_friday_after1") == {"2019-04-20": 1}
    assert column(model, "easter_monday_before1") == {"2019-04-21": 1}
    assert "mu_holidays_christmas_day_after1" not in model.priors
    assert set(days_counted(model, 4000).round(9)) == {0, 1}


def test_two_calendars_count_a_day_once():
    model = model_on(pd.date_range("2019", "2019-12-31"), 'holidays("US") + holidays("CA")')
    counted = days_counted(model)
    closed = [*holidays.US(years=2019), *holidays.CA(years=2019)]
    np.testing.assert_allclose(counted, np.isin(counted.index.date, closed))


@pytest.mark.parametrize(
    ("region", "frequency"),
    [("US", "W-SUN"), ("US", "ME"), ("GB-ENG", "W-SUN"), ("GB-ENG", "QE"), ("AU-NSW", "ME")],
)
def test_a_longer_row_counts_the_working_days_that_it_loses(region, frequency):
    """These regions make up for each holiday on a weekend, but for Easter and Anzac Day."""
    days = pd.date_range("2018", "2023-12-31")
    listed = holidays.country_holidays(*region.split("-"), years=range(2018, 2024))
    names = pd.Series([listed.get(day, "") for day in days], days)
    is_lost = (names != "") & ((days.day_of_week < 5) | names.str.contains("(?i)easter|anzac"))
    lost = is_lost.resample(frequency).sum()
    counted = days_counted(model_on(lost.index, f'holidays("{region}", dated="end")'))
    np.testing.assert_allclose(counted, lost)


@pytest.mark.parametrize(
    ("region", "day", "name"),
    [
        ("JP", "2024-11-04", "culture_day"),
        ("JP", "2020-05-06", "constitution_day"),  # Sunday's, past two other holidays
        ("JP", "2026-09-22", "national_holiday"),  # between two holidays, and for neither
        ("CN", "2024-10-07", "national_day"),
        ("HU", "2024-08-19", "state_foundation_day"),
        ("RU", "2024-05-10", "new_year_holidays"),  # moved from Saturday 6 January
        ("CO", "2024-05-13", "ascension_day"),
    ],
)
def test_a_substitute_day_has_the_effect_of_its_holiday(region, day, name):
    model = model_on(pd.date_range(end=day, periods=300), f'holidays("{region}")')
    assert column(model, name)[day] == 1
    assert not [name for name in model.priors if "substitute" in name or "day_off" in name]


@pytest.mark.parametrize(
    ("region", "year"),
    [("MU", 2000), ("SR", 1999), ("IN", 2000), ("FJ", 2036), ("NP", 2033), ("NZ", 2053)],
)
def test_a_year_past_a_table_of_dates_is_refused(region, year):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(bg.DataError, match=f"does not know those of {year}"):
            model_on(pd.date_range(str(year), periods=365), f'holidays("{region}")')


def test_no_row_or_window_reaches_an_unknown_year():
    term = 'holidays("GY", before=2)'
    model = model_on(pd.date_range("2035", "2035-12-01"), term)
    model.simulate(steps=363)
    with pytest.raises(bg.DataError, match="has the holidays up to 2035"):
        model.simulate(steps=364)
    with pytest.raises(bg.DataError, match="does not know those of 2000"):
        model_on(pd.date_range("2001-01-03", periods=50, freq="7D"), 'holidays("GY", dated="end")')


@pytest.mark.study
@pytest.mark.parametrize("country", holidays.list_supported_countries(include_aliases=False))
def test_every_country_counts_each_of_its_days_off_once(country):
    years = [year for year in range(2018, 2027) if listings.listed(country, None, year)]
    days = pd.date_range(str(years[0]), f"{years[-1]}-12-31")
    is_off = pd.Series(np.isin(days.date, list(holidays.country_holidays(country, years=years))))
    np.testing.assert_allclose(days_counted(model_on(days, f'holidays("{country}")')), is_off)
    by_month = is_off.set_axis(days).resample("MS").sum()
    counted = days_counted(model_on(by_month.index, f'holidays("{country}")'))
    assert (counted.to_numpy() <= by_month.to_numpy() + 1e-9).all()


def test_subdivisions_and_estimated_dates():
    index = pd.date_range("2023", "2023-12-31")
    assert "mu_holidays_cesar_chavez_day" not in model_on(index).priors
    assert "2023-03-31" in column(model_on(index, 'holidays("US-CA")'), "cesar_chavez_day")
    assert not [name for name in model_on(index, 'holidays("TR")').priors if "estimated" in name]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('holidays("Germny")', r"no country `Germny`. Did you mean `DE` \(Germany\)"),
        ('holidays("USS")', r"Did you mean `US` \(United States\)"),
        ('holidays("US-Californa")', "no subdivision `Californa`. Did you mean `California`"),
        ("holidays(US)", "code in quotes"),
        ('holidays("US", before=-1)', "whole numbers of days"),
        ('holidays("US", dated="end")', "rows that cover several days"),
        ('holidays("US", overlap="max")', '"share" or "add"'),
        ('holidays("US") + holidays("US", 1)', "twice"),
        ('y2:holidays("US")', "a term of its own"),
    ],
)
def test_a_bad_term_is_named(term, message):
    with pytest.raises(bg.FormulaError, match=message):
        model_on(pd.date_range("2019", periods=60), term)


def test_dates_that_cannot_be_served_are_refused():
    for index, message in [
        (pd.RangeIndex(60), "needs dates"),
        (pd.date_range("2019-03-01", periods=30), "no holiday falls where there are data"),
        (pd.date_range("1700", periods=60), "does not know those of 1700"),
    ]:
        with pytest.raises(bg.DataError, match=message):
            model_on(index)
    model = model_on(pd.date_range("2018", periods=24, freq="MS"))
    with pytest.raises(bg.DataError, match="has the holidays up to 2049"):
        model.simulate(steps=400)
    with pytest.raises(bg.FormulaError, match="`mle` uses no priors"):
        model.mle()


@pytest.fixture(scope="module")
def fit():
    index = pd.date_range("2019-08-25", "2020-01-25")
    closed = ["09-02", "10-14", "11-11", "11-28", "12-25", "01-01", "01-20"]
    y = np.random.default_rng(0).normal(50, 1, len(index)) - 8 * index.strftime("%m-%d").isin(
        closed
    )
    model = bg.GaussianSSM('y ~ holidays("US")', pd.DataFrame({"y": y}, index))
    return model.fit(**QUICK | {"draws": 1000})


def test_a_holiday_never_seen_takes_the_pooled_effect(fit):
    draws = fit.idata.posterior
    own = draws["mu_holidays_memorial_day"]
    z = ((own - draws["mu_holidays_mean"]) / draws["mu_holidays_sd"]).values.ravel()
    assert stats.kstest(z[::10], stats.t(4).cdf).pvalue > 0.001
    forecast = fit.forecast(125, random_seed=0)["mu"].sel(time="2020-05-25")
    np.testing.assert_allclose(forecast, draws["mu_intercept"] + own)
    assert float(own.mean()) == pytest.approx(-8, abs=3 / np.sqrt(7))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
@pytest.mark.parametrize("effects", [[0] * 10, [-60, 0] * 5, [-3] * 9 + [-500]])
def test_it_converges_whether_holidays_are_alike_or_not(effects):
    index = pd.date_range("2019", "2019-12-31")
    days = [
        "01-01",
        "01-21",
        "02-18",
        "05-27",
        "07-04",
        "09-02",
        "10-14",
        "11-11",
        "11-28",
        "12-25",
    ]
    y = pd.Series(np.random.default_rng(0).normal(1e6, 8, 365), index, name="y")
    y[[f"2019-{day}" for day in days]] += effects
    fit = bg.GaussianSSM('y ~ holidays("US")', y).fit(cores=1, progressbar=False, random_seed=0)
    christmas = fit.summary().loc["mu_holidays_christmas_day"]
    assert abs(christmas["mean"] - effects[-1]) < 3 * christmas["sd"] < 30


def test_a_saved_fit_keeps_its_dates(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(calendars, "_year", lambda *_: (("2020-02-02", "A new day"),))
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.forecast(200, random_seed=0).equals(fit.forecast(200, random_seed=0))


@pytest.mark.parametrize("name", added_holidays.MODELS)
def test_an_old_fit_is_the_model_that_it_was(name):
    expected = json.loads((added_holidays.FOLDER / f"{name}.json").read_text())
    found = added_holidays.figures(bg.load(added_holidays.FOLDER / f"{name}.nc"))
    assert found["parameters"] == expected["parameters"]
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=1e-10)
    np.testing.assert_allclose(found["mu"], expected["mu"], atol=1e-10)
