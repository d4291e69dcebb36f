"""Sums, long tables and the response's own scale, against normal and lognormal formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.results.forecasting import predictive
from bayes_gest.workflows.many import Fits
from tests.support.stated import estimate_at, fit_at

RNG = np.random.default_rng(0)
SERIES = pd.DataFrame({"y": RNG.lognormal(1, 0.3, 30), "z": RNG.normal(size=30)})
PANEL = pd.MultiIndex.from_product(
    [range(8), ["north", "south"], ["a", "b", "c"]], names=["t", "region", "shop"]
).to_frame(index=False)
PANEL["y"] = RNG.poisson(4, len(PANEL))
PATHS = 16_000
LEVELS = np.array([0.025, 0.1, 0.5, 0.9, 0.975])


def assert_normal(table, mean, sd):
    """Allow 4 Monte Carlo standard errors of independent paths."""
    z = stats.norm.ppf(LEVELS)
    errors = np.sqrt(LEVELS * (1 - LEVELS) / PATHS) / stats.norm.pdf(z)
    mean, sd = np.broadcast_arrays(mean, sd)
    found = (table.loc[:, "2.5%":].to_numpy() - mean[:, None]) / sd[:, None]
    assert (abs(found - z) < 4 * errors).all()
    assert (abs(table["mean"] - mean) < 4 * sd / PATHS**0.5).all()
    assert_allclose(table["sd"], sd, rtol=4 / (2 * PATHS) ** 0.5)


def test_running_totals_of_an_autoregression_have_its_covariances():
    truth = {"mu_intercept": 1.0, "mu_lag(z, 1)": 0.8, "sigma": 0.5}
    estimate = estimate_at(bg.GaussianSSM("z ~ lag(z, 1)", SERIES), truth)
    table = estimate.forecast_table(5, random_seed=1, cumulative=True)
    steps = np.arange(1, 6)
    means = 5 + (SERIES["z"].iloc[-1] - 5) * 0.8**steps
    responses_to_shock = np.cumsum(0.8 ** (steps - 1))
    assert_normal(table, means.cumsum(), 0.5 * np.sqrt(np.cumsum(responses_to_shock**2)))


def test_the_total_of_several_responses_has_their_correlation():
    truth = {"mu_intercept": [1, 2], "sigma": [1, 2], "sigma_corr": [[1, -0.6], [-0.6, 1]]}
    estimate = estimate_at(bg.GaussianSSM("y + z ~ 1", SERIES), truth)
    table = estimate.forecast_table(2, random_seed=1, by=[])
    assert table["series"].tolist() == ["y + z"] * 2
    assert_normal(table, [3.0, 3.0], np.sqrt(1 + 4 - 2 * 0.6 * 2))
    assert estimate.forecast_table(2, by="series")["series"].tolist() == ["y", "y", "z", "z"]


@pytest.fixture(scope="module")
def shops():
    model = bg.GEST("y ~ 1", PANEL, family="poisson", time="t", group=["region", "shop"])
    return estimate_at(model, {"mu_intercept": np.log(4)})


@pytest.mark.parametrize(
    ("options", "labels", "terms"),
    [
        ({"by": []}, [], [6, 6]),
        ({"by": "region"}, ["region"], [3] * 4),
        ({"by": ["shop"], "cumulative": True}, ["shop"], [2] * 3 + [4] * 3),
        ({"cumulative": True}, ["group"], [1] * 6 + [2] * 6),
    ],
)
def test_sums_of_poisson_counts_are_poisson(shops, options, labels, terms):
    table = shops.forecast_table(2, random_seed=1, **options)
    assert list(table.loc[:, :"mean"]) == ["time", *labels, "series", "mean"]
    assert not table.duplicated(["time", *labels]).any()
    rates = 4.0 * np.array(terms)
    assert_allclose(table["mean"], rates)
    assert_allclose(table["sd"], rates**0.5, rtol=0.03)
    quantiles = table.loc[:, "2.5%":].to_numpy()
    margin = 4 * np.sqrt(LEVELS * (1 - LEVELS) / PATHS)
    assert (stats.poisson.cdf(quantiles, rates[:, None]) > LEVELS - margin).all()
    assert (stats.poisson.cdf(quantiles - 1, rates[:, None]) < LEVELS + margin).all()


def test_a_long_table_has_a_row_for_each_quantile(shops):
    options = {"random_seed": 1, "by": "region", "quantiles": [0.1, 0.5, 0.9]}
    long = shops.forecast_table(2, long=True, **options)
    assert list(long) == ["time", "region", "series", "quantile", "value"]
    wide = long.pivot_table("value", ["time", "region"], "quantile")
    assert_allclose(wide, shops.forecast_table(2, **options)[["10%", "50%", "90%"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "regoin"}, "`regoin`, which the model does not read.*`region`"),
        ({"by": "t"}, "leave `t` out"),
        ({"by": 3}, "name of a column"),
        ({"cumulative": "yes"}, "cumulative"),
    ],
)
def test_bad_options_are_named(shops, options, message):
    with pytest.raises(ValueError, match=message):
        shops.forecast_table(2, **options)


def test_the_column_behind_a_logarithm_is_lognormal_and_is_what_is_summed():
    fit = fit_at(bg.GaussianSSM("log(y) ~ 1", SERIES), {"mu_intercept": 1.0, "sigma": 0.8})
    exact = stats.lognorm(0.8, scale=np.e)
    row = fit.forecast_table(3).iloc[-1]
    assert row["series"] == "y"
    assert_allclose(row["mean":].astype(float), [exact.mean(), exact.std(), *exact.ppf(LEVELS)])
    totals = fit.forecast_table(3, random_seed=1, cumulative=True)
    assert set(totals["series"]) == {"y"}
    steps = np.arange(1, 4)
    errors = exact.std() * np.sqrt(steps / PATHS)
    assert (abs(totals["mean"] - steps * exact.mean()) < 4 * errors).all()


def test_the_exponential_of_a_t_has_quantiles_and_no_mean():
    model = bg.GEST("log(y) ~ 1", SERIES, family="student_t")
    estimate = estimate_at(model, {"mu_intercept": 1.0, "sigma": 0.01, "nu": 8.0})
    for options in {}, {"cumulative": True}:
        row = estimate.forecast_table(1, random_seed=1, **options).iloc[-1]
        assert row[["mean", "sd"]].isna().all()
        assert row["90%"] == pytest.approx(np.exp(1 + 0.01 * stats.t.ppf(0.9, 8)), rel=1e-3)


def test_the_column_behind_a_reciprocal_has_no_mean_near_its_pole():
    model = bg.GaussianSSM("I(1 / y) ~ 1", SERIES)
    near, far = (
        estimate_at(model, {"mu_intercept": 0.5, "sigma": sigma}).forecast_table(1).iloc[-1]
        for sigma in (0.4, 0.04)
    )
    assert near[["mean", "sd"]].isna().all()
    expected = stats.norm(0.5, 0.04).expect(np.reciprocal, lb=0.2, ub=0.8)
    assert far["mean"] == pytest.approx(expected)


def test_many_fits_of_one_series_each_have_no_total():
    fits = Fits()
    fits["a"] = fit_at(bg.GaussianSSM("z ~ 1", SERIES), {"mu_intercept": 1.0, "sigma": 0.5})
    fits["b"] = fits["a"]
    assert_allclose(fits.forecast_table(2, cumulative=True)["mean"], [1, 2, 1, 2])
    with pytest.raises(ValueError, match="sums within each fit"):
        fits.forecast_table(2, by=[])


def test_a_long_series_is_filtered_for_a_few_draws_at_a_time(monkeypatch):
    model = bg.GaussianSSM("y ~ rw() + z", SERIES)
    fit = fit_at(model, {"mu_rw_sd": 0.3, "mu_z": 0.0, "sigma": 1.0})
    fit.source.sample.draws["mu_z"] = np.linspace(-1, 1, 50)
    expected = fit.forecast_table(1, {"z": [2.0]}, random_seed=1)
    counts = []
    filter_through = GaussianEngine._filter_through

    def counted(engine, draws, origins):
        counts.append(len(draws["sigma"]))
        yield from filter_through(engine, draws, origins)

    monkeypatch.setattr(GaussianEngine, "_filter_through", counted)
    monkeypatch.setattr(predictive, "_FILTERED_AT_ONCE", 20 * len(SERIES))
    pd.testing.assert_frame_equal(fit.forecast_table(1, {"z": [2.0]}, random_seed=1), expected)
    assert counts == [17, 17, 16]


def test_the_column_behind_a_growth_rate_follows_whole_paths():
    model = bg.GaussianSSM("I(log(y) - log(lag(y, 1))) ~ 1", SERIES)
    estimate = estimate_at(model, {"mu_intercept": 0.01, "sigma": 0.05})
    steps = np.arange(1, 5)
    table = estimate.forecast_table(4, random_seed=1).query("series == 'y'")
    exact = stats.lognorm(0.05 * steps**0.5, scale=SERIES["y"].iloc[-1] * np.exp(0.01 * steps))
    assert (abs(table["mean"] - exact.mean()) < 4 * exact.std() / 4000**0.5).all()
    assert_allclose(table["sd"], exact.std(), rtol=4 / 8000**0.5)
    growth = estimate.forecast_table(4, random_seed=1, cumulative=True).query("series != 'y'")
    assert_normal(growth, 0.01 * steps, 0.05 * steps**0.5)


def test_an_ensemble_sums_whole_paths_of_its_members():
    centre = SERIES["z"].mean()
    fits = {
        name: fit_at(bg.GaussianSSM("z ~ 1", SERIES), {"mu_intercept": mean, "sigma": 0.5})
        for name, mean in {"low": centre - 0.8, "high": centre + 0.8}.items()
    }
    ensemble = bg.stack(fits)
    weights = ensemble.weights[["low", "high"]].to_numpy()
    assert weights.min() > 0.05
    total = ensemble.forecast_table(10, random_seed=1, cumulative=True).iloc[-1]
    assert total["mean"] == pytest.approx(10 * centre + weights @ [-8, 8], abs=0.01)
    assert total["sd"] == pytest.approx(np.sqrt(2.5 + weights.prod() * 16**2), rel=0.025)


@pytest.mark.parametrize("kind", ["fit", "forecast"])
def test_a_plot_shows_the_column_under_its_logarithm(kind):
    estimate = estimate_at(bg.GaussianSSM("log(y) ~ 1", SERIES), {"mu_intercept": 1, "sigma": 0.3})
    written, column = estimate.plot(kind).axes
    assert column.get_title("left").startswith("y")
    assert_allclose(column.lines[0].get_ydata(), SERIES["y"])
    assert_allclose(column.lines[1].get_ydata(), np.exp(written.lines[1].get_ydata()), rtol=1e-4)
