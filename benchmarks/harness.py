"""Timing and reporting that every benchmark shares."""

import statistics
import time
from collections.abc import Callable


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


def report(case: str, ours: float, peer: float, unit: str, ratio: float, target: str) -> None:
    """Print one row of a Markdown table."""
    print(
        f"| {case} | {ours:.3g} {unit} | {peer:.3g} {unit} | {ratio:.3g}x | {target} |", flush=True
    )
