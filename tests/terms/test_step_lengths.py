"""A term over a step of any length, against several of its own steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["y", "x"])
OWN = {"phi": np.array(0.7), "damping": np.array(0.8), "period": np.array(7.3)}


def term_of(text):
    return bg.GaussianSSM(f"y ~ {text}", DATA).engine.mu.terms[0]


def moments(term, length):
    transition, factor = term.over(length, OWN)
    loading = factor * term.selection(term.shocks[0], OWN)
    return transition, loading @ loading.T


@pytest.mark.parametrize(
    "text", ["rw()", "ar(1)", "cycle()", "varying(x)", "seasonal(7.5, harmonics=2)"]
)
def test_steps_of_any_lengths_add_up(text):
    term = term_of(text)
    selection = term.selection(term.shocks[0], OWN)
    for found, wanted in zip(
        moments(term, 1.0), [term.transition(OWN), selection @ selection.T], strict=True
    ):
        assert_allclose(found, wanted, atol=1e-14)
    for first, second in [(1.0, 1.0), (0.3, 0.7), (2.0, 3.25)]:
        (a, p), (b, q), whole = (moments(term, own) for own in (first, second, first + second))
        assert_allclose(whole[0], b @ a, atol=1e-13)
        assert_allclose(whole[1], b @ p @ b.T + q, atol=1e-13)


@pytest.mark.parametrize(
    "text", ["rw(2)", "ar(2)", "seasonal(4)", "seasonal(4, harmonics=2)", "arima(1, 0, 1)"]
)
def test_other_terms_refuse_by_name(text):
    with pytest.raises(bg.FormulaError, match=f"`{text[:2]}.*steps of one length"):
        term_of(text).over(0.5, OWN)


def test_the_axis_knows_each_steps_length():
    times = pd.to_datetime(
        ["2024-01-01", "2024-01-02", "2024-01-05", "2024-01-06 12:00"], format="ISO8601"
    )
    model = bg.GaussianSSM("y ~ 1", DATA[:4].set_axis(times), spacing="rows")
    axis = model.engine.observations.table.axis
    assert_allclose(axis.lengths(), 1)
    assert_allclose(axis.lengths(pd.Timedelta("1D")), [1, 1, 3, 1.5])
