"""Recurring regimes in a linear Gaussian model with states.

Given the regimes, the Kalman filter is exact. With them summed out, Kim's collapsing filter is not,
and where it fails its check a particle filter takes over.
"""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, matmul, namespace
from bayes_gest.data import Table
from bayes_gest.draws import as_draw, each_draw, stack_distinct, stack_draws, take
from bayes_gest.engines.markov.engine import REGIME, MarkovEngine
from bayes_gest.engines.markov.gibbs import sample_by_gibbs
from bayes_gest.engines.markov.switched import Switched
from bayes_gest.filtering import checks
from bayes_gest.filtering.accuracy import laplace_words, scored_times, spaced, tolerance
from bayes_gest.filtering.checks import Densities, Run
from bayes_gest.filtering.correction import (
    PARTICLES,
    Correction,
    Particles,
    corrected,
    find_correction,
    particle_likelihood,
)
from bayes_gest.filtering.particles import RUNS
from bayes_gest.inference.records import AUTO, Likelihood, Sampling, Trace, Verdict
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem, apply
from bayes_gest.kernels.markov.hamilton import draw_histories
from bayes_gest.ops.kalman import checked_filter, filter_density
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.markov_chain import draw_regime
from bayes_gest.structure import OneStep, Paths, Resolved, States
from bayes_gest.structure.filtered import WIDER, draw_each
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.identification import check_identified, refuse_constant
from bayes_gest.structure.normal import draw_final, normal_density
from bayes_gest.structure.observed import new_model, observe

_SMOOTHING_SWEEPS = 1000
_WARM_SWEEPS = 100
_MOST_HISTORIES = 256
_LEAST_NOISE = 3e-4
"""Noise below this share of the response's scale is lost to rounding beside the usual start."""
_FITTED_WIDTH = 1e3
"""A start that is fitted to the data is this many of its standard errors wide."""


class GaussianMarkov(MarkovEngine):
    """y[t] = mu[t] + normal noise. The states' step into a time is that of its regime.

    ``histories`` is how many normal components the collapsing filter keeps. Where that is not
    enough, the one-step densities take a ``correction``, and all else is computed with particles.
    """

    integrates_gaps = True

    def __init__(self, parts: dict[str, States], parameters: MarkovParameters) -> None:
        self.parameters = parameters
        self.histories = parameters.count**2
        self.correction: Array | None = None
        self._bind(parts)
        check_identified(self.mu, self.observations.values)
        names = {item.name for item in self.mu.predictor.parameters}
        state_parameters = names.difference(self.mu.predictor.coefficients)
        self._states_switch = not state_parameters.isdisjoint(self.switching)

    def describe(self) -> list[str]:
        likelihood = f"{self.observations.names[0]} ~ normal(mu, sigma)"
        return [likelihood, f"mu = {self.mu.predictor.describe()}", *self._describe_chain()]

    def check_estimable(self) -> None:
        super().check_estimable()
        if "sigma" not in self.parameters.fixed:
            refuse_constant(self.observations)

    def switched(self, values: Values) -> Switched:
        """Return each regime's system, from a proper start."""
        mu = self.mu
        by_regime = self.each(values)
        distinct = by_regime if self._states_switch else by_regime[:1]
        transition, loading, _ = (
            np.repeat(x, self.count // len(distinct), axis=0)
            for x in zip(*map(mu.dynamics, distinct), strict=True)
        )
        starts = [mu.proper_start_moments(regime_values, WIDER) for regime_values in by_regime]
        system = Switched(
            self.observations.values - self._offsets(by_regime),
            mu.design,
            np.broadcast_to(values["sigma"] ** 2, self.count),
            transition,
            loading @ loading.mT,
            np.array([mu.drift(regime_values) for regime_values in by_regime]),
            np.array([np.vstack([root @ root.T, mean]) for mean, root in starts]),
            *self.chain(values),
            loading.mT,
            self._flat_gain,
            np.zeros((1, mu.size)),
        )
        shock_var = ((mu.design[-1] @ loading) ** 2).sum(axis=(1, 2))
        total_var = system.noise + shock_var
        is_faint = total_var.min() < (_LEAST_NOISE * mu.predictor.scale.size[0]) ** 2
        if is_faint and len(mu.diffuse) and mu.start_key not in values:
            return self._with_fitted_start(values, system, int(total_var.argmax()))
        return system

    @cached_property
    def _flat_gain(self) -> float:
        return self.mu.start_volume(WIDER)

    def _with_fitted_start(self, values: Values, system: Switched, regime: int) -> Switched:
        """Replace the flat start with a wide normal around the smoothed start in one regime."""
        weights = np.eye(self.count)[np.full(len(self.observations), regime)]
        y, linear = self.given(values, weights, self.observations.values)
        filtered = gaussian.run_filter(y, linear)
        path = gaussian.smooth_means(linear, filtered)
        innovations, variances = filtered[1:3]
        # The data may fit one regime badly, and the start be that much further off.
        misfit = max(np.mean((innovations**2 / variances)[self.scored]), 1.0)
        diffuse = self.mu.diffuse
        errors = np.sqrt(misfit * np.diag(gaussian.smooth_covariances(y, linear)[0])[diffuse])
        widths = _FITTED_WIDTH * errors
        first = np.zeros(system.first.shape)
        for moments, regime_values in zip(first, self.each(values), strict=True):
            root = self.mu.dynamics(regime_values).start
            moments[:-1] = root @ root.T
            moments[diffuse, diffuse] += widths**2
            moments[-1, diffuse] = path[0, diffuse]
        flat_gain = float(np.log(np.sqrt(2 * np.pi) * widths).sum())
        return system._replace(first=first, flat_gain=flat_gain).measured_from(path)

    def given(
        self, values: Values, weights: Tensor, y: Tensor, hold: Hold = keep
    ) -> tuple[Tensor, LinearSystem]:
        """Return y less its fixed effects, and the system, where ``weights`` mark the regimes."""
        by_regime = self.each(values)
        xp = namespace(weights, *values.values())
        y = y - (weights * self._offsets(by_regime, hold)).sum(axis=1, keepdims=True)
        noise_var = values["sigma"] ** 2
        if "sigma" in self.switching:
            noise_var = matmul(weights, noise_var)[:, None]
        else:
            noise_var = noise_var[None, None]
        if not self._states_switch:
            return y, self.mu.system(by_regime[0], hold)._replace(obs_var=noise_var)
        systems = [self.mu.system(regime_values, hold) for regime_values in by_regime]
        next_weights = xp.concatenate([weights[1:], weights[-1:]])
        weights_by_field = {
            "transition": next_weights[:, :, None, None],
            "state_cov": next_weights[:, :, None, None],
            "drift": next_weights[:, :, None],
            "start_cov": weights[:1, :, None],
        }
        mixed = {
            name: sum(shares[:, k] * getattr(system, name) for k, system in enumerate(systems))
            for name, shares in weights_by_field.items()
            if name != "transition" or len(self.mu.free)
        }
        return y, systems[0]._replace(obs_var=noise_var, **mixed)

    def log_chain(self, values: Values, weights: Tensor, hold: Hold = keep) -> Tensor:
        """Return the graph of the regimes' log prior."""
        transitions, start = self.chain(values, hold)
        predicted = (weights[:-1, :, None] * transitions[1 if self.effects else 0 :]).sum(axis=1)
        log_transitions = pt.log((predicted * weights[1:]).sum(axis=1)).sum()
        return log_transitions + pt.log((weights[0] * start).sum())

    def _likelihood(self, histories: int) -> Likelihood:
        def evaluate(values: Values) -> float:
            system = self.switched(values)
            return float(system.filter(histories)[0][0].sum() + system.flat_gain)

        return Likelihood(evaluate, cost=200 * self.count + self._work(histories), method="filter")

    def _work(self, histories: int) -> float:
        """Return roughly the microseconds that the filter takes."""
        return len(self.observations) * histories * self.count * (0.15 + 0.005 * self.mu.size**2)

    def searched(self) -> Likelihood:
        return self._likelihood(self.count)

    @property
    def _affordable(self) -> int:
        """The most histories that a single likelihood may take. On a short series, all of them."""
        depth = np.log(4e3 / self._work(1)) // np.log(self.count)
        return int(self.count ** max(min(depth, len(self.observations)), 1))

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {
            AUTO: partial(self._checked_likelihood, goes_on=True),
            "filter": partial(self._checked_likelihood, goes_on=False),
            PARTICLES: self._particle_likelihood,
        }

    def _checked_likelihood(self, *, goes_on: bool) -> Likelihood:
        """Return Kim's likelihood. If it fails its check and ``goes_on``, particles follow."""

        def check(values: Values | None) -> Verdict:
            if values is None:
                return Verdict()
            correction = self._find_correction(self._affordable, as_draw(values), self.scored)
            if correction.terms is None:
                return Verdict()
            if goes_on:
                return Verdict(self._particle_likelihood(values))
            error = -correction.terms.sum()
            times = self.scored.sum()
            is_small = abs(error) <= tolerance(times)
            return Verdict(
                problem=None if is_small else laplace_words(error, times, "Kim's filter")
            )

        return self._likelihood(self._affordable)._replace(check=check)

    def _particle_likelihood(self, near: Values | None = None) -> Likelihood:
        return particle_likelihood(
            self._particles,
            self.observations.observed,
            lambda values: self.switched(values).flat_gain,
            self._likelihood(self._affordable),
            near,
        )

    @property
    def _particles(self) -> Particles:
        def run(values: Values, count: int, seed: int) -> Array:
            system = self.switched(values)
            rng = np.random.default_rng(seed)
            return np.array([system.particle_filter(count, rng)[0][0] for _ in range(RUNS)])

        return Particles(run, 1e-6 * self._work(1))

    def _find_correction(self, histories: int, draws: Draws, rows: Array) -> Correction:
        """Measure the error of Kim's filter at some times."""
        if np.log(histories) >= len(self.observations) * np.log(self.count) - 1e-9:
            return Correction(is_precise=True)  # it merges nothing
        return find_correction(self._particles, partial(self._densities, histories), draws, rows)

    def _densities(self, histories: int, draws: Draws) -> Array:
        return each_draw(lambda values: self.switched(values).filter(histories)[0][0], draws)

    def _filter(self, values: Values, *, in_full: bool = False) -> tuple[Array, Array, Array]:
        """Run Kim's filter, or the particle filter if that one has failed its check."""
        system = self.switched(values)
        if self.correction is None:
            return system.filter(self.histories, in_full=in_full)
        rng = np.random.default_rng(0)
        return system.particle_filter(self._particles.first, rng, in_full=in_full)

    def resolved(self, draws: Draws) -> Resolved:
        """Lengthen the histories until that changes nothing, and correct the rest by particles."""
        rows = scored_times(self, draws, [self.mu.start_key])
        few = spaced(draws, 4)
        sizes = [self.count]
        while sizes[-1] * self.count <= max(_MOST_HISTORIES, self.count**2):
            sizes.append(sizes[-1] * self.count)
        runs = [
            Run(size, self._densities(size, few), 1e-6 * self._work(size), confirms=False)
            for size in sizes
        ]
        # Longer histories cannot show what merging the older regimes loses.
        runs[-1] = runs[-1]._replace(confirms=True, error=0.0, leaves_doubt=True)

        def measure(histories: int, _: Densities) -> Correction:
            return self._find_correction(histories, draws, rows)

        choice = checks.check(runs, rows, self._densities, measure)
        engine = copy.copy(self)
        engine.histories = choice.resolution
        engine.correction = choice.correction
        size = engine.histories if choice.correction is None else self._particles.first
        return Resolved(engine, max(int(3e7 / self._work(size)), 200), choice.problem)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        return []  # The sampler uses no filter, and `mle` checks its own.

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {"gibbs": partial(self._sample, partial(sample_by_gibbs, self))}

    def build(self) -> pm.Model:
        observations = self.observations
        one_hot = np.eye(self.count)

        def density(values: Values, y: Tensor) -> Tensor:
            weights = pt.as_tensor(one_hot)[values[REGIME]]
            return filter_density(*self.given(values, weights, y), self.mu.free)

        def draw(values: Values, rng: Rng) -> Array:
            paths = self._draw_paths(values, values[REGIME], rng)
            return np.asarray(rng.normal(paths["mu"], paths["sigma"]))

        with new_model(observations, self.parameters.coords) as model:
            values = self.parameters.variables()
            path = pm.Categorical("regime_path", np.full(self.count, 1 / self.count), dims="time")
            pm.Potential("regime_prior", self.log_chain(values, pt.as_tensor(one_hot)[path]))
            observe(observations, values | {REGIME: path}, density, draw)
        return model

    def _draw_states(self, values: Values, regimes: Array, rng: Rng) -> Array:
        y, system = self.given(values, np.eye(self.count)[regimes], self.observations.values)
        dynamics = [self.mu.dynamics(regime) for regime in self.each(values)[: self._distinct]]
        loading = np.array([regime.loading for regime in dynamics])
        if self._states_switch:
            loading = loading[np.append(regimes[1:], 0)]
        start_root = dynamics[regimes[0] % len(dynamics)].start
        return gaussian.draw_states(y, system, rng, (start_root, loading))

    @property
    def _distinct(self) -> int:
        """The number of different state equations among the regimes."""
        return self.count if self._states_switch else 1

    def _paths(self, values: Values, weights: Array, states: Array) -> Paths:
        """Name the paths (n, 1) of some states, under a weight (n, K) for each regime."""
        paths = {k: apply(view, states) + level for k, (view, level) in self.mu.views.items()}
        offset = (weights * self._offsets(self.each(values))).sum(axis=1, keepdims=True)
        sigma = np.broadcast_to(values["sigma"], self.count)
        sigma = sigma[0] + weights @ (sigma - sigma[0])[:, None]
        return paths | {"mu": offset + apply(self.mu.design, states), "sigma": sigma}

    def _draw_paths(self, values: Values, regimes: Array, rng: Rng) -> Paths:
        states = self._draw_states(values, regimes, rng)
        return self._paths(values, np.eye(self.count)[regimes], states) | {REGIME: regimes[:, None]}

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self.observations.stack_paths(
            lambda values: self._draw_paths(values, values[REGIME], rng), draws
        )

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        def draw(values: Values) -> Array:
            regimes = values[REGIME] if REGIME in values else self._fresh_regimes(values, rng)
            first = self._draw_states(values, regimes, rng)[0]
            return self.mu.draw_start(self.each(values)[regimes[0]], first, rng)

        return {self.mu.start_key: each_draw(draw, draws)} if len(self.mu.diffuse) else {}

    def _fresh_regimes(self, values: Values, rng: Rng) -> Array:
        """Draw a path of the regimes backwards from the filter, and improve it by an MCMC step."""
        system = self.switched(values)
        filtered = system.filter(self.count)[1]
        return system.move(draw_histories(filtered, system.moves, rng.random(len(filtered))), rng)

    def _regimes_at(self, values: Values, rng: Rng) -> Array:
        """Draw many paths of the regimes at known parameters."""
        system = self.switched(values)
        paths = [system.guess()]
        for _ in range(_WARM_SWEEPS + _SMOOTHING_SWEEPS):
            paths.append(system.move(paths[-1], rng))
        return np.array(paths[-_SMOOTHING_SWEEPS:], np.int8)

    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        paths = draws[REGIME] if REGIME in draws else self._regimes_at(take(draws, 0), rng)
        smoothed = np.stack([(paths == k).mean(axis=0) for k in range(self.count)], axis=1)
        few = spaced(draws, 400 if self.correction is None else 50)
        filtered = each_draw(lambda values: self._filter(values)[1], few)
        return smoothed, filtered.mean(axis=0)

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        """Average the Kalman smoother over a seeded sample of the regimes."""
        one_hot = np.eye(self.count)
        y = self.observations.values

        def moments(draw: Values) -> Values:
            problem = self.given(values, one_hot[draw[REGIME]], y)
            states = gaussian.smooth_means(problem[1], checked_filter(*problem))
            errors = self.mu.errors(gaussian.smooth_covariances(*problem))
            paths = self._paths(values, one_hot[draw[REGIME]], states)
            return {k: np.hstack([x, errors.get(k, 0 * x)]) for k, x in paths.items()}

        stacked = stack_draws(
            moments, {REGIME: self._regimes_at(values, np.random.default_rng(0))[::5]}
        )
        means = {name: x[0, :, 0] + (x - x[0])[..., 0].mean(axis=0) for name, x in stacked.items()}
        errors = {
            k: np.sqrt(x[..., 0].var(0) + (x[..., 1] ** 2).mean(0)) for k, x in stacked.items()
        }
        return means, {k: x for k, x in errors.items() if k != "sigma" or k in self.switching}

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        rows = np.arange(len(self.observations))

        def draw(values: Values) -> Paths:
            _, probabilities, state_moments = self._filter(values, in_full=True)
            regimes = draw_regime(probabilities, rng)
            states = draw_each(state_moments[rows, regimes], rng)
            paths = self._paths(values, np.eye(self.count)[regimes], states)
            return paths | {REGIME: regimes[:, None]}

        return self.observations.stack_paths(draw, draws)

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        _, probabilities, state_moments = self._filter(values, in_full=True)
        by_regime = [
            self._paths(values, x[None], state_moments[:, k, -1])
            for k, x in enumerate(np.eye(self.count))
        ]
        means = {}
        between = {}
        for name in by_regime[0]:
            regime_means = np.hstack(
                [np.broadcast_to(x[name], (len(probabilities), 1)) for x in by_regime]
            )
            from_first = regime_means - regime_means[:, :1]
            means[name] = regime_means[:, 0] + (probabilities * from_first).sum(axis=1)
            between[name] = (probabilities * (regime_means - means[name][:, None]) ** 2).sum(axis=1)
        within = self.mu.errors(np.einsum("tk,tkij->tij", probabilities, state_moments[:, :, :-1]))
        return means, {k: np.sqrt(between[k] + x[:, 0] ** 2) for k, x in within.items()}

    def one_step_density(self, draws: Draws) -> Array:
        return corrected(self._densities(self.histories, draws), self.correction)

    def one_step(self, draws: Draws) -> OneStep:
        predictions = each_draw(lambda x: self._filter(x, in_full=True)[0], draws)
        _, error, variance, cdf = predictions.swapaxes(0, 1)[..., None]
        return OneStep(self.observations.values - error, variance, *[np.minimum(cdf, 1.0)] * 2)

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        return np.asarray(rng.normal(paths["mu"], paths["sigma"]))[..., None]

    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        residual = self.observations.values - paths["mu"][..., None]
        return normal_density(residual, paths["sigma"][..., None], None)

    def emission(self, draws: Draws, future: Table, responses: Array, paths: Paths) -> Emission:
        return Emission.normal(paths["mu"][..., None], paths["sigma"][..., None])

    def _run(self, draws: Draws, rng: Rng, first: int = 0, *ends: Array) -> tuple[Array, Paths]:
        def emit(t: int, regime_draws: Draws, mu: Array) -> tuple[Array, Paths]:
            sigma = regime_draws["sigma"][:, None]
            return mu + sigma * rng.standard_normal(mu.shape), {"mu": mu, "sigma": sigma}

        return self.run(draws, emit, rng, first, *ends)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        def filtered(values: Values) -> Values:
            _, probabilities, state_moments = self._filter(values)
            return {"chances": probabilities[-1], "laws": state_moments[-1]}

        if REGIME in draws:
            last = draws[REGIME][:, -1]
            state = each_draw(lambda x: self._draw_states(x, x[REGIME], rng)[-1], draws)
        else:
            ends = stack_distinct(filtered, draws, dict)
            last = draw_regime(ends["chances"], rng)
            state = draw_final(ends["laws"][np.arange(len(last)), last], self.mu.size, rng)
        return self.on(future)._run(draws, rng, len(self.observations), last, state)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng)
