"""A `Target` as a C function, so that one compiled sampler can call any model's density.

The function reads a table of integers: the density's address, and then each array's address and
shape. It therefore depends only on the types of those arrays, and is compiled once for them.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_gest.arrays import Array
from bayes_gest.compiler.keys import cache_key
from bayes_gest.inference.target import Target
from bayes_gest.kernels.jit.cache import cached_if_possible
from bayes_gest.kernels.jit.linking import call_through

_DOUBLES = types.CPointer(types.double)
_C_TYPE = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.CPointer(types.int64))

# What `call_density` calls. It returns 1 where the point has no density. Only a function that is
# made from text can be cached on disk for each signature.
_LOG_DENSITY = """
def log_density(size, x, gradient, value, table):
    try:
        logp, logp_gradient = call(x, size, table)
    except Exception:
        return 1
    value[0] = total = logp.item()
    for i in range(size):
        gradient[i] = logp_gradient[i]
        total += logp_gradient[i]
    return 0 if math.isfinite(total) else 1
"""


def in_c(target: Target) -> tuple[int, Array]:
    """Return the address of a target's C function, and the table to keep for it to read."""
    table = [target.compiled.address]
    for argument in target.arguments:
        table += [argument.ctypes.data, *argument.shape]
    return _c_function(target.compiled.signature).address, np.array(table, np.int64)


@cache
def _c_function(signature: Any) -> Any:
    scope = {"__name__": __name__, "math": math, "call": _caller(signature)}
    key = cache_key(__name__, signature)
    function = compile_numba_function_src(_LOG_DENSITY, "log_density", scope, cache_key=key)
    return cached_if_possible(numba.cfunc, function, _C_TYPE)


def _caller(signature: Any) -> Any:
    """Return ``call(x, size, table)``, for compiled code to evaluate a density of this signature.

    This writes the arrays' records itself: Numba takes seconds to compile dozens of `carray` calls.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        x, size, table = values
        count = 1 + sum(1 + kind.ndim for kind in signature.args[1:])
        words = (builder.load(builder.gep(table, [size.type(i)])) for i in range(count))
        function = next(words)
        x_address = builder.ptrtoint(x, size.type)
        arrays = [_array(context, builder, signature.args[0], x_address, [size])]
        for kind in signature.args[1:]:
            address = next(words)
            shape = [next(words) for _ in range(kind.ndim)]
            arrays.append(_array(context, builder, kind, address, shape))
        return call_through(context, builder, function, signature, arrays)

    def call(_: Any, x: Any, size: Any, table: Any) -> Any:
        return signature.return_type(x, size, table), generate

    return intrinsic(call)


def _array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """Write Numba's record of a contiguous array that lies at an address."""
    element = context.get_data_type(kind.dtype)
    itemsize = address.type(context.get_abi_sizeof(element))
    strides: list[Any] = []
    stride = itemsize
    for length in reversed(shape):
        strides.insert(0, stride)
        stride = builder.mul(stride, length)
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(address, element.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()
