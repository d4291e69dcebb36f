"""GARCH coefficients, kept stationary by construction.

The region is alpha >= 0, alpha + gamma >= 0, beta >= 0 and sum(alpha + gamma / 2 + beta) < 1. Each
coefficient in turn takes a share of the room that the earlier ones leave (stick breaking), so a
sampler meets no boundary. The prior is the product of the coefficients' priors, truncated to the
region.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.errors import FormulaError
from bayes_gest.parameters.domains import (
    POSITIVE,
    Domain,
    Interval,
    Shape,
    log_sigmoid,
    reshape_last,
)
from bayes_gest.parameters.parameter import Coords, Parameter
from bayes_gest.parameters.table import Parameters
from bayes_gest.priors import Prior

_RANGES = {"alpha": (0.0, 2.0), "gamma": (-2.0, 2.0), "beta": (0.0, 1.0)}

type Limits = Mapping[str, tuple[Array, Array]]
"""The least and the greatest value of each element of each coefficient."""


@dataclass(frozen=True)
class Orders:
    """The numbers of lags of the errors and of the variance, and which series are asymmetric."""

    p: int
    q: int
    asymmetric: tuple[bool, ...]

    def count(self, name: str) -> int:
        """Return a coefficient's number of lags."""
        if name == "beta":
            return self.q
        return self.p if name == "alpha" or any(self.asymmetric) else 0

    def _is_partial(self, name: str) -> bool:
        """Tell whether some series lack the coefficient."""
        return name == "gamma" and not all(self.asymmetric)

    def by_lag(self, name: str, value: Tensor) -> list[Tensor]:
        """Split a coefficient by lag. A symmetric series gets a gamma of 0."""
        count = self.count(name)
        lags = [value] if count == 1 else [value[..., j] for j in range(count)]
        if self._is_partial(name):
            embed = np.eye(len(self.asymmetric))[:, list(self.asymmetric)]
            return [(lag[..., None, :] * embed).sum(axis=-1) for lag in lags]
        return lags

    def select_series(self, name: str, value: Tensor) -> Tensor:
        """Keep the series, along the last axis, that have the coefficient."""
        return value[..., np.flatnonzero(self.asymmetric)] if self._is_partial(name) else value

    def total(self, name: str, values: Values) -> Tensor:
        """Sum a coefficient over its lags."""
        return sum(self.by_lag(name, values[name])) if self.count(name) else 0.0


@dataclass(frozen=True, eq=False)
class CoefficientDomain(Domain):
    """The range of ``alpha``, ``gamma`` or ``beta``, given those before it in that order."""

    name: str
    orders: Orders
    limits: Limits
    prior_limits: Limits
    ends = 2.0

    def _limits(self, name: str, side: int, hold: Hold = keep) -> list[Tensor]:
        """Return each lag's lower (``side`` 0) or upper (1) limit. An absent gamma is 0."""
        if not self.orders.count(name):
            return [0.0] * self.orders.p if name == "gamma" else []
        return [hold("", x) for x in self.orders.by_lag(name, self.limits[name][side])]

    def _break_stick(
        self, values: Values, pick: Callable[[int, Tensor, Tensor], Tensor], xp: Any, hold: Hold
    ) -> Tensor:
        """Give ``pick`` each lag's bounds in turn, and join the values that it returns."""
        orders = self.orders
        name = self.name
        least = {key: self._limits(key, 0, hold) for key in _RANGES}
        lower = least[name]
        upper = self._limits(name, 1, hold)
        if name == "alpha":
            gamma_upper = self._limits("gamma", 1, hold)
            lower = [xp.maximum(a, -g) for a, g in zip(lower, gamma_upper, strict=True)]
            room = 1 - sum(least["beta"])
        elif name == "gamma":
            alpha = orders.by_lag("alpha", values["alpha"])
            lower = [xp.maximum(g, -a) for a, g in zip(alpha, lower, strict=True)]
            room = 1 - sum(least["beta"]) - sum(alpha)
        else:
            room = 1 - orders.total("alpha", values) - orders.total("gamma", values) / 2
        gamma_follows = name == "alpha" and any(orders.asymmetric)

        def least_persistence(j: int, value: Tensor) -> Tensor:
            """Return the least that a value adds to the persistence."""
            if gamma_follows:
                return value + xp.maximum(-value, least["gamma"][j]) / 2
            return value / 2 if name == "gamma" else value

        chosen = []
        for j, (low, high) in enumerate(zip(lower, upper, strict=True)):
            available = room - sum(least_persistence(k, lower[k]) for k in range(j + 1, len(lower)))
            if gamma_follows:
                available = xp.minimum(2 * available, available - least["gamma"][j] / 2)
            high = xp.minimum(high, 2 * available if name == "gamma" else available)
            low = orders.select_series(name, low)
            high = orders.select_series(name, high)
            chosen.append(pick(j, low, high))
            for_all_series = replace(orders, p=1, q=1).by_lag(name, chosen[-1])[0]
            room = room - least_persistence(j, for_all_series)
        return chosen[0] if len(chosen) == 1 else xp.stack(chosen, axis=-1)

    def _lag(self, value: Tensor, j: int) -> Tensor:
        return value if self.orders.count(self.name) == 1 else value[..., j]

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        xp = namespace(unconstrained)
        log_jacobians = [(log_sigmoid(unconstrained) + log_sigmoid(-unconstrained)).sum(axis=-1)]
        shares = xp.exp(log_sigmoid(reshape_last(unconstrained, shape)))
        has_lag_axis = self.orders.count(self.name) > 1
        lag_ndim = len(shape) - 1 if has_lag_axis else len(shape)
        axes = tuple(range(-lag_ndim, 0))

        def pick(j: int, low: Tensor, high: Tensor) -> Tensor:
            with np.errstate(all="ignore"):
                log_jacobians.append(xp.sum(xp.log(high - low), axis=axes))
            return low + (high - low) * self._lag(shares, j)

        return self._break_stick(values, pick, xp, hold), sum(log_jacobians)

    def unconstrain(self, value: Array, values: Values) -> Array:
        logits = []

        def pick(j: int, low: Tensor, high: Tensor) -> Tensor:
            with np.errstate(all="ignore"):
                logits.append(logit((self._lag(value, j) - low) / (high - low)))
            return self._lag(value, j)

        self._break_stick(values, pick, np, keep)
        return np.ravel(np.stack(logits, axis=-1))

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        """Tell whether some value of the coefficients that are not given would be stationary."""
        orders = self.orders
        given = {k: x for k, x in {**values, self.name: value}.items() if orders.count(k)}
        alpha, gamma, beta = (
            orders.by_lag(key, given[key]) if key in given else self._limits(key, 0)
            for key in _RANGES
        )
        if "alpha" not in given:
            gamma_upper = gamma if "gamma" in given else self._limits("gamma", 1)
            alpha = [np.maximum(a, -g) for a, g in zip(alpha, gamma_upper, strict=True)]
        if "gamma" not in given:
            gamma = [np.maximum(g, -a) for a, g in zip(alpha, gamma, strict=True)]
        non_negative = {
            "alpha": alpha,
            "gamma": [a + g for a, g in zip(alpha, gamma, strict=True)],
            "beta": beta,
        }
        inside = np.less(sum(alpha) + sum(gamma) / 2 + sum(beta), 1)
        for lag in non_negative[self.name]:
            inside = inside & (lag >= 0)
        return np.asarray(inside.all(axis=-1) if len(orders.asymmetric) > 1 else inside)

    def describe(self) -> str:
        terms = ["alpha"]
        if any(self.orders.asymmetric):
            terms.append("gamma / 2")
        if self.orders.q > 0:
            terms.append("beta")
        least = "-alpha" if self.name == "gamma" else "0"
        return f"{least} or more, with {' + '.join(terms)} below 1 for a stationary variance"

    def sharing(self, marked: Array, shape: Shape) -> Array:
        return marked.reshape(shape)

    def around(self, value: Array, reach: Array) -> Array:
        lower, upper = self.limits[self.name]
        return np.clip(super().around(value, reach), lower, upper)

    def under(self, prior: Prior, name: str) -> "CoefficientDomain":
        Interval(*_RANGES[self.name]).under(prior, name)
        return replace(self, limits=self.prior_limits)

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        has_one_lag = self.orders.count(self.name) == 1
        log_jacobians = []
        shares = None if has_one_lag else pm.Uniform(f"{name}_share", dims=dims)

        def pick(j: int, low: Tensor, high: Tensor) -> Tensor:
            log_jacobians.append(pt.log(high - low).sum())
            if shares is None:
                return pm.Uniform(name, low, high, dims=dims)
            return low + (high - low) * shares[..., j]

        value = self.under(prior, name)._break_stick(values, pick, pt, keep)
        pm.Potential(f"{name}_prior", self.log_prior(prior, value, keep) + sum(log_jacobians))
        return value if has_one_lag else pm.Deterministic(name, value, dims=dims)


@dataclass(frozen=True, eq=False)
class OmegaDomain(Domain):
    """The range of ``omega``, sampled as the log of a variance that the data determine well.

    That is omega / (1 - persistence + c alpha). Where the variance hardly varies, the data
    determine its mean, with c = 0. The more it varies, the nearer they come to determining its
    value after a long calm, with c = 1. Here c is 2 alpha. One that also grew with the persistence
    would bend the posterior sharply as that nears 1, and chains would stick there.
    """

    is_interval = True

    orders: Orders

    def _omega_ratio(self, values: Values) -> Tensor:
        """Return omega over the variance that the unconstrained parameter sets."""
        alpha, gamma, beta = (self.orders.total(name, values) for name in _RANGES)
        arch_weight = alpha + gamma / 2
        return 1 - arch_weight - beta + 2 * arch_weight**2

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        xp = namespace(unconstrained)
        with np.errstate(all="ignore"):
            log_omega = reshape_last(unconstrained, shape) + xp.log(self._omega_ratio(values))
        return xp.exp(log_omega), xp.sum(log_omega, axis=tuple(range(-len(shape), 0)))

    def unconstrain(self, value: Array, values: Values) -> Array:
        return np.ravel(np.log(value / self._omega_ratio(values)))

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return POSITIVE.contains(value, shape, values)

    def describe(self) -> str:
        return POSITIVE.describe()

    def sharing(self, marked: Array, shape: Shape) -> Array:
        return marked.reshape(shape)

    def around(self, value: Array, reach: Array) -> Array:
        return np.exp(super().around(np.log(value), reach / value))

    def under(self, prior: Prior, name: str) -> Domain:
        allowed = POSITIVE.under(prior, name)
        return allowed if np.any(allowed.lower > 0) or np.any(allowed.upper < np.inf) else self

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        return POSITIVE.variable(name, prior, shape, dims, values)


def lag_coords(name: str, count: int) -> dict[str, Sequence[Any]]:
    """Label a coefficient's lags, if it has several."""
    dimension = "variance_lag" if name == "beta" else "error_lag"
    return {dimension: list(range(1, count + 1))} if count > 1 else {}


def garch_parameters(
    variance: Any, series: Coords, p: int, q: int, asymmetric: Sequence[bool]
) -> list[Parameter]:
    """Make alpha, gamma, beta and omega, with their default priors.

    ``variance`` is a rough guess at that of each series' errors.
    """
    orders = Orders(p, q, tuple(asymmetric))
    coords: dict[str, dict[str, Sequence[Any]]] = {}
    for name in filter(orders.count, _RANGES):
        coords[name] = dict(series)
        if name == "gamma" and not all(asymmetric):
            chosen = [s for s, flag in zip(series["series"], asymmetric, strict=True) if flag]
            coords[name] = {"asymmetric_series": chosen}
        coords[name] |= lag_coords(name, orders.count(name))
    limits = {}
    for name, dimensions in coords.items():
        shape = [len(labels) for labels in dimensions.values()]
        limits[name] = np.full(shape, _RANGES[name][0]), np.full(shape, _RANGES[name][1])
    defaults = {
        "alpha": (Prior("Beta", alpha=1.0, beta=p), 0.15 / p, ()),
        "gamma": (Prior("Normal", mu=0.0, sigma=0.5 / p), 0.0, ()),
        # Truncation leaves alpha only the room 1 - beta, which alone would weigh against a high
        # beta by that factor. This prior nearly cancels it, and leaves beta's marginal flat.
        "beta": (
            Prior("Beta", alpha=1.0, beta=max(q, 1) - 0.9),
            0.6 / max(q, 1),
            (0.2 / max(q, 1),),
        ),
    }
    coefficients = []
    for name, (prior, start, other_starts) in defaults.items():
        if name in coords:
            domain = CoefficientDomain(name, orders, limits, limits)
            coefficients.append(
                Parameter(name, prior, start, domain, coords[name], 1.0, other_starts)
            )
    # The data fix omega / (1 - persistence), so a prior flat in omega would weigh against high
    # persistence. This one is nearly flat in its log.
    prior = Prior("LogNormal", mu=np.log(0.1 * variance), sigma=2.5)
    return [*coefficients, Parameter("omega", prior, 0.25 * variance, OmegaDomain(orders), series)]


def keep_stationary(parameters: Parameters) -> Parameters:
    """Tell each coefficient's range what the fixed values and the priors leave to the others."""
    domains = {
        k: item.domain
        for k, item in parameters.items()
        if isinstance(item.domain, CoefficientDomain)
    }
    limits = {}
    prior_limits = {}
    for name, domain in domains.items():
        prior = parameters[name].prior
        lower, upper = domain.limits[name]
        if isinstance(prior, Prior):
            least, greatest = prior.support()
            limits[name] = lower, upper
            prior_limits[name] = np.maximum(lower, least), np.minimum(upper, greatest)
        else:
            limits[name] = prior_limits[name] = prior, prior
    result = Parameters(
        replace(item, domain=replace(domains[name], limits=limits, prior_limits=prior_limits))
        if name in domains
        else item
        for name, item in parameters.items()
    )
    log_jacobian = result.within_priors.constrain(np.zeros(result.size))[1]
    if not np.isfinite(log_jacobian):
        raise FormulaError(
            f"The priors leave no room for a stationary variance: `alpha` must be "
            f"{domains['alpha'].describe()}."
        )
    return result
