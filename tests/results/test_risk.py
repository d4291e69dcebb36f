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
    assert_allclose((table["value_at_risk"] - 2) / 4, z, atol=TOLERANCE)
    beyond = np.sign(z) * stats.norm.pdf(z) / [0.01, 0.05, 0.01]
    assert_allclose((table["expected_shortfall"] - 2) / 4, beyond, atol=TOLERANCE)


def test_a_count_has_a_whole_limit_and_a_shortfall_that_splits_its_edge():
    model = bg.GEST("y ~ 1", {"y": [0, 1, 5]}, family="poisson")
    row = at(model, {"mu_intercept": np.log(3)}).risk(0.95).iloc[0]
    tail = stats.poisson.ppf(np.linspace(0.95, 1, 100_001)[:-1] + 2.5e-7, 3)
    assert row["value_at_risk"] == 6
    assert row["expected_shortfall"] == pytest.approx(tail.mean(), abs=TOLERANCE)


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


@pytest.mark.parametrize("levels", [0.0, 1, "low", [], 1e-6])
def test_bad_levels_are_named(levels):
    with pytest.raises(ValueError, match="`levels`"):
        fit_of("gaussian").risk(levels, data={"x": 0.0})
