"""A state-space model with GARCH errors, whose states are integrated out by Omar's filter."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.data.rounding import common_value
from bayes_gest.draws import count_draws, distinct, each_draw, stack_distinct
from bayes_gest.engines.base.gibbs import StateSpace
from bayes_gest.engines.base.kalman import LinearEngine
from bayes_gest.engines.garch.check import omar_error, omar_problem
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.engines.garch.updating import scalar_ends, update_filters
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.filtering.accuracy import FIT_SLACK, spaced
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.garch import GarchFiltered, garch_filter
from bayes_gest.ops.matrices import with_noise
from bayes_gest.parameters import Parameters
from bayes_gest.structure import OneStep, Paths, Resolved, Reweighting, States
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.forecasting.forward import adding, run_forward
from bayes_gest.structure.identification import check_identified, refuse_constant
from bayes_gest.structure.normal import draw_final, normal_density

_MOST_TIED = 0.15


class GarchEngine(LinearEngine):
    """y[t] = mu[t] + z[t]. The errors are normal unless mu has no states.

    The filter's variances depend on the parameters and the earlier observations alone. Given them
    the model is linear and Gaussian, and that is the distribution from which its states are drawn.
    """

    noise_path = "volatility"

    def __init__(
        self, mu: States, errors: GarchErrors, parameters: Parameters, **others: States
    ) -> None:
        self.errors = errors
        self.parameters = parameters
        self._bind({"mu": mu, **others})
        check_identified(mu, self.observations.values)

    def describe(self) -> list[str]:
        errors = self.errors
        names = self.observations.names
        arguments = ["mu", "volatility", *errors.shapes]
        if len(names) > 1:
            arguments.append("sigma_corr")
        premium = " + volatility" if errors.in_mean else ""
        return [
            f"{', '.join(names)} ~ {errors.family.name}({', '.join(arguments)})",
            f"mu = {self.mu.predictor.describe()}{premium}",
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
        is_ged = self.errors.family.name == "power_exponential"
        if is_ged and not self.mu.size and "nu" not in self.parameters.fixed:
            self._refuse_ties()

    def _refuse_ties(self) -> None:
        """Refuse a value so common that the GED's spike on it, at a small nu, would dominate."""
        y = self.observations.values[self.observations.rows, 0]
        value, count = common_value(y, len(y)) or (np.nan, 0)
        if count > _MOST_TIED * len(y):
            raise DataError(
                f"`{self.observations.names[0]}` is exactly {value:g} at {count} of its {len(y)} "
                'times, and "ged" errors would put an unbounded spike there. Mark those times '
                'missing if they are not real observations, fix `nu`, or use `family="student_t"`.'
            )

    def derived(self, draws: Draws) -> dict[str, Array]:
        return self.errors.derived(draws)

    def filter(self, values: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        """Run the filter, as numbers or as a graph."""
        y = y - self.mu.predictor.offset(values, hold)
        system = self.mu.system(values, hold)
        garch = self.errors.coefficients(values)
        return garch_filter(y, system, garch, self.mu.free)

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        if self.mu.size:
            return self.filter(values, y, hold).log_density
        z = y - self.mu.predictor.offset(values, hold)
        return self.errors.density(values, z, self.observations.rows, hold)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {
            **super().samplers,
            "gibbs": StateSpace(self, self.linear, self._error_density).sample,
        }

    def build(self) -> pm.Model:
        return StateSpace(self, self.linear, self._error_density).attach(super().build())

    def _error_density(self, values: Values, z: Array) -> float:
        sd = self._approximation(values)[2]
        corr = values.get("sigma_corr")
        return float(normal_density(z[None], sd[None], None if corr is None else corr[None]).sum())

    def _inexactness(self, draws: Draws, slack: float) -> str | None:
        """Say how far the filter is from the exact model, if by over ``slack`` tolerances."""
        if not self.mu.size:
            return None
        y = self.observations.values
        errors = each_draw(
            lambda values: np.array(omar_error(self.mu, self.errors, values, y)), spaced(draws, 4)
        )
        advice = 'The default, `likelihood="exact"`, may give very different parameters and scores.'
        return omar_problem(errors, len(self.observations.rows), slack, advice)

    def resolved(self, draws: Draws) -> Resolved:
        return Resolved(self, problem=self._inexactness(draws, 1.0))

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        problem = self._inexactness(draws, FIT_SLACK)
        return [problem] if problem else []

    def one_step(self, draws: Draws) -> OneStep:
        y = self.observations.values
        errors = self.errors
        moments = each_draw(
            lambda values: np.array(self.filter(values, y)[1:3]), self.prepared(draws)
        )
        innovation = moments[:, 0]
        variance = moments[:, 1]
        cdf = errors.family.cdf(
            innovation / variance**0.5, mu=0, sigma=1, **errors.shape_arguments(draws, 3)
        )
        return OneStep(y - innovation, variance, cdf, cdf)

    def _error_variances(self, values: Values) -> Array:
        """Return the variances (n, p) that the filter expects of the errors."""
        return self.errors.variances(self.filter(values, self.observations.values).history)

    def _approximation(self, values: Values) -> tuple[Array, Array, Array]:
        """Return the observations, their covariances (n, p, p) and their volatility."""
        y = self.observations.values
        sd = np.sqrt(self._error_variances(values))
        if not np.isfinite(sd).all():
            raise NumericalError("The variance of the errors overflows. Rescale the series.")
        y = y - self.errors.premium(values, sd)
        cov = sd[:, :, None] * values.get("sigma_corr", 1.0) * sd[:, None, :]
        return y, cov, sd

    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        mu = self.mu
        y, cov, sd = self._approximation(values)
        system = with_noise(mu.system(values), cov, mu.p, mu.size)
        return y - mu.predictor.offset(values), system, sd

    def _paths(self, values: Values, states: Array, sd: Array) -> Paths:
        paths = super()._paths(values, states, sd)
        return paths | {"mu": paths["mu"] + self.errors.premium(values, sd)}

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        means, errors = super().smooth(values)
        return means, errors if self.mu.size else {}

    def _standardised(self, draws: Draws, rows: int, rng: Rng) -> Array:
        if not self.errors.shapes:
            return super()._standardised(draws, rows, rng)
        size = (count_draws(draws), rows, 1)
        shapes = self.errors.shape_arguments(draws, 3)
        return np.asarray(self.errors.family.random(size, rng, mu=0, sigma=1, **shapes))

    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        if not self.errors.shapes:
            return super().conditional_density(draws, paths)
        z = self.observations.values[:, 0] - paths["mu"]
        errors = self.errors
        density = errors.family.logpdf(
            z, mu=0, sigma=paths["volatility"], **errors.shape_arguments(draws, 2)
        )
        return np.where(np.isnan(z), 0.0, density)

    def emission(self, draws: Draws, future: Table, responses: Array, paths: Paths) -> Emission:
        if not self.errors.shapes:
            mean = self.fitted(draws, paths)
            return Emission.normal(mean, paths["volatility"].reshape(mean.shape))
        parameters = {
            "mu": paths["mu"],
            "sigma": paths["volatility"],
        } | self.errors.shape_arguments(draws, 2)
        return Emission.of_family(self.errors.family, parameters)

    def _run(self, draws: Draws, rng: Rng, first: int, ends: Draws) -> tuple[Array, Paths]:
        """Draw the rows from ``first``, given the state ``mu`` and the ``history`` there if any."""
        noise = self._standardised(draws, len(self.observations) - first, rng)
        volatility = self.errors.volatility(draws, noise, ends.get("history"))
        premium = self.errors.premium(draws, volatility)
        emit = adding(volatility * noise + premium, first)
        responses, predictors, paths = run_forward(self.parts, draws, emit, rng, first, ends)
        paths |= {"mu": predictors["mu"] + premium, "volatility": volatility}
        return responses, self.observations.as_paths(paths)

    def _last(self, values: Values) -> Values:
        """Return the filter's final state distribution and the recursion's memory."""
        filtered = self.filter(values, self.observations.values)
        return {"final": filtered.final, "history": filtered.history[-self.errors.lags :]}

    def _lasts(self, draws: Draws) -> Draws:
        """Return `_last` for each draw."""
        mu = self.mu
        y = self.observations.values
        if mu.p > 1 or (mu.size and not mu.is_one_state) or len(distinct(draws)["omega"]) == 1:
            return stack_distinct(self._last, draws, self.prepared)
        return scalar_ends(mu, self.errors, draws, y)

    def _ends(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the state one step past the end, and return it with the recursion's memory."""
        last = self._lasts(draws)
        return {"mu": draw_final(last["final"], self.mu.size, rng), "history": last["history"]}

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        return self.on(future)._run(draws, rng, len(self.observations), self._ends(draws, rng))

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng, 0, {})

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        if (self.observations.observed & ~self.scored)[start:].any():
            return None
        if not memory:
            memory = self.on(self.observations.table.head(start))._lasts(draws)
        return update_filters(self.mu, self.errors, draws, self.observations.values, start, memory)
