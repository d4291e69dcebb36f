"""Call compiled code by its address, so that its callers do not compile it again.

Numba links a callee's code into every caller and optimises the whole once more. A PyTensor graph
is several callers deep, which would cost many seconds for each new model. A named symbol costs
nothing, and a caller that was cached on disk finds the current kernel through it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(dispatcher: Any, signature: Sequence[Any]) -> int:
    """Return the entry point of a compiled function, in Numba's calling convention."""
    result = dispatcher.overloads[tuple(signature)]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def call_through(context: Any, builder: Any, function: Any, signature: Any, arguments: Any) -> Any:
    """Write a call of a function, or of an address, that passes any exception on."""
    if function.type == cgutils.intp_t:
        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(function, kind.as_pointer())
    status, result = context.call_conv.call_function(
        builder, function, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def _call(
    context: Any, builder: Any, function: Any, signature: Any, kinds: Any, values: Any
) -> Any:
    """Cast a tuple of arguments, and call."""
    arguments = [
        context.cast(builder, value, given, wanted)
        for value, given, wanted in zip(
            cgutils.unpack_tuple(builder, values, len(kinds)), kinds, signature.args, strict=True
        )
    ]
    return call_through(context, builder, function, signature, arguments)


def by_symbol(dispatcher: Any, symbol: str) -> Callable[..., Any]:
    """Return ``call(arguments)``, for compiled code to reach a dispatcher's only signature."""
    (signature,) = dispatcher.nopython_signatures
    llvmlite.binding.add_symbol(symbol, address_of(dispatcher, signature.args))

    def call(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, call_signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return _call(context, builder, function, signature, call_signature.args[0], values[0])

        return signature.return_type(arguments), generate

    return intrinsic(call)  # type: ignore[no-any-return]


def by_address(signature: Any) -> Callable[..., Any]:
    """Return ``call(address, arguments)``, for compiled code to reach any such function."""

    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, call_signature: Any, values: Any) -> Any:
            return _call(context, builder, values[0], signature, call_signature.args[1], values[1])

        return signature.return_type(types.int64, arguments), generate

    return intrinsic(call)  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def call_density(_: Any, address: Any, x: Any, gradient: Any, data: Any) -> Any:
    """Call the C function ``f(size, x, gradient, value, data)``, in compiled code.

    Returns the value, or minus infinity if f returns anything but 0.
    """

    def generate(context: Any, builder: Any, call_signature: Any, values: Any) -> Any:
        point, gradient_array = (
            context.make_array(call_signature.args[i])(context, builder, values[i]) for i in (1, 2)
        )
        value = cgutils.alloca_once(builder, ir.DoubleType())
        data_pointer = builder.inttoptr(values[3], cgutils.voidptr_t)
        arguments = [point.nitems, point.data, gradient_array.data, value, data_pointer]
        kind = ir.FunctionType(cgutils.intp_t, [argument.type for argument in arguments])
        status = builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        failed = cgutils.is_true(builder, status)
        return builder.select(failed, ir.DoubleType()(-math.inf), builder.load(value))

    return types.float64(types.int64, x, gradient, types.int64), generate
