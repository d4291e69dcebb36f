"""`fit_many` on two workers against one. This is wall time, so it needs two idle cores."""

import time
import warnings

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.workflows.pool import LocalPool
from benchmarks.harness import report

SERIES, ROWS = 16, 500


def build(series: pd.Series) -> bg.GaussianSSM:
    return bg.GaussianSSM("y ~ rw()", series)


def wall_seconds(frames: list[pd.Series], workers: int) -> float:
    """Time the fits, once each worker has started and compiled."""
    with LocalPool(workers) as pool:
        bg.fit_many(build, frames[: 2 * workers], pool, progressbar=False)
        start = time.perf_counter()
        fits = bg.fit_many(build, frames, pool, random_seed=0, progressbar=False)
        assert not fits.failures
        return time.perf_counter() - start


def main() -> None:
    shocks, noise = np.random.default_rng(0).normal(size=(2, SERIES, ROWS))
    frames = [pd.Series(y, name="y") for y in 0.3 * shocks.cumsum(axis=1) + noise]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.BayesGestWarning)
        one, two = wall_seconds(frames, 1), wall_seconds(frames, 2)
    report(f"{SERIES} series on two workers, against one", two, one, "s", one / two, "1.7x")
