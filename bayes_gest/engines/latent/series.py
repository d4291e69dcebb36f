"""One series in whole steps: the states of all its predictors as one joint state.

This is the special case of a `Structure` that the banded solver takes, and that many draws can be
run through at once.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Values, block_diagonal
from bayes_gest.structure import Paths, States
from bayes_gest.structure.response import Response

type Start = Literal["flat", "wide", "filters", "given"]
"""How the diffuse states start: flat, as in a likelihood; wide, as in a sampler; as wide as the
filters have them; or from known starting values."""

WIDER = 20.0
"""A filter of mixtures takes a start this many times as wide as a sampler's for a flat one."""


def widening(response: Response, name: str) -> float:
    """Return how many times as wide as a sampler's the filters start a predictor.

    One exact observation bounds a location, so its start may be as good as flat. Counts of 0 and
    censored values bound a predictor on one side only.
    """
    family = response.family
    is_location = family.links[name].name == "identity" and family.bounds(name)[0] == -np.inf
    return WIDER if name == "mu" and is_location and not response.is_censored else 1.0


class Joint(NamedTuple):
    """The joint state equation at one value of the parameters."""

    transition: Array
    loading: Array
    start: Array
    start_precision: Array
    """1 for each proper column of ``start``, 0 for each flat one."""


class Series:
    """A response, and the `States` of each distribution parameter that has a formula.

    ``names`` lists the k predictors that have states; ``design`` is (1 or n, k, m).
    """

    def __init__(self, response: Response, parts: Mapping[str, States]) -> None:
        self.response = response
        self.parts = parts
        self.n = len(response.y)
        self.dynamic = {name: part for name, part in reversed(list(parts.items())) if part.size}
        self.names = tuple(self.dynamic)
        ends = np.cumsum([0, *(part.size for part in self.dynamic.values())]).tolist()
        self.size = int(ends[-1])
        self.places = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.names)}
        times = max([1, *(len(part.design) for part in self.dynamic.values())])
        self.design = np.zeros((times, len(self.names), self.size))
        for index, (name, part) in enumerate(self.dynamic.items()):
            self.design[:, index, self.places[name]] = part.design[:, 0]

    def _diffuse_columns(self, name: str, values: Values, start: Start) -> Array:
        """Return the columns by which a predictor's diffuse states start."""
        part = self.dynamic[name]
        if start == "flat":
            return np.eye(part.size)[:, part.diffuse]
        if start == "given":
            return part.lead(values)
        return part.wide * (widening(self.response, name) if start == "filters" else 1.0)

    def joint(self, values: Values, start: Start = "wide") -> Joint:
        """Return the state equation of one value or of draws."""
        blocks = []
        precisions = [np.zeros(0)]
        for name, part in self.dynamic.items():
            transition, loading, proper = part.dynamics(values)
            diffuse = self._diffuse_columns(name, values, start)
            width = diffuse.shape[-1]
            diffuse = np.broadcast_to(diffuse, (*proper.shape[:-1], width))
            blocks.append((transition, loading, np.concatenate([proper, diffuse], axis=-1)))
            precisions += [np.ones(part.start_shocks), np.full(width, float(start != "flat"))]
        transition, loading, first = (
            block_diagonal(matrices, [block.shape[-2:] for block in matrices])
            for matrices in zip(*blocks, strict=True)
        )
        return Joint(transition, loading, first, np.concatenate(precisions))

    def means(self, values: Values, joint: Joint) -> Array:
        """Return the predictors with states (n, k) when every shock is 0."""
        result = np.empty((self.n, len(self.names)))
        for index, (name, part) in enumerate(self.dynamic.items()):
            place = self.places[name]
            result[:, index] = part.mean(values, joint.transition[place, place])[:, 0]
        return result

    def paths(self, values: Values, states: Mapping[str, Array]) -> Paths:
        """Return the paths (..., n) of the terms and predictors, from each one's states."""
        return {
            name: path[..., 0]
            for predictor, part in self.dynamic.items()
            for name, path in part.paths(values, states[predictor]).items()
        }

    def errors(self, covariances: Mapping[str, Array]) -> Paths:
        """Return the standard errors (n,) of those paths, from the states' covariances."""
        return {
            name: error[:, 0]
            for predictor, part in self.dynamic.items()
            for name, error in part.errors(covariances[predictor]).items()
        }
