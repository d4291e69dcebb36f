"""Record a graph on a tape, for inputs of given shapes.

That takes milliseconds where Numba takes many seconds. It is refused for an operation that the
interpreter lacks, and for a long series, on which fused loops repay their compilation.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayes_gest.arrays import LARGE_MATRIX, Array, Tensor
from bayes_gest.compiler.gateway import results_of
from bayes_gest.compiler.interpreter import OPERATIONS, arity
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.compiler.recursion import RecursionOp
from bayes_gest.compiler.tape import ONE, ZERO, Slots, StoredMatrix, Tape

MOST_NUMBERS = 2**18
"""The slots that a tape may have: 2 MB, past which it leaves the processor's nearer caches."""

_MEASURING = Shape, Shape_i
# These only move the numbers of their first input, so they can move its slots instead.
_MOVING = (
    *(DimShuffle, Reshape, SpecifyShape, basic.Split, basic.ExtractDiag),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor),
)
_ROOTS: dict[float, type] = {2.0: ps.Sqr, 0.5: ps.Sqrt}


class NotRecordableError(Exception):
    """A graph is better left to Numba."""


def simplified(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Rewrite a graph as Numba's mode does, short of fusing its loops."""
    stages = "canonicalize", "stabilize", "specialize", "local_remove_check_parameter"
    # These would look for a C compiler and BLAS, fuse operations, or cut up a matrix of data.
    skipped = "local_usmm", "cxx_only", "local_pow_to_nested_squaring", "local_subtensor_of_dot"
    return list(rewrite_graph(list(outputs), include=stages, exclude=skipped, clone=True))


class TapeRecording:
    """Two outputs as a function of x, of ``size`` numbers, and of some data.

    ``arguments`` are those of `run_tape` after x.
    """

    def __init__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], size: int, data: Sequence[Array]
    ) -> None:
        self._tape = Tape(size)
        self._inputs = inputs[1:]
        self._slots: dict[Variable, Slots] = {inputs[0]: self._tape.x}
        self._known: dict[Variable, Any] = {}
        self._bits = set[Variable]()  # a kernel's integers, which only a kernel can read
        self._matrices: dict[Variable, StoredMatrix] = {}
        nodes = list(toposort(outputs))
        for variable, value in zip(self._inputs, data, strict=True):
            is_large = value.ndim == 2 and value.size >= LARGE_MATRIX and min(value.shape) > 1
            if variable.dtype == "float64" and is_large and _is_only_multiplied(variable, nodes):
                self._matrices[variable] = self._tape.matrix(value)
            elif variable.dtype == "float64":
                self._slots[variable] = self._tape.data(value)
            else:
                self._known[variable] = value
        for node in nodes:
            self._visit(node)
            if self._tape.numbers > MOST_NUMBERS:
                raise NotRecordableError("the series is long")
        self.arguments = self._tape.finish(*map(self._slots_of, outputs))
        self._places = [self._matrices.get(x, self._slots.get(x)) for x in self._inputs]
        self._data = list(data)
        del self._tape, self._slots, self._known, self._matrices

    def replace(self, data: Sequence[Array]) -> bool:
        """Put other data in place, or return False if they need a tape of their own."""
        fixed, code, table, matrices = self.arguments
        fixed = fixed.copy()
        matrices = matrices.copy()
        for slots, old, new in zip(self._places, self._data, data, strict=True):
            if old.shape != new.shape or (slots is None and not np.array_equal(old, new)):
                return False
            if isinstance(slots, StoredMatrix):
                slots.write(new, matrices)
            elif slots is not None:
                fixed[slots] = new
        self.arguments = [fixed, code, table, matrices]
        return True

    def _value(self, variable: Variable) -> Any:
        if variable in self._slots:
            raise NotRecordableError("a shape or an index depends on x")
        return variable.data if isinstance(variable, Constant) else self._known[variable]

    def _slots_of(self, variable: Variable) -> Slots:
        if variable in self._bits:
            raise NotRecordableError("a kernel's integers are used outside a kernel")
        if variable in self._slots:
            return self._slots[variable]
        return self._tape.constant(self._value(variable))

    @np.errstate(all="ignore")
    def _visit(self, node: Apply) -> None:
        if not self._matrices.keys().isdisjoint(node.inputs):
            destination, results = self._with_matrix(node)
        elif self._slots.keys().isdisjoint(node.inputs):
            destination = self._known
            results = _perform(node, list(map(self._value, node.inputs)))
        elif isinstance(node.op, _MEASURING):
            destination = self._known
            results = _perform(node, [self._slots[node.inputs[0]]])
        else:
            destination = self._slots
            results = list(map(np.asarray, self._record(node)))
        destination.update(zip(node.outputs, results, strict=True))

    def _with_matrix(self, node: Apply) -> tuple[dict[Variable, Any], list[Any]]:
        """Measure, transpose or multiply a stored matrix. Returns where the result belongs too."""
        left, *others = node.inputs
        if isinstance(node.op, _MEASURING):
            matrix = self._matrices[left]
            shape = (matrix.rows, matrix.length)[:: -1 if matrix.is_turned else 1]
            return self._known, _perform(node, [np.broadcast_to(0.0, shape)])
        if not others:
            return self._matrices, [self._matrices[left].transposed()]
        (right,) = others
        if left not in self._matrices:
            turned = self._matrices[right].transposed()
            return self._slots, [self._tape.product(turned, self._slots_of(left).T).T]
        if right in self._matrices:
            raise NotRecordableError("two large matrices are multiplied")
        return self._slots, [self._tape.product(self._matrices[left], self._slots_of(right))]

    def _record(self, node: Apply) -> list[Slots]:
        op = node.op
        first, *rest = node.inputs
        match op:
            case Elemwise():
                return [self._elementwise(node)]
            case CAReduce() if type(op.scalar_op) in OPERATIONS:
                return [self._reduce(type(op.scalar_op), self._slots_of(first), op.axis)]
            case Dot() | Blockwise(core_op=Dot()):
                left, right = map(self._slots_of, node.inputs)
                products = self._tape.apply(ps.Mul, left[..., None], right[..., None, :, :])
                return [self._reduce(ps.Add, products, [products.ndim - 2])]
            case KernelOp() | RecursionOp():
                return self._call(node)
            case subtensor.IncSubtensor() | subtensor.AdvancedIncSubtensor():
                return [self._assign(node)]
            case basic.Alloc():
                return [np.broadcast_to(self._slots_of(first), list(map(self._value, rest)))]
            case basic.MakeVector():
                return [np.stack(list(map(self._slots_of, node.inputs)))]
            case basic.Join():
                return [np.concatenate(list(map(self._slots_of, node.inputs)), op.axis)]
            case basic.ScalarFromTensor() | basic.TensorFromScalar():
                return [self._slots_of(first)]
            case _ if isinstance(op, _MOVING):
                return _perform(node, [self._slots_of(first), *map(self._value, rest)])
        raise NotRecordableError(str(op))

    def _elementwise(self, node: Apply) -> Slots:
        operation = type(node.op.scalar_op)
        kind = node.outputs[0].dtype
        slots = list(map(self._slots_of, node.inputs))
        apply = self._tape.apply
        is_bitwise = operation in (ps.AND, ps.OR, ps.Invert) and kind != "bool"
        match operation:
            case ps.Second | ps.Identity:
                return np.broadcast_arrays(*slots)[-1]
            case ps.Cast if np.can_cast(node.inputs[0].dtype, kind):
                return slots[0]
            case ps.Sign:
                signs = (apply(test, slots[0], np.array(ZERO)) for test in (ps.GT, ps.LT))
                return apply(ps.Sub, *signs)
            case ps.Switch if node.inputs[0] not in self._slots:
                return np.where(self._value(node.inputs[0]), *slots[1:])
            case ps.Pow if node.inputs[1] not in self._slots and slots[1].size == 1:
                power = float(np.ravel(self._value(node.inputs[1]))[0])
                if power in (-2, -1, -0.5, 0.5, 1, 2, 3, 4):
                    return self._power(np.broadcast_arrays(*slots)[0], power)
        if operation not in OPERATIONS or is_bitwise or (kind == "bool" and operation is ps.Add):
            raise NotRecordableError(str(node.op))
        if arity(operation) == 2:
            return reduce(partial(apply, operation), slots)
        return apply(operation, *slots)

    def _power(self, base: Slots, power: float) -> Slots:
        if power < 0:
            return self._tape.apply(ps.Reciprocal, self._power(base, -power))
        if power in _ROOTS:
            return self._tape.apply(_ROOTS[power], base)
        return reduce(partial(self._tape.apply, ps.Mul), [base] * int(power))

    def _reduce(self, operation: type, slots: Slots, axes: Sequence[int] | None) -> Slots:
        axes = list(range(slots.ndim) if axes is None else axes)
        slots = np.moveaxis(slots, axes, range(-len(axes), 0))
        kept, lengths = np.split(np.array(slots.shape, int), [slots.ndim - len(axes)])
        rows = slots.reshape(kept.prod(), lengths.prod())
        if operation is ps.Add:
            groups = np.indices(rows.shape)[0]
            return self._tape.add_up(rows, groups, len(rows)).reshape(kept)
        if not rows.shape[1]:
            return np.full(kept, ZERO if operation is ps.OR else ONE)
        while half := rows.shape[1] // 2:
            pairs = self._tape.apply(operation, rows[:, :half], rows[:, half : 2 * half])
            rows = np.hstack([pairs, rows[:, 2 * half :]])
        return rows.reshape(kept)

    def _assign(self, node: Apply) -> Slots:
        """Set or increment part of an array."""
        op = node.op
        whole, part = map(self._slots_of, node.inputs[:2])
        index = subtensor.indices_from_subtensor(
            list(map(self._value, node.inputs[2:])), op.idx_list
        )
        places = np.arange(whole.size).reshape(whole.shape)[tuple(index)]
        part = np.broadcast_to(part, np.shape(places))
        result = whole.flatten()
        if op.set_instead_of_inc:
            result[places] = part
            return result.reshape(whole.shape)
        if getattr(op, "ignore_duplicates", False):
            raise NotRecordableError(str(op))
        added = self._tape.add_up(np.ravel(part), np.ravel(places), whole.size)
        return self._tape.apply(ps.Add, result, added).reshape(whole.shape)

    def _call(self, node: Apply) -> list[Slots]:
        """Call a kernel, and run it once to learn the shapes of its results."""
        tape = self._tape
        dispatcher = node.op.dispatcher
        arguments = list[Slots]()
        for x in node.inputs:
            if x in self._slots and x.dtype != "float64" and x not in self._bits:
                raise NotRecordableError("a kernel is given integers that depend on x")
            arguments.append(self._slots[x] if x in self._slots else tape.data(self._value(x)))
        results = results_of(dispatcher.nopython_signatures[0])
        if any(getattr(result, "layout", "C") != "C" for result in results):
            raise NotRecordableError("a kernel's results are not contiguous")
        values = [
            value if x.dtype == "float64" else np.asarray(value).view(np.int64)
            for x, value in zip(node.inputs, tape.values(arguments), strict=True)
        ]
        self._bits.update(x for x in node.outputs if x.dtype != "float64")
        return tape.call(dispatcher, arguments, _perform(node, values))


def _is_only_multiplied(matrix: Variable, nodes: Sequence[Apply]) -> bool:
    """Tell whether only products with other matrices read its numbers, or its transpose's."""
    forms = {matrix}
    for node in nodes:
        if forms.isdisjoint(node.inputs) or isinstance(node.op, _MEASURING):
            continue
        if isinstance(node.op, DimShuffle) and tuple(node.op.new_order) == (1, 0):
            forms.update(node.outputs)
        elif not isinstance(getattr(node.op, "core_op", node.op), Dot) or node.outputs[0].ndim != 2:
            return False
    return True


def _perform(node: Apply, inputs: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]
