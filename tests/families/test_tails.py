"""The log probabilities of both tails, which censored responses need, for every family."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import stats

from bayes_gest import families
from tests.families.cases import CODES, differences, moving_end, on_link_scale, reference_case


def limits(code):
    """Return the reference rows whose y could be a censoring limit, and their predictors."""
    family, y, parameters = reference_case(code)
    below, up_to = family.cdf_below(y, **parameters), family.cdf(y, **parameters)
    kept = (below > 0) & (up_to < 1) & (y > moving_end(code, parameters) + 0.01)
    parameters = {name: values[kept] for name, values in parameters.items()}
    return family, y[kept], parameters, on_link_scale(family, parameters)


@pytest.mark.parametrize("code", CODES)
def test_both_tails_match_the_cdf(code):
    family, y, parameters, predictors = limits(code)
    expected = {-1: family.cdf(y, **parameters), 1: 1 - family.cdf_below(y, **parameters)}
    for side, chance in expected.items():
        found = family.log_density(y, predictors, parameters.get("trials"), side)
        assert_allclose(np.exp(found), chance, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("code", CODES)
def test_a_tails_gradient_matches_differences(code, side):
    family, y, parameters, predictors = limits(code)
    trials = parameters.get("trials")
    gradient = family.derivatives(y, predictors, family.parameters, trials, side)[1]
    smooth = (np.abs(y - parameters["mu"]) > 1e-3) | family.discrete
    for i, name in enumerate(family.parameters):
        slope = differences(
            lambda p: family.log_density(y, p, trials, side), predictors, name, 1e-4
        )
        assert_allclose(gradient[smooth, i], slope[smooth], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "code", ["NO", "TF", "PE", "SST", "ST2", "GA", "ZAGA", "BE", "NBI", "BB", "DPO", "ZIPF"]
)
def test_a_tails_graph_matches_its_arrays(code):
    family, y, parameters, predictors = limits(code)
    inputs, trials = {name: pt.dvector(name) for name in predictors}, parameters.get("trials")
    for side in (-1, 1):
        logp = family.logp(y, inputs, trials, side)
        outputs = [logp, *pytensor.grad(logp.sum(), list(inputs.values()))]
        function = pytensor.function(list(inputs.values()), outputs, mode=Mode("py", None))
        with np.errstate(all="ignore"):
            found = function(**predictors)
        value, gradient, _ = family.derivatives(y, predictors, family.parameters, trials, side)
        assert_allclose(found[0], value, rtol=1e-7, atol=1e-9)
        assert_allclose(np.transpose(found[1:]), gradient, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("code", "parameters", "law", "below", "above"),
    [
        ("NO", {"mu": 1e6, "sigma": 2.0}, stats.norm(1e6, 2), 1e6 - 400, 1e6 + 400),
        ("TF", {"mu": 0.0, "sigma": 1.0, "nu": 4.0}, stats.t(4), -1e9, 1e9),
        ("LO", {"mu": 3.0, "sigma": 0.5}, stats.logistic(3, 0.5), -200.0, 200.0),
        ("GA", {"mu": 6.0, "sigma": 0.5}, stats.gamma(4, 0, 1.5), 1e-20, 600.0),
        ("WEI", {"mu": 2.0, "sigma": 3.0}, stats.weibull_min(3, 0, 2), 1e-30, 50.0),
        ("LOGNO", {"mu": 0.0, "sigma": 0.2}, stats.lognorm(0.2), 1e-9, 1e9),
        ("BE", {"mu": 0.5, "sigma": 0.2}, stats.beta(12, 12), 1e-9, 1 - 1e-6),
        ("PO", {"mu": 400.0}, stats.poisson(400), 100.0, 1000.0),
        ("PO", {"mu": 1e6}, stats.poisson(1e6), 1e6 - 2e4, 1e6 + 2e4),
        ("NBI", {"mu": 500.0, "sigma": 0.1}, stats.nbinom(10, 1 / 51), 2.0, 2e4),
        ("BI", {"mu": 0.4, "trials": 900.0}, stats.binom(900, 0.4), 80.0, 700.0),
    ],
)
def test_far_tails_match_scipy(code, parameters, law, below, above):
    family, trials = families.get(code), parameters.get("trials")
    predictors = on_link_scale(family, parameters)
    expected = {-1: (below, law.logcdf(below)), 1: (above, law.logsf(above - family.discrete))}
    for side, (y, log_chance) in expected.items():
        assert log_chance < -30
        value, gradient, _ = family.derivatives(y, predictors, family.parameters, trials, side)
        assert value == pytest.approx(log_chance, rel=1e-6)
        assert np.isfinite(gradient).all()


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("shape", [0.3, 4.0, 2500.0])
def test_the_gamma_in_closed_form_is_the_integral_however_far_out(shape, side):
    """A derivative in sigma is taken by quadrature, and one in mu alone in closed form."""
    family = families.get("gamma")
    y = np.exp(np.array([-90, -45, -3, 0.1, 2, 12, 45]) / np.sqrt(shape + 25))
    predictors = {"mu": np.zeros(7), "sigma": -0.5 * np.log(shape)}
    closed = family.derivatives(y, predictors, ["mu"], side=side)
    value, gradient, hessian = family.derivatives(y, predictors, ["mu", "sigma"], side=side)
    for found, expected in zip(closed, (value, gradient[:, :1], hessian[:, :1, :1]), strict=True):
        assert_allclose(found, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("code", "y", "side"),
    [("ZINBI", 4.0, -2), ("PO", 70.0, -2), ("ZAGA", 0.7, -2), ("BEINF", 0.8, 2)],
)
def test_a_tail_short_of_its_end_has_the_right_graph_and_slope(code, y, side):
    family, y = families.get(code), np.array([y])
    others = dict.fromkeys(family.parameters, -0.5)

    def expected(mu):
        law = {k: family.links[k].inverse(v) for k, v in (others | {"mu": mu}).items()}
        if side < 0:
            return np.log(family.cdf(y, **law) - family.cdf(0, **law))
        return np.log(family.cdf_below(1, **law) - family.cdf(y, **law))

    mu = pt.dvector()
    graph = family.logp(y, others | {"mu": mu}, side=side)
    function = pytensor.function([mu], [graph, pt.grad(graph.sum(), mu)], mode=Mode("py", None))
    slope = (expected(0.3 + 1e-5) - expected(0.3 - 1e-5)) / 2e-5
    assert_allclose(function([0.3]), [expected(0.3), slope], rtol=1e-5)
    value, gradient, _ = family.derivatives(y, others | {"mu": 0.3}, ["mu"], side=side)
    assert_allclose([value, gradient[:, 0]], [expected(0.3), slope], rtol=1e-5)
