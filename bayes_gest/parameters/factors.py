"""The ranges that give factors one order and one sign.

A stated value may have any order and any signs, since the likelihood is the same.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.errors import FormulaError
from bayes_gest.parameters.domains import POSITIVE, REAL, Interval, Shape, log_sigmoid, reshape_last
from bayes_gest.priors import Prior


@dataclass(frozen=True, eq=False)
class Decreasing(Interval):
    """Numbers between the bounds, each below the one before."""

    is_interval = False

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        lower, width = (hold("", np.asarray(x)) for x in (self.lower, self.upper - self.lower))
        logs = (log_sigmoid(unconstrained)[..., None, :] * np.tri(shape[0])).sum(axis=-1)
        return lower + width * namespace(unconstrained).exp(logs), (
            logs + log_sigmoid(-unconstrained)
        ).sum(axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        shares = np.sort((value - self.lower) / (self.upper - self.lower))[::-1]
        return np.asarray(logit(np.clip(shares / np.r_[1.0, shares[:-1]], 1e-9, 1 - 1e-9)))

    def under(self, prior: Prior, name: str) -> "Decreasing":
        bounds = super().under(prior, name)
        if np.ndim(bounds.lower) or np.ndim(bounds.upper):
            raise FormulaError(f"The prior of `{name}` must give every factor the same bounds.")
        return Decreasing(bounds.lower, bounds.upper)

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        if shape == (1,):
            return super().variable(name, prior, shape, dims, values)
        # Of k ordered uniform numbers, each is a Beta(k, 1), Beta(k - 1, 1), ... share of the last.
        shares = pm.Beta(f"{name}_shares", np.arange(shape[0], 0, -1), 1.0, dims=dims)
        bounds = self.under(prior, name)
        value = bounds.lower + (bounds.upper - bounds.lower) * pt.exp(pt.log(shares).cumsum())
        if prior.distribution != "Uniform":
            pm.Potential(f"{name}_prior", self.log_prior(prior, value, keep))
        return pm.Deterministic(name, value, dims=dims)


@dataclass(frozen=True, eq=False)
class Loadings(Interval):
    """A matrix (series, factor). In each column, the row that ``anchors`` gives is positive.

    ``sizes`` are typical values of those entries.
    """

    is_interval = False

    anchors: Any = ()
    sizes: Any = 1.0

    def _marks(self, shape: Shape) -> Array:
        return np.asarray(np.arange(shape[0])[:, None] == self.anchors, float)

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        x = reshape_last(unconstrained, shape)
        marks = hold("", self._marks(shape))
        sizes = hold("", self.sizes)
        positive = -sizes * log_sigmoid(-x / sizes)
        return x + marks * (positive - x), (marks * log_sigmoid(x / sizes)).sum(axis=(-2, -1))

    @np.errstate(all="ignore")
    def unconstrain(self, value: Array, values: Values) -> Array:
        marks = self._marks(value.shape)
        value = value * np.copysign(1.0, (marks * value).sum(axis=0))
        inverse = value + self.sizes * np.log(-np.expm1(-np.maximum(value / self.sizes, 1e-9)))
        return np.where(marks, inverse, value).ravel()

    def under(self, prior: Prior, name: str) -> Interval:
        bounds = super().under(prior, name)
        return bounds if bounds.is_bounded else self

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        if self.under(prior, name).is_bounded:
            return super().variable(name, prior, shape, dims, values)
        # PyMC cannot bound some elements of a variable and leave the others free.
        is_anchor = self._marks(shape) > 0
        value = pt.zeros(shape)
        for role, domain, is_part in ("anchors", POSITIVE, is_anchor), ("others", REAL, ~is_anchor):
            arguments = {k: np.broadcast_to(v, shape)[is_part] for k, v in prior.arguments.items()}
            part_prior = Prior(prior.distribution, **arguments)
            part = domain.variable(
                f"{name}_{role}", part_prior, (int(is_part.sum()),), None, values
            )
            value = value[np.nonzero(is_part)].set(part)
        return pm.Deterministic(name, value, dims=dims)
