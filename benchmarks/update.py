"""Adding one row to a fit of 2,000 simulated points, against sampling the model again."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayes_gest as bg
from benchmarks.harness import cpu_seconds, report

ROWS = 2000
MODELS = {
    "local level": (bg.GaussianSSM, {"mu_rw_sd": 0.3, "sigma": 1.0}),
    "GARCH": (
        partial(bg.GarchSSM, likelihood="filter"),
        {"mu_rw_sd": 0.3, "omega": 0.1, "alpha": 0.1, "beta": 0.8},
    ),
}


def time_updates(name: str, builder: type, truth: dict[str, float]) -> None:
    template = pd.Series(np.random.default_rng(0).normal(size=ROWS + 2), name="y")
    y = builder("y ~ rw()", template).simulate(truth, random_seed=0)["y"][0].to_series()
    options = {"cores": 1, "random_seed": 0, "progressbar": False}
    fit = builder("y ~ rw()", y[:ROWS]).fit(**options)
    updated = fit.update(y[ROWS : ROWS + 1])
    assert "reweighted" in repr(updated.update(y[ROWS + 1 :]))
    refit = cpu_seconds(lambda: builder("y ~ rw()", y[: ROWS + 1]).fit(**options), repeats=3)
    for which, update in {
        "first": lambda: fit.update(y[ROWS : ROWS + 1]),
        "later": lambda: updated.update(y[ROWS + 1 :]),
    }.items():
        ours = cpu_seconds(update, repeats=3)
        report(f"{which} update, {name}, against a refit", ours, refit, "s", refit / ours, "10x")


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        for name, (builder, truth) in MODELS.items():
            time_updates(name, builder, truth)
