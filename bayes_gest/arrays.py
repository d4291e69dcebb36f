"""Lets one definition of a model run on NumPy arrays and on PyTensor variables.

Terms and transforms are written against ``xp = namespace(...)``. The sampler gets a graph from
them; likelihoods, smoothers and forecasts get numbers, with nothing to compile.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

type Tensor = Any
"""A NumPy array, a number or a PyTensor variable."""


def is_symbolic(*values: Tensor) -> bool:
    """Tell whether any value is a PyTensor variable."""
    return any(isinstance(value, Variable) for value in values)


def namespace(*values: Tensor) -> ModuleType:
    """Return ``pytensor.tensor`` if any value is symbolic, and ``numpy`` otherwise."""
    return pt if is_symbolic(*values) else np


def shape_of(block: Tensor) -> tuple[int, ...]:
    """Return the shape of an array, or of a variable whose shape is in its type."""
    return tuple(block.type.shape if is_symbolic(block) else np.shape(block))


def block_diagonal(blocks: Sequence[Tensor], shapes: Sequence[tuple[int, int]]) -> Tensor:
    """Lay matrices of the given shapes along a diagonal. Constant blocks stay constant."""
    result = np.zeros((sum(rows for rows, _ in shapes), sum(columns for _, columns in shapes)))
    symbolic = []
    top = left = 0
    for block, (rows, columns) in zip(blocks, shapes, strict=True):
        place = (slice(top, top + rows), slice(left, left + columns))
        if not is_symbolic(block):
            result[place] = block
        elif (rows, columns) == result.shape:
            return block
        elif rows and columns:
            symbolic.append((place, block))
        top, left = top + rows, left + columns
    for place, block in symbolic:
        result = pt.as_tensor(result)[place].set(block)
    return result


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply a matrix by a small matrix or vector.

    A graph gets a fused loop: BLAS calls compile slowly and gain nothing at these sizes.
    """
    if not is_symbolic(left, right):
        return left @ right
    left, right = pt.as_tensor(left), pt.as_tensor(right)
    if right.ndim == 1:
        return (left * right).sum(axis=-1)
    return (left[:, :, None] * right[None]).sum(axis=1)
