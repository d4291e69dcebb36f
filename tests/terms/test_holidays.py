"""`holidays()`: its columns against dates that are known, and its prior against SciPy."""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from scipy import stats

import bayes_gest as bg
from bayes_gest.terms.shrunk import calendars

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
        ("W-MON", "", ["2018-03-26", "2019-04-15"]),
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


def test_a_week_that_could_be_dated_either_way_is_warned_of():
    with pytest.warns(bg.DataWarning, match="Sunday 2018-01-07, for the end of its 7 days"):
        model_on(pd.date_range("2018", "2019-12-31", freq="W"))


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
