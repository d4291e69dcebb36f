"""Families made from a PyMC distribution or a log-density."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import Mode
from scipy import stats

from bayes_gest import families
from bayes_gest.errors import DataError, FormulaError, NumericalError
from bayes_gest.families import Family
from tests.families.cases import differences, on_link_scale

LOCATION_SCALE = {"mu": "identity", "sigma": "log"}


def hyperbolic_secant(y, mu, sigma):
    z = (y - mu) / sigma
    return -pt.logaddexp(z, -z) - pt.log(sigma * np.pi / 2)


def rayleigh(y, mu):
    return pt.log(y / mu**2) - 0.5 * (y / mu) ** 2


def binomial(y, mu, trials):
    ways = pt.gammaln(trials + 1) - pt.gammaln(y + 1) - pt.gammaln(trials - y + 1)
    return ways + y * pt.log(mu) + (trials - y) * pt.log1p(-mu)


def student_t(mu, sigma, nu):
    return pm.StudentT.dist(nu, mu=mu, sigma=sigma)


CASES = {
    "pymc_real": (
        {"distribution": student_t, "links": LOCATION_SCALE | {"nu": "log"}},
        {"mu": 3.0, "sigma": 2.0, "nu": 5.0},
        stats.t(5, 3, 2),
    ),
    "pymc_class": (
        {"distribution": pm.LogNormal, "links": LOCATION_SCALE},
        {"mu": 8.0, "sigma": 0.5},
        stats.lognorm(0.5, scale=np.exp(8)),
    ),
    "pymc_unit": (
        {
            "distribution": lambda mu, sigma: pm.Beta.dist(mu, sigma),
            "links": {"mu": "log", "sigma": "log"},
        },
        {"mu": 0.7, "sigma": 3.0},
        stats.beta(0.7, 3),
    ),
    "pymc_counts": (
        {
            "distribution": lambda mu, sigma: pm.NegativeBinomial.dist(mu=mu, alpha=sigma),
            "links": {"mu": "log", "sigma": "log"},
        },
        {"mu": 6.0, "sigma": 2.0},
        stats.nbinom(2, 0.25),
    ),
    "pymc_truncated": (
        {
            "distribution": lambda mu, sigma: pm.TruncatedNormal.dist(mu, sigma, lower=0),
            "links": LOCATION_SCALE,
            "support": "positive",
        },
        {"mu": 1.0, "sigma": 2.0},
        stats.truncnorm(-0.5, np.inf, 1, 2),
    ),
    "pymc_trials": (
        {
            "distribution": lambda mu, trials: pm.Binomial.dist(trials, mu),
            "links": {"mu": "logit"},
            "support": "trials",
        },
        {"mu": 0.3, "trials": 12.0},
        stats.binom(12, 0.3),
    ),
    "logp_real": (
        {"logp": hyperbolic_secant, "links": LOCATION_SCALE, "support": "real"},
        {"mu": 5e6, "sigma": 1e4},
        stats.hypsecant(5e6, 1e4),
    ),
    "logp_positive": (
        {"logp": rayleigh, "links": {"mu": "log"}, "support": "positive"},
        {"mu": 1e-6},
        stats.rayleigh(scale=1e-6),
    ),
    "logp_trials": (
        {"logp": binomial, "links": {"mu": "probit"}, "support": "trials"},
        {"mu": 0.3, "trials": 12.0},
        stats.binom(12, 0.3),
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    arguments, parameters, expected = CASES[request.param]
    y = expected.ppf([1e-4, 0.2, 0.5, 0.9, 1 - 1e-4])
    return Family(request.param, **arguments), parameters, expected, y


def test_density_cdf_moments_and_draws_match_scipy(case):
    family, parameters, expected, y = case
    logpdf = expected.logpmf if family.discrete else expected.logpdf
    assert family.custom
    assert_allclose(family.logpdf(y, **parameters), logpdf(y), atol=1e-9)
    assert_allclose(family.cdf(y, **parameters), expected.cdf(y), atol=1e-8)
    assert_allclose(family.mean(**parameters), expected.mean(), rtol=1e-7)
    assert_allclose(family.variance(**parameters), expected.var(), rtol=1e-7)
    draws = family.random(2000, 0, **parameters)
    assert_array_equal(draws, family.random(2000, 0, **parameters))
    below = expected.cdf(draws - family.discrete)
    uniform = np.random.default_rng(1).uniform(below, expected.cdf(draws))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_derivatives_and_graph(case):
    family, parameters, _, y = case
    trials, names = parameters.get("trials"), family.parameters
    predictors = on_link_scale(family, parameters)
    value, gradient, hessian = family.derivatives(y, predictors, names, trials)
    for i, name in enumerate(names):
        step = 1e-4 * family.size(y, trials)[name]
        slope = differences(lambda p: family.log_density(y, p, trials), predictors, name, step)
        row = differences(
            lambda p: family.derivatives(y, p, names, trials)[1], predictors, name, step
        )
        assert_allclose(gradient[:, i], slope, rtol=1e-6, atol=1e-9)
        assert_allclose(hessian[:, i], row, rtol=1e-6, atol=1e-9)
    mu = pt.dscalar()
    logp = family.logp(y, predictors | {"mu": mu}, trials)
    mode = Mode("py", "fast_run").excluding("inplace")
    function = pytensor.function([mu], [logp, pytensor.grad(logp.sum(), mu)], mode=mode)
    found = function(predictors["mu"])
    assert_allclose(found[0], value)
    assert_allclose(found[1], gradient[:, 0].sum(), atol=1e-9)


def test_the_start_fits_the_data(case):
    family, parameters, expected, _ = case
    y, trials = expected.rvs(300, random_state=0), parameters.get("trials")
    start = on_link_scale(family, family.start(y, trials))
    assert np.mean(family.logpdf(y, **parameters) - family.log_density(y, start, trials)) < 0.5
    for awkward in (y[:1], np.full(5, y[0]), np.full(2, np.nan)):
        start = on_link_scale(family, family.start(awkward, trials))
        assert np.isfinite(family.log_density(awkward[~np.isnan(awkward)], start, trials)).all()
        prior = family.default_prior("mu", awkward, trials)
        assert np.isfinite(list(prior.arguments.values())).all()


def test_heavy_tails_have_no_moments():
    family = Family("t", student_t, links=LOCATION_SCALE | {"nu": "log"})
    parameters = {"mu": 1.0, "sigma": 1.0, "nu": np.array([1.0, 2.0, 3.0])}
    assert_allclose(family.mean(**parameters), [np.nan, 1, 1], rtol=1e-6)
    assert_allclose(family.variance(**parameters), [np.inf, np.inf, 3], rtol=1e-6)


def test_one_impossible_parameter_does_not_spoil_the_other_elements():
    family = Family(
        "beta",
        lambda mu, sigma: pm.Beta.dist(mu=mu, sigma=sigma),
        links={"mu": "logit", "sigma": "log"},
    )
    found = family.logpdf(0.4, mu=0.5, sigma=[0.25, 0.9])
    assert_allclose(found, [stats.beta.logpdf(0.4, 1.5, 1.5), -np.inf])
    assert family.start([0.3, 0.4, 0.6])["sigma"] < 0.5


def test_a_density_with_no_second_derivative_in_pytensor():
    def truncated(y, mu):
        return (mu - 1) * pt.log(y) - y - pt.gammaln(mu) - pt.log(pt.gammainc(mu, 1.0))

    family = Family("truncated", logp=truncated, links={"mu": "log"}, support="unit")
    y, predictors = np.array([0.2, 0.7]), {"mu": 0.5}
    slope = differences(lambda p: family.derivatives(y, p, ["mu"])[1], predictors, "mu", 1e-2)
    assert_allclose(family.derivatives(y, predictors, ["mu"])[2][:, 0], slope, rtol=1e-5)


def test_links_start_checks_and_pickling():
    family = Family(
        "rayleigh", logp=rayleigh, links={"mu": "log"}, support="positive", start={"mu": 3}
    )
    assert families.get(family) is family
    assert family.start([1.0, 2.0]) == {"mu": 3}
    copy = pickle.loads(pickle.dumps(family.with_links({"mu": "sqrt"})))
    assert copy.custom and copy.links["mu"].name == "sqrt"
    assert copy.log_density(1.0, {"mu": 2.0}) == pytest.approx(stats.rayleigh.logpdf(1, scale=4))
    with pytest.raises(DataError, match="rayleigh family needs values above 0"):
        family.check([-1.0], column="y", label=str)


@pytest.mark.parametrize(
    ("logp", "support"),
    [(lambda y, mu: -0.5 * (y - mu) ** 2, "real"), (lambda y, mu: -mu * y, "counts")],
)
@pytest.mark.parametrize("method", ["cdf", "random", "mean"])
def test_a_density_without_its_constant_is_refused_where_that_matters(logp, support, method):
    family = Family("kernel", logp=logp, links={"mu": "log"}, support=support)
    with pytest.raises(NumericalError, match="not 1"):
        getattr(family, method)(*([1] if method == "cdf" else []), mu=1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either `distribution` or `logp`"),
        ({"distribution": pm.Normal, "logp": rayleigh}, "either `distribution` or `logp`"),
        ({"logp": hyperbolic_secant}, "with `support`"),
        ({"logp": hyperbolic_secant, "support": "rael"}, "Did you mean `real`"),
        ({"logp": rayleigh, "support": "positive"}, r"must take \(y, mu, sigma\)"),
        ({"logp": lambda y, mu, sigma: 1.0, "support": "real"}, "PyTensor log-density"),
        ({"logp": lambda y, mu, sigma: stats.norm.logpdf(y), "support": "real"}, "tracing"),
        ({"distribution": lambda mu, sigma: pm.Normal("y", mu, sigma)}, "Something.dist"),
        ({"distribution": lambda mu, sigma: pm.Uniform.dist(mu, sigma)}, "with `support`"),
        ({"distribution": pm.Normal, "support": "counts"}, "is continuous"),
        ({"distribution": pm.Normal, "links": {"mu": "identity", "sd": "log"}}, "called `sd`"),
        ({"distribution": pm.Normal, "links": {"sigma": "log"}}, "each parameter a link"),
        ({"distribution": pm.Normal, "start": {"sigma": -1}}, "between 0 and inf"),
        ({"distribution": pm.Normal, "start": {"nu": 1}}, "`start` names `nu`"),
    ],
)
def test_a_wrong_definition_is_explained(arguments, message):
    with pytest.raises(FormulaError, match=message):
        Family("mine", **{"links": LOCATION_SCALE} | arguments)
