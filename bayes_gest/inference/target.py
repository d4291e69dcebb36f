"""A log-density and its gradient in machine code: on a tape, or else compiled by Numba.

Every array that came from the data is an input of the graph, and whatever depends on the data alone
is computed beforehand. Another series then needs no new rewriting or compilation.
"""

import inspect
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from cachetools import LRUCache
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from bayes_gest.arrays import Array, Draws, Hold, Tensor, interpret
from bayes_gest.compiler.interpreter import run_tape
from bayes_gest.compiler.mode import compiling_mode
from bayes_gest.compiler.recording import NotRecordableError, TapeRecording, simplified
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.jit.linking import address_of


class Compiled(NamedTuple):
    """A function of (x, *data) that returns a value and its gradient."""

    function: Any
    signature: Any
    address: int


_COMPILED: LRUCache[Hashable, Compiled] = LRUCache(maxsize=64)
_DERIVED: LRUCache[Hashable, tuple[Sequence[Tensor], list[Tensor]]] = LRUCache(maxsize=64)
_VERIFIED: LRUCache[Hashable, bool] = LRUCache(maxsize=256)
_LOCK = threading.Lock()


class ByProduct(NamedTuple):
    """A vector that a density computes on its way, and that a fit will keep for each draw."""

    graph: Tensor
    size: int
    complete: Callable[[Draws, Array], Array]
    """Given some draws and the graph's values (S, size), does what no graph can."""


class Holder:
    """The `Hold` of a `Target`. A density may also leave its ``by_products`` here."""

    def __init__(self) -> None:
        self.held: dict[Tensor, Array] = {}
        self.named: dict[str, Tensor] = {}
        self.by_products: dict[str, ByProduct] = {}

    def __call__(self, name: str, data: Array) -> Tensor:
        variable = self.named[name] = _placeholder(data)
        self.held[variable] = np.asarray(data)
        return variable


class Target:
    """``log_density(x, hold)``, a scalar graph of ``size`` numbers, to be called or sampled.

    Without a ``gradient`` the graph may be a vector, and only `values` can be called.
    """

    def __init__(
        self, log_density: Callable[[Tensor, Hold], Tensor], size: int, *, gradient: bool = True
    ) -> None:
        self._gradient = gradient
        hold = Holder()
        x = pt.dvector("x")
        results = [log_density(x, hold)]
        self._held = hold.held
        self._named = hold.named
        self.by_products = hold.by_products
        if self.by_products:
            results.append(pt.concatenate([item.graph for item in self.by_products.values()]))
        prepared = _data_only(results, x, list(self._held))
        self._prepare = interpret(list(self._held), prepared)
        self._stated = [x, *prepared], results
        self._size = size
        self._structure = gradient, _structure([x, *prepared], *results)
        self._recording: TapeRecording | None = None
        self._may_record = True
        self.update({})

    @cached_property
    def _graphs(self) -> tuple[list[Tensor], list[Tensor]]:
        """The inputs, and the density and any by-products as functions of those alone."""
        (x, *prepared), results = self._stated
        inputs = [x, *(variable.type() for variable in prepared)]
        replacements = dict(zip(prepared, inputs[1:], strict=True))
        return inputs, graph_replace(results, replacements, strict=False)

    @property
    def _graph(self) -> tuple[list[Tensor], Tensor]:
        inputs, (cost, *_) = self._graphs
        return inputs, cost

    def update(self, data: Mapping[str, Array]) -> None:
        """Replace the arrays that were held under these names."""
        self._held.update({self._named[name]: value for name, value in data.items()})
        with np.errstate(all="ignore"):
            self._data = [np.array(a, order="C") for a in self._prepare(*self._held.values())]
        if self._may_record and not (self._recording and self._recording.replace(self._data)):
            try:
                inputs, outputs = self._derived()
                self._recording = TapeRecording(inputs, outputs[:2], self._size, self._data)
                self.compiled = _entry(run_tape.compiled)
            except NotRecordableError:
                self._recording = None
                self._may_record = False
                self.compiled = compile_once(*self._graph, gradient=self._gradient)
        self.arguments = self._recording.arguments if self._recording else self._data

    def _derived(self) -> tuple[Sequence[Tensor], list[Tensor]]:
        """Return the inputs, the two outputs and any by-products, of this graph or one like it."""
        with _LOCK:
            if self._structure not in _DERIVED:
                outputs = _outputs(*self._graph, self._gradient)
                outputs = simplified([outputs[0], outputs[-1], *self._graphs[1][1:]])
                _DERIVED[self._structure] = self._graph[0], outputs
            return _DERIVED[self._structure]

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.compiled.function(np.array(x, float), *self.arguments)
        return value.item(), gradient

    def values(self, x: Array) -> Array:
        """Return the graph's value at a vector of floats."""
        return np.asarray(self.compiled.function(x, *self.arguments)[0])

    def by_products_at(self, points: Array) -> dict[str, Array] | None:
        """Return the by-products' graphs (S, size) at some points, if a tape can run them."""
        if not (self._recording and self.by_products):
            return None
        inputs, (_, _, joined) = self._derived()
        try:
            recording = TapeRecording(inputs, [joined, joined[:0]], self._size, self._data)
        except NotRecordableError:
            return None
        ends = np.cumsum([item.size for item in self.by_products.values()])
        rows = np.empty((len(points), ends[-1]))
        for row, point in zip(rows, points, strict=True):
            row[:] = self.compiled.function(point, *recording.arguments)[0]
        return dict(zip(self.by_products, np.split(rows, ends[:-1], axis=1), strict=True))

    @np.errstate(all="ignore")
    def verify(self, x: Array) -> None:
        """Check the compiled code against the graph run through NumPy, once for each structure."""
        key = (self._structure, self.compiled.address)
        if key in _VERIFIED:
            return
        found = self(x)[0]
        wanted = float(interpret(*self._graph)(x, *self._data))
        if abs(found - wanted) > 1e-2 + 1e-6 * abs(wanted):
            raise NumericalError(
                f"The compiled log-density is {found:.6g} where it should be {wanted:.6g}. That is "
                'a fault in the compiler: please report it. method="laplace" compiles nothing.'
            )
        _VERIFIED[key] = True


def _placeholder(data: Array) -> Tensor:
    """Return a variable for any array like this one. Only its axes of length 1 are known."""
    shape = [1 if length == 1 else None for length in np.shape(data)]
    return pt.tensor(dtype=np.asarray(data).dtype.name, shape=shape)


def _data_only(results: Sequence[Tensor], x: Tensor, held: Sequence[Tensor]) -> list[Tensor]:
    """Find the last variables that depend on held data but not on x."""
    varying = {x}
    data_only = set(held)
    found = {}
    for node in toposort(results):
        if data_only.isdisjoint(node.inputs) and varying.isdisjoint(node.inputs):
            continue
        if varying.isdisjoint(node.inputs) and all(
            isinstance(output.type, pt.TensorType) for output in node.outputs
        ):
            data_only.update(node.outputs)
        else:
            varying.update(node.outputs)
            found.update(dict.fromkeys(item for item in node.inputs if item in data_only))
    return list(found)


def _structure(inputs: Sequence[Tensor], *results: Tensor) -> Hashable:
    """Describe a graph so that equal descriptions compute the same function."""
    labels: dict[Tensor, Hashable] = {item: (i, item.type) for i, item in enumerate(inputs)}
    steps = []
    for node in toposort(results, blockers=inputs):
        arguments = [a.signature() if isinstance(a, Constant) else labels[a] for a in node.inputs]
        steps.append((node.op, *arguments))
        labels.update({output: (len(steps), i, None) for i, output in enumerate(node.outputs)})
    return (*(labels[item] for item in inputs), *steps)


def compile_once(inputs: Sequence[Tensor], cost: Tensor, *, gradient: bool = True) -> Compiled:
    """Compile a graph, and its gradient in the first input, unless an equal one is cached."""
    with _LOCK:
        key = gradient, _structure(inputs, cost)
        if key not in _COMPILED:
            _COMPILED[key] = _compile(inputs, cost, gradient)
        return _COMPILED[key]


def _outputs(inputs: Sequence[Tensor], cost: Tensor, gradient: bool) -> list[Tensor]:
    cost = rewrite_pregrad(cost)
    return [cost, pt.grad(cost, inputs[0])] if gradient else [cost]


def _compile(inputs: Sequence[Tensor], cost: Tensor, gradient: bool) -> Compiled:
    outputs = _outputs(inputs, cost, gradient)
    mode = compiling_mode()
    function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore").vm.jit_fn
    kinds = [numba.types.Array(numba.from_dtype(np.dtype(i.dtype)), i.ndim, "C") for i in inputs]
    # A graph that PyTensor can cache takes *args. In machine code a tuple is its elements.
    starred = inspect.getfullargspec(function.py_func).varargs is not None
    function.compile((numba.types.Tuple(kinds),) if starred else tuple(kinds))
    function.disable_compile()
    return _entry(function, kinds)


def _entry(function: Any, kinds: Sequence[Any] = ()) -> Compiled:
    (signature,) = function.nopython_signatures
    flat = signature.return_type(*kinds) if kinds else signature
    return Compiled(function, flat, address_of(function, signature.args))
