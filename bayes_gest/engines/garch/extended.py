"""Errors of one series under GARCH, EGARCH or APARCH, with variance drivers and GARCH-in-mean.

The recursion is in g, which is sd^2, log sd^2 or sd^power. `kernels.garch.volatility` defines it,
with the pending terms: what earlier times have already added to the next few values of g.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, namespace
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.garch.errors import GarchErrors, Shape
from bayes_gest.families import algebra
from bayes_gest.kernels.garch.volatility import step_many, volatility_adjoint, volatility_recursion
from bayes_gest.ops.compiler.kernel import KernelOp

VARIANCES = ("garch", "egarch", "aparch")
"""In the order of the kernels' kinds."""

PREMIUM = "mu_volatility"

VARIANCE_RECURSION = KernelOp(
    volatility_recursion,
    ["log_sd", "g", "sd", "sizes"],
    volatility_adjoint,
    ["residual", "level", "weights", "shape", "pending"],
)


class VarianceRecursion(NamedTuple):
    """The arguments of `kernels.garch.volatility`, in order, after any axis of draws."""

    level: Tensor
    weights: Tensor
    shape: Tensor
    pending: Tensor


@dataclass(frozen=True)
class ExtendedGarchErrors(GarchErrors):
    """Drivers multiply ``omega`` by the exponential of their effect, or for EGARCH, add to it.

    A history is each time's variance, and then the pending terms, (n + lags, 1).
    """

    variance: str = "garch"
    log_size: float = 0.0
    """A rough guess at the log of the errors' variance."""
    initial_variance: float | None = None
    """The variance before the first time. By default the recursion starts at its long-run level."""
    drivers: CentredEffects | None = field(default=None, compare=False)

    @property
    def kind(self) -> int:
        """The number by which the kernels know the recursion."""
        return VARIANCES.index(self.variance)

    def _by_lag(self, name: str, values: Values) -> list[Tensor]:
        """Split a coefficient by lag, padded with zeros to the recursion's memory."""
        lags = self.orders.by_lag(name, values[name]) if self.orders.count(name) else []
        padding = [0.0 * values["omega"]] * (self.lags - len(lags))
        return [*lags, *padding]

    def _absolute_moment(self, values: Values, power: Tensor) -> Tensor:
        """Return E |e|^power. A skew t is taken as the symmetric one with the same tails."""
        gammaln = algebra.gammaln
        half = 0.5 * (power + 1)
        if self.family.name == "power_exponential":
            inverse_nu = 1 / values["nu"]
            log_moment = 0.5 * power * (gammaln(inverse_nu) - gammaln(3 * inverse_nu))
            return algebra.exp(log_moment + gammaln(2 * half * inverse_nu) - gammaln(inverse_nu))
        log_moment = gammaln(half) - 0.5 * np.log(np.pi)
        if not self.shapes:
            return algebra.exp(log_moment + 0.5 * power * np.log(2.0))
        degrees = values[self.shapes[-1]]
        spare_degrees = namespace(degrees, power).maximum(degrees - power, 1e-2)
        log_moment = log_moment + gammaln(0.5 * spare_degrees) - gammaln(0.5 * degrees)
        return algebra.exp(log_moment + 0.5 * power * algebra.log(degrees - 2))

    def recursion(
        self, values: Values, effect: Tensor = None, hold: Hold = keep
    ) -> VarianceRecursion:
        """Return the recursion at one value or at draws, under the drivers' ``effect`` (..., n)."""
        omega = values["omega"]
        xp = namespace(*values.values())
        alpha, gamma, beta = (self._by_lag(name, values) for name in ("alpha", "gamma", "beta"))
        power = values.get("power", 2.0) + 0.0 * omega
        pairs = list(zip(alpha, gamma, strict=True))
        log_initial = self.initial_variance and hold("", np.log(np.array(self.initial_variance)))
        if self.variance == "egarch":
            expected = [
                a * (self._absolute_moment(values, 1.0) - np.sqrt(2 / np.pi)) for a in alpha
            ]
            g_before = log_initial
            if log_initial is None:
                g_before = (omega + sum(expected)) / (1 - sum(beta))
            added = [e + b * g_before for e, b in zip(expected, beta, strict=True)]
        else:
            expected = shares = [a + g / 2 for a, g in pairs]
            if self.variance == "aparch":
                size = self._absolute_moment(values, power) / 2
                expected = [a * size * ((1 + g) ** power + (1 - g) ** power) for a, g in pairs]
                # Its constraint, alpha + beta < 1, does not keep the mean of g finite.
                shares = [xp.minimum(e, a) for e, a in zip(expected, alpha, strict=True)]
            slack = 1 - sum(shares) - sum(beta)
            g_before = omega / slack if log_initial is None else xp.exp(0.5 * power * log_initial)
            added = [(e + b) * g_before for e, b in zip(shares, beta, strict=True)]
        level = omega[..., None]
        if effect is not None:
            level = level + effect if self.variance == "egarch" else level * xp.exp(effect)
        rows = [xp.stack(row, axis=-1) for row in (alpha, gamma, beta, expected)]
        return VarianceRecursion(
            level,
            xp.stack(rows, axis=-2),
            xp.stack([power, values.get(PREMIUM, 0.0) + 0.0 * omega], axis=-1),
            xp.stack([sum(added[j:]) for j in range(self.lags)], axis=-1),
        )

    def bound(self, values: Values, hold: Hold = keep) -> VarianceRecursion:
        """Return the recursion at one value, with the drivers at every time."""
        effect = self.drivers(values, hold) if self.drivers else None
        return self.recursion(values, effect, hold)

    def _run(self, values: Values, z: Tensor, hold: Hold = keep) -> Any:
        return VARIANCE_RECURSION.run(z[:, 0], *self.bound(values, hold), self.kind, self.in_mean)

    def history(self, values: Values, z: Tensor) -> Tensor:
        log_sd, g, *_ = self._run(values, z)
        xp = namespace(log_sd)
        return xp.concatenate([xp.exp(2 * log_sd), g[-self.lags :]])[:, None]

    def variances(self, history: Tensor) -> Tensor:
        return history[: -self.lags]

    def premium(self, values: Values, sd: Tensor) -> Tensor:
        if not self.in_mean:
            return 0.0
        coefficient = values[PREMIUM]
        new_axes = [None] * (sd.ndim - coefficient.ndim)
        return coefficient[(..., *new_axes)] * sd

    def shape(self, values: Values) -> Shape | None:
        return super().shape(values) if self.family.name != "power_exponential" else None

    def density(self, values: Values, z: Tensor, rows: Array, hold: Hold = keep) -> Tensor:
        log_sd = self._run(values, z, hold)[0]
        rows = hold("", rows)
        observed_log_sd = log_sd[rows]
        mean = 0.0
        if self.in_mean:
            mean = self.premium(values, namespace(observed_log_sd).exp(observed_log_sd))
        return self._family_density(values, z, rows, mean, observed_log_sd)

    def advance(
        self, draws: Draws, errors: Array, memory: Array | None, *, standardised: bool
    ) -> tuple[Array, Array]:
        """Take many draws through the last rows. Returns their volatility, and their memory.

        ``errors`` (S, rows, 1) are e if ``standardised``, and else the residuals about the mean.
        """
        rows = errors.shape[1]
        effect = self.drivers.of_draws(draws, slice(-rows, None)) if self.drivers else None
        level, weights, shape, pending = self.recursion(draws, effect)
        sd = np.empty_like(errors)
        pending = pending if memory is None else memory[..., 0]
        for t, noise in enumerate(errors[..., 0].T):
            level_now = level[:, t % level.shape[1]]
            if not standardised:
                sd_now = step_many(pending, level_now, noise, weights, shape[:, 0], self.kind)[0]
                noise = noise / sd_now - shape[:, 1]
            sd[:, t, 0], pending = step_many(
                pending, level_now, noise, weights, shape[:, 0], self.kind
            )
        return sd, pending[..., None]

    def volatility(self, draws: Draws, noise: Array, memory: Array | None) -> Array:
        return self.advance(draws, noise, memory, standardised=True)[0]

    def typical(self, values: Values) -> Tensor:
        alpha, beta = (self.orders.total(name, values) for name in ("alpha", "beta"))
        if self.variance == "garch":
            return super().typical(values)
        if self.variance == "aparch":
            return (values["omega"] / (1 - beta - 0.8 * alpha)) ** (1 / values["power"])
        # Near a unit root the mean of the log variance says little about that within the sample.
        excess = values["omega"] - (1 - beta) * self.log_size
        return namespace(excess).exp(0.5 * excess / (1.05 - beta))

    def derived(self, draws: Draws) -> dict[str, Array]:
        if self.variance == "garch":
            quantities = super().derived(draws)
            return {"persistence": quantities["persistence"]} if self.drivers else quantities
        if self.variance == "aparch":  # whose persistence is infinite if the tails are heavy enough
            return {}
        return {"persistence": self.orders.total("beta", draws) + 0.0 * draws["omega"]}

    def describe(self) -> str:
        orders = self.orders
        is_asymmetric = any(self.orders.asymmetric)
        if self.variance == "garch":
            text = super().describe()
        else:
            if self.variance == "egarch":
                g = "log volatility^2"
                news_impact = "alpha (|e| - sqrt(2 / pi))"
                if is_asymmetric:
                    news_impact += " + gamma e"
                errors = "standardised errors e"
            else:
                g = "volatility^power"
                news_impact = f"alpha {'(|z| - gamma z)' if is_asymmetric else '|z|'}^power"
                errors = "errors z"
            beta_term = f" + beta {g}" if orders.q > 0 else ""
            text = (
                f"{g} = omega + {news_impact}{beta_term}, "
                f"{self.variance.upper()}({orders.p}, {orders.q}) in the earlier {errors}"
            )
        if self.initial_variance:
            text += f", from a variance of {self.initial_variance:.4g}"
        if not self.drivers:
            return text
        effect = f"centred {self.drivers.predictor.describe()}"
        intercept = f"omega + {effect}" if self.variance == "egarch" else f"omega exp({effect})"
        return text.replace("omega", intercept, 1)
