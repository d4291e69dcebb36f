import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from tests.support.fits import fit_of
from tests.support.markov import at

# Four Monte Carlo errors of the 1% shortfall of a standard normal, from 40,000 draws.
TOLERANCE = 4 * 0.023


def test_a_normal_sum_has_its_closed_form_in_both_tails():
    model = bg.GaussianSSM("y ~ 1", {"y": [0.0, 1.0, -1.0]})
    table = at(model, {"mu_intercept": 0.5, "sigma": 2.0}).risk([0.01, 0.05, 0.99], steps=4)
    z = stats.norm.ppf([0.01, 0.05, 0.99])
    assert list(table.index) == [0.01, 0.05, 0.99]
    assert_allclose((table["value_at_risk"] - 2) / 4, z)
    beyond = np.sign(z) * stats.norm.pdf(z) / [0.01, 0.05, 0.01]
    assert_allclose((table["expected_shortfall"] - 2) / 4, beyond, rtol=1e-4)


def test_a_count_has_a_whole_limit_and_a_shortfall_that_splits_its_edge():
    model = bg.GEST("y ~ 1", {"y": [0, 1, 5]}, family="poisson")
    row = at(model, {"mu_intercept": np.log(3)}).risk(0.95).iloc[0]
    tail = stats.poisson.ppf(np.linspace(0.95, 1, 100_001)[:-1] + 2.5e-7, 3)
    assert row["value_at_risk"] == 6
    assert row["expected_shortfall"] == pytest.approx(tail.mean(), abs=1e-3)


def test_several_series_and_groups_have_rows_of_their_own():
    table = fit_of("multivariate").risk(data={"x": 0.0})
    assert list(table.index) == [(y, level) for y in "yz" for level in (0.01, 0.05)]
    assert table.equals(fit_of("multivariate").risk(data={"x": 0.0}))
    frame = pd.DataFrame(
        {"t": [0, 1, 0, 1], "g": list("aabb"), "x": [0, 0, 1, 1], "y": [0, 1, 2, 4]}
    )
    model = bg.GaussianSSM("y ~ x", frame, time="t", group="g")
    table = at(model, {"mu_intercept": 0, "mu_x": 10, "sigma": 1}).risk(0.5, steps=2)
    assert_allclose(table["value_at_risk"].loc[["a", "b"]], [0, 20], atol=TOLERANCE)


PRICES = {"y": [4.0, 5.0, 3.0, 6.0]}


@pytest.mark.parametrize(
    ("response", "undo"), [("log(y)", np.exp), ("sqrt(y)", np.square), ("I(1 / y)", np.reciprocal)]
)
def test_a_transformed_response_has_the_risk_of_its_columns_total(response, undo):
    estimate = at(bg.GaussianSSM(f"{response} ~ 1", PRICES), {"mu_intercept": 2.0, "sigma": 0.2})
    one = np.sort(undo(stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, 2.0, 0.2)))
    expected = [[one[5000], one[:5000].mean()], [one[-5000], one[-5000:].mean()]]
    assert_allclose(estimate.risk([0.05, 0.95]), expected, rtol=1e-4)

    totals = np.sort(undo(np.random.default_rng(0).normal(2.0, 0.2, (400_000, 3))).sum(axis=1))
    expected = [totals[20_000], totals[:20_000].mean()]
    assert_allclose(estimate.risk(0.05, 3).iloc[0], expected, atol=TOLERANCE * totals.std())


@pytest.mark.parametrize("response", ["I(log(y) - log(lag(y)))", "log(y / lag(y))", "I(-100 * y)"])
def test_a_change_or_a_rescaling_is_summed_as_it_is_written(response):
    estimate = at(bg.GaussianSSM(f"{response} ~ 1", PRICES), {"mu_intercept": 0.1, "sigma": 0.2})
    assert estimate.risk(0.05, 4).iloc[0, 0] == pytest.approx(stats.norm.ppf(0.05, 0.4, 0.4))


@pytest.mark.parametrize("steps", [1, 2])
def test_a_shortfall_that_a_few_values_decide_is_nan(steps):
    estimate = at(bg.GaussianSSM("log(y) ~ 1", PRICES), {"mu_intercept": 0.0, "sigma": 5.0})
    table = estimate.risk([0.05, 0.95], steps)
    assert table.isna().to_numpy().tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize("levels", [0.0, 1, "low", [], 1e-6])
def test_bad_levels_are_named(levels):
    with pytest.raises(ValueError, match="`levels`"):
        fit_of("gaussian").risk(levels, data={"x": 0.0})


def test_many_draws_of_a_long_recursion_forecast_as_each_would_alone():
    """The less persistent draws forget their start within the last rows, and the others do not."""
    returns = bg.datasets.load("dem_gbp")["returns"].to_numpy()[:1200]
    engine = bg.GarchSSM("y ~ 1", {"y": returns}).engine
    betas = np.linspace(0.5, 0.9985, 1500)
    truth = {"mu_intercept": 0.0, "omega": 0.001, "alpha": 0.001, "beta": 0.5}
    values = engine.parameters.complete(truth)
    draws = {name: np.repeat(value[None], len(betas), axis=0) for name, value in values.items()}
    draws["beta"] = betas.reshape(draws["beta"].shape)
    variances = 0.001 / (1 - 0.001 - betas)
    for value in returns:
        variances = 0.001 + 0.001 * value**2 + betas * variances
    future = bg.GarchSSM("y ~ 1", {"y": np.r_[returns, np.nan]}).engine.observations.table
    volatility = engine.forecast(draws, future, np.random.default_rng(0))[1]["volatility"]
    np.testing.assert_allclose(volatility[:, 0] ** 2, variances, rtol=1e-8)
