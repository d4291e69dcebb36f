"""Errors of one series under GARCH, EGARCH or APARCH, with drivers and a premium for volatility."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, namespace
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.garch.errors import GarchErrors, Shape
from bayes_gest.families import algebra
from bayes_gest.kernels.garch.news import news_adjoint, news_recursion, step_many
from bayes_gest.ops.compiler.kernel import KernelOp

VARIANCES = ("garch", "egarch", "aparch")
"""In the order of the kernels' kinds."""

PREMIUM = "mu_volatility"

NEWS = KernelOp(
    news_recursion,
    ["log_sd", "g", "sd", "sizes"],
    news_adjoint,
    ["residual", "level", "weights", "shape", "pending"],
)


class Recursion(NamedTuple):
    """The arguments of the kernels of `kernels.garch.news`, in order, after any axis of draws."""

    level: Tensor
    weights: Tensor
    shape: Tensor
    pending: Tensor


@dataclass(frozen=True)
class NewsErrors(GarchErrors):
    """Drivers multiply ``omega`` by the exponential of their effect, or for EGARCH, add to it.

    A history is each time's variance, and then what is pending, (n + lags, 1).
    """

    variance: str = "garch"
    log_size: float = 0.0
    """A rough guess at the log of the errors' variance."""
    initial_variance: float | None = None
    """That of the errors before the first time. By default the recursion starts at rest."""
    drivers: CentredEffects | None = field(default=None, compare=False)

    @property
    def kind(self) -> int:
        """The number by which the kernels know the recursion."""
        return VARIANCES.index(self.variance)

    def _by_lag(self, name: str, values: Values) -> list[Tensor]:
        own = self.orders.by_lag(name, values[name]) if self.orders.count(name) else []
        return [*own, *[0.0 * values["omega"]] * (self.lags - len(own))]

    def _size(self, values: Values, power: Tensor) -> Tensor:
        """Return E |e|^power. A skew t is taken as the symmetric one with the same tails."""
        gammaln = algebra.gammaln
        half = 0.5 * (power + 1)
        if self.family.name == "power_exponential":
            unit = 1 / values["nu"]
            log = 0.5 * power * (gammaln(unit) - gammaln(3 * unit))
            return algebra.exp(log + gammaln(2 * half * unit) - gammaln(unit))
        log = gammaln(half) - 0.5 * np.log(np.pi)
        if not self.shapes:
            return algebra.exp(log + 0.5 * power * np.log(2.0))
        degrees = values[self.shapes[-1]]
        left = namespace(degrees, power).maximum(degrees - power, 1e-2)
        log = log + gammaln(0.5 * left) - gammaln(0.5 * degrees)
        return algebra.exp(log + 0.5 * power * algebra.log(degrees - 2))

    def recursion(self, values: Values, effect: Tensor = None, hold: Hold = keep) -> Recursion:
        """Lay out one value or draws, under the drivers' ``effect`` (..., n)."""
        omega = values["omega"]
        xp = namespace(*values.values())
        alpha, gamma, beta = (self._by_lag(name, values) for name in ("alpha", "gamma", "beta"))
        power = values.get("power", 2.0) + 0.0 * omega
        pairs = list(zip(alpha, gamma, strict=True))
        given = self.initial_variance and hold("", np.log(np.array(self.initial_variance)))
        if self.variance == "egarch":
            expected = [a * (self._size(values, 1.0) - np.sqrt(2 / np.pi)) for a in alpha]
            rest = (omega + sum(expected)) / (1 - sum(beta)) if given is None else given
            added = [e + b * rest for e, b in zip(expected, beta, strict=True)]
        else:
            expected = shares = [a + g / 2 for a, g in pairs]
            if self.variance == "aparch":
                size = self._size(values, power) / 2
                expected = [a * size * ((1 + g) ** power + (1 - g) ** power) for a, g in pairs]
                # Its constraint, alpha + beta < 1, does not keep the mean of g finite.
                shares = [xp.minimum(e, a) for e, a in zip(expected, alpha, strict=True)]
            left = 1 - sum(shares) - sum(beta)
            rest = omega / left if given is None else xp.exp(0.5 * power * given)
            added = [(e + b) * rest for e, b in zip(shares, beta, strict=True)]
        level = omega[..., None]
        if effect is not None:
            level = level + effect if self.variance == "egarch" else level * xp.exp(effect)
        rows = [xp.stack(row, axis=-1) for row in (alpha, gamma, beta, expected)]
        return Recursion(
            level,
            xp.stack(rows, axis=-2),
            xp.stack([power, values.get(PREMIUM, 0.0) + 0.0 * omega], axis=-1),
            xp.stack([sum(added[j:]) for j in range(self.lags)], axis=-1),
        )

    def bound(self, values: Values, hold: Hold = keep) -> Recursion:
        """Return the recursion at one value, with the drivers at every time."""
        return self.recursion(values, self.drivers(values, hold) if self.drivers else None, hold)

    def _run(self, values: Values, z: Tensor, hold: Hold = keep) -> Any:
        return NEWS.run(z[:, 0], *self.bound(values, hold), self.kind, self.in_mean)

    def history(self, values: Values, z: Tensor) -> Tensor:
        log_sd, g, *_ = self._run(values, z)
        xp = namespace(log_sd)
        return xp.concatenate([xp.exp(2 * log_sd), g[-self.lags :]])[:, None]

    def variances(self, history: Tensor) -> Tensor:
        return history[: -self.lags]

    def premium(self, values: Values, sd: Tensor) -> Tensor:
        if not self.in_mean:
            return 0.0
        return values[PREMIUM][(..., *[None] * (sd.ndim - values[PREMIUM].ndim))] * sd

    def shape(self, values: Values) -> Shape | None:
        return super().shape(values) if self.family.name != "power_exponential" else None

    def density(self, values: Values, z: Tensor, rows: Array, hold: Hold = keep) -> Tensor:
        log_sd = self._run(values, z, hold)[0]
        rows = hold("", rows)
        seen = log_sd[rows]
        mean = self.premium(values, namespace(seen).exp(seen)) if self.in_mean else 0.0
        return self._family_density(values, z, rows, mean, seen)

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
            own = level[:, t % level.shape[1]]
            if not standardised:
                now = step_many(pending, own, noise, weights, shape[:, 0], self.kind)[0]
                noise = noise / now - shape[:, 1]
            sd[:, t, 0], pending = step_many(pending, own, noise, weights, shape[:, 0], self.kind)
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
            found = super().derived(draws)
            return {"persistence": found["persistence"]} if self.drivers else found
        if self.variance == "aparch":  # whose persistence is infinite if the tails are heavy enough
            return {}
        return {"persistence": self.orders.total("beta", draws) + 0.0 * draws["omega"]}

    def describe(self) -> str:
        orders = self.orders
        tilted = any(self.orders.asymmetric)
        if self.variance == "garch":
            text = super().describe()
        else:
            g, news = {
                "egarch": (
                    "log volatility^2",
                    "alpha (|e| - sqrt(2 / pi))" + " + gamma e" * tilted,
                ),
                "aparch": (
                    "volatility^power",
                    f"alpha {'(|z| - gamma z)' if tilted else '|z|'}^power",
                ),
            }[self.variance]
            errors = "standardised errors e" if self.variance == "egarch" else "errors z"
            text = (
                f"{g} = omega + {news}{f' + beta {g}' * (orders.q > 0)}, "
                f"{self.variance.upper()}({orders.p}, {orders.q}) in the earlier {errors}"
            )
        if self.initial_variance:
            text += f", from a variance of {self.initial_variance:.4g}"
        if not self.drivers:
            return text
        effect = f"centred {self.drivers.predictor.describe()}"
        own = f"omega + {effect}" if self.variance == "egarch" else f"omega exp({effect})"
        return text.replace("omega", own, 1)
