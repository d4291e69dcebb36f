"""A parameter that differs by group, normally about a common value on its unconstrained scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.errors import FormulaError
from bayes_gest.parameters.domains import Domain, Interval, Shape
from bayes_gest.parameters.joint import Marginal
from bayes_gest.parameters.parameter import Parameter, sd_parameter
from bayes_gest.parameters.shrinkage import Shrunk
from bayes_gest.parameters.tied import HierarchicalPrior
from bayes_gest.priors import Prior


class Population(HierarchicalPrior):
    """Stands for the distribution of a pooled parameter, which its domain holds."""

    __slots__ = ()
    joint: "Pooled"

    def __repr__(self) -> str:
        name = self.joint.name
        return f"normal about {name}_typical, with sd {name}_between (unconstrained)"


@dataclass(frozen=True, eq=False)
class Pooled(Domain):
    """Each group's value lies in ``base``. The log Jacobian includes the population's density.

    A group's data are taken to put it near ``guess`` with a ``precision``. The sampler's coordinate
    is its distance from where that and the population would put it, in their standard deviations.
    So it is centred where the data say much, and non-centred where they say little.
    """

    base: Interval
    name: str
    guess: Array
    precision: Array

    @property
    def is_bounded(self) -> bool:
        return False

    def outward(self, x: Tensor, hold: Hold = keep) -> Tensor:
        """Map numbers on the unconstrained scale to values."""
        return self.base.constrain(x[..., None], (), {}, hold)[0]

    def inward(self, value: Tensor) -> Tensor:
        """Map values to the unconstrained scale."""
        xp = namespace(value)
        has_lower, has_upper = np.isfinite([self.base.lower, self.base.upper])
        left = xp.log(value - self.base.lower) if has_lower else 0.0
        right = xp.log(self.base.upper - value) if has_upper else 0.0
        if has_lower:
            return left - right
        return right if has_upper else value

    def _population(self, values: Values) -> tuple[Tensor, Tensor]:
        typical, between = (values[f"{self.name}_{what}"] for what in ("typical", "between"))
        return self.inward(typical)[..., None], between[..., None]

    def _standardised(
        self, unconstrained: Tensor, values: Values, hold: Hold
    ) -> tuple[Tensor, Tensor]:
        """Return the distances from the typical value in units of `between`, and their slopes."""
        typical, between = self._population(values)
        precision = hold("", self.precision)
        share = 1 / (1 + precision * between**2)
        pull = share * precision * between * (hold("", self.guess) - typical)
        return pull + share**0.5 * unconstrained, share**0.5

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        typical, between = self._population(values)
        z, slopes = self._standardised(unconstrained, values, hold)
        density = namespace(z).log(slopes) - 0.5 * z**2
        return self.outward(typical + between * z, hold), density.sum(axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        typical, between = self._population(values)
        pull, slopes = self._standardised(0, values, keep)
        return np.asarray(((self.inward(value) - typical) / between - pull) / slopes)

    def measured(self, values: Values, gradient: Callable[[Array], Array]) -> "Pooled":
        """Return the domain whose guesses and precisions are the likelihood's, near these values.

        ``gradient`` is that of the log posterior in this parameter's coordinates.
        """
        typical, between = self._population(values)
        centre = self.inward(values[self.name])
        pull, slopes = self._standardised(0, values, keep)
        precision = self.precision

        def score(x: Array) -> Array:
            z = (x - typical) / between
            return np.asarray((gradient((z - pull) / slopes) / slopes + z) / between)

        # Neighbours move opposite ways, so that what the groups share stays put.
        signs = np.resize([1.0, -1.0], len(centre))
        for _ in range(2):
            step = signs / np.sqrt(np.maximum(precision, self.precision / 25))
            above = score(centre + step)
            below = score(centre - step)
            precision = np.nan_to_num((below - above) / (2 * step), posinf=0.0)
            precision = np.maximum(precision, self.precision / 1000)
        distance = np.clip(np.nan_to_num(score(centre)) / np.sqrt(precision), -5.0, 5.0)
        return replace(self, guess=centre + distance / np.sqrt(precision), precision=precision)

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return self.base.contains(value, shape, values)

    def describe(self) -> str:
        return self.base.describe()

    def log_prior(self, prior: Prior, value: Tensor, hold: Hold) -> Tensor:
        return 0.0

    def draw(self, values: Values, groups: int, rng: Rng) -> Array:
        """Draw some groups' values from the population, for one value or for draws."""
        typical, between = self._population(values)
        return np.asarray(
            self.outward(typical + between * rng.standard_normal((*between.shape[:-1], groups)))
        )

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        typical, between = self._population(values)
        z = pm.Normal(f"{name}_z", dims=dims)
        return pm.Deterministic(name, self.outward(typical + between * z), dims=dims)


def pool(
    items: Sequence[Parameter],
    name: str,
    groups: Sequence[Any],
    counts: Array,
    size: float,
    noise: float,
) -> list[Parameter]:
    """Replace one of some parameters by its typical value, its sd between groups, and theirs.

    On its unconstrained scale, ``size`` is a large but plausible difference between groups, and
    ``noise`` the error of an estimate from one observation. The groups have ``counts`` of those.
    """
    item = next(item for item in items if item.name == name)
    typical = f"{name}_typical"
    if isinstance(item.prior, Shrunk):
        raise FormulaError(
            f"`{name}` shares the prior of `{item.prior.joint.text}`, so it cannot be in "
            "`by_group`."
        )
    assert isinstance(item.domain, Interval)
    guess = float(item.domain.unconstrain(np.asarray(item.start, float), {})[0])
    domain = Pooled(item.domain, name, np.full(len(groups), guess), counts / noise**2)
    replacements = [
        replace(item, name=typical, offer=None, mimics=()),
        sd_parameter(f"{name}_between", size, 0.5 * size, {}),
        Parameter(name, Population(domain), item.start, domain, {"group": groups}),
    ]
    result = [part for other in items for part in (replacements if other is item else [other])]
    if not isinstance(item.prior, Marginal):
        return result
    names = tuple(typical if other == name else other for other in item.prior.joint.names)
    priors = dict(zip(names, replace(item.prior.joint, names=names).marginals(), strict=True))
    # The groups are drawn about the typical value, so the other coefficients follow it.
    priors[typical] = priors[typical].alone()  # type: ignore[assignment]
    return [
        replace(other, prior=priors[other.name])
        if other.name in priors and (other.name == typical or isinstance(other.prior, Marginal))
        else other
        for other in result
    ]
