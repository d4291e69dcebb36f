"""A fit from format 5, when a term with start="zero" counted as holding a later term's start.

``python -m tests.support.saved.zero_starts`` writes it, and must be run by that version.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_gest as bg

PATH = Path(__file__).parents[2] / "saved" / "before_format_6" / "zero_starts.nc"


def figures(fit):
    params = {name: float(draws.mean()) for name, draws in fit.source.trace.parameters.items()}
    return {"parameters": sorted(params), "log_likelihood": fit.model.log_likelihood(params)}


if __name__ == "__main__":
    t, g = np.indices((10, 4)).reshape(2, -1)
    simulated = g + np.random.default_rng(0).normal(size=40)
    frame = pd.DataFrame({"y": simulated, "t": t, "g": g, "region": g // 2})
    formula = "y ~ rw(by=region, start='zero') + rw(by=g)"
    model = bg.GaussianSSM(formula, frame, time="t", group="g")
    fit = model.fit(20, chains=1, method="laplace", random_seed=1, progressbar=False)
    fit.save(PATH)
    PATH.with_suffix(".json").write_text(json.dumps(figures(fit), indent=2) + "\n")
