"""Saved fits of format 3 whose models rest on defaults that format 4 changed or stores whole.

Each was written by commit 4bf7be9, with ``python -m tests.support.saved.old_defaults NAME``. They
stand for users' files, so do not make one again.
"""

import json
import sys

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.fits import SAVED, quietly

FOLDER = SAVED / "old_defaults"
ROWS = 60


def simulated():
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=ROWS) for name in ("a", "b", "c", "d")}
    spread = np.where(np.arange(ROWS) < 30, 1.0, 3.0)
    columns["y"] = 20 * (columns["a"] + spread * rng.normal(size=ROWS))
    columns["rounded"] = np.round(columns["y"] / 10)
    columns["g"] = np.arange(ROWS) % 6
    return pd.DataFrame(columns, pd.date_range("2021-12-01", periods=ROWS))


MODELS = {
    "garch": lambda data: bg.GarchSSM("y ~ rw()", data),
    "regimes": lambda data: bg.RegimeSSM("y ~ a", data, max_regimes=3),
    "garch_regimes": lambda data: bg.RegimeSSM("y ~ rw()", data, errors="garch", breaks=[30]),
    "leverage": lambda data: bg.GaussianSSM("y ~ ar(1, True, True) + a", data),
    "scale_leverage": lambda data: bg.GEST("y ~ 1", data, sigma="ar(leverage = True)"),
    "rounded": lambda data: bg.GEST("rounded ~ a", data, sigma="b"),
    "shrunk": lambda data: bg.GaussianSSM('y ~ d + sparse(a + b + c) + holidays("US")', data),
    "markov_gap": lambda data: bg.MarkovSSM(
        "y ~ 1", data.assign(y=data.y.mask(data.g == 5)), order=1
    ),
    "slopes": lambda data: bg.GaussianSSM("y ~ a + (1 + a | g)", data),
}


def figures(fit):
    """What must not change: the draws, and the likelihood and the prior that they came from."""
    engine, draws = fit.model.engine, fit.source.sample.at_most(4).draws
    free = {name: draws[name] for name in engine.parameters}
    log_prior = sum(fit.source.log_prior.values())
    return {
        "mean": fit.summary()["mean"].tolist(),
        "log_likelihood": engine.one_step_density(free)[:, engine.scored].sum(axis=1).tolist(),
        "log_prior": np.ravel(log_prior)[:4].tolist(),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model = MODELS[name](simulated())
        options = {"method": "laplace"} if "laplace" in model.engine.samplers else {"tune": 50}
        fit = quietly(model.fit, 10, chains=2, cores=1, random_seed=1, progressbar=False, **options)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(fit), indent=2) + "\n")
