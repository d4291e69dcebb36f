"""A level and a spline of the temperature, for three years of a river's daily flow."""

import time
import warnings

import pandas as pd

import bayes_gest as bg
from benchmarks.harness import report
from tests.support.shared import SHARED

RIVER = SHARED / "data" / "reference" / "river_flow.csv"
TERMS = "rw() + spline(temperature)"


def fit_seconds(model) -> float:
    """Time a default fit, which warns if it has not converged, after a short one that compiles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        model.fit(4, tune=4, chains=1, random_seed=0, progressbar=False)
    start = time.process_time()
    model.fit(cores=1, random_seed=1, progressbar=False)
    return time.process_time() - start


def main() -> None:
    if not RIVER.is_file():
        print("`river_flow` may not be redistributed, and ../shared/data/reference is absent")
        return
    river = pd.read_csv(RIVER, parse_dates=["date"])
    normal = fit_seconds(bg.GaussianSSM(f"log(flow) ~ {TERMS}", river, time="date"))
    options = {"family": "gamma", "time": "date"}
    gamma = fit_seconds(bg.GEST(f"flow ~ {TERMS}", river, **options))
    case = "river: gamma with a level and a spline, against the normal model of the logs"
    report(case, gamma, normal, "s", gamma / normal, "at most 20x")
    moving = fit_seconds(bg.GEST(f"flow ~ {TERMS}", river, sigma="rw()", **options))
    case = 'river: the same with `sigma="rw()"`, against'
    report(f"{case} the normal model", moving, normal, "s", moving / normal, "at most 60x")
    report(f"{case} the gamma", moving, gamma, "s", moving / gamma, "at most 3x")
