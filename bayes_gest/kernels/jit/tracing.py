"""Record the arithmetic of one step of a recursion, and derive the steps of its adjoint.

A step is written on NumPy arrays of objects, in which known numbers are floats and the others are
`Traced`. Products with 0 and 1 leave no trace, so a sparse matrix costs only its non-zero entries.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Objects = NDArray[np.object_]


class Traced:
    """The result of an operation: "add", "multiply", "invert" or "root"; or a "load" or "number".

    The operands of the last two are plain: a group and a place in it, and a float.
    """

    def __init__(self, operation: str, *operands: Any) -> None:
        self.operation = operation
        self.operands = operands

    def __add__(self, other: "Traced | float") -> "Traced":
        return self if other == 0 else Traced("add", self, _traced(other))

    def __mul__(self, other: "Traced | float") -> "Traced | float":
        if other == 0:
            return 0.0
        return self if other == 1 else Traced("multiply", self, _traced(other))

    def __sub__(self, other: "Traced | float") -> "Traced":
        return self + other * -1.0

    def __rsub__(self, other: float) -> "Traced | float":
        return self * -1.0 + other

    def __rtruediv__(self, other: float) -> "Traced | float":
        return Traced("invert", self) * other

    def sqrt(self) -> "Traced":
        """Return the square root. NumPy calls this."""
        return Traced("root", self)

    __radd__ = __add__
    __rmul__ = __mul__


def _traced(x: Traced | float) -> Traced:
    return x if isinstance(x, Traced) else Traced("number", float(x))


class TracedLoop(NamedTuple):
    """The instructions of one step, each an operation and its operands, which are earlier ones.

    A step loads from groups of numbers: what the last step carried, constants, and then a row of
    each of some series. It stores groups too: what it carries on, and then rows of new series.
    """

    instructions: tuple[tuple[Any, ...], ...]
    widths: tuple[int, ...]
    """The size of each group that is loaded."""
    stores: tuple[tuple[int, ...], ...]
    """For each group that is stored, the instructions that give its numbers."""
    backwards: bool


def _loads(group: int, width: int) -> Objects:
    return np.array([Traced("load", group, place) for place in range(width)], object)


def _ordered(results: Iterable[Traced]) -> dict[Traced, int]:
    """Number what the results need, each just before its first use, to keep few live at once."""
    order: dict[Traced, int] = {}
    waiting = list(results)[::-1]
    while waiting:
        last = waiting[-1]
        if needed := [x for x in last.operands if isinstance(x, Traced) and x not in order]:
            waiting += needed[::-1]
        else:
            order.setdefault(waiting.pop(), len(order))
    return order


def _record(results: Sequence[Iterable[Any]], widths: Sequence[int], backwards: bool) -> TracedLoop:
    groups = [[_traced(x) for x in group] for group in results]
    order = _ordered(x for group in groups for x in group)
    instructions = tuple(
        (x.operation, *(order[o] if isinstance(o, Traced) else o for o in x.operands))
        for x in order
    )
    stores = tuple(tuple(order[x] for x in group) for group in groups)
    return TracedLoop(instructions, tuple(widths), stores, backwards)


def trace(
    step: Callable[..., Sequence[Iterable[Any]]], widths: Sequence[int], *, backwards: bool = False
) -> TracedLoop:
    """Record ``step(carried, constants, *rows)``, which returns ``carried, *rows``."""
    return _record(step(*map(_loads, range(len(widths)), widths)), widths, backwards)


def differentiate(recursion: TracedLoop) -> tuple[TracedLoop, TracedLoop]:
    """Return the recursion with a last series of what its adjoint needs, and that adjoint.

    The adjoint runs the other way. It carries the cotangent of the carried numbers, followed by
    the constants' gradient so far. It loads the same constants and series, then the saved series,
    then the cotangent of each stored series. It stores the gradient of each loaded series.
    """
    instructions, widths, stores, backwards = recursion
    saved_group = len(widths)
    stored_widths = [len(group) for group in stores]
    carried = _loads(0, widths[0] + widths[1])
    given = [
        carried,
        *(_loads(saved_group + i, stored_widths[i]) for i in range(1, len(stored_widths))),
    ]
    values: list[Any] = [x[1] if x[0] == "number" else Traced("value") for x in instructions]
    bars: list[Any] = [0.0] * len(values)
    for group, cotangents in zip(stores, given, strict=True):
        for index, cotangent in zip(group, cotangents, strict=False):
            bars[index] += cotangent
    gradients = [np.zeros(width, object) for width in widths]
    gradients[1] += carried[widths[0] :]
    for index, (operation, *operands) in reversed(list(enumerate(instructions))):
        if operation == "load":
            gradients[operands[0]][operands[1]] += bars[index]
        elif operation != "number":
            slopes = _slopes(operation, values[index], *(values[i] for i in operands))
            for operand, slope in zip(operands, slopes, strict=True):
                bars[operand] += bars[index] * slope
    results: list[Any] = [[*gradients[0], *gradients[1]], *gradients[2:]]
    saved = _supply(instructions, values, results, saved_group)
    adjoint_widths = [len(carried), *widths[1:], len(saved), *stored_widths[1:]]
    return (
        recursion._replace(stores=(*stores, saved)),
        _record(results, adjoint_widths, not backwards),
    )


def _slopes(operation: str, result: Any, *operands: Any) -> Sequence[Any]:
    match operation:
        case "add":
            return 1.0, 1.0
        case "multiply":
            return operands[::-1]
        case "invert":
            return (result * result * -1.0,)
        case _:
            return (0.5 / result,)


def _supply(
    instructions: Sequence[tuple[Any, ...]], values: list[Any], results: Any, group: int
) -> tuple[int, ...]:
    """Say how the adjoint gets each forward value that it uses. Returns those it must load."""
    needed = _ordered(_traced(x) for result in results for x in result)
    known = set[int]()
    saved = list[int]()
    for index, ((operation, *operands), value) in enumerate(zip(instructions, values, strict=True)):
        if operation == "load" and operands[0] > 0:
            value.operation = operation
            value.operands = tuple(operands)
        elif operation in ("add", "multiply") and known.issuperset(operands):
            value.operation = operation
            value.operands = tuple(_traced(values[i]) for i in operands)
        elif operation != "number":
            if value not in needed:
                continue
            value.operation = "load"
            value.operands = (group, len(saved))
            saved.append(index)
        known.add(index)
    return tuple(saved)
