"""Parameters that a discrete path indexes.

A switching parameter has a leading ``regime`` dimension, and the path says which regime holds at
each time. Change points and Markov chains differ only in the prior of that path.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.parameters import Domain, Interval, Parameter, Parameters
from bayes_gest.parameters.domains import Shape
from bayes_gest.priors import Prior


def in_regime(values: Values, switching: Sequence[str], regime: int) -> dict[str, Tensor]:
    """Return one regime's values."""
    return {name: value[regime] if name in switching else value for name, value in values.items()}


def in_regimes(draws: Draws, switching: Sequence[str], regime: Array) -> Draws:
    """Return each draw's parameters in the regime (S,) that it is in."""
    draw_index = np.arange(len(regime))
    return {**draws, **{name: draws[name][draw_index, regime] for name in switching}}


def is_constant(stack: Tensor, axis: int = 0) -> bool:
    """Tell whether an axis of times has one entry, which stands for them all."""
    shape = stack.type.shape if is_symbolic(stack) else stack.shape
    return bool(shape[axis] == 1)


@dataclass(frozen=True, eq=False)
class EachRegime(Domain):
    """The range of each regime's value. It may depend only on fixed and switching parameters."""

    inner: Domain
    switching: tuple[str, ...]

    @property
    def ends(self) -> float:
        return self.inner.ends

    def constrain(
        self, free: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        split = free.reshape((*tuple(free.shape)[:-1], shape[0], self.inner.size(shape[1:])))
        value, log_jacobian = self.inner.constrain(split, shape[1:], values, hold)
        return value, log_jacobian.sum(axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        by_regime = (in_regime(values, self.switching, r) for r in range(len(value)))
        return np.concatenate(list(map(self.inner.unconstrain, value, by_regime)))

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return np.asarray(self.inner.contains(value, shape[1:], values).all(axis=-1))

    def describe(self) -> str:
        return f"{self.inner.describe()}, in each regime"

    def size(self, shape: Shape) -> int:
        return shape[0] * self.inner.size(shape[1:])

    def distinct(self, shape: Shape) -> Array:
        return np.broadcast_to(self.inner.distinct(shape[1:]), shape)

    def under(self, prior: Prior, name: str) -> "EachRegime":
        return replace(self, inner=self.inner.under(prior, name))

    def log_prior(self, prior: Prior, value: Tensor, hold: Hold) -> Tensor:
        count = (value.type if is_symbolic(value) else value).shape[0]
        return sum(self.inner.log_prior(prior, value[r], hold) for r in range(count))

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        by_regime = [
            self.inner.variable(
                f"{name}_{r}",
                prior,
                shape[1:],
                dims[1:] or None,
                in_regime(values, self.switching, r),
            )
            for r in range(shape[0])
        ]
        return pm.Deterministic(name, pt.stack(by_regime), dims=dims)


def for_each_regime(item: Parameter, switching: tuple[str, ...], count: int) -> Parameter:
    """Give a parameter a leading dimension of regimes."""
    domain = item.domain
    if not isinstance(domain, Interval):
        domain = EachRegime(domain, switching)
    return replace(item, domain=domain, coords={"regime": range(count), **item.coords})


class SwitchingParameters(Parameters, ABC):
    """Parameters of which those named in ``switching`` have a value in each regime."""

    switching: tuple[str, ...]

    @abstractmethod
    def path(self, values: Values) -> Tensor:
        """Return the regime at each time of the axis, and at the time after the last."""

    @abstractmethod
    def slots(self, values: Values) -> int:
        """Return how many regimes that path may visit."""

    @abstractmethod
    def shown(self, values: Values, regime: Array, series: int) -> dict[str, Array]:
        """Name the paths (..., series) by which a result shows the regimes (...).

        ``values`` are the switching parameters in those regimes.
        """

    def each(self, values: Values) -> list[Values]:
        """Return each regime's values."""
        return [in_regime(values, self.switching, regime) for regime in range(self.slots(values))]


class Timeline:
    """One value of the parameters, as numbers or as a graph, laid along its path of regimes.

    ``times`` (n,) are those of the rows. ``next_times`` are those that a filter's steps lead to:
    the move of the states into a time belongs to that time's regime.
    """

    def __init__(
        self,
        parameters: SwitchingParameters,
        values: Values,
        times: Array,
        next_times: Array,
        hold: Hold = keep,
    ) -> None:
        self.values = values
        self.switching = parameters.switching
        self._parameters = parameters
        self._path = parameters.path(values)
        self._times = times
        self._next_times = next_times
        self._hold = hold

    @cached_property
    def each(self) -> list[Values]:
        """Each regime's values."""
        return self._parameters.each(self.values)

    @cached_property
    def index(self) -> Tensor:
        """The regime of each row."""
        return self._regimes_at(self._times)

    @cached_property
    def next(self) -> Tensor:
        """The regime that each step of the filter leads to."""
        return self._regimes_at(self._next_times)

    def _regimes_at(self, times: Array) -> Tensor:
        if is_symbolic(self._path):
            return self._path[self._hold("", times)]
        return self._hold("", self._path[times])

    @property
    def _is_indexable(self) -> bool:
        """A Gibbs sampler's path is among its real inputs, by which a tape cannot index."""
        return not (is_symbolic(self._path) and self._path.dtype == "float64")

    def __getitem__(self, name: str) -> Tensor:
        """Return a parameter with a leading axis of 1 or n rows."""
        value = self.values[name]
        if not is_symbolic(value):
            value = np.asarray(value)
        if name not in self.switching:
            return value[None]
        if not self._is_indexable:
            return self.join([values[name][None] for values in self.each])
        return (pt.as_tensor(value) if is_symbolic(self.index) else value)[self.index]

    def join(self, parts: list[Tensor], *, leaving: bool = False) -> Tensor:
        """Take each row from its regime's array, whose leading axis is 1 or n."""
        return self._select(parts, self.next if leaving else self.index)

    def at_start(self, parts: list[Tensor]) -> Tensor:
        """Take the array of the first time's regime."""
        if not is_symbolic(self._path):
            return parts[self._path[0]]
        return self._select([part[None] for part in parts], self._path[0][None])[0]

    def _select(self, parts: list[Tensor], index: Tensor) -> Tensor:
        if not is_symbolic(*parts) and all(np.array_equal(parts[0], part) for part in parts[1:]):
            return parts[0]
        if not self._is_indexable:
            column = pt.shape_padright(index, parts[0].ndim - 1)
            return sum(pt.eq(column, regime) * part for regime, part in enumerate(parts))
        xp = namespace(index, *parts)
        stacked = xp.stack(parts)
        if is_constant(stacked, axis=1):
            return stacked[:, 0][index]
        return stacked[index, xp.arange(index.shape[0])]
