"""Vector loops against NumPy and SciPy, out to the ends of the doubles."""

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bayes_gest.compiler.mode import compiling_mode
from bayes_gest.compiler.vectorised import VectorLoop
from tests.support.kernels import RNGS, few

FUNCTIONS = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sigmoid": lambda x: np.exp(special.log_expit(x)),
    "softplus": lambda x: np.logaddexp(0, x),
    "log1mexp": lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "arcsinh": np.arcsinh,
    "gammaln": special.gammaln,
    "psi": special.psi,
}


def compiled(inputs, outputs, loops=1):
    function = pytensor.function(inputs, outputs, mode=compiling_mode())
    assert sum(isinstance(n.op, VectorLoop) for n in function.maker.fgraph.apply_nodes) == loops
    return function


@pytest.fixture(scope="module")
def elementary():
    inputs = [pt.dvector(name) for name in FUNCTIONS]
    function = compiled(inputs, [getattr(pt, x.name)(x) for x in inputs], len(inputs))
    return lambda x: dict(zip(FUNCTIONS, function(*[x] * len(inputs)), strict=True))


@pytest.mark.parametrize("name", FUNCTIONS)
@np.errstate(all="ignore")
def test_each_function_is_right_to_the_last_digits(elementary, name):
    rng, is_gamma = np.random.default_rng(0), name in ("gammaln", "psi")
    sizes = np.r_[10 ** rng.uniform(-300, 300, 5000), rng.uniform(0, 800, 5000), rng.random(5000)]
    edges = [5e-324, 1e-310, 0.34, 1.0, 709.78, 709.79, 745.0, 746.0, 1.7e308, np.inf, 0.0, np.nan]
    x = np.r_[sizes, -sizes, edges, np.negative(edges)]
    if is_gamma:  # SciPy loses digits far below 0, and has conventions of its own at the poles.
        x = np.r_[sizes, -rng.uniform(0, 30, 5000), 1.0, 2.0, 10.0, np.nan]
    found, expected = elementary(x)[name], FUNCTIONS[name](x)
    # The reference for the sigmoid is an exponential, which magnifies its argument's rounding.
    rtol = {"gammaln": 4e-15, "psi": 1e-11, "sigmoid": 2e-14}.get(name, 1e-15)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=2e-14 if is_gamma else 1e-323)


@few
@given(RNGS, st.integers(0, 40), st.integers(1, 3))
def test_any_length_and_stride(elementary, rng, n, stride):
    x = rng.normal(size=n * stride)[::stride]
    np.testing.assert_allclose(elementary(x)["exp"], np.exp(x), rtol=1e-15)


def test_choices_integers_and_repeated_numbers():
    x, counts, scale = pt.dmatrix(), pt.lmatrix(), pt.dscalar()
    inside = ((x > -1) & pt.neq(counts, 2)) | pt.isnan(x)
    value = pt.switch(inside, pt.maximum(pt.exp(x), counts) * scale, pt.minimum(abs(x), 1.5))
    function = compiled([x, counts, scale], [value, inside])
    rng = np.random.default_rng(0)
    x, counts = 2 * rng.normal(size=(7, 5)), rng.integers(4, size=(7, 5))
    x[0, 0] = np.nan
    inside = ((x > -1) & (counts != 2)) | np.isnan(x)
    found = function(x, counts, 3.0)
    expected = np.where(inside, np.maximum(np.exp(x), counts) * 3, np.minimum(abs(x), 1.5))
    np.testing.assert_allclose(found[0], expected, rtol=1e-15)
    np.testing.assert_array_equal(found[1], inside, strict=True)
    with pytest.raises(ValueError, match="different shapes"):
        function(x, counts[:3], 3.0)


def test_an_unknown_operation_is_left_to_pytensor():
    x = pt.dvector()
    found = compiled([x], pt.exp(pt.cos(x)), loops=0)([0.0, 1.0])
    np.testing.assert_allclose(found, np.exp(np.cos([0.0, 1.0])))


def test_a_wrong_shape_is_still_refused():
    x = pt.dmatrix()
    function = compiled([x], pt.specify_shape(x, (None, 2)) + 1, loops=0)
    assert function(np.zeros((3, 2))).sum() == 6
    with pytest.raises(ValueError, match="shape"):
        function(np.zeros((3, 1)))


def test_a_loop_may_repeat_a_step():
    """A fused body is frozen, which makes one node of equal steps and then lists it twice."""
    own, x = ps.float64(), pt.dvector()
    body = ps.Composite([own], [ps.log1p(ps.exp(own)) - ps.sqrt(ps.exp(own) + own * own)])
    assert len(set(body.fgraph.toposort())) < len(body.fgraph.toposort())
    points = np.linspace(-2, 2, 11)
    found = pytensor.function([x], VectorLoop(body)(x), mode=compiling_mode())(points)
    expected = np.log1p(np.exp(points)) - np.sqrt(np.exp(points) + points**2)
    np.testing.assert_allclose(found, expected, rtol=1e-13)
