"""What PyMC draws from the prior of a built model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import INTERPRETED, interpret

NILE = bg.datasets.load("nile")
BELTS = bg.datasets.load("seatbelts")
WIDE = bg.Prior("Normal", mu=0.0, sigma=1.0)


def largest_root(coefficients):
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    return max(np.abs(np.roots([1, *-row])).max() for row in rows)


@pytest.mark.parametrize(
    ("build", "name", "sign"),
    [
        (lambda: bg.GaussianSSM("flow ~ ar(3)", NILE), "mu_ar_phi", 1),
        (lambda: bg.GaussianSSM("flow ~ arima(0, 1, 2)", NILE), "mu_arima_theta", -1),
        (lambda: bg.GaussianSSM("front + rear ~ ar(2)", BELTS), "mu_ar_phi", 1),
        (
            lambda: bg.RegimeSSM("flow ~ ar(2)", NILE, breaks=[1899], switching=["mu_ar_phi"]),
            "mu_ar_phi",
            1,
        ),
    ],
)
def test_lag_polynomials_are_stationary_or_invertible(build, name, sign):
    draws = pm.draw(build().build()[name], 60, random_seed=0, mode=INTERPRETED)
    assert largest_root(sign * draws) < 1


@pytest.mark.slow
def test_an_autoregression_is_drawn_from_its_prior_cut_to_the_triangle():
    with bg.GaussianSSM("flow ~ ar(2)", NILE, priors={"mu_ar_phi": WIDE}).build():
        prior = pm.sample_prior_predictive(300, random_seed=0).prior
    first, second = np.random.default_rng(0).normal(size=(2, 20_000))
    inside = (np.abs(first) < 1 - second) & (second > -1)
    for ours, theirs in zip(prior["mu_ar_phi"].values[0].T, (first, second), strict=True):
        assert stats.ks_2samp(ours, theirs[inside]).pvalue > 0.001


def test_a_sampler_sees_the_priors_density_over_the_partial_autocorrelations():
    built = bg.GaussianSSM("flow ~ ar(2)", NILE, priors={"mu_ar_phi": WIDE}).build()
    variable, (first, second) = built["mu_ar_phi"], np.tanh([0.4, -0.7])
    density = interpret([built.rvs_to_values[variable]], built.logp(variable))
    jacobian = (1 - second) * (1 - first**2) * (1 - second**2)
    expected = stats.norm.logpdf([first * (1 - second), second]).sum() + np.log(jacobian)
    assert density(np.array([0.4, -0.7])) == pytest.approx(expected)


def test_a_prior_with_no_stationary_draw_says_so():
    priors = {"mu_ar_phi": bg.Prior("Normal", mu=3.0, sigma=0.1)}
    built = bg.GaussianSSM("flow ~ ar(2)", NILE, priors=priors).build()
    with pytest.raises(bg.NumericalError, match="`mu_ar_phi` cannot be drawn"):
        pm.draw(built["mu_ar_phi"], mode=INTERPRETED)


@pytest.mark.slow
def test_garch_weights_are_stationary_and_pymc_says_that_it_ignores_their_prior():
    model = bg.GarchSSM("flow ~ 1", NILE, p=2, asymmetric=True)
    with model.build(), pytest.warns(UserWarning, match="Potentials"):
        prior = pm.sample_prior_predictive(100, var_names=["alpha", "gamma", "beta"]).prior
    assert ((prior["alpha"] + prior["gamma"] / 2).sum("error_lag") + prior["beta"] < 1).all()
