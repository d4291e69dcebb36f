"""What a state term is. A subclass states one series' process, and the rest follows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import helmert

from bayes_gest.arrays import Array, Tensor, Values
from bayes_gest.data import Table
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.kernels.linalg.propagate import propagate
from bayes_gest.parameters import Parameter
from bayes_gest.parameters.change_of_variables import Offer
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.keywords import FormulaTerm

# The proper stand-in for a diffuse start has this many `Scale.size` as its standard deviation.
WIDE = 5.0


class Scale(NamedTuple):
    """The size of a predictor on its link scale, from which defaults are set.

    The first three hold one number for each series.
    """

    centre: Array
    size: Array
    """A large but plausible change."""
    noise: Array
    """A typical change over one step, for starting values."""
    horizon: float = 1.0
    """The fewest steps in which a random walk should plausibly move by ``size``."""
    link: Callable[[Array], Array] | None = np.asarray
    """What puts a response on the predictor's scale, if the predictor is its location."""
    usual_step: float | None = None
    """A level's usual step as a share of ``size``, where the data can seldom rule out far more."""
    clipping: float = 1.0
    """The spread of the recorded responses, as a share of what it would be with no censoring."""
    is_extrapolated: bool = False
    """Whether ``centre`` and ``size`` come from a few exact values in a mostly censored sample."""
    effect_share: float = 1.0
    """What the usual width of the coefficients' prior is multiplied by."""


@dataclass(frozen=True, eq=False)
class Context:
    """What a term is told when it is made."""

    text: str
    name: str
    """The prefix of its parameters and the name of its path, such as ``mu_rw``."""
    table: Table
    responses: Array
    """(n, p), NaN where missing."""
    series: dict[str, Sequence[str]]
    scale: Scale
    gap: float | None = None
    """In continuous time, the typical step between a path's observations."""

    @property
    def observed(self) -> Array:
        """Mark the times that have a response. Defaults look at no others."""
        return np.asarray(~np.isnan(self.responses).all(axis=1))

    @property
    def span(self) -> float:
        """The number of steps from the first observation to the last."""
        return float(np.ptp(self.table.clock[self.table.steps[self.observed]])) + (self.gap or 1)

    def per_series(self, values: Array) -> Array:
        """Drop a leading axis of series if there is only one."""
        return values if self.series else values[0]

    def error(self, problem: str) -> FormulaError:
        """Make an error about this term."""
        return FormulaError(
            f"`{self.text}`: {problem}{'' if problem.endswith(('?', '.')) else '.'}"
        )

    def whole(self, argument: str, value: Any, least: int, most: int = 1000) -> int:
        """Check an argument that counts something."""
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (number and least <= value <= most and value == int(value)):
            raise self.error(f"`{argument}` must be a whole number from {least} to {most}")
        return int(value)

    def covariate(self, argument: str, value: Any) -> Expression:
        """Check an argument that reads the data, and that it varies."""
        if not isinstance(value, Expression):
            raise self.error(f"`{argument}` must name a column, without quotes")
        if set(value.columns) & set(self.table.responses):
            raise self.error("a state term cannot read the response; use lag() as a fixed effect")
        seen = value.evaluate(self.table)[self.observed]
        if np.isnan(seen).all() or np.nanmin(seen) == np.nanmax(seen):
            raise DataError(f"`{self.text}`: `{value.text}` never changes where there are data.")
        return value


class Shock(NamedTuple):
    """A group of independent normal shocks that share a standard deviation."""

    name: str
    """The end of the parameter's name, such as ``sd``."""
    width: int = 1
    order: float = 1.0
    """How many times the shocks are summed on their way to the predictor."""
    unit: float = 1.0
    """The size, against the predictor's, of the state that they move."""
    once: bool = False
    """Whether they come only at the start, to set constant states."""
    damped_by: str | None = None
    """The end of the name of the coefficient by which their effect decays at each step."""


def zero_sum_root(period: int) -> Array:
    """Return a factor of the covariance of exchangeable effects with sum 0 and variance 1."""
    return np.asarray(helmert(period).T * np.sqrt(period / (period - 1)))


def difference_name(order: int) -> str:
    """Name the part of a start that is a polynomial of this degree in time."""
    return ("level", "slope")[order] if order < 2 else f"difference_{order}"


class Term(FormulaTerm, ABC):
    """A process that adds to a predictor: a[t + 1] = transition a[t] + selection shocks.

    A subclass takes a `Context` and then the formula's arguments. Its methods get
    ``parameters``: the values for one series, keyed by the end of their names, as PyTensor
    variables or as arrays that may have a leading axis of draws.
    """

    description: str
    size: int
    shocks: tuple[Shock, ...]
    diffuse: Sequence[int] = ()
    stationary: Sequence[int] = ()
    """The states that start in their stationary distribution. They may not depend on others."""
    slopes: Sequence[int] = ()
    """The diffuse states that are coefficients of a covariate."""
    has_level = False
    has_feedback = False
    intercept_offer: Offer | None = None
    """A change of variables for the intercept, if the term can stand in for it."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.name = context.name

    def coefficients(self) -> dict[str, Parameter]:
        """Return the parameters that enter the transition or the selection."""
        return {}

    @abstractmethod
    def transition(self, parameters: Values) -> Tensor:
        """Return the transition, (size, size)."""

    @abstractmethod
    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        """Return how a group of shocks enters the states, (size, shock.width)."""

    def over(self, length: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        """Return the transition over a step of any length, and what multiplies the shocks' sd."""
        raise self.context.error("it is defined only for steps of one length")

    def moves(self, lengths: Array, parameters: Values) -> tuple[Tensor, list[Tensor]]:
        """Return the transitions over steps (K,) of any lengths, and each shock's selections."""
        transition, factor = self.over(lengths, parameters)
        repeated = [shock for shock in self.shocks if not shock.once]
        return transition, [
            factor[..., None, None] * self.selection(x, parameters) for x in repeated
        ]

    def design(self, table: Table) -> Array:
        """Return the term's loading on its states, (1 or n, size); NaN where it is unknown."""
        return np.eye(1, self.size)

    def row_design(self, table: Table) -> Array:
        """Return `design` by row. Only a term with a covariate has it so; the rest go by time."""
        design = self.design(table)
        is_by_row = table.is_series or len(design) == 1 or hasattr(self, "x")
        return design if is_by_row else design[table.steps]

    def views(self) -> dict[str, Array | None]:
        """Name the paths to report: a row of weights on the states, or None for the design."""
        return {self.name: None}

    @property
    def has_free_start(self) -> bool:
        """Whether what the diffuse states do depends on the term's coefficients."""
        return len(self.diffuse) == self.size and bool(self.coefficients())

    def start_effects(self, table: Table) -> Array:
        """Return the effect (n, diffuse) of each diffuse state, at the starting coefficients."""
        first_series = (0,) if self.context.series else ()
        parameters = {
            what: np.broadcast_to(item.start, item.shape)[first_series]
            for what, item in self.coefficients().items()
        }
        transition = self.transition(parameters)
        design = np.nan_to_num(self.row_design(table))
        impulse = np.zeros((len(table.axis), self.size))
        if np.array_equal(transition, [[1]]):  # which spares a first fit the compiling of a kernel
            return np.asarray((impulse[table.steps] + design)[:, list(self.diffuse)])
        if len(design) == 1:
            impulse[0] = design[0]
            effects = propagate(transition.T[None], impulse)[table.steps]
            return np.asarray(effects[:, list(self.diffuse)])
        result = np.empty((len(table), len(self.diffuse)))
        for column, state in enumerate(self.diffuse):
            impulse[0] = np.eye(self.size)[state]
            states = propagate(transition[None], impulse)[table.steps]
            result[:, column] = (states * design).sum(axis=1)
        return result

    def level_direction(self) -> Array:
        """Return the diffuse states that add 1 at every time, or zeros if the term has no level."""
        return np.eye(1, len(self.diffuse))[0] * self.has_level

    def start_widths(self) -> Array:
        """Return the size of each diffuse state, against the predictor's."""
        return np.ones(len(self.diffuse))

    def start_parts(self) -> dict[str, Array]:
        """Split the diffuse start into parts, such as a level and a slope, the simplest first.

        Each has its directions (diffuse, k) among the diffuse states. Where it is random, it is
        those times k standard normals, times its standard deviation.
        """
        return {"value": np.eye(len(self.diffuse))}

    def with_diffuse(self, states: Sequence[int]) -> Self:
        """Return a copy in which only these of the diffuse states are diffuse."""
        term = copy.copy(self)
        term.diffuse = states
        term.has_level = self.has_level and 0 in states
        return term

    def effects(self) -> dict[str, Parameter]:
        """Return the coefficients, (series, input), of known inputs to the first state."""
        return {}

    def inputs(self, table: Table, responses: Array, rows: Array) -> dict[str, Array]:
        """Return, for each of `effects`, the inputs that enter at the given times.

        ``responses`` is (..., n, p), and each result broadcasts to (..., rows, p, inputs).
        """
        return {}
