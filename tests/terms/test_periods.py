"""Periods that are words, checked against regressions on the calendar's own fields."""

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.DataWarning")

HOURS = pd.date_range("2021-10-18", periods=24 * 28, freq="h", tz="Europe/Berlin")
SPRING = pd.date_range("2021-03-08", periods=24 * 28, freq="h", tz="America/New_York")
OPEN = HOURS[(HOURS.hour >= 7) & (HOURS.hour <= 16)]
WEEKDAYS = pd.bdate_range("2020-01-06", periods=200)
TRADING = WEEKDAYS.delete([17, 40, 41, 93])
DAYS = pd.date_range("2019-06-01", periods=800)
DEKADS = pd.date_range("2019-06-01", periods=1200)
DEKADS = DEKADS[DEKADS.day.isin([1, 11, 21])]
MONTHS = pd.date_range("2001-05-31", periods=90, freq="ME")
HALF_MONTHS = pd.date_range("2001-05-15", periods=120, freq="SMS")


def noisy(index, signal=0.0):
    return pd.DataFrame({"y": signal + np.random.default_rng(0).normal(size=len(index))}, index)


@pytest.mark.parametrize(
    ("index", "word", "field", "spacing"),
    [
        (HOURS, "day", HOURS.hour, "calendar"),
        (HOURS[:330], "day", HOURS.hour[:330], "calendar"),  # The clocks change in the forecast.
        (SPRING, "day", SPRING.hour, "calendar"),
        (HOURS + pd.Timedelta("30min"), "day", HOURS.hour, "calendar"),
        (OPEN, "day", OPEN.hour, "calendar"),
        (OPEN, "day", OPEN.hour, "rows"),
        (OPEN, "week", OPEN.hour + 24 * OPEN.day_of_week, "calendar"),
        (WEEKDAYS, "week", WEEKDAYS.day_of_week, "calendar"),
        (TRADING, "week", TRADING.day_of_week, "rows"),
        (DAYS[:200], "month", DAYS.day[:200], "calendar"),
        (MONTHS, "year", MONTHS.month, "calendar"),
        (DEKADS, "month", DEKADS.day, "calendar"),
        (DEKADS, "year", DEKADS.day + 31 * DEKADS.month, "calendar"),
        (HALF_MONTHS, "month", HALF_MONTHS.day, "calendar"),
        (HALF_MONTHS, "year", HALF_MONTHS.day + 31 * HALF_MONTHS.month, "calendar"),
    ],
)
def test_a_fixed_season_forecasts_the_mean_of_each_time_of_the_calendar(
    index, word, field, spacing
):
    data, field = noisy(index, 3 * np.sin(np.asarray(field))), np.asarray(field)
    priors = {"mu_rw_sd": 0, "sigma": 1e-6}
    formula = f"y ~ rw() + seasonal('{word}', fixed=True)"
    model = bg.GaussianSSM(formula, data[:-30], priors=priors, spacing=spacing)
    table = model.mle().forecast(30, draws=1)
    assert list(table.indexes["time"]) == list(index[-30:])
    means = data["y"][:-30].groupby(field[:-30]).mean()
    np.testing.assert_allclose(table["mu"][0, 0], means[field[-30:]], atol=1e-4)


def share_of_year(times):
    """A date's place in 2019, with 28 and 29 February at the two halves of one day."""
    leap_day = (times.month == 2) & (times.day == 29)
    dates = pd.to_datetime({"year": 2019, "month": times.month, "day": times.day - leap_day})
    return np.asarray((dates.dt.day_of_year - 1 + 0.5 * leap_day) / 365)


YEARS = pd.bdate_range("2018-01-01", periods=800)
WEEKS = pd.date_range("2010-01-01", periods=600, freq="W")


@pytest.mark.parametrize("term", ["fourier('{}', 2)", "seasonal('{}', harmonics=2, fixed=True)"])
@pytest.mark.parametrize(
    ("index", "word", "share"),
    [
        (HOURS[:330], "day", HOURS.hour[:330] / 24),
        (SPRING, "week", (SPRING.day_of_week + SPRING.hour / 24) / 7),
        (OPEN, "day", (OPEN.hour - 7) / 10),
        (DAYS, "month", (DAYS.day - 1) / DAYS.days_in_month),
        *((times, "year", share_of_year(times)) for times in (DAYS, YEARS, WEEKS)),
        (MONTHS, "year", (MONTHS.month - 1) / 12),
    ],
)
def test_waves_are_least_squares_on_the_calendar(index, word, share, term):
    angles = 2 * np.pi * np.outer(share, [1, 2])
    design = np.column_stack([np.ones(len(index)), np.cos(angles), np.sin(angles)])
    data = noisy(index, design @ [5, 2, -1, 3, 1])
    slopes = np.linalg.lstsq(design[:-30], data["y"][:-30])[0]
    model = bg.GaussianSSM(
        f"y ~ rw() + {term.format(word)}", data[:-30], priors={"mu_rw_sd": 0, "sigma": 1e-3}
    )
    forecast = model.mle().forecast(30, draws=1, random_seed=1)["mu"][0, 0]
    np.testing.assert_allclose(forecast, design[-30:] @ slopes, atol=1e-3)


@pytest.mark.parametrize("term", ["seasonal({})", "seasonal({}, harmonics=2)", "cycle({})"])
def test_a_word_is_its_number_where_the_calendar_is_even(term):
    models = [bg.GaussianSSM(f"y ~ rw() + {term.format(p)}", noisy(MONTHS)) for p in (12, "'year'")]
    params = dict.fromkeys(models[0].priors, 0.6)
    assert models[0].log_likelihood(params) == pytest.approx(models[1].log_likelihood(params))


def test_a_cycle_of_a_day_has_the_covariance_of_the_local_clock():
    times = HOURS[290:340]
    data, lags = noisy(times), np.abs(np.subtract.outer(np.arange(50), np.arange(50)))
    turns = np.subtract.outer(*[times.hour.to_numpy() / 24] * 2)
    cov = 0.9**lags * np.cos(2 * np.pi * turns) / (1 - 0.81) + np.eye(50)
    y = data["y"].to_numpy()
    exact = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y))
    params = {"mu_cycle_sd": 1, "mu_cycle_damping": 0.9, "sigma": 1}
    assert bg.GaussianSSM("y ~ 0 + cycle('day')", data).log_likelihood(params) == pytest.approx(
        exact
    )


def test_counts_keep_their_hour_through_an_update_and_a_file(tmp_path):
    times = pd.date_range("2021-10-25", periods=24 * 8, freq="h", tz="Europe/Berlin")
    data = pd.DataFrame({"y": np.where(times.hour == 8, 200, 20)}, times)
    priors = {"mu_rw_sd": 0.01}
    model = bg.GEST(
        "y ~ rw() + seasonal('day', fixed=True)", data[:140], family="poisson", priors=priors
    )
    fit = model.fit(200, chains=1, method="laplace", random_seed=1, progressbar=False)
    fit.update(data[140:150]).save(tmp_path / "fit.nc")
    for own in (fit, bg.load(tmp_path / "fit.nc")):
        table = own.forecast_table(48, random_seed=1)
        assert list(table["time"][table["mean"] > 100].dt.hour) == [8, 8]


@pytest.mark.parametrize(
    ("term", "index", "message"),
    [
        ("seasonal(7)", WEEKDAYS, "a week in days.*1 business day, and a week has 5"),
        ("fourier(365.25, 1)", WEEKDAYS, "a year in days.*1 business day"),
        ("arima(0, 0, 0, seasonal=[1, 0, 0, 7])", WEEKDAYS, r'seasonal\("week"\)'),
        ("seasonal(7)", HOURS, "a week has 168"),
        ("seasonal(24)", pd.date_range("2020", periods=99, freq="30min"), "a day has 48"),
        ("cycle(52)", DAYS, "a year in weeks"),
        ("seasonal(24)", HOURS, "from 2021-10-31 02:00.01:00 it is out of time with the day"),
        ("seasonal(5)", TRADING, "from 2020-01-30 it is out of time with the week"),
        ("fourier(30, 1)", DAYS, "out of time with the month"),
    ],
)
def test_a_number_that_is_not_what_it_seems_is_pointed_out(term, index, message):
    with pytest.warns(bg.DataWarning, match=message):
        bg.GaussianSSM(f"y ~ {term}", noisy(index), spacing="rows")


@pytest.mark.parametrize(
    ("period", "index"),
    [
        (5, WEEKDAYS),
        (10, OPEN),
        (7, DAYS),
        (365.25, DAYS),
        (365, DAYS),
        (24, MONTHS),
        (52.18, WEEKS),
    ],
)
def test_a_number_that_suits_the_step_is_kept_in_silence(period, index):
    model = bg.GaussianSSM(f"y ~ fourier({period}, 1)", noisy(index))
    expected = np.cos(2 * np.pi * np.arange(1, len(index) + 1) / period)
    np.testing.assert_allclose(model.engine.mu.predictor.design.matrix[:, 1], expected, atol=1e-9)


def test_a_slip_that_starts_in_the_forecast_is_pointed_out_there():
    estimate = bg.GaussianSSM("y ~ fourier(24, 1)", noisy(HOURS[:300])).mle()
    assert len(estimate.forecast_table(10)) == 10
    with pytest.warns(bg.DataWarning, match="out of time with the day"):
        estimate.forecast_table(24)


@pytest.mark.parametrize(
    ("term", "index", "error", "message"),
    [
        ("seasonal('weekly')", DAYS, bg.FormulaError, "Did you mean `week`"),
        ("seasonal('week')", MONTHS, bg.DataError, "two steps or more in a week"),
        ("seasonal('day')", WEEKDAYS, bg.DataError, "two steps or more in a day"),
        ("seasonal('year')", pd.RangeIndex(50), bg.DataError, "needs dates"),
        ("seasonal('year')", HOURS, bg.FormulaError, 'seasonal."year", harmonics=3'),
        ("fourier('week', 3)", WEEKDAYS, bg.FormulaError, "at most 2"),
    ],
)
def test_a_word_that_cannot_be_followed_is_refused(term, index, error, message):
    with pytest.raises(error, match=message):
        bg.GaussianSSM(f"y ~ {term}", noisy(index))


def test_a_printed_model_names_its_step():
    text = str(bg.GaussianSSM("y ~ seasonal('week') + fourier('year', 1)", noisy(WEEKDAYS)))
    assert "in steps of 1 business day" in text
    assert 'season of period "week"' in text
    assert "mu_fourier_year_cos1" in text
