"""Priors that shrink several coefficients together, given a few parameters of their own.

A sampler moves one number u for each coefficient, and the coefficient follows from u and those
parameters. Arrays have the coefficients along their last axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pymc as pm

from bayes_gest.arrays import (
    Array,
    Hold,
    Rng,
    Tensor,
    Values,
    keep,
    linear_map,
    namespace,
    stack_last,
    unstack_last,
)
from bayes_gest.errors import FormulaError
from bayes_gest.parameters.parameter import Parameter, named_variables
from bayes_gest.parameters.tied import HierarchicalPrior

# A half-Cauchy local scale, on a grid of its logarithm whose ends take the tails.
_LOGS = np.arange(-2.8, 10.0, 0.7)
_LOCAL_PRECISIONS = np.r_[np.exp(-2 * _LOGS), 0.0]
_LOCAL_WEIGHTS = 0.7 / (np.pi * np.cosh(np.r_[_LOGS, _LOGS[-1] + 0.7]))
_LOCAL_WEIGHTS[[0, -1]] /= 1 - np.exp(-0.7)
_LOCAL_WEIGHTS /= _LOCAL_WEIGHTS.sum()
_SPIKE = 0.2
"""The slope of a coefficient in u at 0, in global scales."""
_LARGE = 0.1
"""A large effect, as a share of the slab, where there is no guess at it."""
_AT_LARGE = 6.0
"""The u of a large effect."""
_ALIKE = 0.9
_MOST_TWINS = 5
_DEGREES = 4.0


class Shrinkage(ABC):
    """The joint prior of some coefficients. Each method takes their indices ``at`` among all."""

    text: str
    parents: tuple[str, ...]
    """The parameters that it is given, its scale first."""
    tether: ClassVar[float] = 0.0
    """The precision with which a search for the mode holds each u to its start."""
    scale_tether: ClassVar[float] = 100.0
    """The same for the logarithm of each of its `scales`."""

    @property
    def scales(self) -> tuple[str, ...]:
        """The parents that must be above 0."""
        return self.parents[:1]

    @abstractmethod
    def outward(self, u: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        """Return the coefficients."""

    @abstractmethod
    def inward(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        """Invert `outward`."""

    @abstractmethod
    def log_density(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        """Return the log density of the u behind each coefficient, up to a constant."""

    @abstractmethod
    def draw(self, at: Array, values: Values, shape: tuple[int, ...], rng: Rng) -> Array:
        """Draw the coefficients."""

    @abstractmethod
    def variable(self, at: Array, values: Values, shape: tuple[int, ...]) -> Tensor:
        """Return the coefficients as functions of new variables in the PyMC model in context."""

    def standardised(self, effects: Array, at: Array) -> Array:
        """Return scores that are large only where the prior's tails cannot reach."""
        return np.zeros(effects.shape)

    def twins(self, at: Array) -> Array:
        """Return the sign of the correlation of each two near-duplicate columns, or 0."""
        return np.zeros((len(at), len(at)))


@dataclass(frozen=True, eq=False)
class Horseshoe(Shrinkage):
    """Piironen and Vehtari's regularised horseshoe, on each coefficient times its ``units``.

    That is normal with precision 1 / (global * local)^2 + 1 / slab^2, for a half-Cauchy local
    scale. The local scales are summed out, which leaves no funnel, and the product is a multiple of
    sinh(k u) / k, so that u has no heavy tail.
    """

    text: str
    parents: tuple[str]
    units: Array
    slab: Array
    correlations: Array
    guesses: Array
    tether = 0.5

    def _scale(self, values: Values) -> Tensor:
        return values[self.parents[0]][..., None]

    def outward(self, u: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        stretch = self._stretch(at, values, hold)
        stretched = namespace(u).sinh(u * stretch) / stretch
        return self._scale(values) * stretched * hold("", _SPIKE / self.units[at])

    @cached_property
    def _large_effects(self) -> Array:
        # Near-duplicates take the same k, so that to swap their u is to swap their effects.
        alike = np.abs(self.correlations) > _ALIKE
        large = (np.abs(self.guesses * self.units)[..., None, :] * alike).max(axis=-1)
        return np.where(large > 0, large, _LARGE * self.slab[..., None])

    def _stretch(self, at: Array, values: Values, hold: Hold) -> Tensor:
        """Return each k, such that a large effect keeps its u as the global scale moves."""
        ratio = hold("", 2 * self._large_effects[..., at] / _SPIKE) / self._scale(values)
        stretch = 1.0
        for _ in range(3):
            stretch = namespace(ratio).log1p(ratio * stretch) / _AT_LARGE
        return stretch

    def _ratio(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        return effects * hold("", self.units[at] / _SPIKE) / self._scale(values)

    def inward(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        stretch = self._stretch(at, values, hold)
        sinh = self._ratio(effects, at, values, hold) * stretch
        return namespace(sinh).arcsinh(sinh) / stretch

    def log_density(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        xp = namespace(effects)
        square = self._ratio(effects, at, values, hold) ** 2
        floor = (self._scale(values) / hold("", self.slab[..., None])) ** 2
        weights = _LOCAL_WEIGHTS * xp.sqrt(_LOCAL_PRECISIONS + floor)
        kernels = xp.exp(square[..., None] * (-0.5 * _SPIKE**2 * _LOCAL_PRECISIONS))
        mixture = (kernels * weights[..., None, :]).sum(axis=-1)
        log_jacobian = 0.5 * xp.log1p(square * self._stretch(at, values, hold) ** 2)
        return xp.log(mixture) - 0.5 * _SPIKE**2 * square * floor + log_jacobian

    def _sd(self, local_precision: Tensor, at: Array, values: Values) -> Tensor:
        precision = local_precision / self._scale(values) ** 2 + self.slab[..., None] ** -2.0
        return precision**-0.5 / self.units[at]

    def draw(self, at: Array, values: Values, shape: tuple[int, ...], rng: Rng) -> Array:
        local = rng.choice(_LOCAL_PRECISIONS, shape, p=_LOCAL_WEIGHTS)
        return np.asarray(self._sd(local, at, values) * rng.standard_normal(shape))

    def variable(self, at: Array, values: Values, shape: tuple[int, ...]) -> Tensor:
        local = pm.HalfCauchy(f"{self.parents[0]}_local", 1.0, shape=shape)
        return self._sd(local**-2, at, values) * pm.Normal(f"{self.parents[0]}_z", shape=shape)

    def standardised(self, effects: Array, at: Array) -> Array:
        return np.asarray(effects * self.units[at] / self.slab[..., None])

    def twins(self, at: Array) -> Array:
        off_diagonal = self.correlations[np.ix_(at, at)] - np.eye(len(at))
        threshold = np.sort(np.abs(off_diagonal), axis=1)[:, -_MOST_TWINS:][:, :1]
        nearest = np.abs(off_diagonal) >= threshold
        return np.asarray(
            np.sign(off_diagonal) * (np.abs(off_diagonal) > _ALIKE) * (nearest | nearest.T)
        )


@dataclass(frozen=True, eq=False)
class Exchangeable(Shrinkage):
    """Student t coefficients about the mean of their kind, with one scale: the first parent.

    ``kinds`` pick each one's mean among the other parents. The data give it about this
    ``precision``, so that u is centred where they say much, and non-centred where they say little.
    One that seems to lie far from the rest, by its ``excess`` variance, is centred at any scale.
    """

    text: str
    parents: tuple[str, ...]
    kinds: Array
    precision: Array
    excess: Array

    def _mean(self, at: Array, values: Values, hold: Hold = keep) -> Tensor:
        marks = self.kinds[at, None] == np.arange(len(self.parents) - 1)
        means = stack_last([values[name] for name in self.parents[1:]])
        return linear_map(marks.astype(float), means, hold)

    def _slopes(self, at: Array, values: Values, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the scale, and the share of it by which a coefficient moves with its u."""
        scale = values[self.parents[0]][..., None]
        variance = scale**2 + hold("", self.excess[..., at])
        return scale, (variance / (1 + hold("", self.precision[..., at]) * variance)) ** 0.5 / scale

    def outward(self, u: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        scale, share = self._slopes(at, values, hold)
        return self._mean(at, values, hold) + scale * share * u

    def inward(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        scale, share = self._slopes(at, values, hold)
        return (effects - self._mean(at, values, hold)) / (scale * share)

    def log_density(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        xp = namespace(effects)
        scale, share = self._slopes(at, values, hold)
        z = (effects - self._mean(at, values, hold)) / scale
        return xp.log(share) - 0.5 * (_DEGREES + 1) * xp.log1p(z**2 / _DEGREES)

    def _shifted(self, z: Tensor, at: Array, values: Values) -> Tensor:
        return self._mean(at, values) + values[self.parents[0]][..., None] * z

    def draw(self, at: Array, values: Values, shape: tuple[int, ...], rng: Rng) -> Array:
        return np.asarray(self._shifted(rng.standard_t(_DEGREES, shape), at, values))

    def variable(self, at: Array, values: Values, shape: tuple[int, ...]) -> Tensor:
        z = pm.StudentT(f"{self.parents[0]}_z", nu=_DEGREES, shape=shape)
        return self._shifted(z, at, values)


@dataclass(frozen=True, eq=False)
class Smoothing(Shrinkage):
    """The coefficients are ``directions @ components``, for independent normal components.

    A component of ``kinds`` 0 has the standard deviation ``large``, and any other that of the
    parent with its number. The data give each about this ``precision``, and at 0 this ``score``.
    Its u is its distance from where those and the prior would put it, in their standard deviations.
    So u is nearly independent of the parents, and their joint mode needs no tether.
    """

    text: str
    parents: tuple[str, ...]
    directions: Array
    kinds: Array
    large: Array
    precision: Array
    score: Array
    scale_tether = 0.0

    @property
    def scales(self) -> tuple[str, ...]:
        return self.parents

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.directions)

    def _sds(self, values: Values, hold: Hold) -> Tensor:
        marks = (self.kinds == np.arange(len(self.parents) + 1)[:, None]).astype(float)
        sds = hold("", self.large[..., None] * marks[0])
        for name, is_of_kind in zip(self.parents, marks[1:], strict=True):
            sds = sds + values[name][..., None] * hold("", is_of_kind)
        return sds

    def _shares(self, sds: Tensor, hold: Hold) -> Tensor:
        """Return the share of its prior's width that the data leave each component."""
        return (1 + hold("", self.precision) * sds**2) ** -0.5

    def _widths(self, values: Values, hold: Hold) -> Tensor:
        sds = self._sds(values, hold)
        return sds * self._shares(sds, hold)

    def outward(self, u: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        widths = self._widths(values, hold)
        return linear_map(self.directions, widths * (u + widths * hold("", self.score)), hold)

    def inward(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        widths = self._widths(values, hold)
        return linear_map(self._inverse, effects, hold) / widths - widths * hold("", self.score)

    def log_density(self, effects: Tensor, at: Array, values: Values, hold: Hold) -> Tensor:
        sds = self._sds(values, hold)
        z = linear_map(self._inverse, effects, hold) / sds
        return namespace(z).log(self._shares(sds, hold)) - 0.5 * z**2

    def draw(self, at: Array, values: Values, shape: tuple[int, ...], rng: Rng) -> Array:
        components = self._sds(values, keep) * rng.standard_normal(shape)
        return np.asarray(linear_map(self.directions, components))

    def variable(self, at: Array, values: Values, shape: tuple[int, ...]) -> Tensor:
        shares = self._shares(self._sds(values, keep), keep)
        mean = -self._widths(values, keep) * self.score
        u = pm.Normal(f"{self.parents[0]}_u", mean, 1 / shares, shape=shape)
        return self.outward(u, at, values, keep)

    def standardised(self, effects: Array, at: Array) -> Array:
        components = linear_map(self._inverse, effects)
        return np.asarray(components * (self.kinds == 0) / self.large[..., None])


class Shrunk(HierarchicalPrior):
    """Stands for one coefficient's share of a `Shrinkage`."""

    __slots__ = ("place",)
    joint: Shrinkage

    def __init__(self, shrinkage: Shrinkage, place: int) -> None:
        super().__init__(shrinkage)
        self.place = place

    def __repr__(self) -> str:
        scale, *means = self.joint.parents
        if isinstance(self.joint, Smoothing):
            return f"smooth, with bends of size {', '.join(self.joint.parents)}"
        if isinstance(self.joint, Exchangeable):
            return f"Student t about {means[self.joint.kinds[self.place]]}, with scale {scale}"
        return f"regularised horseshoe, with global scale {scale}"


class Shrinking:
    """A `Shrinkage` on the coefficients that keep it, with the methods of `ConditionalNormal`."""

    def __init__(
        self, shrinkage: Shrinkage, members: Mapping[int, Parameter], parents: Sequence[Parameter]
    ) -> None:
        self.shrinkage = shrinkage
        self.items = tuple(members.values())
        self._at = np.array(list(members))
        self.names = tuple(item.name for item in self.items)
        starts = {
            p.name: np.broadcast_to(np.asarray(p.prior if p.is_fixed else p.start, float), p.shape)
            for p in (*self.items, *parents)
        }
        # Where a search starts, and the size of its steps.
        self.mean = self.residuals(starts)
        self.sd = np.full(self.mean.shape, 4.0)
        self.twins = shrinkage.twins(self._at)

    def stack(self, values: Values) -> Tensor:
        """Lay the coefficients along a last axis."""
        return stack_last([values[name] for name in self.names])

    def split(self, stacked: Tensor) -> dict[str, Tensor]:
        """Invert `stack`."""
        return unstack_last(stacked, self.names)

    def residuals(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return each coefficient's u."""
        return self.shrinkage.inward(self.stack(values), self._at, values, hold)

    def solve(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the coefficients, from values that hold each one's u in its place."""
        return self.split(self.shrinkage.outward(self.stack(values), self._at, values, hold))

    def standardised(self, values: Values) -> Array:
        """Return scores that show a conflict with the prior."""
        return self.shrinkage.standardised(self.stack(values), self._at)

    def log_prior(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log density of the u, up to a constant."""
        return self.shrinkage.log_density(self.stack(values), self._at, values, hold).sum()

    def draw(self, values: Values, count: int, rng: Rng) -> dict[str, Array]:
        """Draw the coefficients, given ``count`` draws of the parents."""
        return self.split(self.shrinkage.draw(self._at, values, (count, *self.mean.shape), rng))

    def variables(self, values: Values) -> dict[str, Tensor]:
        """Add the coefficients to the PyMC model in context."""
        coefficients = self.shrinkage.variable(self._at, values, self.mean.shape)
        return named_variables(self.items, coefficients)


def shrinkings(items: Mapping[str, Parameter]) -> list[Shrinking]:
    """Collect the coefficients of each `Shrinkage`, but for any given a prior or a value."""
    members: dict[Shrinkage, dict[int, Parameter]] = {}
    for item in items.values():
        if isinstance(item.prior, Shrunk):
            members.setdefault(item.prior.joint, {})[item.prior.place] = item
    for shrinkage, coefficients in members.items():
        parents = [items.get(name) for name in shrinkage.parents]
        for part in [*coefficients.values(), *parents]:
            if part is None or part.switches or {"regime", "group"} & set(part.dims):
                raise FormulaError(
                    f"The effects of `{shrinkage.text}` share one prior, so neither they nor its "
                    "parameters can differ by regime or by series. Leave them out of `switching` "
                    "and `by_group`."
                )
        for scale in (items[name] for name in shrinkage.scales):
            if scale.is_fixed and not np.all(np.asarray(scale.prior) > 0):
                raise FormulaError(f"`{scale.name}` must be above 0. To remove the term, drop it.")
        if isinstance(shrinkage, Smoothing) and len(coefficients) < len(shrinkage.kinds):
            raise FormulaError(
                f"The coefficients of `{shrinkage.text}` are points of one smooth function, so "
                f"`priors` takes all of them or none. Set `{shrinkage.parents[0]}`, or write free "
                "effects as in lag(x, 0:7)."
            )
    return [
        Shrinking(shrinkage, coefficients, [items[k] for k in shrinkage.parents])
        for shrinkage, coefficients in members.items()
    ]
