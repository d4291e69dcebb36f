"""Simulated interventions: 60 times before and 15 after, a drifting level and one control.

Every study draws its own drift and slope. The peer is bsts-causalimpact, at its defaults and with
the wider prior on the drift `prior_level_sd=0.1`. The effect is added after the start, which no
fit sees, so an interval covers it just when the same study with no effect covers 0.
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_gest as bg
from benchmarks.harness import cpu_seconds, report, run_peer

BEFORE, AFTER, STUDIES = 60, 15, 200
FAMILIES = {"normal": "normal", "counts": "poisson", "heavy": "student_t", "steady": "normal"}
MOST_DRIFT, COUNT_SCALE = 0.25, 0.4


def study(kind: str, seed: int) -> tuple[pd.DataFrame, float]:
    """Return data with an effect, and that effect's total."""
    rng, n = np.random.default_rng([seed, list(FAMILIES).index(kind)]), BEFORE + AFTER
    x = lfilter([0.6], [1, -0.8], rng.normal(size=n + 20))[20:]
    signal = rng.uniform(0.5, 1.5) * x + rng.normal(0, rng.uniform(0, MOST_DRIFT), n).cumsum() * (
        kind != "steady"
    )
    if kind == "counts":
        rate = 2 * np.exp(COUNT_SCALE * signal)
        y, effect = rng.poisson(rate), rng.poisson(0.5 * rate[BEFORE:])
    else:
        noise = rng.normal(size=n) if kind != "heavy" else rng.standard_t(3, n)
        y, effect = 10 + signal + noise, np.ones(AFTER)
    return pd.DataFrame({"y": y + np.r_[np.zeros(BEFORE), effect], "x": x}), float(effect.sum())


def ours(kind: str, seed: int, *, stated: bool = False) -> tuple[float, float, float]:
    """Return the cumulative effect and its 95% interval.

    With ``stated``, the drift's prior is the distribution that the studies draw it from.
    """
    drift = bg.Prior("Uniform", lower=0, upper=MOST_DRIFT * COUNT_SCALE ** (kind == "counts"))
    priors = {"mu_rw_sd": drift} if stated else None
    model = bg.GEST("y ~ rw() + x", study(kind, seed)[0], family=FAMILIES[kind], priors=priors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.BayesGestWarning)
        result = bg.impact(
            model, BEFORE, draws=500, chains=2, cores=1, random_seed=seed, progressbar=False
        )
    return tuple(result.summary().loc["cumulative", ["effect", "lower", "upper"]])


def measures(rows, truth) -> dict[str, float]:
    effect, lower, upper = np.transpose(rows)
    return {
        "root mean square error": np.sqrt(np.mean((effect - truth) ** 2)),
        "coverage of 95% intervals": np.mean((lower <= truth) & (truth <= upper)),
        "mean width": np.mean(upper - lower),
    }


def versus(kind: str, *, stated: bool) -> None:
    frames, truth = zip(*(study(kind, seed) for seed in range(STUDIES)), strict=True)
    job = {"studies": [frame.to_dict("list") for frame in frames], "start": BEFORE}
    peer = run_peer("run_causalimpact.py", job | {"level_sd": 0.1 if stated else 0.01})[0]
    ours(kind, 0, stated=stated)  # compiles
    began = time.process_time()
    rows = [ours(kind, seed, stated=stated) for seed in range(STUDIES)]
    times = (time.process_time() - began) / STUDIES, peer["seconds"] / STUDIES
    own, other = (measures(found, np.array(truth)) for found in (rows, peer["rows"]))
    case = f"impact, {kind}, {'drift stated' if stated else 'defaults'}"
    for what, target in zip(own, ["at most 1x", "0.92 to 0.98", ""], strict=True):
        report(f"{case}: {what}", own[what], other[what], "", own[what] / other[what], target)
    report(f"{case}: time of a study", *times, "s", times[0] / times[1], "")


def defaults() -> None:
    for kind in FAMILIES:
        versus(kind, stated=False)


def stated() -> None:
    for kind in ("normal", "counts", "heavy"):
        versus(kind, stated=True)


def automatic() -> None:
    """The seat belt law, with `auto` for the model."""
    belts = bg.datasets.load("seatbelts")
    quiet = {"random_seed": 1, "progressbar": False}
    formula = "drivers ~ petrol_price"
    ensemble = bg.auto(formula, belts, **quiet)
    fit = cpu_seconds(lambda: bg.auto(formula, belts, **quiet), repeats=3)
    study = cpu_seconds(lambda: bg.impact(ensemble, "1983-02", **quiet), repeats=3)
    report("`impact` of `auto`, against `auto`", study, fit, "s", study / fit, "at most 5x")


PARTS = (defaults, stated, automatic)
