"""Elementary functions that take NumPy arrays, PyTensor variables or jets alike.

A density written with these gives its own values, its graph for NUTS and its derivatives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from scipy import special

from bayes_gest.arrays import is_symbolic
from bayes_gest.families import jets
from bayes_gest.families.jets import Jet

type Number = Any
"""A float, a NumPy array, a PyTensor variable or a `Jet`."""

type Function = Callable[[Number], Number]


def _function(numeric: Function, symbolic: Function, derivatives: Callable[..., Any]) -> Function:
    """Join the three forms of f; `derivatives(x, f(x))` gives f' and f''."""

    def function(x: Number) -> Number:
        if isinstance(x, Jet):
            value = numeric(x.value)
            return x.apply(value, *derivatives(x.value, value))
        return symbolic(x) if isinstance(x, Variable) else numeric(x)

    return function


def _softplus(x: Number) -> Number:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Number) -> Number:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _log_derivatives(x: Number) -> tuple[Number, Number]:
    inverse = 1 / x
    return inverse, -inverse * inverse


def _softplus_derivatives(x: Number, _: Number) -> tuple[Number, Number]:
    first = special.expit(x)
    return first, first * special.expit(-x)


def _log1mexp_derivatives(x: Number, _: Number) -> tuple[Number, Number]:
    first = -1 / np.expm1(-x)
    return first, first * (1 - first)


def _erfc_derivatives(x: Number, _: Number) -> tuple[Number, Number]:
    first = -2 / np.sqrt(np.pi) * np.exp(-x * x)
    return first, -2 * x * first


def _arcsinh_derivatives(x: Number, _: Number) -> tuple[Number, Number]:
    first = 1 / np.hypot(1.0, x)
    return first, -x * first * first * first


def _trigamma(x: Number) -> Number:
    if np.size(x) < 200:
        return special.zeta(2.0, x)
    # On long arrays the recurrence and the asymptotic series are several times as fast.
    inverse = 1 / (x + 8)
    series = polynomial(inverse * inverse, (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730))
    tail = inverse * (1 + inverse * (0.5 + inverse * series))
    return tail + sum(1 / np.square(x + shift) for shift in range(8))


exp = _function(np.exp, pt.exp, lambda _, value: (value, value))
expm1 = _function(np.expm1, pt.expm1, lambda x, _: (np.exp(x),) * 2)
log = _function(np.log, pt.log, lambda x, _: _log_derivatives(x))
log1p = _function(np.log1p, pt.log1p, lambda x, _: _log_derivatives(1 + x))
sqrt = _function(np.sqrt, pt.sqrt, lambda x, value: (0.5 / value, -0.25 / (value * x)))
square = _function(np.square, pt.square, lambda x, _: (2 * x, 2.0))
sinh = _function(np.sinh, pt.sinh, lambda x, value: (np.cosh(x), value))
arcsinh = _function(np.arcsinh, pt.arcsinh, _arcsinh_derivatives)
softplus = _function(_softplus, pt.softplus, _softplus_derivatives)
log1mexp = _function(_log1mexp, pt.log1mexp, _log1mexp_derivatives)
erfc = _function(special.erfc, pt.erfc, _erfc_derivatives)
floor = _function(np.floor, pt.floor, lambda *_: (0.0, 0.0))
gammaln = _function(special.gammaln, pt.gammaln, lambda x, _: (special.psi(x), _trigamma(x)))


def is_plain(*numbers: Number) -> bool:
    """Tell whether all of these are ordinary numbers, of which no derivative is wanted."""
    return not any(isinstance(x, Variable | Jet) for x in numbers)


def where(condition: Number, if_true: Number, if_false: Number) -> Number:
    """Choose elementwise. Both branches need finite derivatives: see `piecewise`."""
    if is_symbolic(condition, if_true, if_false):
        return pt.switch(condition, as_tensor(if_true), as_tensor(if_false))
    if isinstance(if_true, Jet) or isinstance(if_false, Jet):
        return jets.select(condition, if_true, if_false)
    return np.where(condition, if_true, if_false)


def piecewise(x: Number, knot: float, below: Function, above: Function) -> Number:
    """Return below(x) where x < knot and above(x) elsewhere, calling neither beyond the knot."""
    return branch(x < knot, x, knot, below, above)


def branch(
    condition: Number, x: Number, safe: float, if_true: Function, if_false: Function
) -> Number:
    """Choose between two functions of x, giving each `safe` in place of the other's elements.

    Reverse-mode differentiation multiplies the unused branch by zero, and 0 * inf is NaN.
    """
    if not is_symbolic(condition):
        count = np.count_nonzero(condition)
        if count == np.size(condition):
            return if_true(x)
        if count == 0:
            return if_false(x)
    return where(condition, if_true(where(condition, x, safe)), if_false(where(condition, safe, x)))


def minimum(a: Number, b: Number) -> Number:
    """Return the smaller, with the derivative of exactly one of them at a tie."""
    return where(a > b, b, a)


def maximum(a: Number, b: Number) -> Number:
    """Return the larger; at a tie, the one that `minimum` does not return."""
    return where(a > b, a, b)


def logaddexp(a: Number, b: Number) -> Number:
    """Return log(exp(a) + exp(b)), accurately whichever is the larger."""
    return maximum(a, b) + softplus(minimum(a, b) - maximum(a, b))


def polynomial(x: Number, coefficients: tuple[float, ...]) -> Number:
    """Return the sum of coefficients[k] x^k."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def constant(x: Number) -> Number:
    """Return x, to be held fixed when differentiating."""
    return disconnected_grad(x) if is_symbolic(x) else jets.value_of(x)


def with_nodes(x: Number) -> Number:
    """Add a last axis, along which the nodes of a quadrature rule will lie."""
    if isinstance(x, Jet):
        return x.map(with_nodes)
    return x[..., None] if is_symbolic(x) else np.asarray(x)[..., None]


def without_nodes(x: Number) -> Number:
    """Drop a last axis of length 1."""
    if isinstance(x, Jet):
        return x.map(without_nodes)
    return x[..., 0] if getattr(x, "ndim", 0) else x


def log_sum(terms: Number) -> Number:
    """Return the log of the sum of exp(terms) over the last axis."""
    if isinstance(terms, Jet):
        return jets.log_sum(terms, log_sum(terms.value))
    largest = constant(terms.max(axis=-1))
    return largest + log(exp(terms - with_nodes(largest)).sum(axis=-1))


def as_tensor(x: Number) -> Number:
    """Return a double-precision variable; PyTensor would make 0.5 a single."""
    if is_symbolic(x):
        return x.astype("float64")
    return pt.as_tensor_variable(np.asarray(x, dtype=float))
