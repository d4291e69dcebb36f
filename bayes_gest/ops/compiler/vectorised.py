"""Make a graph's loops over time vectorise.

PyTensor fuses a density and its gradient into one loop, which takes one time at a step and
calls the C library. Here that loop is written in vector instructions, with `elementary` functions.
A loop with any other operation is left as PyTensor made it.
"""

import inspect
import operator
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise

from bayes_gest.kernels.jit import elementary, instructions
from bayes_gest.kernels.jit.instructions import Real, Truth, vector_loop
from bayes_gest.ops.compiler.keys import cache_key

type Forms = dict[type, Callable[..., Any]]


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: reduce(function, operands)


_COSTLY: Forms = {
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
_BY_RESULT = {"float64": _CHOICES | _ARITHMETIC | _COSTLY, "bool": _CHOICES | _LOGIC}

_CALLER = """
def vectorised({names}):
    if {unequal}:
        raise ValueError("An elementwise operation was given arrays of different shapes.")
    outputs = {outputs}
    loop({inputs}, outputs)
    return {returned}
"""


def _form(node: Apply) -> Callable[..., Any] | None:
    """Find an operation, unless it is unknown or doubles would give it another meaning."""
    return _BY_RESULT.get(node.outputs[0].dtype, _CHOICES).get(type(node.op))


class VectorLoop(Op):
    """A fused elementwise operation on doubles. Inputs have one shape, or hold one number."""

    __props__ = ("body",)

    def __init__(self, body: ps.Composite) -> None:
        self.body = body

    def make_node(self, *inputs: Any) -> Apply:
        shapes = [x.type.shape for x in Elemwise(self.body).make_node(*inputs).outputs]
        doubles = [x.astype("float64") for x in inputs]
        return Apply(self, doubles, [pt.tensor(dtype="float64", shape=own) for own in shapes])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        raise NotImplementedError("Only Numba runs a vector loop.")


@register_funcify_and_cache_key(VectorLoop)  # type: ignore[untyped-decorator]
def _funcify(op: VectorLoop, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    graph = op.body.fgraph
    places = {variable: i for i, variable in enumerate(graph.inputs)}

    def locate(variables: Any) -> list[int | float]:
        return [float(v.data) if isinstance(v, Constant) else places[v] for v in variables]

    steps = []
    for part in dict.fromkeys(graph.toposort()):  # A frozen graph can list one node twice.
        steps.append((part, locate(part.inputs)))
        places[part.outputs[0]] = len(places)

    def compute(*arguments: Real) -> list[Real]:
        values = list(arguments)

        def fetch(sources: list[int | float]) -> list[Real]:
            return [values[s] if isinstance(s, int) else values[0].like(s) for s in sources]

        for part, sources in steps:
            result = _form(part)(*fetch(sources))  # type: ignore[misc]
            values.append(result.choose(1.0, 0.0) if isinstance(result, Truth) else result)
        return fetch(locate(graph.outputs))

    repeated = [all(x.type.broadcastable) for x in node.inputs]
    names = [f"x{i}" for i in range(len(repeated))]
    first, *others = (name for name, once in zip(names, repeated, strict=True) if not once)
    source = _CALLER.format(
        names=", ".join(names),
        unequal=" or ".join([f"{name}.shape != {first}.shape" for name in others] or ["False"]),
        inputs=" + ".join(f"(np.ascontiguousarray({name}),)" for name in names),
        outputs=f"np.empty({first}.shape), " * len(node.outputs),
        returned="outputs" if len(node.outputs) > 1 else "outputs[0]",
    )
    scope = {"__name__": __name__, "np": np, "loop": vector_loop(compute, repeated)}
    # The compiled loop holds the code of these modules, so its key on disk must see their source.
    code = [inspect.getsource(own) for own in (elementary, instructions, sys.modules[__name__])]
    program = [(type(part.op), sources) for part, sources in steps], locate(graph.outputs)
    key = cache_key(__name__, code, program, repeated)
    return numba_njit(compile_numba_function_src(source, "vectorised", scope)), key


@node_rewriter([Elemwise])  # type: ignore[untyped-decorator]
def vectorise(_: FunctionGraph, node: Apply) -> list[Any] | None:
    """Replace a costly loop whose length is not known beforehand."""
    shape = node.outputs[0].type
    patterns = {x.type.broadcastable for x in node.inputs if not all(x.type.broadcastable)}
    if None not in shape.shape or patterns != {shape.broadcastable}:
        return None
    body = node.op.scalar_op
    if not isinstance(body, ps.Composite):
        alone = node.op.make_scalar_node(*node.inputs)
        body = ps.Composite(alone.inputs, alone.outputs)
    parts = body.fgraph.apply_nodes
    if not (all(map(_form, parts)) and any(type(part.op) in _COSTLY for part in parts)):
        return None
    outputs = VectorLoop(body)(*node.inputs, return_list=True)
    return [new.astype(old.dtype) for new, old in zip(outputs, node.outputs, strict=True)]
