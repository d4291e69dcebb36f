"""Run every benchmark, or those named: `python -m benchmarks kalman`."""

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
    for name in sys.argv[1:] or [name for name in found if not name.startswith("_")]:
        module = importlib.import_module(f"benchmarks.{name}")
        if hasattr(module, "main"):
            module.main()


if __name__ == "__main__":
    main()
