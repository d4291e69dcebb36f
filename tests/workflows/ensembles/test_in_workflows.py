from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.workflows.ensembles import automatic

Y = 20 + np.random.default_rng(0).normal(size=24)


def build(frame):
    return bg.auto("y", frame)


def many(frames, build=build, **options):
    with ThreadPoolExecutor(1) as executor:
        return bg.fit_many(build, frames, executor, random_seed=1, progressbar=False, **options)


def test_a_later_value_reaches_no_earlier_forecast_not_even_through_the_choice_of_candidates():
    low = Y - 17
    first, second = (
        bg.backtest(bg.auto("y", y, progressbar=False), 22, random_seed=0, progressbar=False)
        for y in (low, np.r_[low[:22], -0.1, 3.0])
    )
    left, right = (result.forecasts.loc[:, :"97.5%"] for result in (first, second))
    assert left[:1].equals(right[:1]) and not left[1:].equals(right[1:])
    assert np.isfinite(second.forecasts["log_score"]).all()
    # Near the middle, the mixture is close to the normal with its mean and sd.
    row = first.forecasts.iloc[0]
    normal = -0.5 * ((low[22] - row["mean"]) / row["sd"]) ** 2 - np.log(row["sd"] * 2.5066)
    assert row["log_score"] == pytest.approx(normal, abs=0.3)


def test_impact_finds_a_planted_step():
    ensemble = bg.auto("y", Y + 10 * (np.arange(24) >= 20), progressbar=False)
    result = bg.impact(ensemble, 20, random_seed=0)
    row = result.summary().loc["average"]
    assert 5 < row["lower"] < 10 < row["upper"] < 15
    assert result.fit.forecast_table(1)["time"].item() == 20 and "y" in str(result)


def test_many_automatic_ensembles_resume_and_forecast_in_one_frame(tmp_path, monkeypatch):
    frames = {"a": pd.DataFrame({"y": -Y}), "b": pd.DataFrame({"y": -Y[:12]}), "c": {"y": [1.0]}}
    with pytest.warns(bg.BayesGestWarning, match="For `c`.*1 usable observation"):
        fits = many(frames, directory=tmp_path)
    table = fits.forecast_table(2, random_seed=0, quantiles=[0.5])
    assert list(table) == ["name", "time", "series", "mean", "sd", "50%"]
    assert table[["name", "time"]].values.tolist() == [["a", 24], ["a", 25], ["b", 12], ["b", 13]]
    assert many({"b": frames["b"]})["b"].weights.equals(fits["b"].weights)

    def refuse(*arguments):
        raise RuntimeError("fitted again")

    monkeypatch.setattr(automatic, "fit_candidate", refuse)
    del frames["c"]
    resumed = many(frames, lambda frame: bg.auto("y", frame), directory=tmp_path)
    assert resumed.forecast_table(2, random_seed=0, quantiles=[0.5]).equals(table)
    for changed, other in [
        ({"a": frames["a"] + 1}, build),
        ({"a": frames["a"]}, lambda frame: bg.auto("y", frame, period=4)),
        ({"a": frames["a"]}, lambda frame: bg.auto("y", frame, random_seed=3)),
    ]:
        with pytest.warns(bg.BayesGestWarning, match="fitted again"):
            many(changed, other, directory=tmp_path)


def test_each_series_is_forecast_with_its_own_covariates():
    frame, priors = pd.DataFrame({"y": Y, "x": Y[::-1]}), {"mu_intercept": 0, "mu_x": 1}

    def fixed(frame):
        return bg.GaussianSSM("y ~ x", frame, priors=priors | {"sigma": 1e-6})

    fits = many({"a": frame, "b": frame}, fixed, draws=10, chains=1)
    future = pd.DataFrame({"name": ["b", "a"], "x": [7.0, 3.0]}, [24, 24])
    assert fits.forecast_table(1, future.groupby("name"))["mean"].round(3).tolist() == [3, 7]
    assert fits.forecast_table(1, {"x": 5})["mean"].round(3).tolist() == [5, 5]
    with pytest.raises(bg.DataError, match="`b` cannot be forecast.*`x`"):
        fits.forecast_table(1, {"a": {"x": 1}})
