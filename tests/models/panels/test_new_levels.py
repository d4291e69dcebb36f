"""Which future rows share a new level of a grouping, read from the effects that they are given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_gest as bg

SERIES = 4
STEPS = 3


def frame(replicates=1):
    rng = np.random.default_rng(0)
    t, g, _ = np.indices((12, SERIES, replicates)).reshape(3, -1)
    return pd.DataFrame(
        {
            "t": t,
            "date": pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "D"),
            "g": [f"s{x}" for x in g],
            "region": [f"r{x // 2}" for x in g],
            "day": [f"d{x}" for x in t],
            "obs": np.arange(len(t)),
            "cell": t * SERIES + g,
            "region_day": t * 2 + g // 2,
            "rater": rng.integers(5, size=len(t)),
            "week": t // 7,
            "y": rng.normal(size=len(t)),
        }
    )


def estimate_of(by, data, time="t", **options):
    priors = {"mu_intercept": 0.0, f"mu_{by}_sd": 2.0, "sigma": 0.5}
    formula = f"y ~ (1 | {by})"
    return bg.GaussianSSM(formula, data, time=time, group="g", priors=priors, **options).mle()


def sharing(values):
    flat = np.ravel(values)
    return flat[:, None] == flat


STEP, GROUP = np.indices((STEPS, SERIES))


@pytest.mark.parametrize(
    "by, time, levels",
    [
        ("t", "t", STEP),
        ("date", "date", STEP),
        ("day", "t", STEP),
        ("obs", "t", STEP * SERIES + GROUP),
        ("g:t", "t", STEP * SERIES + GROUP),
        ("region:t", "t", STEP * 2 + GROUP // 2),
        ("region_day", "t", STEP * 2 + GROUP // 2),
        ("rater", "t", STEP * SERIES + GROUP),
        ("region", "t", GROUP // 2),
    ],
)
def test_future_rows_share_levels_as_the_fitted_rows_did(by, time, levels):
    mu = estimate_of(by, frame(), time).forecast(STEPS, draws=1, random_seed=0)["mu"]
    assert_array_equal(sharing(mu), sharing(levels))


@pytest.mark.parametrize("by, distinct", [("obs", 4), ("cell", 2)])
def test_replicates_share_a_level_only_if_they_did(by, distinct):
    later = pd.DataFrame({"t": [12, 12, 13, 13], "g": "s0"})
    forecast = estimate_of(by, frame(2), replicates=True).forecast(2, later, draws=1)
    assert len(np.unique(forecast["mu"])) == distinct


def test_labels_in_the_data_are_shared_as_they_are_given():
    raters = [7, 8, 7, 1]
    later = pd.DataFrame({"t": [12, 12, 13, 13], "g": ["s0", "s1"] * 2, "rater": raters})
    mu = estimate_of("rater", frame()).forecast(2, later, draws=1)["mu"]
    assert_array_equal(sharing(mu), sharing(raters))


def test_each_new_series_is_of_a_new_region():
    later = pd.DataFrame({"g": ["s0", "s1", "x", "z"]})
    mu = estimate_of("region", frame()).forecast(2, later, draws=1)["mu"]
    assert_array_equal(sharing(mu), sharing([0, 0, 1, 2] * 2))


def test_a_period_of_the_calendar_must_be_given():
    with pytest.raises(bg.DataError, match="future values of `week`"):
        estimate_of("week", frame()).forecast(STEPS)


def test_a_total_over_steps_has_an_effect_for_each():
    risk = estimate_of("t", frame()).risk(0.05, steps=10)["value_at_risk"]
    sd = np.sqrt(10 * (2.0**2 + 0.5**2))
    error = sd * np.sqrt(0.05 * 0.95 / 40_000) / 0.103  # over the normal density at the quantile
    assert_allclose(risk, -1.645 * sd, atol=4 * error)
