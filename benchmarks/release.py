"""Whole default fits, against the first release: their time, and their peak memory."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import report, run_child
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
SCORES = "fit.waic(), fit.plot()"


def both(script: str, *, empty_caches: bool = False) -> list[tuple[str, float]]:
    """Run a script on this checkout and on the release. Returns what `run_child` does for each."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "bayes_gest"], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return [
            run_child(
                [sys.executable, "-P", "-c", script],
                PYTHONPATH=str(root),
                **(caches(f"{folder}/{name}") if empty_caches else {}),
            )
            for name, root in {"ours": HERE, "theirs": folder}.items()
        ]


def whole_fit(case: str, model: str, after: str = SCORES, target: str = "at most 0.33x") -> None:
    """Both sides start with empty caches, so the times include compiling."""
    found = both(WHOLE_FIT.format(model=model, after=after), empty_caches=True)
    ours, theirs = (list(map(float, printed.split())) for printed, _ in found)
    checks = " against ".join(f"ESS {own[2]:.0f}, R-hat {own[3]:.3f}" for own in (ours, theirs))
    report(f"{case} ({checks})", ours[1], theirs[1], "s", ours[1] / theirs[1], target)
    report(f"{case}: peak memory", ours[0], theirs[0], "GB", ours[0] / theirs[0], "at most 1x")


level = partial(whole_fit, "Gaussian level", 'GaussianSSM("y ~ rw()", y)', target="at most 1x")
garch = partial(whole_fit, "GARCH level", 'GarchSSM("y ~ rw()", y)')
hourly = partial(whole_fit, "a year of hours", f"GaussianSSM({HOURLY!r}, hours)")
leverage = partial(
    whole_fit,
    "S&P 500 with leverage",
    f'GEST("returns ~ 1", bg.datasets.load("sp500"), {LEVERAGE})',
    "",
)


def install() -> None:
    ours, theirs = (seconds for _, seconds in both(FIT, empty_caches=True))
    report("a new install to a first Nile fit", ours, theirs, "s", ours / theirs, "at most 0.5x")


def main() -> None:
    for case in (install, level, garch, hourly, leverage):
        case()
