"""The linear Gaussian model, with its states integrated out by the Kalman filter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, distinct, stack_distinct, take
from bayes_gest.engines.base.gibbs import StateSpace
from bayes_gest.engines.base.kalman import KalmanEngine
from bayes_gest.families.links import LINKS, Link
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.scalar import scalar_ends
from bayes_gest.ops.kalman import quick_density
from bayes_gest.ops.matrices import with_noise
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Paths, Resolved, Reweighting
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.differenced import Differenced
from bayes_gest.structure.forecasting.emissions import NormalForecast
from bayes_gest.structure.forecasting.forward import run_forward
from bayes_gest.structure.forecasting.imputation import imputed_table
from bayes_gest.structure.forecasting.memories import MOST_REMEMBERED, recalled
from bayes_gest.structure.forecasting.normal_forecast import (
    LaggedFilter,
    is_affordable,
    restart_row,
)
from bayes_gest.structure.identification import check_identified, refuse_constant, trial_filter
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.prediction.drawer import Continuable
from bayes_gest.structure.prediction.one_state import draw_one_state
from bayes_gest.structure.states import States, count_fixed_effects
from bayes_gest.structure.updating import MOST_REMEMBERED_STATES, Filters

_MOST_ASSEMBLED = 2**19
"""The largest product of draws and times whose likelihoods are computed in one batch."""
_QUICK_FROM = 5000
"""The product of times and squared states from which the Chandrasekhar filter saves time outside a
graph, where its second kernel is a second call from Python."""


class GaussianEngine(KalmanEngine):
    """y[t] = mu[t] + noise, whose standard deviation is ``sigma``.

    ``sigma`` is a parameter, or with a ``link``, a predictor among ``parts`` that has no states.
    """

    def __init__(
        self, parts: dict[str, States], parameters: Parameters, link: Link | None = None
    ) -> None:
        self.parameters = parameters
        self.link = link
        self._bind(parts)
        check_identified(self.mu, self.observations.values)

    def describe(self) -> list[str]:
        names = ", ".join(self.observations.names)
        correlation = ", sigma_corr" if self.observations.series else ""
        lines = [f"{names} ~ normal(mu, sigma{correlation})"]
        lines.append(f"mu = {self.mu.predictor.describe()}")
        if self.link is not None:
            lines.append(f"{self.link.name}(sigma) = {self.parts['sigma'].predictor.describe()}")
        return lines

    def check_estimable(self) -> None:
        if "sigma" not in self.parameters.fixed:
            refuse_constant(self.observations)

    @property
    def links(self) -> Mapping[str, Link]:
        return {"mu": LINKS["identity"]} | ({} if self.link is None else {"sigma": self.link})

    def sigma(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the noise's standard deviation, (1 or n, p)."""
        if self.link is None:
            return values["sigma"] * np.ones((1, self.mu.p))
        return self.link.inverse(self.parts["sigma"].predictor.offset(values, hold))

    def problem(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, LinearSystem]:
        sigma = self.sigma(values, hold)
        system = self.mu.system(values, hold)
        if self.mu.p == 1:
            system = system._replace(obs_var=sigma**2)
        else:
            cov = sigma[:, :, None] * values["sigma_corr"] * sigma[:, None, :]
            system = with_noise(system, cov, self.mu.p, self.mu.size)
        return y - self.mu.predictor.offset(values, hold), system

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        is_short = self.observations.observed.sum() * self.mu.size**2 < _QUICK_FROM
        return super().density(values, y, hold) if is_short else self._quick(values, y, hold)

    def _quick(self, values: Values, y: Tensor, hold: Hold) -> Tensor:
        """Return `density`, by the Chandrasekhar filter if that applies."""
        # From given starting values the covariance grows in every direction, and not by rank one.
        if self.mu.size < 2 or self.mu.start_key in values or self._handover is None:
            return super().density(values, y, hold)
        problem = self.problem(values, y, hold)
        return quick_density(*problem, self.mu.free, hold("", np.array(self._handover)))

    def _quick_total(self, values: Values, hold: Hold = keep) -> Tensor:
        return self._quick(values, hold("", self.observations.values), hold).sum()

    @property
    def _is_plain(self) -> bool:
        """Whether one series has one constant noise, so that draws can be assembled together."""
        return self.link is None and self.mu.p == 1

    def sampled_likelihood(self) -> Likelihood:
        differenced = Differenced.of(self.mu, self.observations.values) if self._is_plain else None
        if differenced is None:
            return self.likelihood()._replace(graph=self._quick_total)
        if differenced.lasting:
            return self.likelihood()._replace(graph=self._quick_total, many=differenced.totals)
        return Likelihood(
            differenced.total, differenced.total, many=differenced.totals, cost=self.cost
        )

    def totals(self, draws: Draws) -> Array:
        mu = self.mu
        y = self.observations.values
        count = count_draws(draws)
        if not self._is_plain or mu.has_drift or not mu.size or len(y) * mu.size**2 > 1e5:
            return super().totals(draws)
        if count * len(y) > _MOST_ASSEMBLED:
            halves = slice(count // 2), slice(count // 2, None)
            return np.concatenate([self.totals(take(draws, half)) for half in halves])
        adjusted = y - mu.predictor.offsets(draws, count, slice(None))
        noise_var = draws["sigma"].reshape(count, 1, 1) ** 2
        return gaussian.log_likelihoods(
            adjusted, mu.design, mu.diffuse, noise_var, *mu.stacked(draws)
        )

    @property
    def cost(self) -> float:
        saving = 125 if self._is_plain else 0
        return super().cost - saving

    def resolved(self, draws: Draws) -> Resolved:
        seconds = 4e-9 * self.observations.values.size * self.mu.size**2
        # Below this, most of a draw's time goes on drawing its starting values and on Python.
        return Resolved(self, seconds=seconds if seconds > 1e-3 else 0.0)

    @cached_property
    def _handover(self) -> int | None:
        """The time at which the Chandrasekhar filter takes over, if it applies."""
        y = self.observations.values
        seen = np.flatnonzero(~np.isnan(y[:, 0]))
        is_time_invariant = self.link is None and self.mu.p == 1 and len(self.mu.design) == 1
        if not is_time_invariant or len(seen) != np.ptp(seen) + 1:
            return None
        diffuse_end = max(int(trial_filter(self.mu, y).source[-1]), seen[0])
        # That filter's rounding error grows with how far the covariance has yet to fall. It falls
        # as 1 / t for levels and seasons, but as 1 / t^3 with a slope or a persistent term.
        distant_transition = np.linalg.matrix_power(self.mu.examples()[0][0], 1000)
        wait = len(seen) // 32
        if not len(self.mu.free) and np.abs(distant_transition).max() < 2:
            wait = min(wait, max(diffuse_end, wait // 8))
        handover = diffuse_end + max(wait, 8)
        return int(handover) if handover < seen[-1] else None

    @cached_property
    def _smoothing_handover(self) -> int | None:
        is_costly = self.mu.size > 1 and len(self.observations) * self.mu.size**2 > 50_000
        return self._handover if is_costly else None

    @cached_property
    def _is_reversible(self) -> bool:
        """Whether the states can be filtered from the last observation back to the first time."""
        mu = self.mu
        is_flat = len(mu.diffuse) == mu.size and not len(mu.free) and not mu.has_drift
        if not (is_flat and self.observations.observed[0]):
            return False
        return bool(np.isclose(abs(np.linalg.det(mu.examples()[0][0])), 1.0))

    def _draw_first(self, values: Values, rng: Rng) -> Array:
        handover = self._smoothing_handover
        if handover is None or not self._is_reversible:
            return super()._draw_first(values, rng)
        y, system = self.problem(values, self.observations.values)
        mean, cov = gaussian.first_moments(y[self.observations.rows], system, handover)
        return np.asarray(mean + gaussian.square_root(cov) @ rng.standard_normal(len(mean)))

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {**super().samplers, "gibbs": StateSpace(self, self.linear).sample}

    def joint_density(self) -> JointDensity:
        return replace(super().joint_density(), offer=StateSpace(self, self.linear).attach)

    def linear(self, values: Values) -> tuple[Array, LinearSystem, Array]:
        return *self.problem(values, self.observations.values), self.sigma(values)

    def start_volume(self, values: Values) -> float:
        """Return the log of the likelihood's integral over the starting values, over its peak.

        It is the same for any responses. For zeros, the peak is at a start of 0.
        """
        zeros = 0.0 * self.observations.values
        at_zero = {**values, self.mu.start_key: np.zeros(len(self.mu.diffuse))}
        totals = []
        for given in (values, at_zero):
            system = self.problem(given, zeros)[1]
            system = system._replace(drift=np.zeros_like(system.drift))
            totals.append(gaussian.run_filter(zeros, system).log_density.sum())
        return float(totals[0] - totals[1])

    def edf(self, values: Values) -> float:
        y, system = self.problem(values, self.observations.values)
        seen = ~np.isnan(y)
        # The hat matrix has trace sum tr(V H^-1), for the signal's smoothed covariance V and the
        # noise's covariance H. An observation with no noise adds 1.
        cov = gaussian.smooth_covariances(y, system)[:, : self.mu.size, : self.mu.size]
        signal_cov = self.mu.design @ cov @ np.swapaxes(self.mu.design, 1, 2)
        sigma = self.sigma(values) * seen
        noise_cov = sigma[:, :, None] * values.get("sigma_corr", 1.0) * sigma[:, None, :]
        trace = (signal_cov * np.linalg.pinv(noise_cov, hermitian=True)).sum() + (
            seen & (sigma == 0)
        ).sum()
        return float(trace + count_fixed_effects(self.parts.values(), self.parameters))

    def _run(
        self, draws: Draws, rng: Rng, first: int = 0, states: Values | None = None
    ) -> tuple[Array, Paths]:
        count = count_draws(draws)

        def sigma(predictors: Values) -> Array:
            if self.link is not None:
                return np.asarray(self.link.inverse(predictors["sigma"]))
            return np.broadcast_to(draws["sigma"].reshape(count, 1, -1), predictors["mu"].shape)

        def emit(rows: slice, now: Values) -> Array:
            return now["mu"] + sigma(now) * self._standardised(draws, rows.stop - rows.start, rng)

        responses, predictors, paths = run_forward(self.parts, draws, emit, rng, first, states)
        paths |= {"mu": predictors["mu"], "sigma": sigma(predictors)}
        return responses, self.observations.as_paths(paths)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        state = draw_final(self._finals(draws), self.mu.size, rng)
        return self.on(future)._run(draws, rng, len(self.observations), {"mu": state})

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        mu = self.mu
        if not self._is_plain or (mu.size and not mu.is_one_state):
            return super().continuable(draws, rng)
        offsets = mu.predictor.distinct_offsets(draws)[..., 0]
        shape = count_draws(draws), len(self.observations)
        paths = {"sigma": np.broadcast_to(draws["sigma"][:, None], shape)}
        if not mu.size:
            return Continuable(paths | {"mu": np.broadcast_to(offsets, shape)}, draws)
        system = [draws["sigma"] ** 2, *(matrix[:, 0, 0] for matrix in mu.stacked(draws))]
        adjusted = self.observations.values - np.ascontiguousarray(offsets.T)
        states = draw_one_state(adjusted, system, rng, is_diffuse=bool(len(mu.diffuse))).T
        last = states[:, -1:]
        final = np.column_stack([system[2], system[1] * last[:, 0]])[..., None]
        going_on = self._going_on(draws, last, final)
        return Continuable(paths | {"mu": offsets + states}, going_on, {"mu": last})

    def _filters(self, draws: Draws) -> Filters:
        return Filters.after(self._finals(draws), self.mu, draws)

    def _finals(self, draws: Draws) -> Array:
        """Return `_last`'s filtered state for each draw."""
        if memory := recalled(draws, len(self.observations)):
            return memory["final"]
        if not (self._is_plain and self.mu.is_one_state):
            return stack_distinct(self._last, draws, self.prepared)["final"]
        adjusted = self.observations.values - self.mu.predictor.distinct_offsets(draws)
        system = [draws["sigma"] ** 2, *(matrix[:, 0, 0] for matrix in self.mu.stacked(draws))]
        return np.asarray(
            scalar_ends(adjusted[..., 0].T, system, len(self.mu.diffuse)).T[..., None]
        )

    def _noise_cov(self, draws: Draws, start: int, stop: int | None = None) -> Array:
        """Return the noise's covariance (S, rows, p, p) from row ``start`` up to ``stop``."""
        count = count_draws(draws)
        n = len(self.observations) if stop is None else stop
        if self.link is None:
            sigma = np.repeat(draws["sigma"].reshape(count, 1, -1), n - start, axis=1)
        else:
            linked = self.parts["sigma"].predictor.offsets(draws, count, slice(start, n))
            sigma = self.link.inverse(linked)
        corr = draws["sigma_corr"][:, None] if self.observations.series else 1.0
        return np.asarray(sigma[..., :, None] * corr * sigma[..., None, :])

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        if self.mu.size > MOST_REMEMBERED_STATES:
            return self.update_by_filtering(start, draws)
        table = self.observations.table
        filters = Filters(**memory) if memory else self.on(table.head(start))._filters(draws)
        y = self.observations.values
        noise_cov = self._noise_cov(draws, start)
        log_density, filters = filters.run(self.mu, draws, y, start, noise_cov)
        return Reweighting(log_density.sum(axis=1), {}, filters._asdict())

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        if count_draws(draws) * self.mu.size**2 > MOST_REMEMBERED:
            return None
        return self._filter_through(draws, origins)

    def _filter_through(self, draws: Draws, origins: Sequence[int]) -> Iterator[Draws]:
        filters = self.on(self.observations.table.head(origins[0]))._filters(draws)
        yield {"final": filters.final}
        for start, stop in pairwise(origins):
            y = self.observations.values[:stop]
            filters = filters.run(self.mu, draws, y, start, self._noise_cov(draws, start, stop))[1]
            yield {"final": filters.final}

    def normal_forecast(self, draws: Draws, future: Table) -> NormalForecast | None:
        later = self.on(future)
        if not is_affordable(later.mu, len(self.observations), count_draws(distinct(draws))):
            return None
        lagged = self._lagged_filter(draws, later)
        return None if lagged is None else lagged.forecast()

    def forecast_density(self, draws: Draws, actual: Table) -> Array | None:
        later = self.on(actual)
        lagged = self._lagged_filter(draws, later)
        if lagged is None:
            return None
        return lagged.forecast().log_density(later.observations.values[len(self.observations) :])

    def forecast_imputing(
        self, draws: Draws, future: Table, rng: Rng
    ) -> tuple[Array, Paths] | None:
        lagged = self._lagged_filter(draws, self)
        if lagged is None:
            return None
        state, responses = lagged.draw(rng)
        later = self.on(imputed_table(future, responses))
        return later._run(draws, rng, len(self.observations), {"mu": state})

    def _lagged_filter(self, draws: Draws, later: "GaussianEngine") -> LaggedFilter | None:
        """Return the filter of the states and the lagged responses, after this engine's rows."""
        if self.link is not None and self.parts["sigma"].predictor.has_feedback:
            return None
        first = len(self.observations)
        start = restart_row(self.mu, first)
        if start is None:
            return None
        earlier = self
        if start < first:
            observed = self.observations.observed
            if (observed & ~self.scored)[start:].any() or not self.scored[:start].any():
                return None
            earlier = self.on(self.observations.table.head(start))
        noise_cov = later._noise_cov(draws, start)
        lagged = LaggedFilter(later.mu, draws, earlier._filters(draws), noise_cov, start)
        lagged.learn(first)
        return lagged

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng)
