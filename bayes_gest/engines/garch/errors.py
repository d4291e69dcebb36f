"""GARCH observation errors: their coefficients, their log density, and their simulation."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.draws import run_starts, take
from bayes_gest.families import Family
from bayes_gest.families.distributions.constructions import TwoPiece
from bayes_gest.families.distributions.symmetric import StudentT
from bayes_gest.families.values import Plain
from bayes_gest.kernels.garch.recursion import VARIANCE, garch_recursion
from bayes_gest.ops.garch import Garch, at_rest, garch_filter, garch_history, no_states
from bayes_gest.processes.recursions.variance.stationarity import Orders

type Shape = tuple[Array, Array]
"""The skew, which is 1 for a symmetric t, and the degrees of freedom."""


@dataclass(frozen=True)
class GarchErrors:
    """z[t] = volatility[t] e[t], where e has the ``family``, with mean 0 and variance 1."""

    orders: Orders
    family: Family
    in_mean: bool = False
    """Whether the volatility adds to the mean."""

    @property
    def series(self) -> int:
        """The number of series."""
        return len(self.orders.asymmetric)

    @property
    def lags(self) -> int:
        """The number of rows in the recursion's memory."""
        return max(self.orders.p, self.orders.q)

    @property
    def shapes(self) -> tuple[str, ...]:
        """The family's parameters beyond its mean and standard deviation."""
        return self.family.parameters[2:]

    def coefficients(self, values: Values) -> Garch:
        """Return the coefficients for the kernels, starting at the unconditional variance."""
        p = self.series
        weights = []
        for name in ("alpha", "gamma", "beta"):
            count = self.orders.count(name)
            if count:
                lags = self.orders.by_lag(name, values[name])
                joined = namespace(*lags).stack(lags, axis=-1)
            else:
                joined = np.zeros(0)
            weights.append(joined.reshape((1, p, count)))
        alpha, gamma, beta = weights
        corr = values["sigma_corr"][None] if p > 1 else np.ones((1, 1, 1))
        return at_rest(values["omega"].reshape((1, p)), alpha, gamma, beta, corr)

    def history(self, values: Values, z: Tensor) -> Tensor:
        """Return the history of known errors (n, p), whose last `lags` rows resume it."""
        return garch_history(z, self.coefficients(values))

    def premium(self, values: Values, sd: Tensor) -> Tensor:
        """Return what the volatility adds to the mean, for one value or for draws."""
        return 0.0

    def typical(self, values: Values) -> Tensor:
        """Return roughly the errors' standard deviation in a calm period.

        That is near the unconditional one while alpha and gamma are small. It stays finite as the
        persistence nears 1.
        """
        alpha, gamma, beta = (self.orders.total(k, values) for k in ("alpha", "gamma", "beta"))
        arch_weight = alpha + gamma / 2
        return (values["omega"] / (1 - beta - 0.9 * arch_weight / (1 + arch_weight))) ** 0.5

    def variances(self, history: Tensor) -> Tensor:
        """Return each time's variance (n, p) from a history."""
        return history[self.lags :, :, VARIANCE]

    def shape(self, values: Values) -> Shape | None:
        """Return the shape of t errors, or None for normal ones."""
        if not self.shapes:
            return None
        return values["nu"] if len(self.shapes) == 2 else np.ones(()), values[self.shapes[-1]]

    def shape_arguments(self, draws: Values, ndim: int) -> dict[str, Array]:
        """Return the shape parameters of each draw, with ``ndim`` axes."""
        return {name: draws[name].reshape(-1, *[1] * (ndim - 1)) for name in self.shapes}

    def density(self, values: Values, z: Tensor, rows: Array, hold: Hold = keep) -> Tensor:
        """Return the log-density (n,) of known errors (n, p), which are observed at ``rows``."""
        garch = self.coefficients(values)
        if not self.shapes:
            return garch_filter(z, no_states(self.series), garch)[0]
        variance = self.variances(garch_history(z, garch))[:, 0]
        xp = namespace(variance, *(values[name] for name in self.shapes))
        rows = hold("", rows)
        return self._family_density(values, z, rows, 0.0, 0.5 * xp.log(variance[rows]))

    def _family_density(
        self, values: Values, z: Tensor, rows: Tensor, mean: Tensor, log_sd: Tensor
    ) -> Tensor:
        """Return the log-density (n,) of one series, given its mean and log sd at ``rows``."""
        linked = {name: self.family.links[name].forward(values[name]) for name in self.shapes}
        linked |= {"mu": mean, "sigma": log_sd}
        if is_symbolic(*linked.values()):
            return pt.zeros_like(z[:, 0])[rows].set(self.family.logp(z[rows, 0], linked))
        density = np.zeros(len(z))
        density[rows] = self.family.log_density(z[rows, 0], linked)
        return density

    def volatility(self, draws: Draws, noise: Array, memory: Array | None) -> Array:
        """Return the volatility that e (S, rows, p) leads to, from each draw's memory if given."""
        variance = np.empty_like(noise)
        for index, (draw_noise, is_new) in enumerate(zip(noise, run_starts(draws), strict=True)):
            if is_new:
                garch = self.coefficients(take(draws, index))
            start_memory = garch.memory if memory is None else memory[index]
            variance[index] = self.variances(
                garch_recursion(draw_noise, *garch[:4], start_memory, True)
            )
        return variance**0.5

    def derived(self, draws: Draws) -> dict[str, Array]:
        """Return the persistence and the unconditional variance."""
        alpha, gamma, beta = (self.orders.total(k, draws) for k in ("alpha", "gamma", "beta"))
        share = negative_share(draws["nu"], draws["tau"]) if "tau" in self.shapes else 0.5
        persistence = alpha + share * gamma + beta
        variance = np.where(persistence < 1, draws["omega"] / (1 - persistence), np.inf)
        return {"persistence": persistence, "unconditional_variance": variance}

    def describe(self) -> str:
        """Write the recursion."""
        orders = self.orders
        weight = "(alpha + gamma [z < 0])" if any(orders.asymmetric) else "alpha"
        beta_term = " + beta volatility^2" if orders.q > 0 else ""
        return (
            f"volatility^2 = omega + {weight} z^2{beta_term}, "
            f"GARCH({orders.p}, {orders.q}) in the earlier errors z"
        )


def two_piece_moments(skew: Array, degrees: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of a t stretched by ``skew`` on the right.

    Its left half is shrunk by the same factor. The skew t is this distribution, standardised.
    """
    distribution = TwoPiece(StudentT(Plain(degrees)), Plain(skew))
    return distribution.mean(), np.sqrt(distribution.variance())


def negative_share(skew: Array, degrees: Array) -> Array:
    """Return E e^2 [e < 0] for the skew t, which is 1/2 only if it is symmetric."""
    # On the longer side, e = (stretch t - mean) / sd keeps one sign beyond t = cut.
    stretch = np.maximum(skew, 1 / skew)
    mean, sd = two_piece_moments(stretch, degrees)
    cut = mean / stretch
    tail = stats.t.sf(cut, degrees)
    first_moment = stats.t.pdf(cut, degrees) * (degrees + cut**2) / (degrees - 1)
    second_moment = (degrees * tail + (degrees - 1) * cut * first_moment) / (degrees - 2)
    longer_side = (
        2
        * stretch**4
        / (1 + stretch**2)
        * (second_moment - 2 * cut * first_moment + cut**2 * tail)
        / sd**2
    )
    return np.where(skew < 1, longer_side, 1 - longer_side)
