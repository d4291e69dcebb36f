"""Many coefficients against few: a whole fit, and the wait for its first draw."""

import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import bayes_gest as bg
from benchmarks.harness import report, run_child

DAYS = 730
_FIRST_DRAW = """
import json, sys
from benchmarks import coefficients
print(coefficients.first_draw(json.load(sys.stdin)))
"""


def simulated() -> pd.DataFrame:
    """Return two years of a drifting level, on which 2 of 200 covariates act."""
    rng = np.random.default_rng(0)
    level = 100 + np.cumsum(rng.normal(0, 0.3, DAYS)) + rng.normal(0, 1.5, DAYS)
    days = pd.date_range("2022-01-03", periods=DAYS)
    frame = pd.DataFrame(rng.normal(size=(DAYS, 200)), days).add_prefix("x")
    shops = rng.permutation(DAYS)
    return frame.assign(
        y=level, z=level + 2 * frame["x0"] - frame["x1"], few=shops % 20, many=shops % 200
    )


def _covariates(count: int, joint: str) -> str:
    return joint.join(f"x{j}" for j in range(count))


PAIRS = {
    "holidays with four days each side, against none": [
        f"y ~ rw() + fourier(7, 2) + holidays('US', before={days}, after={days})" for days in (4, 0)
    ],
    "`sparse` of 200 covariates, against 20": [
        f"z ~ rw() + sparse({_covariates(count, ', ')})" for count in (200, 20)
    ],
    "200 plain covariates, against 20": [
        f"z ~ rw() + {_covariates(count, ' + ')}" for count in (200, 20)
    ],
    "200 categories, against 20": [f"y ~ rw() + C({column})" for column in ("many", "few")],
}


def _fit(formula: str, **settings: int) -> tuple[float, int]:
    """Return the CPU time of a fit, and its number of coefficients."""
    data = simulated()
    start = time.process_time()
    model = bg.GaussianSSM(formula, data)
    model.fit(cores=1, random_seed=1, progressbar=False, **settings)
    return time.process_time() - start, len(model.engine.parts["mu"].predictor.coefficients)


def first_draw(formula: str) -> float:
    """Time all that comes before sampling, for a structure that this process has not seen."""
    with warnings.catch_warnings(action="ignore"):
        _fit("y ~ rw() + x0", draws=10, tune=10, chains=1)  # Loads the kernels.
        return _fit(formula, draws=10, tune=10, chains=1)[0]


def starts() -> None:
    """Each is timed in a new process, with nothing in PyTensor's cache."""
    for case, formulas in list(PAIRS.items())[:2]:
        times = []
        for formula in formulas:
            with tempfile.TemporaryDirectory() as folder:
                flags = f"base_compiledir={folder}"
                command = [sys.executable, "-c", _FIRST_DRAW]
                times.append(float(run_child(command, formula, PYTENSOR_FLAGS=flags)[0]))
        report(f"first draw: {case}", *times, "s", times[0] / times[1], "at most 2x")


def fits() -> None:
    """The target is the ratio of the numbers of coefficients."""
    first_draw("y ~ rw()")
    for case, formulas in PAIRS.items():
        (many, count), (few, fewer) = map(_fit, formulas)
        report(f"fit: {case}", many, few, "s", many / few, f"at most {count / fewer:.2g}x")


PARTS = starts, fits
