"""PyTensor's operations on numbers, as vector instructions."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply

from bayes_gest.kernels.jit import elementary
from bayes_gest.kernels.jit.instructions import Real, Truth

type Forms = dict[type, Callable[..., Any]]


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: reduce(function, operands)


COSTLY: Forms = {
    ps.Exp: elementary.exp,
    ps.Expm1: elementary.expm1,
    ps.Log: elementary.log,
    ps.Log1p: elementary.log1p,
    ps.Sigmoid: elementary.sigmoid,
    ps.Softplus: elementary.softplus,
    ps.Log1mexp: elementary.log1mexp,
    ps.ArcSinh: elementary.arcsinh,
    ps.GammaLn: elementary.gammaln,
    ps.Psi: elementary.digamma,
}
# Every value is held as a double, a truth value as 0 or 1.
_CHOICES: Forms = {
    ps.Switch: lambda test, a, b: test.differs(0.0).choose(a, b),
    ps.Second: lambda _, x: x,
    ps.Identity: lambda x: x,
}
_ARITHMETIC: Forms = {
    ps.Add: _folded(operator.add),
    ps.Mul: _folded(operator.mul),
    ps.Sub: operator.sub,
    ps.TrueDiv: operator.truediv,
    ps.Neg: operator.neg,
    ps.Abs: abs,
    ps.Sqr: lambda x: x * x,
    ps.Sqrt: lambda x: x.apply("sqrt"),
    ps.Reciprocal: lambda x: 1.0 / x,
    ps.Maximum: _folded(lambda a, b: ((a > b) | a.differs(a)).choose(a, b)),
    ps.Minimum: _folded(lambda a, b: ((a < b) | a.differs(a)).choose(a, b)),
    ps.Cast: lambda x: x,
}
_LOGIC: Forms = {
    ps.LT: operator.lt,
    ps.LE: operator.le,
    ps.GT: operator.gt,
    ps.GE: operator.ge,
    ps.EQ: Real.equals,
    ps.NEQ: Real.differs,
    ps.AND: lambda *tests: reduce(operator.and_, (x.differs(0.0) for x in tests)),
    ps.OR: lambda *tests: reduce(operator.or_, (x.differs(0.0) for x in tests)),
    ps.Invert: lambda x: x.equals(0.0),
    ps.IsInf: lambda x: abs(x).equals(np.inf),
    ps.IsNan: lambda x: x.differs(x),
}
_BY_RESULT = {"float64": _CHOICES | _ARITHMETIC | COSTLY, "bool": _CHOICES | _LOGIC}
FORMS = _BY_RESULT["float64"] | _LOGIC


def has_form(node: Apply) -> bool:
    """Tell whether an operation is known, and doubles would not give it another meaning."""
    return type(node.op) in _BY_RESULT.get(node.outputs[0].dtype, _CHOICES)


def emit(operation: type, *operands: Real) -> Real:
    """Write the instructions of one operation."""
    result: Real | Truth = FORMS[operation](*operands)
    return result.choose(1.0, 0.0) if isinstance(result, Truth) else result
