"""A state-space model with GARCH errors, whose states are integrated out by Omar's filter."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm

from bayes_gest.arrays import (
    Array,
    Draws,
    Hold,
    Tensor,
    Values,
    count_draws,
    distinct,
    each_draw,
    for_all,
    keep,
    take,
)
from bayes_gest.engines.base.gibbs import StateSpace, sample_gibbs
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.engines.garch.check import omar_error, omar_problem
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.engines.garch.updating import carry_filters
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.garch import GarchFiltered, garch_filter
from bayes_gest.ops.kalman import checked_filter
from bayes_gest.ops.matrices import with_noise
from bayes_gest.parameters import Parameters
from bayes_gest.series import Table
from bayes_gest.statespace.abilities import Carried, Resolved
from bayes_gest.statespace.accuracy import FIT_SLACK, spaced
from bayes_gest.statespace.engine import OneStep
from bayes_gest.statespace.forward import run_forward
from bayes_gest.statespace.identification import check_identified, refuse_constant
from bayes_gest.statespace.normal import (
    draw_final,
    draw_given_variances,
    draw_starts,
    normal_density,
)
from bayes_gest.statespace.observations import Paths
from bayes_gest.statespace.states import States, stack_paths


class GarchEngine(MarginalEngine):
    """y[t] = mu[t] + z[t]. The errors are normal unless mu has no states.

    The filter's variances depend on the parameters and the earlier observations alone. Given them
    the model is linear and Gaussian, and that is the law from which its states are drawn.
    """

    def __init__(self, mu: States, errors: GarchErrors, parameters: Parameters) -> None:
        self.errors, self.parameters = errors, parameters
        self._bind({"mu": mu})
        check_identified(mu, self.observations.values)

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.rows = np.flatnonzero(~np.isnan(self.observations.values).all(axis=1))

    def describe(self) -> list[str]:
        errors, names = self.errors, self.observations.names
        arguments = ["mu", "volatility", *errors.shapes, *["sigma_corr"] * (len(names) > 1)]
        return [
            f"{', '.join(names)} ~ {errors.family.name}({', '.join(arguments)})",
            f"mu = {self.mu.predictor.describe()}",
            errors.describe(),
        ]

    def check_estimable(self) -> None:
        seen = ~np.isnan(self.observations.values[self.scored])
        for name, count in zip(self.observations.names, seen.sum(axis=0), strict=True):
            if count <= self.errors.lags:
                raise DataError(
                    f"`{name}` has {count} usable observations, but the variance looks back "
                    f"{self.errors.lags}. Use more data, or a smaller `p` and `q`."
                )
        if "omega" not in self.parameters.fixed:
            refuse_constant(self.observations)

    def derived(self, draws: Draws) -> dict[str, Array]:
        return self.errors.derived(draws)

    def filter(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        """Run the filter, as numbers or as a graph."""
        y, system = y - self.mu.predictor.offset(values, hold), self.mu.system(values, hold)
        garch = self.errors.coefficients(values)
        return garch_filter(y, system, garch, self.mu.free)

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        if self.mu.size:
            return self.filter(values, y, hold).log_density
        z = y - self.mu.predictor.offset(values, hold)
        return self.errors.density(values, z, self.rows, hold)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {**super().samplers, "gibbs": partial(sample_gibbs, self)}

    def build(self) -> pm.Model:
        def error_density(values: Values, z: Array) -> float:
            sd, corr = self._approximation(values)[2], values.get("sigma_corr")
            return float(
                normal_density(z[None], sd[None], None if corr is None else corr[None]).sum()
            )

        conditionals = StateSpace(self, self.mu, lambda own: self._problem(own)[:2], error_density)
        return conditionals.attach(super().build())

    def starts(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return draw_starts(self.mu, self.prepared(draws), lambda own: self._problem(own)[:2], rng)

    def _inexactness(self, draws: Draws, slack: float) -> str | None:
        """Say how far the filter is from the exact model, if by over ``slack`` tolerances."""
        if not self.mu.size:
            return None
        y = self.observations.values
        errors = each_draw(
            lambda values: np.array(omar_error(self.mu, self.errors, values, y)), spaced(draws, 4)
        )
        advice = 'Fit with `likelihood="exact"`, whose parameters and scores may differ much more.'
        return omar_problem(errors, len(self.rows), slack, advice)

    def resolved(self, draws: Draws) -> Resolved:
        return Resolved(self, problem=self._inexactness(draws, 1.0))

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        return list(filter(None, [self._inexactness(draws, FIT_SLACK)]))

    def one_step(self, draws: Draws) -> OneStep:
        y, errors = self.observations.values, self.errors
        both = each_draw(lambda values: np.array(self.filter(values, y)[1:3]), self.prepared(draws))
        innovation, variance = both[:, 0], both[:, 1]
        cdf = errors.family.cdf(innovation / variance**0.5, mu=0, sigma=1, **errors.law(draws, 3))
        return OneStep(y - innovation, variance, cdf, cdf)

    def _approximation(self, values: Values) -> tuple[Array, Array, Array]:
        """Return the observations, their covariances (n, p, p) and their volatility."""
        y = self.observations.values
        sd = np.sqrt(self.errors.variances(self.filter(values, y).history))
        if not np.isfinite(sd).all():
            raise NumericalError("The variance of the errors overflows. Rescale the series.")
        return y, sd[:, :, None] * values.get("sigma_corr", 1.0) * sd[:, None, :], sd

    def _problem(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        """Return y less its fixed effects, the Gaussian system that is left, and the volatility."""
        mu, (y, cov, sd) = self.mu, self._approximation(values)
        return (
            y - mu.predictor.offset(values),
            with_noise(mu.system(values), cov, mu.p, mu.size),
            sd,
        )

    def paths(self, draws: Draws, rng: np.random.Generator) -> Paths:
        def draw(values: Values) -> Paths:
            y, system, volatility = self._problem(values)
            states = draw_given_variances(self.mu, values, y, system, rng)
            return self.mu.paths(values, states) | {"volatility": volatility}

        return stack_paths(draw, self.prepared(draws), self.observations)

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        y, system, volatility = self._problem(values)
        mu, states, errors = self.mu, np.zeros((len(y), 0)), {}
        if mu.size:
            states = gaussian.smooth_means(system, checked_filter(y, system))[:, : mu.size]
            cov = gaussian.smooth_covariances(y, system)[:, : mu.size, : mu.size]
            errors = mu.errors(cov)
        means = mu.paths(values, states) | {"volatility": volatility}
        return self.observations.as_paths(means), self.observations.as_paths(errors)

    def replicate(self, draws: Draws, paths: Paths, rng: np.random.Generator) -> Array:
        mu = self.fitted(draws, paths)
        noise = self.errors.standardised(draws, mu.shape[1], rng)
        return np.asarray(mu + paths["volatility"].reshape(mu.shape) * noise)

    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        z, errors = self.observations.values - self.fitted(draws, paths), self.errors
        volatility = paths["volatility"].reshape(z.shape)
        if not errors.shapes:
            return normal_density(z, volatility, draws.get("sigma_corr"))
        density = errors.family.logpdf(z, mu=0, sigma=volatility, **errors.law(draws, 3))
        return np.where(np.isnan(z), 0.0, density)[..., 0]

    def _run(
        self,
        draws: Draws,
        rng: np.random.Generator,
        first: int = 0,
        states: Array | None = None,
        memory: Array | None = None,
    ) -> tuple[Array, Paths]:
        z, volatility = self.errors.simulate(draws, len(self.observations) - first, rng, memory)
        responses, predictors, paths = run_forward(
            {"mu": self.mu},
            draws,
            count_draws(draws),
            lambda rows, now: now["mu"] + z[:, rows.start - first : rows.stop - first],
            rng,
            first=first,
            states=None if states is None else {"mu": states},
        )
        paths |= {"mu": predictors["mu"], "volatility": volatility}
        return responses, self.observations.as_paths(paths)

    def _ends(self, draws: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the state one step past the end, and return it with the recursion's memory."""
        ends = self._remember(draws)
        return draw_final(ends["final"], self.mu.size, rng), ends["history"]

    def _remember(self, draws: Draws) -> Draws:
        finals, histories, ready = [], [], self.prepared(distinct(draws))
        for index in range(count_draws(ready)):
            filtered = self.filter(take(ready, index), self.observations.values)
            finals.append(filtered.final)
            histories.append(filtered.history[-self.errors.lags :].copy())
        final, history = (for_all(draws, np.stack(own)) for own in (finals, histories))
        return {"final": final, "history": history}

    def forecast(
        self, draws: Draws, future: Table, rng: np.random.Generator
    ) -> tuple[Array, Paths]:
        return self.on(future)._run(draws, rng, len(self.observations), *self._ends(draws, rng))

    def simulate(self, draws: Draws, rng: np.random.Generator) -> tuple[Array, Paths]:
        return self._run(draws, rng)

    def carry(
        self, start: int, draws: Draws, memory: Draws, rng: np.random.Generator
    ) -> Carried | None:
        if not self.scored[self.rows[self.rows >= start]].all():
            return None
        memory = memory or self.on(self.observations.table.head(start))._remember(draws)
        return carry_filters(self.mu, self.errors, draws, self.observations.values, start, memory)
