"""GLARMA's recursion (Dunsmuir 2014, topic 9): an ARMA in a count's own scaled residuals.

    link(mu[t]) = fixed effects + state[t],    residual[t] = (y[t] - mean[t]) / scale[t]
    state[t] = sum_i phi[i] (state + residual)[t - ar[i]] + sum_j theta[j] residual[t - ma[j]]

The scale is mean^power (variance / mean)^excess_power for counts, and variance^power for the
binomial. A time with no observation has residual 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Hold, Values, keep
from bayes_gest.families import Family
from bayes_gest.families.algebra import Number
from bayes_gest.processes.recursions.recursion import Coefficients, Numbers, Past, Recursion, Row

POWERS = {"pearson": (0.5, 0.5), "score": (1.0, 0.0), "identity": (0.0, 0.0), "power": None}
"""For each kind of residual, the power and the excess power. None is the parameter, twice."""


@dataclass(frozen=True)
class ResidualArma(Recursion):
    """The lags, and the kind of residual that they read, for a response of this name."""

    family: Family
    ar: Sequence[int]
    ma: Sequence[int]
    residuals: str
    response: str = "y"

    name = "mu_arma"
    largest_predictor = 700.0  # A little beyond this, the mean overflows or rounds to 0.
    remedy = "Use smaller `phi` and `theta`, narrower priors for them, or other `residuals`."

    def powers(self, values: Values) -> Sequence[Number]:
        """Return the power and the excess power."""
        return POWERS[self.residuals] or (values["power"],) * 2

    def coefficients(self, values: Values, hold: Hold = keep) -> Coefficients:
        coefficients = {
            "phi": [values["phi"][..., index] for index in range(len(self.ar))],
            "theta": [values["theta"][..., index] for index in range(len(self.ma))],
        }
        if self.residuals == "power":
            coefficients["power"] = values["power"]
        return coefficients

    def start(self, coefficients: Coefficients) -> Numbers:
        return self._memory(0.0, 0.0)

    def _memory(self, state: Number, residual: Number) -> Numbers:
        """Keep what the two kinds of lag read, if there are any of that kind."""
        memory = {}
        if self.ar:
            memory["state + residual"] = state + residual
        if self.ma:
            memory["residual"] = residual
        return memory

    def predict(self, coefficients: Coefficients, past: Past, inputs: Numbers) -> Numbers:
        terms = [
            (lag, phi * past("state + residual", lag))
            for lag, phi in zip(self.ar, coefficients["phi"], strict=True)
        ]
        terms += [
            (lag, theta * past("residual", lag))
            for lag, theta in zip(self.ma, coefficients["theta"], strict=True)
        ]
        # The shortest lags come last, so that the rest of the sum need not wait for them.
        terms.sort(key=lambda term: -term[0])
        return {"mu": sum(value for _, value in terms)}

    def absorb(self, coefficients: Coefficients, past: Past, row: Row) -> Numbers:
        form = _binomial_residual if self.family.needs_trials else _count_residual
        residual = form(row, *self.powers(coefficients))
        return self._memory(row.own["mu"], residual)

    def skip(self, coefficients: Coefficients, past: Past, row: Row) -> Numbers:
        return self._memory(row.own["mu"], 0.0)

    def paths(self, own: Numbers) -> Numbers:
        return {self.name: own["mu"]}

    def describe(self) -> list[str]:
        terms = [f"phi[{lag}] (mu_arma + e)[t - {lag}]" for lag in self.ar]
        terms += [f"theta[{lag}] e[t - {lag}]" for lag in self.ma]
        scale = {
            "pearson": " / sqrt(variance)",
            "score": " / variance" if self.family.needs_trials else " / mean",
            "identity": "",
            "power": " / variance^power",
        }[self.residuals]
        return [f"mu_arma[t] = {' + '.join(terms)}", f"e = ({self.response} - mean){scale}"]


def _count_residual(row: Row, power: Number, excess_power: Number) -> Number:
    log_mean = row.predictors["mu"]
    scale = np.exp(power * log_mean)
    # An exponential is most of a step's cost, and the usual residuals need only one.
    is_usual = isinstance(power, float) and power > 0
    mean = scale ** (1 / power) if is_usual else np.exp(log_mean)
    residual = (row.y - mean) / scale
    if "sigma" in row.predictors:
        residual = residual * (1.0 + row.parameter("sigma") * mean) ** -excess_power
    return residual


def _binomial_residual(row: Row, power: Number, _: Number) -> Number:
    odds = np.exp(row.predictors["mu"])
    failure = 1.0 / (1.0 + odds)
    success = odds * failure
    # Unlike y - trials success, this keeps its digits where success is nearly certain.
    difference = row.y * failure - (row.trials - row.y) * success
    return difference * (row.trials * success * failure) ** -power
