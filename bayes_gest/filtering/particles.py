"""Several seeded particle filters side by side, as a check on a deterministic filter."""

from collections.abc import Callable

import numpy as np

from bayes_gest.arrays import Array, Rng

RUNS = 6
# A doubtful verdict is tried again with more particles, unless the runs' sd is hopeless.
_MORE = 5
_HOPELESS = 6.0


def particle_count(times: int, cost: int) -> int:
    """Return the particles of each run, where one costs about ``cost`` multiplications a step."""
    return int(np.clip(4e7 / (times * cost), 100, 1000))


def resample(log_weight: Array, rng: Rng) -> tuple[Array, Array]:
    """Return each run's log mean weight, and the particles that systematic resampling keeps."""
    log_weight = np.fmax(log_weight.reshape(RUNS, -1), -1e300)
    top = log_weight.max(axis=1)
    count = log_weight.shape[1]
    cumulative = np.exp(log_weight - top[:, None]).cumsum(axis=1)
    passed = np.floor(cumulative / cumulative[:, -1:] * count + rng.random((RUNS, 1))).astype(
        np.int64
    )
    copies = np.diff(np.minimum(passed, count), prepend=0, axis=1)
    return top + np.log(cumulative[:, -1] / count), np.repeat(
        np.arange(RUNS * count), copies.ravel()
    )


def proven_error(total: float, totals: Callable[[int], Array], allowed: float) -> float:
    """Return a filter's total less the particles', or 0 if their noise could bring it in bounds.

    ``totals`` gives each run's total, with so many times the usual number of particles. A run's
    likelihood is unbiased, so its log is typically too low by half its variance. However noisy the
    runs are, their mean is e^4 times too high less than one time in 50.
    """
    for effort in (1, _MORE):
        runs = totals(effort)
        top = runs.max()
        sd = runs.std(ddof=1)
        error = total - top - np.log(np.exp(runs - top).mean())
        noise = 2 * sd / np.sqrt(len(runs))
        if abs(error) > allowed + (noise + sd**2 / 2 if error > 0 else min(noise, 4.0)):
            return float(error)
        if not (abs(error) > allowed and sd < _HOPELESS):
            break
    return 0.0
