"""Saved fits of format 5, one for each thing that it added or whose default it changed.

Write one with ``python -m tests.support.saved.format_5 NAME``. They stand for users' files, so do
not make one again once it is released.
"""

import json
import sys

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

FOLDER = SAVED / "format_5"


def simulated():
    rng = np.random.default_rng(5)
    counts = rng.poisson(4, 48)
    frame = pd.DataFrame({"t": pd.date_range("2023-11-01", periods=48), "y": rng.normal(5, 1, 48)})
    frame["id"] = np.tile(np.array([2**63 + 1, 2**63 + 2], np.uint64), 24)
    frame["suppressed"] = np.where((counts > 0) & (counts < 3), "<3", counts.astype(str))
    frame["flag"] = frame["y"] < 4.5
    frame["floored"] = frame["y"].clip(lower=4.5)
    return frame


MODELS = {
    "starts": lambda data: bg.GaussianSSM("y ~ rw() + rw(by=id)", data, time="t", group="id"),
    "uneven": lambda data: bg.GaussianSSM(
        "y ~ ar(1) + cycle(200)", data, time="t", spacing="continuous", unit="1h"
    ),
    "holidays": lambda data: bg.GaussianSSM("y ~ holidays('US', after=1)", data, time="t"),
    "suppressed": lambda data: bg.GEST("suppressed ~ 1", data, family="poisson", time="t"),
    "flagged": lambda data: bg.GEST("floored ~ 1", data, censor_below="flag", time="t"),
    "egarch": lambda data: bg.GarchSSM("y ~ 1", data, variance="egarch", time="t"),
    "aparch": lambda data: bg.GarchSSM("y ~ 1", data, variance="aparch", time="t"),
}


def figures(fit):
    """What must not change: the statement, and the prior and the likelihood of the first draw."""
    first = {name: draws[0, 0] for name, draws in fit.source.trace.parameters.items()}
    return {
        "model": str(fit.model),
        "log_prior": float(np.ravel(sum(fit.source.log_prior.values()))[0]),
        "log_likelihood": fit.model.log_likelihood(first),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model = MODELS[name](simulated())
        fit = quietly(model.fit, 10, chains=2, method="laplace", random_seed=1, progressbar=False)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
