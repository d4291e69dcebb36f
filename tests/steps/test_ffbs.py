"""The Gibbs step against quadrature, importance sampling and NUTS."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.steps.ffbs_conjugate import Scatter, draw_covariance
from bayes_gest.steps.ffbs_metropolis import Metropolis
from tests.support.fits import quietly
from tests.support.garch import simulate_level
from tests.support.posteriors import assert_converged, assert_mean

QUIET = {"quiet": True, "compute_convergence_checks": False}
FIT = {"cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def nile():
    return bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))


def nile_grid(nile):
    """Return the two standard deviations on a grid, and their posterior weights."""
    sd, sigma = np.meshgrid(np.arange(2.0, 140, 4), np.arange(64.0, 190, 5))
    draws = {"mu_rw_sd": sd.ravel(), "sigma": sigma.ravel()}
    log = nile.engine.one_step_density(draws).sum(axis=1)
    for name, values in draws.items():
        log += stats.halfnorm.logpdf(values, scale=nile.priors[name].arguments["sigma"])
    return draws, np.exp(log - log.max())


def assert_agree(first, second):
    for name, ours in first.source.trace.parameters.items():
        for index in first.model.engine.parameters[name].elements().values():
            for power in (1, 2):
                theirs = second.source.trace.parameters[name][:, :, *index] ** power
                error = float(az.mcse(theirs, method="mean"))
                assert_mean(ours[:, :, *index] ** power, theirs.mean(), error, name)


def test_gibbs_agrees_with_quadrature_and_nuts_on_the_nile(nile):
    fit = nile.fit(500, tune=200, method="gibbs", **FIT)
    assert_converged(fit)
    grid, weights = nile_grid(nile)
    for name, values in grid.items():
        assert_mean(fit.source.trace.parameters[name], np.average(values, weights=weights))
    assert_agree(fit, nile.fit(**FIT))
    assert fit.idata.sample_stats["accept_conjugate"].mean() > 0.9


def test_parallel_chains_are_reproducible_and_mix_with_other_steps(nile):
    with nile.build() as model:
        guess = pm.Normal("guess", model["sigma"], 10.0)
        pm.Normal("reading", guess, 10.0, observed=90.0)
        steps = [bg.steps.FFBS(), pm.Slice([guess])]
        runs = [
            pm.sample(400, tune=100, chains=2, cores=cores, step=steps, random_seed=1, **QUIET)
            for cores in (2, 2, 1)
        ]
    first, *others = (run.posterior["sigma"].to_numpy() for run in runs)
    for other in others:
        np.testing.assert_array_equal(first, other)
    assert not np.isin(first[0], first[1]).any()
    grid, weights = nile_grid(nile)
    weights *= stats.norm.pdf(90.0, grid["sigma"], np.sqrt(200))
    assert_mean(first, np.average(grid["sigma"], weights=weights))


def short_series():
    data = simulate_level(8, 0, [1.0, 2.0], 0.0, 0.0, 1.0, corr=[[1, 0.8], [0.8, 1]])
    data.iloc[2], data.iloc[4, 0] = np.nan, np.nan
    data.iloc[5, 0] += 6
    return data


CONJUGATE = {
    "wishart": lambda: bg.GaussianSSM(
        "y + z ~ ar()", short_series(), priors={"mu_ar_phi": 0.9, "mu_intercept": 0.0}
    ),
    "garch": lambda: bg.GarchSSM(
        "y ~ rw()",
        short_series(),
        likelihood="filter",
        priors={"omega": 0.1, "alpha": 0.9, "beta": 0.05},
    ),
    "diagonal": lambda: bg.GaussianSSM(
        "y + z ~ trend()",
        short_series(),
        priors={
            "sigma_corr": 0,
            "mu_trend_level_sd": 0,
            "mu_trend_level_corr": 0,
            "sigma": bg.Prior("Uniform", lower=1, upper=4),
        },
    ),
}


@pytest.mark.parametrize(
    "name",
    ["garch", *(pytest.param(name, marks=pytest.mark.slow) for name in ("wishart", "diagonal"))],
)
def test_conjugate_draws_alone_keep_the_posterior(name, monkeypatch):
    """With so few rows, the priors and the start matter as much as the shocks."""
    monkeypatch.setattr(Metropolis, "sweep", lambda _, x, *__, **___: (x, 0.0, 0.0))
    model = CONJUGATE[name]()
    engine = model.engine
    fit = quietly(
        model.fit, 2000 if name == "garch" else 6000, tune=50, chains=1, method="gibbs", **FIT
    )
    prior = engine.parameters.draw(3000 if name == "garch" else 20_000, np.random.default_rng(0))
    log = engine.one_step_density(prior).sum(axis=1)
    weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    for item in engine.parameters.free:
        for label, index in item.elements().items():
            for power in (1, 2):
                values = prior[item.name][:, *index] ** power
                error = np.linalg.norm(weights * (values - weights @ values))
                draws = fit.source.trace.parameters[item.name][:, :, *index] ** power
                assert_mean(draws, weights @ values, error, label)


def test_inverse_wishart_draws_have_the_right_mean():
    matrix, rng = np.array([[4.0, 1, -1], [1, 2, 0], [-1, 0, 3]]), np.random.default_rng(0)
    scatter = Scatter("sd", "corr", matrix, 12)
    for diagonal, mean in [(False, matrix / 8), (True, np.diag(np.diag(matrix)) / 10)]:
        draws = np.array([draw_covariance(scatter, rng, diagonal=diagonal) for _ in range(2000)])
        assert np.all(np.abs(draws.mean(axis=0) - mean) <= 4 * draws.std(axis=0) / 2000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("builder", [bg.GaussianSSM, partial(bg.GarchSSM, likelihood="filter")])
def test_gibbs_agrees_with_nuts_on_two_series(builder):
    data = simulate_level(150, 0, [1, 2], 0.3, 0.3, [1.0, 0.7], corr=[[1, -0.5], [-0.5, 1]])
    data.iloc[20], data.iloc[50:55, 0] = np.nan, np.nan
    model = builder("y + z ~ rw()", data)
    assert_agree(*(quietly(model.fit, chains=2, method=way, **FIT) for way in ("gibbs", "nuts")))


def test_models_that_it_cannot_sample_are_refused(nile):
    with pm.Model(), pytest.raises(ValueError, match="GaussianSSM"):
        pm.Normal("x")
        bg.steps.FFBS()
    with pytest.raises(ValueError, match="replaced"):
        bg.steps.FFBS(model=pm.observe(nile.build(), {"flow": np.arange(100.0)}))
