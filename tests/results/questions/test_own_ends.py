"""A recursion is forecast from each series' own last response."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from tests.support.stated import estimate_at

GLARMA = bg.GLARMA, {"family": "poisson", "ar": [1]}, {"mu_intercept": 1.5, "phi": [0.4]}
GARCH = bg.GarchSSM, {}, {"mu_intercept": 4.0, "omega": 0.5, "alpha": 0.5, "beta": 0.4}


def counts(**lengths):
    rows = [(t, name) for name, length in lengths.items() for t in range(length)]
    y = np.random.default_rng(0).poisson(5, len(rows)).astype(float)
    return pd.DataFrame(rows, columns=["t", "g"]).assign(y=y)


@pytest.mark.parametrize(("builder", "options", "params"), [GLARMA, GARCH])
@pytest.mark.parametrize("layout", ["no rows", "missing rows", "one series"])
def test_the_steps_after_the_last_response_bring_news(builder, options, params, layout):
    frame = counts(long=12, middle=10, short=12)
    is_short = frame["g"] == "short"
    is_late = is_short & (frame["t"] >= 8)
    alone = estimate_at(builder("y ~ 1", frame[is_short & ~is_late], time="t", **options), params)
    wanted = alone.forecast(6, random_seed=1)
    frame = frame[~is_late] if layout == "no rows" else frame.assign(y=frame["y"].mask(is_late))
    if layout == "one series":
        model = builder("y ~ 1", frame[is_short], time="t", **options)
        found = estimate_at(model, params).forecast(2, random_seed=0)
    else:
        model = builder("y ~ 1", frame, time="t", group="g", **options)
        forecast = estimate_at(model, params).forecast(2, random_seed=0)
        found = forecast.sel(group="short")
        # The series that is up to date knows its next step's distribution.
        assert forecast["mu"].sel(group="long", time=12).std() < 1e-9
    for name in set(wanted) - {"mu" if builder is bg.GarchSSM else ""}:
        for time in 12, 13:
            ours, theirs = (x[name].sel(time=time).values.ravel() for x in (found, wanted))
            assert stats.ks_2samp(ours, theirs).pvalue > 1e-4, name


def test_a_prediction_does_not_depend_on_which_other_rows_are_asked():
    builder, options, params = GLARMA
    model = builder("y ~ 1", counts(long=12, short=8), time="t", group="g", **options)
    estimate = estimate_at(model, params)
    alone = estimate.predict({"t": 12, "g": "short"}, random_seed=0)["mu"][0, :, 0]
    together = estimate.predict({"t": [12, 9], "g": "short"}, random_seed=1)["mu"][0, :, 0]
    assert stats.ks_2samp(alone, together).pvalue > 1e-4


def test_a_new_series_under_a_vague_start_begins_as_it_would_in_a_forecast():
    frame = counts(one=12, two=12, unseen=3)
    frame.loc[frame["g"] == "unseen", "y"] = np.nan
    model = bg.GammaBetaSSM("y ~ 1", frame, time="t", group="g", family="poisson")
    estimate = estimate_at(model, {"discount": 0.8})
    wanted = estimate.forecast(1, {"g": "new"}, random_seed=0)["y"].values.ravel()
    drawn = estimate.predict({"t": [4, 0], "g": ["new", "unseen"]}, random_seed=1)["y"].values[0]
    for column in drawn.T:
        assert stats.ks_2samp(column, wanted).pvalue > 1e-4
