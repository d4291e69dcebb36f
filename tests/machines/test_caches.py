"""Compiled code never outlives its source, and needs no folder to live in."""

import os
import shutil
import subprocess
import sys

import numba
import pytest

from bayes_gest.kernels.jit.cache import PACKAGE
from bayes_gest.kernels.jit.compile import compile_for

ENTRY_POINTS = """
from bayes_gest.kernels.jit.compile import kernel, routine
from bayes_gest.kernels.middle import scaled

@kernel
def outer(x: float) -> float:
    return scaled(x)

@routine
def other(x):
    return scaled(x)
"""
MIDDLE = """
from bayes_gest.kernels import factor
from bayes_gest.kernels.jit.compile import step

@step
def scaled(x):
    return factor.FACTOR * x
"""
SCRIPT = """
from bayes_gest.kernels.entry import other, outer
print(outer(1.0), other(1.0), sum(len(f.stats.cache_hits) for f in (outer.compiled, other)))
"""


@pytest.fixture
def kernels(tmp_path):
    """A package with the compiler alone, and kernels that reach a constant two modules away."""
    folder = tmp_path / "bayes_gest" / "kernels"
    shutil.copytree(
        PACKAGE / "kernels/jit", folder / "jit", ignore=shutil.ignore_patterns("__pyc*")
    )
    texts = {"../__init__": "", "__init__": "", "entry": ENTRY_POINTS, "middle": MIDDLE}
    for name, text in (texts | {"factor": "FACTOR = 2.0"}).items():
        (folder / f"{name}.py").write_text(text)
    return folder


def finished(kernels, script, **variables):
    inherited = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    command, root = [sys.executable, "-B", "-c", script], kernels.parents[1]
    options = {"capture_output": True, "text": True, "check": True}
    return subprocess.run(command, cwd=root, env=inherited | variables, **options)


def run(kernels, **variables):
    return finished(kernels, SCRIPT, **variables).stdout.split()


def test_one_line_says_that_code_is_compiling_and_none_that_it_is_cached(kernels):
    first, second = (finished(kernels, SCRIPT).stderr.splitlines() for _ in range(2))
    assert [line.split(",")[0] for line in first] == ["Compiling"]
    assert second == []


def test_a_users_own_compilation_is_not_announced(kernels):
    script = "import bayes_gest.kernels.entry, numba; print(numba.njit(lambda x: x + 1)(1))"
    done = finished(kernels, script)
    assert (done.stdout, done.stderr) == ("2\n", "")


def test_a_change_in_what_a_kernel_calls_is_seen(kernels):
    assert [run(kernels), run(kernels)] == [["2.0", "2.0", "0"], ["2.0", "2.0", "2"]]
    (kernels / "factor.py").write_text("FACTOR = 3.0")
    assert run(kernels) == ["3.0", "3.0", "0"]


def test_kernels_run_where_no_cache_can_be_written(kernels, tmp_path):
    # Files stand where the folders would go, which stops even a user who may write anywhere.
    for path in (kernels / "__pycache__", tmp_path / "home"):
        path.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    assert run(kernels, **homes) == ["2.0", "2.0", "0"]


def test_numba_switched_off_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        compile_for(lambda: 0, [])
