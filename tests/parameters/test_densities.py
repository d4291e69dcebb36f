"""The log prior of many draws, against PyMC's graph of each."""

import numpy as np
import pytest

import bayes_gest as bg
from bayes_gest.arrays import evaluate
from bayes_gest.draws import take
from bayes_gest.parameters.densities import batched_log_prior

BELTS = bg.datasets.load("seatbelts")
STATED = {"mu_law": bg.Prior("Normal", mu=[1, 2], sigma=3), "sigma": bg.Prior("Exponential", lam=2)}
MODELS = {
    "formulas alone": lambda: bg.GaussianSSM("front ~ trend(damped=True) + law", BELTS),
    "joint coefficients": lambda: bg.GaussianSSM("front ~ ar(2) + law + rear", BELTS),
    "two series": lambda: bg.GaussianSSM("front + rear ~ rw() + law", BELTS, priors=STATED),
    "shrunk": lambda: bg.GaussianSSM("front ~ rw() + sparse(law, rear, drivers)", BELTS),
    "regimes": lambda: bg.MarkovSSM("front ~ 1", BELTS, regimes=3),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_samplers_prior(name):
    own = MODELS[name]().engine.parameters.within_priors
    draws = own.draws_at(own.start() + np.random.default_rng(0).normal(0, 0.3, (3, own.size)))
    wanted = [evaluate(own.log_prior(take(draws, i))) for i in range(3)]
    np.testing.assert_allclose(batched_log_prior(own)(draws), wanted)
