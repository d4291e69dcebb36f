import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.workflows.exceedances import Ranks, exceedance_table

OPTIONS = {"draws": 1000, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}


def kupiec(hits, level):
    count, n = hits.sum(), len(hits)
    return 2 * (stats.binom.logpmf(count, n, count / n) - stats.binom.logpmf(count, n, level))


def independence(before, after):
    table = pd.crosstab(before, after)
    return stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic


def table_of(draws, outcomes, level, sides=0):
    sides = np.broadcast_to(sides, len(outcomes))
    ranks = [Ranks.of(*own, t) for t, own in enumerate(zip(draws, outcomes, sides, strict=True))]
    return exceedance_table(pd.DataFrame({"horizon": [1] * len(ranks)}), ranks, level).loc[1]


def test_two_series_with_gaps_have_the_textbook_tests_at_each_horizon():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["a", "b"])
    frame.loc[[20, 31], "a"] = np.nan
    priors = {"mu_intercept": 0.0, "sigma": 1.0, "sigma_corr": 0.0}
    result = bg.backtest(bg.GaussianSSM("a + b ~ 1", frame, priors=priors), 10, 2, **OPTIONS)
    found = result.exceedances(0.5)
    for (name, horizon), rows in result.forecasts.groupby(["series", "horizon"]):
        rows = rows.dropna().set_index("origin")
        hits, row = rows["observed"] < rows["50%"], found.loc[name, horizon]
        sets = [hits[hits.index % horizon == k] for k in range(horizon)]
        rates = np.array([kupiec(own, 0.5) for own in sets])
        pairs = [pd.concat([x, x.set_axis(x.index - horizon)], axis=1).dropna() for x in sets]
        runs = np.array([independence(own[0], own[1]) for own in pairs])
        assert (row["n"], row["count"], row["expected"]) == (len(hits), hits.sum(), len(hits) / 2)
        for test, ratios, degrees in [
            ("kupiec", rates, 1),
            ("independence", runs, 1),
            ("christoffersen", rates + runs, 2),
        ]:
            assert_allclose(row[test], ratios.max(), atol=1e-9)
            p_value = min(horizon * stats.chi2.sf(ratios.max(), degrees), 1)
            assert_allclose(row[f"{test}_p_value"], p_value, atol=1e-4)


def test_counts_are_tested_at_the_chance_of_falling_strictly_below():
    rng = np.random.default_rng(1)
    means = rng.uniform(3, 8, 400)
    draws = stats.poisson.ppf((np.arange(1000) + 0.5) / 1000, means[:, None])
    outcomes, quantiles = rng.poisson(means), stats.poisson.ppf(0.13, means)
    chances, row = stats.poisson.cdf(quantiles - 1, means), table_of(draws, outcomes, 0.13)
    hits = outcomes < quantiles
    peer = sm.GLM(hits, np.ones(400), sm.families.Binomial(), np.log(chances / (1 - chances)))
    assert row["count"] == hits.sum()
    assert row["expected"] == pytest.approx(chances.sum(), abs=400 / 2000)
    assert row["kupiec"] == pytest.approx(2 * (peer.fit().llf - peer.loglike([0.0])), abs=0.05)
    assert kupiec(hits, 0.13) > stats.chi2.isf(0.05, 1) > row["kupiec"]


def test_each_group_of_a_panel_has_its_own_row():
    frame = pd.DataFrame({"t": np.tile(np.arange(12), 2), "g": np.repeat(["low", "high"], 12)})
    frame["y"] = np.where(frame["g"] == "low", -5.0, 5.0) + np.sin(frame["t"])
    priors = {"mu_intercept": 0.0, "sigma": 1.0}
    model = bg.GaussianSSM("y ~ 1", frame, time="t", group="g", priors=priors)
    found = bg.backtest(model, 8, **OPTIONS).exceedances(0.037)
    assert found["count"].to_dict() == {("low", 1): 4, ("high", 1): 0}
    assert found.loc[("low", 1), "kupiec"] == pytest.approx(-8 * np.log(0.037))


def test_a_censored_outcome_counts_as_its_probability_of_lying_below():
    draws = np.tile(np.arange(1000.0), (4, 1))
    row = table_of(draws, [49.5, 499.5, 49.5, 499.5], 0.1, [-1, 1, 1, -1])
    assert row["n"] == 4
    assert row["count"] == pytest.approx(1 + 0 + 0.05 / 0.95 + 0.1 / 0.5)


def test_censoring_above_the_quantile_leaves_the_binomial_test_of_the_censored_share():
    draws = np.tile(np.arange(1000.0), (200, 1))
    is_censored = np.arange(200) < 80
    row = table_of(draws, np.where(is_censored, 299.5, 700.5), 0.1, -1.0 * is_censored)
    assert row["kupiec"] == pytest.approx(kupiec(is_censored, 0.3))


def test_a_level_beyond_the_draws_is_still_met_on_average():
    draws = np.tile(np.arange(99.0), (100, 1))
    row = table_of(draws, np.arange(100) - 0.5, 0.001)  # one outcome in each space between draws
    assert row["count"] == pytest.approx(0.1) and row["expected"] == pytest.approx(0.1)
    draws = draws[:3]
    for level in 0, 1, 5, "0.01", True, np.nan:
        with pytest.raises(ValueError, match="`level` must be a probability"):
            table_of(draws, [5.0, 6.0, 7.0], level)
