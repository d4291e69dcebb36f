"""Paths that several series share, each with its own loadings."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Tensor, Values
from bayes_gest.data import Table
from bayes_gest.parameters import Parameter
from bayes_gest.parameters.factors import Decreasing, Loadings
from bayes_gest.priors import Prior
from bayes_gest.terms.term import Context, Shock, Term


class Factor(Term):
    """``k`` independent AR(1) paths with unit shocks, the most persistent first."""

    keyword = "factor"
    shocks = ()

    def __init__(self, context: Context, k: Any = 1) -> None:
        super().__init__(context)
        table = context.table
        grid = context.responses
        self.series = context.series
        if table.layout.keys:
            self.series = {"group": table.groups.coordinate}
            grid = (
                pd.Series(grid[:, 0])
                .groupby([table.steps, table.groups.codes])
                .mean()
                .unstack()
                .to_numpy()
            )
        if context.gap is not None:
            raise context.error("it is defined only for steps of one length")
        if grid.shape[1] < 2:
            raise context.error("it needs several series: several responses, or group=")
        self.size = context.whole("k", k, 1, min(grid.shape[1] - 1, 20))
        self.stationary = range(self.size)
        self.description = f"{self.size} common factor{'s' if self.size > 1 else ''}"
        self._phi, self._correlations = _principal_factors(grid, self.size)

    def coefficients(self) -> dict[str, Parameter]:
        coords = {self.name + "_index": range(1, self.size + 1)}
        size = self.context.scale.size
        size = np.broadcast_to(size[:, None], self._correlations.shape)
        start = self._correlations * size * np.sqrt(1 - self._phi**2)
        anchors = np.abs(self._correlations).argmax(axis=0)
        domain = Loadings(anchors=anchors, sizes=0.2 * start[anchors, range(self.size)])
        prior = Prior("Normal", mu=0.0, sigma=size if self.context.series else size[0, 0])
        uniform = Prior("Uniform", lower=-1.0, upper=1.0)
        return {
            "phi": Parameter(f"{self.name}_phi", uniform, self._phi, Decreasing(-1.0, 1.0), coords),
            "loading": Parameter(
                f"{self.name}_loading", prior, start, domain, self.series | coords, 0.2 * size
            ),
        }

    def transition(self, parameters: Values) -> Tensor:
        return parameters["phi"][..., None] * np.eye(self.size)

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(self.size)

    def design(self, table: Table) -> Array:
        return np.ones((1, self.size))


def _principal_factors(grid: Array, count: int) -> tuple[Array, Array]:
    """Return each factor's persistence and its correlations with the series (p, count).

    They are the leading principal components, rotated to be uncorrelated at lag 1 too.
    """
    frame = pd.DataFrame(grid)
    standardised = ((frame - frame.mean()) / frame.std()).fillna(0.0).to_numpy()
    paths = np.linalg.svd(standardised, full_matrices=False).U[:, :count]
    paths = np.pad(paths, [(0, 0), (0, count - paths.shape[1])])
    lagged = paths[1:].T @ paths[:-1]
    phi, rotation = np.linalg.eigh(lagged + lagged.T)
    correlations = standardised.T @ paths @ rotation[:, ::-1] / np.sqrt(len(grid)) + 1e-3
    signs = np.sign(correlations[np.abs(correlations).argmax(axis=0), range(count)])
    return np.clip(phi[::-1] / 2, -0.5, 0.9) - 0.01 * np.arange(count), 0.8 * correlations * signs
