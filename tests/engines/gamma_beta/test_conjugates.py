"""Each conjugate family against SciPy's law, and against quadrature over a gamma mu."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bayes_gest.engines.gamma_beta.conjugates import CONJUGATES, Level, Squared
from tests.support.counts import assert_sample_mean

GED_UNIT = np.sqrt(special.gamma(1 / 1.4) / special.gamma(3 / 1.4))
CONTINUOUS = {
    "gamma": ({"chi": 2.5}, lambda mu: stats.gamma(2.5, scale=1 / mu)),
    "weibull": ({"nu": 1.7}, lambda mu: stats.weibull_min(1.7, scale=mu ** (-1 / 1.7))),
    "pareto": ({"rho": 0.4}, lambda mu: stats.pareto(mu, scale=0.4)),
    "normal": ({"theta": 0.7}, lambda mu: stats.norm(0.7, mu**-0.5)),
    "laplace": ({"theta": 0.7}, lambda mu: stats.laplace(0.7, 1 / (np.sqrt(2) * mu))),
    "inverse_gaussian": ({"theta": 1.3}, lambda mu: stats.invgauss(1.3 / mu, scale=mu)),
    "rayleigh": ({"theta": 0.2}, lambda mu: stats.rayleigh(0.2, mu**-0.5)),
    "power_exponential": (
        {"theta": 0.7, "nu": 1.4},
        lambda mu: stats.gennorm(1.4, 0.7, GED_UNIT * mu ** (-1 / 1.4)),
    ),
    "generalized_gamma": (
        {"chi": 2.5, "nu": 1.7},
        lambda mu: stats.gengamma(2.5, 1.7, scale=mu ** (-1 / 1.7)),
    ),
}
Y = np.array([0.5, 1.0, 3.0])


def density(family, y, mu, values):
    factor, power, log_exposure = family.terms(y, values)
    return np.exp(factor + power * np.log(mu) - mu * np.exp(log_exposure))


def level(shape, rate, size=3):
    return Level(np.full(size, np.log(shape)), np.full(size, np.log(rate)))


def mixed(function, shape, rate):
    """Average a function of mu (a column) over Gamma(shape, rate), on a grid in log mu."""
    law = stats.gamma(shape, scale=1 / rate)
    x = np.linspace(max(np.log(law.ppf(1e-25)), -80), np.log(law.isf(1e-17)), 4000)[:, None]
    with np.errstate(all="ignore"):
        return np.trapezoid(function(np.exp(x)) * law.pdf(np.exp(x)) * np.exp(x), x, axis=0)


def borel_tanner(y, mu, rho):
    """The hitting-time theorem: rho / y times the chance that y cases have y - rho offspring."""
    return rho / y * stats.poisson.pmf(y - rho, y * mu)


def test_these_are_the_eleven_families():
    assert set(CONJUGATES) == {*CONTINUOUS, "poisson", "borel_tanner"}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_family(name):
    family, (values, law) = CONJUGATES[name], CONTINUOUS[name]
    assert_allclose(density(family, Y, 1.8, values), law(1.8).pdf(Y), rtol=1e-12)
    ends = [law(1.8).support()[0], 0.7, np.inf]
    areas = [
        integrate.quad(lambda y: density(family, y, 1.8, values), *ends[i : i + 2])[0]
        for i in (0, 1)
    ]
    assert sum(areas) == pytest.approx(1, abs=1e-7)
    draws = family.draw(np.full(20_000, np.log(1.8)), values, np.random.default_rng(1))
    assert stats.kstest(draws, law(1.8).cdf).pvalue > 1e-4
    centre = law(1.8).median() if name == "pareto" else law(1.8).mean()
    assert family.centre(np.array(1.8), values) == pytest.approx(centre)
    for shape, rate in (0.8, 0.5), (7.0, 3.0), (900.0, 500.0):
        mu = level(shape, rate)
        predictive = np.exp(mu.log_density(family.terms(Y, values)))
        assert_allclose(predictive, mixed(lambda m: law(m).pdf(Y), shape, rate), rtol=1e-8)
        expected = mixed(lambda m: law(m).cdf(Y), shape, rate)
        assert_allclose(family.cdf(Y, mu, values), expected, rtol=1e-7)
    mean, variance = family.moments(level(7.0, 3.0, 1), values)
    if name == "pareto":
        assert mean == variance == np.inf
    else:
        assert mean == pytest.approx(mixed(lambda m: law(m).mean(), 7.0, 3.0))
        spread = mixed(lambda m: law(m).var() + (law(m).mean() - mean) ** 2, 7.0, 3.0)
        assert variance == pytest.approx(spread)


@pytest.mark.parametrize(
    ("name", "values", "least", "mass"),
    [
        ("poisson", {}, 0, stats.poisson.pmf),
        ("borel_tanner", {"rho": 2.0}, 2, lambda y, mu: borel_tanner(y, mu, 2)),
    ],
)
def test_a_discrete_family(name, values, least, mass):
    family, y = CONJUGATES[name], np.arange(least, 400.0)
    assert_allclose(density(family, y[:50], 0.6, values), mass(y[:50], 0.6), rtol=1e-11)
    assert density(family, y, 0.6, values).sum() == pytest.approx(1, abs=1e-12)
    mu, expected = level(4.0, 7.0, 6), mixed(lambda m: mass(y[:6], m), 4.0, 7.0)
    assert_allclose(np.exp(mu.log_density(family.terms(y[:6], values))), expected, rtol=1e-8)
    assert_allclose(family.cdf(y[:6] - 1, mu, values), np.cumsum(expected) - expected, atol=1e-9)
    for mu in 0.6, 1.8:  # above 1 a branching process is drawn given that it ends
        chances = mass(y, mu) / mass(y, mu).sum()
        draws = family.draw(np.full(20_000, np.log(mu)), values, np.random.default_rng(1))
        assert_sample_mean(draws[:, None] == y[:4], chances[:4])
        assert family.centre(np.array(mu), values) == pytest.approx(chances @ y)


def test_a_square_that_is_gamma_with_shape_one_half_is_the_normal():
    squared, normal, y = Squared(CONJUGATES["gamma"]), CONJUGATES["normal"], Y - 1.2
    ours, theirs = (level(4.0, 3.0), {"chi": 0.5}), (level(4.0, 1.5), {"theta": 0.0})
    assert_allclose(density(squared, y, 0.9, ours[1]), stats.norm(0, 1.8**-0.5).pdf(y))
    assert_allclose(squared.cdf(y, *ours), normal.cdf(y, *theirs))
    assert_allclose(squared.moments(*ours), normal.moments(*theirs))
    assert squared.volatility(np.array(0.9), ours[1]) == pytest.approx(1.8**-0.5)
    draws = squared.draw(np.full(20_000, np.log(0.9)), ours[1], np.random.default_rng(1))
    assert stats.kstest(draws, stats.norm(0, 1.8**-0.5).cdf).pvalue > 1e-4
