"""Two scenarios with one seed differ by the scenario alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_gest as bg
from bayes_gest.results import sample
from bayes_gest.structure.forecasting.common_numbers import CommonNumbers
from tests.support.fits import CASES, fit_of
from tests.support.stated import estimate_at

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.poisson(20, 40), "x": RNG.normal(size=40)})


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(sample, "CHUNK_NUMBERS", 4000)


def numbers():
    return CommonNumbers(np.random.default_rng(0))


def test_counts_and_gammas_are_the_quantiles_of_one_uniform_each():
    rate = np.r_[0.0, np.geomspace(1e-4, 9e4, 2000)]
    trials, success = np.round(rate[::-1]), np.r_[1.0, 0.0, RNG.beta(0.3, 0.3, 1999)]
    u = numbers().random(len(rate))
    assert_array_equal(numbers().poisson(rate), stats.poisson.ppf(u, rate))
    assert_array_equal(numbers().binomial(trials, success), stats.binom.ppf(u, trials, success))
    assert_allclose(numbers().gamma(rate + 0.1, 2.0), stats.gamma.ppf(u, rate + 0.1, scale=2))
    assert_allclose(numbers().poisson(1e7, u.shape), stats.poisson.ppf(u, 1e7), rtol=0, atol=1)
    assert stats.kstest(numbers().standard_t(3.0, 5000), stats.t(3).cdf).pvalue > 0.001


@pytest.mark.parametrize("name", CASES)
def test_scenarios_agree_until_they_part_and_keep_their_states(name):
    base, other = (fit_of(name).forecast(4, {"x": [0, 0, x, 0]}, 1) for x in (0.0, 3.0))
    assert_array_equal(base["y"][..., :2], other["y"][..., :2])
    assert (other["y"][..., 2] >= base["y"][..., 2]).all()
    if name == "egarch":  # whose recursion reads y - mu, which x moves in the last bit
        for path in "y", "volatility":
            assert_allclose(base[path][..., 3], other[path][..., 3], rtol=1e-12)
    elif name not in ("glarma", "gamma_beta"):  # whose states answer to the responses
        assert_array_equal(base["y"][..., 3], other["y"][..., 3])
        state = {"gest": "mu_ar", "markov": "regime"}.get(name, "mu_rw")
        assert_array_equal(base[state], other[state])


@pytest.mark.parametrize(
    ("family", "options", "params"),
    [
        ("poisson", {}, {}),
        ("negative_binomial", {}, {"sigma": 0.1}),
        ("binomial", {"trials": 200}, {}),
        ("gamma", {}, {"sigma": 0.2}),
    ],
)
def test_with_feedback_a_higher_mean_lowers_no_path(family, options, params):
    model = bg.GEST("y ~ rw() + x + log1p(lag(y, 1))", DATA, family=family, **options)
    params = params | {"mu_rw_sd": 0.05, "mu_x": 0.3, "mu_log1p(lag(y, 1))": 0.3}
    low, high = (estimate_at(model, params).forecast(6, {"x": x}, 1, 200) for x in (0, 1))
    assert_array_equal(low["mu_rw"], high["mu_rw"])
    assert (high["y"] >= low["y"]).all()


def test_a_family_that_rejects_draws_still_shares_the_states():
    model = bg.GEST("y ~ rw() + log(lag(y, 1))", DATA, family="BCCG", sigma="x")
    params = {"mu_rw_sd": 0.01, "mu_log(lag(y, 1))": 0.1, "nu": 1.0}
    estimate = estimate_at(model, params | {"sigma_intercept": -1.5, "sigma_x": 0.1})
    low, high = (estimate.forecast(6, {"x": x}, 1, 200) for x in (0, 15))
    assert_array_equal(low["mu_rw"], high["mu_rw"])
