"""GARCH, with the asymmetry of Glosten, Jagannathan and Runkle."""

import numpy as np

from bayes_gest.arrays import Array, Draws, Tensor, Values, namespace
from bayes_gest.families.algebra import Number
from bayes_gest.kernels.garch.volatility import GARCH, garch_news
from bayes_gest.parameters import Parameter
from bayes_gest.processes.recursions.recursion import Coefficients
from bayes_gest.processes.recursions.variance.moments import negative_share
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.processes.recursions.variance.stationarity import garch_parameters


class Garch(VarianceRecursion):
    """volatility^2 = omega + (alpha + gamma [z < 0]) z^2 + beta volatility^2."""

    kind = GARCH

    def _own_parameters(self) -> list[Parameter]:
        orders = self.orders
        variance = self.typical_variance
        return garch_parameters(variance, self.series, orders.p, orders.q, orders.asymmetric)

    def _log_sd(self, coefficients: Coefficients, g: Number) -> Number:
        return 0.5 * np.log(g)

    def _news(self, coefficients: Coefficients, z: Number, log_sd: Number) -> list[Number]:
        pairs = zip(coefficients["alpha"], coefficients["gamma"], strict=True)
        return [garch_news(z, alpha, gamma) for alpha, gamma in pairs]

    def _expected_news(self, coefficients: Coefficients, values: Values) -> list[Tensor]:
        pairs = zip(coefficients["alpha"], coefficients["gamma"], strict=True)
        return [alpha + gamma / 2 for alpha, gamma in pairs]

    def _added_at_start(self, coefficients: Coefficients) -> list[Tensor]:
        pairs = zip(coefficients["expected"], coefficients["beta"], strict=True)
        persistence = [expected + beta for expected, beta in pairs]
        if (log_initial := coefficients.get("log_initial")) is not None:
            variance = namespace(log_initial).exp(log_initial)
        else:
            variance = coefficients["omega"] / (1 - sum(persistence))
        return [share * variance for share in persistence]

    def typical_sd(self, values: Values) -> Tensor:
        alpha, gamma, beta = (self.orders.total(k, values) for k in ("alpha", "gamma", "beta"))
        arch_weight = alpha + gamma / 2
        return (values["omega"] / (1 - beta - 0.9 * arch_weight / (1 + arch_weight))) ** 0.5

    def derived(self, draws: Draws) -> dict[str, Array]:
        alpha, gamma, beta = (self.orders.total(k, draws) for k in ("alpha", "gamma", "beta"))
        share = negative_share(draws["nu"], draws["tau"]) if "tau" in self.shapes else 0.5
        persistence = alpha + share * gamma + beta
        if self.drivers:
            return {"persistence": persistence}
        variance = np.where(persistence < 1, draws["omega"] / (1 - persistence), np.inf)
        return {"persistence": persistence, "unconditional_variance": variance}

    def _words(self) -> tuple[str, str, str]:
        weight = "(alpha + gamma [z < 0])" if self.is_asymmetric else "alpha"
        return "volatility^2", f"{weight} z^2", "errors z"
