"""What a recursion is: a process that the parameters and the earlier observations fix.

A subclass states one step, once. The driver runs it on arrays of draws to forecast, and on traced
numbers to compile the loop over time and to derive that loop's adjoint.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from bayes_gest.arrays import Hold, Tensor, Values, keep
from bayes_gest.families import Family
from bayes_gest.families.algebra import Number
from bayes_gest.parameters import Parameter
from bayes_gest.terms.keywords import FormulaTerm
from bayes_gest.terms.term import Context

type Coefficients = Mapping[str, Any]
"""What a step reads of the parameters. Each is a number or a list of numbers."""

type Past = Callable[[str, int], Number]
"""Reads the memory of that name, as it was left so many steps ago: 1 or more."""

type Numbers = Mapping[str, Number]


class Row(NamedTuple):
    """What is known of a row once every recursion has added to its predictors."""

    y: Number
    """The response as recorded: its limit, if it is censored."""
    trials: Number
    predictors: Numbers
    """Each of the family's parameters, on its link scale."""
    own: Numbers
    """What this recursion's `Recursion.predict` returned."""
    family: Family

    def parameter(self, name: str) -> Number:
        """Return one of the family's parameters on its natural scale."""
        return self.family.links[name].parameter(self.predictors[name]).value


@dataclass(frozen=True, eq=False, kw_only=True)
class RecursionContext(Context):
    """What a recursion is told when a formula makes it."""

    family: Family
    predictor: str
    """The parameter of the family in whose formula it stands."""


class Recursion(FormulaTerm, ABC):
    """A memory of the past, which adds to some predictors and then absorbs each time's rows.

    `predict`, `absorb`, `skip` and `paths` run inside the loop. They may use arithmetic, powers,
    comparisons, ``abs``, and NumPy's ``exp``, ``expm1``, ``log``, ``log1p``, ``sqrt``, ``maximum``,
    ``minimum`` and ``where``, but no ``if`` on a value. The other methods run before it, on one
    value of the parameters, on draws or on PyTensor variables.

    Each series has its own memory. Replicates all read the same one, and leave the mean of what
    each observed row would leave, in proportion to the rows' weights.

    A subclass with a ``keyword`` is a term of `GEST`'s formulas. It takes a `RecursionContext` and
    then the formula's arguments.
    """

    name: str
    """The prefix of its parameters and the name of its path, such as ``mu_arma``."""
    largest_predictor = math.inf
    """It has exploded where a predictor that it adds to reaches this size. The likelihood is 0."""
    remedy = "Use smaller coefficients, or narrower priors for them."
    """What to do if it explodes."""

    def __init__(self, context: RecursionContext) -> None:
        self.context = context
        self.name = context.name

    def parameters(self) -> list[Parameter]:
        """Return its parameters, each a number or a vector."""
        return []

    @cached_property
    def _declared(self) -> list[Parameter]:
        """The parameters, made once: `coefficients` runs for every draw."""
        return self.parameters()

    def coefficients(self, values: Values, hold: Hold = keep) -> Coefficients:
        """Prepare what the step reads: by default its parameters, by the end of their names."""
        coefficients = {}
        for item in self._declared:
            value = values[item.name]
            if item.shape:
                value = [value[..., index] for index in range(item.shape[0])]
            coefficients[item.name.removeprefix(f"{self.name}_")] = value
        return coefficients

    @abstractmethod
    def start(self, coefficients: Coefficients) -> Mapping[str, Tensor]:
        """Name each memory, and give its value at every time before a series begins."""

    @abstractmethod
    def predict(self, coefficients: Coefficients, past: Past, inputs: Numbers) -> Numbers:
        """Return what is added to some predictors, and under other names, what later methods need.

        ``inputs`` are the predictors before any recursion has added to them, and any other series.
        """

    @abstractmethod
    def absorb(self, coefficients: Coefficients, past: Past, row: Row) -> Numbers:
        """Return each memory as an observed row leaves it."""

    @abstractmethod
    def skip(self, coefficients: Coefficients, past: Past, row: Row) -> Numbers:
        """Return each memory as a time with no observation leaves it. ``row.y`` means nothing."""

    def paths(self, own: Numbers) -> Numbers:
        """Name the paths to show, from what `predict` returned. A term shows what it adds."""
        context = getattr(self, "context", None)
        return {} if context is None else {self.name: own[context.predictor]}

    def describe(self) -> list[str]:
        """State the recursion, a line for each equation."""
        return []
