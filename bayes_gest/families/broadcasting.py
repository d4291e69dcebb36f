"""Work on arrays at their own shapes, and broadcast only the result."""

from typing import Any

import numpy as np

from bayes_gest.families.definition import Shape


def squeezed(array: np.ndarray) -> Any:
    """Undo broadcasting, so that a constant parameter's special functions are computed once."""
    if 0 not in array.strides or not array.size:
        return array[()]
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def sliced(array: Any, axis: int, part: slice) -> Any:
    """Slice along an axis counted from the end, unless the array broadcasts along it."""
    if np.ndim(array) < -axis or array.shape[axis] == 1:
        return array
    return array[(..., part, *[slice(None)] * (-axis - 1))]


def filled(value: Any, shape: Shape) -> Any:
    """Return floats of at least this shape; a single one as a scalar."""
    value = np.asarray(value, dtype=float)
    if value.shape != shape:
        value = np.broadcast_to(value, np.broadcast_shapes(value.shape, shape)).copy()
    return value[()]
