"""`fit` has the posterior that nutpie, an independent NUTS, finds for the built model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_gest as bg
from tests.support.posteriors import assert_converged, assert_mean

load = bg.datasets.load


def panel():
    """Simulated counts of four series, with a shared level and an effect for each."""
    rng = np.random.default_rng(0)
    rates = np.exp(2 + rng.normal(0, 0.1, (40, 1)).cumsum(axis=0) + rng.normal(0, 0.4, 4))
    t, g = np.indices(rates.shape).reshape(2, -1)
    frame = pd.DataFrame({"t": t, "g": g, "y": rng.poisson(rates).ravel()})
    return bg.GEST("y ~ rw() + (1 | g)", frame, family="poisson", time="t", group="g")


QUICK = {"level": lambda: bg.GaussianSSM("flow ~ rw()", load("nile"))}
SLOW = {
    "season": lambda: bg.GaussianSSM("log(drivers) ~ trend() + seasonal(12)", load("seatbelts")),
    "counts": lambda: bg.GEST("cases ~ ar() + fourier(12, 1)", load("polio"), family="poisson"),
    "volatility": lambda: bg.GEST("returns ~ 1", load("dem_gbp")[:500], sigma="ar(1)"),
    "GARCH": lambda: bg.GarchSSM("returns ~ 1", load("dem_gbp")),
    "Markov": lambda: bg.MarkovSSM("rate ~ 1", load("fed_funds")),
    "panel": panel,
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_means_and_tails_agree(name):
    model = (QUICK | SLOW)[name]()
    options = {"draws": 2000, "chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = model.fit(**options)
    assert_converged(fit)
    free = model.engine.parameters.free
    options |= {"tune": 500, "target_accept": 0.9, "var_names": [item.name for item in free]}
    with model.build():
        peer = pm.sample(nuts_sampler="nutpie", **options).posterior
    for item in free:
        for label, index in item.elements().items():
            ours = fit.idata.posterior[item.name].values[:, :, *index]
            theirs = peer[item.name].values[:, :, *index]
            low, high = np.quantile([ours, theirs], [0.1, 0.9])
            for drawn, wanted in [
                (ours, theirs),
                (ours < low, theirs < low),
                (ours > high, theirs > high),
            ]:
                error = float(az.mcse(wanted.astype(float), method="mean"))
                assert error < 0.1 * wanted.std(), label
                assert_mean(drawn, wanted.mean(), error, label)
