"""A PyMC variable whose density is a graph, and whose draws come from a Python function."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.link.numba.dispatch.basic import get_numba_type
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_gest.arrays import Array, Rng, Tensor


class _Joint(RandomVariable):
    """An array that is drawn whole. Its log-density may keep a term for each of its rows."""

    __props__ = (*RandomVariable.__props__, "density", "draw")

    def __init__(self, density: Any, draw: Any, **properties: Any) -> None:
        self.density = density
        self.draw = draw
        super().__init__(**properties)

    def rng_fn(self, rng: Rng, *arguments: Any) -> Array:
        *inputs, size = arguments
        if size:
            raise ValueError("This variable is drawn one whole array at a time.")
        return np.asarray(self.draw(inputs[1:], rng))


@_logprob.register(_Joint)
def _log_density(op: _Joint, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    return op.density(inputs[3:], values[0])


@_support_point.register(_Joint)
def _start(
    op: _Joint, variable: Tensor, rng: Tensor, size: Tensor, template: Tensor, *_: Any
) -> Tensor:
    return template


@numba_core_rv_funcify.register(_Joint)
def _funcify(op: _Joint, node: Any) -> tuple[Any, None]:
    """Draws run in Python. Left to itself, PyTensor would warn about that on every call."""
    kind = get_numba_type(node.outputs[1].type, layout="C")

    def draw(rng: Rng, inputs: Any) -> Array:
        return np.array(op.draw([np.asarray(x) for x in inputs[1:]], rng), float, order="C")

    def core(rng: Any, *inputs: Any) -> Any:
        with numba.objmode(result=kind):
            result = draw(rng, inputs)
        return result

    return numba.njit(core), None


def joint_variable(
    name: str,
    shape: tuple[int, ...],
    inputs: Sequence[Tensor],
    density: Callable[[Sequence[Tensor], Tensor], Tensor],
    draw: Callable[[Sequence[Array], Rng], Array],
) -> Tensor:
    """Make a variable, not yet in any model, that starts at 0. Both functions get ``inputs``."""
    tensors = [pt.zeros(shape), *inputs]
    cores = [",".join(f"d{i}_{axis}" for axis in range(t.ndim)) for i, t in enumerate(tensors)]
    signature = ",".join(f"({core})" for core in cores) + f"->({cores[0]})"
    op = _Joint(density, draw, name=name, signature=signature, dtype="float64")
    return op(*tensors, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]
