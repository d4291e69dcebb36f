"""What rests on one-step densities, each against the default fit that it follows."""

import time
import warnings
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import bayes_gest as bg
from benchmarks.harness import report

OPTIONS = {"cores": 1, "random_seed": 1, "progressbar": False}

type Calls = dict[str, Callable[[bg.Fit], object]]

WAIC: Calls = {"`waic()`": bg.Fit.waic}


def seconds[T](call: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def against_the_fit(case: str, model, calls: Calls, shorter=None) -> None:
    """Time some calls in turn on one fit. ``shorter`` is the model on fewer rows, to compile."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.BayesGestWarning)
        first = (shorter or model).fit(10, tune=10, chains=1, **OPTIONS)
        for call in calls.values():
            call(first)
        fit, fitting = seconds(lambda: model.fit(**OPTIONS))
        for name, call in calls.items():
            _, ours = seconds(lambda call=call: call(fit))
            report(f"{case}: {name}", ours, fitting, "s", ours / fitting, "at most 1x")
            plt.close("all")


def inflation() -> None:
    data = sm.datasets.macrodata.load_pandas().data[["infl"]].iloc[1:]
    calls: Calls = {"`idata.posterior`": lambda fit: fit.idata.posterior, **WAIC}
    calls |= {"then `loo()`": bg.Fit.loo, "`residuals()`": bg.Fit.residuals}
    model = bg.GEST("infl ~ rw()", data, sigma="rw()")
    against_the_fit("trend inflation with a moving scale, 202 quarters", model, calls)


def hourly() -> None:
    rng = np.random.default_rng(0)
    t = np.arange(8760)
    y = 0.1 * rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t))
    hours = pd.Series(y + np.sin(2 * np.pi * t / 24) + np.cos(2 * np.pi * t / 168), name="y")
    formula = "y ~ rw() + seasonal(24, harmonics=4) + seasonal(168, harmonics=6)"
    against_the_fit("a simulated year of hours, 21 states", bg.GaussianSSM(formula, hours), WAIC)


def skew() -> None:
    returns = bg.datasets.load("sp500")[["returns"]].loc[:"2004"]
    moving = {"sigma": "ar(1, leverage=True, leverage_scale=1)", "nu": "rw()", "tau": "rw()"}
    model, shorter = (
        bg.GEST("returns ~ 1", rows, family="skew_t", spacing="rows", **moving)
        for rows in (returns, returns[:300])
    )
    calls: Calls = {
        '`plot("worm")`, with its residuals': lambda fit: fit.plot("worm"),
        "then `diagnose()`": bg.Fit.diagnose,
        "`plot()`": bg.Fit.plot,
        **WAIC,
    }
    against_the_fit("S&P 500, skew t with three moving parameters", model, calls, shorter)


PARTS = (inflation, hourly, skew)
