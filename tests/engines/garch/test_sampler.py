"""The samplers of the exact GARCH model against importance sampling and a plain sampler."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.garch import simulate_level
from tests.support.plain_garch_sampler import plain_posterior
from tests.support.posteriors import assert_converged, assert_mean
from tests.support.shared import reference_data

FIT = {"cores": 1, "random_seed": 0, "progressbar": False}
# The spike needs a large error before it, so the level passes either above the 0.3 or below it.
SHORT = pd.DataFrame({"y": [0.2, -0.4, np.nan, 0.3, 6.0, 1.0, 0.4], "w": [1, 2, 1, 0.5, 2, 1, 1]})
PRIORS = {
    "mu_rw_sd": bg.Prior("LogNormal", mu=0.0, sigma=0.3),
    "alpha": bg.Prior("Uniform", lower=0.3, upper=0.9),
    "omega": bg.Prior("LogNormal", mu=-1.0, sigma=0.5),
    "beta": 0.05,
}


class Known:
    """The posterior of `SHORT`, by importance sampling from the prior and a wide first level."""

    def __init__(self, count=600_000, recording=None, **fixed):
        rng, limit = np.random.default_rng(0), (recording or {}).get("censor_above", np.inf)
        y, row_weights = np.minimum(SHORT["y"].to_numpy(), limit), SHORT["w"] ** bool(recording)
        mu = bg.GarchSSM("y ~ rw()", SHORT, **recording or {}).engine.mu
        self.draws = {
            "mu_rw_sd": rng.lognormal(0.0, 0.3, count),
            "alpha": rng.uniform(0.3, 0.9, count),
            "omega": rng.lognormal(-1.0, 0.5, count),
        } | fixed
        sd, alpha, omega = self.draws.values()
        first = rng.normal(0.0, 2.0, count)
        steps = sd * rng.standard_normal((len(y) - 1, count))
        self.level = np.vstack([first, first + steps.cumsum(axis=0)])
        start = stats.norm(mu.predictor.level.item(), mu.wide.item())
        self.log_weights = start.logpdf(first) - stats.norm.logpdf(first, 0.0, 2.0)
        variance = omega / (1 - alpha - 0.05)
        for value, weight, error in zip(y, row_weights, y[:, None] - self.level, strict=True):
            square = variance if np.isnan(error[0]) else error**2
            if value == limit:
                self.log_weights += weight * stats.norm.logsf(error / variance**0.5)
            elif not np.isnan(value):
                self.log_weights -= 0.5 * weight * (np.log(variance) + square / variance)
            variance = omega + alpha * square + 0.05 * variance

    def mean(self, values, tilt=0.0):
        """Return a posterior mean and its standard error."""
        weights = np.exp(self.log_weights + tilt)
        weights /= weights.sum()
        mean = weights @ values
        return mean, np.linalg.norm(weights * (values - mean))

    def check(self, parameters, level, tilt=0.0):
        for name, known in self.draws.items():
            assert_mean(parameters[name], *self.mean(known, tilt), name)
        for t, known in enumerate(self.level):
            for power in (1, 2):
                assert_mean(level[..., t] ** power, *self.mean(known**power, tilt), f"level {t}")
        assert_mean(level[..., 3] > 0.3, *self.mean(self.level[3] > 0.3, tilt), "the side")


@pytest.fixture(scope="module")
def known():
    return Known()


def levels(fit):
    trace = fit.source.trace
    draws = {k: np.concatenate(x) for k, x in {**trace.parameters, **trace.latent}.items()}
    engine = fit.model.engine
    states = engine.states.whitened.path(
        engine.parameters.broadcast(draws, len(draws["mu_shocks"]))
    )
    return states.reshape(*trace.latent["mu_shocks"].shape) + engine.mu.predictor.level


@pytest.mark.parametrize("method", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_fit_has_the_known_posterior(known, method):
    model = bg.GarchSSM("y ~ rw()", SHORT, priors=PRIORS)
    fit = quietly(model.fit, 1500, chains=1, method=method, **FIT)
    known.check(fit.source.trace.parameters, levels(fit))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_a_weighted_and_censored_fit_has_the_known_posterior(method):
    recording = {"weights": "w", "censor_above": 3.0}
    model = bg.GarchSSM("y ~ rw()", SHORT, priors=PRIORS, **recording)
    fit = quietly(model.fit, 1500, chains=1, method=method, **FIT)
    Known(recording=recording).check(fit.source.trace.parameters, levels(fit))


@pytest.mark.slow
def test_ffbs_has_the_known_posterior_with_a_term_on_the_states(known):
    with bg.GarchSSM("y ~ rw()", SHORT, priors=PRIORS).build() as model:
        pm.Normal("reading", model["mu"][4], 1.5, observed=-1.0)
        idata = pm.sample(4000, chains=1, step=bg.steps.FFBS(), random_seed=0, quiet=True)
    tilt = stats.norm.logpdf(-1.0, known.level[4], 1.5)
    known.check(idata.posterior, idata.posterior["mu"].to_numpy(), tilt)


def test_an_estimate_is_smoothed_under_the_exact_model():
    fixed = {"mu_rw_sd": 1.0, "alpha": 0.9, "omega": 0.3}
    known = Known(300_000, **fixed)
    states = bg.GarchSSM("y ~ rw()", SHORT, priors=PRIORS | fixed).mle().states()
    means = np.array([known.mean(level)[0] for level in known.level])
    sds = np.sqrt([known.mean(level**2)[0] for level in known.level] - means**2)
    # Four standard errors, if a third of the 1,000 draws are effective.
    assert np.all(np.abs(states["mu"] - means) < 4 * sds / np.sqrt(333))
    # A rare second mode makes the variance's error far larger than a normal sample's.
    fourth = np.array([known.mean(gap**4)[0] for gap in known.level - means[:, None]])
    assert np.all(np.abs(states["mu_se"] ** 2 - sds**2) < 4 * np.sqrt((fourth - sds**4) / 333))


def assert_agrees_with_the_plain_sampler(fit, plain):
    for name, theirs in plain.items():
        error = float(az.mcse(theirs, method="mean"))
        assert_mean(fit.source.trace.parameters[name], theirs.mean(), error, name)


@pytest.mark.study
def test_a_bursty_series_agrees_with_the_plain_sampler():
    data = simulate_level(300, 0, omega=1.0, alpha=0.8, beta=0.1, mu_rw_sd=1.0)
    data.iloc[100:110] = np.nan
    model = bg.GarchSSM("y ~ rw()", data)
    plain = plain_posterior(data["y"], model.priors, draws=4000, thin=10)
    assert_agrees_with_the_plain_sampler(model.fit(**FIT), plain)


@pytest.mark.study
def test_the_heart_rate_converges_by_default_and_agrees_with_the_plain_sampler():
    icu = reference_data("icu_4min")
    model = bg.GarchSSM("hr ~ rw()", icu)
    with warnings.catch_warnings(action="error"):
        fit = model.fit(**FIT)
    assert_converged(fit)
    # The plain sampler cannot cross the data before the largest spikes, so each of its chains
    # starts from one of the fit's paths. It would leave a start that its own posterior disowned.
    starts = levels(fit)[:, ::500].reshape(8, -1)
    plain = plain_posterior(icu["hr"], model.priors, draws=2000, thin=5, starts=starts)
    assert_agrees_with_the_plain_sampler(fit, plain)
