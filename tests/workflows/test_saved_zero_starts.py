"""A saved fit keeps the random starts that a term with start="zero" gave a later term."""

import json

import pytest

import bayes_gest as bg
from tests.support.saved.zero_starts import PATH, figures


def test_it_reopens_as_the_model_that_it_was():
    expected = json.loads(PATH.with_suffix(".json").read_text())
    found = figures(bg.load(PATH))
    assert "mu_rw_g_start_sd" in found["parameters"]
    assert found["parameters"] == expected["parameters"]
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-8)
