"""Time `fit` and every call on its result, for each conformance model, at two lengths.

The data are simulated, and the short series is the head of the long one. Time spent compiling is
left out. ``CONFORMANCE_CASES`` names other models, as it does for the tests.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numba.core import event

import bayes_gest as bg
from bayes_gest.inference import target
from benchmarks.harness import figure, report, report_row
from tests.conformance import features, frames
from tests.conformance.cases import CASES, PLAIN_WEIGHTS, Case, at_rows

SHORT = 200
LONG = 2000
HORIZON = 3
SAMPLING = {
    "draws": 100,
    "tune": 100,
    "chains": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}
MOST_GROWTH = 15
LEAST_SECONDS = 0.05
"""A call that is quicker than this on the short series counts as taking this long."""

# The power of the length by which each of these makes a path wander.
_WANDERING = {
    "mu_rw_sd": 0.5,
    "mu_own_sd": 0.5,
    "mu_seasonal_sd": 0.5,
    "mu_varying_sd": 0.5,
    "mu_trend_level_sd": 0.5,
    "mu_trend_slope_sd": 1.5,
}


class Timing(NamedTuple):
    """The CPU seconds of one call on one model, at each length."""

    case: str
    call: str
    short: float
    long: float

    @property
    def growth(self) -> float:
        return self.long / max(self.short, LEAST_SECONDS)


class Clock(event.Listener):
    """CPU time, which stands still while Numba or PyTensor compiles or reads its cache."""

    def __init__(self) -> None:
        self._depth = 0
        self._compiling = 0.0

    def on_start(self, _: Any = None) -> None:
        if not self._depth:
            self._compiling -= time.process_time()
        self._depth += 1

    def on_end(self, _: Any = None) -> None:
        self._depth -= 1
        if not self._depth:
            self._compiling += time.process_time()

    def read(self) -> float:
        return time.process_time() - self._compiling


@contextmanager
def running_clock() -> Iterator[Clock]:
    clock = Clock()
    compile_graph = target._compile

    def compile_off_the_clock(*arguments: Any) -> Any:
        clock.on_start()
        try:
            return compile_graph(*arguments)
        finally:
            clock.on_end()

    with (
        event.install_listener("numba:compiler_lock", clock),
        mock.patch.object(target, "_compile", compile_off_the_clock),
    ):
        yield clock


def simulated(case: Case) -> pd.DataFrame:
    """Simulate the long series, whose paths wander as far as those of the case's usual few rows."""
    rng = np.random.default_rng(0)
    frame = case.whole_rows(times=LONG + HORIZON)
    frame = frame[frame["t"] <= frame["t"].unique()[count_times(frame, LONG) + HORIZON - 1]].copy()
    model = case.model(frame)
    shortness = frames.usual_times(case.features) / frame["t"].nunique()
    truth = {k: x * shortness ** _WANDERING.get(k, 0) for k, x in case.truth(model).items()}
    if "discount" in truth:
        truth["discount"] = truth["discount"] ** np.sqrt(shortness)
    drawn = model.simulate(truth, random_seed=rng, progressbar=False)
    columns = features.response_columns(case.features)
    for column, response in zip(columns, case.responses, strict=True):
        frame[column] = frames.untransformed(case.features, at_rows(drawn[response], frame)[0])
    return frame


def count_times(frame: pd.DataFrame, rows: int) -> int:
    return frame["t"].iloc[:rows].nunique()


def calls(case: Case, frame: pd.DataFrame, rows: int) -> dict[str, Callable[[], object]]:
    """List the calls in the order of an afternoon. Later ones may use what earlier ones kept."""
    times = frame["t"].unique()[: count_times(frame, rows) + HORIZON]
    rng = np.random.default_rng(0)
    past = frame[frame["t"] < times[-HORIZON]]
    past = frames.as_recorded(case.features, past, rng, PLAIN_WEIGHTS)
    later = frame[frame["t"].isin(times[-HORIZON:])]
    responses = features.response_columns(case.features)
    future = later.drop(columns=responses).drop_duplicates(["t", "g"] if "g" in later else "t")
    steps = {"times": list(times[-HORIZON:])} if "continuous time" in case else {"steps": HORIZON}
    next_step = future[future["t"] == times[-HORIZON]].drop(columns="t")
    made: dict[str, Any] = {}

    def save_and_load() -> object:
        with tempfile.TemporaryDirectory() as folder:
            made["fit"].save(f"{folder}/fit.nc")
            return bg.load(f"{folder}/fit.nc")

    def plot(kind: str, **options: Any) -> None:
        plt.close(made["fit"].plot(kind, **options))

    def effect() -> object:
        covariates = made["fit"].model.engine.observations.table.covariates
        return made["fit"].effect(next((x for x in "xsuvbprom" if x in covariates), "x"))

    return {
        "the builder": lambda: made.update(model=case.model(past)),
        "fit": lambda: made.update(fit=made["model"].fit(**SAMPLING)),
        "summary": lambda: made["fit"].summary(),
        "save and load": save_and_load,
        "idata": lambda: made["fit"].idata.posterior,
        "states": lambda: made["fit"].states(),
        "posterior_predictive": lambda: made["fit"].posterior_predictive(),
        "waic": lambda: made["fit"].waic(),
        "loo": lambda: made["fit"].loo(),
        "dic": lambda: made["fit"].dic(),
        "sensitivity": lambda: made["fit"].sensitivity(),
        "residuals": lambda: made["fit"].residuals(),
        "diagnose": lambda: made["fit"].diagnose(),
        "filtered states": lambda: made["fit"].states(filtered=True),
        "anomalies": lambda: made["fit"].anomalies(),
        "forecast": lambda: made["fit"].forecast(data=future, random_seed=1, **steps),
        "forecast_table": lambda: made["fit"].forecast_table(data=future, random_seed=1, **steps),
        "risk": lambda: made["fit"].risk(data=next_step),
        "predict": lambda: made["fit"].predict(past.drop(columns=responses), random_seed=1),
        "effect": effect,
        "plot": lambda: plot("fit"),
        "plot residuals": lambda: plot("residuals"),
        "plot worm": lambda: plot("worm"),
        "plot pit": lambda: plot("pit"),
        "plot prior": lambda: plot("prior", random_seed=1),
        "plot anomalies": lambda: plot("anomalies"),
        "plot forecast": lambda: plot("forecast", steps=1, data=next_step, random_seed=1),
        "update": lambda: made["fit"].update(later[later["t"] == times[-HORIZON]]),
    }


def seconds(call: Callable[[], object], clock: Clock) -> float:
    """Time a call. One that the model refuses, with its reason, takes NaN."""
    start = clock.read()
    try:
        call()
    except (ValueError, bg.NumericalError) as refusal:
        print(f"    refused: {refusal}")
        return np.nan
    return clock.read() - start


def timings(case: Case, clock: Clock) -> list[Timing]:
    frame = simulated(case)
    lengths = [
        {name: seconds(call, clock) for name, call in calls(case, frame, rows).items()}
        for rows in (SHORT, SHORT, LONG)
    ]
    _, short, long = lengths  # The first run fills the caches of graphs and traced steps.
    return [Timing(str(case), name, short[name], long[name]) for name in long]


def report_timings(measured: list[Timing]) -> None:
    """Report each call's worst growth, and the ten slowest calls."""
    measured = [timing for timing in measured if np.isfinite(timing.short + timing.long)]
    for call in dict.fromkeys(timing.call for timing in measured):
        of_call = [timing for timing in measured if timing.call == call]
        worst = max(of_call, key=lambda timing: timing.growth)
        over = sum(timing.growth > MOST_GROWTH for timing in of_call)
        median = figure(float(np.median([timing.growth for timing in of_call])))
        case = f"{call}: the worst of {len(of_call)} (median {median}x, {over} over the target)"
        report(case, worst.long, worst.short, "s", worst.growth, f"at most {MOST_GROWTH}x")
    for timing in sorted(measured, key=lambda timing: -timing.long)[:10]:
        report_row(
            f"among the slowest: {timing.call} of {timing.case.replace('+', ', ')}",
            *(f"{figure(value)} s" for value in (timing.long, timing.short)),
            f"{figure(timing.growth)}x",
            "",
        )


def main() -> None:
    warnings.simplefilter("ignore", bg.BayesGestWarning)
    with running_clock() as clock:
        report_timings([timing for case in CASES for timing in timings(case, clock)])
