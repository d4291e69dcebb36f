"""Look-up, checks, links, starting values and default priors."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import Mode
from scipy import special, stats

from bayes_gest import families
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.families.links import LINKS
from tests.families.cases import CODES, differences, on_link_scale, parameter_sets

INVERSES = {
    "identity": lambda x: x,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
    "logshiftto1": lambda x: 1 + np.exp(x),
    "logshiftto2": lambda x: 2 + np.exp(x),
    "sqrt": np.square,
    "inverse": np.reciprocal,
    "softplus": lambda x: np.logaddexp(0, x),
}
# These have no scale parameter, or none that is free of the others.
NOT_SCALABLE = {"LQNO", "PARETO", "PARETO1"}


def test_names_and_codes_work_in_any_case():
    family = families.get("negative_binomial")
    assert family == families.get("nbi") == families.get("Negative_Binomial")
    assert families.get(family) is family
    assert (family.code, family.parameters, family.custom) == ("NBI", ("mu", "sigma"), False)


def test_a_family_is_an_immutable_value():
    probit = families.get("BI").with_links({"mu": "Probit"})
    assert pickle.loads(pickle.dumps(probit)) == probit != families.get("BI")
    assert len({probit, families.get("BI").with_links({"mu": "probit"})}) == 1
    with pytest.raises(AttributeError):
        probit.name = "other"
    with pytest.raises(TypeError):
        probit.links["mu"] = LINKS["logit"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: families.get("poison"), "Did you mean `poisson`"),
        (lambda: families.get(pm.Poisson), "must be a name"),
        (lambda: families.get("PO").with_links({"mu": "lgo"}), "no link `lgo`.*`log`"),
        (lambda: families.get("PO").with_links({"sigma": "log"}), "no parameter `sigma`"),
        (lambda: families.get("PO").with_links("log"), "must be a dict"),
        (lambda: families.get("TF2").with_links({"nu": "logit"}), "above 2, but the logit link"),
        (lambda: families.get("NO").logpdf(1, mu=0), "needs a value for `sigma`"),
        (lambda: families.get("NO").cdf(1, mu=0, sigam=1), "Did you mean `sigma`"),
        (lambda: families.get("BI").mean(mu=0.5), "needs `trials`"),
        (lambda: families.get("PO").mean(mu=0.5, trials=3), "takes no `trials`"),
    ],
)
def test_a_wrong_statement_is_explained(call, message):
    with pytest.raises(FormulaError, match=message):
        call()


@pytest.mark.parametrize(
    ("code", "parameters", "message"),
    [
        ("NO", {"mu": 0, "sigma": [1, -2]}, "`sigma` is -2, but .* above 0"),
        ("NO", {"mu": np.nan, "sigma": 1}, "`mu` is nan"),
        ("NO", {"mu": "a", "sigma": 1}, "`mu` must be numbers"),
        ("NO", {"mu": [0, 1], "sigma": [1, 2, 3]}, "shape"),
        ("TF2", {"mu": 0, "sigma": 1, "nu": 2}, "`nu` is 2, but .* above 2"),
        ("BI", {"mu": 1.5, "trials": 3}, "between 0 and 1"),
        ("BI", {"mu": 0.5, "trials": 2.5}, "`trials` is 2.5"),
        ("PO", {"mu": [1, 2], "size": 1}, "do not fit `size`"),
    ],
)
def test_bad_parameters_are_explained(code, parameters, message):
    with pytest.raises(ValueError, match=message):
        families.get(code).random(**parameters)


@pytest.mark.parametrize(
    ("code", "y", "trials", "message"),
    [
        (
            "PO",
            [1, np.nan, -1, -2],
            None,
            "`cases` is -1 at row 2, but the Poisson family needs counts of 0 or more",
        ),
        ("PO", [1000000.5], None, "is 1000000.5 at row 0"),
        ("GA", [1, 0], None, "is 0 at row 1.*values above 0"),
        ("NO", [np.inf], None, "finite numbers"),
        ("BEINF0", [0, 1], None, "is 1 at row 1"),
        ("MN3", [1, 3, 0], None, "a category from 1 to 3"),
        ("BI", [2, 5], [2, 4], "is 5 at row 1.*which is 4 there"),
        ("BI", [np.nan, 1], [np.nan, np.nan], "nan trials at row 1"),
        ("BI", [1, 1], -1, "-1 trials at row 0"),
    ],
)
def test_data_outside_the_support_are_named(code, y, trials, message):
    with pytest.raises(DataError, match=message):
        families.get(code).check(y, column="cases", label="row {}".format, trials=trials)


@pytest.mark.parametrize("code", CODES)
def test_missing_and_infinite_values(code):
    family, parameters = families.get(code), parameter_sets(code)[0]
    y = [-np.inf, np.nan, np.inf]
    assert_array_equal(family.logpdf(y, **parameters), [-np.inf, np.nan, -np.inf])
    assert_array_equal(family.cdf(y, **parameters), [0, np.nan, 1])
    assert_array_equal(family.cdf_below(y, **parameters), [0, np.nan, 1])
    assert family.cdf([], **parameters).shape == family.random(0, **parameters).shape == (0,)
    assert_array_equal(family.random(5, 3, **parameters), family.random(5, 3, **parameters))


def test_point_masses_separate_the_two_cdfs():
    poisson, y = families.get("PO"), np.array([-1, 0, 0.5, 2])
    assert_allclose(poisson.logpdf(y, mu=2), stats.poisson.logpmf(y, 2))
    assert_allclose(poisson.cdf_below(y, mu=2), stats.poisson.cdf(y - 1e-9, 2))
    inflated, parameters = families.get("BEINF"), {"mu": 0.5, "sigma": 0.3, "nu": 1, "tau": 2}
    assert_allclose(inflated.cdf([0, 0.5, 1], **parameters), [0.25, 0.375, 1])
    assert_allclose(inflated.cdf_below([0, 0.5, 1], **parameters), [0, 0.375, 0.5], atol=1e-15)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_and_its_inverse(name):
    link, x = LINKS[name], np.array([0.1, 0.7, 2.0])
    assert_allclose(link.inverse(x), INVERSES[name](x))
    assert_allclose(link.forward(link.inverse(x)), x)
    value = link.inverse(pt.as_tensor(x))
    assert_allclose(value.eval(mode=Mode("py", None)), INVERSES[name](x))
    assert_allclose(link.forward(value).eval(mode=Mode("py", None)), x)
    extreme = link.inverse(np.array([-1e3, 1e3]))
    assert np.all((extreme > link.range[0]) & (extreme < link.range[1]))
    if link.slope:
        slope = (link.forward(2 + 1e-6) - link.forward(2 - 1e-6)) / 2e-6
        assert link.slope(2.0) == pytest.approx(abs(slope))


@pytest.mark.parametrize("name", LINKS)
def test_the_density_under_each_link(name):
    family, y = families.get("PO").with_links({"mu": name}), np.array([0.0, 1, 5])
    predictors = {"mu": np.array([0.1, 0.7, 2.0])}
    value, gradient, _ = family.derivatives(y, predictors, ["mu"])
    assert_allclose(value, stats.poisson.logpmf(y, INVERSES[name](predictors["mu"])))
    slope = differences(lambda p: family.log_density(y, p), predictors, "mu", 1e-4)
    assert_allclose(gradient[:, 0], slope, rtol=1e-7)
    start = family.start(y)["mu"]
    assert family.bounds("mu")[0] < start < family.bounds("mu")[1]


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog"])
def test_probability_links_far_into_the_tails(name):
    family = families.get("BI").with_links({"mu": name})
    found = family.derivatives([[0.0], [3.0]], {"mu": [-100.0, -30, 30, 100]}, ["mu"], 3.0)
    assert all(np.isfinite(part).all() for part in found)


def test_a_link_that_leaves_the_range_gives_no_density():
    family, y, mu = families.get("PO").with_links({"mu": "identity"}), [0.0, 2.0], pt.dvector()
    expected = [-np.inf, stats.poisson.logpmf(2, 3)]
    assert_allclose(family.log_density(y, {"mu": [-1.0, 3.0]}), expected)
    logp = family.logp(y, {"mu": mu})
    assert_allclose(logp.eval({mu: [-1.0, 3.0]}, mode=Mode("py", None)), expected)
    assert np.isnan(family.log_density(1.0, {"mu": np.nan}))


def _awkward_samples(family, parameters):
    y = family.random(60, 2, **parameters)
    inside = [v for v in (0.0, 1.0, 1e-9, 1e6) if family.logpdf(v, **parameters) > -np.inf]
    yield from (y, y[:1], np.full(9, y[0]), np.r_[y, np.nan], np.full(3, np.nan))
    for value in inside:
        yield from (np.full(50, value), np.r_[y, value], np.r_[np.full(50, value), y[:2]])


@pytest.mark.parametrize("code", CODES)
def test_starts_spreads_and_priors_survive_awkward_samples(code):
    family, parameters = families.get(code), parameter_sets(code)[0]
    trials = parameters.get("trials")
    for y in _awkward_samples(family, parameters):
        start = family.start(y, trials)
        present = y[~np.isnan(y)]
        found = family.derivatives(present, on_link_scale(family, start), family.parameters, trials)
        assert all(np.isfinite(part).all() for part in found), (y, start)
        assert all(0 < spread < np.inf for spread in family.size(y, trials).values())
        for name, value in start.items():
            assert family.bounds(name)[0] < value < family.bounds(name)[1]
            prior = family.default_prior(name, y, trials)
            assert hasattr(pm, prior.distribution)
            assert np.isfinite(list(prior.arguments.values())).all()


@pytest.mark.parametrize("code", sorted(set(CODES) - NOT_SCALABLE))
def test_the_start_follows_a_change_of_units(code):
    family, parameters = families.get(code), parameter_sets(code)[1]
    if family.discrete or family.cdf(1.0, **parameters) == 1:
        y, trials = family.random(500, 0, **parameters), parameters.get("trials")
        # These have no units to change; the start must instead be near enough to fit from.
        start = family.start(y, trials) | ({"trials": trials} if trials else {})
        assert np.mean(family.logpdf(y, **parameters) - family.logpdf(y, **start)) < 1
        return
    y = family.random(50, 0, **parameters)
    for factor in (1e-6, 1e6):
        rescaled = family.cdf(factor * y, **family.start(factor * y))
        assert_allclose(rescaled, family.cdf(y, **family.start(y)), atol=1e-8)


def test_spreads_and_priors_follow_the_units_and_the_link():
    y, normal = np.array([8e6, 12e6]), families.get("NO")
    assert normal.size(y) == pytest.approx({"mu": 2e6, "sigma": 1})
    swapped = normal.with_links({"mu": "log", "sigma": "identity"})
    assert swapped.size(y) == pytest.approx({"mu": 1, "sigma": 2e6})
    assert swapped.bounds("mu") == (0, np.inf)
    assert swapped.start(-y)["mu"] > 0
    assert families.get("SST").size(y)["nu"] == 0.5
    for name in normal.parameters:
        large, small = (normal.default_prior(name, f * y).arguments for f in (1, 1e-12))
        assert {key: 1e12 * value for key, value in small.items()} == pytest.approx(dict(large))
