"""One static parameter of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Tensor
from bayes_gest.parameters.change_of_variables import Offer
from bayes_gest.parameters.domains import REAL, SD, Correlation, Domain, Shape
from bayes_gest.priors import Prior

type Coords = Mapping[str, Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A named array with a prior, or with a fixed value in its place.

    ``start`` is where an optimiser begins, and ``scale`` a plausible unconstrained step there.
    ``other_starts`` are worth a look where the likelihood has several maxima, and so are the
    places where an MA polynomial ``cancels`` the named AR one.
    For the sampler's sake, it may ``offer`` a change of variables, and name the standard
    deviations that it ``mimics``, whose place it can take.
    ``coords`` maps each dimension, in order, to its labels. One that ``switches`` takes a new value
    in each regime.
    """

    name: str
    prior: Prior | Array
    start: Any
    domain: Domain = REAL
    coords: Coords = field(default_factory=dict)
    scale: Any = 1.0
    other_starts: Sequence[Any] = ()
    offer: Offer | None = None
    mimics: Sequence[str] = ()
    cancels: str | None = None
    switches: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions."""
        return tuple(self.coords)

    @property
    def shape(self) -> Shape:
        """The length of each dimension."""
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def size(self) -> int:
        """The number of unconstrained parameters in a value."""
        return self.domain.size(self.shape)

    @property
    def is_fixed(self) -> bool:
        """Whether a value stands in place of the prior."""
        return not isinstance(self.prior, Prior)

    @property
    def is_listed(self) -> bool:
        """Whether a summary shows it, which it does not for each of many series."""
        return len(self.coords.get("group", ())) <= 12

    def elements(self) -> dict[str, tuple[int, ...]]:
        """Map the label of each distinct element, as ArviZ writes it, to its index."""
        labels = list(self.coords.values())
        result = {}
        for index in np.argwhere(self.domain.distinct(self.shape)).tolist():
            inside = ", ".join(str(labels[axis][i]) for axis, i in enumerate(index))
            result[f"{self.name}[{inside}]" if index else self.name] = tuple(index)
        return result


def named_variables(items: Sequence[Parameter], stacked: Tensor) -> dict[str, Tensor]:
    """Add the entries along a last axis to the PyMC model in context, each under its name."""
    return {
        item.name: pm.Deterministic(item.name, stacked[..., j], dims=item.dims or None)
        for j, item in enumerate(items)
    }


def sd_parameter(name: str, size: Any, start: Any, coords: Coords) -> Parameter:
    """Make a standard deviation, with a half-normal prior of the given size."""
    return Parameter(name, Prior("HalfNormal", sigma=size), start, SD, coords)


def correlation(name: str, series: Sequence[str]) -> Parameter:
    """Make the correlation matrix of some series."""
    coords = {"series": series, "other_series": series}
    return Parameter(
        name, Prior("LKJCorr", eta=2.0), np.eye(len(series)), Correlation(len(series)), coords
    )
