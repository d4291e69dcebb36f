"""The paragraph of `impact` agrees with its numbers."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.workflows.interventions.stretches import most_extreme
from tests.workflows.test_impact import MANY

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")


def study(after, level=0.95, centre=0.0):
    """What would have been is independent standard normals about the centre."""
    data = pd.DataFrame({"y": centre + np.r_[np.zeros(10), after]})
    model = bg.GaussianSSM("y ~ 1", data, priors={"mu_intercept": centre, "sigma": 1})
    return bg.impact(model, 10, level=level, **MANY)


@pytest.mark.parametrize(
    ("score", "level", "words"),
    [
        (0.5, 0.95, "That could well be chance"),
        (-1.8, 0.95, "The evidence is borderline"),
        (1.8, 0.8, "The evidence is borderline"),
        (2.5, 0.95, "Chance is unlikely to explain that"),
        (-2.5, 0.5, "Chance is unlikely to explain that"),
        (1.0, 0.5, "The interval leaves out 0, but the evidence is weak"),
        (2.3, 0.999, "it falls short of the 99.9% level"),
    ],
)
def test_the_verdict_follows_the_two_sided_probability_and_the_interval(score, level, words):
    text = str(study([score / 2] * 4, level))
    (stated,) = re.findall(f"{words}: .* on either side, has probability ([\\d.]+\\d)", text)
    tail = stats.norm.sf(abs(score))
    error = 2 * np.sqrt(tail * (1 - tail) / 4000)
    assert float(stated) == pytest.approx(2 * tail, abs=4 * error + 0.005)


def test_a_brief_large_effect_is_not_called_chance():
    after = np.zeros(100)
    after[20:22] = 5.0
    text = str(study(after, centre=100.0))
    assert "The total alone shows no clear effect" in text and "could well be" not in text
    assert "But from 30 to 31, `y` came to 210.0, where about 200.0 was expected" in text


@pytest.mark.parametrize("kind", ["walk", "skewed", "sparse"])
def test_with_no_effect_a_stretch_stands_out_no_more_often_than_it_says(kind):
    rng, shape = np.random.default_rng(0), (500, 12, 100)
    paths = {
        "walk": rng.normal(size=shape).cumsum(axis=1),
        "skewed": rng.lognormal(0, 1.5, shape),
        "sparse": rng.poisson(0.1, shape),
    }[kind]
    found = np.array([most_extreme(x[:, :1] - x[:, 1:]).probability for x in paths]) <= 0.1
    # Ties make the test of counts cautious.
    alternative = "greater" if kind == "sparse" else "two-sided"
    assert stats.binomtest(found.sum(), len(found), 0.1, alternative=alternative).pvalue > 0.001


def test_an_end_of_the_interval_is_not_rounded_to_zero():
    lower = study([0.0]).summary().loc["average", "lower"]
    assert "interval +0.003 to +3.9" in str(study([0.003 - lower]))


def test_weights_are_no_controls():
    data = pd.DataFrame({"y": np.arange(14.0) % 3, "w": [1.0] * 13 + [0.0]})
    model = bg.GEST("y ~ 1", data, weights="w", priors={"mu_intercept": 1, "sigma": 1})
    text = str(bg.impact(model, 10, **MANY))
    assert "1 of 4 values are missing" in text and "With no controls" in text
