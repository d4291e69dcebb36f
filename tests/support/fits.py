"""One small model of simulated data for each builder, and one cheap fit of it that tests share.

A new builder needs one entry in `CASES` to be run through every method of a result.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_gest as bg

ROWS, LATER = 80, 4
SAMPLING = {"draws": 200, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


class Case(NamedTuple):
    """A model of columns `y` (or `y` and `z`) and `x`, and the parameters to simulate it at."""

    build: Callable
    truth: dict


def two_by_two(correlation):
    return [[1, correlation], [correlation, 1]]


CASES = {
    "gaussian": Case(
        lambda data, **options: bg.GaussianSSM("y ~ rw() + x", data, **options),
        {"mu_rw_sd": 0.5, "mu_x": 1.0, "sigma": 1.0},
    ),
    "multivariate": Case(
        lambda data, **options: bg.GaussianSSM("y + z ~ rw() + x", data, **options),
        {
            "mu_rw_sd": [0.5, 0.3],
            "mu_rw_corr": two_by_two(0.5),
            "mu_x": [1.0, -1.0],
            "sigma": [1.0, 0.6],
            "sigma_corr": two_by_two(-0.4),
        },
    ),
    "gest": Case(
        lambda data, **options: bg.GEST("y ~ ar() + x", data, family="poisson", **options),
        {"mu_intercept": 1.5, "mu_x": 0.3, "mu_ar_sd": 0.3, "mu_ar_phi": 0.7},
    ),
}


def simulate(name, rows, seed=0):
    """Monthly data from a case's model at its true parameters."""
    rng = np.random.default_rng(seed)
    index = pd.date_range("1900-01", periods=rows, freq="MS", name="month")
    frame = pd.DataFrame({"x": rng.normal(size=rows)}, index)
    frame[["y", "z"]] = rng.poisson(4, (rows, 2))
    model = CASES[name].build(frame)
    drawn = model.simulate(CASES[name].truth, random_seed=rng)
    responses = {series: drawn[series].values[0] for series in model.engine.observations.names}
    return frame[["x"]].assign(**responses)


def data_of(name):
    """`ROWS` rows with gaps, then `LATER` more that the shared fit has not seen."""
    frame = simulate(name, ROWS + LATER)
    frame.iloc[[20, 21], 1:] = np.nan
    frame.iloc[40, 1] = np.nan
    return frame


def quietly(function, *arguments, **options):
    """Call something that samples too few draws to pass the check of convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        return function(*arguments, **options)


@cache
def model_of(name):
    return CASES[name].build(data_of(name).iloc[:ROWS])


@cache
def fit_of(name):
    return quietly(model_of(name).fit, **SAMPLING, random_seed=1)


@cache
def estimate_of(name):
    return quietly(model_of(name).mle)


def known(name, frame):
    """The estimate of a case with every parameter fixed at its true value."""
    return CASES[name].build(frame, priors=CASES[name].truth).mle()
