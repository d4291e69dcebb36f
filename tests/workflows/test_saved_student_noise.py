"""A saved fit with t noise keeps the priors that it had, and its bound on `nu`."""

import json

import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.saved.student_noise import PATH, figures


def test_it_reopens_as_the_model_that_it_was(tmp_path):
    expected = json.loads(PATH.with_suffix(".json").read_text())
    bg.load(PATH).save(tmp_path / "again.nc")
    fit = bg.load(tmp_path / "again.nc")
    found = quietly(figures, fit)
    assert found["model"] == expected["model"]
    assert_allclose(found["level"], expected["level"], rtol=1e-9)
    assert_allclose(found["forecast"], expected["forecast"], rtol=1e-9)
    # Its scores came from another filter, and each filter is checked to within 1 nat.
    assert found["waic"] == pytest.approx(expected["waic"], abs=1.0)
    with pytest.raises(bg.FormulaError, match=r"`nu` is 1\.5, but must be above 2"):
        fit.model.log_likelihood({"mu_rw_sd": 40, "mu_x": 0, "sigma": 100, "nu": 1.5})
