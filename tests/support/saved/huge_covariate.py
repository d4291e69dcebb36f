"""A saved fit of format 4 whose draws hold the start of a varying coefficient of a huge covariate.

It was written by commit 5db01d7, with ``python -m tests.support.saved.huge_covariate``. It stands
for users' files, so do not make it again.
"""

import json

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

PATH = SAVED / "before_format_5" / "huge_covariate.nc"


def figures(fit):
    states = fit.states()
    return {name: states[name].values[0, 0].tolist() for name in ("mu", "mu_varying")}


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(20, 20), "x": rng.normal(2e9, 5e8, 20)})
    model = bg.GEST("y ~ rw() + varying(x)", data, family="poisson")
    options = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = quietly(model.fit, 4, method="laplace", **options)
    fit.save(PATH)
    PATH.with_suffix(".json").write_text(json.dumps(figures(fit), indent=2) + "\n")
