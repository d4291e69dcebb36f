"""A saved fit of format 4 whose labels differ only in case or spacing, or are rounded floats.

It was written by commit 5db01d7, with ``python -m tests.support.saved.twin_labels``. It stands for
users' files, so do not make it again.
"""

import json

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

PATH = SAVED / "before_format_5" / "twin_labels.nc"
SERIES = ["new york", "new  york", "NEW YORK", "caf\u00e9", "cafe\u0301"]


def simulated(times):
    """Each series keeps its kind and its account, and the first two accounts round to one float."""
    series = pd.DataFrame(
        {
            "g": SERIES,
            "kind": ["dry", "Dry", "dry\u200b", "dry", "Dry"],
            "account": 10**17 + np.array([0, 1, 33, 65, 65]),
            "store": [1, 2, 2, 3, 3],
            "level": [10.0, 20.0, 30.0, 40.0, 50.0],
        }
    )
    rows = pd.DataFrame({"t": times}).merge(series, how="cross")
    return rows.assign(y=rows.pop("level") + np.random.default_rng(0).normal(size=len(rows)))


def figures(fit):
    """The scores of two later times, which read every label again."""
    model = fit.model.on(fit.model.inputs.append(fit.source.engine.observations.table, later()))
    params = {name: draws[0, 0] for name, draws in fit.source.trace.parameters.items()}
    return {
        "parameters": sorted(params),
        "series": model.engine.observations.table.groups.labels.tolist(),
        "fitted": float(fit.model.log_likelihood(params)),
        "with later rows": float(model.log_likelihood(params)),
    }


def later():
    return simulated([6, 7])


if __name__ == "__main__":
    formula = "y ~ kind + (1 | g) + (1 | account) + (1 | store)"
    model = quietly(bg.GaussianSSM, formula, simulated(range(6)), time="t", group="g")
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = quietly(model.fit, 10, method="laplace", **options)
    fit.save(PATH)
    PATH.with_suffix(".json").write_text(json.dumps(figures(fit), indent=2) + "\n")
