"""A parameter's value in whichever form a density needs it, with no log(exp(x))."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number


class Value(ABC):
    """A number that knows its logarithm. Products and powers are taken on the log scale."""

    @property
    @abstractmethod
    def value(self) -> Number:
        """The number itself."""

    @cached_property
    def log(self) -> Number:
        """Its logarithm."""
        return xp.log(self.value)

    @cached_property
    def reciprocal(self) -> Number:
        """One over it."""
        return 1 / self.value

    @cached_property
    def complement(self) -> "Value":
        """One minus it."""
        return Probability(xp.log1p(-self.value), self.log)

    def minus(self, offset: float) -> "Value":
        """Return its excess over `offset`."""
        return Plain(self.value - offset)

    def __mul__(self, other: "Value") -> "Value":
        return Logged(self.log + other.log)

    def __truediv__(self, other: "Value") -> "Value":
        return Logged(self.log - other.log)

    def __pow__(self, power: Number) -> "Value":
        return Logged(self.log * power)


@dataclass(eq=False)
class Plain(Value):
    """A number given as it is."""

    number: Number

    @property
    def value(self) -> Number:
        return self.number


@dataclass(eq=False)
class Logged(Value):
    """A positive number given by its logarithm."""

    logarithm: Number

    @cached_property
    def value(self) -> Number:
        return xp.exp(self.logarithm)

    @cached_property
    def log(self) -> Number:
        return self.logarithm

    @cached_property
    def reciprocal(self) -> Number:
        return xp.exp(-self.logarithm)


@dataclass(eq=False)
class Probability(Logged):
    """A probability p given by log p and log(1 - p)."""

    log_complement: Number

    @cached_property
    def complement(self) -> Value:
        return Probability(self.log_complement, self.logarithm)


@dataclass(eq=False)
class Offset(Value):
    """A number given by its excess over a bound."""

    bound: float
    excess: Value

    @cached_property
    def value(self) -> Number:
        return self.bound + self.excess.value

    def minus(self, offset: float) -> Value:
        return self.excess if offset == self.bound else super().minus(offset)


def from_logit(logit: Number) -> Value:
    """Return the probability with these log odds."""
    return Probability(-xp.softplus(-logit), -xp.softplus(logit))


ONE = Logged(0.0)
