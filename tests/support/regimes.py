"""Simulated series with regimes, and their posteriors by enumeration."""

from itertools import combinations, pairwise
from math import factorial, prod

import numpy as np
import pandas as pd

from tests.support.fits import quietly
from tests.support.posteriors import assert_mean


def level_with_noise(noise_variance, level_variance, seed):
    """A local level, from each time's variances."""
    noise, shocks = np.random.default_rng(seed).standard_normal((2, len(noise_variance)))
    level = np.cumsum(shocks * np.sqrt(level_variance))
    return pd.DataFrame({"y": level + noise * np.sqrt(noise_variance)})


def four_regimes(seed):
    """Omar's example in section 7.6, with changes at 500, 1000 and 1500."""
    return level_with_noise(np.repeat([100, 10] * 2, 500), np.repeat([0.04, 0.01] * 2, 500), seed)


def no_break(seed):
    """The first of those four regimes throughout."""
    return level_with_noise(np.full(2000, 100), np.full(2000, 0.04), seed)


def garch_regimes(lengths, regimes, seed):
    """A local level with GARCH errors. A regime is (omega, alpha, beta, the level's sd)."""
    each_time = np.repeat(regimes, lengths, axis=0)
    draws = np.random.default_rng(seed).standard_normal((len(each_time), 2))
    y, level = [], 0.0
    variance = square = regimes[0][0] / (1 - regimes[0][1] - regimes[0][2])
    for (omega, alpha, beta, sd), (noise, shock) in zip(each_time, draws, strict=True):
        variance = omega + alpha * square + beta * variance
        square = variance * noise**2
        level += sd * shock
        y.append(level + variance**0.5 * noise)
    return pd.DataFrame({"y": y})


def two_garch_regimes(seed):
    """Omar's example (7.16), with a change at 1000."""
    return garch_regimes([1000, 1000], [(1, 0.3, 0.1, 0.2), (2, 0.1, 0.5, 0.1)], seed)


def sample(model, draws=1000, chains=4, **options):
    options = {"random_seed": 1, "cores": 1, "progressbar": False} | options
    return quietly(model.fit, draws, chains=chains, **options)


def enumerate_prior(n, counts, min_length, rate=1.0):
    """Map every tuple of change points to its prior probability."""
    prior = {}
    for count in counts:
        lengths = {c: np.diff([0, *c, n]) for c in combinations(range(1, n), count - 1)}
        own = {c: prod(each) for c, each in lengths.items() if min(each) >= min_length}
        share = rate ** (count - 1) / factorial(count - 1) / sum(own.values())
        prior |= {points: weight * share for points, weight in own.items()}
    total = sum(prior.values())
    return {points: weight / total for points, weight in prior.items()}


def enumerate_posterior(prior, n, evidence):
    """``evidence`` takes a list of (start, stop), and integrates the parameters out."""
    joint = {c: weight * evidence(list(pairwise([0, *c, n]))) for c, weight in prior.items()}
    total = sum(joint.values())
    return {points: weight / total for points, weight in joint.items()}


def assert_matches(counts, points, exact):
    """Compare draws (chain, draw) of the count, and of the change points, with a table."""
    events = {f"{k} regimes": (counts == k, lambda c, k=k: len(c) == k - 1) for k in range(1, 9)}
    for t in {t for c in exact for t in c}:
        events[f"a change at {t}"] = (points == t).any(axis=-1), lambda c, t=t: t in c
    for label, (drawn, holds) in events.items():
        chance = sum(weight for c, weight in exact.items() if holds(c))
        if min(chance, 1 - chance) * counts.size > 30:  # rarer ones have no normal error
            assert_mean(drawn, chance, label=label)
        else:
            assert abs(drawn.mean() - chance) * counts.size < 30, label


def ragged_panel(times=6, seed=0):
    """Two series with replicates, weights, a missing value, a late start and a time with no row."""
    rng = np.random.default_rng(seed)
    cells = [("a", t) for t in [0, 0, 1, 3, 3, 3, *range(4, times)]]
    cells += [("b", t) for t in [1, 3, 4, 4, *range(5, times - 1)]]
    frame = pd.DataFrame(cells, columns=["g", "t"]).sort_values(["t", "g"], ignore_index=True)
    frame["y"] = rng.normal(0.5, 1.5, len(frame))
    frame["count"] = rng.poisson(3, len(frame)).astype(float)
    frame["x"] = rng.normal(size=len(frame))
    frame["w"] = rng.choice([0.5, 1.0, 2.0], len(frame))
    frame.loc[5, ["y", "count"]] = np.nan
    return frame


def weighted_autoregression_density(frame, path, mean, phi, sd, sigma):
    """log p(y | path) for rows about one AR(1), each of whose densities has a power ``w``."""
    root = np.zeros((len(path), len(path)))
    root[0, 0] = sd[path[0]] / np.sqrt(1 - phi[path[0]] ** 2)
    for t in range(1, len(path)):
        root[t] = phi[path[t]] * root[t - 1]
        root[t, t] = sd[path[t]]
    rows = frame.dropna(subset="y")
    regime = path[rows["t"]]
    loading = root[rows["t"]]
    error = rows["y"].to_numpy() - mean[regime]
    weight = rows["w"].to_numpy()
    # The product of the powered densities is Gaussian in the shocks, which are integrated out.
    precision = weight / sigma[regime] ** 2
    curvature = np.eye(len(path)) + loading.T @ (precision[:, None] * loading)
    slope = loading.T @ (precision * error)
    at_zero = weight @ np.log(2 * np.pi * sigma[regime] ** 2) + precision @ error**2
    gain = slope @ np.linalg.solve(curvature, slope)
    return -0.5 * (at_zero - gain + np.linalg.slogdet(curvature)[1])
