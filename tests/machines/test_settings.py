"""Fits are the same whatever a user's machine and libraries are set to."""

import os
import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest

import bayes_gest as bg
from bayes_gest.inference.nuts import callback
from tests.support.fits import quietly

NILE = bg.datasets.load("nile")[:40]

# It has no `if __name__ == "__main__"`, so a spawned process would run it again.
SCRIPT = """
import multiprocessing
multiprocessing.set_start_method("spawn", force=True)
import bayes_gest as bg
model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
fit = model.fit(50, tune=50, chains=2, cores=2, method="gibbs", progressbar=False)
print(*fit.states()["mu"].shape)
"""


def test_a_plain_script_runs_where_processes_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-W", "ignore", tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ)
    assert done.stdout.split() == ["2", "50", "100"], done.stderr


def numbers():
    """Pass through what builds graphs or calls ArviZ."""
    family = bg.Family(
        "mine",
        lambda mu, sigma: pm.Logistic.dist(mu, sigma),
        links={"mu": "identity", "sigma": "log"},
    )
    models = {text: bg.GaussianSSM(text, NILE + 1e6) for text in ("flow ~ rw()", "flow ~ 1")}
    fits = {k: quietly(m.fit, 100, method="laplace", random_seed=1) for k, m in models.items()}
    return [
        *fits["flow ~ rw()"].summary()["mean"],
        *quietly(bg.compare, fits, "loo")["elpd"],
        *quietly(bg.compare, fits)["elpd"],
        quietly(fits["flow ~ 1"].loo).elpd,
        float(models["flow ~ 1"].simulate(random_seed=1)["flow"].sum()),
        family.logpdf(1e6 + 0.1, mu=1e6, sigma=0.3),
    ]


def test_results_do_not_depend_on_the_settings_of_pytensor_and_arviz():
    expected = numbers()
    options = {"data.sample_dims": ["sample"], "stats.ic_scale": "deviance", "data.index_origin": 1}
    options |= {"stats.ic_pointwise": False, "stats.point_estimate": "median", "stats.round_to": 1}
    with (
        az.rc_context(options),
        pytensor.config.change_flags(floatX="float32", warn_float64="raise"),
    ):
        assert numbers() == expected
        assert (pytensor.config.floatX, az.rcParams["stats.ic_scale"]) == ("float32", "deviance")


@pytest.mark.parametrize("policy", ["numpy+floatX", "custom"])
def test_constants_keep_double_precision_under_either_casting_policy(policy):
    with pytensor.config.change_flags(cast_policy=policy):
        family = bg.Family(
            "mine",
            lambda mu, sigma: pm.Laplace.dist(mu, sigma),
            links={"mu": "identity", "sigma": "log"},
        )
        # PyMC writes this cdf with log(0.5), which "custom" takes in single precision.
        assert family.cdf(0.0, mu=1.0, sigma=2.0) == pytest.approx(np.exp(-0.5) / 2, rel=1e-14)


def test_nuts_runs_with_pytensors_cache_off():
    callback._c_function.cache_clear()
    with pytensor.config.change_flags(numba__cache=False):
        fit = quietly(bg.GaussianSSM("flow ~ rw()", NILE).fit, 50, chains=1, random_seed=1)
    assert fit.idata.posterior["sigma"].shape == (1, 50)
