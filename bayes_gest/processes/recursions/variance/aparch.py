"""The asymmetric power ARCH of Ding, Granger and Engle, in the parameters of the `arch` package."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, namespace
from bayes_gest.families.algebra import Number
from bayes_gest.kernels.garch.volatility import APARCH, aparch_news
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.parameters.domains import Shape
from bayes_gest.parameters.unitless import ShareOfPower
from bayes_gest.priors import Prior
from bayes_gest.processes.recursions.recursion import Coefficients
from bayes_gest.processes.recursions.variance.moments import absolute_moment
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.processes.recursions.variance.stationarity import OmegaDomain, garch_parameters


class Aparch(VarianceRecursion):
    """volatility^power = omega + alpha (|z| - gamma z)^power + beta volatility^power."""

    kind = APARCH

    def _own_parameters(self) -> list[Parameter]:
        orders = self.orders
        variance = self.typical_variance
        alpha, *beta, omega = garch_parameters(variance, {}, orders.p, orders.q, (False,))
        parameters = [alpha]
        if self.is_asymmetric:
            uniform = Prior("Uniform", lower=-1.0, upper=1.0)
            parameters.append(Parameter("gamma", uniform, 0.0, Interval(-1.0, 1.0), alpha.coords))
        power = Parameter("power", Prior("Gamma", mu=1.6, sigma=0.6), 1.5, Interval(0.05, 4.0))
        # The units of omega are the errors' to the power.
        log_size = float(np.log(variance))
        omega = replace(
            omega,
            prior=Prior("LogNormal", mu=np.log(0.1) + 0.75 * log_size, sigma=2.5 + abs(log_size)),
            start=0.25 * variance**0.75,
            domain=_AparchOmega(orders, log_size),
        )
        unitless = Prior("LogNormal", mu=np.log(0.1), sigma=2.5)
        omega = ShareOfPower("omega", ("power",), unitless, np.sqrt(variance)).applied_to(omega)
        return [*parameters, *beta, power, omega]

    def _log_sd(self, coefficients: Coefficients, g: Number) -> Number:
        return np.log(g) / coefficients["power"]

    def _news(self, coefficients: Coefficients, z: Number, log_sd: Number) -> list[Number]:
        p = self.orders.p
        pairs = zip(coefficients["alpha"][:p], coefficients["gamma"][:p], strict=True)
        news = [aparch_news(z, alpha, gamma, coefficients["power"]) for alpha, gamma in pairs]
        return [*news, *[0.0] * (self.lags - p)]

    def _expected_news(self, coefficients: Coefficients, values: Values) -> list[Tensor]:
        power = coefficients["power"]
        size = absolute_moment(self.family, values, power) / 2
        pairs = zip(coefficients["alpha"], coefficients["gamma"], strict=True)
        return [
            alpha * size * ((1 + gamma) ** power + (1 - gamma) ** power) for alpha, gamma in pairs
        ]

    def _added_at_start(self, coefficients: Coefficients) -> list[Tensor]:
        # Its constraint, alpha + beta < 1, does not keep the mean of g finite.
        by_lag = zip(*(coefficients[name] for name in ("expected", "alpha", "beta")), strict=True)
        persistence = [
            namespace(expected, alpha).minimum(expected, alpha) + beta
            for expected, alpha, beta in by_lag
        ]
        if (log_initial := coefficients.get("log_initial")) is not None:
            log_g = 0.5 * coefficients["power"] * log_initial
            g = namespace(log_g).exp(log_g)
        else:
            g = coefficients["omega"] / (1 - sum(persistence))
        return [share * g for share in persistence]

    def typical_sd(self, values: Values) -> Tensor:
        alpha, beta = (self.orders.total(name, values) for name in ("alpha", "beta"))
        return (values["omega"] / (1 - beta - 0.8 * alpha)) ** (1 / values["power"])

    def derived(self, draws: Draws) -> dict[str, Array]:
        return {}  # its persistence is infinite if the tails are heavy enough

    def _words(self) -> tuple[str, str, str]:
        size = "(|z| - gamma z)" if self.is_asymmetric else "|z|"
        return "volatility^power", f"alpha {size}^power", "errors z"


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
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        return super().constrain(
            unconstrained + self._log_unit_change(values, hold)[..., None], shape, values, hold
        )

    def unconstrain(self, value: Array, values: Values) -> Array:
        return np.asarray(super().unconstrain(value, values) - self._log_unit_change(values))
