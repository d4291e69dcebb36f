"""Backtests and value at risk, against refitting by another package or against the fit itself."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from arch import arch_model

import bayes_gest as bg
from bayes_gest.errors import holding_warnings
from benchmarks.harness import report
from tests.support.shared import SHARED

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
SHORT, LONG = 100, 800


def seconds(function: Callable[[], object]) -> float:
    start = time.process_time()
    with holding_warnings():
        function()
    return time.process_time() - start


def gjr(data: pd.DataFrame) -> bg.GarchSSM:
    return bg.GarchSSM("returns ~ 1", data, asymmetric=True, family="student_t", spacing="rows")


def risk() -> None:
    """The next day's risk of the S&P 500, under GJR with t errors."""
    model = gjr(bg.datasets.load("sp500"))
    seconds(lambda: model.fit(50, tune=50, chains=1, **QUIET).risk())  # compiles
    fits = []
    fit = seconds(lambda: fits.append(model.fit(**QUIET)))
    ours = seconds(fits[0].risk)
    report("`risk()` of GJR, against its fit", ours, fit, "s", ours / fit, "at most 0.1x")


def returns() -> None:
    """250 one-step forecasts of the same model."""
    data = bg.datasets.load("sp500")
    days = 250
    model = gjr(data)
    few = {"draws": 50, "tune": 50, "chains": 1}
    seconds(lambda: bg.backtest(model, len(data) - 1, **few, **QUIET))  # compiles

    def refit() -> None:
        for origin in range(len(data) - days, len(data)):
            arch_model(data["returns"].iloc[:origin], o=1, dist="t").fit(disp="off").forecast()

    ours = seconds(lambda: bg.backtest(model, len(data) - days, **QUIET))
    peer = seconds(refit)
    case = "GJR with t errors, 250 origins, against refitting with arch"
    report(case, ours, peer, "s", ours / peer, "at most 3x")


def spline() -> None:
    path = SHARED / "data" / "reference" / "river_flow.csv"
    if not path.exists():
        print("Skipped: `river_flow` may not be redistributed, and is absent.")
        return
    river = pd.read_csv(path).iloc[:365]
    model = bg.GaussianSSM("log(flow) ~ rw() + spline(temperature)", river, time="date")
    seconds(lambda: bg.backtest(model, 364, draws=25, tune=25, chains=1, **QUIET))  # compiles
    fit = seconds(lambda: model.fit(**QUIET))
    ours = seconds(lambda: bg.backtest(model, 365 - 28, **QUIET))
    report(
        "a spline, 365 rows, 28 origins, against one fit", ours, fit, "s", ours / fit, "at most 5x"
    )


BUILDERS = {
    "GaussianSSM": lambda data: bg.GaussianSSM("level ~ rw()", data),
    "GEST": lambda data: bg.GEST("count ~ ar(1)", data, family="poisson"),
    "GarchSSM": lambda data: bg.GarchSSM("noise ~ 1", data),
    "GLARMA": lambda data: bg.GLARMA("count ~ 1", data, family="poisson", ar=[1]),
    "GammaBetaSSM": lambda data: bg.GammaBetaSSM("count ~ 1", data, family="poisson"),
    "MarkovSSM": lambda data: bg.MarkovSSM("spells ~ 1", data),
    "RegimeSSM, a known break": lambda data: bg.RegimeSSM("level ~ rw()", data, breaks=[40]),
}


def simulated(rows: int) -> pd.DataFrame:
    noise, shocks, slow = np.random.default_rng(0).normal(size=(3, rows))
    drift = pd.Series(slow).ewm(alpha=0.2).mean()
    return pd.DataFrame(
        {
            "level": 0.3 * shocks.cumsum() + noise,
            "count": np.random.default_rng(1).poisson(5 * np.exp(drift)),
            "noise": noise * np.exp(drift),
            "spells": 3 * (np.arange(rows) // 12 % 2) + noise,
        }
    )


def lengths() -> None:
    """From the default start, two steps ahead, with 500 draws."""
    options = {"horizon": 2, "draws": 250, "chains": 2, **QUIET}
    for name, build in BUILDERS.items():
        short, long = (build(simulated(rows)) for rows in (SHORT, LONG))
        for model, rows in (short, SHORT), (long, LONG):  # compiles
            few = options | {"draws": 15, "tune": 30}
            seconds(lambda model=model, rows=rows, few=few: bg.backtest(model, rows - 2, **few))
        times = [
            seconds(lambda model=model: bg.backtest(model, **options)) for model in (long, short)
        ]
        case = f"{name}: {LONG} rows against {SHORT}"
        report(case, *times, "s", times[0] / times[1], "at most 12x")


PARTS = (risk, returns, spline, lengths)
