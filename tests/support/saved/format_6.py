"""Saved fits of format 6: t noise, a written clock, and a panel in each builder that gained one;
a delayed effect, an imputed covariate, and a response of two labels.

Write one with ``python -m tests.support.saved.format_6 NAME``. They stand for users' files, so do
not make one again once it is released.
"""

import json
import sys

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly
from tests.support.saved.format_5 import figures

FOLDER = SAVED / "format_6"
PANEL = {"time": "t", "group": "g", "weights": "w"}


def simulated():
    rng = np.random.default_rng(6)
    frame = pd.DataFrame({"t": np.repeat(np.arange(24), 2), "g": ["a", "b"] * 24})
    frame["y"] = rng.normal(5, 1, 48).clip(min=4)
    frame["count"] = rng.poisson(4, 48)
    frame["w"] = rng.choice([0.5, 1.0], 48)
    hours = pd.date_range("2023-10-28", periods=48, freq="h", tz="Europe/Paris")
    frame["written"] = hours.astype(str)
    frame["x"] = rng.normal(size=48)
    frame["patchy"] = frame["x"].mask(frame.index % 9 == 4)
    # The later category is 1, though it is the earlier in the alphabet.
    frame["state"] = pd.Categorical.from_codes(rng.integers(2, size=48), ["well", "ill"])
    return frame


MODELS = {
    "student": lambda data: bg.GaussianSSM("y ~ 1", data, family="student_t", time="written"),
    "garch": lambda data: bg.GarchSSM("y ~ 1", data, censor_below=4, **PANEL),
    "glarma": lambda data: bg.GLARMA("count ~ 1", data, family="poisson", ma=[1], **PANEL),
    "gamma_beta": lambda data: bg.GammaBetaSSM("count ~ 1", data, family="poisson", **PANEL),
    "markov": lambda data: bg.MarkovSSM("y ~ 1", data, censor_below=4, **PANEL),
    "breaks": lambda data: bg.RegimeSSM("y ~ 1", data, breaks=[12], censor_below=4, **PANEL),
    "distributed": lambda data: bg.GaussianSSM("y ~ distributed(x, 2, curve=True)", data),
    "imputed": lambda data: bg.GaussianSSM("y ~ patchy", data, impute={"patchy": "1"}),
    "labels": lambda data: bg.GEST("state ~ x", data, family="bernoulli"),
}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model = MODELS[name](simulated())
        fit = quietly(model.fit, 10, tune=20, chains=2, random_seed=1, progressbar=False)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
