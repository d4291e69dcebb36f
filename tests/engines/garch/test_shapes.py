"""Groups, replicates, censoring and weights in GarchSSM, against loops written from the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from tests.support.stated import estimate_at

VALUES = {
    "garch": {"omega": 0.2, "alpha": 0.15, "gamma": 0.1, "beta": 0.6},
    "egarch": {"omega": -0.1, "alpha": 0.3, "gamma": -0.1, "beta": 0.8},
    "aparch": {"omega": 0.2, "alpha": 0.15, "gamma": 0.3, "beta": 0.7, "power": 1.3},
}
LIMIT = -0.8


def simulated_rows():
    """Three series with replicates and weights. One starts late, and one lacks a time."""
    rng = np.random.default_rng(0)
    spans = {"a": range(12), "b": range(3, 12), "c": [*range(5), *range(6, 10)]}
    keys = [(t, g) for g, span in spans.items() for t in span for _ in range(rng.integers(1, 4))]
    frame = pd.DataFrame(keys, columns=["t", "g"])
    return frame.assign(y=rng.normal(size=len(frame)), w=rng.choice([0.5, 1, 2], len(frame)))


def by_hand(frame, variance, omega, alpha, gamma, beta, power=2.0):
    """Return the log-likelihood from a variance of 1, and each series' next standard deviation."""
    size = stats.chi(1).expect(lambda e: e**power) / 2
    expected_share = {
        "garch": alpha + gamma / 2,
        "egarch": 0.0,
        "aparch": alpha * size * ((1 + gamma) ** power + (1 - gamma) ** power),
    }[variance]
    news = {
        "garch": lambda z, sd: (alpha + gamma * (z < 0)) * z**2,
        "egarch": lambda z, sd: alpha * (abs(z / sd) - np.sqrt(2 / np.pi)) + gamma * z / sd,
        "aparch": lambda z, sd: alpha * (abs(z) - gamma * z) ** power,
    }[variance]

    def sd_of(g):
        return np.exp(g / 2) if variance == "egarch" else g ** (1 / power)

    total, following = 0.0, {}
    for label, series in frame.groupby("g"):
        first_share = min(expected_share, alpha) if variance == "aparch" else expected_share
        g = omega if variance == "egarch" else omega + first_share + beta
        for t in range(series["t"].min(), series["t"].max() + 1):
            y, w = series.loc[series["t"] == t, ["y", "w"]].to_numpy().T
            law = stats.norm(0.1, sd_of(g))
            total += w @ np.where(y <= LIMIT, law.logcdf(LIMIT), law.logpdf(y))
            each = news(np.maximum(y, LIMIT) - 0.1, sd_of(g))
            g = omega + beta * g + (np.average(each, weights=w) if len(y) else expected_share * g)
        following[label] = sd_of(g)
    return total, following


@pytest.mark.parametrize("variance", VALUES)
def test_every_shape_at_once_is_the_loop_by_hand(variance):
    frame = simulated_rows()
    shape = {"group": "g", "replicates": True, "censor_below": LIMIT, "weights": "w", "time": "t"}
    options = {"variance": variance, "asymmetric": True, "initial_variance": 1.0}
    model = bg.GarchSSM("y ~ 1", frame, **shape, **options)
    params = {"mu_intercept": 0.1, **VALUES[variance]}
    total, following = by_hand(frame, variance, **VALUES[variance])
    assert model.log_likelihood(params) == pytest.approx(total, abs=1e-7)
    ahead = estimate_at(model, params).forecast(1, draws=2)["volatility"]
    for label in "ab":
        assert_allclose(ahead.sel(group=label), following[label], rtol=1e-7)


def test_a_panel_of_one_has_the_defaults_of_its_series():
    frame = bg.datasets.load("dem_gbp")[:100].assign(g="a")
    alone, panel = (
        bg.GarchSSM("returns ~ 1", frame, initial_variance="backcast", **shape)
        for shape in ({}, {"group": "g"})
    )
    assert str(alone).splitlines()[1:] == str(panel).splitlines()[1:]


@pytest.mark.parametrize("variance", VALUES)
def test_a_series_is_simulated_at_once_as_a_panel_of_one_is_step_by_step(variance):
    frame = pd.DataFrame({"t": range(30), "y": np.sin(range(30)), "x": np.cos(range(30)), "g": "a"})
    options = {"variance": variance, "asymmetric": True, "in_mean": True, "variance_drivers": "x"}
    params = {"mu_intercept": 0.1, "mu_volatility": 0.3, "variance_x": 0.5, **VALUES[variance]}
    alone, panel = (
        bg.GarchSSM("y ~ 1", frame, time="t", **options, **shape).simulate(params, random_seed=0)
        for shape in ({}, {"group": "g"})
    )
    for name in ("y", "mu", "volatility"):
        assert_allclose(alone[name], panel[name].squeeze("group"), rtol=1e-10)


@pytest.mark.parametrize("first", [0.2, 4.0], ids=["first row exact", "first row censored"])
def test_with_a_level_the_likelihood_is_that_of_importance_sampling(first):
    y, w = np.array([first, -0.4, 0.3, 3.0, 1.0, 0.4]), np.array([1, 1, 0.5, 2, 1, 2])
    rng, count, limit = np.random.default_rng(0), 400_000, 2.0
    start = stats.t(2, 0.5, 2.0)
    level = start.rvs(count, random_state=rng)
    log_weights, variance = -start.logpdf(level), 0.3 / (1 - 0.4 - 0.3)
    for value, weight in zip(np.minimum(y, limit), w, strict=True):
        law = stats.norm(level, variance**0.5)
        log_weights += weight * (law.logsf(limit) if value == limit else law.logpdf(value))
        variance = 0.3 + 0.4 * (value - level) ** 2 + 0.3 * variance
        level = level + 0.5 * rng.standard_normal(count)
    model = bg.GarchSSM("y ~ rw()", {"y": y, "w": w}, weights="w", censor_above=limit)
    found = model.log_likelihood({"omega": 0.3, "alpha": 0.4, "beta": 0.3, "mu_rw_sd": 0.5})
    # The filter is refined until it is within a nat, and here is much nearer.
    assert found == pytest.approx(np.log(np.exp(log_weights).mean()), abs=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y + z ~ 1", {"weights": "w"}, "`weights` is for one response"),
        ("y ~ 1", {"spacing": "continuous"}, "no recursion over a part of a step"),
        ("y + z ~ 1", {"censor_above": 1.0}, "`censor_above` is for one response"),
        ("y ~ rw()", {"group": "g"}, "With `group`.*share the states of `rw"),
        ("y ~ ar()", {"replicates": True}, "With `replicates`.*share the states of `ar"),
        ("y ~ rw()", {"weights": "w", "likelihood": "filter"}, "Omar's filter.*`weights`"),
        (
            "y ~ rw()",
            {"censor_below": -1.0, "likelihood": "filter"},
            "Omar's filter.*`censor_below`",
        ),
    ],
)
def test_a_shape_that_cannot_be_taken_is_refused_with_its_reason(formula, options, words):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["y", "z"])
    with pytest.raises(bg.FormulaError, match=words):
        bg.GarchSSM(formula, frame.assign(w=2.0, g="a", t=range(30)), time="t", **options)
