"""Default priors that are stated for a parameter with its units taken out.

A change of units multiplies most parameters by a constant, and their priors are simply rescaled.
It changes these by an amount that depends on another parameter, or by a power. So each has its
prior on a function of it that no units alter.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.parameters.domains import REAL
from bayes_gest.parameters.parameter import Parameter
from bayes_gest.parameters.pooled import Pooled
from bayes_gest.parameters.tied import TiedPrior, joint_of
from bayes_gest.priors import Prior


def damped_over(length: Tensor, damping: Tensor) -> Tensor:
    """Return the sd of the sum of unit shocks that decay by ``damping`` through such a step."""
    return ((1 - damping ** (2 * length)) / (1 - damping**2)) ** 0.5


@dataclass(frozen=True, eq=False)
class Conversion(ABC):
    """The prior of one number: a function of it and of its ``parents`` follows ``prior``.

    ``constant`` is what the data say of the units.
    """

    name: str
    parents: tuple[str, ...]
    prior: Prior
    constant: Array

    @abstractmethod
    def unitless(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Return that function's value, and its derivative in the parameter."""

    @abstractmethod
    def in_units(self, unitless: Tensor, values: Values) -> Tensor:
        """Return the parameter, given that function's value and the parents."""

    def log_prior(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the graph of the parameter's log density given its parents."""
        unitless, derivative = self.unitless(values, hold)
        return REAL.log_prior(self.prior, unitless, hold) + namespace(derivative).log(derivative)

    def draw(self, values: Values, count: int, rng: Rng) -> Array:
        """Draw the parameter, given as many draws of its parents."""
        return np.asarray(self.in_units(self.prior.draw((count,), rng), values))

    def variable(self, values: Values) -> Tensor:
        """Add the parameter to the PyMC model in context."""
        unitless = REAL.variable(f"{self.name}_unitless", self.prior, (), None, {})
        return pm.Deterministic(self.name, self.in_units(unitless, values))

    def applied_to(self, item: Parameter) -> Parameter:
        """Give a parameter this prior. The one that it had is shown, and serves on its own."""
        assert isinstance(item.prior, Prior)
        return replace(item, prior=TiedPrior(self, item.prior))


class DecayOverGap(Conversion):
    """In continuous time, what is left of a state after a typical gap of ``constant`` units."""

    def unitless(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        gap = hold("", self.constant)
        decay = values[self.name]
        return decay**gap, gap * decay ** (gap - 1)

    def in_units(self, unitless: Tensor, values: Values) -> Tensor:
        return unitless ** (1 / self.constant)


class ShocksOverGap(Conversion):
    """The sd of a damped state's shocks over such a gap. Its parent is the decay over one unit."""

    def unitless(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        factor = damped_over(hold("", self.constant), values[self.parents[0]])
        return values[self.name] * factor, factor

    def in_units(self, unitless: Tensor, values: Values) -> Tensor:
        return unitless / damped_over(self.constant, values[self.parents[0]])


class ExcessOverMean(Conversion):
    """An autoregression's intercept, less the one that would give it the mean ``constant``.

    Its parent, if it has one, holds the coefficients of the lags.
    """

    def unitless(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        return values[self.name] - self._pull(values) * hold("", self.constant), 1.0

    def in_units(self, unitless: Tensor, values: Values) -> Tensor:
        return unitless + self._pull(values) * self.constant

    def _pull(self, values: Values) -> Tensor:
        return 1 - sum(values[name] for name in self.parents)


class ExcessOverMeanOfLags(ExcessOverMean):
    """The same where that parent is a vector."""

    def _pull(self, values: Values) -> Tensor:
        return 1 - values[self.parents[0]].sum(axis=-1)


class ShareOfPower(Conversion):
    """A parameter over the scale ``constant`` to the power of its parent."""

    def unitless(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        factor = hold("", self.constant) ** -values[self.parents[0]]
        return values[self.name] * factor, factor

    def in_units(self, unitless: Tensor, values: Values) -> Tensor:
        return unitless * self.constant ** values[self.parents[0]]


def conversions(items: Mapping[str, Parameter]) -> dict[str, Conversion]:
    """Find them, parents first. Where a parameter or its parent differs by group there is none."""
    joints = [joint_of(item.prior) for item in items.values()]
    found = [joint for joint in joints if isinstance(joint, Conversion)]
    return {
        conversion.name: conversion
        for conversion in sorted(found, key=lambda conversion: len(conversion.parents))
        if not any(
            isinstance(items[name].domain, Pooled)
            for name in (conversion.name, *conversion.parents)
        )
    }
