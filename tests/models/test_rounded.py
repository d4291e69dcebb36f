"""Rounded responses under a moving scale."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg

PARAMS = {"mu_intercept": 10.2, "sigma_intercept": -0.5, "sigma_x": 1.0}


def coarse(n=120):
    """Simulate whole numbers, whose noise is from a thirtieth of a step to ten steps."""
    x = np.linspace(-3, 3, n)
    noise = np.exp(x - 0.5) * np.random.default_rng(0).normal(size=n)
    return pd.DataFrame({"y": np.round(10.2 + noise), "x": x})


def law(data):
    return stats.norm(10.2, np.exp(data["x"] - 0.5))


def test_a_rounded_value_has_the_probability_of_its_interval_over_its_width():
    data = coarse()
    chances = law(data).cdf(data["y"] + 0.5) - law(data).cdf(data["y"] - 0.5)
    model = bg.GEST("y ~ 1", data, sigma="x")
    assert "rounded: 120 values stand for intervals of width 1" in str(model)
    assert_allclose(model.log_likelihood(PARAMS), np.log(chances).sum(), atol=1e-4)
    fifths = bg.GEST("y ~ 1", data.assign(y=5 * data["y"]), sigma="x")
    params = PARAMS | {"mu_intercept": 51.0, "sigma_intercept": np.log(5) - 0.5}
    assert_allclose(fifths.log_likelihood(params), np.log(chances / 5).sum(), atol=1e-4)


def test_the_resolution_can_be_stated():
    data = coarse()
    exact = bg.GEST("y ~ 1", data, sigma="x", resolution=0)
    assert_allclose(exact.log_likelihood(PARAMS), law(data).logpdf(data["y"]).sum())
    chances = stats.norm(10, 3).cdf(data["y"] + 1) - stats.norm(10, 3).cdf(data["y"] - 1)
    found = bg.GEST("y ~ 1", data, resolution=2).log_likelihood({"mu_intercept": 10, "sigma": 3})
    assert_allclose(found, np.log(chances / 2).sum(), atol=1e-4)


def test_values_stay_exact_under_a_constant_scale_or_with_few_ties():
    assert "rounded" not in str(bg.GEST("y ~ rw()", coarse()))
    assert "rounded" not in str(bg.GEST("flow ~ rw()", bg.datasets.load("nile"), sigma="rw()"))
    returns = {"returns": bg.datasets.load("sp500")["returns"].to_numpy()}
    assert "rounded" not in str(bg.GEST("returns ~ 1", returns, sigma="ar(1)"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"resolution": -1}, "the step in which the response was recorded"),
        ("y ~ 1", {"resolution": "x"}, "the step in which the response was recorded"),
        ("y ~ 1", {"resolution": 1, "family": "poisson"}, "its own probability"),
        ("abs(y - 10) ~ 1", {"resolution": 1}, "rises or falls with its column"),
    ],
)
def test_a_resolution_that_cannot_apply_is_refused(formula, options, message):
    with pytest.raises(bg.FormulaError, match=message):
        bg.GEST(formula, coarse(60), **options)


@pytest.mark.parametrize("limit", [12.3, 12.5, 13])
def test_weights_censoring_and_gaps_keep_their_meaning(limit):
    """Each of these limits hides the recorded values from 13 up, which stand for 12.5 or more."""
    data = coarse().assign(w=np.resize([1.0, 2.5, 0.0], 120))
    data.loc[40, "y"] = np.nan
    y, known = data["y"], law(data)
    chances = np.where(y >= 12.5, known.sf(12.5), known.cdf(y + 0.5) - known.cdf(y - 0.5))
    model = bg.GEST("y ~ 1", data, sigma="x", weights="w", censor_above=limit)
    assert_allclose(model.log_likelihood(PARAMS), np.nansum(data["w"] * np.log(chances)), atol=1e-4)


def test_a_point_mass_stays_exact():
    data = coarse().head(80)
    data.loc[::7, "y"] = 0.0
    model = bg.GEST("y ~ 1", data, family="zero_adjusted_gamma", sigma="x")
    sigma = np.exp(data["x"] - 2.5)
    known = stats.gamma(sigma**-2, 0, 10 * sigma**2)
    positive = 0.8 * (known.cdf(data["y"] + 0.5) - known.cdf(data["y"] - 0.5))
    params = {"mu_intercept": np.log(10), "sigma_intercept": -2.5, "sigma_x": 1.0, "nu": 0.2}
    expected = np.log(np.where(data["y"] > 0, positive, 0.2)).sum()
    assert_allclose(model.log_likelihood(params), expected, atol=1e-4)


def test_a_transformed_response_is_rounded_on_its_columns_scale():
    data = coarse().head(80)
    params = {"mu_intercept": 2.3, "sigma_intercept": -2.5, "sigma_x": 1.0}
    known = stats.lognorm(np.exp(data["x"] - 2.5), 0, np.exp(2.3))
    expected = np.log(known.cdf(data["y"] + 0.5) - known.cdf(data["y"] - 0.5)).sum()
    found = bg.GEST("log(y) ~ 1", data, sigma="x").log_likelihood(params)
    assert_allclose(found - np.log(data["y"]).sum(), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The likelihood is flat in `sigma`")
def test_a_run_of_equal_rounded_values_is_a_regime_with_the_least_noise():
    stuck = bg.datasets.load("nile").astype(float)
    stuck.iloc[40:55] = 900.0
    model = bg.RegimeSSM("flow ~ 1", stuck, switching=["mu_intercept", "sigma"], breaks=[40, 55])
    sigma = model.mle().params["sigma"]
    # At this standard deviation a normal's greatest density is that of a whole interval, 1.
    assert_allclose(sigma[1], 1 / np.sqrt(2 * np.pi), rtol=1e-3)
    assert_allclose(sigma[0], stuck["flow"].iloc[:40].std(ddof=0), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The likelihood is flat in `sigma`")
def test_a_markov_regime_of_equal_rounded_values_has_the_least_noise():
    sd = np.repeat([2.0, 0.1, 2.0, 0.1], 50)
    y = np.round(sd * np.random.default_rng(0).normal(size=200))
    sigma = bg.MarkovSSM("y ~ 1", {"y": y}, switching=["sigma"]).mle().params["sigma"]
    assert_allclose(sigma, [1 / np.sqrt(2 * np.pi), y[sd > 1].std()], rtol=0.05)


def test_residuals_are_randomised_over_the_intervals():
    data = coarse(600)
    estimate = bg.GEST("y ~ 1", data, sigma="x", priors=PARAMS).mle()
    shares = stats.norm.cdf(np.ravel(estimate.residuals()))
    assert np.all(shares > law(data).cdf(data["y"] - 0.5) - 1e-9)
    assert np.all(shares < law(data).cdf(data["y"] + 0.5) + 1e-9)
    assert stats.kstest(shares[:200], "uniform").pvalue > 0.001  # where nearly every value is 10


def test_the_resolution_is_kept_for_later_rows_and_in_a_saved_fit(tmp_path):
    data = coarse()
    data.loc[100:, "y"] += np.linspace(0.01, 0.3, 20)  # values that would hide the step
    priors = {"mu_intercept": 10.2, "sigma_x": 1.0}
    fit = bg.GEST("y ~ 1", data.head(100), sigma="x", priors=priors).fit(
        method="laplace", draws=200, random_seed=0, progressbar=False
    )
    fit.update(data.tail(20)).save(tmp_path / "fit.nc")
    chances = law(data).cdf(data["y"] + 0.5) - law(data).cdf(data["y"] - 0.5)
    found = bg.load(tmp_path / "fit.nc").model.log_likelihood(PARAMS)
    assert_allclose(found, np.log(chances).sum(), atol=1e-4)


def test_each_series_of_a_panel_is_rounded():
    data = coarse().assign(g=np.resize(["a", "b"], 120), t=np.arange(120) // 2)
    chances = law(data).cdf(data["y"] + 0.5) - law(data).cdf(data["y"] - 0.5)
    model = bg.GEST("y ~ 1", data, sigma="x", group="g", time="t")
    assert_allclose(model.log_likelihood(PARAMS), np.log(chances).sum(), atol=1e-4)


def test_a_value_too_common_for_its_resolution_is_named():
    returns = np.random.default_rng(0).normal(size=300).round(2)
    returns[::5] = 0.0
    model = bg.GEST("y ~ 1", {"y": returns}, sigma="ar(1)")
    with pytest.warns(bg.DataWarning, match="too often for values .* in steps of 0.01"):
        model.engine.check_estimable()
