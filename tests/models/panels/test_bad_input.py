"""Each mistake in a panel, in continuous time or in censoring is named."""

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from tests.support.panels import random_panel

FRAME = random_panel(0)
GROUPED = {"time": "t", "group": "g"}
CONTINUOUS = GROUPED | {"spacing": "continuous"}


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ rw()", FRAME, {"time": "t"}, "group=.*replicates=True"),
        ("y ~ rw()", FRAME, {"time": "t", "group": "region"}, "repeats .* in `region` r"),
        ("y ~ rw()", FRAME, {"group": "g"}, "with time="),
        ("y ~ rw()", FRAME, {"time": "t", "group": "gg"}, "`gg`"),
        ("y ~ ar(1, by=rater)", FRAME, GROUPED, "`rater` to be constant within a series"),
        ("y ~ rw()", FRAME.assign(g=FRAME["g"].mask(FRAME.index == 5)), GROUPED, "`g`.*row 5"),
        ("y ~ (1 | h)", FRAME.assign(h=FRAME["rater"].mask(FRAME.index == 5)), GROUPED, "`h`"),
        ("y ~ rw(by=g)", FRAME.assign(y=FRAME["y"].mask(FRAME["g"] == "s2")), GROUPED, "in `g` s2"),
        ("y ~ (1 | g) + (1 | h)", FRAME.assign(h=FRAME["g"]), GROUPED, "cannot be told apart"),
        ("y ~ g + (1 | g)", FRAME, GROUPED, "cannot be told apart"),
        ("y ~ rw(by=g) + region", FRAME, GROUPED, "cannot be told apart from `rw"),
        ("y ~ (1 | row)", FRAME.assign(row=FRAME.index), GROUPED, "apart from `sigma`"),
        ("y ~ (1 | one)", FRAME.assign(one="a"), GROUPED, "has one level"),
        ("y ~ rw()", FRAME, GROUPED | {"by_group": "sgima"}, "Did you mean `sigma`"),
        ("y ~ rw()", FRAME, GROUPED | {"by_group": "mu_rw_sd"}, "cannot differ by series"),
        ("y ~ rw()", FRAME, GROUPED | {"unit": 2}, 'spacing="continuous"'),
        ("y ~ lag(y, 1)", FRAME, GROUPED, r"ar\(1, by=g\)"),
        ("y ~ ar(2)", FRAME, CONTINUOUS, r"ar\(2\)"),
        ("y ~ seasonal(4)", FRAME, CONTINUOUS, r"seasonal\(4\)"),
        ("y ~ rw()", FRAME, CONTINUOUS | {"unit": "1D"}, "`unit`"),
        ("y ~ 1", FRAME, GROUPED | {"censor_below": 2, "censor_above": 1}, "no value between"),
        ("y ~ 1", FRAME, GROUPED | {"censor_below": 99}, "Every value of `y` is censored"),
        ("y ~ 1", FRAME, GROUPED | {"censor_below": "limit"}, "`limit`"),
        (
            "y ~ 1",
            FRAME.assign(y=FRAME["y"].abs()),
            GROUPED | {"family": "gamma", "censor_below": -1},
            "`censor_below` is -1, but a limit must lie inside",
        ),
    ],
)
def test_the_cause_is_named(formula, frame, options, message):
    with pytest.raises((bg.DataError, bg.FormulaError), match=message):
        bg.GEST(formula, frame, **options)


def test_other_builders_say_which_ones_pool():
    with pytest.raises(bg.FormulaError, match="only GEST and GaussianSSM"):
        bg.GarchSSM("y ~ (1 | rater)", FRAME[FRAME["g"] == "s0"], time="t")


def test_limits_are_checked_before_the_memory_is_taken():
    many = pd.DataFrame({"t": 0, "g": np.arange(100_001), "y": 1.0})
    with pytest.raises(bg.DataError, match="100,001 series"):
        bg.GaussianSSM("y ~ 1", many, **GROUPED)
    sparse = pd.DataFrame({"t": np.arange(20_000), "g": np.arange(20_000) % 4000})
    with pytest.raises(bg.DataError, match="states over all times, and the limit is"):
        bg.GaussianSSM("y ~ ar(1, by=g)", sparse.assign(y=np.sin(sparse["t"])), **GROUPED)


def test_the_limit_on_states_is_for_one_series():
    frame = pd.DataFrame({"t": np.tile(np.arange(30), 60), "g": np.repeat(np.arange(60), 30)})
    model = bg.GaussianSSM(
        "y ~ seasonal(12, by=g)", frame.assign(y=np.sin(np.arange(1800))), **GROUPED
    )
    assert np.isfinite(model.log_likelihood({"mu_intercept": 0, "mu_seasonal_sd": 1, "sigma": 1}))
