"""An Op that runs a traced recursion, and takes its gradient from the traced adjoint."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_gest.arrays import Tensor, is_symbolic
from bayes_gest.compiler.keys import cache_key
from bayes_gest.compiler.pick import PICK
from bayes_gest.kernels.jit import instructions, tracing, unrolling
from bayes_gest.kernels.jit.compile import Slot, compile_for
from bayes_gest.kernels.jit.interrupts import plain_interrupts
from bayes_gest.kernels.jit.linking import by_symbol
from bayes_gest.kernels.jit.tracing import TracedLoop, differentiate

_CALLER = """
def recursion(first, constants, {arguments}):
    n = len(series_0)
    if first.size != {widths[0]} or constants.size != {widths[1]} or {unequal}:
        raise ValueError("A recursion was given arrays of the wrong shape.")
    carried, made = np.empty((2, {widths[0]})), ({made})
    for i in range({widths[0]}):
        carried[0, i] = first.flat[i]
    {prepare}
    loop(carried, constants, ({given},), made)
    return (carried[n % 2 : n % 2 + 1],) + made
"""
_START_HISTORY = "for i in range(start.shape[1]): made[-1][0, i] = start[0, i]"


class RecursionOp(Op):
    """Maps (first, constants, *series) to (last, *series), all matrices, the others of one row.

    A loop with a history takes three more inputs: the history's first row (1, k), and the flat
    places that each step loads and adds to. Its last output is that history (n + 1, k), whose other
    rows began at 0.
    """

    __props__ = ("recursion", "adjoint")

    def __init__(self, recursion: TracedLoop, adjoint: TracedLoop | None = None) -> None:
        self.recursion = recursion
        self.adjoint = adjoint
        self._types = _input_types(recursion)

    def __str__(self) -> str:
        return "recursion"

    def __reduce__(self) -> tuple[Any, ...]:
        return RecursionOp, (self.recursion, self.adjoint)

    @cached_property
    def dispatcher(self) -> Any:
        """The compiled loop."""
        return _compiled(self.recursion)[0]

    def run(self, *inputs: Tensor) -> list[Tensor]:
        """Extend the graph if any input is symbolic, and otherwise compute at once.

        The series that is saved for the adjoint is left out.
        """
        outputs = list(self(*inputs) if is_symbolic(*inputs) else self._compute(inputs))
        if self.adjoint is not None:
            del outputs[len(self.recursion.series_stores)]
        return outputs

    @plain_interrupts
    def _compute(self, inputs: Sequence[Any]) -> Any:
        return self.dispatcher(*map(np.ascontiguousarray, inputs, self._types))

    def make_node(self, *inputs: Any) -> Apply:
        pairs = zip(inputs, self._types, strict=True)
        variables = [pt.as_tensor(x).astype(dtype) for x, dtype in pairs]
        outputs = [pt.dmatrix() for _ in self.recursion.stores]
        if self.recursion.has_history:
            # A column that is known to be one becomes a vector, and back, with no copy.
            for index, group in enumerate(self.recursion.series_stores, 1):
                outputs[index] = pt.dcol() if len(group) == 1 else outputs[index]
        return Apply(self, variables, outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        for cell, result in zip(storage, self._compute(inputs), strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[dtype == "float64"] * len(node.outputs) for dtype in self._types]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        loop = self.recursion
        if self.adjoint is None:
            raise NotImplementedError("A recursion has no second derivatives.")
        if loop.has_history and not isinstance(cotangents[-1].type, DisconnectedType):
            raise NotImplementedError("A recursion's history has no derivatives.")
        saved_at = len(loop.series_stores)
        last_bar, *series_bars = (
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:saved_at], cotangents, strict=False)
        )
        width, count = loop.widths[:2]
        places = np.arange(width + count)[None]
        carried = PICK(last_bar, places) if width else np.zeros((1, count))
        given = [carried, *inputs[1 : 2 + len(loop.series_widths)], outputs[saved_at], *series_bars]
        if loop.has_history:
            _, loaded, added = inputs[-3:]
            given += [np.zeros((1, len(loop.stores[-1]))), added, loaded]
        end, *gradients = RecursionOp(self.adjoint)(*given)
        if loop.has_history:
            gradients[-1] = PICK(gradients[-1], np.arange(len(loop.stores[-1]))[None])
        first_bar = PICK(end, places[:, :width]) if width else np.zeros((1, 0))
        constants_bar = PICK(end, places[:, width:]) if width else end
        found = [first_bar, constants_bar, *[None] * loop.data_count, *gradients]
        results = [
            grad_not_implemented(self, index, x)
            if gradient is None
            else pt.specify_shape(gradient, x.type.shape)
            for index, (gradient, x) in enumerate(zip(found, inputs, strict=False))
        ]
        return results + [disconnected_type() for _ in inputs[len(results) :]]


@cache
def differentiable(loop: TracedLoop) -> RecursionOp:
    """Return the Op of a loop, with its adjoint."""
    return RecursionOp(*differentiate(loop))


def recur(loop: TracedLoop, *inputs: Any) -> list[Variable]:
    """Add a differentiable recursion to a graph."""
    return differentiable(loop).run(*map(pt.as_tensor, inputs))


def _input_types(loop: TracedLoop) -> list[str]:
    return ["float64"] * len(loop.widths) + (["int64", "int64"] if loop.has_history else [])


@cache
def _compiled(loop: TracedLoop) -> tuple[Any, str]:
    """Return the Numba dispatcher, which is cached on disk, and a name that identifies it."""
    widths = {f"series_{i}": width for i, width in enumerate(loop.series_widths)}
    arguments = list(widths)
    made = [f"np.empty((n, {len(group)}))" for group in loop.series_stores]
    if loop.has_history:
        arguments += ["start", "loaded", "added"]
        widths |= {"loaded": loop.widths[-1], "added": len(loop.stores[-1])}
        made.append("np.zeros((n + 1, start.shape[1]))")
    source = _CALLER.format(
        arguments=", ".join(arguments),
        given=", ".join(widths),
        widths=loop.widths,
        unequal=" or ".join(f"{name}.shape != (n, {width})" for name, width in widths.items()),
        made="".join(f"{array}, " for array in made),
        prepare=_START_HISTORY if loop.has_history else "",
    )
    scope = {"__name__": __name__, "np": np, "loop": unrolling.unrolled_loop(loop)}
    code = [source, *map(inspect.getsource, (unrolling, tracing, instructions))]
    key = cache_key(__name__, code, loop)
    function = compile_numba_function_src(source, "recursion", scope, cache_key=key)
    slots = [Slot(dtype, 2) for dtype in _input_types(loop)]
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
