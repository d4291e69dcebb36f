"""Weights above 1, under which the states can make the likelihood as large as they like."""

import numpy as np
import pytest

import bayes_gest as bg

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")


def weighted_nile(weight):
    nile = bg.datasets.load("nile").iloc[:50].assign(w=weight)
    return bg.RegimeSSM("flow ~ rw()", nile, breaks=[1899], weights="w")


def test_the_likelihood_grows_as_sigma_to_the_power_of_the_excess_weight():
    model = weighted_nile(2.0)
    wide, narrow = (
        model.log_likelihood({"mu_rw_sd": [150.0] * 2, "sigma": [sigma] * 2})
        for sigma in (0.1, 0.01)
    )
    assert narrow - wide == pytest.approx(50 * np.log(10), rel=1e-5)


def test_a_search_that_collapses_names_the_weights():
    model = weighted_nile(2.0)
    with pytest.raises(bg.NumericalError, match="`sigma` has collapsed.*weights above 1"):
        model.mle()
    with pytest.raises(bg.NumericalError, match="weights above 1"):
        model.fit(50, tune=50, chains=1, random_seed=0, progressbar=False)


def test_mild_weights_keep_the_mode_that_is_far_from_the_spike():
    model = weighted_nile(1.02)
    estimate = model.mle()
    for factor in (0.99, 1.01):
        nearby = {**estimate.params, "sigma": factor * estimate.params["sigma"]}
        assert model.log_likelihood(nearby) < estimate.log_likelihood
