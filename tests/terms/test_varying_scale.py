"""`varying(x)` for an x of any size."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from tests.support.saved import huge_covariate


def log_likelihood(size, term="varying(x)"):
    rng = np.random.default_rng(0)
    x = rng.normal(1, 0.3, 40)
    data = pd.DataFrame({"y": 2 * x + rng.normal(size=40), "x": size * x})
    params = {"sigma": 1, "mu_rw_sd": 0.3, "mu_varying_sd": 0.1 / size}
    return bg.GaussianSSM(f"y ~ rw() + {term}", data).log_likelihood(params)


@pytest.mark.parametrize("size", [1e-14, 1e12])
def test_a_level_and_a_coefficient_are_told_apart_in_any_units(size):
    assert log_likelihood(size) == pytest.approx(log_likelihood(1))


def test_the_scale_only_moves_the_likelihood_by_its_logarithm():
    expected = log_likelihood(1) + np.log(50)
    assert log_likelihood(1, "varying(x, scale=50)") == pytest.approx(expected)
    with pytest.raises(bg.FormulaError, match="`scale` must be a number above 0"):
        log_likelihood(1, "varying(x, scale=0)")


def test_an_old_fit_keeps_its_paths():
    expected = json.loads(huge_covariate.PATH.with_suffix(".json").read_text())
    for name, path in huge_covariate.figures(bg.load(huge_covariate.PATH)).items():
        np.testing.assert_allclose(path, expected[name], rtol=1e-6)
