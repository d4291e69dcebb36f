"""Label switching: the likelihood is the same under any numbering of the regimes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.draws import take
from bayes_gest.errors import NumericalError
from bayes_gest.parameters import Domain, Interval, Marginal, Parameter, Parameters
from bayes_gest.parameters.domains import Shape, log_sigmoid
from bayes_gest.priors import Prior
from bayes_gest.processes.switching.layout import SwitchingParameters
from bayes_gest.processes.switching.markov_chain import REGIME, TRANSITION, move_places


@dataclass(frozen=True, eq=False)
class Increasing(Domain):
    """Values in an interval that rise from each regime to the next.

    On the interval's unconstrained scale the first is ``centre + unit x[0]``, and the k-th gap is
    ``unit softplus(x[k])``, which is linear in x[k] once two regimes are apart.
    """

    inner: Interval
    centre: float
    unit: float

    def constrain(
        self, free: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        xp = namespace(free)
        centre_and_unit = hold("", np.array([self.centre, self.unit]))
        standardised = [free[..., 0]]
        for k in range(1, shape[0]):
            standardised.append(standardised[-1] - log_sigmoid(-free[..., k]))
        inner = centre_and_unit[0] + centre_and_unit[1] * xp.stack(standardised, axis=-1)
        value, log_jacobian = self.inner.constrain(inner, shape, values, hold)
        return value, log_jacobian + log_sigmoid(free[..., 1:]).sum(axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        standardised = (self.inner.unconstrain(value, values) - self.centre) / self.unit
        gaps = np.maximum(np.diff(standardised), 1e-2)
        return np.r_[standardised[0], gaps + np.log(-np.expm1(-gaps))]

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return np.asarray(self.inner.contains(value, shape, values) & is_rising(value))

    def describe(self) -> str:
        return f"{self.inner.describe()}, and rise from each regime to the next"

    def under(self, prior: Prior, name: str) -> "Increasing":
        return replace(self, inner=self.inner.under(prior, name))

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        value = self.inner.variable(name, prior, shape, dims, values)
        keep_rising(value)
        return value


def is_rising(value: Tensor) -> Tensor:
    """Tell whether the last axis never falls."""
    return (value[..., 1:] >= value[..., :-1]).all(axis=-1)


def keep_rising(value: Tensor) -> None:
    """Confine the PyMC model in context to values that never fall."""
    pm.Potential("regime_order", pt.switch(is_rising(value), 0.0, -np.inf))


class MarkovParameters(SwitchingParameters):
    """The parameters of ``count`` regimes, which the first of ``switching`` puts in order.

    ``origin`` holds values, as `constrain_each` gives them, at which searches start.
    """

    def __init__(
        self,
        items: Iterable[Parameter],
        switching: Sequence[str],
        origin: Values | None = None,
        *,
        within_priors: bool = False,
    ) -> None:
        super().__init__(items, within_priors=within_priors)
        self.switching = tuple(switching)
        self.count = self[TRANSITION].shape[0]
        self.origin = origin or {}

    @cached_property
    def within_priors(self) -> "MarkovParameters":
        return MarkovParameters(self.values(), self.switching, self.origin, within_priors=True)

    def start(self, **changes: Any) -> Array:
        return super().start(**{**self.origin, **changes})

    def path(self, values: Values) -> Tensor:
        path = values[REGIME]
        return namespace(path).concatenate([path, path[-1:]])

    def slots(self, values: Values) -> int:
        return self.count

    def shown(self, values: Values, regime: Array, series: int) -> dict[str, Array]:
        return {REGIME: regime[..., None]}

    def key(self, values: Values) -> Tensor:
        """Return the numbers (..., K) that the regimes are reported in order of."""
        value = values[self.switching[0]]
        return value[(..., *[0] * (len(self[self.switching[0]].dims) - 1))]

    def renumbered(self, values: Values, order: Tensor, axis: int = 0) -> dict[str, Tensor]:
        """Make regime ``order[k]`` the k-th. Draws have their regimes along ``axis``."""
        xp = namespace(order)
        result = dict(values)
        places = move_places(self.count)
        rows, columns = np.nonzero(~np.eye(self.count, dtype=bool))
        move_order = (places if xp is np else pt.as_tensor(places))[order[rows], order[columns]]
        for name in filter(self.__contains__, values):
            for place, dim in enumerate(self[name].dims, axis):
                if dim in ("regime", "next_regime", "move"):
                    result[name] = xp.take(
                        result[name], move_order if dim == "move" else order, place
                    )
        return result

    def are_alike(self, *, with_priors: bool) -> bool:
        """Tell whether the fixed values, and perhaps the priors, treat every regime the same."""
        stated = dict(self.fixed)
        if with_priors:
            for item in self.free:
                assert isinstance(item.prior, Prior)
                for argument in item.prior.arguments.values():
                    elements = np.broadcast_to(argument, item.shape)
                    if np.ptp(elements):
                        stated[item.name] = elements
        # A cycle and one swap generate every permutation.
        permutations = np.roll(np.arange(self.count), 1), np.r_[1, 0, 2 : self.count]
        return all(
            np.allclose(value, stated[name], rtol=1e-12, atol=0)
            for order in permutations
            for name, value in self.renumbered(stated, order).items()
        )

    @property
    def is_confined(self) -> bool:
        """Whether the regimes differ a priori, so that their order is part of the prior."""
        return self.switching[0] in self.slices and not self.are_alike(with_priors=True)

    def can_order(self, name: str) -> bool:
        """Tell whether a parameter has one free element for each regime, all in one interval."""
        domain = self.domains.get(name)
        is_interval = isinstance(domain, Interval) and not np.ptp(np.isfinite(domain.lower) * 1)
        return is_interval and self[name].dims == ("regime",)

    def ordered(self, name: str, x: Array, unit: float) -> "MarkovParameters":
        """Confine a parameter to increasing values, and start at the unconstrained point x."""
        items = dict(self)
        origin = self.constrain_each(x)[0]
        item = items[name]
        unconstrained = x[self.slices[name]]
        if not self.is_confined:
            origin = self.renumbered(origin, np.argsort(unconstrained))
        elif sum(other in self.jointly for other in self.switching) > 1:
            # Under the joint prior it would be sampled at the covariates' means, but its order is
            # stated where they are 0.
            prior = item.prior.alone() if isinstance(item.prior, Marginal) else item.prior
            separated = Parameters((items | {name: replace(item, prior=prior)}).values())
            origin = separated.constrain_each(separated.unconstrain(self.constrain(x)[0]))[0]
            item = separated[name]
            unconstrained = self.domains[name].unconstrain(origin[name], origin)
        assert isinstance(item.domain, Interval)
        items[name] = replace(item, domain=Increasing(item.domain, unconstrained.min(), unit))
        return MarkovParameters(items.values(), self.switching, origin)

    def draw(self, count: int, rng: Rng) -> dict[str, Array]:
        if self.switching[0] in self.fixed:
            return super().draw(count, rng)
        if not self.is_confined:
            return self._sorted(super().draw(count, rng))
        for batch in (4 * count + 100, 400 * count + 10_000):
            draws = super().draw(batch, rng)
            kept = np.flatnonzero(is_rising(self.key(draws)))
            if len(kept) >= count:
                return take(draws, kept[:count])
        raise NumericalError(
            f"The prior of `{self.switching[0]}` seldom rises from each regime to the next, as the "
            "regimes must. State it in increasing order."
        )

    def _sorted(self, draws: Draws) -> dict[str, Array]:
        orders = np.argsort(self.key(draws))
        result = {k: v.copy() for k, v in draws.items()}
        for order in np.unique(orders, axis=0):
            chosen = (orders == order).all(axis=1)
            for name, value in self.renumbered(take(draws, chosen), order, 1).items():
                result[name][chosen] = value
        return result

    def variables(self) -> dict[str, Tensor]:
        if self.switching[0] in self.fixed or self.is_confined:
            values = super().variables()
            if self.is_confined:
                keep_rising(self.key(values))
            return values
        # Sorting unordered variables spares a sampler the hard boundary of an order constraint.
        with pm.Model("unordered"):
            values = super().variables()
        free = {name: values[name] for name in self.slices}
        for name, value in self.renumbered(free, pt.argsort(self.key(values))).items():
            value = pt.specify_shape(value, self[name].shape)
            values[name] = pm.Deterministic(name, value, dims=self[name].dims or None)
        return values
