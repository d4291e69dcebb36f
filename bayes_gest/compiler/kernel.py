"""One Op for every kernel: its types come from annotations, and its gradient from an adjoint."""

from collections.abc import Callable, Sequence
from functools import cache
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
from bayes_gest.kernels.jit.compile import Kernel
from bayes_gest.kernels.jit.linking import by_symbol


class KernelOp(Op):
    """A kernel in a graph.

    Parameters
    ----------
    kernel
        It must not write to its arguments, and must return only arrays that it allocated.
    outputs
        Names for the kernel's results.
    adjoint
        A kernel whose arguments are matched by name: an input or a result of ``kernel``, or a
        result's cotangent as ``<name>_bar``.
    gradients
        The inputs whose gradients the adjoint returns, in order.
    """

    __props__ = ("kernel", "outputs", "adjoint", "gradients")

    def __init__(
        self,
        kernel: Kernel,
        outputs: Sequence[str] = (),
        adjoint: Kernel | None = None,
        gradients: Sequence[str] = (),
    ) -> None:
        self.kernel = kernel
        self.adjoint = adjoint
        self.outputs = tuple(outputs)
        self.gradients = tuple(gradients)

    def __str__(self) -> str:
        return self.kernel.function.__name__

    @property
    def dispatcher(self) -> Any:
        """The compiled kernel."""
        return self.kernel.compiled

    def run(self, *inputs: Tensor) -> Any:
        """Extend the graph if any input is symbolic, and otherwise compute at once."""
        return self(*inputs) if is_symbolic(*inputs) else self.kernel(*inputs)

    def make_node(self, *inputs: Any) -> Apply:
        variables = []
        for value, (name, slot) in zip(inputs, self.kernel.inputs.items(), strict=True):
            variable = pt.as_tensor(value if is_symbolic(value) else np.asarray(value, slot.dtype))
            if variable.ndim != slot.ndim:
                raise ValueError(f"`{name}` must have {slot.ndim} axes, not {variable.ndim}.")
            variables.append(variable.astype(slot.dtype))
        results = [pt.tensor(dtype=s.dtype, shape=(None,) * s.ndim) for s in self.kernel.outputs]
        return Apply(self, variables, results)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        results = self.kernel(*inputs)
        for cell, result in zip(
            storage, results if self.kernel.returns_tuple else [results], strict=True
        ):
            cell[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [given.dtype == result.dtype == "float64" for result in self.kernel.outputs]
            for given in self.kernel.inputs.values()
        ]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        found = {}
        known = dict(zip(self.kernel.inputs, inputs, strict=True))
        if self.adjoint is not None:
            covered = True
            for name, output, cotangent in zip(self.outputs, outputs, cotangents, strict=True):
                unused = isinstance(cotangent.type, DisconnectedType)
                covered &= unused or f"{name}_bar" in self.adjoint.inputs
                known |= {
                    name: output,
                    f"{name}_bar": pt.zeros_like(output) if unused else cotangent,
                }
            arguments = [known[name] for name in self.adjoint.inputs]
            if covered:
                results = KernelOp(self.adjoint)(*arguments, return_list=True)
                found = dict(zip(self.gradients, results, strict=True))
        gradients = []
        for index, (name, slot) in enumerate(self.kernel.inputs.items()):
            if slot.dtype != "float64":
                gradients.append(disconnected_type())
            elif name not in found:
                gradients.append(grad_not_implemented(self, index, inputs[index]))
            else:
                gradients.append(pt.specify_shape(found[name], inputs[index].type.shape))
        return gradients


@cache
def _link(kernel: Kernel) -> tuple[Callable[..., Any], str]:
    """Return the call by symbol, and a cache key.

    A caller holds none of the kernel's code, so the key needs only its name and its types.
    """
    name = f"{kernel.function.__module__}.{kernel.function.__name__}"
    key = cache_key(__name__, name, kernel.compiled.nopython_signatures)
    return by_symbol(kernel.compiled, f"{name.replace('.', '_')}_{key[:16]}"), key


@register_funcify_and_cache_key(KernelOp)  # type: ignore[untyped-decorator]
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    call, key = _link(op.kernel)
    arguments = ", ".join(
        f"np.ascontiguousarray({name})" if slot.ndim else f"{name}.item()"
        for name, slot in op.kernel.inputs.items()
    )
    body = f"return call(({arguments},))"
    if not all(slot.ndim for slot in op.kernel.outputs):
        # A graph holds a number as an array with no axes.
        found = f"call(({arguments},))"
        results = ", ".join(
            f"found[{i}]" if slot.ndim else f"np.asarray(found[{i}])"
            for i, slot in enumerate(op.kernel.outputs)
        )
        body = f"found = {found if op.kernel.returns_tuple else f'({found},)'}; return {results}"
    source = f"def {op}({', '.join(op.kernel.inputs)}):\n    {body}"
    function = compile_numba_function_src(
        source, str(op), {"__name__": __name__, "np": np, "call": call}
    )
    return numba_njit(function), cache_key(__name__, key, source)
