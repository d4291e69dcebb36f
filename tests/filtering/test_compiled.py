"""The compiled filters of particular models, against the general ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.engines.garch.filters import ParticleSettings, with_errors
from bayes_gest.engines.garch.resolution import LADDER
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.filtering.mixture import MixtureFilter
from bayes_gest.filtering.particles import RUNS, particle_filter
from bayes_gest.filtering.resolution import ladder
from bayes_gest.structure.response import Response
from tests.support import particle_steps as general
from tests.support.classics import one_draw
from tests.support.garch import simulate_level

N = 15
PARTICLES = 20_000


def by_particles(steps):
    """Return each run's total, without the first row, whose density depends on the start."""
    return particle_filter(steps, N, PARTICLES, np.random.default_rng(0))[:, 1:].sum(axis=1)


def assert_runs_agree(one, other, besides=0.0):
    """Allow five standard errors, which have only a few degrees of freedom."""
    error = np.hypot(
        *(np.std(x, ddof=1) / np.sqrt(RUNS) if np.ndim(x) else 0 for x in (one, other))
    )
    assert abs(np.mean(one) - np.mean(other)) < besides + 5 * error < 0.25


def assert_garch_filters_give(exact, expected):
    swarms = [ParticleSettings(PARTICLES, seed) for seed in range(RUNS)]
    assert_runs_agree([exact.run(x)[0].log_density[1:].sum() for x in swarms], expected)
    assert_runs_agree(exact.run(LADDER[5])[0].log_density[1:].sum(), expected, besides=0.02)


def test_the_garch_filters():
    exact = general.garch_problem(N)
    assert_garch_filters_give(exact, by_particles(general.GarchSteps(exact)))


@pytest.mark.parametrize(
    ("family", "shapes", "law"),
    [("normal", {}, stats.norm), ("student_t", {"nu": 5.0}, stats.t(5, scale=0.6**0.5))],
)
def test_the_garch_filters_with_weighted_and_censored_rows(family, shapes, law):
    frame = simulate_level(N, 0, **general.GARCH)
    engine = bg.GarchSSM("y ~ rw()", frame, family=family).engine
    values = engine.parameters.complete(general.GARCH | shapes)
    exact = engine.exact_filter(values)
    weights = np.resize([1.0, 0.3, 2.0, 1.0], N)
    sides = np.resize([0, 0, 1, 1, 0, -1, 0], N)
    response = Response(engine.recursion.family, exact.y[:, 0], weights=weights, sides=sides)
    variances = with_errors(exact.variances, engine.recursion, values, response, with_cdf=False)
    expected = by_particles(general.ShapedGarchSteps(exact, weights, sides, law))
    assert_garch_filters_give(replace(exact, variances=variances), expected)


def test_the_markov_filters():
    system = general.markov_problem(N)
    expected = by_particles(general.SwitchingSteps(system))
    rng = np.random.default_rng(0)
    runs = [system.particle_filter(1000, rng)[0][0, 1:].sum() for _ in range(RUNS)]
    assert_runs_agree(runs, expected)
    assert_runs_agree(system.filter(256)[0][0, 1:].sum(), expected)


def test_the_robust_filter():
    """It keeps only three components, so it has some error even on mild data."""
    robust, gest = general.t_noise_engines(N)
    draw = one_draw(general.T_NOISE)
    expected = MixtureFilter(LatentSteps(gest.structure), ladder(["mu"])[2]).log_density(draw)
    assert_allclose(robust._densities(draw)[0, 5:], expected[0, 5:], atol=0.05)
