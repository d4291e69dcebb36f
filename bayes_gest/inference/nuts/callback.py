"""A `Target` as a C function, so that one compiled sampler can call any model's density.

The function reads the density's address and its data from a table of integers. It therefore depends
only on the types of the data, and is compiled once for those and cached on disk.
"""

import math
from functools import cache
from itertools import batched
from typing import Any

import numba
import numpy as np
from numba import types
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_gest.arrays import Array
from bayes_gest.inference.target import Target
from bayes_gest.kernels.jit.cache import cached_if_possible
from bayes_gest.kernels.jit.linking import by_address, pointer
from bayes_gest.ops.compiler.keys import cache_key

_DOUBLES = types.CPointer(types.double)

# A return code of 1 tells the sampler that the point has no density.
_LOG_DENSITY = """
def log_density(size, x, gradient, value, data):
    table = numba.carray(data, {length}, np.int64)
    try:
        logp, logp_gradient = call(table[0], {arguments})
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
    return _log_density_callback(target.compiled.signature).address, np.array(table, np.int64)


@cache
def _log_density_callback(signature: Any) -> Any:
    arguments = ["numba.carray(x, np.int64(size))"]
    offset = 1
    for kind in signature.args[1:]:
        shape = "".join(f"table[{offset + 1 + axis}], " for axis in range(kind.ndim))
        dtype = "bool_" if kind.dtype == types.boolean else kind.dtype
        arguments.append(f"numba.carray(pointer(table[{offset}]), ({shape}), np.{dtype})")
        offset += 1 + kind.ndim
    # Python builds a long tuple through a list, which Numba cannot type.
    tuples = " + ".join(f"({', '.join(some)},)" for some in batched(arguments, 25))
    source = _LOG_DENSITY.format(length=offset, arguments=tuples)
    scope = {"__name__": __name__, "numba": numba, "np": np, "math": math}
    scope |= {"pointer": pointer, "call": by_address(signature)}
    key = cache_key(__name__, source, signature)
    function = compile_numba_function_src(source, "log_density", scope, cache_key=key)
    kind = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    return cached_if_possible(numba.cfunc, function, kind)
