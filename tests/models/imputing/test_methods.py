"""Every kind of engine answers every method of a fit, and finds the effect."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.signal import lfilter

import bayes_gest as bg
from bayes_gest.engines.latent import layer_paths
from tests.support.fits import quietly
from tests.support.stated import estimate_at

pytestmark = pytest.mark.slow

ROWS = 72
EFFECT = 0.5
CASES = {
    "counts with a level": (bg.GEST, "counts ~ rw() + x", {"family": "poisson"}),
    "a scale": (bg.GEST, "y ~ x + lag(y, 1)", {"sigma": "x"}),
    "GLARMA": (bg.GLARMA, "counts ~ x", {"family": "poisson", "ar": [1]}),
    "GARCH": (bg.GarchSSM, "y ~ x", {}),
    "gamma-beta": (bg.GammaBetaSSM, "counts ~ x", {"family": "poisson"}),
    "a panel": (bg.GaussianSSM, "y ~ x + (1 | g)", {"time": "t", "group": "g"}),
}


def simulated():
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -0.7], rng.normal(0, 0.7, ROWS))
    data = pd.DataFrame({"t": np.arange(ROWS) % 18, "g": np.arange(ROWS) // 18, "x": x})
    data["y"] = EFFECT * x + rng.normal(0, 0.3, ROWS)
    data["counts"] = rng.poisson(np.exp(2.5 + EFFECT * x))
    data.loc[[3, 17, 30, 31, 32, 50, 68, 70], "x"] = np.nan
    return data


@pytest.mark.parametrize("name", CASES)
def test_a_fit_answers_everything(name):
    builder, formula, options = CASES[name]
    data = simulated()
    is_later = data["t"] >= 16 if "group" in options else data.index >= ROWS - 3
    columns = [column for column in data if "group" in options or column not in "tg"]
    impute = {"x": "ar(1, by=g)" if "group" in options else "ar(1)"}
    model = builder(formula, data.loc[~is_later, columns], impute=impute, **options)
    fit = quietly(model.fit, 150, chains=1, cores=1, random_seed=1, progressbar=False)
    effect = fit.summary().loc["mu_x"]
    assert abs(abs(effect["mean"]) - EFFECT) < 4 * effect["sd"] < 0.5

    states = fit.states()["x"]
    assert (states.std("draw") > 1e-9).sum() == data.loc[~is_later, "x"].isna().sum()
    assert fit.waic().n_data_points == len(model.engine.observations.rows)
    assert 0.6 < fit.residuals().std() < 1.4
    pyplot.close(fit.plot())
    response = formula.split()[0]
    unknown, given = (fit.forecast(2, x, random_seed=1) for x in (None, {"x": 0.0}))
    assert (given["x"] == 0).all()
    assert (unknown[response].std("draw") > given[response].std("draw")).all()
    assert np.isfinite(fit.forecast_table(2)["mean"]).all()
    updated = quietly(fit.update, data.loc[is_later, columns])
    assert (updated.states()["x"].std("draw") > 1e-9).sum() == data["x"].isna().sum()


@pytest.mark.parametrize("name", ["GLARMA", "counts with a level"])
def test_an_estimate_finds_the_effect(name):
    builder, formula, options = CASES[name]
    model = builder(formula, simulated(), impute={"x": "ar(1)"}, priors={"x_sigma": 0}, **options)
    estimate = quietly(model.mle)
    effect = estimate.summary().loc["mu_x"]
    assert abs(effect["estimate"] - EFFECT) < 4 * effect["se"] < 0.3
    assert np.isfinite(estimate.aic)
    assert (estimate.states()["x_se"] > 0).sum() == 8


def test_a_backtest_scores_every_origin():
    model = bg.GaussianSSM("y ~ x", simulated(), impute={"x": "ar(1)"})
    result = quietly(bg.backtest, model, ROWS - 5, 2, draws=150, chains=1, random_seed=1)
    assert np.isfinite(result.summary()["log_score"]).all()


def test_an_estimated_panel_of_counts_forecasts_from_a_few_chains(monkeypatch):
    chains = []
    sample_shocks = layer_paths.sample_shocks
    monkeypatch.setattr(
        layer_paths, "sample_shocks", lambda *x: chains.append(x) or sample_shocks(*x)
    )
    options = {"family": "poisson", "time": "t", "group": "g", "impute": {"x": "1"}}
    model = bg.GEST("counts ~ x + (1 | g)", simulated(), **options)
    params = {"mu_intercept": 2.5, "mu_x": EFFECT, "mu_g_sd": 0.05}
    estimate = estimate_at(model, params | {"x_intercept": 0.0, "x_sigma": 1.0})
    means = estimate.forecast_table(1, {"x": 0.0}, 1)["mean"]
    np.testing.assert_allclose(means, np.exp(2.5), rtol=0.15)
    assert len(chains) == 16
