"""Predictions of counts, of ensembles and of imputed covariates, and how they are laid out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from tests.results.questions.test_dense_predictions import assert_normal
from tests.support import imputing
from tests.support.fits import quietly
from tests.support.stated import estimate_at, fit_at


def visits(patients, seed):
    """Counts at uneven visits, with an effect for each patient and an AR(1) in continuous time."""
    rng = np.random.default_rng(seed)
    times = np.round(rng.exponential(1.0, (patients, 8)).cumsum(axis=1) + 0.01 * np.arange(8), 3)
    times[:, 0] = 0.0
    path = rng.normal(0, 0.5, (patients, 8))
    for visit in range(1, 8):
        kept = 0.7 ** (times[:, visit] - times[:, visit - 1])
        path[:, visit] = kept * path[:, visit - 1] + np.sqrt(1 - kept**2) * path[:, visit]
    x = rng.normal(size=path.shape)
    y = rng.poisson(np.exp(1.5 + 0.3 * x + path + rng.normal(0, 0.6, (patients, 1))))
    columns = {"id": np.arange(patients).repeat(8), "visit": np.tile(np.arange(8), patients)}
    return pd.DataFrame(columns | {"t": times.ravel(), "x": x.ravel(), "y": y.ravel()})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "mle"])
def test_counts_are_calibrated_on_held_out_rows(method):
    """A patient has one row held out, first, between or last, or else is new. So they are apart."""
    frame = visits(240, seed=0)
    kind = frame["id"] % 4
    held = frame[frame["visit"] == np.array([0, 3, 7, 5])[kind]]
    fitted = frame[kind != 3].drop(held.index, errors="ignore")
    options = {"time": "t", "group": "id", "spacing": "continuous", "family": "poisson"}
    model = bg.GEST("y ~ x + ar(1, by=id) + (1 | id)", fitted, **options)
    sampling = {"draws": 300, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    result = quietly(model.fit, **sampling) if method == "fit" else quietly(model.mle, "laplace")
    predicted = result.predict(held, random_seed=0)
    draws = predicted["y"].values.reshape(-1, len(held))
    y = held["y"].to_numpy()
    pit = (draws < y).mean(axis=0) + np.random.default_rng(0).random(len(y)) * (draws == y).mean(
        axis=0
    )
    assert stats.kstest(pit, "uniform").pvalue > 1e-3
    for each in range(4):
        scores = stats.norm.ppf(pit[each::4].clip(1e-3, 1 - 1e-3))
        assert 1e-3 < stats.chi2.cdf(np.sum(scores**2), len(scores)) < 1 - 1e-3
    # What a patient's other visits say must have been used.
    spreads = np.log(predicted["mu"]).std(["chain", "draw"]).values
    assert spreads[1::4].mean() < 0.7 * spreads[3::4].mean()


@pytest.mark.slow
def test_imputed_covariates_are_integrated_out_unless_given():
    n = 40
    frame = imputing.simulated(n)
    model = bg.GaussianSSM(imputing.FORMULA, frame, impute=imputing.IMPUTE)
    estimate = estimate_at(model, imputing.TRUTH)
    mean, cov = imputing.joint_normal(n + 2)
    values = np.r_[frame["x"], [np.nan] * 2, frame["y"], [np.nan] * 2]
    times = np.array([13, 25, 40, 41])
    wanted = imputing.conditional(mean, cov, values, n + 2 + times)
    assert_normal(estimate.predict({"time": times}, random_seed=0)["y"].values[0], *wanted)

    lasting = imputing.TRUTH["mu_x"] + imputing.TRUTH["mu_lag(x, 1)"]
    assert_allclose(estimate.contrast({"x": 3}, {"x": 2}).loc["difference"][:3], lasting)
    # With x and its lag set, nothing that was imputed is left in the fixed effects.
    given = estimate.predict({"time": [11, 12], "x": 2.0}, random_seed=0)["mu"][0, :, 1]
    weights = np.zeros(2 * n + 4)
    weights[[n + 2 + 12, 12, 11]] = 1, -imputing.TRUTH["mu_x"], -imputing.TRUTH["mu_lag(x, 1)"]
    noise = imputing.TRUTH["sigma"] ** 2 * (np.arange(2 * n + 4) == n + 2 + 12)
    with_rest = cov @ weights - noise
    joint = np.block([[cov, with_rest[:, None]], [with_rest, weights @ with_rest]])
    centres = np.r_[mean, weights @ mean + 2 * lasting]
    wanted = imputing.conditional(centres, joint, np.r_[values, np.nan], [2 * n + 4])
    assert_normal(given.values[:, None], *wanted)


@pytest.fixture(scope="module")
def stacked():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=60)})
    frame["y"] = np.exp(2 + 0.2 * frame["x"] + rng.normal(0, 0.3, 60))
    logged = {"mu_intercept": 2.0, "mu_x": 0.2, "sigma": 0.4}
    fits = {
        "log": fit_at(bg.GaussianSSM("log(y) ~ x", frame), logged, draws=2000),
        "flat": fit_at(
            bg.GaussianSSM("y ~ 1", frame), {"mu_intercept": 8.0, "sigma": 2.2}, draws=2000
        ),
    }
    return quietly(bg.stack, fits)


def test_an_ensemble_mixes_its_members_on_the_scale_of_the_column(stacked):
    weights = stacked.weights
    assert weights.min() > 0.1
    means = np.array([np.exp(2 + 0.2 * 1.5 + 0.08), 8.0])
    sds = np.array([means[0] * np.sqrt(np.expm1(0.16)), 2.2])
    mean = weights @ means
    rows = {"time": [5, 70], "x": 1.5}
    predicted = stacked.predict(rows, random_seed=0)
    assert list(predicted) == ["y", "expected"]
    assert_allclose(predicted["expected"].mean("draw"), mean, rtol=1e-3)
    table = stacked.predict_table(rows, random_seed=0, quantiles=[0.5])
    assert_allclose(table["mean"], mean, rtol=1e-3)
    assert_allclose(table["sd"], np.sqrt(weights @ (sds**2 + (means - mean) ** 2)), rtol=0.07)
    assert stacked.effect("x", 1.5)["mean"].item() == pytest.approx(mean, rel=1e-3)
    contrast = stacked.contrast({"x": 1.5}, {"x": 0})
    assert_allclose(contrast["probability_above"], weights["log"], atol=1e-3)
    assert len(stacked.plot("effect", x="x").axes) == 1


@pytest.mark.slow
def test_auto_predicts_as_it_forecasts_and_keeps_its_closed_days():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=112)
    frame = pd.DataFrame({"price": rng.normal(size=112)}, days)
    frame["y"] = rng.poisson(np.exp(4 - 0.2 * frame["price"])) * (days.day_of_week < 6)
    ensemble = quietly(bg.auto, "y ~ price", frame, random_seed=0, progressbar=False)
    rows = pd.DataFrame({"price": 0.5}, pd.date_range(days[-2], periods=9))
    predicted = ensemble.predict(rows, random_seed=0)["y"]
    assert ((predicted == 0).all(["chain", "draw"]) == (rows.index.day_of_week == 6)).all()
    assert (predicted % 1 == 0).all()
    table = ensemble.predict_table(rows, random_seed=0)[2:]
    forecast = ensemble.forecast_table(7, {"price": 0.5}, random_seed=0)
    assert_allclose(table["mean"], forecast["mean"], atol=0.1 * forecast["sd"].max())
    assert_allclose(table["sd"], forecast["sd"], rtol=0.1)
    ratio = ensemble.contrast({"price": 1}, {"price": 0}).loc["ratio"]
    assert abs(np.log(ratio["mean"]) + 0.2) < 0.06


def test_the_table_has_exact_quantiles_and_the_rows_in_their_order():
    frame = pd.DataFrame({"x": [0.0, 1, 2, 3], "n": [5, 6, 7, 8], "y": [1, 3, 4, 7]})
    model = bg.GEST("y ~ x", frame, family="binomial", trials="n")
    estimate = estimate_at(model, {"mu_intercept": -1.0, "mu_x": 0.5})
    rows = pd.DataFrame({"x": [2.0, 0.0, 1.0], "n": [100, 40, 7]}, [9, 1, 1])
    table = estimate.predict_table(rows, quantiles=[0.1, 0.9])
    binomial = stats.binom(rows["n"], stats.logistic.cdf(-1 + 0.5 * rows["x"]))
    assert list(table) == list(estimate.forecast_table(1, {"x": 0, "n": 1}, quantiles=[0.1, 0.9]))
    assert table["time"].tolist() == [9, 1, 1]
    wanted = [binomial.mean(), binomial.std(), binomial.ppf(0.1), binomial.ppf(0.9)]
    assert_allclose(table[["mean", "sd", "10%", "90%"]].T, wanted)


def test_lags_read_the_asked_rows_and_a_row_that_lacks_one_is_named():
    frame = pd.DataFrame({"x": [1.0, 2, 4, 8], "y": [0.0, 1, 3, 2]})
    model = bg.GaussianSSM("y ~ lag(x, 1)", frame)
    fit = fit_at(model, {"mu_intercept": 0.0, "mu_lag(x, 1)": 1.0, "sigma": 1.0}, draws=2)
    two_scenarios = {"time": [2, 3, 4, 5] * 2, "x": [10, 20, 30, 0, 50, 60, 70, 0]}
    assert_allclose(fit.predict(two_scenarios)["mu"][0, 0], [2, 10, 20, 30, 2, 50, 60, 70])
    with pytest.warns(bg.DataWarning, match="2 of the rows cannot be predicted.*`x` 1 back"):
        assert_allclose(fit.predict({"time": [0, 4, 7]})["mu"][0, 0], [np.nan, 8, np.nan])
    with pytest.raises(bg.DataError, match="The row at 7 reads `x` 1 back"):
        fit.predict({"time": [7]})
    with pytest.raises(bg.DataError, match="falls between two steps"):
        fit.predict({"time": [1.5]})


def test_a_growth_rate_is_undone_along_each_path():
    frame = pd.DataFrame({"y": [10.0, 11, 13, 12, 15]})
    model = bg.GaussianSSM("log(y / lag(y, 1)) ~ 1", frame)
    fit = fit_at(model, {"mu_intercept": 0.1, "sigma": 0.2}, draws=5)
    predicted = fit.predict({"time": [2, 5, 6]}, random_seed=0).isel(chain=0)
    levels = predicted["y"].values
    before = np.column_stack([np.full(5, 11), np.full(5, 15), levels[:, 1]])
    assert_allclose(levels, before * np.exp(predicted["log(y / lag(y, 1))"]))
    assert_allclose(predicted["expected"], before * np.exp(0.1 + 0.02))


def test_rows_after_the_last_response_are_forecast_through_every_step():
    frame = pd.DataFrame({"x": [0.0, 1, 0, 2, 1, 3], "y": [1.0, 2, 0, 4, np.nan, np.nan]})
    model = bg.GaussianSSM("y ~ 0 + lag(y, 1) + x", frame)
    estimate = estimate_at(model, {"mu_lag(y, 1)": 0.5, "mu_x": 1.0, "sigma": 1.0})
    draws = estimate.predict({"time": [4, 5, 6], "x": [1, 3, 0]}, random_seed=0)["y"].values[0]
    passing = np.tril(0.5 ** np.subtract.outer(np.arange(3), np.arange(3)))
    assert_normal(draws, passing @ [0.5 * 4 + 1, 3, 0], passing @ passing.T)
    with pytest.raises(bg.DataError, match=r"needs `x` at 6.*a row for every one"):
        estimate.predict({"time": [7], "x": 0})


@pytest.mark.parametrize(
    ("builder", "options", "params"),
    [
        (bg.GLARMA, {"family": "poisson", "ar": [1]}, {"mu_intercept": 1.5, "phi": [0.3]}),
        (bg.GammaBetaSSM, {"family": "poisson", "a0": 5.0, "b0": 1.0}, {"discount": 0.7}),
    ],
)
def test_a_recursion_forecasts_each_series_from_its_own_end(builder, options, params):
    y = np.random.default_rng(0).poisson(5, 16)
    frame = pd.DataFrame({"t": np.r_[:12, :4], "g": ["long"] * 12 + ["short"] * 4, "y": y})
    panel = estimate_at(builder("y ~ 1", frame, time="t", group="g", **options), params)
    rows = {"t": [7, 12, 5, 2, 4], "g": ["short", "long", "short", "new", "new"]}
    drawn = panel.predict(rows, random_seed=0)["y"].values[0]
    alone = builder("y ~ 1", frame[12:], time="t", **options)
    forecast = estimate_at(alone, params).forecast(4, random_seed=1)["y"].values[0]
    simulated = alone.simulate(params, draws=4000, random_seed=1)["y"].values.reshape(4000, -1)
    for ours, theirs in (
        (drawn[:, [2, 0]], forecast[:, [1, 3]]),
        (drawn[:, 3:], simulated[:, [0, 2]]),
    ):
        for weights in [0, 1], [1, 1], [1, -1]:
            assert stats.ks_2samp(ours @ weights, theirs @ weights).pvalue > 1e-4


def test_a_stored_ensemble_with_a_taper_predicts_with_it():
    ensemble = bg.load(Path(__file__).parents[2] / "saved" / "format_3" / "ensemble.nc")
    forecast = ensemble.forecast(130, random_seed=0)["flow"]
    years = forecast["time"].values[[10, -1]]
    predicted = ensemble.predict({"time": years}, random_seed=1)["flow"].values[0, :, -1]
    threshold = np.quantile(forecast[..., -1], 0.99)
    assert (predicted > threshold).mean() < 0.01 + 4 * np.sqrt(2 * 0.01 / len(predicted))
    assert predicted.max() < 10 * forecast.max()


def test_a_difference_needs_the_covariates_of_every_step_that_it_sums():
    frame = pd.DataFrame({"x": [0.0, 1, 0, 2], "y": [1.0, 2, 0, 4]})
    model = bg.GaussianSSM("I(y - lag(y, 1)) ~ 0 + x", frame)
    fit = fit_at(model, {"mu_x": 1.0, "sigma": 1e-6}, draws=2)
    assert_allclose(fit.predict({"time": [4, 5], "x": [10, 3]})["y"][0, 0], [14, 17], atol=1e-4)
    with pytest.raises(bg.DataError, match=r"needs `x` at 4.*a row for every one"):
        fit.predict({"time": 5, "x": 3})
    with pytest.raises(bg.DataError, match="later responses"):
        fit.predict({"time": [4, 5, 4, 5], "x": [0, 0, 1, 1]})
