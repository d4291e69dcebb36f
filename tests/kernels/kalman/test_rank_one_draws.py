"""Smoothing by the rank-one filter, against the ordinary one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from bayes_gest.kernels.kalman import gaussian

HANDOVER = 30


def problem(formula, sd, missing=0):
    y = np.random.default_rng(0).normal(size=600).cumsum()
    y[len(y) - missing :] = np.nan
    engine = bg.GaussianSSM(formula, pd.DataFrame({"y": y})).engine
    values = {name: np.full(engine.parameters[name].shape, sd) for name in engine.parameters}
    return engine.problem(values | {"sigma": np.array(1.0)}, engine.observations.values)


@pytest.mark.parametrize("sd", [0.003, 0.9], ids=["slow", "reaching a steady state"])
@pytest.mark.parametrize("formula", ["y ~ rw() + seasonal(4)", "y ~ trend() + seasonal(7)"])
def test_the_first_state_by_a_backward_filter_is_the_smoothers(formula, sd):
    y, system = problem(formula, sd)
    mean, cov = gaussian.first_moments(y, system, HANDOVER)
    assert_allclose(
        mean, gaussian.smooth_means(system, gaussian.run_filter(y, system))[0], atol=1e-6
    )
    assert_allclose(cov, gaussian.smooth_covariances(y, system)[0], atol=1e-7)


@pytest.mark.parametrize("sd", [0.003, 0.9], ids=["slow", "reaching a steady state"])
@pytest.mark.parametrize("missing", [0, 5])
def test_the_same_random_numbers_give_the_same_path(sd, missing):
    y, system = problem("y ~ rw() + seasonal(4) + ar(1)", sd, missing)
    found, expected = (
        gaussian.draw_states(y, system, np.random.default_rng(1), handover=handover)
        for handover in (HANDOVER, None)
    )
    assert_allclose(found, expected, atol=1e-6)
