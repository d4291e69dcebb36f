"""Run every benchmark, or those named: `python -m benchmarks kalman sampling.polio`.

A name is a module, or one function of it. Each prints its rows, and writes them into the manual.
"""

import importlib
import os
import pkgutil
import platform
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from benchmarks import harness
from tests.support.manual_rows import replace_rows


def cases(name: str) -> dict[str, Callable[[], None]]:
    """Return the functions that a name stands for: its module's `PARTS`, or else `main`."""
    module_name, _, function = name.partition(".")
    module = importlib.import_module(f"benchmarks.{module_name}")
    if function:
        return {name: getattr(module, function)}
    if hasattr(module, "PARTS"):
        return {f"{name}.{part.__name__}": part for part in module.PARTS}
    return {name: module.main}


def main() -> None:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    everything = [name for name in modules if name not in ("__main__", "harness")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", "statsmodels"))
    print(f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores\n")
    print("| case | bayes-gest | peer | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or everything:
        for case, function in cases(name).items():
            harness.ROWS.clear()
            function()
            if harness.ROWS:
                rows = [[*row, f"`{case}`"] for row in harness.ROWS]
                replace_rows(case, rows)


if __name__ == "__main__":
    main()
