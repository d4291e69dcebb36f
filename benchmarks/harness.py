"""Timing and reporting that every benchmark shares."""

import json
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path


def cpu_seconds(function: Callable[[], object], *, repeats: int = 7, least: float = 0.05) -> float:
    """Return the median CPU time of one call, after a first call that may compile.

    Quick calls are timed in batches that last at least ``least`` seconds.
    """
    function()
    times = []
    for _ in range(repeats):
        start, calls = time.process_time(), 0
        while not calls or time.process_time() - start < least:
            function()
            calls += 1
        times.append((time.process_time() - start) / calls)
    return statistics.median(times)


ROWS: list[list[str]] = []
"""What has been reported since the list was last cleared."""


def figure(value: float) -> str:
    """Write a number to three significant digits, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def report_row(*cells: str) -> None:
    """Print one row of a Markdown table, and keep it for the manual."""
    ROWS.append(list(cells))
    print(f"| {' | '.join(cells)} |", flush=True)


def report(case: str, ours: float, peer: float, unit: str, ratio: float, target: str) -> None:
    """Report a measurement beside its peer's."""
    sides = [f"{figure(value)} {unit}".strip() for value in (ours, peer)]
    report_row(case, *sides, f"{figure(ratio)}x", target)


def run_child(arguments: list[str], job: object = None, **variables: str) -> tuple[str, float]:
    """Run a process, giving it a job as JSON. Returns what it printed, and its CPU time."""
    before = os.times()
    done = subprocess.run(
        arguments, input=json.dumps(job), capture_output=True, text=True, env=os.environ | variables
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    after = os.times()
    seconds = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return done.stdout, seconds


def run_peer(script: str, job: object, **variables: str) -> tuple[dict, float]:
    """Run one of the peers' scripts in their own environment, which `make bench` sets up."""
    python = os.environ.get("PEERS_PYTHON", ".venv-peers/bin/python")
    # On one thread, XLA spends no CPU time waiting for others.
    variables["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    printed, seconds = run_child(
        [python, str(Path(__file__).parent / "peers" / script)], job, **variables
    )
    return json.loads(printed.splitlines()[-1]), seconds
