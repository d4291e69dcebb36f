"""A distribution at given parameters, and the definition of a family of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_gest.families.algebra import Number
from bayes_gest.families.roles import Role
from bayes_gest.families.support import Support

type Shape = tuple[int, ...]

PARAMETERS = ("mu", "sigma", "nu", "tau")


class Distribution(ABC):
    """A probability distribution at given parameters, which broadcast.

    It is only asked about values in its support.
    """

    @abstractmethod
    def log_density(self, y: Number) -> Number:
        """Return the log-density, written with `algebra` so that it can be differentiated."""

    @abstractmethod
    def cdf(self, y: Any) -> Any:
        """Return P(Y <= y)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: Shape) -> Any:
        """Return independent draws; the parameters broadcast to `shape`."""

    @abstractmethod
    def mean(self) -> Number:
        """Return the mean: infinite if one tail diverges, NaN if both do."""

    @abstractmethod
    def variance(self) -> Number:
        """Return the variance: infinite if the second moment is."""

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the support, needed for quadrature or to build another distribution."""
        return -np.inf, np.inf

    def underlying(self, y: Number) -> "tuple[Distribution, Number] | None":
        """If Y = g(Z) for an increasing g, return the distribution of Z and y on its scale."""
        return None

    def without_atoms(self) -> "tuple[Distribution, Number]":
        """Return the distribution given that Y is at no point mass, and that log probability."""
        return self, 0.0

    def log_tail(self, y: Number, side: int) -> Number:
        """Return log P(side Y >= side y), differentiably, or None if there is no closed form."""
        return None


@dataclass(frozen=True)
class Definition:
    """Everything that tells one family from another."""

    name: str
    code: str
    support: Support
    distribution: Callable[..., Distribution]
    """Takes a `Value` for each parameter in order, then the trials if there are any."""
    roles: Mapping[str, Role]
    condition: tuple[str, Callable[..., Any]] | None = None
    """What the parameters must satisfy together: in words, and as a test of their values."""


def define(
    name: str, code: str, support: Support, distribution: Callable[..., Distribution], *roles: Role
) -> Definition:
    """Define a family whose parameters are mu, sigma, nu and tau, as far as there are roles."""
    return Definition(name, code, support, distribution, dict(zip(PARAMETERS, roles, strict=False)))
