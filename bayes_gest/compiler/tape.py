"""Write a tape. An array is known here by the slots of its numbers.

Indexing, reshaping and joining then cost nothing when the tape runs, and neither do products with
the zeros and ones that fill a system matrix.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps

from bayes_gest.arrays import Array
from bayes_gest.compiler.gateway import addresses
from bayes_gest.compiler.interpreter import (
    ADD_ROWS,
    CALL,
    DOT_ROWS,
    OPERATIONS,
    SUM,
    WIDTH,
    run_tape,
)

type Slots = Array

ZERO = -2
ONE = -1
_PENDING = np.iinfo(np.int64).min
_HEAD = 6


class StoredMatrix(NamedTuple):
    """A matrix that has no slots. It ``is_turned`` if its columns are what is stored as rows."""

    start: int
    rows: int
    length: int
    is_turned: bool

    def transposed(self) -> "StoredMatrix":
        """Return the transpose, which shares the numbers."""
        return self._replace(is_turned=not self.is_turned)

    def write(self, values: Array, matrices: Array) -> None:
        """Put its numbers among the tape's matrices."""
        stored = values.T if self.is_turned else values
        matrices[self.start : self.start + values.size] = stored.ravel()


class Tape:
    """The instructions so far, for a vector x of ``size`` numbers."""

    def __init__(self, size: int) -> None:
        self.x = np.arange(size)
        self.size = size
        self._fixed = [np.array([0.0, 1.0])]
        self._matrices = np.zeros(0)
        self._lowest = ZERO
        self._code: list[list[int]] = []
        self._table = list[Array]()
        self._length = _HEAD
        self._copies: dict[bytes, int] = {}

    @property
    def numbers(self) -> int:
        """How many slots the tape has."""
        return self.size - self._lowest

    def data(self, values: Array) -> Slots:
        """Lay an array out below the others. Integers are kept as their bits, for a kernel."""
        values = np.asarray(values)
        kind = float if values.dtype.kind == "f" else np.int64
        self._fixed.append(values.astype(kind).ravel().view(float))
        self._lowest -= values.size
        return self._lowest + np.arange(values.size).reshape(values.shape)

    def matrix(self, values: Array) -> StoredMatrix:
        """Keep a matrix of data for `product`."""
        rows, length = sorted(values.shape)
        stored = StoredMatrix(len(self._matrices), rows, length, len(values) > rows)
        self._matrices = np.r_[self._matrices, np.empty(values.size)]
        stored.write(values, self._matrices)
        return stored

    def product(self, matrix: StoredMatrix, columns: Slots) -> Slots:
        """Multiply a stored matrix by some columns."""
        operation = ADD_ROWS if matrix.is_turned else DOT_ROWS
        count = matrix.length if matrix.is_turned else matrix.rows
        return np.column_stack(
            [self._append(operation, count, [self._adjacent(x), *matrix[:3]]) for x in columns.T]
        )

    def constant(self, values: Array) -> Slots:
        """Give slots to numbers that will never change."""
        values = np.asarray(values, float)
        distinct, which = np.unique(values, return_inverse=True)
        if len(distinct) > 2 and 2 * np.count_nonzero(values) > values.size:
            return self.data(values)
        slots = np.where(distinct == 0, ZERO, np.where(distinct == 1, ONE, self.data(distinct)))
        return np.asarray(slots[which.reshape(values.shape)])

    def _results(self, count: int) -> Slots:
        self.size += count
        return np.arange(self.size - count, self.size)

    def _append(self, operation: int, count: int, operands: Sequence[int]) -> Slots:
        self._code.append([operation, self.size, count, *operands, *[0] * WIDTH][:WIDTH])
        return self._results(count)

    def _record(self, *parts: Any) -> int:
        self._table.append(np.concatenate(parts, dtype=np.int64))
        self._length += len(self._table[-1])
        return self._length - len(self._table[-1])

    def _adjacent(self, slots: Slots) -> int:
        """Return the first of a run of slots that hold these numbers, copied there if need be."""
        slots = slots.ravel()
        if len(slots) < 2 or (slots[1:] - slots[:-1] == 1).all():
            return int(slots[0]) if len(slots) else ZERO
        key = slots.tobytes()
        if key not in self._copies:
            self._copies[key] = self._append(SUM, len(slots), [self._record([1], slots)])[0]
        return self._copies[key]

    def apply(self, operation: type, *operands: Slots) -> Slots:
        """Apply an operation to each number of some arrays, broadcast together."""
        operands = np.broadcast_arrays(*operands)
        result = np.array(_shortcut(operation, *operands))
        is_pending = result == _PENDING
        if is_pending.any():
            pending = [x[is_pending] for x in operands]
            words = list[int]()
            for x in pending:
                words += [x[0], 0] if (x == x[0]).all() else [self._adjacent(x), 1]
            count = len(pending[0]) if any(words[1::2]) else 1
            result[is_pending] = self._append(OPERATIONS[operation], count, words)
        return result

    def add_up(self, slots: Slots, groups: Array, count: int) -> Slots:
        """Return ``count`` sums. ``groups`` says to which of them each number belongs."""
        counted = slots != ZERO
        slots = slots[counted]
        groups = groups[counted]
        sizes = np.bincount(groups, minlength=count)
        result = np.full(count, ZERO)
        if sizes.max(initial=0) < 2:
            result[groups] = slots
            return result
        nonzero_sizes = sizes[sizes > 0]
        ordered = slots[np.argsort(groups, kind="stable")]
        are_equal = (nonzero_sizes == nonzero_sizes[0]).all()
        header = nonzero_sizes[:1] if are_equal else np.r_[0, nonzero_sizes]
        record = self._record(header, ordered)
        result[sizes > 0] = self._append(SUM, len(nonzero_sizes), [record])
        return result

    def call(
        self, dispatcher: Any, arguments: Sequence[Slots], like: Sequence[Array]
    ) -> list[Slots]:
        """Call a kernel whose results have the shapes of those in ``like``."""
        given = [[self._adjacent(x), *x.shape] for x in arguments]
        results = [(self.size, self._results(x.size).reshape(x.shape)) for x in like]
        places = [[first, x.size] for first, x in results]
        self._append(CALL, 0, [self._record(addresses(dispatcher), *given, *places)])
        return [x for _, x in results]

    def finish(self, first: Slots, second: Slots) -> list[Array]:
        """Return the arguments of `run_tape` after x, under which it gives these two arrays."""
        ends = [word for x in (first, second) for word in (self._adjacent(x), x.size)]
        return [
            np.concatenate(self._fixed[::-1]),
            np.array(self._code, np.int64).reshape(-1, WIDTH),
            np.concatenate([[self.size, len(self.x), *ends], *self._table], dtype=np.int64),
            self._matrices,
        ]

    def values(self, arrays: Sequence[Slots]) -> list[Array]:
        """Run the tape so far at x = 0, and return these arrays."""
        lowest = self._lowest
        everything = np.arange(self._lowest, self.size)
        memory = run_tape(np.zeros(len(self.x)), *self.finish(everything, everything[:0]))[0]
        return [memory[x - lowest] for x in arrays]


def _shortcut(operation: type, a: Slots, b: Slots | None = None, *_: Slots) -> Slots:
    """Return the slots of the results that need no instruction, and `_PENDING` for the others."""
    match operation:
        case ps.Add:
            return np.where(a == ZERO, b, np.where(b == ZERO, a, _PENDING))  # type: ignore[arg-type]
        case ps.Sub:
            return np.where(b == ZERO, a, _PENDING)
        case ps.Mul:
            kept = np.where(a == ONE, b, np.where(b == ONE, a, _PENDING))  # type: ignore[arg-type]
            return np.where((a == ZERO) | (b == ZERO), ZERO, kept)
        case ps.TrueDiv:
            return np.where((a == ZERO) | (b == ONE), a, _PENDING)
        case ps.Neg | ps.Sqr:
            return np.where(a == ZERO, a, _PENDING)
    return np.full(a.shape, _PENDING)
