"""The parameters of `distributed`, with priors sized by the data.

Each way in which the surface can bend has one standard deviation, as the parts of a smoothing
spline ANOVA do. It is the root mean square by which such bends move the predictor, so it has the
predictor's units whatever those of the covariate.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.parameters import POSITIVE, Parameter
from bayes_gest.parameters.parameter import Coords
from bayes_gest.parameters.shrinkage import Shrunk, Smoothing
from bayes_gest.priors import Prior
from bayes_gest.terms.selection import changes_within_series
from bayes_gest.terms.shrunk.columns import ShrunkBlock
from bayes_gest.terms.static_design import regress
from bayes_gest.terms.term import Scale

_WHITE_SHARE = 0.01
"""A slow covariate hardly shows some shapes. This bounds their prior, at ten times its width for a
covariate with no autocorrelation."""
_FEWEST_SPARE_ROWS = 10
_MUCH_CLOSER = 0.7
"""Changes have this share of the noise of levels whose autocorrelation is a half."""
_ROUNDS = 30


class RoughRegression(NamedTuple):
    """Least squares on a term's k columns, for each of p responses. It only guides a sampler."""

    gram: Array
    """(k, k)"""
    moments: Array
    """(p, k): the columns' products with each response."""
    noise: Array
    """(p,)"""

    @classmethod
    def of(
        cls, values: Array, count: int, responses: int, least: Array
    ) -> "RoughRegression | None":
        """Fit an array of the columns, the responses and other columns, if it has rows to spare."""
        spare_rows = len(values) - (values.shape[1] - responses) - 1
        if spare_rows < _FEWEST_SPARE_ROWS:
            return None
        x, y = np.split(beyond(*np.split(values, [count + responses], axis=1)), [count], axis=1)
        noise = np.sqrt((regress(y, x)[1] ** 2).sum(axis=0) / spare_rows)
        return cls(x.T @ x, y.T @ x, np.maximum(noise, least))


@np.errstate(all="ignore")
def regress_roughly(
    observed: Array, columns: Array, others: Array, scale: Scale, table: Table, *, moves: bool
) -> RoughRegression:
    """Fit the responses, which are NaN in unused rows, or their changes if the level ``moves``."""
    count = columns.shape[1]
    p = observed.shape[1]
    is_used = ~np.isnan(observed).all(axis=1)
    linked = scale.link(observed) if scale.link else np.full(observed.shape, np.nan)
    rows = np.flatnonzero(np.isfinite(linked).all(axis=1))
    values = np.column_stack([columns, linked, others])[rows]
    least = 1e-6 * scale.size
    levels = RoughRegression.of(values, count, p, least)
    if levels is None or 2 * len(rows) < is_used.sum():
        unexplained = beyond(columns[is_used], others[is_used])
        return RoughRegression(unexplained.T @ unexplained, np.zeros((p, count)), scale.size)
    if not moves:
        return levels
    changes = RoughRegression.of(changes_within_series(values, rows, table), count, p, least)
    is_closer = changes and np.mean(changes.noise / levels.noise) < _MUCH_CLOSER
    return changes if changes and is_closer else levels


def beyond(columns: Array, others: Array) -> Array:
    """Return what neither a constant nor some other columns explain."""
    return regress(columns - columns.mean(axis=0), others - others.mean(axis=0))[1]


def _directions(subspaces: Sequence[Array], metric: Array, gram: Array) -> list[Array]:
    """Scale each subspace by its effect on the predictor, and turn it so the data see it apart."""
    straight, *bent = subspaces
    straight = straight @ np.linalg.inv(np.linalg.cholesky(straight.T @ metric @ straight)).T
    result = [straight]
    for vectors in bent:
        vectors = vectors - straight @ (straight.T @ metric @ vectors)
        vectors = vectors / np.sqrt(np.trace(vectors.T @ metric @ vectors))
        vectors = vectors @ np.linalg.eigh(vectors.T @ gram @ vectors).eigenvectors
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], axis=0)
        result.append(vectors * np.sign(largest))
    return result


def _starts(kinds: Array, precision: Array, score: Array, large: float) -> tuple[Array, Array]:
    """Return one response's sd of each kind, and its components, by MacKay's updates."""
    sds = np.full(kinds.max() + 1, large / 4)
    sds[0] = large
    least = (np.abs(np.bincount(kinds, np.diag(precision))) + (large / 4) ** -2) ** -0.5
    for _ in range(_ROUNDS):
        widths = sds[kinds]
        cov = np.linalg.inv(np.eye(len(kinds)) + precision * np.outer(widths, widths))
        components = widths * (cov @ (widths * score))
        degrees = np.maximum(np.bincount(kinds, 1 - np.diag(cov)), 1e-9)
        sds[1:] = np.clip(np.sqrt(np.bincount(kinds, components**2) / degrees), least, large)[1:]
    return sds, components


def smoothness_parameters(
    prefix: str,
    block: ShrunkBlock,
    names: Sequence[str],
    unexplained: Array,
    large: Array,
    rough: RoughRegression,
    series: Coords,
) -> list[Parameter]:
    """Return a term's standard deviations and then its coefficients.

    ``unexplained`` is what its columns have `beyond` the plain ones, at the observed times.
    ``large`` (p,) is a large effect on the predictor.
    """
    basis = block.parts[0].basis
    subspaces = basis.subspaces()
    metric = unexplained.T @ unexplained / len(unexplained) + _WHITE_SHARE * basis.white_covariance
    parts = _directions(list(subspaces.values()), metric, rough.gram)
    kinds = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    directions = np.hstack(parts)
    precisions = directions.T @ rough.gram @ directions / rough.noise[:, None, None] ** 2
    scores = rough.moments @ directions / rough.noise[:, None] ** 2
    starts = map(partial(_starts, kinds), precisions, scores, large)
    sds, components = map(np.array, zip(*starts, strict=True))
    # Each component's likelihood is taken with the others at their starts.
    precision = np.maximum(np.diagonal(precisions, axis1=1, axis2=2), 0.0)
    score = scores - np.matvec(precisions, components) + precision * components
    large, sds, guesses, precision, score = (
        x if series else x[0] for x in (large, sds, components @ directions.T, precision, score)
    )
    prior = Prior("HalfNormal", sigma=large / 2)
    hyperparameters = [
        Parameter(f"{prefix}_{block.name}_{bend}_sd", prior, sds[..., kind], POSITIVE, series)
        for kind, bend in enumerate(subspaces)
        if bend
    ]
    parents = tuple(item.name for item in hyperparameters)
    smoothing = Smoothing(
        block.call.text, parents, directions, kinds, np.asarray(large), precision, score
    )
    return hyperparameters + [
        Parameter(coefficient, Shrunk(smoothing, j), guesses[..., j], coords=series)
        for j, coefficient in enumerate(names)
    ]
