"""`auto` on simulated series whose right forecast is known: seasons, closures, spikes and tails."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal

import bayes_gest as bg
from bayes_gest.data import with_future
from bayes_gest.workflows.ensembles.closures import Closures
from bayes_gest.workflows.ensembles.screening import is_learnable, possible_seasons, screen
from tests.support.shared import reference_data

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.BayesGestWarning")
slow = pytest.mark.slow


def dated(y, step="MS", **columns):
    return pd.DataFrame({"y": y, **columns}, pd.date_range("2018", periods=len(y), freq=step))


def noise(count, phi=0.0, seed=0):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=count))


def auto(data, formula="y", **options):
    return bg.auto(formula, data, random_seed=0, progressbar=False, **options)


def paths(ensemble, steps, data=None):
    return ensemble.forecast(steps, data, random_seed=0)["y"].values[0]


def table_of(y, step):
    return bg.GaussianSSM("y ~ 1", dated(y, step)).engine.observations.table


def screened_periods(y, step):
    table = table_of(y, step)
    seasons = [season for season in possible_seasons(None, table) if is_learnable(season, y)]
    found = screen(y, np.zeros((len(y), 0)), seasons, table, is_sparse=False)
    return [season.period for season in found.seasons]


def closures_of(y, step="MS", covariates=None):
    y = np.asarray(y, float)
    table = table_of(y, step)
    covariates = np.zeros((len(y), 0)) if covariates is None else covariates
    return Closures.of(y, covariates, possible_seasons(None, table), table), table


@pytest.mark.parametrize(
    ("step", "count", "steps", "period"),
    [("D", 1095, 365.25, "year"), ("W", 208, 52.18, "year"), ("h", 840, 168, "week")],
)
def test_a_long_season_is_found_under_autocorrelated_noise(step, count, steps, period):
    wave = 4 * np.cos(2 * np.pi * np.arange(count) / steps)
    assert period in screened_periods(wave + noise(count, 0.8), step)


def test_a_random_walk_is_seldom_given_a_year():
    found = [screened_periods(noise(730, 1.0, seed), "D") for seed in range(8)]
    assert sum("year" in periods for periods in found) <= 1


@slow
def test_a_yearly_season_is_forecast_with_the_spread_of_the_noise_about_it():
    y = 10 - 8 * np.cos(2 * np.pi * np.arange(1461) / 365.25) + 2 * noise(1461, 0.8)
    summer = paths(auto(dated(y, "D")), 183)[:, -1]
    stationary_sd = 2 / np.sqrt(1 - 0.8**2)
    assert abs(np.median(summer) - 18) < stationary_sd
    assert 0.8 < summer.std() / stationary_sd < 1.5


@slow
@pytest.mark.parametrize("column", ["temperature", "deaths"])
def test_chicago_s_summer_is_forecast_from_its_winter(column):
    y = reference_data("chicago_deaths")[column].to_numpy(float)[-1826:]
    draws = paths(auto(dated(y[:1461], "D")), 212)[:, 181:]
    july = y[1461 + 181 : 1461 + 212]
    assert abs(np.median(draws) - np.median(july)) < 1.5 * july.std()


@pytest.mark.parametrize("count", [14, pytest.param(40, marks=slow)])
def test_a_named_period_is_in_every_candidate_though_the_data_do_not_show_it(count):
    fits = auto({"y": noise(count)}, period=12).fits
    assert all("seasonal(12" in fit.model.specification()["formula"] for fit in fits.values())


@pytest.mark.parametrize("decimals", [0, pytest.param(2, marks=slow)])
def test_a_launch_is_forecast_as_the_sales_since_it_would_be(decimals):
    sales = (500 + 30 * noise(15)).round(decimals)
    draws = paths(auto(dated(np.r_[np.zeros(40), sales])), 3)
    alone = paths(auto(dated(sales)), 3)
    assert draws.min() > 0
    # Four standard errors of a difference, if each has 400 effective draws.
    assert abs(draws.mean() - alone.mean()) < 4 * alone.std() * np.sqrt(2 / 400)


def test_a_withdrawn_product_is_forecast_at_zero_and_is_saved_with_its_zeros(tmp_path):
    y = np.r_[500 + 30 * noise(16), np.zeros(9)]
    ensemble = auto(dated(y))
    first = ensemble.forecast_table(1, random_seed=0).iloc[0]
    # A first spell of nine ends next with probability 1 / 100.
    assert first["97.5%"] == 0 and first["mean"] == pytest.approx(5, rel=0.2)
    ensemble.save(tmp_path / "auto.nc")
    loaded = bg.load(tmp_path / "auto.nc")
    assert_array_equal(paths(loaded, 12), paths(ensemble, 12))
    assert_array_equal(loaded.source.observations.values[:, 0], y)
    assert "closed for the last 9 times" in repr(loaded)
    assert np.median(paths(loaded.update({"y": [480.0, 510.0]}), 1)) > 400


def test_the_chance_of_reopening_is_what_quadrature_gives():
    closures, _ = closures_of(np.r_[50 + noise(20), np.zeros(5)])
    future = table_of(noise(31), "MS")

    def still_closed(steps):
        return 0.5 + 0.5 * integrate.quad(lambda rate: (1 - rate) ** (steps - 1), 0, 1)[0]

    expected = np.array([1 - still_closed(5 + step) / still_closed(5) for step in range(1, 7)])
    assert_allclose(closures.open_probability(future, 25), expected, rtol=0.01)
    drawn = closures.draw_open(future, 25, 20_000, np.random.default_rng(0)).mean(axis=0)
    assert (abs(drawn - expected) < 4 * np.sqrt(expected / 20_000)).all()


def test_a_closed_day_is_zero_and_leaves_the_other_days_their_own_levels():
    levels = np.array([900, 1000, 800, 1000, 1100, 1500, 0])
    y = np.tile(levels, 10) + 20 * noise(70) * np.tile(levels > 0, 10)
    ensemble = auto(dated(y, "D"))
    draws = paths(ensemble, 7)
    assert (draws[:, 6] == 0).all() and draws[:, :6].std(axis=0).max() < 40
    assert_allclose(draws.mean(axis=0), levels, atol=30)
    for fit in ensemble.fits.values():
        assert fit.forecast(7, random_seed=0)["y"].max() < 2 * y.max()


@slow
def test_a_backtest_scores_a_closed_month_as_certain():
    y = (np.arange(44) % 12 != 7) * (noise(44) + 30)
    result = bg.backtest(auto(dated(y)), 42, random_seed=0, progressbar=False).forecasts
    assert -4 < result["log_score"].iloc[0] < -0.9 and result["log_score"].iloc[1] == 0


def test_closed_nights_sundays_and_a_stock_out_are_all_found():
    hours = np.arange(24 * 28)
    is_open = (hours % 24 >= 9) & (hours % 24 < 18) & (hours // 24 % 7 != 6) & (hours // 24 != 9)
    closures, _ = closures_of(is_open * (50 + noise(len(hours))), "h")
    assert_array_equal(closures.rows, np.flatnonzero(~is_open))
    assert closures.ended == [9] and not closures.current


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
def test_zeros_that_fall_by_chance_are_seldom_taken_to_last(share):
    rng = np.random.default_rng(0)
    found = [closures_of(rng.poisson(-np.log(share), 60))[0] for _ in range(30)]
    assert sum(bool(closures.parts or closures.current) for closures in found) <= 1


def test_zeros_that_a_covariate_marks_are_left_to_it():
    is_shut = np.isin(np.arange(60) // 5, [5, 11])
    y = ~is_shut * (np.arange(60) >= 8) * (50 + noise(60))
    closures, _ = closures_of(y, covariates=is_shut[:, None] * 1.0)
    assert closures.rows == list(range(8))


@slow
@pytest.mark.parametrize("kind", ["launch", "withdrawal", "closed day"])
def test_small_counts_have_closures_too(kind):
    is_open = {
        "launch": np.arange(77) >= 42,
        "withdrawal": np.arange(77) < 42,
        "closed day": np.arange(77) % 7 != 6,
    }[kind]
    draws = paths(auto(dated((is_open * np.random.default_rng(0).poisson(6, 77))[:70], "D")), 7)
    # A week's total, since one weekday's ten counts can stray far from their mean.
    assert draws.sum(axis=1).mean() == pytest.approx(6 * is_open[70:].sum(), rel=0.25, abs=1)
    assert not np.quantile(draws[:, ~is_open[70:]], 0.95, axis=0).any()


@slow
@pytest.mark.parametrize("decimals", [0, 2])
@pytest.mark.parametrize("kind", ["two sales", "mostly closed"])
def test_zeros_beside_large_values_give_no_wild_draws(kind, decimals):
    days = np.arange(140)
    is_open = days >= 138 if kind == "two sales" else (days % 7 != 6) | np.isin(days, [20, 90])
    y = (is_open * (1000 + 60 * noise(140))).round(decimals)
    assert np.quantile(paths(auto(dated(y, "D")), 7), 0.999) < 3 * y.max()


@pytest.mark.parametrize("last", [[500], [0], [400, 420]])
def test_the_interval_after_last_outliers_holds_both_the_old_level_and_the_new(last):
    draws = paths(auto({"y": np.r_[100 + 8 * noise(30), last]}), 1)
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
    assert lower <= min(100, last[-1]) and upper >= max(100, last[-1])
    assert abs(median - 100) < 16


def test_a_spike_that_has_passed_leaves_the_interval_as_it_was():
    draws = paths(auto({"y": np.r_[100 + 8 * noise(30), 500, 100]}), 1)
    assert abs(draws.mean() - 100) < 8 and draws.std() < 12


@slow
def test_a_shift_that_has_lasted_is_followed():
    draws = paths(auto({"y": 100 + 400 * (np.arange(48) >= 44) + 8 * noise(48)}), 1)
    assert abs(np.median(draws) - 500) < 30 and np.quantile(draws, 0.025) > 200


@slow
@pytest.mark.parametrize("logs", [noise(40), 0.25 * noise(40, 1.0)], ids=["skewed", "wandering"])
def test_a_distant_mean_is_a_number_that_the_seed_does_not_decide(logs):
    ensemble = auto({"y": np.exp(logs)})
    means = [paths_mean(ensemble, seed) for seed in range(3)]
    assert np.ptp(means) < 0.5 * np.mean(means)
    assert np.isfinite(ensemble.forecast_table(120, random_seed=0)["mean"]).all()


def paths_mean(ensemble, seed):
    return float(ensemble.forecast(120, random_seed=seed)["y"][..., -1].mean())


def test_plain_growth_compounds_and_the_scale_is_straight_far_above_it():
    ensemble = auto({"y": np.exp(0.2 * np.arange(20) + 0.05 * noise(20))})
    engine, table = ensemble.source.engine, with_future(ensemble.source.table, 1)
    scaled = np.array([[[1.0]], [[1000.0]]])
    low, high = ensemble.source.common(engine, scaled, table, 20).ravel()
    assert high / low == pytest.approx(1000 / np.log1p(np.e))
    assert np.median(paths(ensemble, 5)[:, -1]) == pytest.approx(np.exp(0.2 * 24), rel=0.3)
