"""The bumps that move the states of a GARCH model, against the model's own log-density."""

import numpy as np
import pytest

import bayes_gest as bg
from bayes_gest.engines.garch.schedule import PoorMixing, Schedule
from bayes_gest.kernels.garch.pulses import find_pulses
from tests.support.garch import simulate_level


@pytest.fixture(scope="module")
def frame():
    frame = simulate_level(60, 0, [0.5, 1.0], 0.6, 0.3, 0.7)
    frame.iloc[[0, 30, 31], 0], frame.iloc[[31, 40], 1] = np.nan, np.nan
    low, high = frame["y"].quantile([0.2, 0.8])
    frame = frame.assign(w=np.resize([0.5, 1.0, 2.0], 60), low=low, high=high)
    return frame.assign(x=np.random.default_rng(1).normal(size=60))


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ([[1.0]], [1, -1]),
        ([[1.0, 0.0], [1.0, 1.0]], [1, -2, 1]),
        ([[-1.0, -1.0, -1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]], [1, 1, 1, 1]),
        ([[0.5, 0.0], [0.0, 0.9]], [1, -0.5]),
    ],
)
def test_a_pulse_is_the_polynomial_that_annuls_its_shock(transition, expected):
    identity = np.eye(len(transition))
    lengths, coefficients, _, first_shocks = find_pulses(transition, 2 * identity, identity[:1])
    assert coefficients[0, : lengths[0] + 1] == pytest.approx(expected)
    assert first_shocks == pytest.approx(identity[:1] / 2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ rw()", {}),
        ("y ~ ar() + x", {"family": "student_t", "asymmetric": True}),
        ("y ~ trend() + seasonal(4) + varying(x)", {"p": 2, "q": 3, "family": "skew_t"}),
        ("y ~ arima(1, 1, 1) + cycle() + spline(x)", {"q": 0}),
        ("y ~ ar(2, drivers=[x])", {"variance": "egarch", "family": "ged", "in_mean": True}),
        ("y ~ rw()", {"variance": "aparch", "variance_drivers": "x", "initial_variance": 2.0}),
        ("y ~ rw()", {"weights": "w", "censor_below": "low", "censor_above": "high"}),
        ("y ~ ar()", {"variance": "egarch", "family": "skew_t", "censor_below": "low"}),
        ("y + z ~ rw() + ar()", {"asymmetric": "z", "p": 2}),
    ],
)
def test_bumps_are_accepted_on_the_models_own_density(frame, formula, options):
    """A sweep sums the changes that it computed locally, and maps them back to z."""
    engine, rng = bg.GarchSSM(formula, frame, **options).engine, np.random.default_rng(0)
    parameters, whitened, moves = engine.parameters, engine.states.whitened, engine.states.moves()
    values = parameters.constrain(parameters.start() + rng.uniform(0, 0.4, parameters.size))[0]
    sites, values = engine.states.match_sites(values), engine.states.with_sigma(values)

    def log_joint(z):
        mu, log_prior, _ = whitened.draw(values, z, sites)
        return log_prior + engine.states.total({**values, "mu": mu})

    given = moves.conditioning(values, sites)
    everywhere = np.ones((whitened.n, engine.mu.shocks), bool)
    schedule = Schedule(moves, given, everywhere, PoorMixing(*np.full((2, whitened.n), 4.0)))
    old = rng.standard_normal(whitened.size)
    new, change = moves.sweep(given, old, schedule.draw(rng), rng)
    assert np.median(np.abs(new - old)) > 0.2
    assert change == pytest.approx(log_joint(new) - log_joint(old), abs=2e-3)
