"""Record the arithmetic of one step of a recursion, and derive the steps of its adjoint.

A step is written in NumPy, on numbers or on arrays of objects. Known numbers are floats, and the
others are `Traced`. Products with 0 and 1 leave no trace, so a sparse matrix costs only its
non-zero entries.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Objects = NDArray[np.object_]

_CHEAP = ("add", "multiply", "abs", "less", "at_most", "select")
"""The operations that an adjoint repeats, where it has their operands, and need not save."""
_MOST_FACTORED = 2
"""With more additions to a history, a sweep for each would cost more than the waiting does."""


class Traced:
    """The result of an operation on others; or a "load" or a "number".

    The operands of the last two are plain: a group and a place in it, and a float. A comparison
    gives 1 or 0.
    """

    def __init__(self, operation: str, *operands: Any) -> None:
        self.operation = operation
        self.operands = operands

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.add(np.asarray(self), other)
        return self if other == 0 else Traced("add", self, _traced(other))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.multiply(np.asarray(self), other)
        if other == 0:
            return 0.0
        return self if other == 1 else Traced("multiply", self, _traced(other))

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return Traced("invert", self) * other

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, Traced):
            return _real_power(self, exponent)
        if exponent < 0:
            return 1.0 / self**-exponent
        if exponent == 0.5:
            return self.sqrt()
        if exponent == 0:
            return 1.0
        if exponent != int(exponent):
            return _real_power(self, exponent)
        half = self ** (exponent // 2)
        return half * half * (self if exponent % 2 else 1.0)

    def __rpow__(self, base: Any) -> Any:
        return np.exp(self * np.log(base))

    def __abs__(self) -> "Traced":
        return Traced("abs", self)

    def __lt__(self, other: Any) -> "Traced":
        return Traced("less", self, _traced(other))

    def __le__(self, other: Any) -> "Traced":
        return Traced("at_most", self, _traced(other))

    def __gt__(self, other: Any) -> "Traced":
        return Traced("less", _traced(other), self)

    def __ge__(self, other: Any) -> "Traced":
        return Traced("at_most", _traced(other), self)

    def __bool__(self) -> bool:
        raise TypeError("A step is traced once for all values, so use `np.where` in place of `if`.")

    def sqrt(self) -> "Traced":
        """Return the square root."""
        return Traced("sqrt", self)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **named: Any) -> Any:
        form = _FUNCTIONS.get(function.__name__)
        if form is None or method != "__call__" or named:
            raise _unknown(function.__name__)
        # In arrays of objects, the operands no longer send NumPy back here.
        boxed = [np.asarray(x if isinstance(x, Traced) else _plain(x), object) for x in operands]
        return np.frompyfunc(form, len(operands), 1)(*boxed)

    def __array_function__(self, function: Any, _: Any, operands: Any, named: Any) -> Any:
        if function is not np.where:
            raise _unknown(function.__name__)
        return select(*operands)

    __radd__ = __add__
    __rmul__ = __mul__


def _plain(x: Any) -> Any:
    return x.item() if isinstance(x, np.generic) else x


def _traced(x: Any) -> Traced:
    return x if isinstance(x, Traced) else Traced("number", float(x))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose one of two numbers. Both are computed, and both need finite derivatives."""
    if not isinstance(condition, Traced):
        return if_true if condition else if_false
    if if_true is if_false or if_true == if_false:
        return if_true
    return Traced("select", condition, _traced(if_true), _traced(if_false))


def _real_power(base: Traced, exponent: Any) -> Any:
    """Return base^exponent. At a base of 0 the result and its derivatives are 0."""
    is_zero = abs(base) <= 0.0
    logarithm = np.log(select(is_zero, 1.0, base))
    return select(is_zero, 0.0, np.exp(exponent * logarithm))


def _primitive(name: str) -> Callable[[Traced], Traced]:
    return lambda x: Traced(name, x)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in ("exp", "expm1", "log", "log1p", "sqrt")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "absolute": abs,
    "square": lambda x: x * x,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "maximum": lambda a, b: select(a < b, b, a),
    "minimum": lambda a, b: select(a > b, b, a),
}
"""NumPy's functions that take traced numbers."""


def _unknown(name: str) -> TypeError:
    return TypeError(f"A step cannot use `{name}`. It has {', '.join(_FUNCTIONS)} and where.")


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
    backwards: bool = False
    data_count: int = 0
    """So many of the first series are data, which have no gradient."""
    has_history: bool = False
    """Whether the last groups are no series, but entries of one array that all the steps share.

    Each step has its own list of the places that it loads, and of those that it adds to. So it can
    read at any lag for the same cost, and its adjoint is a loop with the two lists exchanged.
    """

    @property
    def series_widths(self) -> tuple[int, ...]:
        """The width of each series that is loaded."""
        return self.widths[2 : len(self.widths) - self.has_history]

    @property
    def series_stores(self) -> tuple[tuple[int, ...], ...]:
        """The stores that make series."""
        return self.stores[1 : len(self.stores) - self.has_history]


def loads(group: int, width: int) -> Objects:
    """Return the numbers of a group, for a step to compute with."""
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


def record(results: Sequence[Iterable[Any]], widths: Sequence[int], **options: Any) -> TracedLoop:
    """List the instructions that give some groups of results, from `loads` of these widths."""
    groups = [[_traced(x) for x in group] for group in results]
    order = _ordered(x for group in groups for x in group)
    instructions = tuple(
        (x.operation, *(order[o] if isinstance(o, Traced) else o for o in x.operands))
        for x in order
    )
    stores = tuple(tuple(order[x] for x in group) for group in groups)
    return TracedLoop(instructions, tuple(widths), stores, **options)


def trace(
    step: Callable[..., Sequence[Iterable[Any]]], widths: Sequence[int], *, backwards: bool = False
) -> TracedLoop:
    """Record ``step(carried, constants, *rows)``, which returns ``carried, *rows``."""
    return record(step(*map(loads, range(len(widths)), widths)), widths, backwards=backwards)


def invariants(loop: TracedLoop) -> set[int]:
    """Return the instructions whose result is the same at every step."""
    found = set[int]()
    for index, (operation, *operands) in enumerate(loop.instructions):
        if operation == "load":
            is_invariant = operands[0] == 1
        else:
            is_invariant = operation == "number" or found.issuperset(operands)
        if is_invariant:
            found.add(index)
    return found


def differentiate(loop: TracedLoop) -> tuple[TracedLoop, TracedLoop]:
    """Return the loop with a last series of what its adjoint needs, and that adjoint.

    The adjoint runs the other way. It carries the cotangent of the carried numbers, followed by
    the constants' gradient so far. It loads the same constants and series, then the saved series,
    then the cotangent of each stored series. It stores the gradient of each loaded series that is
    not data. Its history is the cotangent of the loop's.
    """
    widths = loop.widths
    saved_group = 2 + len(loop.series_widths)
    stored_widths = [len(group) for group in loop.stores[1:]]
    carried = loads(0, widths[0] + widths[1])
    given = [carried, *(loads(i, width) for i, width in enumerate(stored_widths, saved_group + 1))]
    values: list[Any] = [x[1] if x[0] == "number" else Traced("value") for x in loop.instructions]
    if loop.has_history and len(given[-1]) <= _MOST_FACTORED:
        gradients = _sweep_factored(loop, values, given)
    else:
        gradients = _sweep(loop, values, given)
    gradients[1] += carried[widths[0] :]
    results: list[Any] = [[*gradients[0], *gradients[1]], *gradients[2 + loop.data_count :]]
    saved = _supply(loop, values, results, saved_group)
    stores = list(loop.stores)
    stores.insert(1 + len(loop.series_stores), saved)
    adjoint_widths = [len(carried), widths[1], *loop.series_widths, len(saved), *stored_widths]
    return (
        loop._replace(stores=tuple(stores)),
        record(results, adjoint_widths, backwards=not loop.backwards, has_history=loop.has_history),
    )


def _sweep(loop: TracedLoop, values: list[Any], given: Sequence[Any]) -> list[Objects]:
    """Pull the cotangent of each stored group back to each loaded group."""
    bars: list[Any] = [0.0] * len(values)
    for group, cotangents in zip(loop.stores, given, strict=True):
        for index, cotangent in zip(group, cotangents, strict=False):
            bars[index] += cotangent
    gradients = [np.zeros(width, object) for width in loop.widths]
    for index, (operation, *operands) in reversed(list(enumerate(loop.instructions))):
        if operation == "load":
            gradients[operands[0]][operands[1]] += bars[index]
        elif operation != "number":
            shares = _pull(operation, bars[index], values[index], *(values[i] for i in operands))
            for operand, share in zip(operands, shares, strict=True):
                bars[operand] += share
    return gradients


def _sweep_factored(loop: TracedLoop, values: list[Any], given: Sequence[Any]) -> list[Objects]:
    """Do as `_sweep`, but multiply by the history's cotangents last.

    They are all that a step waits for from the step before. The rest of its arithmetic, which
    takes a sweep for each of them, can overlap with its neighbours'.
    """
    *others, waited_for = given
    gradients = _sweep(loop, values, [*others, []])
    for cotangent, unit in zip(waited_for, np.eye(len(waited_for)).tolist(), strict=True):
        slopes = _sweep(loop, values, [*([] for _ in others), unit])
        for gradient, slope in zip(gradients, slopes, strict=True):
            gradient += slope * cotangent
    return gradients


def _pull(operation: str, bar: Any, result: Any, *operands: Any) -> Sequence[Any]:
    """Return what an operation adds to its operands' cotangents, given its result's."""
    first = operands[0]
    match operation:
        case "add":
            return bar, bar
        case "multiply":
            return bar * operands[1], bar * first
        case "invert":
            return (bar * -(result * result),)
        case "sqrt":
            return (bar * (0.5 / result),)
        case "exp":
            return (bar * result,)
        case "expm1":
            return (bar * (result + 1.0),)
        case "log":
            return (bar / first,)
        case "log1p":
            return (bar / (first + 1.0),)
        case "abs":
            return (select(first < 0.0, -bar, bar),)
        case "select":
            return 0.0, select(first, bar, 0.0), select(first, 0.0, bar)
        case _:  # a comparison
            return 0.0, 0.0


def _supply(loop: TracedLoop, values: list[Any], results: Any, group: int) -> tuple[int, ...]:
    """Say how the adjoint gets each forward value that it uses. Returns those it must load."""
    needed = _ordered(_traced(x) for result in results for x in result)
    unchanging = invariants(loop)
    known = set[int]()
    saved = list[int]()
    for index, (operation, *operands) in enumerate(loop.instructions):
        value = values[index]
        if operation == "number":
            pass
        elif operation == "load" and 0 < operands[0] < group:
            value.operation = operation
            value.operands = tuple(operands)
        elif index in unchanging or (operation in _CHEAP and known.issuperset(operands)):
            value.operation = operation
            value.operands = tuple(_traced(values[i]) for i in operands)
        elif value in needed:
            value.operation = "load"
            value.operands = (group, len(saved))
            saved.append(index)
        else:
            continue
        known.add(index)
    return tuple(saved)
