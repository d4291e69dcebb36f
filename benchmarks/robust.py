"""Scoring the robust model on 500 simulated times, against fitting it."""

import time
import warnings

import numpy as np
import pandas as pd

import bayes_gest as bg
from benchmarks.harness import report

ROWS = 500
OPTIONS = {"family": "student_t", "shocks": "student_t", "variance": "drifting"}


def main() -> None:
    rng = np.random.default_rng(0)
    y = pd.Series(0.3 * rng.standard_t(4, ROWS).cumsum() + rng.standard_t(4, ROWS), name="y")
    model = bg.GaussianSSM("y ~ rw()", y, **OPTIONS)
    options = {"cores": 1, "random_seed": 0, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(20, tune=20, **options).waic()  # to compile
        began = time.process_time()
        fit = model.fit(**options)
        fitted = time.process_time()
        fit.waic()
    ours, peer = time.process_time() - fitted, fitted - began
    report("waic() of the robust model, against its fit", ours, peer, "s", ours / peer, "1x")
