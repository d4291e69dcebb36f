"""Which rows `impact` fits and counts: starts by series, and rows that are only partly affected."""

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from tests.workflows.test_impact import QUICK, WIDE, assert_normal, total_given

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")

STANDARD = {"mu_intercept": 0.0, "sigma": 1.0}
HOURS = pd.date_range("2024-03-30 12:00", periods=40, freq="h")
DAYS = pd.date_range("2024-03-01", periods=40)
MOMENTS = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(40) ** 2 * 61, "min")


def dated(freq, first="2020-01-01"):
    return pd.date_range(first, periods=40, freq=freq)


@pytest.mark.parametrize(
    ("times", "start", "end", "fitted", "counted"),
    [
        (DAYS, "2024-03-21", "2024-03-25", 20, (20, 24)),
        (DAYS, "2024-03-21 06:00", "2024-03-25 18:00", 20, (21, 23)),
        (DAYS, "2024-03-21 00:00", "2024-03-25 23:59", 20, (20, 24)),
        (DAYS, DAYS[20], "2024-04-09 12:00", 20, (20, 38)),
        (DAYS + pd.Timedelta("23h"), "2024-03-21", None, 19, (20, 39)),
        # 22:00 in London is the next day in Tokyo.
        (DAYS.tz_localize("Asia/Tokyo"), "2024-03-20 22:00+00:00", None, 20, (21, 39)),
        # The clocks go forward on the 31st, which has 23 hours.
        (DAYS.tz_localize("Europe/Paris"), "2024-04", None, 31, (31, 39)),
        (DAYS.tz_localize("Europe/Paris"), "2024-03-21", "2024-03", 20, (20, 30)),
        (HOURS, "2024-03-31 06:30", "2024-03-31 10:30", 18, (19, 21)),
        (HOURS, HOURS[18], HOURS[36], 18, (18, 36)),
        (HOURS, "2024-03-31", "2024-03-31", 12, (12, 35)),
        (dated("B"), "2020-01-17 15:00", None, 12, (13, 39)),
        (dated("B"), "2020-01-18", "2020-01-25", 13, (13, 17)),
        # A week may run from its date or up to it.
        (dated("W-MON"), "2020-03-09", "2020-04-06", 9, (9, 13)),
        (dated("W-MON"), "2020-03-11", "2020-04-08", 9, (11, 12)),
        (dated("W-SUN"), "2020-03-11", None, 9, (11, 39)),
        (dated("W-SAT"), "2020-04", "2020-05", 12, (14, 20)),
        (dated("W-SUN").to_period(), "2020-03-11", "2020-04-05", 10, (11, 13)),
        (dated("MS"), "2021-03-15", "2021-08-15", 14, (15, 18)),
        (dated("MS"), "2021", "2021-08-31", 12, (12, 19)),
        (dated("ME"), "2021-03-15", "2021-08-15", 14, (15, 18)),
        (dated("ME"), "2021-03-01", "2021-08", 14, (14, 19)),
        (dated("ME"), "2021-03-31", None, 14, (14, 39)),
        # A month that is dated the 5th may run from that day or up to it.
        (dated("MS") + pd.Timedelta("4D"), "2021-03-02", None, 13, (15, 39)),
        (dated("QE"), "2023-02", "2024-08", 12, (13, 17)),
        (dated("QS").to_period(), "2023Q1", "2024", 12, (12, 19)),
        (dated("YS"), "2040-07", 2050, 20, (21, 30)),
        (pd.RangeIndex(40), 20.25, 30.5, 20, (21, 29)),
        (pd.Index(np.arange(40) * 5), 102, 150, 20, (21, 30)),
        (pd.Index(2000 + np.arange(40) / 12), 2001.67, 2002.5, 20, (20, 30)),
        (pd.to_timedelta(np.arange(40), "h"), "20h 30min", "30h", 20, (21, 30)),
    ],
)
def test_a_partly_affected_row_is_neither_fitted_nor_counted(times, start, end, fitted, counted):
    assert_rows(times, start, end, fitted, counted)


@pytest.mark.parametrize(
    ("times", "start", "fitted", "first"),
    [
        (MOMENTS, MOMENTS[20] + pd.Timedelta("1min"), 21, 21),
        (pd.Index(np.arange(40) ** 1.5), 90.0, 21, 21),
        (DAYS[0] + pd.to_timedelta(np.arange(40) ** 2, "D"), "2025-04-05 06:00", 20, 21),
    ],
)
def test_in_continuous_time_a_row_is_a_moment_or_a_day(times, start, fitted, first):
    assert_rows(times, start, None, fitted, (first, 39), spacing="continuous")


def assert_rows(times, start, end, fitted, counted, **options):
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=40)}, times)
    model = bg.GaussianSSM("y ~ 1", data, priors=STANDARD, **options)
    result = bg.impact(model, start, end, **QUICK | {"draws": 20})
    first, last = counted
    assert str(result.fit.model).startswith(f"GaussianSSM: {fitted} observations")
    total = result.summary().loc["cumulative", "observed"]
    assert total == pytest.approx(data["y"].iloc[first : last + 1].sum())
    assert result.effects.sizes["time"] == last - first + 1
    assert fitted == first or "only partly affected" in str(result)


def test_a_forecast_passes_through_the_row_that_is_left_out():
    data = pd.DataFrame({"y": np.r_[np.ones(20), 1000.0, np.ones(19)]}, DAYS)
    model = bg.GaussianSSM("y ~ lag(y)", data, priors=STANDARD | {"mu_lag(y, 1)": 0.5})
    result = bg.impact(model, "2024-03-21 06:00", "2024-03-22", **QUICK | {"draws": 4000})
    assert_normal(result.summary().loc["cumulative"], 1.0, 0.25, np.sqrt(1.25))
    with pytest.raises(bg.DataError, match="that of 2024-03-21 may be so only in part"):
        bg.impact(model, "2024-03-21 06:00", "2024-03-21 18:00")


STARTS = {"a": 18, "c": 24}


def rollout(starts=STARTS, effect=3.0):
    """Four simulated series on one random walk, and which of their rows are affected."""
    rng = np.random.default_rng(1)
    t, g = np.indices((30, 4)).reshape(2, -1)
    data = pd.DataFrame({"t": t, "g": np.array(list("abcd"))[g]})
    is_affected = (data["t"] >= data["g"].map(starts)).to_numpy()
    data["y"] = rng.normal(size=30).cumsum()[t] + rng.normal(size=120) + effect * is_affected
    return data, is_affected


def study(data, *arguments, formula="y ~ rw()", draws=20, **options):
    priors = {"mu_rw_sd": 1.0, "sigma": 1.0}
    model = bg.GaussianSSM(formula, data, time="t", group="g", priors=priors)
    return bg.impact(model, *arguments, **QUICK | {"draws": draws}, **options)


@pytest.mark.parametrize("starts", [STARTS, {"a": 18, "b": 20, "c": 24, "d": 27}])
def test_each_series_is_hidden_and_counted_from_its_own_start(starts):
    data, is_affected = rollout(starts)
    t, y = data["t"].to_numpy(), data["y"].to_numpy()
    cov = WIDE + np.minimum.outer(t, t) + np.eye(120)
    mean, sd = total_given(cov, y, np.flatnonzero(~is_affected), np.flatnonzero(is_affected))
    result = study(data, treated=starts, draws=1000)
    assert_normal(result.summary().loc["cumulative"], y[is_affected].sum(), mean, sd, draws=1000)
    assert result.summary().loc["average", "observed"] == pytest.approx(y[is_affected].mean())
    counts = result.effects.isel(chain=0, draw=0).count("time").to_series()
    assert counts.to_dict() == {label: 30 - start for label, start in starts.items()}
    assert "From 18 in `g` a" in str(result) and "24 in `g` c" in str(result)
    assert ("the untreated series" in str(result)) == (len(starts) < 4)
    *edges, running = result.plot().axes[2].lines[: len(starts) + 1]
    assert [edge.get_xdata()[0] + 0.5 for edge in edges] == list(starts.values())
    expected = result.effects.sum("group").cumsum("time").median(["chain", "draw"])
    np.testing.assert_allclose(running.get_ydata(), expected)


def test_starts_may_come_in_any_form_and_beside_the_earliest():
    data, _ = rollout()
    expected = study(data, treated=STARTS).summary()
    by_row = data["g"].map(STARTS).set_axis(data["g"])
    for treated in pd.Series(STARTS), by_row, {"c ": 24, "b": None, "a": 18}:
        assert study(data, 18, treated=treated).summary().equals(expected)
    common = study(data, 18, treated=["a", "c"]).summary()
    for treated in {"a": 18, "c": 18}, pd.Series(["c", "a"]):
        assert study(data, 18, treated=treated).summary().equals(common)


def test_a_series_that_starts_after_the_end_is_a_control():
    data, _ = rollout()
    # A series that comes only after the end must not change which series the others are.
    data = data[(data["g"] != "a") | (data["t"] > 25)]
    result = study(data, end=23, treated={"b": 18, "c": 24})
    alone = study(data[data["t"] <= 23], 18, treated="b")
    assert result.summary().equals(alone.summary())
    assert "Nothing is counted for `g` c" in str(result)


def test_placebos_keep_the_order_of_the_starts():
    data, _ = rollout()
    table = study(data, treated=STARTS).placebo(1)
    again = study(data, end=17, treated={"a": 12, "c": 15}).summary().loc["cumulative"]
    assert table.loc[12].tolist() == [17, *again]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 20, "treated": STARTS}, "must be the earliest .* `g` a, at 18"),
        ({"start": 10, "treated": STARTS}, "must be the earliest"),
        ({"treated": ["a"]}, "needs `start`"),
        ({"start": STARTS}, "Give a start for each series as `treated`"),
        ({"treated": {"a": 18, "a ": 20}}, "gives `g` a two starts"),
        ({"treated": {"a": 18, "c": 99}}, "The start of `g` c cannot be placed"),
        ({"treated": {"a": 18, "c": 0}}, "The start of `g` c, 0, leaves no rows"),
        ({"treated": {"a": True}}, "must be a time, not True"),
        ({"treated": {"a": (18, 20)}}, "must be a time"),
        ({"treated": {"a": None}}, "no series was treated"),
        ({"treated": pd.Series({"e": 18})}, "'e', which is not a series"),
        ({"treated": STARTS, "end": 10}, "comes before the first start"),
        ({"treated": STARTS, "formula": "y ~ rw() + law"}, "`law` is 0"),
        ({"treated": STARTS, "formula": "y ~ rw() + varying(law)"}, "law"),
        ({"treated": STARTS, "formula": "y ~ rw() + C(law)"}, "law"),
        ({"treated": STARTS, "formula": "y ~ rw() + sparse(law, t)"}, "law"),
    ],
)
def test_starts_that_cannot_be_used_are_named(arguments, message):
    data, is_affected = rollout()
    with pytest.raises((ValueError, TypeError), match=message):
        study(data.assign(law=1.0 * is_affected), **arguments)


def test_a_treated_series_that_drifts_from_its_controls_is_warned_of():
    data, _ = rollout()
    assert "too narrow" not in str(study(data, treated=STARTS))
    data["y"] += 0.3 * data["t"] * (data["g"] == "c")
    with pytest.warns(bg.BayesGestWarning, match="probably too narrow"):
        study(data, 24, treated="c")
