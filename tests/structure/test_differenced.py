"""The likelihood from differences equals the Kalman filter's, or is not offered."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import bayes_gest as bg
from bayes_gest.draws import take
from bayes_gest.structure.differenced import _DENSITY, Differenced
from tests.support.gradients import check_gradient

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": 1e6 + RNG.normal(size=90).cumsum(), "x": RNG.normal(size=90)})


def differenced(formula, data=DATA):
    engine = bg.GaussianSSM(formula, data).engine
    return engine, Differenced.of(engine.mu, engine.observations.values)


@pytest.mark.parametrize("length", [1, 3, 40])
def test_a_moving_average_has_the_dense_density_and_its_gradient(length):
    rng = np.random.default_rng(length)
    x, weights = rng.normal(size=length), np.r_[3.0, rng.normal(size=5)]
    autocov = np.correlate(weights, weights, "full")[5:]
    dense = stats.multivariate_normal(cov=toeplitz(np.r_[autocov, np.zeros(length)][:length]))
    assert _DENSITY.run(x, autocov)[0] == pytest.approx(dense.logpdf(x), abs=1e-10)
    check_gradient(lambda x, autocov: 0.7 * _DENSITY(x, autocov)[0], {"x": x, "autocov": autocov})


@pytest.mark.parametrize(
    "terms",
    [
        "trend()",
        "trend() + seasonal(12) + x",
        "rw() + seasonal(4) + lag(x, 3)",
        "rw(order=2)",
        "rw() + seasonal(7, harmonics=3)",
    ],
)
def test_it_equals_the_kalman_filter(terms):
    engine, own = differenced(f"y ~ {terms}")
    parameters, rng = engine.parameters, np.random.default_rng(1)
    draws = parameters.draws_at(parameters.start() + rng.normal(0, 2, (8, parameters.size)))
    wanted = [engine.total(take(draws, i)) for i in range(8)]
    np.testing.assert_allclose(own.totals(draws), wanted, rtol=1e-8)
    assert own.total(take(draws, 0)) == pytest.approx(wanted[0], rel=1e-8)


@pytest.mark.parametrize("length", [20, 90])
@pytest.mark.parametrize(
    "terms",
    [
        "trend(damped=True)",
        "rw() + ar(1) + x",
        "arima(0, 1, 0)",
        "arima(1, 1, 0) + seasonal(4, fixed=True)",
        "trend(damped=True) + ar(1) + seasonal(12, harmonics=6)",
    ],
)
def test_with_lasting_states_it_equals_the_kalman_filter(terms, length):
    engine, own = differenced(f"y ~ {terms}", DATA[:length])
    parameters, rng = engine.parameters, np.random.default_rng(1)
    draws = parameters.draws_at(parameters.start() + rng.normal(0, 2, (8, parameters.size)))
    wanted = [engine.total(take(draws, i)) for i in range(8)]
    np.testing.assert_allclose(own.totals(draws), wanted, rtol=1e-8)


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        ("trend()", DATA.assign(y=DATA["y"].drop(40))),
        ("rw() + ar(2)", DATA),
        ("rw() + cycle()", DATA),
        ("arima(0, 1, 1)", DATA),
        ("rw() + varying(x)", DATA),
        ("rw(order=6)", DATA),
    ],
)
def test_gaps_coupled_states_moving_designs_and_ill_conditioning_take_the_filter(terms, data):
    assert differenced(f"y ~ {terms}", data)[1] is None
