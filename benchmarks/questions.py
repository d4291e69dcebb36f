"""Predicting as many rows as were fitted, against the default fit of the same simulated data.

In a panel the rows are new: each is a third of a unit of time after a fitted one, so that it lies
between two visits or after the last. One series is asked about its later half and as much beyond.
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import bayes_gest as bg
from benchmarks.harness import report

VISITS = 6
SAMPLING = {"cores": 1, "random_seed": 0, "progressbar": False}


def patients(count: int, family: str) -> pd.DataFrame:
    """Return uneven visits of patients, each with a level, a slope and a slow wave of their own."""
    rng = np.random.default_rng(0)
    t = np.round(rng.uniform(0.5, 1.5, (count, VISITS)).cumsum(axis=1), 2)
    x = rng.normal(size=t.shape)
    level, slope, phase = rng.normal(size=(3, count, 1))
    signal = 1.5 + 0.3 * x + 0.5 * level + 0.08 * slope * t + 0.4 * np.sin(t + 3 * phase)
    y = rng.poisson(np.exp(signal)) if family == "poisson" else rng.normal(signal, 0.3)
    ids = np.arange(count).repeat(VISITS)
    return pd.DataFrame({"id": ids, "t": t.ravel(), "x": x.ravel(), "y": y.ravel()})


def panel(formula: str, family: str, count: int = 100) -> tuple[bg.GEST, pd.DataFrame]:
    frame = patients(count, family)
    options = {"time": "t", "group": "id", "spacing": "continuous", "family": family}
    return bg.GEST(formula, frame, **options), frame.assign(t=frame["t"] + 1 / 3)


def series(family: str, count: int = 600) -> tuple[bg.GEST, pd.DataFrame]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=count)
    signal = 2 + 0.3 * x + rng.normal(0, 0.04, count).cumsum()
    y = rng.poisson(np.exp(signal)) if family == "poisson" else rng.normal(signal, 0.3)
    frame = pd.DataFrame({"t": np.arange(count), "x": x, "y": y})
    model = bg.GEST("y ~ rw() + x", frame, time="t", family=family)
    return model, frame.assign(t=frame["t"] + count // 2)


CASES = {
    "a normal panel with random slopes": lambda: panel("y ~ x + t + (1 + t | id)", "normal"),
    "a Poisson panel with `ar(1, by=id)`": lambda: panel("y ~ x + ar(1, by=id)", "poisson"),
    "a normal series with a level": lambda: series("normal"),
    "a Poisson series with a level": lambda: series("poisson"),
}


def predicting() -> None:
    """Time each prediction and its fit, after a short run of both has compiled their code."""
    warnings.simplefilter("ignore", bg.BayesGestWarning)
    for name, make in CASES.items():
        model, rows = make()
        model.fit(draws=20, tune=20, chains=1, **SAMPLING).predict(rows, random_seed=0)
        start = time.process_time()
        fit = make()[0].fit(**SAMPLING)
        fitted = time.process_time()
        fit.predict(rows, random_seed=0)
        ours = time.process_time() - fitted
        peer = fitted - start
        report(
            f"`predict` of {len(rows):,} rows, {name}", ours, peer, "s", ours / peer, "at most 1x"
        )


def memory() -> None:
    """Compare the peak memory of four times the rows, fitted and asked, at the same draws."""
    peaks = []
    counts = 250, 1000
    for count in counts:
        model, rows = panel("y ~ x + ar(1, by=id)", "normal", count)
        estimate = model.mle(progressbar=False)
        tracemalloc.start()
        estimate.predict(rows, random_seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    case = f"memory of `predict`, {counts[1] * VISITS:,} rows against {counts[0] * VISITS:,}"
    report(case, peaks[1], peaks[0], "MB", peaks[1] / peaks[0], "at most 4x")


PARTS = [predicting, memory]
