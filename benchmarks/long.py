"""Whole default fits of long series, each in a new process with empty caches.

Each is set against a first fit of four draws, which is the time to compile and to run the pilot.
"""

import json
import sys
import tempfile

from benchmarks.harness import figure, report, run_child
from benchmarks.start import caches

SCRIPT = """
import json, re, time, warnings
import numpy as np, pandas as pd
import bayes_gest as bg
warnings.simplefilter("ignore", bg.BayesGestWarning)
rng = np.random.default_rng(0)
t = np.arange(100_000)
y = pd.Series(0.1 * rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t)))
hours = (y + np.sin(2 * np.pi * t / 24) + np.cos(2 * np.pi * t / 168))[:8760]
model = bg.{model}

def seconds(call):
    start = time.process_time()
    return call(), time.process_time() - start

options = dict(random_seed=1, cores=1, progressbar=False)
_, compiling = seconds(lambda: model.fit(4, tune=4, chains=1, **options))
fit, sampling = seconds(lambda: model.fit(**options))
# Not ru_maxrss, which starts at the parent's peak.
peak = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) * 1024e-9
print(json.dumps([compiling, sampling, peak, fit.summary()["ess_bulk"].min()]))
"""
SP500 = '"returns ~ 1", bg.datasets.load("sp500"), spacing="rows", sigma="ar(1, leverage=True)"'


def whole_fit(case: str, model: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        printed, _ = run_child([sys.executable, "-c", SCRIPT.format(model=model)], **caches(folder))
    compiling, sampling, peak, effective = json.loads(printed)
    case = f"{case} (ESS {figure(effective)}, peak {peak:.2f} GB)"
    report(case, sampling, compiling, "s", sampling / compiling, "")


def level() -> None:
    whole_fit("Gaussian level, 100,000 times", 'GaussianSSM("y ~ rw()", y)')


def garch() -> None:
    model = 'GarchSSM("y ~ rw()", y, likelihood="filter")'
    whole_fit("GARCH level by Omar's filter, 100,000 times", model)


def hourly() -> None:
    formula = "y ~ rw() + seasonal(24, harmonics=4) + seasonal(168, harmonics=6)"
    whole_fit("a year of hours, two seasons, 21 states", f"GaussianSSM({formula!r}, hours)")


def leverage() -> None:
    whole_fit("S&P 500, Student t volatility with leverage", f'GEST({SP500}, family="student_t")')


def skew() -> None:
    model = f'GEST({SP500}, family="SST", nu="rw()", tau="rw()")'
    whole_fit("S&P 500, skew t with moving skewness and tails", model)


PARTS = (level, garch, hourly, leverage, skew)
