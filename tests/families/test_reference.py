"""Every family against gamlss.dist, and its draws and moments against its own cdf."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from bayes_gest import families
from tests.families.cases import (
    CODES,
    OWN,
    moving_end,
    on_link_scale,
    parameter_sets,
    read_reference,
    reference_case,
    reference_rows,
)

GAMLSS = [code for code in CODES if code not in ("NOMIX", *OWN)]
LIGHT_TAILED = {
    "YULE": [{"mu": 0.1}],
    "PARETO": [{"mu": 5.0}],
    "WARING": [{"mu": 2.0, "sigma": 0.1}],
    "ZIPF": [{"mu": 6.0}],
    "ZAZIPF": [{"mu": 6.0, "sigma": 0.3}],
    "PARETO1o": [{"mu": 1.0, "sigma": 5.0}],
    "NET": [{"mu": 1.0, "sigma": 2.0, "nu": 1.5, "tau": 3.0}],
}
REQUIRED = """NO LO GU RG TF TF2 PE SST ST3 SN1 SN2 SEP3 JSU SHASH EGB2 EXP GA GG IG LOGNO WEI GB2
GP BCCG BCPE BCT BE BEINF ZAGA PO NBI NBII GEOM PIG DEL SICHEL ZIP ZINBI ZAP ZANBI BI BB MN3"""


def test_the_catalogue_is_broad_and_its_names_are_distinct():
    assert len(GAMLSS) >= 80
    assert set(REQUIRED.split()) <= set(GAMLSS)
    assert [families.get(code).name for code in CODES] == families.names()


@pytest.mark.parametrize("code", GAMLSS)
def test_density_cdf_and_links_match_gamlss(code):
    family, y, parameters = reference_case(code)
    rows = reference_rows(code)
    if code == "exGAUS":  # For nu <= sigma / 20 gamlss gives the normal instead: see the next test.
        rows = rows[exact := parameters["nu"] > 0.05 * parameters["sigma"]]
        y, parameters = y[exact], {name: values[exact] for name, values in parameters.items()}
    assert len(rows) >= 9
    assert_allclose(family.logpdf(y, **parameters), rows["logpdf"], rtol=0, atol=1e-8)
    assert_allclose(family.cdf(y, **parameters), rows["cdf"], rtol=0, atol=1e-6)
    density = family.log_density(y, on_link_scale(family, parameters), parameters.get("trials"))
    assert_allclose(density, rows["logpdf"], rtol=0, atol=1e-8)

    meta = read_reference("families_meta.csv").set_index("family").loc[code]
    assert list(parameters) == meta["parameters"].replace("bd", "trials").split()
    for name, link in family.links.items():
        assert meta[f"{name}_link"] == ("fixed" if name in family.fixed else link.name)
    assert family.discrete == (meta["type"] == "discrete")


def test_the_ex_gaussian_matches_scipy_however_short_its_exponential_part():
    family, y, p = reference_case("exGAUS")
    law = stats.exponnorm(p["nu"] / p["sigma"], p["mu"], p["sigma"])
    assert_allclose(family.logpdf(y, **p), law.logpdf(y), rtol=1e-11)
    assert_allclose(family.cdf(y, **p), law.cdf(y), rtol=1e-10)


@pytest.mark.parametrize("sigma", [0.01, 0.3, 1.0, 4.0, 60.0, 500.0])
@pytest.mark.parametrize(
    ("code", "parameters"),
    [
        *(("DPO", {"mu": mu}) for mu in (0.02, 7.3, 80.0, 5000.0)),
        *(("DBI", {"mu": mu, "trials": n}) for mu in (0.03, 0.6) for n in (0, 1, 49, 51, 4000)),
    ],
)
def test_double_families_are_normalised_however_wide(code, parameters, sigma):
    family, y = families.get(code), np.arange(60_000.0)
    masses = np.exp(family.logpdf(y, sigma=sigma, **parameters))
    assert masses.sum() == pytest.approx(1, abs=1e-7)
    assert family.mean(sigma=sigma, **parameters) == pytest.approx(masses @ y, rel=1e-6, abs=1e-12)
    some = np.searchsorted(masses.cumsum(), [0.01, 0.5, 0.99])
    assert_allclose(family.cdf(some, sigma=sigma, **parameters), masses.cumsum()[some], atol=1e-6)


def test_the_laplace_and_the_rayleigh_match_scipy():
    for code, law in {"LA": stats.laplace, "RAY": lambda mu: stats.rayleigh(0, mu)}.items():
        family, y, p = reference_case(code)
        assert_allclose(family.logpdf(y, **p), law(*p.values()).logpdf(y), rtol=1e-12)
        assert_allclose(family.cdf(y, **p), law(*p.values()).cdf(y), rtol=1e-10)


def test_the_borel_tanner_is_the_hitting_time_of_a_poisson_walk():
    family, y, p = reference_case("BOREL")
    assert_allclose(np.exp(family.logpdf(y, **p)), stats.poisson.pmf(y - 1, p["mu"] * y) / y)


def test_the_outlier_mixture_matches_its_formula():
    family, y, p = reference_case("NOMIX")
    ordinary = stats.norm(p["mu"], p["sigma"])
    outlier = stats.norm(p["mu"], p["sigma"] * np.sqrt(p["tau"]))
    density = (1 - p["nu"]) * ordinary.pdf(y) + p["nu"] * outlier.pdf(y)
    assert_allclose(family.logpdf(y, **p), np.log(density), rtol=1e-12)
    assert_allclose(family.cdf(y, **p), (1 - p["nu"]) * ordinary.cdf(y) + p["nu"] * outlier.cdf(y))


@pytest.mark.parametrize("code", CODES)
def test_draws_follow_the_cdf(code):
    """Randomised probability transforms are uniform; 300 such tests all pass 99.7% of the time."""
    family, rng = families.get(code), np.random.default_rng(1)
    for parameters in parameter_sets(code):
        draws = family.random(4000, rng, **parameters)
        family.check(draws, column="y", label=str, trials=parameters.get("trials"))
        values, index = np.unique(draws, return_inverse=True)
        below, up_to = (f(values, **parameters)[index] for f in (family.cdf_below, family.cdf))
        assert stats.kstest(rng.uniform(below, up_to), "uniform").pvalue > 1e-5


@pytest.mark.parametrize("code", CODES)
def test_draws_cdf_and_moments_hold_over_widely_scattered_parameters(code):
    family, rng, centre = families.get(code), np.random.default_rng(2), parameter_sets(code)[1]
    parameters = dict(centre)
    for name, link in family.links.items():
        if code == "NET" and name in family.fixed:  # They are bound to each other.
            continue
        scattered = link.inverse(link.forward(centre[name]) + rng.uniform(-1.5, 1.5, 300))
        parameters[name] = np.abs(scattered) if family.bounds(name)[0] == 0 else scattered
    draws = family.random(None, rng, **parameters)
    below, up_to = family.cdf_below(draws, **parameters), family.cdf(draws, **parameters)
    assert np.all(below <= up_to + 1e-12)
    assert stats.kstest(below + rng.random(300) * (up_to - below), "uniform").pvalue > 1e-5
    variance = family.variance(**parameters)
    assert np.all(variance >= 0)
    assert np.isfinite(family.mean(**parameters)[np.isfinite(variance)]).all()


def _moment_by_quadrature(family, parameters, function):
    """Return E function(Y), or None if the tail is too heavy for the rule to be sure."""
    if family.discrete:
        y = np.arange(3000.0)
        terms = np.exp(family.logpdf(y, **parameters)) * function(y)
        return terms.sum() if abs(terms[-1]) < 1e-10 else None

    def integrand(y):
        return np.exp(family.logpdf(y, **parameters)) * function(y)

    quartiles = np.quantile(family.random(50, 0, **parameters), [0.1, 0.5, 0.9])
    knots = np.unique([-np.inf, 0.0, 1.0, parameters["mu"], *quartiles, np.inf])
    knots = np.union1d(knots, [moving_end(family.code, parameters)])
    parts = integrate.tanhsinh(integrand, knots[:-1], knots[1:], minlevel=5, maxlevel=7, atol=1e-9)
    ends = np.array([0.0, 1.0])
    atoms = (family.cdf(ends, **parameters) - family.cdf_below(ends, **parameters)) @ function(ends)
    far = np.abs(integrand(np.array([-1e40, 1e40]))).max() * 1e40
    return parts.integral.sum() + atoms if far < 1e-7 else None


@pytest.mark.parametrize("code", CODES)
def test_moments_match_quadrature_of_the_density(code):
    family, compared = families.get(code), 0
    light = LIGHT_TAILED.get(code, [])
    for parameters in parameter_sets(code) + light:
        mean, variance = family.mean(**parameters), family.variance(**parameters)
        centre = mean if np.isfinite(mean) else 0.0
        for value, function in ((mean, lambda y: y), (variance, lambda y, c=centre: (y - c) ** 2)):
            expected = _moment_by_quadrature(family, parameters, function)
            if expected is not None:
                assert value == pytest.approx(expected, rel=1e-4, abs=1e-6)
                compared += 1
    assert compared >= 2


@pytest.mark.parametrize(
    ("code", "parameters", "mean", "variance"),
    [
        ("TF", {"mu": 1, "sigma": 1, "nu": 2}, 1, np.inf),
        ("TF", {"mu": 1, "sigma": 1, "nu": 1}, np.nan, np.inf),
        ("ST3", {"mu": 1, "sigma": 1, "nu": 2, "tau": 0.9}, np.nan, np.inf),
        ("ST4", {"mu": 1, "sigma": 1, "nu": 0.9, "tau": 5}, -np.inf, np.inf),
        ("ST5", {"mu": 1, "sigma": 1, "nu": 0, "tau": 2}, np.nan, np.inf),
        ("GT", {"mu": 1, "sigma": 1, "nu": 1, "tau": 1.5}, 1, np.inf),
        ("PARETO", {"mu": 1}, np.inf, np.inf),
        ("PARETO2", {"mu": 1, "sigma": 0.5}, 1, np.inf),
        ("IGAMMA", {"mu": 1, "sigma": 1}, np.inf, np.inf),
        ("BCCG", {"mu": 1, "sigma": 0.1, "nu": -0.5}, np.inf, np.inf),
        ("BCT", {"mu": 1, "sigma": 0.1, "nu": 0, "tau": 30}, np.inf, np.inf),
        ("WARING", {"mu": 3, "sigma": 1}, 3, np.inf),
    ],
)
def test_moments_that_do_not_exist(code, parameters, mean, variance):
    family = families.get(code)
    assert_allclose([family.mean(**parameters), family.variance(**parameters)], [mean, variance])


@pytest.mark.parametrize("code", CODES)
def test_parameters_broadcast(code):
    """Each parameter in turn varies along an axis of its own."""
    family, y, _ = reference_case(code)
    first, second, _ = parameter_sets(code)
    for name in first:
        varied = {**first, name: np.array([[first[name]], [second[name]]])}
        other = {**first, name: second[name]}
        for function in (family.logpdf, family.cdf):
            assert_allclose(function(y[:3], **varied)[1], function(y[:3], **other), atol=1e-12)
        assert_allclose(family.variance(**varied)[1, 0], family.variance(**other), rtol=1e-8)
    assert family.random((2, 3), 0, **varied).shape == (2, 3)
    assert family.mean(**varied).shape == (2, 1)
    assert isinstance(family.random(**first), float)
