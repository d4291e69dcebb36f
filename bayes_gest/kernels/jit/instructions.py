"""Arithmetic that writes vector instructions in place of computing.

LLVM gives up on vectorising a loop as long as a density's. A function of `Real`s is emitted on
eight numbers at a time, which LLVM then splits to suit the processor.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)
_WORDS = ir.VectorType(ir.IntType(64), _LANES)
_LOAD, _STORE = (f"llvm.masked.{what}.v{_LANES}f64.p0" for what in ("load", "store"))
# Naming flags keeps a caller's `reassoc` off these instructions. It would undo exact rounding.
FLAGS = ("contract", "arcp")


def _binary(name: str, *, swapped: bool = False) -> Callable[..., Any]:
    def operator(self: Any, other: Any) -> Any:
        operands = [self.value, self.like(other).value]
        if swapped:
            operands.reverse()
        flags = {"flags": FLAGS} if name.startswith("f") else {}
        return self.like(getattr(self.builder, name)(*operands, **flags))

    return operator


def _comparison(symbol: str) -> Callable[..., Any]:
    def operator(self: Any, other: Any) -> "Truth":
        compare = self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered
        return Truth(self.builder, compare(symbol, self.value, self.like(other).value))

    return operator


class _Register:
    kind: Any

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        is_number = not isinstance(value, ir.Value)
        self.value = ir.Constant(self.kind, [value] * _LANES) if is_number else value

    def like(self, other: Any) -> Any:
        """Return a constant, or the result of an instruction, as a register of this kind."""
        return other if isinstance(other, _Register) else type(self)(self.builder, other)


class Real(_Register):
    """Doubles."""

    kind = _DOUBLES
    __add__ = __radd__ = _binary("fadd")
    __mul__ = __rmul__ = _binary("fmul")
    __sub__ = _binary("fsub")
    __rsub__ = _binary("fsub", swapped=True)
    __truediv__ = _binary("fdiv")
    __rtruediv__ = _binary("fdiv", swapped=True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = map(_comparison, ("==", "!="))

    def __neg__(self) -> "Real":
        return Real(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Real":
        return self.apply("fabs")

    def apply(self, name: str) -> "Real":
        """Apply one of LLVM's own functions of a double, such as "sqrt" or "rint"."""
        name = f"llvm.{name}.v{_LANES}f64"
        return Real(self.builder, call(self.builder, name, _DOUBLES, self.value))

    @classmethod
    def repeat(cls, builder: Any, address: Any) -> "Real":
        """Load one number into every lane."""
        return cls(builder, _spread(builder, builder.load(address)))

    def first(self) -> Any:
        """Return the number in the first lane."""
        return self.builder.extract_element(self.value, cgutils.int32_t(0))

    def bits(self) -> "Word":
        """Read the same 64 bits as an integer."""
        return Word(self.builder, self.builder.bitcast(self.value, _WORDS))


class Word(_Register):
    """Signed integers of 64 bits."""

    kind = _WORDS
    __add__, __sub__, __lshift__, __rshift__ = map(_binary, ("add", "sub", "shl", "ashr"))

    def real(self) -> Real:
        """Read the same 64 bits as a double."""
        return Real(self.builder, self.builder.bitcast(self.value, _DOUBLES))


class Truth(_Register):
    """The results of a comparison."""

    kind = ir.VectorType(ir.IntType(1), _LANES)
    __and__ = _binary("and_")
    __or__ = _binary("or_")

    def choose(self, if_true: Real | float, if_false: Real | float) -> Real:
        """Pick one of two numbers, both of which are computed."""
        values = (Real(self.builder, 0.0).like(x).value for x in (if_true, if_false))
        return Real(self.builder, self.builder.select(self.value, *values))


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def unpack_arrays(context: Any, builder: Any, kinds: Any, arrays: Any) -> list[Any]:
    """Give access to the fields of each array in a tuple."""
    pairs = zip(kinds, cgutils.unpack_tuple(builder, arrays), strict=True)
    return [context.make_array(kind)(context, builder, array) for kind, array in pairs]


def _spread(builder: Any, number: Any) -> Any:
    """Copy a number into every lane."""
    empty = ir.Constant(ir.VectorType(number.type, _LANES), ir.Undefined)
    first = builder.insert_element(empty, number, cgutils.int32_t(0))
    lanes = ir.Constant(ir.VectorType(cgutils.int32_t, _LANES), [0] * _LANES)
    return builder.shuffle_vector(first, empty, lanes)


class Lanes(NamedTuple):
    """One step of a loop in vectors. Its mask keeps the last step from running past the end."""

    builder: Any
    start: Any
    mask: Any

    def _place(self, data: Any, start: Any) -> tuple[Any, Any, Any]:
        address = self.builder.bitcast(self.builder.gep(data, [start]), _DOUBLES.as_pointer())
        return address, cgutils.int32_t(8), self.mask

    def load(self, data: Any, stride: Any = None) -> Real:
        """Load this step's numbers. With a ``stride`` of 0 they are the first step's."""
        start = self.start if stride is None else self.builder.mul(self.start, stride)
        place = self._place(data, start)
        zeros = Real(self.builder, 0.0)
        return zeros.like(call(self.builder, _LOAD, _DOUBLES, *place, zeros.value))  # type: ignore[no-any-return]

    def store(self, result: Real, data: Any) -> None:
        """Store this step's numbers."""
        call(self.builder, _STORE, ir.VoidType(), result.value, *self._place(data, self.start))


@contextmanager
def in_lanes(builder: Any, size: Any) -> Iterator[Lanes]:
    """Write a loop over ``size`` numbers."""
    with cgutils.for_range_slice(builder, size.type(0), size, size.type(_LANES)) as (start, _):
        remaining = _spread(builder, builder.sub(size, start))
        mask = builder.icmp_signed("<", ir.Constant(_WORDS, list(range(_LANES))), remaining)
        yield Lanes(builder, start, mask)


def vector_loop(function: Callable[..., Sequence[Real]], repeated: Sequence[bool]) -> Any:
    """Return ``loop(inputs, outputs)``, for compiled code to map a function over arrays.

    Both are tuples of contiguous arrays of doubles, all of one size, except that an input marked
    ``repeated`` holds one number.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        inputs, outputs = (
            unpack_arrays(context, builder, signature.args[i], values[i]) for i in (0, 1)
        )
        held = {i: Real.repeat(builder, x.data) for i, x in enumerate(inputs) if repeated[i]}
        with in_lanes(builder, outputs[0].nitems) as lanes:
            loaded = [held.get(i) or lanes.load(x.data) for i, x in enumerate(inputs)]
            for result, array in zip(function(*loaded), outputs, strict=True):
                lanes.store(result, array.data)
        return context.get_dummy_value()

    return intrinsic(lambda _, inputs, outputs: (types.void(inputs, outputs), generate))
