"""The step that GARCH, EGARCH and APARCH share.

    g[t] = level[t] + sum_j (news_j(z[t - 1 - j]) + beta[j] g[t - 1 - j])

Here z is the error, and g is a function of its standard deviation. `kernels.garch.volatility` has
each model's g and its news. The memory is a pending term for each lag: what earlier times have
already added to g so many steps ahead.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, namespace
from bayes_gest.families import Family
from bayes_gest.families.algebra import Number
from bayes_gest.kernels.garch.volatility import VarianceEquation
from bayes_gest.parameters import Parameter, Parameters
from bayes_gest.parameters.parameter import Coords
from bayes_gest.priors import Prior
from bayes_gest.processes.recursions.recursion import Coefficients, Numbers, Past, Recursion, Row
from bayes_gest.processes.recursions.variance.stationarity import Orders, keep_stationary

PREMIUM = "mu_volatility"

DRIVERS = "variance"
"""The name of the predictor that holds the variance's covariates, and of their effect."""


@dataclass(frozen=True, eq=False)
class VarianceRecursion(Recursion):
    """z[t] = volatility[t] e[t], where e has the ``family``, with mean 0 and variance 1.

    It gives the family's ``sigma``. With several ``series``, each has its own coefficients.
    """

    kind: ClassVar[int]
    """The number by which the kernels know it."""

    orders: Orders
    family: Family
    typical_variance: Array
    """A rough guess at the errors' variance, which sizes the default priors."""
    series: Coords = field(default_factory=dict)
    in_mean: bool = False
    """Whether the volatility adds to the mean."""
    initial_variance: float | None = None
    """The variance before the first time. By default the recursion starts at its long-run level."""
    drivers: str | None = None
    """The covariates of the variance in words, if it has any."""

    name = "volatility"

    @property
    def lags(self) -> int:
        """The number of pending terms."""
        return max(self.orders.p, self.orders.q)

    @property
    def is_asymmetric(self) -> bool:
        """Whether any series has ``gamma``."""
        return any(self.orders.asymmetric)

    @property
    def shapes(self) -> tuple[str, ...]:
        """The family's parameters beyond its mean and standard deviation."""
        return self.family.parameters[2:]

    # What sets one model apart.

    @abstractmethod
    def _own_parameters(self) -> list[Parameter]:
        """Make the coefficients with their default priors, each after those that bound it."""

    @abstractmethod
    def _log_sd(self, coefficients: Coefficients, g: Number) -> Number:
        """Return the log of the standard deviation."""

    @abstractmethod
    def _news(self, coefficients: Coefficients, z: Number, log_sd: Number) -> list[Number]:
        """Return the news of an error, at each lag."""

    @abstractmethod
    def _expected_news(self, coefficients: Coefficients, values: Values) -> list[Tensor]:
        """Return the weights of `_missing_news`, at each lag."""

    @abstractmethod
    def _added_at_start(self, coefficients: Coefficients) -> list[Tensor]:
        """Return what each time before the first adds to g, at each lag."""

    @abstractmethod
    def typical_sd(self, values: Values) -> Tensor:
        """Return roughly the errors' standard deviation in a calm period.

        It stays finite as the persistence nears 1, which the unconditional one does not.
        """

    @abstractmethod
    def derived(self, draws: Draws) -> dict[str, Array]:
        """Return the functions of the parameters that a summary adds."""

    @abstractmethod
    def _words(self) -> tuple[str, str, str]:
        """Write g and the news, and say what the news is of."""

    def _missing_news(self, coefficients: Coefficients, g: Number) -> list[Number]:
        """Return the expected news of an error that is not observed: a share of g."""
        return [share * g for share in coefficients["expected"]]

    def _level(self, omega: Number, effect: Number) -> Number:
        """Return the level under the drivers' effect, which keeps it positive."""
        return omega * namespace(effect).exp(effect)

    def _level_in_words(self) -> str:
        return f"omega exp(centred {self.drivers})"

    def constrained(self, parameters: Parameters) -> Parameters:
        """Tell each coefficient's range what the priors leave to the others."""
        return keep_stationary(parameters)

    # The step.

    def parameters(self) -> list[Parameter]:
        premium = Parameter(PREMIUM, Prior("Normal", mu=0.0, sigma=1.0), 0.0, scale=0.1)
        return [premium, *self._own_parameters()] if self.in_mean else self._own_parameters()

    def coefficients(self, values: Values, hold: Hold = keep) -> Coefficients:
        orders = self.orders
        coefficients = {"omega": values["omega"]}
        for name in ("alpha", "gamma", "beta"):
            by_lag = orders.by_lag(name, values[name]) if orders.count(name) else []
            coefficients[name] = [*by_lag, *[0.0] * (self.lags - len(by_lag))]
        if "power" in values:
            coefficients["power"] = values["power"]
        if self.in_mean:
            coefficients["premium"] = values[PREMIUM]
        if self.initial_variance is not None:
            coefficients["log_initial"] = hold("", np.log(np.array(self.initial_variance)))
        return coefficients | {"expected": self._expected_news(coefficients, values)}

    def start(self, coefficients: Coefficients) -> Numbers:
        added = self._added_at_start(coefficients)
        return {_pending(j): sum(added[j:]) for j in range(self.lags)}

    def predict(self, coefficients: Coefficients, past: Past, inputs: Numbers) -> Numbers:
        omega = coefficients["omega"]
        level = self._level(omega, inputs[DRIVERS]) if self.drivers else omega
        g = level + past(_pending(0), 1)
        own = {"g": g, "sigma": self._log_sd(coefficients, g)}
        if self.in_mean:
            own["mu"] = coefficients["premium"] * np.exp(own["sigma"])
        return own

    def absorb(self, coefficients: Coefficients, past: Past, row: Row) -> Numbers:
        news = self._news(coefficients, row.y - row.predictors["mu"], row.own["sigma"])
        return self._passed_on(coefficients, past, row.own["g"], news)

    def skip(self, coefficients: Coefficients, past: Past, row: Row) -> Numbers:
        g = row.own["g"]
        return self._passed_on(coefficients, past, g, self._missing_news(coefficients, g))

    def _passed_on(
        self, coefficients: Coefficients, past: Past, g: Number, news: Sequence[Number]
    ) -> Numbers:
        """Move the pending terms one step nearer, and add this time's share to each."""
        earlier = [*(past(_pending(j), 1) for j in range(1, self.lags)), 0.0]
        beta = coefficients["beta"]
        return {_pending(j): earlier[j] + news[j] + beta[j] * g for j in range(self.lags)}

    def describe(self) -> list[str]:
        orders = self.orders
        g, news, errors = self._words()
        terms = [self._level_in_words() if self.drivers else "omega", news]
        if orders.q > 0:
            terms.append(f"beta {g}")
        model = f"{type(self).__name__.upper()}({orders.p}, {orders.q})"
        text = f"{g} = {' + '.join(terms)}, {model} in the earlier {errors}"
        if self.initial_variance is not None:
            text += f", from a variance of {self.initial_variance:.4g}"
        return [text]

    # For models with states, which leave the errors unknown.

    def equation(
        self, values: Values, effect: Tensor = None, hold: Hold = keep
    ) -> VarianceEquation:
        """Lay the step out for the kernels, at one value or at draws.

        ``effect`` (..., n) is that of the drivers.
        """
        coefficients = self.coefficients(values, hold)
        omega = coefficients["omega"]
        start = list(self.start(coefficients).values())
        xp = namespace(*values.values(), *start)
        rows = [coefficients[name] for name in ("alpha", "gamma", "beta", "expected")]
        zero = 0.0 * omega
        *weights, pending = (xp.stack([x + zero for x in row], axis=-1) for row in (*rows, start))
        weights = xp.stack(weights, axis=-2)
        if self.series:
            level = omega[..., None, :]
            corr = values["sigma_corr"][..., None, :, :]
        else:
            level = omega[..., None, None]
            weights = weights[..., None, :, :]
            pending = pending[..., None, :]
            corr = np.ones((1, 1, 1))
        return VarianceEquation(
            level if effect is None else self._level(level, effect[..., None]),
            weights[..., None, :, :, :],
            pending,
            corr,
            coefficients.get("power", np.array(2.0)),
            coefficients.get("premium", np.array(0.0)),
        )

    def premium(self, values: Values, sd: Tensor) -> Tensor:
        """Return what the volatility adds to the mean, for one value or for draws."""
        if not self.in_mean:
            return 0.0
        coefficient = values[PREMIUM]
        new_axes = [None] * (sd.ndim - coefficient.ndim)
        return coefficient[(..., *new_axes)] * sd

    def volatility(
        self, draws: Draws, noise: Array, pending: Array | None, effect: Array | None
    ) -> Array:
        """Return the volatility that standardised errors (S, rows, p) lead to.

        It goes on from the terms ``pending`` (S, p, L), or else from the start. ``effect``
        (S, rows) is that of the drivers.
        """
        coefficients = self.coefficients(draws)
        memory = self.start(coefficients)
        by_series = slice(None) if self.series else 0
        if pending is not None:
            memory = {_pending(j): pending[:, by_series, j] for j in range(self.lags)}

        def past(name: str, lag: int) -> Number:
            return memory[name]

        sd = np.empty_like(noise)
        for t in range(noise.shape[1]):
            own = self.predict(
                coefficients, past, {} if effect is None else {DRIVERS: effect[:, t]}
            )
            sd[:, t, by_series] = np.exp(own["sigma"])
            z = sd[:, t, by_series] * noise[:, t, by_series]
            news = self._news(coefficients, z, own["sigma"])
            memory = self._passed_on(coefficients, past, own["g"], news)
        return sd


def _pending(steps: int) -> str:
    return f"pending_{steps}"
