"""The predictors of each row before the mixture filter sees it, and what they say of any value."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.filtering import predictive
from bayes_gest.filtering.quadrature import Prediction, Quadrature
from bayes_gest.filtering.windows import Weights
from bayes_gest.structure.asking import normal_at
from bayes_gest.structure.response import Response

_BLOCK = 2**14
"""So many Gaussians are integrated at once, which spares the overhead of each row."""


class PredictedRows(NamedTuple):
    """Gaussians over the predictors, each of one row and one draw. A row of -1 is none."""

    prediction: Prediction
    draw: Array
    weights: Weights | None = None
    """The mixtures that they make up, unless each stands alone."""

    @property
    def row(self) -> Array:
        """Each Gaussian's row."""
        return np.broadcast_to(self.prediction.t, self.draw.shape)

    def of_rows(self, is_wanted: Array) -> "PredictedRows | None":
        """Keep the Gaussians of the marked rows (N,), if there are any."""
        kept = np.flatnonzero(is_wanted[self.row] & (self.row >= 0))
        if not len(kept):
            return None
        weights = self.weights
        if weights is not None:
            owners = np.unique(weights.owner[kept], return_inverse=True)[1]
            weights = Weights(owners, weights.log[kept])
        return PredictedRows(self.prediction.take(kept), self.draw[kept], weights)

    def write(self, fields: Array, quadrature: Quadrature) -> None:
        """Put the distributions at the quadrature's responses in the fields (4, S, N)."""
        update = quadrature.update(self.prediction)
        if self.weights is None:
            found = predictive.of_gaussians(quadrature, self.prediction, update)
            fields[:, self.draw, self.row] = found
        else:
            firsts = self.weights.firsts
            found = predictive.of_mixtures(quadrature, self.prediction, update, self.weights)
            fields[:, self.draw[firsts], self.row[firsts]] = found

    def write_normal(self, fields: Array, y: Array) -> None:
        """Do the same at y (N,), where the one predictor is the response itself."""
        normal = normal_at(self.prediction.centre[0], self.prediction.root[0, 0] ** 2)
        fields[:, self.draw, self.row] = normal(y[self.row])


def in_blocks(parts: Iterable[PredictedRows]) -> Iterator[PredictedRows]:
    """Join Gaussians that stand alone into large blocks."""
    waiting = []
    count = 0
    for part in parts:
        waiting.append(part)
        count += len(part.draw)
        if count >= _BLOCK:
            yield _joined(waiting)
            waiting = []
            count = 0
    if waiting:
        yield _joined(waiting)


def _joined(parts: Sequence[PredictedRows]) -> PredictedRows:
    predictions = [part.prediction for part in parts]
    first = predictions[0]
    static = {k: np.concatenate([x.static[k] for x in predictions]) for k in first.static}
    centre = np.concatenate([x.centre for x in predictions], axis=-1)
    root = np.concatenate([x.root for x in predictions], axis=-1)
    rows = np.concatenate([part.row for part in parts])
    draws = np.concatenate([part.draw for part in parts])
    return PredictedRows(Prediction(rows, first.names, static, centre, root), draws)


def asked_response(response: Response, y: Array) -> tuple[Response, Array]:
    """Return exact responses (N,) that a quadrature can take, and the cdf where y is none such.

    A quadrature sizes its rules by all the responses, so those that are not asked for stay.
    """
    support = response.family.support
    is_inside = support.contains(y, response.trials)
    top = support.top(response.trials)
    outside = np.where(is_inside | np.isnan(y), np.nan, y >= top)
    return Response(response.family, np.where(is_inside, y, response.y), response.trials), outside
