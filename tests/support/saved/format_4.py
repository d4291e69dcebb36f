"""Saved fits of format 4, one for each thing that it added or whose default it changed.

Write one with ``python -m tests.support.saved.format_4 NAME``. They stand for users' files, so do
not make one again once it is released.
"""

import json
import sys

import numpy as np

import bayes_gest as bg
from tests.support.fits import SAVED, quietly
from tests.support.saved import old_defaults

FOLDER = SAVED / "format_4"
MODELS = old_defaults.MODELS | {
    "rounded": lambda data: bg.GEST("rounded ~ a", data, sigma="b", resolution=1),
    "regimes": lambda data: bg.RegimeSSM("y ~ a", data),
}


def figures(fit):
    """What must not change: the statement, the draws, their prior, and the paths that they give."""
    log_prior = sum(fit.source.log_prior.values())
    found = {
        "model": str(fit.model),
        "mean": fit.summary()["mean"].tolist(),
        "log_prior": np.ravel(log_prior)[:4].tolist(),
    }
    if fit.source.trace.latent:
        return found | {"mu": fit.states()["mu"].mean(("chain", "draw")).values[::10].tolist()}
    return found | old_defaults.figures(fit)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model = MODELS[name](old_defaults.simulated())
        options = {"method": "laplace"} if "laplace" in model.engine.samplers else {"tune": 50}
        fit = quietly(model.fit, 10, chains=2, cores=1, random_seed=1, progressbar=False, **options)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
