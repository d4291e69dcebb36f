"""The GARCH filter's gradient against its value, and against the same filter in `pytensor.scan`."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_gest.ops import garch_loglik
from benchmarks.harness import cpu_seconds, report

ROWS = 2000
POINT = np.array([1.0, 0.1, 0.8, 2.0])  # omega, alpha, beta and the level's variance


def by_kernel(y, x):
    p = y.shape[1]
    level = {"design": np.eye(p), "transition": np.eye(p), "state_cov": x[3] * np.eye(p)}
    corr = 0.5 + 0.5 * np.eye(p)
    return garch_loglik(y, omega=x[0], alpha=x[1], beta=x[2], corr=corr, **level).sum()


def by_scan(y, x):
    """The local level in scalars, which is the fastest way to write it."""

    def step(value, mean, cov, noise, square, omega, alpha, beta, level):
        noise, cov = omega + alpha * square + beta * noise, cov + level
        surprise, spread = value - mean, cov + noise
        error, doubt = noise * surprise / spread, noise * cov / spread
        density = -0.5 * (pt.log(2 * np.pi * spread) + surprise**2 / spread)
        return value - error, doubt, noise, error**2 + doubt, density

    rest = x[0] / (1 - x[1] - x[2])
    return pytensor.scan(
        step,
        sequences=[pt.as_tensor(y[1:, 0])],
        outputs_info=[pt.as_tensor(y[0, 0]), rest, rest, rest, None],
        non_sequences=[x[0], x[1], x[2], x[3]],
        return_updates=False,
    )[-1].sum()


def compiled(likelihood, y, *, gradient):
    x = pt.tensor(shape=(4,))
    total = likelihood(y, x)
    function = pytensor.function(
        [x], [total, pt.grad(total, x)] if gradient else total, mode="NUMBA"
    )
    function.trust_input = True
    return lambda: function(POINT)


def main():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1.4, (ROWS, 2)).cumsum(axis=0) + rng.normal(0, 3, (ROWS, 2))
    for p, name in [(1, "GARCH level"), (2, "two GARCH levels")]:
        value, both = (compiled(by_kernel, y[:, :p], gradient=g) for g in (False, True))
        alone, ours = 1e6 * cpu_seconds(value), 1e6 * cpu_seconds(both)
        case = f"{name}, n = {ROWS}: value and gradient against"
        report(f"{case} the value", ours, alone, "us", ours / alone, "at most 4x")
        if p == 1:
            scan = compiled(by_scan, y[:, :1], gradient=True)
            np.testing.assert_allclose(np.hstack(both()), np.hstack(scan()), rtol=1e-8)
            peer = 1e6 * cpu_seconds(scan)
            report(f"{case} scan", ours, peer, "us", peer / ours, "at least 30x")
