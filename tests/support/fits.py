"""One small model of simulated data for each builder, and a saved fit of it that tests share.

A new builder needs an entry in `CASES` to be run through every method of a result. Make its saved
fit with ``python -m tests.support.fits NAME``. A saved fit stands for users' files, so do not make
it again once it is released.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.inference.records import Maximum
from bayes_gest.results.scoring import Scores
from tests.support.shared import TESTS

SAVED = TESTS / "saved"
ROWS = 80
SAMPLING = {"draws": 100, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


class Case(NamedTuple):
    """A model of columns `y` (or `y` and `z`) and `x`, and the parameters to simulate it at."""

    build: Callable
    truth: dict
    has_estimate: bool = True


def two_by_two(correlation):
    return [[1, correlation], [correlation, 1]]


GARCH = {"mu_rw_sd": 0.3, "mu_x": 1.0, "omega": 0.3, "alpha": 0.2, "beta": 0.5}
REGIMES = {"mu_rw_sd": [0.3, 0.3], "mu_x": 1.0, "sigma": [1.0, 3.0]}
STAYING = [[0.9, 0.1], [0.2, 0.8]]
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
    "garch": Case(
        lambda data, **options: bg.GarchSSM(
            "y ~ rw() + x", data, asymmetric=True, likelihood="filter", **options
        ),
        GARCH | {"gamma": 0.1},
    ),
    "garch_exact": Case(
        lambda data, **options: bg.GarchSSM(
            "y ~ rw() + x", data, likelihood="exact", family="student_t", **options
        ),
        GARCH | {"nu": 6.0},
        has_estimate=False,
    ),
    "breaks": Case(
        lambda data, **options: bg.RegimeSSM("y ~ rw() + x", data, breaks=[30], **options), REGIMES
    ),
    "regimes": Case(
        lambda data, **options: bg.RegimeSSM("y ~ rw() + x", data, max_regimes=3, **options),
        REGIMES | {"change_points": [30]},
        has_estimate=False,
    ),
    "gamma_beta": Case(
        lambda data, **options: bg.GammaBetaSSM(
            "y ~ x", data, family="poisson", a0=200, b0=10, **options
        ),
        {"mu_x": 0.3, "discount": 0.9},
    ),
    "glarma": Case(
        lambda data, **options: bg.GLARMA(
            "y ~ x", data, family="poisson", ar=[1], ma=[2], **options
        ),
        {"mu_intercept": 1.5, "mu_x": 0.3, "phi": 0.2, "theta": 0.1},
    ),
    "markov": Case(
        lambda data, **options: bg.MarkovSSM("y ~ x", data, family="poisson", **options),
        {"mu_intercept": [0.8, 2.2], "mu_x": 0.3, "transition": STAYING},
    ),
    "markov_states": Case(
        lambda data, **options: bg.MarkovSSM("y ~ rw() + x", data, **options),
        {"mu_rw_sd": 0.3, "mu_x": 1.0, "sigma": [0.5, 2.0], "transition": STAYING},
        has_estimate=False,
    ),
    "egarch": Case(
        lambda data, **options: bg.GarchSSM(
            "y ~ x",
            data,
            variance="egarch",
            variance_drivers="fourier(12, 1)",
            in_mean=True,
            **options,
        ),
        {"mu_intercept": 0.0, "mu_x": 1.0, "mu_volatility": 0.3}
        | {"variance_fourier_12_cos1": 0.3, "variance_fourier_12_sin1": 0.0}
        | {"omega": 0.0, "alpha": 0.3, "gamma": -0.1, "beta": 0.5},
        has_estimate=False,
    ),
}
ESTIMABLE = [name for name, case in CASES.items() if case.has_estimate]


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


def quietly(function, *arguments, **options):
    """Call something that samples too few draws to pass the check of convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        warnings.filterwarnings("ignore", ".* is at `max_regimes`")
        return function(*arguments, **options)


@cache
def fit_of(name):
    """A case's saved fit. Reading it spares every test the compiling of a sampler."""
    return bg.load(SAVED / f"{name}.nc")


@cache
def estimate_of(name):
    return quietly(fit_of(name).model.mle)


def data_of(name):
    return fit_of(name).model.engine.observations.table.frame


def later_rows(fit, steps):
    """Rows that follow a fit's and hold no surprise: a typical forecast of each response."""
    table = fit.forecast_table(steps, {"x": 0.5}, random_seed=0)
    return table.pivot(index="time", columns="series", values="50%").assign(x=0.5)


def known(name, frame):
    """A result that stands at a case's true parameters."""
    model = CASES[name].build(frame)
    values = model.engine.parameters.complete(CASES[name].truth)
    return bg.Estimate(model, Maximum(values, 0.0, "known", {}, {}))


def diffuse_elpd(fit):
    """WAIC after the diffuse period, which draws no starting values and so has no noise."""
    source = fit.source
    # The engine's own filter is given any change points, as the saved scores were.
    checked = source.engine.resolved(source.sample.draws)
    return Scores(checked, source.sample, np.flatnonzero(source.engine.scored)).waic.elpd


def make_saved_fit(name):
    frame = simulate(name, ROWS)
    frame.iloc[[20, 21], 1:] = np.nan
    frame.iloc[40, 1] = np.nan
    fit = quietly(CASES[name].build(frame).fit, **SAMPLING, random_seed=1)
    fit.save(SAVED / f"{name}.nc")
    expected = {"mean": fit.summary()["mean"].to_dict(), "elpd": diffuse_elpd(fit)}
    (SAVED / f"{name}.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    for case in sys.argv[1:]:
        make_saved_fit(case)
