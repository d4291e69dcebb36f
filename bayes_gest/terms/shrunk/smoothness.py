"""The parameters of `distributed`, with priors sized by the data.

Each way in which the surface can bend has one standard deviation, as the parts of a smoothing
spline ANOVA do. It is the root mean square by which such bends move the predictor, so it has the
predictor's units whatever those of the covariate.
"""

from collections.abc import Sequence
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
    @np.errstate(all="ignore")
    def of(
        cls, observed: Array, columns: Array, others: Array, rows: Array, scale: Scale, table: Table
    ) -> "RoughRegression":
        """Fit levels or changes, whichever is closer. The arrays hold only the table's ``rows``."""
        count = columns.shape[1]
        linked = scale.link(observed) if scale.link else np.full(observed.shape, np.nan)
        is_finite = np.isfinite(linked).all(axis=1)
        levels = np.column_stack([columns, linked, others])[is_finite]
        unexplained = beyond(columns, others)
        best = cls(unexplained.T @ unexplained, np.zeros((len(linked.T), count)), scale.size)
        if len(levels) < max(len(rows) / 2, _FEWEST_SPARE_ROWS):
            return best
        for values in (levels, changes_within_series(levels, rows[is_finite], table)):
            spare_rows = len(values) - count - others.shape[1] - 1
            if spare_rows < _FEWEST_SPARE_ROWS:
                continue
            left = beyond(*np.split(values, [count + len(linked.T)], axis=1))
            x, y = np.split(left, [count], axis=1)
            noise = np.sqrt((regress(y, x)[1] ** 2).sum(axis=0) / spare_rows)
            noise = np.maximum(noise, 1e-6 * scale.size)
            if np.log(noise / best.noise).sum() < 0:
                best = cls(x.T @ x, y.T @ x, noise)
        return best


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


def _starts(precision: Array, score: Array, kinds: Array, large: float) -> tuple[Array, Array]:
    """Return one response's sd of each kind, and its components, by MacKay's updates."""
    sds = np.full(kinds.max() + 1, large / 4)
    sds[0] = large
    least = np.minimum(np.bincount(kinds, np.diag(precision)) ** -0.5, large / 4)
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
    diagonal = np.arange(len(kinds))
    precisions[:, diagonal, diagonal] = np.maximum(precisions[:, diagonal, diagonal], 1e-300)
    scores = rough.moments @ directions / rough.noise[:, None] ** 2
    starts = [
        _starts(*each, kinds, size) for *each, size in zip(precisions, scores, large, strict=True)
    ]
    sds, components = map(np.array, zip(*starts, strict=True))
    large, sds, guesses, precision = (
        x if series else x[0]
        for x in (large, sds, components @ directions.T, precisions[:, diagonal, diagonal])
    )
    prior = Prior("HalfNormal", sigma=large / 2)
    hyperparameters = [
        Parameter(f"{prefix}_{block.name}_{bend}_sd", prior, sds[..., kind], POSITIVE, series)
        for kind, bend in enumerate(subspaces)
        if bend
    ]
    parents = tuple(item.name for item in hyperparameters)
    smoothing = Smoothing(block.call.text, parents, directions, kinds, np.asarray(large), precision)
    return hyperparameters + [
        Parameter(coefficient, Shrunk(smoothing, j), guesses[..., j], coords=series)
        for j, coefficient in enumerate(names)
    ]
