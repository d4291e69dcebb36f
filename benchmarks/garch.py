"""The GARCH filter against `pytensor.scan`, and the exact model's sampler against a plain one."""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

import bayes_gest as bg
from bayes_gest.ops import garch_loglik
from benchmarks.harness import cpu_seconds, report
from tests.support.garch import simulate_level
from tests.support.plain_garch_sampler import plain_posterior
from tests.support.shared import SHARED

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


def effective_rate(sample):
    """Return the least bulk effective sample size of any parameter, for each CPU-second."""
    start = time.process_time()
    draws = sample()
    seconds = time.process_time() - start
    return min(float(az.ess(values)) for values in draws.values()) / seconds


def bursty_series():
    """Return the heart rate, which may not be redistributed, or else a simulated stand-in."""
    path = SHARED / "data" / "reference" / "icu_4min.csv"
    if path.is_file():
        return "heart rate", pd.read_csv(path)["hr"].rename("y")
    return "simulated bursts", simulate_level(1466, 0, 1.35, 0.96, 0.02, 1.75)["y"]


def sampling():
    name, y = bursty_series()
    model, quiet = bg.GarchSSM("y ~ rw()", y), {"cores": 1, "progressbar": False}
    # Neither is timed while it compiles.
    with warnings.catch_warnings(action="ignore"):
        model.fit(10, tune=10, chains=1, random_seed=0, **quiet)
    plain_posterior(y, model.priors, draws=1, tune=1)
    ours = effective_rate(lambda: model.fit(random_seed=1, **quiet).source.trace.parameters)
    peer = effective_rate(lambda: plain_posterior(y, model.priors, draws=5000, thin=5))
    case = f"exact GARCH level, {name}: a default fit against a single-site sampler"
    report(case, ours, peer, "effective draws/s", ours / peer, "more than 1x")


def likelihoods():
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


PARTS = (likelihoods, sampling)
