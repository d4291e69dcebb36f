"""An Op that runs a traced recursion, and takes its gradient from the traced adjoint."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_gest.kernels.jit import instructions, unrolling
from bayes_gest.kernels.jit.compile import Slot, compile_for
from bayes_gest.kernels.jit.linking import by_symbol
from bayes_gest.kernels.jit.tracing import TracedLoop, differentiate
from bayes_gest.ops.compiler.keys import cache_key
from bayes_gest.ops.states import PICK

_CALLER = """
def recursion(first, constants, {series}):
    n = len(series_0)
    if first.size != {widths[0]} or constants.size != {widths[1]} or {unequal}:
        raise ValueError("A recursion was given arrays of the wrong shape.")
    carried, made = np.empty((2, {widths[0]})), ({made})
    for i in range({widths[0]}):
        carried[0, i] = first.flat[i]
    loop(carried, constants, ({series},), made)
    return (carried[n % 2 : n % 2 + 1],) + made
"""


class RecursionOp(Op):
    """Maps (first, constants, *series) to (last, *series), all matrices, the others of one row."""

    __props__ = ("recursion", "adjoint")

    def __init__(self, recursion: TracedLoop, adjoint: TracedLoop | None = None) -> None:
        self.recursion = recursion
        self.adjoint = adjoint

    def __str__(self) -> str:
        return "recursion"

    @property
    def dispatcher(self) -> Any:
        """The compiled loop."""
        return _compiled(self.recursion)[0]

    def make_node(self, *inputs: Any) -> Apply:
        results = [pt.dmatrix() for _ in self.recursion.stores]
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], results)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        results = self.dispatcher(*map(np.ascontiguousarray, inputs))
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        if self.adjoint is None:
            raise NotImplementedError("A recursion has no second derivatives.")
        last_bar, *series_bars = (
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:-1], cotangents[:-1], strict=True)
        )
        width, count = self.recursion.widths[:2]
        places = np.arange(width + count)[None]
        start = PICK(last_bar, places)
        end, *rest = RecursionOp(self.adjoint)(start, *inputs[1:], outputs[-1], *series_bars)
        gradients = zip(
            [PICK(end, places[:, :width]), PICK(end, places[:, width:]), *rest], inputs, strict=True
        )
        return [pt.specify_shape(gradient, x.type.shape) for gradient, x in gradients]


def recur(recursion: TracedLoop, *inputs: Any) -> list[Variable]:
    """Add a differentiable recursion to a graph."""
    return RecursionOp(*_differentiate(recursion))(*inputs)[:-1]  # type: ignore[no-any-return]


_differentiate = cache(differentiate)


@cache
def _compiled(recursion: TracedLoop) -> tuple[Any, str]:
    """Return the Numba dispatcher, which is cached on disk, and a name that identifies it."""
    series = {f"series_{i}": width for i, width in enumerate(recursion.widths[2:])}
    source = _CALLER.format(
        series=", ".join(series),
        widths=recursion.widths,
        unequal=" or ".join(f"{name}.shape != (n, {width})" for name, width in series.items()),
        made="".join(f"np.empty((n, {len(group)})), " for group in recursion.stores[1:]),
    )
    scope = {"__name__": __name__, "np": np, "loop": unrolling.unrolled_loop(recursion)}
    code = [source, *map(inspect.getsource, (unrolling, instructions))]
    key = cache_key(__name__, code, recursion)
    function = compile_numba_function_src(source, "recursion", scope, cache_key=key)
    slots = [Slot("float64", 2)] * len(recursion.widths)
    return compile_for(function, slots), f"bayes_gest_recursion_{key}"


@register_funcify_and_cache_key(RecursionOp)  # type: ignore[untyped-decorator]
def _funcify(op: RecursionOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    dispatcher, symbol = _compiled(op.recursion)
    names = [f"x{i}" for i in range(len(node.inputs))]
    arguments = ", ".join(f"np.ascontiguousarray({name})" for name in names)
    source = f"def recursion({', '.join(names)}):\n    return call(({arguments}))"
    scope = {"__name__": __name__, "np": np, "call": by_symbol(dispatcher, symbol)}
    function = compile_numba_function_src(source, "recursion", scope)
    return numba_njit(function), cache_key(__name__, symbol, source)
