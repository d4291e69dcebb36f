"""A normal prior on several coefficients together, which no change of their basis alters.

The sampler's coordinates are then each coefficient less its regression on the later ones. They are
independent under the prior, and nearly so under the posterior, wherever a covariate's zero lies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from bayes_gest.arrays import (
    Array,
    Hold,
    Rng,
    Tensor,
    Values,
    keep,
    linear_map,
    stack_last,
    unstack_last,
)
from bayes_gest.parameters.parameter import Parameter, named_variables
from bayes_gest.parameters.tied import TiedPrior
from bayes_gest.priors import Prior

_MOST_VARIABLES = 32
"""More coefficients than this are functions of one vector in PyMC, which compiles sooner."""


@dataclass(frozen=True, eq=False)
class JointNormal:
    """``root @ (coefficients - mean)`` is independent normals of standard deviation ``scale``.

    The k coefficients are the parameters ``names``, or the last axis of one that ``is_vector``.
    ``mean`` is (k,) and ``scale`` a number, each after an axis of series if there are several.
    """

    names: tuple[str, ...]
    root: Array
    mean: Array
    scale: Array
    is_vector: bool = False

    def marginals(self) -> list["Marginal"]:
        """Return the prior of each parameter taken alone."""
        inverse = solve_triangular(self.root, np.eye(len(self.root)))
        sds = self.scale[..., None] * np.linalg.norm(inverse, axis=1)
        if self.is_vector:
            return [Marginal(self, self.mean, sds)]
        return [Marginal(self, self.mean[..., j], sds[..., j]) for j in range(len(self.names))]


class Marginal(TiedPrior):
    """One parameter's share of a `JointNormal`."""

    __slots__ = ()
    joint: JointNormal

    def __init__(self, joint: JointNormal, mean: Array, sd: Array) -> None:
        super().__init__(joint, Prior("Normal", mu=mean + 0.0, sigma=sd))


class ConditionalNormal:
    """The distribution of the parameters ``items`` of a `JointNormal`, ``given`` some others.

    Any that are neither are integrated out. The residuals, ``own_weights @ items`` plus
    ``given_weights @ given``, are independent normals about ``mean`` with the deviations ``sd``.
    """

    def __init__(
        self, joint: JointNormal, items: Sequence[Parameter], given: Sequence[Parameter]
    ) -> None:
        self.joint = joint
        self.items = tuple(items)
        self.names, self.given = (tuple(item.name for item in group) for group in (items, given))
        size = len(joint.root)
        kept = [joint.names.index(name) for name in (*self.names, *self.given)]
        if joint.is_vector:
            kept = list(range(size))
        skipped = size - len(kept)
        count = len(kept) - len(given)
        order = [*(j for j in range(size) if j not in kept), *kept]
        rows = np.linalg.qr(joint.root[:, order], mode="r")[skipped:, skipped:][:count]
        weights = rows / np.diag(rows)[:, None]
        self.own_weights = weights[:, :count]
        self.given_weights = weights[:, count:]
        self._inverse = solve_triangular(self.own_weights, np.eye(count))
        self.mean = joint.mean[..., kept] @ weights.T
        self.sd = joint.scale[..., None] / np.abs(np.diag(rows))
        # A parameter that all regimes share lacks their axis.
        self._widened = [len(item.dims) < len(items[0].dims) for item in given]

    def stack(self, values: Values) -> Tensor:
        """Lay the ``items`` along a last axis."""
        coefficients = [values[name] for name in self.names]
        if self.joint.is_vector:
            return coefficients[0]
        return stack_last(coefficients)

    def split(self, stacked: Tensor) -> dict[str, Tensor]:
        """Invert `stack`."""
        if self.joint.is_vector:
            return {self.names[0]: stacked}
        return unstack_last(stacked, self.names)

    def _from_given(self, values: Values, hold: Hold) -> Tensor:
        total: Tensor = 0.0
        if len(self.given) > 4 and len(set(self._widened)) == 1:  # one product is a smaller graph
            stacked = stack_last([values[name] for name in self.given])
            if self._widened[0]:
                stacked = (
                    stacked[..., None, :, :] if self.joint.scale.ndim else stacked[..., None, :]
                )
            return linear_map(self.given_weights, stacked, hold)
        for name, column, widened in zip(
            self.given, self.given_weights.T, self._widened, strict=True
        ):
            value = values[name]
            if widened:
                value = value[..., None, :] if self.joint.scale.ndim else value[..., None]
            total = total + value[..., None] * hold("", column)
        return total

    def residuals(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the residuals, along a last axis."""
        from_items = linear_map(self.own_weights, self.stack(values), hold)
        return from_items + self._from_given(values, hold)

    def solve(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the ``items``, from values that hold the residuals in their place."""
        residuals = self.stack(values) - self._from_given(values, hold)
        return self.split(linear_map(self._inverse, residuals, hold))

    def standardised(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the residuals as standard normals."""
        return (self.residuals(values, hold) - hold("", self.mean)) / hold("", self.sd)

    def log_prior(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log density, up to a constant."""
        return -0.5 * (self.standardised(values, hold) ** 2).sum()

    def draw(self, values: Values, count: int, rng: Rng) -> dict[str, Array]:
        """Draw the ``items``, given ``count`` draws of the others."""
        shape = self.items[0].shape + (() if self.joint.is_vector else (len(self.items),))
        residuals = rng.normal(self.mean, self.sd, (count, *shape))
        return self.solve({**values, **self.split(residuals)})

    def variables(self, values: Values) -> dict[str, Tensor]:
        """Add the ``items`` to the PyMC model in context."""
        centre = self.mean - self._from_given(values, keep)
        if self.joint.is_vector:
            (item,) = self.items
            factor = self._inverse * self.sd[..., None, :]
            mean = centre @ self._inverse.T
            cov = factor @ factor.mT
            return {item.name: pm.MvNormal(item.name, mean, cov, dims=item.dims)}
        if len(self.items) > _MOST_VARIABLES:
            shape = (*self.items[0].shape, len(self.items))
            residuals = pm.Normal(f"{self.names[0]}_residuals", self.mean, self.sd, shape=shape)
            residuals = residuals - self._from_given(values, keep)
            return named_variables(self.items, linear_map(self._inverse, residuals))
        made: dict[str, Tensor] = {}
        for j, item in reversed(list(enumerate(self.items))):
            mean = centre[..., j]
            if later := [made[name] for name in self.names[j + 1 :]]:
                mean = mean - (pt.stack(later, axis=-1) * self.own_weights[j, j + 1 :]).sum(-1)
            made[item.name] = pm.Normal(item.name, mean, self.sd[..., j], dims=item.dims or None)
        return made


def conditionals(items: Mapping[str, Parameter]) -> list[ConditionalNormal]:
    """Factor the joint priors among some parameters, each factor before those that read it.

    A coefficient whose prior the user named, or fixed, is given, and so keeps exactly that prior.
    Those that all regimes share come next, and cannot be given any that switch.
    """
    joints = [item.prior.joint for item in items.values() if isinstance(item.prior, Marginal)]
    result = []
    for joint in dict.fromkeys(joints):
        members = [items[name] for name in joint.names]
        for switches in (False, True):
            conditioned = [
                p for p in members if p.switches == switches and isinstance(p.prior, Marginal)
            ]
            given = [p for p in members if p not in conditioned and (switches or not p.switches)]
            if conditioned and len(joint.root) > 1:
                result.append(ConditionalNormal(joint, conditioned, given))
    return result
