"""The parameters of EGARCH and APARCH, as the `arch` package has them, and their default priors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
from bayes_gest.engines.garch.extended import PREMIUM, ExtendedGarchErrors
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.parameters import REAL, Domain, Interval, Parameter, Stationary
from bayes_gest.parameters.domains import Shape
from bayes_gest.parameters.unitless import ExcessOverMean, ExcessOverMeanOfLags, ShareOfPower
from bayes_gest.priors import Prior
from bayes_gest.processes.recursions.variance.stationarity import (
    OmegaDomain,
    Orders,
    garch_parameters,
)
from bayes_gest.structure import States

_BACKCAST_WEIGHTS = 0.94 ** np.arange(75)


@dataclass(frozen=True, eq=False)
class _AparchOmega(OmegaDomain):
    """The range of APARCH's ``omega``, whose units are the errors' to the ``power``.

    Its unconstrained parameter is what it would be at a power of 2, so that omega and the power do
    not trade off when the data are in other units.
    """

    log_size: float = 0.0

    def _omega_ratio(self, values: Values) -> Tensor:
        return 1 - self.orders.total("beta", values)  # its gamma and its persistence are not GJR's

    def _log_unit_change(self, values: Values, hold: Hold = keep) -> Tensor:
        return (0.5 * values["power"] - 1) * hold("", np.array(self.log_size))

    def constrain(
        self, free: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        return super().constrain(
            free + self._log_unit_change(values, hold)[..., None], shape, values, hold
        )

    def unconstrain(self, value: Array, values: Values) -> Array:
        return np.asarray(super().unconstrain(value, values) - self._log_unit_change(values))


@dataclass(frozen=True, eq=False)
class _EgarchOmega(Domain):
    """The range of EGARCH's ``omega``, sampled as its excess over (1 - beta) log_size."""

    is_interval = True
    is_bounded = False

    orders: Orders
    log_size: float

    def _centre(self, values: Values, hold: Hold = keep) -> Tensor:
        return (1 - self.orders.total("beta", values)) * hold("", np.array(self.log_size))

    def constrain(
        self, free: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        return free[..., 0] + self._centre(values, hold), 0.0

    def unconstrain(self, value: Array, values: Values) -> Array:
        return np.ravel(value - self._centre(values))

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return REAL.contains(value, shape, values)

    def describe(self) -> str:
        return REAL.describe()

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        return REAL.variable(name, prior, shape, dims, values)

    def under(self, prior: Prior, name: str) -> Domain:
        allowed = REAL.under(prior, name)
        return allowed if allowed.is_bounded else self


def backcast(mu: States) -> float:
    """Return a declining average of the first squared residuals of least squares."""
    if mu.size:
        raise FormulaError(
            '`initial_variance="backcast"` needs residuals, which a formula with states lacks '
            "before it is fitted. Give a number."
        )
    design = mu.predictor.design
    y = mu.predictor.observed[:, 0] - design.offset
    seen = np.isfinite(y + design.matrix.sum(axis=1))
    basis = np.linalg.qr(design.matrix[seen])[0]
    squares = (y[seen] - basis @ (y[seen] @ basis))[: len(_BACKCAST_WEIGHTS)] ** 2
    variance = float(np.average(squares, weights=_BACKCAST_WEIGHTS[: len(squares)]))
    if not variance > 1e-20 * np.mean(y[seen] ** 2):
        raise DataError(
            'The first residuals are 0, so `initial_variance` cannot be "backcast". Give a number.'
        )
    return variance


def extended_garch_parameters(errors: ExtendedGarchErrors) -> list[Parameter]:
    """Make the parameters of the recursion, with their default priors."""
    p = errors.orders.p
    q = errors.orders.q
    variance = np.exp(errors.log_size)
    asymmetric = errors.orders.asymmetric if errors.variance == "garch" else (False,)
    by_name = {item.name: item for item in garch_parameters(variance, {}, p, q, asymmetric)}
    alpha = by_name["alpha"]
    omega = by_name.pop("omega")
    if errors.variance == "egarch":
        by_name["alpha"] = replace(
            alpha, prior=Prior("Normal", mu=0.0, sigma=0.5 / p), domain=REAL, scale=0.1
        )
        by_name["gamma"] = replace(by_name["alpha"], name="gamma", start=0.0, scale=0.05)
        if q == 1:
            uniform = Prior("Uniform", lower=0.0, upper=1.0)
            by_name["beta"] = Parameter(
                "beta", uniform, 0.9, Interval(-1.0, 1.0), other_starts=[0.3]
            )
        elif q:
            normal = Prior("Normal", mu=0.0, sigma=1.0)
            start = 0.9 * np.eye(q)[0]
            by_name["beta"] = Parameter("beta", normal, start, Stationary(), by_name["beta"].coords)
        # It is (1 - beta) times the mean of the log variance.
        omega = Parameter(
            "omega",
            Prior("Normal", mu=0.0, sigma=abs(errors.log_size) + 3.0),
            (0.1 if q else 1.0) * errors.log_size,
            _EgarchOmega(errors.orders, errors.log_size),
            scale=0.05 if q else 0.5,
        )
        excess = ExcessOverMeanOfLags if q > 1 else ExcessOverMean
        unitless = Prior("Normal", mu=0.0, sigma=3.0)
        parents = ("beta",) if q else ()
        omega = excess("omega", parents, unitless, np.array(errors.log_size)).applied_to(omega)
    if errors.variance == "aparch":
        uniform = Prior("Uniform", lower=-1.0, upper=1.0)
        by_name["gamma"] = Parameter("gamma", uniform, 0.0, Interval(-1.0, 1.0), alpha.coords)
        power = Prior("Gamma", mu=1.6, sigma=0.6)
        by_name["power"] = Parameter("power", power, 1.5, Interval(0.05, 4.0))
        # Its units are the errors' to the power.
        centre = np.log(0.1) + 0.75 * errors.log_size
        width = 2.5 + abs(errors.log_size)
        omega = replace(
            omega,
            prior=Prior("LogNormal", mu=centre, sigma=width),
            start=0.25 * variance**0.75,
            domain=_AparchOmega(errors.orders, errors.log_size),
        )
        unitless = Prior("LogNormal", mu=np.log(0.1), sigma=2.5)
        omega = ShareOfPower("omega", ("power",), unitless, np.sqrt(variance)).applied_to(omega)
    if not any(errors.orders.asymmetric):
        by_name.pop("gamma", None)
    premium = Parameter(PREMIUM, Prior("Normal", mu=0.0, sigma=1.0), 0.0, scale=0.1)
    ordered = [by_name[name] for name in ("alpha", "gamma", "beta", "power") if name in by_name]
    if errors.in_mean:
        return [premium, *ordered, omega]
    return [*ordered, omega]
