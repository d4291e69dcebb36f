"""`anomalies` on simulated series with a spike every 90 times, against its length and its fit."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.models import Model
from benchmarks.harness import report

SHORT, LONG = 365, 3650
SPACING = 90
SAMPLING = {"cores": 1, "random_seed": 1, "progressbar": False}

MODELS: dict[str, tuple[Callable, dict, float]] = {
    "level and week": (
        partial(bg.GaussianSSM, "y ~ rw() + seasonal(7)"),
        {"mu_rw_sd": 0.3, "mu_seasonal_sd": 0.01, "sigma": 1.5},
        15,
    ),
    "Poisson level": (
        partial(bg.GEST, "y ~ ar(1)", family="poisson"),
        {"mu_intercept": 2.5, "mu_ar_phi": 0.95, "mu_ar_sd": 0.05},
        50,
    ),
    "GARCH": (
        partial(bg.GarchSSM, "y ~ 1"),
        {"mu_intercept": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8},
        12,
    ),
    "GLARMA": (
        partial(bg.GLARMA, "y ~ 1", family="poisson", ar=[1]),
        {"mu_intercept": 2.5, "phi": 0.05},
        50,
    ),
    "gamma-beta": (
        partial(bg.GammaBetaSSM, "y ~ 1", family="poisson", a0=200, b0=10),
        {"discount": 0.99},
        60,
    ),
    "Markov": (
        partial(bg.MarkovSSM, "y ~ 1"),
        {"mu_intercept": [0.0, 3.0], "sigma": 1.0, "transition": [[0.95, 0.05], [0.1, 0.9]]},
        15,
    ),
}


def spiked_model(name: str, rows: int) -> Model:
    builder, truth, spike = MODELS[name]
    template = pd.DataFrame({"y": np.random.default_rng(0).poisson(12, rows).astype(float)})
    y = builder(template).simulate(truth, random_seed=0)["y"].values[0].copy()
    y[SPACING // 2 :: SPACING] += spike
    return builder(pd.DataFrame({"y": y}))


def timed[T](function: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def growth() -> None:
    """An estimate's refits are cheap, so that this is mostly the search itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.BayesGestWarning)
        for name in MODELS:
            spiked_model(name, SHORT).mle().anomalies()
            short, long = (timed(spiked_model(name, n).mle().anomalies)[1] for n in (SHORT, LONG))
            case = f"`anomalies`, {name}: {LONG:,} rows, against {SHORT}"
            report(case, long, short, "s", long / short, "at most 15x")


def against_the_fit() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.BayesGestWarning)
        for name in "level and week", "Poisson level", "GARCH":
            model = spiked_model(name, SHORT)
            model.fit(50, chains=1, **SAMPLING).anomalies()
            fit, fitting = timed(partial(model.fit, **SAMPLING))
            calls = {
                "`anomalies`": fit.anomalies,
                "every threshold after a baseline": partial(
                    fit.anomalies, baseline=SHORT // 2, every=True
                ),
            }
            for call, function in calls.items():
                seconds = timed(function)[1]
                case = f"{call}, {name}, {SHORT} rows, against the fit"
                report(case, seconds, fitting, "s", seconds / fitting, "at most 4x")


PARTS = [growth, against_the_fit]
