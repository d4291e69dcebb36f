"""Saved fits of format 4, whose holidays add where they meet and whose dating was guessed.

They were written by commit 5db01d7, with ``python -m tests.support.saved.added_holidays``. They
stand for users' files, so do not make them again.
"""

import json

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

FOLDER = SAVED / "before_format_5"
MODELS = {
    "holidays_mondays": (
        'y ~ holidays("JP", after=1) + holidays("US")',
        pd.date_range("2021-04-05", periods=40, freq="W-MON"),
    ),
    "holidays_sundays": ('y ~ holidays("GB")', pd.date_range("2021-04-04", periods=40, freq="W")),
    "holidays_mid_month": (
        'y ~ holidays("US", dated="end")',
        pd.date_range("2020-01-01", periods=24, freq="MS") + pd.Timedelta(days=24),
    ),
}


def figures(fit):
    """The fitted and the coming effects of one draw, which read every column."""
    params = {name: draws[0, 0] for name, draws in fit.source.trace.parameters.items()}
    return {
        "parameters": sorted(params),
        "log_likelihood": float(fit.model.log_likelihood(params)),
        "mu": fit.model.simulate(params, 80)["mu"].values.ravel().tolist(),
    }


if __name__ == "__main__":
    for name, (formula, index) in MODELS.items():
        data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=len(index))}, index)
        options = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
        fit = quietly(quietly(bg.GaussianSSM, formula, data).fit, 4, tune=10, **options)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
