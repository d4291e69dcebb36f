"""Long series: each kernel from 10,000 times to 100,000."""

import tracemalloc

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.inference.target import Target
from bayes_gest.structure.density import NormalsInOneVector
from benchmarks.harness import cpu_seconds, report

MODELS = {
    "scalar Kalman": lambda data: bg.GaussianSSM("gappy ~ rw()", data),
    "Kalman, with gaps": lambda data: bg.GaussianSSM("gappy ~ trend() + seasonal(12)", data),
    "rank-one Kalman": lambda data: bg.GaussianSSM("y ~ trend() + seasonal(12)", data),
    "GARCH filter": lambda data: bg.GarchSSM("y ~ rw()", data, likelihood="filter"),
    "scalar whitening": lambda data: bg.GEST("count ~ ar()", data, family="PO"),
    "whitening": lambda data: bg.GEST("count ~ rw() + seasonal(4)", data, family="PO"),
    "gamma-beta": lambda data: bg.GammaBetaSSM("count ~ 1", data, family="poisson"),
    "GLARMA": lambda data: bg.GLARMA("count ~ 1", data, family="poisson", ma=[1]),
}


def gradient(build, n: int):
    """Return a call of the compiled likelihood and gradient, at the starting values."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=n).cumsum() + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "gappy": np.where(np.arange(n) % 50 == 49, np.nan, y)})
    return compiled_gradient(build(data.assign(count=rng.poisson(5, n))))


def compiled_gradient(model):
    """Return a call of a model's compiled log joint density, at the starting values."""
    density = model.engine.joint_density()
    parameters, states = density.parameters, NormalsInOneVector(density)
    size = parameters.size
    sites = states.match_sites(parameters.constrain(parameters.start())[0]) if states.size else {}

    def log_density(x, hold):
        return states.log_joint(parameters.constrain(x[:size], hold)[0], x[size:], sites, hold)

    x = np.r_[parameters.start(), np.zeros(states.size)]
    target = Target(log_density, len(x))
    return lambda: target(x)


def peak_megabytes(function) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    for name, build in MODELS.items():
        calls = [gradient(build, n) for n in (100_000, 10_000)]
        for what, unit, measure in [
            ("time", "ms", lambda f: 1e3 * cpu_seconds(f)),
            ("memory", "MB", peak_megabytes),
        ]:
            long, short = map(measure, calls)
            report(
                f"{name}: {what} at 100,000 against 10,000",
                long,
                short,
                unit,
                long / short,
                "at most 12x",
            )
