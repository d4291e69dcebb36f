"""A prior's series that overflow are counted and left out, in one pass over the times."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.results.plots.paths import prior_draws

ROWS = 400


def counts():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(5, ROWS)})
    return bg.GLARMA("y ~ 1", data, family="poisson", ma=[1], residuals="identity")


def lagged():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=ROWS)})
    priors = {"mu_lag(y, 1)": bg.Prior("Normal", mu=0, sigma=8)}
    return bg.GEST("y ~ lag(y, 1)", data, family="student_t", priors=priors)


@pytest.mark.parametrize("build", [counts, lagged])
def test_the_series_that_hold_are_kept_without_drawing_again(build, monkeypatch):
    engine = build().engine
    simulate = type(engine).simulate
    calls = []
    monkeypatch.setattr(type(engine), "simulate", lambda *a: calls.append(1) or simulate(*a))
    responses, heading = prior_draws(engine, np.random.default_rng(1), slice(1, None))
    lost = int(re.search(r"without (\d+) of 200", heading)[1])
    assert len(calls) == 1
    assert len(responses) == 200 - lost > 0
    assert np.isfinite(responses).all()
    if build is lagged:
        # A series passes 1.8e308 in 400 steps if |phi| > exp(709.8 / 400) = 5.9, as 46% are.
        assert abs(lost - 200 * 0.461) < 4 * np.sqrt(200 * 0.461 * 0.539)
