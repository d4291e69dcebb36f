"""Lets one definition of a model run on NumPy arrays and on PyTensor variables.

Terms and transforms are written against ``xp = namespace(...)``. The sampler gets a graph from
them; likelihoods, smoothers and forecasts get numbers, with nothing to compile.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

type Tensor = Any
"""A NumPy array, a number or a PyTensor variable."""

type Array = NDArray[Any]

type Rng = np.random.Generator

type Values = Mapping[str, Tensor]
"""One value of every parameter, by name."""

type Draws = Mapping[str, Array]
"""Many values of every parameter, and of any latent array, along a leading axis."""

type Hold = Callable[[str, Array], Tensor]
"""Takes a name (or "") and data, and returns what a graph should read in their place.

Data that are held, not built in as constants, let a new series reuse compiled code.
"""

_NUMERIC = frozenset({np.ndarray, np.float64, float, int, bool})

MANY = 8
"""From so many coefficients, a graph holds them as one array."""

LARGE_MATRIX = 1024
"""From so many entries, a product with a matrix is one operation and not one for each entry."""

_SPARSE_SHARE = 0.05
"""A column with a smaller share of entries that are not 0 is quicker to take by those alone."""
_FEWEST_SPARSE = 32

INTERPRETED = Mode(linker="py", optimizer=None)
"""Runs a graph through NumPy. For a few thousand calls that beats waiting for a compiler."""


def keep(name: str, data: Array) -> Array:
    """Hold nothing: use the data as they are."""
    return data


def interpret(inputs: Sequence[Tensor], outputs: Tensor) -> Callable[..., Any]:
    """Make a function of a graph, with nothing to compile."""
    return pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")


def evaluate(value: Tensor) -> Array:
    """Return the value of a graph that has no inputs."""
    with np.errstate(all="ignore"):
        return np.asarray(interpret([], value)() if is_symbolic(value) else value)


def is_symbolic(*values: Tensor) -> bool:
    """Tell whether any value is a PyTensor variable."""
    for value in values:  # noqa: SIM110 (this runs for every draw, and a generator is slower)
        if type(value) not in _NUMERIC and isinstance(value, Variable):
            return True
    return False


def namespace(*values: Tensor) -> ModuleType:
    """Return ``pytensor.tensor`` if any value is symbolic, and ``numpy`` otherwise."""
    return pt if is_symbolic(*values) else np


def unstack_last(stacked: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
    """Name the entries along a last axis."""
    return {name: stacked[..., j] for j, name in enumerate(names)}


def stack_last(values: Sequence[Tensor]) -> Tensor:
    """Lay values along a last axis. Many that `unstack_last` took from one graph stay together."""
    if not is_symbolic(*values):
        stacked = np.array(values)
        return stacked if stacked.ndim == 1 else np.moveaxis(stacked, 0, -1)
    origins = [_origin(value) for value in values]
    counts = Counter(source for source, _ in origins)
    sources = [source for source, count in counts.items() if source and count >= MANY]
    if not sources:
        return pt.stack(values, axis=-1)
    parts = []
    order = []
    for source in sources:
        whole, leading = source
        members = [j for j, origin in enumerate(origins) if origin[0] == source]
        parts.append(_take_last(whole[leading], [origins[j][1] for j in members]))
        order += members
    if loose := sorted(set(range(len(values))).difference(order)):
        parts.append(pt.stack([values[j] for j in loose], axis=-1))
    return _take_last(pt.concatenate(parts, axis=-1), np.argsort(order + loose).tolist())


def _take_last(graph: Tensor, places: list[int]) -> Tensor:
    first = places[0]
    if places == list(range(first, first + len(places))):
        taken = graph[..., first : first + len(places)]
    else:
        taken = graph[..., np.array(places)]
    return pt.specify_shape(taken, (*taken.type.shape[:-1], len(places)))


def _origin(value: Tensor) -> tuple[tuple[Tensor, tuple[int, ...]] | None, int]:
    """Recognise ``whole[..., j]`` or ``whole[..., j][r]``. Returns (whole, () or (r,)), and j."""
    node = getattr(value, "owner", None)
    if node is None or not isinstance(node.op, Subtensor):
        return None, 0
    whole = node.inputs[0]
    *before, last = indices_from_subtensor(node.inputs[1:], node.op.idx_list)
    if not isinstance(last, Constant) or last.data < 0 or any(x != slice(None) for x in before):
        return None, 0
    source, j = (None, 0) if before else _origin(whole)
    if source:
        return (source[0], (*source[1], int(last.data))), j
    return ((whole, ()), int(last.data)) if len(before) == whole.ndim - 1 else (None, 0)


def block_diagonal(blocks: Sequence[Tensor], shapes: Sequence[tuple[int, int]]) -> Tensor:
    """Lay matrices of the given shapes along a diagonal. Arrays may have an axis of draws."""
    if len(blocks) == 1:
        return blocks[0]
    draws = max((block.shape[:-2] for block in blocks if not is_symbolic(block)), default=())
    result = np.zeros((*draws, sum(rows for rows, _ in shapes), sum(width for _, width in shapes)))
    symbolic = []
    top = left = 0
    for block, (rows, columns) in zip(blocks, shapes, strict=True):
        place = (slice(top, top + rows), slice(left, left + columns))
        if not is_symbolic(block):
            result[..., *place] = block
        elif (rows, columns) == result.shape:
            return block
        elif rows and columns:
            symbolic.append((place, block))
        top = top + rows
        left = left + columns
    for place, block in symbolic:
        result = pt.as_tensor(result)[place].set(block)
    return result


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply a matrix by a small matrix or vector.

    A graph gets a fused loop: BLAS calls compile slowly and gain nothing at these sizes.
    """
    if not is_symbolic(left, right):
        return left @ right
    left = pt.as_tensor(left)
    right = pt.as_tensor(right)
    if right.ndim == 1:
        return (left * right).sum(axis=-1)
    return (left[:, :, None] * right[None]).sum(axis=1)


def linear_map(matrix: Array, vectors: Tensor, hold: Hold = keep, name: str = "") -> Tensor:
    """Multiply each of some vectors (..., k) by a matrix of data (m, k), held under ``name``."""
    held = hold(name, matrix)
    if not is_symbolic(held, vectors):
        return vectors @ held.T
    vectors = pt.as_tensor(vectors)
    if matrix.size < LARGE_MATRIX:  # a fused loop compiles faster than a call to BLAS
        return (vectors[..., None, :] * held).sum(axis=-1)
    if vectors.ndim == 1:
        return pt.specify_shape(pt.dot(held, vectors), (len(matrix),))
    products = pt.dot(held, vectors.reshape((-1, vectors.shape[-1])).T).T
    return products.reshape((*tuple(vectors.shape)[:-1], len(matrix)))


def design_product(matrix: Array, coefficients: Tensor, hold: Hold) -> Tensor:
    """Return the graph of ``matrix @ coefficients``. Rare indicators cost only their own rows."""
    is_sparse = np.count_nonzero(matrix, axis=0) < _SPARSE_SHARE * len(matrix)
    if is_sparse.sum() < _FEWEST_SPARSE:
        return pt.dot(hold("", matrix), coefficients)
    dense = np.flatnonzero(~is_sparse)
    total = pt.as_tensor(hold("", np.zeros(len(matrix))))
    if len(dense):
        total = pt.dot(hold("", matrix[:, dense]), coefficients[hold("", dense)])
    rows, columns = np.nonzero(matrix * is_sparse)
    entries = hold("", matrix[rows, columns]) * coefficients[hold("", columns)]
    return total[hold("", rows)].inc(entries)
