"""Emit a traced recursion as a loop whose body is one straight run of instructions."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_gest.kernels.jit.instructions import FLAGS, call, unpack_arrays
from bayes_gest.kernels.jit.tracing import TracedLoop, invariants

_DOUBLE = ir.DoubleType()
_ZERO = _DOUBLE(0.0)
_ONE = _DOUBLE(1.0)
_FUNCTIONS = {
    "abs": "llvm.fabs.f64",
    "sqrt": "llvm.sqrt.f64",
    "exp": "llvm.exp.f64",
    "log": "llvm.log.f64",
    "expm1": "expm1",
    "log1p": "log1p",
}
_COMPARISONS = {"less": "<", "at_most": "<="}

type Address = Callable[[int], Any]
"""Gives the address of each place in a group."""


def _compute(builder: Any, operation: str, *operands: Any) -> Any:
    if operation in _FUNCTIONS:
        return call(builder, _FUNCTIONS[operation], _DOUBLE, *operands)
    if operation in _COMPARISONS:
        return builder.select(builder.fcmp_ordered(_COMPARISONS[operation], *operands), _ONE, _ZERO)
    if operation == "select":
        return builder.select(builder.fcmp_ordered("!=", operands[0], _ZERO), *operands[1:])
    if operation == "invert":
        return builder.fdiv(_ONE, *operands, flags=FLAGS)
    return {"add": builder.fadd, "multiply": builder.fmul}[operation](*operands, flags=FLAGS)


def _emit(builder: Any, instruction: Any, values: dict[int, Any], sources: list[Any]) -> Any:
    operation, *operands = instruction
    if operation == "number":
        return _DOUBLE(*operands)
    if operation == "load":
        group, place = operands
        return builder.load(sources[group](place))
    return _compute(builder, operation, *(values[i] for i in operands))


def _hoisted(builder: Any, loop: TracedLoop, constants: Address) -> dict[int, Any]:
    """Compute, before the loop, the functions of the constants alone.

    Their sums and products are left in it, since keeping each would cost as much as computing it.
    """
    values: dict[int, Any] = {}
    for index in sorted(invariants(loop)):
        values[index] = _emit(builder, loop.instructions[index], values, [None, constants])
    in_loop = ("load", "add", "multiply")
    return {i: value for i, value in values.items() if loop.instructions[i][0] not in in_loop}


def _body(
    builder: Any,
    loop: TracedLoop,
    values: dict[int, Any],
    sources: list[Address],
    targets: list[Address],
) -> None:
    stores = loop.stores[: len(loop.stores) - loop.has_history]
    uses = defaultdict(list)
    for target, group in zip(targets, stores, strict=False):
        for place, index in enumerate(group):
            uses[index].append((target, place))
    for index, instruction in enumerate(loop.instructions):
        if index not in values:
            values[index] = _emit(builder, instruction, values, sources)
        for target, place in uses[index]:
            builder.store(values[index], target(place))
    if loop.has_history:
        for place, index in enumerate(loop.stores[-1]):
            address = targets[-1](place)
            total = builder.fadd(builder.load(address), values[index], flags=FLAGS)
            builder.store(total, address)


def unrolled_loop(loop: TracedLoop) -> Any:
    """Return ``run(carried, constants, given, made)``, for compiled code to run a recursion.

    ``given`` and ``made`` are tuples of series (n, width). Step i reads row i % 2 of ``carried``
    and writes the other, so nothing is copied. If there is a history, ``given`` ends with the
    places (n, width) that each step loads and those that it adds to, and ``made`` with the history.
    All are contiguous, and neither shapes nor places are checked.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        carried, constants = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1)
        )
        given, made = (
            unpack_arrays(context, builder, signature.args[i], values[i]) for i in (2, 3)
        )
        n = builder.extract_value(given[0].shape, 0)
        one = cgutils.intp_t(1)

        def row(array: Any, index: Any, width: int) -> Address:
            first = builder.gep(array.data, [builder.mul(index, cgutils.intp_t(width))])
            return lambda place: builder.gep(first, [cgutils.intp_t(place)])

        def in_history(places: Address) -> Address:
            return lambda place: builder.gep(made[-1].data, [builder.load(places(place))])

        constant = row(constants, one, 0)
        hoisted = _hoisted(builder, loop, constant)
        with cgutils.for_range(builder, n) as steps:
            t = builder.sub(builder.sub(n, one), steps.index) if loop.backwards else steps.index
            parity = builder.and_(steps.index, one)
            sources = [row(carried, parity, loop.widths[0]), constant]
            for array, width in zip(given, loop.series_widths, strict=False):
                sources.append(row(array, t, width))
            targets = [row(carried, builder.xor(parity, one), loop.widths[0])]
            for array, group in zip(made, loop.series_stores, strict=False):
                targets.append(row(array, t, len(group)))
            if loop.has_history:
                sources.append(in_history(row(given[-2], t, loop.widths[-1])))
                targets.append(in_history(row(given[-1], t, len(loop.stores[-1]))))
            _body(builder, loop, hoisted, sources, targets)
        return context.get_dummy_value()

    def typed(_: Any, carried: Any, constants: Any, given: Any, made: Any) -> Any:
        return types.void(carried, constants, given, made), generate

    return intrinsic(typed)
