"""One compiled function that runs any tape, so that a new graph needs no compiler.

A tape's numbers lie in one block of memory, at places that are called slots: constants and data
below 0, then x, then each instruction's results. An instruction is a row of integers,

    operation, first result's slot, count, and for up to three operands a first slot and a stride.

`SUM` and `CALL` have in place of operands the start of their record in a table.

A large matrix of data that is only multiplied by vectors has no slots, so that it is never copied.
It lies among the ``matrices`` with its longer side along the rows. The operands of `DOT_ROWS` and
`ADD_ROWS` are the vector's first slot, and the matrix's start, number of rows and length of a row.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
import pytensor.scalar as ps
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_gest.compiler.forms import COSTLY, FORMS, emit
from bayes_gest.compiler.gateway import enter
from bayes_gest.kernels.jit.compile import Indices, Places, Vector, kernel, step
from bayes_gest.kernels.jit.instructions import Real, call, in_lanes

# These have no vector form, and are taken from the C library one number at a time.
_LIBRARY: dict[type, str] = {
    ps.Pow: "pow",
    ps.Sin: "sin",
    ps.Cos: "cos",
    ps.Tan: "tan",
    ps.ArcTan: "atan",
    ps.Sinh: "sinh",
    ps.Cosh: "cosh",
    ps.Tanh: "tanh",
    ps.ArcTanh: "atanh",
    ps.Erf: "erf",
    ps.Erfc: "erfc",
}
_ALIASES = ps.Second, ps.Identity, ps.Cast
_BINARY = {ps.Add, ps.Mul, ps.Sub, ps.TrueDiv, ps.Maximum, ps.Minimum, ps.Pow, ps.AND, ps.OR}
_BINARY |= {ps.LT, ps.LE, ps.GT, ps.GE, ps.EQ, ps.NEQ}

OPERATIONS = {
    operation: i for i, operation in enumerate(k for k in FORMS | _LIBRARY if k not in _ALIASES)
}
SUM = -1
CALL = -2
DOT_ROWS = -3
ADD_ROWS = -4
WIDTH = 9


def arity(operation: type) -> int:
    """Count an instruction's operands."""
    if operation is ps.Switch:
        return 3
    return 2 if operation in _BINARY else 1


def _write(builder: Any, operation: type, out: Any, count: Any, operands: Any, spare: Any) -> None:
    """Write one operation's loop. An operand is an address and a stride of 0 or 1."""
    double = out.type.pointee
    if name := _LIBRARY.get(operation):
        with cgutils.for_range(builder, count) as loop:
            places = [builder.gep(data, [builder.mul(loop.index, by)]) for data, by in operands]
            value = call(builder, name, double, *map(builder.load, places))
            builder.store(value, builder.gep(out, [loop.index]))
        return
    compute = partial(emit, operation)
    # A masked store is slow to read back, and most instructions have one number.
    is_single = builder.icmp_signed("==", count, count.type(0 if operation in COSTLY else 1))
    with builder.if_else(is_single) as (single, many):
        with single:
            builder.store(compute(*(Real.repeat(builder, x) for x, _ in operands)).first(), out)
        with many:
            sources = []
            for (data, stride), buffer in zip(operands, spare, strict=False):
                builder.store(Real.repeat(builder, data).value, buffer)
                is_moving = builder.trunc(stride, cgutils.bool_t)
                sources.append(builder.select(is_moving, data, builder.bitcast(buffer, data.type)))
            with in_lanes(builder, count) as lanes:
                loaded = [lanes.load(x, by) for x, (_, by) in zip(sources, operands, strict=True)]
                lanes.store(compute(*loaded), out)


@intrinsic  # type: ignore[untyped-decorator]
def _elementwise(_: Any, memory: Any, origin: Any, code: Any, row: Any) -> Any:
    """Run one row of ``code``. Slot 0 is at ``origin``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers, words = (
            context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 2)
        )
        word = values[3].type
        numbers = builder.gep(numbers, [values[1]])
        words = builder.gep(words, [builder.mul(values[3], word(WIDTH))])
        operation, out, count, *rest = (
            builder.load(builder.gep(words, [word(i)])) for i in range(WIDTH)
        )
        operands = [(builder.gep(numbers, [rest[i]]), rest[i + 1]) for i in (0, 2, 4)]
        spare = [cgutils.alloca_once(builder, Real.kind) for _ in operands]
        out = builder.gep(numbers, [out])
        done = builder.append_basic_block()
        switch = builder.switch(operation, done)
        for scalar_op, opcode in OPERATIONS.items():
            block = builder.append_basic_block()
            switch.add_case(opcode, block)
            builder.position_at_end(block)
            _write(builder, scalar_op, out, count, operands[: arity(scalar_op)], spare)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.void(memory, types.int64, code, types.int64), generate


@step
def _sum(memory: Vector, origin: int, out: int, count: int, table: Indices, at: int) -> None:
    """Make each result the sum of some slots.

    The record says how many numbers each result has, if that is the same for all, and otherwise
    has a 0 and each one's count. Their slots follow.
    """
    same = table[at]
    slots = at + 1 + (0 if table[at] else count)
    if same == 1:
        for i in range(count):
            memory[np.uint64(origin + out + i)] = memory[
                np.uint64(origin + table[np.uint64(slots + i)])
            ]
        return
    for i in range(count):
        end = slots + (same or table[at + 1 + i])
        even = 0.0
        odd = 0.0
        while slots + 1 < end:
            even += memory[np.uint64(origin + table[np.uint64(slots)])]
            odd += memory[np.uint64(origin + table[np.uint64(slots + 1)])]
            slots += 2
        if slots < end:
            even += memory[origin + table[slots]]
        memory[origin + out + i] = even + odd
        slots = end


# A sum runs in vector instructions only if its order may change.
@numba.njit(fastmath={"contract", "reassoc"}, no_cpython_wrapper=True, _nrt=False)  # type: ignore[untyped-decorator]
def _dot_rows(out: Vector, matrix: Vector, vector: Vector) -> None:
    """Multiply each row of a flat matrix by a vector."""
    length = len(vector)
    for row in range(len(out)):
        entries = matrix[row * length : (row + 1) * length]
        total = 0.0
        for i in range(length):
            total += entries[i] * vector[i]
        out[row] = total


@step
def _add_rows(out: Vector, matrix: Vector, weights: Vector) -> None:
    """Add up the rows of a flat matrix, each times its weight."""
    length = len(out)
    for i in range(length):
        out[i] = 0.0
    for row in range(len(weights)):
        entries = matrix[row * length : (row + 1) * length]
        weight = weights[row]
        for i in range(length):
            out[i] += weight * entries[i]


@step
def _product(memory: Vector, origin: int, instruction: Indices, matrices: Vector) -> None:
    out = memory[origin + instruction[1] :][: instruction[2]]
    vector = memory[origin + instruction[3] :]
    matrix = matrices[instruction[4] :]
    if instruction[0] == DOT_ROWS:
        _dot_rows(out, matrix, vector[: instruction[6]])
    else:
        _add_rows(out, matrix, vector[: instruction[5]])


@kernel
def run_tape(
    x: Vector, fixed: Vector, code: Places, table: Indices, matrices: Vector
) -> tuple[Vector, Vector]:
    """Return a tape's two results.

    The table opens with the number of slots from 0 up, the length of x, and each result's first
    slot and length.
    """
    origin = len(fixed)
    if len(x) != table[1]:
        raise ValueError("A tape was given a vector of the wrong length.")
    memory = np.empty(origin + table[0])
    for i in range(origin):
        memory[i] = fixed[i]
    for i in range(len(x)):
        memory[np.uint64(origin + i)] = x[i]
    for row in range(len(code)):
        if code[row, 0] >= 0:
            _elementwise(memory, origin, code, row)
        elif code[row, 0] == SUM:
            _sum(memory, origin, code[row, 1], code[row, 2], table, code[row, 3])
        elif code[row, 0] == CALL:
            enter(memory, origin, table, code[row, 3])
        else:
            _product(memory, origin, code[row], matrices)
    first = np.empty(table[3])
    second = np.empty(table[5])
    for i in range(len(first)):
        first[i] = memory[origin + table[2] + i]
    for i in range(len(second)):
        second[i] = memory[np.uint64(origin + table[4] + i)]
    return first, second
