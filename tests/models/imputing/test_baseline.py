"""After a baseline, no missing value is imputed from the rows after the one that is judged."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayes_gest as bg
from tests.support import imputing
from tests.support.imputing import FORMULA, IMPUTE, TRUTH, conditional, joint_normal
from tests.support.stated import estimate_at

BASELINE = 29
DATA = imputing.simulated(50, missing=(5, 28, 29, 33, 34, 41))


def standing(model, params):
    """Return an estimate at some parameters, whose every refit stands there too."""
    estimate = estimate_at(model, params)
    estimate.source.refitted = lambda table: standing(model.on(table), params).source
    estimate.source.rebuilt = lambda table: standing(model.rebuilt(table), params).source
    return estimate


def every_row(data, params=TRUTH, builder=bg.GaussianSSM, **options):
    model = builder(FORMULA, data, impute=IMPUTE, **options)
    return standing(model, params).anomalies(baseline=BASELINE, every=True)


@pytest.mark.parametrize("sigma", [0.5, 0.05])
def test_a_row_is_given_the_baselines_covariate_and_the_earlier_responses(sigma):
    """With little noise, a missing value moves its response by tens of standard deviations."""
    params = TRUTH | {"sigma": sigma, "mu_ar_sd": sigma}
    n = len(DATA)
    mean, cov = joint_normal(n, params)
    x, y = np.random.default_rng(0).multivariate_normal(mean, cov).reshape(2, n)
    x[DATA["x"].isna()] = np.nan
    y[0] = np.nan
    table = every_row(pd.DataFrame({"x": x, "y": y}), params)

    # The later values that are given still have their effects, but say nothing of the others.
    is_given_later = (np.arange(n) > BASELINE) & ~np.isnan(x)
    effects = params["mu_x"] * np.eye(n) + params["mu_lag(x, 1)"] * np.eye(n, k=-1)
    removal = np.eye(2 * n)
    removal[n:, :n] = -effects * is_given_later
    values = np.r_[
        np.where(is_given_later, np.nan, x), y - effects @ np.where(is_given_later, x, 0)
    ]
    for time in range(BASELINE + 1, n):
        known = np.where(np.arange(2 * n) < n + time, values, np.nan)
        centre, variance = conditional(removal @ mean, removal @ cov @ removal.T, known, [n + time])
        tail = norm.sf(abs(values[n + time] - centre[0]) / np.sqrt(variance[0, 0]))
        assert table.tail_probability[time] == pytest.approx(tail)


@pytest.mark.slow
def test_later_rows_leave_counts_that_read_the_baselines_missing_values_as_they_were():
    data = DATA.assign(y=np.round(np.exp(DATA["y"] / 2)))
    params = {k: x / 2 if k.startswith("mu") else x for k, x in TRUTH.items() if k != "sigma"}
    options = {"params": params, "builder": bg.GEST, "family": "poisson"}
    data.loc[[33, 34, 35, 41, 42], "y"] = np.nan
    whole = every_row(data, **options)
    for end in (30, 34):
        earlier = every_row(data.loc[:end], **options)
        pd.testing.assert_frame_equal(whole.loc[:end], earlier, rtol=1e-7)


@pytest.mark.parametrize("hidden", [[], [33, 34]], ids=["at its time", "by a lag"])
def test_a_count_that_reads_a_value_missing_after_the_baseline_is_refused(hidden):
    data = DATA.assign(y=np.round(np.exp(DATA["y"] / 2)))
    data.loc[hidden, "y"] = np.nan
    engine = bg.GEST(FORMULA, data, family="poisson", impute=IMPUTE).engine
    with pytest.raises(bg.DataError, match=f"`x` is missing at {34 if hidden else 33}, after"):
        engine.check_baseline(BASELINE + 1)


def test_a_series_value_that_is_first_given_after_the_baseline_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.repeat(range(10), 5), "g": list("abcde") * 10})
    data = data.assign(age=np.tile(rng.normal(size=5), 10), y=rng.normal(size=50))
    data.loc[(data["g"] == "b") & (data["t"] < 8), "age"] = np.nan
    engine = bg.GaussianSSM("y ~ age", data, time="t", group="g", impute={"age": "1"}).engine
    with pytest.raises(bg.DataError, match="first given at 8 in `g` b, after the baseline"):
        engine.check_baseline(30)
    engine.check_baseline(45)
