"""The exact GARCH model with its states integrated out, against grids and other filters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import minimize

import bayes_gest as bg
from bayes_gest.engines.garch.filters import ParticleSettings
from bayes_gest.engines.garch.resolution import LADDER
from tests.support.classics import one_draw
from tests.support.garch import particle_filter, simulate_level
from tests.support.garch_grid import grid_filter
from tests.support.markov import at
from tests.support.shared import reference_data

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")

BURSTY = {"omega": 1.4, "alpha": 0.9, "beta": 0.0, "mu_rw_sd": 1.7}


def on_grid(data, params, reach=45.0, step=0.5):
    params = {name: value for name, value in params.items() if name != "beta"}
    return grid_filter(data.to_numpy(), **params, reach=reach, step=step)


@pytest.fixture(scope="module")
def jumping():
    """A simulated bursty series whose level jumps, which only a tail of the errors explains."""
    data = simulate_level(80, 0, **BURSTY)
    data.loc[40:, "y"] += 22.0
    return data


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 0.99999])
def test_the_log_likelihood_matches_a_grid(jumping, alpha):
    params = BURSTY | {"alpha": alpha}
    found = bg.GarchSSM("y ~ rw()", jumping).log_likelihood(params)
    assert found == pytest.approx(on_grid(jumping, params).log_density.sum(), abs=0.3)


def test_many_draws_get_a_sum_that_is_fine_enough(jumping):
    engine = bg.GarchSSM("y ~ rw()", jumping).engine
    alphas = np.linspace(0.7, 0.95, 6)
    draws = {name: np.full(6, value) for name, value in BURSTY.items()} | {"alpha": alphas}
    resolved = engine.resolved(draws)
    expected = [on_grid(jumping, BURSTY | {"alpha": alpha}).log_density.sum() for alpha in alphas]
    assert resolved.problem is None
    assert_allclose(resolved.engine.one_step_density(draws).sum(axis=1), expected, atol=0.5)
    assert (
        abs(engine.exact_filter(engine.parameters.complete(BURSTY)).total(LADDER[0]) - expected[4])
        > 1
    )


def test_a_variance_that_hardly_moves_keeps_the_cheapest_sum():
    params = {"omega": 1.0, "alpha": 0.05, "beta": 0.8, "mu_rw_sd": 0.1}
    engine = bg.GarchSSM("y ~ rw()", simulate_level(200, 0, **params)).engine
    draws = {name: np.linspace(0.99, 1.01, 4000) * value for name, value in params.items()}
    assert engine.resolved(draws).engine.densities == LADDER[0]
    # For a few draws a finer one costs nothing.
    few = {name: values[::1000] for name, values in draws.items()}
    assert engine.resolved(few).engine.densities > LADDER[0]


def test_an_estimate_s_states_and_forecast_match_a_grid(jumping):
    data = jumping[:44]
    estimate, grid = at(bg.GarchSSM("y ~ rw()", data), BURSTY), on_grid(data, BURSTY)
    z = grid.errors[:, 0]
    mean, square = grid.weights @ z, grid.weights @ z**2
    states = estimate.states(filtered=True)
    assert_allclose(states["mu"][1:], (data["y"] - mean)[1:], atol=0.15)
    assert_allclose(states["mu_se"][1:], np.sqrt(square - mean**2)[1:], rtol=0.05)

    sd = np.sqrt(BURSTY["mu_rw_sd"] ** 2 + BURSTY["omega"] + BURSTY["alpha"] * z**2)
    moves = np.diff(data["y"])[:, None] + z
    cdf = (grid.weights[:-1] * stats.norm.cdf(moves / sd)).sum(axis=1)
    assert_allclose(stats.norm.cdf(np.ravel(estimate.residuals())[-43:]), cdf[-43:], atol=0.005)

    # The next variance is as uncertain as the last error, and goes with the level.
    forecast = estimate.forecast(1, draws=20_000, random_seed=0)
    variance, level = (forecast[name].to_numpy().ravel() for name in ("volatility", "mu"))
    variance, expected = variance**2, BURSTY["omega"] + BURSTY["alpha"] * z**2
    assert variance.mean() == pytest.approx(grid.weights[-1] @ expected, rel=0.02)
    assert (variance**2).mean() == pytest.approx(grid.weights[-1] @ expected**2, rel=0.04)
    product = grid.weights[-1] @ (expected * (mean[-1] - z))
    assert np.cov(variance, level)[0, 1] == pytest.approx(product, rel=0.08)


def test_two_correlated_series_match_a_grid():
    params = {"omega": [1.0, 1.5], "alpha": [0.7, 0.5], "beta": [0.0, 0.0], "mu_rw_sd": [1.2, 1.0]}
    data = simulate_level(12, 1, **params)
    params |= {"sigma_corr": 0.5, "mu_rw_corr": -0.3}
    engine = bg.GarchSSM("y + z ~ rw()", data).engine
    filter_ = engine.exact_filter(engine.parameters.complete(params))
    expected = on_grid(data, params, reach=10.5, step=0.7).log_density.sum()
    assert filter_.total(LADDER[5]) == pytest.approx(expected, abs=0.03)
    runs = [filter_.total(ParticleSettings(5000, seed)) for seed in range(8)]
    assert abs(np.mean(runs) - expected) < 4 * stats.sem(runs) < 0.2


@pytest.mark.parametrize(("family", "shapes"), [("normal", {}), ("student_t_sd", {"nu": 4.0})])
def test_the_particles_match_a_plain_particle_filter(family, shapes):
    params = {"omega": 1.0, "alpha": 0.3, "gamma": 0.3, "beta": 0.4, "mu_rw_sd": 1.0}
    data = simulate_level(40, 0, **params)
    data.loc[[10, 11], "y"] = np.nan
    engine = bg.GarchSSM("y ~ rw()", data, asymmetric=True, family=family).engine
    filter_ = engine.exact_filter(engine.parameters.complete(params | shapes), with_cdf=True)
    found = filter_.run(ParticleSettings(40_000), in_full=True)[0]
    density, cdf = particle_filter(data["y"].to_numpy(), params, 20_000, 0, family, **shapes)
    # The plain filter's own error is about 0.01 in a log density, and 0.004 in a cdf.
    assert_allclose(found.log_density, density, atol=0.05)
    assert_allclose(found.cdf[1:, 0], cdf[1:], atol=0.02)
    assert_allclose(
        found.state_moments[1:],
        filter_.run(LADDER[5], in_full=True)[0].state_moments[1:],
        rtol=0.1,
        atol=0.1,
    )


@pytest.mark.parametrize("level", [0.0, 1e3, 1e6])
def test_the_stand_in_for_a_flat_start_does_not_show(level):
    """A free autoregression has no level to centre it, and a flat start absorbs this path."""
    params = {"omega": 1.0, "alpha": 0.4, "beta": 0.3, "mu_ar_sd": 1.0, "mu_ar_phi": 1.0005}
    data = simulate_level(30, 0, 1.0, 0.4, 0.3, 1.0)
    moved = data + level * 1.0005 ** np.arange(30)[:, None]
    plain, shifted = (
        at(bg.GarchSSM("y ~ 0 + ar(1, stationary=False)", each), params) for each in (data, moved)
    )
    assert_allclose(shifted.residuals(), plain.residuals(), atol=1e-4)
    expected = plain.model.log_likelihood(params)
    assert shifted.model.log_likelihood(params) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_particles_correct_what_the_cells_cannot_show():
    """Under a flat start, a year of errors is hidden in the season, and is far from normal."""
    data = simulate_level(50, 0, 1.0, 0.6, 0.3, 1.0)
    model = bg.GarchSSM("y ~ rw() + seasonal(12)", data)
    params = {"omega": 1.0, "alpha": 0.6, "beta": 0.3, "mu_rw_sd": 0.3, "mu_seasonal_sd": 0.3}
    filter_ = model.engine.exact_filter(model.engine.parameters.complete(params))
    runs = [filter_.total(ParticleSettings(20_000, 100 + seed)) for seed in range(6)]
    expected = special.logsumexp(runs) - np.log(len(runs))
    assert abs(filter_.total(LADDER[5]) - expected) > 1
    assert model.log_likelihood(params) == pytest.approx(expected, abs=0.75)


def test_mle_finds_the_maximum_of_a_grid():
    data = simulate_level(100, 3, **BURSTY)
    estimate = bg.GarchSSM("y ~ rw()", data, priors={"beta": 0.0, "omega": 1.4}).mle()

    def deviance(x):
        params = BURSTY | {"alpha": x[0], "mu_rw_sd": x[1]}
        return -on_grid(data, params, reach=20.0, step=0.8).log_density.sum()

    found = [estimate.params["alpha"], estimate.params["mu_rw_sd"]]
    best = minimize(deviance, found, bounds=[(0.01, 0.99), (0.8, 4.0)], tol=1e-5)
    assert deviance(found) - best.fun < 0.1
    assert estimate.log_likelihood == pytest.approx(-deviance(found), abs=0.1)
    assert estimate.log_likelihood == estimate.model.log_likelihood(estimate.params)


def test_regimes_match_a_grid_whose_parameters_change():
    calm = {"omega": 1.0, "alpha": 0.2, "beta": 0.0, "mu_rw_sd": 0.8}
    first, second = simulate_level(25, 1, **calm), simulate_level(25, 0, **BURSTY)
    data = pd.concat([first, second + first.iloc[-1]], ignore_index=True)
    params = {name: np.array([calm[name], BURSTY[name]]) for name in calm}
    model = bg.RegimeSSM("y ~ rw()", data, errors="garch", breaks=[25], switching=list(calm))
    by_time = {name: np.repeat(value, 25)[:, None] for name, value in params.items()}
    expected = on_grid(data, by_time, reach=30.0).log_density
    assert model.log_likelihood(params) == pytest.approx(expected.sum(), abs=0.03)

    draw = one_draw(model.engine.parameters.complete(params))
    engine = model.engine.resolved(draw).engine
    assert_allclose(engine.one_step_density(draw)[0, 1:], expected[1:], atol=0.02)
    assert engine.on(engine.observations.table).densities == engine.densities


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.7, 0.9])
def test_scores_are_within_a_nat_of_a_plain_particle_filter(alpha):
    params = {"omega": 1.0, "alpha": alpha, "beta": 0.95 - alpha, "mu_rw_sd": 1.5}
    data = simulate_level(500, 0, **params)
    engine = bg.GarchSSM("y ~ rw()", data).engine
    draws = {name: np.array([1.0, 0.9, 0.95, 1.02]) * value for name, value in params.items()}
    resolved = engine.resolved(draws)
    found = resolved.engine.one_step_density(draws)[0, 1:].sum()
    expected = particle_filter(data["y"].to_numpy(), params, 20_000, 0)[0].sum()
    print(alpha, resolved.engine.densities.cells, f"{found - expected:.2f}")
    assert abs(found - expected) < 1


@pytest.mark.slow
def test_the_heart_rate_matches_a_grid():
    data = reference_data("icu_4min")[["hr"]].dropna().reset_index(drop=True)
    params = {"omega": 1.4, "alpha": 0.96, "beta": 0.0, "mu_rw_sd": 1.7}
    expected = on_grid(data, params, reach=70.0).log_density.sum()
    engine = bg.GarchSSM("hr ~ rw()", data).engine
    draws = {name: np.array([1.0, 0.9, 0.95, 1.02]) * value for name, value in params.items()}
    found = engine.resolved(draws).engine.one_step_density(draws).sum(axis=1)[0]
    print(f"{expected:.2f} by the grid, {found:.2f} by the sum")
    assert abs(found - expected) < len(data) / 500
