"""Exact one-step distributions where each unit has one random effect, on a grid of its values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.accuracy import spaced

_REACH = 7.0
_MOST_NODES = 4000
_EVALUATIONS = 2e8


def has_one_effect(structure: Structure) -> bool:
    """Tell whether the states are one constant for each unit, under a family that needs a grid."""
    layer = structure.layers[0]
    is_single = len(structure.layers) == 1 and layer.size == 1 and not layer.moves
    return is_single and not (structure.is_gaussian or layer.diffuse)


def needed_nodes(structure: Structure, values: Values) -> float:
    """Return nodes enough for the narrowest posterior; infinity if the grid cannot serve."""
    try:
        gaussian = Conditional(structure, values, "wide").matched()
    except NumericalError:
        return np.inf
    chain = structure.layers[0].chain(values, flat=False)
    weights = (chain.design[:, 0] * chain.loading[0, 0, 0]) ** 2 * gaussian.sites.weight[:, 0, 0]
    precision = 1 + np.bincount(structure.layers[0].levels.codes, weights).max()
    nodes = max(41.0, 2.5 * _REACH * np.sqrt(precision))
    is_within = np.abs(gaussian.shocks).max() < _REACH - 2
    return float(nodes) if is_within and nodes <= _MOST_NODES else np.inf


def _on_grid(structure: Structure, values: Values, nodes: Array) -> dict[str, Array]:
    """Return the predictors at each of the nodes (nodes, 1) of the standardised effect."""
    (name,) = structure.dynamic
    chain = structure.layers[0].chain(values, flat=False)
    predictors = structure.offsets(values)
    predictors[name] = predictors[name] + nodes * chain.design[:, 0] * chain.loading[0, 0, 0]
    return predictors


def log_likelihood_on_grid(structure: Structure, values: Values, nodes: int) -> float:
    """Integrate each unit's effect out by the trapezoid rule."""
    grid = np.linspace(-_REACH, _REACH, nodes)[:, None]
    codes = structure.layers[0].levels.codes
    totals = [
        [
            np.bincount(codes, row)
            for row in structure.response.log_density(_on_grid(structure, values, part))
        ]
        for part in np.array_split(grid, nodes * len(codes) // 2**20 + 1)
        if len(part)
    ]
    log_prior = -0.5 * grid**2
    return float(_log_sum_exp(np.vstack(totals) + log_prior - _log_sum_exp(log_prior)).sum())


def choose_nodes(structure: Structure, draws: Draws) -> tuple[int, int]:
    """Return nodes enough for a few draws, or 0, and how many draws they can score."""
    if not has_one_effect(structure):
        return 0, 0
    few = spaced(draws, 8)
    nodes = max(needed_nodes(structure, take(few, index)) for index in range(count_draws(few)))
    most = int(_EVALUATIONS / (nodes * len(structure.response.y)))
    return (int(nodes), max(most, 100)) if most >= 20 else (0, 0)


class GridFilter:
    """Has the methods of `PanelFilter`, for one layer of one constant state."""

    def __init__(self, structure: Structure, draws: Draws, nodes: int) -> None:
        self.structure = structure
        self.draws = draws
        self.nodes = np.linspace(-_REACH, _REACH, nodes)[:, None]
        (self.layer,) = structure.layers
        self._order = np.argsort(self.layer.levels.codes, kind="stable")

    def _past(self, *, in_turn: bool) -> tuple[Array, Array]:
        """Return where each row's past starts and ends, in order of unit and time.

        It ends at the row if rows are taken ``in_turn``, and otherwise at the first of its time.
        """
        places = pd.Series(np.argsort(self._order))
        units = self.layer.levels.codes
        start = places.groupby(units).transform("min")
        if in_turn:
            end = places
        else:
            end = places.groupby([units, self.layer.table.steps]).transform("min")
        return start.to_numpy(), end.to_numpy()

    def _each_draw(self, learnt: int | None) -> Iterator[tuple[dict[str, Array], Array, Array]]:
        """Yield each draw's predictors, log-densities and prior log weights, (nodes, N)."""
        structure = self.structure
        start, end = self._past(in_turn=learnt is None)
        for index in range(count_draws(self.draws)):
            predictors = _on_grid(structure, take(self.draws, index), self.nodes)
            density = np.maximum(structure.response.log_density(predictors), -1e5)
            known = density if learnt is None else density * (np.arange(density.shape[1]) < learnt)
            sums = np.pad(known[:, self._order].cumsum(axis=1), [(0, 0), (1, 0)])
            weights = sums[:, end] - sums[:, start] - 0.5 * self.nodes**2
            yield predictors, density, weights - _log_sum_exp(weights)

    def log_density(self, learnt: int | None = None) -> Array:
        """Return each row's log-density (S, N); 0 where it is missing."""
        return np.array(
            [_log_sum_exp(density + weights) for _, density, weights in self._each_draw(learnt)]
        )

    @np.errstate(all="ignore")
    def one_step_fields(self, learnt: int | None = None) -> Array:
        """Return the fields of `OneStep`, (4, S, N)."""
        response = self.structure.response
        result = []
        for predictors, _, log_weights in self._each_draw(learnt):
            arguments = response.arguments(response.natural(predictors), slice(None))
            weights = np.exp(log_weights)
            family = response.family
            means = family.mean(**arguments)
            variances = family.variance(**arguments) + (means - (weights * means).sum(axis=0)) ** 2
            fields = means, variances, *response.cdfs(arguments, slice(None))
            result.append([(weights * field).sum(axis=0) for field in fields])
        return np.swapaxes(result, 0, 1)


def _log_sum_exp(logs: Array) -> Array:
    top = logs.max(axis=0)
    return np.asarray(top + np.log(np.exp(np.maximum(logs - top, -200.0)).sum(axis=0)))
