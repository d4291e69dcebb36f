"""A saved fit of format 4, from a run that was thinned by 3 and then updated.

It was written by commit 5db01d7, with ``python -m tests.support.saved.thinned``. It stands for
users' files, so do not make it again.
"""

import json
from dataclasses import replace

import bayes_gest as bg
from bayes_gest.inference.records import Sampling
from tests.support.fits import SAVED

PATH = SAVED / "before_format_5" / "thinned.nc"

if __name__ == "__main__":
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    trace = model.engine.samplers["nuts"](Sampling(50, 100, 2, 1, 0, False, thin=3))
    fit = bg.Fit(model, replace(trace, attrs={"method": "nuts", "seed": 0, "thin": 3}))
    updated = fit.update({"flow": [800]})
    updated.save(PATH)
    PATH.with_suffix(".json").write_text(json.dumps(updated.summary()["mean"].to_dict()) + "\n")
