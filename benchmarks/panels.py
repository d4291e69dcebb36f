"""Simulated counts with a shared level and an AR(1) for each series, at 100 times."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_gest as bg
from benchmarks.harness import cpu_seconds, report
from benchmarks.sampling import ours, versus
from benchmarks.scale import compiled_gradient, peak_megabytes

TIMES = 100


def model_of(groups: int):
    rng = np.random.default_rng(0)
    own = lfilter([1], [1, -0.7], rng.normal(0, 0.2, (TIMES + 20, groups)), axis=0)[20:]
    rates = np.exp(2.5 + rng.normal(0, 0.05, TIMES).cumsum()[:, None] + own)
    t, g = np.indices(rates.shape).reshape(2, -1)
    frame = pd.DataFrame({"t": t, "g": g, "y": rng.poisson(rates).ravel()})
    return bg.GEST("y ~ rw() + ar(1, by=g)", frame, family="poisson", time="t", group="g")


def gradient(groups: int):
    return compiled_gradient(model_of(groups))


def scaling() -> None:
    calls = [gradient(groups) for groups in (200, 20)]
    figures = {
        ("time of a gradient", "ms"): [1e3 * cpu_seconds(call) for call in calls],
        ("memory of a gradient", "MB"): list(map(peak_megabytes, calls)),
        ("memory to state, whiten and differentiate", "MB"): [
            peak_megabytes(lambda groups=groups: gradient(groups)()) for groups in (200, 20)
        ],
    }
    for (what, unit), (many, few) in figures.items():
        report(f"panel: {what}, 200 series against 20", many, few, unit, many / few, "at most 12x")


def sampling() -> None:
    model = model_of(20)
    mu = model.engine.structure.parts["mu"]
    job = {
        "model": "panel",
        "priors": {k: (p.distribution, dict(p.arguments)) for k, p in model.priors.items()},
        "starts": {"mu": [(mu.predictor.level[0], mu.layers[0].wide.item())]},
        "times": TIMES,
    }
    rate, _, fit = ours(model)
    versus("panel of 20 series, against NumPyro", rate, fit, "run_numpyro.py", job, "5x")


PARTS = (scaling, sampling)
