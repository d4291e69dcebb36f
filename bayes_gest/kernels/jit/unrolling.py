"""Emit a traced recursion as a loop whose body is one straight run of instructions."""

from collections import defaultdict
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_gest.kernels.jit.instructions import FLAGS, call, unpack_arrays
from bayes_gest.kernels.jit.tracing import TracedLoop

_DOUBLE = ir.DoubleType()


def _body(builder: Any, recursion: TracedLoop, sources: list[Any], targets: list[Any]) -> None:
    def address(group: Any, place: int) -> Any:
        return builder.gep(group, [cgutils.intp_t(place)])

    forms: dict[str, Any] = {
        "add": lambda a, b: builder.fadd(values[a], values[b], flags=FLAGS),
        "multiply": lambda a, b: builder.fmul(values[a], values[b], flags=FLAGS),
        "invert": lambda a: builder.fdiv(_DOUBLE(1.0), values[a], flags=FLAGS),
        "root": lambda a: call(builder, "llvm.sqrt.f64", _DOUBLE, values[a]),
        "load": lambda group, place: builder.load(address(sources[group], place)),
        "number": _DOUBLE,
    }
    values: list[Any] = []
    uses = defaultdict(list)
    for target, group in zip(targets, recursion.stores, strict=True):
        for place, index in enumerate(group):
            uses[index].append((target, place))
    for index, (operation, *operands) in enumerate(recursion.instructions):
        values.append(forms[operation](*operands))
        for target, place in uses[index]:
            builder.store(values[index], address(target, place))


def unrolled_loop(recursion: TracedLoop) -> Any:
    """Return ``loop(carried, constants, given, made)``, for compiled code to run a recursion.

    ``given`` and ``made`` are tuples of series (n, width). Step i reads row i % 2 of ``carried``
    and writes the other, so nothing is copied. All are contiguous doubles, of unchecked shapes.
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

        def row(array: Any, index: Any, width: int) -> Any:
            return builder.gep(array.data, [builder.mul(index, cgutils.intp_t(width))])

        with cgutils.for_range(builder, n) as loop:
            t = builder.sub(builder.sub(n, one), loop.index) if recursion.backwards else loop.index
            parity = builder.and_(loop.index, one)
            width, _, *widths = recursion.widths
            sources = [row(carried, parity, width), constants.data]
            sources += [row(array, t, size) for array, size in zip(given, widths, strict=True)]
            targets = [row(carried, builder.xor(parity, one), width)]
            targets += [row(a, t, len(s)) for a, s in zip(made, recursion.stores[1:], strict=True)]
            _body(builder, recursion, sources, targets)
        return context.get_dummy_value()

    def typed(_: Any, carried: Any, constants: Any, given: Any, made: Any) -> Any:
        return types.void(carried, constants, given, made), generate

    return intrinsic(typed)
