"""Every predictor of a family together, and their states as one joint state."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, block_diagonal, keep
from bayes_gest.structure import States
from bayes_gest.structure.response import Response

WIDER = 20.0
"""A filter of mixtures takes a start this many times as wide as a sampler's for a flat one."""


def widening(response: Response, name: str) -> float:
    """Return how many times as wide as a sampler's the filters start a predictor.

    One exact observation bounds a location, so its start may be as good as flat. Counts of 0 and
    censored values bound a predictor on one side only.
    """
    family = response.family
    is_location = family.links[name].name == "identity" and family.bounds(name)[0] == -np.inf
    return WIDER if name == "mu" and is_location and response.sides is None else 1.0


class Joint(NamedTuple):
    """The joint state equation at one value of the parameters."""

    transition: Array
    loading: Array
    start: Array
    start_precision: Array
    """1 for each proper column of ``start``, 0 for each flat one."""


class Structure:
    """A response, and a predictor for each distribution parameter that has a formula.

    ``names`` lists the k predictors that have states; ``design`` is (1 or n, k, m).
    """

    def __init__(self, response: Response, parts: Mapping[str, States]) -> None:
        self.response = response
        self.parts = parts
        self.n = len(response.y)
        # Shape parameters come first. Quadrature then evaluates their special functions least.
        self.dynamic = {name: part for name, part in reversed(list(parts.items())) if part.size}
        self.names = tuple(self.dynamic)
        ends = np.cumsum([0, *(part.size for part in self.dynamic.values())]).tolist()
        self.size = int(ends[-1])
        self.places = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.names)}
        times = max([1, *(len(part.design) for part in self.dynamic.values())])
        self.design = np.zeros((times, len(self.names), self.size))
        for index, (name, part) in enumerate(self.dynamic.items()):
            self.design[:, index, self.places[name]] = part.design[:, 0]

    def static(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the predictors that have no states: a number, or (1 or n,)."""
        return {
            name: self.parts[name].predictor.offset(values, hold)[:, 0]
            if name in self.parts
            else link.forward(values[name])
            for name, link in self.response.family.links.items()
            if name not in self.dynamic
        }

    def joint(self, values: Values, *, proper: bool) -> Joint:
        """Return the state equation of one value or of draws, its diffuse start flat or wide."""
        blocks = []
        precisions = [np.zeros(0)]
        for part in self.dynamic.values():
            transition, loading, start = part.dynamics(values)
            wide = part.wide if proper else np.eye(part.size)[:, part.diffuse]
            start = np.concatenate(
                [start, np.broadcast_to(wide, (*start.shape[:-1], len(part.diffuse)))], -1
            )
            blocks.append((transition, loading, start))
            precisions += [np.ones(part.start_shocks), np.full(len(part.diffuse), float(proper))]
        transition, loading, start = (
            block_diagonal(matrices, [block.shape[-2:] for block in matrices])
            for matrices in zip(*blocks, strict=True)
        )
        return Joint(transition, loading, start, np.concatenate(precisions))

    def means(self, values: Values, joint: Joint) -> Array:
        """Return the predictors with states (n, k) when every shock is 0."""
        result = np.empty((self.n, len(self.names)))
        for index, (name, part) in enumerate(self.dynamic.items()):
            place = self.places[name]
            result[:, index] = part.mean(values, joint.transition[place, place])[:, 0]
        return result
