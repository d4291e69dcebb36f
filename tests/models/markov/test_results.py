"""Posteriors, labels, forecasts and bad input."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.markov import all_paths, at, autoregression_density, stationary

TWO = np.array([[0.95, 0.05], [0.1, 0.9]])
OPTIONS = {"cores": 1, "random_seed": 1, "progressbar": False}


def simulated(params, rows=300, **options):
    template = {"y": np.random.default_rng(0).normal(size=rows)}
    drawn = bg.MarkovSSM("y ~ 1", template, **options).simulate(params, random_seed=0)
    return drawn["y"][0].to_series()


def assert_mean(fit, name, wanted):
    row = fit.summary().loc[name]
    assert abs(row["mean"] - wanted) < 4 * row["mcse_mean"], name


@pytest.mark.parametrize("centres", [0.0, [1.0, 0.5]], ids=["alike", "confined"])
def test_nuts_has_the_posterior_of_quadrature_with_the_means_in_order(centres):
    y = np.array([-0.9, -1.2, 0.1, np.nan, 1.4, 0.8, 1.1, -0.2])
    paths, prior = all_paths(TWO, len(y))
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 161)] * 2), axis=-1).reshape(-1, 2)
    grid = grid[grid[:, 0] <= grid[:, 1]]
    terms = np.nan_to_num(stats.norm.logpdf(y[:, None, None], grid.T))
    logs = np.einsum("ptk,tkg->pg", np.eye(2)[paths], terms)
    matrix = TWO
    if np.ndim(centres) == 0:
        matrix = np.array([[0.9, 0.1], [0.1, 0.9]])
        prior = all_paths(matrix, len(y))[1]
    logs = logsumexp(prior[:, None] + logs, axis=0) + stats.norm.logpdf(grid, centres).sum(axis=1)
    weights = np.exp(logs) * np.where(grid[:, 0] == grid[:, 1], 0.5, 1.0)
    priors = {"mu_intercept": bg.Prior("Normal", mu=centres, sigma=1), "sigma": 1}
    fit = bg.MarkovSSM("y ~ 1", {"y": y}, priors=priors | {"transition": matrix}).fit(**OPTIONS)
    assert (np.diff(fit.idata.posterior["mu_intercept"]) > 0).all()
    for k in range(2):
        assert_mean(fit, f"mu_intercept[{k}]", np.average(grid[:, k], weights=weights))


@pytest.mark.slow
def test_gibbs_has_the_posterior_of_enumeration():
    y = np.array([-0.9, -1.2, 0.1, np.nan, 1.4, 0.8, 2.1])
    fixed = {"mu_intercept": [-1.0, 1.0], "mu_ar_phi": 0.6, "mu_ar_sd": 0.5}
    mean, phi, sd = (np.broadcast_to(x, 2) for x in fixed.values())
    paths, sigmas, stays = all_paths(TWO, 7)[0], np.arange(0.025, 3, 0.05), np.arange(0.02, 1, 0.04)
    given = [
        [autoregression_density(y, p, mean, phi, sd, np.full(2, s)) for s in sigmas] for p in paths
    ]
    pairs = [(a, b) for a in stays for b in stays]
    chains = np.array([all_paths([[a, 1 - a], [1 - b, b]], 7)[1] for a, b in pairs])
    joint = np.exp(chains) @ np.exp(given) * stats.halfnorm.pdf(sigmas)
    joint *= stats.beta.pdf(pairs, 4, 1).prod(axis=1)[:, None]
    priors = fixed | {"sigma": bg.Prior("HalfNormal", sigma=1)}
    fit = bg.MarkovSSM("y ~ ar(1)", {"y": y}, priors=priors).fit(**OPTIONS)
    assert_mean(fit, "sigma", np.average(sigmas, weights=joint.sum(axis=0)))
    for k, wanted in enumerate(np.average(pairs, axis=0, weights=joint.sum(axis=1))):
        assert_mean(fit, f"transition[{k}, {k}]", wanted)


def test_labels_hold_where_the_first_parameter_does_not_part_the_regimes():
    switching = ["mu_intercept", "sigma"]
    y = simulated({"mu_intercept": 0, "sigma": [1, 5], "transition": TWO}, switching=switching)
    posterior = bg.MarkovSSM("y ~ 1", y, switching=switching).fit(**OPTIONS).idata.posterior
    assert np.ptp(np.sign(np.diff(posterior["sigma"]))) == 0
    assert np.diff(posterior["mu_intercept"].median(("chain", "draw"))) > 0


def test_a_regime_that_collapses_is_named():
    y = np.random.default_rng(0).normal(size=200)
    y[50:62] = 0.25
    model = bg.MarkovSSM("y ~ 1", {"y": y}, switching=["sigma", "mu_intercept"])
    with pytest.warns(bg.BayesGestWarning) as caught:
        model.mle()
    said = " ".join(str(own.message) for own in caught)
    assert "collapses on the value 0.25, at 12 times from 50" in said
    y[100:140] = 0.25
    with pytest.raises(bg.DataError, match="exactly 0.25 at 52 .* a regime can collapse"):
        bg.MarkovSSM("y ~ 1", {"y": y}, switching=["sigma", "mu_intercept"]).fit(**OPTIONS)


@pytest.mark.parametrize("missing", [0, 2])
def test_forecasts_switch_and_carry_the_autoregression(missing):
    params = {"mu_intercept": np.array([-1.0, 2.0]), "sigma": 0.8, "phi": 0.6, "transition": TWO}
    y = simulated(params, 60, order=1)
    y.iloc[len(y) - missing :] = np.nan
    result, last = at(bg.MarkovSSM("y ~ 1", y, order=1), params), 59 - missing
    now = result.regimes()["filtered_probability"].values[last]
    forecast = result.forecast(8, random_seed=0, draws=20_000).isel(chain=0)
    for h in range(8):
        chances = now @ np.linalg.matrix_power(TWO, h + 1 + missing)
        carried = 0.6 ** (h + 1 + missing) * (y[last] - now @ params["mu_intercept"])
        wanted = {"regime": chances[1], "y": chances @ params["mu_intercept"] + carried}
        for name, value in wanted.items():
            draws = forecast[name].values[:, h]
            assert abs(draws.mean() - value) < 4 * draws.std() / np.sqrt(len(draws))


def test_a_scenario_and_the_response_itself_move_the_odds():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=50), "x": rng.normal(size=50)})
    params = {"mu_intercept": [-5, 5], "sigma": 0.1, "transition": TWO, "transition_x": [9, -9]}
    result = at(bg.MarkovSSM("y ~ 1", frame, transition="x"), params)
    assert (result.forecast(2, {"x": [3, -3]})["regime"].values[0] == [1, 0]).all()
    params["transition_lag(y, 1)"] = params.pop("transition_x")[::-1]
    model = bg.MarkovSSM("y ~ 1", frame, transition="lag(y)")
    assert (np.diff(at(model, params).forecast(4)["regime"]) != 0).all()


def test_simulations_start_in_the_stationary_law_and_prior_draws_are_in_order():
    model = bg.MarkovSSM("y ~ x", {"y": [0.0, 1, 3, 2], "x": [1, 5, 2, 3]}, regimes=3)
    prior = model.simulate(draws=4000, random_seed=0)
    assert (np.diff(prior["mu_intercept"]) > 0).all()
    chances = np.array([stationary(x) for x in prior["transition"].values])
    hits = chances[np.arange(4000), prior["regime_path"].values[:, 0].astype(int)]
    errors = hits - (chances**2).sum(axis=1)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(4000)


@pytest.mark.parametrize(
    "formula",
    [
        pytest.param("rate ~ 1", marks=pytest.mark.slow),
        pytest.param("rate ~ ar(1)", marks=pytest.mark.study),
    ],
)
def test_pymc_samples_the_built_model_with_its_regimes_in_order(formula):
    model = bg.MarkovSSM(
        formula, bg.datasets.load("fed_funds")[: 226 if "1)" not in formula else 30]
    )
    with model.build():
        posterior = pm.sample(300, tune=300, chains=2, **OPTIONS).posterior
    assert (np.diff(posterior["mu_intercept"]) >= 0).all()
    own = quietly(model.fit, **OPTIONS).summary().loc["sigma"]
    assert abs(posterior["sigma"].mean() - own["mean"]) < 0.5 * own["sd"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("rate ~ 1", "fed_funds", {}),
        ("rate ~ 1", "fed_funds", {"regimes": 3}),
        ("growth ~ 1", "us_gnp", {"order": 4}),
        ("returns ~ 1", "dem_gbp", {"switching": ["mu_intercept", "sigma"]}),
        ("cases ~ fourier(12, 1)", "polio", {"family": "poisson"}),
        ("flow ~ rw()", "nile", {"switching": "mu_rw_sd"}),
    ],
)
def test_it_converges_at_default_settings(formula, name, options):
    fit = bg.MarkovSSM(formula, bg.datasets.load(name), **options).fit(**OPTIONS)
    assert fit.summary()["r_hat"].max() <= 1.01
    assert_allclose(fit.regimes()["probability"].sum("regime"), 1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"regimes": 1}, "`regimes`"),
        ("y ~ 1", {"switching": ["sigm"]}, "Did you mean `sigma`"),
        ("y ~ 1", {"switching": []}, "No parameter switches"),
        ("y + x ~ 1", {}, "one response"),
        ("y ~ rw()", {"family": "poisson"}, 'needs family="normal"'),
        ("y ~ rw()", {"order": 1}, r"write ar\(1\)"),
        ("y ~ 1", {"order": 1, "family": "poisson"}, "is a location"),
        ("y ~ 1", {"order": 1, "family": "lognormal"}, "is a location"),
        ("y ~ 1", {"order": 12}, "8,192 histories"),
        ("y ~ 1", {"transition": "rw()"}, "takes only covariates"),
        ("y ~ 1", {"transition": TWO}, "takes a formula"),
        ("y ~ 1", {"priors": {"transition": TWO.T}}, "sums to 1"),
        ("y ~ 1", {"priors": {"transition": bg.Prior("Beta", alpha=TWO, beta=1)}}, "staying"),
        ("y ~ 1", {"priors": {"sigma": 0}}, "some noise"),
    ],
)
def test_a_bad_statement_is_named(formula, options, message):
    with pytest.raises(bg.FormulaError, match=message):
        bg.MarkovSSM(formula, {"y": np.arange(1.0, 41), "x": np.arange(40) % 7}, **options)
