"""The mixture filter's pass where each unit has one random effect: a grid of its values.

The components are then points that never move. So nothing is collapsed, the result is exact, and
cumulative sums take all the rows at once.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Values
from bayes_gest.draws import as_draw
from bayes_gest.filtering import predictive
from bayes_gest.filtering.model import LatentGaussianModel, LatentSystem, ScoredRows
from bayes_gest.filtering.particles import log_sum_exp
from bayes_gest.structure.response import Response

_REACH = 7.0
_MOST_NODES = 4000


def has_one_effect(model: LatentGaussianModel) -> bool:
    """Tell whether the states are one constant for each unit, under a family that needs a grid."""
    block = model.blocks[0]
    is_single = len(model.blocks) == 1 and block.size == 1 and not block.moves
    return is_single and not (model.is_gaussian or block.is_diffuse)


def _loadings(model: LatentGaussianModel, state_space: LatentSystem) -> Array:
    """Return the weight (S, N) of each row on its unit's standardised effect."""
    (block,) = model.blocks
    (matrices,) = state_space.matrices
    sd = np.sqrt(matrices.cov[:, block.kind[block.row_step], 0, 0])
    return np.asarray(matrices.design[..., 0] * sd)


def needed_nodes(model: LatentGaussianModel, values: Values) -> float:
    """Return nodes enough for the narrowest posterior; infinity if the grid cannot serve."""
    sites = model.sites(values)
    if sites is None:
        return np.inf
    (block,) = model.blocks
    state_space = model.state_space(as_draw(values))
    loading = _loadings(model, state_space)[0]
    weight, shift = (x[:, 0] for x in sites)
    pull = shift - weight * state_space.offsets[block.predictor][0]
    precision = 1 + np.bincount(block.row_unit, weight * loading**2)
    mean = np.bincount(block.row_unit, pull * loading) / precision
    nodes = max(41.0, 2.5 * _REACH * np.sqrt(precision.max()))
    is_within = np.abs(mean).max() < _REACH - 2
    return float(nodes) if is_within and nodes <= _MOST_NODES else np.inf


def _on_grid(
    model: LatentGaussianModel, state_space: LatentSystem, draw: int, nodes: Array
) -> dict[str, Array]:
    """Return one draw's predictors at each of the nodes (nodes, 1) of the standardised effect."""
    name = model.blocks[0].predictor
    predictors = {key: offset[draw] for key, offset in state_space.offsets.items()}
    predictors[name] = predictors[name] + nodes * _loadings(model, state_space)[draw]
    return predictors


def log_likelihood_on_grid(model: LatentGaussianModel, values: Values, nodes: int) -> float:
    """Integrate each unit's effect out by the trapezoid rule."""
    grid = np.linspace(-_REACH, _REACH, nodes)[:, None]
    units = model.blocks[0].row_unit
    state_space = model.state_space(as_draw(values))
    totals = []
    for part in np.array_split(grid, min(nodes * len(units) // 2**20 + 1, nodes)):
        densities = model.response.log_density(_on_grid(model, state_space, 0, part))
        totals += [np.bincount(units, at_node) for at_node in densities]
    log_prior = -0.5 * grid**2
    return float(log_sum_exp(np.array(totals) + log_prior - log_sum_exp(log_prior)).sum())


class GridPass:
    """One pass for some draws."""

    def __init__(self, model: LatentGaussianModel, state_space: LatentSystem, nodes: int) -> None:
        self.model = model
        self.state_space = state_space
        self.nodes = np.linspace(-_REACH, _REACH, nodes)[:, None]
        self._units = model.blocks[0].row_unit
        self._order = np.argsort(self._units, kind="stable")

    def _past(self, *, in_turn: bool) -> tuple[Array, Array]:
        """Return where each row's past starts and ends, in order of unit and time.

        It ends at the row if rows are taken ``in_turn``, and otherwise at the first of its time.
        """
        places = pd.Series(np.argsort(self._order))
        start = places.groupby(self._units).transform("min")
        end = places
        if not in_turn:
            end = places.groupby([self._units, self.model.times]).transform("min")
        return start.to_numpy(), end.to_numpy()

    def _each_draw(self, learnt: int | None) -> Iterator[tuple[dict[str, Array], Array, Array]]:
        """Yield each draw's predictors, log-densities and prior log weights, (nodes, N)."""
        start, end = self._past(in_turn=learnt is None)
        for draw in range(self.state_space.n_draws):
            predictors = _on_grid(self.model, self.state_space, draw, self.nodes)
            density = np.maximum(self.model.response.log_density(predictors), -1e5)
            known = density if learnt is None else density * (np.arange(density.shape[1]) < learnt)
            sums = np.pad(known[:, self._order].cumsum(axis=1), [(0, 0), (1, 0)])
            weights = sums[:, end] - sums[:, start] - 0.5 * self.nodes**2
            yield predictors, density, weights - log_sum_exp(weights)

    def steps(self, learnt: int | None = None) -> Iterator[ScoredRows]:
        """Yield all the observed rows at once, with ``learnt`` as for `PropagationPass.steps`."""
        rows = self.model.response.rows
        by_draw = self._each_draw(learnt)
        densities = np.array([log_sum_exp(density + weights) for _, density, weights in by_draw])
        yield ScoredRows(rows, densities[:, rows], partial(self._distributions, learnt))

    def _distributions(self, learnt: int | None) -> Array:
        response = self.model.response
        return self.distributions_of(response, learnt)[..., response.rows]

    @np.errstate(all="ignore")
    def distributions_of(self, response: Response, learnt: int | None = None) -> Array:
        """Return the fields (4, S, N) of `OneStep` at some responses, which it does not learn."""
        fields = [
            predictive.averaged(response, predictors, np.exp(log_weights), slice(None))
            for predictors, _, log_weights in self._each_draw(learnt)
        ]
        return np.swapaxes(fields, 0, 1)
