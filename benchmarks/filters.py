"""Each special filter against the general one that it stands in for, on simulated data."""

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.engines.garch.filters import ParticleSettings
from bayes_gest.engines.garch.resolution import LADDER
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.filtering.choice import choose
from bayes_gest.filtering.mixture import MixtureFilter
from bayes_gest.filtering.particles import RUNS, particle_filter
from bayes_gest.filtering.resolution import ladder
from benchmarks.harness import cpu_seconds, report
from tests.support import particle_steps as general

ROWS = 500
PARTICLES = 1000
DRAWS = 20


def compare(case, special, plain, calls=(1, 1)):
    """Report the milliseconds of two functions, which do their jobs so many times each."""
    ours, peer = (
        1e3 * cpu_seconds(function, repeats=3) / count
        for function, count in zip((special, plain), calls, strict=True)
    )
    report(case, ours, peer, "ms", peer / ours, "1.25x")


def by_particles(steps):
    return lambda: particle_filter(steps, ROWS, PARTICLES, np.random.default_rng(0))


def garch():
    exact = general.garch_problem(ROWS)
    plain = by_particles(general.GarchSteps(exact))
    settings = ParticleSettings(PARTICLES)
    compare("GARCH level: 1,000 particles", lambda: exact.run(settings), plain, (1, RUNS))
    compare("GARCH level: nine cells", lambda: exact.run(LADDER[3]), plain, (1, RUNS))


def markov():
    system = general.markov_problem(ROWS)
    plain = by_particles(general.SwitchingSteps(system))
    rng = np.random.default_rng(0)
    # Its particles keep every branch until they are resampled, so far fewer are as precise.
    runs = [system.particle_filter(100, rng)[0][0].sum() for _ in range(RUNS)]
    assert np.std(runs) < plain().sum(axis=1).std()
    special = "Markov level: 100 particles that branch"
    compare(special, lambda: system.particle_filter(100, rng), plain, (1, RUNS))
    compare(
        "Markov level: Kim's filter of 16 histories", lambda: system.filter(16), plain, (1, RUNS)
    )


def robust():
    engine, gest = general.t_noise_engines(ROWS)
    draws = {name: np.full(DRAWS, value) for name, value in general.T_NOISE.items()}
    sums = MixtureFilter(LatentSteps(gest.structure), ladder(["mu"])[0])
    compare(
        "level with t noise: three components, against the coarsest Gaussian sum",
        lambda: engine._densities(draws),
        lambda: sums.log_density(draws),
        (DRAWS, DRAWS),
    )


def grid():
    rng = np.random.default_rng(0)
    g, t = np.indices((ROWS // 5, 5)).reshape(2, -1)
    y = rng.poisson(np.exp(rng.normal(size=ROWS // 5)))[g] + rng.poisson(1.0, ROWS)
    frame = pd.DataFrame({"g": g, "t": t, "y": y})
    engine = bg.GEST("y ~ (1 | g)", frame, family="poisson", time="t", group="g").engine
    draws = {"mu_intercept": np.full(DRAWS, 0.5), "mu_g_sd": np.linspace(0.5, 1.0, DRAWS)}
    model = LatentSteps(engine.structure)
    on_grid = MixtureFilter(model, choose(model, draws, engine.scored).resolution)
    sums = MixtureFilter(model, ladder(["mu"])[0])
    compare(
        "a random intercept for counts: its grid, against the coarsest Gaussian sum",
        lambda: on_grid.log_density(draws),
        lambda: sums.log_density(draws),
        (DRAWS, DRAWS),
    )


PARTS = (garch, markov, robust, grid)
