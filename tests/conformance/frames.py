"""The rows of a case: times, series and covariates, and what is hidden of simulated responses."""

import numpy as np
import pandas as pd

from tests.conformance.features import response_columns, transform

START = pd.Timestamp("2023-11-01")
"""Veterans Day, its observed day and Thanksgiving fall in the first month."""
SERIES = ["north", "south", "west"]
_LIMITS = {
    "normal": 4.3,
    "heavy tails": 4.3,
    "counts": 3.0,
    "trials": 5.0,
    "positive": 3.5,
    "proportions": 0.4,
    "exact zeros": 3.0,
}
"""On the scale that is modelled. Each censors a fifth to a half of the values."""
_INVERSES = {None: np.asarray, "log": np.exp, "sqrt": np.square}


def usual_times(names):
    return 36 if "groups" in names else 48


def whole_rows(names, times, rng):
    """Return every row, in order of time, with responses that only say where the level starts."""
    days = np.arange(times, dtype=float)
    if "continuous time" in names:
        days = np.cumsum(rng.choice([0.25, 0.5, 1.0, 1.25, 2.0], times))
    frame = pd.DataFrame({"t": START + pd.to_timedelta(days, "D")})
    if "groups" in names:
        frame = frame.merge(pd.DataFrame({"g": SERIES}), how="cross")
    # A covariate has one value for a series at a time, so that replicates agree on its lag.
    count = len(frame)
    for column in ["x", "v", "r", "b", "p", "q", "u"]:
        frame[column] = rng.normal(size=count)
    frame["s"] = rng.uniform(-1, 1, count)
    frame["d"] = np.random.default_rng(count).normal(size=count)
    frame["o"] = rng.normal(0, 0.3, count)
    if "imputed covariate" in names:
        # A simulation draws the missing values given the others, whatever those are.
        step = frame["t"].rank(method="dense") - 1
        is_missing = step.isin([10, 11, 23]) | (frame.index == (step == 28).idxmax())
        frame["m"] = np.where(is_missing, np.nan, rng.normal(size=count))
    if "replicates" in names:
        frame = frame.loc[frame.index.repeat(rng.choice([1, 1, 2, 3], count))]
        frame = frame.reset_index(drop=True)
    count = len(frame)
    frame["kind"] = _labels(["high", "low", "middle"], count, rng)
    frame["site"] = _labels(["ash", "elm", "fir", "oak"], count, rng)
    frame["plot"] = _labels(["hill", "marsh", "wood"], count, rng)
    frame["n"] = rng.integers(10, 16, count)
    frame["w"] = 1.0
    frame["limit"] = limit(names)
    for column in response_columns(names):
        frame[column] = untransformed(names, _typical(names, frame, rng))
    return frame


def limit(names):
    if "GammaBetaSSM" in names and "heavy tails" in names:  # whose noise is a fifth as wide
        return float(untransformed(names, 4.9))
    (value,) = (value for family, value in _LIMITS.items() if family in names)
    return float(untransformed(names, value))


def untransformed(names, values):
    return _INVERSES[transform(names)](values)


def _labels(levels, count, rng):
    """Every level comes in the first rows, so that the head of a frame has them all."""
    return rng.permuted(np.tile(levels, (count, 1)), axis=1).ravel()[:count]


def _typical(names, frame, rng):
    count = len(frame)
    if "counts" in names:
        return rng.poisson(5, count)
    if "trials" in names:
        return rng.binomial(frame["n"], 0.5)
    if "proportions" in names:
        return rng.beta(10, 10, count)
    values = rng.gamma(25, 0.2, count)
    return values * (np.arange(count) % 7 != 3) if "exact zeros" in names else values


def as_recorded(names, frame, rng, weights):
    """Weight, censor and lose some of the rows. The last time stays whole but for a ragged end."""
    frame = frame.copy()
    columns = response_columns(names)
    frame[columns] = frame[columns].astype(float)
    step = frame["t"].rank(method="dense").astype(int) - 1
    if "weights" in names:
        frame["w"] = np.where(step.between(6, step.max() - 3), rng.choice(weights, len(frame)), 1.0)
    if "censoring" in names:
        frame["y"] = frame["y"].clip(lower=frame["limit"])
    is_absent = np.zeros(len(frame), bool)
    if "gaps" in names:
        frame.loc[step.isin([13, 14]), columns] = np.nan
        frame.loc[np.flatnonzero(step == 17)[:1], "y"] = np.nan
        if "groups" in names:
            is_absent |= (frame["g"] == "south") & step.isin([7, 25, 26])
    if "ragged ends" in names:
        if "groups" in names:
            is_absent |= (frame["g"] == "west") & (step < 5)
            is_absent |= (frame["g"] == "south") & (step > step.max() - 2)
        else:
            frame.loc[(step < 2) | (step == step.max()), columns[-1]] = np.nan
    return frame[~is_absent].reset_index(drop=True)
