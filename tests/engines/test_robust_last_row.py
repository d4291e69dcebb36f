"""A last value far from the rest may be an outlier or a break, and the sampler must weigh both."""

import numpy as np
from scipy import stats

import bayes_gest as bg


def test_a_last_spike_is_a_break_as_often_as_the_tails_of_the_two_scales_say():
    y = np.random.default_rng(0).normal(size=12)
    y[-1] = 300
    priors = {"sigma": 1.0, "mu_rw_sd": 0.8, "nu": 3, "mu_shock_nu": 3}
    tails = {"family": "student_t", "shocks": "student_t"}
    fit = bg.GaussianSSM("y ~ rw()", y, priors=priors, **tails).fit(
        500, chains=1, tune=20, random_seed=0, progressbar=False
    )
    # So far out, one of the two t variables takes the whole jump.
    as_break, as_outlier = stats.t.pdf(300, 3, scale=[0.8, 1.0])
    expected = as_break / (as_break + as_outlier)
    is_break = fit.states()["mu"].values[0, :, -1] > 150
    # Four standard errors, if half of the draws are effective.
    assert abs(is_break.mean() - expected) < 4 * np.sqrt(expected * (1 - expected) / 250)
