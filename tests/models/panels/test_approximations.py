"""Where Laplace's likelihood or the filter fails in a panel, the default goes on to pass."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayes_gest as bg
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.filtering.correction import measure
from bayes_gest.filtering.latent_particles import particles_of
from tests.support.classics import one_draw

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
OPTIONS = {"family": "bernoulli", "time": "t", "group": "g"}


def binary_panel(eta, rng, **columns):
    """Lay out simulated responses with the log odds ``eta`` (groups, times)."""
    y = rng.random(eta.shape) < special.expit(eta)
    g, t = np.indices(eta.shape)
    columns |= {"y": y.astype(float), "g": g, "t": t}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}), 2.0 * y - 1


def normal_rule(count, axes=1):
    nodes, weights = hermegauss(count)
    places = np.array(list(itertools.product(range(count), repeat=axes)))
    return nodes[places].T, np.log(weights / weights.sum())[places].sum(axis=1)


def test_small_groups_of_binary_responses_have_the_estimates_of_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 3))
    frame, signs = binary_panel(x + rng.normal(0, 2.5, (150, 1)), rng, x=x)
    (nodes,), log_weights = normal_rule(120)

    def loss(point):
        eta = point[0] * nodes[:, None, None] + point[1] + point[2] * x
        each = special.log_expit(signs * eta).sum(axis=2) + log_weights[:, None]
        return -special.logsumexp(each, axis=0).sum()

    best, model = optimize.minimize(loss, [2.0, 0, 1]), bg.GEST("y ~ x + (1 | g)", frame, **OPTIONS)
    estimate = model.mle()
    assert "(quadrature)" in repr(estimate)
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert_allclose(list(estimate.params.values()), best.x, atol=1e-3)
    assert model.log_likelihood(estimate.params) == pytest.approx(-best.fun, abs=1e-3)
    with pytest.warns(bg.ConvergenceWarning, match="Laplace's approximation.*too low"):
        assert model.mle("laplace").log_likelihood < -best.fun - 1


@pytest.mark.slow
def test_random_slopes_go_on_to_importance_sampling():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 5))
    effects = rng.normal(0, [[[2.5]], [[2.0]]], (2, 100, 1))
    frame, signs = binary_panel(effects[0] + (1 + effects[1]) * x, rng, x=x)
    nodes, log_weights = normal_rule(30, 2)

    def loss(point):
        intercepts, slopes = (point[:2, None] * nodes + point[2:, None])[..., None, None]
        each = special.log_expit(signs * (intercepts + slopes * x)).sum(axis=2)
        return -special.logsumexp(each + log_weights[:, None], axis=0).sum()

    best = optimize.minimize(loss, [2.0, 2, 0, 1])
    model = bg.GEST("y ~ x + (1 + x | g)", frame, priors={"mu_g_corr": 0}, **OPTIONS)
    estimate = model.mle()
    found = np.hstack([estimate.params[name] for name in ("mu_g_sd", "mu_intercept", "mu_x")])
    assert "(importance)" in repr(estimate)
    assert abs(estimate.log_likelihood + loss(found)) < 4 * estimate.monte_carlo_error < 1
    assert loss(found) - best.fun < 0.2
    errors = estimate.summary()["se"]
    assert_allclose(errors, np.sqrt(np.diag(best.hess_inv)), rtol=0.3)


def walks_on_a_grid(signs, sd, start):
    """Return the one-step log densities (groups, times) of binary responses to random walks."""
    grid = np.arange(-150, 150, 0.25)
    move = 0.25 * stats.norm.pdf(grid[:, None], grid, sd)
    mass, terms = 0.25 * start(grid) * np.ones((len(signs), 1)), []
    for column in signs.T:
        mass = mass * special.expit(column[:, None] * grid)
        terms.append(np.log(mass.sum(axis=1)))
        mass = mass / mass.sum(axis=1, keepdims=True) @ move
    return np.array(terms).T


def binary_walks(height=8):
    rng, times = np.random.default_rng(2), np.arange(80)
    eta = height * np.sin(times / 8 + 6 * rng.random((5, 1))) + rng.normal(size=(5, 80))
    frame, signs = binary_panel(eta, rng)
    return bg.GEST("y ~ rw(by=g)", frame, **OPTIONS), signs


def test_scores_of_binary_series_are_corrected_to_those_of_a_grid():
    model, signs = binary_walks()
    mu, draw = model.engine.structure.parts["mu"], one_draw({"mu_rw_sd": 1.5})
    start = stats.norm(mu.predictor.level[0], mu.layers[0].wide[0, 0]).pdf
    expected, resolved = walks_on_a_grid(signs, 1.5, start).T.ravel(), model.engine.resolved(draw)
    assert abs(model.engine.one_step_density(draw).sum() - expected.sum()) > 1
    found = resolved.engine.one_step_density(draw)[0]
    assert found.sum() == pytest.approx(expected.sum(), abs=0.5)
    assert_allclose(found, expected, atol=0.2)
    assert resolved.problem is None


@pytest.mark.slow
def test_estimates_of_binary_series_are_those_of_a_grid():
    model, signs = binary_walks(3)

    def loss(sd):
        return -walks_on_a_grid(signs, sd, np.ones_like).sum()

    best, estimate = optimize.minimize_scalar(loss, bounds=(0.5, 4)), model.mle()
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=1.0)
    assert loss(estimate.params["mu_rw_sd"]) - best.fun < 0.3


@pytest.mark.slow
def test_cleanly_separated_runs_are_named_as_having_no_maximum():
    model, signs = binary_walks()
    assert np.diff([walks_on_a_grid(signs, sd, np.ones_like).sum() for sd in (2, 4, 8)]).min() > 1
    with pytest.warns(bg.ConvergenceWarning, match="hardly bound where the states start"):
        model.mle()


def test_the_particles_are_the_kalman_filter_where_that_is_exact():
    """The groups share a path, and some rows are missing."""
    rng = np.random.default_rng(3)
    g, t = np.indices((4, 12)).reshape(2, -1)
    frame = pd.DataFrame({"g": g, "t": t, "y": rng.normal(size=48) + g + np.sin(t)}).drop([2, 15])
    formula, options = "y ~ ar(1) + (1 | g)", {"time": "t", "group": "g"}
    params = {"mu_intercept": 1.0, "mu_ar_phi": 0.7, "mu_ar_sd": 0.6, "mu_g_sd": 1.0, "sigma": 0.8}
    gaussian = bg.GaussianSSM(formula, frame, **options)
    engine = bg.GEST(formula, frame, family="TF", **options).engine
    values, rows = engine.parameters.complete(params | {"nu": 1e7}), engine.observations.observed
    found = measure(particles_of(LatentSteps(engine.structure)), values, rows, 16_000, 0)
    assert abs(found.terms.sum() - gaussian.log_likelihood(params)) < 4 * found.noise < 0.6
