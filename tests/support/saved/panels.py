"""Saved fits of format 3, one for each thing that it added: `python -m tests.support.saved.panels`.

They stand for users' files, so do not make one again once it is released.
"""

import json
import sys
from functools import cache

import numpy as np

import bayes_gest as bg
from tests.support.fits import SAVED, quietly
from tests.support.panels import random_panel

FOLDER = SAVED / "format_3"
GROUPED = {"time": "t", "group": "g"}


def counts():
    frame = random_panel(1)
    frame["y"] = np.exp(0.3 * frame["y"] + (frame["region"] == "r1")).round()
    options = {"family": "PO", "priors": {"mu_rw_sd": bg.Prior("HalfNormal", sigma=1)}}  # as saved
    return bg.GEST("y ~ rw() + ar(1, by=g) + (1 | region)", frame, **options, **GROUPED)


def slopes():
    frame, options = random_panel(2, replicates=True), {"replicates": True, "by_group": "sigma"}
    return bg.GaussianSSM("y ~ x + (1 + x | g)", frame, **options, **GROUPED)


def samples():
    frame = random_panel(3, continuous=True, groups=2, times=40).query("g == 's1'")
    text = np.where(
        frame["y"] < 1.5, "<2.12", np.exp(frame["y"].fillna(3) / 2).round(2).astype(str)
    )
    options = {"family": "LOGNO", "sized_by": "recorded"}  # as saved
    return bg.GEST("y ~ rw()", frame.assign(y=text), time="t", spacing="continuous", **options)


MODELS = {model.__name__: model for model in (counts, slopes, samples)}


@cache
def saved(name):
    return bg.load(FOLDER / f"{name}.nc")


def figures(fit):
    """What must not change: the statement, the draws and the density that they came from."""
    mean = {name: fit.source.sample.draws[name].mean(axis=0) for name in fit.model.priors}
    return {
        "rows": len(fit.residuals()),
        "mean": fit.summary()["mean"].tolist(),
        "log_likelihood": fit.model.log_likelihood(mean),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        fit = quietly(MODELS[name]().fit, 50, chains=2, random_seed=1)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
