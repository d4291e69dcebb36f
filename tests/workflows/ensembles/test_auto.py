import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from bayes_gest.inference.adaptive import sample_adaptively
from bayes_gest.workflows.ensembles import automatic
from bayes_gest.workflows.ensembles.screening import possible_seasons, screen
from bayes_gest.workflows.ensembles.support import ResponseRange
from bayes_gest.workflows.ensembles.weighting import RollingOrigins

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.BayesGestWarning")
NILE = bg.datasets.load("nile")


def dated(y, step="MS", **columns):
    return pd.DataFrame({"y": y, **columns}, pd.date_range("2015", periods=len(y), freq=step))


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def auto(data, formula="y", **options):
    return bg.auto(formula, data, random_seed=0, progressbar=False, **options)


def paths(ensemble, steps, data=None):
    return ensemble.forecast(steps, data, random_seed=0)["y"].values[0]


def test_a_trend_a_season_and_a_covariate_are_continued_over_gaps_at_a_level_of_a_million():
    t, x = np.arange(84), noise(84, 1)
    truth = 1e6 + 0.5 * t + 8 * np.sin(t * np.pi / 6) + 3 * x
    y = np.where(np.isin(t, [5, 6, 30, 71]), np.nan, truth + noise(84))
    draws = paths(auto(dated(y, x=x + 2000)[:72], "y ~ x"), 12, {"x": x[72:] + 2000})
    assert (abs(np.median(draws, axis=0) - truth[72:]) < 2 * draws.std(axis=0)).all()
    assert 1 < draws[:, 0].std() < 2


def test_each_printed_line_builds_its_candidate():
    data = bg.datasets.load("johnson_johnson").reset_index()[:40]
    ensemble = auto(data, "earnings", time="quarter")
    printed = dict(re.findall(r"%  (.*)\n +(bg\..*)", repr(ensemble)))
    assert set(printed) == set(ensemble.fits)
    for name, line in printed.items():
        built = eval(line, {"bg": bg, "data": data})
        assert built.specification() == ensemble.fits[name].model.specification()


@pytest.mark.parametrize(
    ("step", "count", "periods", "found"),
    [
        ("h", 600, (24, 168), ["day", "week"]),
        ("D", 800, (7, 365.25), ["week", "year"]),
        ("B", 100, (5,), ["week"]),
        ("W", 160, (52.18,), ["year"]),
        ("D", 800, (), []),
    ],
)
def test_seasons_come_from_the_calendar(step, count, periods, found):
    y = noise(count) + sum(3 * np.sin(2 * np.pi * np.arange(count) / own) for own in periods)
    table = bg.GaussianSSM("y ~ 1", dated(y, step)).engine.observations.table
    seasons = [own for own in possible_seasons(None, table) if own.steps < count]
    chosen = screen(y, np.zeros((count, 0)), seasons, table, is_sparse=True)
    assert [own.period for own in chosen.seasons] == found
    assert abs(chosen.noise - 1) < 4 / np.sqrt(2 * count)


def test_adaptive_draws_have_the_moments_that_quadrature_gives():
    flow, sizes = NILE["flow"].to_numpy(float)[:30], {"sigma": 200.0, "mu_rw_sd": 150.0}
    priors = {name: bg.Prior("HalfNormal", sigma=size) for name, size in sizes.items()}
    engine = bg.GaussianSSM("flow ~ rw()", flow, priors=priors).engine
    trace = sample_adaptively(engine.parameters, engine.likelihood(), 4000, 0)
    grid = np.stack(np.meshgrid(*[np.arange(4.0, 320, 8)] * 2), axis=-1).reshape(-1, 2)
    moving = 2 * np.eye(29) - np.eye(29, k=1) - np.eye(29, k=-1)
    values, vectors = np.linalg.eigh(moving)
    sd = np.sqrt(grid[:, :1] ** 2 * values + grid[:, 1:] ** 2)
    heights = stats.norm.logpdf(np.diff(flow) @ vectors, 0, sd).sum(axis=1)
    weights = np.exp(heights + stats.halfnorm.logpdf(grid, 0, list(sizes.values())).sum(axis=1))
    for name, expected in zip(sizes, weights @ grid / weights.sum(), strict=True):
        draws = trace.parameters[name]
        # Four standard errors, if a third of the draws are effective.
        assert abs(draws.mean() - expected) < 4 * draws.std() / np.sqrt(4000 / 3)


def test_candidates_are_scored_on_the_forecasts_that_statsmodels_makes_at_each_origin():
    y = np.log(NILE["flow"].to_numpy(float)[:30])
    y[24] = np.nan
    sds = {"sigma": 0.1, "mu_trend_level_sd": 0.05, "mu_trend_slope_sd": 0.01}
    model = bg.GaussianSSM("log(y) ~ trend()", {"y": np.exp(y)}, priors=sds)
    fit = model.fit(10, chains=1, method="laplace")
    trial, levels = RollingOrigins.of({"": fit}, np.exp(y), 1), np.linspace(0.05, 0.95, 10)[:, None]
    expected = []
    for origin, outcomes in zip(trial.origins, trial.outcomes.T, strict=True):
        peer = UnobservedComponents(y[:origin], "lltrend", use_exact_diffuse=True)
        ahead = peer.filter(np.square(list(sds.values()))).get_forecast(6)
        errors = outcomes - np.exp(stats.norm.ppf(levels, ahead.predicted_mean, ahead.se_mean))
        expected.append(np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0))
    found = trial.losses(fit, ResponseRange(1.0, is_whole=False))
    assert_allclose(found, np.transpose(expected)[~np.isnan(trial.outcomes)], rtol=1e-6)


def test_weights_follow_the_losses_the_more_the_longer_the_series():
    short, long = (RollingOrigins(np.arange(n), np.ones((6, n))) for n in (2, 200))
    few, many = (own.weights(np.array([[1.0], [1.3]]), is_robust=False) for own in (short, long))
    assert 0.5 < few[0] < 0.7 < 0.95 < many[0]


@pytest.mark.parametrize(
    ("y", "future"),
    [([5] * 12, [5, 5]), ([-2.5] * 3, [-2.5, -2.5]), (3 + 0.5 * np.arange(9), [7.5, 8])],
)
def test_an_exact_pattern_is_continued_with_a_warning(y, future):
    with pytest.warns(bg.DataWarning, match="no width"):
        assert_allclose(paths(auto(dated(y)), 2), np.tile(future, (2000, 1)), rtol=1e-6)


@pytest.mark.parametrize("y", [[1.2, 2.5, 2.1], np.exp(2 * noise(15)), [120, 180, 150, 260, 240]])
def test_short_and_wild_positive_series_stay_positive_and_do_not_explode(y):
    draws = paths(auto(dated(y, "YS")), 12)
    assert draws.min() > 0 and np.quantile(draws, 0.975, axis=0).max() < 20 * max(y)
    assert (draws % 1 == 0).all() == (np.mod(y, 1) == 0).all()


@pytest.mark.parametrize(
    "name", ["zeros", *(pytest.param(k, marks=pytest.mark.slow) for k in ("lumpy", "rain", "yes"))]
)
def test_mostly_zero_series_keep_their_share_of_zeros_and_their_kind_of_value(name):
    rng = np.random.default_rng(0)
    sizes = {"zeros": 0, "lumpy": rng.poisson(50, 80), "rain": rng.gamma(1, 5, 80), "yes": 1}
    y = sizes[name] * (rng.random(80) < 0.4)
    draws = paths(auto(dated(y)), 12)
    assert abs(np.mean(draws == 0) - np.mean(y == 0)) < 2 * 0.5 / np.sqrt(80)
    assert draws.min() == 0 and np.quantile(draws, 0.975) <= 2 * y.max()
    assert (draws % 1 == 0).all() == (name != "rain")


@pytest.mark.slow
def test_holidays_reach_every_candidate():
    data = dated(noise(700), "D")
    data.loc[data.index.strftime("%m-%d") == "01-01", "y"] -= 10
    medians = np.median(paths(auto(data, "y ~ holidays('DE')"), 33), axis=0)
    assert data.index[-1] + pd.Timedelta(days=32) == pd.Timestamp("2017-01-01")
    assert abs(medians[31] + 10) < 3 / np.sqrt(2) and abs(medians[32]) < 1


@pytest.mark.slow
def test_one_outlier_does_not_widen_the_intervals():
    ensemble = auto(dated(100 + 300 * (np.arange(80) == 70) + noise(80)))
    assert ensemble.weights.idxmax() == "sqrt heavy tails"
    assert np.ptp(np.quantile(paths(ensemble, 1), [0.025, 0.975])) < 2 * (2 * 1.96)


@pytest.mark.study
@pytest.mark.parametrize("kind", ["walk", "seasonal growth", "counts"])
def test_intervals_cover_simulated_series(kind):
    rng, t, inside = np.random.default_rng(5), np.arange(54), []
    for _ in range(25 if kind == "counts" else 60):
        walk, errors = rng.normal(size=54).cumsum(), rng.normal(size=54)
        y = {
            "walk": walk + errors,
            "seasonal growth": np.exp(0.02 * (t + walk + errors) + 0.2 * np.cos(t * np.pi / 2)),
            "counts": rng.poisson(3 * np.exp(0.1 * walk)),
        }[kind]
        draws = paths(auto(dated(y[:48], "QS")), 6)
        below, within = (draws < y[48:]).mean(axis=0), (draws == y[48:]).mean(axis=0)
        inside.append(np.mean(abs(below + rng.random(6) * within - 0.5) < 0.4))
    assert abs(np.mean(inside) - 0.8) < 3 * stats.sem(inside)


def test_a_candidate_that_fails_is_dropped_and_reported(monkeypatch):
    original = automatic.fit_candidate

    def fit(model, *arguments):
        if model.specification()["formula"].startswith(("log", "sqrt")):
            raise bg.NumericalError("It broke.")
        return original(model, *arguments)

    monkeypatch.setattr(automatic, "fit_candidate", fit)
    with pytest.warns(bg.BayesGestWarning, match="4 of 6 candidates failed.*It broke"):
        ensemble = auto(NILE[:20], "flow")
    assert list(ensemble.fits) == ["damped trend", "drift"]
    assert "Dropped `log level`: It broke." in repr(ensemble)
    with pytest.raises(bg.NumericalError, match="No model of `log.flow.` could.*It broke"):
        auto(NILE[:20], "log(flow)")


def test_an_update_may_rule_out_the_logarithm():
    ensemble = auto({"y": 5 + noise(12)})
    later = ensemble.update({"y": [-1.0]})
    assert "log level" in ensemble.fits and "log level" not in later.fits
    assert later.forecast_table(1)["time"].item() == 13 and paths(later, 1).min() < 0


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ rw()", {}, bg.FormulaError, "not `rw..`"),
        ("y ~ lag(y, 1)", {}, bg.FormulaError, "not `lag"),
        ("y ~ offset(x)", {}, bg.FormulaError, "not `offset"),
        ("y + x", {}, bg.FormulaError, "one response"),
        ("z", {}, bg.FormulaError, "no column `z`"),
        ("two", {}, bg.DataError, "2 usable observations"),
        ("y", {"period": "yaer"}, ValueError, "Did you mean `year`"),
        ("y", {"period": 0}, ValueError, "`period` must be"),
        ("y", {"period": "week"}, bg.DataError, "two steps or more"),
        ("y", {"period": 12}, bg.DataWarning, "too few cycles"),
        ("y", {"spacing": "continuous"}, bg.FormulaError, "whole steps"),
    ],
)
def test_bad_input_is_named(formula, options, error, message):
    data = dated(noise(10), x=noise(10, 1), two=[1, 2, *[np.nan] * 8])
    with pytest.raises(error, match=message):
        auto(data, formula, **options)
