"""Saved fits in format 2, whose times and text need remembering. Run it to write a new one."""

import json
import sys

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.data import with_rows
from tests.support.fits import SAVED, quietly

FOLDER = SAVED / "format_2"
HOURS = pd.date_range("2021-10-25", periods=24 * 6, freq="h", tz="Europe/Berlin")
# The formula, the times, and a later row.
MODELS = {
    "opening_hours": (
        "y ~ rw() + seasonal('day')",
        HOURS[(HOURS.hour > 8) & (HOURS.hour < 15)],
        {"y": ["9.000"]},
    ),
    "third_fridays": (
        "y ~ fourier('year', 1)",
        pd.date_range("2015", periods=36, freq="WOM-3FRI"),
        {"y": ["9.000"]},
    ),
    "fiscal": (
        "y ~ step('2015Q1')",
        pd.period_range("2010Q1", periods=36, freq="Q-MAR"),
        {"time": ["2019Q1"], "y": ["9.000"]},
    ),
}


def figures(name, fit):
    """What must not change: the draws, the states, and how later rows are read and dated."""
    longer = with_rows(fit.model.engine.observations.table, MODELS[name][2])
    return {
        "mean": fit.summary()["mean"].tolist(),
        "mu": fit.states()["mu"].mean(("chain", "draw")).values[::5].tolist(),
        "later": [longer.axis.label(-1), longer.numbers("y")[-1]],
        "times": [str(time) for time in fit.forecast_table(8)["time"]],
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        formula, index, _ = MODELS[name]
        values = np.random.default_rng(0).normal(9000, 500, 36)
        text = [f"{value:_.1f}".replace(".", ",").replace("_", ".") for value in values]
        model = bg.GaussianSSM(formula, pd.DataFrame({"y": text}, index))
        fit = quietly(model.fit, 25, chains=2, method="laplace", random_seed=1)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(name, fit), indent=2) + "\n")
