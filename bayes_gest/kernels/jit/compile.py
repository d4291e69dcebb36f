"""How kernels are compiled: once, lazily, for the one signature that their annotations give."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numpy.typing import NDArray

from bayes_gest.kernels.jit.cache import cached
from bayes_gest.kernels.jit.interrupts import plain_interrupts


class Slot(NamedTuple):
    """The type of one argument or result of a kernel."""

    dtype: str
    ndim: int


Vector = Annotated[NDArray[np.float64], Slot("float64", 1)]
Matrix = Annotated[NDArray[np.float64], Slot("float64", 2)]
Stack = Annotated[NDArray[np.float64], Slot("float64", 3)]
Stacks = Annotated[NDArray[np.float64], Slot("float64", 4)]
Indices = Annotated[NDArray[np.int64], Slot("int64", 1)]
Places = Annotated[NDArray[np.int64], Slot("int64", 2)]

_SCALARS = {float: Slot("float64", 0), int: Slot("int64", 0), bool: Slot("bool", 0)}
# Fused multiply-add only: the other fast-math flags would break the tests for NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_INNER = {"no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}
_COMPILING = threading.RLock()


def _slot(annotation: Any) -> Slot:
    return _SCALARS.get(annotation) or annotation.__metadata__[0]


def compile_for(function: Callable[..., Any], slots: Iterable[Slot]) -> Any:
    """Return a Numba dispatcher with one signature, whose arrays are read-only and contiguous."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, but the filters run only compiled. Unset it.")
    signature = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)
        if ndim
        else numba.from_dtype(np.dtype(dtype))
        for dtype, ndim in slots
    )
    with _COMPILING:
        return cached(numba.njit, function, [signature], nogil=True, **_OPTIONS)


class Kernel:
    """A function compiled on first use, and cached on disk.

    Array arguments are declared read-only and contiguous. One compilation then serves NumPy
    callers, graph constants and shared data alike.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        hints = get_type_hints(function, include_extras=True)
        result = hints.pop("return")
        self.inputs = {name: _slot(hints[name]) for name in inspect.signature(function).parameters}
        self.returns_tuple = get_origin(result) is tuple
        self.outputs = [_slot(x) for x in (get_args(result) if self.returns_tuple else [result])]

    @functools.cached_property
    def compiled(self) -> Any:
        """The Numba dispatcher, with its only signature compiled."""
        return compile_for(self.function, self.inputs.values())

    @plain_interrupts
    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(
            *[
                np.ascontiguousarray(value, dtype) if ndim else np.dtype(dtype).type(value)
                for value, (dtype, ndim) in zip(arguments, self.inputs.values(), strict=True)
            ]
        )

    def __reduce__(self) -> str:
        return self.function.__qualname__


kernel = Kernel
"""Makes an entry point, called from Python or wrapped in an Op."""


def _for_any_constant(dispatcher: Any) -> Any:
    """Stop Numba from compiling a function again for each integer literal that callers pass."""
    find = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: find(
        tuple(map(numba.types.unliteral, given)), named
    )
    return dispatcher


def helper[F: Callable[..., Any]](function: F) -> F:
    """Compile a step that only kernels call. It may allocate and return arrays."""
    return cast("F", _for_any_constant(numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)))


def step[F: Callable[..., Any]](function: F) -> F:
    """Compile a step of a time loop. It may not allocate, and so counts no references."""
    return cast("F", _for_any_constant(numba.njit(**_INNER)(function)))


def routine[F: Callable[..., Any]](function: F) -> F:
    """Make an entry point that takes records or a generator, and may write to its arguments.

    It is cached on disk, may allocate even when a `step` calls it, and cannot be put in a graph.
    """
    return cast("F", cached(numba.njit, function, nogil=True, _nrt=True, **_OPTIONS))


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a `step` that does so little that passing its arrays would cost more than it does."""
    return cast("F", _for_any_constant(numba.njit(forceinline=True, **_INNER)(function)))
