"""Hamilton's autoregression across missing values, against a sum over every path."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import bayes_gest as bg
from bayes_gest.data import with_future
from bayes_gest.draws import as_draw
from tests.support.fits import quietly
from tests.support.markov import all_paths, at
from tests.support.posteriors import assert_mean

N = 9
TWO = np.array([[0.8, 0.2], [0.35, 0.65]])
MEANS, SIGMAS = np.array([-1.0, 1.5]), np.array([0.7, 1.3])
PHI = np.array([[0.9, -0.3], [-0.3, 0.4]])
PARAMS = {"mu_intercept": MEANS, "sigma": SIGMAS, "phi": PHI, "transition": TWO}
SWITCHING = ["mu_intercept", "sigma", "phi"]


def series(gaps):
    y = np.random.default_rng(1).normal(0.5, 1.5, N)
    y[list(gaps)] = np.nan
    return y


def joint_law(y, path, start_sd):
    """Return the mean and covariance of the responses along a path, given the first two."""
    mean, loading = np.zeros(len(path)), np.zeros((len(path), len(path)))
    for t, regime in enumerate(path):
        if t >= 2:
            mean[t] = PHI[regime] @ mean[[t - 1, t - 2]]
            loading[t] = PHI[regime] @ loading[[t - 1, t - 2]]
            loading[t, t] = SIGMAS[regime]
        elif np.isnan(y[t]):
            loading[t, t] = start_sd
        else:
            mean[t] = y[t] - MEANS[regime]
    return mean + MEANS[path], loading @ loading.T


@pytest.mark.parametrize("gaps", [(4,), (3, 4, 5), (2, 4, 6), (1,), (7,), (6, 8)])
def test_normal_errors_match_dense_covariances(gaps):
    y = series(gaps)
    model = bg.MarkovSSM("y ~ 1", {"y": y}, order=2, switching=SWITCHING)
    paths, logs = all_paths(TWO, N + 1)
    seen = [t for t in range(2, N) if t not in gaps]
    last = seen[-1]
    before, ahead, cdfs = logs.copy(), [], []
    for index, path in enumerate(paths):
        mean, cov = joint_law(y, path, model.engine.mu.predictor.scale.size[0])
        root = np.linalg.cholesky(cov[np.ix_([*seen, N], [*seen, N])])
        z = np.linalg.solve(root[:-1, :-1], (y - mean[:N])[seen])
        terms = -0.5 * (z**2 + np.log(2 * np.pi)) - np.log(np.diag(root)[:-1])
        logs[index] += terms.sum()
        before[index] += terms[:-1].sum()
        cdfs.append(z[-1])
        ahead.append([mean[N] + root[-1, :-1] @ z, root[-1, -1]])

    assert model.log_likelihood(PARAMS) == pytest.approx(logsumexp(logs), abs=1e-9)
    result, weights = at(model, PARAMS), softmax(logs)
    assert_allclose(result.regimes()["probability"][:, 1], weights @ paths[:, :N], atol=1e-9)
    residual = stats.norm.ppf(softmax(before) @ stats.norm.cdf(cdfs))
    assert result.residuals()[last] == pytest.approx(residual, abs=1e-8)
    means, sds = np.transpose(ahead)
    drawn = result.forecast(1, random_seed=0, draws=20_000)["y"].values[..., 0]
    assert_mean(drawn, weights @ means)
    assert_mean(drawn**2, weights @ (means**2 + sds**2))


ERRORS = {
    "student_t": ({"nu": 3.0}, lambda z: stats.t.logpdf(z, 3.0)),
    "SN1": ({"nu": 4.0}, lambda z: stats.skewnorm.logpdf(z, 4.0)),
    "LO": ({}, stats.logistic.logpdf),
}


def on_a_grid(y, log_density, last=None):
    """Return each path and its log density, over the value at time 4. ``last`` scores time 5."""
    paths, logs = all_paths(TWO, len(y))
    grid = np.linspace(-40, 40, 801)
    filled = np.where(np.isnan(y), grid[:, None], y)
    deviations = filled[:, None] - MEANS[paths]
    for t in range(2, len(y)):
        error = deviations[..., t] - (PHI[paths[:, t]] * deviations[..., [t - 1, t - 2]]).sum(-1)
        sigma = SIGMAS[paths[:, t]]
        if t == 5 and last is not None:
            logs = logs + last(error / sigma)
        else:
            logs = logs + log_density(error / sigma) - np.log(sigma)
    return paths, logsumexp(logs, axis=0) + np.log(0.1)


@pytest.mark.parametrize("family", ERRORS)
@pytest.mark.parametrize("outlier", [0.0, 8.0])
def test_other_errors_match_quadrature_over_the_missing_value(family, outlier):
    """A fitted mixture cannot follow the skew normal's tail to the outlier, and gives way."""
    shape, log_density = ERRORS[family]
    y = series([4])[:8]
    y[5] += outlier
    paths, logs = on_a_grid(y, log_density)
    model = bg.MarkovSSM("y ~ 1", {"y": y}, order=2, family=family, switching=SWITCHING)
    assert model.log_likelihood(PARAMS | shape) == pytest.approx(logsumexp(logs), abs=0.1)
    result = at(model, PARAMS | shape)
    scores = result.source.resolved.engine.one_step_density(result.source.sample.draws)
    assert scores.sum() == pytest.approx(logsumexp(logs), abs=0.1)
    assert_allclose(result.regimes()["probability"][:, 1], softmax(logs) @ paths, atol=0.02)


def test_a_censored_weighted_value_after_a_gap_has_its_tail():
    y = series([4])[:8]
    paths, logs = on_a_grid(y, stats.norm.logpdf, lambda z: 2 * stats.norm.logsf(z))
    frame = {"y": y, "above": np.arange(8) == 5, "w": 1 + (np.arange(8) == 5)}
    options = {"censor_above": "above", "weights": "w", "switching": SWITCHING}
    model = bg.MarkovSSM("y ~ 1", frame, order=2, **options)
    assert model.log_likelihood(PARAMS) == pytest.approx(logsumexp(logs), abs=1e-6)
    found = at(model, PARAMS).regimes()["probability"][:, 1]
    assert_allclose(found, softmax(logs) @ paths, atol=1e-3)


@pytest.mark.parametrize("gaps", [(1,), (4, 5), (2, 4, 6, 7), (3, 4, 5, 6), (7, 8)])
def test_the_quadrature_agrees_with_the_exact_filter_of_normal_errors(gaps):
    engine = bg.MarkovSSM("y ~ 1", {"y": series(gaps)}, order=2, switching=SWITCHING).engine
    draws = as_draw(engine.parameters.complete(PARAMS))
    both = engine, engine._by_quadrature()
    assert_allclose(*(x.one_step_density(draws) for x in both), atol=0.02)
    assert_allclose(*(np.array(x.one_step(draws)) for x in both), rtol=0.02, atol=0.02)
    future = with_future(engine.observations.table, 1)
    many = {name: np.repeat(value, 4000, axis=0) for name, value in draws.items()}
    ahead = [x.forecast(many, future, np.random.default_rng(i))[0].T for i, x in enumerate(both)]
    assert_mean(ahead[0][0] - ahead[1][0], 0.0)
    assert_mean(ahead[0][0] ** 2 - ahead[1][0] ** 2, 0.0)


def test_a_recession_is_still_seen_after_a_missing_quarter():
    gnp = bg.datasets.load("us_gnp")
    hamilton = {"mu_intercept": [-0.359, 1.164], "phi": [0.013, -0.058, -0.247, -0.213]}
    hamilton |= {"sigma": 0.769, "transition": [[0.755, 0.245], [0.096, 0.904]]}
    gnp.loc["1974-04-01", "growth"] = np.nan
    result = at(bg.MarkovSSM("growth ~ 1", gnp, order=4), hamilton)
    recession = result.regimes()["probability"].sel(time=slice("1974-07", "1975-01"), regime=0)
    assert recession.min() > 0.95
    assert result.residuals().count() == len(gnp) - 5
    assert np.isfinite(result.states()["mu"][4:]).all()


def test_gaps_needs_an_autoregression():
    with pytest.raises(bg.FormulaError, match="Give `order`"):
        bg.MarkovSSM("y ~ 1", {"y": series([])}, gaps="restart")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["fit", "build"])
def test_drawing_the_missing_values_gives_the_posterior_of_integrating_them(route):
    truth = {"mu_intercept": [-1.0, 2.0], "sigma": 0.8, "transition": TWO}
    template = bg.MarkovSSM("y ~ 1", {"y": np.arange(60.0)}, order=1)
    y = template.simulate(truth | {"phi": 0.7}, random_seed=0)["y"].values[0]
    y[[*range(3, 30, 2), *range(40, 46), 58]] = np.nan
    model = bg.MarkovSSM("y ~ 1", pd.DataFrame({"y": y}), order=1, priors=truth)
    grid = np.linspace(-0.99, 0.99, 100)
    weights = softmax([model.log_likelihood({"phi": phi}) for phi in grid])
    options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    if route == "fit":
        drawn = quietly(model.fit, **options).idata.posterior["phi"].values
    else:
        drawn = pm.sample(model=model.build(), **options).posterior["phi"].values
    assert_mean(drawn, weights @ grid)
    assert_mean((drawn - weights @ grid) ** 2, weights @ (grid - weights @ grid) ** 2)
