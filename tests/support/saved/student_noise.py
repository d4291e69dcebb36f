"""A fit with t noise from format 5, when GaussianSSM had priors of its own for that.

``python -m tests.support.saved.student_noise`` writes it, and must be run by that version.
"""

import json
from pathlib import Path

import bayes_gest as bg

PATH = Path(__file__).parents[2] / "saved" / "before_format_6" / "student_noise.nc"


def figures(fit):
    forecast = fit.forecast(2, {"x": 1.0}, random_seed=1)
    return {
        "model": str(fit.model),
        "level": fit.states()["mu"].mean(["chain", "draw"]).values.tolist(),
        "forecast": forecast["flow"].mean(["chain", "draw"]).values.tolist(),
        "waic": float(fit.waic().elpd),
    }


if __name__ == "__main__":
    nile = bg.datasets.load("nile")[:30].assign(x=[0.0, 1.0] * 15)
    model = bg.GaussianSSM("flow ~ rw() + x", nile, family="student_t")
    fit = model.fit(20, tune=50, chains=1, random_seed=1, progressbar=False)
    fit.save(PATH)
    PATH.with_suffix(".json").write_text(json.dumps(figures(fit), indent=2) + "\n")
