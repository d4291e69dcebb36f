"""Panels: many series, shared paths, long ones and sparse ones. All but the Nile are simulated."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_gest as bg
from benchmarks.harness import cpu_seconds, report
from benchmarks.sampling import ours, versus
from benchmarks.scale import compiled_gradient, peak_megabytes
from benchmarks.splines import fit_seconds

TIMES = 100


def model_of(groups: int):
    """Return counts with a shared level and an AR(1) for each series."""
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


def long_frame(values: np.ndarray) -> pd.DataFrame:
    t, g = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"t": t, "g": g, "y": values.ravel()})


def weekly() -> None:
    """Five series of four years of weeks, each a walk beside a shared AR(1)."""
    rng = np.random.default_rng(0)
    shared = lfilter([1], [1, -0.8], rng.normal(0, 0.15, 208))[:, None]
    predictor = shared + rng.normal(0, 0.05, (208, 5)).cumsum(axis=0) + rng.normal(4, 0.5, 5)
    responses = {
        "negative_binomial": rng.negative_binomial(30, 30 / (30 + np.exp(predictor))),
        "normal": rng.normal(predictor, 0.1),
    }
    for family, y in responses.items():
        shared, apart = (
            fit_seconds(bg.GEST(formula, long_frame(y), family=family, time="t", group="g"))
            for formula in ("y ~ ar(1) + rw(by=g)", "y ~ rw(by=g)")
        )
        case = f"five weekly series, {family.replace('_', ' ')}: with a shared `ar(1)` and without"
        report(case, shared, apart, "s", shared / apart, "at most 2x")


def calls_of(model) -> dict:
    """Return what a fit repeats for each of its draws, here for ten."""
    engine = model.engine
    rng = np.random.default_rng(0)
    start = engine.parameters.start()
    draws = engine.parameters.draws_at(start + rng.normal(0, 0.01, (10, len(start))))
    return {
        "a gradient": compiled_gradient(model),
        "states": partial(engine.paths, draws, rng),
        "scores": partial(engine.one_step_density, draws),
    }


def compare(large, small, name: str, against: str) -> None:
    """Report the time and the memory of those calls, for ten times the rows."""
    calls = calls_of(large), calls_of(small)
    for what in calls[0]:
        for kind, unit, measure in [
            ("time", "ms", lambda call: 1e3 * cpu_seconds(call, repeats=3)),
            ("memory", "MB", peak_megabytes),
        ]:
            many, few = (measure(by_name[what]) for by_name in calls)
            case = f"{name}: {kind} of {what}, {against}"
            report(case, many, few, unit, many / few, "at most 12x")


def hours() -> None:
    """Three series with a shared level and an AR(1) for each."""

    def stated(times: int):
        rng = np.random.default_rng(0)
        paths = lfilter([1], [1, -0.8], rng.normal(0, 0.15, (times, 3)), axis=0)
        y = rng.normal(paths + rng.normal(0, 0.02, times).cumsum()[:, None], 0.1)
        return bg.GaussianSSM("y ~ rw() + ar(1, by=g)", long_frame(y), time="t", group="g")

    compare(stated(8760), stated(876), "shared level", "8,760 hours against 876")


def sparse() -> None:
    """Patients with six visits each, all at different times."""

    def stated(patients: int):
        rng = np.random.default_rng(0)
        g = np.repeat(np.arange(patients), 6)
        frame = pd.DataFrame({"g": g, "t": rng.uniform(0, 10, len(g))})
        frame["y"] = rng.normal(rng.normal(size=patients)[g] + 0.1 * frame["t"])
        return bg.GaussianSSM(
            "y ~ t + (1 + t | g)", frame, time="t", group="g", spacing="continuous"
        )

    compare(stated(3000), stated(300), "sparse panel", "3,000 patients against 300")


def replicate() -> None:
    nile = bg.datasets.load("nile")
    repeated = bg.GaussianSSM("flow ~ rw()", pd.concat([nile, nile[50:51] + 30]), replicates=True)
    plain = bg.GaussianSSM("flow ~ rw()", nile)
    seconds = [cpu_seconds(model.mle, repeats=3) for model in (repeated, plain)]
    case = "`mle()` of the Nile, with one replicate row and without"
    report(case, *seconds, "s", seconds[0] / seconds[1], "")


PARTS = (scaling, sampling, weekly, hours, sparse, replicate)
