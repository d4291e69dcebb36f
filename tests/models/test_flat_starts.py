"""The proper laws that stand in for a flat start leave no mark, at any level of the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.posteriors import assert_mean
from tests.support.stated import estimate_at

N = 40
RNG = np.random.default_rng(0)
WALK, NOISE, X = RNG.normal(size=N).cumsum(), 3 * RNG.normal(size=N), RNG.normal(size=N)
SEASON = np.resize([4.0, -1.0, 0.0, -3.0], N)
FREE = {"mu_ar_sd": 1.0, "sigma": 3.0}
CASES = {
    "free": ("0 + ar(1, stationary=False)", FREE | {"mu_ar_phi": 1.0}),
    "second order": ("0 + ar(2, stationary=False)", FREE | {"mu_ar_phi": [1.4, -0.4]}),
    "far covariate": ("0 + ar(1, stationary=False) + x", FREE | {"mu_ar_phi": 1.0, "mu_x": -0.5}),
    "far intercept": ("ar(1, stationary=False)", FREE | {"mu_ar_phi": 1.0, "mu_intercept": 0.0}),
    "trend and season": (
        "trend() + seasonal(4)",
        {"mu_trend_level_sd": 1, "mu_trend_slope_sd": 0.1, "mu_seasonal_sd": 0.1, "sigma": 3},
    ),
}
# Each is the Gaussian model, whose own filter starts exactly flat.
LIMITS = {
    "gest": (bg.GEST, {"family": "TF"}, {"nu": 1e7}),
    "robust": (bg.GaussianSSM, {"shocks": "student_t"}, {"mu_shock_nu": 1e7}),
}


def data_at(level):
    return pd.DataFrame({"y": level + WALK + NOISE + SEASON, "x": 1e5 + X})


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("case", CASES)
def test_residuals_and_the_likelihood_are_those_of_a_flat_start(case, limit):
    (terms, params), (builder, options, shapes) = CASES[case], LIMITS[limit]
    exact = bg.GaussianSSM(f"y ~ {terms}", data_at(1e6))
    model = builder(f"y ~ {terms}", data_at(1e6), **options)
    assert_allclose(
        estimate_at(model, params | shapes).residuals(),
        estimate_at(exact, params).residuals(),
        atol=0.01,
    )
    expected = exact.log_likelihood(params)
    assert model.log_likelihood(params | shapes) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("case", ["free", "second order"])
def test_filtered_states_move_with_the_data(case):
    terms, params = CASES[case]
    low, high = (
        estimate_at(bg.GaussianSSM(f"y ~ {terms}", data_at(level)), params).states(filtered=True)
        for level in (0.0, 1e9)
    )
    assert_allclose(high["mu"] - 1e9, low["mu"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
def test_sampled_states_are_those_of_a_flat_start():
    (terms, params), data = CASES["second order"], data_at(1e6)
    exact = estimate_at(bg.GaussianSSM(f"y ~ {terms}", data), params).states()["mu"]
    model = bg.GEST(f"y ~ {terms}", data, family="TF", priors=params | {"nu": 1e7})
    states = model.fit(500, chains=2, cores=1, random_seed=0, progressbar=False).states()["mu"]
    for t in (0, 1, N - 1):
        assert_mean(states[..., t], float(exact[t]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
def test_a_level_that_grows_through_many_powers_of_ten_begins_where_the_data_do():
    y = np.random.default_rng(0).exponential(np.exp(np.linspace(0, 60, 40)))
    data = pd.DataFrame({"y": y})
    model = bg.GEST("y ~ rw()", data, family="exponential", priors={"mu_rw_sd": 2})
    fit = model.fit(500, chains=2, cores=1, random_seed=0, progressbar=False)
    # The backward recursion on a grid gives the first level's law under a flat start.
    grid = np.arange(-15, 80, 0.1)
    later, kernel = np.ones(len(grid)), np.exp(-0.5 * ((grid[:, None] - grid) / 2) ** 2)
    for value in y[::-1]:
        posterior = later * np.exp(-grid - value * np.exp(-grid))
        later = kernel @ posterior / posterior.sum()
    assert_mean(np.log(fit.states()["mu"][..., 0]), np.average(grid, weights=posterior))
