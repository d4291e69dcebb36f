import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import bayes_gest as bg
from bayes_gest.inference.nuts import sample_static
from bayes_gest.inference.records import Sampling
from bayes_gest.parameters import SD, Interval, Parameter, Parameters, Stationary, correlation
from tests.support.posteriors import assert_mean

NORMAL = bg.Prior("Normal", mu=0, sigma=1)
ITEMS = [
    Parameter("real", NORMAL, 0.0),
    Parameter("sd", NORMAL, 1.0, SD),
    Parameter("below", NORMAL, 0.0, Interval(upper=1.0)),
    Parameter("between", NORMAL, 0.5, Interval(0.0, 2.0), {"k": range(2)}),
    Parameter("phi", NORMAL, 0.0, Stationary(), {"lag": range(5)}),
    Parameter("theta", NORMAL, 0.0, Stationary(-1.0), {"series": "ab", "lag": range(2)}),
    correlation("corr", list("abcd")),
]


@pytest.mark.parametrize("item", ITEMS, ids=lambda item: item.name)
def test_maps_invert_and_have_their_jacobians(item):
    parameters, gaps = Parameters([item]), []
    points = np.random.default_rng(0).normal(size=(3, parameters.size))
    values, jacobians = parameters.constrain(points)
    assert item.domain.contains(values[item.name], item.shape, {}).all()
    for index, x in enumerate(points):
        np.testing.assert_allclose(parameters.unconstrain({item.name: values[item.name][index]}), x)

        def distinct(x):
            return np.asarray(parameters.constrain(x)[0][item.name])[
                item.domain.distinct(item.shape)
            ]

        slopes = np.reshape(approx_fprime(x, distinct, centered=True), (len(x), len(x)))
        gaps.append(np.linalg.slogdet(slopes)[1] - np.broadcast_to(jacobians, 3)[index])
    assert np.ptp(gaps) < 1e-6


def test_stationary_means_roots_outside_the_unit_circle():
    phi = np.random.default_rng(0).normal(scale=0.6, size=(300, 3))
    expected = [np.abs(np.roots([1, *-row])).max() < 1 for row in phi]
    assert list(Stationary().contains(phi, (3,), {})) == expected


def test_nuts_and_direct_draws_both_give_the_truncated_priors():
    phi = Parameter("phi", NORMAL, 0.0, Stationary(), {"lag": range(2)})
    bounded = Parameter("bounded", bg.Prior("Uniform", lower=-1, upper=3), 10.0, SD)
    parameters = Parameters([ITEMS[1], ITEMS[3], phi, bounded, correlation("corr", list("abc"))])
    sampled = sample_static(parameters, lambda *_: 0.0, Sampling(2000, None, 2, 1, 1, False))
    direct = {
        k: v.reshape(2, 2000, *v.shape[1:])
        for k, v in parameters.draw(4000, np.random.default_rng(0)).items()
    }
    first, second = np.meshgrid(np.linspace(-2, 2, 2001), np.linspace(-1, 1, 2001))
    mass = np.exp(-(first**2 + second**2) / 2) * (second < 1 - np.abs(first))
    for draws in (sampled.parameters, direct):
        assert_mean(draws["sd"], stats.halfnorm.mean())
        assert_mean(draws["between"][..., 1], stats.truncnorm.mean(0, 2))
        assert_mean(draws["bounded"], 1.5)
        assert_mean(draws["phi"][..., 1], (second * mass).sum() / mass.sum())
        for pair in [(0, 1), (1, 2)]:  # under LKJ(eta) each has variance 1 / (2 eta + size - 1)
            assert_mean(draws["corr"][:, :, *pair] ** 2, 1 / 6)


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("sd", lambda: bg.Prior("HalfNormel", sigma=1), "Did you mean `HalfNormal`"),
        ("sd", lambda: bg.Prior("HalfNormal", sd=1), "no argument `sd`"),
        ("sd", lambda: bg.Prior("HalfNormal", sigma="1"), "must be numbers"),
        ("sd", lambda: bg.Prior("HalfNormal", sigma=-1), "not a distribution"),
        ("sd", lambda: bg.Prior("HalfNormal", sigma=[[1, 2], [3]]), "must be numbers"),
        ("sd", lambda: bg.Prior("HalfNormal", sigma=np.inf), "`sigma` must be finite"),
        ("sd", lambda: bg.Prior("Uniform", lower=0, upper=np.inf), "`upper` must be finite"),
        ("sd", lambda: bg.Prior("Gamma", alpha=2), "not a distribution"),
        ("sd", lambda: bg.Prior("Uniform", lower=-2, upper=-1), "puts it outside"),
        ("sd", lambda: bg.Prior("HalfNormal", sigma=[1, 2]), "one number"),
        ("sd", lambda: bg.Prior("LKJCorr", eta=2), "correlation matrix"),
        ("corr", lambda: NORMAL, "LKJCorr"),
        ("corr", lambda: -0.9, "positive definite"),
        ("phi", lambda: [1.5, 0, 0, 0, 0], "stationary"),
    ],
)
def test_bad_priors_are_named(name, prior, message):
    with pytest.raises(bg.FormulaError, match=message):
        Parameters(ITEMS).with_priors({name: prior()})
