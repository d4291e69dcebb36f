"""The log prior against SciPy, and power scaling against ArviZ and against refitting."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from tests.support import fits

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")
SAMPLING = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}


def test_the_log_prior_is_each_parameters_density():
    fit = fits.fit_of("gaussian")
    draws, logs, priors = fit.idata.posterior, fit.idata.log_prior, fit.model.priors
    for name, law in {
        "sigma": stats.halfnorm,
        "mu_rw_sd": stats.halfnorm,
        "mu_x": stats.norm,
    }.items():
        wanted = law(scale=priors[name].arguments["sigma"]).logpdf(draws[name])
        np.testing.assert_allclose(logs[name], wanted, rtol=1e-6)


def test_joint_coefficients_have_the_density_of_their_prior_draws():
    data = pd.DataFrame({"year": np.arange(1990.0, 2020), "y": np.cos(np.arange(30))})
    model = bg.GaussianSSM("y ~ year", data)
    names, fit = ["mu_intercept", "mu_year"], model.fit(100, **SAMPLING, method="laplace")
    drawn = model.simulate(draws=20_000, random_seed=0)[names].to_dataarray().values
    points = fit.idata.posterior.to_dataset()[names].to_dataarray().values.reshape(2, -1)
    root = np.linalg.cholesky(np.cov(drawn))
    z = np.linalg.solve(root, points - drawn.mean(axis=1, keepdims=True))
    wanted = stats.norm.logpdf(z).sum(axis=0) - np.log(np.diag(root)).sum()
    found = sum(fit.idata.log_prior[name].values.ravel() for name in names)
    np.testing.assert_allclose(found, wanted, atol=4 / np.sqrt(20_000))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_it_is_arvizs_power_scaling():
    fit = fits.fit_of("glarma")
    theirs = az.psense_summary(fit.idata, var_names=["mu_intercept", "mu_x"], round_to=10)
    ours = fit.sensitivity().loc[theirs.index]
    np.testing.assert_allclose(ours.iloc[:, :2], theirs.iloc[:, :2], atol=1e-8)


@pytest.mark.parametrize(
    ("prior", "diagnosis"),
    [
        (bg.Prior("Normal", mu=0, sigma=10), "fine"),
        (bg.Prior("Flat"), "fine"),
        (bg.Prior("Normal", mu=1, sigma=0.2), "prior and data both pull"),
        (bg.Prior("Normal", mu=0, sigma=0.02), "the prior outweighs the data"),
    ],
)
def test_the_diagnosis_of_a_mean(prior, diagnosis):
    data = pd.DataFrame({"y": stats.norm.ppf(np.linspace(0.02, 0.98, 25))})
    model = bg.GaussianSSM("y ~ 1", data, priors={"mu_intercept": prior, "sigma": 1})
    table = model.fit(500, **SAMPLING, method="laplace").sensitivity()
    assert table.diagnosis.to_dict() == {"mu_intercept": diagnosis}


def test_each_regime_in_use_counts_once():
    fit = fits.fit_of("regimes")
    draws, logs = fit.idata.posterior, fit.idata.log_prior
    counts = stats.poisson(1.0)
    wanted = counts.logpmf(draws["n_regimes"] - 1) - counts.logcdf(2)
    np.testing.assert_allclose(logs["n_regimes"], wanted)
    law = stats.halfnorm(scale=fit.model.priors["sigma"].arguments["sigma"])
    wanted = np.nansum(law.logpdf(draws["sigma"]) + law.entropy(), axis=-1)
    np.testing.assert_allclose(logs["sigma"], wanted, atol=3 * 4 * np.sqrt(0.5 / 20_000))
    assert fit.sensitivity().index[0] == "n_regimes"


@pytest.mark.slow
@pytest.mark.parametrize("name", fits.CASES)
def test_every_builder_has_a_row_for_each_parameter(name):
    fit = fits.fit_of(name)
    table = fit.sensitivity()
    assert np.isfinite(table.iloc[:, :2]).all(axis=None) and table.likelihood.max() > 0.05
    assert name == "regimes" or table.index.equals(fit.summary().index)


@pytest.mark.slow
def test_reweighting_predicts_the_number_of_regimes_under_a_wider_prior():
    def fit(width):
        priors = {"mu_intercept": bg.Prior("Normal", mu=900, sigma=width)}
        nile = bg.datasets.load("nile")
        model = bg.RegimeSSM("flow ~ 1", nile, switching=["mu_intercept"], priors=priors)
        return model.fit(10_000, **SAMPLING)

    narrow, wide = fit(200), fit(200 / np.sqrt(0.5))
    counts = [own.idata.posterior["n_regimes"].values for own in (narrow, wide)]
    # The slope of the normalising constant, 1/2 a regime, stands in for its change, log(2) / 2.
    logs = -0.5 * narrow.idata.log_prior["mu_intercept"].values + (0.5 - np.log(2)) / 2 * counts[0]
    predicted = np.average(counts[0], weights=np.exp(logs))
    error = np.hypot(*(float(az.mcse(own + 0.0)) for own in counts))
    assert abs(predicted - counts[1].mean()) < 4 * error < counts[0].mean() - counts[1].mean()
    assert narrow.sensitivity().loc["n_regimes", "diagnosis"] != "fine"
