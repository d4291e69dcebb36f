"""From a new process to a finished fit, with empty caches and with warm ones. All in CPU time."""

import sys
import tempfile
from statistics import median

import bayes_gest as bg
from benchmarks.harness import report, run_child, run_peer
from benchmarks.sampling import SAMPLING, numpyro_job, observed, structural_job

FIT = """
import bayes_gest as bg
bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).fit(random_seed=1, progressbar=False)
"""
TWO_SERIES = """
import time
import bayes_gest as bg
from bayes_gest.structure.density import nuts_posterior
for rows in (168, 120):
    start = time.process_time()
    model = bg.GEST("cases ~ ar()", bg.datasets.load("polio")[:rows], family="poisson")
    nuts_posterior(model.engine.joint_density())  # the graph, its compilation and the pilot
    print(time.process_time() - start)
"""
STRUCTURES = """
import time, warnings
import bayes_gest as bg
warnings.simplefilter("ignore", bg.BayesGestWarning)
polio, belts, pound = map(bg.datasets.load, ["polio", "seatbelts", "dem_gbp"])
for model in [
    bg.GaussianSSM("log(drivers) ~ trend() + seasonal(12) + law", belts),
    bg.GEST("cases ~ rw()", polio, family="poisson"),
    bg.GEST("van_killed ~ rw() + seasonal(12) + law", belts, family="negative_binomial"),
    bg.GEST("returns ~ 1", pound, sigma="ar(1)"),
    bg.GarchSSM("returns ~ 1", pound, family="student_t"),
    bg.GLARMA("cases ~ fourier(12, 2)", polio, family="poisson", ma=[1, 2, 5]),
]:
    start = time.process_time()
    model.fit(5, tune=5, chains=1, random_seed=1, progressbar=False)
    print(round(time.process_time() - start, 2))
"""


def caches(folder: str) -> dict[str, str]:
    return {
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
    }


def structures() -> None:
    """Time each model's first fit, of ten draws, with only the kernels' cache kept."""
    with tempfile.TemporaryDirectory() as folder:
        for run in ("first", "second"):
            own = caches(folder) | {"PYTENSOR_FLAGS": f"base_compiledir={folder}/{run}"}
            times = run_child([sys.executable, "-c", STRUCTURES], **own)[0].split()
    model = bg.GEST("cases ~ rw()", bg.datasets.load("polio"), family="poisson")
    job = numpyro_job("poisson_walk", model) | {"y": observed(model), "compile": True}
    ours, peer = median(map(float, times)), run_peer("run_numpyro.py", job)[0]["seconds"]
    case = f"a new structure (median of {', '.join(times)} s), against NumPyro's Poisson walk"
    report(case, ours, peer, "s", ours / peer, "at most 1x")


def main() -> None:
    structures()
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    job = structural_job(model) | {"y": observed(model), "variants": ["standard"], "repeats": 1}
    job["sampling"] = SAMPLING | {"chains": 4}
    with tempfile.TemporaryDirectory() as mine, tempfile.TemporaryDirectory() as theirs:
        for state in ("empty", "warm"):
            ours = run_child([sys.executable, "-c", FIT], **caches(mine))[1]
            peer = run_peer("run_pymc.py", job, **caches(theirs))[1]
            case = f"new process to Nile fit, {state} cache, against pymc-extras"
            report(case, ours, peer, "s", ours / peer, "at most 0.5x")
    with tempfile.TemporaryDirectory() as mine:
        first, second = map(
            float, run_child([sys.executable, "-c", TWO_SERIES], **caches(mine))[0].split()
        )
    case = "a second series of another length, against the first's compilation"
    report(case, second, first, "s", second / first, "at most 0.1x")
