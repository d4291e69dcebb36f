"""Awkward data give a sound fit or a clear error."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.engines.latent.whitening.joint import WhitenedPredictors
from tests.support.posteriors import assert_converged, assert_mean

QUIET = {"progressbar": False, "random_seed": 1}


def model(y, family, formula="y ~ rw()", **options):
    return bg.GEST(formula, pd.DataFrame({"y": y}), family=family, **options)


def walk(sd, n=150):
    return sd * np.random.default_rng(0).normal(size=n).cumsum()


def assert_covers(fit, name, truth):
    row = fit.summary().loc[name]
    assert abs(row["mean"] - truth) < 3 * row["sd"]


def test_counts_that_die_out_match_a_grid_filter():
    y, priors = [0, 1, 1] + [0] * 49, {"mu_rw_sd": bg.Prior("HalfNormal", sigma=0.5)}
    stated = model(y, "PO", priors=priors)
    fit = stated.fit(**QUIET)
    assert_converged(fit)
    part, grid = stated.engine.parts["mu"], np.linspace(-60, 8, 1701)
    sds, heights = np.arange(0.025, 2.5, 0.05), []
    for sd in sds:
        move = stats.norm.pdf(np.arange(-300, 301) * (grid[1] - grid[0]), scale=sd)
        mass = stats.norm.pdf(grid, part.predictor.level[0], part.wide[0, 0])
        for count in y:
            mass = np.convolve(
                mass * stats.poisson.pmf(count, np.exp(grid)), move / move.sum(), "same"
            )
        heights.append(mass.sum() * stats.norm.pdf(sd, scale=0.5))
    assert_mean(fit.source.trace.parameters["mu_rw_sd"], np.average(sds, weights=heights))


def test_counts_that_are_all_zero_have_a_posterior_but_no_maximum():
    zeros = model([0] * 50, "PO")
    assert zeros.fit(**QUIET).states()["mu"].mean() < 1 / 50
    with pytest.raises(bg.NumericalError, match="all counts are 0"):
        zeros.mle()


@pytest.mark.parametrize("family", ["PO", pytest.param("NBI", marks=pytest.mark.slow)])
def test_counts_near_a_million(family):
    fit = model(np.random.default_rng(1).poisson(1e6 * np.exp(walk(0.02))), family).fit(**QUIET)
    assert_converged(fit)
    assert_covers(fit, "mu_rw_sd", 0.02)


@pytest.mark.slow
def test_a_negative_binomial_on_poisson_data():
    y = np.random.default_rng(1).poisson(8 * np.exp(walk(0.05)))
    fit = model(y, "NBI").fit(**QUIET)
    assert_converged(fit)
    assert_covers(fit, "sigma", 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.2, 3.0], ids=["noisy", "sharp"])
def test_a_t_on_normal_data(sd):
    stated = model(walk(sd) + np.random.default_rng(1).normal(size=150), "TF")
    fit = stated.fit(**QUIET)
    assert_converged(fit)
    assert_covers(fit, "mu_rw_sd", sd)
    assert fit.summary().loc["nu", "mean"] > 10


def test_an_estimate_at_infinity_is_flagged():
    with pytest.warns(bg.ConvergenceWarning, match="flat in `nu`"):
        estimate = model(np.random.default_rng(1).uniform(size=100), "TF", "y ~ 1").mle()
    assert np.isnan(estimate.summary().loc["nu", "se"])


def test_returns_with_many_exact_zeros():
    returns = np.random.default_rng(1).normal(size=400) * np.exp(walk(0.05, 400))

    def with_zeros(every):
        return model(returns * (np.arange(400) % every > 0), "NO", "y ~ 0", sigma="ar()")

    for estimator in (with_zeros(3).fit, with_zeros(3).mle):
        with pytest.raises(bg.DataError, match="exactly 0 at 134 of its 400 times"):
            estimator()
    with pytest.warns(bg.DataWarning, match="exactly 0 at 29"):
        with_zeros(14).mle()


def test_collinear_covariates():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=100)})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["x"]))
    with pytest.raises(bg.DataError, match="`x`.*`z`|`z`.*`x`"):
        bg.GEST("y ~ rw() + x + z", data.assign(z=2 * data["x"] + 1), family="PO")
    nearly = data.assign(z=data["x"] + 1e-5 * rng.normal(size=100))
    fit = bg.GEST("y ~ rw() + x + z", nearly, family="PO").fit(**QUIET)
    assert_converged(fit)
    total = fit.source.trace.parameters["mu_x"] + fit.source.trace.parameters["mu_z"]
    assert abs(total.mean() - 0.3) < 3 * total.std() < 0.3


def test_a_failed_pilot_falls_back_to_non_centred_states(monkeypatch):
    stated = model(np.random.default_rng(1).poisson(np.exp(1 + walk(0.1, 40))), "PO")
    whitened = stated.fit(**QUIET).summary().loc["mu_rw_sd"]

    def fail(*_):
        raise bg.NumericalError("no mode")

    monkeypatch.setattr(WhitenedPredictors, "match_sites", fail)
    with pytest.warns(bg.ConvergenceWarning, match=r"pilot fit failed \(no mode\).*non-centred"):
        plain = stated.fit(**QUIET)
    assert_mean(plain.source.trace.parameters["mu_rw_sd"], whitened["mean"], whitened["mcse_mean"])
