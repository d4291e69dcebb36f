"""What an engine supplies for a prediction.

Given all that is latent, a predictor is linear in some *columns* that the covariates make:

    predictor[row] = what no covariate touches + sum over blocks of columns[row] @ slopes[row]

The slopes are coefficients, random effects, or the states of a `varying` or a `spline`. So one draw
at the anchors serves any covariates: add the change in the columns, times the slopes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.structure.observations import Paths
from bayes_gest.structure.states import States
from bayes_gest.terms.predictor import Predictor


class Continuable(NamedTuple):
    """Paths given all the data, and ``draws`` whose forecast goes on from those very paths.

    A term's own path may be left out unless the term has a covariate. ``last`` has each predictor's
    states (S, m) at the last row, if one has.
    """

    paths: Paths
    draws: Draws
    last: Mapping[str, Array] = {}


class AtAnchors(NamedTuple):
    """S draws of all that is latent at A anchors.

    Attributes
    ----------
    draws
        Every parameter, with those of any new series.
    paths : (S, A) or (S, A, p)
        At least the parameters of the response's distribution.
    predictors : (S, A, p)
        Those that have a formula, on their link scales.
    slopes : (S, 1 or A, k, p)
        For each predictor, those of each block of `RowDrawer.columns`.
    forecast : (S, rows, p) or None
        The responses of all the rows that are forecast, if they were drawn along with the paths.
    """

    draws: Draws
    paths: Paths
    predictors: Mapping[str, Array]
    slopes: Mapping[str, list[Array]]
    forecast: Array | None = None


class RowDrawer(ABC):
    """Draws at some distinct rows of a table, which has the engine's own rows among others."""

    usable: Array
    """False at the rows (N,) of the table where the engine can only put a stand-in."""
    width: int
    """Roughly how many numbers one draw takes."""

    @abstractmethod
    def columns(self, table: Table) -> dict[str, list[Array]]:
        """Return each predictor's blocks of columns (rows, k), at the rows of a like table."""

    @abstractmethod
    def draw(self, fitted: Draws, draws: Draws, anchors: Array, rng: Rng) -> AtAnchors:
        """Draw given all the data, at anchors in increasing order.

        ``draws`` hold any imputed covariates on the whole table, and ``fitted`` on the fitted rows.
        """

    def driven(self) -> Mapping[str, States]:
        """Return the predictors whose states take known inputs, on the whole table."""
        return {}


def final_after(states: States, values: Values, last: Array, variance: float = 1.0) -> Array:
    """Return the covariance, above the mean, of the states one step after they are ``last``.

    It is laid out as a filter's ``final``. The shocks' ``variance`` may be inflated.
    """
    if not states.size:
        return np.zeros((1, 0))
    transition, loading, _ = states.dynamics(values)
    return np.vstack([variance * loading @ loading.T, transition @ last])


def fixed_columns(predictor: Predictor, table: Table) -> Array:
    """Return the design of the fixed effects, with the offset as its last column."""
    design = predictor.design.on(table)
    return np.column_stack([design.matrix, design.offset])


def fixed_slopes(coefficients: list[Array], count: int, responses: int) -> Array:
    """Stack coefficients (S, 1 or A, p) as the slopes of `fixed_columns`."""
    one = np.ones((count, 1, responses))
    return np.stack(np.broadcast_arrays(*coefficients, one), axis=2)
