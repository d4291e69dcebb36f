"""How graphs are compiled: PyTensor's Numba mode, with a few rewrites of our own."""

from collections.abc import Callable
from typing import Any

from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.basic import register_canonicalize
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from bayes_gest.arrays import MANY, Tensor, stack_last
from bayes_gest.compiler.keys import cache_key
from bayes_gest.compiler.vectorised import vectorise


class CheckShape(Op):
    """`SpecifyShape` with a plain message. Numba takes seconds to compile a formatted one."""

    __props__ = ("shape",)
    view_map = {0: [0]}  # noqa: RUF012 (PyTensor's own attribute)

    def __init__(self, shape: tuple[int | None, ...]) -> None:
        self.shape = shape

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [x.type.clone(shape=self.shape)()])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        storage[0][0] = node.outputs[0].type.filter(inputs[0])


@register_funcify_and_cache_key(CheckShape)  # type: ignore[untyped-decorator]
def _funcify(op: CheckShape, **_: Any) -> tuple[Callable[..., Any], str]:
    lengths = tuple(-1 if length is None else length for length in op.shape)

    def check_shape(x: Any) -> Any:
        for axis in range(len(lengths)):
            if lengths[axis] >= 0 and x.shape[axis] != lengths[axis]:
                raise ValueError("An array does not have the shape that was specified.")
        return x

    return numba_njit(check_shape), cache_key(__name__, lengths)


@node_rewriter([SpecifyShape])  # type: ignore[untyped-decorator]
def _check_plainly(_: Any, node: Apply) -> list[Any] | None:
    if not all(isinstance(length, Constant) for length in node.inputs[1:]):
        return None
    return [CheckShape(node.outputs[0].type.shape)(node.inputs[0])]


@register_canonicalize  # type: ignore[untyped-decorator]
@node_rewriter([MakeVector])  # type: ignore[untyped-decorator]
def _keep_coefficients_together(_: Any, node: Apply) -> list[Any] | None:
    """Undo the split of a vector into named variables, which a built model must have.

    It is registered for every mode, since PyMC chooses the one that compiles such a model.
    """
    if len(node.inputs) < MANY or node.op.dtype != "float64":
        return None
    vectors: dict[Tensor, Tensor] = {}

    def as_entry(number: Tensor) -> Tensor:
        """Take the entry of a vector where PyMC's rewrites have left a row of a single column."""
        row = number.owner.inputs[0] if _is_made_by(number, DimShuffle) else number
        if row.ndim != 1 or not _is_made_by(row, Subtensor):
            return number
        column, *index = row.owner.inputs
        if column.type.shape[1:] != (1,) or row.owner.op.idx_list != (0,):
            return number
        vector: Tensor = vectors.setdefault(column, column.ravel())
        return vector[index[0]]

    stacked = stack_last(list(map(as_entry, node.inputs)))
    is_joined = not _is_made_by(stacked, MakeVector) and stacked.dtype == node.op.dtype
    return [stacked] if is_joined else None


def _is_made_by(variable: Tensor, kind: type[Op]) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def compiling_mode() -> Mode:
    """Return the mode. Priors are not checked, as they were when the model was stated."""
    mode = get_mode("NUMBA").including("local_remove_check_parameter")
    # This position is after loops are fused, and before anything works in place.
    return mode.register((in2out(vectorise, _check_plainly), 49.2))
