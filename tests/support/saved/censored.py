"""A saved fit of format 4, of counts with "<4" beside exact zeros, and a level sized by the limits.

It was written by commit 5db01d7, with ``python -m tests.support.saved.censored``. It stands for
users' files, so do not make it again.
"""

import json

import numpy as np

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

PATH = SAVED / "before_format_5" / "censored.nc"


def figures(fit):
    params = {name: draws[0, 0] for name, draws in fit.source.trace.parameters.items()}
    return {
        "level": fit.states()["mu"].mean(["chain", "draw"]).values.tolist(),
        "log_likelihood": float(fit.model.log_likelihood(params, method="laplace")),
    }


if __name__ == "__main__":
    counts = np.random.default_rng(0).poisson(2, 20)
    data = {"y": np.where((counts > 0) & (counts < 4), "<4", counts.astype(str))}
    model = bg.GEST("y ~ rw()", data, family="poisson")
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = quietly(model.fit, 10, method="laplace", **options)
    fit.save(PATH)
    PATH.with_suffix(".json").write_text(json.dumps(figures(fit), indent=2) + "\n")
