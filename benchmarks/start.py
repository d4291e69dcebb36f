"""From a new process to a finished fit, with empty caches and with warm ones. All in CPU time."""

import sys
import tempfile

import bayes_gest as bg
from benchmarks.harness import report, run_child, run_peer
from benchmarks.sampling import SAMPLING, observed, structural_job

FIT = """
import bayes_gest as bg
bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).fit(random_seed=1, progressbar=False)
"""
TWO_SERIES = """
import time
import bayes_gest as bg
for rows in (168, 120):
    start = time.process_time()
    model = bg.GEST("cases ~ ar()", bg.datasets.load("polio")[:rows], family="poisson")
    model.engine._posterior()  # the graph, its compilation and the pilot
    print(time.process_time() - start)
"""


def caches(folder: str) -> dict[str, str]:
    return {
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
    }


def main() -> None:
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
