"""Forecasts and replicates of a transformed response hold the column too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import bayes_gest as bg
from tests.support.stated import fit_at

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.uniform(0.4, 0.6, 20), "z": RNG.normal(size=20)})
DATA.loc[5, "y"] = np.nan


def fitted(left, data=DATA, sigma=1e-3):
    return fit_at(bg.GaussianSSM(f"{left} ~ rw()", data), {"mu_rw_sd": sigma, "sigma": sigma}, 20)


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("log(y)", np.exp),
        ("log1p(y)", np.expm1),
        ("log_expm1(y / 2)", lambda v: 2 * np.log(1 + np.exp(v))),
        ("sqrt(y)", np.square),
        ("asinh(y / 2)", lambda v: 2 * np.sinh(v)),
        ("I(y ** 2)", np.sqrt),
        ("I(1 / y)", np.reciprocal),
        ("I(10 ** y)", np.log10),
        ("I((y ** 0.25 - 1) / 0.25)", lambda v: (1 + v / 4) ** 4),
        ("log(y / (1 - y))", expit),
        ("I(log(y) - log(1 - y))", expit),
    ],
)
def test_the_column_is_the_inverse_of_the_response(left, inverse):
    fit = fitted(left)
    (name,), tree = fit.model.engine.observations.names, fit.posterior_predictive()
    forecast = fit.forecast(3)
    assert_allclose(forecast["y"], inverse(forecast[name]))
    table = fit.forecast_table(3).set_index("series")
    assert table.index.tolist() == [name] * 3 + ["y"] * 3
    quantiles = table.loc[:, "2.5%":]
    assert_allclose(quantiles.loc["y"], np.sort(inverse(quantiles.loc[name].to_numpy())))
    for group in tree.observed_data, tree.posterior_predictive, tree.predictions:
        assert_allclose(group["y"], inverse(group[name.replace("/", "_")]))
    assert_array_equal(tree.observed_data["y"], DATA["y"].dropna())


def test_growth_rates_are_summed_along_each_path():
    fit = fitted("I(log(y) - log(lag(y, 1)))")
    (name,), forecast = fit.model.engine.observations.names, fit.forecast(4)
    assert_allclose(forecast["y"], DATA["y"].iloc[-1] * np.exp(forecast[name].cumsum("time")))
    again = fit.posterior_predictive().posterior_predictive
    assert_allclose(
        again["y"], DATA["y"][again["time"] - 1].to_numpy() * np.exp(again[name].values)
    )


def test_a_negative_root_stands_for_zero():
    forecast = fitted("sqrt(y)", sigma=2.0).forecast(5, random_seed=0)
    assert (forecast["sqrt(y)"] < 0).any()
    assert_allclose(forecast["y"], forecast["sqrt(y)"].clip(min=0) ** 2)


@pytest.mark.parametrize("left", ["abs(z)", "I(z ** 2)", "sin(z)", "I(z / y)"])
def test_a_column_that_does_not_follow_from_the_response_is_left_out(left):
    assert not {"y", "z"} & set(fitted(left).forecast(2))


def test_the_column_gives_way_to_a_path_of_its_name():
    forecast = fitted("log(mu)", DATA.rename(columns={"y": "mu"})).forecast(2)
    assert_allclose(forecast["mu"], forecast["mu_rw"])
    assert_allclose(forecast["mu_"], np.exp(forecast["log(mu)"]))
