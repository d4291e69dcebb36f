"""Refuse fixed effects whose coefficients the data cannot tell apart."""

import bisect
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bayes_gest.errors import DataError

# With columns of length 1, a smaller singular value is rounding error.
_SINGULAR = 1e-12
# The least weight in a null vector at which a column counts as part of the dependence.
_INVOLVED = 1e-10


def redundant_columns(
    matrix: NDArray[np.float64], candidates: NDArray[np.bool_], *, has_level: bool
) -> NDArray[np.bool_]:
    """Mark the candidates that lie in the span of the other columns and earlier candidates."""
    redundant = np.zeros_like(candidates)
    if not candidates.any():
        return redundant
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    others = np.column_stack([np.ones((len(matrix), int(has_level))), scaled[:, ~candidates]])
    basis = np.linalg.qr(others).Q
    for column in np.flatnonzero(candidates):
        residual = scaled[:, column]
        for _ in range(2):  # Gram-Schmidt twice: the second pass removes rounding error.
            residual = residual - basis @ (basis.T @ residual)
        length = np.linalg.norm(residual)
        redundant[column] = length <= _SINGULAR * np.linalg.norm(scaled[:, column])
        if not redundant[column]:
            basis = np.column_stack([basis, residual / length])
    return redundant


def check_rank(
    matrix: NDArray[np.float64], names: Sequence[str], response: str, *, has_level: bool
) -> None:
    """Raise a `DataError` that names the first exactly collinear set of columns."""
    labels = [f"`{name}`" for name in names]
    if not labels:
        return
    if has_level:
        matrix = np.column_stack([np.ones(len(matrix)), matrix])
        labels.insert(0, "the level of the state term")
    if len(matrix) < len(labels):
        raise DataError(
            f"`{response}` has {len(matrix)} usable observations, too few for {len(labels)} "
            f"coefficients ({_listed(labels)}). Use fewer terms or more data."
        )
    where = f"where `{response}` is observed"
    largest = np.abs(matrix).max(axis=0)
    if not largest.all():
        raise DataError(
            f"{labels[largest.argmin()]} is 0 in every row {where}, so its effect cannot be "
            "estimated. Remove it from the formula, or give its value in `priors`."
        )
    scaled = matrix / largest  # In two stages, so that squaring cannot overflow.
    triangle = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r")

    def singular(count: int) -> bool:
        return bool(np.linalg.svdvals(triangle[:count, :count])[-1] < _SINGULAR)

    if not singular(len(labels)):
        return
    count = 1 + bisect.bisect_left(range(1, len(labels) + 1), True, key=singular)
    weights = np.linalg.svd(triangle[:count, :count]).Vh[-1]
    involved = [labels[column] for column in np.flatnonzero(np.abs(weights) > _INVOLVED)]
    raise DataError(
        f"The effects of {_listed(involved)} cannot be told apart: they are exactly collinear "
        f"{where}. Remove {labels[count - 1]} or another of them from the formula."
    )


def _listed(labels: Sequence[str]) -> str:
    if len(labels) > 8:
        labels = [*labels[:6], f"{len(labels) - 7} more", labels[-1]]
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))
