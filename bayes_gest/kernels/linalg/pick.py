"""Rearrange a matrix by a table of places, and the adjoint.

PyTensor's joins, reshapes and indexing do the same, but each takes about a second to compile.
"""

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Places, kernel


@kernel
def pick(source: Matrix, places: Places) -> Matrix:
    """Return the entries at these flat places, and 0 for a place outside the source."""
    flat = source.ravel()
    result = np.zeros(places.shape)
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            if 0 <= places[i, j] < len(flat):
                result[i, j] = flat[places[i, j]]
    return result


@kernel
def pick_adjoint(picked_bar: Matrix, source: Matrix, places: Places) -> Matrix:
    """Return the gradient for the source."""
    source_bar = np.zeros(source.shape)
    flat = source_bar.ravel()
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            if 0 <= places[i, j] < len(flat):
                flat[places[i, j]] += picked_bar[i, j]
    return source_bar
