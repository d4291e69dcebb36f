"""Call compiled code by its address, so that its callers do not compile it again.

Numba links a callee's code into every caller and optimises the whole once more. A PyTensor graph
is several callers deep, which would cost many seconds for each new model. A named symbol costs
nothing, and a caller that was cached on disk finds the current kernel through it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(dispatcher: Any, signature: Sequence[Any]) -> int:
    """Return the entry point of a compiled function, in Numba's calling convention."""
    result = dispatcher.overloads[tuple(signature)]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _call(
    context: Any, builder: Any, function: Any, signature: Any, kinds: Any, values: Any
) -> Any:
    """Cast a tuple of arguments, call, and pass any exception on."""
    arguments = [
        context.cast(builder, value, given, wanted)
        for value, given, wanted in zip(
            cgutils.unpack_tuple(builder, values, len(kinds)), kinds, signature.args, strict=True
        )
    ]
    status, result = context.call_conv.call_function(
        builder, function, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def by_symbol(dispatcher: Any, symbol: str) -> Callable[..., Any]:
    """Return ``call(arguments)``, for compiled code to reach a dispatcher's only signature."""
    (signature,) = dispatcher.nopython_signatures
    llvmlite.binding.add_symbol(symbol, address_of(dispatcher, signature.args))

    def call(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, own: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return _call(context, builder, function, signature, own.args[0], values[0])

        return signature.return_type(arguments), generate

    return intrinsic(call)  # type: ignore[no-any-return]


def by_address(signature: Any) -> Callable[..., Any]:
    """Return ``call(address, arguments)``, for compiled code to reach any such function."""

    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, own: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = builder.inttoptr(values[0], kind.as_pointer())
            return _call(context, builder, function, signature, own.args[1], values[1])

        return signature.return_type(types.int64, arguments), generate

    return intrinsic(call)  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def pointer(_: Any, address: Any) -> Any:
    """Turn an address into a pointer, in compiled code."""

    def generate(context: Any, builder: Any, own: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate
