"""Make a graph's loops over time vectorise.

PyTensor fuses a density and its gradient into one loop, which takes one time at a step and
calls the C library. Here that loop is written in vector instructions, with `elementary` functions.
A loop with any other operation is left as PyTensor made it.
"""

from collections.abc import Callable, Sequence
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

from bayes_gest.compiler.forms import COSTLY, emit, has_form
from bayes_gest.compiler.keys import cache_key
from bayes_gest.kernels.jit.instructions import Real, vector_loop

_CALLER = """
def vectorised({names}):
    if {unequal}:
        raise ValueError("An elementwise operation was given arrays of different shapes.")
    outputs = {outputs}
    loop({inputs}, outputs)
    return {returned}
"""


class VectorLoop(Op):
    """A fused elementwise operation on doubles. Inputs have one shape, or hold one number."""

    __props__ = ("body",)

    def __init__(self, body: ps.Composite) -> None:
        self.body = body

    def make_node(self, *inputs: Any) -> Apply:
        shapes = [x.type.shape for x in Elemwise(self.body).make_node(*inputs).outputs]
        doubles = [x.astype("float64") for x in inputs]
        return Apply(self, doubles, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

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
            values.append(emit(type(part.op), *fetch(sources)))
        return fetch(locate(graph.outputs))

    repeated = [all(x.type.broadcastable) for x in node.inputs]
    names = [f"x{i}" for i in range(len(repeated))]
    first, *others = (name for name, once in zip(names, repeated, strict=True) if not once)
    source = _CALLER.format(
        names=", ".join(names),
        unequal=" or ".join([f"{name}.shape != {first}.shape" for name in others] or ["False"]),
        inputs=" + ".join(f"(np.ascontiguousarray({name}),)" for name in names),
        outputs="".join(f"np.empty({first}.shape), " for _ in node.outputs),
        returned="outputs" if len(node.outputs) > 1 else "outputs[0]",
    )
    scope = {"__name__": __name__, "np": np, "loop": vector_loop(compute, repeated)}
    program = [(type(part.op), sources) for part, sources in steps], locate(graph.outputs)
    key = cache_key(__name__, program, repeated)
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
    if not (all(map(has_form, parts)) and any(type(part.op) in COSTLY for part in parts)):
        return None
    outputs = VectorLoop(body)(*node.inputs, return_list=True)
    return [new.astype(old.dtype) for new, old in zip(outputs, node.outputs, strict=True)]
