"""Nelson's exponential GARCH, in the parameters of the `arch` package."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, namespace
from bayes_gest.families.algebra import Number
from bayes_gest.kernels.garch.volatility import EGARCH, MEAN_ABS_NORMAL, egarch_news
from bayes_gest.parameters import REAL, Domain, Interval, Parameter, Parameters, Stationary
from bayes_gest.parameters.domains import Shape
from bayes_gest.parameters.unitless import ExcessOverMean, ExcessOverMeanOfLags
from bayes_gest.priors import Prior
from bayes_gest.processes.recursions.recursion import Coefficients
from bayes_gest.processes.recursions.variance.moments import absolute_moment
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.processes.recursions.variance.stationarity import Orders, lag_coords


class Egarch(VarianceRecursion):
    """log volatility^2 = omega + alpha (|e| - sqrt(2 / pi)) + gamma e + beta log volatility^2."""

    kind = EGARCH

    @property
    def _log_size(self) -> float:
        return float(np.log(self.typical_variance))

    def _own_parameters(self) -> list[Parameter]:
        p = self.orders.p
        prior = Prior("Normal", mu=0.0, sigma=0.5 / p)
        alpha = Parameter("alpha", prior, 0.15 / p, REAL, lag_coords("alpha", p), scale=0.1)
        parameters = [alpha]
        if self.is_asymmetric:
            parameters.append(replace(alpha, name="gamma", start=0.0, scale=0.05))
        if self.orders.q:
            parameters.append(self._beta())
        return [*parameters, self._omega()]

    def _beta(self) -> Parameter:
        q = self.orders.q
        if q == 1:
            uniform = Prior("Uniform", lower=0.0, upper=1.0)
            return Parameter("beta", uniform, 0.9, Interval(-1.0, 1.0), other_starts=[0.3])
        normal = Prior("Normal", mu=0.0, sigma=1.0)
        return Parameter("beta", normal, 0.9 * np.eye(q)[0], Stationary(), lag_coords("beta", q))

    def _omega(self) -> Parameter:
        """Make omega, which is (1 - beta) times the mean of the log variance."""
        q = self.orders.q
        log_size = self._log_size
        omega = Parameter(
            "omega",
            Prior("Normal", mu=0.0, sigma=abs(log_size) + 3.0),
            (0.1 if q else 1.0) * log_size,
            _EgarchOmega(self.orders, log_size),
            scale=0.05 if q else 0.5,
        )
        excess = ExcessOverMeanOfLags if q > 1 else ExcessOverMean
        unitless = Prior("Normal", mu=0.0, sigma=3.0)
        parents = ("beta",) if q else ()
        return excess("omega", parents, unitless, np.array(log_size)).applied_to(omega)

    def constrained(self, parameters: Parameters) -> Parameters:
        return parameters  # beta's own range keeps it stationary

    def _log_sd(self, coefficients: Coefficients, g: Number) -> Number:
        return 0.5 * g

    def _news(self, coefficients: Coefficients, z: Number, log_sd: Number) -> list[Number]:
        e = z * np.exp(-log_sd)
        pairs = zip(coefficients["alpha"], coefficients["gamma"], strict=True)
        return [egarch_news(e, alpha, gamma) for alpha, gamma in pairs]

    def _expected_news(self, coefficients: Coefficients, values: Values) -> list[Tensor]:
        excess = absolute_moment(self.family, values, 1.0) - MEAN_ABS_NORMAL
        return [alpha * excess for alpha in coefficients["alpha"]]

    def _missing_news(self, coefficients: Coefficients, g: Number) -> list[Number]:
        return list(coefficients["expected"])

    def _level(self, omega: Number, effect: Number) -> Number:
        return omega + effect

    def _level_in_words(self) -> str:
        return f"omega + centred {self.drivers}"

    def _added_at_start(self, coefficients: Coefficients) -> list[Tensor]:
        expected = coefficients["expected"]
        beta = coefficients["beta"]
        g = coefficients.get("log_initial")
        if g is None:
            g = (coefficients["omega"] + sum(expected)) / (1 - sum(beta))
        return [news + weight * g for news, weight in zip(expected, beta, strict=True)]

    def typical_sd(self, values: Values) -> Tensor:
        # Near a unit root the mean of the log variance says little about that within the sample.
        beta = self.orders.total("beta", values)
        excess = values["omega"] - (1 - beta) * self._log_size
        return namespace(excess).exp(0.5 * excess / (1.05 - beta))

    def derived(self, draws: Draws) -> dict[str, Array]:
        return {"persistence": self.orders.total("beta", draws) + 0.0 * draws["omega"]}

    def _words(self) -> tuple[str, str, str]:
        news = "alpha (|e| - sqrt(2 / pi))"
        if self.is_asymmetric:
            news += " + gamma e"
        return "log volatility^2", news, "standardised errors e"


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
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        return unconstrained[..., 0] + self._centre(values, hold), 0.0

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
