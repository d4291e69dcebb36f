"""Covariates that act only by how far they are from their means."""

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, matmul, stack_last
from bayes_gest.structure.unknown import lacking
from bayes_gest.terms.predictor import Predictor


class CentredEffects:
    """The fixed effects of a predictor with no intercept, less their mean over its first rows.

    Whatever they modify then keeps its meaning wherever a covariate's zero lies. At a time that
    lacks a covariate they are 0.
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.names = predictor.coefficients
        means = predictor.mean_effect(dict(zip(self.names, np.eye(len(self.names)), strict=True)))
        unknown = lacking(list(predictor.formula.fixed_expressions), predictor.table)
        # No likelihood reads the rows after the last observation, so their lags may be carried.
        is_ahead = np.isnan(predictor.observed).all(axis=1)[::-1].cumprod()[::-1] > 0
        unknown &= ~(is_ahead & predictor.table.present)
        self._known = predictor.usable & ~unknown
        self._means = means[:, 0]
        self._matrix = np.where(self._known[:, None], predictor.design.matrix - self._means, 0.0)

    def __call__(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the effects at every time: (n,), or (n, k) for vector coefficients (k,)."""
        slopes = stack_last([values[name] for name in self.names])
        return matmul(hold("", self._matrix), slopes.T)

    def of_draws(self, draws: Values, rows: slice, history: Array | None = None) -> Array:
        """Return them for draws, (S, rows, ...). With responses in ``history``, at one time."""
        slopes = np.stack([draws[name] for name in self.names], axis=1)
        matrix = self._matrix[rows][None]
        design = self.predictor.design
        if history is not None and design.has_feedback and rows.start >= design.reach:
            matrix = np.nan_to_num(design.row(rows.start, history)[0] - self._means)[:, None]
        flat = matrix @ slopes.reshape(*slopes.shape[:2], -1)
        return np.asarray(flat.reshape(*flat.shape[:2], *slopes.shape[2:]))
