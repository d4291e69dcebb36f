"""Run every benchmark, or those named: `python -m benchmarks kalman sampling.polio`."""

import importlib
import os
import pkgutil
import platform
import sys
from importlib.metadata import version
from pathlib import Path


def main() -> None:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    found = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    packages = ", ".join(f"{p} {version(p)}" for p in ("pymc", "nutpie", "numba", "statsmodels"))
    print(f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores\n")
    print("| case | bayes-gest | peer | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or [name for name in found if name not in ("__main__", "harness")]:
        module, _, case = name.partition(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), case or "main")()


if __name__ == "__main__":
    main()
