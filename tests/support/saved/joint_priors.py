"""Saved fits whose coefficients have the joint default prior. Run it to write a new one."""

import json
import sys

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

FOLDER = SAVED / "joint_priors"
MODELS = {
    "gaussian": lambda data: bg.GaussianSSM("y ~ ar(drivers=[x, year]) + year*x", data),
    "gest": lambda data: bg.GEST("count ~ rw() + year + x", data, family="poisson"),
    "breaks": lambda data: bg.RegimeSSM("y ~ year + x", data, breaks=[20], switching=["mu_x"]),
}


def figures(fit):
    """What must not change: the draws, the priors that a refit would use, and the states."""
    parameters = fit.model.engine.parameters
    return {
        "mean": fit.summary()["mean"].tolist(),
        "residual sds": [sd for law in parameters.conditionals for sd in law.sd.tolist()],
        "residual means": [x for law in parameters.conditionals for x in law.mean.tolist()],
        "weights": [x for law in parameters.conditionals for x in law.own_weights.ravel().tolist()],
        "mu": fit.states()["mu"].mean(("chain", "draw")).values[::10].tolist(),
    }


if __name__ == "__main__":
    rng, year = np.random.default_rng(0), np.arange(1980, 2020)
    x = rng.normal(size=40)
    columns = {"y": 0.1 * year + x + rng.normal(size=40), "count": rng.poisson(np.exp(2 + x / 2))}
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model = MODELS[name](pd.DataFrame({**columns, "x": x, "year": year}))
        fit = quietly(model.fit, 25, chains=2, method="laplace", random_seed=1)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
