"""The GARCH and robust filters measure their own errors, and say when they are large."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.engines.robust import particles as robust_particles
from tests.support import hard_settings as hard
from tests.support.classics import one_draw
from tests.support.garch import particle_filter, simulate_level
from tests.support.shared import reference_data, reference_values

MILD = {"omega": 1.0, "alpha": 0.1, "beta": 0.8, "mu_rw_sd": 0.5}
WILD = {"omega": 1.4, "alpha": 0.9, "beta": 0.05, "mu_rw_sd": 2.0}


def stated(problem):
    size, side = re.search(r"about ([\d.]+) nats too (low|high)", problem).groups()
    return float(size) * (1 if side == "high" else -1)


def complete(engine, params):
    return one_draw(engine.parameters.complete(params))


def assert_runs_give(runs, expected, besides=0.0):
    error = special.logsumexp(runs, b=1 / len(runs)) - expected
    assert abs(error) < besides + 4 * runs.std(ddof=1) / np.sqrt(len(runs)) < 1


def test_omars_filter_states_its_error():
    data = simulate_level(300, 0, **WILD)
    engine, draw = bg.GarchSSM("y ~ rw()", data, likelihood="filter").engine, one_draw(WILD)
    right = particle_filter(data["y"].to_numpy(), WILD, 10_000, 0)[0][1:].sum()
    error = engine.one_step_density(draw)[0, 1:].sum() - right
    (problem,) = engine.fit_problems(draw)
    assert stated(problem) == pytest.approx(error, abs=1.5)
    assert 'likelihood="exact"' in problem
    assert engine.resolved(draw).problem == problem
    sampled = bg.GarchSSM("y ~ rw()", data, likelihood="exact").engine
    assert not sampled.fit_problems(draw)
    assert sampled.resolved(draw).problem is None


def test_ordinary_series_do_not_warn_when_fitted():
    for seed in range(10):
        engine = bg.GarchSSM(
            "y ~ rw()", simulate_level(500, seed, **MILD), likelihood="filter"
        ).engine
        assert not engine.fit_problems(one_draw(MILD))


def test_the_heart_rates_warn():
    with pytest.warns(bg.ConvergenceWarning, match='too low.*likelihood="exact"'):
        bg.GarchSSM(
            "hr ~ rw()", reference_data("icu_4min").reset_index(drop=True), likelihood="filter"
        ).mle()


def test_regimes_add_up_the_error_of_each():
    first, second = simulate_level(200, 1, **MILD), simulate_level(300, 0, **WILD)
    data = pd.concat([first, second + first.iloc[-1]], ignore_index=True)
    params = {name: [MILD[name], WILD[name]] for name in MILD}
    options = {"errors": "garch", "likelihood": "filter", "regimes": 2, "switching": list(MILD)}
    engine = bg.RegimeSSM("y ~ rw()", data, **options).engine
    (problem,) = engine.fit_problems(complete(engine, params | {"change_points": [200]}))
    error = sum(
        bg.GarchSSM("y ~ rw()", part, likelihood="filter")
        .engine.one_step_density(one_draw(own))[0, 1:]
        .sum()
        - particle_filter(part["y"].to_numpy(), own, 10_000, 0)[0][1:].sum()
        for part, own in ((first, MILD), (second, WILD))
    )
    assert stated(problem) == pytest.approx(error, abs=1.5)


@pytest.mark.parametrize("likelihood", ["filter", "exact"])
def test_garch_densities_are_given_the_starting_values(likelihood):
    """With a variance that hardly moves, the model is the Gaussian one."""
    data = simulate_level(30, 0, 1.0, 0.0, 0.0, 0.5)
    engine = bg.GarchSSM("y ~ rw()", data, likelihood=likelihood).engine
    draw = one_draw({"omega": 1.0, "alpha": 1e-9, "beta": 0.0, "mu_rw_sd": 0.5})
    draw[engine.mu.start_key] = 2.0 - engine.mu.predictor.level * np.ones((1, 1))
    steps, found = np.arange(1, 31), engine.one_step_density(draw)[0]
    root = np.linalg.cholesky(np.minimum.outer(steps, steps) / 4 + np.eye(30))
    expected = stats.norm.logpdf(np.linalg.solve(root, data["y"] - 2.0)) - np.log(np.diag(root))
    assert found[0] == pytest.approx(expected[0], abs=1e-6)
    # After the first time the exact model's filter cuts the errors into bins.
    np.testing.assert_allclose(found, expected, atol=0.02 if likelihood == "exact" else 1e-6)


@pytest.mark.parametrize("given", [True, False])
def test_t_noise_takes_the_finer_filter_after_a_shift(given):
    name = "t(4) noise, shift of 60 shocks"
    setting = hard.SETTINGS[name]()
    engine = bg.GaussianSSM("y ~ rw()", pd.DataFrame({"y": setting.y}), family="student_t").engine
    draw = one_draw(setting.params)
    if given:
        start = setting.paths["mu"][:2].mean() - engine.mu.predictor.level
        draw[engine.mu.start_key] = np.reshape(start, (1, 1))
    right = reference_values("filters")[name]["given" if given else "wide"][0]
    rows, fine = slice(0 if given else 1, None), engine.resolved(draw).engine
    fine = fine.on(engine.observations.table)
    assert fine.one_step_density(draw)[0, rows].sum() == pytest.approx(right, abs=1.0)
    error = engine._densities(draw)[0, rows].sum() - right
    assert stated(*engine.fit_problems(draw, method="filter")) == pytest.approx(error, abs=1.0)
    assert not engine.fit_problems(draw)


@pytest.mark.parametrize("which", ["family", "shocks", "variance"])
def test_the_particles_that_check_the_robust_filter_are_right(which):
    """Each scale alone, against a grid or the gamma-beta model's closed form."""
    y = hard.level(0.5, 1.0, 4.0, n=40).y
    y[7], y[20] = np.nan, y[20] + 6
    value = "drifting" if which == "variance" else "student_t"
    engine = bg.GaussianSSM("y ~ rw()", pd.DataFrame({"y": y}), **{which: value}).engine
    values = {"family": {"nu": 4.0}, "shocks": {"mu_shock_nu": 4.0}, "variance": {"discount": 0.8}}
    values = values[which] | {"sigma": 1.0, "mu_rw_sd": 1e-9 if which == "variance" else 0.5}
    values = dict(engine.parameters.complete(values)) | {engine.mu.start_key: np.zeros(1)}
    gaps, system = engine._problem(values)
    expected, shape, rate = 0.0, 2.5, 2.5
    grid = np.arange(-25, 25, 0.05)
    shocks = stats.t(4, 0, 0.5) if which == "shocks" else stats.norm(0, 0.5)
    noise, p = (
        stats.t(4) if which == "family" else stats.norm(),
        0.05 * stats.norm.pdf(grid, 0, 0.5),
    )
    for gap in gaps[:, 0]:
        shape, rate = 0.8 * shape, 0.8 * rate
        if not np.isnan(gap) and which == "variance":
            expected += stats.t.logpdf(gap, 2 * shape, 0, np.sqrt(rate / shape))
            shape, rate = shape + 0.5, rate + gap**2 / 2
        elif not np.isnan(gap):
            p = p * noise.pdf(gap - grid)
            expected, p = expected + np.log(p.sum()), p / p.sum()
        p = np.convolve(p, 0.05 * shocks.pdf(0.05 * np.arange(-499, 500)), "same")
    rng = np.random.default_rng(0)
    runs = robust_particles.particle_densities(gaps[:, 0], system, values, 1000, rng)
    assert_runs_give(runs[:, ~np.isnan(y)].sum(axis=1), expected)


@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
@pytest.mark.slow
def test_the_robust_filter_is_corrected_where_both_tails_must_explain_a_change_of_variance():
    rng = np.random.default_rng(0)
    level, noise = hard.walk(rng, 0.5, 200), rng.standard_t(4, 400)[200:]
    y = level + np.repeat([0.3, 8.0], 100) * noise
    params = {"mu_rw_sd": 0.5, "sigma": 1.0, "nu": 4.0, "mu_shock_nu": 3.0}
    grid, expected = np.arange(-100, 100, 0.2), []
    move, mass = 0.2 * stats.t.pdf(grid[:, None] - grid, 3, 0, 0.5), np.full(len(grid), 0.2)
    for value in y:
        mass = mass * stats.t.pdf(value - grid, 4)
        expected.append(np.log(mass.sum()))
        mass = move @ mass / mass.sum()
    data, draw = pd.DataFrame({"y": y}), one_draw(params)
    model = bg.GaussianSSM("y ~ rw()", data, family="student_t", shocks="student_t")
    assert abs(model.engine.one_step_density(draw)[0, 1:].sum() - sum(expected[1:])) > 1
    resolved = model.engine.resolved(draw)
    found = resolved.engine.one_step_density(draw)[0, 1:]
    assert found.sum() == pytest.approx(sum(expected[1:]), abs=0.5)
    np.testing.assert_allclose(found, expected[1:], atol=0.2)
    assert resolved.problem is None
    assert model.log_likelihood(params) == pytest.approx(sum(expected), abs=0.5)
