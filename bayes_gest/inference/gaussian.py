"""The linear Gaussian model, with its states integrated out by the Kalman filter."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
import pymc as pm
from scipy.special import ndtr
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, count_draws, keep, take
from bayes_gest.errors import DataError
from bayes_gest.families.links import Link
from bayes_gest.inference.carrying import MOST_REMEMBERED_STATES, Filters
from bayes_gest.inference.engine import (
    Carried,
    Observations,
    OneStep,
    Paths,
    Sampling,
    Trace,
    distinct,
    each_draw,
    for_all,
)
from bayes_gest.inference.forward import draw_noise, run_forward
from bayes_gest.inference.gibbs import Problem, StateSpace, draw_given_variances, sample_gibbs
from bayes_gest.inference.identification import check_identified, trial_filter
from bayes_gest.inference.marginal import MarginalEngine
from bayes_gest.inference.states import States, count_fixed_effects, stack_paths
from bayes_gest.kernels import gaussian
from bayes_gest.kernels.gaussian import Filtered, LinearSystem
from bayes_gest.kernels.interventions import intervention_statistics
from bayes_gest.ops.kalman import checked_filter, filter_density, quick_density, scalar_density
from bayes_gest.ops.matrices import with_noise
from bayes_gest.parameters import Parameters
from bayes_gest.series import Table

_MOST_ASSEMBLED = 2**19


class GaussianEngine(MarginalEngine):
    """y[t] = mu[t] + noise, whose standard deviation is ``sigma``.

    ``sigma`` is a parameter, or with a ``link``, a predictor among ``parts`` that has no states.
    """

    def __init__(
        self, parts: dict[str, States], parameters: Parameters, link: Link | None = None
    ) -> None:
        self.parameters, self.link = parameters, link
        self._bind(parts)
        check_identified(self.mu, self.observations.values)

    def describe(self) -> list[str]:
        names, correlated = ", ".join(self.observations.names), bool(self.observations.series)
        lines = [f"{names} ~ normal(mu, sigma{', sigma_corr' * correlated})"]
        lines.append(f"mu = {self.mu.predictor.describe()}")
        if self.link is not None:
            lines.append(f"{self.link.name}(sigma) = {self.parts['sigma'].predictor.describe()}")
        return lines

    def check_estimable(self) -> None:
        if "sigma" not in self.parameters.fixed:
            refuse_constant(self.observations)

    def sigma(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the noise's standard deviation, (1 or n, p)."""
        if self.link is None:
            return values["sigma"] * np.ones((1, self.mu.p))
        return self.link.inverse(self.parts["sigma"].predictor.offset(values, hold))

    def problem(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, LinearSystem]:
        """Return y less its fixed effects, and the system that is left."""
        sigma, system = self.sigma(values, hold), self.mu.system(values, hold)
        if self.mu.p == 1:
            system = system._replace(obs_var=sigma**2)
        else:
            cov = sigma[:, :, None] * values["sigma_corr"] * sigma[:, None, :]
            system = with_noise(system, cov, self.mu.p, self.mu.size)
        return y - self.mu.predictor.offset(values, hold), system

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        problem = self.problem(values, y, hold)
        if self.mu.p == self.mu.size == 1:
            return scalar_density(*problem)
        if self._handover is None:
            return filter_density(*problem, self.mu.free)
        return quick_density(*problem, self.mu.free, hold("", np.array(self._handover)))

    @property
    def _is_plain(self) -> bool:
        """Whether one series has one constant noise, so that draws can be assembled together."""
        return type(self) is GaussianEngine and self.link is None and self.mu.p == 1

    def totals(self, draws: Draws) -> Array:
        mu, y, count = self.mu, self.observations.values, count_draws(draws)
        if not self._is_plain or mu.has_drift or not mu.size or len(y) * mu.size**2 > 1e5:
            return super().totals(draws)
        if count * len(y) > _MOST_ASSEMBLED:
            halves = slice(count // 2), slice(count // 2, None)
            return np.concatenate([self.totals(take(draws, half)) for half in halves])
        left = y - mu.predictor.offsets(draws, count, slice(None))
        noise = draws["sigma"].reshape(count, 1, 1) ** 2
        return gaussian.log_likelihoods(left, mu.design, mu.diffuse, noise, *mu.stacked(draws))

    @property
    def cost(self) -> float:
        return super().cost - 125 * self._is_plain

    @cached_property
    def _handover(self) -> int | None:
        """The time from which the rank-one filter serves, if it applies and is worth compiling."""
        y, m = self.observations.values, self.mu.size
        seen = np.flatnonzero(~np.isnan(y[:, 0]))
        constant = self.link is None and self.mu.p == 1 and len(self.mu.design) == 1
        if not constant or len(seen) != np.ptp(seen) + 1 or len(seen) * m**2 < 5000:
            return None
        folded = max(int(trial_filter(self.mu, y).source[-1]), seen[0])
        handover = folded + max(len(seen) // 32, 8)
        return int(handover) if handover < seen[-1] else None

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {**super().samplers, "gibbs": partial(sample_gibbs, self)}

    def build(self) -> pm.Model:
        problem = partial(self.problem, y=self.observations.values)
        return StateSpace(self, self.mu, problem).attach(super().build())

    def _filter(self, values: Values) -> Filtered:
        return gaussian.run_filter(*self.problem(values, self.observations.values))

    def starts(self, draws: Draws, rng: np.random.Generator) -> Draws:
        y = self.observations.values
        return draw_starts(self.mu, self.prepared(draws), lambda own: self.problem(own, y), rng)

    def one_step(self, draws: Draws) -> OneStep:
        both = each_draw(lambda values: np.array(self._filter(values)[1:3]), self.prepared(draws))
        innovation, variance = both[:, 0], both[:, 1]
        cdf = ndtr(innovation / np.sqrt(variance))
        return OneStep(self.observations.values - innovation, variance, cdf, cdf)

    def _paths(self, values: Values, states: Array) -> Paths:
        paths = self.mu.paths(values, states[:, : self.mu.size])
        return paths | {"sigma": np.broadcast_to(self.sigma(values), paths["mu"].shape)}

    def paths(self, draws: Draws, rng: np.random.Generator) -> Paths:
        def draw(values: Values) -> Paths:
            y, system = self.problem(values, self.observations.values)
            return self._paths(values, draw_given_variances(self.mu, values, y, system, rng))

        return stack_paths(draw, self.prepared(draws), self.observations)

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        y, system = self.problem(values, self.observations.values)
        means = self._paths(values, gaussian.smooth_means(system, checked_filter(y, system)))
        cov = gaussian.smooth_covariances(y, system)[:, : self.mu.size, : self.mu.size]
        errors = self.mu.errors(cov)
        return self.observations.as_paths(means), self.observations.as_paths(errors)

    def edf(self, values: Values) -> float:
        y, system = self.problem(values, self.observations.values)
        seen = ~np.isnan(y)
        # The fit's slope in its own responses is tr(V H^-1), and 1 where there is no noise.
        cov = gaussian.smooth_covariances(y, system)[:, : self.mu.size, : self.mu.size]
        signal = self.mu.design @ cov @ np.swapaxes(self.mu.design, 1, 2)
        sigma = self.sigma(values) * seen
        noise = sigma[:, :, None] * values.get("sigma_corr", 1.0) * sigma[:, None, :]
        trace = (signal * np.linalg.pinv(noise, hermitian=True)).sum() + (seen & (sigma == 0)).sum()
        return float(trace + count_fixed_effects(self.parts.values(), self.parameters))

    def _noise(self, draws: Draws, sigma: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(sigma.shape)
        if self.observations.series:
            noise = noise @ np.swapaxes(np.linalg.cholesky(draws["sigma_corr"]), 1, 2)
        return np.asarray(sigma * noise)

    def replicate(self, draws: Draws, paths: Paths, rng: np.random.Generator) -> Array:
        mu = self.fitted(draws, paths)
        return np.asarray(mu + self._noise(draws, paths["sigma"].reshape(mu.shape), rng))

    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        mu = self.fitted(draws, paths)
        residual = self.observations.values - mu
        return normal_density(residual, paths["sigma"].reshape(mu.shape), draws.get("sigma_corr"))

    def _run(
        self, draws: Draws, rng: np.random.Generator, first: int = 0, states: Array | None = None
    ) -> tuple[Array, Paths]:
        count = count_draws(draws)

        def sigma(predictors: Values) -> Array:
            if self.link is not None:
                return np.asarray(self.link.inverse(predictors["sigma"]))
            return np.broadcast_to(draws["sigma"].reshape(count, 1, -1), predictors["mu"].shape)

        responses, predictors, paths = run_forward(
            self.parts,
            draws,
            count,
            lambda _, predictors: predictors["mu"] + self._noise(draws, sigma(predictors), rng),
            rng,
            first=first,
            states=None if states is None else {"mu": states},
        )
        paths |= {"mu": predictors["mu"], "sigma": sigma(predictors)}
        return responses, self.observations.as_paths(paths)

    def forecast(
        self, draws: Draws, future: Table, rng: np.random.Generator
    ) -> tuple[Array, Paths]:
        final = each_draw(lambda values: self._filter(values).final, self.prepared(distinct(draws)))
        states = draw_final(for_all(draws, final), self.mu.size, rng)
        return self.on(future)._run(draws, rng, len(self.observations), states)

    def _filters(self, draws: Draws, start: int) -> Filters:
        """Filter the rows before ``start``."""
        y, draws = self.observations.values, self.prepared(draws)
        return Filters.after(lambda values: self.problem(values, y), draws, start, self.mu.size)

    def _noise_cov(self, draws: Draws, start: int) -> Array:
        """Return the noise's covariance (S, rows, p, p) from row ``start`` on."""
        count, n = count_draws(draws), len(self.observations)
        if self.link is None:
            sigma = np.repeat(draws["sigma"].reshape(count, 1, -1), n - start, axis=1)
        else:
            linked = self.parts["sigma"].predictor.offsets(draws, count, slice(start, n))
            sigma = self.link.inverse(linked)
        corr = draws["sigma_corr"][:, None] if self.observations.series else 1.0
        return np.asarray(sigma[..., :, None] * corr * sigma[..., None, :])

    def carry(
        self, start: int, draws: Draws, memory: Draws, rng: np.random.Generator
    ) -> Carried | None:
        if self.mu.size > MOST_REMEMBERED_STATES:
            return super().carry(start, draws, memory, rng)
        filters = Filters(**memory) if memory else self._filters(draws, start)
        y, noise = self.observations.values, self._noise_cov(draws, start)
        density, filters = filters.run(self.mu, draws, y, start, noise, learn=True)
        return Carried(density.sum(axis=1), {}, filters._asdict())

    def forecast_density(self, draws: Draws, actual: Table, paths: Paths) -> Array:
        if any(part.predictor.has_feedback for part in self.parts.values()):
            return super().forecast_density(draws, actual, paths)
        start, later = len(self.observations), self.on(actual)
        y, noise = later.observations.values, later._noise_cov(draws, start)
        return self._filters(draws, start).run(later.mu, draws, y, start, noise, learn=False)[0]

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        y, draws = self.observations.values, self.prepared(draws)
        both = each_draw(lambda values: intervention_statistics(*self.problem(values, y)), draws)
        return both[:, 0], both[:, 1]

    def simulate(self, draws: Draws, rng: np.random.Generator) -> tuple[Array, Paths]:
        return self._run(draws, rng)


def draw_starts(mu: States, draws: Draws, problem: Problem, rng: np.random.Generator) -> Draws:
    """Do as `Engine.starts`, for a model that is linear and Gaussian at each draw."""

    def draw(values: Values) -> Array:
        return mu.draw_start(
            values, draw_given_variances(mu, values, *problem(values), rng)[0], rng
        )

    return {mu.start_key: each_draw(draw, draws)} if len(mu.diffuse) else {}


def draw_final(final: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw the first ``size`` states from stacked covariances and means (S, m + 1, m)."""
    root = gaussian.square_root(final[:, :size, :size])
    return np.asarray(final[:, -1, :size] + draw_noise(root, rng))


def normal_density(residual: Array, sigma: Array, corr: Array | None) -> Array:
    """Return the joint log-density (S, n) of the residuals (S, n, p) that are not NaN."""
    seen = ~np.isnan(residual[0])
    with np.errstate(all="ignore"):
        scaled = residual / sigma
        total = np.where(seen, norm.logpdf(scaled) - np.log(sigma), 0.0).sum(axis=-1)
    for pattern in np.unique(seen, axis=0) if corr is not None else ():
        assert corr is not None
        rows = (seen == pattern).all(axis=1)
        own, x = corr[:, pattern][:, :, pattern], scaled[:, rows][:, :, pattern]
        excess = ((x @ np.linalg.inv(own) - x) * x).sum(axis=-1)
        total[:, rows] -= 0.5 * (excess + np.linalg.slogdet(own)[1][:, None])
    return np.asarray(total)


def refuse_constant(observations: Observations) -> None:
    """Refuse a constant series, whose likelihood grows without end as its noise shrinks."""
    for name, series in zip(observations.names, observations.values.T, strict=True):
        if np.nanmin(series) == np.nanmax(series):
            raise DataError(
                f"`{name}` is {np.nanmin(series):g} wherever it is observed, so its spread cannot "
                "be estimated. Check the column, or fix the spread in `priors`."
            )
