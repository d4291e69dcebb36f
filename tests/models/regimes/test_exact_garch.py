"""The sampler of regimes with exact GARCH errors, against plain NumPy and the Kalman filter."""

from functools import cache

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.kernels.regimes.likelihood import evaluate, look_back, refilter
from bayes_gest.steps.reversible_jump_chain import JumpChain
from tests.support.posteriors import assert_mean
from tests.support.regimes import (
    assert_matches,
    enumerate_posterior,
    enumerate_prior,
    garch_regimes,
    sample,
)

BURSTY = np.array([0.2, -0.1, 0.4, 0.3, 4.5, -3.0, np.nan, 2.4, 0.9, 3.9, 5.2])
ALPHA, BETA, PROBE = 0.8, 0.1, 3
PRIORS = {
    "alpha": ALPHA,
    "beta": BETA,
    "omega": bg.Prior("LogNormal", mu=-0.7, sigma=1.0),
    "mu_rw_sd": bg.Prior("LogNormal", mu=-0.7, sigma=0.8),
}


def bursty_model(**options):
    data = pd.DataFrame({"y": BURSTY})
    return bg.RegimeSSM("y ~ rw()", data, errors="garch", min_length=3, priors=PRIORS, **options)


@cache
def weighted_draws(regimes, size=200_000):
    """Draw parameters from the prior and each level given its response, and weigh them.

    Returns the evidence, and the posterior means of the level at PROBE and the last log omega.
    """
    rng, weight, lagged = np.random.default_rng(0), 1.0, 0.0
    for start, stop in regimes:
        omega, sd = rng.lognormal(-0.7, [[1.0], [0.8]], (2, size))
        for t in range(start, stop):
            variance = omega + lagged if t else omega / (1 - ALPHA - BETA)
            if t == 0:
                level = BURSTY[0] - np.sqrt(variance) * rng.normal(size=size)
            elif np.isnan(BURSTY[t]):
                level = level + sd * rng.normal(size=size)
            else:
                total, gap = variance + sd**2, BURSTY[t] - level
                weight = weight * np.exp(-0.5 * gap**2 / total) / np.sqrt(total)
                spread = sd * np.sqrt(variance / total)
                level = level + sd**2 / total * gap + spread * rng.normal(size=size)
            if t == PROBE:
                probed = level
            square = variance if np.isnan(BURSTY[t]) else (BURSTY[t] - level) ** 2
            lagged = ALPHA * square + BETA * variance
    return weight.mean(), weight @ probed / weight.sum(), weight @ np.log(omega) / weight.sum()


def assert_known_breaks(level, omega):
    _, expected_level, expected_log_omega = weighted_draws(((0, 4), (4, 11)))
    assert_mean(level, expected_level)
    assert_mean(np.log(omega), expected_log_omega)


def test_unknown_change_points_match_importance_sampling():
    prior = enumerate_prior(11, (1, 2, 3), 3)
    exact = enumerate_posterior(prior, 11, lambda regimes: weighted_draws(tuple(regimes))[0])
    draws = sample(bursty_model(), 1500).source.trace.parameters
    assert_matches(draws["n_regimes"], draws["change_points"], exact)


def test_known_breaks_match_importance_sampling():
    fit = sample(bursty_model(breaks=[4]), 600)
    omega = fit.source.trace.parameters["omega"][..., 1]
    assert_known_breaks(fit.states()["mu"].values[..., PROBE], omega)


@pytest.mark.slow
def test_pymc_samples_the_built_model():
    model = bursty_model(breaks=[4])
    with model.build():
        options = {"progressbar": False, "compute_convergence_checks": False}
        posterior = pm.sample(1500, tune=300, chains=2, cores=1, random_seed=1, **options).posterior
    shocks, sd = posterior["mu_shocks"].values, posterior["mu_rw_sd"].values[..., 0]
    level = shocks[..., 0] + sd * shocks[..., 1 : PROBE + 1].sum(axis=-1)
    centre = model.engine.mu.predictor.level[0]
    assert_known_breaks(centre + level, posterior["omega"].values[..., 1])


def frame(n):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 3)), columns=["y", "z", "x"])
    data.loc[[1, 7], "y"] = np.nan
    data.loc[[0, 7, 9], "z"] = np.nan
    return data


def warmed(model, count):
    chain = JumpChain(model.engine.posterior().jumps, count, 4, np.random.default_rng(0))
    chain.run(4)
    return chain


FORMULAS = [
    "y ~ rw()",
    *(
        pytest.param(formula, marks=pytest.mark.slow)
        for formula in ["y + z ~ trend() + ar(1, drivers=[x])", "y ~ ar() + x", "y ~ spline(x)"]
    ),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_weights_are_the_joint_density_of_the_normal_numbers(formula):
    """The Jacobian is by finite differences, and the errors' density by the plain recursion."""
    model = bg.RegimeSSM(formula, frame(16), errors="garch", breaks=[8])
    engine, chain = model.engine, warmed(model, 2)
    state, path = chain.state, chain.path
    used = [(0, j) for j in range(path.first)]
    used += [(t, j) for t in range(1, 16) for j in range(path.later)]
    shocks, total, columns = path.shocks(state), state.density.sum(), []
    normals = np.array([state.path[place] for place in used])
    for place in used:
        state.path[place] += 1e-7
        evaluate(chain.problem, state)
        columns.append((path.shocks(state) - shocks) / 1e-7)
        state.path[place] -= 1e-7
    values = engine.parameters.complete(engine.posterior().values(state.free))
    errors = engine._density_given_shocks(
        values | {"mu_shocks": shocks}, engine.observations.values
    )
    proper = np.delete(shocks, range(path.first - path.flat, path.first))
    expected = errors.sum() + stats.norm.logpdf(proper).sum() + np.linalg.slogdet(columns)[1]
    assert total + stats.norm.logpdf(normals).sum() == pytest.approx(expected, abs=1e-4)

    path.place(state, shocks)
    np.testing.assert_allclose([state.path[place] for place in used], normals, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_with_no_garch_the_weights_give_the_kalman_likelihood_on_any_path(formula):
    priors = {"alpha": 0.0, "beta": 0.0}
    chain = warmed(bg.RegimeSSM(formula, frame(90), errors="garch", regimes=3, priors=priors), 3)
    filtered = chain.state._replace(
        checkpoints=chain.jumps.empty().checkpoints, path=np.zeros((0, 0))
    )
    on_path = evaluate(chain.problem, chain.state)
    assert on_path == pytest.approx(evaluate(chain.problem, filtered), abs=1e-8)


@pytest.mark.slow
def test_a_move_redoes_the_path_only_until_it_rejoins():
    data = garch_regimes([500, 500], [(2, 0.7, 0.1, 1.0), (8, 0.3, 0.1, 0.5)], 0)
    chain = warmed(bg.RegimeSSM("y ~ rw()", data, errors="garch", breaks=[500]), 2)
    old = chain.state
    new, fresh = (type(old)(*(field.copy() for field in old)) for _ in range(2))
    new.edges[1] = fresh.edges[1] = 510
    evaluate(chain.problem, fresh)

    @numba.njit
    def move(problem, old, new):
        return refilter(problem, old, new, look_back(problem, old, new, 500, 510), 510)

    gain, start, stop = move(chain.problem, old, new)
    assert 300 < start < 500
    assert 510 < stop < 900
    assert gain == pytest.approx(fresh.density.sum() - old.density.sum(), abs=1e-6)
    np.testing.assert_allclose(new.path, fresh.path, atol=1e-6)
