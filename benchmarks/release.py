"""This checkout against the first release: whole fits, and the benchmarks that both have."""

import json
import re
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

from benchmarks.harness import report, run_child
from benchmarks.sampling import POUND_DOLLAR
from benchmarks.start import FIT, caches

RELEASE, HERE = "a4208c0", Path(__file__).parents[1]
WHOLE_FIT = """
import re, time, warnings
import numpy as np, pandas as pd
import bayes_gest as bg
warnings.simplefilter("ignore", bg.BayesGestWarning)
rng, t = np.random.default_rng(0), np.arange(100_000)
y = pd.Series(0.1 * rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t)))
hours = (y + np.sin(2 * np.pi * t / 24) + np.cos(2 * np.pi * t / 168))[:8760]
start = time.process_time()
fit = bg.{model}.fit(random_seed=1, cores=1, progressbar=False)
seconds = time.process_time() - start
{after}
# Not ru_maxrss, which starts at the parent's peak.
peak = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) * 1024e-9
print(peak, seconds, fit.summary()["ess_bulk"].min(), fit.summary()["r_hat"].max())
"""
HOURLY = "y ~ rw() + seasonal(24, harmonics=4) + seasonal(168, harmonics=6)"
LEVERAGE = 'family="student_t", sigma="ar(1, leverage=True)", spacing="rows"'
SKEW = 'family="SST", sigma="ar(1, leverage=True)", nu="rw()", tau="rw()", spacing="rows"'
SCORES = "fit.waic(), fit.plot()"
# Each side runs its own benchmarks, and prints its own figures. No peer's process is started.
OWN_FIGURES = """
import importlib, json, os, pathlib, types
os.chdir(os.environ["PYTHONPATH"])  # from where its own children import
from benchmarks import harness
harness.statistics = types.SimpleNamespace(median=min)  # a busy machine only adds time
harness.report = lambda case, ours, peer, unit, *_: print(json.dumps([case, ours, unit]))
harness.run_peer = lambda *_, **__: ({{"seconds": 1.0}}, 1.0)
from benchmarks import sampling
sampling.versus = lambda case, rate, *_, **__: harness.report(case, rate, None, "ESS/s")
sampling.POUND_DOLLAR = pathlib.Path({returns!r})
module = importlib.import_module("benchmarks.{module}")
(getattr(module, {case!r}, None) or module.main)()
"""
WARM_UP = """
import bayes_gest as bg
fit = bg.GEST("cases ~ ar()", bg.datasets.load("polio"), family="PO").fit(progressbar=False)
fit.waic(), fit.states()
"""
SHARED = ("kalman", "garch", "glarma", "regimes", "scale.kernels", "update", "start")
SAMPLED = ("nile", "drivers", "volatility", "polio", "vans", "garch")


@cache
def released() -> tempfile.TemporaryDirectory:
    """Unpack the release, once, so that it keeps what it compiles."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def both(script: str, *, empty_caches: bool = False) -> list[tuple[str, float]]:
    """Run a script on this checkout and on the release. Returns what `run_child` does for each."""
    with tempfile.TemporaryDirectory() as folder:
        return [
            run_child(
                [sys.executable, "-P", "-c", script],
                PYTHONPATH=str(root),
                **(caches(f"{folder}/{name}") if empty_caches else {}),
            )
            for name, root in {"ours": HERE, "theirs": released().name}.items()
        ]


def whole_fit(case: str, model: str, after: str = SCORES, target: str = "at most 0.33x") -> None:
    """Both sides start with empty caches, so the times include compiling."""
    found = both(WHOLE_FIT.format(model=model, after=after), empty_caches=True)
    ours, theirs = (list(map(float, printed.split())) for printed, _ in found)
    checks = " against ".join(f"ESS {own[2]:.0f}, R-hat {own[3]:.3f}" for own in (ours, theirs))
    report(f"{case} ({checks})", ours[1], theirs[1], "s", ours[1] / theirs[1], target)
    report(f"{case}: peak memory", ours[0], theirs[0], "GB", ours[0] / theirs[0], "at most 1x")


level = partial(whole_fit, "Gaussian level", 'GaussianSSM("y ~ rw()", y)', target="at most 1x")
garch = partial(whole_fit, "GARCH level", 'GarchSSM("y ~ rw()", y, likelihood="filter")')
hourly = partial(whole_fit, "a year of hours", f"GaussianSSM({HOURLY!r}, hours)")
leverage = partial(
    whole_fit,
    "S&P 500 with leverage",
    f'GEST("returns ~ 1", bg.datasets.load("sp500"), {LEVERAGE})',
    "",
)
skew = partial(
    whole_fit,
    "S&P 500 skew t",
    f'GEST("returns ~ 1", bg.datasets.load("sp500"), {SKEW})',
    "",
    "at most 1x",
)


def shared(names: tuple[str, ...] = (*SHARED, *(f"sampling.{name}" for name in SAMPLED))) -> None:
    """Report what each figure costs, over what it did in the release."""
    both(WARM_UP)
    for name in names:
        module, _, case = name.partition(".")
        script = OWN_FIGURES.format(module=module, case=case, returns=str(POUND_DOLLAR))
        ours, theirs = (
            {row[0]: row[1:] for row in map(json.loads, re.findall(r"^\[.*", printed, re.M))}
            for printed, _ in both(script)
        )
        for case, (own, unit) in ours.items():
            if case in theirs:
                ratio = (own / theirs[case][0]) ** (-1 if unit == "ESS/s" else 1)
                report(case.split(", against")[0], own, theirs[case][0], unit, ratio, "at most 1x")


def install() -> None:
    ours, theirs = (seconds for _, seconds in both(FIT, empty_caches=True))
    report("a new install to a first Nile fit", ours, theirs, "s", ours / theirs, "at most 0.5x")


def main() -> None:
    for case in (install, shared, level, garch, hourly, leverage, skew):
        case()
