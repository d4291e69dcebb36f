"""Models that converge only with the sampler's changes of variable, and the last resort."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import bayes_gest as bg
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.results.convergence import diagnostics, summarise
from tests.support.competitions import evenly
from tests.support.fits import quietly
from tests.support.posteriors import assert_converged, assert_mean

FIT = {"cores": 1, "progressbar": False, "random_seed": 1}


def test_a_standard_deviation_that_reaches_zero_has_its_posterior_by_quadrature():
    y = np.random.default_rng(0).normal(size=40)
    priors = {"sigma": 1, "mu_rw_sd": bg.Prior("HalfNormal", sigma=1)}
    fit = bg.GaussianSSM("y ~ rw()", pd.DataFrame({"y": y}), priors=priors).fit(1000, **FIT)
    grid, moves = np.linspace(0.001, 1.2, 600), np.diff(np.eye(40), axis=0)
    logs = [
        stats.multivariate_normal.logpdf(moves @ y, cov=moves @ moves.T + sd**2 * np.eye(39))
        for sd in grid
    ]
    weights, draws = softmax(logs - grid**2 / 2), fit.source.trace.parameters["mu_rw_sd"]
    assert_converged(fit)
    assert_mean(draws, weights @ grid)
    assert_mean(draws < 0.02, weights[grid < 0.02].sum())


def test_the_level_of_a_moving_noise_has_the_flat_prior_of_a_constant_one():
    """With no shocks to sigma the model is Gaussian, and its posterior is found on a grid."""
    y = np.cumsum(np.random.default_rng(0).normal(size=30))
    data, held = pd.DataFrame({"y": y}), {"mu_rw_sd": 1.0, "sigma_rw_sd": 0.0}
    fit = bg.GEST("y ~ rw()", data, sigma="rw()", priors=held).fit(method="laplace", **FIT)
    grid, t = np.linspace(0.0005, 2, 2000), np.arange(30)
    cov = 25 * y.var() + np.minimum.outer(t, t)
    logs = [
        stats.multivariate_normal.logpdf(y - y.mean(), cov=cov + s**2 * np.eye(30)) for s in grid
    ]
    weights = softmax(logs + stats.norm.logpdf(np.log(grid), np.log(y.std()), 5))
    assert_mean(fit.states()["sigma"][..., 0], weights @ grid)


class Sticky:
    """A sampler whose chains are autoregressions, and which records how long each run was."""

    def __init__(self, phi):
        self.phi, self.thins = phi, []

    def __call__(self, sampling):
        self.thins.append(sampling.thin)
        x, phi = (
            np.random.default_rng(0).normal(size=(2, 4, sampling.draws)),
            self.phi**sampling.thin,
        )
        for i in range(1, sampling.draws):
            x[..., i] = phi * x[..., i - 1] + np.sqrt(1 - phi**2) * x[..., i]
        return Trace({"mu_rw_sd": 40 + x[0], "sigma": 120 + x[1]}, {})


def fit_with(monkeypatch, phi, *draws):
    sampler = Sticky(phi)
    monkeypatch.setattr(GaussianEngine, "samplers", {"nuts": sampler})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).fit(*draws, **FIT)
    assert fit.source.trace.parameters["sigma"].shape == (4, 1000)
    return sampler.thins, len(caught)


def test_chains_run_on_only_when_they_must_and_draws_is_left_alone(monkeypatch):
    assert fit_with(monkeypatch, 0.2) == ([1], 0)
    assert fit_with(monkeypatch, 0.9, 1000) == ([1], 1)
    thins, said = fit_with(monkeypatch, 0.9)
    assert len(thins) > 1 and sum(thins) <= 10 and not said


def test_chains_that_never_mix_stop_at_ten_times_the_work_and_warn_once(monkeypatch):
    thins, said = fit_with(monkeypatch, 0.9999)
    assert sum(thins) == 10 and said == 1


def test_thinning_hides_no_divergence():
    flags = np.arange(12).reshape(2, 6) == 4
    thinned = Sampling(2, None, 2, 1, 0, False, thin=3).thinned({"diverging": flags})
    assert thinned["diverging"].tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda data: bg.GaussianSSM("flow ~ rw()", data), "nuts"),
        (lambda data: bg.GaussianSSM("flow ~ rw()", data), "laplace"),
        (lambda data: bg.GaussianSSM("flow ~ rw()", data), "gibbs"),
        (lambda data: bg.GaussianSSM("flow ~ rw()", data, family="student_t"), "gibbs"),
        (lambda data: bg.RegimeSSM("flow ~ rw()", data), "reversible_jump"),
    ],
)
def test_every_sampler_thins_to_the_shape_asked_for(make, method):
    tune = None if method == "laplace" else 20
    sampler = make(bg.datasets.load("nile")).engine.samplers[method]
    plain, thinned = (sampler(Sampling(20, tune, 2, 1, 0, False, thin=thin)) for thin in (1, 3))
    for group in ("parameters", "stats", "latent"):
        shapes = [{k: v.shape for k, v in getattr(t, group).items()} for t in (plain, thinned)]
        assert shapes[0] == shapes[1]
    assert not np.array_equal(plain.parameters["sigma"], thinned.parameters["sigma"])


@pytest.mark.study
def test_damped_trends_converge_at_default_settings():
    for *_, data in evenly(12, (4,)):
        model = bg.GaussianSSM("y ~ trend(damped=True) + seasonal(4)", data)
        assert_converged(quietly(model.fit, **FIT))


def test_fits_are_checked_by_the_numbers_that_their_summary_shows():
    rng = np.random.default_rng(0)
    elements = {
        "walk": rng.normal(size=(4, 200)).cumsum(axis=1),
        "noise": rng.normal(size=(4, 200)),
    }
    checked = ["r_hat", "ess_bulk", "ess_tail"]
    np.testing.assert_allclose(diagnostics(elements)[checked], summarise(elements)[checked])


@pytest.mark.slow
def test_a_long_series_takes_one_gradient_a_draw_and_has_the_spread_of_its_maximum():
    rng = np.random.default_rng(0)
    y = 0.1 * rng.normal(size=50_000).cumsum() + rng.normal(size=50_000)
    model = bg.GaussianSSM("y ~ rw()", {"y": y})
    fit, maximum = model.fit(cores=1, random_seed=0, progressbar=False), model.mle().summary()
    found = fit.summary().loc[maximum.index]
    assert fit.source.trace.stats["n_steps"].mean() < 1.1
    # The posterior mean and the maximum differ by about a hundredth of a standard error.
    assert (abs(found["mean"] - maximum["estimate"]) < 4 * found["mcse_mean"]).all()
    assert (abs(found["sd"] - maximum["se"]) < 4 * found["mcse_sd"]).all()
