"""Exact one-step distributions where each unit has one random effect, on a grid of its values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.panel.laplace import Conditional
from bayes_gest.engines.panel.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.statespace.accuracy import spaced

_REACH, _MOST_NODES, _EVALUATIONS = 7.0, 4000, 2e8


def choose_nodes(structure: Structure, draws: Draws) -> tuple[int, int]:
    """Return nodes enough for the narrowest posterior, or 0, and how many draws they can score."""
    layer = structure.layers[0]
    if structure.is_gaussian or len(structure.layers) > 1 or layer.size > 1 or layer.moves:
        return 0, 0
    few, nodes = spaced(draws, 8), 41.0
    for index in range(count_draws(few)):
        try:
            (found,) = Conditional(structure, take(few, index), flat=False).matched()[0].values()
        except NumericalError:
            return 0, 0
        solver, chain = found.solver, found.solver.last
        weights = (chain.design[:, 0] * chain.loading[0, 0, 0]) ** 2 / np.where(
            solver.seen, solver.noise, np.inf
        )
        nodes = max(
            nodes, 2.5 * _REACH * np.sqrt(1 + np.bincount(layer.levels.codes, weights).max())
        )
        nodes = nodes if np.abs(found.shocks[0]).max() < _REACH - 2 else np.inf
    most = int(_EVALUATIONS / (nodes * len(structure.response.y)))
    return (int(nodes), max(most, 100)) if nodes <= _MOST_NODES and most >= 20 else (0, 0)


class GridFilter:
    """Has the methods of `PanelFilter`, for one layer of one constant state."""

    def __init__(self, structure: Structure, draws: Draws, nodes: int) -> None:
        self.structure, self.draws, self.nodes = (
            structure,
            draws,
            np.linspace(-_REACH, _REACH, nodes)[:, None],
        )
        (self.layer,), steps = structure.layers, structure.layers[0].table.steps
        # In order of unit and time, each row's past runs from its unit's first row to its time's.
        self._order = np.argsort(self.layer.levels.codes, kind="stable")
        places, units = pd.Series(np.argsort(self._order)), self.layer.levels.codes
        self._past = [
            places.groupby(keys).transform("min").to_numpy() for keys in (units, [units, steps])
        ]

    def _each(self, learnt: int | None) -> Iterator[tuple[dict[str, Array], Array, Array]]:
        """Yield each draw's predictors, log-densities and prior log weights, (nodes, N)."""
        structure, (name,) = self.structure, self.structure.dynamic
        for index in range(count_draws(self.draws)):
            values = take(self.draws, index)
            chain, predictors = self.layer.chain(values, flat=False), structure.offsets(values)
            predictors[name] = (
                predictors[name] + self.nodes * chain.design[:, 0] * chain.loading[0, 0, 0]
            )
            density = np.maximum(structure.response.log_density(predictors), -1e5)
            known = density if learnt is None else density * (np.arange(density.shape[1]) < learnt)
            sums = np.pad(known[:, self._order].cumsum(axis=1), [(0, 0), (1, 0)])
            weights = sums[:, self._past[1]] - sums[:, self._past[0]] - 0.5 * self.nodes**2
            yield predictors, density, weights - _log_sum(weights)

    def log_density(self, learnt: int | None = None) -> Array:
        """Return each row's log-density (S, N); 0 where it is missing."""
        return np.array([_log_sum(density + weights) for _, density, weights in self._each(learnt)])

    @np.errstate(all="ignore")
    def laws(self) -> Array:
        """Return the fields of `OneStep`, (4, S, N)."""
        response, result = self.structure.response, []
        for predictors, _, logs in self._each(None):
            law, weights, family = (
                response.arguments(response.natural(predictors), slice(None)),
                np.exp(logs),
                response.family,
            )
            means = family.mean(**law)
            variances = family.variance(**law) + (means - (weights * means).sum(axis=0)) ** 2
            fields = means, variances, *response.cdfs(law, slice(None))
            result.append([(weights * field).sum(axis=0) for field in fields])
        return np.swapaxes(result, 0, 1)


def _log_sum(logs: Array) -> Array:
    top = logs.max(axis=0)
    return np.asarray(top + np.log(np.exp(np.maximum(logs - top, -200.0)).sum(axis=0)))
