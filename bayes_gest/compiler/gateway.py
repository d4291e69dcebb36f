"""Let a tape call a compiled kernel on arrays that lie in its memory.

A call's record is the gateway's address, the kernel's, each argument's slot and shape, and each
result's slot and size. Every number takes one slot, and an integer is kept there as its bits.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_gest.compiler.keys import cache_key
from bayes_gest.kernels.jit.cache import cached_if_possible
from bayes_gest.kernels.jit.linking import address_of, call_through

_GATEWAY = types.void(types.CPointer(types.float64), types.CPointer(types.int64))


@intrinsic  # type: ignore[untyped-decorator]
def enter(_: Any, memory: Any, origin: Any, table: Any, at: Any) -> Any:
    """Make the call whose record starts ``at``, in compiled code. Slot 0 is at ``origin``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers, record = (
            builder.gep(
                context.make_array(signature.args[i])(context, builder, values[i]).data, [first]
            )
            for i, first in ((0, values[1]), (2, values[3]))
        )
        call_through(context, builder, builder.load(record), _GATEWAY, [numbers, record])
        return context.get_dummy_value()

    return types.void(memory, types.int64, table, types.int64), generate


def results_of(signature: Any) -> list[Any]:
    """List the types that a kernel returns."""
    result = signature.return_type
    return list(result) if isinstance(result, types.BaseTuple) else [result]


def _argument(context: Any, builder: Any, kind: Any, place: Any, words: Iterator[Any]) -> Any:
    if not isinstance(kind, types.Array):
        stored = types.float64 if kind == types.float64 else types.int64
        value = builder.load(builder.bitcast(place, context.get_value_type(stored).as_pointer()))
        return context.cast(builder, value, stored, kind)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [cgutils.intp_t(8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(place, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


def _caller(signature: Any) -> Callable[..., Any]:
    """Return ``call(numbers, record)``, which says if the results had the recorded sizes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        numbers, record = values
        fits = cgutils.true_bit
        words = (builder.load(builder.gep(record, [cgutils.intp_t(i)])) for i in count(1))
        address = next(words)
        arguments = [
            _argument(context, builder, kind, builder.gep(numbers, [next(words)]), words)
            for kind in signature.args
        ]
        found = call_through(context, builder, address, signature, arguments)
        is_tuple = isinstance(signature.return_type, types.BaseTuple)
        results = cgutils.unpack_tuple(builder, found) if is_tuple else [found]
        for kind, result in zip(results_of(signature), results, strict=True):
            place = builder.gep(numbers, [next(words)])
            size = next(words)
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, result)
                fits = builder.and_(fits, builder.icmp_signed("==", array.nitems, size))
                size = builder.select(fits, size, size.type(0))
                cgutils.raw_memcpy(builder, place, array.data, size, 8, align=8)
            else:
                builder.store(result, builder.bitcast(place, result.type.as_pointer()))
        context.nrt.decref(builder, signature.return_type, found)
        return fits

    return intrinsic(lambda _, numbers, record: (types.boolean(numbers, record), generate))  # type: ignore[no-any-return]


_SOURCE = """
def gateway(numbers, record):
    if not call(numbers, record):
        raise ValueError("A kernel's results do not have the sizes that its tape recorded.")
"""


@cache
def _gateway(signature: Any) -> Any:
    scope = {"__name__": __name__, "call": _caller(signature)}
    key = cache_key(__name__, signature)
    function = compile_numba_function_src(_SOURCE, "gateway", scope, cache_key=key)
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cached_if_possible(numba.njit, function, [_GATEWAY], **options)


def addresses(dispatcher: Any) -> list[int]:
    """Return the two addresses that open the record of a call."""
    (signature,) = dispatcher.nopython_signatures
    return [address_of(_gateway(signature), _GATEWAY.args), address_of(dispatcher, signature.args)]
