"""A change of variables that a term offers the sampler, to make a posterior more nearly normal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from bayes_gest.arrays import Array, Hold, Tensor, Values

REACHES_ZERO = 0.25
"""A posterior whose logarithm is this wide is within four standard deviations of 0."""


class ChangeOfVariables:
    """It does nothing until it is fitted to a pilot, and is exact whatever that pilot found.

    ``offsets`` (..., size) are the sampler's distances from the pilot's mode, in the unconstrained
    parameters. They may be arrays or PyTensor variables.
    """

    data: dict[str, Array]
    """What `fit` sets in place, by the names under which a graph holds it."""
    place: int
    """The index of the unconstrained parameter that offers it."""

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        """Suit a pilot whose mode is ``centre``, with ``values``, and covariance basis basis'."""


class Shift(ChangeOfVariables, ABC):
    """A change to the unconstrained parameters."""

    is_shear = False
    """Whether it moves its own parameter by a function of others, and so keeps volume."""
    yields_to_valleys = False
    """Whether to leave it out where a valley may form, which it would otherwise rule out."""

    @abstractmethod
    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return what to add to the unconstrained parameters, and the log Jacobian."""


class Stretch(ChangeOfVariables, ABC):
    """A change to one unbounded number, which may depend on the values of the other parameters."""

    name: str

    @abstractmethod
    def apply(self, offsets: Tensor, values: Values, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the new value of the parameter ``name``, and the log Jacobian."""


type Offer = Callable[[Any, str], Shift | Stretch | None]
"""Given a model's `Parameters` and the name of the one that holds the offer, makes the change.

It gives None if the change does not apply, as when a parameter that it needs is fixed.
"""
