"""An autoregression that can take the place of the noise, or of a random walk."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from statsmodels.tools.numdiff import approx_fprime

import bayes_gest as bg
from bayes_gest.inference.nuts import Posterior
from tests.support.posteriors import assert_converged, assert_mean

FIT = {"random_seed": 0, "cores": 1, "progressbar": False}
NILE = bg.datasets.load("nile")


def noise(count):
    return pd.DataFrame({"y": np.random.default_rng(0).normal(size=count)})


@pytest.mark.parametrize(("formula", "moved"), [("flow ~ ar(1)", 2), ("flow ~ rw() + ar(1)", 3)])
def test_the_valleys_have_their_jacobian(formula, moved):
    engine = bg.GaussianSSM(formula, NILE).engine
    posterior = Posterior(engine.parameters, engine.sampled_likelihood().graph)
    parameters, rounding, mode = posterior.parameters, posterior._reparametrisation, posterior.mode
    rounding.fit(mode.x, mode.basis)
    assert rounding._valleys.marks.sum() == moved

    def free(x):
        return rounding.unconstrained(mode.x, mode.basis @ x)

    np.testing.assert_allclose(free(np.zeros(parameters.size)), mode.x)
    for x in np.random.default_rng(0).normal(size=(5, parameters.size)):
        own = np.linalg.slogdet(approx_fprime(x, free, centered=True) @ linalg.inv(mode.basis))
        jacobian = rounding.constrain(mode.x, mode.basis @ x)[1]
        assert jacobian == pytest.approx(own[1] + parameters.constrain(free(x))[1], abs=1e-5)


def test_the_arc_is_sampled_as_quadrature_weighs_it():
    data, unit = noise(200), bg.Prior("HalfNormal", sigma=1)
    y, lags = data["y"].to_numpy(), np.arange(200)
    model = bg.GaussianSSM("y ~ 0 + ar(1)", data, priors={"sigma": unit, "mu_ar_sd": unit})
    fit = model.fit(1000, **FIT)
    assert_converged(fit)

    # Midpoints in phi, and in polar coordinates for the two standard deviations.
    phis, radii = np.arange(-0.995, 1, 0.01), np.arange(0.705, 1.3, 0.01)[:, None]
    angles = (np.arange(120) + 0.5) * np.pi / 240
    sd, sigma, heights = radii * np.sin(angles), radii * np.cos(angles), []
    for phi in phis:
        sizes, directions = np.linalg.eigh(linalg.toeplitz(phi**lags / (1 - phi**2)))
        variances = sd[..., None] ** 2 * sizes + sigma[..., None] ** 2
        own = -0.5 * (np.log(variances) + (y @ directions) ** 2 / variances).sum(axis=-1)
        heights.append(own + stats.norm.logpdf(radii) + np.log(radii))
    weights, draws = special.softmax(heights), fit.source.trace.parameters
    for name, grid in {"mu_ar_phi": phis[:, None, None], "mu_ar_sd": sd, "sigma": sigma}.items():
        for power in (1, 2):
            assert_mean(draws[name] ** power, (weights * grid**power).sum(), label=name)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        pytest.param("flow ~ rw() + ar(1)", NILE, id="nile"),
        pytest.param("y ~ ar(1)", noise(3000), id="noise", marks=pytest.mark.slow),
        pytest.param("y ~ rw() + ar(1)", noise(700), id="walk", marks=pytest.mark.slow),
        pytest.param("y ~ arima(1, 0, 1)", noise(300), id="arma", marks=pytest.mark.slow),
    ],
)
def test_chains_converge_without_a_longer_run(formula, data):
    assert_converged(bg.GaussianSSM(formula, data).fit(1000, **FIT))
