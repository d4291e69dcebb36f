"""Accuracy where naive formulas fail: limiting laws, huge counts, and the quadrature rules."""

from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_gest import families
from bayes_gest.families import quadrature
from bayes_gest.families.distributions.symmetric import StudentT
from bayes_gest.families.jets import Jet
from bayes_gest.families.special import log_ndtr, log_rising_ratio
from bayes_gest.families.values import Plain
from tests.families.cases import on_link_scale

COUNTS = np.array([0.0, 1, 4, 9, 30])
REALS = np.array([0.2, 0.9, 2.0, 3.5, 7.0])
POISSON, NORMAL = stats.poisson(4), stats.norm(2, 1.5)
LOGNORMAL = stats.lognorm(0.5, scale=2)


def moving(x):
    """Make x a jet, which takes the differentiable route through a special function."""
    return Jet(np.asarray(x, dtype=float), {0: 1.0}, {})


@pytest.mark.parametrize(
    ("code", "parameters", "limit"),
    [
        ("NBI", {"mu": 4, "sigma": 1e-14}, POISSON),
        ("NBII", {"mu": 4, "sigma": 1e-14}, POISSON),
        ("PIG", {"mu": 4, "sigma": 1e-13}, POISSON),
        ("SICHEL", {"mu": 4, "sigma": 1e-13, "nu": 2}, POISSON),
        ("DEL", {"mu": 4, "sigma": 1e-12, "nu": 0.3}, POISSON),
        ("GPO", {"mu": 4, "sigma": 1e-14}, POISSON),
        ("BNB", {"mu": 4, "sigma": 1e-14, "nu": 0.5}, stats.nbinom(2, 1 / 3)),
        ("BB", {"mu": 0.2, "sigma": 1e-14, "trials": 30}, stats.binom(30, 0.2)),
        ("TF", {"mu": 2, "sigma": 1.5, "nu": 1e12}, NORMAL),
        ("TF2", {"mu": 2, "sigma": 1.5, "nu": 1e12}, NORMAL),
        ("SST", {"mu": 2, "sigma": 1.5, "nu": 1, "tau": 1e12}, NORMAL),
        ("GT", {"mu": 2, "sigma": 1.5 * 2**0.5, "nu": 1e12, "tau": 2}, NORMAL),
        ("JSU", {"mu": 2, "sigma": 1.5, "nu": 0, "tau": 1e6}, NORMAL),
        ("GG", {"mu": 2, "sigma": 0.5, "nu": 0}, LOGNORMAL),
        ("GG", {"mu": 2, "sigma": 0.5, "nu": -1e-11}, LOGNORMAL),
        ("BCCG", {"mu": 2, "sigma": 0.5, "nu": 0}, LOGNORMAL),
        ("BCPE", {"mu": 2, "sigma": 0.5, "nu": 0, "tau": 2}, LOGNORMAL),
        ("BCT", {"mu": 2, "sigma": 0.5, "nu": 0, "tau": 1e12}, LOGNORMAL),
    ],
)
def test_a_family_reaches_its_limiting_law(code, parameters, limit):
    family = families.get(code)
    y, expected = (COUNTS, limit.logpmf) if family.discrete else (REALS, limit.logpdf)
    assert_allclose(family.logpdf(y, **parameters), expected(y), atol=1e-8)
    assert_allclose(family.cdf(y, **parameters), limit.cdf(y), atol=1e-7)
    # The exponential of a t has no mean, however many its degrees of freedom.
    assert_allclose(family.mean(**parameters), np.inf if code == "BCT" else limit.mean(), rtol=1e-6)
    value, gradient, hessian = family.derivatives(
        y, on_link_scale(family, parameters), family.parameters, parameters.get("trials")
    )
    assert_allclose(value, expected(y), atol=1e-8)
    assert np.isfinite(hessian).all()
    for index, name in enumerate(family.parameters):
        if family.links[name].name != "identity" and not 1e-6 < parameters[name] < 1e6:
            assert_allclose(gradient[:, index], 0, atol=1e-7)


@pytest.mark.parametrize("a", [1e-9, 0.3, 99.9, 100.1, 1e4, 1e15])
def test_rising_factorials_match_exact_products(a):
    with localcontext(prec=50):
        logs = [(1 + k / Decimal(a)).ln() for k in range(200)]
        expected = [float(sum(logs[:steps])) for steps in (0, 1, 7, 200)]
    assert_allclose(log_rising_ratio(a, np.array([0.0, 1, 7, 200])), expected, atol=1e-12)


@pytest.mark.parametrize("sigma", [1e-8, 1e-4, 0.5])
def test_the_negative_binomial_at_counts_near_a_million(sigma):
    y, family = 1e6 + np.array([-3000.0, 0, 5000]), families.get("NBI")
    expected = stats.nbinom(1 / sigma, 1 / (1 + 1e6 * sigma))
    assert_allclose(family.logpdf(y, mu=1e6, sigma=sigma), np.log(expected.pmf(y)), atol=1e-7)
    assert_allclose(family.cdf(y, mu=1e6, sigma=sigma), expected.cdf(y), atol=1e-9)


def test_the_delaporte_recursion_and_integral_match_the_convolution():
    family = families.get("DEL")
    grid = product([0.01, 2.0, 50.0, 3000.0], [1e-3, 0.3, 5.0, 100.0], [0.01, 0.5, 0.99])
    for mu, sigma, nu in grid:
        for y in np.unique(np.round([0, 1, mu * nu, mu * nu + 3 * mu**0.5, mu, 4 * mu + 10])):
            bursts = np.arange(y + 1)
            terms = stats.nbinom.logpmf(bursts, 1 / sigma, 1 / (1 + sigma * mu * (1 - nu)))
            expected = special.logsumexp(terms + stats.poisson.logpmf(y - bursts, mu * nu))
            parameters = {"mu": mu, "sigma": sigma, "nu": nu}
            integral = family.derivatives(y, on_link_scale(family, parameters), ["mu"])[0]
            found = [family.logpdf(y, **parameters), integral]
            assert found == pytest.approx([expected] * 2, abs=1e-8), (y, parameters)


@pytest.mark.parametrize(
    ("code", "shape"), [("PIG", {}), ("SICHEL", {"nu": 1.0}), ("DEL", {"nu": 0.5}), ("GPO", {})]
)
def test_mixed_poisson_laws_at_counts_near_a_million(code, shape):
    family, parameters = families.get(code), {"mu": 1e6, "sigma": 1e-6, **shape}
    y = 1e6 + np.arange(-20_000.0, 20_001.0)
    masses = np.exp(family.logpdf(y, **parameters))
    assert masses.sum() == pytest.approx(1, abs=1e-7)
    assert masses @ (y - 1e6) ** 2 == pytest.approx(family.variance(**parameters), rel=1e-6)
    assert family.cdf(y[21_000], **parameters) == pytest.approx(masses[:21_001].sum(), abs=1e-7)


def test_the_bessel_rule_matches_scipy():
    order, x = np.meshgrid([0, 0.5, -1.0, 2.3, 10, -40], np.geomspace(1e-3, 1e8, 23))
    found = quadrature.log_scaled_bessel_k(moving(order), x).value
    assert_allclose(found, np.log(special.kve(order, x)), rtol=0, atol=1e-9)


def test_the_incomplete_gamma_rule_matches_scipy():
    a, x = np.meshgrid([0.01, 0.5, 1, 3, 15], np.r_[np.geomspace(1e-12, 1e4, 33), 3.99, 4.01])
    found = quadrature.incomplete_gamma(moving(a), np.log(x)).value
    assert_allclose(found, special.gammainc(a, x), rtol=0, atol=1e-11)


def test_the_t_rule_matches_scipy():
    degrees, limit = np.meshgrid([0.3, 1, 2.5, 30, 1e9], np.geomspace(1e-3, 1e9, 97))
    found = StudentT(Plain(moving(degrees))).within(limit).value
    assert_allclose(found, 1 - 2 * stats.t.sf(limit, degrees), rtol=0, atol=1e-10)


def test_the_log_normal_cdf_matches_scipy():
    x = np.array([-1e6, -100, -20.01, -19.99, -3, 0, 5, 50])
    assert_allclose(log_ndtr(moving(x)).value, special.log_ndtr(x), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    ("code", "parameters"),
    [
        ("PIG", {"mu": 3000, "sigma": 1e-5}),
        ("SICHEL", {"mu": 2000, "sigma": 2.0, "nu": -1.5}),
        ("DEL", {"mu": 3000, "sigma": 5.0, "nu": 0.4}),
        ("GPO", {"mu": 2000, "sigma": 0.01}),
        ("BNB", {"mu": 2000, "sigma": 0.5, "nu": 2.0}),
        ("LG", {"mu": 0.9995}),
        ("BB", {"mu": 0.6, "sigma": 3.0, "trials": 5000}),
        ("BB", {"mu": 0.6, "sigma": 1e-4, "trials": 5000}),
    ],
)
def test_the_cdf_of_large_counts_matches_the_sum(code, parameters):
    family, y = families.get(code), np.array([1000, 1025, 1300, 2950, 3020, 4999])
    total = np.cumsum(np.exp(family.logpdf(np.arange(5000), **parameters)))
    assert_allclose(family.cdf(y, **parameters), total[y], rtol=0, atol=1e-7)


def test_the_generalised_gamma_cdf_on_both_sides_of_its_change_of_formula():
    for nu in (-0.0061, -0.0059, 0.0059, 0.0061):
        shape = (0.5 * nu) ** -2
        below = special.gammainc(shape, shape * (REALS / 2) ** nu)
        found = families.get("GG").cdf(REALS, mu=2, sigma=0.5, nu=nu)
        assert_allclose(found, below if nu > 0 else 1 - below, rtol=0, atol=1e-6)


def test_a_hurdle_over_a_vanishing_rate_gives_ones():
    family, parameters = families.get("ZAP"), {"mu": 1e-30, "sigma": 0.25}
    assert_allclose(family.logpdf([0, 1], **parameters), np.log([0.25, 0.75]))
    assert_allclose(family.cdf([0, 1], **parameters), [0.25, 1])
    assert set(family.random(200, 0, **parameters)) == {0, 1}


@pytest.mark.parametrize("code", ["BI", "BB", "ZIBI", "ZABI", "ZIBB", "ZABB"])
def test_no_trials_give_no_successes(code):
    family = families.get(code)
    parameters = dict.fromkeys(family.parameters, 0.3)
    assert family.logpdf(0, trials=0, **parameters) == pytest.approx(0, abs=1e-12)
    assert family.cdf(0, trials=0, **parameters) == 1
    assert not family.random(20, 0, trials=0, **parameters).any()
    assert family.mean(trials=0, **parameters) == family.variance(trials=0, **parameters) == 0
    found = family.derivatives([0.0], on_link_scale(family, parameters), family.parameters, [0.0])
    assert all(np.allclose(part, 0) for part in found)


def test_poisson_draws_beyond_the_integers():
    draws = families.get("PO").random(2000, 0, mu=1e20)
    assert stats.kstest((draws - 1e20) / 1e10, "norm").pvalue > 1e-3
