"""Saved fits whose paths by group started at 0, or diffuse, where the default is now another.

Commit 4bf7be9 wrote the one of format 3, and 5db01d7 the others, with
``python -m tests.support.saved.starts NAME``. They stand for users' files: do not make one again.
"""

import json
import sys

import numpy as np

import bayes_gest as bg
from tests.support.fits import SAVED, quietly
from tests.support.panels import random_panel

FOLDER = SAVED / "before_format_5"
GROUPED = {"time": "t", "group": "g"}
MANY = (
    "y ~ rw() + x + varying(x, by=g) + trend(by = g) + seasonal(3, fixed=True)"
    " + seasonal(3, fixed=True, by=g)"
)
MODELS = {
    "starts_format_3": lambda data: bg.GaussianSSM(
        "y ~ x + trend(by=g) + (1 | g)", data, **GROUPED
    ),
    "starts_at_zero": lambda data: bg.GaussianSSM(MANY, data, **GROUPED),
    "starts_diffuse": lambda data: bg.GaussianSSM(
        "y ~ (0 + t | g) + trend(by=g)", data, priors={"mu_g_sd": 0.5}, **GROUPED
    ),
}


def figures(fit):
    """What must not change: the parameters, and the likelihood and the prior of their draws."""
    mean = {name: fit.source.sample.draws[name].mean(axis=0) for name in fit.model.priors}
    return {
        "mean": fit.summary()["mean"].tolist(),
        "log_likelihood": fit.model.log_likelihood(mean),
        "log_prior": np.ravel(sum(fit.source.log_prior.values()))[:4].tolist(),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model = MODELS[name](random_panel(1))
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        fit = quietly(model.fit, 10, method="laplace", **options)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
