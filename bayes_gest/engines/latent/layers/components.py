"""What a layer of states is made of: state terms, factors and random effects."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_gest.arrays import Array, Hold, Tensor, Values, namespace
from bayes_gest.data import Table
from bayes_gest.ops.states import CHOLESKY
from bayes_gest.parameters import Parameter, correlation, sd_parameter
from bayes_gest.parameters.centred import CentredCovariance
from bayes_gest.parameters.tied import TiedPrior
from bayes_gest.priors import Prior
from bayes_gest.structure.blocks import Block, FactorBlock
from bayes_gest.terms.design import Design
from bayes_gest.terms.predictor import term_parameters
from bayes_gest.terms.static_design import mean_square_root
from bayes_gest.terms.term import Scale, Term


class View(NamedTuple):
    """A path to report: weights (1, n or N, k, size) on the states, by step or ``by_row``.

    ``coords`` label the k axis, if there is one.
    """

    weights: Array
    by_row: bool = False
    coords: Mapping[str, Sequence[object]] = MappingProxyType({})
    has_level: bool = False


class PartStart(NamedTuple):
    """How one of a term's `start_parts` starts in each unit."""

    part: str
    kind: str
    """One of "diffuse", "random" and "zero"."""
    directions: Array
    spread: float
    """How far the predictor moves, in root mean square, under a standard deviation of 1."""


_START_WORDS = {"diffuse": "a diffuse start", "random": "a random start", "zero": "0"}


class Component(ABC):
    """Some states of each unit. Unless they move, they keep their starting values."""

    text: str
    size: int
    start_shocks: int
    shocks = 0
    moves = False
    is_free = False
    """Whether the design or the transition depends on the parameters."""
    diffuse: Sequence[int] = ()

    @property
    def orders(self) -> list[float]:
        """How many times each of a step's shocks is summed on its way to the predictor."""
        return [1.0] * self.shocks

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """Make its parameters."""

    def describe(self, by: tuple[str, ...]) -> str:
        """State it in words."""
        return self.text

    @abstractmethod
    def design(self, table: Table) -> Array:
        """Return each row's weights on the states (N, size); NaN where they are unknown."""

    def loaded(self, design: Tensor, values: Values, groups: Array, hold: Hold) -> Tensor:
        """Return the design at these values. ``groups`` has each row's series."""
        return design

    def step(self, values: Values, lengths: Array | None) -> tuple[Tensor, Tensor]:
        """Return the transition and the loading, for whole steps or those of ``lengths``."""
        return np.eye(self.size), np.zeros((self.size, 0))

    @abstractmethod
    def start(self, values: Values) -> Tensor:
        """Return a factor of the covariance of the start, apart from its diffuse states."""

    @abstractmethod
    def views(self, table: Table) -> dict[str, View]:
        """Name the paths to report."""


@dataclass(eq=False)
class Path(Component):
    """A state term. With ``starts``, some of its diffuse states may start otherwise."""

    term: Term
    starts: Sequence[PartStart] = ()

    def __post_init__(self) -> None:
        term = self.term
        self.block = Block(self.term, 1)
        self.text = term.context.text
        self.size = term.size
        self.is_free = not self.block.is_fixed
        self.diffuse = self._diffuse_states()
        self._random = {self._sd_name(x): x for x in self.starts if x.kind == "random"}
        random_shocks = sum(start.directions.shape[1] for start in self._random.values())
        self.start_shocks = self.block.start_shocks + random_shocks
        self._repeated = [shock for shock in term.shocks if not shock.once]
        self.moves = len(self._repeated) == len(term.shocks)
        self._widths = [shock.width for shock in self._repeated]
        if self.moves and term.context.gap is not None:
            starts = {what: np.asarray(item.start) for what, item in term.coefficients().items()}
            lengths = np.diff(term.context.table.clock, append=term.context.table.clock[-1] + 1)
            self._widths = [part.shape[-1] for part in term.moves(lengths[-2:], starts)[1]]
        self.shocks = sum(self._widths)

    @property
    def orders(self) -> list[float]:
        pairs = zip(self._repeated, self._widths, strict=True)
        return [max(shock.order, 1.0) for shock, width in pairs for _ in range(width)]

    def _diffuse_states(self) -> Sequence[int]:
        if not self.starts:
            return self.term.diffuse
        flat = [start.directions for start in self.starts if start.kind == "diffuse"]
        states = enumerate(self.term.diffuse)
        return [state for row, state in states if any(part[row].any() for part in flat)]

    def _sd_name(self, start: PartStart) -> str:
        if start is self.starts[0]:
            return f"{self.term.name}_start_sd"
        return f"{self.term.name}_start_{start.part}_sd"

    def parameters(self) -> list[Parameter]:
        parameters = term_parameters(self.term)
        for name, start in self._random.items():
            size = self.term.context.scale.size[0] / start.spread
            parameters.append(sd_parameter(name, size, 0.4 * size, {}))
        return parameters

    def describe(self, by: tuple[str, ...]) -> str:
        if not by:
            return self.term.description
        text = f"{self.term.description} by {':'.join(by)}"
        kinds = {start.kind for start in self.starts}
        if kinds <= {"diffuse"}:
            return text
        if len(kinds) == 1:
            return f"{text} from {_START_WORDS[kinds.pop()]}"
        parts = [f"{start.part} from {_START_WORDS[start.kind]}" for start in self.starts]
        return f"{text} ({', '.join(parts)})"

    def design(self, table: Table) -> Array:
        rows = self.term.design(table)
        return rows if hasattr(self.term, "x") else rows[table.steps % len(rows)]

    def step(self, values: Values, lengths: Array | None) -> tuple[Tensor, Tensor]:
        if lengths is None or not self.moves:
            return self.block.transition(values), self.block.loading(values)
        transition, selections = self.term.moves(lengths, next(self.block.series_values(values)))
        sds = (
            values[f"{self.term.name}_{shock.name}"][..., None, None] for shock in self._repeated
        )
        columns = [selection * sd for selection, sd in zip(selections, sds, strict=True)]
        if not columns:
            return transition, np.zeros((self.size, 0))
        return transition, namespace(*columns).concatenate(columns, axis=-1)

    def start(self, values: Values) -> Tensor:
        placed = np.eye(self.size)[:, list(self.term.diffuse)]
        factors = [
            values[name][..., None, None] * (placed @ start.directions)
            for name, start in self._random.items()
        ]
        if self.block.start_shocks or not factors:
            factors.append(self._proper_start(values))
        if len(factors) == 1:
            return factors[0]
        return namespace(*factors).concatenate(factors, axis=-1)

    def _proper_start(self, values: Values) -> Tensor:
        """Return the factor for the states that are never diffuse."""
        transition = self.block.transition(values)
        loading = self.block.loading(values)
        if len(self.term.stationary) != 1:
            return self.block.start(values, transition, loading, as_cov=False)
        # This form also serves values with an axis of groups, in a graph.
        (state,) = self.term.stationary
        variance = (loading[..., state, :] ** 2).sum(-1) / (1 - transition[..., state, state] ** 2)
        return (variance**0.5)[..., None, None] * np.eye(self.size)[:, [state]]

    def views(self, table: Table) -> dict[str, View]:
        whole = View(self.term.design(table)[:, None], hasattr(self.term, "x"))
        whole = whole._replace(has_level=self.term.with_diffuse(self.diffuse).has_level)
        return {
            name: whole if row is None else View(row[None, None])
            for name, row in self.term.views().items()
        }


@dataclass(eq=False)
class Factors(Component):
    """Shared AR(1) paths, which each series weights by its own loadings."""

    term: Term
    moves = is_free = True

    def __post_init__(self) -> None:
        self.text = self.term.context.text
        self.size = self.term.size
        self.shocks = self.start_shocks = self.size
        self._block = FactorBlock(self.term, 1)

    def parameters(self) -> list[Parameter]:
        return list(self.term.coefficients().values())

    def describe(self, by: tuple[str, ...]) -> str:
        return self.term.description

    def design(self, table: Table) -> Array:
        return np.ones((len(table), self.size))

    def loaded(self, design: Tensor, values: Values, groups: Array, hold: Hold) -> Tensor:
        return values[f"{self.term.name}_loading"][hold("", groups)]

    def step(self, values: Values, lengths: Array | None) -> tuple[Tensor, Tensor]:
        return self._block.transition(values), np.eye(self.size)

    def start(self, values: Values) -> Tensor:
        return self._block.start(values, *self.step(values, None), as_cov=False)

    def views(self, table: Table) -> dict[str, View]:
        coords = {f"{self.term.name}_index": range(1, self.size + 1)} if self.size > 1 else {}
        return {self.term.name: View(np.eye(self.size)[None], coords=dict(coords))}


@dataclass(eq=False)
class Effects(Component):
    """Normal random effects of the columns of ``columns``, correlated within a unit.

    The default prior is sized on the rows that ``observed`` marks.
    """

    name: str
    text: str
    columns: Design
    scale: Scale
    observed: Array

    def __post_init__(self) -> None:
        self.size = self.start_shocks = len(self.columns.names)

    @cached_property
    def _coords(self) -> dict[str, Sequence[object]]:
        return {f"{self.name}_effect": self.columns.names} if self.size > 1 else {}

    def parameters(self) -> list[Parameter]:
        root = mean_square_root(self.columns.matrix[self.columns.usable & self.observed])
        inverse = solve_triangular(root, np.eye(self.size))
        widths = np.linalg.norm(inverse, axis=1)
        size = self.scale.size[0] * (widths if self._coords else widths[0])
        sd = sd_parameter(f"{self.name}_sd", size, 0.4 * size, self._coords)
        if not self._coords:
            return [sd]
        coords = {**self._coords, f"other_{self.name}_effect": self.columns.names}
        start = inverse @ inverse.T / np.outer(widths, widths)
        corr = correlation(f"{self.name}_corr", self.columns.names)
        assert isinstance(sd.prior, Prior)
        sd_prior = Prior("HalfNormal", sigma=float(self.scale.size[0]))
        # LKJ(1) does not favour 0: intercepts and slopes are often strongly correlated.
        corr_prior = Prior("LKJCorr", eta=1.0)
        covariance_prior = CentredCovariance(sd.name, corr.name, root, sd_prior, corr_prior)
        return [
            replace(sd, prior=TiedPrior(covariance_prior, sd.prior)),
            replace(
                corr, prior=TiedPrior(covariance_prior, corr_prior), coords=coords, start=start
            ),
        ]

    def design(self, table: Table) -> Array:
        columns = self.columns.on(table)
        return np.where(columns.usable[:, None], columns.matrix, np.nan)

    def start(self, values: Values) -> Tensor:
        sd = values[f"{self.name}_sd"]
        if not self._coords:
            return sd * np.eye(1)
        return sd[:, None] * CHOLESKY.run(values[f"{self.name}_corr"])

    def views(self, table: Table) -> dict[str, View]:
        return {self.name: View(np.eye(self.size)[None], coords=self._coords)}
