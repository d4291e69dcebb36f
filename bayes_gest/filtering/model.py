"""What the filters need to know of a model whose states are linear and Gaussian.

The states come in blocks. A block has a path for each of its units, such as the series of a panel,
and adds to one predictor. At step j of a path, and at a row that observes that step,

    a[j] = transition[kind[j]] a[j - 1] + drift[j] + N(0, cov[kind[j]])
    predictor[row] = offset[row] + the sum over its blocks of design[row] a[j]

One series is the case of one unit, with a step for each row. Shapes use S for draws, N for rows,
J for steps, k for the predictors that have states, and m for states.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.structure.response import Response


@dataclass(frozen=True, eq=False)
class StateBlock:
    """The layout of a block. Its steps are in order of unit and then of time."""

    predictor: str
    scale: float
    """The predictor's typical size."""
    size: int
    moves: bool
    """If not, each unit has one step, which all its rows observe."""
    is_diffuse: bool
    row_unit: Array
    row_step: Array
    unit: Array
    time: Array
    kind: Array

    @cached_property
    def is_first(self) -> Array:
        """Marks the first step (J,) of each unit."""
        return np.diff(self.unit, prepend=-1) > 0

    @cached_property
    def firsts(self) -> Array:
        """Each unit's first step."""
        return np.flatnonzero(self.is_first)

    @property
    def n_units(self) -> int:
        """The number of paths."""
        return len(self.firsts)


class BlockMatrices(NamedTuple):
    """A block's matrices at S draws. A first step has a transition of 0, and the start's cov."""

    design: Array
    """(1 or S, N, m)"""
    transition: Array
    """(1 or S, kinds, m, m), as is ``cov``."""
    cov: Array
    start: Array
    """(S, units, m): the mean of a first step."""
    inputs: Callable[[Array], Array] | None = None
    """Gives what known inputs add at some steps, (1 or S, steps, m)."""
    widening: float = 1.0
    """How many times as wide as a sampler's the start is, if it is that of a single level."""

    def drift(self, block: StateBlock, steps: Array) -> Array:
        """Return the drift (S, steps, m) of some steps."""
        drift = self.start[:, block.unit[steps]] * block.is_first[steps, None]
        return np.asarray(drift if self.inputs is None else drift + self.inputs(steps))


class LatentSystem(NamedTuple):
    """A model's numbers at S draws."""

    offsets: dict[str, Array]
    """Every predictor without its states, (S, N)."""
    matrices: Sequence[BlockMatrices]
    noise: Array | None = None
    """The variance (S, N) of a Gaussian response."""

    @property
    def n_draws(self) -> int:
        """The number S."""
        return len(self.offsets["mu"])


class LatentGaussianModel(Protocol):
    """A response whose predictors have Gaussian states. Its rows are in order of time."""

    response: Response
    times: Array
    """Each row's position (N,) on the time axis."""
    is_gaussian: bool
    """Whether the response is normal about mu, and only mu has states."""

    @property
    def blocks(self) -> Sequence[StateBlock]:
        """The blocks of states, in order of predictor, with mu's last."""

    def state_space(self, draws: Draws, wider: float | None = None) -> LatentSystem:
        """Return the matrices, with a diffuse start ``wider`` times as wide as a sampler's.

        By default it is at the draws' starting values, or if they have none, as nearly flat as the
        family allows.
        """

    def sites(self, values: Values) -> tuple[Array, Array] | None:
        """Imitate each row's log density in each predictor x by shift x - weight x^2 / 2.

        Returns the weights and the shifts, (N, k) each, or None if none can be found.
        """

    def importance(self, values: Values) -> tuple[float, float]:
        """Estimate the log-likelihood from a sampler's start, with a standard error; or NaN."""


def predictor_names(model: LatentGaussianModel) -> tuple[str, ...]:
    """Name the k predictors that have states."""
    return tuple(dict.fromkeys(block.predictor for block in model.blocks))


def independent_units(model: LatentGaussianModel) -> Array | None:
    """Return each row's unit, if every block has the same units, so that they are independent."""
    units = model.blocks[0].row_unit
    is_shared = all(np.array_equal(block.row_unit, units) for block in model.blocks[1:])
    return units if is_shared else None


def count_series(model: LatentGaussianModel) -> int:
    """Count the independent series that a model is, each with a row at a time; else return 0."""
    units = independent_units(model)
    if units is None:
        return 0
    cells = units * (model.times.max() + 1) + model.times
    return model.blocks[0].n_units if len(np.unique(cells)) == len(cells) else 0


class ScoredRows(NamedTuple):
    """What a filter says of some observed rows before it has seen them."""

    rows: Array
    log_density: Array
    """(S, rows)"""
    distributions: Callable[[], Array]
    """Computes the fields of `OneStep`, (4, S, rows)."""
    joint: Array | None = None
    """The log density (S,) of the rows together, if that is not the sum of theirs."""


class FilteredStates(NamedTuple):
    """Draws of the states, each given the rows up to its time."""

    states: list[Array]
    """(S, J, m) for each block."""
    predictors: dict[str, Array]
    """Every predictor, (S, N)."""
