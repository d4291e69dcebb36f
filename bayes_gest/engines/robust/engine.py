"""A linear model with a drifting noise variance, Student t noise or Student t shocks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np
from scipy.special import softmax
from scipy.stats import norm

from bayes_gest import families
from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values
from bayes_gest.data import Table
from bayes_gest.draws import as_draw, count_draws, each_draw, stack_distinct, stack_draws, take
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.latent.series import WIDER
from bayes_gest.engines.robust.gibbs import RobustConditionals, sample_robust
from bayes_gest.engines.robust.particles import particle_densities, particle_seconds
from bayes_gest.engines.robust.scales import (
    ERROR_DEGREES,
    LATENT,
    SHOCK_DEGREES,
    RandomScales,
    Scales,
    draw_ahead,
    draw_scale,
    level_shapes,
    student_density,
)
from bayes_gest.errors import FormulaError
from bayes_gest.filtering.accuracy import LAPLACE_SLACK, laplace_words, scored_times, tolerance
from bayes_gest.filtering.correction import (
    PARTICLES,
    Particles,
    corrected,
    find_correction,
    particle_likelihood,
)
from bayes_gest.inference.records import AUTO, Likelihood, Sampling, Trace, Verdict
from bayes_gest.kernels.kalman.gaussian import LinearSystem, apply, run_filter
from bayes_gest.kernels.linalg.propagate import propagate
from bayes_gest.kernels.robust import robust_filter
from bayes_gest.structure import Engine, OneStep, Paths, Resolved
from bayes_gest.structure.asking import OneStepAt
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.filtered import draw_each
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.forecasting.forward import adding, run_forward, stack_dynamics, times
from bayes_gest.structure.forecasting.memories import in_blocks, recalled, remembering
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.prediction.drawer import Continuable, final_after

FILTER = "filter"
"""The method of the filter of three components."""

_SMOOTHING_SWEEPS = 2000
_WARM_SWEEPS = 100


class RobustEngine(Engine):
    """``linear``, with the random scales of `scales` that its parameters call for.

    Given the scales the model is Gaussian, so they are the sampler's only latent arrays.
    """

    def __init__(self, linear: GaussianEngine) -> None:
        self.correction: Array | None = None
        self.linear = linear
        self.mu = linear.mu
        self.conditionals = RobustConditionals(linear)
        self.parameters = linear.parameters
        self.observations = linear.observations
        self.parts = linear.parts
        self.prepared = linear.prepared
        # A missing response changes how a discounted precision moves.
        self.integrates_gaps = "discount" not in self.parameters
        if SHOCK_DEGREES in self.parameters and not self.conditionals.shock_sds:
            raise FormulaError(
                '`shocks="student_t"` needs a term with shocks, such as rw(), whose standard '
                "deviation is not fixed at 0."
            )
        if self.parameters.fixed.get("sigma") == 0:
            raise FormulaError(
                "With `family`, `shocks` or `variance` there must be some noise, but `sigma` is "
                "fixed at 0. Fix it at a small number instead."
            )

    def on(self, table: Table) -> Self:
        engine = type(self)(self.linear.on(table))
        engine.correction = self.correction
        return engine

    @property
    def scored(self) -> Array:
        return self.linear.scored

    def describe(self) -> list[str]:
        name = self.observations.names[0]
        parameters = self.parameters
        if ERROR_DEGREES in parameters:
            distribution = "student_t(mu, sigma, nu)"
        else:
            distribution = "normal(mu, sigma)"
        lines = [f"{name} ~ {distribution}", *self.linear.describe()[1:]]
        if SHOCK_DEGREES in parameters:
            lines.append(f"the shocks of mu ~ student_t with {SHOCK_DEGREES} degrees of freedom")
        if "discount" in parameters:
            lines.append("sigma drifts from its start, as fast as `discount` is below 1")
        return lines

    def check_estimable(self) -> None:
        self.linear.check_estimable()

    def _problem(self, values: Values) -> tuple[Array, LinearSystem]:
        y, system = self.linear.problem(values, self.observations.values)
        return y, self.mu.proper_system(system, values, WIDER)[0]

    def _filter(
        self, values: Values, *, cdf: bool = False, asked: Array | None = None
    ) -> tuple[Array, Array, Array]:
        y, system = self._problem(values)
        # The kernel starts from a mean of 0, so the start's own path is taken out of the data.
        impulse = np.eye(len(y), 1) * system.start_mean
        start_path = propagate(system.transition, impulse)
        start_effect = apply(system.design, start_path)
        if asked is not None:
            asked = self.linear.problem(values, asked)[0] - start_effect
        predictions, state_moments, components = robust_filter(
            (y - start_effect)[:, 0],
            system.design[:, 0],
            np.array(system.transition[0]),
            system.state_cov[0],
            system.drift,
            system.start_cov,
            values["sigma"] ** 2,
            values.get(ERROR_DEGREES, np.inf) / 2,
            values.get(SHOCK_DEGREES, np.inf) / 2,
            values.get("discount", 1.0),
            cdf,
            np.zeros(0) if asked is None else asked[:, 0],
        )
        state_moments[:, -1] += np.repeat(start_path, 3, axis=0)[-len(state_moments) :]
        return predictions, state_moments, components

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {
            AUTO: self._automatic_likelihood,
            FILTER: self._filter_likelihood,
            PARTICLES: self._particle_likelihood,
        }

    def _filter_likelihood(self) -> Likelihood:
        # Dividing by the wide start's density leaves the likelihood of a diffuse one.
        volume = self.mu.start_volume(WIDER)
        return Likelihood(lambda x: self._filter(x)[0][0].sum() + volume, method=FILTER)

    def _particle_likelihood(self, near: Values | None = None) -> Likelihood:
        volume = self.mu.start_volume(WIDER)
        rows = self.observations.observed
        rough = self._filter_likelihood()
        return particle_likelihood(self._particles(), rows, lambda _: volume, rough, near)

    def _automatic_likelihood(self) -> Likelihood:
        allowed = LAPLACE_SLACK * tolerance(len(self.observations.rows))

        def check(values: Values | None) -> Verdict:
            if values is None or abs(self._filter_error(values)) <= allowed:
                return Verdict()
            return Verdict(self._particle_likelihood(values))

        return self._filter_likelihood()._replace(check=check)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {"gibbs": partial(sample_robust, self.conditionals, self.parameters)}

    def _density_given_scales(self, values: Values, y: Tensor, hold: Hold) -> Tensor:
        scales = Scales.read(values, len(self.observations))
        return self.conditionals.density(values, scales, y, hold)

    def _draw_response(self, values: Values, rng: Rng) -> Array:
        paths = self._draw_paths(values, rng)
        sd = paths["sigma"] * np.sqrt(paths.get("error_inflation", 1.0))
        return np.asarray(rng.normal(paths["mu"], sd))

    def joint_density(self) -> JointDensity:
        return JointDensity(
            self.observations,
            self.parameters,
            self._density_given_scales,
            self._draw_response,
            RandomScales(self.parameters, self.conditionals.seen),
        )

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        def draw(values: Values) -> Array:
            first = self.conditionals.states(values, self._scales(values), rng)[0][0]
            return self.mu.draw_start(values, first, rng)

        if not len(self.mu.diffuse):
            return {}
        return {self.mu.start_key: each_draw(draw, self.prepared(draws))}

    def _particles(self) -> Particles:
        def run(values: Values, particles: int, seed: int) -> Array:
            y, system = self._problem(values)
            rng = np.random.default_rng(seed)
            return particle_densities(y[:, 0], system, values, particles, rng)

        return Particles(run, particle_seconds(len(self.observations), self.mu.size))

    def _densities(self, draws: Draws) -> Array:
        """Return the one-step log densities of this model's own filter."""
        return each_draw(lambda values: self._filter(values)[0][0], self.prepared(draws))

    def _filter_error(self, values: Values) -> float:
        """Return the log-likelihood of this model's own filter, less a more exact one."""
        draw = as_draw(values)
        rows = self.observations.observed
        terms = find_correction(self._particles(), self._densities, draw, rows).terms
        return 0.0 if terms is None else -float(terms.sum())

    def resolved(self, draws: Draws) -> Resolved:
        rows = scored_times(self, draws, [self.mu.start_key])
        engine = type(self)(self.linear)
        correction = find_correction(self._particles(), self._densities, draws, rows)
        engine.correction = correction.terms
        seconds = len(self.observations) * (1.2e-5 + 5e-8 * self.mu.size**2)
        return Resolved(engine, problem=correction.problem, seconds=seconds)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        if method != FILTER:  # The Gibbs sampler uses no filter, and the others check themselves.
            return []
        error = self._filter_error(take(draws, 0))
        count = len(self.observations.rows)
        if not abs(error) > tolerance(count):
            return []
        return [laplace_words(error, count, "The filter of three components")]

    def one_step_density(self, draws: Draws) -> Array:
        return corrected(self._densities(draws), self.correction)

    def one_step(self, draws: Draws) -> OneStep:
        return self._one_step(draws, None)

    def one_step_at(self, draws: Draws) -> OneStepAt:
        return partial(self._one_step, draws)

    def _one_step(self, draws: Draws, asked: Array | None) -> OneStep:
        predictions = each_draw(
            lambda values: self._filter(values, cdf=True, asked=asked)[0], self.prepared(draws)
        )
        _, error, variance, cdf = predictions.swapaxes(0, 1)[..., None]
        y = self.observations.values if asked is None else asked
        return OneStep(y - error, variance, cdf, cdf)

    def _scale_paths(self, sigma: Array, scales: Scales, first: Array) -> Paths:
        """Name the scales (..., n). ``first`` (..., 1) scales the shock into the first time."""
        paths = {"sigma": sigma / np.sqrt(scales.precision)}
        if ERROR_DEGREES in self.parameters:
            paths["error_inflation"] = scales.error
        if SHOCK_DEGREES in self.parameters:
            paths["shock_inflation"] = np.concatenate([first, scales.shock[..., :-1]], axis=-1)
        return paths

    def _paths(self, values: Values, scales: Scales, states: Array) -> Paths:
        scale_paths = self._scale_paths(values["sigma"], scales, np.ones(1))
        columns = {name: path[:, None] for name, path in scale_paths.items()}
        return self.mu.paths(values, states) | columns

    def _draw_paths(self, values: Values, rng: Rng) -> Paths:
        scales = self._scales(values)
        return self._paths(values, scales, self.conditionals.states(values, scales, rng)[0])

    def _scales(self, values: Values) -> Scales:
        return Scales(*np.array(Scales.read(values, len(self.observations)), float))

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self.observations.stack_paths(
            partial(self._draw_paths, rng=rng), self.prepared(draws)
        )

    def _sweep(self, values: Values, scales: Scales, rng: Rng) -> tuple[Array, Scales]:
        """Draw the states given the scales, and then the scales given those."""
        states, residuals = self.conditionals.states(values, scales, rng)
        scales = self.conditionals.tails(values, scales, residuals, rng)
        return states, self.conditionals.precision(values, scales, residuals, rng)

    def _with_scales(self, draws: Draws, rng: Rng) -> Draws:
        """Add the scales that an estimate's draws lack, by a Gibbs run with a sweep for each."""
        keys = [key for key, parameter in LATENT.items() if parameter in self.parameters]
        if any(key in draws for key in keys):
            return draws
        prepared = self.prepared(draws)
        scales = self._scales({})
        chain = []
        for sweep in range(-_WARM_SWEEPS, count_draws(draws)):
            scales = self._sweep(take(prepared, max(sweep, 0)), scales, rng)[1]
            chain.append(scales)
        by_key = dict(zip(LATENT, np.swapaxes(chain[_WARM_SWEEPS:], 0, 1), strict=True))
        return {**draws, **{key: by_key[key] for key in keys}}

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        def draw(values: Values) -> Paths:
            scales = self._scales(values)
            states = self.conditionals.states(values, scales, rng)[0]
            paths = self.observations.as_paths(self._paths(values, scales, states))
            final = final_after(self.mu, values, states[-1], scales.shock[-1])
            return paths | {"last": states[-1], "final": final}

        draws = self._with_scales(draws, rng)
        paths = stack_draws(draw, self.prepared(draws))
        last = {"mu": paths.pop("last")}
        going_on = remembering(draws, len(self.observations), {"final": paths.pop("final")})
        return Continuable(paths, going_on, last)

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        n = len(self.observations)
        static = {name: draws[name] for name in self.parameters}

        def draw(values: Values) -> Paths:
            _, state_moments, components = self._filter(values, cdf=True)
            perturbed = components[:, 0].reshape(n, 3) + rng.gumbel(size=(n, 3))
            chosen = 3 * np.arange(n) + perturbed.argmax(axis=1)
            states = draw_each(state_moments[chosen], rng)
            mean, variance = components[chosen, 1:].T
            if "discount" in static:
                precision = rng.gamma(mean**2 / variance, variance / mean)
            else:
                precision = np.ones(n)
            sigma = values["sigma"] / precision[:, None] ** 0.5
            return self.mu.paths(values, states) | {"sigma": sigma}

        return self.observations.stack_paths(draw, self.prepared(static))

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        """Average a seeded Gibbs run over the states and the scales."""
        rng = np.random.default_rng(0)
        scales = self._scales({})
        sums: Paths = {}
        for sweep in range(-_WARM_SWEEPS, _SMOOTHING_SWEEPS):
            states, scales = self._sweep(values, scales, rng)
            if sweep < 0:
                origin = self._paths(values, scales, states)
                continue
            for name, path in self._paths(values, scales, states).items():
                change = path - origin[name]
                sums[name] = sums.get(name, 0.0) + np.array([change, change**2]) / _SMOOTHING_SWEEPS
        means = {name: origin[name] + first for name, (first, _) in sums.items()}
        # An inflation's tail is too long for a standard error to mean anything.
        errors = {
            name: np.sqrt(np.maximum(second - first**2, 0.0))
            for name, (first, second) in sums.items()
            if not name.endswith("_inflation")
        }
        return self.observations.as_paths(means), self.observations.as_paths(errors)

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        mu = paths["mu"]
        if ERROR_DEGREES in draws:
            noise = rng.standard_t(draws[ERROR_DEGREES][:, None], mu.shape)
        else:
            noise = rng.standard_normal(mu.shape)
        return np.asarray(mu + paths["sigma"] * noise)[..., None]

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        scaled = (self.observations.values[first:, 0] - paths["mu"]) / paths["sigma"]
        if ERROR_DEGREES in draws:
            density = student_density(scaled**2, 1.0, draws[ERROR_DEGREES][:, None])
        else:
            density = norm.logpdf(scaled)
        return np.where(self.conditionals.seen[first:], density - np.log(paths["sigma"]), 0.0)

    def emission(self, draws: Draws, future: Table, responses: Array, paths: Paths) -> Emission:
        """Return the distribution of each future response, given its states and its scale."""
        parameters = {"mu": paths["mu"], "sigma": paths["sigma"]}
        if ERROR_DEGREES not in draws:
            return Emission.of_family(families.get("normal"), parameters)
        parameters["nu"] = draws[ERROR_DEGREES][:, None]
        return Emission.of_family(families.get("student_t"), parameters)

    def _run(
        self, draws: Draws, scales: Scales, entering: Array, rng: Rng, states: Values | None = None
    ) -> tuple[Array, Paths]:
        """Draw the last rows, as many as the scales have.

        ``entering`` (S,) scales the shock into the first of them.
        """
        first = len(self.observations) - scales.error.shape[1]
        scale_paths = self._scale_paths(draws["sigma"][:, None], scales, entering[:, None])
        noise = rng.normal(0.0, scale_paths["sigma"] * np.sqrt(scales.error))[..., None]
        emit = adding(noise, first)
        shocks = np.sqrt(scales.shock)
        responses, predictors, paths = run_forward(
            self.parts, draws, emit, rng, first, states, shock_scales=shocks
        )
        return responses, self.observations.as_paths(paths | predictors) | scale_paths

    def _mixtures_after(self, draws: Draws, origins: Sequence[int]) -> Draws:
        """Return the filter's components and states after so many rows, (S, origins, 3, ...)."""
        rows = np.array(origins) - 1
        in_full = rows[0] < len(self.observations) - 1

        def filtered(values: Values) -> Values:
            _, moments, components = self._filter(values, cdf=in_full)
            places = 3 * (rows - len(self.observations))[:, None] + np.arange(3)
            memory = {"components": components[places], "moments": moments[places]}
            if "discount" in values:
                memory["shape"] = level_shapes(values["discount"], self.conditionals.seen)[rows]
            return memory

        return stack_distinct(filtered, draws, self.prepared)

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        if self.correction is not None:
            return None
        numbers = 3 * count_draws(draws) * (self.mu.size + 2) ** 2
        return in_blocks(partial(self._mixtures_after, draws), origins, numbers)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        count = count_draws(draws)
        size = self.mu.size
        y = self.observations.values
        shape = np.ones(count)
        if any(key in draws for key in LATENT):

            def final(values: Values) -> Array:
                return run_filter(*self.conditionals.problem(values, self._scales(values), y)).final

            memory = recalled(draws, len(y)) or {"final": each_draw(final, self.prepared(draws))}
            states = draw_final(memory["final"], size, rng)
            _, entering, precision = each_draw(lambda v: np.array(self._scales(v))[:, -1], draws).T
            if "discount" in draws:
                seen = self.conditionals.seen
                shape = each_draw(lambda values: level_shapes(values["discount"], seen)[-1], draws)
        else:  # An estimate has no scales: ask the filter.
            ends = recalled(draws, len(y))
            if ends is None:
                ends = {k: x[:, 0] for k, x in self._mixtures_after(draws, [len(y)]).items()}
            cumulative = softmax(ends["components"][..., 0], axis=1).cumsum(axis=1)
            chosen = np.arange(count), (cumulative[:, :-1] < rng.random((count, 1))).sum(axis=1)
            _, precision, variance = ends["components"][chosen].T
            if "discount" in draws:
                shape = ends["shape"]
                precision = rng.gamma(precision**2 / variance, variance / precision)
            entering = np.ones(count)
            if SHOCK_DEGREES in draws:
                entering = draw_scale(np.zeros(count), 0, draws[SHOCK_DEGREES], rng)
            transition, loading, _ = stack_dynamics(self.mu, draws, count)
            shocks = rng.standard_normal((count, self.mu.shocks)) * np.sqrt(entering)[:, None]
            states = times(transition, draw_final(ends["moments"][chosen], size, rng))
            states += times(loading, shocks)
        scales = draw_ahead(draws, len(future) - len(y), precision, shape, rng)
        return self.on(future)._run(draws, scales, entering, rng, {"mu": states})

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        ones = precision = shape = np.ones(count_draws(draws))
        if "discount" in draws:
            shape = 0.5 / (1 - draws["discount"])
            precision = rng.gamma(shape, 1 / shape)
        scales = draw_ahead(draws, len(self.observations), precision, shape, rng)
        return self._run(draws, scales, ones, rng)
