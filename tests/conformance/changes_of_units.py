"""Each case in other units: its data, its statement, and where its parameters go."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tests.conformance import features, frames

_UNITLESS = ("_phi", "_theta", "_damping", "_corr", "_period")


@dataclass(frozen=True)
class Change:
    """The modelled response becomes ``scale`` times itself plus ``shift``."""

    data: Callable
    params: Callable = dict
    formula: str | None = None
    options: dict = field(default_factory=dict)
    scale: float = 1.0
    shift: float = 0.0
    log_volume: float = 0.0
    """The log of what the flat start of the diffuse slopes is multiplied by in the new units."""


def has_units(case):
    """Counts and proportions have none."""
    if "GammaBetaSSM" in case and "lagged response" in case and "transformed response" in case:
        return False  # New units would shift the lagged log, and no intercept could take that up.
    return bool({"normal", "heavy tails", "positive", "exact zeros"} & set(case.features))


def is_additive(case):
    """Whether `mu` is in the units of the modelled response."""
    return ("normal" in case or "heavy tails" in case) and "GammaBetaSSM" not in case


def _move_intercept(params, amount):
    """Without an intercept, a level that starts anywhere takes up the amount."""
    if "mu_intercept" in params:
        params["mu_intercept"] = params["mu_intercept"] + amount


def of_the_response(case, size):
    additive = is_additive(case)
    function = features.transform(case.features)
    scale = 1.0 if function == "log" else size
    shift = 0.0
    if function == "log":
        shift = np.log(size)
    elif additive or (
        "GammaBetaSSM" in case and not {"positive", "lagged response"} & set(case.features)
    ):
        shift = -30 * size
    lags = [f"mu_lag({case.responses[0]}, 1)"] if "lagged response" in case else []
    in_its_units = ["sigma", "phi"] if "GLARMA" in case else ["sigma"]

    def data(frame):
        frame = frame.copy()
        for column in {*features.response_columns(case.features), "limit"} & set(frame):
            if function is None:
                frame[column] = scale * frame[column] + shift
            else:
                frame[column] *= size if function == "log" else size**2
        if additive:
            frame["o"] *= scale
        return frame

    def params(given):
        moved = dict(given)
        for name, value in given.items():
            if name in lags:
                moved[name] = value if additive else value / scale
            elif not additive:
                continue
            elif name == "sigma_intercept":
                moved[name] = value + np.log(scale)
            elif name == "omega" and "EGARCH" in case:
                moved[name] = value + 2 * np.log(scale) * (1 - given["beta"].reshape(value.shape))
            elif name == "omega":
                moved[name] = value * scale**2
            elif name in in_its_units or (name.startswith("mu_") and not name.endswith(_UNITLESS)):
                moved[name] = value * scale
        if additive:
            _move_intercept(moved, shift)
        elif "GammaBetaSSM" not in case:
            _move_intercept(moved, np.log(scale))
        for name in lags:
            _move_intercept(moved, -shift * moved[name])
        return moved

    options = {}
    if "GammaBetaSSM" in case:
        options["b0"] = case.statement.options["b0"] * scale ** (2 if "normal" in case else 1)
        if "priors" in case.statement.options:
            options["priors"] = {"theta": scale * case.statement.options["priors"]["theta"] + shift}
    return Change(data, params, options=options, scale=scale, shift=shift)


_COVARIATES = {
    "covariates",
    "sparse",
    "lagged covariate",
    "spline",
    "varying",
    "random slopes",
    "by_group",
}
_SLOPES = {"x": "mu_x", "p": "mu_p", "q": "mu_q", "u": "mu_lag(u, 1)"}
_DISTRIBUTED = [f"mu_distributed_d_lag{lag}" for lag in range(3)]


def has_covariates(case):
    return bool(_COVARIATES & set(case.features))


def of_the_covariates(case, size):
    """A slope that differs by time or group pivots at 0, so its covariate has a true origin."""
    # GammaBetaSSM has no intercept, and the stated start of its level cannot take up a shift.
    origin = 0.0 if "GammaBetaSSM" in case else 40.0

    def data(frame):
        frame = frame.copy()
        frame[[*_SLOPES, "s", "d"]] = size * (frame[[*_SLOPES, "s", "d"]] + origin)
        frame[["v", "r", "b"]] *= size
        return frame

    def params(given):
        moved = dict(given)
        for name in {*_SLOPES.values(), *_DISTRIBUTED} & set(given):
            moved[name] = given[name] / size
            _move_intercept(moved, -origin * given[name])
        for name in {"mu_varying_sd", "mu_b", "mu_b_typical", "mu_b_between"} & set(given):
            moved[name] = given[name] / size
        if "mu_plot_sd" in given:
            moved["mu_plot_sd"] = given["mu_plot_sd"] / [1, size]
        return moved

    # At such sizes a varying coefficient's start is flat in units of the nearest power of ten.
    return Change(data, params)


def _of_the_times(case, convert):
    options = {}
    if "RegimeSSM" in case:
        options["breaks"] = convert(pd.Series([pd.Timestamp(features.BREAK)])).tolist()
    return Change(lambda frame: frame.assign(t=convert(frame["t"])), options=options)


def of_the_origin(case):
    """The calendar repeats after 28 years."""
    days = 28 * 365 + 7 if "holidays" in case else -20_003
    return _of_the_times(case, lambda times: times + pd.Timedelta(days=days))


def to_numbers(case):
    def convert(times):
        days = (times - frames.START) / pd.Timedelta(days=1) - 17
        return days if "continuous time" in case else days.astype(int)

    return _of_the_times(case, convert)


def to_hours(case):
    """Variances, rates of decay and periods are all per `unit`."""
    formula = case.statement.formula.replace("seasonal(4", "seasonal(96")
    formula = formula.replace("cycle(9)", "cycle(216)")
    walks = ["rw", "own", "varying", "seasonal", "trend_level"]

    def params(given):
        moved = dict(given)
        for name in {f"mu_{walk}_sd" for walk in walks} & set(given):
            moved[name] = given[name] / 24**0.5
        if "mu_trend_slope_sd" in given:
            moved["mu_trend_slope_sd"] = given["mu_trend_slope_sd"] / 24**1.5
        for name in (name for name in given if name.endswith(("_phi", "_damping"))):
            moved[name] = given[name] ** (1 / 24)
            # The stationary variance, sd^2 / (1 - phi^2), stays as it was.
            sd = f"{name.rpartition('_')[0]}_sd"
            moved[sd] = given[sd] * np.sqrt((1 - moved[name] ** 2) / (1 - given[name] ** 2))
        return moved

    log_volume = -np.log(24) if "trend" in case else 0.0
    return Change(pd.DataFrame.copy, params, formula, {"unit": "1h"}, log_volume=log_volume)
