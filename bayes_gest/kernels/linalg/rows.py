"""Vector instructions for the short rows of state matrices.

LLVM vectorises a loop only if it is long and provably free of overlap, so rows of a dozen
numbers would run one number at a time. These primitives emit the instructions directly.
A row is named by an array and a tuple of leading indices, which makes no view.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE = ir.DoubleType()
_WIDTH = 4


def _is_row(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.dtype == types.float64 and len(index) == array.ndim - 1


def _row(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any]:
    """Return the address and the length of a row."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = context.get_constant(types.intp, 0)
    for axis, item in enumerate(cgutils.unpack_tuple(builder, values[1], len(kinds[1]))):
        index = context.cast(builder, item, kinds[1][axis], types.intp)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, shape[axis], axis)
        offset = builder.mul(builder.add(offset, index), shape[axis + 1])
    return builder.gep(array.data, [offset]), shape[-1]


def _rows(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return the addresses of the first and the last row named, and the length of the first."""
    address, length = _row(context, builder, kinds[:2], values[:2])
    other, other_length = _row(context, builder, kinds[-2:], values[-2:])
    if context.enable_boundscheck:
        cgutils.do_boundscheck(
            context, builder, length, builder.add(other_length, other_length.type(1))
        )
    return address, other, length


def _load(builder: Any, row: Any, start: Any, width: int) -> tuple[Any, Any]:
    kind = ir.VectorType(_DOUBLE, width)
    address = builder.bitcast(builder.gep(row, [start]), kind.as_pointer())
    return builder.load(address, align=8, typ=kind), address


def _in_chunks(builder: Any, length: Any, emit: Callable[[Any, int], None]) -> None:
    """Cover a row with chunks of four, then two, then one."""
    whole = builder.and_(length, length.type(-_WIDTH))
    with cgutils.for_range_slice(builder, length.type(0), whole, length.type(_WIDTH)) as (start, _):
        emit(start, _WIDTH)
    for width in (2, 1):
        is_needed = builder.icmp_signed(
            "!=", builder.and_(length, length.type(width)), length.type(0)
        )
        with builder.if_then(is_needed):
            emit(builder.and_(length, length.type(-2 * width)), width)


@intrinsic
def _add_row(_: Any, target: Any, at: Any, scale: Any, source: Any, source_at: Any) -> Any:
    if not (_is_row(target, at) and _is_row(source, source_at)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        into, origin, length = _rows(context, builder, signature.args, values)

        def emit(start: Any, width: int) -> None:
            factor = ir.Constant(ir.VectorType(_DOUBLE, width), ir.Undefined)
            for lane in range(width):
                factor = builder.insert_element(factor, values[2], cgutils.int32_t(lane))
            old, address = _load(builder, into, start, width)
            term = builder.fmul(factor, _load(builder, origin, start, width)[0], flags=["contract"])
            builder.store(builder.fadd(old, term, flags=["contract"]), address, align=8)

        _in_chunks(builder, length, emit)
        return context.get_dummy_value()

    return types.void(target, at, types.float64, source, source_at), generate


@intrinsic
def _dot_rows(_: Any, left: Any, left_at: Any, right: Any, right_at: Any) -> Any:
    if not (_is_row(left, left_at) and _is_row(right, right_at)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second, length = _rows(context, builder, signature.args, values)
        total = cgutils.alloca_once_value(builder, _DOUBLE(0.0))

        def emit(start: Any, width: int) -> None:
            product = builder.fmul(
                _load(builder, first, start, width)[0], _load(builder, second, start, width)[0]
            )
            lanes = [builder.extract_element(product, cgutils.int32_t(i)) for i in range(width)]
            while len(lanes) > 1:
                half = len(lanes) // 2
                lanes = [builder.fadd(lanes[i], lanes[i + half]) for i in range(half)]
            builder.store(builder.fadd(builder.load(total), lanes[0]), total)

        _in_chunks(builder, length, emit)
        return builder.load(total)

    return types.float64(left, left_at, right, right_at), generate


@intrinsic
def _copy_row(_: Any, target: Any, at: Any, source: Any, source_at: Any) -> Any:
    if not (_is_row(target, at) and _is_row(source, source_at)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        into, origin, length = _rows(context, builder, signature.args, values)
        cgutils.raw_memmove(builder, into, origin, length, 8)
        return context.get_dummy_value()

    return types.void(target, at, source, source_at), generate


copy_row: Callable[..., None] = _copy_row
"""``copy_row(y, i, x, j)`` does ``y[i] = x[j]``, over the length of ``y[i]``."""

add_row: Callable[..., None] = _add_row
"""``add_row(y, i, scale, x, j)`` does ``y[i] += scale * x[j]``, over the length of ``y[i]``."""

dot_rows: Callable[..., float] = _dot_rows
"""``dot_rows(x, i, y, j)`` is ``x[i] @ y[j]``, over the length of ``x[i]``."""
